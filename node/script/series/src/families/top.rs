//! The `TopN` functions: a statistic of those rows of each window that come first by another series.

use tickwell_script_value::parallel::CHUNK;
use tickwell_script_value::{Call, NULL_INT, Result, Type, Value, Vector, cancel, ensure, memory, sort};

use super::Generated;
use crate::forms::{NUMERIC, along};
use crate::kernel::Sorted;
use crate::live::{Held, Pass, Walk};
use crate::over::{Over, Parts};
use crate::stat::Stat;
use crate::window::{Window, positive};

/// Which of several equal rows lead when not all fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TopTies {
    Oldest,
    Latest,
    All,
}

impl TopTies {
    /// The first of `choices` is the default.
    pub fn read(call: &Call, at: usize, choices: &[&'static str]) -> Result<Self> {
        Ok(match call.choice(at, choices)? {
            "oldest" => Self::Oldest,
            "latest" => Self::Latest,
            _ => Self::All,
        })
    }
}

/// The rows of a sliding window, in the order of their keys. Rows with a null key take no part.
pub(crate) struct Leaders {
    keys: Vec<i64>,
    ties: TopTies,
    sorted: Sorted<(i64, u32)>,
    start: usize,
    /// The last entry that was chosen, if enough rows were there, and how many were wanted.
    cut: Option<((i64, u32), usize)>,
}

/// Keys that rise in the wanted order. A null stays one.
fn directed(keys: &[i64], ascending: bool) -> Vec<i64> {
    keys.iter().map(|key| if ascending { *key } else { key.wrapping_neg() }).collect()
}

impl Leaders {
    pub fn new(by: &Vector, ascending: bool, ties: TopTies) -> Result<Self> {
        memory::admit(by.len(), 24)?;
        let keys = directed(&sort::ordinals(by)?, ascending);
        Ok(Self { keys, ties, sorted: Sorted::default(), start: 0, cut: None })
    }

    /// Turns a row into what breaks its ties, and back.
    fn turned(&self, row: u32) -> u32 {
        if self.ties == TopTies::Latest { !row } else { row }
    }

    /// Moves the window on to `start..=row`, and tells whether its first `top` rows may have changed.
    pub fn advance(&mut self, start: usize, row: usize, top: usize) -> bool {
        let mut changed = self.cut.is_none_or(|(_, wanted)| wanted != top);
        for at in (self.start..start).chain([row]).filter(|at| self.keys[*at] != NULL_INT) {
            let entry = (self.keys[at], self.turned(at as u32));
            changed |= self.cut.is_none_or(|(last, _)| entry <= last);
            if at == row { self.sorted.add(entry) } else { self.sorted.remove(entry) }
        }
        self.start = start;
        if changed {
            let widened = |(key, row)| (key, if self.ties == TopTies::All { u32::MAX } else { row });
            self.cut = self.sorted.get(top - 1).map(|last| (widened(last), top));
        }
        changed
    }

    pub fn rows(&self) -> impl Iterator<Item = u32> {
        let chosen = self.sorted.iter().take_while(|entry| self.cut.is_none_or(|(last, _)| *entry <= last));
        chosen.map(|(_, row)| self.turned(row))
    }

