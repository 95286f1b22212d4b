//! The aggregates that have forms beyond those of their family, or no family.

mod association;
mod describe;
mod distinct;
mod higher;

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Call, Library, NULL_INT, NULL_REAL, Result, Type, Value, Vector, cancel, invalid, lanes, sort,
};

use crate::families::grouped;
use crate::forms::{flat, reduce};
use crate::input::any_null;
use crate::kernel::Pick;
use crate::over::{Over, Parts, ranges};
use crate::stat::Stat;

pub(crate) fn register(library: &mut Library) {
    library.add("count(X)", count).grouped(|args, groups| grouped(&Stat::Count, args, groups));
    for (name, stat, larger) in [("max", &Stat::Max, true), ("min", &Stat::Min, false)] {
        let body = move |call: &mut Call| match call.arg(1) {
            Value::Nothing => of_columns(stat, call.arg(0)),
            _ => extreme_of_pairs(call, larger, false),
        };
        let of_groups =
            move |args: &[Value], groups: &_| if args.len() == 1 { grouped(stat, args, groups) } else { Ok(None) };
        library.add(&format!("{name}(X, [Y])"), body).grouped(of_groups);
        library.add(&format!("{name}IgnoreNull(X, Y)"), move |call| extreme_of_pairs(call, larger, true)).elementwise();
    }
    for (name, pick) in [("first(X)", Pick::First), ("last(X)", Pick::Last)] {
        let stat = move || Stat::Picked(pick, None);
        library
            .add(name, move |call| end(call.arg(0), pick))
            .grouped(move |args, groups| grouped(&stat(), args, groups));
    }
    for (name, pick) in [("ifirstNot(X)", Pick::FirstValid), ("ilastNot(X)", Pick::LastValid)] {
        let of_groups = move |args: &[Value], groups: &_| grouped(&Stat::Position(pick), args, groups);
        library.add(name, move |call| complete_row(call.arg(0), pick)).grouped(of_groups);
    }
    association::register(library);
    describe::register(library);
    distinct::register(library);
    higher::register(library);
}

pub(crate) fn of_columns(stat: &Stat, value: &Value) -> Result<Value> {
    reduce(std::slice::from_ref(value), stat.applies(), &mut |columns, parts| stat.compute(columns, Over::Each(parts)))
}

/// Calls `f` with the rows of each part in turn.
fn per_part(columns: &[Vector], parts: Parts, f: &mut dyn FnMut(&[Vector]) -> Result<Value>) -> Result<Vector> {
    let (order, ends) = parts.arranged(columns.first().map_or(0, Vector::len));
    let results = ranges(&ends).map(|rows| {
        cancel::check()?;
        let part = |column: &Vector| {
            order.as_ref().map_or_else(|| column.slice(rows.clone()), |o| column.take(&o[rows.clone()]))
        };
        f(&columns.iter().map(part).collect::<Vec<_>>())
    });
    Ok(if ends.is_empty() { Vector::empty(Type::Double) } else { Vector::from_values(results.collect::<Result<_>>()?) })
}

fn count(call: &mut Call) -> Result<Value> {
    match call.arg(0) {
        Value::Table(table) => Ok(table.rows()?.into()),
        Value::Dict(dict) => Ok(Stat::Count.compute(&[dict.values()], Over::Each(Parts::Whole))?.get(0)),
        other => Ok(Stat::Count.compute(&[other.to_vector()?], Over::Each(Parts::Whole))?.get(0)),
    }
}

/// The first or last element, which of a tuple or an array vector is a whole item.
fn end(value: &Value, pick: Pick) -> Result<Value> {
    let row = |len: usize| if pick == Pick::First { 0 } else { len.wrapping_sub(1) };
    match value {
        Value::Vector(vector) => Ok(vector.get(row(vector.len()))),
        Value::Table(table) => table.frame().map(|frame| frame.take(&[row(frame.rows()) as u32]).into()),
        other => of_columns(&Stat::Picked(pick, None), other),
    }
}

/// Of a tuple of vectors, the position of a row in which none is null.
fn complete_row(value: &Value, pick: Pick) -> Result<Value> {
    let Some(items) = value.as_tuple().filter(|items| items.iter().any(|item| item.as_vector().is_some())) else {
        return of_columns(&Stat::Position(pick), value);
    };
    let columns = items.iter().map(flat).collect::<Result<Vec<_>>>()?;
    columns.iter().try_for_each(|column| column.check_len(columns[0].len()))?;
    let nulls = any_null(&columns);
    let row = if pick == Pick::FirstValid {
        nulls.iter().position(|null| !null)
    } else {
        nulls.iter().rposition(|null| !null)
    };
    Ok(row.map_or(-1, |row| row as i32).into())
}

/// The larger or smaller of each pair of elements. Unless it is ignored, a null is the smallest value.
fn extreme_of_pairs(call: &mut Call, larger: bool, ignore_nulls: bool) -> Result<Value> {
    fn choose<T: PartialOrd + Copy>(a: T, b: T, larger: bool, ignored: Option<T>) -> T {
        if Some(a) == ignored || (Some(b) != ignored && (b > a) == larger) { b } else { a }
    }
    let applies =
        if call.arg(0).ty().is_numeric() || call.arg(1).ty().is_numeric() { Type::is_numeric } else { EVERY_COLUMN };
    shape::zip(call.take(0), call.take(1), applies, &|a, b| {
        let counted =
            [(a.ty(), b.ty()), (b.ty(), a.ty())].into_iter().find(|(a, b)| a.is_temporal() && b.is_integral());
        let ty = a.ty().common(b.ty()).or(counted.map(|(time, _)| time));
        let ty = ty.ok_or_else(|| invalid!("cannot compare {} with {}", a.ty(), b.ty()))?;
        if ty.is_floating() {
            let ignored = ignore_nulls.then_some(NULL_REAL);
            return lanes::zip(a, b, Type::Double, move |a: f64, b: f64| choose(a, b, larger, ignored))?.cast(ty);
        }
        let (a, b, ignored) = (a.cast(ty)?, b.cast(ty)?, ignore_nulls.then_some(NULL_INT));
        if ty.is_counted() {
            return lanes::zip_ints(a, b, ty, move |a, b| choose(a, b, larger, ignored));
        }
        let (len, both) = (if a.len() == 1 { b.len() } else { a.len() }, Vector::concat(&[a.clone(), b.clone()])?);
        let keys = sort::ordinals(&both)?;
        let rows = (0..len).map(|row| {
            let (first, second) = (row % a.len(), a.len() + row % b.len());
            (if choose(keys[first], keys[second], larger, ignored) == keys[first] { first } else { second }) as u32
        });
        Ok(both.take(&rows.collect::<Vec<_>>()))
    })
}
