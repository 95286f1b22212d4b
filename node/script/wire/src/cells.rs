//! The elements of a vector of one type, to bytes and back. Nulls are the same sentinels on both sides.

use std::ops::Range;

use tickwell_script_value::{
    Blob, Data, Duration, NULL_INT, NULL_REAL, Result, Scalar, Type, Unit, Value, Vector, ensure, memory,
};

use crate::input::{Input, malformed};

/// They have no bytes, so nothing else stops a short request from claiming gigabytes of them.
const MAX_VOID_CELLS: usize = 1 << 20;

/// In memory the halves of a COMPLEX or a POINT are XORed with the null DOUBLE.
fn mask(ty: Type) -> u128 {
    let half = u128::from(NULL_REAL.to_bits());
    if matches!(ty, Type::Complex | Type::Point) { half << 64 | half } else { 0 }
}

/// Cells of one type, gathered from one or more runs.
pub(crate) struct Cells {
    ty: Type,
    data: Data,
}

impl Cells {
    /// SYMBOLs are read as plain texts.
    pub(crate) fn new(ty: Type) -> Result<Self> {
        let empty = Vector::empty(ty);
        if !empty.is_flat() || ty == Type::Compressed {
            return Err(malformed(format_args!("values of type {ty} cannot be sent")));
        }
        Ok(Self { ty, data: empty.data().clone() })
    }

    pub(crate) fn read(&mut self, input: &mut Input, count: usize) -> Result<()> {
        let (ty, mask) = (self.ty, mask(self.ty));
        match &mut self.data {
            Data::I8(cells) if ty == Type::Void => {
                input.attempt(|| {
                    let is_short = cells.len().saturating_add(count) <= MAX_VOID_CELLS;
                    ensure!(
                        is_short,
                        "a vector of untyped nulls has at most {MAX_VOID_CELLS} elements; give it a type"
                    );
                    Ok(())
                });
                if input.reserve(cells, count) {
                    cells.resize(cells.len() + count, i8::MIN);
                }
                Ok(())
            }
            Data::I8(cells) if ty == Type::Bool => {
                input.cells(cells, count, |[byte]| if byte == 0x80 { i8::MIN } else { i8::from(byte != 0) })
            }
            Data::I8(cells) => input.cells(cells, count, i8::from_le_bytes),
            Data::I16(cells) => input.cells(cells, count, i16::from_le_bytes),
            Data::I32(cells) => input.cells(cells, count, i32::from_le_bytes),
            Data::I64(cells) if ty == Type::Duration => (0..count).try_for_each(|_| {
                let duration = read_duration(input)?;
                input.push(cells, duration);
                Ok(())
            }),
            Data::I64(cells) => input.cells(cells, count, i64::from_le_bytes),
            Data::I128(cells) => input.cells(cells, count, i128::from_le_bytes),
            Data::U128(cells) => input.cells(cells, count, |bytes| u128::from_le_bytes(bytes) ^ mask),
            Data::F32(cells) => input.cells(cells, count, |bytes| {
                Some(f32::from_le_bytes(bytes)).filter(|real| !real.is_nan()).unwrap_or(f32::MIN)
            }),
            Data::F64(cells) => input.cells(cells, count, |bytes| {
                Some(f64::from_le_bytes(bytes)).filter(|real| !real.is_nan()).unwrap_or(NULL_REAL)
            }),
            Data::Text(cells) => (0..count).try_for_each(|_| input.text().map(|text| input.push(cells, text))),
            Data::Symbol(symbols) => (0..count).try_for_each(|_| {
                let code = symbols.intern(&input.text()?);
                input.push(symbols.codes_mut(), code);
                Ok(())
            }),
            Data::Blob(cells) => (0..count).try_for_each(|_| {
                let len = input.count("bytes in a BLOB")?;
                let blob = Blob::from(input.bytes(len)?.as_slice());
                input.push(cells, blob);
                Ok(())
            }),
            Data::Any(_) | Data::Ragged(_) => Err(malformed("a tuple has no cells")),
        }
    }

    pub(crate) fn finish(self) -> Vector {
        Vector::from_data(self.ty, self.data)
    }
}

