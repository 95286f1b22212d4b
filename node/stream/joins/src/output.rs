//! Turns the matches of a turn into the columns of `outputTable`.

use std::time::Instant;

use tickwell_script_language::Interpreter;
use tickwell_script_sql::JoinMetrics;
use tickwell_script_value::{Call, Frame, NO_ROW, Ragged, Result, Scalar, Type, Value, Vector, ensure, memory};

use crate::arguments::flag;
use crate::engine::{Match, Released};
use crate::sides::{LEFT, RIGHT, Sides};

const ELAPSED_COLUMNS: usize = 2;

/// What comes before the metrics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Keys,
    TimeAndKeys,
    /// As `TimeAndKeys`, where the metrics see a window of right rows.
    Windows,
    KeysAndBothTimes,
}

pub struct Output {
    metrics: JoinMetrics,
    shape: Shape,
    time_type: Type,
    /// Of `outputTable`, without the columns of `outputElapsedMicroseconds`.
    layout: Frame,
    has_elapsed: bool,
    /// The columns of scalars whose metric may list its window.
    spreading: Vec<usize>,
    /// Columns, each with the one value that replaces its nulls.
    fills: Vec<(usize, Vector)>,
}

impl Output {
    pub fn new(
        call: &mut Call,
        metrics: JoinMetrics,
        shape: Shape,
        time_type: Type,
        table: &Frame,
        sides: &Sides,
    ) -> Result<Self> {
        let (has_elapsed, windowed) = (flag(call, "outputElapsedMicroseconds")?, metrics.windowed());
        let (times, head) = match shape {
            Shape::Keys => (0, "the matching columns"),
            Shape::TimeAndKeys | Shape::Windows => (1, "the time, the matching columns"),
            Shape::KeysAndBothTimes => (2, "the matching columns, both times"),
        };
        let first_metric = times + sides.keys.columns().len();
        let width = first_metric + windowed.len();
        let (wanted, given) = (width + ELAPSED_COLUMNS * usize::from(has_elapsed), table.columns().len());
        let tail = if has_elapsed { ", the elapsed time and the batch's size" } else { "" };
        ensure!(given == wanted, "outputTable must have {wanted} columns ({head}, the metrics{tail}), not {given}");
        let layout = table.select(&(0..width).collect::<Vec<_>>())?;
        let spreading =
            (first_metric..width).filter(|at| windowed[at - first_metric] && layout.columns()[*at].is_flat()).collect();
        let fills = fills(call, &layout, given)?;
        let output = Self { metrics, shape, time_type, layout, has_elapsed, spreading, fills };
        output.check_types(sides, Interpreter::of(call)?)?;
        Ok(output)
    }

    /// Refuses now what would fail with the first results. The types of users' functions are not known until then.
    fn check_types(&self, sides: &Sides, interpreter: &mut Interpreter) -> Result<()> {
        let of_nulls = Match { key: NO_ROW, rows: [NO_ROW; 2], times: [0; 2], window: 0..1 };
        let released = Released { matches: vec![of_nulls], window_rows: vec![NO_ROW], dropped: 0 };
        let mut columns = self.head(sides, &released.matches);
        if self.metrics.is_pure() {
            columns.extend(self.metric_columns(sides, &released, interpreter).unwrap_or_default());
        }
        for (column, (name, target)) in columns.iter().zip(self.layout.iter()) {
            // A null converts to anything, so it is a 1 of the type that is tried.
            if let Some(sample) = Scalar::from(1).cast(column.ty()).ok().filter(|_| column.ty() != Type::Any) {
                sample.conform(target.ty()).map_err(|error| error.context(format_args!("outputTable's '{name}'")))?;
            }
        }
        Ok(())
    }

    /// `batch` is when the turn began, and how many rows caused it.
    pub fn columns(
        &self,
        sides: &Sides,
        released: &Released,
        (started, batch_rows): (Instant, usize),
        interpreter: &mut Interpreter,
    ) -> Result<Vec<Vector>> {
        let mut columns = self.head(sides, &released.matches);
        columns.extend(self.metric_columns(sides, released, interpreter)?);
        self.spread(&mut columns)?;
        for (at, fill) in &self.fills {
            let column = &mut columns[*at];
            *column = column.conform(fill.declared())?;
            column.scatter(&Vector::from_bools(column.null_mask()).true_rows()?, fill)?;
        }
        if self.has_elapsed {
            let (rows, elapsed) = (columns[0].len(), started.elapsed().as_micros() as i64);
            columns.push(Vector::new(Type::Long, vec![elapsed; rows]));
            columns.push(Vector::new(Type::Int, vec![batch_rows as i32; rows]));
        }
        Ok(columns)
    }

