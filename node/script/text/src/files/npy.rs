//! NumPy's `.npy` and `.npz` files.

use std::fs::{self, File};
use std::io::Read;

use tickwell_script_value::{
    Call, Dict, Library, Matrix, Result, Text, Type, Value, Vector, bail, cancel, ensure, invalid, memory,
};

use super::Place;
use super::binary::{element_bytes, from_element_bytes};

const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 64 << 10;
const TYPES: [(&str, Type); 7] = [
    ("b1", Type::Bool),
    ("i1", Type::Char),
    ("i2", Type::Short),
    ("i4", Type::Int),
    ("i8", Type::Long),
    ("f4", Type::Float),
    ("f8", Type::Double),
];

pub fn register(library: &mut Library) {
    library.add("loadNpy(fileName)", |call| {
        let place = Place::of(call, 0)?;
        read_array(&mut place.attempt(|path| File::open(path))?).map_err(|error| error.context(&place.name))
    });
    library.add("loadNpz(fileName)", |call| {
        let place = Place::of(call, 0)?;
        read_archive(place.attempt(|path| File::open(path))?).map_err(|error| error.context(&place.name))
    });
    library.add("saveAsNpy(obj, fileName)", save);
}

fn read_archive(file: File) -> Result<Value> {
    let damaged = |error| invalid!("this is not an npz file: {error}");
    let (mut archive, mut arrays) = (zip::ZipArchive::new(file).map_err(damaged)?, Vec::new());
    for at in 0..archive.len() {
        cancel::check()?;
        let mut member = archive.by_index(at).map_err(damaged)?;
        let name = member.name().trim_end_matches(".npy").to_owned();
        let array = read_array(&mut member).map_err(|error| error.context(&name))?;
        // Reaching the end is what checks the member's checksum.
        ensure!(member.read(&mut [0])? == 0, "{name} is longer than its array");
        arrays.push((name, array));
    }
    Ok(Dict::record(arrays).into())
}

fn read_exactly(input: &mut dyn Read, count: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    ensure!(input.take(count as u64).read_to_end(&mut bytes)? == count, "the file is cut short");
    Ok(bytes)
}

struct Header {
    descr: String,
    is_column_major: bool,
    shape: Vec<usize>,
}

impl Header {
    fn read(input: &mut dyn Read) -> Result<Self> {
        let start = read_exactly(input, MAGIC.len() + 2)?;
        ensure!(start.starts_with(MAGIC), "this is not an npy file");
        let length = read_exactly(input, if start[MAGIC.len()] == 1 { 2 } else { 4 })?;
        let length = length.iter().rfold(0, |length, byte| (length << 8) | usize::from(*byte));
        ensure!(length <= MAX_HEADER_BYTES, "the header is longer than {MAX_HEADER_BYTES} bytes");
        let text = String::from_utf8_lossy(&read_exactly(input, length)?).replace(' ', "");
        Self::parse(&text).ok_or_else(|| invalid!("the header does not describe a plain array"))
    }

    fn parse(text: &str) -> Option<Self> {
        let between = |start: &str, end: char| Some(text.split_once(start)?.1.split_once(end)?.0);
        let sizes = between("'shape':(", ')')?.split(',').filter(|size| !size.is_empty());
        Some(Self {
            descr: between("'descr':'", '\'')?.to_owned(),
            is_column_major: text.contains("'fortran_order':True"),
            shape: sizes
                .map(|size| size.parse().ok().filter(|size| *size <= memory::MAX_LEN))
                .collect::<Option<_>>()?,
        })
    }
}

