//! What the window engines read alike: times, keys, lengths of time, and the first columns of the output.

use tickwell_script_value::{
    Call, Context, Frame, Function, Result, Type, Value, Vector, bail, ensure, invalid, memory, temporal,
};
use tickwell_stream_core::{KeyIndex, Turn, columns};

use crate::store::Due;

/// The longest length of time in any unit. With [`MAX_TIME`], no sum of a time and a few lengths overflows.
pub const MAX_LENGTH: i64 = 1 << 55;
const MAX_TIME: i64 = i64::MAX - 8 * MAX_LENGTH;
/// The least that results wait for more rows before a timer gives them.
pub const MIN_WAIT_MS: i64 = 2000;

enum Clock {
    System,
    Column(usize),
    /// A date, a time of day, and the function that joins them.
    Pair([usize; 2], Function),
}

pub struct Input {
    /// The columns of `dummyTable`.
    pub given: Frame,
    /// The columns as metrics see them. If a key is an array vector, each element of all array vectors is a row.
    pub layout: Frame,
    pub keys: KeyIndex,
    pub time_type: Type,
    clock: Clock,
    flattens: bool,
}

/// Rows in [`Input::layout`], with the key and the time of each.
pub struct Batch {
    pub rows: Frame,
    pub keys: Vec<u32>,
    pub times: Vec<i64>,
}

/// An optional length of time, in the unit of the engine's times.
pub fn length(call: &Call, parameter: &str, least: i64) -> Result<Option<i64>> {
    let at = call.at(parameter);
    let read = |call: &Call, at| call.int(at).ok().filter(|length| (least..=MAX_LENGTH).contains(length));
    call.optional(at, |call, at| {
        read(call, at).ok_or_else(|| call.wrong(at, &format!("an integer from {least} to 2^55")))
    })
}

pub fn required_length(call: &Call, parameter: &str) -> Result<i64> {
    length(call, parameter, 1)?.ok_or_else(|| call.wrong(call.at(parameter), "a positive integer"))
}

/// Whether a time is neither null nor within nine years of the ends of NANOTIMESTAMP.
pub fn is_usable(time: i64) -> bool {
    (-MAX_TIME..=MAX_TIME).contains(&time)
}

fn flattened(rows: &Frame) -> Result<Frame> {
    let Some(lists) = rows.columns().iter().find_map(Vector::as_ragged) else { return Ok(rows.clone()) };
    memory::admit(lists.values().len(), rows.columns().iter().map(Vector::width).sum())?;
    let owners = lists.owners();
    let column = |(name, column): (_, &Vector)| match column.as_ragged() {
        Some(own) if own.ends() == lists.ends() => Ok(own.values().clone()),
        Some(_) => bail!("a key is an array vector, so '{name}' must be as long in each row as the other ones"),
        None => Ok(column.take(&owners)),
    };
    rows.with_columns(rows.iter().map(column).collect::<Result<_>>()?)
}

impl Input {
    /// Reads `dummyTable`, `timeColumn`, `useSystemTime` and `keyColumn`.
    pub fn read(call: &mut Call) -> Result<Self> {
        let given = call.table(call.at("dummyTable"))?.layout()?;
        let key_names = call.optional(call.at("keyColumn"), Call::texts)?.unwrap_or_default();
        let flattens = key_names.iter().any(|name| given.column(name).is_ok_and(|key| key.as_ragged().is_some()));
        let layout = if flattens { flattened(&given)? } else { given.clone() };
        let keys = KeyIndex::read(call, call.at("keyColumn"), &layout)?;
        let (clock, time_type) = Self::read_clock(call, &layout)?;
        Ok(Self { given, layout, keys, time_type, clock, flattens })
    }

    fn read_clock(call: &mut Call, layout: &Frame) -> Result<(Clock, Type)> {
        if call.flag(call.at("useSystemTime"), false)? {
            return Ok((Clock::System, Type::Timestamp));
        }
        let names = call.optional(call.at("timeColumn"), Call::texts)?.unwrap_or_default();
        match names.iter().map(|name| columns::time_column(layout, name, false)).collect::<Result<Vec<_>>>()?[..] {
            [(at, ty)] => Ok((Clock::Column(at), ty)),
            [(date, _), (time, _)] => {
                let join = call.context.function("concatDateTime")?;
                let ty = call.apply(&join, [date, time].map(|at| layout.columns()[at].clone().into()))?.ty();
                Ok((Clock::Pair([date, time], join), ty))
            }
            _ => Err(call.wrong(call.at("timeColumn"), "one column, or a date and a time of day")),
        }
    }

    pub fn uses_system_time(&self) -> bool {
        matches!(self.clock, Clock::System)
    }

    pub fn prepare(&mut self, rows: &Frame, turn: &mut Turn) -> Result<Batch> {
        let rows = if self.flattens { flattened(rows)? } else { rows.clone() };
        let times = match &self.clock {
            Clock::System => vec![turn.now_ms; rows.rows()],
            Clock::Column(at) => rows.columns()[*at].ints()?.into_owned(),
            Clock::Pair(parts, join) => {
                let mut parts = parts.map(|at| Value::from(rows.columns()[at].clone()));
                turn.interpreter.call(join, &mut parts)?.to_vector()?.ints()?.into_owned()
            }
        };
        Ok(Batch { keys: self.keys.ids(&rows)?, rows, times })
    }

    /// A length of time in milliseconds, rounded up.
    pub fn milliseconds(&self, length: i64) -> i64 {
        columns::milliseconds(self.time_type, length)
    }

    /// How long rows wait for their result under `updateTime`.
    pub fn update_wait_ms(&self, update: i64) -> i64 {
        if update == 0 { 0 } else { self.milliseconds(2 * update).max(MIN_WAIT_MS) }
    }

    /// The time and the keys with which each row of the output begins. A time of day wraps around at midnight.
    pub fn leading_columns(&self, rows: &[Due]) -> Vec<Vector> {
        let (times, keys): (_, Vec<_>) =
            rows.iter().map(|row| (temporal::step(self.time_type, 0, row.time), row.key)).unzip();
        [vec![Vector::from_ints(self.time_type, times)], self.keys.take(&keys)].concat()
    }

    /// The columns of the output that follow [`Self::leading_columns`], which it must be able to hold.
    pub fn rest_of<'a>(&self, output: &'a Frame) -> Result<&'a [Vector]> {
        let leading = self.leading_columns(&[]);
        for (given, (name, held)) in leading.iter().zip(output.iter()) {
            let (from, to) = (given.ty(), held.ty());
            let fits = to == Type::Any || from.category() == to.category() || from.is_numeric() && to.is_numeric();
            ensure!(fits, "outputTable starts with the time and the keys, so '{name}' must be {from}, not {to}");
            if from.is_temporal() && to.is_temporal() {
                temporal::check_convertible(from, to).map_err(|error| error.context("outputTable"))?;
            }
        }
        output.columns().get(leading.len()..).ok_or_else(|| invalid!("outputTable lacks columns for the time and keys"))
    }
}
