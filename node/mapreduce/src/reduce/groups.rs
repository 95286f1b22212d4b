//! Sorted pairs, cut into tasks and read key by key. One key's values may be more than memory holds.

use std::collections::VecDeque;

use arrow::array::{Array, AsArray, RecordBatch, StringArray};
use tickwell_model::Result;
use tokio::sync::mpsc;

use crate::part::SEPARATOR;
use crate::pool::Submit;
use crate::stop::{Stop, cancelled};

/// A task that is still within one key at this many times its usual size is started, and gets the rest as it comes.
const LONGEST_WAIT: usize = 2;
/// A key's values reach JavaScript in pieces of about this size.
const PIECE_BYTES: usize = 64 << 10;

/// Keys, and their values.
type Rows = (StringArray, StringArray);

pub(super) struct Task {
    first: VecDeque<Rows>,
    rest: mpsc::Receiver<Rows>,
}

pub(super) struct Feeder<'a> {
    stop: &'a Stop,
    submit: Submit<'a, Task>,
    task_bytes: usize,
    /// Of the current task, so far.
    bytes: usize,
    waiting: VecDeque<Rows>,
    /// Set once the current task has been submitted.
    rest: Option<mpsc::Sender<Rows>>,
    last_key: String,
}

impl<'a> Feeder<'a> {
    pub fn new(stop: &'a Stop, submit: Submit<'a, Task>, task_bytes: usize) -> Self {
        Self { stop, submit, task_bytes, bytes: 0, waiting: VecDeque::new(), rest: None, last_key: String::new() }
    }

    /// `batch` has keys first and values last.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let [keys, values] = [0, batch.num_columns() - 1].map(|column| batch.column(column).as_string::<i32>());
        let slice = |start: usize, end: usize| (keys.slice(start, end - start), values.slice(start, end - start));
        let mut start = 0;
        for row in 0..batch.num_rows() {
            let previous = row.checked_sub(1).map_or(self.last_key.as_str(), |row| keys.value(row));
            if self.bytes >= self.task_bytes && keys.value(row) != previous {
                self.push(slice(start, row))?;
                self.end_task()?;
                start = row;
            }
            self.bytes += keys.value(row).len() + values.value(row).len();
        }
        if let Some(last) = batch.num_rows().checked_sub(1) {
            keys.value(last).clone_into(&mut self.last_key);
        }
        self.push(slice(start, batch.num_rows()))?;
        if self.rest.is_none() && self.bytes > LONGEST_WAIT * self.task_bytes { self.start_task() } else { Ok(()) }
    }

    fn push(&mut self, rows: Rows) -> Result<()> {
        match &self.rest {
            _ if rows.0.is_empty() => {}
            // A worker hangs up only when it fails, which stops this too.
            Some(rest) => _ = self.stop.wait(async { Ok(rest.send(rows).await.ok()) })?,
            None => self.waiting.push_back(rows),
        }
        Ok(())
    }

    fn start_task(&mut self) -> Result<()> {
        let (sender, rest) = mpsc::channel(2);
        self.rest = Some(sender);
        (self.submit)(Task { first: std::mem::take(&mut self.waiting), rest })
    }

    pub fn end_task(&mut self) -> Result<()> {
        if !self.waiting.is_empty() {
            self.start_task()?;
        }
        // No batch is empty, so this says that the task is whole, as opposed to cut off by a failure.
        if let Some(rest) = self.rest.take() {
            let end = (StringArray::new_null(0), StringArray::new_null(0));
            self.stop.wait(async { Ok(rest.send(end).await.ok()) })?;
        }
        self.bytes = 0;
        Ok(())
    }
}

pub(super) struct Groups {
    stop: Stop,
    task: Option<Task>,
    /// In the task's first batch.
    row: usize,
    /// The current key, unless the task has just begun.
    key: Option<String>,
    /// Counts keys, so that an iterator which a script has kept gets no later key's values.
    serial: u32,
    piece: String,
}

impl Groups {
    pub fn new(stop: &Stop) -> Self {
        Self { stop: stop.clone(), task: None, row: 0, key: None, serial: 0, piece: String::new() }
    }

    pub fn start(&mut self, task: Task) {
        (self.task, self.row, self.key) = (Some(task), 0, None);
    }

    /// Passes over what is left of the current key. Gives the next, its first values, and its serial number.
    pub fn next_key(&mut self) -> Result<Option<(&str, &str, u32)>> {
        while self.read_piece()? {}
        let Some((keys, _)) = self.task.as_ref().and_then(|task| task.first.front()) else { return Ok(None) };
        keys.value(self.row).clone_into(self.key.get_or_insert_default());
        self.serial = self.serial.wrapping_add(1);
        self.read_piece()?;
        Ok(self.key.as_deref().map(|key| (key, self.piece.as_str(), self.serial)))
    }

    pub fn more_values(&mut self, serial: u32) -> Result<Option<&str>> {
        Ok((serial == self.serial && self.read_piece()?).then_some(&self.piece))
    }

    /// False if the current key has no more values. The position is then at the next key, if there is one.
    fn read_piece(&mut self) -> Result<bool> {
        self.piece.clear();
        while self.piece.len() < PIECE_BYTES
            && let Some(task) = &mut self.task
        {
            match task.first.front() {
                Some((keys, _)) if self.row == keys.len() => (self.row, _) = (0, task.first.pop_front()),
                Some((keys, _)) if self.key.as_deref() != Some(keys.value(self.row)) => break,
                Some((_, values)) => {
                    if !self.piece.is_empty() {
                        self.piece.push(SEPARATOR);
                    }
                    self.piece.push_str(values.value(self.row));
                    self.row += 1;
                }
                None => match self.stop.wait(async { task.rest.recv().await.ok_or_else(cancelled) })? {
                    (keys, _) if keys.is_empty() => self.task = None,
                    rows => task.first.push_back(rows),
                },
            }
        }
        Ok(!self.piece.is_empty())
    }
}
