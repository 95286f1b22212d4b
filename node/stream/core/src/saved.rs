//! The records in which engines save their state.

use tickwell_script_value::{Dict, Error, ErrorKind, Result, Type, Value, Vector};

pub fn record<'a>(version: i64, fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Dict::record([("version", version.into())].into_iter().chain(fields)).into()
}

pub fn longs(values: impl IntoIterator<Item = i64>) -> Value {
    Vector::new(Type::Long, values.into_iter().collect()).into()
}

pub fn damaged(field: &str) -> Error {
    Error::new(ErrorKind::Corrupt, format!("its field '{field}' does not fit the engine"))
}

pub struct Record(Dict);

impl Record {
    /// Of a [`record`] whose version is at most `newest`.
    pub fn open(state: &Value, newest: i64) -> Result<Self> {
        let Value::Dict(fields) = state else { return Err(damaged("state")) };
        let record = Self(fields.clone());
        match record.long("version")? {
            Some(version) if version > newest => Err(Error::new(
                ErrorKind::Corrupt,
                format!("its state has version {version}, and this release reads up to {newest}; upgrade Tickwell"),
            )),
            Some(1..) => Ok(record),
            _ => Err(damaged("version")),
        }
    }

    pub fn value(&self, field: &str) -> Result<Value> {
        self.0.field(field).ok_or_else(|| damaged(field))
    }

    /// A dictionary that has no version of its own.
    pub fn part(&self, field: &str) -> Result<Self> {
        if let Value::Dict(fields) = self.value(field)? { Ok(Self(fields)) } else { Err(damaged(field)) }
    }

    /// `None` for a null.
    pub fn long(&self, field: &str) -> Result<Option<i64>> {
        Ok(self.value(field)?.as_int())
    }

    /// `len` integers, or any number of them.
    pub fn longs(&self, field: &str, len: Option<usize>) -> Result<Vec<i64>> {
        let values = self.value(field)?.as_vector().and_then(|values| Some(values.ints().ok()?.into_owned()));
        values.filter(|values| len.is_none_or(|len| values.len() == len)).ok_or_else(|| damaged(field))
    }

    /// Numbers from 0 that are below `count`.
    pub fn ids(&self, field: &str, count: usize) -> Result<Vec<u32>> {
        let id = |id: i64| u32::try_from(id).ok().filter(|id| (*id as usize) < count).ok_or_else(|| damaged(field));
        self.longs(field, None)?.into_iter().map(id).collect()
    }

    /// A tuple of `len` values.
    pub fn tuple(&self, field: &str, len: usize) -> Result<Vec<Value>> {
        let items = self.value(field)?.as_vector().map(|items| items.iter().collect::<Vec<_>>());
        items.filter(|items| items.len() == len).ok_or_else(|| damaged(field))
    }
}
