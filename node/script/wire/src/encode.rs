//! Objects to bytes, in two steps. The first finds every error and takes a snapshot; the second cannot fail, and
//! writes long vectors piece by piece, so a result needs no second copy while a client reads it.

use std::borrow::Cow;
use std::num::NonZeroUsize;
use std::ops::Range;

use tickwell_script_collections::Chart;
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{
    Data, Form, Frame, Matrix, Ragged, Result, Scalar, Symbols, Table, Type, Value, Vector, bail, cancel, display,
    ensure,
};

use crate::compressed::{self, Method};
use crate::{ARRAY, CODED_SYMBOLS, COMPRESSED, cells, functions};

const CHUNK_BYTES: usize = 256 << 10;
/// Shorter runs of cells are copied at once.
const COPIED_BYTES: usize = 4 << 10;
const COMPRESSED_TABLE: u8 = 8;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Compresses the columns of tables: times by delta-of-delta, the rest by LZ4.
    pub compress: bool,
    pub decimals_as_doubles: bool,
    /// Sends a table as a tuple of its slices, each of this many rows.
    pub block_rows: Option<NonZeroUsize>,
}

enum Part {
    Bytes(Vec<u8>),
    Cells(Vector, Range<usize>),
}

#[derive(Default)]
pub struct Encoded {
    parts: Vec<Part>,
    /// The bytes after the last part.
    tail: Vec<u8>,
    held_bytes: usize,
    charge: Charge,
    options: Options,
    /// Keeps to what DolphinDB's clients can read. They hang up on the rest.
    is_for_client: bool,
    symbol_bases: usize,
}

impl Encoded {
    pub fn new(value: &Value, options: Options) -> Result<Self> {
        Self { options, ..Self::default() }.holding(value)
    }

    /// A script's result for a client, which gets no object if there is none.
    pub fn of_result(value: &Value, options: Options) -> Result<Option<Self>> {
        let encoded = || Self { options, is_for_client: true, ..Self::default() }.holding(value);
        (!matches!(value, Value::Nothing)).then(encoded).transpose()
    }

