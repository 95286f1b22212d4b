//! Reads one statement. Queries and `VALUES` lists are recognised by the lexer alone, and left unparsed.

use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use tickwell_model::{Error, Result, TableName, names};

use super::cursor::Cursor;
use super::lexer::Lexer;
use super::{CopySource, Insert, Modify, ParsedQuery, Rows, Show, Source, Statement};
use super::{definitions, limits, with_stack_for};

const QUERY_STARTS: [&str; 5] = ["SELECT", "WITH", "VALUES", "FROM", "("];
const STATEMENT_STARTS: [&str; 18] = [
    "SELECT", "WITH", "INSERT", "UPDATE", "DELETE", "CREATE", "ALTER", "DROP", "TRUNCATE", "FLUSH", "COMPACT", "COPY",
    "SHOW", "DESCRIBE", "EXISTS", "EXPLAIN", "USE", "KILL",
];

pub(crate) fn parse<'a>(source: &'a Source, database: &str) -> Result<Statement<'a>> {
    let text: &str = &source.text;
    let first = Lexer::new(text).next().ok_or_else(|| Error::invalid("there is no statement to run"))?;
    if first.is_any(&QUERY_STARTS) {
        return Ok(Statement::Query(text));
    }
    if first.is("EXPLAIN") {
        return explain(&text[first.end()..]);
    }
    if first.is("INSERT")
        && !source.has_select
        && let Some((head, values)) = split_at_values(text)
    {
        let mut cursor = Cursor::new(head, database)?;
        let (table, columns) = insert_head(&mut cursor)?;
        return cursor.end().map(|()| Statement::Insert(Insert { table, columns, rows: Rows::Values(values) }));
    }
    with_stack_for(text.len(), || {
        let mut cursor = Cursor::new(text, database)?;
        let statement = statement(&mut cursor, text.len())?;
        cursor.end().map(|()| statement)
    })
}

/// Call it under [`with_stack_for`].
pub(crate) fn parse_query(text: &str) -> Result<ParsedQuery> {
    let mut cursor = Cursor::new(text, "")?;
    let mut query = cursor.with(Parser::parse_query)?;
    cursor.end()?;
    limits::tame_query(&mut query).map(|()| query)
}

/// Call it under [`with_stack_for`].
pub(crate) fn parse_expression(text: &str) -> Result<Expr> {
    let mut cursor = Cursor::new(text, "")?;
    let expr = cursor.expression()?;
    cursor.end().map(|()| expr)
}

/// `table` or `database.table`, either of which may be quoted. Outside SQL a name such as `2024-trades` needs no quotes.
pub fn parse_table_name(text: &str, default_database: &str) -> Result<TableName> {
    let name = if text.contains(['"', '`']) {
        let mut cursor = Cursor::new(text, default_database)?;
        cursor
            .table()
            .and_then(|name| cursor.end().map(|()| name))
            .map_err(|error| error.context("the table's name"))?
    } else {
        let (database, table) = text.split_once('.').unwrap_or((default_database, text));
        if table.contains('.') {
            return Err(Error::invalid(format!(
                "'{text}' has too many dots for a table's name; put the name in double quotes"
            )));
        }
        TableName::new(database.trim(), table.trim())
    };
    names::check("database", &name.database)?;
    names::check("table", &name.table).map(|()| name)
}

fn explain(text: &str) -> Result<Statement<'_>> {
    let (mut analyze, mut verbose) = (false, false);
    let mut tokens = Lexer::new(text).peekable();
    while let Some(token) = tokens.next() {
        // PostgreSQL's `EXPLAIN (ANALYZE, VERBOSE)`.
        let opens_options = token.is("(") && tokens.peek().is_some_and(|next| next.is_any(&["ANALYZE", "VERBOSE"]));
        if opens_options || token.is_any(&[",", ")"]) {
            continue;
        } else if token.is("ANALYZE") {
            analyze = true;
        } else if token.is("VERBOSE") {
            verbose = true;
        } else if token.is_any(&QUERY_STARTS) {
            return Ok(Statement::Explain { analyze, verbose, query: &text[token.start..] });
        } else {
            break;
        }
    }
    Err(Error::unsupported("EXPLAIN takes a query: EXPLAIN [ANALYZE] [VERBOSE] SELECT ..."))
}

