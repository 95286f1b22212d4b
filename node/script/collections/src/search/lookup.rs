//! Finding many values in a vector that is in no order.

use hashbrown::HashMap;
use tickwell_script_value::{
    Category, Data, NO_ROW, NULL_INT, Number, Result, Scalar, Type, Vector, ensure, memory, parallel, sort,
    with_numbers,
};

/// Fewer values than this are found by scanning, since an index costs more to build than it saves.
const MIN_INDEXED_NEEDLES: usize = 8;
/// Comparing with this many keys is quicker than hashing.
const MAX_SCANNED_KEYS: usize = 4;
/// Keys that span no more than this, or than their count, are looked up in an array rather than hashed.
const MIN_DENSE_SPAN: usize = 1 << 12;

/// From a key to its first position.
enum Index<'a> {
    Scan(&'a [i64]),
    Dense { low: i64, rows: Vec<u32>, null_row: u32 },
    Hashed(HashMap<i64, u32>),
}

impl<'a> Index<'a> {
    fn new(keys: &'a [i64], needles: usize) -> Result<Self> {
        if needles < MIN_INDEXED_NEEDLES {
            return Ok(Self::Scan(keys));
        }
        memory::admit(keys.len(), 32)?;
        let valid = || keys.iter().copied().filter(|key| *key != NULL_INT);
        let (low, high) = (valid().min().unwrap_or(0), valid().max().unwrap_or(0));
        // Going backwards leaves the first position of a key that repeats.
        let entries = keys.iter().enumerate().rev().map(|(row, key)| (*key, row as u32));
        if high.abs_diff(low) > keys.len().max(MIN_DENSE_SPAN.min(needles * 16)) as u64 {
            return Ok(if keys.len() <= MAX_SCANNED_KEYS { Self::Scan(keys) } else { Self::Hashed(entries.collect()) });
        }
        let (mut rows, mut null_row) = (vec![NO_ROW; (high - low) as usize + 1], NO_ROW);
        for (key, row) in entries {
            *if key == NULL_INT { &mut null_row } else { &mut rows[(key - low) as usize] } = row;
        }
        Ok(Self::Dense { low, rows, null_row })
    }

    #[inline]
    fn find(&self, key: i64) -> u32 {
        match self {
            Self::Scan(keys) => keys.iter().position(|held| *held == key).map_or(NO_ROW, |row| row as u32),
            Self::Dense { null_row, .. } if key == NULL_INT => *null_row,
            Self::Dense { low, rows, .. } => rows.get(key.wrapping_sub(*low) as usize).copied().unwrap_or(NO_ROW),
            Self::Hashed(rows) => rows.get(&key).copied().unwrap_or(NO_ROW),
        }
    }
}

/// Both vectors in types whose elements can be compared directly. As in DolphinDB, the needles take the haystack's
/// type, so a timestamp is found among dates and a float is rounded to be found among integers.
fn comparable(haystack: &Vector, needles: &Vector) -> Result<(Vector, Vector)> {
    let (held, sought) = (haystack.ty(), needles.ty());
    let literal = |ty: Type| ty.category() == Category::Literal;
    let whole = |ty: Type| ty.is_counted() && !ty.is_temporal();
    let (held_as, sought_as) = match (held, sought) {
        (Type::Any, _) => (held, sought),
        (Type::Void, ty) | (ty, Type::Void) => (ty, ty),
        _ if held == sought || (held.is_text() && sought.is_text()) => (held, sought),
        _ if (whole(held) && sought.is_counted()) || (held.is_counted() && whole(sought)) => (held, sought),
        _ if whole(held) && sought.is_floating() => (held, Type::Long),
        _ if held.category() == sought.category() && (held.is_temporal() || held.is_floating()) => (held, held),
        _ => {
            let common = held.common(sought).filter(|ty| ty.is_numeric() || literal(*ty));
            ensure!(common.is_some(), "cannot look for {sought} among {held}");
            common.map_or((held, sought), |ty| (ty, ty))
        }
    };
    Ok((if held == held_as { haystack.clone() } else { haystack.cast(held_as)? }, needles.cast(sought_as)?))
}

fn locate<O: Copy + Default + Send + Sync>(
    haystack: &Vector,
    needles: &Vector,
    result: fn(u32) -> O,
) -> Result<Vec<O>> {
    ensure!(haystack.as_ragged().is_none() && needles.is_flat(), "cannot search for, or among, the rows of an array");
    if haystack.is_empty() {
        return Ok(vec![result(NO_ROW); needles.len()]);
    }
    let (haystack, needles) = comparable(haystack, needles)?;
    if haystack.ty().is_text() {
        return locate_texts(&haystack, &needles, result);
    }
    if !with_numbers!(haystack.data(), _values => true, _ => false) {
        let scalars =
            haystack.iter().enumerate().rev().filter_map(|(row, item)| Some((item.as_scalar()?.clone(), row as u32)));
        let rows: HashMap<Scalar, u32> = scalars.collect();
        return Ok(needles.scalars().map(|needle| result(rows.get(&needle).copied().unwrap_or(NO_ROW))).collect());
    }
    let keys = sort::ordinals(&haystack)?;
    let index = Index::new(&keys, needles.len())?;
    Ok(match needles.data() {
        Data::I32(values) => parallel::map(values, |value| result(index.find(value.to_int()))),
        _ => parallel::map(&sort::ordinals(&needles)?, |key| result(index.find(*key))),
    })
}

fn locate_texts<O: Copy + Default + Send + Sync>(
    haystack: &Vector,
    needles: &Vector,
    result: fn(u32) -> O,
) -> Result<Vec<O>> {
    let texts = haystack.texts()?;
    if needles.len() < MIN_INDEXED_NEEDLES {
        let scan = |needle| result(texts.iter().position(|text| text == needle).map_or(NO_ROW, |row| row as u32));
        return Ok(needles.texts()?.iter().map(scan).collect());
    }
    memory::admit(texts.len(), 48)?;
    let rows: HashMap<&str, u32> =
        texts.iter().enumerate().rev().map(|(row, text)| (text.as_str(), row as u32)).collect();
    let find = |text: &str| result(rows.get(text).copied().unwrap_or(NO_ROW));
    Ok(match needles.data() {
        Data::Symbol(symbols) if symbols.base().len() <= needles.len() => {
            let by_code: Vec<O> = symbols.base().map(|text| find(text)).collect();
            parallel::map(symbols.codes(), |code| by_code[*code as usize])
        }
        _ => parallel::map(&needles.texts()?, |text| find(text)),
    })
}

/// Where each needle first occurs, or [`NO_ROW`].
pub fn positions(haystack: &Vector, needles: &Vector) -> Result<Vec<u32>> {
    locate(haystack, needles, |row| row)
}

pub fn contains(haystack: &Vector, needles: &Vector) -> Result<Vector> {
    Ok(Vector::new(Type::Bool, locate(haystack, needles, |row| i8::from(row != NO_ROW))?))
}
