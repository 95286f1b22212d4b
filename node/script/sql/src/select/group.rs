//! `group by` and `cgroup by`.

use tickwell_script_language::Interpreter;
use tickwell_script_value::sort::Key;
use tickwell_script_value::{Groups, Result, Type, Vector, invalid};

use super::plan::Plan;
use super::{Output, Query, interval};
use crate::arrange::{self, Arrangement};
use crate::measure::{self, Splitter};
use crate::rows::Rows;
use crate::stored;
use crate::term::Term;

/// A query as measures of the groups, and as terms over a table of the keys and those measures.
pub struct Split {
    pub measures: Vec<Term>,
    pub items: Vec<Term>,
    pub having: Vec<Term>,
}

impl Split {
    fn of(query: &Query, keys: &[Term]) -> Result<Self> {
        let mut splitter = Splitter::new(keys, query.schema);
        let items = query.plan.items.iter().map(|item| splitter.split(&item.term)).collect::<Result<_>>()?;
        let having = query.plan.having.iter().map(|condition| splitter.split(condition)).collect::<Result<_>>()?;
        Ok(Self { measures: splitter.measures, items, having })
    }

    fn output(&self, plan: &Plan, columns: Vec<Vector>, interpreter: &mut Interpreter) -> Result<Output> {
        let groups = Rows::of(columns.first().map_or(1, Vector::len), columns);
        let groups = groups.filter(&self.having, &Term::columns_of(&self.items), interpreter)?;
        let mut output = Output::default();
        for (item, term) in plan.items.iter().zip(&self.items) {
            output.add_item(item, measure::parts_of_rows(&term.column(&groups, interpreter)?, item.names.len())?);
        }
        Ok(output)
    }
}

/// The aggregates of a whole stored table, if it can compute them itself.
pub fn summarize_all(query: &Query, interpreter: &mut Interpreter) -> Result<Option<Output>> {
    let split = query.schema.has_source().then(|| Split::of(query, &[]).ok()).flatten();
    let Some(split) = split.filter(|split| !split.measures.is_empty()) else { return Ok(None) };
    let Some(columns) = stored::summarize(&query.conditions, &[], &split.measures, query.schema)? else {
        return Ok(None);
    };
    Ok(Some(Output { scalar: true, ..split.output(query.plan, columns, interpreter)? }))
}

pub fn run(query: &Query, interpreter: &mut Interpreter) -> Result<Output> {
    let (plan, keys) = (query.plan, query.plan.key_terms());
    let split = Split::of(query, &keys)?;
    if let Some(at) = plan.keys.iter().position(|key| key.interval.is_some()) {
        return interval::run(query, at, &split, interpreter);
    }
    if plan.cumulative_keys == 0
        && let Some(columns) = stored::summarize(&query.conditions, &keys, &split.measures, query.schema)?
    {
        return split.output(plan, columns, interpreter);
    }
    let rows = query.load(keys.iter().chain(&split.measures), interpreter)?;
    let keys = Term::each_column(&keys, &rows, interpreter)?;
    let rows = rows.keep(&Term::columns_of(&split.measures));
    if plan.cumulative_keys > 0 {
        let columns = cumulative(plan, &keys, &split.measures, rows, interpreter)?;
        return split.output(plan, columns, interpreter);
    }
    // As in DolphinDB, symbols come in the order in which they first appear.
    let unsorted = !plan.sort_groups && matches!(&keys[..], [key] if key.ty() == Type::Symbol);
    let groups = if unsorted { arrange::groups(&keys, rows.count) } else { arrange::sorted_groups(&keys, rows.count) }?;
    let mut columns: Vec<Vector> = keys.into_iter().map(|key| key.take(&groups.firsts)).collect();
    columns.extend(measure::by_groups(&split.measures, rows, groups, interpreter)?);
    split.output(plan, columns, interpreter)
}

/// Each group of `cgroup by` also takes the rows of those before it in the query's order.
fn cumulative(
    plan: &Plan,
    keys: &[Vector],
    measures: &[Term],
    rows: Rows,
    interpreter: &mut Interpreter,
) -> Result<Vec<Vector>> {
    let (outer, inner) = keys.split_at(keys.len() - plan.cumulative_keys);
    let mut within = Vec::new();
    for order in &plan.order {
        let item = plan.items.iter().find(|item| item.names.contains(&order.column));
        let at = plan.keys.iter().position(|key| item.is_some_and(|item| item.term.same(&key.term)));
        let at = at.ok_or_else(|| invalid!("with cgroup by, order by takes only the keys of the groups"))?;
        let key = Key { values: keys[at].clone(), ascending: order.ascending, nulls_first: order.nulls_first };
        within.extend((at >= outer.len()).then_some(key));
    }
    within.extend(inner.iter().map(|key| Key::new(key.clone(), true)));
    let arrangement = Arrangement::new(arrange::sorted_groups(outer, rows.count)?, &within)?;
    let keys: Vec<Vector> = keys.iter().map(|key| arrangement.column(key)).collect();
    let firsts = Groups::of(&keys)?.firsts;
    let ends = firsts.iter().skip(1).map(|first| *first as usize).chain([rows.count]).take(firsts.len());
    let start = |end: usize| arrangement.ranges[arrangement.ranges.partition_point(|range| range.end < end)].start;
    let ranges: Vec<_> = ends.map(|end| start(end)..end).collect();
    let rows = arrangement.rows(rows)?;
    let measured = measures.iter().map(|measure| measure::by_ranges(measure, &rows, &ranges, interpreter));
    keys.iter().map(|key| Ok(key.take(&firsts))).chain(measured).collect()
}
