//! A stored table as a script's value. It holds only a name, so every use sees the table as it is then.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;

use tickwell_model::{DatabaseOptions, Key, Rule, TableName};
use tickwell_script_value::source::{Aggregate, Alteration, Edit, Filter, Part, Scan, Source, Summary, Upsert};
use tickwell_script_value::{Frame, Groups, Result, Table, Text, Value, Vector};

use super::opened::Opened;
use super::{Connection, describe, report, scheme, write_key};
use crate::arrow::{column_spec, to_batch};

/// In the metadata of a column that `addColumn` made.
const ADDED_KEY: &str = "dolphindb.added";

pub(crate) struct StoredTable {
    pub(super) connection: Connection,
    pub(crate) name: TableName,
}

impl StoredTable {
    pub(crate) fn load(connection: Connection, name: &TableName) -> Result<Table> {
        let name = connection.host.table(name)?.0;
        let table = Table::from_source(Arc::new(Self { connection, name: name.clone() }));
        table.set_name(&name.table);
        Ok(table)
    }

    pub(crate) fn of(table: &Table) -> Option<&Self> {
        (&**table.source()? as &dyn Any).downcast_ref()
    }

    pub(crate) fn domain(&self) -> Result<super::Domain> {
        Ok(self.open()?.domain)
    }

    pub(super) fn open(&self) -> Result<Opened<'_>> {
        Opened::new(&*self.connection.host, self.connection.access(), &self.name)
    }
}

impl Opened<'_> {
    /// Adds the rows' new partitions of `VALUE` to those that `schema` lists. The rows are stored whatever happens here.
    fn list_values(&self, rows: &Frame) {
        let list = || {
            let Some(options) = self.host.database(&self.name.database)?.1 else { return Ok(()) };
            let mut new = Vec::new();
            for (at, (level, name)) in options.levels.iter().zip(&self.domain.columns).enumerate() {
                let Rule::Value(listed) = &level.rule else { continue };
                let values = rows.column(name)?;
                let values =
                    if level.grain().is_some() { values.clone() } else { values.take(&Groups::by(values)?.firsts) };
                let keys = scheme::partitions(level, &values)?;
                let keys =
                    Groups::by(&keys)?.firsts.into_iter().filter_map(|row| scheme::key(&keys.scalar(row as usize)));
                let unlisted = keys.filter(|key| listed.binary_search(key).is_err());
                new.extend(unlisted.take(scheme::MAX_KEYS.saturating_sub(listed.len())).map(|key| (at, key)));
            }
            match new.is_empty() {
                true => Ok(()),
                false => {
                    self.host.alter_database(&self.name.database, Box::new(move |options| add_values(options, &new)))
                }
            }
        };
        if let Err(error) = list() {
            report(vec![format!("the rows are stored, but schema does not list their new partitions: {error}")]);
        }
    }
}

/// Each key is for the level of that number.
pub(super) fn add_values(options: &mut DatabaseOptions, keys: &[(usize, Key)]) -> Result<()> {
    for (at, level) in options.levels.iter_mut().enumerate() {
        if let Rule::Value(listed) = &mut level.rule {
            let new = keys.iter().filter(|(level, _)| *level == at).map(|(_, key)| key.clone());
            *listed = listed.drain(..).chain(new).collect::<BTreeSet<_>>().into_iter().collect();
            let most = scheme::MAX_KEYS;
            tickwell_script_value::ensure!(listed.len() <= most, "a level of partitions lists at most {most} values");
        }
    }
    Ok(())
}

impl Source for StoredTable {
    fn type_name(&self) -> String {
        let is_partitioned = self.open().is_ok_and(|table| !table.domain.levels.is_empty());
        if is_partitioned { "SEGMENTED DFS TABLE" } else { "DFS TABLE" }.to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        self.open().and_then(|table| table.empty(&table.names()))
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        describe::table(&self.open()?)
    }

    fn rows(&self) -> Result<usize> {
        let counted = self.summarize(&Summary { aggregates: vec![Aggregate::Rows], ..Summary::default() })?;
        Ok(counted.and_then(|columns| columns.first()?.scalar(0).as_int()).unwrap_or(0) as usize)
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        self.open()?.scan(scan)
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        let table = self.open()?;
        table.check_not_held()?;
        let written = table.host.append(&table.access, &table.name, to_batch(&rows)?, write_key(&table.name))?;
        report(written.warnings);
        table.list_values(&rows);
        Ok(written.inserted as usize)
    }

    fn added_columns(&self) -> Result<usize> {
        let table = self.open()?;
        Ok(table.schema.columns().iter().rev().take_while(|column| column.metadata.contains_key(ADDED_KEY)).count())
    }

    fn filled_column(&self) -> Option<usize> {
        let table = self.open().ok()?;
        table.schema.position(&table.schema.tsid_column()?.name).ok()
    }

    fn summarize(&self, summary: &Summary) -> Result<Option<Vec<Vector>>> {
        self.open()?.summarize(summary)
    }

    fn partition_columns(&self) -> Result<Vec<Text>> {
        Ok(self.open()?.domain.columns)
    }

    fn parts(&self, filters: &[Filter]) -> Result<Vec<Part>> {
        self.open()?.parts(filters)
    }

    fn rewrite(&self, filters: &[Filter], edit: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        self.open()?.rewrite(filters, edit)
    }

    fn delete(&self, filters: &[Filter]) -> Result<usize> {
        self.open()?.delete(filters)
    }

    fn upsert(&self, rows: Frame, options: &Upsert) -> Result<(usize, usize)> {
        let table = self.open()?;
        table.upsert(&rows, options).inspect(|_| table.list_values(&rows))
    }

    fn alter(&self, alterations: &[Alteration]) -> Result<()> {
        use tickwell_model::Alteration as Stored;
        let mut layout = self.layout()?;
        let mut claim = |name: &Text| {
            // Storage would take a name that differs only in case, which no script could then read.
            tickwell_script_value::ensure!(layout.find(name).is_none(), "there is already a column '{name}'");
            layout.set(name, Vector::empty(tickwell_script_value::Type::Int))
        };
        let stored = alterations.iter().map(|alteration| {
            Ok(match alteration {
                Alteration::AddColumn(name, declared) => {
                    claim(name)?;
                    let mut spec = column_spec(name, *declared)?;
                    spec.metadata.insert(ADDED_KEY.to_owned(), true.to_string());
                    Stored::AddColumn(spec)
                }
                Alteration::DropColumn(name) => Stored::DropColumn(name.into()),
                Alteration::RenameColumn { from, to } => {
                    if !from.eq_ignore_ascii_case(to) {
                        claim(to)?;
                    }
                    Stored::RenameColumn { from: from.into(), to: to.into() }
                }
                Alteration::Comment { column, comment } => {
                    Stored::SetComment { column: column.into(), comment: comment.into() }
                }
            })
        });
        self.connection.host.alter_table(&self.connection.access(), &self.name, stored.collect::<Result<_>>()?)
    }
}
