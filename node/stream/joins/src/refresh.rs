//! The right side of a lookup join, when it is read from a table or a query rather than fed.

use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::{Call, Frame, Result, Table, Type, Value, bail, temporal};
use tickwell_stream_core::now_ms;

const MILLISECOND_NS: i64 = 1_000_000;
const DAY_MS: i64 = temporal::DAY_NS / MILLISECOND_NS;

pub enum Source {
    Table(Table),
    Query(Box<Expr>),
}

impl Source {
    /// Reads `rightTable`. The table that it also returns has its columns.
    pub fn read(call: &mut Call) -> Result<(Self, Table)> {
        let at = call.at("rightTable");
        let source = match Code::of(call.arg(at)).cloned() {
            Some(query) => Self::Query(Box::new(Interpreter::of(call)?.capture(&query)?)),
            None => Self::Table(call.table(at).map_err(|_| call.wrong(at, "a table or a quoted query"))?),
        };
        let table = source.table(Interpreter::of(call)?)?;
        Ok((source, table))
    }

    fn table(&self, interpreter: &mut Interpreter) -> Result<Table> {
        match self {
            Self::Table(table) => Ok(table.clone()),
            Self::Query(query) => match interpreter.evaluate(query)? {
                Value::Table(table) => Ok(table),
                other => bail!("the query must give a table, not {}", other.type_name()),
            },
        }
    }
}

enum Schedule {
    Once,
    EveryMs(i64),
    /// Milliseconds after midnight.
    Daily(Vec<i64>),
}

impl Schedule {
    fn read(call: &Call, at: usize) -> Result<Self> {
        let wrong = || call.wrong(at, "a duration from 1ms to weeks, or times of day without nulls");
        if let Some(period) = call.arg(at).as_scalar().and_then(|scalar| scalar.as_duration()) {
            let period = temporal::steps(period, Type::Timestamp).ok().filter(|period| *period > 0);
            return period.map(Self::EveryMs).ok_or_else(wrong);
        }
        let times = call.vector(at)?;
        if !temporal::is_time_of_day(times.ty()) || !times.is_flat() || times.is_empty() || times.has_nulls() {
            return Err(wrong());
        }
        Ok(Self::Daily(times.cast(Type::Time)?.ints()?.into_owned()))
    }

    fn after(&self, now_ms: i64) -> Option<i64> {
        match self {
            Self::Once => None,
            Self::EveryMs(period) => Some(now_ms.saturating_add(*period)),
            Self::Daily(times) => times.iter().map(|time| now_ms + 1 + (time - now_ms - 1).rem_euclid(DAY_MS)).min(),
        }
    }
}

pub struct Refresh {
    source: Source,
    layout: Frame,
    schedule: Schedule,
    next_ms: Option<i64>,
}

impl Refresh {
    /// `None` for a table without `checkTimes`, which only lends its columns.
    pub fn of(call: &Call, source: Source, layout: &Frame) -> Result<Option<Self>> {
        let schedule = call.optional(call.at("checkTimes"), Schedule::read)?;
        let schedule = schedule.or(matches!(source, Source::Query(_)).then_some(Schedule::Once));
        Ok(schedule.map(|schedule| Self { source, layout: layout.clone(), schedule, next_ms: None }))
    }

    pub fn deadline(&self) -> Option<i64> {
        self.next_ms
    }

    /// Columns are found by name, so the table may have gained some since.
    pub fn read(&mut self, turn_ms: i64, interpreter: &mut Interpreter) -> Result<Frame> {
        let rows = self.source.table(interpreter).and_then(|table| table.frame());
        // Counted from the end of the read, so that a slow one leaves the engine time for its rows.
        self.next_ms = self.schedule.after(now_ms().max(turn_ms));
        let rows = rows?;
        let columns = self.layout.names().iter().map(|name| rows.column(name).cloned());
        self.layout.conform(&columns.collect::<Result<Vec<_>>>()?)
    }
}
