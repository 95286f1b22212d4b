//! Compressed vectors: a header, then blocks that each expand to at most 64 KiB of the vector's cells.
//!
//! ```text
//! header  i32 20 + the blocks' bytes, i32 columns, u8 version, u8 little-endian, u8 charset, u8 method, u8 type,
//!         u8 width, i16 scale, i32 extra, i32 rows, i32 checksum
//! block   i32 bytes (the top bit is not part of it), those bytes
//! ```

use std::ops::Range;

use tickwell_script_value::{Result, Type, Vector, cancel, ensure, invalid, memory};

use crate::input::{Input, malformed};
use crate::{cells, delta};

const BLOCK_BYTES: usize = 64 << 10;
const HEADER_BYTES: usize = 28;
/// The part of the header that its size counts.
const COUNTED_HEADER_BYTES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Lz4 = 1,
    Delta = 2,
}

pub(crate) struct Header {
    pub block_bytes: usize,
    pub code: u8,
    pub scale: i16,
    pub rows: usize,
    method: u8,
}

/// The width of the integers of a type that delta-of-delta can code.
fn delta_width(ty: Type) -> Option<usize> {
    ty.width().filter(|width| matches!(width, 2 | 4 | 8) && (ty.is_counted() || ty.is_decimal()))
}

impl Header {
    pub(crate) fn read(input: &mut Input) -> Result<Self> {
        let size = input.count("compressed bytes")?;
        let block_bytes =
            size.checked_sub(COUNTED_HEADER_BYTES).ok_or_else(|| malformed("a compressed size too small"))?;
        let [_, _, _, _, _version, _little_endian, _charset, method, code, _width] = input.array()?;
        let scale = i16::from_le_bytes(input.array()?);
        let (_extra, rows, _checksum) = (input.int()?, input.count("rows")?, input.int()?);
        Ok(Self { block_bytes, code, scale, rows, method })
    }

    pub(crate) fn expand(&self, mut blocks: &[u8]) -> Result<Vec<u8>> {
        let damaged = || invalid!("a block of a compressed vector is damaged");
        let (mut plain, mut expanded) = (Vec::new(), vec![0; BLOCK_BYTES]);
        while !blocks.is_empty() {
            let (size, rest) = blocks.split_first_chunk().ok_or_else(damaged)?;
            let size = i32::from_le_bytes(*size) & i32::MAX;
            let (block, rest) = rest.split_at_checked(size as usize).ok_or_else(damaged)?;
            if plain.len() + BLOCK_BYTES > plain.capacity() {
                memory::admit(plain.len(), 2)?;
                plain.reserve(BLOCK_BYTES);
            }
            if self.method == Method::Lz4 as u8 {
                let bytes = lz4_flex::block::decompress_into(block, &mut expanded).map_err(|_| damaged())?;
                plain.extend_from_slice(&expanded[..bytes]);
            } else {
                ensure!(self.method == Method::Delta as u8, "the compression method {} is unknown", self.method);
                let width = Type::from_code(self.code).and_then(delta_width).ok_or_else(damaged)?;
                delta::decode(block, width, BLOCK_BYTES / width, &mut plain).ok_or_else(damaged)?;
            }
            blocks = rest;
        }
        Ok(plain)
    }
}

/// The header and the blocks of a flat vector. LZ4 stands in where the other method cannot work.
pub(crate) fn compress(vector: &Vector, rows: Range<usize>, method: Method) -> Result<Vec<u8>> {
    let ty = vector.ty();
    // Their cells are their texts here, since there is no place for a list of them.
    let vector = &if ty == Type::Symbol { vector.cast(Type::String)? } else { vector.clone() };
    let delta_width = delta_width(ty).filter(|_| method == Method::Delta);
    cells::measure(vector, rows.clone())?;
    let (mut out, mut plain, mut rest) = (vec![0; HEADER_BYTES], Vec::new(), rows.clone());
    while !rest.is_empty() {
        cancel::check()?;
        plain.clear();
        cells::write(vector, &mut rest, BLOCK_BYTES, &mut plain);
        for piece in plain.chunks(BLOCK_BYTES) {
            let block =
                delta_width.map_or_else(|| Some(lz4_flex::compress(piece)), |width| delta::encode(piece, width));
            let Some(block) = block else { return compress(vector, rows, Method::Lz4) };
            if out.len() + block.len() + 4 > out.capacity() {
                memory::admit(out.len(), 2)?;
            }
            out.extend_from_slice(&(block.len() as u32).to_le_bytes());
            out.extend_from_slice(&block);
        }
    }
    let size = i32::try_from(out.len() - HEADER_BYTES + COUNTED_HEADER_BYTES);
    let size = size.map_err(|_| invalid!("a compressed vector has at most 2 GiB"))?;
    let method = if delta_width.is_some() { Method::Delta } else { Method::Lz4 };
    let header = [
        &size.to_le_bytes()[..],
        &1_i32.to_le_bytes(),
        &[0, 1, 0xff, method as u8, ty.code(), ty.width().unwrap_or(0) as u8, ty.scale(), 0],
        &(-1_i32).to_le_bytes(),
        &(rows.len() as u32).to_le_bytes(),
        &(-1_i32).to_le_bytes(),
    ];
    out[..HEADER_BYTES].copy_from_slice(&header.concat());
    Ok(out)
}
