//! One input of a replay: a table, or data sources of which only one is in memory at a time.

use std::collections::VecDeque;

use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{
    Call, Frame, NULL_INT, Result, Scalar, Text, Type, Value, Vector, bail, cancel, ensure, invalid, memory, sort,
};

/// A round takes this many rows of an input at most, and those that share the last one's time.
const ROUND_ROWS: usize = 64 << 10;

/// A row's time. A null is before all others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment {
    days: i64,
    nanoseconds: i64,
}

impl Moment {
    const NULL: Self = Self { days: NULL_INT, nanoseconds: 0 };

    fn all_of(times: &Vector) -> Result<Vec<Self>> {
        let moment = |time: &i64| match *time {
            NULL_INT => Self::NULL,
            time => {
                let (days, nanoseconds) = temporal::split(times.ty(), time);
                Self { days, nanoseconds }
            }
        };
        Ok(times.ints()?.iter().map(moment).collect())
    }

    pub(super) fn keys(moments: &[Self]) -> Vec<sort::Key> {
        let key = |part: fn(&Self) -> i64| Vector::new(Type::Long, moments.iter().map(part).collect::<Vec<_>>());
        [key(|moment| moment.days), key(|moment| moment.nanoseconds)].map(|key| sort::Key::new(key, true)).into()
    }

    pub(super) fn is_null(self) -> bool {
        self == Self::NULL
    }

    /// Neither may be null.
    pub(super) fn seconds_since(self, earlier: Self) -> f64 {
        let days = self.days as f64 - earlier.days as f64;
        (days * DAY_NS as f64 + (self.nanoseconds - earlier.nanoseconds) as f64) / 1e9
    }

    pub(super) fn count_in(self, ty: Type) -> i64 {
        if self.is_null() { NULL_INT } else { temporal::assemble(ty, self.days, self.nanoseconds) }
    }
}

/// An input's rows in one round, in the order of their times.
pub(super) struct Piece {
    /// The input's place among all.
    pub input: usize,
    pub rows: Frame,
    pub moments: Vec<Moment>,
}

pub(super) struct Input {
    /// Its key, if the inputs are a dictionary.
    pub key: Option<Scalar>,
    date_column: Option<Text>,
    time_column: Option<Text>,
    /// The tables and data sources that are yet to be read.
    sources: VecDeque<Value>,
    rows: Option<Frame>,
    moments: Vec<Moment>,
    /// How many of the rows are replayed.
    done: usize,
}

impl Input {
    pub(super) fn all(call: &Call) -> Result<Vec<Self>> {
        let is_input = |value: &Value| matches!(value, Value::Table(_)) || value.as_tuple().is_some();
        let listed: Vec<(Option<Scalar>, Value)> = match call.arg(0) {
            Value::Dict(dict) => dict.entries().iter().map(|(key, input)| (Some(key.clone()), input.clone())).collect(),
            whole => match whole.as_tuple().filter(|items| items.iter().any(is_input)) {
                Some(items) => items.iter().map(|input| (None, input.clone())).collect(),
                None => vec![(None, whole.clone())],
            },
        };
        let count = listed.len();
        let input = |(place, (key, value)): (usize, (Option<Scalar>, Value))| {
            let sources: VecDeque<Value> = value.as_tuple().map_or_else(|| vec![value.clone()], <[_]>::to_vec).into();
            let is_source = |source: &Value| matches!(source.ty(), Type::DataSource | Type::FunctionDef);
            if !matches!(value, Value::Table(_)) && !sources.iter().all(is_source) {
                return Err(call.wrong(0, "a table or data sources, or a tuple or a dictionary of them"));
            }
            let column = |at| call.optional(at, |call, at| column_name(call, at, key.as_ref(), place, count));
            let (date_column, time_column) = (column(2)?, column(3)?);
            Ok(Self { key, date_column, time_column, sources, rows: None, moments: Vec::new(), done: 0 })
        };
        listed.into_iter().enumerate().map(input).collect()
    }

    pub(super) fn has_times(&self) -> bool {
        self.date_column.is_some() || self.time_column.is_some()
    }

