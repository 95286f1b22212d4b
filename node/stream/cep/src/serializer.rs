//! Writes events of several types to one table, as rows of [time,] type, BLOB and common fields.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use tickwell_script_language::Interpreter;
use tickwell_script_value::source::Sink;
use tickwell_script_value::{Call, Error, Frame, Library, Result, Scalar, Table, Type, Value, Vector, ensure, report};
use tickwell_stream_core::{Handle, Nameplate, Stat, Status, Streams, Worker, checked_name, now_ms};

use crate::schema::{Schema, one_or_many};

pub struct Serializer {
    plate: Nameplate,
    schema: Schema,
    /// For each type of event, the positions of the common fields.
    common: Vec<Vec<usize>>,
    output: Table,
    layout: Frame,
    has_time: bool,
    written: AtomicI64,
    status: Status,
    is_closed: AtomicBool,
}

pub fn register(library: &mut Library) {
    library.add("streamEventSerializer(name, eventSchema, outputTable, [eventTimeField], [commonField])", create);
}

fn create(call: &mut Call) -> Result<Value> {
    let (name, mut schema, output) = (checked_name(call)?, Schema::read(call, 1)?, call.table(2)?);
    let (time_fields, common) = (call.optional(3, Call::texts)?, call.optional(4, Call::texts)?.unwrap_or_default());
    let layout = output.layout()?;
    let has_time = layout.columns().first().is_some_and(|first| first.ty().is_temporal());
    if let Some(fields) = &time_fields {
        ensure!(has_time, "with eventTimeField, the first column of outputTable must be a time");
        schema.set_time_fields(fields)?;
        schema.0.iter().zip(fields.iter().cycle()).try_for_each(|(event, field)| event.position(field).map(drop))?;
    }
    let (type_column, width) = (usize::from(has_time), usize::from(has_time) + 2 + common.len());
    let fits = (width..=width + output.omissible_columns()?).contains(&layout.columns().len())
        && layout.columns()[type_column].ty().is_text()
        && layout.columns()[type_column + 1].ty() == Type::Blob;
    ensure!(fits, "the columns of outputTable must be [a time,] a STRING, a BLOB, and one for each commonField");
    let common = schema.0.iter().map(|event| common.iter().map(|field| event.position(field)).collect());
    let (common, layout) = (common.collect::<Result<_>>()?, layout.select(&Vec::from_iter(0..width))?);
    let creator = Interpreter::of(call)?;
    let streams = Streams::of(creator);
    let user = Worker::new(creator, &streams.new_stop())?.user();
    let plate = Nameplate { name, kind: "StreamEventSerializer", user };
    let (written, status, is_closed) = Default::default();
    let serializer = Serializer { plate, schema, common, output, layout, has_time, written, status, is_closed };
    streams.add_engine(Arc::new(serializer)).map(Value::from)
}

impl Serializer {
    /// An event as a row. `time` is asked if the row has a time, and the event has none.
    pub fn row(&self, event: &Value, time: &dyn Fn() -> Scalar) -> Result<Frame> {
        let (at, values) = self.schema.open(event, true)?;
        let ty = &self.schema.0[at];
        let time = self.has_time.then(|| ty.time.map_or_else(|| time().into(), |at| values[at].clone()));
        let cells = time.into_iter().chain([ty.name.clone().into(), ty.encode(&values)?.into()]);
        let cells = cells.chain(self.common[at].iter().map(|at| values[*at].clone()));
        self.layout.conform(&cells.map(|cell| Vector::filled(&cell, 1)).collect::<Result<Vec<_>>>()?)
    }

    /// Writes all of the events, or none.
    pub fn append_events(&self, events: &Value) -> Result<()> {
        let mut rows = self.layout.clone();
        for event in one_or_many(events) {
            rows.append(&self.row(event, &|| report::time(Some(now_ms())))?)?;
        }
        self.take_rows(&rows)
    }
}

impl Sink for Serializer {
    fn input_layout(&self) -> &Frame {
        &self.layout
    }

    fn take_rows(&self, rows: &Frame) -> Result<()> {
        if self.is_closed.load(Relaxed) {
            return Err(Error::not_found(format!("the serializer '{}' has been dropped", self.plate.name)));
        }
        self.output.append(rows).inspect_err(|error| self.status.record(&self.plate.name, error))?;
        self.written.fetch_add(rows.rows() as i64, Relaxed);
        Ok(())
    }
}

impl Handle for Serializer {
    fn plate(&self) -> &Nameplate {
        &self.plate
    }

    fn stat(&self) -> Stat {
        let rest = vec![("lastErrMsg", self.status.message()), ("numRows", self.written.load(Relaxed).into())];
        self.plate.stat("OK", rest)
    }

    fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }
}
