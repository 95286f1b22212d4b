//! `transaction { }`: its statements work on private copies of tables, which replace the tables' rows at the end.
//!
//! Other sessions see nothing before that and wait for nothing. If one has changed a table meanwhile, the transaction
//! fails, so no write is ever lost.

use tickwell_script_value::{Error, Frame, Result, Table, TableKind, Value, ensure};

use super::Interpreter;
use super::execute::Flow;
use crate::ast::Statement;

const MAX_TABLES: usize = 1024;

#[derive(Default)]
pub(super) struct Transaction(Vec<Draft>);

struct Draft {
    table: Table,
    /// The table's rows when the copy was made. Holding them makes any change replace their buffers.
    before: Frame,
    copy: Table,
}

fn same(a: &Frame, b: &Frame) -> bool {
    a.names() == b.names() && a.columns().iter().zip(b.columns()).all(|(a, b)| a.same(b))
}

impl Interpreter {
    pub(super) fn transact(&mut self, body: &Statement) -> Result<Flow> {
        ensure!(self.transaction.is_none(), "A transaction can't start inside another");
        self.transaction = Some(Transaction::default());
        let flow = self.execute(body);
        let drafts = self.transaction.take().unwrap_or_default().0;
        match flow? {
            Flow::Rollback => Ok(Flow::Next),
            Flow::Commit => commit(&drafts).map(|()| Flow::Next),
            other => commit(&drafts).map(|()| other),
        }
    }

    pub(crate) fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Inside a transaction, the copy that stands for a table. Any other value is returned as it is.
    pub(super) fn enlist(&mut self, value: Value) -> Result<Value> {
        let (Some(Transaction(drafts)), Value::Table(table)) = (&mut self.transaction, &value) else {
            return Ok(value);
        };
        if let Some(draft) = drafts.iter().find(|draft| draft.table.same(table) || draft.copy.same(table)) {
            return Ok(draft.copy.clone().into());
        }
        if table.source().is_some() {
            return Err(Error::unsupported("A transaction can use only tables in memory"));
        }
        ensure!(drafts.len() < MAX_TABLES, "A transaction can use at most {MAX_TABLES} tables");
        let copy = table.copy();
        drafts.push(Draft { table: table.clone(), before: copy.frame()?, copy: copy.clone() });
        Ok(copy.into())
    }

    /// A function can return a shared or stored table, as `objByName` and `loadTable` do.
    pub(super) fn enlist_result(&mut self, result: Value) -> Result<Value> {
        let lasting = matches!(&result, Value::Table(table) if !table.name().is_empty() || table.source().is_some());
        if lasting { self.enlist(result) } else { Ok(result) }
    }
}

fn commit(drafts: &[Draft]) -> Result<()> {
    let mut changed = Vec::new();
    for draft in drafts {
        let after = draft.copy.frame()?;
        // Rows that subscribers have seen could not be taken back if a later table's commit failed.
        let publishes = draft.table.kind() == TableKind::Stream && after.rows() > draft.before.rows();
        ensure!(!publishes, "A transaction can't append to a stream table");
        if !same(&draft.before, &after) {
            changed.push((draft, after));
        }
    }
    let conflict = || Error::unavailable("Another session changed a table during the transaction; run it again");
    let replace = |table: &Table, expected: &Frame, new: &Frame| {
        table.change(|frame| same(frame, expected).then(|| frame.clone_from(new)).ok_or_else(conflict))
    };
    for (done, (draft, after)) in changed.iter().enumerate() {
        if let Err(error) = replace(&draft.table, &draft.before, after) {
            changed[..done].iter().try_for_each(|(draft, after)| replace(&draft.table, after, &draft.before))?;
            return Err(error);
        }
    }
    Ok(())
}
