//! The options that shape a table's Parquet files.

use serde::{Deserialize, Serialize};

use super::{is_default, one_of};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StorageFormat {
    /// Columnar, for a table that has not chosen.
    #[default]
    Auto,
    Columnar,
    /// The rows of a series are collapsed into lists.
    Hybrid,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Compression {
    #[default]
    Zstd,
    Lz4,
    Snappy,
    Uncompressed,
}

impl StorageFormat {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "AUTO",
            Self::Columnar => "COLUMNAR",
            Self::Hybrid => "HYBRID",
        }
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        one_of(text, [Self::Auto, Self::Columnar, Self::Hybrid], Self::name)
    }
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Self::Zstd => "ZSTD",
            Self::Lz4 => "LZ4",
            Self::Snappy => "SNAPPY",
            Self::Uncompressed => "UNCOMPRESSED",
        }
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        one_of(text, [Self::Zstd, Self::Lz4, Self::Snappy, Self::Uncompressed], Self::name)
    }
}

/// A change applies to the files that are written after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileOptions {
    #[serde(default, skip_serializing_if = "is_default")]
    pub storage_format: StorageFormat,
    #[serde(default, skip_serializing_if = "is_default")]
    pub compression: Compression,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub row_group_rows: Option<u32>,
}

impl FileOptions {
    /// Fewer would make a file's index larger than its rows.
    pub const MIN_ROW_GROUP_ROWS: u32 = 100;
    pub const MAX_ROW_GROUP_ROWS: u32 = 10_000_000;

    /// A number outside the range becomes its nearest end.
    pub(super) fn parse_row_group_rows(text: &str) -> Result<u32> {
        let rows: u64 = text.trim().parse().map_err(|_| Error::invalid(format!("'{text}' is not a number of rows")))?;
        Ok(rows.clamp(Self::MIN_ROW_GROUP_ROWS.into(), Self::MAX_ROW_GROUP_ROWS.into()) as u32)
    }
}
