//! Splitting a series into trend, season and remainder (STL), and finding its outliers (ESD).

use crate::input::{Arguments, Domain};
use crate::numeric::law::Law;
use crate::numeric::local::{Points, robust_weights};
use crate::numeric::{mean, median, moved, position_of_max, variance};
use crate::output::{self, reals};
use crate::{Call, Library, Result, Value, check, ensure};

/// Turns the median absolute deviation of normal data into its standard deviation.
const MAD_TO_DEVIATION: f64 = 1.4826;

pub fn register(library: &mut Library) {
    library.add(
        "stl(data, period, sWindow, [sDegree=1], [sJump], [tWindow], [tDegree=1], [tJump], [lWindow], [lDegree=1], \
         [lJump], [robust=false], [inner], [outer])",
        stl,
    );
    library
        .add("esd(data, [hybrid=false], [maxAnomalies=0.1], [alpha=0.05])", |call| outliers(call, call.numbers(0)?, 1));
    library.add("seasonalEsd(data, period, [hybrid=false], [maxAnomalies=0.1], [alpha=0.05])", |call| {
        let (data, period) = series(call)?;
        let (seasonal, _) = Stl::new(period, None, data.len(), true).split(&data)?;
        outliers(call, moved(&data, -1.0, &seasonal), 2)
    });
}

#[derive(Clone, Copy)]
struct Smoother {
    window: usize,
    degree: usize,
    /// Only every so many points are fitted; those between are interpolated.
    jump: usize,
}

impl Smoother {
    fn new(window: usize, degree: usize) -> Self {
        Self { window: window | 1, degree, jump: window.div_ceil(10) }
    }

    /// Overrides the defaults by the arguments for the degree and the jump.
    fn read(self, call: &Call, degree_at: usize) -> Result<Self> {
        let degree = call.count_or(degree_at, self.degree)?;
        if degree > 2 {
            return Err(call.wrong(degree_at, "0, 1 or 2"));
        }
        Ok(Self { degree, jump: call.natural_or(degree_at + 1, self.jump)?, ..self })
    }

    /// The smoothed values, with one more before the first and after the last.
    fn smooth(self, y: &[f64], trust: &[f64]) -> Result<Vec<f64>> {
        let x: Vec<f64> = (0..y.len()).map(|at| at as f64).collect();
        let fit = |place| Points { x: &x, y, trust }.fit(place, self.window, self.degree);
        let (last, mut smooth) = (y.len() - 1, vec![fit(0.0).unwrap_or(y[0])]);
        while smooth.len() <= last {
            check()?;
            let from = smooth.len() - 1;
            let to = last.min(from + self.jump);
            let (start, end) = (smooth[from], fit(to as f64).unwrap_or(y[to]));
            smooth.extend((1..=to - from).map(|step| start + (end - start) * step as f64 / (to - from) as f64));
        }
        smooth.push(fit(y.len() as f64).unwrap_or(smooth[last]));
        smooth.insert(0, fit(-1.0).unwrap_or(smooth[0]));
        Ok(smooth)
    }
}

struct Stl {
    period: usize,
    /// The season is the same in every cycle.
    periodic: bool,
    season: Smoother,
    trend: Smoother,
    low_pass: Smoother,
    inner: usize,
    outer: usize,
}

fn moving_average(values: &[f64], window: usize) -> Vec<f64> {
    let mut sum: f64 = values[..window - 1].iter().sum();
    let slide = |span: &[f64]| {
        let total = sum + span[window - 1];
        sum = total - span[0];
        total / window as f64
    };
    values.windows(window).map(slide).collect()
}

impl Stl {
    fn new(period: usize, window: Option<usize>, len: usize, robust: bool) -> Self {
        let season = window.map_or(Smoother::new(10 * len, 0), |window| Smoother::new(window, 1));
        let trend = Smoother::new((1.5 * period as f64 / (1.0 - 1.5 / season.window as f64)).ceil() as usize, 1);
        let (inner, outer) = if robust { (1, 15) } else { (2, 0) };
        Self { period, periodic: window.is_none(), season, trend, low_pass: Smoother::new(period, 1), inner, outer }
    }

    /// The season and the trend.
    fn split(&self, data: &[f64]) -> Result<(Vec<f64>, Vec<f64>)> {
        let (mut seasonal, mut trend, mut trust) = (Vec::new(), vec![0.0; data.len()], vec![1.0; data.len()]);
        for _ in 0..=self.outer {
            for _ in 0..self.inner {
                seasonal = self.seasonal(&moved(data, -1.0, &trend), &trust)?;
                trend = self.trend.smooth(&moved(data, -1.0, &seasonal), &trust)?[1..=data.len()].to_vec();
            }
            trust = robust_weights(&moved(&moved(data, -1.0, &trend), -1.0, &seasonal)).1;
        }
        if self.periodic {
            let means: Vec<f64> = (0..self.period).map(|phase| mean(&self.phase(&seasonal, phase))).collect();
            seasonal = means.into_iter().cycle().take(data.len()).collect();
        }
        Ok((seasonal, trend))
    }

