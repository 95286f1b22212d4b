//! Steps that repeat every day: those of trading sessions, or those between cut points.
//!
//! Times within a day count from the midnight before its first session, so a session overnight ends after 24:00.

use std::ops::Range;

use tickwell_script_value::{Call, Result, Type, ensure, invalid, temporal};

use super::Grid;
use crate::align;

struct Session {
    /// Several if sessions are merged: the breaks between them take no time.
    parts: Vec<Range<i64>>,
    /// How much of the first step lies before the session.
    lead: i64,
    /// Among those of the day.
    steps: Range<i64>,
    /// The time that the result of the last step carries.
    label: i64,
    /// Rows from this time on belong to it, even before it begins.
    takes_from: i64,
}

pub struct Day {
    length: i64,
    step: i64,
    sessions: Vec<Session>,
    holds_session_ends: bool,
}

impl Session {
    fn end(&self) -> i64 {
        self.parts.last().map_or(0, |part| part.end)
    }

    /// The time from the start of its first step, without breaks.
    fn elapsed(&self, time: i64) -> i64 {
        self.lead + self.parts.iter().map(|part| time.clamp(part.start, part.end) - part.start).sum::<i64>()
    }

    /// The reverse of [`Self::elapsed`]. At a break, it is the time after it.
    fn time(&self, elapsed: i64) -> i64 {
        let mut rest = (elapsed - self.lead).max(0);
        for part in &self.parts {
            if part.start + rest < part.end {
                return part.start + rest;
            }
            rest -= part.end - part.start;
        }
        self.end()
    }
}

fn day_length(ty: Type) -> Result<i64> {
    let unit = temporal::unit_ns(ty).filter(|unit| *unit < temporal::DAY_NS);
    unit.map(|unit| temporal::DAY_NS / unit).ok_or_else(|| invalid!("{ty} has no time of day"))
}

/// Times of day, in the unit of `ty`.
fn times_of_day(call: &Call, at: usize, ty: Type) -> Result<Vec<i64>> {
    let (times, length) = (call.vector(at)?, day_length(ty)?);
    let wrong = || call.wrong(at, &format!("times of day that {ty} can express"));
    let units = temporal::unit_ns(times.ty()).filter(|_| temporal::is_time_of_day(times.ty()) && !times.is_empty());
    let (from, to) = (units.ok_or_else(wrong)?, temporal::DAY_NS / length);
    let convert = |time: &i64| {
        let nanoseconds = time.checked_mul(from).filter(|ns| (0..temporal::DAY_NS).contains(ns) && ns % to == 0);
        nanoseconds.map(|nanoseconds| nanoseconds / to).ok_or_else(wrong)
    };
    times.ints()?.iter().map(convert).collect()
}

/// The parts of each session, from `sessionBegin`, `sessionEnd` and `mergeSession`.
fn read_parts(call: &Call, ty: Type) -> Result<Vec<Vec<Range<i64>>>> {
    let read = |name| call.optional(call.at(name), |call, at| times_of_day(call, at, ty));
    let (mut begins, mut ends) = (read("sessionBegin")?.unwrap_or(vec![0]), read("sessionEnd")?.unwrap_or(vec![0]));
    let (count, length) = (begins.len(), day_length(ty)?);
    ensure!(ends.len() == count, "sessionBegin has {count} times, but sessionEnd has {}", ends.len());
    let mut joins_previous = vec![false; count];
    if let Some(merged) = call.optional(call.at("mergeSession"), Call::vector)? {
        let fits = merged.ty() == Type::Bool && merged.is_flat() && merged.len() + 1 == count;
        ensure!(fits, "mergeSession must be a BOOL for each of the {} breaks between sessions", count - 1);
        merged.true_rows()?.into_iter().for_each(|at| joins_previous[at as usize + 1] = true);
    }
    // A session that is written in two halves around midnight opens the day.
    if count > 1 && begins[0] == 0 && ends[count - 1] == 0 {
        ensure!(!joins_previous[count - 1], "the session through midnight opens the day, so none merges into it");
        joins_previous[0] = true;
        joins_previous.rotate_right(1);
        [&mut begins, &mut ends].into_iter().for_each(|times| times.rotate_right(1));
    }
    let (mut sessions, mut last_end) = (Vec::<Vec<_>>::new(), begins[0]);
    for at in 0..count {
        let begin = last_end + (begins[at] - last_end).rem_euclid(length);
        last_end = begin + (ends[at] - begin - 1).rem_euclid(length) + 1;
        ensure!(last_end - begins[0] <= length, "the sessions must follow each other within 24 hours");
        if !joins_previous[at] {
            sessions.push(Vec::new());
        }
        sessions.last_mut().into_iter().for_each(|parts| parts.push(begin..last_end));
    }
    Ok(sessions)
}