    /// `None` until a source has been read.
    pub(super) fn layout(&self) -> Option<&Frame> {
        self.rows.as_ref()
    }

    /// Reads on until there are rows to replay, or no more sources.
    pub(super) fn fill(&mut self, call: &mut Call) -> Result<()> {
        while self.done == self.moments.len() {
            cancel::check()?;
            (self.rows, self.moments, self.done) = (self.rows.as_ref().map(|rows| rows.slice(0..0)), Vec::new(), 0);
            let Some(source) = self.sources.pop_front() else { break };
            let mut rows = read(call, source)?;
            let mut moments = self.moments_of(&rows)?;
            if !moments.is_sorted() {
                let order = sort::order(&Moment::keys(&moments))?;
                (rows, moments) = (rows.take(&order), order.iter().map(|row| moments[*row as usize]).collect());
            }
            (self.rows, self.moments) = (Some(rows), moments);
        }
        Ok(())
    }

    fn moments_of(&self, rows: &Frame) -> Result<Vec<Moment>> {
        memory::admit(rows.rows(), size_of::<Moment>())?;
        let column = |name: &Option<Text>| name.as_ref().map(|name| times(rows, name)).transpose();
        match (column(&self.date_column)?, column(&self.time_column)?) {
            (Some(dates), Some(times)) if temporal::is_time_of_day(times.ty()) && !dates.same(times) => {
                ensure!(!temporal::is_time_of_day(dates.ty()), "dateColumn must hold dates, not {}", dates.ty());
                let joined = |(date, time): (Moment, Moment)| match date.is_null() {
                    true => date,
                    false => Moment { days: date.days, nanoseconds: time.nanoseconds },
                };
                Ok(Moment::all_of(dates)?.into_iter().zip(Moment::all_of(times)?).map(joined).collect())
            }
            (_, Some(times)) | (Some(times), None) => Moment::all_of(times),
            (None, None) => Ok(vec![Moment::NULL; rows.rows()]),
        }
    }

    /// The latest time up to which this input can fill a round.
    pub(super) fn horizon(&self) -> Option<Moment> {
        let rest = &self.moments[self.done..];
        rest.get(ROUND_ROWS - 1).or(rest.last()).copied()
    }

    /// The rows up to a time, if there are any. `input` is this one's place.
    pub(super) fn take(&mut self, input: usize, horizon: Moment) -> Option<Piece> {
        let taken = self.done..self.done + self.moments[self.done..].partition_point(|moment| *moment <= horizon);
        self.done = taken.end;
        let rows = self.rows.as_ref().filter(|_| !taken.is_empty())?.slice(taken.clone());
        Some(Piece { input, rows, moments: self.moments[taken].to_vec() })
    }
}

/// What an argument names for one of `count` inputs.
fn column_name(call: &Call, at: usize, key: Option<&Scalar>, place: usize, count: usize) -> Result<Text> {
    let name = match (call.arg(at), key) {
        (Value::Dict(names), Some(key)) => names.get(key)?.and_then(|name| name.as_str().map(Text::from)),
        _ => call.texts(at).ok().and_then(|names| match names.as_slice() {
            [only] => Some(only.clone()),
            each => each.get(place).filter(|_| each.len() == count).cloned(),
        }),
    };
    name.ok_or_else(|| call.wrong(at, "a column's name, or one for each input"))
}

fn times<'a>(rows: &'a Frame, name: &str) -> Result<&'a Vector> {
    let column = rows.column(name)?;
    ensure!(column.is_flat() && column.ty().is_temporal(), "the column '{name}' is {}, not a time", column.declared());
    Ok(column)
}

fn read(call: &mut Call, source: Value) -> Result<Frame> {
    if let Value::Table(table) = source {
        return table.frame();
    }
    let copy = call.context.function("copy")?.into();
    let results = call.invoke("mr", [Value::tuple([source]), copy, Value::Nothing, Value::Nothing, false.into()])?;
    match results.as_tuple().and_then(<[_]>::first).ok_or_else(|| invalid!("a data source gave nothing"))? {
        Value::Table(table) => table.frame(),
        other => bail!("a data source must give a table, not {}", other.type_name()),
    }
}
