//! Sparse columns that are filled row by row. A name that comes with two types has two columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, BooleanArray, Float32Array, Float64Array, Int64Array, UInt64Array};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};
use hashbrown::{Equivalent, HashMap};
use tickwell_model::{Error, ErrorKind, Result, names};

/// More than any table has. Unique ids in names would otherwise cost the square of their number.
const MAX_COLUMNS: usize = 8192;

/// A tag's or a field's value. For NULL, the tag or field is left out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PointValue<'a> {
    Bool(bool),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    F32(f32),
    F64(f64),
    Str(&'a str),
    Bytes(&'a [u8]),
    TimestampMs(i64),
    TimestampNs(i64),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Bool,
    Signed(u8),
    Unsigned(u8),
    F32,
    F64,
    Str,
    Bytes,
    Timestamp(TimeUnit),
}

impl<'a> PointValue<'a> {
    /// Its kind, and either its bits or its bytes.
    #[inline(always)]
    fn parts(self) -> (Kind, u64, Option<&'a [u8]>) {
        match self {
            Self::Bool(value) => (Kind::Bool, value.into(), None),
            Self::I8(value) => (Kind::Signed(8), value as u64, None),
            Self::I16(value) => (Kind::Signed(16), value as u64, None),
            Self::I32(value) => (Kind::Signed(32), value as u64, None),
            Self::I64(value) => (Kind::Signed(64), value as u64, None),
            Self::U8(value) => (Kind::Unsigned(8), value.into(), None),
            Self::U16(value) => (Kind::Unsigned(16), value.into(), None),
            Self::U32(value) => (Kind::Unsigned(32), value.into(), None),
            Self::U64(value) => (Kind::Unsigned(64), value, None),
            Self::F32(value) => (Kind::F32, value.to_bits().into(), None),
            Self::F64(value) => (Kind::F64, value.to_bits(), None),
            Self::Str(text) => (Kind::Str, 0, Some(text.as_bytes())),
            Self::Bytes(bytes) => (Kind::Bytes, 0, Some(bytes)),
            Self::TimestampMs(time) => (Kind::Timestamp(TimeUnit::Millisecond), time as u64, None),
            Self::TimestampNs(time) => (Kind::Timestamp(TimeUnit::Nanosecond), time as u64, None),
        }
    }
}

pub(crate) struct Columns {
    /// "tag" or "field".
    role: &'static str,
    columns: Vec<Column>,
    places: HashMap<(String, Kind), u32>,
    rows: u32,
    /// The columns of the open row's first `filled` values, and then those of the last row's. Rows mostly agree.
    order: Vec<u32>,
    filled: usize,
}

#[derive(Hash)]
struct Key<'a>(&'a str, Kind);

impl Equivalent<(String, Kind)> for Key<'_> {
    fn equivalent(&self, (name, kind): &(String, Kind)) -> bool {
        self.0 == name && self.1 == *kind
    }
}

pub(super) struct Column {
    pub name: String,
    kind: Kind,
    /// Each value's bits, or where it ends in `bytes`.
    words: Vec<u64>,
    bytes: Vec<u8>,
    /// Each value's row. It is empty for as long as no row before a value has lacked one.
    pub owners: Vec<u32>,
}

impl Columns {
    pub(super) fn new(role: &'static str) -> Self {
        Self { role, columns: Vec::new(), places: HashMap::new(), rows: 0, order: Vec::new(), filled: 0 }
    }

    pub(super) fn rows(&self) -> u32 {
        self.rows
    }

    /// If `fill` fails, what it pushed is taken back.
    #[inline]
    pub(super) fn add_row<T>(&mut self, fill: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.filled = 0;
        let known = self.columns.len();
        fill(self).inspect(|_| self.rows += 1).inspect_err(|_| self.take_back(known))
    }

    /// Removes the open row's values, and the columns beyond those `known` before it.
    #[cold]
    fn take_back(&mut self, known: usize) {
        self.order.drain(..).take(self.filled).for_each(|place| self.columns[place as usize].pop());
        self.columns.drain(known..).for_each(|column| _ = self.places.remove(&(column.name, column.kind)));
    }

    /// The name that came next in the last row.
    #[inline(always)]
    pub fn expected(&self) -> Option<&str> {
        Some(&self.columns[*self.order.get(self.filled)? as usize].name)
    }

    /// Pushes a value under the [expected](Self::expected) name, unless that needs [`Self::push`].
    #[inline(always)]
    pub fn push_expected(&mut self, value: PointValue) -> bool {
        let Some(place) = self.order.get(self.filled) else { return false };
        let pushed = self.columns[*place as usize].push(self.rows, value);
        self.filled += usize::from(pushed);
        pushed
    }

