//! A node's shares of distributed tables, and what other nodes ask of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_value::source::{Edit, Scan, Source};
use tickwell_script_value::{Error, Frame, Result, Table, Value, Vector};

use super::parcel::{as_table, malformed, unpack_filters};
use super::table::{Definition, Distributed};
use crate::Engine;
use crate::stored::InMemory;

/// By the id of the table, which no other ever has.
static SHARES: Mutex<BTreeMap<String, Arc<InMemory>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy)]
pub(super) enum Step {
    /// Makes the share, and drops those of tables that no longer exist.
    Open,
    Sweep,
    Count,
    /// Columns or NULL, filters, and a limit or NULL.
    Scan,
    Append,
    /// Filters. The reply has the rows, their positions and the count of edits.
    Find,
    /// That count, positions, and their new rows or NULL.
    Apply,
}

const STEPS: [Step; 7] = [Step::Open, Step::Sweep, Step::Count, Step::Scan, Step::Append, Step::Find, Step::Apply];

pub(crate) fn frame(value: &Value) -> Result<Frame> {
    as_table(value.clone())?.frame()
}

pub(super) fn positions(value: &Value) -> Result<Vec<u32>> {
    Ok(value.to_vector()?.ints()?.iter().map(|row| *row as u32).collect())
}

/// `parts` are the step, the table's id and the step's arguments.
pub(super) fn answer(engine: &Engine, parts: &[Value]) -> Result<Value> {
    let [step, id, arguments @ ..] = parts else { return Err(malformed()) };
    let step = step.as_int().and_then(|step| STEPS.get(step as usize)).ok_or_else(malformed)?;
    let id = id.as_str().ok_or_else(malformed)?;
    if let Step::Open | Step::Sweep = step {
        // Read under the lock, so that a share made meanwhile is not taken for that of a dropped table.
        let mut shares = SHARES.lock();
        let defined = Definition::all(&*engine.host)?;
        let is_defined = |id: &str| defined.iter().any(|table| table.id == id);
        shares.retain(|id, _| is_defined(id));
        for (name, value) in engine.environment.shared_variables() {
            if Distributed::id_of(&value).is_some_and(|id| !is_defined(id)) {
                engine.environment.unshare(&name);
            }
        }
        if let (Step::Open, Some(table)) = (step, defined.iter().find(|table| table.id == id)) {
            shares.insert(id.to_owned(), Arc::new(InMemory::new(table.domain(), Table::new(table.layout()?))));
        }
        return Ok(Value::NULL);
    }
    let share = SHARES.lock().get(id).cloned();
    let share =
        share.ok_or_else(|| Error::not_found("the distributed table has been dropped, or is still being created"))?;
    Ok(match (step, arguments) {
        (Step::Count, []) => share.rows()?.into(),
        (Step::Append, [rows]) => share.append(share.layout()?.conform(frame(rows)?.columns())?)?.into(),
        (Step::Scan, [columns, filters, limit]) => {
            let columns =
                (!columns.is_void()).then(|| Ok::<_, Error>(columns.to_vector()?.texts()?.into_owned())).transpose()?;
            let limit = limit.as_int().map(|limit| limit as usize);
            share.scan(&Scan { columns, filters: unpack_filters(filters)?, limit, any_order: false })?.into()
        }
        (Step::Find, [filters]) => {
            let found = share.find(&unpack_filters(filters)?)?;
            Value::tuple([found.rows.into(), Vector::from_rows(&found.positions).into(), (found.edits as i64).into()])
        }
        (Step::Apply, [edits, rows, replacements]) => {
            let replacements = (!replacements.is_void()).then(|| frame(replacements)).transpose()?;
            let edit = Edit { rows: positions(rows)?, replacements };
            share.apply_unless_edited(edits.as_int().ok_or_else(malformed)? as u64, &edit).map(|()| Value::NULL)?
        }
        _ => return Err(malformed()),
    })
}
