//! Lists, structs and maps from their JSON text. Their contents become cells again, and follow the same rules.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, Fields};
use arrow::error::ArrowError;

use super::{Builder, Fault, fault};
use crate::import::cells::{Cells, Kind, OwnedCells};
use crate::import::json::{Scanner, Stop};
use crate::import::report::shown;

impl Builder<'_> {
    pub(super) fn lists(&mut self, column: Cells, item: &FieldRef) -> Result<ArrayRef, Fault> {
        let mut items = OwnedCells::default();
        let (offsets, nulls) = self.scan(column, |scanner| {
            scanner.map_or(Ok(()), |scanner| scanner.array(|value| items.push(&value.text, value.kind)))?;
            Ok(items.len())
        })?;
        let values = self.children(&items, item.data_type(), &offsets)?;
        finish(ListArray::try_new(Arc::clone(item), offsets, values, Some(nulls)))
    }

    pub(super) fn structs(&mut self, column: Cells, members: &Fields) -> Result<ArrayRef, Fault> {
        let mut values: Vec<OwnedCells> = members.iter().map(|_| OwnedCells::default()).collect();
        let mut rows = 0;
        let (offsets, nulls) = self.scan(column, |scanner| {
            let mut stray = None;
            let member = |key: std::borrow::Cow<str>, value: crate::import::json::Value| match members.find(&key) {
                Some((index, _)) if values[index].len() == rows => values[index].push(&value.text, value.kind),
                _ => stray = Some(shown(&key)),
            };
            scanner.map_or(Ok(()), |scanner| scanner.object(member))?;
            values.iter_mut().filter(|cells| cells.len() == rows).for_each(|cells| cells.push("", Kind::Absent));
            rows += 1;
            stray.map_or(Ok(rows), |key| Err(Stop::Bad(format!("the key {key} is repeated, or is not in the type"))))
        })?;
        let arrays = values.iter().zip(members).map(|(cells, member)| {
            let in_member =
                |fault: Fault| Fault { message: format!("in {}: {}", shown(member.name()), fault.message), ..fault };
            self.children(cells, member.data_type(), &offsets).map_err(in_member)
        });
        finish(StructArray::try_new(members.clone(), arrays.collect::<Result<_, _>>()?, Some(nulls)))
    }

    pub(super) fn maps(&mut self, column: Cells, entries: &FieldRef) -> Result<ArrayRef, Fault> {
        let DataType::Struct(pair) = entries.data_type() else {
            return finish::<MapArray>(Err(ArrowError::SchemaError("a map needs entries".to_owned())));
        };
        let (mut keys, mut values) = (OwnedCells::default(), OwnedCells::default());
        let (offsets, nulls) = self.scan(column, |scanner| {
            scanner.map_or(Ok(()), |scanner| {
                scanner.object(|key, value| {
                    keys.push(&key, Kind::String);
                    values.push(&value.text, value.kind);
                })
            })?;
            Ok(keys.len())
        })?;
        let arrays = [&keys, &values]
            .into_iter()
            .zip(pair)
            .map(|(cells, field)| self.children(cells, field.data_type(), &offsets));
        let pairs = StructArray::try_new(pair.clone(), arrays.collect::<Result<_, _>>()?, None);
        finish(pairs.and_then(|pairs| MapArray::try_new(Arc::clone(entries), offsets, pairs, Some(nulls), false)))
    }

    /// Calls `read` for each row, with a scanner unless it is NULL. `read` returns the number of children so far.
    fn scan(
        &self,
        column: Cells,
        mut read: impl FnMut(Option<&mut Scanner>) -> Result<usize, Stop>,
    ) -> Result<(OffsetBuffer<i32>, NullBuffer), Fault> {
        let (mut offsets, mut valid) = (vec![0], Vec::new());
        for (row, cell) in column.cells.iter().enumerate() {
            let text = self.present(*cell, column.text);
            let mut scanner = text.map(|text| Scanner::new(text, 0));
            let end = read(scanner.as_mut()).and_then(|end| match &mut scanner {
                Some(scanner) => scanner.peek().map_or(Ok(end), |_| Err(scanner.unexpected("the end of the value"))),
                None => Ok(end),
            });
            let misfit = |stop: Stop| {
                fault(row, text.unwrap_or_default(), &format!("does not fit the column: {}", stop.into_message()))
            };
            offsets.push(end.map_err(misfit)? as i32);
            valid.push(text.is_some());
        }
        Ok((OffsetBuffer::new(offsets.into()), valid.into()))
    }

    fn children(&mut self, cells: &OwnedCells, to: &DataType, offsets: &[i32]) -> Result<ArrayRef, Fault> {
        let parent = |child: usize| offsets.partition_point(|start| *start as usize <= child).saturating_sub(1);
        self.build(cells.view(), to).map_err(|fault| Fault { row: parent(fault.row), ..fault })
    }
}

fn finish<A: Array + 'static>(array: Result<A, ArrowError>) -> Result<ArrayRef, Fault> {
    array.map(|array| Arc::new(array) as ArrayRef).map_err(|error| Fault { row: 0, message: error.to_string() })
}
