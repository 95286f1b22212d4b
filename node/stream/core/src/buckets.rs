//! Shares values among a number of buckets.

use tickwell_script_value::{Context, Function, Result, Value, Vector, invalid};

/// Sorts values into buckets as `hashBucket` does, except that a null is in the first rather than in none.
pub struct Buckets {
    hash: Function,
    count: i64,
}

impl Buckets {
    pub fn new(count: i64, context: &mut dyn Context) -> Result<Self> {
        Ok(Self { hash: context.function("hashBucket")?, count })
    }

    pub fn of(&self, values: &Vector) -> Result<Vec<i64>> {
        let buckets = self.hashed(values.clone().into())?.to_vector()?;
        Ok(buckets.ints()?.iter().map(|bucket| (*bucket).max(0)).collect())
    }

    pub fn of_one(&self, scalar: Value) -> Result<i64> {
        Ok(self.hashed(scalar)?.as_int().unwrap_or(0).max(0))
    }

    fn hashed(&self, values: Value) -> Result<Value> {
        let hash = self.hash.as_builtin().ok_or_else(|| invalid!("hashBucket is not built in"))?;
        hash.call_detached(&mut [values, self.count.into()])
    }
}
