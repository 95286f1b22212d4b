//! SQL's syntax: its tree, and the entry points through which the parser reads it.

mod change;
mod define;
mod display;
mod expression;
mod keywords;
mod query;
mod tree;
mod walk;

use tickwell_script_value::Result;

pub use self::keywords::{HINTS, ends_expression};
pub use self::tree::*;
use crate::ast::Expr;
use crate::lexer::TokenKind;
use crate::parser::Parser;

type Reader = fn(&mut Parser<'_>) -> Result<Statement>;

impl From<Statement> for Expr {
    fn from(statement: Statement) -> Self {
        Self::Sql(Box::new(statement))
    }
}

/// Called at every word where an operand or a statement starts. Reads nothing unless SQL starts there.
pub fn operand(parser: &mut Parser<'_>) -> Result<Option<Expr>> {
    if parser.in_sql() && parser.peek_at(1).is_symbol("...") {
        let names = expression::sequence(parser)?;
        return Ok(Some(Expr::Columns(names.iter().map(|name| Expr::name(name)).collect())));
    }
    if keywords::at_query(parser) || parser.at_keyword("with") && at_common_table(parser) {
        return parser.with_sql(query::query).map(Some);
    }
    let Some(read) = reader(parser) else { return Ok(None) };
    parser.advance();
    Ok(Some(parser.nested(read)?.into()))
}

/// Called in SQL mode after each `f(...)`, for what may follow it.
pub fn after_call(parser: &mut Parser<'_>, call: Expr) -> Result<Expr> {
    if !parser.at_keyword("over") || !parser.peek_at(1).is_symbol("(") {
        return Ok(call);
    }
    parser.advance();
    Ok(Statement::Over(expression::over(parser, call)?).into())
}

/// Called after a query in brackets, which `union` may join to others.
pub fn after_brackets(parser: &mut Parser<'_>, inside: Expr) -> Result<Expr> {
    if inside.is_query() { parser.with_sql(|parser| query::unions(parser, inside)) } else { Ok(inside) }
}

fn at_common_table(parser: &Parser<'_>) -> bool {
    let after_name = parser.peek_at(2);
    keywords::is_name_at(parser, 1) && (after_name.is_keyword("as") || after_name.is_symbol("("))
}

/// What reads the rest of the statement that the next word opens. Most of these words are also functions or columns.
fn reader(parser: &Parser<'_>) -> Option<Reader> {
    let is = |word| parser.at_keyword(word);
    if !["case", "update", "delete", "insert", "create", "alter", "drop"].into_iter().any(is) {
        return None;
    }
    let next = parser.peek_at(1);
    let names_object =
        || (next.is_keyword("table") || next.is_keyword("database")) && !parser.peek_at(2).is_symbol("(");
    let free = !parser.is_variable(parser.peek().text);
    let names_table = free && keywords::is_name_at(parser, 1);
    if is("case") {
        let has_subject = parser.in_sql() && (names_table || next.is_symbol("(") || next.kind == TokenKind::Number);
        (next.is_keyword("when") || has_subject).then_some(expression::case)
    } else if is("update") {
        names_table.then_some(change::update)
    } else if is("delete") {
        (names_table || next.is_keyword("from")).then_some(change::delete)
    } else if is("insert") {
        next.is_keyword("into").then_some(change::insert)
    } else if is("create") {
        (names_object() || next.is_keyword("local")).then_some(define::create)
    } else {
        names_object().then_some(if is("alter") { define::alter } else { define::drop })
    }
}
