//! When an engine's state is saved, and how it comes back.
//!
//! The engines further down a chain see no message ids. So those that only this one has fed are saved in its file, as
//! they are at the same moment.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_value::{Error, Result, memory, report};

use super::{Hosted, Turns};
use crate::snapshot::{MessageIds, Saved, Snapshot};
use crate::{Stat, handle_of, now_ms};

pub(crate) struct Snapshots {
    folder: PathBuf,
    interval_rows: u64,
    /// The message ids and the time of the file.
    last: Mutex<Option<(MessageIds, i64)>>,
}

impl Snapshots {
    pub(crate) fn new(folder: PathBuf, interval_rows: u64) -> Self {
        Self { folder, interval_rows, last: Mutex::default() }
    }

    pub(crate) fn message_ids(&self) -> MessageIds {
        self.last.lock().map_or(MessageIds::NONE, |(ids, _)| ids)
    }

    pub(super) fn stat(snapshots: Option<&Self>) -> Stat {
        vec![
            ("snapshotDir", snapshots.map(|held| held.folder.display().to_string()).unwrap_or_default().into()),
            ("snapshotInterval", snapshots.map_or(-1, |held| held.interval_rows as i64).into()),
            ("snapshotMsgId", snapshots.map_or(-1, |held| held.message_ids().last).into()),
            ("snapshotTimestamp", report::time(snapshots.and_then(|held| *held.last.lock()).map(|(_, time)| time))),
        ]
    }
}

impl Hosted {
    pub(super) fn snapshot_if_due(&self, turns: &mut Turns) {
        if self.snapshots.as_ref().is_some_and(|held| turns.rows_taken - turns.rows_at_snapshot >= held.interval_rows) {
            self.snapshot(turns);
        }
    }

    /// A failure is recorded, and leaves the last snapshot in place.
    pub(super) fn snapshot(&self, turns: &mut Turns) {
        let Some(snapshots) = &self.snapshots else { return };
        let (message_ids, time_ms, mut engines) = (turns.message_ids, now_ms(), Vec::new());
        let written = self.save_chain(turns, &mut engines).and_then(|()| {
            let path = Snapshot::path(&snapshots.folder, &self.definition.name);
            turns.worker.run(|_| Snapshot { message_ids, time_ms, engines }.write(&path))
        });
        turns.rows_at_snapshot = turns.rows_taken;
        match written {
            Ok(()) => *snapshots.last.lock() = Some((message_ids, time_ms)),
            Err(error) => self.record(&error.context("no snapshot was taken")),
        }
    }

    fn next_in_chain(&self) -> Option<Arc<Self>> {
        self.output.as_ref().filter(|output| output.handler.is_none()).and_then(|output| handle_of(&output.table))
    }

    fn save_chain(&self, turns: &mut Turns, saved: &mut Vec<Saved>) -> Result<()> {
        if turns.undelivered.is_some() {
            // A restored state would never give those rows again.
            return Err(Error::unavailable(format!("results of '{}' wait for its output", self.definition.name)));
        }
        let state = self.with_engine(|engine| turns.worker.run(|_| engine.save()))?;
        saved.push(Saved { definition: self.definition.clone(), state });
        let Some(next) = self.next_in_chain().filter(|next| next.snapshots_possible) else { return Ok(()) };
        let delivered = turns.rows_delivered;
        next.turns.enter(|turns| match turns.rows_taken == delivered {
            true => memory::descend(|| next.save_chain(turns, saved)),
            false => Ok(()),
        })
    }

    pub(crate) fn restore(&self) -> Result<()> {
        let Some(snapshots) = &self.snapshots else { return Ok(()) };
        let path = Snapshot::path(&snapshots.folder, &self.definition.name);
        let restore = || {
            let Some(snapshot) = Snapshot::read(&path)? else { return Ok(()) };
            self.turns.enter(|turns| {
                turns.message_ids = snapshot.message_ids;
                self.restore_chain(turns, &snapshot.engines)
            })?;
            *snapshots.last.lock() = Some((snapshot.message_ids, snapshot.time_ms));
            Ok(())
        };
        restore().map_err(|error: Error| error.context(format_args!("cannot use the snapshot {}", path.display())))
    }

    fn restore_chain(&self, turns: &mut Turns, saved: &[Saved]) -> Result<()> {
        let Some((own, rest)) = saved.split_first() else { return Ok(()) };
        self.definition.check_against(&own.definition)?;
        self.with_engine(|engine| turns.worker.run(|_| engine.restore(&own.state)))?;
        self.set_alarm(turns, false);
        let is_saved =
            |next: &Arc<Self>| rest.first().is_some_and(|saved| saved.definition.name == next.definition.name);
        let Some(next) = self.next_in_chain().filter(is_saved) else { return Ok(()) };
        next.turns.enter(|turns| match turns.rows_taken {
            0 => memory::descend(|| next.restore_chain(turns, rest)),
            _ => Err(Error::invalid(format!("it also holds '{}'; drop and create that first", next.definition.name))),
        })
    }
}
