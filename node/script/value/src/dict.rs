//! Dictionaries. All keep their keys in the order of insertion.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::{RwLock, RwLockReadGuard};

use crate::{Result, Scalar, Type, Value, Vector, ensure, memory};

pub type Entries = IndexMap<Scalar, Value, RandomState>;

/// A handle: clones are the same dictionary.
#[derive(Clone)]
pub struct Dict(Arc<Inner>);

struct Inner {
    key_type: Type,
    value_type: Type,
    ordered: bool,
    entries: RwLock<Entries>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        memory::with_stack(|| self.entries.get_mut().clear());
    }
}

impl Dict {
    /// `ordered` only records that the script asked for an ordered one.
    pub fn new(key_type: Type, value_type: Type, ordered: bool) -> Self {
        Self(Arc::new(Inner { key_type, value_type, ordered, entries: RwLock::default() }))
    }

    /// A later duplicate of a key wins. The rows of an array vector become ANY values.
    pub fn from_vectors(keys: &Vector, values: &Vector, ordered: bool) -> Result<Self> {
        ensure!(keys.is_flat(), "the keys of a dictionary are scalars of one type, not {}", keys.declared());
        ensure!(keys.len() == values.len(), "{} keys for {} values", keys.len(), values.len());
        memory::admit(keys.len(), size_of::<(Scalar, Value, u128)>())?;
        let dict = Self::new(keys.ty(), if values.is_flat() { values.ty() } else { Type::Any }, ordered);
        *dict.0.entries.write() = keys.scalars().zip(values.iter()).collect();
        Ok(dict)
    }

    /// An ordered dictionary from STRING to ANY, as functions with several results return.
    pub fn record<K: AsRef<str>>(fields: impl IntoIterator<Item = (K, Value)>) -> Self {
        let dict = Self::new(Type::String, Type::Any, true);
        *dict.0.entries.write() = fields.into_iter().map(|(key, value)| (key.as_ref().into(), value)).collect();
        dict
    }

    pub fn key_type(&self) -> Type {
        self.0.key_type
    }

    pub fn value_type(&self) -> Type {
        self.0.value_type
    }

    pub fn is_ordered(&self) -> bool {
        self.0.ordered
    }

    pub fn same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Holds a lock: call no script function meanwhile.
    pub fn entries(&self) -> RwLockReadGuard<'_, Entries> {
        self.0.entries.read_recursive()
    }

    pub fn len(&self) -> usize {
        self.entries().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn keys(&self) -> Vector {
        let mut keys = Vector::empty(self.key_type());
        keys.change(|data| self.entries().keys().for_each(|key| data.push(key.clone())));
        keys
    }

    pub fn values(&self) -> Vector {
        let mut values = Vector::empty(self.value_type());
        if !values.is_flat() {
            return Vector::tuple(self.entries().values().cloned().collect());
        }
        let entries = self.entries();
        values.change(|data| entries.values().filter_map(Value::as_scalar).for_each(|value| data.push(value.clone())));
        values
    }

    /// Fails if the key is of a type that the dictionary cannot hold.
    pub fn get(&self, key: &Scalar) -> Result<Option<Value>> {
        Ok(key.as_key(self.key_type())?.and_then(|key| self.entries().get(&key).cloned()))
    }

    /// The value of a STRING key.
    pub fn field(&self, name: &str) -> Option<Value> {
        self.entries().get(&Scalar::from(name)).cloned()
    }

    /// The key and the value as the dictionary would hold them.
    pub fn conform(&self, key: Scalar, value: Value) -> Result<(Scalar, Value)> {
        let typed = self.value_type().width().is_some() || self.value_type().category() == crate::Category::Literal;
        let value = match value {
            Value::Scalar(scalar) if typed => scalar.conform(self.value_type())?.into(),
            Value::Nothing => Scalar::null(self.value_type()).into(),
            other => {
                ensure!(!typed, "a dictionary of {} cannot hold {}", self.value_type(), other.type_name());
                other
            }
        };
        Ok((key.conform(self.key_type())?, value))
    }

    pub fn insert(&self, key: Scalar, value: Value) -> Result<()> {
        let (key, value) = self.conform(key, value)?;
        if self.len().is_power_of_two() {
            memory::admit(self.len(), size_of::<(Scalar, Value, u128)>())?;
        }
        let _replaced = self.0.entries.write().insert(key, value);
        Ok(())
    }

    /// Edits the entries under a lock: call no script function meanwhile, and add only what [`Self::conform`] gave.
    pub fn change<T>(&self, edit: impl FnOnce(&mut Entries) -> T) -> T {
        edit(&mut self.0.entries.write())
    }

    /// Another dictionary with the same entries.
    pub fn copy(&self) -> Self {
        let copy = Self::new(self.key_type(), self.value_type(), self.is_ordered());
        *copy.0.entries.write() = self.entries().clone();
        copy
    }
}
