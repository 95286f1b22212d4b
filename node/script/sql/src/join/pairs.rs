//! The rows that a join pairs.

use hashbrown::HashMap;
use tickwell_script_value::{NO_ROW, Result, Vector, cancel, ensure, memory, parallel};

use super::keys::Codes;

/// [`NO_ROW`] stands for the nulls beside a row that matched nothing.
pub struct Pairs {
    /// `None` if each left row is there once, in order.
    pub left: Option<Vec<u32>>,
    pub right: Vec<u32>,
}

/// Each left row with the right rows that have its key, or only with the first. One with none may be there or not.
pub fn equal(codes: &Codes, first_only: bool) -> Result<Pairs> {
    let matches = codes.groups(&codes.right).partition();
    let of = |code: &u32| codes.matchable(*code).map_or(&[][..], |code| &matches.rows[matches.range(code)]);
    if first_only || (0..codes.count).all(|code| matches.range(code).len() <= 1) {
        return Ok(Pairs {
            left: None,
            right: parallel::map(&codes.left, |code| *of(code).first().unwrap_or(&NO_ROW)),
        });
    }
    Pairs::listed(codes.left.iter().map(|code| of(code).len()).sum(), codes.left.iter().map(of).zip(0..))
}

pub fn by_prefix([left, right]: &[Vector; 2]) -> Result<Pairs> {
    ensure!(left.ty().is_text() && right.ty().is_text(), "a prefix join matches STRING or SYMBOL columns");
    let (texts, prefixes) = (left.texts()?, right.texts()?);
    let mut rows = HashMap::<&str, Vec<u32>>::new();
    let present = prefixes.iter().zip(0..).filter(|(prefix, _)| !prefix.is_empty());
    present.for_each(|(prefix, row)| rows.entry(prefix.as_str()).or_default().push(row));
    let lengths: std::collections::BTreeSet<usize> = rows.keys().map(|prefix| prefix.len()).collect();
    let (rows, lengths) = (&rows, &lengths);
    let matches = texts.iter().zip(0..).flat_map(|(text, row)| {
        lengths.range(..=text.len()).filter_map(move |length| Some((&rows.get(text.get(..*length)?)?[..], row)))
    });
    Pairs::listed(matches.clone().map(|(rows, _)| rows.len()).sum(), matches)
}

impl Pairs {
    fn listed<'a>(total: usize, matches: impl Iterator<Item = (&'a [u32], u32)>) -> Result<Self> {
        memory::admit(total, 8)?;
        let (mut left, mut right) = (Vec::with_capacity(total), Vec::with_capacity(total));
        for (rows, row) in matches {
            if (row as usize).is_multiple_of(parallel::CHUNK) {
                cancel::check()?;
            }
            right.extend_from_slice(rows);
            left.resize(right.len(), row);
        }
        Ok(Self { left: Some(left), right })
    }

    fn left_rows(&mut self) -> Vec<u32> {
        self.left.take().unwrap_or_else(|| (0..self.right.len() as u32).collect())
    }

    pub fn left_of(&self, column: &Vector) -> Vector {
        self.left.as_ref().map_or_else(|| column.clone(), |rows| column.take(rows))
    }

    /// The pairs at these positions, or all.
    pub fn pick(self, picks: Option<&[u32]>) -> Self {
        let Some(picks) = picks else { return self };
        let take = |rows: &[u32]| parallel::map(picks, |at| rows[*at as usize]);
        Self { left: Some(self.left.as_deref().map_or_else(|| picks.to_vec(), take)), right: take(&self.right) }
    }

    pub fn matched(self) -> Self {
        if !self.right.contains(&NO_ROW) {
            return self;
        }
        let picks: Vec<u32> = self.right.iter().zip(0..).filter(|(row, _)| **row != NO_ROW).map(|(_, at)| at).collect();
        self.pick(Some(&picks))
    }

    pub fn swapped(mut self, swap: bool) -> Self {
        if swap { Self { right: self.left_rows(), left: Some(self.right) } } else { self }
    }

    /// Puts each of the `count` left rows that has no pair in its place. The pairs are in the order of the left rows.
    pub fn with_all_left(self, count: usize, first_only: bool) -> Self {
        let Some(matched) = &self.left else { return self };
        let mut pairs = matched.iter().copied().zip(self.right.iter().copied()).peekable();
        let (mut left, mut right) = (Vec::new(), Vec::new());
        for row in 0..count as u32 {
            let start = right.len();
            right.extend(std::iter::from_fn(|| pairs.next_if(|(left, _)| *left == row)).map(|(_, right)| right));
            if first_only || right.len() == start {
                right.resize(start + 1, NO_ROW);
            }
            left.resize(right.len(), row);
        }
        Self { left: Some(left), right }
    }

    /// Appends each of the `count` right rows that has no pair.
    pub fn with_unmatched_right(mut self, count: usize) -> Self {
        let (mut left, mut matched) = (self.left_rows(), vec![false; count]);
        self.right.iter().filter(|row| **row != NO_ROW).for_each(|row| matched[*row as usize] = true);
        self.right.extend((0..count as u32).filter(|row| !matched[*row as usize]));
        left.resize(self.right.len(), NO_ROW);
        Self { left: Some(left), right: self.right }
    }
}
