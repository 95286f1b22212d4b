//! Distinct values, duplicates, and runs of equal values.

use tickwell_script_value::{Call, Dict, Frame, Groups, Library, Partition, Ragged, Result, Value, Vector, sort};

use crate::forms::{by_column, key_columns, packed};

/// Which of several equal rows is kept. Stored tables use the same constants.
const KEEP: [(&str, i32); 4] = [("ALL", 0), ("FIRST", FIRST), ("LAST", LAST), ("NONE", NONE)];
const FIRST: i32 = 1;
const LAST: i32 = 2;
const NONE: i32 = 3;

pub fn register(library: &mut Library) {
    KEEP.into_iter().for_each(|(name, code)| library.add_constant(name, code));
    library
        .add("distinct(X)", |call| {
            let values = packed(call.vector(0)?);
            let values = values.as_ragged().map_or(&values, Ragged::values);
            Ok(values.take(&Groups::by(values)?.firsts).into())
        })
        .grouped(|args, groups| {
            let values = args[0].as_vector().filter(|values| values.is_flat() && values.len() == groups.ids.len());
            values.map(|values| distinct_by_group(values, groups)).transpose()
        });
    library.add("isDuplicated(X, [keep=FIRST])", is_duplicated).sequence();
    library.add("groups(X, [mode='dict'])", groups);
    library
        .add("segment(X, [segmentOffset=true])", |call| {
            let offsets = call.flag(1, true)?;
            by_column(call.arg(0), &|values| segment(values, offsets))
        })
        .sequence();
}

/// An array vector with a row for each group.
fn distinct_by_group(values: &Vector, groups: &Groups) -> Result<Vector> {
    let ids = Vector::from_rows(&groups.ids);
    let firsts = Groups::of(&[ids, values.clone()])?.firsts;
    let owners: Vec<u32> = firsts.iter().map(|row| groups.ids[*row as usize]).collect();
    let partition = Partition::of(&owners, groups.count());
    Ok(Ragged::new(partition.ends, values.take(&firsts).take(&partition.rows))?.into())
}

/// Groups numbered in the order of their values.
pub fn sorted_groups(values: &Vector) -> Result<Groups> {
    let groups = Groups::by(values)?;
    let order = sort::order_by(&values.take(&groups.firsts), true)?;
    Ok(groups.renumbered(&order))
}

fn is_duplicated(call: &mut Call) -> Result<Value> {
    let groups = Groups::of(&key_columns(call, 0)?)?;
    let mut lasts = groups.firsts.clone();
    groups.ids.iter().enumerate().for_each(|(row, id)| lasts[*id as usize] = row as u32);
    let keep = call.optional(1, Call::int)?.map_or(Some(FIRST), |keep| i32::try_from(keep).ok());
    let (from_first, from_last) = match keep {
        Some(FIRST) => (true, false),
        Some(LAST) => (false, true),
        Some(NONE) => (true, true),
        _ => return Err(call.wrong(1, "FIRST, LAST or NONE")),
    };
    let repeats = groups.ids.iter().zip(0..).map(|(id, row)| {
        (from_first && groups.firsts[*id as usize] != row) || (from_last && lasts[*id as usize] != row)
    });
    Ok(Vector::from_bools(repeats).into())
}

fn groups(call: &mut Call) -> Result<Value> {
    let (values, mode) = (call.vector(0)?, call.choice(1, &["dict", "table", "vector", "tuple"])?);
    let groups = sorted_groups(&values)?;
    let (keys, partition) = (values.take(&groups.firsts), groups.partition());
    let rows = Vector::from(Ragged::new(partition.ends, Vector::from_rows(&partition.rows))?);
    Ok(match mode {
        "dict" => Dict::from_vectors(&keys, &rows, false)?.into(),
        "table" => Frame::new([("key", keys), ("index", rows)])?.into(),
        "vector" => rows.into(),
        _ => Value::tuple(rows.iter()),
    })
}

/// For each element, where its run of equal values starts, or else the run's number.
fn segment(values: &Vector, offsets: bool) -> Result<Vector> {
    let keys = sort::ordinals(values)?;
    let mut labels = Vec::with_capacity(keys.len());
    for (number, run) in keys.chunk_by(|a, b| a == b).enumerate() {
        labels.resize(labels.len() + run.len(), if offsets { labels.len() } else { number } as u32);
    }
    Ok(Vector::from_rows(&labels))
}