fn split_at_values(text: &str) -> Option<(&str, &str)> {
    let (mut depth, mut before_name) = (0isize, false);
    let keyword = Lexer::new(text).find(|token| {
        depth += isize::from(token.is("(")) - isize::from(token.is(")"));
        // A table may be called `value`.
        let is_name = std::mem::replace(&mut before_name, token.is_any(&["INSERT", "INTO", "TABLE", "."]));
        depth == 0 && (token.is("VALUES") || token.is("VALUE") && !is_name)
    })?;
    Some((&text[..keyword.start], &text[keyword.end()..]))
}

fn statement<'a>(cursor: &mut Cursor<'a>, bytes: usize) -> Result<Statement<'a>> {
    if let Some(definition) = definitions::definition(cursor)? {
        Ok(Statement::Define(definition))
    } else if cursor.sees("INSERT") {
        let (table, columns) = insert_head(cursor)?;
        // `FROM json` may also start a query.
        let is_json = columns.is_empty() && matches!(cursor.peek(2), Token::SingleQuotedString(_));
        let rows = if is_json && cursor.take("FROM JSON") {
            Rows::Json(cursor.string()?)
        } else {
            Rows::Query(cursor.query()?)
        };
        Ok(Statement::Insert(Insert { table, columns, rows }))
    } else if cursor.take("UPDATE") {
        modify(cursor, true, bytes)
    } else if cursor.take("DELETE") {
        cursor.expect("FROM")?;
        modify(cursor, false, bytes)
    } else if cursor.take("COPY") {
        copy(cursor)
    } else if cursor.take("SHOW") {
        show(cursor).map(Statement::Show)
    } else if cursor.take_any(&["DESCRIBE", "DESC"]) {
        describe(cursor).map(Statement::Show)
    } else if cursor.take_any(&["EXISTS TABLE", "EXISTS"]) {
        cursor.table().map(Show::Exists).map(Statement::Show)
    } else if cursor.take_any(&["USE DATABASE", "USE"]) {
        cursor.name().map(Statement::Use)
    } else if cursor.take_any(&["KILL QUERY", "KILL"]) {
        cursor.with(Parser::parse_literal_uint).map(Statement::Kill)
    } else {
        Err(unknown(cursor))
    }
}

fn unknown(cursor: &Cursor) -> Error {
    let first = cursor.peek(0).to_string().to_uppercase();
    if cursor.sees_any(&["BEGIN", "START", "COMMIT", "ROLLBACK", "SAVEPOINT", "END"]) {
        return Error::unsupported(format!("{first} is not supported: each statement is a transaction of its own"));
    }
    if cursor.sees_any(&["PREPARE", "EXECUTE", "DEALLOCATE"]) {
        return Error::unsupported(format!("{first} is not supported: prepare statements through Flight SQL"));
    }
    if cursor.sees_any(&["SET", "RESET", "MERGE", "REPLACE", "GRANT", "REVOKE", "ANALYZE", "VACUUM", "CALL", "COMMENT"])
    {
        return Error::unsupported(format!("{first} statements are not supported"));
    }
    if cursor.sees_any(&["OPTIMIZE", "CHECKPOINT"]) {
        return Error::unsupported(format!("{first} is not supported: write FLUSH TABLE name or COMPACT TABLE name"));
    }
    let hint = names::suggestion(&first, STATEMENT_STARTS.into_iter());
    Error::invalid(format!("{}{hint}", cursor.expected("a statement")))
}

fn insert_head(cursor: &mut Cursor) -> Result<(TableName, Vec<String>)> {
    cursor.expect("INSERT")?;
    if cursor.sees_any(&["OVERWRITE", "OR", "IGNORE"]) {
        return Err(Error::unsupported(
            "only INSERT INTO is supported: a table's update_mode decides about duplicates",
        ));
    }
    cursor.take("INTO");
    cursor.take("TABLE");
    let table = cursor.table()?;
    let has_columns = cursor.sees("(") && !cursor.sees_any(&["( SELECT", "( WITH", "( VALUES (", "( ("]);
    Ok((table, if has_columns { cursor.names_in_parentheses()? } else { Vec::new() }))
}

