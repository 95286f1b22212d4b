//! What one column of results holds for a window without rows.

use hashbrown::HashMap;
use tickwell_script_value::{Call, Declared, NO_ROW, Result, Type, Value, Vector, bail, ensure};
use tickwell_stream_core::saved::Record;

pub enum Fill {
    Null,
    /// One value.
    Constant(Vector),
    /// The last result of each key.
    Previous(Vector),
}

impl Fill {
    /// The argument `fill` as one item for all metrics or one for each. It is empty for 'none'.
    pub fn read(call: &Call) -> Result<Vec<Value>> {
        let fill = call.arg(call.at("fill"));
        if fill.is_void() || fill.as_str().is_some_and(|word| word.eq_ignore_ascii_case("none")) {
            return Ok(Vec::new());
        }
        let items: Vec<Value> = call.vector(call.at("fill"))?.iter().collect();
        ensure!(!items.is_empty(), "fill is empty");
        Ok(items)
    }

    pub fn new(item: &Value, column: Declared) -> Result<Self> {
        let constant = || Vector::filled(item, 1)?.conform(column).map_err(|error| error.context("fill"));
        Ok(match item.as_str().map(str::to_lowercase).as_deref() {
            Some("null") => Self::Null,
            Some("ffill") => Self::previous(column),
            Some("none") => bail!("fill is 'none' for all metrics or for none"),
            _ => Self::Constant(constant()?),
        })
    }

    pub fn previous(column: Declared) -> Self {
        // A vector of symbols would keep every text that it has ever held.
        Self::Previous(Vector::empty(if column == Type::Symbol.into() { Type::String.into() } else { column }))
    }

    /// A value for each of `keys`, given the `results` of those whose windows have rows.
    pub fn apply(&mut self, mut results: Vector, keys: &[u32], has_rows: &[bool]) -> Result<Vector> {
        let (count, mut next) = (results.len() as u32, 0..);
        let mut picks: Vec<u32> =
            has_rows.iter().map(|has| has.then(|| next.next()).flatten().unwrap_or(NO_ROW)).collect();
        match self {
            Self::Null => {}
            Self::Constant(value) => {
                picks.iter_mut().for_each(|pick| *pick = count.min(*pick));
                results.extend(value)?;
            }
            Self::Previous(previous) => {
                let mut latest = HashMap::new();
                for ((pick, key), remembered) in picks.iter_mut().zip(keys).zip(count..) {
                    if *pick == NO_ROW {
                        *pick = latest.get(key).copied().unwrap_or(remembered);
                    }
                    latest.insert(*key, *pick);
                }
                results.extend(&previous.take(keys))?;
                let missing = keys.iter().max().map_or(0, |last| (*last as usize + 1).saturating_sub(previous.len()));
                previous.extend(&Vector::nulls(previous.declared(), missing)?)?;
                let (keys, rows): (Vec<u32>, Vec<u32>) = latest.into_iter().unzip();
                previous.scatter(&keys, &results.take(&rows))?;
            }
        }
        Ok(results.take(&picks))
    }

    fn remembered(&mut self) -> Option<&mut Vector> {
        if let Self::Previous(previous) = self { Some(previous) } else { None }
    }

    pub(super) fn retain_keys(&mut self, kept: &[u32]) {
        self.remembered().into_iter().for_each(|previous| *previous = previous.take(kept));
    }

    /// A tuple of what each `ffill` remembers.
    pub fn save_all<'a>(fills: impl Iterator<Item = &'a Self>) -> Value {
        Value::tuple(
            fills.filter_map(|fill| if let Self::Previous(held) = fill { Some(held.clone().into()) } else { None }),
        )
    }

    pub fn restore_all<'a>(fills: impl Iterator<Item = &'a mut Self>, record: &Record, field: &str) -> Result<()> {
        let remembered: Vec<&mut Vector> = fills.filter_map(Self::remembered).collect();
        for (saved, values) in record.tuple(field, remembered.len())?.iter().zip(remembered) {
            *values = saved.to_vector()?.conform(values.declared())?;
        }
        Ok(())
    }
}
