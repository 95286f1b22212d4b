//! Adaptive Gauss-Legendre integration over finite and infinite ranges.

use std::f64::consts::PI;
use std::sync::LazyLock;

use super::roots::Curve;
use crate::{Result, check};

const NODES: usize = 10;
const MAX_PIECES: usize = 400;
const WANTED_ERROR: f64 = 1e-11;
/// An integral whose error stays above this share of its size is taken to diverge.
const ACCEPTED_ERROR: f64 = 1e-6;

/// The roots of the Legendre polynomial, found by Newton's method, each with its weight.
static RULE: LazyLock<[(f64, f64); NODES]> = LazyLock::new(|| {
    let degree = NODES as f64;
    std::array::from_fn(|at| {
        let (mut x, mut slope) = ((PI * (at as f64 + 0.75) / (degree + 0.5)).cos(), 1.0);
        for _ in 0..8 {
            let raise =
                |(lower, value): (f64, f64), n: f64| (value, ((2.0 * n - 1.0) * x * value - (n - 1.0) * lower) / n);
            let (lower, value) = (2..=NODES).map(|n| n as f64).fold((1.0, x), raise);
            slope = degree * (x * value - lower) / (x * x - 1.0);
            x -= value / slope;
        }
        (x, 2.0 / ((1.0 - x * x) * slope * slope))
    })
});

struct Piece {
    start: f64,
    end: f64,
    halves: [f64; 2],
    error: f64,
}

fn gauss(curve: Curve, start: f64, end: f64) -> Result<f64> {
    let (middle, half) = ((start + end) / 2.0, (end - start) / 2.0);
    RULE.iter().map(|(node, weight)| Ok(half * weight * curve(middle + half * node)?)).sum()
}

fn piece(curve: Curve, start: f64, end: f64, whole: f64) -> Result<Piece> {
    let middle = (start + end) / 2.0;
    let halves = [gauss(curve, start, middle)?, gauss(curve, middle, end)?];
    Ok(Piece { start, end, halves, error: (halves[0] + halves[1] - whole).abs() })
}

/// Integrates from 0 to 1, always halving the piece with the largest error.
fn over_unit_range(curve: Curve) -> Result<f64> {
    // Two pieces of unequal width, so that the halves of a pole in the middle cannot cancel unnoticed.
    let first = |start, end| piece(curve, start, end, gauss(curve, start, end)?);
    let mut pieces = vec![first(0.0, 0.4375)?, first(0.4375, 1.0)?];
    loop {
        check()?;
        let sum = |part: fn(&Piece) -> f64| pieces.iter().map(part).sum::<f64>();
        let (total, error) = (sum(|piece| piece.halves[0] + piece.halves[1]), sum(|piece| piece.error));
        let size = sum(|piece| piece.halves[0].abs() + piece.halves[1].abs());
        let worst = super::position_of_max(&pieces.iter().map(|piece| piece.error).collect::<Vec<_>>());
        let Piece { start, end, halves, .. } = pieces[worst];
        let exhausted = pieces.len() >= MAX_PIECES || end - start < 1e-7 * end.min(1.0) && end > 1.0 - 1e-6;
        if !error.is_finite() || error <= WANTED_ERROR * size || exhausted {
            return Ok(if error <= ACCEPTED_ERROR * size { total } else { f64::NAN });
        }
        let middle = (start + end) / 2.0;
        pieces[worst] = piece(curve, start, middle, halves[0])?;
        pieces.push(piece(curve, middle, end, halves[1])?);
    }
}

/// The integral, or NaN if it diverges or the curve is undefined somewhere. Either end may be infinite.
pub fn integrate(curve: Curve, start: f64, end: f64) -> Result<f64> {
    if start == end || start.is_nan() || end.is_nan() {
        return Ok(if start == end { 0.0 } else { f64::NAN });
    }
    if start > end {
        return Ok(-integrate(curve, end, start)?);
    }
    let outwards = |from: f64, sign: f64| -> Result<f64> {
        let unit = from.abs().max(1.0);
        let near = integrate(curve, from, (from + sign * unit).clamp(f64::MIN, f64::MAX))? * sign;
        Ok(near + over_unit_range(&|t| Ok(curve(from + sign * unit / (t * t))? * 2.0 * unit / t.powi(3)))?)
    };
    match (start.is_finite(), end.is_finite()) {
        // This substitution is flat at both ends, which tames the likes of 1/sqrt(x) there.
        (true, true) => over_unit_range(&|t| {
            Ok(curve(start + (end - start) * t * t * (3.0 - 2.0 * t))? * (end - start) * 6.0 * t * (1.0 - t))
        }),
        (true, false) => outwards(start, 1.0),
        (false, true) => outwards(end, -1.0),
        (false, false) => Ok(outwards(0.0, 1.0)? + outwards(0.0, -1.0)?),
    }
}
