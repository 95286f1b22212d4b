//! The DolphinDB language: sessions, stored databases and jobs over its parts.

pub mod arrow;
mod caller;
mod engine;
mod host;
mod jobs;
mod json;
mod requests;
mod session;
mod spread;
mod stored;
mod streams;
mod system;
mod task;
mod views;
mod write_keys;

pub use caller::{Caller, Origin};
pub use engine::{Engine, EngineConfig, Load, NodeKind, System};
pub use host::*;
pub use json::JsonTable;
pub use requests::{call_expression, upload};
pub use session::Session;
pub use spread::answer_peer;
pub use streams::outside;
pub use task::{Printer, Task, Transcript};
pub use tickwell_script_language::{Interpreter, is_unfinished};
pub use tickwell_script_value::{Library, Value, cancel};
pub use tickwell_script_wire as wire;

/// Every built-in function and constant.
pub fn library() -> Library {
    let mut library = Library::default();
    for register in [
        tickwell_script_value::register,
        tickwell_script_language::register,
        tickwell_script_sql::register,
        tickwell_script_series::register,
        tickwell_script_math::register,
        tickwell_script_text::register,
        tickwell_script_collections::register,
        tickwell_stream_core::register,
        tickwell_stream_tables::register,
        tickwell_stream_reactive::register,
        tickwell_stream_windows::register,
        tickwell_stream_joins::register,
        tickwell_stream_cep::register,
        jobs::register,
        spread::register,
        stored::register,
        outside::register,
        streams::journal::register,
        streams::remote::register,
        system::register,
        views::register,
        wire::register,
    ] {
        register(&mut library);
    }
    library
}

fn now_ms() -> i64 {
    chrono::Utc::now().timestamp_millis()
}
