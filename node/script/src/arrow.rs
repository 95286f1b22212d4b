//! Vectors as Arrow arrays, and the reverse.
//!
//! A column is stored in the nearest type that SQL has, and its field's metadata names its type in scripts.

mod read;
mod write;

use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::{ColumnSpec, Grain, SCRIPT_TYPE_KEY, TSID_COLUMN};
use tickwell_script_value::{Category, Declared, Result, Type, bail};

pub(crate) use self::read::{extend_from_arrow, from_arrow};
pub(crate) use self::write::{to_arrow, to_batch};

pub(crate) fn grain(ty: Type) -> Option<Grain> {
    Grain::named(ty.name())
}

pub(crate) fn stored_type(declared: Declared) -> Result<DataType> {
    let flat = match declared.ty {
        Type::Bool => DataType::Boolean,
        Type::Char => DataType::Int8,
        Type::Short => DataType::Int16,
        Type::Int => DataType::Int32,
        Type::Long => DataType::Int64,
        Type::Float => DataType::Float32,
        Type::Double => DataType::Float64,
        Type::Date | Type::Month => DataType::Date32,
        Type::Minute | Type::Second | Type::Time | Type::NanoTime => DataType::Time64(TimeUnit::Nanosecond),
        Type::DateHour | Type::DateTime | Type::Timestamp => DataType::Timestamp(TimeUnit::Millisecond, None),
        Type::NanoTimestamp => DataType::Timestamp(TimeUnit::Nanosecond, None),
        Type::Symbol | Type::String => DataType::Utf8,
        // The largest integers of these widths have a digit more than the types' largest scales.
        Type::Decimal32(scale) => DataType::Decimal128(10, scale as i8),
        Type::Decimal64(scale) => DataType::Decimal128(19, scale as i8),
        Type::Decimal128(scale) => DataType::Decimal128(38, scale as i8),
        ty if ty == Type::Blob || ty.category() == Category::Binary => DataType::Binary,
        _ => bail!("a table cannot store the type {declared}"),
    };
    Ok(if declared.array { DataType::new_list(flat, true) } else { flat })
}

pub(crate) fn column_spec(name: &str, declared: Declared) -> Result<ColumnSpec> {
    let data_type = stored_type(declared).map_err(|error| error.context(format_args!("column '{name}'")))?;
    let metadata = [(SCRIPT_TYPE_KEY.to_owned(), declared.to_string())].into();
    Ok(ColumnSpec { metadata, ..ColumnSpec::new(name, data_type) })
}

/// The type that a stored column has in scripts.
pub(crate) fn script_type(column: &ColumnSpec) -> Declared {
    // Half of all series ids are too large for a LONG.
    if column.name == TSID_COLUMN && column.declared_tag.is_some() {
        return Type::String.into();
    }
    let named = column.metadata.get(SCRIPT_TYPE_KEY).and_then(|name| Declared::parse(name).ok());
    let fitting = named.filter(|named| stored_type(*named).is_ok_and(|stored| stored == column.data_type));
    fitting.unwrap_or_else(|| nearest_type(&column.data_type))
}

/// A type that has no counterpart is read as text.
pub(crate) fn nearest_type(data_type: &DataType) -> Declared {
    let flat = |data_type: &DataType| {
        Some(match data_type {
            DataType::Boolean => Type::Bool,
            DataType::Int8 => Type::Char,
            DataType::Int16 | DataType::UInt8 => Type::Short,
            DataType::Int32 | DataType::UInt16 => Type::Int,
            DataType::Int64 | DataType::UInt32 | DataType::UInt64 | DataType::Duration(_) => Type::Long,
            DataType::Float32 => Type::Float,
            DataType::Float64 => Type::Double,
            DataType::Date32 => Type::Date,
            DataType::Time64(_) => Type::NanoTime,
            DataType::Timestamp(TimeUnit::Second | TimeUnit::Millisecond, _) => Type::Timestamp,
            DataType::Timestamp(..) => Type::NanoTimestamp,
            DataType::Decimal128(..=9, scale @ 0..) => Type::Decimal32(*scale as u8),
            DataType::Decimal128(..=18, scale @ 0..) => Type::Decimal64(*scale as u8),
            DataType::Decimal128(_, scale @ 0..) | DataType::Decimal256(_, scale @ 0..=38) => {
                Type::Decimal128(*scale as u8)
            }
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Type::String,
            DataType::Binary | DataType::LargeBinary | DataType::BinaryView => Type::Blob,
            _ => return None,
        })
    };
    let (element, array) =
        if let DataType::List(item) = data_type { (item.data_type(), true) } else { (data_type, false) };
    flat(element).map_or(Type::String.into(), |ty| Declared { ty, array })
}

/// Whether scripts see a column's values only as the text that SQL shows.
pub(crate) fn is_read_as_text(column: &ColumnSpec) -> bool {
    let declared = script_type(column);
    declared.ty.is_text() && !declared.array && column.data_type != DataType::Utf8
}

/// The 16 stored bytes of a binary value: an address, a UUID or an integer as it is written, most significant first,
/// and the two numbers of a COMPLEX or a POINT as little-endian doubles. The mapping is its own inverse.
fn swap_bits(ty: Type, bits: u128) -> u128 {
    let null_halves = u128::from(f64::MIN.to_bits()) * ((1 << 64) + 1);
    if matches!(ty, Type::Complex | Type::Point) { bits ^ null_halves } else { bits.swap_bytes() }
}
