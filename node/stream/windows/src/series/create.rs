//! Reads the parameters of the time-series, daily and time-bucket engines.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Library, Result, Value, ensure};
use tickwell_stream_core::{Metric, Setup, Stat};

use super::session_ends::SessionEnds;
use super::{Purging, Rules, Series, Windows};
use crate::grid::{Day, Grid};
use crate::input::{Input, MAX_LENGTH, length, required_length};
use crate::store::{Fill, MetricSet, Store, fit_output};

/// After its last row, a key gives one result for each step of its window.
const MAX_STEPS: i64 = 1_000_000;
const DEFAULT_GARBAGE_SIZE: i64 = 50_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Plain,
    Daily,
    Bucket,
}

pub fn register(library: &mut Library) {
    let head = "name, windowSize, step, metrics, dummyTable, outputTable, [timeColumn], [useSystemTime=false], \
        [keyColumn], [garbageSize], [updateTime], [useWindowStartTime], [roundTime=true], [snapshotDir], \
        [snapshotIntervalInMsgCount], [fill='none']";
    let tail = "[keyPurgeFreqInSec=-1], [closed='left'], [outputElapsedMicroseconds=false], [subWindow], \
        [parallelism=1], [acceptedDelay=0], [outputHandler], [msgAsTable=false]";
    library.add(
        &format!("createTimeSeriesEngine|createTimeSeriesAggregator({head}, [forceTriggerTime], [raftGroup], {tail})"),
        |call| create(call, Kind::Plain, "TimeSeriesEngine"),
    );
    library.add(
        &format!(
            "createDailyTimeSeriesEngine({head}, [sessionBegin], [sessionEnd], [mergeSessionEnd=false], \
            [forceTriggerTime], [raftGroup], [forceTriggerSessionEndTime], {tail}, [keyPurgeDaily=true], \
            [mergeLastWindow=false], [mergeSession])"
        ),
        |call| create(call, Kind::Daily, "DailyTimeSeriesEngine"),
    );
    library.add(
        "createTimeBucketEngine(name, timeCutPoints, metrics, dummyTable, outputTable, timeColumn, [keyColumn], \
        [useWindowStartTime], [closed='left'], [fill='none'], [keyPurgeFreqInSec=-1], \
        [outputElapsedMicroseconds=false], [parallelism=1], [outputHandler], [msgAsTable=false], [snapshotDir], \
        [snapshotIntervalInMsgCount])",
        |call| create(call, Kind::Bucket, "TimeBucketEngine"),
    );
}

/// Each `windowSize`, in steps.
pub fn sizes(call: &Call, step: i64) -> Result<Vec<i64>> {
    let at = call.at("windowSize");
    let wrong = || call.wrong(at, &format!("a positive multiple of step, which is {step}"));
    let sizes = call.int(at).map(|size| vec![size]).or_else(|_| {
        let sizes = call.vector(at).ok().filter(|sizes| sizes.ty().is_integral() && !sizes.is_empty());
        sizes.ok_or_else(wrong)?.ints().map(|sizes| sizes.into_owned())
    });
    let in_steps = |size: i64| {
        let steps =
            Some(size / step).filter(|_| (1..=MAX_LENGTH).contains(&size) && size % step == 0).ok_or_else(wrong)?;
        ensure!(steps <= MAX_STEPS, "windowSize is at most {MAX_STEPS} steps, not {steps}");
        Ok(steps)
    };
    sizes?.into_iter().map(in_steps).collect()
}

/// The metrics of each size of window.
fn metrics(call: &mut Call, sizes: usize) -> Result<Vec<Vec<Metric>>> {
    let all = Metric::read(call, call.at("metrics"))?;
    if sizes == 1 {
        return Ok(vec![all]);
    }
    let groups = match call.arg(call.at("metrics")).as_tuple().map(<[Value]>::to_vec) {
        Some(items) => items.iter().map(|item| Metric::of(item, Interpreter::of(call)?)).collect::<Result<Vec<_>>>()?,
        None => all.into_iter().map(|metric| vec![metric]).collect(),
    };
    ensure!(
        groups.len() == sizes,
        "windowSize has {sizes} sizes, so metrics needs as many items, not {}",
        groups.len()
    );
    Ok(groups)
}

