//! Random queries of each shape that has a tuned operator, with the model's answers.

mod aggregate;
mod asof;
mod scan;
mod window;

use std::cmp::Ordering;

use rand::Rng;
use rand::rngs::StdRng;

use crate::answer::{Answer, Choices, Value};
use crate::history::{Point, Table, pick};

pub struct Query {
    pub sql: String,
    pub answer: Answer,
    /// What its tuned plan must name.
    pub operator: &'static str,
}

pub fn random(left: &Table, right: &Table, rng: &mut StdRng) -> Query {
    match rng.random_range(0..12) {
        0..5 => aggregate::random(left, rng),
        5..8 => scan::random(left, rng),
        8 | 9 => window::random(left, rng),
        _ => asof::random(left, right, rng),
    }
}

/// An expression over one row.
type Scalar = (&'static str, fn(&Point) -> Value);

const HOST: Scalar = ("host", |p| p.host.into());
const ZONE: Scalar = ("zone", |p| p.zone.into());
const TS: Scalar = ("ts", |p| p.ts.into());
const V: Scalar = ("v", |p| p.v.into());
const N: Scalar = ("n", |p| p.n.into());
const S: Scalar = ("s", |p| p.s.into());

/// The tags that a window or a join goes by.
#[derive(Clone, Copy)]
struct Keys {
    host: bool,
    zone: bool,
}

impl Keys {
    fn random(rng: &mut StdRng) -> Self {
        let (host, zone) = pick(rng, &[(true, true), (true, true), (true, false), (true, false), (false, true)]);
        Self { host, zone }
    }

    fn names(self) -> Vec<&'static str> {
        [self.host.then_some("host"), self.zone.then_some("zone")].into_iter().flatten().collect()
    }

    fn of(self, point: &Point) -> (Option<&'static str>, Option<i64>) {
        (point.host.filter(|_| self.host), point.zone.filter(|_| self.zone))
    }

    /// Whether they tell apart all the series that `table` has ever had.
    fn single_out_series(self, table: &Table) -> bool {
        self.host && (self.zone || table.spread.host_settles_zone)
    }

    /// Whether two of `sorted`, which is in the order of these keys and time, agree on both.
    fn leave_ties(self, sorted: &[Point]) -> bool {
        sorted.windows(2).any(|pair| (self.of(&pair[0]), pair[0].ts) == (self.of(&pair[1]), pair[1].ts))
    }
}

/// `count`, `sum`, `avg`, `min` or `max`.
fn fold(function: &str, values: impl Iterator<Item = Value>) -> Value {
    let values: Vec<_> = values.filter(|value| *value != Value::Null).collect();
    let number = |value: &Value| match value {
        Value::Int(int) => *int as f64,
        Value::Float(float) => float.0,
        other => panic!("{other:?} is no number"),
    };
    let sum = || values.iter().map(number).sum::<f64>();
    match (function, values.first()) {
        ("count", _) => (values.len() as i64).into(),
        (_, None) => Value::Null,
        ("sum", Some(Value::Int(_))) => (sum() as i64).into(),
        ("sum", _) => sum().into(),
        ("avg", _) => (sum() / values.len() as f64).into(),
        ("min", _) => values.into_iter().min().into(),
        _ => values.into_iter().max().into(),
    }
}

/// Adds `ORDER BY` of `columns`, which must leave no ties that matter, in random directions; and perhaps `LIMIT`.
fn ordered(mut sql: String, columns: &[usize], mut rows: Vec<Choices>, rng: &mut StdRng) -> (String, Answer) {
    let keys: Vec<_> = columns.iter().map(|column| (*column, rng.random_bool(0.35), rng.random_bool(0.5))).collect();
    let key_sql = |(column, descending, nulls_first): &(usize, bool, bool)| {
        format!(
            "{}{} NULLS {}",
            column + 1,
            if *descending { " DESC" } else { "" },
            if *nulls_first { "FIRST" } else { "LAST" }
        )
    };
    sql += &format!(" ORDER BY {}", keys.iter().map(key_sql).collect::<Vec<_>>().join(", "));
    rows.sort_by(|a, b| {
        let compare = |&(column, descending, nulls_first): &(usize, bool, bool)| {
            let (a, b) = (&a[column][0], &b[column][0]);
            let reversed = if *a == Value::Null || *b == Value::Null { nulls_first } else { descending };
            if reversed { b.cmp(a) } else { a.cmp(b) }
        };
        keys.iter().map(compare).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    });
    if rng.random_bool(0.6) {
        let (limit, offset) = (pick(rng, &[1, 2, 5, 40, 3000]), pick(rng, &[0, 0, 3]));
        sql += &format!(" LIMIT {limit} OFFSET {offset}");
        rows = rows.into_iter().skip(offset).take(limit).collect();
    }
    (sql, Answer::Sequence(rows))
}
