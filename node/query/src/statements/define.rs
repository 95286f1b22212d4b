//! Creates, changes and drops databases and tables.

use std::sync::Arc;

use tickwell_model::{Error, ErrorKind, Result, TableName, TableSchema, names, streams};
use tickwell_storage::Table;

use super::layout::{self, Declared};
use super::sink::{Sink, named_as};
use super::{Context, Parameters, defaults};
use crate::syntax::{CreateTable, Definition, Maintenance};
use crate::{Reply, system};

impl Context<'_> {
    pub(super) async fn define(&self, definition: Definition<'_>, parameters: &Parameters) -> Result<Reply> {
        let outcome = self.apply(definition, parameters).await;
        self.engine.plans.expire(self.engine.storage.catalog_version());
        outcome
    }

    async fn apply(&self, definition: Definition<'_>, parameters: &Parameters) -> Result<Reply> {
        let storage = &self.engine.storage;
        match definition {
            Definition::CreateDatabase { name, if_not_exists } => {
                system::check_writable(&name)?;
                tolerate(storage.create_database(&name).await, if_not_exists, ErrorKind::AlreadyExists)?;
            }
            Definition::DropDatabase { name, if_exists, cascade } => {
                system::check_writable(&name)?;
                self.check_no_streams(&name)?;
                tolerate(storage.drop_database(&name, cascade).await, if_exists, ErrorKind::NotFound)?;
            }
            Definition::CreateTable(create) => {
                let if_not_exists = create.if_not_exists;
                if !(if_not_exists && self.table(&create.name).is_ok()) {
                    return match self.create_table(create, parameters).await {
                        // Someone else may have created it meanwhile; a repeated column is AlreadyExists too.
                        Err(Creation::Publishing(error))
                            if if_not_exists && error.kind() == ErrorKind::AlreadyExists =>
                        {
                            Ok(Reply::affected(0))
                        }
                        Err(Creation::Publishing(error) | Creation::Preparing(error)) => Err(error),
                        Ok(reply) => Ok(reply),
                    };
                }
            }
            Definition::AlterTable { table, if_exists, changes, layout } => {
                if let Some(table) = tolerate(self.table_to_change(&table), if_exists, ErrorKind::NotFound)? {
                    let warnings = self.alter_table(&table, changes, layout).await?;
                    return Ok(Reply::affected(0).with_warnings(warnings));
                }
            }
            Definition::RenameTable { table, if_exists, database, to } => {
                if let Some(table) = tolerate(self.table_to_change(&table), if_exists, ErrorKind::NotFound)? {
                    let to = TableName::new(database.unwrap_or_else(|| table.name().database), to);
                    system::check_writable(&to.database)?;
                    storage.rename_table(&table, to).await?;
                }
            }
            Definition::DropTables { tables, if_exists } => {
                for table in look_up(&tables, if_exists, |name| self.table_to_change(name))? {
                    tolerate(storage.drop_table(&table).await, if_exists, ErrorKind::NotFound)?;
                }
            }
            Definition::Maintain(maintenance, tables) => {
                let find =
                    if matches!(maintenance, Maintenance::Truncate) { Self::table_to_change } else { Self::table };
                for table in look_up(&tables, false, |name| find(self, name))? {
                    match maintenance {
                        Maintenance::Truncate => table.truncate().await?,
                        Maintenance::Flush => table.flush().await?,
                        Maintenance::Compact => table.compact().await?,
                    }
                }
            }
        }
        Ok(Reply::affected(0))
    }

    /// The table of saved offsets may go with its database, once no stream is left.
    fn check_no_streams(&self, database: &str) -> Result<()> {
        let holds_stream = |table: &Arc<Table>| {
            names::same_ignoring_case(&table.name().database, database) && streams::id_of(&table.schema()).is_some()
        };
        let held = self.engine.storage.tables().into_iter().find(holds_stream);
        held.map_or(Ok(()), |table| self.table_to_change(&table.name()).map(drop))
    }

    async fn create_table(&self, create: CreateTable<'_>, parameters: &Parameters) -> Result<Reply, Creation> {
        let CreateTable { name, or_replace, layout, query, .. } = create;
        let (storage, name) = (&self.engine.storage, self.engine.meant_table(self.session, name));
        system::check_writable(&name.database)?;
        if let (Ok(existing), false) = (self.table(&name), or_replace) {
            return Err(Creation::Publishing(already_exists(&existing)));
        }
        if or_replace {
            tolerate(self.table_to_change(&name), true, ErrorKind::NotFound)?;
        }
        let rows = query.map(|query| self.rows_to_store(query, parameters)).transpose()?;
        let result = rows.as_ref().map(|rows| rows.schema.as_ref());
        let Declared { spec, written, warnings } = layout::declare(layout, result, self.session.dialect)?;
        let schema = TableSchema::new(spec.clone())?;
        for position in defaults::in_order(&schema)? {
            self.default_value(&schema.columns()[position], &schema)?;
        }
        let mut reply = Reply::affected(0).with_warnings(warnings);
        if rows.is_none() && !or_replace {
            storage.create_table(name, spec).await.map_err(Creation::Publishing)?;
            return Ok(reply);
        }
        let new = storage.prepare_table(name, spec).await.map_err(Creation::Publishing)?;
        if let Some(rows) = rows {
            let mut sink = Sink::new(self, new.table(), new.table().write(), None)?;
            let columns = written.iter().map(|name| Ok(&schema.columns()[schema.position(name)?]));
            sink.write_all(named_as(rows, &columns.collect::<Result<Vec<_>>>()?)?).await?;
            let report = sink.commit().await?;
            reply.output = crate::Output::Affected(report.inserted);
            reply.add_warnings(report.warnings);
        }
        storage.publish_table(new, or_replace).await.map_err(Creation::Publishing)?;
        Ok(reply)
    }
}

/// All are looked up before any is touched, so that a misspelt name changes nothing.
fn look_up(
    names: &[TableName],
    if_exists: bool,
    find: impl Fn(&TableName) -> Result<Arc<Table>>,
) -> Result<Vec<Arc<Table>>> {
    let found = names.iter().map(|name| tolerate(find(name), if_exists, ErrorKind::NotFound));
    let mut tables: Vec<_> = found.filter_map(Result::transpose).collect::<Result<_>>()?;
    tables.sort_by_key(|table| table.id());
    tables.dedup_by_key(|table| table.id());
    Ok(tables)
}

/// The step at which creating a table failed.
enum Creation {
    Preparing(Error),
    Publishing(Error),
}

impl From<Error> for Creation {
    fn from(error: Error) -> Self {
        Self::Preparing(error)
    }
}

pub(super) fn already_exists(table: &Table) -> Error {
    Error::new(ErrorKind::AlreadyExists, format!("the table {} already exists", table.name()))
}

/// `None` for an error of `kind`, if the statement said `IF EXISTS` or `IF NOT EXISTS`.
pub(super) fn tolerate<T>(outcome: Result<T>, tolerated: bool, kind: ErrorKind) -> Result<Option<T>> {
    match outcome {
        Err(error) if tolerated && error.kind() == kind => Ok(None),
        other => other.map(Some),
    }
}
