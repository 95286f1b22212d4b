//! `wj` and `pwj`: aggregates of the right rows within a window around each left row.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::sort::Key;
use tickwell_script_value::{Call, NULL_INT, Result, Value, Vector, cancel, ensure, memory, parallel};

use super::asof::count_up_to;
use super::keys::{Codes, together};
use super::{Join, Kind};
use crate::arrange::Arrangement;
use crate::bind::Binder;
use crate::builders;
use crate::measure::{self, Splitter};
use crate::origin::{Origin, Request};
use crate::over::Offset;
use crate::rows::Rows;
use crate::schema::Schema;
use crate::select::{Item, Output};
use crate::term::Term;

pub fn join(call: &mut Call, prevailing: bool) -> Result<Value> {
    let mut schema = Schema::default();
    let mut side = |at| Origin::table(call.label(at).cloned().unwrap_or_default(), call.table(at)?, &mut schema);
    let mut join = Join { kind: Kind::AsOf, left: side(0)?, right: side(1)?, keys: Vec::new(), conditions: Vec::new() };
    join.add_keys(call.arg(4), call.arg(5), &schema)?;
    let Value::Pair(window) = call.arg(2).clone() else { return Err(call.wrong(2, "a pair of integers or durations")) };
    let aggregates = builders::codes(call, 3)?;
    let interpreter = Interpreter::of(call)?;
    let right_only = Schema { members: schema.members[1..].to_vec(), visible: join.right.visible.clone() };
    let (items, measures) = bind(&aggregates, &right_only, interpreter)?;

    let (left_keys, right_keys): (Vec<_>, Vec<_>) =
        join.keys.iter().map(|key| (key.left.clone(), key.right.clone())).unzip();
    let mut load = |side: &Origin, columns| side.load(&Request { columns, ..Request::default() }, &schema, interpreter);
    let left = load(&join.left, schema.members[0].columns().collect())?;
    let right = load(&join.right, Term::columns_of(measures.iter().chain(&right_keys)))?;
    let keys = Term::each_column(&left_keys, &left, interpreter)?.into_iter();
    let mut keys: Vec<[Vector; 2]> =
        keys.zip(Term::each_column(&right_keys, &right, interpreter)?).map(Into::into).collect();
    let times = together(&keys.remove(keys.len() - 1))?;
    ensure!(times.ty().is_counted(), "the last matching column must be temporal or integral, not {}", times.ty());
    let (left_times, right_times) = (times.slice(0..left.count), times.slice(left.count..times.len()));
    let codes = Codes::of(keys.iter().map(|both| (both, false)), [left.count, right.count])?;
    let arrangement = Arrangement::new(codes.right_groups(), &[Key::new(right_times.clone(), true)])?;
    let offsets = [Offset::of(&window.get(0), times.ty())?, Offset::of(&window.get(1), times.ty())?];
    let windows = Windows { offsets, prevailing, groups: &arrangement.ranges };
    let ranges = windows.find(&codes, &left_times.ints()?, &arrangement.column(&right_times).ints()?)?;

    let right = arrangement.rows(right.keep(&Term::columns_of(&measures)))?;
    let measured = measures.iter().map(|measure| measure::by_ranges(measure, &right, &ranges, interpreter));
    let measured = Rows::of(left.count, measured.collect::<Result<Vec<_>>>()?);
    let mut output = Output::default();
    for (name, id) in &join.left.visible {
        output.add(name, left.column(*id)?.clone());
    }
    for item in &items {
        output.add_item(item, measure::parts_of_rows(&item.term.column(&measured, interpreter)?, item.names.len())?);
    }
    Ok(output.renamed_apart(&schema.members[1].name).into_frame()?.into())
}

/// The items, and the measures that they read.
fn bind(aggregates: &[Expr], schema: &Schema, interpreter: &mut Interpreter) -> Result<(Vec<Item>, Vec<Term>)> {
    let mut binder = Binder::new(schema, interpreter);
    let mut items = Item::bind_all(aggregates, &mut binder)?;
    let mut splitter = Splitter::new(&[], schema);
    for item in &mut items {
        let term = match item.term.as_named_call() {
            _ if item.term.is_row_wise() && item.term.constant().is_none() => {
                binder.apply_named("toArray", vec![item.term.clone()])?
            }
            // In a window join, the last of equal extremes counts.
            Some((function @ ("atImax" | "atImin"), args)) => {
                let reversed = args.iter().map(|arg| binder.apply_named("reverse", vec![arg.clone()]));
                let reversed = reversed.collect::<Result<_>>()?;
                binder.apply_named(function, reversed)?
            }
            _ => item.term.clone(),
        };
        item.term = splitter.split(&term)?;
    }
    Ok((items, splitter.measures))
}

struct Windows<'a> {
    offsets: [Offset; 2],
    /// Whether a window starts with the last row at or before its start.
    prevailing: bool,
    groups: &'a [Range<usize>],
}

impl Windows<'_> {
    /// `right` is sorted within each group.
    fn find(&self, codes: &Codes, left: &[i64], right: &[i64]) -> Result<Vec<Range<usize>>> {
        let [from, to] = &self.offsets;
        ensure!(from.shift(0)? <= to.shift(0)?, "the window starts after it ends");
        // The window 0:0 reaches from the key's previous left row to just before this one.
        let since_previous = from.shift(0)? == 0 && to.shift(0)? == 0;
        let mut states = vec![(0, 0, NULL_INT + 1); codes.count];
        memory::admit(left.len(), size_of::<Range<usize>>())?;
        let window = |(row, (time, code)): (usize, (&i64, &u32))| {
            if row % parallel::CHUNK == 0 {
                cancel::check()?;
            }
            let Some(code) = codes.matchable(*code).filter(|_| *time != NULL_INT) else { return Ok(0..0) };
            let (group, (before, through, previous)) = (self.groups[code].clone(), &mut states[code]);
            let (first, last) = match since_previous {
                true => (std::mem::replace(previous, *time), time - 1),
                false => (from.shift(*time)?, to.shift(*time)?),
            };
            let times = &right[group.clone()];
            *before = count_up_to(times, if self.prevailing { first } else { first - 1 }, *before);
            *through = count_up_to(times, last, *through);
            let start = *before - usize::from(self.prevailing && *before > 0 && times[*before - 1] != NULL_INT);
            Ok(group.start + start.min(*through)..group.start + *through)
        };
        left.iter().zip(&*codes.left).enumerate().map(window).collect()
    }
}
