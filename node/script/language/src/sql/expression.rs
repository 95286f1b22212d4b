//! Reads the parts of a clause: aliases, orders, sequences of columns, `case` and `over`.

use std::sync::Arc;

use tickwell_script_value::{Result, Vector};

use super::keywords::{clause, commas, eat_clause, in_brackets, is_name_at};
use super::{Bound, Case, Order, Over, Statement, WindowFrame};
use crate::ast::Expr;
use crate::lexer::{self, TokenKind};
use crate::parser::Parser;

const MAX_SEQUENCE_SPAN: u32 = 32_768;

/// Reads an expression, and its alias with or without `as`.
pub(super) fn item(parser: &mut Parser<'_>) -> Result<Expr> {
    if parser.at_keyword("from") {
        return Err(parser.unexpected("a column"));
    }
    let value = parser.sql_expression()?;
    let bare = is_name_at(parser, 0) && !parser.peek().newline_before;
    if !bare && !parser.eat_keyword("as") {
        return Ok(value);
    }
    let alias = if parser.peek_at(1).is_symbol("...") {
        Expr::Constant(Vector::from_texts(sequence(parser)?).into())
    } else if parser.at_symbol("(") {
        let names = in_brackets(parser, |parser| commas(parser, column_name))?;
        Expr::Constant(Vector::from_texts(names.iter().map(|name| &**name)).into())
    } else {
        parser.alias()?
    };
    Ok(Expr::Alias(Box::new(value), Box::new(alias)))
}

/// Reads `name`, `"name"`, `` `name `` or `_"name"`.
pub(super) fn column_name(parser: &mut Parser<'_>) -> Result<Arc<str>> {
    if parser.peek().is_word("_") && parser.peek_at(1).kind == TokenKind::Quoted {
        parser.advance();
    }
    match parser.peek().kind {
        TokenKind::Quoted => Ok(lexer::unquote(parser.advance().text).into()),
        TokenKind::Backquoted => Ok(parser.advance().text[1..].into()),
        _ => parser.word(),
    }
}

/// Reads `bid1...bid5`. The numbers may fall, and are padded if both ends have as many digits.
pub(super) fn sequence(parser: &mut Parser<'_>) -> Result<Vec<String>> {
    let first = parser.word()?;
    parser.expect_symbol("...")?;
    let last = parser.word()?;
    let [(prefix, from), (other, to)] =
        [&first, &last].map(|name| name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len()));
    let width = if from.len() == to.len() { from.len() } else { 0 };
    let ends = from.parse::<u32>().ok().zip(to.parse::<u32>().ok());
    let Some((from, to)) = ends.filter(|(from, to)| prefix == other && from.abs_diff(*to) <= MAX_SEQUENCE_SPAN) else {
        return Err(parser.error(format!(
            "{first}...{last} must have one prefix, and numbers that are at most {MAX_SEQUENCE_SPAN} apart"
        )));
    };
    let numbers = (0..=from.abs_diff(to)).map(|step| if from <= to { from + step } else { from - step });
    Ok(numbers.map(|number| format!("{prefix}{number:0width$}")).collect())
}

pub(super) fn order(parser: &mut Parser<'_>) -> Result<Order> {
    let key = parser.sql_expression()?;
    let mut eat = |word| eat_clause(parser, &[word]);
    let ascending = eat("asc") || !eat("desc");
    let mut places = [("first", true), ("last", false)].into_iter();
    let nulls_first = places.find(|(word, _)| parser.eat_keywords(&["nulls", word])).map(|(_, first)| first);
    Ok(Order { key, ascending, nulls_first })
}

pub(super) fn case(parser: &mut Parser<'_>) -> Result<Statement> {
    parser.bracketed(|parser| {
        let subject = (!parser.at_keyword("when")).then(|| parser.sql_expression()).transpose()?;
        let mut branches = Vec::new();
        while branches.is_empty() || parser.at_keyword("when") {
            parser.expect_keyword("when")?;
            let condition = parser.sql_expression()?;
            parser.expect_keyword("then")?;
            branches.push((condition, parser.sql_expression()?));
        }
        let otherwise = parser.eat_keyword("else").then(|| parser.sql_expression()).transpose()?;
        parser.expect_keyword("end")?;
        Ok(Statement::Case(Case { subject, branches, otherwise }))
    })
}

pub(super) fn over(parser: &mut Parser<'_>, call: Expr) -> Result<Box<Over>> {
    in_brackets(parser, |parser| {
        let partition = clause(parser, &["partition", "by"], Parser::sql_expression)?;
        let order = clause(parser, &["order", "by"], order)?;
        let by_value = parser.eat_keyword("range");
        let frame = (by_value || parser.eat_keyword("rows")).then(|| bounds(parser)).transpose()?;
        Ok(Box::new(Over { call, partition, order, frame: frame.map(|bounds| WindowFrame { by_value, bounds }) }))
    })
}

fn bounds(parser: &mut Parser<'_>) -> Result<[Bound; 2]> {
    let both = parser.eat_keyword("between");
    let first = bound(parser)?;
    let last = if both { parser.expect_keyword("and").and_then(|()| bound(parser))? } else { Bound::Current };
    match (&first, &last) {
        (Bound::Following(None), _)
        | (_, Bound::Preceding(None))
        | (Bound::Following(_), Bound::Current | Bound::Preceding(_))
        | (Bound::Current, Bound::Preceding(_)) => Err(parser.error("The window's frame starts after it ends")),
        _ => Ok([first, last]),
    }
}

fn bound(parser: &mut Parser<'_>) -> Result<Bound> {
    if parser.eat_keywords(&["current", "row"]) {
        return Ok(Bound::Current);
    }
    let distance = (!parser.eat_keyword("unbounded")).then(|| parser.operand()).transpose()?;
    if parser.eat_keyword("preceding") {
        Ok(Bound::Preceding(distance))
    } else if parser.eat_keyword("following") {
        Ok(Bound::Following(distance))
    } else {
        Err(parser.unexpected("'preceding' or 'following'"))
    }
}