    pub fn key(&self, row: u32) -> i64 {
        self.keys[row as usize]
    }
}

/// The statistic of each set of rows, which it leaves empty.
fn of_sets(stat: &Stat, columns: &[Vector], rows: &mut Vec<u32>, ends: &mut Vec<usize>) -> Result<Vector> {
    let picked: Vec<Vector> = columns.iter().map(|column| column.take(rows)).collect();
    rows.clear();
    stat.compute(&picked, Over::Each(Parts::Segments(&std::mem::take(ends))))
}

/// Takes the statistic anew whenever the leading rows change, for a batch of such sets at a time.
fn of_leaders(
    stat: &Stat,
    columns: &[Vector],
    window: &Window,
    mut leaders: Leaders,
    top: &dyn Fn(usize) -> usize,
) -> Result<Vector> {
    let len = columns[0].len();
    let (mut rows, mut ends, mut batches) = (Vec::new(), Vec::new(), Vec::new());
    let (mut sets, mut set_of_row) = (0, Vec::with_capacity(len));
    let mut finish_batch = |rows: &mut Vec<u32>, ends: &mut Vec<usize>| {
        batches.push(of_sets(stat, columns, rows, ends)?);
        cancel::check()
    };
    for row in 0..len {
        let start = window.start(row);
        if leaders.advance(start, row, top(row + 1 - start)) {
            rows.extend(leaders.rows());
            ends.push(rows.len());
            sets += 1;
        }
        set_of_row.push(sets - 1);
        if rows.len() >= CHUNK {
            finish_batch(&mut rows, &mut ends)?;
        }
    }
    finish_batch(&mut rows, &mut ends)?;
    Ok(Vector::concat(&batches)?.take(&set_of_row))
}

/// As [`of_leaders`]. The last column has the keys, in whose order each tail is kept.
fn of_live_leaders(
    pass: &Pass,
    stat: &Stat,
    columns: &[Vector],
    window: &Window,
    ties: TopTies,
    top: &dyn Fn(usize) -> usize,
) -> Result<Vector> {
    let (mut rows, mut ends, mut batches) = (Vec::new(), Vec::new(), Vec::new());
    let mut finish_batch = |rows: &mut Vec<u32>, ends: &mut Vec<usize>, pool: &[Vector]| {
        batches.push(of_sets(stat, &pool[..pool.len() - 1], rows, ends)?);
        cancel::check()
    };
    let pool = pass.tails(columns, |tail, at, pool| {
        let keys = pool[pool.len() - 1].as_slice::<i64>().unwrap_or_default();
        let (key, size) = (|held: &Held| keys[held.row as usize], window.size(at));
        if let Some(new) = tail.held.pop_back().filter(|new| key(new) != NULL_INT) {
            let is_ahead = |held: &Held| key(held) < key(&new) || key(held) == key(&new) && ties != TopTies::Latest;
            tail.held.insert(tail.held.partition_point(is_ahead), new);
        }
        let (start, wanted) = (tail.start(size), top(size.min(tail.seen)));
        tail.held.retain(|held| held.number >= start);
        let count = match tail.held.get(wanted - 1).filter(|_| ties == TopTies::All) {
            Some(last) => tail.held.partition_point(|held| key(held) <= key(last)),
            None => wanted,
        };
        // Where no row ever leaves, one that does not lead now never will.
        if size == usize::MAX {
            tail.held.truncate(count);
        }
        rows.extend(tail.rows().take(count));
        ends.push(rows.len());
        if rows.len() >= CHUNK { finish_batch(&mut rows, &mut ends, pool) } else { Ok(()) }
    })?;
    finish_batch(&mut rows, &mut ends, &pool)?;
    Vector::concat(&batches)
}

impl Generated {
    pub(super) fn top(&self, call: &mut Call, walk: Walk) -> Result<Value> {
        let at = |name| self.params.position(name);
        let (stat, mut data) = (self.stat(call.args)?, self.data(call)?);
        data.push(call.arg(at("S")).clone());
        let (timed, moving) = (at("T") == 0, at("T") != 0 && at("window") != usize::MAX);
        let (window, len) = match () {
            () if timed => self.time_window(call, walk).map(|(window, len)| (window, Some(len)))?,
            () if moving => (Window::Rows(positive(call, at("window"))?), None),
            () => (Window::Rows(usize::MAX), None),
        };
        let share = call.arg(at("top")).as_real().filter(|share| timed && *share > 0.0 && *share < 1.0);
        let count = if share.is_some() { 1 } else { positive(call, at("top"))? };
        if let Window::Rows(width) = window {
            ensure!(count <= width, "top must be at most the window, {width}, not {count}");
        }
        let top = |size: usize| share.map_or(count, |share| ((size as f64 * share) as usize).max(1));
        let oldest = moving && self.member.takes_oldest_ties();
        let choices = if oldest { ["oldest", "latest", "all"] } else { ["latest", "oldest", "all"] };
        let (ascending, ties) = (call.flag(at("ascending"), true)?, TopTies::read(call, at("tiesMethod"), &choices)?);
        along(&data, NUMERIC, &mut |columns| {
            let (columns, by) = columns.split_at(columns.len() - 1);
            len.map_or(Ok(()), |len| by[0].check_len(len))?;
            match walk {
                Walk::Whole => of_leaders(&stat, columns, &window, Leaders::new(&by[0], ascending, ties)?, &top),
                Walk::Live(pass) => {
                    let keys = Vector::new(Type::Long, directed(&walk.ordinals(&by[0])?, ascending));
                    of_live_leaders(pass, &stat, &[columns, &[keys]].concat(), &window, ties, &top)
                }
            }
        })
    }
}
