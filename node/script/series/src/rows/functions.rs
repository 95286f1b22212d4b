//! The `row` functions that are not a statistic: logic, shifts, ranks and indexing.

use tickwell_script_value::{Call, Library, NO_ROW, Result, Type, Value, Vector, cancel, ensure, lanes};

use super::{Layout, Rows, is_columnar, nested_value};
use crate::over::{Over, ranges};
use crate::stat::Stat;

pub(super) fn register(library: &mut Library) {
    library.add("rowAnd(args...)", |call| logic(call, &Stat::Min)).elementwise();
    library.add("rowOr(args...)", |call| logic(call, &Stat::Max)).elementwise();
    library.add("rowXor(args...)", |call| logic(call, &Stat::Sum)).elementwise();
    library.add("rowSize(args...)", size).elementwise();
    library.add("rowPrev(X)", |call| shift(call.arg(0), 1)).elementwise();
    library.add("rowNext(X)", |call| shift(call.arg(0), -1)).elementwise();
    library.add("rowMove(X, steps)", |call| shift(call.arg(0), call.int(1)?)).elementwise();
    library.add("rowAt(X, [Y])", at).elementwise();
    let options = "[ascending=true], [groupNum], [ignoreNA=true], [tiesMethod='min'], [percent=false], [precision]";
    library.add(&format!("rowRank(X, {options})"), |call| each_row(call, "rank"));
    library
        .add("rowDenseRank(X, [ascending=true], [ignoreNA=true], [percent=false])", |call| each_row(call, "denseRank"));
}

/// The lowest bit of a statistic of the truth values.
fn logic(call: &Call, stat: &Stat) -> Result<Value> {
    let rows = Rows::side_by_side(call.args)?;
    let truths = rows.columns[0].cast(Type::Bool)?.cast(Type::Int)?;
    let combined = stat.compute(&[truths], Over::Each(rows.parts()))?;
    Ok(lanes::map(combined, Type::Bool, |x: i64| if x < 0 { i8::MIN } else { (x & 1) as i8 })?.into())
}

fn size(call: &mut Call) -> Result<Value> {
    let sizes = match Rows::side_by_side(call.args)?.layout {
        Layout::Grid { rows, columns } => vec![columns as i32; rows],
        Layout::Nested(ends) => ranges(&ends).map(|row| row.len() as i32).collect(),
    };
    Ok(Vector::new(Type::Int, sizes).into())
}

fn shift(value: &Value, steps: i64) -> Result<Value> {
    let rows = &Rows::of(value)?;
    let source = |row: usize, place: usize| rows.position(row, (place as i64).saturating_sub(steps));
    let sources: Vec<u32> = match &rows.layout {
        Layout::Grid { rows, columns } => (0..rows * columns).map(|at| source(at % rows, at / rows)).collect(),
        Layout::Nested(ends) => {
            ranges(ends).enumerate().flat_map(|(row, cells)| (0..cells.len()).map(move |at| source(row, at))).collect()
        }
    };
    rows.with_values(rows.columns[0].take(&sources))
}

fn at(call: &mut Call) -> Result<Value> {
    let (rows, index) = (Rows::of(call.arg(0))?, call.arg(1));
    if !call.given(1) {
        ensure!(rows.columns[0].ty() == Type::Bool, "without Y, X must be of BOOL, not {}", rows.columns[0].ty());
        let rows = rows.nested();
        let places = ranges(rows.ends()).flat_map(|row| 0..row.len() as i32).collect();
        return filtered(&rows, &Vector::new(Type::Int, places), &rows.columns[0]);
    }
    let chosen = match index {
        Value::Scalar(_) => Rows::of(&Vector::filled(index, rows.len())?.into())?,
        _ => Rows::of(index)?,
    };
    if chosen.columns[0].ty() == Type::Bool {
        let rows = rows.with(chosen)?.nested();
        return filtered(&rows, &rows.columns[0], &rows.columns[1]);
    }
    ensure!(rows.len() == chosen.len(), "incompatible numbers of rows: {} and {}", rows.len(), chosen.len());
    let chosen = chosen.nested();
    let (places, mut sources) = (chosen.columns[0].ints()?, Vec::new());
    for (row, cells) in ranges(chosen.ends()).enumerate() {
        sources.extend(places[cells].iter().map(|place| rows.position(row, *place)));
    }
    let values = rows.columns[0].take(&sources);
    if chosen.form.as_vector().is_some_and(Vector::is_flat) { Ok(values.into()) } else { chosen.with_values(values) }
}

/// The values of each row where the mask is true. A row with none has one null.
fn filtered(rows: &Rows, values: &Vector, mask: &Vector) -> Result<Value> {
    let (mask, mut kept, mut ends) = (mask.ints()?, Vec::new(), Vec::new());
    for cells in ranges(rows.ends()) {
        let start = kept.len();
        kept.extend(cells.filter(|cell| mask[*cell] > 0).map(|cell| cell as u32));
        if kept.len() == start {
            kept.push(NO_ROW);
        }
        ends.push(kept.len());
    }
    nested_value(ends, values.take(&kept), is_columnar(&rows.form))
}

/// Calls a function of a vector on each row, with the other arguments as they were given.
fn each_row(call: &mut Call, name: &str) -> Result<Value> {
    let (rows, options, function) = (Rows::of(call.arg(0))?, call.rest(1).to_vec(), call.context.function(name)?);
    let (order, ends) = rows.parts().arranged(rows.columns[0].len());
    let values = order.as_ref().map_or(rows.columns[0].clone(), |order| rows.columns[0].take(order));
    let results = ranges(&ends).map(|row| {
        cancel::check()?;
        call.apply(&function, std::iter::once(values.slice(row).into()).chain(options.iter().cloned()))?.to_vector()
    });
    let mut results = Vector::concat(&results.collect::<Result<Vec<_>>>()?)?;
    if let Some(order) = order {
        let mut back = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(cell, at)| back[*cell as usize] = at);
        results = results.take(&back);
    }
    rows.with_values(results)
}
