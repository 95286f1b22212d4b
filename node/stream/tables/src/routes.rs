//! `streamFilter`: gives each of several handlers the rows that meet its conditions, and unpacks those of a replay.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tickwell_script_language::Interpreter;
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{
    Call, Context, Dict, Frame, Library, Result, Table, Text, Type, Value, Vector, bail, cancel, ensure, invalid,
    temporal,
};
use tickwell_script_wire::event::{self, Field};
use tickwell_stream_core::{Engine, Metric, Setup, Stat, Streams, Turn, Worker};

use crate::PATIENCE;
use crate::filter::Test;

/// The columns of a stream that holds rows of several tables, after its time.
const KEY: usize = 1;
const BLOB: usize = 2;

pub(crate) fn register(library: &mut Library) {
    library.add("streamFilter(name, dummyTable, filter, [msgSchema], [timeColumn], [conditionColumn])", create);
}

struct Router {
    routes: Vec<Route>,
    is_packed: bool,
    /// Makes the writes to tables, each under a key of its own.
    writer: Worker,
    rows: i64,
}

struct Route {
    conditions: Vec<Condition>,
    /// The columns that are packed in each BLOB.
    packed: Option<Frame>,
    handler: Value,
}

enum Condition {
    /// A column's times are in one of the ranges, with both ends.
    During(usize, Vec<Vector>),
    Among(usize, Test),
    Holds(Metric),
}

/// What all of `filter`'s dictionaries refer to.
struct Input {
    layout: Frame,
    schemas: Option<Dict>,
    time: usize,
    key: Option<usize>,
}

fn create(call: &mut Call) -> Result<Value> {
    let (layout, schemas) = (call.table(1)?.layout()?, call.optional(3, Call::dict)?);
    let column = |at| call.optional(at, Call::text)?.map(|name| layout.position(&name)).transpose();
    let (time, mut key) = (column(4)?, column(5)?);
    let ty = |at: usize| layout.columns().get(at).map_or(Type::Void, Vector::ty);
    if schemas.is_some() {
        ensure!(time.is_none() && key.is_none(), "timeColumn and conditionColumn do not go with msgSchema");
        ensure!(ty(BLOB) == Type::Blob, "with msgSchema, dummyTable must start with a time, a name and a BLOB");
        key = Some(KEY);
    }
    ensure!(key.is_none_or(|at| ty(at).is_text()), "the column of the conditions must be a STRING or a SYMBOL");
    let input = Input { layout, schemas, time: time.unwrap_or(0), key };
    let wrong = call.wrong(2, "a dictionary, or a tuple of them");
    // Neither is a part of the engine's definition, and both may hold large tables.
    let (filters, _) = (call.take(2), call.take(3));
    let (setup, interpreter) = (Setup::read(call, "StreamFilter")?, Interpreter::of(call)?);
    let route = |filter: &Value| match filter {
        Value::Dict(filter) => Route::read(filter, &input, interpreter),
        _ => Err(wrong.clone()),
    };
    let routes =
        filters.as_tuple().unwrap_or(std::slice::from_ref(&filters)).iter().map(route).collect::<Result<Vec<_>>>()?;
    ensure!(!routes.is_empty(), "{wrong}");
    let writer = Worker::new(interpreter, &Streams::of(interpreter).new_stop())?;
    let router = Router { routes, is_packed: input.schemas.is_some(), writer, rows: 0 };
    setup.start(call, vec![input.layout], Box::new(router))
}

impl Route {
    fn read(filter: &Dict, input: &Input, interpreter: &mut Interpreter) -> Result<Self> {
        let is_known = |key: &&Text| ["condition", "timeRange", "handler"].contains(&key.as_str());
        if let Some(key) = filter.keys().texts()?.iter().find(|key| !is_known(key)) {
            bail!("a filter has 'condition', 'timeRange' and 'handler', but no '{key}'");
        }
        let field = |name| filter.field(name).filter(|value| !value.is_void());
        let handler = field("handler").filter(|handler| matches!(handler, Value::Table(_) | Value::Function(_)));
        let handler = handler.ok_or_else(|| invalid!("each filter needs a 'handler': a function or a table"))?;
        let (condition, mut conditions) = (field("condition").unwrap_or_default(), Vec::new());
        conditions.extend(field("timeRange").map(|ranges| Condition::during(&ranges, input)).transpose()?);
        conditions.extend(Metric::of(&condition, interpreter)?.into_iter().map(Condition::Holds));
        if condition.ty().is_text() {
            let at = input.key.ok_or_else(|| invalid!("a 'condition' of strings needs a conditionColumn"))?;
            conditions.push(Condition::Among(at, Test::of(&condition.to_vector()?.into(), Type::String, interpreter)?));
        } else {
            let is_code = matches!(conditions.last(), Some(Condition::Holds(_)));
            ensure!(is_code || condition.is_void(), "a 'condition' is strings or code, not {}", condition.type_name());
        }
        let packed =
            input.schemas.as_ref().map(|schemas| match condition.as_str().and_then(|key| schemas.field(key)) {
                Some(Value::Table(table)) => table.layout(),
                _ => Err(invalid!("each filter's 'condition' must be the key of a table in msgSchema")),
            });
        Ok(Self { conditions, packed: packed.transpose()?, handler })
    }

