//! `replay`: writes history to tables in the order of its times, at a chosen pace.
//!
//! ```text
//! inputs ──a source at a time──▶ rounds, merged by time ──cut by the pace──▶ outputs
//! ```

mod input;
mod output;
mod pace;

use tickwell_script_value::{Call, Frame, Library, Result, Text, Type, Value, Vector, cancel, ensure, invalid, sort};

use self::input::{Input, Moment, Piece};
use self::output::Output;
use self::pace::Pace;

pub(crate) fn register(library: &mut Library) {
    library.add(
        "replay(inputTables, outputTables, [dateColumn], [timeColumn], [replayRate], [absoluteRate=true], \
         [parallelLevel=1], [sortColumns], [preciseRate=false])",
        replay,
    );
}

fn replay(call: &mut Call) -> Result<Value> {
    let mut inputs = Input::all(call)?;
    let mut pace = Pace::of(call, inputs.iter().all(Input::has_times))?;
    let output = Output::of(call, &inputs)?;
    ensure!(call.optional(6, Call::count)? != Some(0), "parallelLevel must be positive");
    let sort_columns = call.optional(7, Call::texts)?.unwrap_or_default();
    loop {
        cancel::check()?;
        inputs.iter_mut().try_for_each(|input| input.fill(call))?;
        // No input can still have a row before this.
        let Some(horizon) = inputs.iter().filter_map(Input::horizon).min() else { return Ok(Value::Nothing) };
        for name in &sort_columns {
            let is_known = inputs.iter().any(|input| input.layout().is_none_or(|layout| layout.find(name).is_some()));
            ensure!(is_known, "no input has the sort column '{name}'");
        }
        let pieces: Vec<Piece> =
            inputs.iter_mut().enumerate().filter_map(|(at, input)| input.take(at, horizon)).collect();
        let all: Vec<Moment> = pieces.iter().flat_map(|piece| piece.moments.iter().copied()).collect();
        let order = merged(&pieces, &all, &sort_columns)?;
        let moments: Vec<Moment> = order.iter().map(|row| all[*row as usize]).collect();
        let round = output.round(&pieces, &order)?;
        pace.play(&moments, |rows| round.write(rows))?;
    }
}

/// The order of the pieces' rows, laid end to end: by time, by the sort columns, and then as they lie.
fn merged(pieces: &[Piece], moments: &[Moment], sort_columns: &[Text]) -> Result<Vec<u32>> {
    let mut keys = Moment::keys(moments);
    for name in sort_columns {
        let part = |rows: &Frame| match rows.find(name) {
            Some(at) => Ok(rows.columns()[at].clone()),
            None => Vector::nulls(Type::Void, rows.rows()),
        };
        let values = Vector::concat(&pieces.iter().map(|piece| part(&piece.rows)).collect::<Result<Vec<_>>>()?)?;
        let values = values.is_flat().then_some(values).ok_or_else(|| invalid!("rows cannot be sorted by '{name}'"))?;
        keys.push(sort::Key::new(values, true));
    }
    sort::order(&keys)
}