fn rules(call: &Call, kind: Kind, input: &Input, grid: &Grid) -> Result<Rules> {
    let sizes = if kind == Kind::Bucket { vec![1] } else { sizes(call, grid.step)? };
    let (update, force) = (length(call, "updateTime", 0)?, length(call, "forceTriggerTime", 0)?);
    let delay = length(call, "acceptedDelay", 0)?.unwrap_or(0);
    let labels_start = call.flag(call.at("useWindowStartTime"), false)?;
    let triggers = [update.is_some(), force.is_some(), delay > 0].iter().filter(|is_set| **is_set).count();
    ensure!(triggers <= 1, "updateTime, forceTriggerTime and acceptedDelay exclude each other");
    ensure!(
        update.is_none_or(|update| update == 0 || grid.step % update == 0),
        "step must be a multiple of updateTime"
    );
    ensure!(!labels_start || sizes.len() == 1, "useWindowStartTime needs a single windowSize");
    if grid.part.is_some() {
        ensure!(sizes == [1], "subWindow needs a windowSize that equals step");
        ensure!(update.unwrap_or(0) == 0, "subWindow allows no updateTime but 0");
    }
    let mut rules = Rules {
        labels_start: labels_start && grid.part.is_none(),
        fills: !Fill::read(call)?.is_empty(),
        closes_at_end: kind == Kind::Bucket,
        purges_daily: kind == Kind::Daily && call.flag(call.at("keyPurgeDaily"), true)?,
        sizes,
        delay,
        force,
        update,
    };
    if input.uses_system_time() {
        let is_plain = update.is_none() && force.is_none() && grid.part.is_none();
        ensure!(is_plain, "updateTime, forceTriggerTime and subWindow need useSystemTime=false");
        let fits = rules.sizes.iter().all(|size| delay <= size * grid.step);
        ensure!(fits, "with useSystemTime, acceptedDelay is at most windowSize");
        // The engine's clock runs behind by the delay instead.
        (rules.delay, rules.force) = (0, Some(0));
    }
    Ok(rules)
}

fn purging(call: &Call, rules: &Rules) -> Result<Option<Purging>> {
    let Some(seconds) = length(call, "keyPurgeFreqInSec", -1)?.filter(|seconds| *seconds >= 0) else { return Ok(None) };
    ensure!(!rules.fills, "keyPurgeFreqInSec and fill exclude each other");
    ensure!(rules.force.is_some() || rules.closes_at_end, "keyPurgeFreqInSec needs forceTriggerTime");
    Ok(Some(Purging { period_ms: seconds.saturating_mul(1000), last_ms: tickwell_stream_core::now_ms() }))
}

/// The columns of the status that come before those of the state.
fn settings(call: &Call, kind: Kind, windows: &Windows) -> Result<Stat> {
    if call.optional(call.at("parallelism"), Call::int)?.is_some_and(|threads| !(1..=63).contains(&threads)) {
        return Err(call.wrong(call.at("parallelism"), "an integer from 1 to 63"));
    }
    if kind == Kind::Bucket {
        return Ok(Vec::new());
    }
    let (step, longest) = (windows.grid.step, windows.rules.sizes.iter().copied().max().unwrap_or(1));
    Ok(vec![
        ("windowTime", (longest * step).into()),
        ("step", step.into()),
        ("useSystemTime", windows.input.uses_system_time().into()),
        ("garbageSize", length(call, "garbageSize", 1)?.unwrap_or(DEFAULT_GARBAGE_SIZE).into()),
    ])
}

fn create(call: &mut Call, kind: Kind, table: &'static str) -> Result<Value> {
    let (setup, input) = (Setup::read(call, table)?, Input::read(call)?);
    let step = if kind == Kind::Bucket { 1 } else { required_length(call, "step")? };
    let mut grid = Grid::read(call, step, input.time_type)?;
    grid.day = match kind {
        Kind::Plain => None,
        Kind::Daily => Some(Day::of_sessions(call, &grid, input.time_type)?),
        Kind::Bucket => Some(Day::of_cut_points(call, grid.closed_right, input.time_type)?),
    };
    let rules = rules(call, kind, &input, &grid)?;
    let metrics = metrics(call, rules.sizes.len())?;
    let sets = metrics.iter().map(|metrics| MetricSet::new(metrics.clone(), &input, Interpreter::of(call)?));
    let mut sets = sets.collect::<Result<Vec<_>>>()?;
    let shows_elapsed = call.flag(call.at("outputElapsedMicroseconds"), false)?;
    let columns = input.rest_of(setup.output_layout()?)?.get(usize::from(shows_elapsed)..).unwrap_or_default();
    fit_output(&mut sets, columns, &Fill::read(call)?)?;
    let (store, given) = (Store::new(sets, &input.layout), input.given.clone());
    let windows = Windows::new(input, grid, rules, store);
    let is_on_system_time = windows.input.uses_system_time();
    let session_wait = length(call, "forceTriggerSessionEndTime", 0)?.filter(|_| !is_on_system_time);
    let engine = Series {
        settings: settings(call, kind, &windows)?,
        purging: purging(call, &windows.rules)?,
        session_ends: session_wait.map(|wait| SessionEnds::new(windows.input.milliseconds(wait))),
        lag_ms: length(call, "acceptedDelay", 0)?.filter(|_| is_on_system_time).unwrap_or(0),
        metrics: metrics.concat(),
        shows_elapsed,
        windows,
    };
    setup.start(call, vec![given], Box::new(engine))
}
