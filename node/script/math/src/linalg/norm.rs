//! Norms of vectors, of a matrix's rows or columns, and of whole matrices.

use crate::input::Arguments;
use crate::numeric::dense::{self, Dense};
use crate::numeric::spectral::Svd;
use crate::numeric::{largest, length};
use crate::{Call, Result, Value, bail, ensure, output};

#[derive(Clone, Copy)]
enum Order {
    Default,
    Power(f64),
    Frobenius,
    Nuclear,
}

pub fn norm(call: &mut Call) -> Result<Value> {
    let (x, keep) = (call.finite_grid(0)?, call.flag(3, false)?);
    ensure!(!x.is_empty(), "x must not be empty");
    let order = match call.arg(1).as_str() {
        None if call.given(1) => Order::Power(call.real(1)?),
        None => Order::Default,
        Some(_) => match call.choice(1, &["inf", "-inf", "fro", "nuc"])? {
            "inf" => Order::Power(f64::INFINITY),
            "-inf" => Order::Power(f64::NEG_INFINITY),
            "fro" => Order::Frobenius,
            _ => Order::Nuclear,
        },
    };
    let axes = call.optional(2, |call, at| call.finite(at))?.unwrap_or_default();
    if !matches!(call.arg(0), Value::Matrix(_)) {
        ensure!(matches!(axes[..], [] | [0.0]), "the axis of a vector can only be 0");
        let norm = of_vector(x.as_slice(), order)?;
        return Ok(if keep { output::reals(vec![norm]) } else { norm.into() });
    }
    let x = if axes.first() == Some(&1.0) { x.transpose() } else { x };
    let norms = match axes[..] {
        [0.0 | 1.0] => dense::columns(&x).map(|column| of_vector(column, order)).collect::<Result<_>>()?,
        [] | [0.0, 1.0] | [1.0, 0.0] => vec![of_matrix(&x, order)?],
        _ => bail!("axis must be 0, 1, or both once"),
    };
    match axes[..] {
        [0.0] if keep => output::matrix(Dense::from_vec(1, norms.len(), norms)),
        _ if keep => output::matrix(Dense::from_vec(norms.len(), 1, norms)),
        [_] => Ok(output::reals(norms)),
        _ => Ok(norms[0].into()),
    }
}

fn of_vector(x: &[f64], order: Order) -> Result<f64> {
    let sizes = x.iter().map(|value| value.abs());
    let smallest = sizes.clone().fold(f64::INFINITY, f64::min);
    Ok(match order {
        Order::Default | Order::Power(2.0) => length(x),
        Order::Power(0.0) => sizes.filter(|size| *size != 0.0).count() as f64,
        Order::Power(1.0) => sizes.sum(),
        Order::Power(power) => {
            // Measured in the size that dominates, the powers can neither overflow nor vanish.
            let unit = if power > 0.0 { largest(x) } else { smallest };
            let powers = || sizes.map(|size| (size / unit).powf(power)).sum::<f64>();
            if power.is_infinite() || unit == 0.0 { unit } else { unit * powers().powf(1.0 / power) }
        }
        Order::Frobenius | Order::Nuclear => bail!("the norms 'fro' and 'nuc' are for matrices"),
    })
}

fn of_matrix(x: &Dense, order: Order) -> Result<f64> {
    let column_sums =
        |x: &Dense| dense::columns(x).map(|column| column.iter().map(|value| value.abs()).sum()).collect();
    let power = match order {
        Order::Default | Order::Frobenius => return Ok(length(x.as_slice())),
        Order::Nuclear => return Ok(Svd::new(x)?.values.iter().sum()),
        Order::Power(power) => power,
    };
    let candidates: Vec<f64> = match power.abs() {
        1.0 => column_sums(x),
        2.0 => Svd::new(x)?.values,
        f64::INFINITY => column_sums(&x.transpose()),
        _ => bail!("a matrix has no norm of order {power}"),
    };
    of_vector(&candidates, Order::Power(f64::INFINITY.copysign(power)))
}
