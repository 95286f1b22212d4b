//! The index of a keyed table, from each key to its row.

use hashbrown::HashMap;

use crate::memory::{self, Charge};
use crate::{Frame, Result, Scalar, Text, Vector, ensure, invalid};

type Key = Box<[Scalar]>;

pub(super) struct Keys {
    names: Vec<Text>,
    latest_by: Option<Text>,
    rows: HashMap<Key, u32>,
    charge: Charge,
}

impl Clone for Keys {
    fn clone(&self) -> Self {
        let (names, latest_by, rows) = (self.names.clone(), self.latest_by.clone(), self.rows.clone());
        let mut copy = Self { names, latest_by, rows, charge: Charge::default() };
        copy.recount();
        copy
    }
}

fn key_at(columns: &[&Vector], row: usize) -> Key {
    columns.iter().map(|column| column.scalar(row)).collect()
}

impl Keys {
    pub fn new(layout: &Frame, names: &[Text], latest_by: Option<&str>) -> Result<Self> {
        ensure!(!names.is_empty(), "a keyed table needs a key column");
        let held = |name: &str| {
            let at = layout.position(name)?;
            let column = &layout.columns()[at];
            ensure!(column.is_flat(), "the column '{name}' is {}, and cannot be a key", column.declared());
            Ok(layout.names()[at].clone())
        };
        let names = names.iter().map(|name| held(name)).collect::<Result<_>>()?;
        Ok(Self { names, latest_by: latest_by.map(held).transpose()?, rows: HashMap::new(), charge: Charge::default() })
    }

    fn bytes_per_key(&self) -> usize {
        size_of::<(Key, u32)>() + self.names.len() * size_of::<Scalar>()
    }

    pub fn bytes(&self) -> usize {
        self.rows.len() * self.bytes_per_key()
    }

    fn recount(&mut self) {
        self.charge.set(self.bytes());
    }

    /// Before that many keys are added. A few at a time are too small to refuse, until they make the index grow.
    fn admit(&self, keys: usize) -> Result<()> {
        let grows = self.rows.len() + keys > self.rows.capacity();
        memory::admit(keys + if grows { self.rows.len() / 2 } else { 0 }, self.bytes_per_key())
    }

    pub fn names(&self) -> &[Text] {
        &self.names
    }

    pub fn latest_by(&self) -> Option<&Text> {
        self.latest_by.as_ref()
    }

