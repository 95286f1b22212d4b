//! The functions that tell of the node and its sessions.

mod process;
mod sessions;

use std::env::consts::{ARCH, OS};

use tickwell_script_value::{Call, Data, Dict, Library, Result, Scalar, Type, Value, Vector, memory};

use crate::{Caller, Engine, NodeKind};

/// The release of DolphinDB whose language and protocol this follows. Clients choose their behaviour by it.
const DIALECT_VERSION: &str = "3.00.3";
/// Beyond so many values, the size of the rest is not looked into.
const MAX_MEASURED_VALUES: usize = 1 << 20;

type Fact = fn(&Engine) -> Value;

/// What clients ask on connecting, perhaps before they log in.
const INTRODUCTIONS: [(&str, Fact); 3] = [
    ("version", |_| {
        format!("{DIALECT_VERSION} Tickwell-{} {} {ARCH}", env!("CARGO_PKG_VERSION"), OS.to_uppercase()).into()
    }),
    ("getRequiredAPIVersion", |_| Value::tuple([0.into(), "".into()])),
    ("isNodeInitialized", |engine| engine.system.is_ready().into()),
];

const FACTS: [(&str, Fact); 9] = [
    ("isDataNodeInitialized", |engine| {
        (engine.system.is_ready() && engine.system.kind() != NodeKind::Controller).into()
    }),
    ("isControllerInitialized", |engine| {
        (engine.system.is_ready() && matches!(engine.system.kind(), NodeKind::Controller | NodeKind::Standalone)).into()
    }),
    ("getNodeAlias", |engine| engine.system.name().into()),
    ("getNodeHost", |engine| engine.address().map_or("", |(host, _)| host).into()),
    ("getNodePort", |engine| {
        engine.address().map_or(Scalar::null(Type::Int), |(_, port)| i32::from(*port).into()).into()
    }),
    ("getNodeType", |engine| (engine.system.kind() as i32).into()),
    ("getOS", |_| OS.into()),
    ("getOSBit", |_| (usize::BITS as i32).into()),
    ("getMemoryStat", memory_use),
];

pub(crate) fn register(library: &mut Library) {
    for (name, fact) in INTRODUCTIONS.into_iter().chain(FACTS) {
        library.add(&format!("{name}()"), move |call| Ok(fact(Caller::of(call)?.engine())));
    }
    library.add("mem([freeUnusedBlocks=false])", |call| Ok(memory_use(Caller::of(call)?.engine())));
    library.add("getHomeDir()", home_dir);
    process::register(library);
    sessions::register(library);
}

pub(crate) fn introduce(engine: &Engine, function: &str) -> Option<Value> {
    INTRODUCTIONS.into_iter().find(|(name, _)| *name == function).map(|(_, fact)| fact(engine))
}

/// The budget stands for what is allocated, so that the difference is what is in use.
fn memory_use(engine: &Engine) -> Value {
    let budget = &engine.config.memory;
    let fields =
        [("freeBytes", budget.limit().saturating_sub(budget.total_used())), ("allocatedBytes", budget.limit())];
    Dict::record(fields.map(|(name, bytes)| (name, (bytes as i64).into()))).into()
}

fn home_dir(call: &mut Call) -> Result<Value> {
    let caller = Caller::of(call)?;
    let folder = &caller.engine().config.home_dir;
    std::fs::create_dir_all(folder)?;
    Ok(folder.to_string_lossy().as_ref().into())
}

/// About the memory that a value holds. What it shares with others, or with itself, is counted each time.
pub(crate) fn bytes_of(value: &Value) -> usize {
    fn of_vector(vector: &Vector, left: &mut usize) -> usize {
        vector.bytes()
            + match vector.data() {
                Data::Any(items) => of_all(items.iter(), left),
                _ => vector.text_bytes(0..vector.len()),
            }
    }
    fn of_all<'a>(values: impl Iterator<Item = &'a Value>, left: &mut usize) -> usize {
        let measure = |value| {
            *left = left.checked_sub(1)?;
            memory::descend(|| Ok(of_value(value, left))).ok()
        };
        values.map_while(measure).sum()
    }
    fn of_value(value: &Value, left: &mut usize) -> usize {
        match value {
            Value::Scalar(scalar) => scalar.as_bytes().map_or(scalar.ty().width().unwrap_or(0), <[u8]>::len),
            Value::Vector(vector) | Value::Pair(vector) => of_vector(vector, left),
            Value::Matrix(matrix) => of_vector(matrix.values(), left),
            Value::Set(set) => set.len() * size_of::<Scalar>(),
            Value::Dict(dict) => dict.len() * size_of::<(Scalar, Value)>() + of_all(dict.entries().values(), left),
            Value::Table(table) if table.source().is_none() => {
                table.frame().map_or(0, |frame| frame.columns().iter().map(|column| of_vector(column, left)).sum())
            }
            _ => 0,
        }
    }
    of_value(value, &mut { MAX_MEASURED_VALUES })
}
