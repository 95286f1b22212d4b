//! Where each row's window starts, by a count of rows or by a length of time.

use std::borrow::Cow;

use tickwell_script_value::{Call, Duration, NULL_INT, Result, Type, Unit, Value, Vector, bail, ensure, temporal};

use crate::input::{any_null, blank};

#[derive(Clone)]
pub(crate) enum Window {
    /// At least 1.
    Rows(usize),
    /// The first row of each row's window. They never fall, nor pass the row itself.
    Starts(Vec<u32>),
}

impl Window {
    #[inline]
    pub fn start(&self, row: usize) -> usize {
        match self {
            Self::Rows(width) => (row + 1).saturating_sub(*width),
            Self::Starts(starts) => starts[row] as usize,
        }
    }

    /// The most rows in any window of a vector of `len` rows.
    pub fn longest(&self, len: usize) -> usize {
        match self {
            Self::Rows(width) => len.min(*width),
            Self::Starts(_) => (0..len).map(|row| row + 1 - self.start(row)).max().unwrap_or(0),
        }
    }

    /// The window of an `m` function: one of time if `data` is indexed by times or integers.
    pub fn of_data(call: &mut Call, data: &Value, at: usize) -> Result<Self> {
        if let Some(times) = index_of(data) {
            return Self::of_times(call, &times, at, false);
        }
        let needs_index = call.arg(at).ty() == Type::Duration;
        ensure!(!needs_index, "a window of time needs an indexed series or an indexed matrix, or a tm function");
        Ok(Self::Rows(positive(call, at)?))
    }

    /// The rows later than the argument's length of time before each row; if `closed`, also those at that very time.
    pub fn of_times(call: &mut Call, times: &Vector, at: usize, closed: bool) -> Result<Self> {
        let back = Lookback::new(call, times, at)?;
        ensure!(back.is_forward(), "window must be positive");
        let mut start = 0;
        let starts = (0..back.times.len()).map(|row| {
            let (edge, exact) = back.edge(row);
            while start < row && (back.times[start] < edge || back.times[start] == edge && !(closed && exact)) {
                start += 1;
            }
            start as u32
        });
        Ok(Self::Starts(starts.collect()))
    }

    /// Blanks the results of windows with fewer than `least` complete rows, or by default of those not yet full.
    pub fn require(&self, least: Option<usize>, columns: &[Vector], results: Vector) -> Result<Vector> {
        let len = results.len();
        match (self, least) {
            (Self::Rows(width), None) => blank(results, 0..len.min(width - 1)),
            (_, None | Some(..=1)) => Ok(results),
            (Self::Rows(_), Some(least)) if !columns.iter().any(Vector::has_nulls) => {
                blank(results, 0..len.min(least - 1))
            }
            (_, Some(least)) => {
                let (nulls, mut start, mut count) = (any_null(columns), 0, 0);
                let sparse = (0..len).filter(|row| {
                    count += usize::from(!nulls[*row]);
                    count -= nulls[start..self.start(*row)].iter().filter(|null| !**null).count();
                    start = self.start(*row);
                    count < least
                });
                blank(results, sparse)
            }
        }
    }
}

pub(crate) fn positive(call: &Call, at: usize) -> Result<usize> {
    call.count(at).ok().filter(|count| *count > 0).ok_or_else(|| call.wrong(at, "a positive integer"))
}

/// The row labels of an indexed matrix or series, if they are times or integers.
pub(crate) fn index_of(data: &Value) -> Option<Vector> {
    let Value::Matrix(matrix) = data else { return None };
    matrix.row_labels().filter(|labels| matrix.is_indexed() && labels.ty().is_counted()).cloned()
}

/// The times of some rows, and for each the time that lies an argument's length before it.
pub(crate) struct Lookback<'a> {
    times: Cow<'a, [i64]>,
    distance: Distance,
    count: i64,
}

enum Distance {
    /// In the times' own unit, rounded up. `exact` if it needed no rounding.
    Steps { steps: i64, exact: bool },
    /// Months and trading days vary in length.
    Edges(Vec<i64>),
}

impl<'a> Lookback<'a> {
    pub fn new(call: &mut Call, times: &'a Vector, at: usize) -> Result<Self> {
        let (ty, values) = (times.ty(), ordered_times(times)?);
        let Some(duration) = call.arg(at).as_scalar().and_then(|scalar| scalar.as_duration()) else {
            let count = call.int(at).map_err(|_| call.wrong(at, "an integer or a duration"))?;
            return Ok(Self { times: values, distance: Distance::Steps { steps: count, exact: true }, count });
        };
        ensure!(ty.is_temporal(), "the duration {duration} needs times, not {ty}");
        let back = Duration { count: duration.count.saturating_neg(), ..duration };
        let distance = match (duration.unit.nanoseconds().zip(temporal::unit_ns(ty)), duration.unit) {
            (Some((length, unit)), _) => {
                let (total, unit) = (i128::from(back.count) * i128::from(length), i128::from(unit));
                let steps = (-total.div_euclid(unit)).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
                Distance::Steps { steps, exact: total % unit == 0 }
            }
            (None, Unit::Calendar(_)) => {
                let edges = call.invoke("temporalAdd", [times.clone().into(), back.into()])?.to_vector()?;
                edges.check_len(values.len())?;
                Distance::Edges(edges.ints()?.into_owned())
            }
            (None, _) => {
                Distance::Edges(values.iter().map(|time| temporal::add(ty, *time, back)).collect::<Result<_>>()?)
            }
        };
        Ok(Self { times: values, distance, count: duration.count.into() })
    }

    fn is_forward(&self) -> bool {
        self.count > 0
    }

    /// The latest time that is at least the distance before a row, and whether it is just that far.
    #[inline]
    fn edge(&self, row: usize) -> (i64, bool) {
        match &self.distance {
            Distance::Steps { steps, exact } => (self.times[row].saturating_sub(*steps), *exact),
            Distance::Edges(edges) => (edges[row], true),
        }
    }

    /// For each row, how many rows lie at least the distance before it.
    pub fn passed(&self) -> impl Iterator<Item = usize> {
        let mut passed = 0;
        (0..self.times.len()).map(move |row| {
            let (edge, _) = self.edge(row);
            passed += self.times[passed..].iter().take_while(|time| **time <= edge).count();
            // The last days of a long month all go back to the last of a short one, each at its own hour.
            passed -= self.times[..passed].iter().rev().take_while(|time| **time > edge).count();
            passed
        })
    }
}

pub(crate) fn ordered_times(times: &Vector) -> Result<Cow<'_, [i64]>> {
    ensure!(times.is_empty() || times.ty().is_counted(), "the times must be temporal or integers, not {}", times.ty());
    let values = times.ints()?;
    if let Some(row) = values.windows(2).position(|pair| pair[0] > pair[1]) {
        bail!("the times must be in order and not null, but row {} is before row {row}", row + 1);
    }
    ensure!(values.first() != Some(&NULL_INT), "the times must not be null");
    Ok(values)
}
