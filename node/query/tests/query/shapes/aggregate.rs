use std::collections::BTreeMap;

use chrono::{DateTime, Datelike};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::{HOST, N, Query, S, Scalar, TS, V, ZONE, fold, ordered};
use crate::answer::{Answer, Choices, Row, Value, exactly};
use crate::conditions::Condition;
use crate::history::{Point, Table, pick};

const TAG_KEYS: [&[Scalar]; 6] = [
    &[],
    &[],
    &[HOST],
    &[ZONE],
    &[HOST, ZONE],
    &[("substr(host, 1, 1)", |p| p.host.map(|host| &host[..host.len().min(1)]).into())],
];
const BUCKETS: [Scalar; 7] = [
    TS,
    ("date_bin(INTERVAL '1 minute', ts)", |p| floor(p.ts, 60_000, 0)),
    // With an origin, `date_bin` gives nanoseconds.
    ("date_bin(INTERVAL '7 seconds', ts, TIMESTAMP '1970-01-01 00:00:03')", |p| {
        floor(p.ts * 1_000_000, 7_000_000_000, 3_000_000_000)
    }),
    ("time_bucket(INTERVAL '15 minutes', ts)", |p| floor(p.ts, 900_000, 0)),
    ("date_trunc('hour', ts)", |p| floor(p.ts, 3_600_000, 0)),
    ("time_bucket(INTERVAL '1 day', ts, '+02:00')", |p| floor(p.ts, 86_400_000, -7_200_000)),
    ("date_trunc('month', ts)", |p| {
        let first = DateTime::from_timestamp_millis(p.ts).unwrap().date_naive().with_day(1).unwrap();
        first.and_hms_opt(0, 0, 0).unwrap().and_utc().timestamp_millis().into()
    }),
];
const PRODUCT: Scalar = ("v * n", |p| p.v.zip(p.n).map(|(v, n)| v * n as f64).into());

fn floor(time: i64, width: i64, origin: i64) -> Value {
    (time - (time - origin).rem_euclid(width)).into()
}

#[derive(Clone, Copy)]
enum Call {
    Rows,
    Fold(&'static str, Scalar),
    /// Over the rows where `n > 3`.
    Filtered(&'static str, Scalar),
    Pick {
        last: bool,
        descending: bool,
        ignore_nulls: bool,
        value: Scalar,
    },
}

impl Call {
    fn random(rng: &mut StdRng) -> Self {
        match rng.random_range(0..10) {
            0 => Self::Rows,
            1 => Self::Fold("count", pick(rng, &[V, S, HOST, TS])),
            2..4 => Self::Fold(pick(rng, &["sum", "avg"]), pick(rng, &[V, N, PRODUCT, ZONE])),
            4..7 => Self::Fold(pick(rng, &["min", "max"]), pick(rng, &[V, V, N, TS, ZONE])),
            7 => Self::Filtered(pick(rng, &["count", "sum", "max"]), pick(rng, &[V, N])),
            _ => Self::pick(rng.random(), rng.random_bool(0.3), rng),
        }
    }

    fn pick(last: bool, ignore_nulls: bool, rng: &mut StdRng) -> Self {
        Self::Pick {
            last,
            descending: rng.random_bool(0.2),
            ignore_nulls,
            value: pick(rng, &[V, N, S, TS, PRODUCT, HOST]),
        }
    }

    fn sql(self) -> String {
        match self {
            Self::Rows => "count(*)".to_owned(),
            Self::Fold(name, value) => format!("{name}({})", value.0),
            Self::Filtered(name, value) => format!("{name}({}) FILTER (WHERE n > 3)", value.0),
            Self::Pick { last, descending, ignore_nulls, value } => {
                let name = if last == descending { "first_value" } else { "last_value" };
                let (order, nulls) =
                    (if descending { " DESC" } else { "" }, if ignore_nulls { " IGNORE NULLS" } else { "" });
                format!("{name}({} ORDER BY ts{order}){nulls}", value.0)
            }
        }
    }

    fn choices(self, points: &[&Point]) -> Vec<Value> {
        let points = points.iter().copied();
        match self {
            Self::Rows => vec![(points.len() as i64).into()],
            Self::Fold(name, value) => vec![fold(name, points.map(value.1))],
            Self::Filtered(name, value) => vec![fold(name, points.filter(|point| point.n > Some(3)).map(value.1))],
            Self::Pick { last, ignore_nulls, value, .. } => {
                let points = points.filter(|point| !ignore_nulls || value.1(point) != Value::Null);
                let times = points.clone().map(|point| point.ts);
                let Some(end) = (if last { times.max() } else { times.min() }) else { return vec![Value::Null] };
                points.filter(|point| point.ts == end).map(value.1).collect()
            }
        }
    }
}

pub fn random(table: &Table, rng: &mut StdRng) -> Query {
    let condition = Condition::random(table, rng);
    let mut keys = pick(rng, &TAG_KEYS).to_vec();
    keys.extend(rng.random_bool(0.6).then(|| pick(rng, &BUCKETS)));
    keys.shuffle(rng);
    let kind = rng.random_range(0..9);
    if kind == 8 {
        keys.clear();
    }
    let count = rng.random_range(usize::from(keys.is_empty())..=4);
    let call = |_| match kind {
        0 | 1 => Call::pick(true, false, rng),
        2 | 3 => Call::pick(rng.random(), false, rng),
        8 => pick(rng, &[Call::Rows, Call::Fold("min", TS), Call::Fold("max", TS)]),
        _ => Call::random(rng),
    };
    let calls: Vec<_> = (0..count).map(call).collect();
    let min_rows = if rng.random_bool(0.15) { 2 } else { 0 };

    let mut groups: BTreeMap<Row, Vec<&Point>> = keys.is_empty().then(Default::default).into_iter().collect();
    for point in table.points.iter().filter(|point| condition.holds(point)) {
        groups.entry(keys.iter().map(|key| key.1(point)).collect()).or_default().push(point);
    }
    groups.retain(|_, points| points.len() >= min_rows);
    let row = |(key, points): (Row, Vec<&Point>)| -> Choices {
        exactly(key).into_iter().chain(calls.iter().map(|call| call.choices(&points))).collect()
    };
    let rows = groups.into_iter().map(row).collect();

    let key_sql: Vec<_> = keys.iter().map(|key| key.0.to_owned()).collect();
    let outputs = key_sql.iter().cloned().chain(calls.iter().map(|call| call.sql()));
    let outputs: Vec<_> = outputs.enumerate().map(|(index, output)| format!("{output} AS c{index}")).collect();
    let mut sql = format!("SELECT {} FROM {} WHERE {}", outputs.join(", "), table.name, condition.sql(""));
    if !keys.is_empty() {
        sql += &format!(" GROUP BY {}", key_sql.join(", "));
    }
    if min_rows > 0 {
        sql += &format!(" HAVING count(*) >= {min_rows}");
    }
    let (sql, answer) = match !keys.is_empty() && rng.random_bool(0.7) {
        true => ordered(sql, &Vec::from_iter(0..keys.len()), rows, rng),
        false => (sql, Answer::Bag(rows)),
    };
    // Grouping by the time itself is left to DataFusion in some orders.
    Query { sql, answer, operator: if key_sql.iter().any(|key| key == TS.0) { "Series" } else { "SeriesAggregate" } }
}
