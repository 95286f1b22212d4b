//! The side of the node that has the table or the engine.

use std::sync::Arc;
use std::time::Duration;

use tickwell_script_language::Interpreter;
use tickwell_script_value::source::{Filter, Scan};
use tickwell_script_value::{Context, Error, ErrorKind, Frame, Result, Table, TableKind, Text, Value};
use tickwell_stream_tables::{Feed, Stream};
use tokio::sync::Semaphore;

use super::message::{self, Description, Identity, Space, Step, Target, from_json, to_json, with_columns};
use super::owner;
use crate::spread::{frame, malformed, unpack_filters};
use crate::streams::journal;
use crate::system::bytes_of;
use crate::{Caller, Engine};

/// Keeps a read well below the limit on messages between nodes.
const MAX_READ_BYTES: usize = 32 << 20;

/// Each read that waits holds a script thread. Those beyond this number return at once, and come again.
static WAITING_READS: Semaphore = Semaphore::const_new(256);

pub(crate) fn answer(interpreter: &mut Interpreter, parts: &[Value]) -> Result<Value> {
    let (head, values) = parts.split_first().ok_or_else(malformed)?;
    let (target, step): (Target, Step) = from_json(head)?;
    let caller = Caller::behind(interpreter)?;
    let held = Held::find(&caller, interpreter, &target);
    message::reply(held.and_then(|held| held.take_step(interpreter, step, values)))
}

pub(super) fn shared_table(engine: &Engine, name: &str) -> Option<Table> {
    if let Value::Table(table) = engine.environment.shared(name)? { Some(table) } else { None }
}

fn identity_of(table: &Table) -> Identity {
    let id = Stream::of(table).ok().and_then(|stream| journal::id_of(&stream));
    id.map_or(Identity::InMemory(table.serial()), Identity::Persisted)
}

fn invoke(interpreter: &mut Interpreter, function: &str, first: Value, more: &[Value]) -> Result<Value> {
    let function = interpreter.function(function)?;
    interpreter.call(&function, &mut [&[first], more].concat())
}

struct Held<'a> {
    caller: &'a Arc<Caller>,
    name: &'a str,
    identity: Identity,
    table: Table,
}

impl<'a> Held<'a> {
    /// A request for a persisted stream that nobody owns makes this node take it over.
    fn find(caller: &'a Arc<Caller>, interpreter: &mut Interpreter, target: &'a Target) -> Result<Self> {
        let Target { space, name, identity: wanted } = target;
        let dropped = || Error::not_found(format!("'{name}' has been dropped, or replaced by another of its name"));
        let table = match (space, wanted) {
            (Space::Tables, Identity::Persisted(id)) => match shared_table(caller.engine(), name) {
                Some(table) if identity_of(&table) == *wanted => Some(table),
                _ if journal::stream_id(&**caller.host(), name)?.as_ref() != Some(id) => None,
                Some(_) => return Err(Error::new(ErrorKind::AlreadyExists, format!("another table hides '{name}'"))),
                None => Some(owner::open(interpreter, name)?),
            },
            (Space::Tables, _) => shared_table(caller.engine(), name),
            _ => caller.engine().streams().engine(name),
        };
        let table = table.ok_or_else(dropped)?;
        let identity = identity_of(&table);
        if ![&Identity::Any, &identity, &Identity::InMemory(table.serial())].contains(&wanted) {
            return Err(dropped());
        }
        let function = match space {
            Space::Tables | Space::Engines => return Ok(Self { caller, name, identity, table }),
            Space::LeftInputs => "getLeftStream",
            Space::RightInputs => "getRightStream",
        };
        let Value::Table(table) = invoke(interpreter, function, table.into(), &[])? else { return Err(malformed()) };
        Ok(Self { caller, name, identity, table })
    }

    fn take_step(self, interpreter: &mut Interpreter, step: Step, values: &[Value]) -> Result<Value> {
        match (step, values) {
            (Step::Describe, []) => with_columns(&self.description()?, self.table.layout()?),
            (Step::Count, [filters]) => to_json(&self.count(unpack_filters(filters)?)?),
            (Step::Scan { columns, limit }, [filters]) => {
                let columns = columns.map(|names| names.into_iter().map(Text::from).collect());
                self.scan(&Scan { columns, filters: unpack_filters(filters)?, limit, any_order: false })
                    .map(Value::from)
            }
            (Step::Append { key }, [rows]) => to_json(&self.append(&frame(rows)?, key)?),
            (Step::Call { function }, values) => invoke(interpreter, &function, self.table.into(), values),
            (Step::CallByName { function }, values) => invoke(interpreter, &function, self.name.into(), values),
            (Step::Outline, []) => {
                let outline = self.feed()?.outline()?;
                with_columns(&(outline.offsets, outline.filter_column.as_deref()), outline.layout)
            }
            (Step::Read { from, max_rows, wait_ms }, []) => self.read(from, max_rows, wait_ms).map(Value::from),
            (Step::SavedOffset { action }, []) => to_json(&self.feed()?.saved_offset(&action)?),
            (Step::SaveOffset { action, offset }, []) => {
                self.feed()?.save_offset(&action, offset).map(|()| Value::NULL)
            }
            (Step::CatchUp, []) => journal::catch_up(&Stream::of(&self.table)?).map(|()| Value::NULL),
            _ => Err(malformed()),
        }
    }

    fn description(&self) -> Result<Description> {
        Ok(Description {
            identity: self.identity.clone(),
            type_name: self.table.type_name(),
            is_stream: self.table.kind() == TableKind::Stream,
            omissible_columns: self.table.omissible_columns()?,
            filled_column: self.table.source().and_then(|source| source.filled_column()),
        })
    }

    fn append(&self, rows: &Frame, key: Option<String>) -> Result<usize> {
        let Some(key) = key else { return self.table.append(rows) };
        let added = self.caller.forwarded_write(key, || self.table.append(rows))?;
        // A second copy adds nothing, but its sender never heard of the first.
        Ok(if self.table.key_names().is_empty() { rows.rows() } else { added })
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        self.table.source().map_or_else(|| scan.apply(&self.table.frame()?), |source| source.scan(scan))
    }

    fn count(&self, filters: Vec<Filter>) -> Result<usize> {
        if filters.is_empty() {
            return self.table.rows();
        }
        let columns = Some(self.table.layout()?.names().iter().take(1).cloned().collect());
        Ok(self.scan(&Scan { columns, filters, limit: None, any_order: true })?.rows())
    }

    fn feed(&self) -> Result<Arc<dyn Feed>> {
        Ok(Stream::of(&self.table)?.feed(&self.caller.engine().environment, self.name))
    }

    fn read(&self, from: u64, max_rows: usize, wait_ms: u64) -> Result<Frame> {
        // Reads that overlapped without end would keep a node from stopping.
        let permit = WAITING_READS.try_acquire().ok().filter(|_| self.caller.engine().system.is_ready());
        let wait = Duration::from_millis(if permit.is_some() { wait_ms } else { 0 });
        let rows = self.feed()?.read(from, max_rows, wait)?;
        let pieces = bytes_of(&rows.clone().into()).div_ceil(MAX_READ_BYTES);
        Ok(if pieces > 1 { rows.slice(0..rows.rows().div_ceil(pieces)) } else { rows })
    }
}
