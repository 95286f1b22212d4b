//! Finds, for each left row, the last right row of its key that is not later.

use std::borrow::Cow;

use rayon::prelude::*;
use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{NO_ROW, Result, Type, Vector, parallel};

use super::keys::{Codes, together};
use super::pairs::Pairs;
use crate::arrange::Arrangement;

pub fn pairs(codes: &Codes, times: &[Vector; 2]) -> Result<Pairs> {
    let alike = times[0].ty() == times[1].ty() && times.iter().all(Vector::is_flat);
    let right = match (times[0].as_slice::<i32>(), times[1].as_slice::<i32>()) {
        (Some(left), Some(right)) if alike && both_sorted(left, right) => merge(codes, left, right),
        _ => {
            let [left, right] = ordinals(times, alike)?;
            if both_sorted(&left, &right) { merge(codes, &left, &right) } else { by_groups(codes, &left, right)? }
        }
    };
    Ok(Pairs { left: None, right })
}

fn ordinals(times: &[Vector; 2], alike: bool) -> Result<[Cow<'_, [i64]>; 2]> {
    if alike && times[0].ty().width().is_some_and(|width| width <= 8) {
        return Ok([sort::ordinals(&times[0])?, sort::ordinals(&times[1])?]);
    }
    let mut left = sort::ordinals(&together(times)?)?.into_owned();
    let right = left.split_off(times[0].len());
    Ok([left.into(), right.into()])
}

fn both_sorted<T: Ord + Sync>(left: &[T], right: &[T]) -> bool {
    rayon::join(|| left.is_sorted(), || right.is_sorted()) == (true, true)
}

/// Runs `work` on one stretch of the left rows for each thread, since it starts by building a state for all keys.
fn in_stretches(count: usize, work: impl Fn(usize, &mut [u32]) + Sync) -> Vec<u32> {
    let stretch = count.div_ceil(rayon::current_num_threads()).max(parallel::MIN_PARALLEL_LEN);
    let mut found = vec![0; count];
    found.par_chunks_mut(stretch).enumerate().for_each(|(number, found)| work(number * stretch, found));
    found
}

/// When both sides are in time order, one pass over them keeps the latest right row of every key.
fn merge<T: Ord + Copy + Sync>(codes: &Codes, left: &[T], right: &[T]) -> Vec<u32> {
    let (left_codes, right_codes) = (&*codes.left, &*codes.right);
    // Keys that match nothing are written to one spare place, and read from another.
    let (written, unwritten) = (codes.count, codes.count + 1);
    in_stretches(left.len(), |start, found| {
        let (left, left_codes) = (&left[start..][..found.len()], &left_codes[start..][..found.len()]);
        let mut latest = vec![NO_ROW; codes.count + 2];
        let mut next = right.partition_point(|time| *time <= left[0]);
        for (code, row) in right_codes[..next].iter().zip(0..) {
            latest[codes.matchable(*code).unwrap_or(written)] = row;
        }
        let mut at = 0;
        // Which side moves is as good as random, so each step does the work of both and no branch depends on it.
        while at < left.len() && next < right.len() {
            let due = right[next] <= left[at];
            let place = codes.matchable(right_codes[next]).unwrap_or(written);
            found[at] = latest[codes.matchable(left_codes[at]).unwrap_or(unwritten)];
            latest[std::hint::select_unpredictable(due, place, written)] = next as u32;
            next += usize::from(due);
            at += usize::from(!due);
        }
        for (found, code) in found[at..].iter_mut().zip(&left_codes[at..]) {
            *found = latest[codes.matchable(*code).unwrap_or(unwritten)];
        }
    })
}

/// Keeps a place in each key's right rows, which seldom has far to move for the next left row of that key.
fn by_groups(codes: &Codes, left: &[i64], right: Cow<[i64]>) -> Result<Vec<u32>> {
    let times = Vector::new(Type::Long, right.into_owned());
    let arrangement = Arrangement::new(codes.groups(&codes.right), &[Key::new(times.clone(), true)])?;
    let (arranged, origins) = (arrangement.column(&times), arrangement.origins());
    drop(times);
    let times = arranged.ints()?;
    Ok(in_stretches(left.len(), |start, found| {
        let mut places = vec![0; codes.count];
        for (found, (time, code)) in found.iter_mut().zip(left[start..].iter().zip(&codes.left[start..])) {
            *found = NO_ROW;
            let Some(code) = codes.matchable(*code) else { continue };
            let range = arrangement.ranges[code].clone();
            places[code] = count_up_to(&times[range.clone()], *time, places[code]);
            if places[code] > 0 {
                *found = origins[range.start + places[code] - 1];
            }
        }
    }))
}

/// How many of the sorted times are at most `time`. It is quick if that is a little more than `guess`.
pub fn count_up_to(times: &[i64], time: i64, guess: usize) -> usize {
    if guess > 0 && times[guess - 1] > time {
        return times[..guess].partition_point(|held| *held <= time);
    }
    let (mut low, mut stride) = (guess, 1);
    while low + stride <= times.len() && times[low + stride - 1] <= time {
        low += stride;
        stride *= 2;
    }
    low + times[low..(low + stride - 1).min(times.len())].partition_point(|held| *held <= time)
}
