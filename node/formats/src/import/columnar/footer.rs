//! Checks a Parquet footer for what would end the process, which no guard can catch: the library builds the schema by
//! recursion, and reserves memory for as many elements as a list claims.
//!
//! The footer is a Thrift struct in the compact protocol. Its field 2 lists the schema's nodes depth first, and a
//! node's field 5 is the number of its children.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use tickwell_model::types::MAX_TYPE_DEPTH;
use tickwell_model::{Error, Result};

/// A list or a map takes two levels of the schema.
const MAX_SCHEMA_DEPTH: usize = 2 * MAX_TYPE_DEPTH + 2;
const MAX_FOOTER_BYTES: u32 = 256 << 20;
const MAX_THRIFT_DEPTH: usize = 16;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

pub(super) fn check(mut file: &File) -> Result<()> {
    let mut tail = [0; 8];
    let found = file.seek(SeekFrom::End(-8)).and_then(|_| file.read_exact(&mut tail));
    let length = u32::from_le_bytes([tail[0], tail[1], tail[2], tail[3]]);
    if found.is_err() || !tail.ends_with(b"PAR1") || length > MAX_FOOTER_BYTES {
        return Err(Error::invalid("it does not end with a footer"));
    }
    file.seek(SeekFrom::End(-8 - i64::from(length)))?;
    let mut thrift = Thrift(BufReader::new(file.take(length.into())));
    let mut id = 0;
    while let Some(kind) = thrift.field(&mut id)? {
        if id == 2 { check_schema(&mut thrift)? } else { thrift.skip(kind, 0)? }
    }
    Ok(())
}

fn check_schema(thrift: &mut Thrift<impl Read>) -> Result<()> {
    let (nodes, _) = thrift.list()?;
    // For each open group, how many children are still to come.
    let mut open: Vec<u64> = Vec::new();
    for _ in 0..nodes {
        let (mut id, mut children) = (0, 0);
        while let Some(kind) = thrift.field(&mut id)? {
            if id == 5 { children = thrift.varint()? >> 1 } else { thrift.skip(kind, 0)? }
        }
        if let Some(siblings) = open.last_mut() {
            *siblings -= 1;
        }
        open.push(children);
        if open.len() > MAX_SCHEMA_DEPTH {
            return Err(Error::unsupported(format!("types nest at most {MAX_TYPE_DEPTH} deep")));
        }
        while open.pop_if(|children| *children == 0).is_some() {}
    }
    if open.is_empty() { Ok(()) } else { Err(Error::invalid("its schema is incomplete")) }
}

struct Thrift<R>(R);

impl<R: Read> Thrift<R> {
    fn byte(&mut self) -> Result<u8> {
        let mut byte = [0];
        self.0.read_exact(&mut byte)?;
        Ok(byte[0])
    }

    fn varint(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Ok(value)
    }

    /// The type of a struct's next field, whose number replaces `id`.
    fn field(&mut self, id: &mut u64) -> Result<Option<u8>> {
        let header = self.byte()?;
        if header & 15 == 0 {
            return Ok(None);
        }
        *id = if header >> 4 == 0 { self.varint()? >> 1 } else { id.wrapping_add((header >> 4).into()) };
        Ok(Some(header & 15))
    }

    /// A list's length and the type of its elements.
    fn list(&mut self) -> Result<(u64, u8)> {
        let header = self.byte()?;
        Ok((if header >> 4 == 15 { self.varint()? } else { (header >> 4).into() }, header & 15))
    }

    /// Knows only the types that Parquet uses.
    fn skip(&mut self, kind: u8, depth: usize) -> Result<()> {
        match kind {
            1 | 2 => {}
            3 => drop(self.byte()?),
            4..=6 => drop(self.varint()?),
            8 => (0..self.varint()?).try_for_each(|_| self.byte().map(drop))?,
            7 => (0..8).try_for_each(|_| self.byte().map(drop))?,
            LIST if depth < MAX_THRIFT_DEPTH => {
                // A boolean takes a byte in a list, but none in a struct.
                let (length, element) = self.list()?;
                (0..length).try_for_each(|_| self.skip(element.max(3), depth + 1))?;
            }
            STRUCT if depth < MAX_THRIFT_DEPTH => {
                while let Some(kind) = self.field(&mut 0)? {
                    self.skip(kind, depth + 1)?;
                }
            }
            _ => return Err(Error::invalid("its footer is malformed")),
        }
        Ok(())
    }
}
