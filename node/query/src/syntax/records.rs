//! EventQL's part of table definitions: `REPEATED` and `RECORD`, dotted names in `ALTER TABLE`, and its properties.

use arrow::datatypes::{DataType, Field};
use tickwell_model::types::MAX_TYPE_DEPTH;
use tickwell_model::{Alteration, Error, Result, names};

use super::cursor::Cursor;
use super::{Options, types};

/// They tune how EventQL splits and copies its partitions.
const PROPERTIES: [&str; 5] =
    ["partition_size_hint", "partition_split_threshold", "enable_async_split", "disable_split", "disable_replication"];

/// `[REPEATED] type` or `[REPEATED] RECORD (name type, ...)`, for the column or member called `name`.
pub(super) fn column_type(cursor: &mut Cursor, name: &str, warnings: &mut Vec<String>) -> Result<DataType> {
    type_at(cursor, name, warnings, 0)
}

fn type_at(cursor: &mut Cursor, name: &str, warnings: &mut Vec<String>, depth: usize) -> Result<DataType> {
    let blame = |error: Error| error.context(format_args!("column '{name}'"));
    if depth > MAX_TYPE_DEPTH {
        return Err(blame(Error::unsupported(format!("types nest at most {MAX_TYPE_DEPTH} deep"))));
    }
    if cursor.take("REPEATED") {
        return Ok(DataType::new_list(type_at(cursor, name, warnings, depth + 1)?, true));
    }
    if !cursor.take("RECORD") {
        let declared = cursor.data_type()?;
        warnings.extend(types::length_warning(&declared, name));
        return types::arrow_type(&declared).map_err(blame);
    }
    if !cursor.take("(") || cursor.sees(")") {
        return Err(blame(Error::invalid("a record needs at least one member, as in RECORD (name STRING)")));
    }
    let mut members: Vec<Field> = Vec::new();
    loop {
        let member = cursor.name()?;
        names::check("member", &member)?;
        if members.iter().any(|earlier| *earlier.name() == member) {
            return Err(blame(Error::invalid(format!("there is already a member '{member}'"))));
        }
        let data_type = member_type(cursor, &format!("{name}.{member}"), warnings, depth + 1)?;
        members.push(Field::new(member, data_type, true));
        // A comma may follow the last member.
        if !cursor.take(",") || cursor.sees(")") {
            return cursor.expect(")").map(|()| DataType::Struct(members.into()));
        }
    }
}

fn member_type(cursor: &mut Cursor, name: &str, warnings: &mut Vec<String>, depth: usize) -> Result<DataType> {
    let data_type = type_at(cursor, name, warnings, depth)?;
    if !cursor.take("NULL") && cursor.take("NOT NULL") {
        warnings.push(format!("NOT NULL has no effect on '{name}': the members of a record may always be NULL"));
    }
    if cursor.sees_any(&["PRIMARY KEY", "TIMESTAMP KEY", "TAG", "DEFAULT", "COMMENT"]) {
        let what = cursor.peek(0).to_string().to_uppercase();
        return Err(Error::unsupported(format!("'{name}' is a member of a record, so it takes no {what} clause")));
    }
    Ok(data_type)
}

pub(super) fn sees_member(cursor: &Cursor) -> bool {
    *cursor.peek(1) == datafusion::sql::sqlparser::tokenizer::Token::Period
}

/// `column.member.member`.
pub(super) fn path(cursor: &mut Cursor) -> Result<Vec<String>> {
    let mut path = vec![cursor.name()?];
    while cursor.take(".") {
        path.push(cursor.name()?);
    }
    Ok(path)
}

/// What follows `ADD COLUMN`, where [`sees_member`].
pub(super) fn added_member(cursor: &mut Cursor, warnings: &mut Vec<String>) -> Result<Alteration> {
    let mut parent = path(cursor)?;
    let data_type = member_type(cursor, &parent.join("."), warnings, 0)?;
    let name = parent.pop().unwrap_or_default();
    Ok(Alteration::AddMember { parent, name, data_type })
}

/// Table options, which `AND` may also join, without EventQL's properties.
pub(super) fn table_options(cursor: &mut Cursor, warnings: &mut Vec<String>) -> Result<Options> {
    let mut options = cursor.options()?;
    while cursor.take("AND") {
        options.extend(cursor.options()?);
    }
    let properties =
        options.extract_if(.., |(name, _)| PROPERTIES.iter().any(|known| known.eq_ignore_ascii_case(name)));
    warnings.extend(properties.map(|(name, _)| {
        format!("{name} has no effect: files are cut by size or by segment_duration, and PARTITION BY makes shards")
    }));
    Ok(options)
}
