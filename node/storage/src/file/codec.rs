//! Compresses the pages that are encoded here, as the table's `compression` asks.

use parquet::basic::{Compression as Format, ZstdLevel};
use tickwell_model::Compression;

const ZSTD_LEVEL: i32 = 1;

pub(super) enum Codec {
    Uncompressed,
    Lz4,
    Snappy,
    Zstd(zstd::bulk::Compressor<'static>),
}

impl Codec {
    pub fn new(compression: Compression) -> std::io::Result<Self> {
        Ok(match compression {
            Compression::Uncompressed => Self::Uncompressed,
            Compression::Lz4 => Self::Lz4,
            Compression::Snappy => Self::Snappy,
            Compression::Zstd => Self::Zstd(zstd::bulk::Compressor::new(ZSTD_LEVEL)?),
        })
    }

    pub fn format(&self) -> Format {
        match self {
            Self::Uncompressed => Format::UNCOMPRESSED,
            // Parquet has deprecated `LZ4`, on whose framing readers disagree.
            Self::Lz4 => Format::LZ4_RAW,
            Self::Snappy => Format::SNAPPY,
            Self::Zstd(_) => Format::ZSTD(ZstdLevel::default()),
        }
    }

    pub fn compress(&mut self, bytes: &[u8]) -> std::io::Result<Vec<u8>> {
        match self {
            Self::Uncompressed => Ok(bytes.to_vec()),
            Self::Lz4 => Ok(lz4_flex::block::compress(bytes)),
            Self::Snappy => Ok(snap::raw::Encoder::new().compress_vec(bytes)?),
            Self::Zstd(compressor) => compressor.compress(bytes),
        }
    }
}
