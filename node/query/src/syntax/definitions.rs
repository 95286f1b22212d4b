//! Reads the statements that create, change and drop databases and tables.

use arrow::datatypes::DataType;
use datafusion::sql::sqlparser::tokenizer::Token;
use tickwell_model::{Alteration, ColumnSpec, Error, Result};

use super::cursor::Cursor;
use super::{Change, CreateTable, Definition, Engine, Layout, Maintenance, partitions, records};

/// `None` if the statement is of another kind.
pub(super) fn definition<'a>(cursor: &mut Cursor<'a>) -> Result<Option<Definition<'a>>> {
    let definition = if cursor.take_any(&["CREATE DATABASE", "CREATE SCHEMA"]) {
        let if_not_exists = cursor.take("IF NOT EXISTS");
        Definition::CreateDatabase { name: cursor.name()?, if_not_exists }
    } else if cursor.take_any(&["DROP DATABASE", "DROP SCHEMA"]) {
        let if_exists = cursor.take("IF EXISTS");
        let name = cursor.name()?;
        Definition::DropDatabase { name, if_exists, cascade: !cursor.take("RESTRICT") && cursor.take("CASCADE") }
    } else if cursor.take("CREATE TABLE") {
        create_table(cursor, false)?
    } else if cursor.take("CREATE OR REPLACE TABLE") {
        create_table(cursor, true)?
    } else if cursor.take("ALTER TABLE") {
        alter_table(cursor)?
    } else if cursor.take("DROP TABLE") {
        let if_exists = cursor.take("IF EXISTS");
        let tables = cursor.list(Cursor::table)?;
        // Nothing can depend on a table, so the two mean the same.
        cursor.take_any(&["CASCADE", "RESTRICT"]);
        engine(cursor)?;
        Definition::DropTables { tables, if_exists }
    } else if cursor.take_any(&["TRUNCATE TABLE", "TRUNCATE"]) {
        Definition::Maintain(Maintenance::Truncate, cursor.list(Cursor::table)?)
    } else if cursor.take_any(&["FLUSH TABLE", "FLUSH"]) {
        Definition::Maintain(Maintenance::Flush, cursor.list(Cursor::table)?)
    } else if cursor.take_any(&["COMPACT TABLE", "COMPACT"]) {
        Definition::Maintain(Maintenance::Compact, cursor.list(Cursor::table)?)
    } else if cursor.sees_any(&["CREATE", "DROP", "ALTER"]) {
        return Err(other_object(cursor));
    } else {
        return Ok(None);
    };
    Ok(Some(definition))
}

fn other_object(cursor: &mut Cursor) -> Error {
    let verb = cursor.peek(0).to_string().to_uppercase();
    cursor.take_any(&["CREATE OR REPLACE", &verb]);
    let known = [
        "VIEW",
        "MATERIALIZED VIEW",
        "EXTERNAL TABLE",
        "UNBOUNDED EXTERNAL TABLE",
        "TEMP TABLE",
        "TEMPORARY TABLE",
        "INDEX",
        "UNIQUE INDEX",
        "FUNCTION",
        "MACRO",
        "SEQUENCE",
        "TRIGGER",
        "TYPE",
        "USER",
        "ROLE",
        "DATABASE",
        "SCHEMA",
    ];
    let Some(object) = known.into_iter().find(|object| cursor.sees(object)) else {
        return cursor.expected("TABLE or DATABASE");
    };
    let hint = match object {
        _ if object.contains("EXTERNAL") => ": load the file with COPY table FROM 'file'",
        _ if object.contains("INDEX") => ": a table is indexed by its tags and its time column",
        _ => "",
    };
    Error::unsupported(format!("{verb} {object} is not supported{hint}"))
}

fn create_table<'a>(cursor: &mut Cursor<'a>, or_replace: bool) -> Result<Definition<'a>> {
    let if_not_exists = cursor.take("IF NOT EXISTS");
    if or_replace && if_not_exists {
        return Err(Error::invalid("OR REPLACE and IF NOT EXISTS contradict each other; write one of them"));
    }
    let name = cursor.table()?;
    let mut layout = Layout::default();
    if cursor.take("(") {
        // A comma may follow the last element.
        cursor.list(|cursor| if cursor.sees(")") { Ok(()) } else { element(cursor, &mut layout) })?;
        cursor.expect(")")?;
    }
    loop {
        if let Some(engine) = engine(cursor)? {
            set_once(&mut layout.engine, engine, "ENGINE")?;
        } else if cursor.sees("PARTITIONED BY") {
            return Err(partitions::unsupported("PARTITIONED BY"));
        } else if cursor.take("PARTITION BY") {
            let partitioning = partitions::partitioning(cursor, &mut layout.warnings)?;
            set_once(&mut layout.partitioning, partitioning, "PARTITION BY")?;
        } else if cursor.take("WITH") {
            layout.options.extend(records::table_options(cursor, &mut layout.warnings)?);
        } else if cursor.take_any(&["COMMENT =", "COMMENT"]) {
            layout.options.push(("comment".to_owned(), cursor.string()?));
        } else {
            break;
        }
    }
    let query = cursor.take("AS").then(|| cursor.query()).transpose()?;
    Ok(Definition::CreateTable(CreateTable { name, or_replace, if_not_exists, layout, query }))
}