fn read_duration(input: &mut Input) -> Result<i64> {
    let (count, unit) = (input.int()?, input.int()? as u32);
    let unit = Unit::from_code(unit).ok_or_else(|| malformed(format_args!("{unit} is no unit of a DURATION")))?;
    Ok(match Scalar::from(Duration { count, unit }) {
        Scalar::Int(_, bits) if count != i32::MIN => bits,
        _ => NULL_INT,
    })
}

/// Fails for cells that [`write`] would garble. Otherwise gives about the bytes that they take.
pub(crate) fn measure(vector: &Vector, rows: Range<usize>) -> Result<usize> {
    match vector.data() {
        Data::Text(cells) => cells[rows].iter().map(|text| text_bytes(text)).sum(),
        Data::Blob(cells) => cells[rows].iter().map(|blob| memory::admit(blob.len(), 1).map(|()| blob.len() + 4)).sum(),
        _ => Ok(rows.len() * vector.width()),
    }
}

pub(crate) fn text_bytes(text: &str) -> Result<usize> {
    ensure!(!text.contains('\0'), "a string with a zero byte cannot be sent; make it a BLOB");
    Ok(text.len() + 1)
}

/// Writes the first of `rows`, as many as make about `limit` bytes, and takes them off the range. SYMBOLs go as codes.
pub(crate) fn write(vector: &Vector, rows: &mut Range<usize>, limit: usize, out: &mut Vec<u8>) {
    fn fixed<T: Copy, const N: usize>(cells: &[T], out: &mut Vec<u8>, convert: impl Fn(T) -> [u8; N]) -> usize {
        let start = out.len();
        out.resize(start + cells.len() * N, 0);
        out[start..].as_chunks_mut().0.iter_mut().zip(cells).for_each(|(bytes, cell)| *bytes = convert(*cell));
        cells.len()
    }
    fn varying<T>(cells: &[T], limit: usize, out: &mut Vec<u8>, put: impl Fn(&T, &mut Vec<u8>)) -> usize {
        let end = out.len().saturating_add(limit);
        let is_full = |cell| {
            put(cell, out);
            out.len() >= end
        };
        cells.iter().position(is_full).map_or(cells.len(), |last| last + 1)
    }
    let (ty, mask) = (vector.ty(), mask(vector.ty()));
    let step = rows.start..rows.start + rows.len().min(limit.div_ceil(vector.width()));
    rows.start += match vector.data() {
        _ if ty == Type::Void => rows.len(),
        Data::I8(cells) => fixed(&cells[step], out, i8::to_le_bytes),
        Data::I16(cells) => fixed(&cells[step], out, i16::to_le_bytes),
        Data::I32(cells) => fixed(&cells[step], out, i32::to_le_bytes),
        Data::I64(cells) if ty == Type::Duration => {
            fixed(&cells[step], out, |bits| if bits == NULL_INT { 1_i64 << 31 } else { bits }.to_le_bytes())
        }
        Data::I64(cells) => fixed(&cells[step], out, i64::to_le_bytes),
        Data::I128(cells) => fixed(&cells[step], out, i128::to_le_bytes),
        Data::U128(cells) => fixed(&cells[step], out, |bits| (bits ^ mask).to_le_bytes()),
        Data::F32(cells) => fixed(&cells[step], out, f32::to_le_bytes),
        Data::F64(cells) => fixed(&cells[step], out, f64::to_le_bytes),
        Data::Symbol(symbols) => fixed(&symbols.codes()[step], out, u32::to_le_bytes),
        Data::Text(cells) => varying(&cells[rows.clone()], limit, out, |text, out| {
            out.extend_from_slice(text.as_bytes());
            out.push(0);
        }),
        Data::Blob(cells) => varying(&cells[rows.clone()], limit, out, |blob, out| {
            out.extend_from_slice(&(blob.len() as u32).to_le_bytes());
            out.extend_from_slice(blob);
        }),
        Data::Any(_) | Data::Ragged(_) => rows.len(),
    };
}

/// A single cell.
pub(crate) fn read_scalar(input: &mut Input, ty: Type) -> Result<Value> {
    let mut cells = Cells::new(if ty == Type::Symbol { Type::String } else { ty })?;
    cells.read(input, 1)?;
    Ok(cells.finish().get(0))
}
