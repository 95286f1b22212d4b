//! The rows of each window themselves, rather than a statistic of them.

use tickwell_script_value::{Call, NO_ROW, Ragged, Result, Type, Value, Vector, cancel, ensure, memory};

use crate::families::{Leaders, TopTies};
use crate::forms::{NUMERIC, along, flat, nested_rows};
use crate::input::any_null;
use crate::live::{self, Catalog, Walk};
use crate::window::{Window, positive};

pub(super) fn register(catalog: &mut Catalog) {
    catalog.add("movingWindowData(X, window, [fixed=false])", |call, walk| {
        let (window, fixed) = counted(call)?;
        data(&call.vector(0)?, &window, fixed, walk)
    });
    catalog.add("tmovingWindowData(T, X, window, [leftClosed=false])", |call, walk| {
        let (times, values, closed) = (call.vector(0)?, call.vector(1)?, call.flag(3, false)?);
        values.check_len(times.len())?;
        data(&values, &Window::of_times(call, &times, 2, closed, walk)?, 0, walk)
    });
    let library = &mut *catalog.library;
    library
        .add("movingWindowIndex(X, window, [fixed=false])", |call| {
            let (window, fixed) = counted(call)?;
            indexes(Windows::of(&window, call.vector(0)?.len(), fixed)?)
        })
        .sequence();
    let top = "movingTopNIndex(X, window, top, [ascending=true], [fixed=false], [tiesMethod='oldest'])";
    library.add(top, top_indexes).sequence();
    library.add("movingValid(func, funcArgs, window, [minPeriods], [combined=true])", moving_valid).sequence();
}

/// The rows of all windows, one window after another.
#[derive(Default)]
struct Windows {
    rows: Vec<u32>,
    ends: Vec<usize>,
}

impl Windows {
    fn of(window: &Window, len: usize, fixed: usize) -> Result<Self> {
        let total = (0..len).map(|row| fixed.max(row + 1 - window.start(row))).sum();
        memory::admit(total, 12)?;
        let mut windows = Self { rows: Vec::with_capacity(total), ends: Vec::with_capacity(len) };
        (0..len).for_each(|row| windows.push(window.start(row) as u32..row as u32 + 1, fixed));
        Ok(windows)
    }

    /// Pads the window at its front to `fixed` rows.
    fn push(&mut self, rows: impl ExactSizeIterator<Item = u32>, fixed: usize) {
        self.rows.extend(std::iter::repeat_n(NO_ROW, fixed.saturating_sub(rows.len())).chain(rows));
        self.ends.push(self.rows.len());
    }
}

/// The window, and the length to which it is padded.
fn counted(call: &Call) -> Result<(Window, usize)> {
    let width = positive(call, 1)?;
    Ok((Window::Rows(width), if call.flag(2, false)? { width } else { 0 }))
}

fn indexes(Windows { rows, ends }: Windows) -> Result<Value> {
    let indexes = rows.into_iter().map(|row| if row == NO_ROW { i32::MIN } else { row as i32 }).collect();
    Ok(Vector::from(Ragged::new(ends, Vector::new(Type::Int, indexes))?).into())
}

fn data(values: &Vector, window: &Window, fixed: usize, walk: Walk) -> Result<Value> {
    let Walk::Live(pass) = walk else { return gather(values, Windows::of(window, values.len(), fixed)?) };
    let mut windows = Windows::default();
    let pool = live::windows(pass, std::slice::from_ref(values), window, &mut |_, tail, _| {
        let needed = windows.rows.len() + fixed.max(tail.held.len());
        if needed > windows.rows.capacity() {
            memory::admit(needed, 12)?;
        }
        windows.push(tail.rows(), fixed);
        Ok(())
    })?;
    gather(&pool[0], windows)
}

fn gather(values: &Vector, Windows { rows, ends }: Windows) -> Result<Value> {
    memory::admit(rows.len(), values.bytes() / values.len().max(1))?;
    if values.is_flat() {
        return Ok(Vector::from(Ragged::new(ends, values.take(&rows))?).into());
    }
    Ok(Value::tuple(crate::over::ranges(&ends).map(|window| values.take(&rows[window]).into())))
}

