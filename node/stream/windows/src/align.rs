//! Where windows begin, so that their edges are round times.

use tickwell_script_value::Type;

const SIXTIETHS: &[i64] = &[2, 3, 5, 10, 15, 20, 30, 60];
const THOUSANDTHS: &[i64] = &[2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000];

/// Round lengths in rising order: each list with its unit, and whether only `roundTime` allows it.
fn scales(ty: Type) -> &'static [(&'static [i64], i64, bool)] {
    match ty {
        Type::Minute | Type::Second | Type::DateTime => &[(SIXTIETHS, 1, false), (SIXTIETHS, 60, true)],
        Type::Time | Type::Timestamp => {
            &[(THOUSANDTHS, 1, false), (SIXTIETHS, 1000, false), (&[2, 5, 10, 15, 20, 30, 60], 60_000, true)]
        }
        Type::NanoTime | Type::NanoTimestamp => {
            &[(THOUSANDTHS, 1, false), (&[1, 10, 100, 1000], 1_000_000, true), (SIXTIETHS, 1_000_000_000, true)]
        }
        Type::Month => &[(&[12], 1, false)],
        _ => &[],
    }
}

/// The round time at or before `first`, from which windows follow each other by `step`.
pub(crate) fn origin(first: i64, ty: Type, step: i64, round_time: bool) -> i64 {
    let allowed = scales(ty).iter().filter(|(.., needs_rounding)| round_time || !needs_rounding);
    let mut lengths = allowed.flat_map(|(lengths, unit, _)| lengths.iter().map(move |length| length * unit));
    let longest = lengths.clone().last();
    first.saturating_sub(first.rem_euclid(lengths.find(|length| *length >= step).or(longest).unwrap_or(1)))
}
