//! Decides which rows an upsert changes and which it adds.

use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Edit, Filter};
use tickwell_script_value::{Frame, Groups, NO_ROW, Result, Scalar, Text, Vector};

/// More distinct values than this are looked for by their range.
const MAX_LISTED: usize = 1024;

pub(super) struct Plan {
    pub edit: Edit,
    pub added: Frame,
}

/// Conditions that every row passes which has the key of one of `rows`.
pub(super) fn candidates(rows: &Frame, key: &[Text]) -> Result<Vec<Filter>> {
    let mut filters = Vec::new();
    for name in key {
        let column = rows.column(name)?;
        let distinct = column.take(&Groups::by(column)?.firsts);
        if distinct.len() <= MAX_LISTED {
            filters.push(Filter::In(name.clone(), distinct));
            continue;
        }
        let ends = [
            (Binary::Ge, distinct.scalars().min_by(Scalar::compare)),
            (Binary::Le, distinct.scalars().max_by(Scalar::compare)),
        ];
        filters.extend(ends.into_iter().filter_map(|(op, end)| Some(Filter::Compare(name.clone(), op, end?))));
    }
    Ok(filters)
}

/// Each new row in turn overwrites the first row that has its key, or is added. A null matches nothing.
pub(super) fn plan(held: &Frame, new: &Frame, key: &[Text], ignore_null: bool) -> Result<Plan> {
    let both = held.columns().iter().zip(new.columns()).map(|(held, new)| Vector::concat(&[held.clone(), new.clone()]));
    let both = new.with_columns(both.collect::<Result<_>>()?)?;
    let key = key.iter().map(|name| both.column(name).cloned()).collect::<Result<Vec<_>>>()?;
    let groups = Groups::of(&key)?;
    let target = |row: usize| match key.iter().any(|column| column.is_null(row)) {
        true => row,
        false => groups.firsts[groups.ids[row] as usize] as usize,
    };
    let targets: Vec<usize> = (held.rows()..both.rows()).map(target).collect();
    let mut changed: Vec<u32> = targets.iter().map(|target| *target as u32).collect();
    changed.sort_unstable();
    changed.dedup();

    let merged = both.columns().iter().map(|column| {
        let mut sources = vec![NO_ROW; both.rows()];
        for (row, target) in (held.rows()..).zip(&targets).filter(|(row, _)| !(ignore_null && column.is_null(*row))) {
            sources[*target] = row as u32;
        }
        let source = |row: &u32| Some(sources[*row as usize]).filter(|source| *source != NO_ROW).unwrap_or(*row);
        column.take(&changed.iter().map(source).collect::<Vec<_>>())
    });
    let merged = both.with_columns(merged.collect())?;
    let updated = changed.partition_point(|row| (*row as usize) < held.rows());
    changed.truncate(updated);
    let edit = Edit { rows: changed, replacements: Some(merged.slice(0..updated)) };
    Ok(Plan { edit, added: merged.slice(updated..usize::MAX) })
}
