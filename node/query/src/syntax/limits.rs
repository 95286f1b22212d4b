//! Keeps statements from overflowing the stack, which would end the process rather than the query.
//!
//! `a OR b OR c ...` parses to a tree as deep as it is long, and cloning, dropping or evaluating a tree recurses. So
//! parsing and planning run on a stack sized to the text, long `OR` chains in `WHERE` are flattened, and whatever is
//! still deep is refused before it reaches the ordinary stacks on which queries run.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Query, Select, TableFactor, Value, VisitMut, VisitorMut};
use tickwell_model::{Error, ErrorKind, Result};

use super::lexer::Lexer;

/// Parentheses, calls and subqueries inside each other.
pub(super) const MAX_NESTING: usize = 128;
const MAX_TOKENS: usize = 500_000;
/// Operators in a chain, and conditions joined by `AND`.
const MAX_DEPTH: usize = 512;
/// Conditions joined by `OR`, after those that test one column for equality have become one `IN`.
const MAX_ALTERNATIVES: usize = 10_000;
const MAX_RELATIONS: usize = 1_000;
/// Shorter chains are left as written.
const LONG_CHAIN: usize = 16;

/// Runs `work` on a stack that the deepest statement of `bytes` bytes cannot overflow. Untouched stack costs no memory.
pub(crate) fn with_stack_for<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    const SLOW_BYTES: usize = 16 << 10;
    let needed = (512 << 10) + bytes.min(4 * MAX_TOKENS) * 512;
    let work = || stacker::maybe_grow(needed, needed + (16 << 20), work);
    let can_block = || {
        tokio::runtime::Handle::try_current()
            .is_ok_and(|runtime| runtime.runtime_flavor() == tokio::runtime::RuntimeFlavor::MultiThread)
    };
    if bytes > SLOW_BYTES && can_block() { tokio::task::block_in_place(work) } else { work() }
}

pub(super) fn check_length(text: &str) -> Result<()> {
    if text.len() > MAX_TOKENS && Lexer::new(text).nth(MAX_TOKENS).is_some() {
        return Err(too_large(format!("the statement has more than {MAX_TOKENS} words and symbols")));
    }
    Ok(())
}

pub(super) fn tame_query(query: &mut Query) -> Result<()> {
    measure(query)
}

pub(super) fn tame_expression(expr: &mut Expr) -> Result<()> {
    measure(expr)
}

pub(super) fn tame_filter(filter: Expr) -> Result<Expr> {
    let mut filter = flatten(filter)?;
    measure(&mut filter).map(|()| filter)
}

fn too_large(what: String) -> Error {
    Error::new(ErrorKind::TooLarge, format!("{what}; put long lists of values in IN (...) or in a table"))
}

fn measure(tree: &mut impl VisitMut) -> Result<()> {
    tree.visit(&mut Measure::default()).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct Measure {
    depth: usize,
    relations: usize,
}

impl Measure {
    fn count_relation(&mut self) -> ControlFlow<Error> {
        self.relations += 1;
        if self.relations > MAX_RELATIONS {
            return ControlFlow::Break(too_large(format!(
                "the statement has more than {MAX_RELATIONS} SELECTs and tables"
            )));
        }
        ControlFlow::Continue(())
    }
}

impl VisitorMut for Measure {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        match select.selection.take().map(flatten).transpose() {
            Ok(filter) => select.selection = filter,
            Err(error) => return ControlFlow::Break(error),
        }
        self.count_relation()
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        // A chain of `VALUES ... UNION VALUES ...` has neither SELECTs nor tables.
        let mut body = query.body.as_ref();
        for _ in 0..MAX_RELATIONS {
            match body {
                datafusion::sql::sqlparser::ast::SetExpr::SetOperation { left, .. } => body = left,
                _ => return ControlFlow::Continue(()),
            }
        }
        ControlFlow::Break(too_large(format!("the statement has more than {MAX_RELATIONS} set operations")))
    }

    fn pre_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<Error> {
        self.count_relation()
    }

    fn pre_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return ControlFlow::Break(too_large(format!("an expression chains more than {MAX_DEPTH} operators")));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}

/// Rewrites the long `OR` chains among a filter's conjuncts. Conjuncts are counted however they are bracketed, because
/// the optimiser chains them again.
fn flatten(filter: Expr) -> Result<Expr> {
    let conjuncts = operands(filter, &BinaryOperator::And);
    if conjuncts.len() > MAX_DEPTH {
        return Err(too_large(format!("WHERE joins more than {MAX_DEPTH} conditions with AND")));
    }
    let conjuncts = conjuncts.into_iter().map(|conjunct| {
        let mut alternatives = operands(conjunct, &BinaryOperator::Or);
        if alternatives.len() > LONG_CHAIN {
            alternatives = merge_equalities(alternatives);
        }
        if alternatives.len() > MAX_ALTERNATIVES {
            return Err(too_large(format!("WHERE joins more than {MAX_ALTERNATIVES} conditions with OR")));
        }
        Ok(balanced(alternatives, &BinaryOperator::Or))
    });
    Ok(balanced(conjuncts.collect::<Result<_>>()?, &BinaryOperator::And))
}

pub(crate) fn operands(expr: Expr, of: &BinaryOperator) -> Vec<Expr> {
    let (mut pending, mut found) = (vec![expr], Vec::new());
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::BinaryOp { left, op, right } if op == *of => pending.extend([*right, *left]),
            Expr::Nested(inner) => pending.push(*inner),
            other => found.push(other),
        }
    }
    found
}

/// `operands` is not empty.
pub(crate) fn balanced(mut operands: Vec<Expr>, op: &BinaryOperator) -> Expr {
    if operands.len() == 1 {
        return operands.remove(0);
    }
    let right = operands.split_off(operands.len().div_ceil(2));
    Expr::BinaryOp { left: Box::new(balanced(operands, op)), op: op.clone(), right: Box::new(balanced(right, op)) }
}

/// `x = 1 OR x = 2` becomes `x IN (1, 2)`. A list holds one kind of literal, so that none is converted for another's sake.
fn merge_equalities(alternatives: Vec<Expr>) -> Vec<Expr> {
    let mut lists = hashbrown::HashMap::new();
    let mut merged = Vec::new();
    for alternative in alternatives {
        let Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = alternative else {
            merged.push(alternative);
            continue;
        };
        let is_column = matches!(*left, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let Some(kind) = literal_kind(&right).filter(|_| is_column) else {
            merged.push(Expr::BinaryOp { left, op: BinaryOperator::Eq, right });
            continue;
        };
        let position = *lists.entry((left.to_string(), kind)).or_insert_with(|| {
            merged.push(Expr::InList { expr: left, list: Vec::new(), negated: false });
            merged.len() - 1
        });
        if let Expr::InList { list, .. } = &mut merged[position] {
            list.push(*right);
        }
    }
    merged
}

fn literal_kind(expr: &Expr) -> Option<&'static str> {
    let Expr::Value(literal) = expr else { return None };
    match &literal.value {
        Value::Number(digits, _) if digits.parse::<i64>().is_ok() => Some("integer"),
        Value::Number(..) => Some("float"),
        Value::SingleQuotedString(_) => Some("string"),
        _ => None,
    }
}
