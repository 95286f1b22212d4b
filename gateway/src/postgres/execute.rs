//! Runs one statement, for a simple query or for a portal.

use std::pin::pin;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{Output, Reply, Session, split_statements};
use tokio_util::sync::CancellationToken;

use super::Connection;
use super::command::{Assignments, Command};
use super::failure::{ACTIVE_TRANSACTION, COMPLETION_UNKNOWN, Failure, Outcome, READ_ONLY};
use super::rows::{Formats, Rows};
use super::settings::SEARCH_PATH;
use super::wire::Input;
use crate::call::{gone, leaves_doubt};

const WRITES_ARE_FINAL: &str =
    "Tickwell commits each write as it runs: neither ROLLBACK nor a lost connection undoes it";

pub(super) enum Answer {
    Empty,
    Rows(Rows),
    Done(String),
}

impl Connection<'_> {
    pub(super) async fn simple_query(&mut self, script: &str) -> Outcome {
        self.statements.remove("");
        self.portals.remove("");
        let statements = split_statements(script)?;
        if statements.is_empty() {
            self.output.send(EmptyQueryResponse::new());
        }
        for sql in statements {
            let mut answer = self.run(&Command::of(&sql)?, &sql, None).await?;
            if let Answer::Rows(rows) = &answer {
                self.send_description(&rows.schema, &Formats::default())?;
            }
            self.send_answer(&mut answer, &Formats::default(), None).await?;
            if self.output.is_full() {
                self.output.flush().await?;
            }
        }
        Ok(())
    }

    pub(super) async fn send_answer(&mut self, answer: &mut Answer, formats: &Formats, limit: Option<u64>) -> Outcome {
        match answer {
            Answer::Empty => self.output.send(EmptyQueryResponse::new()),
            Answer::Done(tag) => self.output.send(CommandComplete::new(tag.clone())),
            Answer::Rows(rows) => self.send_data_rows(rows, formats, limit).await?,
        }
        Ok(())
    }

    pub(super) async fn run(
        &mut self,
        command: &Command,
        sql: &str,
        arguments: Option<RecordBatch>,
    ) -> Outcome<Answer> {
        self.transaction.admit(command)?;
        let tag = match command {
            Command::Empty => return Ok(Answer::Empty),
            Command::Query => return self.query(sql, arguments).await.map(Answer::Rows),
            Command::Show(name) => return Ok(Answer::Rows(self.show(name.as_deref())?.into())),
            Command::Copy(copy) => format!("COPY {}", Box::pin(self.copy(copy)).await?),
            Command::Upkeep { tag } => self.change(sql, arguments).await.map(|_| (*tag).to_owned())?,
            Command::Write { tag, counts_rows } => {
                self.check_writable()?;
                let rows = self.change(sql, arguments).await.map_err(|failure| self.failed_writes(1, failure))?;
                self.count_writes(u64::from(rows > 0 || !counts_rows));
                if *counts_rows { format!("{tag} {rows}") } else { tag.clone() }
            }
            other => self.run_in_session(other)?.to_owned(),
        };
        Ok(Answer::Done(tag))
    }

    /// Returns the command's tag.
    fn run_in_session(&mut self, command: &Command) -> Outcome<&'static str> {
        match command {
            Command::Begin { tag, modes } => {
                if self.transaction.is_in_block() {
                    self.warn("a transaction is under way already");
                }
                self.transaction.begin(&self.settings);
                self.assign(modes, true).map(|()| *tag)
            }
            Command::End { commits, chains } => {
                if !self.transaction.is_in_block() {
                    self.warn("no transaction block is under way");
                }
                self.end_transaction(*commits, *chains)
            }
            Command::Savepoint(name) => self.transaction.save(name, &self.settings).map(|()| "SAVEPOINT"),
            Command::Release(name) => self.transaction.release(name).map(|()| "RELEASE"),
            Command::RollbackTo(name) => self.transaction.roll_back_to(name, &mut self.settings).map(|()| "ROLLBACK"),
            Command::Set { tag, assignments, is_local } => {
                if *is_local && !self.transaction.is_in_block() {
                    self.warn("outside a transaction block this lasts only to the end of the request");
                }
                self.assign(assignments, *is_local).map(|()| *tag)
            }
            Command::ResetAll => {
                self.settings.reset_all();
                Ok("RESET")
            }
            Command::Deallocate(Some(name)) => {
                self.statement(name)?;
                self.statements.remove(name);
                Ok("DEALLOCATE")
            }
            Command::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                Ok("DEALLOCATE ALL")
            }
            Command::Close(Some(name)) => self.take_portal(name).map(|_| "CLOSE CURSOR"),
            Command::Close(None) => {
                self.portals.clear();
                Ok("CLOSE CURSOR ALL")
            }
            Command::DiscardAll if self.transaction.is_in_block() => {
                Err(Failure::new(ACTIVE_TRANSACTION, "DISCARD ALL cannot run in a transaction block"))
            }
            Command::DiscardAll => {
                let steps = [Command::Close(None), Command::Deallocate(None), Command::ResetAll];
                steps.iter().try_for_each(|step| self.run_in_session(step).map(drop)).map(|()| "DISCARD ALL")
            }
            Command::Forget { tag } => Ok(tag),
            _ => Err(Error::internal("the statement is not about the session").into()),
        }
    }

    pub(super) fn end_transaction(&mut self, commits: bool, chains: bool) -> Outcome<&'static str> {
        self.portals.clear();
        self.transaction.end(commits, chains, &mut self.settings)
    }

    fn assign(&mut self, assignments: &Assignments, is_local: bool) -> Outcome {
        assignments.iter().try_for_each(|(name, value)| self.set(name, value.as_deref(), is_local))
    }

    pub(super) fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Outcome {
        self.settings.set(&self.shared.node, name, value, is_local)?.inspect(|warning| self.warn(warning));
        Ok(())
    }

    /// One setting, or all.
    pub(super) fn show(&self, name: Option<&str>) -> Outcome<RecordBatch> {
        let column = |texts: Vec<&str>| Arc::new(StringArray::from(texts)) as ArrayRef;
        let columns = match name {
            Some(name) => vec![(name, column(vec![self.settings.get(name)?]))],
            None => {
                let (names, values) = self.settings.current.iter().map(|(name, value)| (&**name, &**value)).unzip();
                vec![("name", column(names)), ("setting", column(values))]
            }
        };
        Ok(RecordBatch::try_from_iter(columns).map_err(Error::from)?)
    }

    pub(super) async fn query(&mut self, sql: &str, arguments: Option<RecordBatch>) -> Outcome<Rows> {
        self.settings.apply(&mut self.session);
        let started = self.shared.node.execute(&mut self.session, sql, arguments, None);
        let Reply { output, warnings } = interruptible(started, &self.backend.cancel, self.input).await?;
        warnings.iter().for_each(|warning| self.warn(warning));
        match output {
            Output::Rows { schema, batches } => Ok(Rows::new(schema, batches)),
            Output::Affected(_) => Err(Error::internal("a query gave no rows").into()),
        }
    }

    /// Runs a statement that returns no rows, and counts those that it affects.
    pub(super) async fn change(&mut self, sql: &str, arguments: Option<RecordBatch>) -> Outcome<u64> {
        let mut session = self.cancellable_session();
        let outcome = {
            let mut running = pin!(self.shared.node.execute(&mut session, sql, arguments, None));
            tokio::select! {
                biased;
                outcome = &mut running => outcome,
                () = self.input.hung_up() => {
                    self.backend.cancel.cancel();
                    running.await
                }
            }
        };
        let Reply { output, warnings } = outcome?;
        warnings.iter().for_each(|warning| self.warn(warning));
        if session.database != self.session.database {
            self.settings.store(SEARCH_PATH, session.database, false);
        }
        match output {
            Output::Affected(rows) => Ok(rows),
            Output::Rows { .. } => Err(Error::internal("a statement that is no query gave rows").into()),
        }
    }

    /// For a write, which is never dropped: only the engine knows whether it can still stop without storing anything.
    pub(super) fn cancellable_session(&mut self) -> Session {
        self.settings.apply(&mut self.session);
        Session { cancel: Some(self.backend.cancel.clone()), ..self.session.clone() }
    }

    pub(super) fn check_writable(&self) -> Outcome {
        match self.settings.is_read_only() {
            true => Err(Failure::new(READ_ONLY, "the transaction is read-only, and this statement is no query")),
            false => Ok(()),
        }
    }

    pub(super) fn count_writes(&mut self, count: u64) {
        if count > 0 && self.transaction.writes.stored == 0 && self.transaction.is_in_block() {
            self.warn(WRITES_ARE_FINAL);
        }
        self.transaction.writes.stored += count;
    }

    /// A client must not take writes that may be stored for cancelled, rolled back or safe to repeat.
    pub(super) fn failed_writes(&mut self, count: u64, failure: Failure) -> Failure {
        if !leaves_doubt(&failure.error) {
            return failure;
        }
        self.transaction.writes.in_doubt += count;
        Failure::coded(COMPLETION_UNKNOWN, failure.error)
    }
}

/// Drops `work` if the client cancels it or hangs up.
pub(super) async fn interruptible<T>(
    work: impl Future<Output = Result<T>>,
    cancel: &CancellationToken,
    input: &mut Input,
) -> Outcome<T> {
    tokio::select! {
        biased;
        () = cancel.cancelled() => Err(cancelled()),
        outcome = work => Ok(outcome?),
        () = input.hung_up() => Err(Failure::from(gone()).fatal()),
    }
}

fn cancelled() -> Failure {
    Error::new(ErrorKind::Cancelled, "the statement was cancelled at the client's request").into()
}
