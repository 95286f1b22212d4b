//! Compiled expressions, their types, and the names that they can use.

use std::rc::Rc;

use tickwell_model::{Error, Result, names};

use super::query::Plan;
use super::select::Deferred;
use super::{Memo, Run, Slot};
use crate::postgres::PostgresType;
use crate::postgres::value::Value;

type Evaluate = Rc<dyn Fn(&Run) -> Result<Value>>;

/// A compiled expression.
#[derive(Clone)]
pub(super) struct Term {
    evaluate: Evaluate,
    /// `None` for a string, a NULL or a parameter, whose place decides its type.
    pub kind: Option<PostgresType>,
    pub reads: Vec<Slot>,
    /// Its position, if it is a parameter and nothing more.
    pub parameter: Option<usize>,
}

impl Term {
    pub fn new(kind: impl Into<Option<PostgresType>>, evaluate: impl Fn(&Run) -> Result<Value> + 'static) -> Self {
        Self { evaluate: Rc::new(evaluate), kind: kind.into(), reads: Vec::new(), parameter: None }
    }

    pub fn constant(kind: impl Into<Option<PostgresType>>, value: impl Into<Value>) -> Self {
        let value = value.into();
        Self::new(kind, move |_| Ok(value.clone()))
    }

    pub fn column(kind: Option<PostgresType>, slot: Slot, position: usize) -> Self {
        let value = move |run: &Run| Ok(run.current.borrow()[slot].get(position).cloned().unwrap_or(Value::Null));
        Self { reads: vec![slot], ..Self::new(kind.unwrap_or(PostgresType::TEXT), value) }
    }

    /// A function of the values of `inputs`.
    pub fn of(
        kind: PostgresType,
        inputs: Vec<Self>,
        apply: impl Fn(&Run, &[Value]) -> Result<Value> + 'static,
    ) -> Self {
        let reads = inputs.iter().flat_map(|input| &input.reads).copied().collect();
        Self { reads, ..Self::new(kind, move |run| apply(run, &values(&inputs, run)?)) }
    }

    /// As [`Self::of`], but NULL if any input is.
    pub fn strict(
        kind: PostgresType,
        inputs: Vec<Self>,
        apply: impl Fn(&Run, &[Value]) -> Result<Value> + 'static,
    ) -> Self {
        Self::of(
            kind,
            inputs,
            move |run, values| if values.contains(&Value::Null) { Ok(Value::Null) } else { apply(run, values) },
        )
    }

    pub fn value(&self, run: &Run) -> Result<Value> {
        (self.evaluate)(run)
    }

    pub fn holds(&self, run: &Run) -> Result<bool> {
        Ok(self.value(run)? == Value::Bool(true))
    }

    /// Evaluates only once what reads no row.
    pub fn settled(self) -> Self {
        if !self.reads.is_empty() {
            return self;
        }
        let (memo, evaluate) = (Memo::new(&[]), self.evaluate);
        Self { evaluate: Rc::new(move |run| memo.get(run, &|| evaluate(run))), ..self }
    }
}

pub(super) fn values(terms: &[Term], run: &Run) -> Result<Vec<Value>> {
    terms.iter().map(|term| term.value(run)).collect()
}

pub(super) struct Column {
    pub table: String,
    pub name: String,
    pub term: Term,
    /// `USING` has merged it into an earlier column, so only its full name finds it.
    pub is_merged: bool,
}

/// What one `SELECT` has in reach.
pub(super) struct Scope {
    pub columns: Vec<Column>,
    pub deferred: Deferred,
}

pub(super) struct Compiler {
    /// Innermost last, as are the CTEs.
    pub scopes: Vec<Scope>,
    pub ctes: Vec<(String, Plan)>,
    pub slots: usize,
    /// The slots that what is being compiled reads.
    pub reads: Vec<Slot>,
    pub parameters: Vec<Option<PostgresType>>,
}

impl Compiler {
    pub fn new(parameters: usize) -> Self {
        Self { scopes: Vec::new(), ctes: Vec::new(), slots: 0, reads: Vec::new(), parameters: vec![None; parameters] }
    }

