//! Reads single values, once their column's decimal mark and date order are settled.

use crate::import::markers::Markers;
use crate::import::options::{DateOrder, DecimalMark};
use crate::import::time::{DAY_NS, SECOND_NS};
use crate::import::{number, time};

#[derive(Clone, Debug)]
pub struct Spelling {
    decimal: DecimalMark,
    order: Option<DateOrder>,
    markers: Markers,
}

/// A date, perhaps with a time. One that names a zone has been converted to UTC.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// Since 1970.
    pub days: i64,
    /// Since midnight.
    pub nanos: i64,
    pub has_time: bool,
    /// Only a year and a month were written.
    pub is_month: bool,
}

impl Default for Spelling {
    fn default() -> Self {
        Self::new(None, None, Markers::new(None))
    }
}

impl Spelling {
    pub(super) fn new(decimal: Option<DecimalMark>, order: Option<DateOrder>, markers: Markers) -> Self {
        Self { decimal: decimal.unwrap_or(DecimalMark::Point), order, markers }
    }

    pub fn has_decimal_comma(&self) -> bool {
        self.decimal == DecimalMark::Comma
    }

    /// Whether `text` is empty, or a word such as `N/A` that means NULL among numbers or dates.
    #[inline]
    pub fn is_missing(&self, text: &str) -> bool {
        text.is_empty() || self.markers.find(text) != 0
    }

    /// The number with a point and without separators or a currency sign: `-1234.5`, `1e9` or `inf`.
    pub fn number<'a>(&self, text: &'a str, scratch: &'a mut String) -> Option<&'a str> {
        number::parse(text, self.decimal, scratch).map(|number| number.text)
    }

    pub fn boolean(text: &str) -> Option<bool> {
        number::boolean(text)
    }

    /// A time of day, in nanoseconds.
    pub fn clock(text: &str) -> Option<i64> {
        time::parse_clock(text)
    }

    /// Also reads `20240131` and `20240131083000`. There is no reading for a date whose order or zone is open.
    pub fn moment(&self, text: &str) -> Option<Moment> {
        let stamp = time::parse(text).or_else(|| time::from_digits(number::plain_integer(text)?))?;
        let days = i64::from(stamp.day(self.order).ok()?);
        let offset = time::offset_at(days * 86_400 + stamp.nanos / SECOND_NS, stamp.zone, None).ok()?;
        let nanos = stamp.nanos - i64::from(offset.seconds) * SECOND_NS;
        Some(Moment {
            days: days + nanos.div_euclid(DAY_NS),
            nanos: nanos.rem_euclid(DAY_NS),
            has_time: stamp.has_time,
            is_month: stamp.is_month,
        })
    }
}
