//! Collects one column of a `VALUES` list. Entries of one kind are converted together, then put back in their order.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Float64Array, Int64Array, StringBuilder, UInt64Array, new_null_array,
};
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use tickwell_model::{Coerced, Error, Result, coerce};

/// Where the literals of each kind stand among the sources. The arrays of [`ColumnBuilder::each_run`] follow them.
const NULLS: usize = 0;
const BOOLEANS: usize = 1;
const INTEGERS: usize = 2;
const UNSIGNED: usize = 3;
const FLOATS: usize = 4;
const TEXTS: usize = 5;

pub(super) struct ColumnBuilder<'a> {
    to: &'a DataType,
    booleans: Vec<bool>,
    integers: Vec<i64>,
    unsigned: Vec<u64>,
    floats: Vec<f64>,
    texts: StringBuilder,
    computed: Vec<ArrayRef>,
    /// For each entry, its source and its place there.
    entries: Vec<(usize, usize)>,
    truncated: usize,
}

impl<'a> ColumnBuilder<'a> {
    pub fn new(to: &'a DataType, entries: usize) -> Self {
        Self {
            to,
            booleans: Vec::new(),
            integers: Vec::new(),
            unsigned: Vec::new(),
            floats: Vec::new(),
            texts: StringBuilder::with_capacity(0, 0),
            computed: Vec::new(),
            entries: Vec::with_capacity(entries),
            truncated: 0,
        }
    }

    pub fn null(&mut self) {
        self.entries.push((NULLS, 0));
    }

    pub fn boolean(&mut self, value: bool) {
        self.entries.push((BOOLEANS, push(&mut self.booleans, value)));
    }

    pub fn text(&mut self, value: &str) {
        self.entries.push((TEXTS, arrow::array::ArrayBuilder::len(&self.texts)));
        self.texts.append_value(value);
    }

    pub fn number(&mut self, negative: bool, digits: &str) -> Result<()> {
        let sign = if negative { "-" } else { "" };
        // A float would lose a decimal's last digits, and a string's spelling.
        if self.to.is_string() || (self.to.is_decimal() && !digits.contains(['e', 'E'])) {
            self.text(&format!("{sign}{digits}"));
            return Ok(());
        }
        let whole = digits.parse::<u64>().ok().filter(|_| !self.to.is_floating());
        let signed =
            whole.and_then(|whole| i64::try_from(if negative { -i128::from(whole) } else { whole.into() }).ok());
        let entry = match (signed, whole) {
            (Some(value), _) => (INTEGERS, push(&mut self.integers, value)),
            (None, Some(value)) if !negative => (UNSIGNED, push(&mut self.unsigned, value)),
            _ => {
                // Beyond 2^53 a float no longer tells one whole number from the next.
                let limit = if self.to.is_integer() || self.to.is_temporal() { (1u64 << 53) as f64 } else { f64::MAX };
                let value = digits.parse::<f64>().ok().filter(|value| *value <= limit);
                let value =
                    value.ok_or_else(|| Error::invalid(format!("the value {sign}{digits:.40} is out of range")))?;
                (FLOATS, push(&mut self.floats, if negative { -value } else { value }))
            }
        };
        self.entries.push(entry);
        Ok(())
    }

    /// An entry with a value for each row of parameters. `counted`: whether rounding its times deserves a warning.
    pub fn each_run(&mut self, values: &ArrayRef, counted: bool) -> Result<()> {
        let Coerced { array, truncated } = coerce(values, self.to)?;
        self.truncated += if counted { truncated } else { 0 };
        self.entries.push((TEXTS + 1 + push(&mut self.computed, array), 0));
        Ok(())
    }

    /// All entries for the first of `runs` rows of parameters, then all for the second, and so on.
    pub fn finish(mut self, runs: usize) -> Result<Coerced> {
        let literals: [ArrayRef; TEXTS] = [
            Arc::new(BooleanArray::from(self.booleans)),
            Arc::new(Int64Array::from(self.integers)),
            Arc::new(UInt64Array::from(self.unsigned)),
            Arc::new(Float64Array::from(self.floats)),
            Arc::new(self.texts.finish()),
        ];
        let mut sources = vec![new_null_array(self.to, 1)];
        for literals in literals {
            if literals.is_empty() {
                sources.push(Arc::clone(&sources[NULLS]));
            } else {
                let Coerced { array, truncated } = coerce(&literals, self.to)?;
                self.truncated += truncated * runs;
                sources.push(array);
            }
        }
        sources.extend(self.computed);
        let array = match self.entries.as_slice() {
            [(only, _)] if *only > TEXTS => Arc::clone(&sources[*only]),
            [(first, _), rest @ ..]
                if runs == 1 && *first != NULLS && rest.iter().all(|(source, _)| source == first) =>
            {
                Arc::clone(&sources[*first])
            }
            entries => {
                let run =
                    |run| entries.iter().map(move |&(source, at)| (source, if source > TEXTS { run } else { at }));
                let sources: Vec<&dyn Array> = sources.iter().map(AsRef::as_ref).collect();
                interleave(&sources, &(0..runs).flat_map(run).collect::<Vec<_>>())?
            }
        };
        Ok(Coerced { array, truncated: self.truncated })
    }
}

fn push<T>(values: &mut Vec<T>, value: T) -> usize {
    values.push(value);
    values.len() - 1
}
