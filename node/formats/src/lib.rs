//! Files to Arrow batches and back. Everything here is synchronous and streams in bounded memory.

mod export;
mod import;
mod lines;
mod panics;
mod points;

pub use export::{Exporter, OutputFormat, as_text};
pub use import::{Import, ImportOptions, ImportSource, JsonRows, Progress, rows};
pub use lines::{LinePiece, LineSplitter, Precision, Timing};
pub use panics::catch_quietly;
pub use points::{Fitted, PointValue, Points, Rejections, Series, TableRows};
