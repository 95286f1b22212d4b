//! Cached tables: the result of a function, which is called again when the table is read after a while.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::source::{Filter, Scan, Source};
use tickwell_script_value::{Call, Context, Error, Frame, Function, Library, Result, Table, Value, Vector, bail};

use crate::forms::positive;
use crate::search::lookup;

pub fn register(library: &mut Library) {
    library.add("cachedTable(updateFunc, retentionSeconds)", cached_table);
}

struct Cached {
    update: Function,
    retention: Duration,
    session: Mutex<Box<dyn Context + Send>>,
    latest: Mutex<(Instant, Frame)>,
}

fn load(session: &mut dyn Context, update: &Function) -> Result<(Instant, Frame)> {
    match session.call(update, &mut [])? {
        Value::Table(table) => Ok((Instant::now(), table.frame()?)),
        other => bail!("updateFunc must return a table, not {}", other.type_name()),
    }
}

fn cached_table(call: &mut Call) -> Result<Value> {
    let (update, retention) = (call.function(0)?, Duration::from_secs(positive(call, 1)? as u64));
    let (latest, session) = (Mutex::new(load(call.context, &update)?), Mutex::new(call.context.detach()?));
    Ok(Table::from_source(Arc::new(Cached { update, retention, session, latest })).into())
}

impl Cached {
    /// While an update runs, other readers get the rows from before it. So does the function itself.
    fn frame(&self) -> Result<Frame> {
        if let Some(mut session) = self.session.try_lock() {
            let stale = self.latest.lock().0.elapsed() >= self.retention;
            if stale {
                let fresh = load(&mut **session, &self.update)?;
                *self.latest.lock() = fresh;
            }
        }
        Ok(self.latest.lock().1.clone())
    }
}

/// Which rows pass all of the filters, or with [`Binary::Or`] any.
fn passing(frame: &Frame, filters: &[Filter], combine: Binary) -> Result<Vector> {
    let start = Vector::filled(&(combine == Binary::And).into(), frame.rows())?;
    filters.iter().try_fold(start, |passed, filter| {
        let compare = |column: Vector, op: &Binary, value: Vector| ops::binary_vectors(*op, column, value);
        let truths = match filter {
            Filter::Compare(name, op, value) => compare(frame.column(name)?.clone(), op, value.clone().into())?,
            Filter::CompareAs(name, op, value) => {
                compare(frame.column(name)?.cast(value.ty())?, op, value.clone().into())?
            }
            Filter::In(name, values) => lookup::contains(values, frame.column(name)?)?,
            Filter::Not(inner) => {
                ops::not(passing(frame, std::slice::from_ref(inner), Binary::And)?.into())?.to_vector()?
            }
            Filter::And(inner) => passing(frame, inner, Binary::And)?,
            Filter::Or(inner) => passing(frame, inner, Binary::Or)?,
            Filter::Partition(..) => bail!("a cached table has no partitions"),
        };
        ops::binary_vectors(combine, passed, truths)
    })
}

impl Source for Cached {
    fn type_name(&self) -> String {
        "CACHED TABLE".to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(self.frame()?.slice(0..0))
    }

    fn rows(&self) -> Result<usize> {
        Ok(self.frame()?.rows())
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        let whole = self.frame()?;
        let mut frame = match &scan.columns {
            Some(names) => whole.select(&names.iter().map(|name| whole.position(name)).collect::<Result<Vec<_>>>()?)?,
            None => whole.clone(),
        };
        if !scan.filters.is_empty() {
            frame = frame.take(&passing(&whole, &scan.filters, Binary::And)?.true_rows()?);
        }
        Ok(frame.slice(0..scan.limit.unwrap_or(usize::MAX)))
    }

    fn append(&self, _: Frame) -> Result<usize> {
        Err(Error::unsupported("a cached table is read-only"))
    }
}
