//! Sets of scalars of one type, in the order of insertion.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use parking_lot::RwLock;

use crate::{Result, Scalar, Type, Vector, ensure, memory};

/// A handle: clones are the same set.
#[derive(Clone)]
pub struct Set {
    ty: Type,
    members: Arc<RwLock<IndexSet<Scalar, RandomState>>>,
}

impl Set {
    pub fn new(ty: Type) -> Self {
        Self { ty, members: Arc::default() }
    }

    pub fn from_vector(members: &Vector) -> Result<Self> {
        ensure!(members.is_flat(), "a set holds scalars of one type, not {}", members.declared());
        let set = Self::new(members.ty());
        set.insert(members)?;
        Ok(set)
    }

    pub fn ty(&self) -> Type {
        self.ty
    }

    pub fn len(&self) -> usize {
        self.members.read().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, member: &Scalar) -> Result<bool> {
        Ok(member.as_key(self.ty)?.is_some_and(|member| self.members.read().contains(&member)))
    }

    pub fn insert(&self, members: &Vector) -> Result<()> {
        let members = members.conform(self.ty)?;
        memory::admit(members.len(), size_of::<Scalar>())?;
        self.members.write().extend(members.scalars());
        Ok(())
    }

    /// The order of the remaining members may change.
    pub fn remove(&self, members: &Vector) -> Result<()> {
        let keys = members.scalars().map(|member| member.as_key(self.ty)).collect::<Result<Vec<_>>>()?;
        let mut held = self.members.write();
        for key in keys.iter().flatten() {
            held.swap_remove(key);
        }
        Ok(())
    }

    pub fn clear(&self) {
        self.members.write().clear();
    }

    pub fn to_vector(&self) -> Vector {
        let mut vector = Vector::empty(self.ty);
        vector.change(|data| self.members.read().iter().for_each(|member| data.push(member.clone())));
        vector
    }

    /// Another set with the same members.
    pub fn copy(&self) -> Self {
        Self { ty: self.ty, members: Arc::new(RwLock::new(self.members.read().clone())) }
    }
}
