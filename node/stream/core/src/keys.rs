//! Numbers the keys that an engine has seen, so that its state can lie in plain vectors.

use hashbrown::HashMap;
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{
    Call, Data, Frame, Groups, NO_ROW, Result, Scalar, Symbols, Text, Value, Vector, ensure, invalid,
};

/// Up to this many rows are looked up one by one, rather than grouped first.
const FEW_ROWS: usize = 16;

/// Keys get the ids 0, 1, 2 and so on as they first appear. Without key columns, all rows have one key.
pub struct KeyIndex {
    positions: Vec<usize>,
    ids: HashMap<Box<[Scalar]>, u32>,
    /// The key of each id.
    columns: Vec<Vector>,
    /// The base of the last column of symbols, and the id of each of its codes that has come, or else `NO_ROW`.
    by_code: (Symbols, Vec<u32>),
    charge: Charge,
}

impl KeyIndex {
    /// Of the columns that an optional argument names.
    pub fn read(call: &Call, at: usize, layout: &Frame) -> Result<Self> {
        let mut names = call.optional(at, Call::texts)?.unwrap_or_default();
        names.retain(|name| !name.is_empty());
        Self::new(layout, &names)
    }

    pub fn new(layout: &Frame, names: &[Text]) -> Result<Self> {
        let positions = names.iter().map(|name| layout.position(name)).collect::<Result<Vec<_>>>()?;
        let keys = layout.select(&positions)?;
        if let Some((name, column)) = keys.iter().find(|(_, column)| !column.is_flat()) {
            return Err(invalid!("the column '{name}' is {}, and cannot be a key", column.declared()));
        }
        let columns = keys.columns().iter().map(|column| Vector::empty(column.declared())).collect();
        Ok(Self { positions, ids: HashMap::new(), columns, by_code: Default::default(), charge: Charge::default() })
    }

    /// Of the key columns in the layout.
    pub fn positions(&self) -> &[usize] {
        &self.positions
    }

    /// The key columns, with a row for each id.
    pub fn columns(&self) -> &[Vector] {
        &self.columns
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn bytes(&self) -> usize {
        let entry = size_of::<(Box<[Scalar]>, u32)>() + self.columns.len() * size_of::<Scalar>();
        self.ids.capacity() * entry + self.columns.iter().map(Vector::bytes).sum::<usize>()
    }

    /// The id of each row. New keys are added.
    pub fn ids(&mut self, rows: &Frame) -> Result<Vec<u32>> {
        let keys: Vec<Vector> = self.positions.iter().map(|at| rows.columns()[*at].clone()).collect();
        self.ids_of(&keys, rows.rows())
    }

    /// As [`Self::ids`], given `rows` rows of the key columns alone, in their own types.
    pub fn ids_of(&mut self, keys: &[Vector], rows: usize) -> Result<Vec<u32>> {
        if let [only] = keys
            && let Data::Symbol(symbols) = only.data()
            && (symbols.base().len() <= 4 * rows || symbols.shares_base(&self.by_code.0))
        {
            return self.ids_of_symbols(symbols);
        }
        let mut key = Vec::with_capacity(keys.len());
        let mut id_at = |row: usize| {
            key.clear();
            key.extend(keys.iter().map(|column| column.scalar(row)));
            self.ids.get(&key[..]).copied().map_or_else(|| self.add(&key), Ok)
        };
        if rows <= FEW_ROWS {
            return (0..rows).map(id_at).collect();
        }
        if keys.is_empty() {
            return Ok(vec![id_at(0)?; rows]);
        }
        let Groups { mut ids, firsts } = Groups::of(keys)?;
        let known = firsts.iter().map(|row| id_at(*row as usize)).collect::<Result<Vec<_>>>()?;
        ids.iter_mut().for_each(|id| *id = known[*id as usize]);
        Ok(ids)
    }

    /// Batches often share one base, and then no text is hashed.
    fn ids_of_symbols(&mut self, symbols: &Symbols) -> Result<Vec<u32>> {
        if !symbols.shares_base(&self.by_code.0) {
            self.by_code = (symbols.with_codes(Vec::new()), vec![NO_ROW; symbols.base().len()]);
        }
        let mut ids = symbols.codes().to_vec();
        for id in &mut ids {
            let code = *id as usize;
            if self.by_code.1[code] == NO_ROW {
                let key = [symbols.text(*id).clone().into()];
                self.by_code.1[code] = self.find(&key).map_or_else(|| self.add(&key), Ok)?;
            }
            *id = self.by_code.1[code];
        }
        Ok(ids)
    }

    /// The id of a key whose parts have the columns' types.
    pub fn find(&self, key: &[Scalar]) -> Option<u32> {
        self.ids.get(key).copied()
    }

    fn add(&mut self, key: &[Scalar]) -> Result<u32> {
        let id = self.ids.len();
        if id == self.ids.capacity() {
            memory::admit(2, self.bytes())?;
        }
        let pushed = self.columns.iter_mut().zip(key).try_for_each(|(column, part)| column.push(part.clone().into()));
        pushed.inspect_err(|_| self.columns.iter_mut().for_each(|column| column.truncate(id)))?;
        self.ids.insert(key.into(), id as u32);
        self.charge.set(self.bytes());
        Ok(id as u32)
    }

    /// The key columns for these ids.
    pub fn take(&self, ids: &[u32]) -> Vec<Vector> {
        self.columns.iter().map(|column| column.take(ids)).collect()
    }

    /// Forgets all other keys. `kept[n]` gets the id `n`.
    pub fn retain(&mut self, kept: &[u32]) {
        let mut new_ids = vec![NO_ROW; self.len()];
        kept.iter().zip(0..).for_each(|(id, new)| new_ids[*id as usize] = new);
        self.ids.values_mut().for_each(|id| *id = new_ids[*id as usize]);
        self.ids.retain(|_, id| *id != NO_ROW);
        self.ids.shrink_to_fit();
        self.columns.iter_mut().for_each(|column| *column = column.take(kept).with_lean_base());
        self.by_code = Default::default();
        self.charge.set(self.bytes());
    }

    /// For a snapshot: a tuple of the number of keys and their columns.
    pub fn save(&self) -> Value {
        Value::tuple(std::iter::once(self.len().into()).chain(self.columns.iter().cloned().map(Value::from)))
    }

    pub fn restore(&mut self, saved: &Value) -> Result<()> {
        let mismatch = || invalid!("its keys do not fit the engine");
        let (count, columns) = saved.as_tuple().and_then(<[Value]>::split_first).ok_or_else(mismatch)?;
        let count = count.as_int().and_then(|count| usize::try_from(count).ok()).ok_or_else(mismatch)?;
        let conformed = |(saved, held): (&Value, &Vector)| saved.to_vector()?.conform(held.declared());
        let keys = columns.iter().zip(&self.columns).map(conformed).collect::<Result<Vec<_>>>()?;
        let fits = columns.len() == self.columns.len() && keys.iter().all(|column| column.len() == count);
        if !fits || (keys.is_empty() && count > 1) {
            return Err(mismatch());
        }
        self.retain(&[]);
        self.ids_of(&keys, count)?;
        ensure!(self.len() == count, "a key is there twice");
        Ok(())
    }
}
