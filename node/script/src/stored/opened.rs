//! A stored table as it is defined at one moment, and the queries that read it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tickwell_model::names::quote;
use tickwell_model::{Column, Layout, ORD_COLUMN, SEQ_COLUMN, TableName, TableSchema};
use tickwell_script_value::{Frame, Result, Text, Type, Vector};

use super::conditions::Conditions;
use super::filters::Domain;
use crate::arrow::{extend_from_arrow, script_type};
use crate::{Access, Batches, Host};

pub(super) const ROW_IDS: [&str; 2] = [SEQ_COLUMN, ORD_COLUMN];

pub(super) struct Opened<'a> {
    pub host: &'a dyn Host,
    pub access: Access,
    pub name: TableName,
    pub schema: Arc<TableSchema>,
    pub domain: Domain,
}

impl<'a> Opened<'a> {
    pub(super) fn new(host: &'a dyn Host, access: Access, name: &TableName) -> Result<Self> {
        let (name, schema) = host.table(name)?;
        let (levels, columns) =
            schema.levels().map(|(level, column)| (level.clone(), Text::from(&column.name))).unzip();
        Ok(Self { host, access, name, schema, domain: Domain { levels, columns } })
    }

    pub(super) fn column(&self, name: &str) -> Result<&Column> {
        Ok(&self.schema.columns()[self.schema.position(name)?])
    }

    pub(super) fn names(&self) -> Vec<Text> {
        self.schema.columns().iter().map(|column| Text::from(&column.name)).collect()
    }

    pub(super) fn layout(&self) -> Option<&Layout> {
        self.schema.layout()
    }

    pub(super) fn property(&self, name: &str) -> Option<&str> {
        self.layout()?.properties.get(name).map(String::as_str)
    }

    /// Whether rows that nothing else orders are in the order in which they were written.
    pub(super) fn keeps_arrival(&self) -> bool {
        self.layout().is_some_and(|layout| layout.arrival_order)
    }

    /// The tags and the time, by which storage orders rows.
    pub(super) fn key(&self) -> Vec<Text> {
        self.schema.tags().chain(self.schema.time_column()).map(|column| Text::from(&column.name)).collect()
    }

    /// What orders the rows of a partition.
    pub(super) fn sort_columns(&self) -> Vec<Text> {
        self.layout().map_or_else(|| self.key(), |layout| layout.sort_columns.iter().map(Text::from).collect())
    }

    /// These columns, or row ids, once each and with no rows.
    pub(super) fn empty(&self, names: &[Text]) -> Result<Frame> {
        let (mut columns, mut seen) = (Vec::new(), std::collections::HashSet::new());
        for name in names {
            let (name, declared) = match ROW_IDS.contains(&name.as_str()) {
                true => (name.as_str(), Type::Long.into()),
                false => self.column(name).map(|column| (column.name.as_str(), script_type(column)))?,
            };
            if seen.insert(name) {
                columns.push((name, Vector::empty(declared)));
            }
        }
        Frame::new(columns)
    }

    /// Runs `SELECT list FROM table WHERE conditions tail`.
    pub(super) fn select(&self, list: &str, conditions: &Conditions, tail: &str) -> Result<Batches> {
        let from = match ROW_IDS.iter().any(|id| list.contains(id) || tail.contains(id)) {
            true => self.host.with_row_ids(&self.name),
            false => sql_name(&self.name),
        };
        let sql = format!("SELECT {list} FROM {from}{}{tail}", conditions.clause());
        self.host.execute(&self.access, &sql, conditions.parameters()?)
    }

    pub(super) fn distinct(&self, name: &Text) -> Result<Vector> {
        let (mut values, quoted) = (self.empty(std::slice::from_ref(name))?, quote(&self.column(name)?.name));
        for batch in self.select(&quoted, &Conditions::default(), &format!(" GROUP BY {quoted}"))? {
            extend(&mut values, &batch?)?;
        }
        values.column(name).cloned()
    }
}

pub(crate) fn sql_name(name: &TableName) -> String {
    format!("{}.{}", quote(&name.database), quote(&name.table))
}

pub(crate) fn listed(names: &[Text]) -> String {
    names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
}

/// Appends a batch that has the frame's columns.
pub(crate) fn extend(frame: &mut Frame, batch: &RecordBatch) -> Result<()> {
    let fields = batch.schema_ref().fields().iter().zip(batch.columns());
    frame.columns_mut().iter_mut().zip(fields).try_for_each(|(column, (field, array))| {
        extend_from_arrow(column, array).map_err(|error| error.context(format_args!("column '{}'", field.name())))
    })
}
