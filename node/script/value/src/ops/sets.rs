//! Operators between two sets.

use super::Binary;
use crate::{Result, Set, Value, Vector, bail};

/// The members of `a` that are in `b`, or those that are not.
fn members(a: &Set, b: &Set, shared: bool) -> Result<Vector> {
    let all = a.to_vector();
    let kept = all.scalars().map(|member| Ok(b.contains(&member)? == shared)).collect::<Result<Vec<_>>>()?;
    Ok(all.take(&Vector::from_bools(kept).true_rows()?))
}

pub fn binary(op: Binary, a: &Set, b: &Set) -> Result<Value> {
    let set = |parts: &[Vector]| Ok(Set::from_vector(&Vector::concat(parts)?)?.into());
    let (only_a, only_b) = (members(a, b, false)?, members(b, a, false)?);
    let (within, covers) = (only_a.is_empty(), only_b.is_empty());
    match op {
        Binary::Sub => set(&[only_a]),
        Binary::BitAnd => set(&[members(a, b, true)?]),
        Binary::BitOr => set(&[a.to_vector(), only_b]),
        Binary::BitXor => set(&[only_a, only_b]),
        Binary::Eq => Ok((within && covers).into()),
        Binary::Ne => Ok((!within || !covers).into()),
        Binary::Lt => Ok((within && !covers).into()),
        Binary::Le => Ok(within.into()),
        Binary::Gt => Ok((covers && !within).into()),
        Binary::Ge => Ok(covers.into()),
        _ => bail!("the operator {} does not apply to sets", op.symbol()),
    }
}
