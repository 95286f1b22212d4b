//! The joins in which a row meets whatever the other side holds of its key at that moment: lookup, left semi, snapshot.

use tickwell_script_value::{Call, Result, Value, cancel, ensure, memory};

use crate::arguments::{Inputs, flag};
use crate::buffer::{Buffer, Held};
use crate::engine::{Design, Match, Released, Rule};
use crate::output::Shape;
use crate::refresh::{Refresh, Source};
use crate::sides::{Arrival, RIGHT, Sides};

pub fn create_lookup(call: &mut Call) -> Result<Value> {
    let (source, right) = Source::read(call)?;
    let mut inputs = Inputs::with_right(call, right)?;
    let keeps_all = flag(call, "keepDuplicates")?;
    let is_inner = call.flag(call.at("isInnerJoin"), keeps_all)?;
    ensure!(is_inner || !keeps_all, "with keepDuplicates the join is inner, so isInnerJoin cannot be false");
    let time_column = call.optional(call.at("rightTimeColumn"), Call::text)?;
    time_column.map(|name| inputs.set_time(RIGHT, &name)).transpose()?;
    let left = Role { keeps: Keeps::Nothing, alone: if is_inner { Alone::Dropped } else { Alone::Emitted } };
    let right = Role { keeps: if keeps_all { Keeps::All } else { Keeps::LatestByTime }, alone: Alone::Silent };
    let refresh = Refresh::of(call, source, &inputs.layouts[RIGHT])?;
    Design { refresh, ..Design::new("LookupJoinEngine", Keyed([left, right]), Shape::Keys) }.start(call, inputs)
}

pub fn create_left_semi(call: &mut Call) -> Result<Value> {
    let inputs = Inputs::read(call)?;
    let keeps = [Keeps::UntilMatched, if flag(call, "updateRightTable")? { Keeps::Last } else { Keeps::First }];
    let roles = keeps.map(|keeps| Role { keeps, alone: Alone::Silent });
    Design::new("LeftSemiJoinEngine", Keyed(roles), Shape::Keys).start(call, inputs)
}

pub fn create_snapshot(call: &mut Call) -> Result<Value> {
    let inputs = Inputs::read(call)?;
    let alone = if call.flag(call.at("isInnerJoin"), true)? { Alone::Silent } else { Alone::Emitted };
    let keeps_all = [flag(call, "keepLeftDuplicates")?, flag(call, "keepRightDuplicates")?];
    let roles = keeps_all.map(|all| Role { keeps: if all { Keeps::All } else { Keeps::Last }, alone });
    Design::new("SnapshotJoinEngine", Keyed(roles), Shape::KeysAndBothTimes).start(call, inputs)
}

/// Which rows of a key a side holds for the other's later rows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keeps {
    Nothing,
    UntilMatched,
    First,
    Last,
    LatestByTime,
    All,
}

/// What becomes of a row that finds nothing to meet as it arrives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Alone {
    /// Beside nulls.
    Emitted,
    /// It gives no result now, but may later.
    Silent,
    Dropped,
}

#[derive(Clone, Copy)]
struct Role {
    keeps: Keeps,
    alone: Alone,
}

struct Keyed([Role; 2]);

/// Returns whether the row was too late to be kept.
fn keep(buffer: &mut Buffer, keeps: Keeps, (key, row): Arrival, has_met: bool) -> bool {
    let earlier: Option<Held> = buffer.lane(key).rows.back().copied();
    match keeps {
        Keeps::Nothing => {}
        Keeps::UntilMatched if has_met => {}
        Keeps::First if earlier.is_some() => {}
        Keeps::LatestByTime if earlier.is_some_and(|earlier| earlier.time > row.time) => return true,
        Keeps::Last | Keeps::LatestByTime if earlier.is_some() => buffer.edit(key, |rows| rows[0] = row),
        _ => buffer.push(key, row),
    }
    buffer.advance(key, row.time);
    false
}

impl Rule for Keyed {
    fn arrive(&mut self, sides: &mut Sides, side: usize, rows: &[Arrival], released: &mut Released) -> Result<()> {
        let (Role { keeps, alone }, other, mut outcome) = (self.0[side], 1 - side, Ok(()));
        for &(key, row) in rows {
            cancel::check()?;
            let (partners, matches) = (&sides.buffers[other].lane(key).rows, &mut released.matches);
            let (count, is_null) = (partners.len(), sides.is_null(key));
            // Duplicates multiply. A row whose results do not fit is still kept for later ones.
            if count > 1
                && matches.len() + count > matches.capacity()
                && let Err(error) = memory::admit(2 * (matches.len() + count), size_of::<Match>())
            {
                (released.dropped, outcome) = (released.dropped + 1, Err(error));
            } else if count > 0 {
                matches.extend(partners.iter().map(|partner| Match::new(key, side, &row, Some(partner))));
                if self.0[other].keeps == Keeps::UntilMatched {
                    sides.buffers[other].pop(key, count);
                }
            } else if alone == Alone::Emitted {
                matches.push(Match::new(key, side, &row, None));
            } else if alone == Alone::Dropped || is_null {
                released.dropped += 1;
            }
            if !is_null {
                released.dropped += usize::from(keep(&mut sides.buffers[side], keeps, (key, row), count > 0));
            }
        }
        outcome
    }
}
