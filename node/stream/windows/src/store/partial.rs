//! The aggregates that need no rows kept: each slot has a state of the batch function's own kernel.

use std::cmp::Ordering;

use tickwell_script_series::kernel::{
    Count, Extreme, Joint, Mean, Paired, Power, Record, Spread, Statistic, Stored, Sum,
};
use tickwell_script_value::{Declared, NO_ROW, NULL_REAL, Result, Scalar, Type, Value, Vector, decimal};

use super::Slot;
use super::held::MIN_GARBAGE;

pub(super) trait Partial: Send {
    /// The arguments for the rows of a batch.
    fn load(&mut self, arguments: &[Vector]) -> Result<()>;

    /// Ends the batch, whose results have been taken.
    fn unload(&mut self);

    /// Also makes the next slot.
    fn clear(&mut self, slot: Slot);

    fn add(&mut self, slot: Slot, row: usize);

    fn merge(&mut self, slots: [Slot; 2], into: Slot);

    /// Adds to the results that of these slots' rows.
    fn read(&mut self, slots: [Slot; 3]);

    fn results(&mut self) -> Vector;

    /// Some of those in the function's own type, which may be too small.
    fn finished(&self, results: &Vector) -> Result<Vector> {
        Ok(results.clone())
    }

    fn state_bytes(&self) -> usize;

    fn save(&self, slots: &[Slot]) -> Value;

    /// The `count` saved slots follow the empty one.
    fn restore(&mut self, saved: &Value, count: usize) -> Result<()>;
}

/// `None` if this function, for such arguments, needs its rows. `ty` is the type of its result.
///
/// Snapshots hold states only for what is listed here, so a change to the list is a change to their format.
pub(super) fn of(function: &str, arguments: &[Vector], ty: Type) -> Option<Box<dyn Partial>> {
    let (x, count) = (arguments.first()?.declared(), arguments.len());
    let is_number = |column: &Vector| column.is_flat() && column.ty().is_numeric();
    let is_scalar = arguments[0].is_flat();
    let power = |statistic| kernel(statistic, reals, Type::Double, ty);
    let spread = |statistic| kernel(statistic, reals, Type::Double, ty);
    let joint = |statistic| kernel(statistic, pairs, Type::Double, ty);
    let paired = |statistic| kernel(statistic, pairs, Type::Double, ty);
    Some(match (function, count) {
        _ if matches!(x.ty, Type::Void | Type::Any) => return None,
        ("count", 1) => kernel(Count, presence, Type::Int, ty),
        ("first", 1) => Choice::boxed(Rule::First, x),
        ("last", 1) => Choice::boxed(Rule::Last, x),
        _ if !is_scalar => return None,
        ("firstNot", 1) => Choice::boxed(Rule::FirstValid, x),
        ("lastNot", 1) => Choice::boxed(Rule::LastValid, x),
        ("max", 1) if x.ty.is_floating() => kernel(Extreme::<f64, true>::default(), reals, Type::Double, ty),
        ("min", 1) if x.ty.is_floating() => kernel(Extreme::<f64, false>::default(), reals, Type::Double, ty),
        ("max", 1) if x.ty.is_counted() => kernel(Extreme::<i64, true>::default(), ints, Type::Long, ty),
        ("min", 1) if x.ty.is_counted() => kernel(Extreme::<i64, false>::default(), ints, Type::Long, ty),
        ("max", 1) => Choice::boxed(Rule::Extreme(Ordering::Greater), x),
        ("min", 1) => Choice::boxed(Rule::Extreme(Ordering::Less), x),
        _ if !arguments.iter().all(is_number) => return None,
        ("sum", 1) if x.ty.is_counted() => kernel(Sum::<i64>::default(), ints, Type::Long, ty),
        ("sum", 1) if x.ty.is_decimal() => kernel(Sum::<i128>::default(), digits, Type::Decimal128(ty.scale()), ty),
        ("sum", 1) => kernel(Sum::<f64>::default(), reals, Type::Double, ty),
        ("avg" | "mean", 1) if !x.ty.is_decimal() => kernel(Mean, reals, Type::Double, ty),
        ("sum2", 1) => power(Power::Squares),
        ("sum3", 1) => power(Power::Cubes),
        ("sum4", 1) => power(Power::Fourths),
        ("std", 1) => spread(Spread::Deviation),
        ("stdp", 1) => spread(Spread::PopulationDeviation),
        ("var", 1) => spread(Spread::Variance),
        ("varp", 1) => spread(Spread::PopulationVariance),
        ("sem", 1) => spread(Spread::StandardError),
        ("corr", 2) => joint(Joint::Correlation),
        ("covar", 2) => joint(Joint::Covariance),
        ("covarp", 2) => joint(Joint::PopulationCovariance),
        ("beta", 2) => joint(Joint::Slope),
        ("wsum", 2) => paired(Paired::WeightedSum),
        ("wavg", 2) => paired(Paired::WeightedMean),
        _ => return None,
    })
}