fn engine(cursor: &mut Cursor) -> Result<Option<Engine>> {
    if !cursor.take_any(&["ENGINE =", "ENGINE"]) {
        return Ok(None);
    }
    match cursor.name()? {
        name if name.eq_ignore_ascii_case("Analytic") => Ok(Some(Engine::Analytic)),
        name if name.eq_ignore_ascii_case("Tickwell") => Ok(Some(Engine::Tickwell)),
        name => Err(Error::unsupported(format!("ENGINE={name} is not supported: write Analytic, or leave ENGINE out"))),
    }
}

fn element(cursor: &mut Cursor, layout: &mut Layout) -> Result<()> {
    if cursor.take("CONSTRAINT") {
        cursor.name()?;
    }
    if cursor.take("TIMESTAMP KEY") {
        let [column] = <[String; 1]>::try_from(cursor.names_in_parentheses()?)
            .map_err(|_| Error::invalid("TIMESTAMP KEY names exactly one column"))?;
        set_once(&mut layout.time_key, column, "TIMESTAMP KEY")
    } else if cursor.take("PRIMARY KEY") {
        set_once(&mut layout.primary_key, cursor.names_in_parentheses()?, "PRIMARY KEY")
    } else if cursor.sees_any(&["UNIQUE (", "UNIQUE KEY", "CHECK (", "FOREIGN KEY"]) {
        Err(unsupported_constraint(cursor))
    } else {
        let column = column(cursor, layout)?;
        layout.columns.push(column);
        Ok(())
    }
}

fn column(cursor: &mut Cursor, layout: &mut Layout) -> Result<ColumnSpec> {
    let name = cursor.name()?;
    if cursor.sees("INT8") && *cursor.peek(1) != Token::LBracket {
        layout.int8_columns.push(name.clone());
    }
    let data_type = records::column_type(cursor, &name, &mut layout.warnings)?;
    let mut column = ColumnSpec::new(name, data_type);
    loop {
        if cursor.take("TAG") {
            column.tag = true;
        } else if cursor.take("DICTIONARY") {
            column.dictionary = true;
        } else if cursor.take("UNSIGN") {
            column.data_type = unsigned(&column)?;
        } else if cursor.take("NOT NULL") {
            column.nullable = false;
        } else if cursor.take("NULL") {
            column.nullable = true;
        } else if cursor.take("DEFAULT") {
            column.default = Some(cursor.text_of(default_value)?.to_owned());
        } else if cursor.take("COMMENT") {
            column.comment = Some(comment(cursor)?);
        } else if cursor.take("TIMESTAMP KEY") || (column.data_type.is_temporal() && cursor.take("KEY")) {
            set_once(&mut layout.time_key, column.name.clone(), "TIMESTAMP KEY")?;
        } else if cursor.sees("PRIMARY KEY (") {
            // EventQL's manual leaves out the comma before the table's key.
            element(cursor, layout)?;
        } else if cursor.take("PRIMARY KEY") {
            layout.marked_key.push(column.name.clone());
        } else if cursor.sees_any(&["UNIQUE", "CHECK", "REFERENCES", "GENERATED", "AUTO_INCREMENT", "COLLATE"]) {
            return Err(unsupported_constraint(cursor));
        } else {
            return Ok(column);
        }
    }
}

fn unsigned(column: &ColumnSpec) -> Result<DataType> {
    Ok(match &column.data_type {
        DataType::Int8 => DataType::UInt8,
        DataType::Int16 => DataType::UInt16,
        DataType::Int32 => DataType::UInt32,
        DataType::Int64 => DataType::UInt64,
        already if already.is_unsigned_integer() => already.clone(),
        _ => return Err(Error::invalid(format!("column '{}': only an integer can be UNSIGN", column.name))),
    })
}

/// No name can stand here, so double quotes hold a string too.
fn comment(cursor: &mut Cursor) -> Result<String> {
    let in_double_quotes = matches!(cursor.peek(0), Token::Word(word) if word.quote_style == Some('"'));
    if in_double_quotes { cursor.name() } else { cursor.string() }
}