    pub fn chunks(&self) -> impl Iterator<Item = Cow<'_, [u8]>> + Send {
        let (mut parts, mut pending) = (self.parts.iter(), None::<(&Vector, Range<usize>)>);
        let next = move || loop {
            if let Some((vector, rows)) = pending.as_mut().filter(|(_, rows)| !Range::is_empty(rows)) {
                let mut chunk = Vec::new();
                cells::write(vector, rows, CHUNK_BYTES, &mut chunk);
                return Some(Cow::Owned(chunk));
            }
            match parts.next()? {
                Part::Bytes(bytes) => return Some(Cow::Borrowed(bytes.as_slice())),
                Part::Cells(vector, rows) => pending = Some((vector, rows.clone())),
            }
        };
        std::iter::from_fn(next).chain([Cow::Borrowed(self.tail.as_slice())])
    }

    fn holding(mut self, value: &Value) -> Result<Self> {
        match (value, self.options.block_rows) {
            (_, None) => self.object(value)?,
            (Value::Table(table), Some(block_rows)) => {
                let frame = self.sendable_frame(table)?;
                let starts = (0..frame.rows().max(1)).step_by(block_rows.get());
                self.head(Type::Any.code(), Form::Vector, [starts.len(), 1]);
                for start in starts {
                    self.table(&frame, start..frame.rows().min(start + block_rows.get()))?;
                }
            }
            (other, _) => bail!("fetchSize needs a result that is a table, not {}", other.type_name()),
        }
        Ok(self)
    }

    fn cut(&mut self, next: Option<Part>) -> Result<()> {
        let added =
            self.tail.len() + if let Some(Part::Bytes(bytes)) = &next { bytes.len() } else { size_of::<Part>() };
        memory::admit(added, 1)?;
        self.held_bytes += added;
        self.charge.set(self.held_bytes);
        self.parts.push(Part::Bytes(std::mem::take(&mut self.tail)));
        self.parts.extend(next);
        Ok(())
    }

    fn head<const N: usize>(&mut self, code: u8, form: Form, counts: [usize; N]) {
        self.tail.extend([code, form as u8]);
        self.counts(counts);
    }

    fn counts<const N: usize>(&mut self, counts: [usize; N]) {
        counts.into_iter().for_each(|count| self.tail.extend((count as u32).to_le_bytes()));
    }

    fn scale(&mut self, ty: Type) {
        if ty.is_decimal() {
            self.counts([ty.scale().into()]);
        }
    }

    fn text(&mut self, text: &str) -> Result<()> {
        cells::text_bytes(text)?;
        self.tail.extend_from_slice(text.as_bytes());
        self.tail.push(0);
        self.bound_tail()
    }

    fn bound_tail(&mut self) -> Result<()> {
        if self.tail.len() >= CHUNK_BYTES { self.cut(None) } else { Ok(()) }
    }

    fn cells(&mut self, vector: &Vector, mut rows: Range<usize>) -> Result<()> {
        if cells::measure(vector, rows.clone())? > COPIED_BYTES {
            return self.cut(Some(Part::Cells(vector.clone(), rows)));
        }
        cells::write(vector, &mut rows, usize::MAX, &mut self.tail);
        self.bound_tail()
    }

    fn object(&mut self, value: &Value) -> Result<()> {
        cancel::check()?;
        self.bound_tail()?;
        memory::descend(|| match value {
            Value::Nothing | Value::Scalar(Scalar::Void) => {
                self.tail.extend([0, 0, u8::from(!matches!(value, Value::Nothing))]);
                Ok(())
            }
            Value::Scalar(scalar) => {
                let cell = self.sendable(&scalar.clone().into(), false)?;
                self.head(cell.ty().code(), Form::Scalar, []);
                self.scale(cell.ty());
                self.cells(&cell, 0..1)
            }
            Value::Vector(vector) => self.vector(vector),
            Value::Pair(ends) if !ends.is_flat() => self.vector(ends),
            Value::Pair(ends) => {
                let ends = self.sendable(ends, false)?;
                self.flat(&ends, Form::Pair, [2, 1], 0..2)
            }
            Value::Matrix(matrix) => self.matrix(matrix),
            Value::Set(set) => {
                let members = self.sendable(&set.to_vector(), false)?;
                // Python's client would crash.
                let is_readable = members.ty() != Type::Bool && !members.ty().is_decimal();
                ensure!(is_readable || !self.is_for_client, "clients cannot read a set of {}; send its keys", set.ty());
                self.head(members.ty().code(), Form::Set, []);
                self.vector(&members)
            }
            Value::Dict(dict) => {
                // One copy, so that another session cannot change it between the keys and the values.
                let dict = dict.copy();
                let (keys, values) = (self.sendable(&dict.keys(), false)?, self.sendable(&dict.values(), false)?);
                self.head(values.ty().code(), Form::Dict, []);
                self.vector(&keys).and_then(|()| self.vector(&values))
            }
            Value::Table(table) => self.sendable_frame(table).and_then(|frame| self.table(&frame, 0..frame.rows())),
            Value::Function(function) => self.object(&function.text().into()),
            Value::Object(object) => match value.as_object::<Chart>() {
                Some(chart) => self.object(&chart.fields().clone().into()),
                None => self.object(&object.text().into()),
            },
        })
    }

    /// The vector in the type in which it travels.
    fn sendable(&self, vector: &Vector, keeps_symbols: bool) -> Result<Vector> {
        let texts = |values: &Vector| Vector::from_texts(values.scalars().map(|scalar| display::plain(&scalar)));
        match (vector.ty(), vector.as_ragged()) {
            (_, Some(ragged)) => {
                let values = self.sendable(ragged.values(), false)?;
                match values.ty().width().filter(|_| values.ty() != Type::Void) {
                    Some(_) if values.same(ragged.values()) => Ok(vector.clone()),
                    Some(_) => Ok(ragged.with_values(values)?.into()),
                    None => Ok(Vector::tuple(vector.iter().collect())),
                }
            }
            (Type::Compressed, _) => self.sendable(&functions::decompress(vector)?, keeps_symbols),
            (Type::Symbol, _) if !keeps_symbols => vector.cast(Type::String),
            (Type::Complex | Type::Point | Type::Duration, _) if self.is_for_client => Ok(texts(vector)),
            (Type::Void, _) if self.is_for_client => vector.cast(Type::Double),
            (ty, _) if ty.is_decimal() && self.options.decimals_as_doubles => vector.cast(Type::Double),
            _ => Ok(vector.clone()),
        }
    }

    fn vector(&mut self, vector: &Vector) -> Result<()> {
        let vector = self.sendable(vector, true)?;
        self.slice(&vector, 0..vector.len())
    }

    fn slice(&mut self, vector: &Vector, rows: Range<usize>) -> Result<()> {
        match vector.data() {
            Data::Any(items) => {
                self.head(Type::Any.code(), Form::Vector, [rows.len(), 1]);
                items[rows].iter().try_for_each(|item| self.object(item))
            }
            Data::Ragged(ragged) => self.array_vector(ragged, rows),
            Data::Symbol(symbols) if symbols.base().len() > rows.len() + 1 => {
                let used: Symbols = symbols.codes()[rows.clone()].iter().map(|code| symbols.text(*code)).collect();
                self.slice(&used.into(), 0..rows.len())
            }
            Data::Symbol(symbols) if !rows.is_empty() => {
                self.head(CODED_SYMBOLS, Form::Vector, [rows.len(), 1, self.symbol_bases, symbols.base().len()]);
                self.symbol_bases += 1;
                symbols.base().try_for_each(|text| self.text(text))?;
                self.cells(vector, rows)
            }
            _ => self.flat(vector, Form::Vector, [rows.len(), 1], rows),
        }
    }

    fn flat(&mut self, vector: &Vector, form: Form, shape: [usize; 2], rows: Range<usize>) -> Result<()> {
        self.head(vector.ty().code(), form, shape);
        self.scale(vector.ty());
        self.cells(vector, rows)
    }

    fn array_vector(&mut self, ragged: &Ragged, rows: Range<usize>) -> Result<()> {
        let span = |rows: &Range<usize>| ragged.range(rows.start).start..ragged.range(rows.end - 1).end;
        let total = if rows.is_empty() { 0 } else { span(&rows).len() };
        self.head(ARRAY | ragged.values().ty().code(), Form::Vector, [rows.len(), total]);
        self.scale(ragged.values().ty());
        for start in rows.clone().step_by(u16::MAX.into()) {
            let block = start..rows.end.min(start + usize::from(u16::MAX));
            let counts = || block.clone().map(|row| ragged.range(row).len() as u32);
            let width = match counts().max().unwrap_or(0) {
                0..=0xff => 1,
                0x100..=0xffff => 2,
                _ => 4,
            };
            self.tail.extend((block.len() as u16).to_le_bytes());
            self.tail.extend([width as u8, 0]);
            counts().for_each(|count| self.tail.extend_from_slice(&count.to_le_bytes()[..width]));
            self.cells(ragged.values(), span(&block))?;
        }
        Ok(())
    }

    fn matrix(&mut self, matrix: &Matrix) -> Result<()> {
        let values = self.sendable(matrix.values(), false)?;
        let is_readable = values.ty().is_counted() || values.ty().is_floating();
        ensure!(is_readable || !self.is_for_client, "clients cannot read a matrix of {}; make it a table", matrix.ty());
        self.head(values.ty().code(), Form::Matrix, []);
        self.tail.push(u8::from(matrix.row_labels().is_some()) | u8::from(matrix.column_labels().is_some()) << 1);
        [matrix.row_labels(), matrix.column_labels()]
            .into_iter()
            .flatten()
            .try_for_each(|labels| self.vector(labels))?;
        self.flat(&values, Form::Matrix, [matrix.rows(), matrix.columns()], 0..values.len())
    }

    fn sendable_frame(&self, table: &Table) -> Result<Frame> {
        let frame = visible_rows(table)?;
        frame.with_columns(frame.columns().iter().map(|column| self.sendable(column, true)).collect::<Result<_>>()?)
    }

    fn table(&mut self, frame: &Frame, rows: Range<usize>) -> Result<()> {
        ensure!(!frame.columns().is_empty() || !self.is_for_client, "clients cannot read a table without columns");
        let kind = if self.options.compress { COMPRESSED_TABLE } else { 0 };
        self.head(kind, Form::Table, [rows.len(), frame.columns().len()]);
        self.text("")?;
        frame.names().iter().try_for_each(|name| self.text(name))?;
        for column in frame.columns() {
            let ty = column.ty();
            let is_packable = column.is_flat() && !matches!(ty, Type::Symbol | Type::Void) && !rows.is_empty();
            if self.options.compress && is_packable {
                let method = if ty.is_temporal() { Method::Delta } else { Method::Lz4 };
                self.head(COMPRESSED, Form::Vector, []);
                self.cut(Some(Part::Bytes(compressed::compress(column, rows.clone(), method)?)))?;
            } else {
                self.slice(column, rows.clone())?;
            }
        }
        Ok(())
    }
}

/// A stored table is a handle, which `append!` and others return. Only a query reads its rows.
pub fn visible_rows(table: &Table) -> Result<Frame> {
    if table.source().is_some_and(|source| !source.is_in_memory()) { table.layout() } else { table.frame() }
}
