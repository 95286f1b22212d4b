//! An engine, and each input of a join, as a table.

use std::sync::Arc;
use std::time::Duration;

use tickwell_script_value::source::{ENGINE_TYPE_NAME, Scan, Sink, Source};
use tickwell_script_value::{Frame, Result, ensure};

use super::{CLOSE_WAIT, Hosted, Intake, Snapshots};
use crate::{Handle, Nameplate, Stat};

const STAT_WAIT: Duration = Duration::from_millis(200);

impl Hosted {
    fn visible_rows(&self) -> Result<Frame> {
        let rows = self.engine.enter(|engine| engine.as_ref().ok_or_else(|| self.dropped())?.rows())?;
        Ok(rows.unwrap_or_else(|| self.inputs[0].clone()))
    }

    pub(crate) fn only_input(&self) -> Result<usize> {
        let name = &self.definition.name;
        ensure!(self.inputs.len() == 1, "the join '{name}' takes rows through getLeftStream and getRightStream");
        Ok(0)
    }
}

impl Source for Hosted {
    fn type_name(&self) -> String {
        ENGINE_TYPE_NAME.to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(self.inputs[0].clone())
    }

    fn rows(&self) -> Result<usize> {
        Ok(self.visible_rows()?.rows())
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        scan.apply(&self.visible_rows()?)
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        self.take(self.only_input()?, &rows, Intake::Plain).map(|()| rows.rows())
    }
}

impl Handle for Hosted {
    fn plate(&self) -> &Nameplate {
        &self.plate
    }

    fn stat(&self) -> Stat {
        let fresh = self.engine.enter_within(STAT_WAIT, |engine| engine.as_ref().map(|engine| engine.stat())).flatten();
        let mut counts = self.counts.lock();
        counts.stat = fresh.unwrap_or_else(|| counts.stat.clone());
        let error = vec![("lastErrMsg", self.status.message())];
        let tail = vec![
            ("numErrors", self.status.count().into()),
            ("numDroppedRows", counts.dropped.into()),
            ("numLostResults", counts.lost.into()),
        ];
        let rest = [error, counts.stat.clone(), Snapshots::stat(self.snapshots.as_ref()), tail].concat();
        self.plate.stat(if counts.is_torn { "FATAL" } else { "OK" }, rest)
    }

    fn progress(&self) -> Option<u64> {
        self.turns.enter_within(Duration::ZERO, |turns| turns.undelivered.is_none().then_some(turns.rows_taken))?
    }

    fn close(&self) {
        self.stop.set();
        self.free_if_closed(CLOSE_WAIT);
    }

    /// With a last snapshot, so that no result is given twice after a planned restart.
    fn finish(&self) {
        self.turns.enter_within(CLOSE_WAIT, |turns| {
            _ = self.deliver(turns);
            if turns.rows_taken > 0 {
                self.snapshot(turns);
            }
            self.stop.set();
        });
        self.close();
    }
}

/// One side of a join.
pub(crate) struct Inlet {
    pub engine: Arc<Hosted>,
    pub input: usize,
}

impl Sink for Inlet {
    fn input_layout(&self) -> &Frame {
        &self.engine.inputs[self.input]
    }

    fn take_rows(&self, rows: &Frame) -> Result<()> {
        self.engine.take(self.input, rows, Intake::Plain)
    }
}