    pub fn push(&mut self, name: &str, value: PointValue) -> Result<()> {
        if self.expected() == Some(name) && self.push_expected(value) {
            return Ok(());
        }
        let (kind, ..) = value.parts();
        let place = match self.places.get(&Key(name, kind)) {
            Some(place) => *place,
            None => self.add_column(name, kind)?,
        };
        match self.order.get_mut(self.filled) {
            Some(next) => *next = place,
            None => self.order.push(place),
        }
        let twice = |role| Error::invalid(format!("the {role} '{name}' is given twice"));
        self.push_expected(value).then_some(()).ok_or_else(|| twice(self.role))
    }

    fn add_column(&mut self, name: &str, kind: Kind) -> Result<u32> {
        names::check(self.role, name)?;
        if self.columns.len() == MAX_COLUMNS {
            let role = self.role;
            return Err(Error::invalid(format!("the {role} '{name}' cannot be added: the table has too many columns")));
        }
        let (place, (words, bytes, owners)) = (self.columns.len() as u32, Default::default());
        self.columns.push(Column { name: name.to_owned(), kind, words, bytes, owners });
        self.places.insert((name.to_owned(), kind), place);
        Ok(place)
    }

    pub(super) fn bytes(&self) -> usize {
        let of_column = |column: &Column| {
            let values = column.words.capacity() * 8 + column.bytes.capacity() + column.owners.capacity() * 4;
            2 * (size_of::<Column>() + column.name.len()) + values
        };
        self.columns.iter().map(of_column).sum()
    }

    pub(super) fn into_columns(self) -> impl Iterator<Item = Column> {
        self.columns.into_iter()
    }
}

impl Column {
    /// Refuses a value of another kind, and a second one for a row.
    #[inline(always)]
    fn push(&mut self, row: u32, value: PointValue) -> bool {
        let ((kind, bits, bytes), count) = (value.parts(), self.words.len() as u32);
        if kind != self.kind || count > row || self.owners.last() == Some(&row) {
            return false;
        }
        if count < row {
            self.note_owner(row);
        }
        self.words.push(bytes.map_or(bits, |bytes| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() as u64
        }));
        true
    }

    fn note_owner(&mut self, row: u32) {
        if self.owners.is_empty() {
            self.owners.extend(0..self.words.len() as u32);
        }
        self.owners.push(row);
    }

    fn pop(&mut self) {
        self.words.pop();
        self.owners.pop();
        self.bytes.truncate(self.words.last().map_or(0, |end| *end as usize));
    }

    /// The most bytes that one value takes in an array.
    pub fn width(&self) -> usize {
        if self.bytes.is_empty() {
            return 8;
        }
        let lengths = self.words.iter().scan(0, |start, end| Some(end - std::mem::replace(start, *end)));
        8 + lengths.max().unwrap_or(0) as usize
    }

    /// The values that are there, without NULLs for the rows that have none.
    pub fn take_values(&mut self) -> Result<ArrayRef> {
        let words = std::mem::take(&mut self.words);
        let signed = |words: Vec<u64>, to| cast(&Int64Array::new(Buffer::from_vec(words).into(), None), &to);
        let unsigned = |words: Vec<u64>, to| cast(&UInt64Array::from(words), &to);
        Ok(match self.kind {
            Kind::Bool => Arc::new(BooleanArray::from_iter(words.iter().map(|bit| Some(*bit != 0)))),
            Kind::Signed(8) => signed(words, DataType::Int8)?,
            Kind::Signed(16) => signed(words, DataType::Int16)?,
            Kind::Signed(32) => signed(words, DataType::Int32)?,
            Kind::Signed(_) => signed(words, DataType::Int64)?,
            Kind::Unsigned(8) => unsigned(words, DataType::UInt8)?,
            Kind::Unsigned(16) => unsigned(words, DataType::UInt16)?,
            Kind::Unsigned(32) => unsigned(words, DataType::UInt32)?,
            Kind::Unsigned(_) => unsigned(words, DataType::UInt64)?,
            Kind::F32 => {
                Arc::new(Float32Array::from_iter_values(words.iter().map(|bits| f32::from_bits(*bits as u32))))
            }
            Kind::F64 => Arc::new(Float64Array::new(Buffer::from_vec(words).into(), None)),
            Kind::Timestamp(unit) => signed(words, DataType::Timestamp(unit, None))?,
            Kind::Str => cast(&self.take_bytes(words)?, &DataType::Utf8)?,
            Kind::Bytes => Arc::new(self.take_bytes(words)?),
        })
    }

    fn take_bytes(&mut self, ends: Vec<u64>) -> Result<BinaryArray> {
        if i32::try_from(self.bytes.len()).is_err() {
            return Err(Error::new(ErrorKind::TooLarge, format!("'{}' has more than 2 GiB of values", self.name)));
        }
        let offsets = OffsetBuffer::new([0].into_iter().chain(ends).map(|end| end as i32).collect());
        Ok(BinaryArray::try_new(offsets, Buffer::from_vec(std::mem::take(&mut self.bytes)), None)?)
    }
}
