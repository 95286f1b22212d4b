//! Reads `select` and `exec`, and the `union` and `with` that combine them.

use tickwell_script_value::Result;

use super::expression::{column_name, item, order};
use super::keywords::{HINTS, JOINS, at_query, clause, commas, eat_clause, in_brackets, is_name_at};
use super::{CommonTable, Grouping, GroupingKind, JoinKind, Joined, Limit, Select, Statement, Tables};
use crate::ast::Expr;
use crate::lexer::TokenKind;
use crate::parser::Parser;

pub(super) fn query(parser: &mut Parser<'_>) -> Result<Expr> {
    parser.nested(|parser| {
        if parser.eat_keyword("with") {
            let tables = commas(parser, common_table)?;
            return Ok(Statement::With { tables, query: query(parser)? }.into());
        }
        let first = member(parser)?;
        unions(parser, first)
    })
}

pub(super) fn unions(parser: &mut Parser<'_>, mut left: Expr) -> Result<Expr> {
    while eat_clause(parser, &["union"]) {
        let all = parser.eat_keyword("all");
        left = Statement::Union { left, right: member(parser)?, all }.into();
        parser.grow()?;
    }
    Ok(left)
}

fn member(parser: &mut Parser<'_>) -> Result<Expr> {
    if parser.at_symbol("(") {
        return in_brackets(parser, query);
    }
    if !at_query(parser) {
        return Err(parser.unexpected("'select' or 'exec'"));
    }
    Ok(Statement::Select(Box::new(select(parser)?)).into())
}

fn common_table(parser: &mut Parser<'_>) -> Result<CommonTable> {
    let name = parser.word()?;
    let named = parser.at_symbol("(");
    let columns = if named { in_brackets(parser, |parser| commas(parser, column_name))? } else { Vec::new() };
    parser.expect_keyword("as")?;
    Ok(CommonTable { name, columns, query: in_brackets(parser, query)? })
}

fn select(parser: &mut Parser<'_>) -> Result<Select> {
    let mut select = Select { exec: parser.advance().is_keyword("exec"), hints: hints(parser)?, ..Select::default() };
    select.limit = top(parser)?;
    let next = parser.peek_at(1);
    select.distinct = (next.space_before || !next.is_symbol("(")) && parser.eat_keyword("distinct");
    if select.limit.is_none() {
        select.limit = top(parser)?;
    }
    select.items = commas(parser, |parser| if parser.eat_symbol("*") { Ok(Expr::Star) } else { item(parser) })?;
    if parser.eat_keyword("from") {
        select.from = Some(tables(parser)?);
    }
    select.conditions = conditions(parser)?;
    select.grouping = grouping(parser)?;
    select.order = clause(parser, &["order", "by"], order)?;
    if eat_clause(parser, &["limit"]) && select.limit.replace(limit(parser)?).is_some() {
        return Err(parser.error("A query has top or limit, but not both"));
    }
    select.map = eat_clause(parser, &["map"]);
    select.conflict().map_or(Ok(select), |conflict| Err(parser.error(conflict)))
}

pub(super) fn conditions(parser: &mut Parser<'_>) -> Result<Vec<Expr>> {
    clause(parser, &["where"], Parser::sql_expression)
}

pub(super) fn grouping(parser: &mut Parser<'_>) -> Result<Grouping> {
    let mut grouping = Grouping::default();
    let kinds = [("group", GroupingKind::Group), ("context", GroupingKind::Context), ("pivot", GroupingKind::Pivot)];
    if let Some((word, kind)) = kinds.into_iter().find(|(word, _)| parser.at_keywords(&[word, "by"])) {
        (grouping.kind, grouping.keys) = (kind, clause(parser, &[word, "by"], item)?);
    }
    grouping.cumulative = clause(parser, &["cgroup", "by"], item)?;
    grouping.csort = clause(parser, &["csort"], order)?;
    grouping.having = clause(parser, &["having"], Parser::sql_expression)?;
    Ok(grouping)
}

