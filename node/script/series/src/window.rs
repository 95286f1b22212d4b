//! Where each row's window starts, by a count of rows or by a length of time.

use std::borrow::Cow;
use std::collections::VecDeque;

use tickwell_script_value::{Call, Duration, NULL_INT, Result, Type, Unit, Value, Vector, bail, ensure, temporal};

use crate::input::{any_null, blank};
use crate::live::{Pass, Walk};
use crate::stat::Stat;

#[derive(Clone)]
pub(crate) enum Window {
    /// At least 1.
    Rows(usize),
    /// The rows in each row's window: at least 1, and at most one more than in the window before.
    Sizes(Vec<u32>),
}

impl Window {
    #[inline]
    pub fn start(&self, row: usize) -> usize {
        (row + 1).saturating_sub(self.size(row))
    }

    /// The rows in a row's window, once the series has that many.
    #[inline]
    pub fn size(&self, row: usize) -> usize {
        match self {
            Self::Rows(width) => *width,
            Self::Sizes(sizes) => sizes[row] as usize,
        }
    }

    /// The most rows in any window of a vector of `len` rows.
    pub fn longest(&self, len: usize) -> usize {
        match self {
            Self::Rows(width) => len.min(*width),
            Self::Sizes(sizes) => sizes.iter().max().map_or(0, |size| *size as usize),
        }
    }

    /// The window of an `m` function: one of time if `data` is indexed by times or integers.
    pub fn of_data(call: &mut Call, data: &Value, at: usize) -> Result<Self> {
        if let Some(times) = index_of(data) {
            return Self::of_times(call, &times, at, false, Walk::Whole);
        }
        let needs_index = call.arg(at).ty() == Type::Duration;
        ensure!(!needs_index, "a window of time needs an indexed series or an indexed matrix, or a tm function");
        Ok(Self::Rows(positive(call, at)?))
    }

    /// The rows later than the argument's length of time before each row; if `closed`, also those at that very time.
    pub fn of_times(call: &mut Call, times: &Vector, at: usize, closed: bool, walk: Walk) -> Result<Self> {
        let back = Lookback::new(call, times, at, walk)?;
        ensure!(back.is_forward(), "window must be positive");
        Ok(Self::Sizes(walk.scan(VecDeque::new(), back.times.iter().enumerate(), |recent, (row, time)| {
            let (edge, exact) = back.edge(row);
            while recent.front().is_some_and(|first| *first < edge || *first == edge && !(closed && exact)) {
                recent.pop_front();
            }
            recent.push_back(*time);
            recent.len() as u32
        })))
    }

    /// Blanks the results of windows with fewer than `least` complete rows, or by default of those not yet full.
    pub fn require(&self, least: Option<usize>, columns: &[Vector], results: Vector, walk: Walk) -> Result<Vector> {
        if let Walk::Live(pass) = walk {
            return blank(results, self.lacking(least, columns, pass)?);
        }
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

    /// The rows that [`Self::require`] blanks in a stream.
    fn lacking(&self, least: Option<usize>, columns: &[Vector], pass: &Pass) -> Result<Vec<usize>> {
        Ok(match (self, least) {
            (Self::Rows(width), None) => pass.first_rows(width - 1),
            (_, None | Some(..=1)) => Vec::new(),
            (_, Some(least)) => {
                let counts = Stat::Context(&Stat::Count).compute(columns, Walk::Live(pass).moving(self))?;
                counts
                    .ints()?
                    .iter()
                    .enumerate()
                    .filter_map(|(row, count)| (*count < least as i64).then_some(row))
                    .collect()
            }
        })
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
    pub fn new(call: &mut Call, times: &'a Vector, at: usize, walk: Walk) -> Result<Self> {
        let (ty, values) = (times.ty(), ordered_times(times, walk)?);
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

    pub fn is_forward(&self) -> bool {
        self.count > 0
    }

    /// The latest time that is at least the distance before a row, and whether it is just that far.
    #[inline]
    pub fn edge(&self, row: usize) -> (i64, bool) {
        match &self.distance {
            Distance::Steps { steps, exact } => (self.times[row].saturating_sub(*steps), *exact),
            Distance::Edges(edges) => (edges[row], true),
        }
    }

    /// How far an edge can lie before that of an earlier row, in times of the type `ty`: see [`Self::passed`].
    pub fn slack(&self, ty: Type) -> i64 {
        let day = temporal::unit_ns(ty).map_or(0, |unit| temporal::DAY_NS / unit);
        if let Distance::Edges(_) = self.distance { day } else { 0 }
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

/// A live pass has only rows that are in order within their key.
pub(crate) fn ordered_times<'a>(times: &'a Vector, walk: Walk) -> Result<Cow<'a, [i64]>> {
    ensure!(times.is_empty() || times.ty().is_counted(), "the times must be temporal or integers, not {}", times.ty());
    let values = times.ints()?;
    if let Walk::Live(_) = walk {
        return Ok(values);
    }
    if let Some(row) = values.windows(2).position(|pair| pair[0] > pair[1]) {
        bail!("the times must be in order and not null, but row {} is before row {row}", row + 1);
    }
    ensure!(values.first() != Some(&NULL_INT), "the times must not be null");
    Ok(values)
}
