//! Data types and forms, with the numbers and names by which scripts and clients know them.

use std::fmt;

use crate::{Result, ensure, invalid};

/// The type of a scalar, or of a collection's elements. Decimals carry their scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Type {
    Void,
    Bool,
    Char,
    Short,
    Int,
    Long,
    Date,
    Month,
    Time,
    Minute,
    Second,
    DateTime,
    Timestamp,
    NanoTime,
    NanoTimestamp,
    Float,
    Double,
    Symbol,
    String,
    Uuid,
    FunctionDef,
    Handle,
    Code,
    DataSource,
    Resource,
    Any,
    Compressed,
    Dictionary,
    DateHour,
    IpAddr,
    Int128,
    Blob,
    Complex,
    Point,
    Duration,
    Decimal32(u8),
    Decimal64(u8),
    Decimal128(u8),
    Object,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Category {
    Nothing,
    Logical,
    Integral,
    Floating,
    Decimal,
    Temporal,
    /// SYMBOL, STRING and BLOB.
    Literal,
    /// UUID, IPADDR, INT128, COMPLEX and POINT.
    Binary,
    System,
    Mixed,
}

const NAMED: [(Type, u8, &str); 39] = [
    (Type::Void, 0, "VOID"),
    (Type::Bool, 1, "BOOL"),
    (Type::Char, 2, "CHAR"),
    (Type::Short, 3, "SHORT"),
    (Type::Int, 4, "INT"),
    (Type::Long, 5, "LONG"),
    (Type::Date, 6, "DATE"),
    (Type::Month, 7, "MONTH"),
    (Type::Time, 8, "TIME"),
    (Type::Minute, 9, "MINUTE"),
    (Type::Second, 10, "SECOND"),
    (Type::DateTime, 11, "DATETIME"),
    (Type::Timestamp, 12, "TIMESTAMP"),
    (Type::NanoTime, 13, "NANOTIME"),
    (Type::NanoTimestamp, 14, "NANOTIMESTAMP"),
    (Type::Float, 15, "FLOAT"),
    (Type::Double, 16, "DOUBLE"),
    (Type::Symbol, 17, "SYMBOL"),
    (Type::String, 18, "STRING"),
    (Type::Uuid, 19, "UUID"),
    (Type::FunctionDef, 20, "FUNCTIONDEF"),
    (Type::Handle, 21, "HANDLE"),
    (Type::Code, 22, "CODE"),
    (Type::DataSource, 23, "DATASOURCE"),
    (Type::Resource, 24, "RESOURCE"),
    (Type::Any, 25, "ANY"),
    (Type::Compressed, 26, "COMPRESSED"),
    (Type::Dictionary, 27, "DICTIONARY"),
    (Type::DateHour, 28, "DATEHOUR"),
    (Type::IpAddr, 30, "IPADDR"),
    (Type::Int128, 31, "INT128"),
    (Type::Blob, 32, "BLOB"),
    (Type::Complex, 34, "COMPLEX"),
    (Type::Point, 35, "POINT"),
    (Type::Duration, 36, "DURATION"),
    (Type::Decimal32(0), 37, "DECIMAL32"),
    (Type::Decimal64(0), 38, "DECIMAL64"),
    (Type::Decimal128(0), 39, "DECIMAL128"),
    (Type::Object, 40, "OBJECT"),
];

impl Type {
    /// Every type, decimals at scale 0.
    pub fn all() -> impl Iterator<Item = Self> {
        NAMED.iter().map(|(ty, ..)| *ty)
    }

    fn entry(self) -> (u8, &'static str) {
        let plain = self.rescaled(0);
        NAMED.iter().find(|(ty, ..)| *ty == plain).map_or((0, "VOID"), |(_, code, name)| (*code, *name))
    }

    pub fn code(self) -> u8 {
        self.entry().0
    }

