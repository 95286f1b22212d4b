//! `wj` and `pwj`: aggregates of the right rows within a window around each left row.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::sort::Key;
use tickwell_script_value::{Call, NULL_INT, Result, Value, Vector, cancel, ensure, memory};

use super::asof::count_up_to;
use super::keys::{Codes, together};
use super::{Join, Kind};
use crate::arrange::Arrangement;
use crate::bind::Binder;
use crate::builders;
use crate::measure::{self, Splitter};
use crate::offset::Offset;
use crate::origin::{Origin, Request};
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
    let times = keys.remove(keys.len() - 1);
    let codes = Codes::of(keys.iter().map(|both| (both, false)), [left.count, right.count])?;
    let Windows { ranges, sides } = Windows::find(&codes, times, &window, prevailing)?;

    let (right, destinations) = (sides[1].rows(right.keep(&Term::columns_of(&measures)))?, sides[0].destinations());
    let mut measured = Rows::new(left.count, 0);
    for measure in &measures {
        measured.add(measure::by_ranges(measure, &right, &ranges, interpreter)?.take(&destinations));
    }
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
        item.term = splitter.split(&over_window(&item.term, &mut binder)?)?;
    }
    Ok((items, splitter.measures))
}

/// What an item over the right rows means for a window of them: without an aggregate, it lists its values.
pub(super) fn over_window(term: &Term, binder: &mut Binder) -> Result<Term> {
    match term.as_named_call() {
        _ if term.is_row_wise() && term.constant().is_none() => binder.apply_named("toArray", vec![term.clone()]),
        // In a window join, the last of equal extremes counts.
        Some((function @ ("atImax" | "atImin"), args)) => {
            let reversed = args.iter().map(|arg| binder.apply_named("reverse", vec![arg.clone()]));
            let reversed = reversed.collect::<Result<_>>()?;
            binder.apply_named(function, reversed)
        }
        _ => Ok(term.clone()),
    }
}

/// Both sides are arranged by key, so that windows which overlap follow each other.
struct Windows {
    /// The arranged right rows in the window of each arranged left row.
    ranges: Vec<Range<usize>>,
    sides: [Arrangement; 2],
}

impl Windows {
    /// A `prevailing` window starts with the last row at or before its start.
    fn find(codes: &Codes, mut times: [Vector; 2], window: &Vector, prevailing: bool) -> Result<Self> {
        if times[0].declared() != times[1].declared() || !times[0].is_flat() {
            let (both, count) = (together(&times)?, times[0].len());
            times = [both.slice(0..count), both.slice(count..both.len())];
        }
        let ty = times[0].ty();
        ensure!(ty.is_counted(), "the last matching column must be temporal or integral, not {ty}");
        let (from, to) = (Offset::of(&window.get(0), ty)?, Offset::of(&window.get(1), ty)?);
        ensure!(from.shift(0)? <= to.shift(0)?, "the window starts after it ends");
        // The window 0:0 reaches from the key's previous left row to just before this one.
        let since_previous = from.shift(0)? == 0 && to.shift(0)? == 0;
        let sides = [
            Arrangement::new(codes.groups(&codes.left), &[])?,
            Arrangement::new(codes.groups(&codes.right), &[Key::new(times[1].clone(), true)])?,
        ];
        let arranged = [sides[0].column(&times[0]), sides[1].column(&times[1])];
        let (left, right) = (arranged[0].ints()?, arranged[1].ints()?);
        memory::admit(left.len(), size_of::<Range<usize>>())?;
        let mut ranges = Vec::with_capacity(left.len());
        for (rows, group) in sides[0].ranges.iter().zip(&sides[1].ranges).take(codes.count) {
            cancel::check()?;
            let (held, mut before, mut through, mut previous) = (&right[group.clone()], 0, 0, NULL_INT + 1);
            for &time in &left[rows.clone()] {
                let (first, last) = match time {
                    NULL_INT => (NULL_INT + 1, NULL_INT),
                    _ if since_previous => (std::mem::replace(&mut previous, time), time - 1),
                    _ => (from.shift(time)?, to.shift(time)?),
                };
                before = count_up_to(held, if prevailing { first } else { first - 1 }, before);
                through = count_up_to(held, last, through);
                let start = before - usize::from(prevailing && before > 0 && held[before - 1] != NULL_INT);
                ranges.push(group.start + start.min(through)..group.start + through);
            }
        }
        // The rows whose keys match nothing come last.
        ranges.resize(left.len(), right.len()..right.len());
        Ok(Self { ranges, sides })
    }
}