fn modify<'a>(cursor: &mut Cursor, update: bool, bytes: usize) -> Result<Statement<'a>> {
    let table = cursor.table()?;
    // An alias that nothing follows has no use, and `DELETE FROM t WHER` must not empty the table.
    let bare_alias = matches!(cursor.peek(0), Token::Word(_))
        && *cursor.peek(1) != Token::EOF
        && !cursor.sees_any(&["SET", "WHERE", "USING", "LIMIT", "ORDER"]);
    let alias = if cursor.take("AS") || bare_alias { Some(cursor.name()?) } else { None };
    let mut assignments = Vec::new();
    if update {
        cursor.expect("SET")?;
        assignments = cursor.list(|cursor| {
            let column = cursor.name()?;
            cursor.expect("=")?;
            Ok((column, cursor.expression()?))
        })?;
    }
    if cursor.sees_any(&["FROM", "USING"]) {
        return Err(Error::unsupported("UPDATE ... FROM and DELETE ... USING are not supported: use a subquery"));
    }
    let filter = if cursor.take("WHERE") { Some(cursor.with(Parser::parse_expr)?) } else { None };
    let filter = filter.map(limits::tame_filter).transpose()?;
    Ok(Statement::Modify(Box::new(Modify { table, alias, assignments, filter, bytes })))
}

fn copy<'a>(cursor: &mut Cursor<'a>) -> Result<Statement<'a>> {
    let from = if cursor.take("(") {
        let query = cursor.query()?;
        cursor.expect(")").map(|()| CopySource::Query(query))?
    } else {
        CopySource::Table(cursor.table()?)
    };
    let reads = matches!(from, CopySource::Table(_)) && cursor.take("FROM");
    if !reads && !cursor.take("TO") {
        return Err(cursor.expected("TO or FROM"));
    }
    let path = cursor.string()?;
    let mut options = Vec::new();
    if cursor.take("STORED AS") {
        options.push(("format".to_owned(), cursor.name()?));
    }
    if cursor.take_any(&["WITH", "OPTIONS"]) || cursor.sees("(") {
        options.extend(cursor.options()?);
    }
    Ok(match from {
        CopySource::Table(table) if reads => Statement::CopyFrom { table, path, options },
        from => Statement::CopyTo { from, path, options },
    })
}

fn show<'a>(cursor: &mut Cursor) -> Result<Show<'a>> {
    let like = |cursor: &mut Cursor| cursor.take_any(&["LIKE", "ILIKE"]).then(|| cursor.string()).transpose();
    if cursor.take_any(&["DATABASES", "SCHEMAS"]) {
        Ok(Show::Databases { like: like(cursor)? })
    } else if cursor.take("TABLES") {
        let database = cursor.take_any(&["FROM", "IN"]).then(|| cursor.name()).transpose()?;
        Ok(Show::Tables { database, like: like(cursor)? })
    } else if cursor.take("FUNCTIONS") {
        Ok(Show::Functions { like: like(cursor)? })
    } else if cursor.take_any(&["COLUMNS FROM", "COLUMNS IN", "FULL COLUMNS FROM"]) {
        cursor.table().map(Show::Columns)
    } else if cursor.take("CREATE TABLE") {
        cursor.table().map(Show::CreateTable)
    } else {
        Err(Error::unsupported("SHOW takes DATABASES, TABLES, COLUMNS FROM table, CREATE TABLE table or FUNCTIONS"))
    }
}

fn describe<'a>(cursor: &mut Cursor<'a>) -> Result<Show<'a>> {
    if cursor.sees_any(&QUERY_STARTS) {
        return cursor.query().map(Show::ResultColumns);
    }
    cursor.take("TABLE");
    cursor.table().map(Show::Columns)
}
