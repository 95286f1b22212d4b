//! What engines do alike with columns: find that of the time, and measure its steps.

use tickwell_script_value::{Frame, Result, Type, ensure, temporal};

const MILLISECOND_NS: i64 = 1_000_000;
const MONTH_NS: i64 = 31 * temporal::DAY_NS;
/// A few such lengths can be added to any time of the clock.
const MAX_MILLISECONDS: i128 = 1 << 55;

/// The position and the type of a column of times.
pub fn time_column(layout: &Frame, name: &str, allows_integers: bool) -> Result<(usize, Type)> {
    let at = layout.position(name)?;
    let declared = layout.columns()[at].declared();
    let is_time = !declared.array && (declared.ty.is_temporal() || allows_integers && declared.ty.is_integral());
    let wanted = if allows_integers { "temporal or integral" } else { "temporal" };
    ensure!(is_time, "the time column '{name}' must be {wanted}, not {declared}");
    Ok((at, declared.ty))
}

/// How long one step of a time column takes. Integers count as milliseconds.
pub fn step_ns(ty: Type) -> i64 {
    temporal::unit_ns(ty).unwrap_or(if ty == Type::Month { MONTH_NS } else { MILLISECOND_NS })
}

/// How long so many steps take, rounded up.
pub fn milliseconds(ty: Type, steps: i64) -> i64 {
    let (nanoseconds, unit) = (i128::from(steps) * i128::from(step_ns(ty)), i128::from(MILLISECOND_NS));
    (nanoseconds + unit - 1).div_euclid(unit).clamp(-MAX_MILLISECONDS, MAX_MILLISECONDS) as i64
}
