//! Chooses the keys that an engine forgets, by the last result of each.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Expr, Operator};
use tickwell_script_value::{Call, Declared, Result, Type, Value, Vector, ensure};
use tickwell_stream_core::{KeyIndex, Metric, now_ms};

use crate::shape::Shape;

/// A purge moves every state, which fewer than one key in this many is not worth.
const LEAST_SHARE: usize = 10;

pub(crate) struct Purge {
    condition: Expr,
    period_ms: i64,
    checked_ms: i64,
    /// Each result, with a row for each key.
    latest: Vec<Vector>,
}

/// An optional argument of one condition or more, all of which must hold.
pub(crate) fn condition(call: &mut Call, name: &str) -> Result<Option<Expr>> {
    let at = call.at(name);
    let conditions = if call.given(at) { Metric::read(call, at)? } else { Vec::new() };
    Ok(conditions.into_iter().map(|metric| metric.expression).reduce(|a, b| Expr::binary(Operator::And, a, b)))
}

impl Purge {
    pub fn read(call: &mut Call, keys: &KeyIndex, shape: &Shape, results: &[Declared]) -> Result<Option<Self>> {
        let seconds = call.optional(call.at("keyPurgeFreqInSecond"), Call::count)?.unwrap_or(0);
        let Some(condition) = condition(call, "keyPurgeFilter")? else {
            ensure!(seconds == 0, "keyPurgeFreqInSecond needs a keyPurgeFilter");
            return Ok(None);
        };
        ensure!(!keys.positions().is_empty(), "keyPurgeFilter needs a keyColumn");
        let latest = results.iter().map(|declared| Vector::empty(*declared)).collect();
        let purge = Self { condition, period_ms: seconds as i64 * 1000, checked_ms: now_ms(), latest };
        purge.kept(keys, shape, Interpreter::of(call)?)?;
        Ok(Some(purge))
    }

    pub fn note(&mut self, ids: &[u32], key_count: usize, results: &[Vector]) -> Result<()> {
        self.latest.iter_mut().zip(results).try_for_each(|(latest, result)| {
            pad(latest, key_count)?;
            latest.scatter(ids, result)
        })
    }

    /// The keys to keep, if it is time to forget others.
    pub fn due(
        &mut self,
        now_ms: i64,
        keys: &KeyIndex,
        shape: &Shape,
        interpreter: &mut Interpreter,
    ) -> Result<Option<Vec<u32>>> {
        if now_ms - self.checked_ms < self.period_ms {
            return Ok(None);
        }
        self.checked_ms = now_ms;
        let kept = self.kept(keys, shape, interpreter)?;
        if (keys.len() - kept.len()) * LEAST_SHARE < keys.len() {
            return Ok(None);
        }
        self.latest.iter_mut().for_each(|latest| *latest = latest.take(&kept).with_lean_base());
        Ok(Some(kept))
    }

    fn kept(&self, keys: &KeyIndex, shape: &Shape, interpreter: &mut Interpreter) -> Result<Vec<u32>> {
        let rows = shape.layout.conform(&shape.arrange(keys.columns().to_vec(), (0, 0), self.latest.clone())?)?;
        let (len, rows_per_key) = (rows.rows(), shape.names.as_ref().map_or(1, Vector::len));
        let holds = interpreter
            .evaluate_in(&self.condition, Arc::new(rows))
            .map_err(|error| error.context("keyPurgeFilter"))?;
        let holds = if holds.as_scalar().is_some() { Vector::filled(&holds, len)? } else { holds.to_vector()? };
        let fits = holds.declared() == Type::Bool.into() && holds.len() == len;
        ensure!(fits, "keyPurgeFilter must give true or false for each row of outputTable");
        let of_keys = holds.as_slice::<i8>().unwrap_or_default().chunks(rows_per_key).zip(0..);
        Ok(of_keys.filter(|(truths, _)| truths.iter().any(|truth| *truth <= 0)).map(|(_, id)| id).collect())
    }

    pub fn bytes(&self) -> usize {
        self.latest.iter().map(Vector::bytes).sum()
    }

    pub fn save(&self) -> Value {
        Value::tuple(self.latest.iter().cloned().map(Value::from))
    }

    pub fn restore(&mut self, saved: &Value, key_count: usize) -> Result<()> {
        let columns = saved.as_tuple().unwrap_or_default();
        ensure!(columns.len() == self.latest.len(), "its last results do not fit the engine");
        self.latest.iter_mut().zip(columns).try_for_each(|(latest, saved)| {
            *latest = saved.to_vector()?.conform(latest.declared())?;
            pad(latest, key_count)
        })
    }
}

fn pad(latest: &mut Vector, key_count: usize) -> Result<()> {
    match key_count.saturating_sub(latest.len()) {
        0 => Ok(()),
        more => latest.extend(&Vector::nulls(latest.declared(), more)?),
    }
}
