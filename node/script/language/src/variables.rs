//! Where variables keep their values.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::{ReentrantMutex, ReentrantMutexGuard};
use tickwell_script_value::{Result, Value, cancel};

/// A value that several variables or partial applications refer to.
#[derive(Clone)]
pub struct Link(Arc<ReentrantMutex<RefCell<Value>>>);

impl Link {
    pub fn new(value: Value) -> Self {
        Self(Arc::new(ReentrantMutex::new(RefCell::new(value))))
    }

    /// Another thread may hold the value for a whole call, so the wait must be open to cancellation.
    pub fn hold(&self) -> Result<ReentrantMutexGuard<'_, RefCell<Value>>> {
        loop {
            if let Some(guard) = self.0.try_lock_for(Duration::from_millis(50)) {
                return Ok(guard);
            }
            cancel::check()?;
        }
    }

    pub fn get(&self) -> Result<Value> {
        Ok(self.hold()?.borrow().clone())
    }
}

#[derive(Default)]
pub enum Slot {
    #[default]
    Empty,
    Own(Value),
    Linked(Link),
}

impl Slot {
    #[inline]
    pub fn get(&self) -> Result<Option<Value>> {
        match self {
            Self::Own(value) => Ok(Some(value.clone())),
            Self::Linked(link) => link.get().map(Some),
            Self::Empty => Ok(None),
        }
    }

    /// Makes the value one that others can refer to.
    pub fn link(&mut self) -> Option<Link> {
        if let Self::Own(value) = self {
            *self = Self::Linked(Link::new(std::mem::take(value)));
        }
        if let Self::Linked(link) = self { Some(link.clone()) } else { None }
    }
}

#[derive(Default)]
pub struct Variable {
    pub slot: Slot,
    pub constant: bool,
}

/// A session's variables. A name keeps its position even when it is undefined, since parsed code refers to that.
#[derive(Default)]
pub struct Variables {
    all: IndexMap<Arc<str>, Variable, foldhash::fast::RandomState>,
    /// How many there were after the last compaction.
    kept: usize,
}

impl Variables {
    pub fn slot(&self, name: &str) -> Option<usize> {
        self.all.get_index_of(name)
    }

    pub fn allocate(&mut self, name: &str) -> usize {
        self.slot(name).unwrap_or_else(|| self.all.insert_full(name.into(), Variable::default()).0)
    }

    /// The slot of a variable that has a value.
    pub fn get(&self, name: &str) -> Option<&Slot> {
        self.all.get(name).map(|variable| &variable.slot).filter(|slot| !matches!(slot, Slot::Empty))
    }

    /// Frees the positions of undefined variables once there may be many. No script may be running.
    pub fn compact(&mut self) {
        if self.all.len() > 2 * self.kept + 256 {
            self.all.retain(|_, variable| !matches!(variable.slot, Slot::Empty));
            self.kept = self.all.len();
        }
    }

    #[inline]
    pub fn at(&mut self, position: usize) -> &mut Variable {
        &mut self.all[position]
    }

    #[inline]
    pub fn slot_at(&self, position: usize) -> Option<&Slot> {
        self.all.get_index(position).map(|(_, variable)| &variable.slot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Slot)> {
        self.all.iter().map(|(name, variable)| (name, &variable.slot))
    }

    pub fn slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.all.values_mut().map(|variable| &mut variable.slot)
    }

    pub fn remove(&mut self, name: &str) {
        if let Some(variable) = self.all.get_mut(name) {
            *variable = Variable::default();
        }
    }

    pub fn clear(&mut self) {
        self.all.values_mut().for_each(|variable| *variable = Variable::default());
    }
}
