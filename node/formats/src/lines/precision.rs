//! The unit of a line's time.

use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::types::{sql_name, tick_ns};
use tickwell_model::{Error, Result};

use super::excerpt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Precision {
    step_ns: i64,
}

impl Precision {
    pub const NANOSECONDS: Self = Self { step_ns: 1 };
    const MICROSECONDS: Self = Self { step_ns: 1_000 };
    pub const MILLISECONDS: Self = Self { step_ns: 1_000_000 };

    pub fn parse(name: &str) -> Result<Self> {
        Ok(match name {
            "ns" | "n" => Self::NANOSECONDS,
            "us" | "u" | "µ" | "µs" => Self::MICROSECONDS,
            "ms" => Self::MILLISECONDS,
            "s" => Self { step_ns: 1_000_000_000 },
            "m" => Self { step_ns: 60_000_000_000 },
            "h" => Self { step_ns: 3_600_000_000_000 },
            _ => {
                let known = "ns, us, ms, s, m and h";
                return Err(Error::invalid(format!("unknown precision {}; there are {known}", excerpt(name))));
            }
        })
    }
}

/// How the lines of one request get their times.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    unit: TimeUnit,
    ticks_in_step: i64,
    now_in_steps: i64,
}

impl Timing {
    /// Times are kept in `coarsest`, unless `given` is finer. A line without one gets the present, in whole steps.
    pub fn new(given: Precision, coarsest: Precision) -> Self {
        let unit = match given.min(coarsest) {
            Precision::NANOSECONDS => TimeUnit::Nanosecond,
            Precision::MICROSECONDS => TimeUnit::Microsecond,
            _ => TimeUnit::Millisecond,
        };
        let ticks_in_step = given.step_ns / tick_ns(&DataType::Timestamp(unit, None)).unwrap_or(1);
        let now_ns = chrono::Utc::now().timestamp_nanos_opt().unwrap_or(i64::MAX);
        Self { unit, ticks_in_step, now_in_steps: now_ns / given.step_ns }
    }

    pub(super) fn unit(self) -> TimeUnit {
        self.unit
    }

    /// `text` is what follows a line's fields.
    pub(super) fn time(self, text: &str) -> Result<i64> {
        let steps = if text.is_empty() { Some(self.now_in_steps) } else { text.parse().ok() };
        steps.and_then(|steps| steps.checked_mul(self.ticks_in_step)).ok_or_else(|| self.refusal(text))
    }

    #[cold]
    fn refusal(self, text: &str) -> Error {
        let range = sql_name(&DataType::Timestamp(self.unit, None));
        Error::invalid(match text.parse::<i128>() {
            Ok(_) => format!("the time {} is beyond the range of {range}; is the precision right?", excerpt(text)),
            Err(_) => format!("the time {} is not a whole number", excerpt(text)),
        })
    }
}