impl Day {
    pub fn of_sessions(call: &Call, grid: &Grid, ty: Type) -> Result<Self> {
        let (step, length, merges_last) = (grid.step, day_length(ty)?, call.flag(call.at("mergeLastWindow"), false)?);
        ensure!(!merges_last || grid.part.is_none(), "mergeLastWindow and subWindow exclude each other");
        let mut sessions = Vec::<Session>::new();
        for parts in read_parts(call, ty)? {
            let (begin, first) = (parts[0].start, sessions.last().map_or(0, |session| session.steps.end));
            let lead = if merges_last { 0 } else { (begin - align::origin(begin, ty, step, grid.round_time)) % step };
            let mut session = Session { parts, lead, steps: 0..0, label: 0, takes_from: i64::MIN };
            let span = session.elapsed(session.end());
            let count = if merges_last { (span / step).max(1) } else { (span + step - 1) / step };
            (session.steps, session.label) = (first..first + count, session.time((count * step).min(span) - 1) + 1);
            sessions.push(session);
        }
        let is_overnight = sessions.last().is_some_and(|last| last.end() > length);
        sessions[0].takes_from = if is_overnight { sessions[0].parts[0].start } else { 0 };
        Ok(Self { length, step, sessions, holds_session_ends: call.flag(call.at("mergeSessionEnd"), false)? })
    }

    /// One step between each two of `timeCutPoints`. It ends with the last time that their type can express in it.
    pub fn of_cut_points(call: &Call, closed_right: bool, ty: Type) -> Result<Self> {
        let (at, length) = (call.at("timeCutPoints"), day_length(ty)?);
        let (cuts, precision) = (times_of_day(call, at, ty)?, day_length(call.arg(at).ty())?);
        ensure!(precision <= length, "timeCutPoints must be no more precise than timeColumn");
        ensure!(cuts.len() > 1 && cuts.is_sorted_by(|a, b| a < b), "timeCutPoints must be two or more rising times");
        let session = |(ends, number): (&[i64], i64)| Session {
            parts: std::iter::once(ends[0]..ends[1] - if closed_right { 0 } else { length / precision }).collect(),
            lead: 0,
            steps: number..number + 1,
            label: ends[1],
            takes_from: ends[0] + i64::from(closed_right),
        };
        let sessions = cuts.windows(2).zip(0..).map(session).collect();
        Ok(Self { length, step: length, sessions, holds_session_ends: true })
    }

    fn last(&self) -> &Session {
        &self.sessions[self.sessions.len() - 1]
    }

    /// The steps of the day that has this one.
    pub fn steps(&self, number: i64) -> Range<i64> {
        let first = number - number.rem_euclid(self.last().steps.end);
        first..first + self.last().steps.end
    }

    /// A step's midnight, its session, and its place in that.
    fn find(&self, number: i64) -> (i64, &Session, i64) {
        let (day, within) = (number.div_euclid(self.last().steps.end), number.rem_euclid(self.last().steps.end));
        let session = &self.sessions[self.sessions.partition_point(|session| session.steps.end <= within)];
        (day * self.length, session, within - session.steps.start)
    }

    pub fn session_steps(&self, number: i64) -> Range<i64> {
        let (_, session, place) = self.find(number);
        number - place..number - place + session.steps.end - session.steps.start
    }

    pub fn first_after(&self, time: i64) -> i64 {
        let day = (time - self.last().end()).div_euclid(self.length) + 1;
        let time = time - day * self.length;
        let session = &self.sessions[self.sessions.partition_point(|session| session.end() <= time)];
        let within = (session.steps.start + session.elapsed(time) / self.step).min(session.steps.end - 1);
        day * self.last().steps.end + within
    }

    pub fn holds(&self, number: i64, time: i64) -> bool {
        let (midnight, session, _) = self.find(number);
        time - midnight >= session.takes_from
    }

    /// Whether this is the end of a session that holds its end.
    pub fn holds_as_end(&self, time: i64) -> bool {
        self.holds_session_ends && {
            let (midnight, session, _) = self.find(self.first_after(time - 1));
            midnight + session.end() == time
        }
    }

    pub fn start(&self, number: i64) -> i64 {
        let (midnight, session, place) = self.find(number);
        midnight + session.time(place * self.step)
    }

    pub fn end(&self, number: i64) -> i64 {
        self.end_or(number, Session::end)
    }

    pub fn label(&self, number: i64) -> i64 {
        self.end_or(number, |session| session.label)
    }

    fn end_or(&self, number: i64, of_last: fn(&Session) -> i64) -> i64 {
        let (midnight, session, place) = self.find(number);
        let is_last = session.steps.start + place + 1 == session.steps.end;
        midnight + if is_last { of_last(session) } else { session.time((place + 1) * self.step - 1) + 1 }
    }

    /// Puts a time that has no date after the evening's, if the sessions run overnight.
    pub fn unwrapped(&self, time: i64) -> i64 {
        let is_next_day = self.last().end() > self.length && (0..self.sessions[0].parts[0].start).contains(&time);
        time + if is_next_day { self.length } else { 0 }
    }
}
