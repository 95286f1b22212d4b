//! Repeating rows: `take` and `stretch`.

use tickwell_script_value::{Call, Data, Library, Result, Value, Vector, ensure, memory, with_elements};

use crate::forms::{row_count, take_rows};

pub fn register(library: &mut Library) {
    library.add("take(X, n)", take);
    library.add("stretch(X, n)", |call| {
        let (len, wanted) = (row_count(call.arg(0))?, call.count(1)?);
        ensure!(len > 0 || wanted == 0, "X is empty");
        let counts: Vec<usize> = (0..len).map(|row| wanted / len + usize::from(row < wanted % len)).collect();
        take_rows(call.arg(0), &repeated(&counts)?)
    });
}

/// Each position, as often as its count says.
pub fn repeated(counts: &[usize]) -> Result<Vec<u32>> {
    memory::admit(counts.iter().fold(0, |total, count| count.saturating_add(total)), size_of::<u32>())?;
    Ok(counts.iter().enumerate().flat_map(|(row, count)| std::iter::repeat_n(row as u32, *count)).collect())
}

/// Repeats `values`, which is not empty, by doubling it.
fn cycle<T: Clone>(values: &mut Vec<T>, len: usize) {
    values.reserve_exact(len - values.len());
    while values.len() < len {
        values.extend_from_within(..values.len().min(len - values.len()));
    }
}

fn take(call: &mut Call) -> Result<Value> {
    let value = match call.take(0) {
        one @ (Value::Dict(_) | Value::Function(_) | Value::Object(_)) => Value::tuple([one]),
        Value::Table(table) => table.frame()?.into(),
        matrix @ Value::Matrix(_) => matrix,
        other => other.to_vector()?.into(),
    };
    let len = row_count(&value)?;
    if let Value::Vector(counts) = call.arg(1) {
        counts.check_len(len)?;
        let counts: Vec<usize> = counts.ints()?.iter().map(|count| (*count).max(0) as usize).collect();
        return take_rows(&value, &repeated(&counts)?);
    }
    let count = call.int(1).or_else(|_| call.real(1).map(|count| count.round() as i64))?;
    let wanted = count.unsigned_abs() as usize;
    match value {
        Value::Vector(vector) if len <= 1 => Ok(vector.repeat_row(0, wanted)?.into()),
        Value::Vector(vector) if count >= 0 && vector.as_ragged().is_none() => Ok(take_first(&vector, wanted)?.into()),
        _ => {
            memory::admit(wanted, size_of::<u32>())?;
            let period = len.max(1);
            let start = if count < 0 { period - wanted % period } else { 0 };
            take_rows(&value, &(start..start + wanted).map(|at| (at % period) as u32).collect::<Vec<_>>())
        }
    }
}

fn take_first(vector: &Vector, len: usize) -> Result<Vector> {
    let mut taken = vector.slice(0..len);
    if taken.len() < len {
        memory::admit(len, vector.width())?;
        taken.change(|data| {
            with_elements!(data, values => cycle(values, len),
                Data::Symbol(symbols) => cycle(symbols.codes_mut(), len),
                Data::Ragged(_) => {}
            )
        });
    }
    Ok(taken)
}