    fn phase(&self, values: &[f64], phase: usize) -> Vec<f64> {
        values[phase..].iter().step_by(self.period).copied().collect()
    }

    /// Smooths each phase across the cycles, then takes out what of that is trend.
    fn seasonal(&self, detrended: &[f64], trust: &[f64]) -> Result<Vec<f64>> {
        let mut cycles = vec![0.0; detrended.len() + 2 * self.period];
        for phase in 0..self.period {
            let smooth = self.season.smooth(&self.phase(detrended, phase), &self.phase(trust, phase))?;
            cycles[phase..].iter_mut().step_by(self.period).zip(smooth).for_each(|(cell, value)| *cell = value);
        }
        let level = moving_average(&moving_average(&moving_average(&cycles, self.period), self.period), 3);
        let level = self.low_pass.smooth(&level, &vec![1.0; level.len()])?;
        Ok(moved(&cycles[self.period..][..detrended.len()], -1.0, &level[1..]))
    }
}

fn series(call: &Call) -> Result<(Vec<f64>, usize)> {
    let (data, period) = (call.finite(0)?, call.natural(1)?);
    ensure!(period > 1 && data.len() >= 2 * period, "period must be at least 2, and data must cover two periods");
    Ok((data, period))
}

fn stl(call: &mut Call) -> Result<Value> {
    let (data, period) = series(call)?;
    let odd = |call: &Call, at| {
        call.natural(at)
            .ok()
            .filter(|size| size % 2 == 1 && *size > 1)
            .ok_or_else(|| call.wrong(at, "an odd integer above 1"))
    };
    let window = if call.arg(2).as_str() == Some("periodic") { None } else { Some(odd(call, 2)?) };
    let mut stl = Stl::new(period, window, data.len(), call.flag(11, false)?);
    let read = |default: Smoother, at| {
        call.optional(at, odd)?.map_or(default, |size| Smoother::new(size, 1)).read(call, at + 1)
    };
    (stl.season, stl.trend, stl.low_pass) = (stl.season.read(call, 3)?, read(stl.trend, 5)?, read(stl.low_pass, 8)?);
    (stl.inner, stl.outer) = (call.natural_or(12, stl.inner)?, call.count_or(13, stl.outer)?);
    let (seasonal, trend) = stl.split(&data)?;
    let rest = moved(&moved(&data, -1.0, &trend), -1.0, &seasonal);
    Ok(output::record(vec![("trend", reals(trend)), ("seasonal", reals(seasonal)), ("residuals", reals(rest))]))
}

/// Rosner's generalised test. The arguments `hybrid`, `maxAnomalies` and `alpha` start at `first`.
fn outliers(call: &Call, values: Vec<f64>, first: usize) -> Result<Value> {
    let (mut rows, mut values): (Vec<u32>, Vec<f64>) = (0..).zip(values).filter(|(_, value)| !value.is_nan()).unzip();
    let (hybrid, limit) = (call.flag(first, false)?, call.number_or(first + 1, Domain::Positive, 0.1)?);
    let alpha = call.number_or(first + 2, Domain::Level, 0.05)?;
    if limit >= 0.5 && (limit.fract() != 0.0 || 2.0 * limit >= values.len() as f64) {
        return Err(call.wrong(first + 1, "a share below 0.5, or a count below half the length of data"));
    }
    let (mut suspects, mut confirmed) = (Vec::new(), 0);
    for _ in 0..(if limit < 1.0 { limit * values.len() as f64 } else { limit }) as usize {
        check()?;
        let center = if hybrid { median(&values) } else { mean(&values) };
        let distances: Vec<f64> = values.iter().map(|value| (value - center).abs()).collect();
        let deviation = if hybrid { MAD_TO_DEVIATION * median(&distances) } else { variance(&values).sqrt() };
        let (farthest, n) = (position_of_max(&distances), values.len() as f64);
        let t = -Law::Student { df: n - 2.0 }.quantile(alpha / (2.0 * n));
        suspects.push(rows.remove(farthest));
        values.remove(farthest);
        if distances[farthest] > deviation * (n - 1.0) * t / (n * (n - 2.0 + t * t)).sqrt() {
            confirmed = suspects.len();
        }
    }
    suspects.truncate(confirmed);
    output::table(vec![("index", crate::Vector::from_rows(&suspects)), ("anoms", call.vector(0)?.take(&suspects))])
}
