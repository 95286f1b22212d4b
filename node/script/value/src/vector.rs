//! A vector: one typed, contiguous, copy-on-write buffer. Tuples and array vectors are vectors too.

mod build;
mod change;
mod gather;
mod ragged;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

pub use gather::NO_ROW;
pub use ragged::Ragged;

use crate::memory::{self, Charge};
use crate::{
    Data, Declared, Element, Error, NULL_REAL, Number, Result, Scalar, Text, Type, Value, decimal, ensure, invalid,
    parallel, with_elements, with_numbers,
};

/// Distinctions that scripts can see, but that do not change how a vector is held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flavor {
    #[default]
    Plain,
    /// A tuple whose elements are rows, all of one type.
    Columnar,
    /// Made by `bigarray`.
    Huge,
}

#[derive(Clone, Debug)]
pub struct Vector(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    ty: Type,
    flavor: Flavor,
    data: Data,
    charge: Charge,
}

impl Inner {
    fn new(ty: Type, flavor: Flavor, data: Data) -> Self {
        let mut inner = Self { ty, flavor, data, charge: Charge::default() };
        inner.recount();
        inner
    }

    fn recount(&mut self) {
        self.charge.set(with_elements!(&self.data, values => size_of_val(values.as_slice()),
            Data::Symbol(symbols) => size_of_val(symbols.codes()),
            Data::Ragged(ragged) => size_of_val(ragged.ends()),
        ));
    }
}

impl Clone for Inner {
    fn clone(&self) -> Self {
        Self::new(self.ty, self.flavor, self.data.clone())
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if let Data::Any(items) = &mut self.data {
            memory::with_stack(|| items.clear());
        }
    }
}

impl Vector {
    /// `data` must be the kind of buffer that holds `ty`.
    pub fn from_data(ty: Type, data: Data) -> Self {
        Self(Arc::new(Inner::new(ty, Flavor::Plain, data)))
    }

    /// `T` must be the element that holds `ty`.
    pub fn new<T: Element>(ty: Type, values: Vec<T>) -> Self {
        debug_assert!(ty.width().is_none_or(|width| width == size_of::<T>()), "a buffer that does not hold {ty}");
        Self::from_data(ty, T::wrap(values))
    }

    /// ANY for a tuple. For an array vector, the type of the values in its rows.
    pub fn ty(&self) -> Type {
        self.0.ty
    }

    pub fn declared(&self) -> Declared {
        Declared { ty: self.ty(), array: self.as_ragged().is_some() }
    }

    pub fn flavor(&self) -> Flavor {
        self.0.flavor
    }

    pub fn with_flavor(mut self, flavor: Flavor) -> Self {
        if flavor != self.flavor() {
            Arc::make_mut(&mut self.0).flavor = flavor;
        }
        self
    }

    pub fn data(&self) -> &Data {
        &self.0.data
    }

