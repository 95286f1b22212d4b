//! What PostgreSQL's clients expect of a server beyond its protocol: its types, its catalog and its spellings.
//!
//! A query that reads only PostgreSQL's catalog goes to [`eval`]. Every other statement is native SQL, once
//! [`spelling`] has been through it.

mod catalog;
mod eval;
mod names;
mod session;
mod spelling;
mod types;
mod value;

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::sql::sqlparser::ast::{Query, TableFactor, Visit, Visitor};
use futures::{StreamExt, stream};
use tickwell_model::{Error, ErrorKind, MemoryUse, Result};
use tokio_util::sync::CancellationToken;

use crate::error::from_panic;
use crate::statements::{Context, Parameters};
use crate::syntax::lexer::{Kind, Lexer, Token};
use crate::syntax::{self, Source, Statement, with_stack_for};
use crate::{Description, Dialect, Output, QueryEngine, Reply, Session, system};
use catalog::tables::{self, INFORMATION_SCHEMA};
use catalog::{Catalog, PG_CATALOG};
use eval::Compiled;
pub(crate) use names::called_function;
use spelling::ParameterHints;
pub use types::PostgresType;

/// A statement as its session's dialect means it.
pub(crate) struct Reading<'a> {
    source: Source<'a>,
    is_postgres: bool,
    /// Such a query is for [`query`] and [`describe`].
    pub is_of_catalog: bool,
    hints: ParameterHints,
}

impl<'a> Reading<'a> {
    /// `bound` has the types of the parameters' values. Without it the statement can only be described.
    pub fn new(engine: &QueryEngine, session: &Session, source: &'a Source, bound: Option<&Schema>) -> Result<Self> {
        let is_postgres = session.dialect == Dialect::Postgres;
        let is_of_catalog = is_postgres && reads_catalog(engine, session, source)?;
        let (text, hints) = match is_postgres && !is_of_catalog {
            true => spelling::respell(&source.text, session, bound)?,
            false => (Cow::Borrowed(&*source.text), ParameterHints::default()),
        };
        Ok(Self { source: Source { text, ..*source }, is_postgres, is_of_catalog, hints })
    }

    pub fn parse(&self, database: &str) -> Result<Statement<'_>> {
        if self.is_postgres
            && let Some(definition) = syntax::postgres_definition(&self.source.text, database)?
        {
            return Ok(Statement::Define(definition));
        }
        syntax::parse(&self.source, database)
    }

    pub fn completed(&self, planned: Description) -> Description {
        Description { parameters: self.hints.apply(&planned.parameters), ..planned }
    }
}

fn reads_catalog(engine: &QueryEngine, session: &Session, source: &Source) -> Result<bool> {
    let text: &str = &source.text;
    let is_query = Lexer::new(text).next().is_some_and(|first| first.is_any(&["SELECT", "WITH", "VALUES", "("]));
    let mut pairs = Lexer::new(text).zip(Lexer::new(text).skip(1).map(|next| next.is("(")).chain([false]));
    if !is_query || !pairs.any(|(token, is_called)| belongs_to_catalog(engine, session, token, is_called)) {
        return Ok(false);
    }
    with_stack(text, || {
        let Ok(query) = syntax::parse_query(text) else { return Ok(false) };
        let mut tables = Tables::default();
        let _ = query.visit(&mut tables);
        match (tables.in_pg_catalog, tables.in_information_schema, tables.other) {
            (Some(own), _, Some(other)) => Err(Error::unsupported(format!(
                "one query cannot read both pg_catalog.{own} and {other}: use information_schema, or two queries"
            ))),
            (None, _, Some(_)) => Ok(false),
            (None, false, None) => Ok(Compiled::new(&query, source.parameters).is_ok_and(|it| it.is_plain)),
            _ => Ok(true),
        }
    })
}

