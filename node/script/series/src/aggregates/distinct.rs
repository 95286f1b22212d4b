//! Statistics of a series' distinct values.

use tickwell_script_value::shape::EVERY_COLUMN;
use tickwell_script_value::{
    Call, Flavor, Groups, Library, NO_ROW, NULL_INT, NULL_REAL, Result, Type, Value, Vector, ensure, sort,
};

use crate::forms::{along, flat, reduce};
use crate::kernel::Sorted;
use crate::over::{Parts, ranges};

pub(super) fn register(library: &mut Library) {
    library
        .add("mode(X)", |call| reduce(&call.args[..1], EVERY_COLUMN, &mut |columns, parts| mode(&columns[0], parts)))
        .grouped(|args, groups| column(&args[0], groups).map(|column| mode(column, Parts::Groups(groups))).transpose());
    library.add("nunique(X, [ignoreNull=false])", unique).grouped(|args, groups| {
        let ignore_nulls = args.get(1).filter(|flag| !flag.is_void()).map_or(Some(0.0), Value::as_real);
        let both = column(&args[0], groups).zip(ignore_nulls);
        both.map(|(column, ignore)| count_unique(column, Parts::Groups(groups), ignore != 0.0)).transpose()
    });
    library.add("cumnunique(X, [ignoreNull=false])", running_unique).sequence();
    library
        .add("cumdenseRank(X, [ascending=true], [ignoreNA=true], [percent=false], [norm='max'])", running_rank)
        .sequence();
}

fn column<'a>(value: &'a Value, groups: &Groups) -> Option<&'a Vector> {
    value.as_vector().filter(|column| column.is_flat() && column.len() == groups.ids.len())
}

/// The number of each row's value among the distinct ones, part after part, and where each part ends.
fn numbered(distinct: &Groups, parts: Parts) -> (Vec<u32>, Vec<usize>) {
    let (order, ends) = parts.arranged(distinct.ids.len());
    let ids = order.map_or(distinct.ids.clone(), |order| order.iter().map(|row| distinct.ids[*row as usize]).collect());
    (ids, ends.into_owned())
}

/// The smallest of the most frequent values.
fn mode(x: &Vector, parts: Parts) -> Result<Vector> {
    let distinct = Groups::by(x)?;
    let (values, (ids, ends)) = (x.take(&distinct.firsts), numbered(&distinct, parts));
    let (keys, mut counts) = (sort::ordinals(&values)?, vec![0u32; distinct.count()]);
    let modes = ranges(&ends).map(|rows| {
        let ids = ids[rows].iter().map(|id| *id as usize).filter(|id| keys[*id] != NULL_INT);
        ids.clone().for_each(|id| counts[id] += 1);
        let mode = ids.clone().max_by_key(|id| (counts[*id], -keys[*id]));
        ids.for_each(|id| counts[id] = 0);
        mode.map_or(NO_ROW, |id| id as u32)
    });
    Ok(values.take(&modes.collect::<Vec<_>>()))
}

fn count_unique(x: &Vector, parts: Parts, ignore_nulls: bool) -> Result<Vector> {
    let distinct = Groups::by(x)?;
    let ignored = distinct.firsts.iter().position(|row| ignore_nulls && x.is_null(*row as usize));
    let ((ids, ends), mut last_part) = (numbered(&distinct, parts), vec![NO_ROW; distinct.count()]);
    let counts = ranges(&ends).zip(0..).map(|(rows, part)| {
        let ids = ids[rows].iter().map(|id| *id as usize).filter(|id| Some(*id) != ignored);
        ids.filter(|id| std::mem::replace(&mut last_part[*id], part) != part).count() as i32
    });
    Ok(Vector::new(Type::Int, counts.collect()))
}

fn unique(call: &mut Call) -> Result<Value> {
    let ignore_nulls = call.flag(1, false)?;
    let tuple = call.arg(0).as_vector().filter(|vector| vector.flavor() != Flavor::Columnar).and_then(Vector::as_tuple);
    if let Some(items) = tuple.filter(|items| items.iter().any(|item| item.as_vector().is_some())) {
        ensure!(!ignore_nulls, "ignoreNull cannot be true for a tuple of vectors");
        return Ok(Groups::of(&items.iter().map(flat).collect::<Result<Vec<_>>>()?)?.count().into());
    }
    reduce(&call.args[..1], EVERY_COLUMN, &mut |columns, parts| count_unique(&columns[0], parts, ignore_nulls))
}

fn running_unique(call: &mut Call) -> Result<Value> {
    let ignore_nulls = call.flag(1, false)?;
    along(&call.args[..1], EVERY_COLUMN, &mut |columns| {
        let (distinct, mut count) = (Groups::by(&columns[0])?, 0);
        let counts = distinct.ids.iter().zip(0..).map(|(id, row)| {
            let new = distinct.firsts[*id as usize] == row;
            count += i32::from(new && !(ignore_nulls && columns[0].is_null(row as usize)));
            count
        });
        Ok(Vector::new(Type::Int, counts.collect()))
    })
}

fn running_rank(call: &mut Call) -> Result<Value> {
    let (ascending, ignore_nulls, percent) = (call.flag(1, true)?, call.flag(2, true)?, call.flag(3, false)?);
    ensure!(percent || !call.given(4), "norm needs percent=true");
    let from_zero = call.choice(4, &["max", "minmax"])? == "minmax";
    along(&call.args[..1], EVERY_COLUMN, &mut |columns| {
        let mut seen = Sorted::default();
        let rank = |key: &i64| {
            if *key == NULL_INT && ignore_nulls {
                return NULL_REAL;
            }
            let below = seen.count(|other| other < key);
            if seen.get(below) != Some(*key) {
                seen.add(*key);
            }
            let (rank, highest) =
                (if ascending { below } else { seen.len() - 1 - below } as f64, (seen.len() - 1) as f64);
            match () {
                () if !percent => rank,
                () if from_zero && highest > 0.0 => rank / highest,
                () => (rank + 1.0) / (highest + 1.0),
            }
        };
        let ranks = Vector::from_reals(sort::ordinals(&columns[0])?.iter().map(rank).collect());
        if percent { Ok(ranks) } else { ranks.cast(Type::Int) }
    })
}
