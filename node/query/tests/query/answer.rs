//! What a query should answer, with room for what SQL leaves open.

use std::cmp::Ordering;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Int(i64),
    Float(Float),
    Text(String),
    /// Sorts last, as in SQL.
    Null,
}

/// All NaNs are one value, above every other.
#[derive(Clone, Copy, Debug)]
pub struct Float(pub f64);

impl Ord for Float {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.partial_cmp(&other.0).unwrap_or_else(|| self.0.is_nan().cmp(&other.0.is_nan()))
    }
}

impl PartialOrd for Float {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Float {}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Float(Float(value))
    }
}

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Self::Text(value.to_owned())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub type Row = Vec<Value>;
/// For each column, the values that are right: several where rows tie for first or last.
pub type Choices = Vec<Vec<Value>>;

pub enum Answer {
    /// In this order.
    Sequence(Vec<Choices>),
    /// In any order. Columns with several choices must come after ones that tell the rows apart.
    Bag(Vec<Choices>),
    /// Any so many of these rows.
    Sample(usize, Vec<Row>),
}

pub fn exactly(row: Row) -> Choices {
    row.into_iter().map(|value| vec![value]).collect()
}

impl Answer {
    pub fn check(&self, mut found: Vec<Row>) -> Result<(), String> {
        match self {
            Self::Sequence(expected) => compare(&expected.iter().collect::<Vec<_>>(), &found),
            Self::Bag(expected) => {
                let mut expected: Vec<_> = expected.iter().collect();
                expected.sort();
                found.sort();
                compare(&expected, &found)
            }
            Self::Sample(count, all) => {
                let mut left: Vec<_> = all.iter().collect();
                for row in &found {
                    let at = left.iter().position(|known| *known == row).ok_or(format!("{row:?} is not a row"))?;
                    left.swap_remove(at);
                }
                same_count(all.len().min(*count), found.len())
            }
        }
    }
}

fn compare(expected: &[&Choices], found: &[Row]) -> Result<(), String> {
    for (index, (choices, row)) in expected.iter().zip(found).enumerate() {
        if choices.len() != row.len() || choices.iter().zip(row).any(|(right, value)| !right.contains(value)) {
            return Err(format!("row {index} is {row:?}, not {choices:?}"));
        }
    }
    same_count(expected.len(), found.len())
}

fn same_count(expected: usize, found: usize) -> Result<(), String> {
    if expected == found { Ok(()) } else { Err(format!("{found} rows, not {expected}")) }
}
