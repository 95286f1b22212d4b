//! An engine's own part: its state, and what rows and time do to it.

use std::any::Any;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Frame, Result, Scalar, Value, Vector, ensure};

/// Columns of a status table. Each has the same type in all engines of a kind, also when it is null.
pub type Stat = Vec<(&'static str, Scalar)>;

pub trait Engine: Any + Send {
    /// Refuses rows before anything has changed. Only an error from here makes a subscription try them again, and only
    /// if it [`crate::is_passing`].
    fn admit(&self, _input: usize, _rows: &Frame) -> Result<()> {
        Ok(())
    }

    /// Takes one row or more, which have that input's names and types. A join's left input is 0.
    ///
    /// After an error the engine gets later rows, so its state must stay usable. What it has emitted is delivered.
    fn process(&mut self, input: usize, rows: &Frame, turn: &mut Turn) -> Result<()>;

    /// The next time of [`crate::now_ms`] at which [`Self::tick`] has work. It is asked after every turn.
    fn deadline(&self) -> Option<i64> {
        None
    }

    /// Called once the deadline has come, which it must move on.
    fn tick(&mut self, _turn: &mut Turn) -> Result<()> {
        Ok(())
    }

    /// The whole state, as scalars, vectors, tuples, dictionaries and tables. This is a stored format, so it should be
    /// a record with a version of its own.
    fn save(&self) -> Result<Value> {
        Err(Error::unsupported("this kind of engine takes no snapshots"))
    }

    /// Replaces the whole state by what an engine with the same arguments saved.
    fn restore(&mut self, _state: &Value) -> Result<()> {
        Err(Error::unsupported("this kind of engine takes no snapshots"))
    }

    /// Its columns of `getStreamEngineStat`, besides its name, user, status, errors, dropped rows and snapshot.
    fn stat(&self) -> Stat;

    /// What a query of the engine reads. With `None` it reads no rows, in the columns of the first input.
    fn rows(&self) -> Result<Option<Frame>> {
        Ok(None)
    }
}

/// One call of an engine.
pub struct Turn<'a> {
    /// It has the functions of the session that created the engine.
    pub interpreter: &'a mut Interpreter,
    /// The system time, read once. It never goes back.
    pub now_ms: i64,
    pub(crate) layout: Option<&'a Frame>,
    pub(crate) emitted: &'a mut Option<Frame>,
    pub(crate) dropped: &'a mut i64,
}

impl Turn<'_> {
    /// Adds rows to the output, by position. They are converted to its types, and delivered together after the call.
    pub fn emit(&mut self, columns: &[Vector]) -> Result<()> {
        let Some(layout) = self.layout else { return Ok(()) };
        let (given, wanted) = (columns.len(), layout.columns().len());
        ensure!(given == wanted, "the engine gives {given} columns, but outputTable has {wanted}");
        let rows = layout.conform(columns).map_err(|error| error.context("outputTable"))?;
        match self.emitted {
            _ if rows.rows() == 0 => {}
            Some(earlier) => earlier.append(&rows)?,
            None => *self.emitted = Some(rows),
        }
        Ok(())
    }

    /// Counts input rows that take no part in any result: late ones, and those without a time.
    pub fn count_dropped(&mut self, rows: usize) {
        *self.dropped += rows as i64;
    }
}
