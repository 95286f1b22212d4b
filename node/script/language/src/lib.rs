//! The script language: its parser, its interpreter, and the built-in functions that need one.

pub mod ast;
mod builtins;
mod class;
mod code;
mod environment;
mod errors;
mod function;
mod higher;
mod interpreter;
pub mod lexer;
mod modules;
pub mod parser;
mod portable;
mod session;
pub mod sql;
mod stack;
mod variables;

use tickwell_script_value::Library;

pub use self::ast::Definition;
pub use self::class::{Attribute, Class, Instance, Watcher};
pub use self::code::{Code, is_plain_name};
pub use self::environment::{Environment, SqlRunner};
pub use self::function::{Bound, Partial, UserFunction};
pub use self::interpreter::{Columns, Interpreter};
pub use self::lexer::is_unfinished;
pub use self::portable::Portable;

pub fn register(library: &mut Library) {
    builtins::register(library);
    higher::register(library);
}
