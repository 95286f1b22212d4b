//! Dates, timestamps and durations from cells.

use arrow::array::ArrayRef;
use arrow::datatypes::{ArrowTimestampType, DataType};
use tickwell_model::types::{sql_name, tick_ns};

use super::{Builder, Fault, Parsed};
use crate::import::cells::{Cells, Kind};
use crate::import::number;
use crate::import::options::NumericTime;
use crate::import::time::{self, DAY_NS, SECOND_NS, Stamp};

/// 1970-01-01 as a spreadsheet counts days.
const SERIAL_OF_1970: i128 = 25_569;
const OUT_OF_RANGE: &str = "is out of range for a time; see --time-unit";

/// A time in UTC.
struct Instant {
    seconds: i64,
    nanos: i64,
    /// There were digits beyond nanoseconds.
    has_excess: bool,
}

impl Instant {
    fn from_nanos(nanos: i128, has_excess: bool) -> Parsed<Self> {
        let seconds = nanos.div_euclid(SECOND_NS.into()).try_into().map_err(|_| OUT_OF_RANGE)?;
        Ok(Self { seconds, nanos: nanos.rem_euclid(SECOND_NS.into()) as i64, has_excess })
    }
}

impl Builder<'_> {
    pub(super) fn timestamps<T: ArrowTimestampType>(
        &mut self,
        column: Cells,
        to: &DataType,
    ) -> Result<ArrayRef, Fault> {
        let tick = tick_ns(&T::DATA_TYPE).unwrap_or(1);
        self.primitive::<T>(column, to, |own, kind, text| {
            let Instant { seconds, nanos, has_excess } = own.instant(kind, text, true)?;
            own.tally.truncated += u64::from(has_excess || nanos % tick != 0);
            let ticks = i128::from(seconds) * i128::from(SECOND_NS / tick) + i128::from(nanos / tick);
            ticks.try_into().map_err(|_| format!("is out of range for {}", sql_name(to)))
        })
    }

    pub(super) fn date(&mut self, kind: Kind, text: &str) -> Parsed<i32> {
        const DAY_SECONDS: i64 = DAY_NS / SECOND_NS;
        let Instant { seconds, nanos, .. } = self.instant(kind, text, false)?;
        self.tally.truncated += u64::from(seconds % DAY_SECONDS != 0 || nanos != 0);
        seconds.div_euclid(DAY_SECONDS).try_into().map_err(|_| "is out of range for DATE".to_owned())
    }

    /// `is_local`: whether a value without a zone is in the import's zone. A plain date has none.
    #[inline]
    fn instant(&mut self, kind: Kind, text: &str, is_local: bool) -> Parsed<Instant> {
        if let Some(unit) = self.reading.numeric_time
            && self.number(kind, text).is_ok()
        {
            return self.counted(unit, kind, text, is_local);
        }
        self.in_utc(&time::parse(text).ok_or("is not a date or time")?, is_local)
    }

    #[inline]
    fn in_utc(&mut self, stamp: &Stamp, is_local: bool) -> Parsed<Instant> {
        let local = i64::from(stamp.day(self.reading.order)?) * (DAY_NS / SECOND_NS) + stamp.nanos / SECOND_NS;
        let offset = time::offset_at(local, stamp.zone, self.zone.filter(|_| is_local || stamp.zone.is_some()))?;
        self.tally.repeated += u64::from(offset.is_repeated);
        Ok(Instant {
            seconds: local - i64::from(offset.seconds),
            nanos: stamp.nanos % SECOND_NS,
            has_excess: stamp.has_excess,
        })
    }

    fn counted(&mut self, unit: NumericTime, kind: Kind, text: &str, is_local: bool) -> Parsed<Instant> {
        const FRACTION: i128 = 1_000_000_000_000;
        let unit_ns = match unit {
            NumericTime::Epoch(unit) => tick_ns(&DataType::Timestamp(unit, None)).unwrap_or(1),
            NumericTime::Days | NumericTime::Serial => DAY_NS,
            NumericTime::Digits => {
                let stamp =
                    number::plain_integer(text).and_then(time::from_digits).ok_or("is not a date like 20240131")?;
                return self.in_utc(&stamp, is_local);
            }
        };
        let (nanos, has_excess) = match number::plain_integer(text) {
            Some(count) => (i128::from(count) * i128::from(unit_ns), false),
            None => {
                let (scaled, exact) = self.number(kind, text)?.scaled(FRACTION.ilog10() as i32).ok_or(OUT_OF_RANGE)?;
                let fine =
                    scaled.to_i128().and_then(|scaled| scaled.checked_mul(unit_ns.into())).ok_or(OUT_OF_RANGE)?;
                (fine.div_euclid(FRACTION), !exact || fine % FRACTION != 0)
            }
        };
        if unit != NumericTime::Serial {
            return Instant::from_nanos(nanos, has_excess);
        }
        // A fraction of a day is a rounded number: .3541666667 means 08:30 exactly.
        let rounded = (nanos + 500_000).div_euclid(1_000_000) * 1_000_000;
        let day = (rounded.div_euclid(DAY_NS.into()) - SERIAL_OF_1970).try_into().map_err(|_| OUT_OF_RANGE)?;
        let stamp = Stamp { days: [Some(day); 3], nanos: rounded.rem_euclid(DAY_NS.into()) as i64, ..Stamp::default() };
        self.in_utc(&stamp, is_local)
    }
}

/// Nanoseconds from an integer, `01:30:00`, or ISO 8601's `PT1H30M` as exports write it.
pub(super) fn duration(text: &str) -> Parsed<i64> {
    let iso = || {
        let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let period = unsigned.strip_prefix('P').filter(|period| period.len() > 1)?;
        let (days, time) = period.split_once('T').unwrap_or((period, ""));
        let mut total = 0i128;
        for (mut rest, units) in [(days, &[('D', 86_400)][..]), (time, &[('H', 3_600), ('M', 60), ('S', 1)])] {
            for (letter, seconds) in units {
                let Some((count, after)) = rest.split_once(*letter) else { continue };
                let (nanos, _) = number::canonical(count)?.scaled(9).filter(|(_, exact)| *exact)?;
                (total, rest) = (total.checked_add(nanos.to_i128()?.checked_mul(*seconds)?)?, after);
            }
            rest.is_empty().then_some(())?;
        }
        total.checked_mul(sign)?.try_into().ok()
    };
    text.parse()
        .ok()
        .or_else(iso)
        .or_else(|| time::parse_clock(text))
        .ok_or_else(|| "is not a duration like PT1.5S".to_owned())
}