/// sqlparser would read the `NOT NULL` of `DEFAULT 0 NOT NULL` as a test of the 0, so only operators that bind more
/// tightly than `IS` belong to a default.
fn default_value(cursor: &mut Cursor) -> Result<()> {
    const ABOVE_COMPARISONS: u8 = 20;
    cursor.with(|parser| parser.parse_subexpr(ABOVE_COMPARISONS)).map(drop)
}

fn unsupported_constraint(cursor: &Cursor) -> Error {
    let what = cursor.peek(0).to_string().to_uppercase();
    Error::unsupported(format!("{what} is not supported: the constraints are NOT NULL, TIMESTAMP KEY and PRIMARY KEY"))
}

fn set_once<T>(slot: &mut Option<T>, value: T, what: &str) -> Result<()> {
    match slot.replace(value) {
        Some(_) => Err(Error::invalid(format!("a table has at most one {what}"))),
        None => Ok(()),
    }
}

fn alter_table<'a>(cursor: &mut Cursor) -> Result<Definition<'a>> {
    let if_exists = cursor.take("IF EXISTS");
    let table = cursor.table()?;
    if cursor.take("RENAME TO") {
        let (database, to) = cursor.qualified_name()?;
        return Ok(Definition::RenameTable { table, if_exists, database, to });
    }
    let mut layout = Layout::default();
    let changes = cursor.list(|cursor| changes(cursor, &mut layout))?.into_iter().flatten().collect();
    if layout.time_key.is_some() || layout.primary_key.is_some() || !layout.marked_key.is_empty() {
        return Err(fixed_keys());
    }
    Ok(Definition::AlterTable { table, if_exists, changes, layout })
}

fn fixed_keys() -> Error {
    Error::unsupported("a table's TIMESTAMP KEY and PRIMARY KEY are fixed when it is created")
}

fn changes(cursor: &mut Cursor, layout: &mut Layout) -> Result<Vec<Change>> {
    let required = |alteration| Change { alteration, optional: false };
    if cursor.sees_any(&["ADD PRIMARY KEY", "ADD TIMESTAMP KEY", "ADD CONSTRAINT", "DROP PRIMARY KEY"]) {
        Err(fixed_keys())
    } else if cursor.sees_any(&["PARTITION BY", "ADD PARTITION (", "ADD PARTITION PARTITIONS", "REMOVE PARTITIONING"]) {
        Err(Error::unsupported(
            "a table's partitions are fixed when it is created: copy it with CREATE TABLE ... PARTITION BY ... AS SELECT",
        ))
    } else if cursor.take_any(&["ADD COLUMN", "ADD"]) {
        let optional = cursor.take("IF NOT EXISTS");
        let mut add = |cursor: &mut Cursor| {
            let alteration = match records::sees_member(cursor) {
                true => records::added_member(cursor, &mut layout.warnings)?,
                false => Alteration::AddColumn(column(cursor, layout)?),
            };
            Ok(Change { alteration, optional })
        };
        if !cursor.take("(") {
            return Ok(vec![add(cursor)?]);
        }
        let added = cursor.list(add)?;
        cursor.expect(")").map(|()| added)
    } else if cursor.take_any(&["DROP COLUMN", "DROP"]) {
        let optional = cursor.take("IF EXISTS");
        let alteration = match records::sees_member(cursor) {
            true => Alteration::DropMember(records::path(cursor)?),
            false => Alteration::DropColumn(cursor.name()?),
        };
        Ok(vec![Change { alteration, optional }])
    } else if cursor.take_any(&["RENAME COLUMN", "RENAME"]) {
        if records::sees_member(cursor) {
            return Err(Error::unsupported("a member of a record cannot be renamed"));
        }
        let from = cursor.name()?;
        cursor.expect("TO")?;
        Ok(vec![required(Alteration::RenameColumn { from, to: cursor.name()? })])
    } else if cursor.take_any(&["MODIFY SETTING", "SET OPTIONS", "SET PROPERTY", "SET"]) {
        let options = records::table_options(cursor, &mut layout.warnings)?;
        Ok(options.into_iter().map(|(name, value)| required(Alteration::SetOption { name, value })).collect())
    } else if cursor.sees_any(&["ALTER", "MODIFY", "CHANGE"]) && matches!(cursor.peek(1), Token::Word(_)) {
        Err(Error::unsupported(
            "a column's definition cannot be changed: add a new column, UPDATE it, and drop the old one",
        ))
    } else {
        Err(cursor.expected("ADD, DROP, RENAME or SET"))
    }
}
