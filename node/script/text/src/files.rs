//! Functions on the node's files. Every path goes through `Context::file`, which checks the user's right.

mod binary;
mod folders;
mod handle;
mod lines;
mod load;
mod npy;
mod records;
mod save;

use std::io;
use std::path::PathBuf;

pub(crate) use binary::element_bytes;
pub(crate) use load::{ColumnPlan, read_schema};
pub(crate) use save::write_exactly;
use tickwell_script_value::{Call, Error, Library, Result, Text};

pub fn register(library: &mut Library) {
    binary::register(library);
    folders::register(library);
    handle::register(library);
    lines::register(library);
    load::register(library);
    npy::register(library);
    records::register(library);
    save::register(library);
}

/// A path on the node, and how the script wrote it.
#[derive(Clone)]
struct Place {
    path: PathBuf,
    name: Text,
}

impl Place {
    fn of(call: &mut Call, at: usize) -> Result<Self> {
        let name = call.text(at)?;
        if name.is_empty() {
            return Err(call.wrong(at, "a path"));
        }
        Ok(Self { path: call.context.file(&name)?, name })
    }

    /// Runs an operation on the path, and names the path in its error.
    fn attempt<T>(&self, operation: impl FnOnce(&PathBuf) -> io::Result<T>) -> Result<T> {
        operation(&self.path).map_err(|error| Error::from(error).context(&self.name))
    }
}
