//! Random `WHERE` conditions, each as SQL and as a function.

use std::cmp::Ordering;

use chrono::DateTime;
use rand::Rng;
use rand::rngs::StdRng;

use crate::answer::Float;
use crate::history::{Point, Spread, Table, pick};

type Comparison = (&'static str, fn(Ordering) -> bool);

const COMPARISONS: [Comparison; 6] = [
    ("<", Ordering::is_lt),
    ("<=", Ordering::is_le),
    (">", Ordering::is_gt),
    (">=", Ordering::is_ge),
    ("<>", Ordering::is_ne),
    ("=", Ordering::is_eq),
];

pub struct Condition {
    /// With `@` in front of each column.
    text: String,
    /// Whether it is true, as against false or NULL.
    test: Box<dyn Fn(&Point) -> bool + Send + Sync>,
}

impl Condition {
    fn new(text: impl Into<String>, test: impl Fn(&Point) -> bool + Send + Sync + 'static) -> Self {
        Self { text: text.into(), test: Box::new(test) }
    }

    /// `qualifier` is empty, or a table's alias and a dot.
    pub fn sql(&self, qualifier: &str) -> String {
        self.text.replace('@', qualifier)
    }

    pub fn holds(&self, point: &Point) -> bool {
        (self.test)(point)
    }

    pub fn keep(&self, points: &[Point]) -> Vec<Point> {
        points.iter().filter(|point| self.holds(point)).copied().collect()
    }

    /// A condition for a query of `table` as it is now.
    pub fn random(table: &Table, rng: &mut StdRng) -> Self {
        let plain = Self::all_of(rng.random_range(0..=3), &table.spread, rng);
        if rng.random_bool(0.15) { plain.and(Self::by_subquery(table, rng)) } else { plain }
    }

    fn and(self, other: Self) -> Self {
        Self::new(format!("{} AND {}", self.text, other.text), move |p| self.holds(p) && other.holds(p))
    }

    /// Compares the time with one that lies some way inside the first or the last of some rows.
    fn by_subquery(table: &Table, rng: &mut StdRng) -> Self {
        let inner = Self::all_of(rng.random_range(0..2), &table.spread, rng);
        let times = table.points.iter().filter(|point| inner.holds(point)).map(|point| point.ts);
        let ms = pick(rng, &[0, 1, 30]) * table.spread.step_ms;
        let (end, sign, bound) = match rng.random() {
            true => ("max", '-', times.max().map(|last| last - ms)),
            false => ("min", '+', times.min().map(|first| first + ms)),
        };
        let ((op, passes), name, filter) = (pick(rng, &COMPARISONS), table.name, inner.sql(""));
        let sql = format!("@ts {op} (SELECT {end}(ts) FROM {name} WHERE {filter}) {sign} INTERVAL '{ms} milliseconds'");
        Self::new(sql, move |p| bound.is_some_and(|bound| passes(p.ts.cmp(&bound))))
    }

    pub fn all_of(count: usize, spread: &Spread, rng: &mut StdRng) -> Self {
        (0..count).map(|_| Self::one(spread, rng)).reduce(Self::and).unwrap_or_else(|| Self::new("true", |_| true))
    }

    fn one(spread: &Spread, rng: &mut StdRng) -> Self {
        match rng.random_range(0..7) {
            0 | 1 => Self::on_tags(rng),
            2 | 3 => Self::on_time(spread, rng),
            4 | 5 => Self::on_fields(rng),
            _ => {
                let (a, b) = (Self::one(spread, rng), Self::one(spread, rng));
                Self::new(format!("({} OR {})", a.text, b.text), move |p| a.holds(p) || b.holds(p))
            }
        }
    }

    fn on_tags(rng: &mut StdRng) -> Self {
        let host = pick(rng, &["a", "a", "b", "", "absent"]);
        match rng.random_range(0..9) {
            8 => Self::new(format!("@host IN ('{host}', NULL, 'a')"), move |p| {
                p.host == Some(host) || p.host == Some("a")
            }),
            0 => Self::new(format!("@host = '{host}'"), move |p| p.host == Some(host)),
            1 => Self::new(format!("@host = '{host}' AND @zone = 1"), move |p| p.series() == (Some(host), Some(1))),
            2 => Self::new(format!("@host <> '{host}'"), move |p| p.host.is_some_and(|own| own != host)),
            3 => Self::new(format!("@host IN ('{host}', 'bc', 'x', 'y')"), move |p| {
                p.host == Some(host) || p.host == Some("bc")
            }),
            4 => Self::new("@host IS NULL", |p| p.host.is_none()),
            5 => Self::new("@host LIKE 'b%'", |p| p.host.is_some_and(|own| own.starts_with('b'))),
            6 => Self::new("(@zone IS DISTINCT FROM 2)", |p| p.zone != Some(2)),
            _ => {
                Self::new("length(@host) = @zone", |p| p.zone.is_some() && p.host.map(|own| own.len() as i64) == p.zone)
            }
        }
    }

    fn on_time(spread: &Spread, rng: &mut StdRng) -> Self {
        let (ms, other) = (spread.time(rng), spread.time(rng));
        let (op, passes) = pick(rng, &COMPARISONS);
        let text = |us| DateTime::from_timestamp_micros(us).unwrap().naive_utc();
        match rng.random_range(0..5) {
            0 | 1 => Self::new(format!("@ts {op} '{}'", text(ms * 1000)), move |p| passes(p.ts.cmp(&ms))),
            2 => Self::new(format!("TIMESTAMP '{}' {op} @ts", text(ms * 1000)), move |p| passes(ms.cmp(&p.ts))),
            3 => {
                // Between two of the column's ticks.
                let us = ms * 1000 + pick(rng, &[-500, 500]);
                let sql = format!("CAST(@ts AS TIMESTAMP(6)) {op} CAST('{}' AS TIMESTAMP(6))", text(us));
                Self::new(sql, move |p| passes((p.ts * 1000).cmp(&us)))
            }
            _ => {
                let range = ms.min(other)..=ms.max(other);
                let sql = format!("@ts BETWEEN '{}' AND '{}'", text(range.start() * 1000), text(range.end() * 1000));
                Self::new(sql, move |p| range.contains(&p.ts))
            }
        }
    }

    fn on_fields(rng: &mut StdRng) -> Self {
        let (op, passes) = pick(rng, &COMPARISONS);
        let (v, n) = (pick(rng, &[-9.5, -2.0, 0.0, 0.25, 9.0]), rng.random_range(-5..20));
        match rng.random_range(0..12) {
            10 | 11 => Self::new(format!("(@v {op} {v:?} OR @v IS NULL)"), move |p| {
                p.v.is_none_or(|own| passes(Float(own).cmp(&Float(v))))
            }),
            // Nearly all rows pass, in long stretches.
            8 | 9 => Self::new("(@v IS NULL OR @v <> 1.25)", |p| p.v != Some(1.25)),
            0..3 => {
                Self::new(format!("@v {op} {v:?}"), move |p| p.v.is_some_and(|own| passes(Float(own).cmp(&Float(v)))))
            }
            3 | 4 => Self::new(format!("{n} {op} @n"), move |p| p.n.is_some_and(|own| passes(n.cmp(&own)))),
            5 => Self::new("@n % 3 = @zone", |p| p.zone.is_some() && p.n.map(|own| own % 3) == p.zone),
            6 => Self::new("@v IS NOT NULL", |p| p.v.is_some()),
            _ => Self::new("@s <> 'x'", |p| p.s.is_some_and(|own| own != "x")),
        }
    }
}
