//! From SQL text to statements.
//!
//! There are two readers. A small lexer that allocates nothing splits scripts, finds a query's shape for the plan cache
//! and reads `VALUES`; sqlparser reads queries and expressions, under a hand-written parser for Tickwell's statements.

mod asof;
mod cursor;
mod definitions;
mod dialect;
pub(crate) mod lexer;
mod limits;
mod parser;
mod partitions;
mod postgres;
mod records;
mod script;
mod statement;
pub(crate) mod tree;
pub(crate) mod types;

pub(crate) use asof::{AsofKind, asof_kind};
pub(crate) use lexer::literal;
pub(crate) use limits::{balanced, operands, with_stack_for};
pub use parser::parse_table_name;
pub(crate) use parser::{parse, parse_expression, parse_query};
pub(crate) use postgres::postgres_definition;
pub(crate) use script::{Source, sources, unterminated};
pub use script::{is_complete, split_statements};
pub(crate) use statement::*;
