//! Metrics over windows, in which a left column is one value and a right column has all of the window's.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Kind, Result, Value, Vector, memory};

use super::is_across;
use crate::bind::Binder;
use crate::join::window::over_window;
use crate::measure;
use crate::rows::Rows;
use crate::schema::Schema;
use crate::term::{Term, kind_of};

fn reads(term: &Term, side: usize, schema: &Schema) -> bool {
    term.columns().range(schema.members[side].columns()).next().is_some()
}

/// Whether a right column reaches the result without passing through an aggregate.
fn lists_window(term: &Term, schema: &Schema) -> bool {
    match term {
        Term::Apply(apply) => {
            let any_lists = || apply.args.iter().any(|arg| lists_window(arg, schema));
            apply.op.is_elementwise(&apply.args) && memory::with_stack(any_lists)
        }
        _ => reads(term, 1, schema),
    }
}

/// Moves the parts that need a window to `measures`. What is left combines their values with the left row's.
pub fn split(term: &Term, measures: &mut Vec<Term>, binder: &mut Binder) -> Result<Term> {
    let schema = binder.schema;
    term.rewrite(&mut |part| {
        let combines = part.as_apply().is_some_and(|apply| apply.op.is_elementwise(&apply.args));
        let needs_window = is_across(part) || reads(part, 1, schema) && (!combines || lists_window(part, schema));
        if !needs_window {
            return Ok(None);
        }
        let measure = over_window(part, binder)?;
        let at = measures.iter().position(|held| held.same(&measure)).unwrap_or_else(|| {
            measures.push(measure);
            measures.len() - 1
        });
        Ok(Some(Term::Column(schema.width() + at)))
    })
}

/// The measure's value for each left row.
pub fn measure(
    term: &Term,
    [left, right]: [&Rows; 2],
    ranges: &[Range<usize>],
    schema: &Schema,
    interpreter: &mut Interpreter,
) -> Result<Vector> {
    // `by_ranges` makes scalars of lists if none in the batch has two values, so only `toArray` may give it lists.
    let is_single = term.is_row_count()
        || term.as_call().is_some_and(|(function, args)| {
            kind_of(function, args) == Kind::Aggregate
                && !matches!(function.name(), "toTuple" | "toColumnarTuple" | "distinct")
        });
    if is_single && !reads(term, 0, schema) {
        return measure::by_ranges(term, right, ranges, interpreter);
    }
    memory::admit(ranges.len(), size_of::<Value>())?;
    let mut values = Vec::with_capacity(ranges.len());
    for (row, range) in ranges.iter().enumerate() {
        let with_left = term.rewrite(&mut |part| match part {
            Term::Column(id) if reads(part, 0, schema) => Ok(Some(Term::Constant(left.column(*id)?.get(row)))),
            _ => Ok(None),
        })?;
        values.extend(measure::each(&with_left, right, std::slice::from_ref(range), interpreter)?);
    }
    Ok(Vector::from_values(values))
}
