//! Objects from bytes.

use std::collections::HashMap;
use std::io::BufRead;

use tickwell_script_value::{
    Dict, Frame, Matrix, Ragged, Result, Set, Symbols, Type, Value, Vector, ensure, invalid, memory,
};

use crate::cells::{Cells, read_scalar};
use crate::compressed::Header;
use crate::input::{Input, malformed};
use crate::{ARRAY, CODED_SYMBOLS, COMPRESSED};

const SCALAR: u8 = 0;
const VECTOR: u8 = 1;
const PAIR: u8 = 2;
const MATRIX: u8 = 3;
const SET: u8 = 4;
const DICTIONARY: u8 = 5;
const TABLE: u8 = 6;

pub(crate) struct Decoder<'a> {
    input: Input<'a>,
    /// The lists of texts of coded SYMBOL vectors by their ids, each with our code for every position in it.
    bases: HashMap<i32, (Symbols, Vec<u32>)>,
}

fn type_of(code: u8) -> Result<Type> {
    Type::from_code(code).ok_or_else(|| malformed(format_args!("{code} is no data type")))
}

impl<'a> Decoder<'a> {
    pub(crate) fn new(source: &'a mut dyn BufRead) -> Self {
        Self { input: Input::new(source), bases: HashMap::new() }
    }

    /// Fails if there was a fault, in which case the values that were returned mean nothing.
    pub(crate) fn finish(self) -> Result<()> {
        self.input.finish()
    }

