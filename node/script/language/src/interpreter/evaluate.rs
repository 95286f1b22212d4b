//! Evaluates expressions.

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{Context, Dict, Result, Scalar, Type, Value, Vector, bail, index};

use super::Interpreter;
use crate::ast::{Expr, Operator, UnaryOperator};
use crate::function::{Combined, UserFunction};
use crate::{Code, Instance};

impl Interpreter {
    #[inline]
    pub(super) fn value_of(&mut self, expression: &Expr) -> Result<Value> {
        match expression {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Name(name) => self.read(name),
            _ => match self.number(expression) {
                Some(number) => Ok(number.value()),
                None => self.deeper(|interpreter| interpreter.compound(expression)),
            },
        }
    }

    fn compound(&mut self, expression: &Expr) -> Result<Value> {
        match expression {
            Expr::Binary(operator, left, right) => {
                let (left, right) = (self.value_of(left)?, self.value_of(right)?);
                self.operate(*operator, left, right)
            }
            Expr::Call(call) => self.call_expression(call),
            Expr::Index(object, indexes) => self.index(object, indexes),
            _ => self.uncommon(expression),
        }
    }

    /// Apart from `compound`, which keeps the stack frames of ordinary recursion small.
    #[inline(never)]
    fn uncommon(&mut self, expression: &Expr) -> Result<Value> {
        match expression {
            Expr::Constant(_) | Expr::Name(_) | Expr::Binary(..) | Expr::Call(_) | Expr::Index(..) => {
                self.value_of(expression)
            }
            Expr::Empty => Ok(Value::Nothing),
            Expr::Unary(UnaryOperator::Neg, operand) => ops::neg(self.value_of(operand)?),
            Expr::Unary(UnaryOperator::Not, operand) => ops::not(self.value_of(operand)?),
            Expr::Chain(first, rest) => self.chain(first, rest),
            Expr::Ternary(parts) => self.choose(parts),
            Expr::Partial(call) => self.partial(call),
            Expr::Adverb(..) => self.adverbs(expression),
            Expr::Member(object, name) => self.member(object, name),
            Expr::List(items) => Ok(Vector::from_values(self.elements(items)?).into()),
            Expr::Tuple(items) | Expr::Columns(items) => Ok(Value::tuple(self.elements(items)?)),
            Expr::Dictionary(entries) => self.dictionary(entries),
            Expr::Alias(value, _) => self.value_of(value),
            Expr::Lambda(definition, captures) => {
                // A variable that has no value yet may be one that the lambda never reads.
                let captured = captures.iter().map(|capture| match capture {
                    Expr::Name(name) => {
                        Ok(self.variable_of(name)?.or_else(|| name.function.clone()).unwrap_or_default())
                    }
                    other => self.value_of(other),
                });
                Ok(UserFunction::value(definition.clone(), captured.collect::<Result<_>>()?))
            }
            Expr::Quote(quoted) => Code::value(self.detached(quoted, false)?),
            Expr::Macro(..) => {
                let columns = self.detached(expression, false)?;
                self.value_of(&columns)
            }
            Expr::Star => self.function("mul").map(Value::from),
            Expr::Sql(statement) => self.names.environment.sql.clone().run(statement, self),
        }
    }

    pub(super) fn values(&mut self, expressions: &[Expr]) -> Result<Vec<Value>> {
        expressions.iter().map(|expression| self.value_of(expression)).collect()
    }

    fn elements(&mut self, items: &[Expr]) -> Result<Vec<Value>> {
        Ok(self.values(items)?.into_iter().map(or_null).collect())
    }

