//! Histograms of every kind as Prometheus' classic one: for each upper bound, the count of values up to it.

use tickwell_model::{Error, Result};

/// Prometheus' finest. Each bound is a series, and finer ones would hardly ever recur.
const MAX_SCALE: i32 = 8;
const MAX_BUCKETS: usize = 65_536;
const MAX_EXACT_COUNT: u64 = 1 << 53;

pub(crate) struct Distribution {
    pub buckets: Buckets,
    pub count: f64,
    pub sum: Option<f64>,
    pub min: Option<f64>,
    pub max: Option<f64>,
}

/// Rising upper bounds, each with the count up to it.
#[derive(Default)]
pub(crate) struct Buckets(Vec<(f64, f64)>);

/// Bucket `i` of a side holds the magnitudes from `2^(i / 2^scale)` to the start of the next. Indices rise.
pub(crate) struct Exponential {
    pub scale: i32,
    pub negative: Vec<(i64, f64)>,
    pub zero_threshold: f64,
    pub zero_count: f64,
    pub positive: Vec<(i64, f64)>,
}

impl Buckets {
    /// `counts` are those of the first buckets, and any others are empty.
    pub(crate) fn explicit(bounds: &[f64], counts: &[f64]) -> Result<Self> {
        check_number(bounds.len())?;
        if !bounds.is_sorted_by(|a, b| a < b) || bounds.iter().any(|bound| bound.is_nan()) {
            return Err(Error::invalid("a histogram's bounds must rise"));
        }
        let mut buckets = Self::default();
        for (position, bound) in bounds.iter().chain([&f64::INFINITY]).enumerate() {
            buckets.push(*bound, counts.get(position).copied().unwrap_or_default());
        }
        Ok(buckets)
    }

    /// A bucket that follows a gap also gives its lower bound, or quantiles would spread its values over the gap.
    pub(crate) fn exponential(of: &Exponential) -> Result<Self> {
        if of.zero_threshold.is_nan() || of.zero_threshold < 0.0 {
            return Err(Error::invalid(format!("a histogram's zero threshold cannot be {}", of.zero_threshold)));
        }
        let scale = of.scale.min(MAX_SCALE);
        let edges = |index: i64| {
            let index = index >> (of.scale - scale).min(63);
            [index, index + 1].map(|index| (index as f64 * (-f64::from(scale)).exp2()).exp2().max(of.zero_threshold))
        };
        let mut buckets = Self::default();
        for &(index, count) in of.negative.iter().rev() {
            let [near, far] = edges(index);
            buckets.push(-far, 0.0);
            buckets.push(-near, count);
        }
        if !of.negative.is_empty() {
            buckets.push(-of.zero_threshold, 0.0);
        }
        buckets.push(of.zero_threshold, of.zero_count);
        for &(index, count) in &of.positive {
            let [near, far] = edges(index);
            buckets.push(near, 0.0);
            buckets.push(far, count);
        }
        Ok(buckets)
    }

    /// A bound that does not rise, as after rounding, adds to the bucket before.
    fn push(&mut self, bound: f64, count: f64) {
        match self.0.last_mut() {
            Some((last, total)) if bound <= *last => *total += count,
            last => {
                let below = last.map_or(0.0, |(_, total)| *total);
                self.0.push((bound, below + count));
            }
        }
    }

    /// The last bound is infinite. Its count is at least `count`, which also has the values that lie in no bucket.
    pub(crate) fn cumulative(&self, count: f64) -> impl Iterator<Item = (f64, f64)> {
        let total = self.0.last().map_or(count, |(_, total)| total.max(count));
        self.0.iter().copied().filter(|(bound, _)| *bound < f64::INFINITY).chain([(f64::INFINITY, total)])
    }
}

pub(crate) fn check_number(buckets: usize) -> Result<()> {
    if buckets > MAX_BUCKETS {
        return Err(Error::invalid(format!("a histogram has at most {MAX_BUCKETS} buckets, not {buckets}")));
    }
    Ok(())
}

pub(crate) fn exact_count(count: u64) -> Result<f64> {
    if count > MAX_EXACT_COUNT {
        return Err(Error::invalid(format!("the count {count} is above 2^53, so a DOUBLE would round it")));
    }
    Ok(count as f64)
}

/// A bound or a quantile as a label's value, in the fewest digits that give it back.
pub(crate) fn label(number: f64) -> String {
    match number {
        f64::INFINITY => "+Inf".to_owned(),
        f64::NEG_INFINITY => "-Inf".to_owned(),
        0.0 => "0".to_owned(),
        _ if (1e-9..1e21).contains(&number.abs()) => number.to_string(),
        _ => format!("{number:e}"),
    }
}
