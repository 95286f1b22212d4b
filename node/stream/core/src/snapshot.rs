//! An engine's snapshot file, `<snapshotDir>/<name>.snapshot`.
//!
//! ```text
//! "TWSN", u32 version, u32 CRC-32 of the rest, then a dictionary in the wire's encoding:
//! msgId     the id of the last message in the state, or -1
//! msgIds    that id for each input of a join, whose streams count apart
//! time      when it was taken
//! engines   a dictionary of name, kind, arguments and state for the engine, and for each that only it has fed
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tickwell_script_value::{Dict, Error, ErrorKind, Result, Text, Value, ensure, invalid, memory};
use tickwell_script_wire as wire;

const MAGIC: &[u8; 4] = b"TWSN";
const VERSION: u32 = 1;

/// Of the last message, or -1.
#[derive(Clone, Copy)]
pub(crate) struct MessageIds {
    pub last: i64,
    pub by_input: [i64; 2],
}

impl MessageIds {
    pub(crate) const NONE: Self = Self { last: -1, by_input: [-1; 2] };
}

pub(crate) struct Snapshot {
    pub message_ids: MessageIds,
    pub time_ms: i64,
    pub engines: Vec<Saved>,
}

pub(crate) struct Saved {
    pub definition: Definition,
    pub state: Value,
}

/// What gives a state its meaning.
#[derive(Clone)]
pub(crate) struct Definition {
    pub name: Text,
    pub kind: Text,
    /// Each parameter's name, and its argument as text without blanks.
    pub arguments: Vec<(Text, Text)>,
}

impl Definition {
    pub(crate) fn check_against(&self, saved: &Self) -> Result<()> {
        ensure!(saved.kind == self.kind, "it is of a {}, not a {}", saved.kind, self.kind);
        let differing = |of: &Self, from: &Self| of.arguments.iter().find(|one| !from.arguments.contains(one)).cloned();
        match differing(saved, self).or_else(|| differing(self, saved).map(|(name, _)| (name, "omitted".into()))) {
            Some((name, was)) => Err(invalid!("it was taken when {name} of '{}' was {was}", self.name)),
            None => Ok(()),
        }
    }
}

impl Snapshot {
    pub(crate) fn path(folder: &Path, name: &str) -> PathBuf {
        folder.join(format!("{name}.snapshot"))
    }

    /// Replaces the file in one durable step.
    pub(crate) fn write(self, path: &Path) -> Result<()> {
        let mut body = Vec::new();
        wire::encode(&self.into_value(), &mut body)?;
        let temporary = path.with_extension("tmp");
        let write = || {
            let mut file = File::create(&temporary)?;
            file.write_all(&[*MAGIC, VERSION.to_le_bytes(), crc32fast::hash(&body).to_le_bytes()].concat())?;
            file.write_all(&body)?;
            file.sync_all()?;
            fs::rename(&temporary, path)?;
            path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
        };
        write().map_err(|error| Error::from(error).context(format_args!("cannot write {}", path.display())))
    }

    pub(crate) fn read(path: &Path) -> Result<Option<Self>> {
        match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            metadata => memory::admit(1, metadata?.len() as usize)?,
        }
        let (bytes, damaged) = (fs::read(path)?, || Error::new(ErrorKind::Corrupt, "it is damaged"));
        let (header, mut body) =
            bytes.strip_prefix(MAGIC).and_then(|rest| rest.split_at_checked(8)).ok_or_else(damaged)?;
        let [version, checksum] = [0, 1].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
        if version > VERSION {
            let newer = format!("it has version {version}, and this release reads up to {VERSION}; upgrade Tickwell");
            return Err(Error::new(ErrorKind::Corrupt, newer));
        }
        if checksum != crc32fast::hash(body) {
            return Err(damaged());
        }
        Self::from_value(&wire::decode(&mut body)?).map(Some).ok_or_else(damaged)
    }

    fn into_value(self) -> Value {
        let engine = |Saved { definition, state }| {
            let arguments = Dict::record(definition.arguments.into_iter().map(|(name, text)| (name, text.into())));
            let (name, kind) = (definition.name.into(), definition.kind.into());
            Dict::record([("name", name), ("kind", kind), ("arguments", arguments.into()), ("state", state)]).into()
        };
        let engines = Value::tuple(self.engines.into_iter().map(engine));
        let (last, by_input) = (self.message_ids.last.into(), Value::tuple(self.message_ids.by_input.map(Value::from)));
        Dict::record([("msgId", last), ("msgIds", by_input), ("time", self.time_ms.into()), ("engines", engines)])
            .into()
    }

    fn from_value(value: &Value) -> Option<Self> {
        let field = |of: &Value, name: &str| if let Value::Dict(dict) = of { dict.field(name) } else { None };
        let engine = |saved: &Value| {
            let Value::Dict(arguments) = field(saved, "arguments")? else { return None };
            let (names, texts) = (arguments.keys(), arguments.values());
            let arguments = names.texts().ok()?.iter().cloned().zip(texts.texts().ok()?.iter().cloned()).collect();
            let (name, kind) = (field(saved, "name")?.as_str()?.into(), field(saved, "kind")?.as_str()?.into());
            Some(Saved { definition: Definition { name, kind, arguments }, state: field(saved, "state")? })
        };
        let engines = field(value, "engines")?.as_tuple()?.iter().map(engine).collect::<Option<_>>()?;
        let of_input = |input: usize| field(value, "msgIds")?.as_vector()?.get(input).as_int();
        let by_input = [of_input(0)?, of_input(1)?];
        let message_ids = MessageIds { last: field(value, "msgId")?.as_int()?, by_input };
        Some(Self { message_ids, time_ms: field(value, "time")?.as_int()?, engines })
    }
}
