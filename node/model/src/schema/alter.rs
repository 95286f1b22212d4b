//! Changes to a table's columns and options.

use arrow::datatypes::DataType;

use super::{ColumnSpec, TableSchema};
use crate::{Error, Layout, Result};

#[derive(Clone, Debug)]
pub enum Alteration {
    AddColumn(ColumnSpec),
    DropColumn(String),
    // A path is a column's name, and then the names of members.
    AddMember { parent: Vec<String>, name: String, data_type: DataType },
    DropMember(Vec<String>),
    RenameColumn { from: String, to: String },
    SetOption { name: String, value: String },
    SetComment { column: String, comment: String },
    SetProperty { name: String, value: String },
    RaiseFloor(i64),
}

impl TableSchema {
    /// The schema after all of `alterations`, or the first reason why one cannot be made.
    pub fn altered(&self, alterations: Vec<Alteration>) -> Result<Self> {
        let mut next = self.clone();
        for alteration in alterations {
            next.alter(alteration)?;
        }
        if next.options.duplicates != self.options.duplicates {
            return Err(Error::unsupported(
                "update_mode is fixed when a table is created; copy the rows to a new table",
            ));
        }
        next.check()?;
        Ok(next)
    }

    /// The schema with those of `columns` that it lacks and can take.
    pub fn widened(&self, columns: Vec<ColumnSpec>) -> Self {
        let mut next = self.clone();
        columns.into_iter().for_each(|column| _ = next.alter(Alteration::AddColumn(column)));
        next
    }

    fn alter(&mut self, alteration: Alteration) -> Result<()> {
        match alteration {
            Alteration::AddColumn(column) => {
                if !column.nullable && column.backfill.is_none() {
                    let name = &column.name;
                    return Err(Error::invalid(format!("the new column '{name}' needs a DEFAULT to be NOT NULL")));
                }
                if column.tag && self.has_closed_key() {
                    let name = &column.name;
                    return Err(Error::invalid(format!("the new tag '{name}' cannot join the table's PRIMARY KEY")));
                }
                self.check_not_tsid(&column.name)?;
                self.push(column)?;
            }
            Alteration::DropColumn(name) => {
                let position = self.position(&name)?;
                if self.is_key(&self.columns[position]) {
                    return Err(Error::invalid(format!(
                        "'{name}' is a tag or the time column, so it cannot be dropped"
                    )));
                }
                self.check_unread(position)?;
                self.columns.remove(position);
            }
            Alteration::AddMember { parent, name, data_type } => self.add_member(&parent, name, data_type)?,
            Alteration::DropMember(path) => self.drop_member(&path)?,
            Alteration::RenameColumn { from, to } => {
                let position = self.position(&from)?;
                self.check_new_name(&to)?;
                self.check_unread(position)?;
                self.check_not_tsid(&self.columns[position].name).and(self.check_not_tsid(&to))?;
                let from = std::mem::replace(&mut self.columns[position].spec.name, to.clone());
                let partition_columns = self.options.partitioning.iter_mut().flat_map(|by| &mut by.columns);
                let layout = self.options.layout.iter_mut();
                let in_layout = layout.flat_map(|by| by.partition_columns.iter_mut().chain(&mut by.sort_columns));
                partition_columns.chain(in_layout).filter(|name| **name == from).for_each(|name| name.clone_from(&to));
            }
            Alteration::SetComment { column, comment } => {
                let position = self.position(&column)?;
                self.columns[position].spec.comment = Some(comment).filter(|text| !text.is_empty());
            }
            Alteration::SetOption { name, value } => self.options.set(&name, &value)?,
            Alteration::SetProperty { name, value } => drop(self.layout_mut()?.properties.insert(name, value)),
            Alteration::RaiseFloor(floor) => {
                let layout = self.layout_mut()?;
                let floor = layout.floor().map_or(floor, |before| before.max(floor));
                layout.properties.insert(Layout::FLOOR.to_owned(), floor.to_string());
            }
        }
        Ok(())
    }

    fn check_unread(&self, position: usize) -> Result<()> {
        let name = &self.columns[position].name;
        match self.columns.iter().find(|column| column.default_reads.contains(name)) {
            Some(reader) => Err(Error::invalid(format!("the DEFAULT of column '{}' needs '{name}'", reader.name))),
            None => Ok(()),
        }
    }
}
