//! Finds the listeners that an event may match, without looking at the others.
//!
//! Listeners whose conditions equate the same fields form a group, which is a hash table by those fields' values. The
//! index may give too many listeners but never too few: each one's condition is still evaluated.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use tickwell_script_language::{Instance, Watcher};
use tickwell_script_value::{Category, Object, Scalar, Text, Type, Value};

use crate::listener::condition::Operand;
use crate::listener::{ANY, Listener, ListenerId};

/// Fields, each with the family of the values that it is compared with.
type Shape = Vec<(Arc<str>, Type)>;
type Bucket = BTreeMap<ListenerId, Arc<Listener>>;
type Moved = Arc<Mutex<HashSet<ListenerId>>>;

#[derive(Default)]
pub struct Index {
    groups: HashMap<Text, HashMap<Shape, HashMap<Vec<Scalar>, Bucket>>>,
    positions: HashMap<ListenerId, Position>,
    /// The listeners whose keys were read from an attribute that has been assigned since.
    moved: Moved,
}

struct Position {
    event_type: Text,
    shape: Shape,
    key: Vec<Scalar>,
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
        let group = self.groups.entry(event_type.clone()).or_default().entry(shape.clone()).or_default();
        group.entry(key.clone()).or_default().insert(listener.id, Arc::clone(listener));
        self.positions.insert(listener.id, Position { event_type, shape, key, _watcher: watcher });
    }

    pub fn remove(&mut self, id: ListenerId) -> Option<Arc<Listener>> {
        let Position { event_type, shape, key, .. } = self.positions.remove(&id)?;
        self.moved.lock().remove(&id);
        let groups = self.groups.get_mut(&event_type)?;
        let group = groups.get_mut(&shape)?;
        let bucket = group.get_mut(&key)?;
        let listener = bucket.remove(&id);
        if bucket.is_empty() {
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
    pub fn candidates(&mut self, event: &Instance) -> Vec<Arc<Listener>> {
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
            match shape.iter().map(part).collect::<Option<Vec<_>>>() {
                Some(key) => found.extend(group.get(&key).into_iter().flat_map(Bucket::values).cloned()),
                // Only the conditions can tell what a value of another family equals.
                None => found.extend(group.values().flat_map(Bucket::values).cloned()),
            }
        }
        found.sort_unstable_by_key(|listener| listener.id);
        found
    }
}
