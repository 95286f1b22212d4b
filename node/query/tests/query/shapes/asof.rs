use std::collections::BTreeMap;

use rand::Rng;
use rand::rngs::StdRng;
use tickwell_model::Duplicates;

use super::{N, Query, TS, fold};
use crate::answer::{Answer, Row, Value, exactly};
use crate::conditions::Condition;
use crate::history::{Point, Table, pick};

/// `sorted` is in the order of series and time.
fn partner<'a>(point: &Point, op: &str, sorted: &'a [Point]) -> Option<&'a Point> {
    let before = |time| sorted.partition_point(|other| (other.series(), other.ts) < (point.series(), time));
    let at = match op {
        ">=" => before(point.ts + 1).checked_sub(1)?,
        ">" => before(point.ts).checked_sub(1)?,
        "<=" => before(point.ts),
        _ => before(point.ts + 1),
    };
    sorted.get(at).filter(|other| point.host.is_some() && point.zone.is_some() && other.series() == point.series())
}

pub fn random(left: &Table, right: &Table, rng: &mut StdRng) -> Query {
    let (on_left, on_right) =
        (Condition::random(&left.spread, rng), Condition::all_of(rng.random_range(0..2), &right.spread, rng));
    let op = pick(rng, &[">=", ">=", ">", "<=", "<"]);
    // Where times tie, either row may be the partner.
    let value = if right.duplicates == Duplicates::All { TS } else { N };
    let mut sorted = on_right.keep(&right.points);
    sorted.sort_by_key(|point| (point.series(), point.ts));
    let matched_only = rng.random_bool(0.3);
    let row = |point: Point| {
        vec![point.host.into(), point.ts.into(), point.n.into(), partner(&point, op, &sorted).map(value.1).into()]
    };
    let rows =
        on_left.keep(&left.points).into_iter().map(row).filter(|row: &Row| !matched_only || row[3] != Value::Null);

    let from = format!(
        "FROM {} l ASOF JOIN (SELECT * FROM {} WHERE {}) r MATCH_CONDITION (l.ts {op} r.ts) \
         ON l.host = r.host AND l.zone = r.zone WHERE {}{}",
        left.name,
        right.name,
        on_right.sql(""),
        on_left.sql("l."),
        if matched_only { format!(" AND r.{} IS NOT NULL", value.0) } else { String::new() },
    );
    if rng.random_bool(0.6) {
        let sql = format!("SELECT l.host, l.ts, l.n, r.{} AS partner {from}", value.0);
        return Query { sql, answer: Answer::Bag(rows.map(exactly).collect()), operator: "SeriesAsof" };
    }
    let mut hosts = BTreeMap::<Value, Vec<Row>>::new();
    rows.for_each(|row| hosts.entry(row[0].clone()).or_default().push(row));
    let total = |(host, rows): (Value, Vec<Row>)| {
        let of = |name, column: usize| fold(name, rows.iter().map(|row| row[column].clone()));
        exactly(vec![host, of("sum", 2), of("count", 3), of("min", 3)])
    };
    let sql = format!("SELECT l.host, sum(l.n), count(r.{0}), min(r.{0}) {from} GROUP BY l.host", value.0);
    Query { sql, answer: Answer::Bag(hosts.into_iter().map(total).collect()), operator: "SeriesAsof" }
}
