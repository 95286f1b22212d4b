//! The parts into which a loop or a higher-order function splits a value.

use tickwell_script_value::{Frame, Matrix, Result, Value, Vector, bail};

use crate::function;

pub enum Items {
    Elements(Vector),
    Columns(Matrix),
    Rows(Frame),
    /// The keys and the values of a dictionary, and whether it is ordered.
    Entries(Vector, Vector, bool),
    /// A scalar, which stands for every item.
    Repeated(Value),
}

impl Items {
    pub fn of(value: &Value) -> Result<Self> {
        Ok(match value {
            Value::Vector(vector) | Value::Pair(vector) => Self::Elements(vector.clone()),
            Value::Set(set) => Self::Elements(set.to_vector()),
            Value::Matrix(matrix) => Self::Columns(matrix.clone()),
            Value::Table(table) => Self::Rows(table.frame()?),
            Value::Dict(dict) => {
                // Another thread may change the dictionary between the two reads.
                let dict = dict.copy();
                Self::Entries(dict.keys(), dict.values(), dict.is_ordered())
            }
            scalar => Self::Repeated(scalar.clone()),
        })
    }

    /// `None` for a scalar.
    pub fn len(&self) -> Option<usize> {
        match self {
            Self::Elements(vector) | Self::Entries(_, vector, _) => Some(vector.len()),
            Self::Columns(matrix) => Some(matrix.columns()),
            Self::Rows(frame) => Some(frame.rows()),
            Self::Repeated(_) => None,
        }
    }

    pub fn get(&self, at: usize) -> Value {
        match self {
            Self::Elements(vector) | Self::Entries(_, vector, _) => vector.get(at),
            Self::Columns(matrix) => matrix.column(at).into(),
            Self::Rows(frame) => frame.row(at).into(),
            Self::Repeated(value) => value.clone(),
        }
    }

    /// What labels the columns of a matrix that has one for each item.
    pub fn labels(&self) -> Option<Vector> {
        match self {
            Self::Elements(vector) if vector.is_flat() => Some(vector.clone()),
            Self::Elements(vector) => {
                let names: Option<Vec<_>> = vector.as_tuple()?.iter().map(function::name_of).collect();
                names.map(Vector::from_texts)
            }
            Self::Columns(matrix) => matrix.column_labels().cloned(),
            _ => None,
        }
    }
}

/// The number of items in each of several values. It is 1 if all are scalars.
pub fn common_length(all: &[Items]) -> Result<usize> {
    let mut lengths = all.iter().filter_map(Items::len);
    let first = lengths.next().unwrap_or(1);
    if let Some(other) = lengths.find(|length| *length != first) {
        bail!("the arguments must have the same number of items, not {first} and {other}");
    }
    Ok(first)
}
