//! Lengths of time, such as `5m` or `2XNYS`.

use std::fmt;

use crate::{Result, invalid};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unit {
    Nanosecond,
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Year,
    BusinessDay,
    /// The trading days of a market, named by four capital letters.
    Calendar([u8; 4]),
}

/// In the order of the units' numbers on the wire.
const UNITS: [(Unit, &str, i64); 11] = [
    (Unit::Nanosecond, "ns", 1),
    (Unit::Microsecond, "us", 1_000),
    (Unit::Millisecond, "ms", 1_000_000),
    (Unit::Second, "s", 1_000_000_000),
    (Unit::Minute, "m", 60_000_000_000),
    (Unit::Hour, "H", 3_600_000_000_000),
    (Unit::Day, "d", 86_400_000_000_000),
    (Unit::Week, "w", 604_800_000_000_000),
    (Unit::Month, "M", 0),
    (Unit::Year, "y", 0),
    (Unit::BusinessDay, "B", 0),
];

impl Unit {
    pub fn parse(text: &str) -> Option<Self> {
        let named = UNITS.iter().find(|(_, name, _)| *name == text).map(|(unit, ..)| *unit);
        named.or_else(|| Self::calendar(text.as_bytes().try_into().ok()?))
    }

    fn calendar(name: [u8; 4]) -> Option<Self> {
        name.iter().all(u8::is_ascii_uppercase).then_some(Self::Calendar(name))
    }

    /// `None` for a unit whose length varies.
    pub fn nanoseconds(self) -> Option<i64> {
        UNITS.iter().find(|(unit, _, length)| *unit == self && *length > 0).map(|(.., length)| *length)
    }

    pub fn code(self) -> u32 {
        match self {
            Self::Calendar(name) => u32::from_be_bytes(name),
            _ => UNITS.iter().position(|(unit, ..)| *unit == self).unwrap_or_default() as u32,
        }
    }

    pub fn from_code(code: u32) -> Option<Self> {
        UNITS.get(code as usize).map(|(unit, ..)| *unit).or_else(|| Self::calendar(code.to_be_bytes()))
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Calendar(name) => f.write_str(&String::from_utf8_lossy(name)),
            _ => f.write_str(UNITS[self.code() as usize].1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Duration {
    pub count: i32,
    pub unit: Unit,
}

impl Duration {
    pub fn parse(text: &str) -> Result<Self> {
        let (count, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(0));
        let parsed = count.trim().parse().ok().zip(Unit::parse(unit.trim()));
        let (count, unit) = parsed.ok_or_else(|| {
            invalid!("'{text}' is not a duration: write an INT and one of y, M, w, d, B, H, m, s, ms, us and ns")
        })?;
        Ok(Self { count, unit })
    }

    pub(crate) fn to_bits(self) -> i64 {
        (i64::from(self.unit.code()) << 32) | i64::from(self.count as u32)
    }

    pub(crate) fn from_bits(bits: i64) -> Option<Self> {
        Some(Self { count: bits as i32, unit: Unit::from_code((bits >> 32) as u32)? })
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.count, self.unit)
    }
}
