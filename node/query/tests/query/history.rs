//! A table as a list of rows, and random changes made to both it and the database.
//!
//! Floats are multiples of a quarter, so that their sums are exact in any order.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMillisecondArray,
};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tickwell_model::Duplicates;

use crate::answer::Row;
use crate::conditions::Condition;
use crate::database::Database;

pub const COLUMNS: [&str; 6] = ["host", "zone", "ts", "v", "n", "s"];
pub const HOSTS: [Option<&str>; 5] = [Some("a"), Some("b"), Some("bc"), Some(""), None];
pub const ZONES: [Option<i64>; 3] = [Some(1), Some(2), None];

#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub host: Option<&'static str>,
    pub zone: Option<i64>,
    pub ts: i64,
    pub v: Option<f64>,
    pub n: Option<i64>,
    pub s: Option<&'static str>,
}

impl Point {
    pub fn row(&self) -> Row {
        vec![self.host.into(), self.zone.into(), self.ts.into(), self.v.into(), self.n.into(), self.s.into()]
    }

    pub fn series(&self) -> (Option<&'static str>, Option<i64>) {
        (self.host, self.zone)
    }
}

/// How rows are drawn.
#[derive(Clone, Debug)]
pub struct Spread {
    /// Times are these multiples of `step_ms`.
    pub steps: Range<i64>,
    pub step_ms: i64,
    /// The share of rows that go to one series.
    pub skew: f64,
    /// Whether a host is always in the same zone, so that it singles out a series.
    pub host_settles_zone: bool,
    pub null_share: f64,
    /// The share of floats that are NaN, infinite or -0.
    pub odd_share: f64,
}

impl Spread {
    pub fn time(&self, rng: &mut StdRng) -> i64 {
        rng.random_range(self.steps.clone()) * self.step_ms
    }

    fn point(&self, rng: &mut StdRng) -> Point {
        let (host, zone) = match rng.random_bool(self.skew) {
            true => (HOSTS[0], ZONES[0]),
            false if self.host_settles_zone => {
                let host = rng.random_range(0..HOSTS.len());
                (HOSTS[host], ZONES[host % ZONES.len()])
            }
            false => (pick(rng, &HOSTS), pick(rng, &ZONES)),
        };
        let v = match rng.random_bool(self.odd_share) {
            true => pick(rng, &[f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0]),
            false => f64::from(rng.random_range(-40..40)) / 4.0,
        };
        let (ts, n, s) =
            (self.time(rng), rng.random_range(-5..20), pick(rng, &["", "x", "yy", "a rather longer text"]));
        let mut present = || !rng.random_bool(self.null_share);
        Point { host, zone, ts, v: present().then_some(v), n: present().then_some(n), s: present().then_some(s) }
    }
}

pub fn pick<T: Clone>(rng: &mut StdRng, choices: &[T]) -> T {
    choices.choose(rng).unwrap().clone()
}

pub struct Table {
    pub name: &'static str,
    pub duplicates: Duplicates,
    pub spread: Spread,
    pub points: Vec<Point>,
}

impl Table {
    pub async fn create(database: &Database, name: &'static str, duplicates: Duplicates, spread: Spread) -> Self {
        let columns =
            "host STRING TAG, zone INT TAG, ts TIMESTAMP NOT NULL, v DOUBLE, n BIGINT, s STRING, TIMESTAMP KEY(ts)";
        database
            .run(&format!("CREATE TABLE {name} ({columns}) WITH (update_mode='{}')", duplicates.update_mode()))
            .await;
        Self { name, duplicates, spread, points: Vec::new() }
    }

    /// Makes one random change, and says which.
    pub async fn change(&mut self, database: &Database, rng: &mut StdRng, max_rows: usize) -> String {
        let (name, condition) = (self.name, Condition::all_of(2, &self.spread, rng));
        let filter = condition.sql("");
        let matching = self.points.iter_mut().filter(|point| condition.holds(point));
        let sql = match rng.random_range(0..12) {
            0..6 => {
                let rows = rng.random_range(1..=max_rows);
                self.insert(database, rng, rows).await;
                return format!("{rows} rows into {name}");
            }
            6 => {
                self.points.retain(|point| !condition.holds(point));
                format!("DELETE FROM {name} WHERE {filter}")
            }
            7 => {
                matching.for_each(|point| (point.n, point.v) = (point.n.map(|n| n + 1), None));
                format!("UPDATE {name} SET n = n + 1, v = NULL WHERE {filter}")
            }
            8..11 => format!("FLUSH TABLE {name}"),
            _ => format!("COMPACT TABLE {name}"),
        };
        database.run(&sql).await;
        sql
    }

    pub async fn insert(&mut self, database: &Database, rng: &mut StdRng, rows: usize) {
        let points: Vec<_> = (0..rows).map(|_| self.spread.point(rng)).collect();
        database.insert(self.name, batch(&points)).await;
        let key = |point: &Point| (point.series(), point.ts);
        let mut places: HashMap<_, _> = self.points.iter().map(key).zip(0..).collect();
        for new in points {
            let place = *places.entry(key(&new)).or_insert(self.points.len());
            match (self.points.get_mut(place), self.duplicates) {
                (None, _) | (_, Duplicates::All) => self.points.push(new),
                (Some(_), Duplicates::First) => {}
                (Some(old), Duplicates::Last) => *old = new,
                (Some(old), Duplicates::LastNonNull) => {
                    *old = Point { v: new.v.or(old.v), n: new.n.or(old.n), s: new.s.or(old.s), ..new };
                }
            }
        }
    }
}

fn batch(points: &[Point]) -> RecordBatch {
    let each = || points.iter();
    let columns: [ArrayRef; 6] = [
        Arc::new(each().map(|point| point.host).collect::<StringArray>()),
        Arc::new(each().map(|point| point.zone.map(|zone| zone as i32)).collect::<Int32Array>()),
        Arc::new(TimestampMillisecondArray::from_iter_values(each().map(|point| point.ts))),
        Arc::new(each().map(|point| point.v).collect::<Float64Array>()),
        Arc::new(each().map(|point| point.n).collect::<Int64Array>()),
        Arc::new(each().map(|point| point.s).collect::<StringArray>()),
    ];
    RecordBatch::try_from_iter(COLUMNS.into_iter().zip(columns)).unwrap()
}
