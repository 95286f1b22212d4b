//! The parameters that all engines have, and the last step of creating one.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Error, Frame, Result, Text, Value, display, ensure};

use crate::hosted::{Hosted, Snapshots, Turns};
use crate::output::Output;
use crate::snapshot::Definition;
use crate::streams::taken;
use crate::{Engine, Gate, Nameplate, Registry, Status, Streams, Worker};

const MAX_NAME_BYTES: usize = 200;
/// These may differ between an engine and its snapshot.
const STATELESS: [&str; 11] = [
    "name",
    "outputTable",
    "outputHandler",
    "msgAsTable",
    "snapshotDir",
    "snapshotIntervalInMsgCount",
    "garbageSize",
    "keyCapacity",
    "cachedTableCapacity",
    "parallelism",
    "outputElapsedMicroseconds",
];

/// Reads, by their names and if the function has them: `name`, `outputTable`, `outputHandler`, `msgAsTable`,
/// `snapshotDir`, `snapshotIntervalInMsgCount` and `raftGroup`.
pub struct Setup {
    kind: &'static str,
    definition: Definition,
    output: Option<Output>,
    snapshots: Option<Snapshots>,
}

/// The argument `name`, which must be free, and fit to name a file.
pub fn checked_name(call: &mut Call) -> Result<Text> {
    let (at, is_plain) = (call.at("name"), |letter: char| letter.is_alphanumeric() || letter == '_');
    let name = call.text(at)?;
    if !name.starts_with(char::is_alphabetic) || !name.chars().all(is_plain) || name.len() > MAX_NAME_BYTES {
        return Err(call.wrong(at, &format!("a letter and then letters, digits or _, {MAX_NAME_BYTES} at most")));
    }
    Streams::of(Interpreter::of(call)?).registry().get(&name).map_or(Ok(name.clone()), |_| Err(taken(&name)))
}

impl Setup {
    /// `kind` is the engine's table in `getStreamEngineStat`.
    pub fn read(call: &mut Call, kind: &'static str) -> Result<Self> {
        if call.arg(call.at("raftGroup")).as_int().is_some_and(|group| group > 0) {
            return Err(Error::unsupported("raftGroup is not supported; use a persisted stream and snapshotDir"));
        }
        let shaping = call.named().filter(|(name, _)| !STATELESS.contains(&name.as_str()));
        let arguments = shaping.map(|(name, value)| Ok((name.clone(), described(value)?))).collect::<Result<_>>()?;
        let definition = Definition { name: checked_name(call)?, kind: kind.into(), arguments };
        Ok(Self { kind, definition, output: output(call)?, snapshots: snapshots(call)? })
    }

    pub fn name(&self) -> &str {
        &self.definition.name
    }

    /// The columns of `outputTable`, which only some engines can do without.
    pub fn output_layout(&self) -> Result<&Frame> {
        self.output.as_ref().map(|output| &output.layout).ok_or_else(|| Error::invalid("outputTable must be given"))
    }

    /// Restores the snapshot, if there is one, and returns the engine's table. `inputs` are one layout, or a join's two.
    pub fn start(self, call: &mut Call, inputs: Vec<Frame>, engine: Box<dyn Engine>) -> Result<Value> {
        let snapshots_possible = call.at("snapshotDir") != usize::MAX;
        let creator = Interpreter::of(call)?;
        let streams = Streams::of(creator);
        let stop = streams.new_stop();
        let worker = Worker::new(creator, &stop)?;
        let hosted = Arc::new_cyclic(|itself| Hosted {
            plate: Nameplate { name: self.definition.name.clone(), kind: self.kind, user: worker.user() },
            definition: self.definition,
            inputs: inputs.iter().map(|input| input.slice(0..0)).collect(),
            output: self.output,
            snapshots: self.snapshots,
            snapshots_possible,
            stop,
            streams: Arc::downgrade(&streams),
            itself: itself.clone(),
            turns: Gate::new(Turns::new(worker)),
            engine: Gate::new(Some(engine)),
            status: Status::default(),
            counts: Mutex::default(),
        });
        hosted.restore()?;
        hosted.start()?;
        streams.add_engine(hosted).map(Value::from)
    }
}

fn output(call: &Call) -> Result<Option<Output>> {
    let handler = call.optional(call.at("outputHandler"), Call::function)?;
    let Some(table) = call.optional(call.at("outputTable"), Call::table)? else {
        ensure!(handler.is_none(), "outputHandler needs an outputTable, which gives the results their names and types");
        return Ok(None);
    };
    Ok(Some(Output { layout: table.layout()?, table, handler, as_table: call.flag(call.at("msgAsTable"), false)? }))
}

fn snapshots(call: &mut Call) -> Result<Option<Snapshots>> {
    let interval = call.optional(call.at("snapshotIntervalInMsgCount"), Call::int)?;
    let Some(folder) = call.optional(call.at("snapshotDir"), Call::text)?.filter(|folder| !folder.is_empty()) else {
        ensure!(interval.is_none_or(|rows| rows <= 0), "snapshotIntervalInMsgCount needs a snapshotDir");
        return Ok(None);
    };
    // Each sub-engine has engines of the same names, which would restore one another's state.
    ensure!(Registry::scope().is_none(), "an engine that a monitor creates takes no snapshotDir");
    let interval = interval.and_then(|rows| u64::try_from(rows).ok()).filter(|rows| *rows > 0);
    let interval = interval.ok_or_else(|| Error::invalid("snapshotDir needs a positive snapshotIntervalInMsgCount"))?;
    let path = std::path::absolute(call.context.file(&folder)?)?;
    ensure!(path.is_dir(), "snapshotDir must be a folder that exists, not '{folder}'");
    Ok(Some(Snapshots::new(path, interval)))
}

/// An argument as a snapshot records it. Of a table, only the columns matter.
fn described(value: &Value) -> Result<Text> {
    let text = match value {
        Value::Table(table) => {
            let columns =
                table.layout()?.iter().map(|(name, held)| format!("{name}:{}", held.declared())).collect::<Vec<_>>();
            columns.join(",")
        }
        Value::Function(function) => function.name().to_owned(),
        other => display::whole(other)?,
    };
    Ok(text.split_whitespace().collect::<String>().into())
}
