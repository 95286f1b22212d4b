//! From vectors to Arrow. A buffer of numbers in the stored unit is shared, and only its nulls are looked for.

use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, BinaryArray, BooleanArray, Decimal128Array, DictionaryArray, Int64Array, ListArray,
    RecordBatch, StringArray, UInt32Array, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field};
use tickwell_model::Grain;
use tickwell_script_value::{
    Data, Element, Error, ErrorKind, Frame, Result, Text, Type, Vector, decimal, memory, with_numbers,
};

use super::{grain, stored_type, swap_bits};

pub(crate) fn to_batch(frame: &Frame) -> Result<RecordBatch> {
    let column = |(name, column): (&Text, &Vector)| {
        let array = to_arrow(column).map_err(|error| error.context(format_args!("column '{name}'")))?;
        Ok((name.to_string(), array, true))
    };
    Ok(RecordBatch::try_from_iter_with_nullable(frame.iter().map(column).collect::<Result<Vec<_>>>()?)?)
}

/// In the vector's stored type, except that a long SYMBOL vector gives a dictionary of it.
pub(crate) fn to_arrow(vector: &Vector) -> Result<ArrayRef> {
    let (ty, data_type) = (vector.ty(), stored_type(vector.declared())?);
    memory::admit(vector.len(), 1)?;
    match vector.data() {
        Data::Ragged(ragged) => {
            let values = ragged.values();
            let values = to_arrow(&if ty == Type::Symbol { values.cast(Type::String)? } else { values.clone() })?;
            check_offset(values.len())?;
            let offsets = OffsetBuffer::from_lengths(ragged.ranges().map(|range| range.len()));
            let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
            Ok(Arc::new(ListArray::try_new(item, offsets, values, None)?))
        }
        Data::Symbol(symbols) if symbols.base().len() < symbols.codes().len() => {
            let nulls = nulls_of(symbols.codes(), |code| *code == 0);
            let keys = UInt32Array::new(symbols.codes().to_vec().into(), nulls);
            Ok(Arc::new(DictionaryArray::try_new(keys, texts(&symbols.base().cloned().collect::<Vec<_>>())?)?))
        }
        Data::Symbol(_) | Data::Text(_) => texts(&vector.texts()?),
        Data::Blob(blobs) => {
            check_offset(blobs.iter().map(|blob| blob.len()).sum())?;
            Ok(Arc::new(blobs.iter().map(|blob| (!blob.is_empty()).then_some(&blob[..])).collect::<BinaryArray>()))
        }
        Data::U128(values) => {
            check_offset(values.len() * 16)?;
            let bytes = |bits: &u128| (*bits != 0).then(|| swap_bits(ty, *bits).to_le_bytes());
            Ok(Arc::new(values.iter().map(bytes).collect::<BinaryArray>()))
        }
        Data::I8(values) if ty == Type::Bool => {
            let truths = BooleanBuffer::collect_bool(values.len(), |at| values[at] != 0);
            Ok(Arc::new(BooleanArray::new(truths, nulls_of(values, Element::is_null))))
        }
        _ if ty.is_decimal() => {
            memory::admit(vector.len(), 16)?;
            let digits = vector.scalars().map(|scalar| decimal::parts(&scalar).map(|(digits, _)| digits));
            Ok(Arc::new(digits.collect::<Decimal128Array>().with_data_type(data_type)))
        }
        data => match grain(ty).filter(|grain| Some(*grain) != Grain::of(&data_type)) {
            Some(grain) => {
                memory::admit(vector.len(), 16)?;
                let counts = vector.ints()?.into_owned();
                let nulls = nulls_of(&counts, Element::is_null);
                grain.times(&Int64Array::new(counts.into(), nulls), &data_type)
            }
            None => with_numbers!(data, values => shared(vector, values, data_type),
                _ => Err(Error::internal(format!("{ty} has no Arrow form")))),
        },
    }
}

/// `values` is the buffer of `vector`.
fn shared<T: Element>(vector: &Vector, values: &[T], data_type: DataType) -> Result<ArrayRef> {
    let (start, owner) = (NonNull::from(values).cast(), Arc::new(AssertUnwindSafe(vector.clone())));
    // SAFETY: the owner keeps the buffer alive, and a vector copies a shared buffer before it changes it.
    let buffer = unsafe { Buffer::from_custom_allocation(start, size_of_val(values), owner) };
    let data = ArrayData::builder(data_type).len(values.len()).add_buffer(buffer);
    Ok(make_array(data.nulls(nulls_of(values, Element::is_null)).build()?))
}

fn nulls_of<T>(values: &[T], is_null: impl Fn(&T) -> bool) -> Option<NullBuffer> {
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(values.len(), |at| !is_null(&values[at])));
    (nulls.null_count() > 0).then_some(nulls)
}

fn texts(texts: &[Text]) -> Result<ArrayRef> {
    check_offset(texts.iter().map(Text::len).sum())?;
    Ok(Arc::new(texts.iter().map(|text| (!text.is_empty()).then_some(text.as_str())).collect::<StringArray>()))
}

fn check_offset(total: usize) -> Result<()> {
    if i32::try_from(total).is_err() {
        return Err(Error::new(ErrorKind::TooLarge, "one write holds at most 2 GiB of a column's text or arrays"));
    }
    memory::admit(total, 1)
}
