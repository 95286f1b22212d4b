//! EventQL's functions, operators and utility statements. Its nested queries are in [`crate::nested`].

mod calls;
mod describe;
mod functions;
mod times;

pub(crate) use calls::translate_calls;
pub(crate) use describe::described;
pub(crate) use functions::function_named;