fn read_elements(input: &mut dyn Read, descr: &str, count: usize) -> Result<Vector> {
    let (code, is_big_endian) = (descr.trim_start_matches(['<', '>', '|', '=']), descr.starts_with('>'));
    let unsupported = || invalid!("the dtype '{descr}' has no counterpart");
    let size = code.get(1..).and_then(|size| size.parse::<u16>().ok()).filter(|size| *size > 0);
    let width = usize::from(size.ok_or_else(unsupported)?) * if code.starts_with('U') { 4 } else { 1 };
    memory::admit(count, 2 * width + 8)?;
    let bytes = read_exactly(input, count * width)?;
    let push = |value: u64, byte: &u8| (value << 8) | u64::from(*byte);
    let unsigned = |bytes: &[u8]| if is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) };
    if let Some((_, ty)) = TYPES.iter().find(|(known, _)| *known == code) {
        return from_element_bytes(*ty, bytes, is_big_endian);
    }
    let cells = bytes.chunks(width);
    let texts: Option<Vec<Text>> = match code {
        "u1" | "u2" | "u4" | "u8" => {
            let values = cells.map(|cell| i64::try_from(unsigned(cell))).collect::<Result<_, _>>();
            let values = values.map_err(|_| invalid!("an unsigned integer does not fit in LONG"))?;
            return Ok(Vector::from_ints(
                [Type::Short, Type::Int, Type::Long, Type::Long][width.ilog2() as usize],
                values,
            ));
        }
        _ if code.starts_with('U') => {
            cells.map(|cell| cell.chunks(4).map(|unit| char::from_u32(unsigned(unit) as u32)).collect()).collect()
        }
        _ if code.starts_with('S') => cells.map(|cell| std::str::from_utf8(cell).ok().map(Text::from)).collect(),
        _ => return Err(unsupported()),
    };
    let texts = texts.ok_or_else(|| invalid!("a string is not Unicode"))?;
    Ok(Vector::from_texts(texts.iter().map(|text| text.trim_end_matches('\0'))))
}

fn read_array(input: &mut dyn Read) -> Result<Value> {
    let Header { descr, is_column_major, shape } = Header::read(input)?;
    let values = read_elements(input, &descr, shape.iter().fold(1usize, |count, size| count.saturating_mul(*size)))?;
    let (layers, rows, columns) = match shape[..] {
        [] => return Ok(values.get(0)),
        [_] => return Ok(values.into()),
        [rows, columns] => (1, rows, columns),
        [layers, rows, columns] => (layers, rows, columns),
        _ => bail!("the array has {} dimensions, and at most 3 can be read", shape.len()),
    };
    memory::admit(layers, 256)?;
    let layer = |layer: usize| {
        let place = |cell: usize| match is_column_major {
            true => cell * layers + layer,
            false => (layer * rows + cell % rows) * columns + cell / rows,
        };
        let places: Vec<u32> = (0..rows * columns).map(|cell| place(cell) as u32).collect();
        Matrix::new(values.take(&places), rows, columns).map(Value::from)
    };
    if shape.len() == 2 { layer(0) } else { (0..layers).map(layer).collect::<Result<Vec<_>>>().map(Value::tuple) }
}

fn save(call: &mut Call) -> Result<Value> {
    let shape = match call.arg(0) {
        Value::Matrix(matrix) => format!("{}, {}", matrix.rows(), matrix.columns()),
        other => format!("{},", other.size()?),
    };
    let values = call.vector(0)?;
    let known = TYPES.iter().find(|(_, ty)| *ty == values.ty() && values.is_flat());
    let (code, _) = known.ok_or_else(|| call.wrong(0, "a numeric vector or matrix"))?;
    ensure!(values.ty() != Type::Bool || !values.has_nulls(), "NumPy's booleans have no null");
    let mut header = format!("{{'descr': '<{code}', 'fortran_order': True, 'shape': ({shape}), }}");
    let before = MAGIC.len() + 4;
    header += &" ".repeat((before + header.len() + 1).next_multiple_of(64) - before - header.len() - 1);
    header.push('\n');
    let values = match values.ty() {
        Type::Double => Vector::new(Type::Double, values.nans()?),
        Type::Float => Vector::new(Type::Float, values.nans()?.into_iter().map(|value| value as f32).collect()),
        _ => values,
    };
    let start = [MAGIC, &[1, 0], &(header.len() as u16).to_le_bytes(), header.as_bytes()].concat();
    let bytes = [start, element_bytes(&values)?].concat();
    Place::of(call, 1)?.attempt(|path| fs::write(path, bytes)).map(|()| Value::Nothing)
}
