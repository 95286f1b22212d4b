//! Elements as bytes, and the functions that read and write them.

use tickwell_script_value::{
    Call, Data, Library, Result, Scalar, Type, Value, Vector, bail, ensure, invalid, memory, with_numbers,
};

use super::handle::{Handle, chosen_rows};
use crate::apply::{byte_strings, holds_text};

pub fn register(library: &mut Library) {
    library.add("readBytes(fileHandle, sizeInByte)", |call| {
        let (wanted, bytes) = (call.count(1)?, Handle::of(call)?.read_up_to(call.count(1)?)?);
        ensure!(bytes.len() == wanted, "the file ends after {} of the {wanted} bytes", bytes.len());
        Ok(from_element_bytes(Type::Char, bytes, false)?.into())
    });
    library.add("writeBytes(handle, bytes)", |call| {
        let bytes = call.vector(1)?;
        let bytes = match bytes.ty() {
            Type::Char | Type::Compressed => element_bytes(&bytes)?,
            _ => byte_strings(&bytes)?.concat(),
        };
        Handle::of(call)?.write(&bytes).map(|()| bytes.len().into())
    });
    library.add("read!(handle, mutable holder, [offset=0], [length=1])", read);
    library.add("write(handle, object, [offset=0], [length])", write);
}

pub fn fixed_width(ty: Type) -> Result<usize> {
    ty.width().ok_or_else(|| invalid!("a {ty} has no fixed size"))
}

/// The little-endian bytes of each element, nulls as their sentinels.
pub fn element_bytes(vector: &Vector) -> Result<Vec<u8>> {
    memory::admit(vector.len(), vector.width())?;
    let halves = |scalar: Scalar| scalar.as_halves().into_iter().flat_map(|(low, high)| [low, high]);
    Ok(with_numbers!(vector.data(), values => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        Data::I128(values) => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        Data::U128(_) if matches!(vector.ty(), Type::Complex | Type::Point) => {
            vector.scalars().flat_map(halves).flat_map(f64::to_le_bytes).collect()
        }
        Data::U128(values) => values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        _ => bail!("a {} has no fixed size", vector.declared()),
    ))
}

/// The reverse of [`element_bytes`]. NaN becomes null.
pub fn from_element_bytes(ty: Type, mut bytes: Vec<u8>, is_big_endian: bool) -> Result<Vector> {
    macro_rules! decoded {
        ($element:ty) => {
            bytes.as_chunks().0.iter().map(|chunk| <$element>::from_le_bytes(*chunk))
        };
    }
    let width = fixed_width(ty)?;
    ensure!(bytes.len().is_multiple_of(width), "the file ends inside a value");
    if is_big_endian {
        bytes.chunks_mut(width).for_each(<[u8]>::reverse);
    }
    let halves = |bits: u128| Scalar::halves(ty, f64::from_bits(bits as u64), f64::from_bits((bits >> 64) as u64));
    Ok(match (ty, width) {
        (Type::Float, _) => Vector::new(ty, decoded!(f32).map(|x| if x.is_nan() { f32::MIN } else { x }).collect()),
        (Type::Double, _) => Vector::new(ty, decoded!(f64).map(|x| if x.is_nan() { f64::MIN } else { x }).collect()),
        (Type::Complex | Type::Point, _) => Vector::from_scalars(ty, decoded!(u128).map(halves))?,
        (Type::Decimal128(_), _) => Vector::new(ty, decoded!(i128).collect()),
        (Type::Bool, _) => {
            Vector::new(ty, decoded!(i8).map(|x| if x == i8::MIN { x } else { (x != 0).into() }).collect())
        }
        (_, 1) => Vector::new(ty, decoded!(i8).collect()),
        (_, 2) => Vector::new(ty, decoded!(i16).collect()),
        (_, 4) => Vector::new(ty, decoded!(i32).collect()),
        (_, 8) => Vector::new(ty, decoded!(i64).collect()),
        _ => Vector::new(ty, decoded!(u128).collect()),
    })
}

/// Puts `values` into `holder` from `offset` on, lengthening it if need be.
pub fn overwrite(holder: &mut Vector, offset: usize, values: &Vector) -> Result<()> {
    ensure!(offset <= holder.len(), "offset must be at most the holder's size, {}", holder.len());
    let inside = values.len().min(holder.len() - offset);
    if inside > 0 {
        holder.scatter(&(offset as u32..(offset + inside) as u32).collect::<Vec<_>>(), &values.slice(0..inside))?;
    }
    holder.extend(&values.slice(inside..values.len()))
}

/// For the arguments `handle, holder, offset, length`: stores what `read` gives, and returns how much that was.
pub fn fill_holder(call: &mut Call, read: &dyn Fn(&Handle, usize) -> Result<Vector>) -> Result<Value> {
    let (offset, length) = (call.optional(2, Call::count)?.unwrap_or(0), call.optional(3, Call::count)?.unwrap_or(1));
    match call.arg(1) {
        Value::Scalar(_) if (offset, length) == (0, 1) => {}
        Value::Vector(holder) if holder.is_flat() && offset <= holder.len() => {}
        _ => return Err(call.wrong(1, "a vector that reaches offset, or a scalar for one value")),
    }
    let values = read(Handle::of(call)?, length)?;
    match &mut call.args[1] {
        Value::Vector(holder) => overwrite(holder, offset, &values)?,
        holder if !values.is_empty() => *holder = values.get(0),
        _ => {}
    }
    Ok(values.len().into())
}

fn read(call: &mut Call) -> Result<Value> {
    let ty = call.arg(1).ty();
    let width = fixed_width(ty)?;
    fill_holder(call, &|handle, count| from_element_bytes(ty, handle.read_up_to(count * width)?, handle.is_big_endian))
}

/// A string ends with a zero byte, and a BLOB starts with its length.
fn write(call: &mut Call) -> Result<Value> {
    let values = call.vector(1)?;
    let values = values.slice(chosen_rows(call, 2, values.len())?);
    let framed = |bytes: &[u8]| match values.ty() {
        Type::Blob => [&(bytes.len() as u32).to_le_bytes(), bytes].concat(),
        _ => [bytes, &[0]].concat(),
    };
    let bytes = match holds_text(values.ty()) {
        true => byte_strings(&values)?.into_iter().flat_map(framed).collect(),
        false => element_bytes(&values)?,
    };
    Handle::of(call)?.write(&bytes).map(|()| (values.len() as i64).into())
}
