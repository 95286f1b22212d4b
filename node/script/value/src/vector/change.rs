//! Changing a vector in place. Its buffer is copied first if another value shares it.

use std::sync::Arc;

use crate::{
    Blob, Data, Element, NULL_INT, NULL_REAL, Number, Result, Scalar, Text, Value, Vector, ensure, memory,
    with_elements,
};

impl Data {
    pub(crate) fn push(&mut self, scalar: Scalar) {
        self.put(None, scalar);
    }

    /// Appends or overwrites with a scalar that already has the buffer's type.
    fn put(&mut self, at: Option<usize>, scalar: Scalar) {
        fn put<T>(values: &mut Vec<T>, at: Option<usize>, value: T) {
            match at {
                Some(at) => values[at] = value,
                None => values.push(value),
            }
        }
        let int = || match &scalar {
            Scalar::Int(_, value) => *value,
            Scalar::Decimal(_, digits) => i64::try_from(*digits).unwrap_or(NULL_INT),
            _ => NULL_INT,
        };
        // NaN and the infinities are kept, as a client may have sent them.
        let real = || if let Scalar::Real(_, value) = &scalar { *value } else { NULL_REAL };
        match self {
            Self::I8(values) => put(values, at, Number::from_int(int())),
            Self::I16(values) => put(values, at, Number::from_int(int())),
            Self::I32(values) => put(values, at, Number::from_int(int())),
            Self::I64(values) => put(values, at, int()),
            Self::F32(values) => put(values, at, if real() == NULL_REAL { f32::NULL } else { real() as f32 }),
            Self::F64(values) => put(values, at, real()),
            Self::I128(values) => put(values, at, if let Scalar::Decimal(_, n) = scalar { n } else { i128::MIN }),
            Self::U128(values) => put(values, at, if let Scalar::Bits(_, bits) = scalar { bits } else { 0 }),
            Self::Text(values) => put(values, at, if let Scalar::Text(_, text) = scalar { text } else { Text::new() }),
            Self::Blob(values) => put(values, at, if let Scalar::Blob(bytes) = scalar { bytes } else { Blob::new() }),
            Self::Any(items) => put(items, at, scalar.into()),
            Self::Symbol(symbols) => {
                let code = symbols.intern(scalar.as_str().unwrap_or_default());
                put(symbols.codes_mut(), at, code);
            }
            Self::Ragged(_) => debug_assert!(false, "an array vector takes rows"),
        }
    }
}

impl Vector {
    /// Edits the buffer, which must stay of the same kind.
    pub fn change<T>(&mut self, edit: impl FnOnce(&mut Data) -> T) -> T {
        let inner = Arc::make_mut(&mut self.0);
        let result = edit(&mut inner.data);
        inner.recount();
        result
    }

    /// The buffer, if it is of `T`.
    pub fn as_mut_slice<T: Element>(&mut self) -> Option<&mut [T]> {
        self.as_slice::<T>()?;
        T::of_mut(&mut Arc::make_mut(&mut self.0).data).map(Vec::as_mut_slice)
    }

    /// Takes the buffer, if it is of `T` and no other value shares it.
    pub fn steal<T: Element>(&mut self) -> Option<Vec<T>> {
        T::of_mut(&mut Arc::get_mut(&mut self.0)?.data).map(std::mem::take)
    }

    /// Makes room for `more` elements, which the caller has admitted.
    pub fn reserve(&mut self, more: usize) {
        self.change(|data| {
            with_elements!(data, values => values.reserve(more),
                Data::Symbol(symbols) => symbols.codes_mut().reserve(more),
                Data::Ragged(_) => {}
            )
        });
    }

    /// Appends one element: a scalar, any item of a tuple, or a row of an array vector.
    pub fn push(&mut self, value: Value) -> Result<()> {
        if self.len().is_power_of_two() {
            memory::admit(self.len(), self.width())?;
        }
        match value {
            Value::Scalar(scalar) if self.is_flat() => {
                let scalar = scalar.conform(self.ty())?;
                self.change(|data| data.push(scalar));
                Ok(())
            }
            other => self.extend(&Self::tuple(vec![other])),
        }
    }

    /// Appends all elements of `other`, converted as by [`Self::conform`], or none of them.
    pub fn extend(&mut self, other: &Self) -> Result<()> {
        fn extend<T: Element>(values: &mut Vec<T>, other: &Data) {
            values.extend_from_slice(T::of(other).unwrap_or_default());
        }
        let other = other.conform(self.declared())?;
        ensure!(self.len() + other.len() <= memory::MAX_LEN, "a vector has at most {} elements", memory::MAX_LEN);
        memory::admit(other.len(), self.width())?;
        self.change(|data| match (data, other.data()) {
            (Data::Symbol(symbols), Data::Symbol(more)) => {
                symbols.extend(more);
                Ok(())
            }
            (Data::Ragged(ragged), Data::Ragged(more)) => ragged.extend(more),
            (data, more) => {
                with_elements!(data, values => extend(values, more), _ => {});
                Ok(())
            }
        })
    }

    /// Overwrites one element.
    pub fn set(&mut self, at: usize, value: Value) -> Result<()> {
        ensure!(at < self.len(), "position {at} is out of range for a vector of {} elements", self.len());
        match value {
            Value::Scalar(scalar) if self.is_flat() => {
                let scalar = scalar.conform(self.ty())?;
                Arc::make_mut(&mut self.0).data.put(Some(at), scalar);
                Ok(())
            }
            other => self.scatter(&[at as u32], &Self::tuple(vec![other])),
        }
    }

    /// Overwrites `rows` with `values`, which has an element for each or one for all. On error nothing changes.
    pub fn scatter(&mut self, rows: &[u32], values: &Self) -> Result<()> {
        fn scatter<T: Clone>(target: &mut [T], rows: &[u32], values: &[T]) {
            rows.iter().zip(values.iter().cycle()).for_each(|(row, value)| target[*row as usize] = value.clone());
        }
        let len = self.len();
        ensure!(values.len() == 1 || values.len() == rows.len(), "{} values for {} places", values.len(), rows.len());
        ensure!(rows.iter().all(|row| (*row as usize) < len), "a position is out of range for {len} elements");
        let values = values.conform(self.declared())?;
        if self.as_ragged().is_some() {
            let mut picks: Vec<u32> = (0..len as u32).collect();
            scatter(&mut picks, rows, &(len as u32..(len + values.len()) as u32).collect::<Vec<_>>());
            *self = Self::concat(&[self.clone(), values])?.take(&picks);
            return Ok(());
        }
        self.change(|data| match (data, values.data()) {
            (Data::Symbol(symbols), Data::Symbol(more)) => {
                let codes: Vec<u32> = more.iter().map(|text| symbols.intern(text)).collect();
                scatter(symbols.codes_mut(), rows, &codes);
            }
            (data, more) => {
                with_elements!(data, target => scatter(target, rows, Element::of(more).unwrap_or_default()), _ => {})
            }
        });
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        if len < self.len() {
            self.change(|data| {
                with_elements!(data, values => values.truncate(len),
                    Data::Symbol(symbols) => symbols.codes_mut().truncate(len),
                    Data::Ragged(ragged) => ragged.truncate(len),
                )
            });
        }
    }
}
