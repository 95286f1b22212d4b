//! The parameters of the as-of join and the window join.

use tickwell_script_sql::Offset;
use tickwell_script_value::{Call, NULL_INT, Result, Type, Value, bail, ensure};
use tickwell_stream_core::now_ms;

use super::{Purge, Reach, Timed, Timeout};
use crate::arguments::{Inputs, flag};
use crate::engine::Design;
use crate::output::Shape;
use crate::sides::LEFT;

const MIN_ASOF_TIMEOUT_MS: i64 = 2000;

/// What both joins have, and the parameter `delay_name`, which goes with neither the system time nor `sortByTime`.
fn read(call: &Call, delay_name: &str) -> Result<(Inputs, Timed, Option<i64>)> {
    let (inputs, delay) = (Inputs::read(call)?, call.positive(delay_name)?);
    let (uses_system_time, is_sorted) = (flag(call, "useSystemTime")?, flag(call, "sortByTime")?);
    ensure!(uses_system_time == inputs.times[LEFT].is_none(), "give either timeColumn or useSystemTime=true");
    ensure!(delay.is_none() || !uses_system_time, "{delay_name} needs a timeColumn");
    ensure!(delay.is_none() || !is_sorted, "{delay_name} cannot be used with sortByTime");
    Ok((inputs, Timed { uses_system_time, is_sorted, ..Timed::default() }, delay))
}

pub fn create_asof(call: &mut Call) -> Result<Value> {
    let (inputs, mut rule, delay) = read(call, "delayedTime")?;
    rule.left_delay = delay;
    rule.timeout = delay.map(|delay| {
        let wait_ms = inputs.milliseconds(delay).saturating_mul(2).max(MIN_ASOF_TIMEOUT_MS);
        Timeout { wait_ms, silence_ms: 0 }
    });
    rule.stat =
        vec![("useSystemTime", rule.uses_system_time.into()), ("delayedTime", delay.unwrap_or(NULL_INT).into())];
    Design::new("AsofJoinEngine", rule, Shape::TimeAndKeys).start(call, inputs)
}

pub fn create_window(call: &mut Call) -> Result<Value> {
    let (inputs, mut rule, given_delay) = read(call, "maxDelayedTime")?;
    let (from, to) = window(call, inputs.time_type())?;
    let delay = given_delay.unwrap_or(inputs.default_delay());
    let is_closed_right = call.choice(call.at("closed"), &["left", "right"])? == "right";
    let purge_period_s = call.positive("keyPurgeFreqInSec")?;
    call.positive("cachedTableCapacity")?;
    if (from, to) == (0, 0) {
        ensure!(!is_closed_right || !rule.uses_system_time, "closed='right' needs a timeColumn");
        // By the system time, a right row of the same millisecond belongs to whichever left row comes next.
        rule.reach = Reach::SincePrevious { to: if is_closed_right || rule.uses_system_time { 0 } else { -1 } };
        rule.right_delay = given_delay;
    } else {
        ensure!(!is_closed_right, "closed applies only to the window 0:0; any other includes both of its ends");
        rule.reach = Reach::Window { from, to };
        rule.right_delay = Some(delay);
        rule.purge = purge_period_s.map(|seconds| {
            let (period_ms, age) = (seconds.saturating_mul(1000), delay.saturating_add(to.max(0).saturating_sub(from)));
            Purge { period_ms, next_ms: now_ms().saturating_add(period_ms), age }
        });
    }
    if flag(call, "timeoutTrigger")? {
        ensure!(!rule.uses_system_time && !rule.is_sorted, "timeoutTrigger needs a timeColumn, and no sortByTime");
        let silence_ms = inputs.milliseconds(delay);
        rule.timeout = Some(Timeout { wait_ms: inputs.milliseconds(to.max(0)).saturating_add(silence_ms), silence_ms });
        rule.right_delay = Some(delay);
    }
    Design::new("WindowJoinEngine", rule, Shape::Windows).start(call, inputs)
}

/// Its edges, in steps of the time column.
fn window(call: &Call, ty: Type) -> Result<(i64, i64)> {
    let at = call.at("window");
    let Value::Pair(edges) = call.arg(at) else { return Err(call.wrong(at, "a pair of integers or durations")) };
    let edge = |at: usize| match Offset::of(&edges.get(at), ty)? {
        Offset::Steps(steps) => Ok(steps),
        Offset::Calendar(_, duration) => {
            bail!("the edges of window must have a fixed length, which {duration} has not")
        }
    };
    let (from, to) = (edge(0)?, edge(1)?);
    ensure!(from <= to, "the window starts after it ends");
    Ok((from, to))
}
