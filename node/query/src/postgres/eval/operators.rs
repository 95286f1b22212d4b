//! Operators, with SQL's rules for NULL.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::rc::Rc;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};
use regex::{Regex, RegexBuilder};
use tickwell_model::{Error, Result};

use super::Memo;
use super::expressions::array_of;
use super::scope::{Compiler, Term};
use crate::postgres::PostgresType as T;
use crate::postgres::value::{Value, check_size, joined, unsupported};

impl Compiler {
    pub fn binary(&mut self, left: &Expr, op: &BinaryOperator, right: &Expr) -> Result<Term> {
        let symbol = match op {
            // `OPERATOR(pg_catalog.~)`
            BinaryOperator::PGCustomBinaryOperator(parts) => parts.last().cloned().unwrap_or_default(),
            other => other.to_string(),
        };
        self.expressions([left, right]).and_then(|operands| self.operation(&symbol, operands))
    }

    pub fn comparable(&mut self, left: &Expr, right: &Expr) -> Result<Vec<Term>> {
        let operands = self.expressions([left, right])?;
        Ok(self.unify(operands)?.1)
    }

    /// There are two `operands`.
    pub fn operation(&mut self, symbol: &str, operands: Vec<Term>) -> Result<Term> {
        if let Some(holds) = comparison(symbol) {
            let (_, operands) = self.unify(operands)?;
            return Ok(Term::strict(T::BOOL, operands, move |_, pair| Ok(holds(pair[0].cmp(&pair[1])).into())));
        }
        if let Some(apply) = arithmetic(symbol) {
            let kind =
                if operands.iter().all(|of| matches!(of.kind, Some(T::INT2 | T::INT4))) { T::INT4 } else { T::INT8 };
            let failed = || Error::invalid("an integer is out of range, or is divided by zero");
            return Ok(Term::strict(kind, self.all_as(operands, kind)?, move |_, pair| {
                apply(pair[0].int()?, pair[1].int()?).map(Value::Int).ok_or_else(failed)
            }));
        }
        match symbol {
            "AND" | "OR" => Ok(logical(self.all_as(operands, T::BOOL)?, Value::Bool(symbol == "OR"))),
            "||" => self.concatenation(operands),
            "~" | "~*" | "!~" | "!~*" | "~~" | "~~*" | "!~~" | "!~~*" => {
                let escape = symbol.contains("~~").then(|| "\\".to_owned());
                let matches = pattern_match(self.all_as(operands, T::TEXT)?, symbol.ends_with('*'), escape);
                Ok(negated_if(symbol.starts_with('!'), matches))
            }
            _ => Err(unsupported(format_args!("the operator {symbol}"))),
        }
    }

    fn all_as(&mut self, terms: Vec<Term>, kind: T) -> Result<Vec<Term>> {
        terms.into_iter().map(|term| self.coerce(term, kind)).collect()
    }

    fn concatenation(&mut self, operands: Vec<Term>) -> Result<Term> {
        if operands.iter().all(|operand| operand.kind.and_then(T::item).is_none()) {
            let texts = operands.into_iter().map(|operand| self.cast(operand, T::TEXT)).collect();
            return Ok(Term::strict(T::TEXT, texts, |_, texts| joined(texts, "")));
        }
        let (kind, arrays) = self.unify(operands)?;
        Ok(Term::of(kind, arrays, |_, arrays| {
            check_size(arrays.iter().map(Value::bytes).sum())?;
            let items = arrays.iter().flat_map(Value::items).cloned().collect();
            Ok(if arrays.iter().all(Value::is_null) { Value::Null } else { Value::Array(items) })
        }))
    }

