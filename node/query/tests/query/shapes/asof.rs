use std::collections::BTreeMap;

use rand::Rng;
use rand::rngs::StdRng;

use super::{Keys, N, Query, TS, fold};
use crate::answer::{Answer, Row, Value, exactly};
use crate::conditions::Condition;
use crate::history::{Point, Table, pick};

/// `sorted` is in the order of keys and time.
fn partner<'a>(point: &Point, op: &str, keys: Keys, sorted: &'a [Point]) -> Option<&'a Point> {
    let before = |time| sorted.partition_point(|other| (keys.of(other), other.ts) < (keys.of(point), time));
    let at = match op {
        ">=" => before(point.ts + 1).checked_sub(1)?,
        ">" => before(point.ts).checked_sub(1)?,
        "<=" => before(point.ts),
        _ => before(point.ts + 1),
    };
    let has_null = (keys.host && point.host.is_none()) || (keys.zone && point.zone.is_none());
    sorted.get(at).filter(|other| !has_null && keys.of(other) == keys.of(point))
}

pub fn random(left: &Table, right: &Table, rng: &mut StdRng) -> Query {
    let (on_left, on_right) =
        (Condition::random(left, rng), Condition::all_of(rng.random_range(0..2), &right.spread, rng));
    let op = pick(rng, &[">=", ">=", ">", "<=", "<"]);
    let keys = Keys::random(rng);
    let operator = if keys.single_out_series(right) { "SeriesAsof" } else { "Series" };
    let mut sorted = on_right.keep(&right.points);
    sorted.sort_by_key(|point| (keys.of(point), point.ts));
    // Where times tie, either row may be the partner.
    let value = if keys.leave_ties(&sorted) { TS } else { N };
    let matched_only = rng.random_bool(0.3);
    let row = |point: Point| {
        vec![point.host.into(), point.ts.into(), point.n.into(), partner(&point, op, keys, &sorted).map(value.1).into()]
    };
    let rows =
        on_left.keep(&left.points).into_iter().map(row).filter(|row: &Row| !matched_only || row[3] != Value::Null);

    let from = format!(
        "FROM {} l ASOF JOIN (SELECT * FROM {} WHERE {}) r MATCH_CONDITION (l.ts {op} r.ts) \
         ON {} WHERE {}{}",
        left.name,
        right.name,
        on_right.sql(""),
        keys.names().iter().map(|key| format!("l.{key} = r.{key}")).collect::<Vec<_>>().join(" AND "),
        on_left.sql("l."),
        if matched_only { format!(" AND r.{} IS NOT NULL", value.0) } else { String::new() },
    );
    if rng.random_bool(0.6) {
        let sql = format!("SELECT l.host, l.ts, l.n, r.{} AS partner {from}", value.0);
        return Query { sql, answer: Answer::Bag(rows.map(exactly).collect()), operator };
    }
    let mut hosts = BTreeMap::<Value, Vec<Row>>::new();
    rows.for_each(|row| hosts.entry(row[0].clone()).or_default().push(row));
    let total = |(host, rows): (Value, Vec<Row>)| {
        let of = |name, column: usize| fold(name, rows.iter().map(|row| row[column].clone()));
        exactly(vec![host, of("sum", 2), of("count", 3), of("min", 3)])
    };
    let sql = format!("SELECT l.host, sum(l.n), count(r.{0}), min(r.{0}) {from} GROUP BY l.host", value.0);
    Query { sql, answer: Answer::Bag(hosts.into_iter().map(total).collect()), operator }
}
