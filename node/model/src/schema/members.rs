//! Adds and drops members of a struct column, and reads what was stored before.
//!
//! A member that `ALTER TABLE` adds gets an id, which stored arrays carry in its Arrow field. The members that came
//! with their column or their parent have none. A stored member is the declared one only if name and id agree, so one
//! that is dropped and added again starts empty, and nothing stored has to be rewritten.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StructArray, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef};
use serde::{Deserialize, Serialize};

use super::{Column, ColumnId, TableSchema};
use crate::{Error, ErrorKind, Result, names, types};

/// Parquet's writer makes a field id of it.
const ID_KEY: &str = "PARQUET:field_id";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AddedMember {
    /// The names from the column's own member downwards. Lists have no name.
    path: Vec<String>,
    id: ColumnId,
}

impl TableSchema {
    /// Whether stored arrays may have other members than their columns.
    pub fn has_altered_members(&self) -> bool {
        self.columns.iter().any(|column| column.added_members.is_some())
    }

    /// The type of the column or member that `path` resolves to.
    pub fn type_at(&self, path: &[String]) -> Result<&DataType> {
        Ok(self.locate(path)?.2)
    }

    /// The place of the column that `path` starts with, the exact names of the members after it, and the last type.
    fn locate(&self, path: &[String]) -> Result<(usize, Vec<String>, &DataType)> {
        let position = self.position(path.first().map_or("", String::as_str))?;
        let (mut exact, mut data_type) = (Vec::new(), &self.columns[position].data_type);
        for (depth, name) in path.iter().enumerate().skip(1) {
            let member = types::member(data_type, &path[..depth].join("."), name)?;
            exact.push(member.name().clone());
            data_type = member.data_type();
        }
        Ok((position, exact, data_type))
    }

    pub(super) fn add_member(&mut self, parent: &[String], name: String, data_type: DataType) -> Result<()> {
        names::check("member", &name)?;
        let (position, mut path, parent_type) = self.locate(parent)?;
        if types::members(parent_type, &parent.join("."))?.find(&name).is_some() {
            let message = format!("there is already a column '{}.{name}'", parent.join("."));
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        let column = &mut self.columns[position];
        let member = Arc::new(Field::new(&name, data_type, true));
        let grown = edited(&column.data_type, &path, &|members| members.push(Arc::clone(&member)));
        column.spec.data_type = types::storable(&grown)?;
        path.push(name);
        column.added_members.get_or_insert_default().push(AddedMember { path, id: ColumnId(self.next_column_id) });
        self.next_column_id += 1;
        Ok(())
    }

    pub(super) fn drop_member(&mut self, written: &[String]) -> Result<()> {
        let (position, path, _) = self.locate(written)?;
        let Some((name, parent)) = path.split_last() else { return Err(Error::internal("a member has no parent")) };
        let column = &mut self.columns[position];
        let shrunk = edited(&column.data_type, parent, &|members| members.retain(|member| member.name() != name));
        column.spec.data_type = types::storable(&shrunk).map_err(|_| {
            Error::invalid(format!("'{}' is the last member of its record: drop the record", written.join(".")))
        })?;
        column.added_members.get_or_insert_default().retain(|added| !added.path.starts_with(&path));
        Ok(())
    }
}

impl Column {
    /// The type of its arrays in the log, in memtables and in files.
    pub fn stored_type(&self) -> DataType {
        self.added_members.iter().flatten().fold(self.data_type.clone(), |marked, added| {
            let Some((name, parent)) = added.path.split_last() else { return marked };
            edited(&marked, parent, &|members| {
                for member in members.iter_mut().filter(|member| member.name() == name) {
                    Arc::make_mut(member).metadata_mut().insert(ID_KEY.to_owned(), added.id.0.to_string());
                }
            })
        })
    }

    /// An array of the declared type, ready to be stored.
    pub fn to_stored(&self, declared: ArrayRef) -> Result<ArrayRef> {
        match self.added_members {
            Some(_) => reshape(&declared, &self.data_type, &self.stored_type()),
            None => Ok(declared),
        }
    }

    /// An array that was stored at any time, in the declared type.
    pub fn to_declared(&self, stored: &ArrayRef) -> Result<ArrayRef> {
        match self.added_members {
            Some(_) => reshape(stored, &self.stored_type(), &self.data_type),
            None => reshape(stored, &self.data_type, &self.data_type),
        }
    }
}

/// `data_type` with a change to the members of the struct at `path`.
fn edited(data_type: &DataType, path: &[String], edit: &dyn Fn(&mut Vec<FieldRef>)) -> DataType {
    let within = |field: &Field, path| Arc::new(field.clone().with_data_type(edited(field.data_type(), path, edit)));
    match (data_type, path) {
        (DataType::List(item), _) => DataType::List(within(item, path)),
        (DataType::Struct(members), []) => {
            let mut members = members.to_vec();
            edit(&mut members);
            DataType::Struct(members.into())
        }
        (DataType::Struct(members), [name, below @ ..]) => {
            let member = |field: &FieldRef| if field.name() == name { within(field, below) } else { Arc::clone(field) };
            DataType::Struct(members.iter().map(member).collect())
        }
        _ => data_type.clone(),
    }
}

/// The members of `array` that are those of `wanted`, and NULL for the others. `to` differs from `wanted` in ids alone.
fn reshape(array: &ArrayRef, wanted: &DataType, to: &DataType) -> Result<ArrayRef> {
    use DataType::{List, Struct};
    Ok(match (array.data_type(), wanted, to) {
        (found, ..) if found == to && found == wanted => Arc::clone(array),
        (List(_), List(wanted), List(item)) => {
            let list = array.as_list::<i32>();
            let values = reshape(list.values(), wanted.data_type(), item.data_type())?;
            Arc::new(ListArray::try_new(Arc::clone(item), list.offsets().clone(), values, list.nulls().cloned())?)
        }
        (Struct(found), Struct(wanted), Struct(members)) => {
            let values = |(wanted, member): (&FieldRef, &FieldRef)| {
                let same = |field: &FieldRef| {
                    field.name() == wanted.name() && field.metadata().get(ID_KEY) == wanted.metadata().get(ID_KEY)
                };
                match found.iter().position(same) {
                    Some(place) => reshape(array.as_struct().column(place), wanted.data_type(), member.data_type()),
                    None => Ok(new_null_array(member.data_type(), array.len())),
                }
            };
            let columns = wanted.iter().zip(members).map(values).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new(members.clone(), columns, array.nulls().cloned())?)
        }
        _ => arrow::compute::cast(array, to)?,
    })
}
