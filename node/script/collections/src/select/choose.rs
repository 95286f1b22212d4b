//! Choosing between two values, element by element.

use std::hint::select_unpredictable;

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Call, Library, NO_ROW, Number, Result, Scalar, Type, Value, Vector, bail, ensure, memory, parallel, with_numbers,
};

use crate::forms::{columns_of, in_place};

pub fn register(library: &mut Library) {
    library
        .add("iif(cond, trueResult, falseResult)", |call| iif(call.take(0), call.take(1), call.take(2)))
        .elementwise();
    library.add("mask(X, Y)", |call| shape::zip(call.take(0), call.take(1), EVERY_COLUMN, &mask)).elementwise();
    let null_if = |x: Vector, y: Vector| mask(x.clone(), ops::binary_vectors(Binary::Eq, x, y)?);
    library
        .add("nullIf(X, Y)", move |call| shape::zip(call.take(0), call.take(1), EVERY_COLUMN, &null_if))
        .elementwise();
    library.add("replace(X, oldValue, newValue)", replace).elementwise();
    library.add("replace!(mutable X, oldValue, newValue)", |call| in_place(call, &replace));
    let xor = |x: Vector, y: Vector| {
        let differ = ops::binary_vectors(
            Binary::BitXor,
            x.cast(Type::Bool)?.cast(Type::Char)?,
            y.cast(Type::Bool)?.cast(Type::Char)?,
        )?;
        differ.cast(Type::Bool)
    };
    library.add("xor(X, Y)", move |call| shape::zip(call.take(0), call.take(1), EVERY_COLUMN, &xor)).elementwise();
}

fn blend<N: Number>(truths: &[i8], yes: &[N], no: &[N]) -> Vec<N> {
    let pick = |out: &mut N, truth: i8, yes: N| {
        let known = select_unpredictable(truth == 0, *out, yes);
        *out = select_unpredictable(truth == i8::NULL, N::NULL, known);
    };
    parallel::fill(truths.len(), &|start, out: &mut [N]| {
        let rows = start..start + out.len();
        match no {
            [no] => out.fill(*no),
            _ => out.copy_from_slice(&no[rows.clone()]),
        }
        let slots = out.iter_mut().zip(&truths[rows.clone()]);
        match yes {
            [yes] => slots.for_each(|(out, truth)| pick(out, *truth, *yes)),
            _ => slots.zip(&yes[rows]).for_each(|((out, truth), yes)| pick(out, *truth, *yes)),
        }
    })
}

fn result_type(yes: &Vector, no: &Vector) -> Result<Type> {
    Ok(match (yes.ty(), no.ty()) {
        (Type::Any, _) | (_, Type::Any) => Type::Any,
        (Type::Symbol, Type::String) | (Type::String, Type::Symbol) => Type::Symbol,
        (time, count) | (count, time) if time.is_temporal() && count.is_integral() => time,
        (a, b) => match a.common(b) {
            Some(ty) => ty,
            None => bail!("the two results must have one type, not {a} and {b}"),
        },
    })
}

/// `yes` where `truths` is true, `no` where it is false, and null where it is null. Each of the three may have a
/// single element that stands for all.
pub fn choose(truths: &Vector, yes: &Vector, no: &Vector) -> Result<Vector> {
    let len = [truths, yes, no].iter().map(|vector| vector.len()).find(|len| *len != 1).unwrap_or(1);
    [truths, yes, no].iter().filter(|vector| vector.len() != 1).try_for_each(|vector| vector.check_len(len))?;
    let truths = if truths.len() == len { truths.clone() } else { truths.repeat_row(0, len)? }.cast(Type::Bool)?;
    let truths = truths.as_slice::<i8>().unwrap_or_default();
    let ty = result_type(yes, no)?;
    let convert =
        |vector: &Vector| if ty == Type::Any || !vector.is_flat() { Ok(vector.clone()) } else { vector.cast(ty) };
    let (yes, no) = (convert(yes)?, convert(no)?);
    memory::admit(len, yes.width())?;
    if no.is_flat() {
        with_numbers!(yes.data(), values => {
            return Ok(Vector::new(ty, blend(truths, values, no.as_slice().unwrap_or_default())));
        }, _ => {});
    }
    let place = |vector: &Vector, row: usize| if vector.len() == 1 { 0 } else { row as u32 };
    let picks = truths.iter().enumerate().map(|(row, truth)| match *truth {
        i8::NULL => NO_ROW,
        0 => yes.len() as u32 + place(&no, row),
        _ => place(&yes, row),
    });
    Ok(Vector::concat(&[yes.clone(), no.clone()])?.take(&picks.collect::<Vec<_>>()))
}