fn hints(parser: &mut Parser<'_>) -> Result<i32> {
    let first = parser.peek_at(1);
    let items_follow = || is_name_at(parser, 3) || parser.peek_at(3).is_symbol("*") && !is_name_at(parser, 4);
    let numbered = || first.kind == TokenKind::Number && parser.peek_at(2).is_symbol("]") && items_follow();
    if !parser.at_symbol("[") || !(first.text.to_ascii_uppercase().starts_with("HINT_") || numbered()) {
        return Ok(0);
    }
    parser.advance();
    let flags = commas(parser, |parser| {
        let named = HINTS.iter().find(|(name, _)| parser.at_keyword(name)).map(|(_, flag)| *flag);
        let flag = named.or_else(|| parser.peek().text.parse().ok()).ok_or_else(|| parser.unexpected("a hint"))?;
        parser.advance();
        Ok(flag)
    })?;
    parser.expect_symbol("]")?;
    Ok(flags.into_iter().fold(0, |all, flag| all | flag))
}

fn top(parser: &mut Parser<'_>) -> Result<Option<Limit>> {
    let next = parser.peek_at(1);
    let counted = next.kind == TokenKind::Number || is_name_at(parser, 1) || next.is_symbol("(") && next.space_before;
    if !counted || !parser.eat_keyword("top") {
        return Ok(None);
    }
    let count = |parser: &mut Parser<'_>| {
        let count = parser.peek().text.parse().map_err(|_| parser.unexpected("an integer constant after top"));
        parser.advance();
        count
    };
    let first = count(parser)?;
    Ok(Some(if parser.eat_symbol(":") { Limit::Top(Some(first), count(parser)?) } else { Limit::Top(None, first) }))
}

fn limit(parser: &mut Parser<'_>) -> Result<Limit> {
    let first = parser.sql_expression()?;
    let next = parser.peek_at(1);
    let is_count = next.kind == TokenKind::Number || is_name_at(parser, 1) && !parser.peek_at(2).is_symbol("=");
    if is_count && parser.eat_symbol(",") {
        return Ok(Limit::Rows { offset: Some(first), count: parser.sql_expression()? });
    }
    let offset = eat_clause(parser, &["offset"]).then(|| parser.sql_expression()).transpose()?;
    Ok(Limit::Rows { offset, count: first })
}

/// Reads one table, with its alias if it has one.
pub(super) fn table(parser: &mut Parser<'_>) -> Result<Expr> {
    if parser.peek().kind == TokenKind::Word && !is_name_at(parser, 0) && !parser.is_variable(parser.peek().text) {
        return Err(parser.unexpected("a table"));
    }
    let table = parser.with_sql(Parser::operand)?;
    let bare = is_name_at(parser, 0)
        && !parser.peek().newline_before
        && !["join", "set", "union"].iter().any(|word| parser.at_keyword(word));
    Ok(if bare || parser.eat_keyword("as") { Expr::Alias(Box::new(table), Box::new(parser.alias()?)) } else { table })
}

pub(super) fn tables(parser: &mut Parser<'_>) -> Result<Tables> {
    let (first, mut joins) = (table(parser)?, Vec::new());
    let mut listed = false;
    loop {
        let kind = match JOINS.iter().find(|(words, _)| eat_clause(parser, words)) {
            Some((_, kind)) => *kind,
            None if parser.at_symbol(",") && (listed || tables_follow(parser)) => {
                listed = parser.eat_symbol(",");
                JoinKind::Cross
            }
            None => return Ok(Tables { first, joins }),
        };
        let table = table(parser)?;
        let on = (kind != JoinKind::Cross && parser.eat_keyword("on")).then(|| parser.sql_expression()).transpose()?;
        if on.is_none() && !matches!(kind, JoinKind::Cross | JoinKind::Inner) {
            return Err(parser.unexpected("'on'"));
        }
        joins.push(Joined { kind: if on.is_none() { JoinKind::Cross } else { kind }, table, on });
        parser.grow()?;
    }
}

/// Whether what follows the comma is more tables, and not the other arguments of a call around the query.
fn tables_follow(parser: &mut Parser<'_>) -> bool {
    let (mark, mut depth) = (parser.mark(), 0usize);
    let found = loop {
        let after_comma = parser.advance().is_symbol(",");
        let token = parser.peek();
        match token.text {
            _ if token.kind == TokenKind::End => break true,
            _ if depth == 0 && after_comma && (at_query(parser) || !is_name_at(parser, 0) && token.text != "(") => {
                break false;
            }
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth > 0 => depth -= 1,
            _ if depth > 0 || after_comma => {}
            ")" | "]" | "=" => break false,
            _ if token.kind == TokenKind::Word && !token.is_keyword("as") && !is_name_at(parser, 0) => break true,
            _ if parser.at_expression_end() => break true,
            _ => {}
        }
    };
    parser.reset(mark);
    found
}
