//! `streamEngineParser`: a chain of engines for a factor that nests states, cross-sections and windows.

mod expand;
mod plan;

use std::sync::Arc;

use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::{Call, Frame, Library, Result, Text, Type, Value, Vector, ensure, invalid};
use tickwell_stream_core::{KeyIndex, Metric, Streams};

use self::plan::{Kind, Stage, carried_name};
use crate::Factors;
use crate::graph::sample;

/// What the column of times is called once an engine has filled it from the clock.
const SYSTEM_TIME: &str = "datatime";
/// The first engine saves those after it, and a filter is written for its input.
const FIRST_ONLY: [&str; 3] = ["snapshotDir", "snapshotIntervalInMsgCount", "filter"];

pub(crate) fn register(library: &mut Library) {
    library.add(
        "streamEngineParser(name, metrics, dummyTable, outputTable, keyColumn, [timeColumn], [useSystemTime=false], \
         [snapshotDir], [snapshotIntervalInMsgCount], [raftGroup], [filter], [keepOrder], [keyPurgeFilter], \
         [keyPurgeFreqInSecond], [triggeringPattern='perBatch'], [triggeringInterval=1000], [lastBatchOnly=false], \
         [contextByColumn], [updateTime], [useWindowStartTime=false], [roundTime=true], [forceTriggerTime], \
         [sessionBegin], [sessionEnd], [mergeSessionEnd=false], [closed='left'], [fill='none'], [garbageSize], \
         [forceTriggerSessionEndTime], [keyPurgeFreqInSec=-1])",
        create,
    );
}

