//! SQL's type names, for columns and casts alike.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};
use datafusion::sql::sqlparser::ast::{self, ArrayElemTypeDef, ExactNumberInfo};
use tickwell_model::types::{MAX_TYPE_DEPTH, sql_name};
use tickwell_model::{Error, Result, names};

const SIMPLE: &[(&[&str], DataType)] = &[
    (&["BOOLEAN", "BOOL"], DataType::Boolean),
    (&["TINYINT", "INT1"], DataType::Int8),
    (&["SMALLINT", "INT2", "INT16", "SHORT"], DataType::Int16),
    (&["INT", "INTEGER", "INT4", "INT32", "MEDIUMINT"], DataType::Int32),
    (&["BIGINT", "INT8", "INT64", "LONG", "SIGNED", "SIGNED INTEGER"], DataType::Int64),
    (&["UINT8", "UTINYINT", "TINYINT UNSIGNED"], DataType::UInt8),
    (&["UINT16", "USMALLINT", "SMALLINT UNSIGNED", "INT2 UNSIGNED"], DataType::UInt16),
    (&["UINT32", "UINTEGER", "INT UNSIGNED", "INTEGER UNSIGNED", "INT4 UNSIGNED"], DataType::UInt32),
    (&["UINT64", "UBIGINT", "BIGINT UNSIGNED", "INT8 UNSIGNED", "UNSIGNED", "UNSIGNED INTEGER"], DataType::UInt64),
    (&["FLOAT", "REAL", "FLOAT4", "FLOAT32"], DataType::Float32),
    (&["DOUBLE", "DOUBLE PRECISION", "FLOAT8", "FLOAT64"], DataType::Float64),
    (
        &["STRING", "TEXT", "VARCHAR", "CHAR", "CHARACTER", "CHARACTER VARYING", "CHAR VARYING", "NVARCHAR"],
        DataType::Utf8,
    ),
    // A table stores it as a string.
    (&["NULL"], DataType::Null),
    (&["VARBINARY", "BINARY", "BLOB", "BYTEA", "BYTES"], DataType::Binary),
    (&["DATE", "DATE32"], DataType::Date32),
    (&["TIME", "TIME WITHOUT TIME ZONE"], DataType::Time64(TimeUnit::Nanosecond)),
    (&["TIMESTAMP_MS"], DataType::Timestamp(TimeUnit::Millisecond, None)),
    (&["TIMESTAMP_US"], DataType::Timestamp(TimeUnit::Microsecond, None)),
    (&["TIMESTAMP_NS"], DataType::Timestamp(TimeUnit::Nanosecond, None)),
    (&["DURATION"], DataType::Duration(TimeUnit::Nanosecond)),
    (&["INTERVAL"], DataType::Interval(IntervalUnit::MonthDayNano)),
];

pub(crate) fn arrow_type(declared: &ast::DataType) -> Result<DataType> {
    nested_type(declared, 0)
}

fn nested_type(declared: &ast::DataType, depth: usize) -> Result<DataType> {
    use ast::DataType as Sql;
    if depth > MAX_TYPE_DEPTH {
        return Err(Error::unsupported(format!("types nest at most {MAX_TYPE_DEPTH} deep")));
    }
    let inner = |declared: &Sql| nested_type(declared, depth + 1);
    Ok(match declared {
        Sql::Timestamp(digits, _) | Sql::TimestampNtz(digits) => timestamp(digits.unwrap_or(3))?,
        Sql::Datetime(digits) => timestamp(digits.unwrap_or(6))?,
        Sql::Decimal(size) | Sql::Numeric(size) | Sql::Dec(size) => decimal(size)?,
        Sql::Float(ExactNumberInfo::Precision(25..)) => DataType::Float64,
        Sql::Array(ArrayElemTypeDef::SquareBracket(item, Some(length))) => {
            let length =
                i32::try_from(*length).map_err(|_| Error::invalid(format!("{length} is too long for an array")))?;
            DataType::new_fixed_size_list(inner(item)?, length, true)
        }
        Sql::Array(
            ArrayElemTypeDef::AngleBracket(item)
            | ArrayElemTypeDef::SquareBracket(item, _)
            | ArrayElemTypeDef::Parenthesis(item),
        ) => DataType::new_list(inner(item)?, true),
        Sql::Struct(members, _) => {
            let field = |(position, member): (usize, &ast::StructField)| {
                let name = member.field_name.as_ref().map_or_else(|| format!("c{position}"), |name| name.value.clone());
                Ok(Field::new(name, inner(&member.field_type)?, true))
            };
            DataType::Struct(members.iter().enumerate().map(field).collect::<Result<Vec<_>>>()?.into())
        }
        Sql::Map(key, value) => {
            let pair = vec![Field::new("key", inner(key)?, false), Field::new("value", inner(value)?, true)];
            DataType::Map(Arc::new(Field::new_struct("entries", pair, false)), false)
        }
        other => simple(&other.to_string())?,
    })
}

