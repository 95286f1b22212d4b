//! Compiles expressions.

use datafusion::sql::sqlparser::ast::{
    self, AccessExpr, BinaryOperator, CaseWhen, CastKind, Expr, Query, Subscript, TrimWhereField, UnaryOperator,
};
use tickwell_model::{Error, Result};

use super::operators::{negated_if, pattern_match};
use super::scope::{Compiler, Term};
use crate::planning::parameter_position;
use crate::postgres::PostgresType as T;
use crate::postgres::names::folded;
use crate::postgres::value::{Value, check_size, unsupported};

impl Compiler {
    pub fn expression(&mut self, expr: &Expr) -> Result<Term> {
        let (mut term, reads) = self.tracked(|compiler| compiler.term(expr))?;
        term.reads = reads;
        Ok(term.settled())
    }

    pub fn expressions<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) -> Result<Vec<Term>> {
        exprs.into_iter().map(|expr| self.expression(expr)).collect()
    }

    pub fn typed(&mut self, expr: &Expr, kind: T) -> Result<Term> {
        let term = self.expression(expr)?;
        self.coerce(term, kind)
    }

    fn term(&mut self, expr: &Expr) -> Result<Term> {
        match expr {
            Expr::Identifier(name) => match folded(name) {
                word if word == "current_schema" && name.quote_style.is_none() => self.call(&word, Vec::new()),
                name => self.column(None, &name),
            },
            Expr::CompoundIdentifier(parts) => match parts.as_slice() {
                [.., table, name] => self.column(Some(&folded(table)), &folded(name)),
                _ => Err(unsupported(expr)),
            },
            Expr::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain),
            Expr::Value(literal) => self.literal(&literal.value),
            // Text is always compared by its bytes.
            Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => self.expression(inner),
            Expr::Cast { kind: CastKind::Cast | CastKind::DoubleColon, expr, data_type, .. } => {
                let to = T::named(&data_type.to_string());
                let to = to.ok_or_else(|| unsupported(format_args!("the type {data_type}")))?;
                self.expression(expr).map(|term| self.cast(term, to))
            }
            Expr::Function(call) => self.function(call),
            Expr::BinaryOp { left, op, right } => self.binary(left, op, right),
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => Ok(negated_if(true, self.typed(expr, T::BOOL)?)),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
                let operands = vec![Term::constant(T::INT4, 0i64), self.expression(expr)?];
                self.operation("-", operands)
            }
            Expr::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Expr::Array(array) => self.expressions(&array.elem).and_then(|items| self.array(items)),
            Expr::Subquery(query) => self.subquery(query, false),
            Expr::Trim { trim_where, trim_what, expr, trim_characters } => {
                let name = match trim_where {
                    Some(TrimWhereField::Leading) => "ltrim",
                    Some(TrimWhereField::Trailing) => "rtrim",
                    _ => "btrim",
                };
                let characters = trim_what.as_deref().into_iter().chain(trim_characters.iter().flatten());
                self.expressions([&**expr].into_iter().chain(characters)).and_then(|inputs| self.call(name, inputs))
            }
            Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                let inputs = self.expressions([expr, from].into_iter().chain(substring_for).map(Box::as_ref))?;
                self.call("substr", inputs)
            }
            Expr::Position { expr, r#in } => {
                self.expressions([&**r#in, &**expr]).and_then(|inputs| self.call("strpos", inputs))
            }
            _ => self.test(expr),
        }
    }

    /// The expressions that are true or false.
    fn test(&mut self, test: &Expr) -> Result<Term> {
        let (negated, term) = match test {
            Expr::IsNull(expr) | Expr::IsNotNull(expr) => {
                (matches!(test, Expr::IsNotNull(_)), is(self.expression(expr)?, Value::Null))
            }
            Expr::IsTrue(expr) | Expr::IsNotTrue(expr) => {
                (matches!(test, Expr::IsNotTrue(_)), is(self.typed(expr, T::BOOL)?, true.into()))
            }
            Expr::IsFalse(expr) | Expr::IsNotFalse(expr) => {
                (matches!(test, Expr::IsNotFalse(_)), is(self.typed(expr, T::BOOL)?, false.into()))
            }
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
                let same = Term::of(T::BOOL, self.comparable(left, right)?, |_, pair| Ok((pair[0] == pair[1]).into()));
                (matches!(test, Expr::IsDistinctFrom(..)), same)
            }
            Expr::Between { expr, negated, low, high } => {
                let terms = self.expressions([&**low, &**expr, &**high])?;
                (*negated, Term::of(T::BOOL, self.unify(terms)?.1, |_, values| Ok(ascend(values))))
            }
            Expr::Like { negated, any: false, expr, pattern, escape_char }
            | Expr::ILike { negated, any: false, expr, pattern, escape_char } => {
                let escape = escape_char.as_ref().and_then(|escape| escape.value.clone().into_string());
                let escape = escape.unwrap_or_else(|| "\\".to_owned());
                let operands = vec![self.typed(expr, T::TEXT)?, self.typed(pattern, T::TEXT)?];
                (*negated, pattern_match(operands, matches!(test, Expr::ILike { .. }), Some(escape)))
            }
            Expr::InList { expr, list, negated } => {
                let terms = self.expressions([&**expr].into_iter().chain(list))?;
                let (_, mut items) = self.unify(terms)?;
                let subject = items.remove(0);
                (*negated, self.array(items).and_then(|items| self.membership(subject, items))?)
            }
            Expr::InSubquery { expr, subquery, negated } => {
                let (subject, items) = (self.expression(expr)?, self.subquery(subquery, true)?);
                (*negated, self.membership(subject, items)?)
            }
            Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. }
            | Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => {
                let items = if let Expr::Subquery(query) = &**right {
                    self.subquery(query, true)
                } else {
                    self.expression(right)
                };
                let subject = self.expression(left)?;
                (matches!(test, Expr::AllOp { .. }), self.membership(subject, items?)?)
            }
            Expr::Exists { subquery, negated } => {
                let plan = self.query(subquery)?;
                (*negated, Term::new(T::BOOL, move |run| Ok((!(plan.rows)(run)?.is_empty()).into())))
            }
            other => return Err(unsupported(other)),
        };
        Ok(negated_if(negated, term))
    }

    fn literal(&mut self, literal: &ast::Value) -> Result<Term> {
        Ok(match literal {
            ast::Value::Null => Term::constant(None, Value::Null),
            ast::Value::Boolean(truth) => Term::constant(T::BOOL, *truth),
            ast::Value::Number(digits, _) => {
                let number: i64 = digits.parse().map_err(|_| unsupported(format_args!("the number {digits}")))?;
                Term::constant(if i32::try_from(number).is_ok() { T::INT4 } else { T::INT8 }, number)
            }
            ast::Value::Placeholder(id) => {
                let position = parameter_position(id).filter(|position| *position < self.parameters.len());
                let position = position.ok_or_else(|| unsupported(id))?;
                let mut term = Term::new(None, move |run| Ok(run.parameters[position].clone()));
                term.parameter = Some(position);
                term
            }
            ast::Value::HexStringLiteral(_) => return Err(unsupported(literal)),
            other => Term::constant(None, other.clone().into_string().ok_or_else(|| unsupported(other))?),
        })
    }

    /// `table.column[1]` or `(record).field`.
    fn access(&mut self, root: &Expr, chain: &[AccessExpr]) -> Result<Term> {
        let (term, chain) = match (root, chain) {
            (Expr::Identifier(table), [AccessExpr::Dot(Expr::Identifier(name)), rest @ ..]) => {
                (self.column(Some(&folded(table)), &folded(name))?, rest)
            }
            _ => (self.expression(root)?, chain),
        };
        let (kind, subscript) = match (chain, term.kind.and_then(T::item)) {
            ([], _) => return Ok(term),
            ([AccessExpr::Subscript(Subscript::Index { index })], Some(item)) => (item, self.typed(index, T::INT4)?),
            // The only records are those of `_pg_expandarray`.
            ([AccessExpr::Dot(Expr::Identifier(field))], _) if term.kind == Some(T::RECORD) => {
                let position = ["x", "n"].iter().position(|known| *known == folded(field));
                (T::INT4, Term::constant(T::INT4, position.ok_or_else(|| unsupported(field))? as i64 + 1))
            }
            ([first, ..], _) => return Err(unsupported(format_args!("{root}{first}"))),
        };
        Ok(Term::strict(kind, vec![term, subscript], |_, inputs| {
            let position = usize::try_from(inputs[1].int()?.saturating_sub(inputs[0].first_subscript())).ok();
            Ok(position.and_then(|position| inputs[0].items().get(position)).cloned().into())
        }))
    }

    fn case(&mut self, operand: Option<&Expr>, arms: &[CaseWhen], otherwise: Option<&Expr>) -> Result<Term> {
        let conditions = match operand {
            None => arms.iter().map(|arm| self.typed(&arm.condition, T::BOOL)).collect::<Result<Vec<_>>>()?,
            Some(operand) => self.expressions([operand].into_iter().chain(arms.iter().map(|arm| &arm.condition)))?,
        };
        // The operand is evaluated once, so that nested ones do not multiply.
        let (_, mut conditions) = self.unify(conditions)?;
        let operand = if operand.is_some() { conditions.remove(0) } else { Term::constant(T::BOOL, true) };
        let results = self.expressions(arms.iter().map(|arm| &arm.result).chain(otherwise))?;
        let (kind, results) = self.unify(results)?;
        Ok(Term::new(kind, move |run| {
            let wanted = operand.value(run)?;
            for (condition, result) in conditions.iter().zip(&results) {
                if !wanted.is_null() && condition.value(run)? == wanted {
                    return result.value(run);
                }
            }
            results.get(conditions.len()).map_or(Ok(Value::Null), |otherwise| otherwise.value(run))
        }))
    }

    fn array(&mut self, items: Vec<Term>) -> Result<Term> {
        if items.is_empty() {
            return Ok(Term::constant(None, Vec::new()));
        }
        let (kind, items) = self.unify(items)?;
        Ok(Term::of(array_of(kind)?, items, |_, items| {
            check_size(items.iter().map(Value::bytes).sum()).map(|()| items.to_vec().into())
        }))
    }

    /// The one value that a query gives, or else an array of all.
    pub fn subquery(&mut self, query: &Query, as_array: bool) -> Result<Term> {
        let plan = self.query(query)?;
        let [(_, kind)] = plan.columns[..] else {
            return Err(Error::invalid("a subquery in an expression must have one column"));
        };
        let (kind, rows) = (kind.unwrap_or(T::TEXT), plan.rows);
        let mut term = Term::new(if as_array { array_of(kind)? } else { kind }, move |run| match &rows(run)?[..] {
            all if as_array => {
                check_size(all.iter().map(|row| row[0].bytes()).sum())?;
                Ok(Value::Array(all.iter().map(|row| row[0].clone()).collect()))
            }
            [] => Ok(Value::Null),
            [only] => Ok(only[0].clone()),
            _ => Err(Error::invalid("a subquery that stands for one value gave several rows")),
        });
        term.reads = plan.reads;
        Ok(term)
    }
}

/// NULL if only a NULL stands in the way of knowing.
fn ascend(values: &[Value]) -> Value {
    let descends = values.windows(2).any(|pair| !pair.contains(&Value::Null) && pair[0] > pair[1]);
    (descends || !values.contains(&Value::Null)).then_some(!descends).into()
}

fn is(term: Term, wanted: Value) -> Term {
    Term::of(T::BOOL, vec![term], move |_, value| Ok((value[0] == wanted).into()))
}

pub(super) fn array_of(item: T) -> Result<T> {
    if item.item().is_some() { Err(unsupported("an array of arrays")) } else { Ok(item.array()) }
}
