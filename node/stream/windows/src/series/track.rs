//! The open steps of one key, and the merging of them into windows.

use std::collections::VecDeque;

use tickwell_script_value::{NULL_INT, Result};

use crate::store::{EMPTY, Slot, Store};

/// A step that has rows.
#[derive(Clone, Copy)]
pub struct Pane {
    pub number: i64,
    pub slot: Slot,
}

pub struct Track {
    /// The latest time of its rows, or null before the first.
    pub latest: i64,
    /// Windows before this one take no more rows.
    pub closed: i64,
    /// Its first step with rows, before which nothing is filled.
    pub first: i64,
    /// In order.
    pub panes: VecDeque<Pane>,
    /// Whether it is among the active keys.
    pub is_listed: bool,
    /// One for each size of window, once that has needed it.
    slides: Vec<Slide>,
}

/// Makes any window two merges away. All but its last step are split at a multiple of their count, so the order of the
/// merges, and with it every bit of the result, depends only on the window's number.
struct Slide {
    split: i64,
    /// For each pane before the split, the state from it up to there. The oldest is on top.
    older: Vec<Pane>,
    /// The state of the panes from the split until `merged_until`.
    newer: Slot,
    merged_until: i64,
}

impl Default for Track {
    fn default() -> Self {
        let (panes, slides) = Default::default();
        Self { latest: NULL_INT, closed: NULL_INT, first: i64::MAX, panes, is_listed: false, slides }
    }
}

impl Slide {
    fn new() -> Self {
        Self { split: NULL_INT, older: Vec::new(), newer: EMPTY, merged_until: NULL_INT }
    }

    fn clear(&mut self, store: &mut Store) {
        let Self { older, newer, .. } = std::mem::replace(self, Self::new());
        older.iter().map(|pane| pane.slot).chain([newer]).for_each(|slot| store.release(slot));
    }
}

fn between(panes: &VecDeque<Pane>, from: i64, until: i64) -> std::collections::vec_deque::Iter<'_, Pane> {
    let [start, end] = [from, until].map(|number| panes.partition_point(|pane| pane.number < number));
    panes.range(start..end.max(start))
}

impl Track {
    pub fn resumed(latest: i64, closed: i64, first: i64) -> Self {
        Self { latest, closed, first, ..Self::default() }
    }

    pub fn has_seen_rows(&self) -> bool {
        self.closed != NULL_INT
    }

    pub fn has_pane(&self, number: i64) -> bool {
        between(&self.panes, number, number + 1).len() > 0
    }

    /// The slot of a step, which is opened if it has none.
    #[inline]
    pub fn slot(&mut self, number: i64, store: &mut Store) -> Result<Slot> {
        if let Some(last) = self.panes.back().filter(|last| last.number == number) {
            return Ok(last.slot);
        }
        let at = self.panes.partition_point(|pane| pane.number < number);
        if self.panes.get(at).is_none_or(|pane| pane.number != number) {
            self.panes.insert(at, Pane { number, slot: store.open()? });
            self.first = self.first.min(number);
        }
        Ok(self.panes[at].slot)
    }

    /// Frees the steps before `reach`.
    pub fn expire(&mut self, reach: i64, store: &mut Store) {
        while let Some(pane) = self.panes.pop_front_if(|pane| pane.number < reach) {
            store.release(pane.slot);
        }
        if self.panes.is_empty() {
            self.slides.iter_mut().for_each(|slide| slide.clear(store));
        }
    }

    /// The slots that hold the states of the steps from `from` to `last`, at most `size` of them, for one set.
    /// `last` never goes back, and the steps before it take no more rows.
    pub fn merged(&mut self, set: usize, size: i64, [from, last]: [i64; 2], store: &mut Store) -> Result<[Slot; 3]> {
        let newest = between(&self.panes, last, last + 1).next().map_or(EMPTY, |pane| pane.slot);
        if from == last || !store.sets[set].has_states() {
            return Ok([EMPTY, EMPTY, newest]);
        }
        self.slides.resize_with(store.sets.len(), Slide::new);
        let (slide, split) = (&mut self.slides[set], from.max(last - last.rem_euclid(size - 1)));
        if slide.split != split {
            slide.clear(store);
            for pane in between(&self.panes, from, split).rev() {
                let (slot, later) = (store.open()?, slide.older.last().map_or(EMPTY, |later| later.slot));
                store.sets[set].merge([pane.slot, later], slot);
                slide.older.push(Pane { number: pane.number, slot });
            }
            (slide.newer, slide.split, slide.merged_until) = (store.open()?, split, split);
        }
        while let Some(pane) = slide.older.pop_if(|pane| pane.number < from) {
            store.release(pane.slot);
        }
        for pane in between(&self.panes, slide.merged_until, last) {
            store.sets[set].merge([slide.newer, pane.slot], slide.newer);
        }
        slide.merged_until = last;
        Ok([slide.older.last().map_or(EMPTY, |pane| pane.slot), slide.newer, newest])
    }

    pub fn slots(&self, [from, last]: [i64; 2]) -> impl ExactSizeIterator<Item = Slot> {
        between(&self.panes, from, last + 1).map(|pane| pane.slot)
    }
}