type Reader<Row> = fn(&[Vector]) -> Result<Vec<Row>>;

fn reals(columns: &[Vector]) -> Result<Vec<f64>> {
    Ok(columns[0].reals()?.into_owned())
}

fn ints(columns: &[Vector]) -> Result<Vec<i64>> {
    Ok(columns[0].ints()?.into_owned())
}

fn digits(columns: &[Vector]) -> Result<Vec<i128>> {
    Ok(columns[0]
        .scalars()
        .map(|value| if let Scalar::Decimal(_, digits) = value { digits } else { i128::MIN })
        .collect())
}

fn presence(columns: &[Vector]) -> Result<Vec<f64>> {
    Ok(columns[0].null_mask().into_iter().map(|is_null| if is_null { NULL_REAL } else { 0.0 }).collect())
}

fn pairs(columns: &[Vector]) -> Result<Vec<[f64; 2]>> {
    Ok(columns[0].reals()?.iter().zip(&*columns[1].reals()?).map(|(x, y)| [*x, *y]).collect())
}

fn put<T>(states: &mut Vec<T>, slot: Slot, state: T) {
    match states.get_mut(slot as usize) {
        Some(held) => *held = state,
        None => states.push(state),
    }
}

struct Kernel<S: Statistic> {
    statistic: S,
    reader: Reader<S::Row>,
    /// What the kernel gives, and what the function makes of that.
    types: [Type; 2],
    rows: Vec<S::Row>,
    states: Vec<S::State>,
    results: Vec<S::Out>,
}

fn kernel<S: Statistic>(statistic: S, reader: Reader<S::Row>, out: Type, ty: Type) -> Box<dyn Partial> {
    let (rows, states, results) = Default::default();
    Box::new(Kernel { statistic, reader, types: [out, ty], rows, states, results })
}

impl<S: Statistic> Partial for Kernel<S> {
    fn load(&mut self, arguments: &[Vector]) -> Result<()> {
        (self.reader)(arguments).map(|rows| self.rows = rows)
    }

    fn unload(&mut self) {
        self.rows = Vec::new();
    }

    fn clear(&mut self, slot: Slot) {
        put(&mut self.states, slot, S::State::default());
    }

    fn add(&mut self, slot: Slot, row: usize) {
        let state = &mut self.states[slot as usize];
        *state = self.statistic.add(*state, self.rows[row]);
    }

    fn merge(&mut self, slots: [Slot; 2], into: Slot) {
        let [earlier, later] = slots.map(|slot| self.states[slot as usize]);
        self.states[into as usize] = self.statistic.merge(earlier, later);
    }

    fn read(&mut self, slots: [Slot; 3]) {
        let (statistic, [first, second, third]) = (self.statistic, slots.map(|slot| self.states[slot as usize]));
        self.results.push(statistic.result(statistic.merge(statistic.merge(first, second), third)));
    }

    fn results(&mut self) -> Vector {
        Vector::new(self.types[0], std::mem::take(&mut self.results))
    }

