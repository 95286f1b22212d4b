//! MapReduce jobs, written in JavaScript against EventQL's API.
//!
//! ```text
//! script --stages--> map:    scan --cut by content--> chunks --any node's cores--> parts
//!                    reduce: parts --the query engine's sort--> ranges of keys --this node's cores--> parts
//! ```
//!
//! A *part* is one task's pairs, in a temporary file. Functions reach tasks as source text, and every thread has a
//! JavaScript runtime of its own. Everything here blocks, on threads that belong to the job.

mod cache;
mod driver;
mod engine;
mod events;
mod host;
mod job;
mod map;
mod pairs;
mod part;
mod pool;
mod reduce;
mod rows;
mod sandbox;
mod stage;
mod stop;

pub use engine::{Engine, EngineConfig, Limits, Request};
pub use events::{Event, Events, Progress};
pub use host::{Batches, Host, TableState};
