//! Reads the definitions that PostgreSQL's tools send after `CREATE TABLE`.

use datafusion::sql::sqlparser::parser::Parser;
use tickwell_model::{Alteration, Error, Result, TableName};

use super::cursor::Cursor;
use super::lexer::Lexer;
use super::{Change, Definition, Layout, with_stack_for};

/// `None` if the statement is neither `COMMENT ON` nor `CREATE INDEX`.
pub(crate) fn postgres_definition(text: &str, database: &str) -> Result<Option<Definition<'static>>> {
    let starts = |phrase: [&str; 2]| Lexer::new(text).zip(phrase).filter(|(token, word)| token.is(word)).count() == 2;
    if !starts(["COMMENT", "ON"]) && !starts(["CREATE", "INDEX"]) {
        return Ok(None);
    }
    with_stack_for(text.len(), || {
        let mut cursor = Cursor::new(text, database)?;
        let definition = if cursor.take("COMMENT ON") { comment(&mut cursor, database)? } else { index(&mut cursor)? };
        cursor.end().map(|()| Some(definition))
    })
}

fn comment(cursor: &mut Cursor, database: &str) -> Result<Definition<'static>> {
    let (table, column) = if cursor.take("TABLE") {
        (cursor.table()?, None)
    } else if cursor.take("COLUMN") {
        let (first, _, second) = (cursor.name()?, cursor.expect(".")?, cursor.name()?);
        match cursor.take(".") {
            true => (TableName::new(first, second), Some(cursor.name()?)),
            false => (TableName::new(database, first), Some(second)),
        }
    } else {
        return Err(Error::unsupported("only a TABLE or a COLUMN can have a comment"));
    };
    cursor.expect("IS")?;
    let comment = if cursor.take("NULL") { String::new() } else { cursor.string()? };
    let alteration = match column {
        Some(column) => Alteration::SetComment { column, comment },
        None => Alteration::SetOption { name: "comment".to_owned(), value: comment },
    };
    let changes = vec![Change { alteration, optional: false }];
    Ok(Definition::AlterTable { table, if_exists: false, changes, layout: Layout::default() })
}

/// An index that is not unique changes no answer, so tools that ask for one unbidden may go on.
fn index(cursor: &mut Cursor) -> Result<Definition<'static>> {
    cursor.expect("CREATE INDEX")?;
    cursor.take("CONCURRENTLY");
    cursor.take("IF NOT EXISTS");
    if !cursor.sees("ON") {
        cursor.name()?;
    }
    cursor.expect("ON")?;
    let table = cursor.table()?;
    if cursor.take("USING") {
        cursor.name()?;
    }
    cursor.expect("(")?;
    cursor.list(|cursor| cursor.with(Parser::parse_order_by_expr))?;
    cursor.expect(")")?;
    let warning = format!("CREATE INDEX has no effect: {table} is indexed by its tags and its time column");
    let layout = Layout { warnings: vec![warning], ..Layout::default() };
    Ok(Definition::AlterTable { table, if_exists: false, changes: Vec::new(), layout })
}