    fn columns<'a>(&self, frame: &'a Frame) -> Result<Vec<&'a Vector>> {
        let missing = |name| invalid!("the key column '{name}' cannot be dropped or renamed");
        self.names.iter().map(|name| frame.column(name).map_err(|_| missing(name))).collect()
    }

    pub fn find(&self, frame: &Frame, key: &[Scalar]) -> Result<Option<usize>> {
        ensure!(key.len() == self.names.len(), "the table's key has {} columns, not {}", self.names.len(), key.len());
        let parts = self.columns(frame)?.into_iter().zip(key).map(|(column, part)| part.as_key(column.ty()));
        Ok(parts.collect::<Result<Option<Key>>>()?.and_then(|key| self.rows.get(&key)).map(|row| *row as usize))
    }

    fn times<'a>(&self, frame: &'a Frame, more: &'a Frame) -> Result<Option<(&'a Vector, &'a Vector)>> {
        self.latest_by.as_ref().map(|name| Ok((frame.column(name)?, more.column(name)?))).transpose()
    }

    /// The rows of `more` whose keys are new or that are later than the last with their key, and where they would go.
    pub fn new_rows(&self, frame: &Frame, more: &Frame) -> Result<(Vec<u32>, HashMap<Key, u32>)> {
        let (columns, times) = (self.columns(more)?, self.times(frame, more)?);
        let (mut latest, mut added) = (HashMap::<Key, u32>::new(), Vec::new());
        for row in 0..more.rows() {
            let key = key_at(&columns, row);
            let is_later = |last: &u32| {
                times.is_some_and(|(held, given)| {
                    let fresh = (*last as usize).checked_sub(frame.rows());
                    let last = fresh.map_or_else(|| held.scalar(*last as usize), |at| given.scalar(added[at] as usize));
                    given.scalar(row).compare(&last).is_gt()
                })
            };
            if latest.get(&key).or_else(|| self.rows.get(&key)).is_none_or(is_later) {
                latest.insert(key, (frame.rows() + added.len()) as u32);
                added.push(row as u32);
            }
        }
        self.admit(latest.len()).map(|()| (added, latest))
    }

    pub fn append_new(&mut self, frame: &mut Frame, more: &Frame) -> Result<()> {
        let (added, latest) = self.new_rows(frame, more)?;
        frame.append(&more.take(&added))?;
        self.rows.extend(latest);
        self.recount();
        Ok(())
    }

    /// Takes account of rows that were appended from `first` on. The last with each key counts.
    pub fn index_from(&mut self, frame: &Frame, first: usize) -> Result<()> {
        let columns = self.columns(frame)?;
        self.rows.extend((first..frame.rows()).map(|row| (key_at(&columns, row), row as u32)));
        self.recount();
        Ok(())
    }

    /// Takes account of the removal of the first rows.
    pub fn forget_first(&mut self, count: usize) {
        self.rows.retain(|_, row| row.checked_sub(count as u32).map(|moved| *row = moved).is_some());
        self.recount();
    }

    /// Adds the rows whose keys are new. The others overwrite their rows, unless they are earlier.
    pub fn upsert(&mut self, frame: &mut Frame, more: &Frame) -> Result<()> {
        let (columns, times) = (self.columns(more)?, self.times(frame, more)?);
        let (mut new_keys, mut added) = (HashMap::<Key, u32>::new(), Vec::new());
        // For each row of the table that this batch writes, the row of the batch that is there so far.
        let mut written = HashMap::<u32, u32>::new();
        for row in 0..more.rows() {
            let key = key_at(&columns, row);
            let Some(&target) = self.rows.get(&key).or_else(|| new_keys.get(&key)) else {
                new_keys.insert(key, (frame.rows() + added.len()) as u32);
                added.push(row as u32);
                continue;
            };
            let fresh = (target as usize).checked_sub(frame.rows());
            let rival = fresh.map(|at| added[at]).or_else(|| written.get(&target).copied());
            let late = times.is_some_and(|(held, given)| {
                let held = rival.map_or_else(|| held.scalar(target as usize), |rival| given.scalar(rival as usize));
                given.scalar(row).compare(&held).is_lt()
            });
            match fresh {
                _ if late => {}
                Some(at) => added[at] = row as u32,
                None => drop(written.insert(target, row as u32)),
            }
        }
        self.admit(new_keys.len())?;
        frame.append(&more.take(&added))?;
        self.rows.extend(new_keys);
        self.recount();
        let (targets, sources): (Vec<u32>, Vec<u32>) = written.into_iter().unzip();
        if !targets.is_empty() {
            for (column, given) in frame.columns_mut().iter_mut().zip(more.columns()) {
                column.scatter(&targets, &given.take(&sources))?;
            }
        }
        Ok(())
    }

    /// Takes account of any change to the table, or refuses it.
    pub fn follow(&mut self, before: &Frame, after: &Frame) -> Result<()> {
        let columns = self.columns(after)?;
        self.latest_by.iter().try_for_each(|name| after.column(name).map(drop))?;
        if self.columns(before)?.iter().zip(&columns).all(|(old, new)| old.same(new)) {
            return Ok(());
        }
        let rows: HashMap<Key, u32> = (0..after.rows()).map(|row| (key_at(&columns, row), row as u32)).collect();
        ensure!(rows.len() == after.rows(), "the change would give two rows of a keyed table the same key");
        self.rows = rows;
        self.recount();
        Ok(())
    }
}