fn simple(declared: &str) -> Result<DataType> {
    let name = match declared.split_once('(').zip(declared.rsplit_once(')')) {
        Some(((before, _), (_, after))) => format!("{before}{after}").to_uppercase(),
        None => declared.to_uppercase(),
    };
    let found = SIMPLE.iter().find(|(spellings, _)| spellings.contains(&name.as_str()));
    found.map(|(_, data_type)| data_type.clone()).ok_or_else(|| {
        let known = SIMPLE.iter().map(|(spellings, _)| spellings[0]).chain(["TIMESTAMP", "DATETIME", "DECIMAL"]);
        let hint = match name.as_str() {
            "JSON" | "JSONB" | "UUID" | "SYMBOL" | "ENUM" => "; use STRING".to_owned(),
            _ => names::suggestion(&name, known),
        };
        Error::invalid(format!("there is no type {declared}{hint}"))
    })
}

fn timestamp(digits: u64) -> Result<DataType> {
    let unit = match digits {
        0 => TimeUnit::Second,
        1..=3 => TimeUnit::Millisecond,
        4..=6 => TimeUnit::Microsecond,
        7..=9 => TimeUnit::Nanosecond,
        _ => return Err(Error::invalid(format!("a timestamp has at most 9 digits after the second, not {digits}"))),
    };
    Ok(DataType::Timestamp(unit, None))
}

fn decimal(size: &ExactNumberInfo) -> Result<DataType> {
    let (precision, scale) = match *size {
        ExactNumberInfo::None => (38, 10),
        ExactNumberInfo::Precision(precision) => (precision, 0),
        ExactNumberInfo::PrecisionAndScale(precision, scale) => (precision, scale),
    };
    match precision {
        1..=38 if (0..=precision as i64).contains(&scale) => Ok(DataType::Decimal128(precision as u8, scale as i8)),
        39..=76 if (0..=precision as i64).contains(&scale) => Ok(DataType::Decimal256(precision as u8, scale as i8)),
        _ => {
            Err(Error::invalid("DECIMAL(precision, scale) needs a precision from 1 to 76, and a scale from 0 to that"))
        }
    }
}

/// For a type that states a length, which a stored column does not enforce.
pub(super) fn length_warning(declared: &ast::DataType, column: &str) -> Option<String> {
    let has_length = match arrow_type(declared) {
        Ok(DataType::Utf8 | DataType::Binary) => declared.to_string().contains('('),
        other => matches!(other, Ok(DataType::FixedSizeList(..))),
    };
    has_length.then(|| format!("the length in {declared} has no effect: column '{column}' takes values of any length"))
}

/// The name that [`arrow_type`] reads back as a stored type.
pub(crate) fn declaration(data_type: &DataType) -> String {
    let (mut declared, mut in_name) = (String::new(), false);
    for character in sql_name(data_type).chars() {
        in_name ^= character == '"';
        // The space keeps two closing brackets from reading as a shift.
        if character == '>' && !in_name && declared.ends_with('>') {
            declared.push(' ');
        }
        declared.push(character);
    }
    declared
}

/// How many digits a written time needs after the second: 3, 6 or 9.
pub(crate) fn digits_needed(time: &str) -> u64 {
    let fraction = time.split_once('.').map_or("", |(_, after)| after);
    let digits = fraction.split(|c: char| !c.is_ascii_digit()).next().unwrap_or("").trim_end_matches('0');
    digits.len().div_ceil(3).clamp(1, 3) as u64 * 3
}

/// The type of a written number that has more digits than a `DOUBLE` can tell apart, and few enough for a `DECIMAL`.
pub(crate) fn long_number(digits: &str) -> Option<ast::DataType> {
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let whole = whole.trim_start_matches('0');
    let precision = whole.len() + fraction.len();
    // A long fraction, such as the digits of pi, is meant as the nearest DOUBLE.
    if fraction.len() > 10
        || !(18..=38).contains(&precision)
        || digits.parse::<u64>().is_ok()
        || digits.contains(['e', 'E', '_'])
    {
        return None;
    }
    let size = ExactNumberInfo::PrecisionAndScale(precision as u64, fraction.len() as i64);
    (format!("{whole}{fraction}").trim_matches('0').len() > 17).then_some(ast::DataType::Decimal(size))
}
