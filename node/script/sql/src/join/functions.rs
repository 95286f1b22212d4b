//! The joins as functions. In `from`, all but the window joins are planned with the query instead.

use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::{Call, Frame, Library, Result, Table, Value};

use super::{FUNCTIONS, Join, Kind, PARAMS, window};
use crate::origin::{Origin, Request};
use crate::rows::column_of;
use crate::schema::Schema;
use crate::term::Term;

/// Names the column that holds a filter which came as a vector. No script can write it.
const FILTER_COLUMN: &str = "\0filter";

pub fn register(library: &mut Library) {
    for (name, kind, count) in FUNCTIONS {
        let params = PARAMS[..count].iter().enumerate();
        let params: Vec<_> =
            params.map(|(at, param)| if at < 3 { param.to_string() } else { format!("[{param}]") }).collect();
        library.add(&format!("{name}({})", params.join(", ")), move |call| join(call, kind, count > 2));
    }
    for (name, prevailing) in [("wj", false), ("pwj", true)] {
        let signature = format!("{name}(leftTable, rightTable, window, aggs, matchingCols, [rightMatchingCols])");
        library.add(&signature, move |call| window::join(call, prevailing));
    }
}

fn join(call: &mut Call, kind: Kind, keyed: bool) -> Result<Value> {
    let (mut schema, mut conditions) = (Schema::default(), Vec::new());
    let mut side = |at| side(call, at, &mut schema, &mut conditions);
    let mut join = Join { kind, left: side(0)?, right: side(1)?, keys: Vec::new(), conditions };
    if keyed {
        join.add_keys(call.arg(2), call.arg(3), &schema)?;
    }
    let origin = Origin::joined(join, &schema);
    let request = Request { columns: origin.visible.iter().map(|(_, id)| *id).collect(), ..Request::default() };
    let rows = origin.load(&request, &schema, Interpreter::of(call)?)?;
    let columns = origin.visible.iter().map(|(name, id)| Ok((name.clone(), rows.column(*id)?.clone())));
    Ok(Frame::new(columns.collect::<Result<Vec<_>>>()?)?.into())
}

/// One table, whose filter joins `conditions`. That is quoted code, or already a truth for each row.
fn side(call: &mut Call, at: usize, schema: &mut Schema, conditions: &mut Vec<Term>) -> Result<Origin> {
    let (table, filter) = (call.table(at)?, call.arg(at + 4).clone());
    let name = call.label(at).cloned().unwrap_or_else(|| table.name());
    if filter.is_void() || Code::of(&filter).is_some() {
        let origin = Origin::table(name, table, schema)?;
        if let Some(code) = Code::of(&filter) {
            conditions.extend(origin.bind(code, schema, Interpreter::of(call)?)?.conjuncts());
        }
        return Ok(origin);
    }
    let mut frame = table.frame()?;
    frame.set(FILTER_COLUMN, column_of(filter, frame.rows()).map_err(|error| error.context(PARAMS[at + 4]))?)?;
    let mut origin = Origin::table(name, Table::new(frame), schema)?;
    conditions.extend(origin.visible.pop().map(|(_, id)| Term::Column(id)));
    Ok(origin)
}
