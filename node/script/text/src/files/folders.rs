//! Listing, making and removing files and folders.

use std::fs;
use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use tickwell_script_value::{Call, Frame, Library, NULL_INT, Result, Type, Value, Vector, cancel, ensure};

use super::Place;
use crate::strings::Wildcards;

pub fn register(library: &mut Library) {
    library.add("files(directory, [pattern])", list);
    library.add("exists(path)", exists);
    library.add("mkdir(directory)", |call| Place::of(call, 0)?.attempt(|path| fs::create_dir_all(path)).map(done));
    library.add("rm(filename)", |call| Place::of(call, 0)?.attempt(|path| fs::remove_file(path)).map(done));
    library.add("rmdir(directory, [recursive=false], [keepRootDir=false])", remove_folder);
}

fn done((): ()) -> Value {
    Value::Nothing
}

fn exists(call: &mut Call) -> Result<Value> {
    let found = call.texts(0)?.into_iter().map(|path| match path.starts_with("dfs://") {
        true => call.invoke("existsPartition", [path.into()])?.is_true(),
        false => Ok(!path.is_empty() && call.context.file(&path)?.exists()),
    });
    let found = Vector::from_bools(found.collect::<Result<Vec<_>>>()?);
    Ok(if call.arg(0).as_scalar().is_some() { found.get(0) } else { found.into() })
}

fn milliseconds(time: io::Result<SystemTime>) -> i64 {
    time.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map_or(NULL_INT, |since| since.as_millis() as i64)
}

fn list(call: &mut Call) -> Result<Value> {
    let pattern = Wildcards::new(&call.optional(1, Call::text)?.unwrap_or_else(|| "%".into()), true);
    let mut entries = Vec::new();
    for entry in Place::of(call, 0)?.attempt(|path| fs::read_dir(path))? {
        cancel::check()?;
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // An entry may have been removed since it was listed.
        if let Ok(facts) = fs::metadata(entry.path()).or_else(|_| entry.metadata())
            && pattern.matches(&name)
        {
            entries.push((name, facts));
        }
    }
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    let column = |ty, of: fn(&fs::Metadata) -> i64| Vector::from_ints(ty, entries.iter().map(|e| of(&e.1)).collect());
    let frame = Frame::new([
        ("filename", Vector::from_texts(entries.iter().map(|entry| entry.0.as_str()))),
        ("isDir", column(Type::Bool, |facts| facts.is_dir().into())),
        ("fileSize", column(Type::Long, |facts| if facts.is_dir() { 0 } else { facts.len() as i64 })),
        ("lastAccessed", column(Type::Timestamp, |facts| milliseconds(facts.accessed()))),
        ("lastModified", column(Type::Timestamp, |facts| milliseconds(facts.modified()))),
    ]);
    Ok(frame?.into())
}

fn remove_folder(call: &mut Call) -> Result<Value> {
    let (place, is_recursive, keeps_root) = (Place::of(call, 0)?, call.flag(1, false)?, call.flag(2, false)?);
    ensure!(is_recursive || !keeps_root, "keepRootDir needs recursive to be true");
    let remove_entry = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        if entry.file_type()?.is_dir() { fs::remove_dir_all(entry.path()) } else { fs::remove_file(entry.path()) }
    };
    let removed = place.attempt(|path| match (is_recursive, keeps_root) {
        (false, _) => fs::remove_dir(path),
        (true, false) => fs::remove_dir_all(path),
        (true, true) => fs::read_dir(path)?.try_for_each(remove_entry),
    });
    removed.map(done)
}
