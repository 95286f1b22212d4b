//! The clock, and conversions between time zones. The local zone is the node's.

use chrono::{DateTime, Local, NaiveDateTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;
use tickwell_script_value::temporal::{self, DAY_NS};
use tickwell_script_value::{Call, Library, NULL_INT, Result, Scalar, Type, Value, ensure, lanes, shape};

const SECOND_NS: i64 = 1_000_000_000;

#[derive(Clone, Copy)]
enum Zone {
    Local,
    Named(Tz),
}

pub fn register(library: &mut Library) {
    const UTC: Zone = Zone::Named(Tz::UTC);
    library.add("now([nanoSecond=false])", |call| {
        Ok(now(if call.flag(0, false)? { Type::NanoTimestamp } else { Type::Timestamp }))
    });
    library.add("today()", |_| Ok(now(Type::Date)));
    library.add("gmtime(X)", |call| convert(call, Zone::Local, UTC)).elementwise();
    library.add("localtime(X)", |call| convert(call, UTC, Zone::Local)).elementwise();
    library.add("convertTZ(obj, srcTZ, destTZ)", |call| convert(call, zone(call, 1)?, zone(call, 2)?)).elementwise();
}

fn now(ty: Type) -> Value {
    let now = Utc::now();
    let nanos = now.timestamp_nanos_opt().unwrap_or(0) + Zone::Local.offset_at_utc(now.naive_utc()) * SECOND_NS;
    Scalar::Int(ty, temporal::assemble(ty, nanos.div_euclid(DAY_NS), nanos.rem_euclid(DAY_NS))).into()
}

fn zone(call: &Call, at: usize) -> Result<Zone> {
    call.text(at)?.parse().map(Zone::Named).map_err(|_| call.wrong(at, "a time zone such as 'Europe/Paris'"))
}

impl Zone {
    /// Seconds east of UTC.
    fn offset_at_utc(self, utc: NaiveDateTime) -> i64 {
        let offset = match self {
            Self::Local => Local.offset_from_utc_datetime(&utc),
            Self::Named(zone) => zone.offset_from_utc_datetime(&utc).fix(),
        };
        offset.local_minus_utc().into()
    }

    /// A time that the clocks skip or repeat has the offset from before the change.
    fn offset_at_local(self, local: NaiveDateTime) -> Option<i64> {
        let after =
            |seconds: i64| local.checked_add_signed(TimeDelta::seconds(seconds)).map(|at| self.offset_at_utc(at));
        let (earlier, later) = (after(-86_400)?, after(86_400)?);
        let holds = |offset: i64| after(-offset) == Some(offset);
        Some(if earlier == later || holds(earlier) || !holds(later) { earlier } else { later })
    }
}

fn convert(call: &mut Call, from: Zone, to: Zone) -> Result<Value> {
    let is_instant = |ty| matches!(ty, Type::DateTime | Type::Timestamp | Type::NanoTimestamp);
    shape::map(call.take(0), is_instant, &|vector| {
        let ty = vector.ty();
        ensure!(is_instant(ty), "expected DATETIME, TIMESTAMP or NANOTIMESTAMP, not {ty}");
        let per_second = SECOND_NS / temporal::unit_ns(ty).unwrap_or(1);
        let shift = |seconds: i64| {
            let at = |seconds| DateTime::from_timestamp(seconds, 0).map(|at| at.naive_utc());
            let east = from.offset_at_local(at(seconds)?)?;
            Some((to.offset_at_utc(at(seconds - east)?) - east) * per_second)
        };
        lanes::map_ints(vector, ty, |value| {
            temporal::step(ty, value, shift(value.div_euclid(per_second)).unwrap_or(NULL_INT))
        })
    })
}
