//! Tells what a file is from its first bytes.

use std::io::Read;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use tickwell_model::{Error, Result};

const HEAD_BYTES: u64 = 4096;

pub(super) const SPREADSHEET: &str = "this is a spreadsheet workbook or an office document; save the sheet as CSV";

/// Offset, signature and advice for files that are recognised only to refuse them.
const REFUSED: [(usize, &[u8], &str); 13] = [
    (0, b"\xd0\xcf\x11\xe0", SPREADSHEET),
    (4, b"1AY&SY", "bzip2 (.bz2) is not supported; unpack the file, or use gzip, zstd or zip"),
    (0, b"\xfd7zXZ\0", "xz is not supported; unpack the file, or use gzip, zstd or zip"),
    (0, b"\x04\x22\x4d\x18", "lz4 is not supported; unpack the file, or use gzip, zstd or zip"),
    (0, b"7z\xbc\xaf", "7z archives are not supported; unpack it, or use zip"),
    (0, b"Rar!\x1a", "rar archives are not supported; unpack it, or use zip"),
    (257, b"ustar\0", "tar archives are not supported; unpack it, or use zip"),
    (257, b"ustar  \0", "tar archives are not supported; unpack it, or use zip"),
    (0, b"%PDF-", "this is a PDF document, not a table"),
    (0, b"SQLite format 3\0", "this is a SQLite database; export its table as CSV"),
    (0, b"PARE\x15", "encrypted Parquet is not supported"),
    (0, b"\xff\xfe\0\0", "UTF-32 is not supported; save the file as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32 is not supported; save the file as UTF-8"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Text,
    Parquet,
    ArrowFile,
    ArrowStream,
    Gzip,
    Zstd,
    Zip,
}

impl Content {
    pub(super) fn of(input: impl Read) -> Result<Self> {
        let mut head = Vec::new();
        input.take(HEAD_BYTES).read_to_end(&mut head)?;
        let is_at = |offset: usize, signature| head.get(offset..).is_some_and(|rest| rest.starts_with(signature));
        let controls = head.iter().filter(|byte| matches!(byte, 1..=8 | 14..=25 | 28..=29)).count();
        Ok(match head.as_slice() {
            [] => return Err(Error::invalid("the file is empty")),
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            // PAR1 is also a plausible name for a first column.
            [b'P', b'A', b'R', b'1', rest @ ..] if rest.is_empty() || controls > 0 => Self::Parquet,
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => Self::ArrowFile,
            [0xff, 0xff, 0xff, 0xff, ..] => Self::ArrowStream,
            _ => match REFUSED.iter().find(|(offset, signature, _)| is_at(*offset, signature)) {
                Some((_, _, advice)) => return Err(Error::unsupported(*advice)),
                None if is_binary(&head) => return Err(Error::invalid("this is not CSV, JSON, Parquet or Arrow")),
                None => Self::Text,
            },
        })
    }
}

/// Whether there are many control characters of different kinds. One kind may be a separator, or padding.
fn is_binary(head: &[u8]) -> bool {
    let controls = head.iter().filter(|byte| matches!(byte, 0..=8 | 14..=25));
    let (count, kinds) = controls.fold((0, 0u32), |(count, kinds), byte| (count + 1, kinds | 1 << byte));
    let wide = Encoding::for_bom(head).is_some() || utf16_without_mark(head).is_some();
    !wide && (count == head.len() || (count * 25 > head.len() && kinds.count_ones() > 2))
}

/// Separators, digits and line ends are ASCII, so UTF-16 has many zero bytes, nearly all on one side.
pub(crate) fn utf16_without_mark(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head[..head.len().min(HEAD_BYTES as usize)].chunks_exact(2);
    let zeros = |side: usize| pairs.clone().filter(|pair| pair[side] == 0).count();
    let mostly = |side: usize| zeros(side) * 4 > pairs.len() && zeros(1 - side) * 8 <= zeros(side);
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|(side, _)| mostly(*side)).map(|(_, encoding)| encoding)
}
