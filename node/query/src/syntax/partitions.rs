//! Reads `PARTITION BY`. Whether its columns suit the table is for the table's schema to say.

use datafusion::sql::sqlparser::tokenizer::Token;
use tickwell_model::{Error, MAX_SHARDS, PartitionMethod, Partitioning, Result};

use super::cursor::Cursor;

const FORMS: &str = "write PARTITION BY KEY(column, ...), HASH(column) or RANDOM, and then PARTITIONS n";

/// Reads what follows the words `PARTITION BY`.
pub(super) fn partitioning(cursor: &mut Cursor, warnings: &mut Vec<String>) -> Result<Partitioning> {
    if cursor.sees_any(&["LINEAR KEY", "LINEAR HASH"]) && cursor.take("LINEAR") {
        warnings.push("LINEAR has no effect: rows go to the same partitions as without it".to_owned());
    }
    let (method, columns) = if cursor.take("KEY") {
        (PartitionMethod::Key, columns(cursor)?)
    } else if cursor.take("HASH") {
        (PartitionMethod::Hash, columns(cursor)?)
    } else if cursor.take("RANDOM") {
        (PartitionMethod::Random, Vec::new())
    } else {
        return Err(other_method(cursor));
    };
    let shards = if cursor.take("PARTITIONS") { count(cursor)? } else { 1 };
    if cursor.sees_any(&["SUBPARTITION", "SUBPARTITIONS", "( PARTITION"]) {
        return Err(Error::unsupported(format!("partitions cannot be named or divided: {FORMS}")));
    }
    Ok(Partitioning::new(method, columns, shards))
}

pub(super) fn unsupported(what: &str) -> Error {
    Error::unsupported(format!("{what} is not supported: {FORMS}"))
}

fn other_method(cursor: &Cursor) -> Error {
    if cursor.sees("RANGE") {
        Error::unsupported(format!("PARTITION BY RANGE is not supported: {FORMS}; segment_duration cuts files by time"))
    } else if cursor.sees("LIST") {
        unsupported("PARTITION BY LIST")
    } else {
        cursor.expected("KEY(column, ...), HASH(column) or RANDOM after PARTITION BY")
    }
}

fn columns(cursor: &mut Cursor) -> Result<Vec<String>> {
    cursor.expect("(")?;
    let names = cursor.list(|cursor| match (cursor.peek(0), cursor.peek(1)) {
        (Token::Word(_), Token::Comma | Token::RParen | Token::EOF) => cursor.name(),
        (Token::Comma | Token::RParen | Token::EOF, _) => Err(cursor.expected("a column to partition by")),
        _ => Err(Error::unsupported(
            "PARTITION BY takes the names of columns, not expressions: store the value in a column of its own",
        )),
    })?;
    cursor.expect(")").map(|()| names)
}

fn count(cursor: &mut Cursor) -> Result<u32> {
    let count = match cursor.with(|parser| Ok(parser.next_token().token))? {
        Token::Number(digits, _) => digits.parse().ok(),
        _ => None,
    };
    count.ok_or_else(|| Error::invalid(format!("PARTITIONS must be a whole number from 1 to {MAX_SHARDS}")))
}
