//! The extended protocol: statements are parsed, bound to values as portals, described and executed, step by step.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete, TARGET_TYPE_BYTE_PORTAL,
    TARGET_TYPE_BYTE_STATEMENT,
};
use tickwell_model::{MemoryUse, Reservation};
use tickwell_runtime::split_statements;

use super::Connection;
use super::command::Command;
use super::execute::Answer;
use super::failure::{
    DUPLICATE_PORTAL, DUPLICATE_STATEMENT, Failure, NO_PORTAL, NO_STATEMENT, Outcome, SPENT_PORTAL, SYNTAX,
};
use super::rows::{Formats, Rows, wire_types};
use super::statement::Statement;
use super::wire::violation;

const MAX_STATEMENTS: usize = 4096;
const MAX_PORTALS: usize = 256;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Portal {
    pub statement: Arc<Statement>,
    formats: Formats,
    state: State,
    memory: Reservation,
}

enum State {
    Bound(Option<RecordBatch>),
    Open(Rows),
    Spent,
}

impl Portal {
    pub fn is_open(&self) -> bool {
        matches!(&self.state, State::Open(rows) if !rows.has_ended)
    }
}

impl Connection<'_> {
    pub(super) async fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Outcome {
        let name = new_name(name)?;
        if name.is_empty() {
            self.statements.remove("");
        } else if self.statements.contains_key(&name) {
            return Err(Failure::new(DUPLICATE_STATEMENT, format!("the prepared statement '{name}' already exists")));
        } else if self.statements.len() >= MAX_STATEMENTS {
            return Err(Failure::too_many("prepared statements", MAX_STATEMENTS));
        }
        let mut texts = split_statements(&query)?;
        if texts.len() > 1 {
            return Err(Failure::new(SYNTAX, "a prepared statement is one statement, not several"));
        }
        let statement = self.prepare(texts.pop().unwrap_or_default(), &type_oids).await?;
        // The unnamed one is about to run, which finds the same errors.
        if !name.is_empty() {
            self.result_of(&statement).await?;
        }
        self.batch.iter_mut().for_each(|batch| batch.parsed.push(name.clone()));
        self.statements.insert(name, statement);
        self.output.send(ParseComplete::new());
        Ok(())
    }

    pub(super) fn bind(&mut self, bind: Bind) -> Outcome {
        let name = new_name(bind.portal_name)?;
        let statement = self.statement(&bind.statement_name.unwrap_or_default())?;
        self.transaction.admit(&statement.command)?;
        if !name.is_empty() && self.portals.contains_key(&name) {
            return Err(Failure::new(DUPLICATE_PORTAL, format!("the portal '{name}' already exists")));
        }
        if !name.is_empty() && self.portals.len() >= MAX_PORTALS {
            return Err(Failure::too_many("portals", MAX_PORTALS));
        }
        let arguments = statement.arguments(&bind.parameters, &Formats(bind.parameter_format_codes))?;
        let mut memory = self.shared.node.memory().reserve(MemoryUse::Queries);
        memory.try_grow(arguments.as_ref().map_or(0, RecordBatch::get_array_memory_size))?;
        let formats = Formats(bind.result_column_format_codes);
        self.portals.insert(name, Portal { statement, formats, state: State::Bound(arguments), memory });
        self.output.send(BindComplete::new());
        Ok(())
    }

    pub(super) async fn describe(&mut self, Describe { target_type, name, .. }: Describe) -> Outcome {
        let name = name.unwrap_or_default();
        if is_statement(target_type)? {
            let statement = self.statement(&name)?;
            let result = self.result_of(&statement).await?;
            let oids = statement.parameters.iter().map(|parameter| parameter.of.oid);
            self.output.send(ParameterDescription::new(oids.collect()));
            return self.promise(&statement, result, &Formats::default());
        }
        // A query is started now, so that it is planned once, and its description is that of the rows that follow.
        let mut portal = self.take_portal(&name)?;
        let Statement { command, sql, .. } = &*portal.statement;
        if let (Command::Query | Command::Show(_), State::Bound(arguments)) = (command, &mut portal.state)
            && let Answer::Rows(rows) = self.run(command, sql, arguments.take()).await?
        {
            portal.state = State::Open(rows);
        }
        let result = if let State::Open(rows) = &portal.state { Some(Arc::clone(&rows.schema)) } else { None };
        self.promise(&portal.statement, result, &portal.formats)?;
        self.portals.insert(name, portal);
        Ok(())
    }

    fn promise(&mut self, statement: &Statement, result: Option<SchemaRef>, formats: &Formats) -> Outcome {
        let Some(schema) = result else {
            self.output.send(NoData::new());
            return Ok(());
        };
        *statement.promised.lock() = Some(wire_types(&schema));
        self.send_description(&schema, formats)
    }

    /// A portal that fails is gone.
    pub(super) async fn execute(&mut self, Execute { name, max_rows, .. }: Execute) -> Outcome {
        let name = name.unwrap_or_default();
        let mut portal = self.take_portal(&name)?;
        let statement = Arc::clone(&portal.statement);
        self.transaction.admit(&statement.command)?;
        let mut answer = match std::mem::replace(&mut portal.state, State::Spent) {
            State::Bound(Some(row)) if statement.is_batchable && name.is_empty() => {
                return self.add_to_batch(statement, row, portal.memory).await;
            }
            State::Bound(arguments) => {
                let answer = self.run(&statement.command, &statement.sql, arguments).await?;
                if let Answer::Rows(rows) = &answer
                    && statement.promised.lock().as_ref().is_some_and(|promised| *promised != rows.types)
                {
                    return Err(Failure::changed_result());
                }
                answer
            }
            State::Open(rows) => Answer::Rows(rows),
            State::Spent => return Err(Failure::new(SPENT_PORTAL, format!("the portal '{name}' has been run"))),
        };
        let limit = u64::try_from(max_rows).ok().filter(|limit| *limit > 0);
        self.send_answer(&mut answer, &portal.formats, limit).await?;
        if let Answer::Rows(rows) = answer {
            portal.state = State::Open(rows);
        }
        self.portals.insert(name, portal);
        Ok(())
    }

    pub(super) fn close(&mut self, Close { target_type, name, .. }: Close) -> Outcome {
        match is_statement(target_type)? {
            true => drop(self.statements.remove(&name.unwrap_or_default())),
            false => drop(self.portals.remove(&name.unwrap_or_default())),
        }
        self.output.send(CloseComplete::new());
        Ok(())
    }

    pub(super) fn statement(&self, name: &str) -> Outcome<Arc<Statement>> {
        let unknown = || Failure::new(NO_STATEMENT, format!("there is no prepared statement '{name:.60}'"));
        self.statements.get(name).cloned().ok_or_else(unknown)
    }

    pub(super) fn take_portal(&mut self, name: &str) -> Outcome<Portal> {
        self.portals.remove(name).ok_or_else(|| Failure::new(NO_PORTAL, format!("there is no portal '{name:.60}'")))
    }
}

fn new_name(name: Option<String>) -> Outcome<String> {
    let name = name.unwrap_or_default();
    if name.len() > MAX_NAME_BYTES { Err(Failure::too_many("bytes in a name", MAX_NAME_BYTES)) } else { Ok(name) }
}

fn is_statement(target: u8) -> Outcome<bool> {
    match target {
        TARGET_TYPE_BYTE_STATEMENT => Ok(true),
        TARGET_TYPE_BYTE_PORTAL => Ok(false),
        _ => Err(violation("the message names neither a statement nor a portal")),
    }
}
