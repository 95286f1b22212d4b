//! New vectors from the elements of another.

use std::ops::Range;

use crate::{Data, Element, Result, Vector, memory, parallel, with_elements, with_numbers};

/// A position that reads as null in every vector.
pub const NO_ROW: u32 = u32::MAX;
/// Fewer unused symbols than this are not worth a new base.
const MIN_UNUSED_SYMBOLS: usize = 1024;

fn gather<T: Copy + Default + Send + Sync>(values: &[T], rows: &[u32], null: T) -> Vec<T> {
    parallel::map(rows, |row| values.get(*row as usize).copied().unwrap_or(null))
}

fn element<T: Element>(values: &[T], at: usize) -> T {
    values.get(at).cloned().unwrap_or_else(T::null)
}

impl Vector {
    fn like(&self, data: Data) -> Self {
        Self::from_data(self.ty(), data).with_flavor(self.flavor())
    }

    /// For a part of a vector that is kept for long. Its symbols would hold every text that the whole ever had.
    pub fn with_lean_base(self) -> Self {
        let most = 2 * self.len() + MIN_UNUSED_SYMBOLS;
        self.rebased_above(most)
    }

    pub(crate) fn rebased_above(self, most_symbols: usize) -> Self {
        let rebased = if let Data::Symbol(symbols) = self.data() { symbols.rebased(most_symbols) } else { None };
        rebased.map_or(self, Self::from)
    }

    /// The elements at `rows`. A position past the end gives a null.
    pub fn take(&self, rows: &[u32]) -> Self {
        fn cloned<T: Element>(values: &[T], rows: &[u32]) -> Data {
            T::wrap(rows.iter().map(|row| element(values, *row as usize)).collect())
        }
        self.like(with_numbers!(self.data(), values => Element::wrap(gather(values, rows, Element::null())),
            Data::I128(values) => cloned(values, rows),
            Data::U128(values) => cloned(values, rows),
            Data::Text(values) => cloned(values, rows),
            Data::Blob(values) => cloned(values, rows),
            Data::Any(values) => cloned(values, rows),
            Data::Symbol(symbols) => Data::Symbol(symbols.with_codes(gather(symbols.codes(), rows, 0))),
            Data::Ragged(ragged) => Data::Ragged(ragged.take(rows)),
        ))
    }

    /// The elements in `range`, cut to the vector's length.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let end = range.end.min(self.len());
        let range = range.start.min(end)..end;
        if range.len() == self.len() {
            return self.clone();
        }
        self.like(with_elements!(self.data(), values => Element::wrap(values[range].to_vec()),
            Data::Symbol(symbols) => Data::Symbol(symbols.with_codes(symbols.codes()[range].to_vec())),
            Data::Ragged(ragged) => Data::Ragged(ragged.take(&range.map(|row| row as u32).collect::<Vec<_>>())),
        ))
    }

    /// `len` copies of one element.
    pub fn repeat_row(&self, at: usize, len: usize) -> Result<Self> {
        let row_bytes = self.as_ragged().map_or(0, |ragged| ragged.row(at).bytes());
        memory::admit(len, self.width() + row_bytes)?;
        Ok(self.like(with_elements!(self.data(), values => Element::wrap(vec![element(values, at); len]),
            Data::Symbol(symbols) => {
                Data::Symbol(symbols.with_codes(vec![symbols.codes().get(at).copied().unwrap_or(0); len]))
            }
            Data::Ragged(ragged) => Data::Ragged(ragged.take(&vec![at as u32; len])),
        )))
    }

    pub fn reversed(&self) -> Self {
        self.take(&(0..self.len() as u32).rev().collect::<Vec<_>>())
    }

    /// The positions of the elements that are neither zero nor null.
    pub fn true_rows(&self) -> Result<Vec<u32>> {
        let truths = self.cast(crate::Type::Bool)?;
        let truths = truths.as_slice::<i8>().unwrap_or_default();
        // One slot more than needed lets the loop write without a branch.
        let mut rows = vec![0; truths.iter().filter(|truth| **truth > 0).count() + 1];
        let mut found = 0;
        for (row, truth) in truths.iter().enumerate() {
            rows[found] = row as u32;
            found += usize::from(*truth > 0);
        }
        rows.truncate(found);
        Ok(rows)
    }
}
