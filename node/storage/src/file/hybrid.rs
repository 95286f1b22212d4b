//! The hybrid layout, in which a Parquet row is one series' *piece* of a block.
//!
//! ```text
//! ts         tsid  host  v                __seq      __ord
//! [1, 2, 3]  7     a     [0.5, NULL, 2]   [4, 4, 9]  [...]
//! [1]        3     b     [1.5]            [4]        [...]
//! ```
//!
//! No list is NULL or empty, so a column's items are exactly what the columnar layout would hold.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field};
use tickwell_model::{ColumnId, ColumnSpec, Result, TSID_COLUMN, TableSchema};

use super::pages::{push_bits, push_repeated, start_packed};
use crate::batch::Columns;

/// The `tsid` of a table that has none, which only other readers see. It is one of the ids kept for hidden columns.
const ADDED_TSID: ColumnId = ColumnId(3);

/// The definition levels of an item that is NULL, and of one that is not.
const NULL_ITEM: u32 = 2;
const ITEM: u32 = 3;
const DEFINITION_BITS: u32 = 2;

/// Puts the time first and `tsid` next. If the table has no such column, it is added to the `fields` and to the `tags`
/// of so many `series`.
pub(super) fn arrange(
    schema: &TableSchema,
    fields: &mut Vec<(ColumnId, Field)>,
    tags: &mut Columns,
    series: usize,
) -> Result<()> {
    if !fields.iter().any(|(_, field)| field.name().eq_ignore_ascii_case(TSID_COLUMN)) {
        tags.insert(0, (ADDED_TSID, Arc::new(schema.tsids(tags, series)?)));
        fields.push((ADDED_TSID, ColumnSpec::tsid().field()));
    }
    let time = schema.time_column().map(|column| column.id);
    fields.sort_by_key(|(id, field)| (Some(*id) != time, field.name() != TSID_COLUMN));
    Ok(())
}

/// The field of a column's lists.
pub(super) fn list_field(field: Field) -> Field {
    let lists = DataType::new_list(field.data_type().clone(), true);
    field.with_data_type(lists).with_nullable(true)
}

/// The path of the items of a column that is not itself nested.
pub(super) fn item_path(column: &str) -> Vec<String> {
    [column, "list", Field::LIST_FIELD_DEFAULT_NAME].map(String::from).into()
}

pub(super) fn collapse(values: &ArrayRef, pieces: &OffsetBuffer<i32>) -> ListArray {
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    ListArray::new(item, pieces.clone(), Arc::clone(values), None)
}

/// Undoes [`collapse`].
pub(super) fn items(lists: ArrayRef) -> Option<ArrayRef> {
    let mut items = Arc::clone(lists.as_list_opt::<i32>()?.values());
    drop(lists);
    // The library's reader does not know their number beforehand, and the cache would pay for its spare room.
    items.shrink_to_fit();
    Some(items)
}

/// The repetition and the definition levels of lists whose items are not nested, in the RLE encoding.
pub(super) fn levels(lists: &ListArray) -> [Vec<u8>; 2] {
    let (mut repetitions, mut definitions, items) = (Vec::new(), Vec::new(), lists.values());
    for length in lists.offsets().lengths() {
        push_repeated(&mut repetitions, 1, 0, 1);
        if length > 1 {
            push_repeated(&mut repetitions, length - 1, 1, 1);
        }
    }
    match items.nulls().filter(|nulls| nulls.null_count() > 0) {
        None => push_repeated(&mut definitions, items.len(), ITEM, DEFINITION_BITS),
        Some(nulls) => {
            start_packed(&mut definitions, items.len());
            let levels = nulls.iter().map(|is_valid| if is_valid { ITEM } else { NULL_ITEM });
            let padded = levels.chain(std::iter::repeat(0)).take(items.len().next_multiple_of(8));
            push_bits(&mut definitions, padded.map(u64::from), DEFINITION_BITS);
        }
    }
    [repetitions, definitions]
}
