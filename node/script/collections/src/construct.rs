//! Making vectors, dictionaries and sets.

pub mod array_vector;
mod cached;
pub mod matrix;
mod table;
mod tensor;

pub use table::{declared_types, frame_of};
pub use tensor::Tensor;
use tickwell_script_value::{
    Call, Category, Declared, Dict, Flavor, Frame, Library, Result, Scalar, Set, Type, Value, Vector, ensure, memory,
    parallel,
};

use crate::forms::packed;

pub fn register(library: &mut Library) {
    library.add("array(dataType, [initialSize], [capacity], [defaultValue])", |call| Ok(array(call)?.into()));
    library.add("bigarray(dataType, [initialSize], [capacity], [defaultValue])", |call| {
        let vector = array(call)?;
        Ok(if vector.is_flat() { vector.with_flavor(Flavor::Huge) } else { vector }.into())
    });
    library.add("dict(keyObj, valueObj, [ordered=false])", |call| Ok(dict(call, 2)?.into()));
    library.add("syncDict(keyObj, valueObj, [sharedName], [ordered=false])", sync_dict);
    library.add("set(X)", |call| {
        let members = packed(call.vector(0)?);
        Ok(Set::from_vector(&members)?.into())
    });
    library.add("enlist(X)", enlist);
    library.add("til(n)", til);
    array_vector::register(library);
    cached::register(library);
    matrix::register(library);
    table::register(library);
    tensor::register(library);
}

/// `len` copies of `fill`, or else of the type's zero; a type that has none takes its null.
fn initial(declared: Declared, len: usize, fill: &Value) -> Result<Vector> {
    let ty = declared.ty;
    let element = match ty.category() {
        _ if !matches!(fill, Value::Nothing) => fill.clone(),
        Category::Logical | Category::Integral | Category::Temporal => Scalar::Int(ty, 0).into(),
        Category::Floating => Scalar::Real(ty, 0.0).into(),
        Category::Decimal => Scalar::Decimal(ty, 0).into(),
        _ if matches!(ty, Type::Complex | Type::Point) => Scalar::halves(ty, 0.0, 0.0).into(),
        _ => return Vector::nulls(declared, len),
    };
    let mut one = Vector::empty(declared);
    one.push(element)?;
    one.repeat_row(0, len)
}

fn array(call: &Call) -> Result<Vector> {
    let (declared, len) = match call.arg(0) {
        Value::Vector(template) => (template.declared(), template.len()),
        _ => (call.declared(0)?, 0),
    };
    call.optional(2, Call::count)?;
    initial(declared, call.optional(1, Call::count)?.unwrap_or(len), call.arg(3))
}

fn dict(call: &Call, ordered_at: usize) -> Result<Dict> {
    let ordered = call.flag(ordered_at, false)?;
    if let (Ok(keys), Ok(values)) = (call.declared(0), call.declared(1)) {
        let scalar = !keys.array && keys.ty != Type::Void && Vector::empty(keys).is_flat();
        ensure!(scalar, "the keys of a dictionary cannot be of type {keys}");
        return Ok(Dict::new(keys.ty, if values.array { Type::Any } else { values.ty }, ordered));
    }
    let values = match (call.arg(0), call.arg(1)) {
        (Value::Scalar(_), value) if value.size()? != 1 || value.to_vector().is_err() => Vector::filled(value, 1)?,
        _ => call.vector(1)?,
    };
    Dict::from_vectors(&packed(call.vector(0)?), &values, ordered)
}

/// Every dictionary has its own lock, so this only adds the sharing.
fn sync_dict(call: &mut Call) -> Result<Value> {
    let dict = Value::from(dict(call, 3)?);
    if let Some(name) = call.optional(2, Call::text)? {
        call.invoke("shareValue", [dict.clone(), name.into()])?;
    }
    Ok(dict)
}

fn enlist(call: &mut Call) -> Result<Value> {
    match call.arg(0) {
        Value::Dict(dict) if dict.key_type().is_text() => {
            let columns = dict.values().iter().map(|value| Vector::filled(&value, 1)).collect::<Result<_>>()?;
            Ok(Frame::from_parts(dict.keys().texts()?.into_owned(), columns)?.into())
        }
        other => Ok(Vector::filled(other, 1)?.into()),
    }
}

/// The INTs from 0 to just below `len`.
pub fn count_up(len: usize) -> Result<Vector> {
    memory::admit(len, size_of::<i32>())?;
    let numbers = parallel::fill(len, &|start, out: &mut [i32]| {
        out.iter_mut().enumerate().for_each(|(at, out)| *out = (start + at) as i32);
    });
    Ok(Vector::new(Type::Int, numbers))
}

fn til(call: &mut Call) -> Result<Value> {
    let ty = Some(call.arg(0).ty()).filter(|ty| ty.is_integral()).unwrap_or(Type::Int);
    Ok(count_up(call.count(0)?)?.cast(ty)?.into())
}
