//! The intervals that a frequency such as `5min`, `2M` or `XNYS` cuts time into.

use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{Call, NULL_INT, Result, Type, Vector, cancel, ensure, invalid, memory};

use super::anchors::Anchors;
use super::days::{date, has_date};
use super::literal::with_date;
use super::markets::Market;
use super::periods::PERIODS;

const FIXED_RULES: [(&str, i64); 7] = [
    ("D", DAY_NS),
    ("H", 3_600_000_000_000),
    ("min", 60_000_000_000),
    ("S", 1_000_000_000),
    ("L", 1_000_000),
    ("U", 1_000),
    ("N", 1),
];

enum Scale {
    /// Positions are nanoseconds.
    Clock,
    /// Positions are the numbers of anchors.
    Calendar(Anchors),
}

/// Bin `k` lies between the positions `origin + k * width` and `origin + (k + 1) * width`.
pub struct Bins {
    scale: Scale,
    origin: i128,
    width: i128,
    closed_right: bool,
    labelled_right: bool,
    input_type: Type,
    pub label_type: Type,
}

fn nanoseconds(ty: Type, value: i64) -> i128 {
    let (days, nanos) = temporal::split(ty, value);
    i128::from(days) * i128::from(DAY_NS) + i128::from(nanos)
}

fn day_of(nanos: i128) -> i64 {
    nanos.div_euclid(DAY_NS.into()) as i64
}

/// The scale, the width, and whether bins are closed and labelled on the right by default.
fn parse_rule(rule: &str) -> Result<(Scale, i128, bool)> {
    let name = rule.trim_start_matches(|c: char| c.is_ascii_digit());
    let count = if name.len() == rule.len() { Some(1) } else { rule[..rule.len() - name.len()].parse::<i32>().ok() };
    let count =
        i128::from(count.filter(|count| *count > 0).ok_or_else(|| invalid!("the rule '{rule}' has no length"))?);
    if let Some((_, unit_ns)) = FIXED_RULES.iter().find(|(known, _)| *known == name) {
        return Ok((Scale::Clock, count * i128::from(*unit_ns), false));
    }
    if let Some(period) = PERIODS.iter().find(|period| !name.is_empty() && period.rule == name) {
        return Ok((Scale::Calendar(period.default_anchors()?), count, period.forward));
    }
    let unknown =
        |_| invalid!("rule must be a frequency such as 'D', '5min' or 'M', or a trading calendar, not '{rule}'");
    Ok((Scale::Calendar(Anchors::Market(Market::named(name).map_err(unknown)?)), count, false))
}

impl Bins {
    /// From the arguments `rule` and `closed`, which `label` and `origin` follow. `bounds` are the least and the
    /// greatest value, of type `ty`.
    pub fn new(call: &Call, [rule_at, closed_at]: [usize; 2], ty: Type, bounds: (i64, i64)) -> Result<Self> {
        ensure!(ty.is_temporal(), "expected dates or times, not {ty}");
        let (scale, width, right_by_rule) = parse_rule(&call.text(rule_at)?)?;
        let (first, last, day) = (nanoseconds(ty, bounds.0), nanoseconds(ty, bounds.1), i128::from(DAY_NS));
        let given = call.arg(closed_at + 2);
        let (origin, from_end) = match given.as_int().filter(|_| given.ty().is_temporal()) {
            Some(origin) => (nanoseconds(given.ty(), origin), false),
            None => match call.choice(closed_at + 2, &["start_day", "start", "epoch", "end", "end_day"])? {
                "start_day" => (first - first.rem_euclid(day), false),
                "start" => (first, false),
                "epoch" => (0, false),
                "end" => (last, true),
                _ => (last + (-last).rem_euclid(day), true),
            },
        };
        let sides = if right_by_rule || from_end { ["right", "left"] } else { ["left", "right"] };
        let closed_right = call.choice(closed_at, &sides)? == "right";
        let labelled_right = call.choice(closed_at + 1, &sides)? == "right";
        let (origin, label_type) = match &scale {
            Scale::Clock => (origin, label_type(ty, call.text(rule_at)?.ends_with('D'), [origin, width])),
            Scale::Calendar(anchors) => {
                ensure!(has_date(ty), "the rule needs dates, and {ty} has none");
                (anchors.nearest(day_of(origin), closed_right)?.into(), Type::Date)
            }
        };
        Ok(Self { scale, origin, width, closed_right, labelled_right, input_type: ty, label_type })
    }

    pub fn is_calendar(&self) -> bool {
        matches!(self.scale, Scale::Calendar(_))
    }

    /// The bin of a value that is not null.
    pub fn of(&self, value: i64) -> Result<i128> {
        let nanos = nanoseconds(self.input_type, value);
        let position = match &self.scale {
            Scale::Clock => nanos,
            Scale::Calendar(anchors) => anchors.nearest(day_of(nanos), self.closed_right)?.into(),
        };
        Ok((position - self.origin - i128::from(self.closed_right)).div_euclid(self.width))
    }

    pub fn label(&self, bin: i128) -> Result<i64> {
        let position = self.origin + (bin + i128::from(self.labelled_right)) * self.width;
        Ok(match &self.scale {
            Scale::Clock => {
                temporal::assemble(self.label_type, day_of(position), position.rem_euclid(DAY_NS.into()) as i64)
            }
            Scale::Calendar(anchors) => date(anchors.day(position as i64)?),
        })
    }

    /// The label of each value's bin.
    pub fn label_each(&self, values: &[i64]) -> Result<Vector> {
        let label = |value: &i64| if *value == NULL_INT { Ok(*value) } else { self.label(self.of(*value)?) };
        Ok(Vector::from_ints(self.label_type, values.iter().map(label).collect::<Result<_>>()?))
    }

    /// The labels of all bins from that of one value to that of a later one.
    pub fn labels_between(&self, (first, last): (i64, i64)) -> Result<Vector> {
        let (first, last) = (self.of(first)?, self.of(last)?);
        memory::admit(usize::try_from(last - first + 1).unwrap_or(usize::MAX), 2 * size_of::<i64>())?;
        let labels = (first..=last).map(|bin| cancel::check().and_then(|()| self.label(bin)));
        Ok(Vector::from_ints(self.label_type, labels.collect::<Result<_>>()?))
    }
}

/// The input's type if it can hold every edge, and otherwise the next finer one that can. Whole days are DATEs.
fn label_type(input: Type, in_days: bool, origin_and_width: [i128; 2]) -> Type {
    let holds = |ty: &Type| {
        temporal::unit_ns(*ty).is_some_and(|unit| origin_and_width.iter().all(|nanos| nanos % i128::from(unit) == 0))
    };
    let finer = [Type::Second, Type::Time, Type::NanoTime].map(|ty| if has_date(input) { with_date(ty) } else { ty });
    let days = (in_days && has_date(input)).then_some(Type::Date);
    days.into_iter().chain([input]).chain(finer).find(holds).unwrap_or(input)
}
