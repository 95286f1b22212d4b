//! Reads `update`, `delete` and `insert`, each after its first word.

use std::sync::Arc;

use tickwell_script_value::Result;

use super::expression::column_name;
use super::keywords::{commas, eat_clause, in_brackets};
use super::query::{conditions, grouping, table, tables};
use super::{GroupingKind, Inserted, Statement, Update};
use crate::ast::{CallExpr, CallStyle, Expr};
use crate::parser::Parser;

pub(super) fn update(parser: &mut Parser<'_>) -> Result<Statement> {
    let table = table(parser)?;
    parser.expect_keyword("set")?;
    let assignments = commas(parser, assignment)?;
    let from = eat_clause(parser, &["from"]).then(|| tables(parser)).transpose()?;
    let conditions = conditions(parser)?;
    let grouping = grouping(parser)?;
    let grouped = !(grouping.keys.is_empty() && grouping.cumulative.is_empty() && grouping.having.is_empty());
    let misused = (grouped && grouping.kind != GroupingKind::Context).then_some("update groups only by context by");
    if let Some(conflict) = misused.or(grouping.conflict()) {
        return Err(parser.error(conflict));
    }
    Ok(Statement::Update(Box::new(Update { table, assignments, from, conditions, grouping })))
}

fn assignment(parser: &mut Parser<'_>) -> Result<(Arc<str>, Expr)> {
    let mut column = column_name(parser)?;
    // Only one table is updated, so its name adds nothing.
    if parser.eat_symbol(".") {
        column = column_name(parser)?;
    }
    parser.expect_symbol("=")?;
    Ok((column, parser.sql_expression()?))
}

pub(super) fn delete(parser: &mut Parser<'_>) -> Result<Statement> {
    let alone = parser.eat_keyword("from");
    let table = table(parser)?;
    let from = (!alone).then(|| parser.expect_keyword("from").and_then(|()| tables(parser))).transpose()?;
    Ok(Statement::Delete { table, from, conditions: conditions(parser)?, map: eat_clause(parser, &["map"]) })
}

pub(super) fn insert(parser: &mut Parser<'_>) -> Result<Statement> {
    parser.expect_keyword("into")?;
    // In `t(a, b)` the brackets hold columns, and in `loadTable(a, b)` arguments.
    let name = parser.peek().text;
    let is_function = matches!(parser.name(name), Expr::Name(name) if name.function.is_some());
    let table = if parser.peek_at(1).is_symbol("(") && (!is_function || parser.is_variable(name)) {
        parser.advance();
        parser.name(name)
    } else if parser.peek_at(1).is_symbol("(") {
        parser.advance();
        let (callee, arguments) = (parser.name(name), parser.arguments()?);
        Expr::Call(Box::new(CallExpr { callee, arguments, style: CallStyle::Brackets }))
    } else {
        parser.operand()?
    };
    let listed = parser.at_symbol("(") && !parser.peek_at(1).is_keyword("select");
    let columns = if listed { in_brackets(parser, |parser| commas(parser, column_name))? } else { Vec::new() };
    let rows = if parser.eat_keyword("values") {
        Inserted::Values(commas(parser, |parser| in_brackets(parser, |parser| commas(parser, value)))?)
    } else {
        Inserted::Table(parser.operand()?)
    };
    Ok(Statement::Insert { table, columns, rows })
}

/// A value that is left out is null.
fn value(parser: &mut Parser<'_>) -> Result<Expr> {
    if parser.at_symbol(",") || parser.at_symbol(")") { Ok(Expr::Empty) } else { parser.expression() }
}
