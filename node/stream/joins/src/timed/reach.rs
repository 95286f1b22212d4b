//! Which right rows a left row is joined with, by their times.

use std::collections::{VecDeque, vec_deque};

use tickwell_script_value::NULL_INT;

use crate::buffer::Held;
use crate::engine::{Match, Released};
use crate::sides::LEFT;

#[derive(Clone, Copy, Default)]
pub enum Reach {
    /// The last that is not later.
    #[default]
    AsOf,
    /// Those from the left time plus `from` to the left time plus `to`.
    Window { from: i64, to: i64 },
    /// Those up to the left time plus `to` that the key's previous left row did not get.
    SincePrevious { to: i64 },
}

/// How many of the rows are at or before the time.
fn count_up_to(rows: &VecDeque<Held>, time: i64) -> usize {
    rows.partition_point(|row| row.time <= time)
}

fn count_before(rows: &VecDeque<Held>, time: i64) -> usize {
    rows.partition_point(|row| row.time < time)
}

impl Reach {
    /// The last right time that a left row of this time reaches.
    pub fn end(self, time: i64) -> i64 {
        match self {
            Self::AsOf => time,
            Self::Window { to, .. } | Self::SincePrevious { to } => time.saturating_add(to),
        }
    }

    /// Whether a right row can belong to more than one left row.
    pub fn shares_rows(self) -> bool {
        !matches!(self, Self::SincePrevious { .. })
    }

    /// Adds a match for each of a key's left rows. A right row that is in several of their windows is listed once.
    /// Returns how many of the first right rows that has used up.
    pub fn join(self, key: u32, left: vec_deque::Iter<Held>, right: &VecDeque<Held>, released: &mut Released) -> usize {
        let mut listed = 0;
        for row in left {
            let end = count_up_to(right, self.end(row.time));
            let start = match self {
                Self::AsOf => {
                    released.matches.push(Match::new(key, LEFT, row, end.checked_sub(1).map(|last| &right[last])));
                    continue;
                }
                Self::Window { from, .. } => count_before(right, row.time.saturating_add(from)),
                Self::SincePrevious { .. } => listed,
            };
            released.window_rows.extend(right.range(start.max(listed).min(end)..end).map(|held| held.row));
            listed = end;
            let window = released.window_rows.len() - end.saturating_sub(start)..released.window_rows.len();
            released.matches.push(Match { window, ..Match::new(key, LEFT, row, None) });
        }
        if self.shares_rows() { 0 } else { listed }
    }

    /// How many of the first right rows are out of reach for left rows from `time` on, which may be null.
    pub fn passed(self, right: &VecDeque<Held>, time: i64) -> usize {
        match self {
            Self::AsOf => count_up_to(right, time).saturating_sub(1),
            Self::Window { from, .. } if time != NULL_INT => count_before(right, time.saturating_add(from)),
            _ => 0,
        }
    }
}
