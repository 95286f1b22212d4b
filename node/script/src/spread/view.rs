//! The rows of a table that pass some filters, as a table: what one data source reads.

use std::any::Any;
use std::sync::Arc;

use tickwell_script_value::source::{Filter, Part, Scan, Source, Summary};
use tickwell_script_value::{Error, Frame, Result, Table, Text, Value, Vector};

use crate::stored::Domain;

pub(super) struct View {
    pub table: Table,
    pub filters: Vec<Filter>,
}

impl View {
    pub(super) fn table(table: Table, filters: Vec<Filter>) -> Table {
        let name = table.name();
        let view = Table::from_source(Arc::new(Self { table, filters }));
        view.set_name(&name);
        view
    }

    pub(super) fn of(table: &Table) -> Option<&Self> {
        (&**table.source()? as &dyn Any).downcast_ref()
    }

    fn and(&self, more: &[Filter]) -> Vec<Filter> {
        [&self.filters, more].concat()
    }
}

impl Source for View {
    fn type_name(&self) -> String {
        self.table.type_name()
    }

    fn layout(&self) -> Result<Frame> {
        self.table.layout()
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        self.table.source().map_or_else(|| Ok(Vec::new()), |source| source.schema_entries())
    }

    fn rows(&self) -> Result<usize> {
        let columns = Some(self.layout()?.names().iter().take(1).cloned().collect());
        Ok(self.scan(&Scan { columns, any_order: true, ..Scan::default() })?.rows())
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        let scan = Scan { filters: self.and(&scan.filters), ..scan.clone() };
        match self.table.source() {
            Some(source) => source.scan(&scan),
            None => Domain::default().scanned(&self.table.frame()?, &scan),
        }
    }

    fn append(&self, _: Frame) -> Result<usize> {
        Err(Error::unsupported("a data source cannot be written"))
    }

    fn summarize(&self, summary: &Summary) -> Result<Option<Vec<Vector>>> {
        let summary = Summary { filters: self.and(&summary.filters), ..summary.clone() };
        self.table.source().map_or(Ok(None), |source| source.summarize(&summary))
    }

    fn partition_columns(&self) -> Result<Vec<Text>> {
        self.table.source().map_or_else(|| Ok(Vec::new()), |source| source.partition_columns())
    }

    fn parts(&self, filters: &[Filter]) -> Result<Vec<Part>> {
        let whole = || Ok(vec![Part { path: Text::new(), keys: Vec::new() }]);
        self.table.source().map_or_else(whole, |source| source.parts(&self.and(filters)))
    }
}
