//! Follows a stream of another node, by reads that wait there for rows.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Frame, Result, Text, Value, bail, cancel, ensure};
use tickwell_stream_core::handle_of;
use tickwell_stream_tables::{Directory, Feed, Outline, moved};

use super::link::Link;
use super::message::{Space, Step, and_columns, from_json};
use super::proxy::Proxy;
use super::{find_table, lookup};
use crate::Caller;
use crate::spread::{frame, named};
use crate::streams::{BACKGROUND_TASK, journal};

/// A node that is stopping waits for the reads in hand.
const LONGEST_READ: Duration = Duration::from_millis(500);
/// Between the reads of a node that does not wait.
const POLL_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct OtherNodes;

impl Directory for OtherNodes {
    fn feed(&self, interpreter: &mut Interpreter, server: &Value, name: &str) -> Result<Option<Arc<dyn Feed>>> {
        let caller = Caller::behind(interpreter)?;
        let node = match server.as_str() {
            Some("") => None,
            Some(alias) => Some(named(&caller.host().peers()?, alias)?),
            None if server.is_void() => None,
            None => bail!("server must be the name of a node, not {}", server.type_name()),
        };
        // A script cannot know where a persisted stream will be, so any node stands for its owner.
        let node = if journal::stream_id(&**caller.host(), name)?.is_some() { None } else { node };
        let proxy = match node {
            Some(node) if node.is_self => None,
            Some(node) => {
                let missing = Error::not_found(format!("{} shares no stream table '{name}'", node.name));
                Some(Arc::new(lookup::find_on(&caller, node, Space::Tables, name)?.ok_or(missing)?))
            }
            None => match caller.engine().environment.shared(name) {
                Some(_) => None,
                None => find_table(interpreter, name)?.as_ref().and_then(handle_of::<Proxy>),
            },
        };
        ensure!(proxy.as_ref().is_none_or(|proxy| proxy.is_stream()), "'{name}' is not a stream table");
        Ok(proxy.map(|proxy| Arc::new(proxy.link.to(proxy.link.target.clone())) as _))
    }
}

impl Feed for Link {
    fn outline(&self) -> Result<Outline> {
        let ((offsets, filter_column), layout): ((Range<u64>, Option<String>), _) =
            and_columns(&self.ask(&Step::Outline, &[])?)?;
        Ok(Outline { layout, offsets, filter_column: filter_column.map(Text::from) })
    }

    fn read(&self, from: u64, max_rows: usize, wait: Duration) -> Result<Frame> {
        let start = Instant::now();
        loop {
            let (asked, wait_ms) = (Instant::now(), wait.saturating_sub(start.elapsed()).min(LONGEST_READ).as_millis());
            let rows = frame(&self.ask(&Step::Read { from, max_rows, wait_ms: wait_ms as u64 }, &[])?)?;
            if rows.rows() > 0 || start.elapsed() >= wait {
                return Ok(rows);
            }
            std::thread::sleep(POLL_PAUSE.saturating_sub(asked.elapsed()));
            cancel::check()?;
        }
    }

    fn saved_offset(&self, action: &str) -> Result<Option<u64>> {
        from_json(&self.ask(&Step::SavedOffset { action: action.to_owned() }, &[])?)
    }

    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()> {
        self.ask(&Step::SaveOffset { action: action.to_owned(), offset }, &[]).map(drop)
    }

    /// Engines and subscriptions cannot be given a new handle. A script can, and must, since it could not read this one.
    fn append(&self, rows: Frame) -> Result<usize> {
        let run = Caller::current().and_then(|caller| caller.run());
        if run.is_some_and(|run| run.task.kind == BACKGROUND_TASK) { self.send_rows(rows) } else { Err(moved()) }
    }

    fn publisher(&self) -> Option<String> {
        Some(self.node().name)
    }
}