    pub(crate) fn objects(&mut self, count: usize) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        for _ in 0..count {
            let value = memory::descend(|| self.object())?;
            self.input.note_allocated(size_of::<Value>());
            self.input.push(&mut values, value);
        }
        Ok(values)
    }

    fn object(&mut self) -> Result<Value> {
        let [code, form] = self.input.array()?;
        let value = match form {
            SCALAR => Some(self.scalar(code)?),
            VECTOR => Some(self.vector(code)?.into()),
            PAIR => {
                let ends = self.vector(code)?;
                self.input.attempt(|| {
                    ensure!(ends.len() == 2 && ends.is_flat(), "a pair has two scalars, not {}", ends.len());
                    Ok(Value::Pair(ends))
                })
            }
            MATRIX => self.matrix()?.map(Value::from),
            SET => {
                let members = self.whole_vector()?;
                self.input.attempt(|| Set::from_vector(&members)).map(Value::from)
            }
            DICTIONARY => {
                let (keys, values) = (self.whole_vector()?, self.whole_vector()?);
                self.input.attempt(|| Dict::from_vectors(&keys, &values, false)).map(Value::from)
            }
            TABLE => self.table()?.map(Value::from),
            _ => return Err(malformed(format_args!("{form} is no data form"))),
        };
        Ok(value.unwrap_or_default())
    }

    fn scalar(&mut self, code: u8) -> Result<Value> {
        match type_of(code)? {
            Type::Void => Ok(if self.input.array()? == [0] { Value::Nothing } else { Value::NULL }),
            Type::FunctionDef => self.input.array::<1>().and_then(|_| self.input.text()).map(Value::from),
            Type::Code | Type::Handle | Type::DataSource | Type::Resource => self.input.text().map(Value::from),
            ty => {
                let ty = self.scaled(ty)?;
                self.cell(ty)
            }
        }
    }

    pub(super) fn cell(&mut self, ty: Type) -> Result<Value> {
        read_scalar(&mut self.input, ty)
    }

    fn scaled(&mut self, ty: Type) -> Result<Type> {
        if ty.is_decimal() { ty.with_scale(self.input.int()?.into()).map_err(malformed) } else { Ok(ty) }
    }

    /// A vector with its type and form.
    fn whole_vector(&mut self) -> Result<Vector> {
        match self.input.array()? {
            [code, VECTOR] => self.vector(code),
            [_, form] => Err(malformed(format_args!("the form {form} stands where a vector must"))),
        }
    }

    pub(crate) fn vector(&mut self, code: u8) -> Result<Vector> {
        if code == COMPRESSED {
            return self.compressed();
        }
        let (rows, _columns) = (self.input.count("rows")?, self.input.int()?);
        self.elements(code, rows)
    }

    fn elements(&mut self, code: u8, count: usize) -> Result<Vector> {
        if code == CODED_SYMBOLS {
            return self.coded_symbols(count);
        }
        let ty = self.scaled(type_of(code & !ARRAY)?)?;
        self.typed_elements(ty, code & ARRAY != 0, count)
    }

    fn typed_elements(&mut self, ty: Type, is_array: bool, count: usize) -> Result<Vector> {
        match ty {
            _ if is_array => self.array_vector(ty, count),
            Type::Any => self.objects(count).map(Vector::tuple),
            _ => {
                let mut cells = Cells::new(ty)?;
                cells.read(&mut self.input, count)?;
                Ok(cells.finish())
            }
        }
    }

    /// Blocks of: u16 rows, u8 bytes in a count, a spare byte, each row's count, the rows' values.
    pub(super) fn array_vector(&mut self, ty: Type, mut rows: usize) -> Result<Vector> {
        let (mut ends, mut values, mut total) = (Vec::new(), Cells::new(ty)?, 0_usize);
        while rows > 0 {
            let [low, high, width, _] = self.input.array()?;
            let block_rows = usize::from(u16::from_le_bytes([low, high]));
            if !(1..=rows).contains(&block_rows) {
                return Err(malformed(format_args!("a block of {block_rows} rows where {rows} remain")));
            }
            let before = total;
            for _ in 0..block_rows {
                total = total.saturating_add(match width {
                    1 => u8::from_le_bytes(self.input.array()?).into(),
                    2 => u16::from_le_bytes(self.input.array()?).into(),
                    4 => self.input.count("values in a row")?,
                    _ => return Err(malformed(format_args!("counts of {width} bytes in an array vector"))),
                });
                self.input.push(&mut ends, total);
            }
            values.read(&mut self.input, total - before)?;
            rows -= block_rows;
        }
        Ok(self.input.attempt(|| Ragged::new(ends, values.finish())).unwrap_or_else(|| Ragged::empty(ty)).into())
    }

    /// i32 id, i32 count, that many texts, and each row's position among them. No texts means those of the same id.
    fn coded_symbols(&mut self, rows: usize) -> Result<Vector> {
        let (id, count) = (self.input.int()?, self.input.count("symbols")?);
        let (mut base, mut codes) = (Symbols::default(), Vec::new());
        for _ in 0..count {
            let code = base.intern(&self.input.text()?);
            self.input.push(&mut codes, code);
        }
        if count > 0 && self.input.is_sound() {
            self.bases.insert(id, (base, codes));
        }
        let mut positions = Vec::new();
        self.input.cells(&mut positions, rows, u32::from_le_bytes)?;
        let symbols = self.input.attempt(|| {
            let unknown = || invalid!("a SYMBOL vector refers to a text that it does not list");
            let Some((base, codes)) = self.bases.get(&id) else {
                return if rows == 0 { Ok(Symbols::default()) } else { Err(unknown()) };
            };
            for position in &mut positions {
                *position = *codes.get(*position as usize).ok_or_else(unknown)?;
            }
            Ok(base.with_codes(positions))
        });
        Ok(symbols.unwrap_or_default().into())
    }

    /// The blocks' size is known, so whatever is wrong within them is only a fault.
    fn compressed(&mut self) -> Result<Vector> {
        let header = Header::read(&mut self.input)?;
        let blocks = self.input.bytes(header.block_bytes)?;
        let vector = self.input.attempt(|| {
            let plain = header.expand(&blocks)?;
            let mut rest = plain.as_slice();
            let mut inner = Decoder::new(&mut rest);
            let ty = type_of(header.code & !ARRAY)?;
            let ty = if ty.is_decimal() { ty.with_scale(header.scale.into())? } else { ty };
            let vector = inner.typed_elements(ty, header.code & ARRAY != 0, header.rows)?;
            inner.finish()?;
            ensure!(rest.is_empty(), "a compressed vector holds more than its {} rows", header.rows);
            Ok(vector)
        });
        Ok(vector.unwrap_or_else(|| Vector::empty(Type::Void)))
    }

    fn matrix(&mut self) -> Result<Option<Matrix>> {
        let [labelled] = self.input.array()?;
        let row_labels = (labelled & 1 != 0).then(|| self.whole_vector()).transpose()?;
        let column_labels = (labelled & 2 != 0).then(|| self.whole_vector()).transpose()?;
        let [code, _form] = self.input.array()?;
        let (rows, columns) = (self.input.count("rows")?, self.input.count("columns")?);
        let values = self.elements(code, rows.saturating_mul(columns))?;
        Ok(self.input.attempt(|| Matrix::new(values, rows, columns)?.with_labels(row_labels, column_labels)))
    }

    fn table(&mut self) -> Result<Option<Frame>> {
        let (rows, count) = (self.input.count("rows")?, self.input.count("columns")?);
        self.input.text()?;
        let (mut names, mut columns) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let name = self.input.text()?;
            self.input.push(&mut names, name);
        }
        for _ in 0..count {
            let column = self.whole_vector()?;
            self.input.push(&mut columns, column);
        }
        Ok(self.input.attempt(|| {
            let frame = Frame::from_parts(names, columns)?;
            ensure!(frame.rows() == rows, "a table of {rows} rows has columns of {}", frame.rows());
            Ok(frame)
        }))
    }
}
