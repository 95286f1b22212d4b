//! `ALTER TABLE`, but for `RENAME TO`.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType;
use tickwell_model::{Alteration, ColumnSpec, Error, ErrorKind, Result, TableSchema, coerce};
use tickwell_storage::Table;

use super::Context;
use super::layout::{complete, option_warnings};
use crate::horaedb::table::fit_added;
use crate::syntax::{Change, Layout};

impl Context<'_> {
    /// Returns the warnings. `IF EXISTS` and `IF NOT EXISTS` are decided before the catalog is asked, so they are
    /// decided again if another statement has changed the table in between.
    pub(super) async fn alter_table(
        &self,
        table: &Arc<Table>,
        changes: Vec<Change>,
        mut layout: Layout,
    ) -> Result<Vec<String>> {
        let (mut repeats, parsed) = (changes.iter().filter(|change| change.optional).count(), layout.warnings.len());
        loop {
            let schema = table.schema();
            layout.warnings.truncate(parsed);
            let alterations = self.alterations(&schema, &changes, &mut layout)?;
            let outcome = self.engine.storage.alter_table(table, alterations).await;
            let refused =
                matches!(outcome.as_ref().map_err(Error::kind), Err(ErrorKind::AlreadyExists | ErrorKind::Invalid));
            if !refused || repeats == 0 || table.schema() == schema {
                outcome?;
                break;
            }
            repeats -= 1;
        }
        let option = |change: Change| match change.alteration {
            Alteration::SetOption { name, value } => Some((name, value)),
            _ => None,
        };
        let options = changes.into_iter().filter_map(option).collect();
        Ok([layout.warnings, option_warnings(&options, table.schema().options())].concat())
    }

    fn alterations(&self, schema: &TableSchema, changes: &[Change], layout: &mut Layout) -> Result<Vec<Alteration>> {
        let mut alterations = Vec::new();
        for Change { mut alteration, optional } in changes.iter().cloned() {
            let so_far = || schema.altered(alterations.clone()).unwrap_or_else(|_| schema.clone());
            let has = |name: &str| so_far().position(name).is_ok();
            match &mut alteration {
                Alteration::AddColumn(column) if optional && has(&column.name) => continue,
                Alteration::DropColumn(name) if optional && !has(name) => continue,
                Alteration::AddMember { parent, name, .. }
                    if optional
                        && so_far().type_at(&[parent.as_slice(), std::slice::from_ref(name)].concat()).is_ok() =>
                {
                    continue;
                }
                Alteration::DropMember(path) if optional && so_far().type_at(path).is_err() => continue,
                // Only a default looks at the other columns.
                Alteration::AddColumn(column) if column.default.is_some() => self.prepare(column, &so_far(), layout)?,
                Alteration::AddColumn(column) => self.prepare(column, schema, layout)?,
                _ => {}
            }
            alterations.push(alteration);
        }
        Ok(alterations)
    }

    fn prepare(&self, column: &mut ColumnSpec, table: &TableSchema, layout: &mut Layout) -> Result<()> {
        let names: Vec<String> = table.columns().iter().map(|column| column.name.clone()).collect();
        complete(column, &names, layout, table.options().analytic.is_some(), self.session.dialect)?;
        fit_added(column, table);
        column.backfill = self.backfill(column, table)?;
        match (column.default_reads.is_empty(), column.nullable, &column.name) {
            (true, ..) => {}
            (false, true, name) => {
                layout.warnings.push(format!("'{name}' is NULL in the rows that exist, as its DEFAULT reads columns"));
            }
            (false, false, name) => return Err(no_backfill(name)),
        }
        Ok(())
    }

    /// What a new column holds in the rows that are there already.
    fn backfill(&self, column: &ColumnSpec, table: &TableSchema) -> Result<Option<String>> {
        let found = self.default_value(column, table)?;
        let Some((default, value)) = found.filter(|(_, value)| value.len() > value.null_count()) else {
            return Ok(None);
        };
        let text = coerce(&value, &DataType::Utf8).ok().map(|text| text.array);
        let reads_back =
            |text: &_| coerce(text, value.data_type()).is_ok_and(|back| back.array.as_ref() == value.as_ref());
        match text.filter(|text| !default.is_volatile() && reads_back(text)) {
            Some(text) => Ok(Some(text.as_string::<i32>().value(0).to_owned())),
            None => Err(no_backfill(&column.name)),
        }
    }
}

fn no_backfill(column: &str) -> Error {
    Error::unsupported(format!(
        "the DEFAULT of '{column}' cannot be given to the rows that exist: add the column without it, and use UPDATE"
    ))
}