/// Spares ordinary queries a second parse.
fn belongs_to_catalog(engine: &QueryEngine, session: &Session, token: Token, is_called: bool) -> bool {
    let word = token.text.trim_matches('"');
    let starts_with = |prefix: &str| word.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    let is_native = || !token.is("version") && engine.states.full.scalar_functions().contains_key(&word.to_lowercase());
    matches!(token.kind, Kind::Word | Kind::Other)
        && (starts_with("pg_")
            || starts_with(INFORMATION_SCHEMA)
            || starts_with("reg") && PostgresType::named(word).is_some()
            || session::keyword(session, word).is_some()
            || is_called && eval::is_function(word) && !is_native() && !token.is("unnest"))
}

/// Where a query's tables are.
#[derive(Default)]
struct Tables {
    ctes: HashSet<String>,
    in_pg_catalog: Option<String>,
    in_information_schema: bool,
    other: Option<String>,
}

impl Visitor for Tables {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        self.ctes.extend(query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| names::folded(&cte.alias.name)));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args: None, .. } = factor {
            let (schema, table) = names::qualified(name);
            match schema.as_deref() {
                None if self.ctes.contains(&table) => {}
                Some(PG_CATALOG) => self.in_pg_catalog = Some(table),
                None if tables::find(None, &table).is_some() => self.in_pg_catalog = Some(table),
                Some(INFORMATION_SCHEMA) => self.in_information_schema = true,
                _ => self.other = Some(name.to_string()),
            }
        }
        ControlFlow::Continue(())
    }
}

pub(crate) fn describe(text: &str, parameters: usize) -> Result<Description> {
    with_stack(text, || {
        let compiled = Compiled::new(&*syntax::parse_query(text)?, parameters)?;
        Ok(Description { result: Some(compiled.result), parameters: compiled.parameters })
    })
}

/// Runs a query of the catalog, on a thread of its own.
pub(crate) async fn query(context: &Context<'_>, text: &str, parameters: &Parameters) -> Result<Reply> {
    let (engine, running) = (context.engine, Arc::clone(&context.running));
    let stored = engine.storage.tables();
    let mut sizes = HashMap::new();
    // In a cluster the sizes are with other nodes, so they are fetched beforehand.
    if Lexer::new(text).any(|token| token.text.to_lowercase().ends_with("_size") && eval::is_function(token.text)) {
        let stats = running.guard(async { Ok(system::prompt_stats(stored.clone()).await) }).await?;
        for table in &stored {
            let shards = (0..table.schema().shards()).map(|shard| stats.get(&(table.id(), shard)));
            let bytes: Option<u64> = shards.map(|of| of.map(|of| of.file_bytes + of.memtable_bytes)).sum();
            sizes.extend(bytes.map(|bytes| (table.id(), bytes as i64)));
        }
    }
    let catalog = Catalog::new(engine, context.session, stored, &sizes);
    let (text, values) = (text.to_owned(), parameters.single()?);
    let (memory, abandoned) = (engine.storage.memory().reserve(MemoryUse::Queries), CancellationToken::new());
    let _stops_the_thread = abandoned.clone().drop_guard();
    let check = move || match abandoned.is_cancelled() {
        true => Err(Error::new(ErrorKind::Cancelled, "the query was cancelled")),
        false => running.check(),
    };
    let work = move || {
        with_stack(&text, || {
            Compiled::new(&*syntax::parse_query(&text)?, values.len())?.run(catalog, &values, memory, Box::new(check))
        })
    };
    let batch = tokio::task::spawn_blocking(work).await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => from_panic(panic.as_ref()),
        Err(_) => Error::unavailable("the node is stopping"),
    })??;
    let output = Output::Rows { schema: batch.schema(), batches: stream::iter([Ok(batch)]).boxed() };
    Ok(Reply { output, warnings: Vec::new() })
}

/// Closures that call closures need more stack for each byte of a query than planning does.
fn with_stack<T>(text: &str, work: impl FnOnce() -> T) -> T {
    with_stack_for(text.len().saturating_mul(8), work)
}
