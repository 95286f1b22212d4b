//! The flat rows of each record, as a list of structs with one member for each path.
//!
//! Lists at the same depth advance together, and the shorter ones are padded with NULL. So members of one repeated record
//! stay paired, unrelated lists never multiply, and a record with only empty lists has one row.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StructArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, ScalarValue, exec_err, internal_err, plan_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::ast;
use tickwell_model::types;

use crate::error::to_df;
use crate::syntax::tree;

const NAME: &str = "flat rows";

/// A value, and the names of the members that lead down from it. Every list on the way is flattened.
#[derive(Clone, PartialEq)]
pub(crate) struct Path {
    pub root: ast::Expr,
    pub members: Vec<String>,
}

/// The call that gives the flat rows of `paths`. Each is followed by its members' names, as a JSON list.
pub(super) fn call(paths: Vec<Path>) -> ast::Expr {
    let arguments = |path: Path| [path.root, tree::text(serde_json::Value::from(path.members).to_string())];
    tree::call(NAME, paths.into_iter().flat_map(arguments).collect())
}

/// The value of the path at `position` in one of [`call`]'s rows.
pub(super) fn value(row: ast::Expr, position: usize) -> ast::Expr {
    tree::call("get_field", vec![row, tree::text(position.to_string())])
}

/// What lies inside all the lists that `data_type` starts with.
pub(crate) fn item_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            item_type(item.data_type())
        }
        other => other,
    }
}

pub(super) fn function_named(name: &str) -> Option<ScalarUDF> {
    (name == NAME).then(|| FlatRows(Signature::variadic_any(Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FlatRows(Signature);

impl ScalarUDFImpl for FlatRows {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {NAME} depends on its paths")
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let mut leaves = Vec::new();
        for (root, literals) in call.arg_fields.iter().step_by(2).zip(call.scalar_arguments.chunks(2)) {
            let (_, leaf) = resolve(root, literals.get(1).copied().flatten())?;
            leaves.push(leaf);
        }
        Ok(Arc::new(Field::new(NAME, DataType::List(row_field(row_members(leaves))), true)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut cursors = Vec::new();
        for (root, pair) in call.arg_fields.iter().step_by(2).zip(call.args.chunks(2)) {
            let path = if let [_, ColumnarValue::Scalar(path)] = pair { Some(path) } else { None };
            let (steps, places) = (resolve(root, path)?.0.into_iter(), (0..call.number_rows as u32).collect());
            cursors.push(Cursor { array: pair[0].to_array(call.number_rows)?, places, steps });
        }
        // Where each record's flat rows start, and then their number.
        let mut starts: Vec<i32> = (0..=call.number_rows as i32).collect();
        while let Some(counts) = longest_lists(&mut cursors)? {
            if i32::try_from(counts.iter().sum::<usize>()).is_err() {
                return exec_err!("the lists flatten to too many rows");
            }
            let ends = OffsetBuffer::<i32>::from_lengths(counts.iter().copied());
            starts.iter_mut().for_each(|start| *start = ends[*start as usize]);
            cursors.iter_mut().for_each(|cursor| cursor.spread(&counts));
        }
        let values = cursors.into_iter().map(Cursor::values).collect::<Result<Vec<_>>>()?;
        let members = row_members(values.iter().map(|values| values.data_type().clone()).collect());
        let rows = Arc::new(StructArray::try_new(members.clone(), values, None)?);
        let lists = ListArray::try_new(row_field(members), OffsetBuffer::new(starts.into()), rows, None)?;
        Ok(ColumnarValue::Array(Arc::new(lists)))
    }
}

fn row_members(leaves: Vec<DataType>) -> Fields {
    leaves.into_iter().enumerate().map(|(position, leaf)| Field::new(position.to_string(), leaf, true)).collect()
}

fn row_field(members: Fields) -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Struct(members), true))
}

/// The exact names of a path's members, and the type of its values.
fn resolve(root: &Field, path: Option<&ScalarValue>) -> Result<(Vec<String>, DataType)> {
    let written = path.and_then(|path| serde_json::from_str::<Vec<String>>(path.try_as_str()??).ok());
    let mut names = written.ok_or_else(|| plan_datafusion_err!("{NAME} takes values, each with its path"))?;
    let mut field = root;
    for name in &mut names {
        field = types::member(field.data_type(), field.name(), name).map_err(to_df)?;
        name.clone_from(field.name());
    }
    Ok((names, item_type(field.data_type()).clone()))
}

/// Takes every path to its next list. For each flat row so far, gives the rows that it becomes; `None` if no list is left.
fn longest_lists(cursors: &mut [Cursor]) -> Result<Option<Vec<usize>>> {
    let mut counts = None;
    for cursor in cursors {
        cursor.enter_structs()?;
        let Some(lists) = cursor.array.as_list_opt::<i32>() else { continue };
        let counts = counts.get_or_insert_with(|| vec![1; cursor.places.len()]);
        for (count, place) in counts.iter_mut().zip(&cursor.places) {
            *count = items(lists, *place).len().max(*count);
        }
    }
    Ok(counts)
}

/// The place of a value that is not there.
const ABSENT: u32 = u32::MAX;

fn items(lists: &ListArray, place: u32) -> std::ops::Range<u32> {
    let (offsets, row) = (lists.value_offsets(), place as usize);
    if place == ABSENT || lists.is_null(row) { 0..0 } else { offsets[row] as u32..offsets[row + 1] as u32 }
}

/// One path, part of the way down. No value is copied before the end.
struct Cursor {
    array: ArrayRef,
    /// For each flat row so far, its place in `array`.
    places: Vec<u32>,
    /// The members that it has yet to enter.
    steps: std::vec::IntoIter<String>,
}

impl Cursor {
    /// Goes down to the next list, or to the path's end.
    fn enter_structs(&mut self) -> Result<()> {
        while let Some(structs) = self.array.as_struct_opt()
            && let Some(member) = self.steps.next().and_then(|name| structs.column_by_name(&name))
        {
            // The members of a NULL struct may hold anything.
            for place in self.places.iter_mut().filter(|place| **place != ABSENT && structs.is_null(**place as usize)) {
                *place = ABSENT;
            }
            self.array = Arc::clone(member);
        }
        if let DataType::LargeList(item) | DataType::FixedSizeList(item, _) = self.array.data_type() {
            self.array = cast(&self.array, &DataType::List(Arc::clone(item)))?;
        }
        Ok(())
    }

    /// Turns each flat row into `counts` of them: a list into its items, and any other value into copies.
    fn spread(&mut self, counts: &[usize]) {
        let mut places = Vec::with_capacity(counts.iter().sum());
        let lists = self.array.as_list_opt::<i32>();
        for (place, count) in self.places.iter().zip(counts) {
            let end = places.len() + count;
            places.extend(lists.map_or(0..0, |lists| items(lists, *place)));
            places.resize(end, if lists.is_some() { ABSENT } else { *place });
        }
        self.places = places;
        self.array = Arc::clone(lists.map_or(&self.array, ListArray::values));
    }

    fn values(self) -> Result<ArrayRef> {
        let places: UInt32Array = self.places.into_iter().map(|place| (place != ABSENT).then_some(place)).collect();
        Ok(take(&self.array, &places, None)?)
    }
}
