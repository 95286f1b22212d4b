//! Runs a kernel over the parts or the windows of whole vectors.
//!
//! Work is divided by the data's length alone, so the number of cores never changes a result.

use std::ops::Range;
use std::sync::OnceLock;

use rayon::prelude::*;
use tickwell_script_value::parallel::{self, CHUNK, MIN_PARALLEL_LEN};
use tickwell_script_value::{Groups, Result, Type, Vector, memory};

use crate::input::Input;
use crate::kernel::{Queue, Statistic};
use crate::live::{KeyRun, Pass};
use crate::over::{Over, Parts, ranges};
use crate::window::Window;

/// Rows that are read at once: few enough for several passes over them to stay in the fastest cache.
const BLOCK: usize = 1024;
/// Each chunk of a result reads up to two windows more than its own rows, so longer windows get longer chunks.
pub(crate) const MAX_SHORT_WINDOW: usize = CHUNK / 4;
const MAX_GROUPED_TASKS: usize = 16;

/// The result has the type `ty`, which `S::Out` must hold.
pub(crate) fn run<S: Statistic<Row: Input>>(statistic: S, columns: &[Vector], over: Over, ty: Type) -> Result<Vector> {
    let (driver, state_bytes) = (Driver { statistic, columns, len: columns[0].len() }, size_of::<S::State>());
    match over {
        Over::Each(parts) => memory::admit(parts.count(), state_bytes)?,
        Over::Running(_) | Over::Moving(_) => memory::admit(driver.len, size_of::<S::Out>())?,
        Over::Live(..) => {}
    }
    let results = match over {
        Over::Each(parts) => driver.states(parts).into_iter().map(|state| statistic.result(state)).collect(),
        Over::Running(parts) => driver.running(parts),
        Over::Moving(Window::Rows(width)) if *width <= MAX_SHORT_WINDOW => {
            parallel::fill(driver.len, &|start, out| driver.slide_chunk(*width, start, out))
        }
        Over::Moving(Window::Rows(width)) => {
            let (width, mut results) = (driver.len.clamp(1, *width), vec![S::Out::default(); driver.len]);
            memory::admit(width * rayon::current_num_threads(), state_bytes)?;
            in_chunks(&mut results, 4 * width, &|start, out| driver.slide_chunk(width, start, out));
            results
        }
        Over::Moving(window) => {
            memory::admit(window.longest(driver.len), state_bytes + size_of::<S::Row>())?;
            driver.slide(window)
        }
        Over::Live(pass, window) => driver.live(pass, window),
    };
    Ok(Vector::new(ty, results))
}

/// Not generic, so that rayon is compiled once rather than for each kernel.
fn in_parallel(tasks: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..tasks).into_par_iter().for_each(work);
}

fn in_chunks<T: Send>(values: &mut [T], len: usize, work: &(dyn Fn(usize, &mut [T]) + Sync)) {
    values.par_chunks_mut(len).enumerate().for_each(|(chunk, values)| work(chunk * len, values));
}

struct Driver<'a, S> {
    statistic: S,
    columns: &'a [Vector],
    len: usize,
}

