//! A query with `context by`.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Result, parallel};

use super::plan::Limit;
use super::{Output, Query};
use crate::contexts;
use crate::term::Term;

pub fn run(query: &Query, interpreter: &mut Interpreter) -> Result<Output> {
    let (plan, keys) = (query.plan, query.plan.key_terms());
    let rows = query.load(plan.terms().chain(&keys).chain(plan.csort.iter().map(|by| &by.key)), interpreter)?;
    let arrangement = contexts::arrange(&keys, &plan.csort, &rows, interpreter)?;
    // If only some rows stay, those of a row-wise item are taken straight from the table.
    let picks_rows = !plan.having.is_empty() || plan.limit.is_some() || plan.keep_order;
    let is_direct = |term: &Term| picks_rows && term.is_row_wise() && term.constant().is_none();
    let in_groups = plan.items.iter().map(|item| &item.term).filter(|term| !is_direct(term)).chain(&plan.having);
    let arranged = arrangement.rows(rows.keep(&Term::columns_of(in_groups)))?;
    let mut kept = contexts::passing(&plan.having, &arranged, &arrangement.ranges, interpreter)?;
    if let Some(limit) = plan.limit {
        kept = Some(limited(kept, &arrangement.ranges, limit));
    }
    let mut direct =
        rows.keep(&Term::columns_of(plan.items.iter().map(|item| &item.term).filter(|term| is_direct(term))));
    drop(rows);
    if plan.keep_order && kept.is_none() {
        kept = Some(arrangement.destinations());
    } else if let Some(kept) = &mut kept {
        let origins = arrangement.origins();
        if plan.keep_order {
            kept.sort_unstable_by_key(|at| origins[*at as usize]);
        }
        direct = direct.take(&parallel::map(kept, |at| origins[*at as usize]))?;
    }
    let mut output = Output::default();
    for item in &plan.items {
        let width = item.names.len();
        let columns = if is_direct(&item.term) {
            contexts::spread(&item.term, width, &direct, &[], interpreter)?
        } else {
            let columns = contexts::spread(&item.term, width, &arranged, &arrangement.ranges, interpreter)?;
            columns.into_iter().map(|column| kept.as_ref().map_or(column.clone(), |kept| column.take(kept))).collect()
        };
        output.add_item(item, columns);
    }
    Ok(output)
}

/// The first or the last rows of each group, among those that are `kept` if only some are.
pub fn limited(kept: Option<Vec<u32>>, groups: &[Range<usize>], limit: Limit) -> Vec<u32> {
    let position = |row: usize| kept.as_ref().map_or(row, |kept| kept.partition_point(|at| (*at as usize) < row));
    let positions = groups.iter().flat_map(|group| {
        let (start, end) = (position(group.start), position(group.end));
        let count = limit.count.min(end - start);
        if limit.from_end { end - count..end } else { start..start + count }
    });
    positions.map(|at| kept.as_ref().map_or(at as u32, |kept| kept[at])).collect()
}
