//! What stands in for the missing results of windows.

use std::ops::Range;

use tickwell_script_value::{NO_ROW, NULL_REAL, Result, Scalar, Value, Vector, bail};

pub enum Fill {
    /// Windows without rows are left out.
    None,
    Null,
    Previous,
    Next,
    Linear,
    Number(Scalar),
}

impl Fill {
    pub fn of(fill: Value) -> Result<Self> {
        Ok(match (fill.as_str().map(str::to_lowercase).as_deref(), fill.as_scalar()) {
            (Some("none"), _) => Self::None,
            (Some("null"), _) => Self::Null,
            (Some("prev"), _) => Self::Previous,
            (Some("post"), _) => Self::Next,
            (Some("linear"), _) => Self::Linear,
            (_, Some(number)) if number.ty().is_numeric() => Self::Number(number.clone()),
            _ => bail!("fill must be 'prev', 'post', 'linear', 'null', 'none' or a number"),
        })
    }

    /// Fills the nulls of each group from that group alone.
    pub fn apply(&self, mut column: Vector, groups: &[Range<usize>]) -> Result<Vector> {
        let (nulls, numeric) = (column.null_mask(), column.is_flat() && column.ty().is_numeric());
        let missing: Vec<u32> = (0..nulls.len() as u32).filter(|row| nulls[*row as usize]).collect();
        match self {
            Self::Number(number) if numeric => column.scatter(&missing, &number.cast(column.ty())?.into())?,
            Self::None | Self::Null | Self::Number(_) => {}
            Self::Linear if numeric => {
                let (values, before, after) =
                    (column.reals()?, nearest(&nulls, groups, false), nearest(&nulls, groups, true));
                let between = missing.iter().map(|row| match (before[*row as usize], after[*row as usize]) {
                    (NO_ROW, _) | (_, NO_ROW) => NULL_REAL,
                    (a, b) => {
                        let (from, to) = (values[a as usize], values[b as usize]);
                        from + (to - from) * f64::from(row - a) / f64::from(b - a)
                    }
                });
                let between = Vector::from_reals(between.collect()).cast(column.ty())?;
                column.scatter(&missing, &between)?;
            }
            Self::Previous | Self::Linear => column = column.take(&nearest(&nulls, groups, false)),
            Self::Next => column = column.take(&nearest(&nulls, groups, true)),
        }
        Ok(column)
    }
}

/// For each row, the nearest of its group that is not null, at or before it or else at or after it.
fn nearest(nulls: &[bool], groups: &[Range<usize>], ahead: bool) -> Vec<u32> {
    let mut found = vec![NO_ROW; nulls.len()];
    for group in groups {
        let mut known = NO_ROW;
        for row in group.clone().map(|row| if ahead { group.start + group.end - 1 - row } else { row }) {
            known = if nulls[row] { known } else { row as u32 };
            found[row] = known;
        }
    }
    found
}