    fn wanted(&self, rows: &Frame, interpreter: &mut Interpreter) -> Result<Vec<u32>> {
        let mut truths = Value::from(Vector::filled(&true.into(), rows.rows())?);
        for condition in &self.conditions {
            truths = ops::binary(Binary::And, truths, condition.truths(rows, interpreter)?)?;
        }
        truths.to_vector()?.true_rows()
    }
}

impl Condition {
    fn during(ranges: &Value, input: &Input) -> Result<Self> {
        let pair = |range: &Value| match range {
            Value::Pair(ends) if ends.ty().is_temporal() && !ends.has_nulls() => Ok(ends.clone()),
            _ => Err(invalid!("a 'timeRange' is a pair of times, or a tuple of such pairs")),
        };
        let ranges =
            ranges.as_tuple().unwrap_or(std::slice::from_ref(ranges)).iter().map(pair).collect::<Result<Vec<_>>>()?;
        let (name, times) = input.layout.iter().nth(input.time).ok_or_else(|| invalid!("dummyTable has no column"))?;
        ensure!(
            times.is_flat() && times.ty().is_temporal(),
            "a 'timeRange' needs times, but '{name}' is {}",
            times.declared()
        );
        ranges.iter().try_for_each(|range| temporal::check_convertible(times.ty(), range.ty()))?;
        Ok(Self::During(input.time, ranges))
    }

    fn truths(&self, rows: &Frame, interpreter: &mut Interpreter) -> Result<Value> {
        match self {
            Self::During(at, ranges) => ranges.iter().try_fold(false.into(), |found, range| {
                let times = Value::from(rows.columns()[*at].cast(range.ty())?);
                let from = ops::binary(Binary::Ge, times.clone(), range.get(0))?;
                let inside = ops::binary(Binary::And, from, ops::binary(Binary::Le, times, range.get(1))?)?;
                ops::binary(Binary::Or, found, inside)
            }),
            Self::Among(at, test) => test.truths(&rows.columns()[*at]).map(Value::from),
            Self::Holds(metric) => {
                let truths = interpreter.evaluate_in(&metric.expression, Arc::new(rows.clone()))?;
                ensure!(truths.ty() == Type::Bool, "a 'condition' must be true or false, not {}", truths.type_name());
                Ok(truths)
            }
        }
    }
}

impl Engine for Router {
    /// One handler's failure does not keep the others from their rows.
    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        self.rows += rows.rows() as i64;
        let mut failure = None;
        let mut note = |error| _ = failure.get_or_insert(error);
        let wanted = self.routes.iter().map(|route| route.wanted(rows, turn.interpreter).map_err(&mut note));
        let wanted: Vec<Vec<u32>> = wanted.map(std::result::Result::unwrap_or_default).collect();
        let all = 0..rows.rows() as u32;
        for run in if self.is_packed { runs(&rows.columns()[KEY])? } else { vec![all] } {
            cancel::check()?;
            for (route, wanted) in self.routes.iter().zip(&wanted) {
                let place = |row| wanted.partition_point(|earlier| *earlier < row);
                let picked = &wanted[place(run.start)..place(run.end)];
                let deliver = |rows: Frame| match &route.handler {
                    Value::Table(table) => write(&mut self.writer, table, &rows),
                    Value::Function(function) => turn.interpreter.call(function, &mut [rows.into()]).map(drop),
                    _ => Ok(()),
                };
                let picked_rows = || match &route.packed {
                    Some(layout) => unpacked(layout, &rows.columns()[BLOB], picked),
                    None => Ok(rows.take(picked)),
                };
                if !picked.is_empty() {
                    picked_rows().and_then(deliver).unwrap_or_else(&mut note);
                }
            }
        }
        self.writer.take_warning().into_iter().for_each(|warning| note(invalid!("{warning}")));
        failure.map_or(Ok(()), Err)
    }

    fn stat(&self) -> Stat {
        vec![("numRows", self.rows.into()), ("numFilters", self.routes.len().into())]
    }
}

/// The stretches of rows from one table. Handing them on one by one keeps the order among the tables.
fn runs(keys: &Vector) -> Result<Vec<Range<u32>>> {
    let (keys, mut end) = (keys.texts()?, 0);
    let next = |run: &[Text]| {
        let start = end;
        end += run.len() as u32;
        start..end
    };
    Ok(keys.chunk_by(|a, b| a == b).map(next).collect())
}

fn unpacked(layout: &Frame, blobs: &Vector, rows: &[u32]) -> Result<Frame> {
    let mut columns: Vec<Vector> = layout.columns().iter().map(|column| Vector::empty(column.declared())).collect();
    let fields: Vec<Field> = columns.iter().map(Field::of_column).collect();
    for row in rows {
        let values = event::decode(&fields, blobs.scalar(*row as usize).as_bytes().unwrap_or_default());
        let values = values.map_err(|error| error.context("a BLOB does not fit its table in msgSchema"))?;
        columns.iter_mut().zip(values).try_for_each(|(column, value)| column.push(value))?;
    }
    layout.with_columns(columns)
}

/// Tries again for a while after a failure that may pass.
fn write(writer: &mut Worker, table: &Table, rows: &Frame) -> Result<()> {
    let (flag, started) = (cancel::current(), Instant::now());
    writer.write_patiently(&|| cancel::scope(flag.clone(), || table.append(rows)), &|_| started.elapsed() < PATIENCE)
}