    fn head(&self, sides: &Sides, matches: &[Match]) -> Vec<Vector> {
        let keys = sides.keys.take(&matches.iter().map(|found| found.key).collect::<Vec<_>>());
        let times =
            |side: usize| Vector::from_ints(self.time_type, matches.iter().map(|one| one.times[side]).collect());
        match self.shape {
            Shape::Keys => keys,
            Shape::TimeAndKeys | Shape::Windows => [vec![times(LEFT)], keys].concat(),
            Shape::KeysAndBothTimes => [keys, vec![times(LEFT), times(RIGHT)]].concat(),
        }
    }

    fn metric_columns(&self, sides: &Sides, released: &Released, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
        let rows = |side: usize| released.matches.iter().map(|found| found.rows[side]).collect::<Vec<_>>();
        let [left, right] = sides.buffers.each_ref().map(|buffer| buffer.columns());
        if self.shape != Shape::Windows {
            return self.metrics.of_pairs((left, &rows(LEFT)), (right, &rows(RIGHT)), interpreter);
        }
        let windows: Vec<_> = released.matches.iter().map(|found| found.window.clone()).collect();
        self.metrics.of_windows((left, &rows(LEFT)), (right, &released.window_rows), &windows, interpreter)
    }

    /// Where a metric lists its window for a column of scalars, gives each of the listed values a row.
    fn spread(&self, columns: &mut [Vector]) -> Result<()> {
        let mut lists = Vec::new();
        for &at in self.spreading.iter().filter(|at| !columns[**at].is_flat()) {
            let from_tuple = || Ragged::from_rows(self.layout.columns()[at].ty(), columns[at].iter());
            lists.push((at, columns[at].as_ragged().cloned().map_or_else(from_tuple, Ok)?));
        }
        if lists.is_empty() {
            return Ok(());
        }
        let longest = |row: usize| lists.iter().map(|(_, list)| list.range(row).len()).fold(1, usize::max);
        let sizes: Vec<usize> = (0..columns[0].len()).map(longest).collect();
        memory::admit(sizes.iter().sum(), columns.iter().map(|column| column.width() + size_of::<u32>()).sum())?;
        let owners: Vec<u32> = sizes.iter().zip(0..).flat_map(|(size, row)| std::iter::repeat_n(row, *size)).collect();
        for (at, column) in columns.iter_mut().enumerate() {
            *column = match lists.iter().find(|(listed, _)| *listed == at) {
                Some((_, list)) => spread_list(list, &sizes)?,
                None => column.take(&owners),
            };
        }
        Ok(())
    }
}

/// The values of all rows, each row made as long as its size: an empty one of nulls, and a single value repeated.
fn spread_list(list: &Ragged, sizes: &[usize]) -> Result<Vector> {
    let mut picks = Vec::new();
    for (range, size) in list.ranges().zip(sizes) {
        match range.len() {
            0 => picks.resize(picks.len() + size, NO_ROW),
            1 => picks.resize(picks.len() + size, range.start as u32),
            len => {
                ensure!(
                    len == *size,
                    "one metric lists {len} values of a window and another {size}; use array vectors"
                );
                picks.extend(range.map(|at| at as u32));
            }
        }
    }
    Ok(list.values().take(&picks))
}

/// `nullFill`, in which a null or an empty list leaves its column as it is.
fn fills(call: &Call, layout: &Frame, output_width: usize) -> Result<Vec<(usize, Vector)>> {
    let Some(values) = call.optional(call.at("nullFill"), Call::vector)? else { return Ok(Vec::new()) };
    let fits = [layout.columns().len(), output_width].contains(&values.len());
    ensure!(fits, "nullFill must have a value for each of outputTable's {output_width} columns, not {}", values.len());
    let is_given = |value: &Value| !value.is_null() && !value.as_vector().is_some_and(Vector::is_empty);
    let given = values.iter().zip(layout.iter()).enumerate().filter(|(_, (value, _))| is_given(value));
    let fill = given.map(|(at, (value, (name, column)))| {
        let fill = Vector::filled(&value, 1)?.conform(column.declared());
        Ok((at, fill.map_err(|error| error.context(format_args!("nullFill for '{name}'")))?))
    });
    fill.collect()
}
