//! One side of a join in a snapshot. It is a record of:
//!
//! ```text
//! columns              a record of the columns that the metrics read, in the order of arrival
//! key, row, time,      for each row in the order of its queue: its key's number, its place in the columns, its time,
//!   isMatched            and whether an equi join has matched it
//! latest, settled      for each key: the greatest time seen, and the time of the last row that left its queue
//! latestOfAll          the greatest time of any key, forgotten ones too
//! ```

use tickwell_script_value::{Dict, NULL_INT, Result, Text, Value, Vector};
use tickwell_stream_core::saved::{Record, damaged, longs};

use super::{Buffer, Held, Lane};

impl Buffer {
    pub fn save(&self) -> Value {
        let (columns, places) = self.live_rows();
        let queued = || self.lanes.iter().zip(0..).flat_map(|(lane, key)| lane.rows.iter().map(move |row| (key, row)));
        let record = Dict::record([
            ("columns", Dict::record(columns.iter().map(|(name, column)| (name, column.clone().into()))).into()),
            ("key", longs(queued().map(|(key, _)| key))),
            ("row", longs(queued().map(|(_, held)| places[held.row as usize].into()))),
            ("time", longs(queued().map(|(_, held)| held.time))),
            ("isMatched", Vector::from_bools(queued().map(|(_, held)| held.is_matched)).into()),
            ("latest", longs(self.lanes.iter().map(|lane| lane.latest))),
            ("settled", longs(self.lanes.iter().map(|lane| lane.settled))),
            ("latestOfAll", self.latest.into()),
        ]);
        record.into()
    }

    /// A buffer with this one's columns. Its rows count as having arrived `now_ms`.
    pub fn restored(&self, saved: &Record, key_count: usize, now_ms: i64) -> Result<Self> {
        let (keys, columns) = (saved.ids("key", key_count)?, saved.part("columns")?);
        let (rows, count) = (saved.ids("row", keys.len())?, Some(keys.len()));
        let (times, matched) = (saved.longs("time", count)?, saved.longs("isMatched", count)?);
        if rows.len() != keys.len() {
            return Err(damaged("row"));
        }
        let column = |(name, held): (&Text, &Vector)| {
            let column = columns.value(name)?.to_vector()?.conform(held.declared())?;
            column.check_len(keys.len()).map(|()| column)
        };
        let mut buffer = Self::new(self.columns.slice(0..0));
        buffer.store(self.columns.iter().map(column).collect::<Result<_>>()?, keys.len())?;
        buffer.latest = saved.long("latestOfAll")?.unwrap_or(NULL_INT);
        let marks = saved.longs("latest", Some(key_count))?.into_iter().zip(saved.longs("settled", Some(key_count))?);
        buffer.lanes = marks.map(|(latest, settled)| Lane { latest, settled, ..Lane::default() }).collect();
        for (at, (key, row)) in keys.into_iter().zip(rows).enumerate() {
            buffer.push(key, Held { time: times[at], row, is_matched: matched[at] == 1, arrived_ms: now_ms });
        }
        buffer.charge.set(buffer.own_bytes());
        Ok(buffer)
    }
}
