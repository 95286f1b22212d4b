//! Options that tune parts of HoraeDB's engine which Tickwell's does not have. They are checked, kept and shown.

use super::{one_of, parse_switch};
use crate::units::parse_bytes;
use crate::{Error, Result};

pub(super) struct Inert {
    pub name: &'static str,
    /// What a table of `ENGINE=Analytic` shows until the option is set.
    pub default: Option<&'static str>,
    /// Gives a value's usual spelling.
    pub read: fn(&str) -> Result<String>,
}

pub(super) const INERT: [Inert; 12] = [
    Inert { name: "arena_block_size", default: Some("2097152"), read: size },
    Inert { name: "compaction_bucket_high", default: None, read: number },
    Inert { name: "compaction_bucket_low", default: None, read: number },
    Inert { name: "compaction_max_threshold", default: None, read: number },
    Inert { name: "compaction_min_sstable_size", default: None, read: size },
    Inert { name: "compaction_min_threshold", default: None, read: number },
    Inert { name: "compaction_strategy", default: Some("default"), read: strategy },
    Inert { name: "compaction_timestamp_resolution", default: None, read: |text| Ok(text.to_owned()) },
    Inert { name: "layered_enable", default: Some("false"), read: |text| Ok(parse_switch(text)?.to_string()) },
    Inert { name: "layered_mutable_switch_threshold", default: Some("3145728"), read: size },
    Inert { name: "memtable_type", default: Some("skiplist"), read: memtable },
    Inert { name: "write_buffer_size", default: Some("33554432"), read: size },
];

/// To HoraeDB, `MB` and its like are powers of 1024.
fn size(text: &str) -> Result<String> {
    Ok(parse_bytes(text.trim().trim_end_matches(['b', 'B']))?.to_string())
}

fn number(text: &str) -> Result<String> {
    let number = text.trim().parse::<f64>().map_err(|_| Error::invalid(format!("'{text}' is not a number")))?;
    Ok(number.to_string())
}

fn strategy(text: &str) -> Result<String> {
    one_of(text, ["default", "size_tiered", "time_window"], |name| name).map(String::from)
}

fn memtable(text: &str) -> Result<String> {
    one_of(text, ["skiplist", "columnar"], |name| name).map(String::from)
}
