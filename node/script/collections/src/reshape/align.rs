//! Joining matrices by their labels.

use tickwell_script_value::{Call, Library, Matrix, NO_ROW, Result, Type, Value, Vector, bail, ensure, memory};

use super::beside;
use crate::forms::{span, unindexed};
use crate::search::distinct::sorted_groups;
use crate::search::sorted::last_not_above;

pub fn register(library: &mut Library) {
    library.add("merge(left, right, [how='inner'])", merge);
    library.add("align(left, right, [how='outer'], [byRow], [view=true])", align);
}

#[derive(Clone, Copy, PartialEq)]
enum How {
    Inner,
    Outer,
    Left,
    Right,
    AsOf,
}

impl How {
    fn parse(text: &str) -> Result<Self> {
        Ok(match text.to_lowercase().as_str() {
            "inner" | "ej" => Self::Inner,
            "outer" | "fj" => Self::Outer,
            "left" | "lj" => Self::Left,
            "right" => Self::Right,
            "asof" | "aj" => Self::AsOf,
            _ => bail!("how must be 'inner', 'outer', 'left', 'right' or 'asof', not '{text}'"),
        })
    }
}

/// The labels of a join, and where each is on both sides.
struct Joined {
    labels: Vector,
    sides: [Vec<u32>; 2],
}

impl Joined {
    /// A label that repeats is paired with each of its matches.
    fn of(left: Option<&Vector>, right: Option<&Vector>, how: How) -> Result<Self> {
        let (Some(left), Some(right)) = (left, right) else { bail!("both matrices need labels to be aligned by") };
        match how {
            How::AsOf => {
                return Ok(Self { labels: left.clone(), sides: [span(0..left.len()), last_not_above(right, left)?] });
            }
            How::Right => {
                let Self { labels, sides: [right, left] } = Self::of(Some(right), Some(left), How::Left)?;
                return Ok(Self { labels, sides: [left, right] });
            }
            _ => {}
        }
        let both = Vector::concat(&[left.clone(), right.clone()])?;
        ensure!(both.ty() != Type::Any, "labels of type {} cannot be matched with {}", left.ty(), right.ty());
        let (mut pairs, offset) = (Vec::new(), left.len() as u32);
        for rows in sorted_groups(&both)?.partition().iter() {
            let (lefts, rights) = rows.split_at(rows.partition_point(|row| *row < offset));
            let lefts = if lefts.is_empty() && how == How::Outer { &[NO_ROW] } else { lefts };
            let rights = if rights.is_empty() && how != How::Inner { &[NO_ROW] } else { rights };
            if lefts.len() > 1 {
                memory::admit(pairs.len() + lefts.len() * rights.len(), 24)?;
            }
            pairs.extend(lefts.iter().flat_map(|left| rights.iter().map(move |right| (*left, *right))));
        }
        if how != How::Outer {
            pairs.sort_unstable();
        }
        let labels = both.take(&pairs.iter().map(|(left, right)| *left.min(right)).collect::<Vec<_>>());
        let own = |(left, right): (u32, u32)| (left, if right == NO_ROW { right } else { right - offset });
        let (lefts, rights) = pairs.into_iter().map(own).unzip();
        Ok(Self { labels, sides: [lefts, rights] })
    }
}

/// One side of a join of the rows, the columns, or both.
fn aligned(matrix: &Matrix, side: usize, rows: Option<&Joined>, columns: Option<&Joined>) -> Result<Matrix> {
    let picked = unindexed(matrix)?.select(rows.map(|j| &*j.sides[side]), columns.map(|j| &*j.sides[side]))?;
    let row_labels = rows.map(|joined| &joined.labels).or(matrix.row_labels());
    let column_labels = columns.map(|joined| &joined.labels).or(matrix.column_labels());
    picked.with_labels(row_labels.cloned(), column_labels.cloned())
}

fn merge(call: &mut Call) -> Result<Value> {
    let how = How::parse(call.optional(2, Call::text)?.as_deref().unwrap_or("inner"))?;
    let (left, right) = (call.matrix(0)?, call.matrix(1)?);
    ensure!(left.is_indexed() && right.is_indexed(), "left and right must be indexed series or indexed matrices");
    let rows = Joined::of(left.row_labels(), right.row_labels(), how)?;
    let side = |side: usize, matrix: &Matrix| {
        let part = aligned(matrix, side, Some(&rows), None)?;
        let name = matrix.is_series().then(|| Vector::from_texts([format!("series{}", side + 1)]));
        part.with_labels(Some(rows.labels.clone()), matrix.column_labels().cloned().or(name))
    };
    Ok(beside(&[side(0, &left)?, side(1, &right)?])?.into())
}

fn align(call: &mut Call) -> Result<Value> {
    let (left, right) = (call.matrix(0)?, call.matrix(1)?);
    let how = call.optional(2, Call::text)?.unwrap_or_else(|| "outer".into());
    let (by_rows, by_columns) = (call.flag(3, true)?, !call.flag(3, false)?);
    call.flag(4, true)?;
    ensure!(by_rows == by_columns || !how.contains(','), "how names two methods, but byRow chooses one direction");
    let (row_how, column_how) = how.split_once(',').unwrap_or((&how, &how));
    // A series has no columns to align, unless they are asked for.
    let by_columns = by_columns && !(by_rows && (left.is_series() || right.is_series()));
    let rows = by_rows.then(|| Joined::of(left.row_labels(), right.row_labels(), How::parse(row_how)?)).transpose()?;
    let columns = by_columns.then(|| Joined::of(left.column_labels(), right.column_labels(), How::parse(column_how)?));
    let columns = columns.transpose()?;
    let side = |side: usize, matrix: &Matrix| aligned(matrix, side, rows.as_ref(), columns.as_ref()).map(Value::from);
    Ok(Value::tuple([side(0, &left)?, side(1, &right)?]))
}
