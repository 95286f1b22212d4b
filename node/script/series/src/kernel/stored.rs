//! States as snapshots hold them: integers, doubles and script values, in an order that each type spells out.
//!
//! That order is a stored format. A state may be laid out anew, but must go on writing and reading the same numbers.

use std::collections::VecDeque;

use tickwell_script_value::{Error, Result, Scalar, Type, Value, Vector, invalid};

/// The fields of some states, one after another.
#[derive(Default)]
pub struct Record {
    ints: VecDeque<i64>,
    reals: VecDeque<f64>,
    values: VecDeque<Value>,
}

pub(crate) fn mismatch() -> Error {
    invalid!("a saved state does not fit the function")
}

impl Record {
    /// A tuple of a LONG vector, a DOUBLE vector and a tuple.
    pub fn into_value(self) -> Value {
        let (ints, reals) = (Vector::new(Type::Long, self.ints.into()), Vector::new(Type::Double, self.reals.into()));
        Value::tuple([ints.into(), reals.into(), Value::tuple(self.values)])
    }

    pub fn of(value: &Value) -> Result<Self> {
        let Some([Value::Vector(ints), Value::Vector(reals), Value::Vector(values)]) = value.as_tuple() else {
            return Err(mismatch());
        };
        let (ints, reals) = (ints.ints()?.into_owned().into(), reals.reals()?.into_owned().into());
        Ok(Self { ints, reals, values: values.iter().collect() })
    }

    /// Fails if anything is left unread.
    pub fn finish(self) -> Result<()> {
        if self.ints.is_empty() && self.reals.is_empty() && self.values.is_empty() { Ok(()) } else { Err(mismatch()) }
    }

    pub fn read<T: Stored + Default>(&mut self) -> Result<T> {
        let mut value = T::default();
        value.load(self).map(|()| value)
    }
}

pub trait Stored: Clone + Send + 'static {
    fn save(&self, record: &mut Record);

    /// Into a new state, which keeps its settings.
    fn load(&mut self, record: &mut Record) -> Result<()>;

    /// About the bytes that it holds outside itself.
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// Implements [`Stored`] by these fields, in this order. Generic parameters go in the square brackets.
macro_rules! stored {
    ([$($generics:tt)*] $ty:ty: $($field:tt),+) => {
        impl<$($generics)*> $crate::kernel::Stored for $ty {
            fn save(&self, record: &mut $crate::kernel::Record) {
                $($crate::kernel::Stored::save(&self.$field, record);)+
            }

            fn load(&mut self, record: &mut $crate::kernel::Record) -> tickwell_script_value::Result<()> {
                $($crate::kernel::Stored::load(&mut self.$field, record)?;)+
                Ok(())
            }

            fn heap_bytes(&self) -> usize {
                0 $(+ $crate::kernel::Stored::heap_bytes(&self.$field))+
            }
        }
    };
}
pub(crate) use stored;

stored!([A: Stored, B: Stored] (A, B): 0, 1);
stored!([A: Stored, B: Stored, C: Stored] (A, B, C): 0, 1, 2);

macro_rules! in_list {
    ($($ty:ty: $list:ident, $write:expr, $read:expr;)*) => {$(
        impl Stored for $ty {
            fn save(&self, record: &mut Record) {
                record.$list.push_back($write(self));
            }

            fn load(&mut self, record: &mut Record) -> Result<()> {
                *self = record.$list.pop_front().and_then($read).ok_or_else(mismatch)?;
                Ok(())
            }
        }
    )*};
}

in_list! {
    i64: ints, Clone::clone, Some;
    i32: ints, |x: &i32| i64::from(*x), |x| x.try_into().ok();
    u32: ints, |x: &u32| i64::from(*x), |x| x.try_into().ok();
    usize: ints, |x: &usize| *x as i64, |x| x.try_into().ok();
    bool: ints, |x: &bool| i64::from(*x), |x| Some(x != 0);
    Value: values, Clone::clone, Some;
    Scalar: values, |x: &Scalar| x.clone().into(), |x| x.as_scalar().cloned();
}

/// A vector of doubles does not bring back a NaN. So the largest double stands for it, for the infinities and for
/// itself, and the bits go among the integers.
impl Stored for f64 {
    fn save(&self, record: &mut Record) {
        let is_plain = (Self::MIN..Self::MAX).contains(self);
        record.reals.push_back(if is_plain { *self } else { Self::MAX });
        record.ints.extend((!is_plain).then_some(self.to_bits() as i64));
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        *self = match record.reals.pop_front().ok_or_else(mismatch)? {
            Self::MAX => Self::from_bits(record.read::<i64>()? as u64),
            plain => plain,
        };
        Ok(())
    }
}

macro_rules! in_halves {
    ($($ty:ty),*) => {$(
        /// The high half, then the low.
        impl Stored for $ty {
            fn save(&self, record: &mut Record) {
                ((*self >> 64) as i64, *self as i64).save(record);
            }

            fn load(&mut self, record: &mut Record) -> Result<()> {
                let (high, low): (i64, i64) = record.read()?;
                *self = (high as Self) << 64 | Self::from(low as u64);
                Ok(())
            }
        }
    )*};
}

in_halves!(i128, u128);

impl<T: Stored, const N: usize> Stored for [T; N] {
    fn save(&self, record: &mut Record) {
        self.iter().for_each(|item| item.save(record));
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        self.iter_mut().try_for_each(|item| item.load(record))
    }
}

/// The count, then the items.
pub(crate) fn save_all<T: Stored>(len: usize, items: impl Iterator<Item = T>, record: &mut Record) {
    len.save(record);
    items.for_each(|item| item.save(record));
}

macro_rules! in_sequence {
    ($($list:ident),*) => {$(
        impl<T: Stored + Default> Stored for $list<T> {
            fn save(&self, record: &mut Record) {
                save_all(self.len(), self.iter().cloned(), record);
            }

            fn load(&mut self, record: &mut Record) -> Result<()> {
                *self = (0..record.read::<usize>()?).map(|_| record.read()).collect::<Result<_>>()?;
                Ok(())
            }

            fn heap_bytes(&self) -> usize {
                self.capacity() * size_of::<T>()
            }
        }
    )*};
}

in_sequence!(Vec, VecDeque);

impl<T: Stored + Default> Stored for Option<T> {
    fn save(&self, record: &mut Record) {
        save_all(self.iter().len(), self.iter().cloned(), record);
    }

    fn load(&mut self, record: &mut Record) -> Result<()> {
        *self = record.read::<bool>()?.then(|| record.read()).transpose()?;
        Ok(())
    }
}
