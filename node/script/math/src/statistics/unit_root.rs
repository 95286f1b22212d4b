//! The augmented Dickey-Fuller test, and Engle and Granger's test of cointegration.

use std::f64::consts::TAU;

use super::mackinnon;
use crate::input::{Arguments, require_same_len};
use crate::numeric::dense;
use crate::numeric::least_squares::{LeastSquares, residuals};
use crate::numeric::special::normal_quantile;
use crate::numeric::{ascending, dot};
use crate::output::{reals, record};
use crate::{Call, Library, Result, Value, ensure};

pub fn register(library: &mut Library) {
    library
        .add("adfuller(X, [maxLag], [regression='c'], [autoLag='aic'], [store=false], [regResults=false])", adfuller);
    library.add("coint(Y0, Y1, [trend='c'], [method='aeg'], [maxLag], [autoLag='aic'])", cointegration);
}

const RULES: [&str; 4] = ["aic", "bic", "tstat", "max"];

/// The number of trend terms: a constant, then time, then its square.
fn trend_terms(call: &Call, at: usize) -> Result<usize> {
    let trend = call.choice(at, &["c", "ct", "ctt", "n"])?;
    Ok(if trend == "n" { 0 } else { trend.len() })
}

/// A regression of the differences on the last level, on earlier differences, and on the trend.
struct Fit {
    lags: usize,
    observations: usize,
    beta: Vec<f64>,
    t: Vec<f64>,
    aic: f64,
    bic: f64,
}

impl Fit {
    /// Leaves out the first `skipped` differences, which must be at least `lags`.
    fn new(x: &[f64], lags: usize, skipped: usize, terms: usize) -> Result<Self> {
        let target: Vec<f64> = x[skipped..].windows(2).map(|pair| pair[1] - pair[0]).collect();
        let design = dense::build(target.len(), 1 + lags + terms, &|row, column| match column {
            0 => x[skipped + row],
            lag if lag <= lags => x[skipped + row + 1 - lag] - x[skipped + row - lag],
            _ => (row as f64 + 1.0).powi((column - lags - 1) as i32),
        })?;
        let fit = LeastSquares::new(design.clone(), &target)?;
        let misses = residuals(&design, &target, &fit.beta);
        let (squares, n, rank) = (dot(&misses, &misses), target.len() as f64, fit.rank as f64);
        let t =
            fit.beta.iter().zip(fit.standard_errors(squares / (n - rank))).map(|(beta, error)| beta / error).collect();
        let misfit = n * ((TAU * squares / n).ln() + 1.0);
        Ok(Self {
            lags,
            observations: target.len(),
            t,
            beta: fit.beta,
            aic: misfit + 2.0 * rank,
            bic: misfit + n.ln() * rank,
        })
    }

    fn record(&self) -> Value {
        record(vec![
            ("lags", self.lags.into()),
            ("params", reals(self.beta.clone())),
            ("tValues", reals(self.t.clone())),
            ("aic", self.aic.into()),
            ("bic", self.bic.into()),
        ])
    }
}

struct Test {
    fit: Fit,
    max_lag: usize,
    /// The regressions that competed, all on the same rows, and the winner's criterion.
    candidates: Vec<Fit>,
    criterion: Option<f64>,
}

fn dickey_fuller(x: &[f64], max_lag: Option<usize>, terms: usize, rule: &str) -> Result<Test> {
    ensure!(x.iter().any(|value| *value != x[0]), "the values of the series must not all be equal");
    ensure!(x.len() / 2 > terms, "the series is too short for this trend");
    let most = x.len() / 2 - terms - 1;
    let max_lag = max_lag.unwrap_or(most.min((12.0 * (x.len() as f64 / 100.0).powf(0.25)).ceil() as usize));
    ensure!(max_lag <= most, "maxLag can be at most {most} for a series of this length");
    let lags = (0..=max_lag).filter(|_| rule != "max");
    let candidates = lags.map(|lags| Fit::new(x, lags, max_lag, terms)).collect::<Result<Vec<_>>>()?;
    let score = |fit: &Fit| match rule {
        "aic" => fit.aic,
        "bic" => fit.bic,
        // With no lags the last coefficient to judge is the level's.
        _ => fit.t[fit.lags].abs(),
    };
    let scores: Vec<f64> = candidates.iter().map(score).collect();
    let lags = match rule {
        "max" => max_lag,
        "tstat" => scores.iter().rposition(|t| *t >= normal_quantile(0.95)).unwrap_or(0),
        _ => ascending(&scores)[0],
    };
    Ok(Test { fit: Fit::new(x, lags, lags, terms)?, max_lag, candidates, criterion: scores.get(lags).copied() })
}

fn adfuller(call: &mut Call) -> Result<Value> {
    let (terms, store, full) = (trend_terms(call, 2)?, call.flag(4, false)?, call.flag(5, false)?);
    let Test { fit, max_lag, candidates, criterion } =
        dickey_fuller(&call.finite(0)?, call.optional(1, Call::count)?, terms, call.choice(3, &RULES)?)?;
    let mut fields = vec![
        ("adfStat", fit.t[0].into()),
        ("pValue", mackinnon::p_value(fit.t[0], terms, 1).into()),
        ("usedLag", fit.lags.into()),
        ("nobs", fit.observations.into()),
        ("criticalValues", reals(mackinnon::critical_values(terms, 1, fit.observations))),
    ];
    fields.extend(criterion.map(|criterion| ("icBest", criterion.into())));
    if store || full {
        let mut stored = fields.clone();
        stored.extend([("maxLag", max_lag.into()), ("resols", fit.record())]);
        stored.extend(full.then(|| ("autoLagResult", Value::tuple(candidates.iter().map(Fit::record)))));
        fields.push(("resultStore", record(stored)));
    }
    Ok(record(fields))
}

fn cointegration(call: &mut Call) -> Result<Value> {
    let (first, others, terms) = (call.finite(0)?, call.finite_grid(1)?, trend_terms(call, 2)?);
    call.choice(3, &["aeg"])?;
    require_same_len(first.len(), others.nrows(), "Y0 and the columns of Y1")?;
    let series = others.ncols() + 1;
    ensure!(
        (2..=mackinnon::MAX_SERIES).contains(&series),
        "Y1 must have from 1 to {} columns",
        mackinnon::MAX_SERIES - 1
    );
    let design = dense::build(first.len(), others.ncols() + terms, &|row, column| {
        others.get((row, column)).copied().unwrap_or_else(|| (row as f64 + 1.0).powi((column - others.ncols()) as i32))
    })?;
    let misses = residuals(&design, &first, &LeastSquares::new(design.clone(), &first)?.beta);
    ensure!(
        dot(&misses, &misses) > 1e-24 * dot(&first, &first),
        "Y0 is an exact combination of Y1, so there is nothing to test"
    );
    let statistic = dickey_fuller(&misses, call.optional(4, Call::count)?, 0, call.choice(5, &RULES)?)?.fit.t[0];
    Ok(record(vec![
        ("tStat", statistic.into()),
        ("tValue", statistic.into()),
        ("pValue", mackinnon::p_value(statistic, terms, series).into()),
        ("criticalValues", reals(mackinnon::critical_values(terms, series, first.len() - 1))),
    ]))
}
