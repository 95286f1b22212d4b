//! The table that a statement changes, and how the rows to change are found.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::Tables;
use tickwell_script_value::source::{Filter, Source};
use tickwell_script_value::{Error, Frame, Result, cancel, ensure, invalid};

use crate::bind::Binder;
use crate::origin::{Origin, Request, table_of};
use crate::rows::{Ids, Rows};
use crate::schema::{Id, Schema};
use crate::stored;
use crate::term::Term;

/// How often a change that calls a user's function starts again because another session changed the table.
const MAX_ATTEMPTS: usize = 20;

pub struct Target {
    pub origin: Origin,
    pub schema: Schema,
    pub conditions: Vec<Term>,
    /// Which of the schema's tables it is.
    member: usize,
}

impl Target {
    pub fn new(
        table: &Expr,
        from: Option<&Tables>,
        conditions: &[Expr],
        interpreter: &mut Interpreter,
    ) -> Result<Self> {
        let alone = Tables { first: table.clone(), joins: Vec::new() };
        let (origin, schema) = Origin::of(from.unwrap_or(&alone), interpreter)?;
        let named = schema.members.iter().position(|member| from.is_none() || table.as_name() == Some(&member.name));
        let member = match named {
            Some(member) => member,
            None => {
                let wanted = table_of(table, interpreter)?;
                let same = schema.members.iter().position(|member| member.table.same(&wanted));
                // Two handles of one stored table are alike only in how they were written.
                let first = || from.is_some_and(|from| leftmost(&from.first).to_string() == table.to_string());
                same.or_else(|| first().then_some(0))
                    .ok_or_else(|| invalid!("{table} must be one of the tables in from"))?
            }
        };
        let conditions = Binder::new(&schema, interpreter).conditions(conditions)?;
        Ok(Self { origin, schema, conditions, member })
    }

    /// For a stored table: its source, and the conditions that the source will now apply.
    pub fn take_filters(&mut self) -> Option<(Arc<dyn Source>, Vec<Filter>)> {
        let member = &self.schema.members[self.member];
        let source = member.source.clone()?;
        // Which row of the other side a join picks may depend on all rows of this one.
        if self.member > 0 {
            return Some((source, Vec::new()));
        }
        let (filters, rest) = stored::filters(&self.conditions, member, &self.schema);
        self.conditions = rest;
        Some((source, filters))
    }

    /// The rows that pass the conditions when the table holds `frame`, and the column of their positions in it.
    pub fn load(&self, frame: &Frame, mut columns: Ids, interpreter: &mut Interpreter) -> Result<(Rows, Id)> {
        let mut schema = self.schema.clone();
        let member = &mut schema.members[self.member];
        ensure!(member.frame.names() == frame.names(), "the table's columns changed while the statement ran");
        (member.frame, member.source) = (frame.clone(), None);
        let number = member.row_number();
        columns.insert(number);
        let request = Request { conditions: self.conditions.clone(), columns, limit: None };
        let rows = self.origin.load(&request, &schema, interpreter)?;
        // An outer join adds rows that are in no place of the table.
        let numbers = rows.column(number)?;
        let present = || (0..rows.count as u32).filter(|row| !numbers.is_null(*row as usize)).collect::<Vec<_>>();
        let present = numbers.has_nulls().then(present);
        Ok((rows.pick(present.as_deref())?, number))
    }

    /// Runs `edit` under the table's lock if it is `pure`. A user's function could use the table and wait for that
    /// lock, so it edits a snapshot, which replaces the rows only if they are still the same.
    pub fn change_in_memory(&self, pure: bool, edit: &mut dyn FnMut(&mut Frame) -> Result<()>) -> Result<()> {
        let table = &self.schema.members[self.member].table;
        if pure && self.conditions.iter().all(Term::is_pure) && self.origin.is_pure(&self.schema) {
            return table.change(edit);
        }
        for _ in 0..MAX_ATTEMPTS {
            cancel::check()?;
            let before = table.frame()?;
            let mut after = before.clone();
            edit(&mut after)?;
            let replace = |frame: &mut Frame| {
                let unchanged = frame.names() == before.names()
                    && frame.columns().iter().zip(before.columns()).all(|(a, b)| a.same(b));
                if unchanged {
                    *frame = after;
                }
                Ok(unchanged)
            };
            if table.change(replace)? {
                return Ok(());
            }
        }
        Err(Error::unavailable("the table kept changing while the statement ran; nothing was done"))
    }
}

fn leftmost(mut table: &Expr) -> &Expr {
    while let Expr::Call(call) = table
        && let Some(first) = call.arguments.first()
        && crate::join::FUNCTIONS.iter().any(|(name, ..)| table.function_name() == Some(name))
    {
        table = &first.value;
    }
    table
}
