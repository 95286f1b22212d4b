//! Searches along one variable: Brent's root finder and the golden-section minimiser.

use crate::{Result, check};

pub type Curve<'a> = &'a dyn Fn(f64) -> Result<f64>;

pub enum Root {
    Found(f64),
    SameSign,
    Unconverged(f64),
}

#[derive(Clone, Copy)]
pub struct Precision {
    pub absolute: f64,
    pub relative: f64,
    pub max_steps: usize,
}

impl Precision {
    pub const DEFAULT: Self = Self { absolute: 2e-12, relative: 4.0 * f64::EPSILON, max_steps: 100 };
}

#[derive(Clone, Copy)]
struct Point {
    x: f64,
    y: f64,
}

pub fn brent(curve: Curve, start: f64, end: f64, precision: Precision) -> Result<Root> {
    let at = |x| curve(x).map(|y| Point { x, y });
    let (mut previous, mut best) = (at(start)?, at(end)?);
    if let Some(zero) = [previous, best].iter().find(|point| point.y == 0.0) {
        return Ok(Root::Found(zero.x));
    }
    if previous.y.signum() != -best.y.signum() {
        return Ok(Root::SameSign);
    }
    let (mut opposite, mut step, mut earlier_step) = (previous, 0.0, 0.0);
    for _ in 0..precision.max_steps {
        check()?;
        if previous.y.signum() != best.y.signum() {
            opposite = previous;
            step = best.x - previous.x;
            earlier_step = step;
        }
        if opposite.y.abs() < best.y.abs() {
            (previous, best, opposite) = (best, opposite, best);
        }
        let tolerance = (precision.absolute + precision.relative * best.x.abs()) / 2.0;
        let half = (opposite.x - best.x) / 2.0;
        if best.y == 0.0 || half.abs() < tolerance {
            return Ok(Root::Found(best.x));
        }
        let guess = interpolated_step(previous, best, opposite);
        let trusted = earlier_step.abs() > tolerance
            && best.y.abs() < previous.y.abs()
            && 2.0 * guess.abs() < earlier_step.abs().min(3.0 * half.abs() - tolerance);
        (earlier_step, step) = if trusted { (step, guess) } else { (half, half) };
        previous = best;
        best = at(best.x + if step.abs() > tolerance { step } else { tolerance.copysign(half) })?;
    }
    Ok(Root::Unconverged(best.x))
}

/// The secant step through two points, or the inverse quadratic one through three.
fn interpolated_step(previous: Point, best: Point, opposite: Point) -> f64 {
    let slope = |other: Point| (other.y - best.y) / (other.x - best.x);
    if previous.x == opposite.x {
        return -best.y / slope(previous);
    }
    let (near, far) = (slope(previous), slope(opposite));
    -best.y * (opposite.y * far - previous.y * near) / (far * near * (opposite.y - previous.y))
}

/// The minimum of a curve with one valley, which is first bracketed by walking downhill from `start` and `end`.
pub fn valley(curve: Curve, mut start: f64, mut end: f64) -> Result<f64> {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    if curve(end)? > curve(start)? {
        (start, end) = (end, start);
    }
    for _ in 0..60 {
        let beyond = end + (end - start) / GOLDEN;
        if curve(beyond)? < curve(end)? {
            (start, end) = (end, beyond);
        } else {
            end = beyond;
            break;
        }
    }
    let mut inner = start + GOLDEN * (end - start);
    let mut lowest = curve(inner)?;
    for _ in 0..55 {
        check()?;
        let probe = start + GOLDEN * (inner - start);
        let height = curve(probe)?;
        if height < lowest {
            (end, inner, lowest) = (inner, probe, height);
        } else {
            (start, end) = (end, probe);
        }
    }
    Ok(inner)
}
