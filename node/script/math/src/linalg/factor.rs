//! The matrix factorisations, in the shapes that scripts expect.

use crate::input::Arguments;
use crate::numeric::dense::{self, Dense, Lu};
use crate::numeric::householder::Qr;
use crate::numeric::schur::Schur;
use crate::numeric::spectral::{Svd, symmetric_eigen};
use crate::output::{self, matrix};
use crate::{Call, Library, Result, Value, invalid};

pub fn register(library: &mut Library) {
    library.add("lu(obj, [permute=false])", lu);
    library.add("qr(obj, [mode='full'], [pivoting=false])", qr);
    library.add("svd(obj, [fullMatrices=true], [computeUV=true])", svd);
    library.add("eig(A)", |call| {
        let (values, vectors) = symmetric_eigen(&call.square(0)?)?;
        Ok(output::record(vec![("vectors", matrix(vectors)?), ("values", output::reals(values))]))
    });
    library.add("schur(obj, [sort])", schur);
    library.add("cholesky(obj, [lower=true])", |call| {
        let lower = call.flag(1, true)?;
        let turned = |matrix: Dense| if lower { matrix } else { matrix.transpose() };
        let factor = dense::cholesky(&turned(call.square(0)?))?;
        matrix(turned(factor.ok_or_else(|| invalid!("the matrix must be positive definite"))?))
    });
}

fn lu(call: &mut Call) -> Result<Value> {
    let (exchanges, lower, upper) = Lu::new(&call.finite_grid(0)?)?.factors()?;
    let undone = exchanges.transpose();
    Ok(match call.flag(1, false)? {
        true => Value::tuple([matrix(dense::product(&undone, &lower)?)?, matrix(upper)?]),
        false => Value::tuple([matrix(undone)?, matrix(lower)?, matrix(upper)?]),
    })
}

fn qr(call: &mut Call) -> Result<Value> {
    let (mode, pivoting) = (call.choice(1, &["full", "economic", "raw", "r"])?, call.flag(2, false)?);
    let qr = Qr::new(call.finite_grid(0)?, pivoting)?;
    let size = if matches!(mode, "full" | "r") { qr.packed.nrows() } else { qr.tau.len() };
    let mut parts = match mode {
        "r" if !pivoting => return matrix(qr.r(size)?),
        "r" => Vec::new(),
        "raw" => vec![matrix(qr.packed.clone())?, output::reals(qr.tau.clone())],
        _ => vec![matrix(qr.q(size)?)?],
    };
    parts.push(matrix(qr.r(size)?)?);
    parts.extend(pivoting.then(|| output::positions(qr.order).into()));
    Ok(Value::tuple(parts))
}

/// Extends orthonormal columns to a basis of the whole space.
fn complete(columns: Dense) -> Result<Dense> {
    if columns.is_square() {
        return Ok(columns);
    }
    let mut basis = Qr::new(columns.clone(), false)?.q(columns.nrows())?;
    basis.as_mut_slice()[..columns.len()].copy_from_slice(columns.as_slice());
    Ok(basis)
}

fn svd(call: &mut Call) -> Result<Value> {
    let (full, vectors) = (call.flag(1, true)?, call.flag(2, true)?);
    let Svd { mut u, values, mut vt } = Svd::new(&call.finite_grid(0)?)?;
    if !vectors {
        return Ok(output::reals(values));
    }
    // The signs are arbitrary. LAPACK usually makes the leading pair negative, so the same is done here.
    if u[(0, 0)] > 0.0 {
        dense::column_mut(&mut u, 0).iter_mut().for_each(|value| *value = -*value);
        (0..vt.ncols()).for_each(|at| vt[(0, at)] = -vt[(0, at)]);
    }
    if full {
        (u, vt) = (complete(u)?, complete(vt.transpose())?.transpose());
    }
    Ok(Value::tuple([matrix(u)?, output::reals(values), matrix(vt)?]))
}

fn schur(call: &mut Call) -> Result<Value> {
    let wanted: Option<fn(f64, f64) -> bool> =
        match call.optional(1, |call, at| call.choice(at, &["lhp", "rhp", "iuc", "ouc"]))? {
            None => None,
            Some("lhp") => Some(|real, _| real < 0.0),
            Some("rhp") => Some(|real, _| real > 0.0),
            Some("iuc") => Some(|real, imaginary| real.hypot(imaginary) <= 1.0),
            Some(_) => Some(|real, imaginary| real.hypot(imaginary) > 1.0),
        };
    let mut schur = Schur::new(&call.square(0)?)?;
    let count = wanted.map(|wanted| schur.reorder(wanted)).transpose()?;
    Ok(Value::tuple([matrix(schur.t)?, matrix(schur.z)?].into_iter().chain(count.map(Value::from))))
}
