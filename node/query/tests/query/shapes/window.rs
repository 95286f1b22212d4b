use std::collections::BTreeMap;

use rand::Rng;
use rand::rngs::StdRng;

use super::{Keys, N, Query, S, Scalar, fold};
use crate::answer::{Answer, Row, Value, exactly};
use crate::conditions::Condition;
use crate::history::{Point, Table, pick};

/// DataFusion's sliding sum keeps a NaN or an infinity after it has left the frame, so floats are made finite.
const QUARTERS: Scalar = ("n / 4.0", |p| p.n.map(|n| n as f64 / 4.0).into());

#[derive(Clone, Copy)]
enum Call {
    RowNumber,
    Shift(isize, Scalar),
    /// Over so many rows before and after.
    Rows(&'static str, Scalar, usize, usize),
    /// Over so many seconds before.
    Range(&'static str, Scalar, i64),
}

impl Call {
    fn random(table: &Table, has_ties: bool, rng: &mut StdRng) -> Self {
        let (name, value) = (pick(rng, &["count", "sum", "avg", "min", "max"]), pick(rng, &[N, QUARTERS]));
        // Where times tie, only a frame by time has one right answer.
        match if has_ties { 0 } else { rng.random_range(0..5) } {
            0 => Self::Range(name, value, pick(rng, &[0, 1, 20]) * table.spread.step_ms / 1000),
            1 => Self::RowNumber,
            2 => Self::Shift(pick(rng, &[-3, -1, 1, 2]), pick(rng, &[N, S])),
            _ => Self::Rows(name, value, pick(rng, &[0, 1, 9]), pick(rng, &[0, 0, 2])),
        }
    }

    fn sql(self, keys: Keys) -> String {
        let (call, frame) = match self {
            Self::RowNumber => ("row_number()".to_owned(), String::new()),
            Self::Shift(by, value) => {
                (format!("{}({}, {})", if by < 0 { "lag" } else { "lead" }, value.0, by.abs()), String::new())
            }
            Self::Rows(name, value, before, after) => {
                (format!("{name}({})", value.0), format!(" ROWS BETWEEN {before} PRECEDING AND {after} FOLLOWING"))
            }
            Self::Range(name, value, seconds) => (
                format!("{name}({})", value.0),
                format!(" RANGE BETWEEN INTERVAL '{seconds} seconds' PRECEDING AND CURRENT ROW"),
            ),
        };
        format!("{call} OVER (PARTITION BY {} ORDER BY ts{frame})", keys.names().join(", "))
    }

    fn value(self, series: &[Point], at: usize) -> Value {
        match self {
            Self::RowNumber => (at as i64 + 1).into(),
            Self::Shift(by, value) => at.checked_add_signed(by).and_then(|at| series.get(at)).map(value.1).into(),
            Self::Rows(name, value, before, after) => {
                fold(name, series[at.saturating_sub(before)..series.len().min(at + after + 1)].iter().map(value.1))
            }
            Self::Range(name, value, seconds) => {
                let up_to = |time| series.partition_point(|point| point.ts <= time);
                fold(name, series[up_to(series[at].ts - seconds * 1000 - 1)..up_to(series[at].ts)].iter().map(value.1))
            }
        }
    }
}

pub fn random(table: &Table, rng: &mut StdRng) -> Query {
    let (condition, keys) = (Condition::random(table, rng), Keys::random(rng));
    let mut points = condition.keep(&table.points);
    points.sort_by_key(|point| (keys.of(point), point.ts));
    let call = Call::random(table, keys.leave_ties(&points), rng);
    let operator = if keys.single_out_series(table) { "SeriesWindow" } else { "Series" };
    let rows = points.chunk_by(|a, b| keys.of(a) == keys.of(b)).flat_map(|series| {
        (0..series.len()).map(move |at| [&series[at].row()[..3], &[call.value(series, at)]].concat())
    });
    let sql = format!("SELECT host, zone, ts, {} AS w FROM {} WHERE {}", call.sql(keys), table.name, condition.sql(""));
    if rng.random_bool(0.6) || matches!(call, Call::Shift(_, ("s", _))) {
        return Query { sql, answer: Answer::Bag(rows.map(exactly).collect()), operator };
    }
    let mut hosts = BTreeMap::<Value, Vec<Value>>::new();
    rows.for_each(|row: Row| hosts.entry(row[0].clone()).or_default().push(row[3].clone()));
    let total = |(host, values): (Value, Vec<Value>)| {
        exactly(vec![host, fold("count", values.iter().cloned()), fold("max", values.into_iter())])
    };
    let sql = format!("SELECT host, count(w), max(w) FROM ({sql}) AS inner_rows GROUP BY host");
    Query { sql, answer: Answer::Bag(hosts.into_iter().map(total).collect()), operator }
}
