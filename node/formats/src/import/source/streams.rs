//! The readers that a part is read through: progress, decompression, checksums and the bound on expansion.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flate2::CrcReader;
use flate2::read::{DeflateDecoder, MultiGzDecoder};
use tickwell_model::{Error, Result};

use super::too_large;
use crate::Progress;

type Stream = Box<dyn Read + Send>;

/// Reports progress, which never goes back, and so gives the caller its chance to cancel.
pub(crate) struct Meter {
    progress: Progress,
    done: AtomicU64,
    total: AtomicU64,
}

impl Meter {
    pub(crate) fn new(progress: Progress) -> Arc<Self> {
        Arc::new(Self { progress, done: 0.into(), total: 0.into() })
    }

    pub(crate) fn set_total(&self, total: u64) {
        self.total.store(total, Relaxed);
    }

    pub(crate) fn reach(&self, done: u64) -> Result<()> {
        let done = self.done.fetch_max(done, Relaxed).max(done);
        (self.progress)(done, self.total.load(Relaxed))
    }
}

pub(super) struct Metered<R> {
    inner: R,
    meter: Arc<Meter>,
    position: Option<u64>,
}

impl<R> Metered<R> {
    pub(super) fn new(inner: R, meter: Arc<Meter>, position: Option<u64>) -> Self {
        Self { inner, meter, position }
    }
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.position = self.position.map(|position| position + count as u64);
        self.meter.reach(self.position.unwrap_or(0)).map_err(io::Error::other)?;
        Ok(count)
    }
}

pub(super) struct Rationed {
    inner: Stream,
    left: Arc<AtomicU64>,
}

impl Rationed {
    pub(super) fn new(inner: Stream, left: Arc<AtomicU64>) -> Self {
        Self { inner, left }
    }
}

impl Read for Rationed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer).map_err(damaged)?;
        match self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(count as u64)) {
            Ok(_) => Ok(count),
            Err(_) => Err(io::Error::other(too_large("it expands more than a thousandfold; unpack it first"))),
        }
    }
}

/// Blames the file for a decoder's error, and lets our own errors and the system's pass.
fn damaged(error: io::Error) -> io::Error {
    if error.raw_os_error().is_some() || error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
        return error;
    }
    io::Error::other(Error::invalid(format!("the compressed data is truncated or damaged ({error})")))
}

#[derive(Clone, Copy)]
pub(super) enum Layer {
    Gzip,
    Zstd,
    ZipMember { deflated: bool, crc: u32 },
}

impl Layer {
    pub(super) fn unpack(self, inner: Stream) -> io::Result<Stream> {
        Ok(match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(inner)),
            Self::Zstd => Box::new(zstd::Decoder::new(inner)?),
            Self::ZipMember { deflated, crc } => {
                let inner = if deflated { Box::new(DeflateDecoder::new(inner)) } else { inner };
                Box::new(Checked { inner: CrcReader::new(inner), crc })
            }
        })
    }
}

struct Checked {
    inner: CrcReader<Stream>,
    crc: u32,
}

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.inner.read(buffer)? {
            0 if !buffer.is_empty() && self.inner.crc().sum() != self.crc => Err(io::Error::other("wrong checksum")),
            count => Ok(count),
        }
    }
}
