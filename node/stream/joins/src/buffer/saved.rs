//! One side of a join in a snapshot. It is a record of:
//!
//! ```text
//! columns              a record of the columns that the metrics read, in the order of arrival
//! key, row, time,      for each row in the order of its queue: its key's number, its place in the columns, its time,
//!   isMatched            and whether an equi join has matched it
//! latest, settled      for each key: the greatest time seen, and the time of the last row that left its queue
//! latestOfAll          the greatest time of any key, forgotten ones too
//! ```

use tickwell_script_value::{Dict, Error, NULL_INT, Result, Text, Type, Value, Vector, invalid};

use super::{Buffer, Held, Lane};

pub fn field(record: &Value, name: &str) -> Result<Value> {
    let value = if let Value::Dict(dict) = record { dict.field(name) } else { None };
    value.ok_or_else(|| invalid!("its state has no '{name}'"))
}

fn misfit() -> Error {
    invalid!("its rows do not fit the engine")
}

impl Buffer {
    pub fn save(&self) -> Value {
        let (columns, places) = self.live_rows();
        let queued = || self.lanes.iter().zip(0..).flat_map(|(lane, key)| lane.rows.iter().map(move |row| (key, row)));
        let longs = |values: Vec<i64>| Value::from(Vector::new(Type::Long, values));
        let record = Dict::record([
            ("columns", Dict::record(columns.iter().map(|(name, column)| (name, column.clone().into()))).into()),
            ("key", longs(queued().map(|(key, _)| key).collect())),
            ("row", longs(queued().map(|(_, held)| places[held.row as usize].into()).collect())),
            ("time", longs(queued().map(|(_, held)| held.time).collect())),
            ("isMatched", Vector::from_bools(queued().map(|(_, held)| held.is_matched)).into()),
            ("latest", longs(self.lanes.iter().map(|lane| lane.latest).collect())),
            ("settled", longs(self.lanes.iter().map(|lane| lane.settled).collect())),
            ("latestOfAll", self.latest.into()),
        ]);
        record.into()
    }

    /// A buffer with this one's columns. Its rows count as having arrived `now_ms`.
    pub fn restored(&self, saved: &Value, key_count: usize, now_ms: i64) -> Result<Self> {
        let numbers = |name: &str, count: Option<usize>| {
            let numbers = field(saved, name)?.to_vector()?.ints()?.into_owned();
            if count.is_none_or(|count| count == numbers.len()) { Ok(numbers) } else { Err(misfit()) }
        };
        let (keys, columns) = (numbers("key", None)?, field(saved, "columns")?);
        let count = Some(keys.len());
        let (rows, times, matched) = (numbers("row", count)?, numbers("time", count)?, numbers("isMatched", count)?);
        let column = |(name, held): (&Text, &Vector)| {
            let column = field(&columns, name)?.to_vector()?.conform(held.declared())?;
            column.check_len(keys.len()).map(|()| column)
        };
        let mut buffer = Self::new(self.columns.slice(0..0));
        buffer.store(self.columns.iter().map(column).collect::<Result<_>>()?, keys.len())?;
        buffer.latest = field(saved, "latestOfAll")?.as_int().unwrap_or(NULL_INT);
        let marks = numbers("latest", Some(key_count))?.into_iter().zip(numbers("settled", Some(key_count))?);
        buffer.lanes = marks.map(|(latest, settled)| Lane { latest, settled, ..Lane::default() }).collect();
        let below = |number: i64, end: usize| u32::try_from(number).ok().filter(|at| (*at as usize) < end);
        for at in 0..keys.len() {
            let (key, row) = below(keys[at], key_count).zip(below(rows[at], keys.len())).ok_or_else(misfit)?;
            buffer.push(key, Held { time: times[at], row, is_matched: matched[at] == 1, arrived_ms: now_ms });
        }
        buffer.charge.set(buffer.own_bytes());
        Ok(buffer)
    }
}