    pub fn len(&self) -> usize {
        with_elements!(self.data(), values => values.len(),
            Data::Symbol(symbols) => symbols.codes().len(),
            Data::Ragged(ragged) => ragged.ends().len(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn check_len(&self, len: usize) -> Result<()> {
        ensure!(self.len() == len, "incompatible vector sizes: {} and {len}", self.len());
        Ok(())
    }

    /// About the bytes of the buffer.
    pub fn bytes(&self) -> usize {
        self.len() * self.width() + self.as_ragged().map_or(0, |ragged| ragged.values().bytes())
    }

    /// What some rows of STRINGs or BLOBs hold outside the buffer. 0 for other types.
    pub fn text_bytes(&self, rows: Range<usize>) -> usize {
        match self.data() {
            Data::Text(texts) => texts[rows].iter().map(|text| text.len()).sum(),
            Data::Blob(blobs) => blobs[rows].iter().map(|blob| blob.len()).sum(),
            _ => 0,
        }
    }

    /// The bytes that one more element takes in the buffer.
    pub fn width(&self) -> usize {
        fn width<T>(_: &[T]) -> usize {
            size_of::<T>()
        }
        with_elements!(self.data(), values => width(values), Data::Symbol(_) => 4, Data::Ragged(_) => 8)
    }

    /// Whether both are clones of one vector.
    pub fn same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The buffer, if it is of `T`.
    pub fn as_slice<T: Element>(&self) -> Option<&[T]> {
        T::of(self.data())
    }

    pub fn as_tuple(&self) -> Option<&[Value]> {
        self.as_slice()
    }

    pub fn as_ragged(&self) -> Option<&Ragged> {
        if let Data::Ragged(ragged) = self.data() { Some(ragged) } else { None }
    }

    /// Whether every element is a scalar of the vector's type: not a tuple, nor an array vector.
    pub fn is_flat(&self) -> bool {
        !matches!(self.data(), Data::Any(_) | Data::Ragged(_))
    }

    /// An element, or a null past the end. A row of an array vector is a vector.
    pub fn get(&self, at: usize) -> Value {
        match self.data() {
            Data::Any(items) => items.get(at).cloned().unwrap_or(Value::NULL),
            Data::Ragged(ragged) => ragged.row(at).into(),
            _ => Value::Scalar(self.scalar(at)),
        }
    }

    /// An element, or a null past the end and for one that is not a scalar.
    pub fn scalar(&self, at: usize) -> Scalar {
        let ty = self.ty();
        let counted = |value: i64| match ty {
            Type::Void => Scalar::Void,
            _ if ty.is_decimal() => Scalar::Decimal(ty, if value.is_null() { i128::MIN } else { value.into() }),
            _ => Scalar::Int(ty, value),
        };
        match self.data() {
            _ if at >= self.len() => Scalar::null(ty),
            Data::I8(values) => counted(values[at].to_int()),
            Data::I16(values) => counted(values[at].to_int()),
            Data::I32(values) => counted(values[at].to_int()),
            Data::I64(values) => counted(values[at]),
            Data::I128(values) => Scalar::Decimal(ty, values[at]),
            Data::U128(values) => Scalar::Bits(ty, values[at]),
            Data::F32(values) => Scalar::Real(ty, values[at].to_real()),
            Data::F64(values) => Scalar::Real(ty, values[at]),
            Data::Text(values) => Scalar::Text(ty, values[at].clone()),
            Data::Blob(values) => Scalar::Blob(values[at].clone()),
            Data::Symbol(symbols) => Scalar::Text(Type::String, symbols.text(symbols.codes()[at]).clone()),
            Data::Any(items) => items[at].as_scalar().cloned().unwrap_or(Scalar::Void),
            Data::Ragged(_) => Scalar::null(ty),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Value> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|at| self.get(at))
    }

    pub fn scalars(&self) -> impl ExactSizeIterator<Item = Scalar> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|at| self.scalar(at))
    }

    /// True past the end. A row of an array vector is null if it is empty or a single null.
    pub fn is_null(&self, at: usize) -> bool {
        with_elements!(self.data(), values => values.get(at).is_none_or(Element::is_null),
            Data::Symbol(symbols) => symbols.codes().get(at).is_none_or(|code| *code == 0),
            Data::Ragged(ragged) => ragged.is_null(at),
        )
    }

    /// Which elements are null.
    pub fn null_mask(&self) -> Vec<bool> {
        with_elements!(self.data(), values => parallel::map(values, Element::is_null),
            Data::Symbol(symbols) => parallel::map(symbols.codes(), |code| *code == 0),
            Data::Ragged(ragged) => (0..self.len()).map(|at| ragged.is_null(at)).collect(),
        )
    }

    pub fn has_nulls(&self) -> bool {
        fn any<T: Element>(values: &[T]) -> bool {
            values.chunks(1024).any(|block| block.iter().fold(false, |found, value| found | value.is_null()))
        }
        with_elements!(self.data(), values => any(values),
            Data::Symbol(symbols) => symbols.codes().contains(&0),
            Data::Ragged(ragged) => ragged.values().has_nulls(),
        )
    }

    fn not_of(&self, wanted: &str) -> Error {
        invalid!("expected {wanted}, not {}", self.declared())
    }

    /// The values of a BOOL, integer or temporal vector, with `NULL_INT` for nulls.
    pub fn ints(&self) -> Result<Cow<'_, [i64]>> {
        match self.data() {
            Data::Any(_) => Ok(self.flat("integers")?.ints()?.into_owned().into()),
            _ if !self.ty().is_counted() && self.ty() != Type::Void => Err(self.not_of("integers")),
            Data::I64(values) => Ok(values.into()),
            data => with_numbers!(data, values => Ok(parallel::map(values, |value| value.to_int()).into()),
                _ => Err(self.not_of("integers"))),
        }
    }

    /// The values of a numeric or temporal vector, with [`NULL_REAL`] for nulls.
    pub fn reals(&self) -> Result<Cow<'_, [f64]>> {
        match self.data() {
            Data::Any(_) => Ok(self.flat("numbers")?.reals()?.into_owned().into()),
            Data::F64(values) => Ok(values.into()),
            _ if self.ty().is_decimal() && self.is_flat() => {
                let real = |scalar| decimal::parts(&scalar).map_or(NULL_REAL, |(n, scale)| decimal::to_real(n, scale));
                Ok(self.scalars().map(real).collect())
            }
            _ if self.ty() == Type::Duration => Err(self.not_of("numbers")),
            data => with_numbers!(data, values => Ok(parallel::map(values, |value| value.to_real()).into()),
                _ => Err(self.not_of("numbers"))),
        }
    }

    /// As [`Self::reals`], with NaN for nulls.
    pub fn nans(&self) -> Result<Vec<f64>> {
        Ok(parallel::map(&self.reals()?, |value| if *value == NULL_REAL { f64::NAN } else { *value }))
    }

    /// The values of a STRING or SYMBOL vector.
    pub fn texts(&self) -> Result<Cow<'_, [Text]>> {
        match self.data() {
            Data::Text(values) => Ok(values.into()),
            Data::Symbol(symbols) => Ok(symbols.iter().cloned().collect()),
            Data::Any(_) => Ok(self.flat("strings")?.texts()?.into_owned().into()),
            _ if self.ty() == Type::Void => Ok(vec![Text::new(); self.len()].into()),
            _ => Err(self.not_of("strings")),
        }
    }

    /// A tuple of scalars as a typed vector.
    fn flat(&self, wanted: &str) -> Result<Self> {
        let packed = if self.is_empty() { Self::empty(Type::Void) } else { Self::from_values(self.iter().collect()) };
        if packed.is_flat() { Ok(packed) } else { Err(self.not_of(wanted)) }
    }

    /// The same values in a buffer of [`Number`]s that are not decimals' digits.
    pub(crate) fn into_numbers(self) -> Result<Self> {
        let plain = !self.ty().is_decimal() && with_numbers!(self.data(), _values => true, _ => false);
        Ok(if plain { self } else { Self::new(Type::Double, self.reals()?.into_owned()) })
    }
}