    /// Without a decimal's scale, which `Display` adds.
    pub fn name(self) -> &'static str {
        self.entry().1
    }

    pub fn from_code(code: u8) -> Option<Self> {
        NAMED.iter().find(|entry| entry.1 == code).map(|entry| entry.0)
    }

    pub fn category(self) -> Category {
        use Type::*;
        match self {
            Void => Category::Nothing,
            Bool => Category::Logical,
            Char | Short | Int | Long => Category::Integral,
            Float | Double => Category::Floating,
            Decimal32(_) | Decimal64(_) | Decimal128(_) => Category::Decimal,
            Date | Month | Time | Minute | Second | DateTime | Timestamp | NanoTime | NanoTimestamp | DateHour => {
                Category::Temporal
            }
            Symbol | String | Blob => Category::Literal,
            Uuid | IpAddr | Int128 | Complex | Point => Category::Binary,
            Any | Dictionary => Category::Mixed,
            FunctionDef | Handle | Code | DataSource | Resource | Compressed | Duration | Object => Category::System,
        }
    }

    /// CHAR, SHORT, INT or LONG.
    pub fn is_integral(self) -> bool {
        self.category() == Category::Integral
    }

    pub fn is_floating(self) -> bool {
        self.category() == Category::Floating
    }

    pub fn is_decimal(self) -> bool {
        self.category() == Category::Decimal
    }

    /// BOOL, an integer, a floating-point number or a decimal.
    pub fn is_numeric(self) -> bool {
        matches!(self.category(), Category::Logical | Category::Integral | Category::Floating | Category::Decimal)
    }

    pub fn is_temporal(self) -> bool {
        self.category() == Category::Temporal
    }

    /// SYMBOL or STRING.
    pub fn is_text(self) -> bool {
        matches!(self, Self::Symbol | Self::String)
    }

    /// Whether a value is one whole number: BOOL, an integer or a temporal.
    pub fn is_counted(self) -> bool {
        matches!(self.category(), Category::Logical | Category::Integral | Category::Temporal)
    }

    /// The bytes of one element, or `None` where that varies.
    pub fn width(self) -> Option<usize> {
        use Type::*;
        Some(match self {
            Void | Bool | Char | Compressed => 1,
            Short => 2,
            Int | Date | Month | Time | Minute | Second | DateTime | DateHour | Float | Decimal32(_) => 4,
            Long | Timestamp | NanoTime | NanoTimestamp | Double | Duration | Decimal64(_) => 8,
            Uuid | IpAddr | Int128 | Complex | Point | Decimal128(_) => 16,
            _ => return None,
        })
    }

    /// 0 for all but decimals.
    pub fn scale(self) -> u8 {
        match self {
            Self::Decimal32(scale) | Self::Decimal64(scale) | Self::Decimal128(scale) => scale,
            _ => 0,
        }
    }

    /// The most digits of a decimal, and so its largest scale. 0 for other types.
    pub fn precision(self) -> u8 {
        match self {
            Self::Decimal32(_) => 9,
            Self::Decimal64(_) => 18,
            Self::Decimal128(_) => 38,
            _ => 0,
        }
    }

    pub fn with_scale(self, scale: i64) -> Result<Self> {
        let most = self.precision();
        ensure!((0..=most.into()).contains(&scale), "the scale of {} is from 0 to {most}, not {scale}", self.name());
        Ok(self.rescaled(scale as u8))
    }

    pub(crate) fn rescaled(self, scale: u8) -> Self {
        match self {
            Self::Decimal32(_) => Self::Decimal32(scale),
            Self::Decimal64(_) => Self::Decimal64(scale),
            Self::Decimal128(_) => Self::Decimal128(scale),
            other => other,
        }
    }

    /// The type of a vector that holds values of both types, or `None` if only a tuple can.
    pub fn common(self, other: Self) -> Option<Self> {
        match (self, other) {
            (a, b) if a == b => Some(a),
            (Self::Void, ty) | (ty, Self::Void) => Some(ty),
            (a, b) if a.is_text() && b.is_text() => Some(Self::String),
            (a, b) if a.category() == Category::Literal && b.category() == Category::Literal => Some(Self::Blob),
            (a, b) if a.is_temporal() && b.is_temporal() => crate::temporal::finer(a, b),
            (a, b) if !a.is_numeric() || !b.is_numeric() => None,
            (Self::Float, ty) | (ty, Self::Float) if ty <= Self::Int => Some(Self::Float),
            (a, b) if a.is_floating() || b.is_floating() => Some(Self::Double),
            (a, b) => Some(a.max(b).rescaled(a.scale().max(b.scale()))),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_decimal() { write!(f, "{}({})", self.name(), self.scale()) } else { f.write_str(self.name()) }
    }
}

/// A type as a script names it: `INT`, `DECIMAL32(2)` or, for an array vector, `INT[]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Declared {
    pub ty: Type,
    pub array: bool,
}

impl Declared {
    const ARRAY_OFFSET: i32 = 64;

    /// The INT that stands for the type in a script. A scale is held in bits 16 to 23, marked by the sign bit.
    pub fn code(self) -> i32 {
        let code = i32::from(self.ty.code()) + if self.array { Self::ARRAY_OFFSET } else { 0 };
        if self.ty.is_decimal() { code | (i32::from(self.ty.scale()) << 16) | i32::MIN } else { code }
    }

    pub fn from_code(code: i64) -> Result<Self> {
        let unknown = || invalid!("{code} is not a data type");
        let code = i32::try_from(code).map_err(|_| unknown())?;
        let (plain, scale) = if code < 0 { (code & 0xffff, (code >> 16) & 0x7fff) } else { (code, 0) };
        let array = plain >= Self::ARRAY_OFFSET;
        let number = u8::try_from(plain - if array { Self::ARRAY_OFFSET } else { 0 }).ok();
        let ty = number.and_then(Type::from_code).filter(|ty| code >= 0 || ty.is_decimal()).ok_or_else(unknown)?;
        Ok(Self { ty: ty.with_scale(scale.into())?, array })
    }

    /// Reads what `Display` writes, in any case.
    pub fn parse(text: &str) -> Result<Self> {
        let unknown = || invalid!("'{text}' is not a data type");
        let (name, array) = text.trim().strip_suffix("[]").map_or((text.trim(), false), |name| (name, true));
        let (name, scale) = match name.strip_suffix(')').and_then(|name| name.split_once('(')) {
            Some((name, scale)) => (name, scale.trim().parse().map_err(|_| unknown())?),
            None => (name, 0),
        };
        let ty = Type::all().find(|ty| ty.name().eq_ignore_ascii_case(name.trim())).ok_or_else(unknown)?;
        Ok(Self { ty: ty.with_scale(scale)?, array })
    }
}

impl From<Type> for Declared {
    fn from(ty: Type) -> Self {
        Self { ty, array: false }
    }
}

impl fmt::Display for Declared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.ty, if self.array { "[]" } else { "" })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Scalar = 0,
    Vector = 1,
    Pair = 2,
    Matrix = 3,
    Set = 4,
    Dict = 5,
    Table = 6,
}
