//! Cuts time into the numbered steps at which the windows of `interval` start.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{
    Duration, NULL_INT, Result, Scalar, Type, Unit, Value, bail, cancel, ensure, invalid, temporal,
};

use super::Interval;
use crate::invoke;

/// On either side of the origin. It is more than a thousand years of trading days.
const MAX_LISTED_STEPS: i32 = 1 << 18;

pub struct Axis {
    ty: Type,
    edges: Edges,
    closed_right: bool,
    /// How many steps long a window is.
    pub span: i64,
}

enum Edges {
    Even {
        origin: i64,
        step: i64,
    },
    /// Of months or trading days. The first is before all rows.
    Listed(Vec<i64>),
}

/// The time that `origin` stands for, given the first and last times of the rows.
pub fn origin_of(origin: &Value, ty: Type, (first, last): (i64, i64)) -> Result<i64> {
    let day = temporal::unit_ns(ty).map(|unit| temporal::DAY_NS / unit);
    let midnight = |time: i64, days: i64| day.map_or(0, |day| (time.div_euclid(day) + days).saturating_mul(day));
    Ok(match origin.as_str().or(origin.is_void().then_some("start_day")) {
        Some("start_day") => midnight(first, 0),
        Some("end_day") => midnight(last, 1),
        Some("start") => first,
        Some("end") => last,
        Some("epoch") if ty == Type::Month => 1970 * 12,
        Some("epoch") => 0,
        _ => match origin.as_int() {
            Some(time) if origin.ty() == ty || origin.ty().is_integral() && ty.is_integral() => time,
            _ => bail!("origin must be 'epoch', 'start', 'start_day', 'end', 'end_day' or a value of type {ty}"),
        },
    })
}

impl Axis {
    /// The windows must cover `ends`, and the rows lie within `data`.
    pub fn new(
        interval: &Interval,
        ty: Type,
        ends: (i64, i64),
        data: (i64, i64),
        interpreter: &mut Interpreter,
    ) -> Result<Self> {
        let origin = if interval.explicit_offset { ends.0 } else { origin_of(&interval.origin, ty, data)? };
        let duration = |value: &Value| value.as_scalar().and_then(Scalar::as_duration);
        let uneven = |value: &Value| {
            duration(value).filter(|duration| duration.unit.nanoseconds().is_none() && ty != Type::Month)
        };
        let (edges, length, step) = match (uneven(&interval.duration), uneven(&interval.step)) {
            (Some(length), Some(step)) if length.unit == step.unit && step.count > 0 => {
                let monthly = matches!(step.unit, Unit::Month | Unit::Year)
                    && interval.origin.is_void()
                    && !interval.explicit_offset;
                let month = temporal::convert(origin, ty, Type::Month);
                let first = if step.unit == Unit::Year { month - month.rem_euclid(12) } else { month };
                let origin = if monthly { temporal::convert(first, Type::Month, ty) } else { origin };
                let edges = listed(Scalar::int(ty, origin), step, ends, length.count / step.count, interpreter)?;
                (Edges::Listed(edges), length.count.into(), step.count.into())
            }
            _ => {
                let steps = |value: &Value| match duration(value) {
                    Some(duration) => temporal::steps(duration, ty),
                    None => value
                        .as_int()
                        .ok_or_else(|| invalid!("interval: duration and step must be integers or durations")),
                };
                let step = steps(&interval.step)?;
                (Edges::Even { origin, step }, steps(&interval.duration)?, step)
            }
        };
        ensure!(step > 0 && length > 0 && length % step == 0, "interval: duration must be a positive multiple of step");
        Ok(Self { ty, edges, closed_right: interval.closed_right, span: length / step })
    }

    /// The step that a time is in. That of a null is before all.
    pub fn cell(&self, time: i64) -> i64 {
        if time == NULL_INT {
            return NULL_INT;
        }
        let time = time - i64::from(self.closed_right);
        match &self.edges {
            Edges::Even { origin, step } => time.saturating_sub(*origin).div_euclid(*step).max(NULL_INT + 1),
            Edges::Listed(edges) => edges.partition_point(|edge| *edge <= time) as i64 - 1,
        }
    }

    /// Where a step starts.
    pub fn edge(&self, cell: i64) -> i64 {
        match &self.edges {
            Edges::Even { origin, step } if self.ty.is_temporal() => {
                temporal::step(self.ty, *origin, cell.saturating_mul(*step))
            }
            Edges::Even { origin, step } => origin.saturating_add(cell.saturating_mul(*step)),
            Edges::Listed(edges) => edges.get(cell as usize).copied().unwrap_or(NULL_INT),
        }
    }
}

/// The edges from before the first of `ends` to `span` steps after the last.
fn listed(
    origin: Scalar,
    step: Duration,
    ends: (i64, i64),
    span: i32,
    interpreter: &mut Interpreter,
) -> Result<Vec<i64>> {
    let mut edge = |number: i32| {
        cancel::check()?;
        ensure!(
            number.abs() <= MAX_LISTED_STEPS,
            "interval: the windows span more than {MAX_LISTED_STEPS} steps of {step}"
        );
        let too_far = || invalid!("interval: the windows reach beyond what {} can hold", origin.ty());
        let duration = Duration { count: step.count.checked_mul(number).ok_or_else(too_far)?, unit: step.unit };
        let moved = if number == 0 {
            origin.clone().into()
        } else {
            invoke(interpreter, "temporalAdd", [origin.clone().into(), duration.into()])?
        };
        Value::as_int(&moved).ok_or_else(too_far)
    };
    let mut number = 0;
    while edge(number)? >= ends.0 {
        number -= 1;
    }
    let (mut edges, mut beyond) = (Vec::new(), 0);
    while beyond < span {
        let next = edge(number)?;
        (number, beyond) = (number + 1, beyond + i32::from(next > ends.1));
        edges.push(next);
    }
    Ok(edges)
}