impl<S: Statistic<Row: Input>> Driver<'_, S> {
    /// Gives `work` each block of the rows, and its position.
    #[inline]
    fn blocks(&self, rows: Range<usize>, buffer: &mut Vec<S::Row>, mut work: impl FnMut(usize, &[S::Row])) {
        for start in rows.clone().step_by(BLOCK) {
            work(start, S::Row::read(self.columns, start..rows.end.min(start + BLOCK), buffer));
        }
    }

    fn fold(&self, rows: Range<usize>, buffer: &mut Vec<S::Row>) -> S::State {
        let mut state = S::State::default();
        self.blocks(rows, buffer, |_, block| {
            state = match block.len() {
                // Setting up vector lanes costs more than a few rows do.
                ..32 => block.iter().fold(state, |state, row| self.statistic.add(state, *row)),
                _ => self.statistic.add_all(state, block),
            }
        });
        state
    }

    /// Merges the states that `work` gives for each of `tasks` equal shares of the rows.
    fn shared(&self, tasks: usize, work: &(dyn Fn(Range<usize>) -> Vec<S::State> + Sync)) -> Vec<S::State> {
        if tasks <= 1 || self.len < MIN_PARALLEL_LEN {
            return work(0..self.len);
        }
        let shares: Vec<OnceLock<Vec<S::State>>> = (0..tasks).map(|_| OnceLock::new()).collect();
        in_parallel(tasks, &|task| {
            shares[task].get_or_init(|| work(self.len * task / tasks..self.len * (task + 1) / tasks));
        });
        let merge = |mut all: Vec<S::State>, later: Vec<S::State>| {
            all.iter_mut().zip(later).for_each(|(state, later)| *state = self.statistic.merge(*state, later));
            all
        };
        shares.into_iter().filter_map(OnceLock::into_inner).reduce(merge).unwrap_or_default()
    }

    fn states(&self, parts: Parts) -> Vec<S::State> {
        let mut buffer = Vec::new();
        match parts {
            Parts::Whole => self.shared(self.len / (4 * CHUNK), &|rows| vec![self.fold(rows, &mut Vec::new())]),
            Parts::Segments(ends) => ranges(ends).map(|rows| self.fold(rows, &mut buffer)).collect(),
            Parts::Groups(groups) => {
                // Every task has a state for every group, which must stay a small part of the work.
                let tasks = (self.len / (16 * groups.count()).max(CHUNK)).min(MAX_GROUPED_TASKS);
                self.shared(tasks, &|rows| self.grouped(groups, rows))
            }
            Parts::Across(rows) => {
                let mut states = vec![S::State::default(); rows];
                for column in (0..self.len).step_by(rows.max(1)) {
                    self.blocks(column..column + rows, &mut buffer, |start, block| {
                        for (state, row) in states[start - column..].iter_mut().zip(block) {
                            *state = self.statistic.add(*state, *row);
                        }
                    });
                }
                states
            }
        }
    }

    fn grouped(&self, groups: &Groups, rows: Range<usize>) -> Vec<S::State> {
        let mut states = vec![S::State::default(); groups.count()];
        self.blocks(rows, &mut Vec::new(), |start, block| {
            for (id, row) in groups.ids[start..].iter().zip(block) {
                let state = &mut states[*id as usize];
                *state = self.statistic.add(*state, *row);
            }
        });
        states
    }

    fn running(&self, parts: Parts) -> Vec<S::Out> {
        let (mut results, mut buffer) = (Vec::with_capacity(self.len), Vec::new());
        let statistic = self.statistic;
        if let Parts::Whole | Parts::Segments(_) = parts {
            for rows in ranges(&parts.arranged(self.len).1) {
                let mut carried = S::State::default();
                self.blocks(rows, &mut buffer, |_, block| {
                    let (mut state, start) = (carried, results.len());
                    results.resize(start + block.len(), S::Out::default());
                    for (out, row) in results[start..].iter_mut().zip(block) {
                        state = statistic.add(state, *row);
                        *out = statistic.result(state);
                    }
                    carried = state;
                });
            }
            return results;
        }
        let mut states = vec![S::State::default(); parts.count()];
        self.blocks(0..self.len, &mut buffer, |start, block| {
            for (at, row) in (start..).zip(block) {
                let part = if let Parts::Groups(groups) = parts { groups.ids[at] as usize } else { at % states.len() };
                states[part] = statistic.add(states[part], *row);
                results.push(statistic.result(states[part]));
            }
        });
        results
    }

    fn slide(&self, window: &Window) -> Vec<S::Out> {
        let (mut results, mut queue) = (vec![S::Out::default(); self.len], Queue::new(self.statistic));
        self.blocks(0..self.len, &mut Vec::new(), |start, block| {
            queue.slide_all((start..).zip(block).map(|(at, row)| (at, *row, window.size(at))), &mut results);
        });
        results
    }

    fn live(&self, pass: &Pass, window: Option<&Window>) -> Vec<S::Out> {
        let (statistic, mut buffer) = (self.statistic, Vec::new());
        let rows = S::Row::read(self.columns, 0..self.len, &mut buffer);
        let Some(window) = window else {
            return pass.scan(S::State::default(), rows.iter(), |state, row| {
                *state = statistic.add(*state, *row);
                statistic.result(*state)
            });
        };
        pass.scan_runs(Queue::new(statistic), rows, &|queue, KeyRun { places, rows }, results| match window {
            Window::Rows(size) => queue.slide_fixed(rows, *size, results),
            Window::Sizes(sizes) => {
                let entering = rows.iter().zip(places).enumerate();
                queue
                    .slide_all(entering.map(|(at, (row, place))| (at, *row, sizes[*place as usize] as usize)), results);
            }
        })
    }

    /// What [`Self::slide`] gives from the row `start` on. A queue of `width` rows turns over at each multiple of its
    /// width, so a window is the end of one such stretch merged with the beginning of the next.
    fn slide_chunk(&self, width: usize, start: usize, out: &mut [S::Out]) {
        let (statistic, empty) = (self.statistic, S::State::default());
        let aligned = start - start % width;
        let first = aligned.saturating_sub(width);
        let mut buffer = Vec::new();
        let rows = S::Row::read(self.columns, first..start + out.len(), &mut buffer);
        let (mut before, rows) = rows.split_at(aligned - first);
        // For each place in a stretch, the state of the rows after that place in the stretch before.
        let mut tails = vec![empty; width.min(rows.len().max(before.len()))];
        let (mut skipped, mut out) = (start - aligned, out);
        for stretch in rows.chunks(width) {
            let mut state = empty;
            for (tail, row) in tails.iter_mut().zip(before.get(1..).unwrap_or_default()).rev() {
                state = statistic.prepend(*row, state);
                *tail = state;
            }
            let mut state = stretch[..skipped].iter().fold(empty, |state, row| statistic.add(state, *row));
            let (now, later) = out.split_at_mut(stretch.len() - skipped);
            for ((out, row), tail) in now.iter_mut().zip(&stretch[skipped..]).zip(&tails[skipped..]) {
                state = statistic.add(state, *row);
                *out = statistic.result(statistic.merge(*tail, state));
            }
            (before, skipped, out) = (stretch, 0, later);
        }
    }
}
