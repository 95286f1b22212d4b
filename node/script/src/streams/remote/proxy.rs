//! A table or an engine of another node, as a table of this one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tickwell_script_value::source::{Aggregate, Alteration, Edit, Filter, Scan, Source, Summary, Upsert};
use tickwell_script_value::{Error, Frame, Result, Table, Text, Value, Vector};

use super::link::Link;
use super::message::{Description, Space, Step, Target, and_columns, from_json};
use crate::spread::{frame, malformed, pack_filters};

/// It stays with what it was opened for, and never passes to a later table of the same name.
pub(super) struct Proxy {
    pub link: Link,
    description: Description,
    layout: Frame,
    is_written: AtomicBool,
}

impl Proxy {
    pub fn open(mut link: Link) -> Result<Self> {
        let (description, layout): (Description, _) = and_columns(&link.ask(&Step::Describe, &[])?)?;
        link.target.identity = description.identity.clone();
        Ok(Self { link, description, layout, is_written: false.into() })
    }

    pub fn into_table(self) -> Table {
        let name = self.link.target.name.clone();
        let table = Table::from_source(Arc::new(self));
        table.set_name(&name);
        table
    }

    pub fn is_stream(&self) -> bool {
        self.description.is_stream
    }

    /// One input of a join engine.
    pub fn input(&self, space: Space) -> Result<Self> {
        Self::open(self.link.to(Target { space, ..self.link.target.clone() }))
    }

    fn count(&self, filters: &[Filter]) -> Result<usize> {
        from_json(&self.link.ask(&Step::Count, &[pack_filters(filters)?])?)
    }

    fn unchangeable<T>(&self) -> Result<T> {
        let (name, node) = (&self.link.target.name, self.link.node().name);
        Err(Error::unsupported(format!("'{name}' is on {node}, and other nodes can only read it and append; use rpc")))
    }
}

impl Source for Proxy {
    fn type_name(&self) -> String {
        self.description.type_name.clone()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(self.layout.clone())
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        let schema = self.link.ask(&Step::Call { function: "schema".to_owned() }, &[])?;
        let Value::Dict(schema) = schema else { return Err(malformed()) };
        Ok(schema.keys().texts()?.iter().cloned().zip(schema.values().iter()).collect())
    }

    fn rows(&self) -> Result<usize> {
        self.count(&[])
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        let columns = scan.columns.as_ref().map(|names| names.iter().map(Text::to_string).collect());
        frame(&self.link.ask(&Step::Scan { columns, limit: scan.limit }, &[pack_filters(&scan.filters)?])?)
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        self.is_written.store(true, Relaxed);
        self.link.send_rows(rows)
    }

    fn added_columns(&self) -> Result<usize> {
        Ok(self.description.omissible_columns)
    }

    fn filled_column(&self) -> Option<usize> {
        self.description.filled_column
    }

    /// `append!` returns its table, and a script that ends with it is not asking for all the rows.
    fn is_in_memory(&self) -> bool {
        !self.is_written.load(Relaxed)
    }

    fn summarize(&self, summary: &Summary) -> Result<Option<Vec<Vector>>> {
        let ([], [Aggregate::Rows]) = (&summary.keys[..], &summary.aggregates[..]) else { return Ok(None) };
        Ok(Some(vec![Value::from(self.count(&summary.filters)?).to_vector()?]))
    }

    fn rewrite(&self, _: &[Filter], _: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        self.unchangeable()
    }

    fn upsert(&self, _: Frame, _: &Upsert) -> Result<(usize, usize)> {
        self.unchangeable()
    }

    fn alter(&self, _: &[Alteration]) -> Result<()> {
        self.unchangeable()
    }
}