fn top_indexes(call: &mut Call) -> Result<Value> {
    let (values, width, top) = (flat(call.arg(0))?, positive(call, 1)?, positive(call, 2)?);
    ensure!(top <= width, "top must be at most the window, {width}, not {top}");
    let fixed = if call.flag(4, false)? { top } else { 0 };
    memory::admit(values.len().saturating_mul(fixed.max(top.min(values.len()))), 8)?;
    let mut leaders = Leaders::new(&values, call.flag(3, true)?, TopTies::read(call, 5, &["oldest", "latest"])?)?;
    let (mut windows, mut chosen) = (Windows::default(), Vec::new());
    for row in 0..values.len() {
        if leaders.advance(Window::Rows(width).start(row), row, top) {
            cancel::check()?;
            chosen.clear();
            chosen.extend(leaders.rows());
            chosen.sort_unstable_by_key(|row| (leaders.key(*row), *row));
        }
        windows.push(chosen.iter().copied(), fixed.max(1));
    }
    indexes(windows)
}

/// A series without the values that do not count, and how many it has by the end of each row.
struct Valid {
    values: Vector,
    counts: Vec<usize>,
}

fn valid_values(columns: &[Vector], combined: bool) -> Result<Vec<Valid>> {
    let nested = |column: &Vector| match nested_rows(column)? {
        Some(rows) => Ok(rows),
        None => Ragged::new((1..=column.len()).collect(), flat(&column.clone().into())?),
    };
    let series = columns.iter().map(nested).collect::<Result<Vec<_>>>()?;
    columns.iter().try_for_each(|column| column.check_len(columns[0].len()))?;
    ensure!(
        !combined || series.iter().all(|rows| rows.ends() == series[0].ends()),
        "the rows of funcArgs differ in length"
    );
    let all: Vec<Vector> = series.iter().map(|rows| rows.values().clone()).collect();
    let valid = series.iter().map(|rows| {
        let nulls = if combined { any_null(&all) } else { rows.values().null_mask() };
        let kept: Vec<u32> = nulls.into_iter().zip(0..).filter_map(|(null, at)| (!null).then_some(at)).collect();
        let counts = rows.ends().iter().map(|end| kept.partition_point(|at| (*at as usize) < *end)).collect();
        Valid { values: rows.values().take(&kept), counts }
    });
    Ok(valid.collect())
}

fn moving_valid(call: &mut Call) -> Result<Value> {
    let (function, width, combined) = (call.function(0)?, positive(call, 2)?, call.flag(4, true)?);
    let least = call.optional(3, positive)?.unwrap_or(width);
    ensure!(least <= width, "minPeriods must be at most the window, {width}, not {least}");
    let whole = call.arg(1).clone();
    let columnar = whole.as_vector().map_or(Ok(None), nested_rows)?.is_some();
    let data = whole.as_tuple().filter(|_| !columnar).unwrap_or(std::slice::from_ref(&whole));
    ensure!(!data.is_empty(), "funcArgs must not be empty");
    let mut slide = |columns: &[Vector]| {
        let series = valid_values(columns, combined)?;
        let results = (0..columns[0].len()).map(|row| {
            cancel::check()?;
            if series.iter().any(|valid| valid.counts[row] < least) {
                return Ok(Value::NULL);
            }
            let window =
                |valid: &Valid| valid.values.slice(valid.counts[row].saturating_sub(width)..valid.counts[row]).into();
            call.apply(&function, series.iter().map(window))
        });
        let results = Vector::from_values(results.collect::<Result<_>>()?);
        if results.ty() == Type::Void || results.is_empty() {
            Vector::nulls(Type::Double, results.len())
        } else {
            Ok(results)
        }
    };
    match data.iter().map(|value| value.as_vector().cloned()).collect::<Option<Vec<_>>>() {
        Some(columns) => slide(&columns).map(Value::from),
        None => along(data, NUMERIC, &mut slide),
    }
}
