//! The equi join: a row meets the other side's row that has its key and its time, or else waits for one.

use tickwell_script_value::{Call, NULL_INT, Result, Value, cancel, ensure};

use crate::arguments::Inputs;
use crate::buffer::Held;
use crate::engine::{Design, Match, Released, Rule};
use crate::output::Shape;
use crate::sides::{Arrival, LEFT, RIGHT, Sides};

const VISITS_PER_ROW: usize = 4;

pub fn create(call: &mut Call) -> Result<Value> {
    let inputs = Inputs::read(call)?;
    ensure!(inputs.times[LEFT].is_some(), "timeColumn must be given");
    let max_delay = call.positive("maxDelayedTime")?.unwrap_or(inputs.default_delay());
    Design::new("EqualJoinEngine", Equi { max_delay, rows_since_sweep: 0 }, Shape::TimeAndKeys).start(call, inputs)
}

/// Each lane is in the order of time, and has each time once.
struct Equi {
    max_delay: i64,
    rows_since_sweep: usize,
}

impl Equi {
    /// Lets go of the rows that have met, and of those that the other side has long passed. Returns the latter's count.
    fn sweep(&mut self, sides: &mut Sides) -> usize {
        self.rows_since_sweep = 0;
        let mut unmatched = 0;
        for side in [LEFT, RIGHT] {
            let oldest = sides.buffers[1 - side].latest().saturating_sub(self.max_delay);
            let mut may_match = |held: &Held| {
                unmatched += usize::from(!held.is_matched && held.time < oldest);
                !held.is_matched && held.time >= oldest
            };
            sides.key_ids().for_each(|key| sides.buffers[side].edit(key, |rows| rows.retain(&mut may_match)));
        }
        unmatched
    }
}

impl Rule for Equi {
    fn arrive(&mut self, sides: &mut Sides, side: usize, rows: &[Arrival], released: &mut Released) -> Result<()> {
        self.rows_since_sweep += rows.len();
        for &(key, row) in rows {
            cancel::check()?;
            if row.time == NULL_INT || sides.is_null(key) {
                released.dropped += 1;
                continue;
            }
            sides.buffers[side].advance(key, row.time);
            let partner = sides.buffers[1 - side].edit(key, |others| {
                let at = others.binary_search_by_key(&row.time, |other| other.time).ok()?;
                others[at].is_matched = true;
                Some(others[at])
            });
            if let Some(partner) = partner {
                released.matches.push(Match::new(key, side, &row, Some(&partner)));
                continue;
            }
            sides.buffers[side].edit(key, |own| match own.binary_search_by_key(&row.time, |held| held.time) {
                Ok(at) => released.dropped += usize::from(!std::mem::replace(&mut own[at], row).is_matched),
                Err(at) => own.insert(at, row),
            });
        }
        Ok(())
    }

    fn tidy(&mut self, sides: &mut Sides, _: i64) -> usize {
        let held = sides.buffers[LEFT].held() + sides.buffers[RIGHT].held();
        // A sweep visits every row and key, so it waits for enough new rows to pay for that.
        let is_due = held > sides.garbage_rows && self.rows_since_sweep * VISITS_PER_ROW >= held + sides.keys.len();
        let unmatched = if is_due { self.sweep(sides) } else { 0 };
        sides.forget_empty_keys();
        unmatched
    }
}
