//! Gives the keys of both sides of a join numbers, which are equal where the keys are.

use std::borrow::Cow;

use tickwell_script_value::{Data, Groups, NO_ROW, Result, Type, Vector, ensure, memory, parallel};

pub struct Codes<'a> {
    /// [`NO_ROW`] for a key that matches nothing.
    pub left: Cow<'a, [u32]>,
    pub right: Cow<'a, [u32]>,
    /// All other codes are below this.
    pub count: usize,
    /// A code that matches nothing either.
    pub null: u32,
}

/// The left side's values and then the right's, in one type.
pub fn together(both: &[Vector; 2]) -> Result<Vector> {
    let [left, right] = both.each_ref().map(Vector::declared);
    ensure!(both.iter().all(Vector::is_flat), "a matching column cannot be a tuple or an array vector");
    ensure!(left.ty.common(right.ty).is_some(), "a matching column of {left} cannot be compared with one of {right}");
    Vector::concat(both)
}

impl<'a> Codes<'a> {
    /// Each key comes with whether its nulls match. With no key, all rows of the `counts` do.
    pub fn of(keys: impl Iterator<Item = (&'a [Vector; 2], bool)>, counts: [usize; 2]) -> Result<Self> {
        memory::admit(counts[0] + counts[1], 16)?;
        let mut all: Option<Self> = None;
        for (both, nulls_match) in keys {
            let codes = Self::of_one(both, nulls_match)?;
            all = Some(match all {
                Some(all) => all.and(&codes)?,
                None => codes,
            });
        }
        let [left, right] = counts;
        Ok(all.unwrap_or_else(|| Self {
            left: vec![0; left].into(),
            right: vec![0; right].into(),
            count: 1,
            null: NO_ROW,
        }))
    }

    fn of_one(both: &'a [Vector; 2], nulls_match: bool) -> Result<Self> {
        let (Data::Symbol(left), Data::Symbol(right)) = (both[0].data(), both[1].data()) else {
            return Self::numbered(&together(both)?, both[0].len(), nulls_match);
        };
        let recoded = if left.shares_base(right) {
            left.codes().into()
        } else {
            let codes: Vec<u32> = left.base().map(|text| right.code(text).unwrap_or(NO_ROW)).collect();
            parallel::map(left.codes(), |code| codes[*code as usize]).into()
        };
        let null = if nulls_match { NO_ROW } else { 0 };
        Ok(Self { left: recoded, right: right.codes().into(), count: right.base().len(), null })
    }

    fn numbered(keys: &Vector, left_count: usize, nulls_match: bool) -> Result<Self> {
        let Groups { mut ids, firsts } = Groups::by(keys)?;
        let null = firsts.iter().position(|row| !nulls_match && keys.is_null(*row as usize));
        let right = ids.split_off(left_count).into();
        Ok(Self { left: ids.into(), right, count: firsts.len(), null: null.map_or(NO_ROW, |null| null as u32) })
    }

    fn and(&self, other: &Self) -> Result<Self> {
        let pairs = self.left.iter().zip(&*other.left).chain(self.right.iter().zip(&*other.right));
        let combined = pairs.map(|(a, b)| match self.matchable(*a).zip(other.matchable(*b)) {
            Some((a, b)) => (a * other.count + b) as i64,
            None => i64::MIN,
        });
        Self::numbered(&Vector::new(Type::Long, combined.collect()), self.left.len(), false)
    }

    /// The code as a position, unless it matches nothing.
    #[inline]
    pub fn matchable(&self, code: u32) -> Option<usize> {
        (code != NO_ROW && code != self.null).then_some(code as usize)
    }

    pub fn swapped(self) -> Self {
        Self { left: self.right, right: self.left, ..self }
    }

    /// One side's rows by their codes, with those that match nothing in one last group. It tells no first rows.
    pub fn groups(&self, side: &[u32]) -> Groups {
        let ids = parallel::map(side, |code| self.matchable(*code).unwrap_or(self.count) as u32);
        Groups { ids, firsts: vec![0; self.count + 1] }
    }
}
