//! Files to Arrow batches and back. Everything here is synchronous and streams in bounded memory.

mod export;
mod import;
mod panics;

pub use export::{Exporter, OutputFormat};
pub use import::{Import, ImportOptions, ImportSource, Progress, rows};
pub use panics::catch_quietly;