    pub fn slot(&mut self) -> Slot {
        self.slots += 1;
        self.slots - 1
    }

    pub fn scope(&mut self) -> Result<&mut Scope> {
        self.scopes
            .last_mut()
            .ok_or_else(|| Error::invalid("an aggregate or a function that gives rows needs a SELECT"))
    }

    /// Also gives the slots that the compiled part reads, other than its own.
    pub fn tracked<T>(&mut self, compile: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Vec<Slot>)> {
        let (start, first_own) = (self.reads.len(), self.slots);
        let compiled = compile(self)?;
        let mut reads = self.reads.split_off(start);
        reads.retain(|slot| *slot < first_own);
        reads.sort_unstable();
        reads.dedup();
        self.reads.extend(&reads);
        Ok((compiled, reads))
    }

    pub fn read(&mut self, term: Term) -> Term {
        self.reads.extend(&term.reads);
        term
    }

    pub fn column(&mut self, table: Option<&str>, name: &str) -> Result<Term> {
        let is_named =
            |column: &&Column| column.name == name && table.map_or(!column.is_merged, |of| column.table == of);
        for scope in self.scopes.iter().rev() {
            let mut found = scope.columns.iter().filter(is_named);
            match (found.next(), found.next()) {
                (Some(only), None) => return Ok(self.read(only.term.clone())),
                (Some(_), Some(_)) => return Err(Error::invalid(format!("the column name '{name}' is ambiguous"))),
                _ => {}
            }
        }
        let known = self.scopes.iter().flat_map(|scope| &scope.columns).map(|column| column.name.as_str());
        let hint = names::suggestion(name, known.filter(|known| *known != name));
        let table = table.map(|table| format!("{table}.")).unwrap_or_default();
        Err(Error::invalid(format!("there is no column '{table}{name}'{hint}")))
    }

    pub fn cast(&mut self, term: Term, to: PostgresType) -> Term {
        if let Some(position) = term.parameter {
            self.parameters[position].get_or_insert(to);
        }
        let from = term.kind;
        Term::of(to, vec![term], move |run, value| run.catalog.cast(&value[0], from, to)).settled()
    }

    /// A cast that need not be written.
    pub fn coerce(&mut self, term: Term, to: PostgresType) -> Result<Term> {
        match term.kind {
            Some(from) if are_alike(from, to) => Ok(Term { kind: Some(to), ..term }),
            Some(from) if !(from.is_text() && to.names_object()) => Err(mismatch(from, to)),
            _ => Ok(self.cast(term, to)),
        }
    }

    /// Gives the terms one type.
    pub fn unify(&mut self, terms: Vec<Term>) -> Result<(PostgresType, Vec<Term>)> {
        let kind = common(terms.iter().map(|term| term.kind))?.unwrap_or(PostgresType::TEXT);
        Ok((kind, terms.into_iter().map(|term| self.coerce(term, kind)).collect::<Result<_>>()?))
    }
}

/// The type that holds the values of all.
pub(super) fn common(kinds: impl Iterator<Item = Option<PostgresType>>) -> Result<Option<PostgresType>> {
    kinds.flatten().try_fold(None, |widest, kind| match widest {
        Some(widest) if !are_alike(widest, kind) => Err(mismatch(kind, widest)),
        // As an unsigned number, the length of a type whose length varies is the greatest.
        Some(widest) if widest.base.bytes as u16 >= kind.base.bytes as u16 => Ok(Some(widest)),
        _ => Ok(Some(kind)),
    })
}

fn are_alike(one: PostgresType, other: PostgresType) -> bool {
    match one.item().zip(other.item()) {
        Some((one, other)) => are_alike(one, other),
        None => one == other || one.is_text() && other.is_text() || one.is_number() && other.is_number(),
    }
}

fn mismatch(found: PostgresType, wanted: PostgresType) -> Error {
    Error::invalid(format!(
        "a value of type {} stands where {} is needed; cast it",
        found.format(-1),
        wanted.format(-1)
    ))
}
