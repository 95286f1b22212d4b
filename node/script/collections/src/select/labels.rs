//! Parts of a value, chosen by a matrix's labels or a table's keys.

use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{
    Call, Frame, Groups, Library, NO_ROW, Result, Table, TableKind, Type, Value, Vector, bail, ensure,
};

use crate::forms::{column_positions, positions_where};
use crate::search::{key_parts, keyed_rows, lookup};

pub fn register(library: &mut Library) {
    library.add("loc(obj, [rowFilter], [colFilter], [view=false])", |call| {
        let matrix = call.matrix(0)?;
        call.flag(3, false)?;
        let rows = filtered(call.arg(1), matrix.row_labels(), matrix.rows())?;
        let columns = filtered(call.arg(2), matrix.column_labels(), matrix.columns())?;
        Ok(matrix.select(rows.as_deref(), columns.as_deref())?.into())
    });
    library.add("sliceByKey(table, rowKeys, [colNames], [preserveOrder=false])", slice_by_key);
}

/// The positions that a filter of `loc` keeps, or `None` for all.
fn filtered(filter: &Value, labels: Option<&Vector>, len: usize) -> Result<Option<Vec<u32>>> {
    Ok(Some(match (filter, labels) {
        _ if filter.is_void() => return Ok(None),
        (Value::Vector(truths), _) if truths.ty() == Type::Bool => {
            truths.check_len(len).and_then(|()| truths.true_rows())?
        }
        (_, None) => bail!("the matrix has no labels to filter by"),
        (Value::Pair(range), Some(labels)) => {
            let within = |op, end: usize| {
                let end = range.slice(end..end + 1);
                if end.is_null(0) {
                    Vector::filled(&true.into(), len)
                } else {
                    ops::binary_vectors(op, labels.clone(), end)
                }
            };
            ops::binary_vectors(Binary::And, within(Binary::Ge, 0)?, within(Binary::Le, 1)?)?.true_rows()?
        }
        (wanted, Some(labels)) => rows_in_order(&lookup::positions(&wanted.to_vector()?, labels)?, true),
    }))
}

/// The rows that matched one of the wanted keys, given which each matched: in their own order or in the keys'.
fn rows_in_order(matched: &[u32], by_key: bool) -> Vec<u32> {
    let mut rows = positions_where(matched.len(), |row| matched[row] != NO_ROW);
    if by_key {
        rows.sort_by_key(|row| matched[*row as usize]);
    }
    rows
}

/// The rows whose first key columns hold one of the wanted keys.
fn rows_by_prefix(table: &Table, frame: &Frame, wanted: &[Vector], by_key: bool) -> Result<Vec<u32>> {
    let count = wanted[0].len();
    let together = table.key_names().into_iter().zip(wanted).map(|(name, wanted)| {
        let held = frame.column(&name)?;
        Vector::concat(&[wanted.conform(held.ty())?, held.clone()])
    });
    let groups = Groups::of(&together.collect::<Result<Vec<_>>>()?)?;
    let first_wanted = |id: &u32| Some(groups.firsts[*id as usize]).filter(|first| (*first as usize) < count);
    let matched = groups.ids[count..].iter().map(|id| first_wanted(id).unwrap_or(NO_ROW));
    Ok(rows_in_order(&matched.collect::<Vec<_>>(), by_key))
}

fn slice_by_key(call: &mut Call) -> Result<Value> {
    let (table, by_key) = (call.table(0)?, call.flag(3, false)?);
    let (width, wanted) = (table.key_names().len(), key_parts(call.arg(1))?);
    ensure!(width > 0, "table must be a keyed or an indexed table, not {}", table.type_name());
    let by_prefix = wanted.len() < width && table.kind() == TableKind::Indexed;
    let mut rows = if by_prefix {
        rows_by_prefix(&table, &table.frame()?, &wanted, by_key)?
    } else {
        keyed_rows(&table, &wanted)?
    };
    rows.retain(|row| *row != NO_ROW);
    let frame = table.frame()?;
    Ok(match call.arg(2) {
        _ if !call.given(2) => frame.take(&rows).into(),
        Value::Scalar(_) => frame.column(&call.text(2)?)?.take(&rows).into(),
        _ => frame.select(&column_positions(&frame, &call.texts(2)?)?)?.take(&rows).into(),
    })
}
