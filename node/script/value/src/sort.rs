//! Stable sorting of rows by keys of any type.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::{Data, Groups, NULL_INT, Number, Partition, Result, Vector, bail, memory, parallel, with_numbers};

#[derive(Clone, Debug)]
pub struct Key {
    pub values: Vector,
    pub ascending: bool,
    pub nulls_first: bool,
}

impl Key {
    /// A null is the smallest value.
    pub fn new(values: Vector, ascending: bool) -> Self {
        Self { values, ascending, nulls_first: ascending }
    }
}

/// Integers that are ordered, and equal, as the vector's elements are. A null gives [`NULL_INT`].
pub fn ordinals(vector: &Vector) -> Result<Cow<'_, [i64]>> {
    fn of_real(value: f64) -> i64 {
        let bits = (value + 0.0).to_bits() as i64;
        if value == f64::NULL { NULL_INT } else { bits ^ ((bits >> 63) & i64::MAX) }
    }
    Ok(match vector.data() {
        Data::I64(values) => values.into(),
        Data::F32(values) => parallel::map(values, |value| of_real(value.to_real())).into(),
        Data::F64(values) => parallel::map(values, |value| of_real(*value)).into(),
        Data::Any(_) | Data::Ragged(_) => match Vector::from_values(vector.iter().collect()) {
            packed if packed.is_flat() => ordinals(&packed)?.into_owned().into(),
            packed if packed.is_empty() => Vec::new().into(),
            _ => bail!("cannot sort {}", vector.declared()),
        },
        data => {
            with_numbers!(data, values => parallel::map(values, |value| value.to_int()), _ => ranks(vector)?).into()
        }
    })
}

/// Sorts only the distinct values.
fn ranks(vector: &Vector) -> Result<Vec<i64>> {
    let groups = Groups::by(vector)?;
    let mut distinct: Vec<_> = groups.firsts.iter().map(|row| vector.scalar(*row as usize)).enumerate().collect();
    distinct.sort_unstable_by(|a, b| a.1.compare(&b.1));
    let mut ranks = vec![NULL_INT; distinct.len()];
    for (rank, (group, _)) in distinct.iter().enumerate().filter(|(_, (_, value))| !value.is_null()) {
        ranks[*group] = rank as i64;
    }
    Ok(parallel::map(&groups.ids, |id| ranks[*id as usize]))
}

/// The positions of the rows in sorted order. The keys are equally long.
pub fn order(keys: &[Key]) -> Result<Vec<u32>> {
    let len = keys.first().map_or(0, |key| key.values.len());
    memory::admit(len, 32)?;
    let mut rows: Vec<u32> = (0..len as u32).collect();
    // Each pass is stable, so sorting by the last key first leaves it to break the earlier keys' ties.
    for key in keys.iter().rev() {
        key.values.check_len(len)?;
        let ordinals = ordinals(&key.values)?;
        let null = if key.nulls_first { 0 } else { u64::MAX };
        let directed = parallel::map(&rows, |row| match ordinals[*row as usize] {
            NULL_INT => null,
            value if key.ascending => value.abs_diff(NULL_INT) - u64::from(!key.nulls_first),
            value => value.abs_diff(i64::MAX) + u64::from(key.nulls_first),
        });
        if !directed.is_sorted() {
            rows = parallel::map(&stable_order(&directed), |at| rows[*at as usize]);
        }
    }
    Ok(rows)
}

/// [`order`] by one vector.
pub fn order_by(values: &Vector, ascending: bool) -> Result<Vec<u32>> {
    order(&[Key::new(values.clone(), ascending)])
}

fn stable_order(keys: &[u64]) -> Vec<u32> {
    let (low, high) = keys.iter().fold((u64::MAX, 0), |(low, high), key| (low.min(*key), high.max(*key)));
    if high - low < keys.len().min(1 << 16) as u64 {
        return Partition::of(&parallel::map(keys, |key| (key - low) as u32), (high - low) as usize + 1).rows;
    }
    let mut pairs: Vec<(u64, u32)> = keys.iter().copied().zip(0..).collect();
    if pairs.len() < parallel::MIN_PARALLEL_LEN {
        pairs.sort_unstable();
    } else {
        pairs.par_sort_unstable();
    }
    parallel::map(&pairs, |pair| pair.1)
}
