//! The wrapper around every stored object of our own design: one line of text, then the body.
//!
//! ```text
//! tickwell-<kind> <format version> <CRC-32 of the body, 8 hex digits>\n<body>
//! ```
//!
//! A body with binary parts is the length of a JSON header (32 bits, little-endian), the header, and then the parts.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tickwell_model::{Error, ErrorKind, Result};

#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub kind: &'static str,
    /// The newest version that is written or can be read.
    pub version: u32,
}

pub(crate) fn corrupt(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Corrupt, format!("corrupt: {cause}"))
}

impl Format {
    pub fn wrap(self, parts: &[&[u8]]) -> Bytes {
        let mut checksum = crc32fast::Hasher::new();
        parts.iter().for_each(|part| checksum.update(part));
        let line = format!("tickwell-{} {} {:08x}\n", self.kind, self.version, checksum.finalize());
        let mut object = Vec::with_capacity(line.len() + parts.iter().map(|part| part.len()).sum::<usize>());
        object.extend_from_slice(line.as_bytes());
        parts.iter().for_each(|part| object.extend_from_slice(part));
        object.into()
    }

    pub fn unwrap(self, object: &Bytes) -> Result<Bytes> {
        let foreign = || corrupt(format_args!("it does not start like a Tickwell {}", self.kind));
        let end = object.iter().take(64).position(|byte| *byte == b'\n').ok_or_else(foreign)?;
        let mut words = std::str::from_utf8(&object[..end]).map_err(|_| foreign())?.split(' ');
        if words.next().and_then(|word| word.strip_prefix("tickwell-")) != Some(self.kind) {
            return Err(foreign());
        }
        self.check_version(
            words.next().and_then(|word| word.parse().ok()).filter(|version| *version > 0).ok_or_else(foreign)?,
        )?;
        let body = object.slice(end + 1..);
        if words.next() != Some(&format!("{:08x}", crc32fast::hash(&body))) {
            return Err(corrupt("its checksum does not match"));
        }
        Ok(body)
    }

    pub fn check_version(self, found: u32) -> Result<()> {
        if found <= self.version {
            return Ok(());
        }
        let Self { kind, version } = self;
        let message = format!(
            "it has {kind} format version {found}, from a newer Tickwell; this release reads up to version {version}"
        );
        Err(Error::new(ErrorKind::Corrupt, message))
    }

    pub fn wrap_with_header(self, header: &impl Serialize, parts: &[&[u8]]) -> Result<Bytes> {
        let header = to_json(header)?;
        let length = (header.len() as u32).to_le_bytes();
        Ok(self.wrap(&[&[&length[..], &header[..]], parts].concat()))
    }

    /// The header, and the parts as one run of bytes.
    pub fn unwrap_with_header<T: DeserializeOwned>(self, object: &Bytes) -> Result<(T, Bytes)> {
        let mut body = self.unwrap(object)?;
        let length = split_off(&mut body, 4)?;
        let header = split_off(&mut body, u32::from_le_bytes([length[0], length[1], length[2], length[3]]) as usize)?;
        Ok((from_json(&header)?, body))
    }
}

/// Takes the first `length` bytes.
pub(crate) fn split_off(bytes: &mut Bytes, length: usize) -> Result<Bytes> {
    if length <= bytes.len() { Ok(bytes.split_to(length)) } else { Err(corrupt("it ends early")) }
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|error| Error::internal(error.to_string()))
}

pub(crate) fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(corrupt)
}
