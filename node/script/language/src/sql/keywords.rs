//! Tells SQL's keywords from the columns, variables and functions that are spelled alike.

use tickwell_script_value::Result;

use super::JoinKind;
use crate::lexer::TokenKind;
use crate::parser::Parser;

/// What may stand in brackets after `select`.
pub const HINTS: [(&str, i32); 10] = [
    ("HINT_LOCAL", 1),
    ("HINT_HASH", 1 << 5),
    ("HINT_SNAPSHOT", 1 << 6),
    ("HINT_KEEPORDER", 1 << 7),
    ("HINT_SEQ", 1 << 9),
    ("HINT_NOMERGE", 1 << 10),
    ("HINT_PRELOAD", 1 << 12),
    ("HINT_EXPLAIN", 1 << 15),
    ("HINT_SORT", 1 << 19),
    ("HINT_VECTORIZED", 1 << 22),
];

/// The first spelling of each kind is the one that is printed.
pub(super) const JOINS: [(&[&str], JoinKind); 11] = [
    (&["inner", "join"], JoinKind::Inner),
    (&["left", "join"], JoinKind::Left),
    (&["left", "outer", "join"], JoinKind::Left),
    (&["left", "semijoin"], JoinKind::LeftSemi),
    (&["left", "semi", "join"], JoinKind::LeftSemi),
    (&["right", "join"], JoinKind::Right),
    (&["right", "outer", "join"], JoinKind::Right),
    (&["full", "join"], JoinKind::Full),
    (&["full", "outer", "join"], JoinKind::Full),
    (&["cross", "join"], JoinKind::Cross),
    (&["join"], JoinKind::Inner),
];

const ALWAYS: [&str; 18] = [
    "as",
    "from",
    "where",
    "having",
    "csort",
    "limit",
    "offset",
    "map",
    "on",
    "when",
    "then",
    "else",
    "end",
    "asc",
    "desc",
    "nulls",
    "preceding",
    "following",
];
const BEFORE_BY: [&str; 6] = ["group", "order", "context", "cgroup", "pivot", "partition"];

/// How far to look for the `on` which shows that `join` is not the function.
const LOOKAHEAD_TOKENS: usize = 32;

/// Called in SQL mode at a word after an operand: whether it is a keyword, and so neither a function nor an operand.
pub fn ends_expression(parser: &Parser<'_>) -> bool {
    is_keyword_at(parser, 0)
}

fn is_keyword_at(parser: &Parser<'_>, at: usize) -> bool {
    let token = parser.peek_at(at);
    let is_any = |words: &[&str]| words.iter().any(|word| token.is_keyword(word));
    let before = |words: &[&str]| words.iter().any(|word| parser.peek_at(at + 1).is_keyword(word));
    is_any(&ALWAYS)
        || is_any(&BEFORE_BY) && before(&["by"])
        || is_any(&["inner", "left", "right", "full", "cross"]) && before(&["join", "outer", "semijoin", "semi"])
        || is_any(&["rows", "range"])
            && (before(&["between", "unbounded", "current"]) || parser.peek_at(at + 2).is_keyword("preceding"))
        || token.is_keyword("union") && (before(&["all"]) || opens_query(parser, at + 1))
        || token.is_keyword("join") && (opens_query(parser, at + 1) || leads_to_on(parser, at + 1))
}

fn opens_query(parser: &Parser<'_>, at: usize) -> bool {
    let token = parser.peek_at(at + usize::from(parser.peek_at(at).is_symbol("(")));
    token.is_keyword("select") || token.is_keyword("exec")
}

fn leads_to_on(parser: &Parser<'_>, from: usize) -> bool {
    let mut depth = 0usize;
    for token in (from..from + LOOKAHEAD_TOKENS).map(|at| parser.peek_at(at)) {
        match token.text {
            "(" | "[" => depth += 1,
            ")" | "]" if depth > 0 => depth -= 1,
            _ if depth > 0 => {}
            ")" | "]" | "," | ";" => return false,
            _ if token.is_keyword("from") => return false,
            _ if token.is_keyword("on") => return true,
            _ => {}
        }
    }
    false
}

/// Whether the token so far ahead is a word, but no keyword.
pub(super) fn is_name_at(parser: &Parser<'_>, at: usize) -> bool {
    parser.peek_at(at).kind == TokenKind::Word && !is_keyword_at(parser, at)
}

pub(super) fn at_query(parser: &Parser<'_>) -> bool {
    if !parser.at_keyword("select") && !parser.at_keyword("exec") || parser.is_variable(parser.peek().text) {
        return false;
    }
    let next = parser.peek_at(1);
    match next.kind {
        TokenKind::Symbol => matches!(next.text, "*" | "(" | "[" | "-" | "!" | "{" | "::" | "_$" | "_$$"),
        _ => next.kind != TokenKind::End && !next.is_keyword("from") && !next.is_keyword("as"),
    }
}

/// Reads the words of a clause. One may open a line, unless that line is an assignment or a call.
pub(super) fn eat_clause(parser: &mut Parser<'_>, words: &[&str]) -> bool {
    if !parser.at_keywords(words) {
        return false;
    }
    let after = parser.peek_at(words.len());
    let used = after.kind == TokenKind::Symbol && (after.text.ends_with('=') || matches!(after.text, "." | "["));
    let is_function = matches!(words, ["join" | "union" | "map"]) && after.is_symbol("(") && !after.space_before;
    let is_statement = words.len() == 1 && (used || is_function || parser.is_variable(parser.peek().text));
    !(parser.at_expression_end() && is_statement) && parser.eat_keywords(words)
}

/// Reads one item or more. A query that is an argument leaves a comma that can only lead to the next argument.
pub(super) fn list<'a, T>(
    parser: &mut Parser<'a>,
    mut item: impl FnMut(&mut Parser<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = vec![item(parser)?];
    while parser.at_symbol(",") && !argument_follows(parser) {
        parser.advance();
        items.push(item(parser)?);
    }
    Ok(items)
}

fn argument_follows(parser: &mut Parser<'_>) -> bool {
    let mark = parser.mark();
    parser.advance();
    let mut found = at_query(parser);
    while matches!(parser.peek().kind, TokenKind::Backquoted | TokenKind::Quoted) {
        parser.advance();
        found = parser.at_symbol(")") || parser.at_symbol(",");
    }
    parser.reset(mark);
    found
}

/// The list that follows the words of a clause, or none if they are not next.
pub(super) fn clause<'a, T>(
    parser: &mut Parser<'a>,
    words: &[&str],
    item: impl FnMut(&mut Parser<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    if eat_clause(parser, words) { list(parser, item) } else { Ok(Vec::new()) }
}

/// Reads `(`, what `read` does, and `)`.
pub(super) fn in_brackets<'a, T>(
    parser: &mut Parser<'a>,
    read: impl FnOnce(&mut Parser<'a>) -> Result<T>,
) -> Result<T> {
    parser.expect_symbol("(")?;
    let inside = parser.bracketed(read)?;
    parser.expect_symbol(")")?;
    Ok(inside)
}

/// Reads one item or more, with a comma between each two.
pub(super) fn commas<'a, T>(
    parser: &mut Parser<'a>,
    mut item: impl FnMut(&mut Parser<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    let mut items = vec![item(parser)?];
    while parser.eat_symbol(",") {
        items.push(item(parser)?);
    }
    Ok(items)
}