/// The elements of a result that match those of the condition: one for all, or one for each.
fn matched(result: Value, condition: &Value) -> Result<Vector> {
    let rows = condition.as_vector().and_then(Vector::as_ragged);
    let (vector, len) = match (result, condition, rows) {
        (one @ (Value::Nothing | Value::Scalar(_) | Value::Function(_) | Value::Object(_)), ..) => {
            return one.to_vector();
        }
        (Value::Vector(column), Value::Matrix(matrix), _) if column.len() == matrix.rows() => {
            return Vector::concat(&vec![column; matrix.columns()]);
        }
        (Value::Vector(vector), _, Some(rows)) => match vector.as_ragged() {
            Some(own) => {
                ensure!(own.ends() == rows.ends(), "the rows of the array vectors differ in length");
                return Ok(own.values().clone());
            }
            None => return vector.check_len(rows.ends().len()).map(|()| vector.take(&rows.owners())),
        },
        (other, ..) => (other.to_vector()?, condition.size()?),
    };
    vector.check_len(len).map(|()| vector)
}

fn iif(condition: Value, yes: Value, no: Value) -> Result<Value> {
    let nested = |conditions: Vec<Value>| {
        let part = |result: &Value, at: usize| match result {
            Value::Table(_) => Ok(columns_of(result)?.get(at).cloned().map_or(Value::NULL, Value::from)),
            Value::Vector(items) if condition.as_tuple().is_some() => {
                items.check_len(conditions.len()).map(|()| items.get(at))
            }
            other => Ok(other.clone()),
        };
        let each = conditions.iter().enumerate().map(|(at, inner)| iif(inner.clone(), part(&yes, at)?, part(&no, at)?));
        memory::descend(|| each.collect::<Result<Vec<_>>>())
    };
    match (&condition, condition.as_tuple()) {
        _ if condition.is_null() => Ok(Scalar::null(yes.ty().common(no.ty()).unwrap_or(Type::Void)).into()),
        (Value::Scalar(_), _) => {
            let common = yes.ty().common(no.ty()).filter(|ty| ty.is_numeric() || yes.is_void() || no.is_void());
            match (if condition.is_true()? { yes } else { no }, common) {
                (Value::Scalar(scalar), Some(ty)) if ty != Type::Any && Vector::empty(ty).is_flat() => {
                    Ok(scalar.cast(ty)?.into())
                }
                (chosen, _) => Ok(chosen),
            }
        }
        (_, Some(conditions)) => Ok(Value::tuple(nested(conditions.to_vec())?)),
        (Value::Table(table), _) => {
            let frame = table.frame()?;
            let columns = nested(frame.columns().iter().cloned().map(Value::from).collect())?;
            Ok(frame.with_columns(columns.iter().map(Value::to_vector).collect::<Result<_>>()?)?.into())
        }
        (Value::Vector(_) | Value::Pair(_) | Value::Matrix(_), _) => {
            let (yes, no) = (matched(yes, &condition)?, matched(no, &condition)?);
            shape::map(condition, EVERY_COLUMN, &|truths| choose(&truths, &yes, &no))
        }
        (other, _) => bail!("cond must be a logical scalar, vector or matrix, not {}", other.type_name()),
    }
}

fn mask(values: Vector, hidden: Vector) -> Result<Vector> {
    choose(&hidden, &Vector::nulls(values.ty(), 1)?, &values)
}

fn replace(call: &mut Call) -> Result<Value> {
    let (old, new) = (Vector::from(call.scalar(1)?), Vector::from(call.scalar(2)?));
    shape::map(call.arg(0).clone(), EVERY_COLUMN, &|values| {
        choose(&ops::binary_vectors(Binary::Eq, values.clone(), old.clone())?, &new.conform(values.ty())?, &values)
    })
}