/// A function that creates an engine, and the arguments that are not the parser's own.
struct Creation {
    function: &'static str,
    arguments: Vec<(&'static str, Value)>,
}

/// The columns that go through the whole chain under their own names.
struct Through {
    keys: Vec<Text>,
    time: Option<Text>,
}

fn create(call: &mut Call) -> Result<Value> {
    let (name, mut input) = (call.text(0)?, call.table(call.at("dummyTable"))?.layout()?);
    let keys = KeyIndex::read(call, call.at("keyColumn"), &input)?;
    let through = Through {
        keys: keys.positions().iter().map(|at| input.names()[*at].clone()).collect(),
        time: call.optional(call.at("timeColumn"), Call::text)?,
    };
    let uses_system_time = call.flag(call.at("useSystemTime"), false)?;
    ensure!(uses_system_time == through.time.is_none(), "either timeColumn must be given, or useSystemTime be true");
    let metrics = Metric::read(call, 1)?;
    let expressions = expand::functions(metrics, Interpreter::of(call)?)?;
    let kept: Vec<Text> = through.keys.iter().chain(&through.time).cloned().collect();
    let (stages, mut creations) = (plan::stages(expressions, &input, &kept, Interpreter::of(call)?)?, Vec::new());
    for (at, stage) in stages.iter().enumerate() {
        let is_last = at + 1 == stages.len();
        let mut creation = creation(call, stage, &through, is_last)?;
        creation.arguments.extend([("name", format!("{name}{at}").into()), ("dummyTable", input.clone().into())]);
        if !is_last {
            input = output_of(call, stage, &through, &input)?;
        }
        creations.push(creation);
    }
    start(call, creations)
}

fn creation(call: &Call, stage: &Stage, through: &Through, is_last: bool) -> Result<Creation> {
    let mut arguments = vec![("useSystemTime", through.time.is_none().into())];
    let (function, carried) = match &stage.kind {
        Kind::State => ("createReactiveStateEngine", through.time.as_slice()),
        Kind::Section => ("createCrossSectionalEngine", &through.keys[..]),
        Kind::Window([size, step, fill]) => {
            arguments.extend([("windowSize", size.clone()), ("step", step.clone())]);
            arguments.extend((!fill.is_void()).then(|| ("fill", fill.clone())));
            let is_daily = call.given(call.at("sessionBegin"));
            (if is_daily { "createDailyTimeSeriesEngine" } else { "createTimeSeriesEngine" }, &[][..])
        }
    };
    let carried = carried.iter().filter(|_| !is_last).map(|name| Expr::name(name));
    arguments.push(("metrics", Code::value(Expr::Tuple(carried.chain(stage.metrics.iter().cloned()).collect()))?));
    Ok(Creation { function, arguments })
}

/// The columns that a stage hands to the next.
fn output_of(call: &mut Call, stage: &Stage, through: &Through, input: &Frame) -> Result<Frame> {
    let own = |name: &Text| Ok((name.clone(), input.column(name)?.clone()));
    let keys = through.keys.iter().map(own).collect::<Result<Vec<_>>>()?;
    let time = through.time.as_ref().map(own).transpose()?;
    let or_system_time = || time.clone().unwrap_or_else(|| (SYSTEM_TIME.into(), Vector::empty(Type::Timestamp)));
    let mut columns = match stage.kind {
        Kind::State => keys.into_iter().chain(time.clone()).collect(),
        Kind::Window(_) => [vec![or_system_time()], keys].concat(),
        Kind::Section => {
            let names = call.optional(call.at("contextByColumn"), Call::texts)?.unwrap_or_default();
            let contexts = names.iter().map(|name| Ok((format!("context_{name}").into(), input.column(name)?.clone())));
            [vec![or_system_time()], contexts.collect::<Result<_>>()?, keys].concat()
        }
    };
    let interpreter = Interpreter::of(call)?;
    let samples =
        Arc::new(input.with_columns(input.columns().iter().map(|column| sample(column.declared(), 3)).collect())?);
    for (at, metric) in stage.metrics.iter().enumerate() {
        let types = match stage.kind {
            Kind::State => Factors::compile(std::slice::from_ref(metric), input, interpreter)?.layout(),
            _ => vec![interpreter.evaluate_in(metric, samples.clone())?.to_vector()?.declared()],
        };
        ensure!(types.len() == 1, "{metric} has several results, and another engine can take only one");
        columns.push((carried_name(at).into(), Vector::empty(types[0])));
    }
    Frame::new(columns)
}

/// Creates the engines from the last to the first, or none of them.
fn start(call: &mut Call, creations: Vec<Creation>) -> Result<Value> {
    let given: Vec<(Text, Value)> = call.named().map(|(name, value)| (name.clone(), value.clone())).collect();
    let (mut taken, mut calls) = (Vec::<&str>::new(), Vec::new());
    for Creation { function, arguments } in &creations {
        let (function, mut values) = (call.context.function(function)?, Vec::new());
        for param in function.params() {
            let own = arguments.iter().find(|(name, _)| param.name == *name).map(|(_, value)| value);
            let is_spent = |name: &str| FIRST_ONLY.contains(&name) && taken.contains(&name);
            let passed = given.iter().find(|(name, _)| *name == param.name && !is_spent(name));
            values.push(own.or(passed.map(|(_, value)| value)).cloned().unwrap_or_default());
            taken.extend(passed.map(|(name, _)| name.as_str()));
        }
        calls.push((function, values));
    }
    let is_idle = |name: &str| !taken.contains(&name) && !["timeColumn", "useSystemTime"].contains(&name);
    if let Some((name, _)) = given.iter().find(|(name, _)| is_idle(name)) {
        return Err(invalid!("{name} has no effect, since the metrics need no engine that takes it"));
    }
    let (mut output, mut names) = (call.arg(call.at("outputTable")).clone(), Vec::<Text>::new());
    for (function, mut values) in calls.into_iter().rev() {
        let name = values[0].as_str().unwrap_or_default().into();
        let outputs = values.iter_mut().zip(function.params()).filter(|(_, param)| param.name == "outputTable");
        outputs.for_each(|(value, _)| *value = output.clone());
        let (created, streams) = (call.apply(&function, values), Streams::of(Interpreter::of(call)?));
        output = created.inspect_err(|_| names.iter().for_each(|name| _ = streams.drop_engine(name)))?;
        names.push(name);
    }
    Ok(output)
}
