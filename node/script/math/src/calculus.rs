//! Integrals, derivatives and roots of script functions.

use std::cell::RefCell;

use crate::input::{self, Arguments, Domain};
use crate::numeric::quadrature::integrate;
use crate::numeric::roots::{self, Precision, Root};
use crate::{Call, Function, Library, Result, Value, check, ensure, output};

const MAX_DIFFERENCE_POINTS: usize = 1023;

pub fn register(library: &mut Library) {
    library.add("integral(func, start, end, [start2], [end2])", integral);
    library.add("derivative(func, X, [dx=1.0], [n=1], [order=3])", derivative);
    library.add("brentq(f, a, b, [xtol=2e-12], [rtol], [maxIter=100], [funcDataParam])", root);
}

/// Lets several closures call script functions, one at a time.
pub struct Caller<'a, 'b>(RefCell<&'a mut Call<'b>>);

impl<'a, 'b> Caller<'a, 'b> {
    pub fn new(call: &'a mut Call<'b>) -> Self {
        Self(RefCell::new(call))
    }

    pub fn apply(&self, function: &Function, args: Vec<Value>) -> Result<Value> {
        check()?;
        self.0.borrow_mut().apply(function, args)
    }

    /// NaN for a null.
    pub fn number(&self, function: &Function, args: Vec<Value>) -> Result<f64> {
        let result = self.apply(function, args)?;
        if let Some(number) = result.as_real() {
            return Ok(number);
        }
        let numbers = input::numbers(&result).unwrap_or_default();
        ensure!(numbers.len() == 1, "the function must return one number, not {}", result.type_name());
        Ok(numbers[0])
    }
}

/// One end of a range of integration.
enum Limit {
    Values(Vec<f64>),
    /// Of the outer variable.
    Function(Function),
}

fn integral(call: &mut Call) -> Result<Value> {
    let function = call.function(0)?;
    let ends = if call.rest(3).iter().all(|end| matches!(end, Value::Nothing)) { 1..3 } else { 1..5 };
    let mut rows = None;
    let mut limit = |at: usize| {
        if let (Value::Function(function), 3..) = (call.arg(at), at) {
            return Ok(Limit::Function(function.clone()));
        }
        let values = call.numbers(at)?;
        if call.arg(at).as_scalar().is_none() {
            input::require_same_len(*rows.get_or_insert(values.len()), values.len(), "the vectors of limits")?;
        }
        let endless = if at % 2 == 1 { f64::NEG_INFINITY } else { f64::INFINITY };
        Ok(Limit::Values(values.into_iter().map(|end| if end.is_nan() { endless } else { end }).collect()))
    };
    let limits = ends.map(&mut limit).collect::<Result<Vec<_>>>()?;
    let caller = Caller::new(call);
    let of_row = |row: usize| {
        let end = |at: usize, outer: f64| match &limits[at] {
            Limit::Values(values) => Ok(values[row % values.len()]),
            Limit::Function(function) => caller.number(function, vec![outer.into()]),
        };
        let slice = |x: f64| match limits.len() {
            2 => caller.number(&function, vec![x.into()]),
            _ => integrate(&|y| caller.number(&function, vec![x.into(), y.into()]), end(2, x)?, end(3, x)?),
        };
        integrate(&slice, end(0, 0.0)?, end(1, 0.0)?)
    };
    Ok(match rows {
        Some(rows) => output::reals((0..rows).map(of_row).collect::<Result<_>>()?),
        None => of_row(0)?.into(),
    })
}

/// The central difference that is exact for polynomials of degree below `order`.
fn derivative(call: &mut Call) -> Result<Value> {
    let (function, places, step) = (call.function(0)?, call.numbers(1)?, call.number_or(2, Domain::Positive, 1.0)?);
    ensure!(call.natural_or(3, 1)? == 1, "n can only be 1");
    let (order, form) = (call.natural_or(4, 3)?, call.arg(1).clone());
    if order % 2 == 0 || !(3..=MAX_DIFFERENCE_POINTS).contains(&order) {
        return Err(call.wrong(4, "an odd integer from 3 to 1023"));
    }
    let (caller, reach) = (Caller::new(call), (order / 2) as f64);
    let at = |x: f64| caller.number(&function, vec![x.into()]);
    let slope = |x: f64| {
        let (mut weight, mut sum) = (-1.0, 0.0);
        for distance in (1..=order / 2).map(|distance| distance as f64) {
            weight *= (distance - reach - 1.0) / (reach + distance);
            sum += weight / distance * (at(x + distance * step)? - at(x - distance * step)?);
        }
        Ok(sum / step)
    };
    Ok(output::like(&form, places.into_iter().map(slope).collect::<Result<_>>()?))
}

fn root(call: &mut Call) -> Result<Value> {
    let (function, start, end) = (call.function(0)?, call.number(1, Domain::Any)?, call.number(2, Domain::Any)?);
    let precision = Precision {
        absolute: call.number_or(3, Domain::Positive, Precision::DEFAULT.absolute)?,
        relative: call.number_or(4, Domain::NotNegative, Precision::DEFAULT.relative)?,
        max_steps: call.count_or(5, Precision::DEFAULT.max_steps)?,
    };
    let more: Vec<Value> = call.optional(6, Call::vector)?.iter().flat_map(|more| more.iter()).collect();
    let caller = Caller::new(call);
    let curve = |x: f64| {
        let y = caller.number(&function, [x.into()].into_iter().chain(more.iter().cloned()).collect())?;
        ensure!(!y.is_nan(), "the function is null at {x}");
        Ok(y)
    };
    let (state, x) = match roots::brent(&curve, start, end, precision)? {
        Root::Found(x) => ("CONVERGED", x),
        Root::SameSign => ("SIGNERR", f64::NAN),
        Root::Unconverged(x) => ("CONVERR", x),
    };
    Ok(Value::tuple([state.into(), x.into()]))
}
