//! The ISO 8601 periods of HoraeDB's `time_bucket(time, 'PT5M')`.

use datafusion::common::{Result as DfResult, ScalarValue, plan_datafusion_err};

/// As an interval. `PT` stands before seconds, minutes or hours, and `P` before days, weeks, months or years.
pub(super) fn parse(period: &ScalarValue) -> DfResult<ScalarValue> {
    const SECOND_NS: i64 = 1_000_000_000;
    let text = period.try_as_str().flatten().unwrap_or("NULL");
    let interval = || {
        let (start, rest) = text.split_at(text.find(|character: char| character.is_ascii_digit())?);
        let (digits, unit) = rest.split_at(rest.find(|character: char| !character.is_ascii_digit())?);
        let count: i32 = digits.parse().ok()?;
        let seconds = |each: i64| i64::from(count).checked_mul(each * SECOND_NS);
        let (months, days, nanos) = match (start, unit) {
            ("PT", "S") => (0, 0, seconds(1)?),
            ("PT", "M") => (0, 0, seconds(60)?),
            ("PT", "H") => (0, 0, seconds(3_600)?),
            ("P", "D") => (0, count, 0),
            ("P", "W") => (0, count.checked_mul(7)?, 0),
            ("P", "M") => (count, 0, 0),
            ("P", "Y") => (count.checked_mul(12)?, 0, 0),
            _ => return None,
        };
        Some(ScalarValue::new_interval_mdn(months, days, nanos))
    };
    interval().ok_or_else(|| {
        plan_datafusion_err!(
            "'{text}' is not a period like PT30S, PT5M, PT1H, P1D, P1W, P1M or P1Y; an INTERVAL stands before the time"
        )
    })
}
