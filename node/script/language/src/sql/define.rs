//! Reads `create`, `alter` and `drop`, each after its first word.

use tickwell_script_value::{Declared, Result, Type, Value};

use super::expression::column_name;
use super::keywords::in_brackets;
use super::{Alteration, ColumnDefinition, CreateTable, Statement, TableName};
use crate::ast::{Argument, Expr};
use crate::lexer::TokenKind;
use crate::parser::Parser;

const DATABASE_OPTIONS: &[&str] = &["engine", "atomic", "chunkGranularity"];
const COLUMN_OPTIONS: &[&str] = &["comment", "compress", "indexes"];
const TABLE_OPTIONS: &[&str] = &[
    "sortColumns",
    "keepDuplicates",
    "sortKeyMappingFunction",
    "softDelete",
    "comment",
    "encryptMode",
    "primaryKey",
    "indexes",
    "latestKeyCache",
    "compressHashSortKey",
];

pub(super) fn create(parser: &mut Parser<'_>) -> Result<Statement> {
    if parser.eat_keyword("database") {
        let path = name_or_variable(parser)?;
        parser.expect_keyword("partitioned")?;
        parser.expect_keyword("by")?;
        let levels = before_options(parser, |parser| {
            Ok((parser.word()?.to_uppercase().into(), in_brackets(parser, Parser::expression)?))
        })?;
        return Ok(Statement::CreateDatabase { path, levels, options: options(parser, DATABASE_OPTIONS)? });
    }
    parser.eat_keywords(&["local", "temporary"]);
    parser.expect_keyword("table")?;
    let name = table_name(parser)?;
    let columns = in_brackets(parser, |parser| {
        let mut columns = vec![column(parser)?];
        while parser.eat_symbol(",") && !parser.at_symbol(")") {
            columns.push(column(parser)?);
        }
        Ok(columns)
    })?;
    parser.eat_keywords(&["on", "commit", "preserve", "rows"]);
    let mut partitioned_by = Vec::new();
    if parser.eat_keywords(&["partitioned", "by"]) {
        partitioned_by = before_options(parser, |parser| match parser.peek_at(1).is_symbol("(") {
            true => Ok(parser.with_sql(Parser::operand)?.to_string()),
            false => Ok(column_name(parser)?.to_string()),
        })?;
    }
    // A table in memory has no options, so the next line is free to assign to a variable of such a name.
    let options = options(parser, if name.database.is_some() { TABLE_OPTIONS } else { &[] })?;
    let variable = match (&name.database, &name.table) {
        (None, Expr::Constant(text)) => Some(parser.declare(text.as_str().unwrap_or_default().into())?),
        _ => None,
    };
    Ok(Statement::CreateTable(Box::new(CreateTable { name, variable, columns, partitioned_by, options })))
}

/// Reads a list, which ends at the first `name =`.
fn before_options<T>(parser: &mut Parser<'_>, item: impl Fn(&mut Parser<'_>) -> Result<T>) -> Result<Vec<T>> {
    let mut items = vec![item(parser)?];
    while !parser.peek_at(2).is_symbol("=") && parser.eat_symbol(",") {
        items.push(item(parser)?);
    }
    Ok(items)
}

fn options(parser: &mut Parser<'_>, known: &[&str]) -> Result<Vec<Argument>> {
    let mut options = Vec::new();
    loop {
        let promised = !known.is_empty() && parser.eat_symbol(",");
        let name = known.iter().find(|name| parser.at_keyword(name) && parser.peek_at(1).is_symbol("="));
        let Some(name) = name else {
            return if promised {
                Err(parser.unexpected(&format!("one of {}", known.join(", "))))
            } else {
                Ok(options)
            };
        };
        parser.advance();
        parser.advance();
        options.push(Argument { name: Some((*name).into()), value: parser.expression()? });
    }
}

fn column(parser: &mut Parser<'_>) -> Result<ColumnDefinition> {
    let mut column = ColumnDefinition { name: column_name(parser)?, declared: declared(parser)?, options: Vec::new() };
    if parser.eat_symbol("[") {
        column.options = options(parser, COLUMN_OPTIONS)?;
        parser.expect_symbol("]")?;
    }
    Ok(column)
}

fn declared(parser: &mut Parser<'_>) -> Result<Declared> {
    let mut text = parser.word()?.to_string();
    if text.eq_ignore_ascii_case("IOTANY") {
        return Ok(Type::Any.into());
    }
    if parser.at_symbol("(") && !parser.peek().newline_before {
        text = format!("{text}({})", in_brackets(parser, |parser| Ok(parser.advance().text))?);
    }
    if parser.peek_at(1).is_symbol("]") && parser.eat_symbol("[") {
        parser.advance();
        text.push_str("[]");
    }
    Declared::parse(&text).map_err(|error| parser.error(error.message()))
}

/// A word is the variable that holds the name, if there is one.
fn name_or_variable(parser: &mut Parser<'_>) -> Result<Expr> {
    let token = parser.peek();
    if token.kind == TokenKind::Word && parser.is_variable(token.text) {
        parser.advance();
        return Ok(parser.name(token.text));
    }
    Ok(Expr::Constant(Value::from(&*column_name(parser)?)))
}

fn table_name(parser: &mut Parser<'_>) -> Result<TableName> {
    if !parser.peek_at(1).is_symbol(".") {
        return Ok(TableName { database: None, table: Expr::Constant(Value::from(&*column_name(parser)?)) });
    }
    let database = Some(name_or_variable(parser)?);
    parser.advance();
    let table = name_or_variable(parser)?;
    if parser.at_symbol(".") {
        return Err(parser.error("Catalogs are not supported; name a table as \"dfs://database\".\"table\""));
    }
    Ok(TableName { database, table })
}

pub(super) fn alter(parser: &mut Parser<'_>) -> Result<Statement> {
    parser.expect_keyword("table")?;
    let table = parser.with_sql(Parser::operand)?;
    let action = ["add", "drop", "rename"].into_iter().find(|action| parser.eat_keyword(action));
    let action = action.ok_or_else(|| parser.unexpected("'add', 'drop' or 'rename'"))?;
    parser.eat_keyword("column");
    let column = column_name(parser)?;
    let alteration = match action {
        "add" => Alteration::Add(column, declared(parser)?),
        "drop" => Alteration::Drop(column),
        _ => Alteration::Rename(column, parser.expect_keyword("to").and_then(|()| column_name(parser))?),
    };
    Ok(Statement::Alter(table, alteration))
}

pub(super) fn drop(parser: &mut Parser<'_>) -> Result<Statement> {
    let is_database = parser.advance().is_keyword("database");
    let if_exists = parser.eat_keywords(&["if", "exists"]);
    Ok(if is_database {
        Statement::DropDatabase { path: name_or_variable(parser)?, if_exists }
    } else {
        Statement::DropTable { name: table_name(parser)?, if_exists }
    })
}