    /// `subject = ANY(array)`, by a hash set that lasts as long as the array does.
    pub fn membership(&mut self, subject: Term, array: Term) -> Result<Term> {
        let item = array.kind.and_then(T::item).or(subject.kind).unwrap_or(T::TEXT);
        let (subject, array) = (self.coerce(subject, item)?, self.coerce(array, array_of(item)?)?);
        let memo = Memo::new(&array.reads);
        Ok(Term::new(T::BOOL, move |run| {
            let gather = || {
                let array = array.value(run)?;
                let items = if array.is_null() { &[Value::Null] } else { array.items() };
                Ok(Rc::new(items.iter().cloned().collect::<HashSet<_>>()))
            };
            let (items, subject) = (memo.get(run, &gather)?, subject.value(run)?);
            let found = !subject.is_null() && items.contains(&subject);
            let unknown = !found && !items.is_empty() && (subject.is_null() || items.contains(&Value::Null));
            Ok((!unknown).then_some(found).into())
        }))
    }
}

fn comparison(symbol: &str) -> Option<fn(Ordering) -> bool> {
    Some(match symbol {
        "=" => Ordering::is_eq,
        "<>" => Ordering::is_ne,
        "<" => Ordering::is_lt,
        "<=" => Ordering::is_le,
        ">" => Ordering::is_gt,
        ">=" => Ordering::is_ge,
        _ => return None,
    })
}

fn arithmetic(symbol: &str) -> Option<fn(i64, i64) -> Option<i64>> {
    Some(match symbol {
        "+" => i64::checked_add,
        "-" => i64::checked_sub,
        "*" => i64::checked_mul,
        "/" => i64::checked_div,
        "%" => i64::checked_rem,
        "&" => |left, right| Some(left & right),
        "|" => |left, right| Some(left | right),
        ">>" => |left, right| left.checked_shr(right.try_into().ok()?),
        _ => return None,
    })
}

/// `AND`, which false decides, or `OR`, which true does.
fn logical(operands: Vec<Term>, decisive: Value) -> Term {
    Term::new(T::BOOL, move |run| {
        let left = operands[0].value(run)?;
        if left == decisive {
            return Ok(left);
        }
        let right = operands[1].value(run)?;
        Ok(if right == decisive || right.is_null() { right } else { left })
    })
}

pub(super) fn negated_if(negated: bool, test: Term) -> Term {
    if negated {
        Term::strict(T::BOOL, vec![test], |_, truth| Ok((truth[0] == Value::Bool(false)).into()))
    } else {
        test
    }
}

/// Whether a text matches a regular expression or, with an `escape` character, a pattern of `LIKE`.
pub(super) fn pattern_match(operands: Vec<Term>, ignore_case: bool, escape: Option<String>) -> Term {
    let last: RefCell<Option<(Value, Regex)>> = RefCell::new(None);
    Term::strict(T::BOOL, operands, move |_, pair| {
        let mut last = last.borrow_mut();
        let (_, regex) = match last.take().filter(|(pattern, _)| *pattern == pair[1]) {
            Some(same) => last.insert(same),
            None => {
                let pattern = pair[1].text()?;
                let pattern =
                    escape.as_ref().map_or_else(|| pattern.to_owned(), |escape| like_as_regex(pattern, escape));
                last.insert((pair[1].clone(), regex(&pattern, ignore_case)?))
            }
        };
        Ok(regex.is_match(pair[0].text()?).into())
    })
}

fn regex(pattern: &str, ignore_case: bool) -> Result<Regex> {
    const MAX_BYTES: usize = 1 << 20;
    let mut builder = RegexBuilder::new(pattern);
    let built = builder.case_insensitive(ignore_case).dot_matches_new_line(true).size_limit(MAX_BYTES).build();
    built.map_err(|error| Error::invalid(format!("{:.500}", error.to_string())))
}

fn like_as_regex(pattern: &str, escape: &str) -> String {
    let (mut regex, mut escaped) = ("^".to_owned(), false);
    for c in pattern.chars() {
        match (std::mem::take(&mut escaped), c) {
            (false, _) if escape.starts_with(c) => escaped = true,
            (false, '%') => regex.push_str(".*"),
            (false, '_') => regex.push('.'),
            _ => regex.push_str(&regex::escape(c.encode_utf8(&mut [0; 4]))),
        }
    }
    regex + "$"
}
