//! Finds the listeners that an event may match, without looking at the others.
//!
//! Listeners whose conditions equate the same fields form a group, which is a hash table by those fields' values. The
//! index may give too many listeners but never too few, so a condition is still evaluated unless its key proves it.
//!
//! With thousands of monitors, an event's cost is mostly that of fetching them from memory. So the usual case, one field
//! and one listener for each value, lies wholly in the table.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use tickwell_script_language::{Instance, Watcher};
use tickwell_script_value::{Category, Object, Scalar, Text, Type, Value};

use crate::listener::condition::{Condition, Operand};
use crate::listener::{ANY, Listener, ListenerId};

/// From here on, several integers have the same DOUBLE.
const EXACT_INTEGERS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// Fields, each with the family of the values that it is compared with.
type Shape = Vec<(Arc<str>, Type)>;
/// The first of a shape's values, and the others.
type Key = (Option<Scalar>, Vec<Scalar>);
type Moved = Arc<Mutex<HashSet<ListenerId>>>;

#[derive(Default)]
pub struct Index {
    groups: HashMap<Text, HashMap<Shape, HashMap<Key, Bucket>>>,
    positions: HashMap<ListenerId, Position>,
    /// The listeners whose keys were read from an attribute that has been assigned since.
    moved: Moved,
}

#[derive(Clone)]
pub struct Candidate {
    pub listener: Arc<Listener>,
    /// Its condition is known to hold.
    pub is_proven: bool,
}

#[derive(Default)]
struct Bucket {
    one: Option<Candidate>,
    others: BTreeMap<ListenerId, Candidate>,
}

impl Bucket {
    fn insert(&mut self, candidate: Candidate) {
        self.others.extend(self.one.replace(candidate).map(|other| (other.listener.id, other)));
    }

    fn remove(&mut self, id: ListenerId) -> Option<Candidate> {
        self.one.take_if(|one| one.listener.id == id).or_else(|| self.others.remove(&id))
    }

    fn iter(&self) -> impl Iterator<Item = &Candidate> {
        self.one.iter().chain(self.others.values())
    }
}

struct Position {
    event_type: Text,
    shape: Shape,
    key: Key,
    _watcher: Option<Arc<dyn Watcher>>,
}

struct Mover(ListenerId, Moved);

impl Watcher for Mover {
    fn changed(&self) {
        self.1.lock().insert(self.0);
    }
}

/// A value's family, and a key that all values of that family share which `==` finds equal to it.
fn key_of(value: &Value) -> Option<(Type, Scalar)> {
    let scalar = value.as_scalar()?;
    match scalar.ty().category() {
        Category::Nothing => None,
        Category::Logical | Category::Integral | Category::Floating => {
            Some((Type::Double, scalar.as_real().map_or(Scalar::Void, |real| Scalar::Real(Type::Double, real))))
        }
        _ => Some((if scalar.ty().is_text() { Type::String } else { scalar.ty() }, scalar.clone())),
    }
}

/// Whether only values that `==` finds equal have this key.
fn is_exact(part: &Scalar) -> bool {
    !part.is_null() && (part.ty() != Type::Double || part.as_real().is_some_and(|real| real.abs() < EXACT_INTEGERS))
}

impl Index {
    pub fn insert(&mut self, listener: &Arc<Listener>) {
        let Some(event_type) = listener.event_type.clone() else { return };
        let (mut shape, mut key, mut watcher) = (Shape::new(), Vec::new(), None::<Arc<dyn Watcher>>);
        for (field, operand) in listener.condition.iter().flat_map(|condition| &condition.equalities) {
            let value = match operand {
                Operand::Fixed(scalar) => scalar.clone().into(),
                Operand::Attribute(object, position) => {
                    let watcher = watcher.get_or_insert_with(|| Arc::new(Mover(listener.id, Arc::clone(&self.moved))));
                    let instance = object.as_object::<Instance>();
                    instance.map(|instance| instance.watch(*position, Arc::downgrade(watcher))).unwrap_or_default()
                }
            };
            if let Some((family, part)) = key_of(&value) {
                shape.push((Arc::clone(field), family));
                key.push(part);
            }
        }
        let is_whole = |condition: &Condition| condition.is_only_equalities && condition.equalities.len() == key.len();
        let is_proven = listener.condition.as_ref().is_some_and(is_whole) && key.iter().all(is_exact);
        let mut parts = key.into_iter();
        let key: Key = (parts.next(), parts.collect());
        let group = self.groups.entry(event_type.clone()).or_default().entry(shape.clone()).or_default();
        group.entry(key.clone()).or_default().insert(Candidate { listener: Arc::clone(listener), is_proven });
        self.positions.insert(listener.id, Position { event_type, shape, key, _watcher: watcher });
    }

    pub fn remove(&mut self, id: ListenerId) -> Option<Arc<Listener>> {
        let Position { event_type, shape, key, .. } = self.positions.remove(&id)?;
        self.moved.lock().remove(&id);
        let groups = self.groups.get_mut(&event_type)?;
        let group = groups.get_mut(&shape)?;
        let bucket = group.get_mut(&key)?;
        let listener = bucket.remove(id).map(|candidate| candidate.listener);
        if bucket.iter().next().is_none() {
            group.remove(&key);
        }
        if group.is_empty() {
            groups.remove(&shape);
        }
        if groups.is_empty() {
            self.groups.remove(&event_type);
        }
        listener
    }

    /// In the order in which they were added.
    pub fn candidates(&mut self, event: &Instance) -> Vec<Candidate> {
        let moved = std::mem::take(&mut *self.moved.lock());
        for id in moved {
            self.remove(id).inspect(|listener| self.insert(listener));
        }
        let mut found = Vec::new();
        let types = [Some(event.class_name()).filter(|name| *name != ANY), Some(ANY)];
        for (shape, group) in types.into_iter().filter_map(|name| self.groups.get(name?)).flatten() {
            let part = |(field, family): &(Arc<str>, Type)| {
                key_of(&event.member(field)?).filter(|(own, _)| own == family).map(|(_, part)| part)
            };
            let mut parts = shape.iter().map(part);
            let key = parts.next().map_or(Some(None), |first| first.map(Some)).zip(parts.collect());
            let unproven = |candidate: &Candidate| Candidate { is_proven: false, ..candidate.clone() };
            match key {
                Some(key) => found.extend(group.get::<Key>(&key).into_iter().flat_map(Bucket::iter).cloned()),
                // Only the conditions can tell what a value of another family equals.
                None => found.extend(group.values().flat_map(Bucket::iter).map(unproven)),
            }
        }
        found.sort_unstable_by_key(|candidate| candidate.listener.id);
        found
    }
}