    #[inline]
    pub(super) fn operate(&mut self, operator: Operator, left: Value, right: Value) -> Result<Value> {
        let binary = match operator {
            Operator::Or => Binary::Or,
            Operator::And => Binary::And,
            Operator::Lt => Binary::Lt,
            Operator::Le => Binary::Le,
            Operator::Eq => Binary::Eq,
            Operator::Gt => Binary::Gt,
            Operator::Ge => Binary::Ge,
            Operator::Ne => Binary::Ne,
            Operator::BitOr => Binary::BitOr,
            Operator::BitXor => Binary::BitXor,
            Operator::BitAnd => Binary::BitAnd,
            Operator::LeftShift => Binary::Lshift,
            Operator::RightShift => Binary::Rshift,
            Operator::Add => Binary::Add,
            Operator::Sub => Binary::Sub,
            Operator::Mul => Binary::Mul,
            Operator::Div => Binary::Div,
            Operator::Ratio => Binary::Ratio,
            Operator::Mod => Binary::Mod,
            Operator::Join => Binary::Join,
            Operator::Seq => Binary::Seq,
            Operator::Pair => return ops::binary(Binary::Pair, or_null(left), or_null(right)),
            Operator::Cast if !matches!(right, Value::Function(_)) => Binary::Cast,
            // `x$symbol` names the type by the function that converts to it.
            Operator::Cast => {
                return ops::binary(Binary::Cast, left, crate::function::name_of(&right).unwrap_or_default().into());
            }
            Operator::Dot | Operator::EachAt => {
                let function = self.function(operator.function())?;
                return self.invoke(&function, &mut [left, right], &[]);
            }
        };
        ops::binary(binary, left, right)
    }

    /// Evaluates the condition of a statement. Only here may `&&` and `||` skip their right side, since elsewhere
    /// that side can make the result a vector or a null.
    pub(super) fn holds(&mut self, condition: &Expr) -> Result<bool> {
        match condition {
            Expr::Binary(Operator::And, left, right) => self.deeper(|this| Ok(this.holds(left)? && this.holds(right)?)),
            Expr::Binary(Operator::Or, left, right) => self.deeper(|this| Ok(this.holds(left)? || this.holds(right)?)),
            _ => self.value_of(condition)?.is_true(),
        }
    }

    fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)]) -> Result<Value> {
        let (mut left, mut all) = (self.value_of(first)?, None);
        for (operator, operand) in rest {
            let right = self.value_of(operand)?;
            let holds = self.operate(*operator, left, right.clone())?;
            all = Some(match all {
                Some(so_far) => ops::binary(Binary::And, so_far, holds)?,
                None => holds,
            });
            left = right;
        }
        Ok(all.unwrap_or_default())
    }

    fn choose(&mut self, [condition, chosen, otherwise]: &[Expr; 3]) -> Result<Value> {
        let condition = self.value_of(condition)?;
        if let Value::Scalar(_) = condition {
            return self.value_of(if condition.is_true()? { chosen } else { otherwise });
        }
        let (iif, mut arguments) =
            (self.function("iif")?, [condition, self.value_of(chosen)?, self.value_of(otherwise)?]);
        self.invoke(&iif, &mut arguments, &[])
    }

    /// In `f:E:L`, the first adverb splits the arguments first, and so is the outermost.
    fn adverbs(&mut self, expression: &Expr) -> Result<Value> {
        let (mut inner, mut adverbs) = (expression, Vec::new());
        while let Expr::Adverb(function, adverb, rule) = inner {
            adverbs.push((*adverb, *rule));
            inner = function;
        }
        let function = self.function_named_by(inner)?;
        Ok(adverbs
            .into_iter()
            .fold(function, |function, (adverb, rule)| Combined::adverb(function, adverb, rule))
            .into())
    }

    fn member(&mut self, object: &Expr, name: &str) -> Result<Value> {
        if let Some(table) = object.as_name()
            && let Some(column) = self.column(Some(table), name)?
        {
            return Ok(column);
        }
        let object = self.value_of(object)?;
        match (object.as_object::<Instance>(), Instance::method(&object, name)) {
            (Some(instance), method) => match (instance.class.position(name), method) {
                (Err(_), Some(method)) => Ok(method.into()),
                (position, _) => Ok(instance.get(position?)),
            },
            _ => index::member(&object, name),
        }
    }

    fn dictionary(&mut self, entries: &[(Expr, Expr)]) -> Result<Value> {
        let keys = entries.iter().map(|(key, _)| self.value_of(key)).collect::<Result<_>>()?;
        let keys = Vector::from_values(keys);
        if !keys.is_flat() && !entries.is_empty() {
            bail!("The keys of a dictionary must be scalars of one type");
        }
        let dict = Dict::new(if entries.is_empty() { Type::String } else { keys.ty() }, Type::Any, true);
        for (key, (_, value)) in keys.scalars().zip(entries) {
            dict.insert(key, self.value_of(value)?)?;
        }
        Ok(dict.into())
    }
}

fn or_null(value: Value) -> Value {
    if let Value::Nothing = value { Scalar::Void.into() } else { value }
}