    fn finished(&self, results: &Vector) -> Result<Vector> {
        // A sum of decimals sticks at the largest value.
        if results.as_slice().is_some_and(|sums| sums.contains(&i128::MAX)) {
            return Err(decimal::overflow(results.ty()));
        }
        results.cast(self.types[1])
    }

    fn state_bytes(&self) -> usize {
        size_of::<S::State>()
    }

    fn save(&self, slots: &[Slot]) -> Value {
        let mut record = Record::default();
        slots.iter().for_each(|slot| self.states[*slot as usize].save(&mut record));
        record.into_value()
    }

    fn restore(&mut self, saved: &Value, count: usize) -> Result<()> {
        let mut record = Record::of(saved)?;
        let states = std::iter::once(Ok(S::State::default())).chain((0..count).map(|_| record.read()));
        self.states = states.collect::<Result<_>>()?;
        record.finish()
    }
}

#[derive(Clone, Copy)]
enum Rule {
    First,
    Last,
    FirstValid,
    LastValid,
    /// The later value wins if it compares so with the earlier.
    Extreme(Ordering),
}

/// One of the rows' values, of any type. A state is its place among `values`.
struct Choice {
    rule: Rule,
    values: Vector,
    batch_start: usize,
    states: Vec<u32>,
    results: Vec<u32>,
}

impl Choice {
    fn boxed(rule: Rule, ty: Declared) -> Box<dyn Partial> {
        Box::new(Self { rule, values: Vector::empty(ty), batch_start: 0, states: Vec::new(), results: Vec::new() })
    }

    fn choose(&self, earlier: u32, later: u32) -> u32 {
        let (is_null, value) = (|at: u32| self.values.is_null(at as usize), |at: u32| self.values.scalar(at as usize));
        let takes_later = match self.rule {
            Rule::First => earlier == NO_ROW,
            Rule::Last => later != NO_ROW,
            Rule::FirstValid => is_null(earlier),
            Rule::LastValid => !is_null(later),
            Rule::Extreme(wins) => is_null(earlier) || !is_null(later) && value(later).compare(&value(earlier)) == wins,
        };
        if takes_later { later } else { earlier }
    }
}

impl Partial for Choice {
    fn load(&mut self, arguments: &[Vector]) -> Result<()> {
        self.batch_start = self.values.len();
        self.values.extend(&arguments[0])
    }

    fn unload(&mut self) {
        if self.values.len() > 2 * self.states.len() + MIN_GARBAGE {
            let chosen = self.states.iter_mut().filter(|state| **state != NO_ROW);
            let rows: Vec<u32> = chosen.zip(0..).map(|(state, new)| std::mem::replace(state, new)).collect();
            self.values = self.values.take(&rows).with_lean_base();
        }
    }

    fn clear(&mut self, slot: Slot) {
        put(&mut self.states, slot, NO_ROW);
    }

    fn add(&mut self, slot: Slot, row: usize) {
        self.states[slot as usize] = self.choose(self.states[slot as usize], (self.batch_start + row) as u32);
    }

    fn merge(&mut self, [earlier, later]: [Slot; 2], into: Slot) {
        self.states[into as usize] = self.choose(self.states[earlier as usize], self.states[later as usize]);
    }

    fn read(&mut self, slots: [Slot; 3]) {
        let [first, second, third] = slots.map(|slot| self.states[slot as usize]);
        self.results.push(self.choose(self.choose(first, second), third));
    }

    fn results(&mut self) -> Vector {
        self.values.take(&std::mem::take(&mut self.results))
    }

    fn state_bytes(&self) -> usize {
        size_of::<u32>() + self.values.width()
    }

    fn save(&self, slots: &[Slot]) -> Value {
        self.values.take(&slots.iter().map(|slot| self.states[*slot as usize]).collect::<Vec<_>>()).into()
    }

    fn restore(&mut self, saved: &Value, count: usize) -> Result<()> {
        self.values = saved.to_vector()?.conform(self.values.declared())?;
        self.states = std::iter::once(NO_ROW).chain(0..count as u32).collect();
        self.values.check_len(count)
    }
}
