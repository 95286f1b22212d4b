//! A data view: the latest row of each key, whose changes also go to an output table.

mod functions;
mod output;

use std::sync::{Arc, Weak};

use hashbrown::HashSet;
use tickwell_script_value::source::{Scan, Source};
use tickwell_script_value::{
    Error, Frame, NULL_INT, Result, Scalar, Table, Text, Value, Vector, display, ensure, invalid, report,
};
use tickwell_stream_core::{Gate, Handle, Nameplate, Stat, Status, Stop, Streams, now_ms};

pub use self::functions::{register, statuses};
use self::output::{Operation, Writer};

type Key = Vec<Scalar>;

pub struct DataView {
    plate: Nameplate,
    itself: Weak<Self>,
    streams: Arc<Streams>,
    /// A keyed table, which readers use without the gate.
    items: Table,
    layout: Frame,
    keys: Vec<usize>,
    /// The column that gets the system time.
    stamped: Option<usize>,
    output: Table,
    has_operations: bool,
    throttle_ms: Option<i64>,
    /// Held through a change and its output, so that changes leave in order.
    writer: Gate<Writer>,
    stop: Stop,
    status: Status,
}

impl DataView {
    fn key_at(&self, rows: &Frame, row: usize) -> Key {
        self.keys.iter().map(|at| rows.columns()[*at].scalar(row)).collect()
    }

    fn change<T>(&self, edit: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        self.writer.enter(|writer| match self.stop.is_set() {
            true => Err(Error::not_found(format!("the data view '{}' has been dropped", self.plate.name))),
            false => edit(writer).inspect_err(|error| self.status.record(&self.plate.name, error)),
        })
    }

    fn stamp(&self, rows: &mut Frame) -> Result<()> {
        let Some(at) = self.stamped else { return Ok(()) };
        let now = report::time(Some(now_ms())).cast(self.layout.columns()[at].ty())?;
        rows.columns_mut()[at] = Vector::filled(&now.into(), rows.rows())?;
        Ok(())
    }

    fn put(&self, writer: &mut Writer, mut rows: Frame) -> Result<()> {
        self.stamp(&mut rows)?;
        let mut added = HashSet::new();
        let operations = (0..rows.rows()).map(|row| {
            let key = self.key_at(&rows, row);
            Ok(if self.items.find_key(&key)?.is_none() && added.insert(key) {
                Operation::Add
            } else {
                Operation::Update
            })
        });
        let operations = operations.collect::<Result<Vec<_>>>()?;
        self.items.append(&rows)?;
        self.publish(writer, &rows, &operations)
    }

    /// One value for each of the columns, as rows: a scalar or a vector for one column, and a tuple of those for more.
    fn rows_of(&self, columns: &[usize], values: &Value, what: &str) -> Result<Frame> {
        let is_wrapped = columns.len() > 1 || values.as_tuple().is_some_and(|items| items.len() == 1);
        let values = if is_wrapped { values.to_vector()?.iter().collect() } else { vec![values.clone()] };
        ensure!(values.len() == columns.len(), "{what} must have {} parts, not {}", columns.len(), values.len());
        self.layout.select(columns)?.conform_values(&values).map_err(|error| error.context(what))
    }

    /// The positions of the items that have these keys, which must all be there.
    fn find(&self, keys: &Value) -> Result<Vec<u32>> {
        let keys = self.rows_of(&self.keys, keys, "keys")?;
        let position = |row: usize| {
            let key: Key = keys.columns().iter().map(|column| column.scalar(row)).collect();
            let shown = || key.iter().map(display::quoted).collect::<Vec<_>>().join(", ");
            let found = self.items.find_key(&key)?.map(|at| at as u32);
            found.ok_or_else(|| invalid!("the data view '{}' has no key {}", self.plate.name, shown()))
        };
        (0..keys.rows()).map(position).collect()
    }

    fn update(&self, keys: &Value, names: &[Text], values: &Value) -> Result<()> {
        let columns = names.iter().map(|name| self.layout.position(name)).collect::<Result<Vec<_>>>()?;
        let is_fixed = |at: &usize| self.keys.contains(at) || self.stamped == Some(*at);
        ensure!(!columns.iter().any(is_fixed), "a key column or the system time cannot be updated");
        let values = self.rows_of(&columns, values, "newValues")?;
        self.change(|writer| {
            let mut rows = self.items.frame()?.take(&self.find(keys)?);
            let (given, wanted) = (values.rows(), rows.rows());
            ensure!(given == wanted || given == 1, "newValues has {given} values for {wanted} keys");
            for (at, column) in columns.iter().zip(values.columns()) {
                rows.columns_mut()[*at] =
                    if given == wanted { column.clone() } else { column.repeat_row(0, wanted)? };
            }
            self.put(writer, rows)
        })
    }

    fn remove(&self, keys: &Value) -> Result<()> {
        self.change(|writer| {
            let (mut doomed, mut seen) = (self.find(keys)?, HashSet::new());
            doomed.retain(|row| seen.insert(*row));
            let mut rows = self.items.change(|items| {
                let kept: Vec<u32> = (0..items.rows() as u32).filter(|row| !seen.contains(row)).collect();
                Ok(std::mem::replace(items, items.take(&kept)).take(&doomed))
            })?;
            self.stamp(&mut rows)?;
            self.publish(writer, &rows, &vec![Operation::Delete; doomed.len()])
        })
    }
}

impl Source for DataView {
    fn type_name(&self) -> String {
        self.items.type_name()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(self.layout.clone())
    }

    fn schema_entries(&self) -> Result<Vec<(Text, Value)>> {
        Ok(vec![("keyColumn".into(), Vector::from_texts(self.items.key_names()).into())])
    }

    fn rows(&self) -> Result<usize> {
        self.items.rows()
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        scan.apply(&self.items.frame()?)
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        let count = rows.rows();
        if let Some(at) = self.stamped.filter(|at| (0..count).any(|row| !rows.columns()[*at].is_null(row))) {
            let column = &self.layout.names()[at];
            return Err(invalid!("with useSystemTime the data view fills '{column}' itself; leave that column out"));
        }
        self.change(|writer| self.put(writer, rows)).map(|()| count)
    }

    fn filled_column(&self) -> Option<usize> {
        self.stamped
    }

    fn is_in_memory(&self) -> bool {
        true
    }
}

impl Handle for DataView {
    fn plate(&self) -> &Nameplate {
        &self.plate
    }

    fn stat(&self) -> Stat {
        let items = self.items.frame().unwrap_or_default();
        let index_bytes = self.items.index_bytes();
        let rest = vec![
            ("lastErrorMessage", self.status.message()),
            ("lastErrorTimestamp", self.status.time()),
            ("keyColumns", self.items.key_names().join(" ").into()),
            ("outputTableName", self.output.name().into()),
            ("useSystemTime", self.stamped.is_some().into()),
            ("throttle", self.throttle_ms.unwrap_or(NULL_INT).into()),
            ("numItems", (items.rows() as i64).into()),
            ("memoryUsed", ((items.columns().iter().map(Vector::bytes).sum::<usize>() + index_bytes) as i64).into()),
        ];
        self.plate.stat("OK", rest)
    }

    fn close(&self) {
        self.write_last();
        self.stop.set();
        _ = self.items.change(|items| Ok(std::mem::replace(items, self.layout.clone())));
    }
}
