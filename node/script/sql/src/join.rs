//! Joins two origins.

mod asof;
mod functions;
mod keys;
mod metrics;
mod pairs;
mod window;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::sort::{self, Key as SortKey};
use tickwell_script_value::{Result, Text, Value, Vector, ensure, invalid};

pub use self::functions::register;
pub use self::metrics::JoinMetrics;
use self::pairs::Pairs;
use crate::bind::Binder;
use crate::origin::{Origin, Request};
use crate::rows::{Ids, Rows};
use crate::schema::Schema;
use crate::stored::is_movable;
use crate::term::Term;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// With no key, every pair of rows.
    Inner,
    /// As `Inner`, in the order of the keys.
    Sorted,
    Left,
    /// As `Left`, with only the first match.
    LeftSemi,
    Right,
    Full,
    /// As `LeftSemi`, with the last row whose last key is not greater.
    AsOf,
    /// As `Inner`, where the left key starts with the right one.
    Prefix,
}

pub const PARAMS: [&str; 6] =
    ["leftTable", "rightTable", "matchingCols", "rightMatchingCols", "leftFilter", "rightFilter"];

/// Each function, and how many of [`PARAMS`] it has.
pub const FUNCTIONS: [(&str, Kind, usize); 8] = [
    ("ej", Kind::Inner, 6),
    ("sej", Kind::Sorted, 6),
    ("lj", Kind::Left, 6),
    ("lsj", Kind::LeftSemi, 6),
    ("fj", Kind::Full, 4),
    ("aj", Kind::AsOf, 4),
    ("pj", Kind::Prefix, 4),
    ("cj", Kind::Inner, 2),
];

#[derive(Clone)]
pub struct Key {
    pub left: Term,
    pub right: Term,
    /// In `where`, a null equals a null. In the keys of a join it matches nothing.
    pub nulls_match: bool,
}

#[derive(Clone)]
pub struct Join {
    pub kind: Kind,
    pub left: Origin,
    pub right: Origin,
    pub keys: Vec<Key>,
    /// What else two rows must meet to match.
    pub conditions: Vec<Term>,
}

impl Kind {
    /// Whether a row of the left side, and one of the right, is in the result even if it matches nothing.
    fn keeps_unmatched(self) -> [bool; 2] {
        [
            matches!(self, Self::Left | Self::LeftSemi | Self::AsOf | Self::Full),
            matches!(self, Self::Right | Self::Full),
        ]
    }
}

/// Where each condition is applied.
#[derive(Default)]
struct Placement {
    sides: [Vec<Term>; 2],
    keys: Vec<Key>,
    on_pairs: Vec<Term>,
    afterwards: Vec<Term>,
}

impl Join {
    /// Adds keys by their names, which the right side shares unless it has its own.
    pub fn add_keys(&mut self, left: &Value, right: &Value, schema: &Schema) -> Result<()> {
        let names = |value: &Value| -> Result<Vec<Text>> {
            let names = value.to_vector().and_then(|names| Ok(names.texts()?.into_owned())).ok();
            let names = names.filter(|names| !value.is_void() && !names.is_empty());
            names.ok_or_else(|| invalid!("the matching columns must be a string or a vector of strings"))
        };
        let (left, right) = (names(left)?, names(if right.is_void() { left } else { right })?);
        ensure!(
            left.len() == right.len(),
            "{} matching columns on the left, but {} on the right",
            left.len(),
            right.len()
        );
        ensure!(self.kind != Kind::Prefix || left.len() == 1, "a prefix join has one matching column");
        let find = |side: &Origin, name: &Text, which: &str| {
            let id = schema.find_among(side.members.clone(), &side.visible, name);
            id.map(Term::Column).ok_or_else(|| invalid!("the {which} table has no column '{name}'"))
        };
        for (left, right) in left.iter().zip(&right) {
            let (left, right) = (find(&self.left, left, "left")?, find(&self.right, right, "right")?);
            self.keys.push(Key { left, right, nulls_match: false });
        }
        Ok(())
    }

    pub fn add_on(&mut self, on: &Expr, schema: &Schema, interpreter: &mut Interpreter) -> Result<()> {
        for condition in Binder::new(schema, interpreter).bind(on)?.conjuncts() {
            if let Some(("eq", [left @ Term::Column(id), right])) = condition.as_named_call() {
                let name = schema.owner(*id).name_of(*id);
                ensure!(
                    !left.same(right),
                    "on compares '{name}' with itself; put each table's name or alias before it"
                );
            }
            match self.key_of(&condition, false, schema) {
                Some(key) => self.keys.push(key),
                None => self.conditions.push(condition),
            }
        }
        Ok(())
    }

    /// The key that a condition is, if it equates something of each side.
    fn key_of(&self, condition: &Term, nulls_match: bool, schema: &Schema) -> Option<Key> {
        let ("eq", [a, b]) = condition.as_named_call().filter(|_| !condition.looks_across_rows())? else { return None };
        let mut ways = [(a, b), (b, a)].into_iter();
        let (left, right) =
            ways.find(|(left, right)| self.left.holds(left, schema) && self.right.holds(right, schema))?;
        Some(Key { left: left.clone(), right: right.clone(), nulls_match })
    }

    fn place(&self, conditions: &[Term], schema: &Schema) -> Placement {
        let (kept, mut placement) = (self.kind.keeps_unmatched(), Placement::default());
        let side_of =
            |condition: &Term| [&self.left, &self.right].iter().position(|side| side.holds(condition, schema));
        for condition in &self.conditions {
            match side_of(condition).filter(|side| !kept[*side]) {
                Some(side) => placement.sides[side].push(condition.clone()),
                None => placement.on_pairs.push(condition.clone()),
            }
        }
        placement.keys = self.keys.clone();
        let movable = conditions.iter().take_while(|condition| is_movable(condition, schema)).count();
        for condition in &conditions[..movable] {
            // A side that may be filled with nulls must be tested after it is.
            if let Some(side) = side_of(condition).filter(|side| !kept[1 - *side]) {
                placement.sides[side].push(condition.clone());
            } else if let Some(key) = self.key_of(condition, true, schema).filter(|_| self.kind == Kind::Inner) {
                placement.keys.push(key);
            } else {
                placement.afterwards.push(condition.clone());
            }
        }
        placement.afterwards.extend_from_slice(&conditions[movable..]);
        placement
    }

    pub fn load(&self, request: &Request, schema: &Schema, interpreter: &mut Interpreter) -> Result<Rows> {
        let Placement { sides: [on_left, on_right], keys, on_pairs, afterwards } =
            self.place(&request.conditions, schema);
        let needed = &request.columns | &Term::columns_of(&afterwards);
        let matched = keys.iter().flat_map(|key| [&key.left, &key.right]).chain(&on_pairs);
        let columns = &needed | &Term::columns_of(matched);
        let mut load = |side: &Origin, conditions| {
            let columns = columns.range(schema.ids(&side.members)).copied().collect();
            side.load(&Request { conditions, columns, limit: None }, schema, interpreter)
        };
        let sides = [load(&self.left, on_left)?, load(&self.right, on_right)?];
        let pairs = self.pairs(&sides, &keys, &on_pairs, interpreter)?;
        gather(&sides, &pairs, &needed)?.filter(&afterwards, &request.columns, interpreter)
    }

    fn pairs(
        &self,
        sides: &[Rows; 2],
        keys: &[Key],
        conditions: &[Term],
        interpreter: &mut Interpreter,
    ) -> Result<Pairs> {
        let both =
            |key: &Key| Ok([key.left.column(&sides[0], interpreter)?, key.right.column(&sides[1], interpreter)?]);
        let mut values = keys.iter().map(both).collect::<Result<Vec<[Vector; 2]>>>()?;
        let special = if matches!(self.kind, Kind::AsOf | Kind::Prefix) { values.pop() } else { None };
        let counts = sides.each_ref().map(|side| side.count);
        let codes = keys::Codes::of(values.iter().zip(keys.iter().map(|key| key.nulls_match)), counts)?;
        if let Some(last) = special {
            return if self.kind == Kind::AsOf { asof::pairs(&codes, &last) } else { pairs::by_prefix(&last) };
        }
        // A right join is a left join from the other side.
        let swapped = self.kind == Kind::Right;
        let (codes, counts) = if swapped { (codes.swapped(), [counts[1], counts[0]]) } else { (codes, counts) };
        let mut pairs = pairs::equal(&codes, self.kind == Kind::LeftSemi && conditions.is_empty())?;
        if !conditions.is_empty() {
            pairs = pairs.matched().swapped(swapped);
            let kept = gather(sides, &pairs, &Term::columns_of(conditions))?.passing(conditions, interpreter)?;
            pairs = pairs.pick(kept.as_deref()).swapped(swapped);
        }
        Ok(match self.kind {
            Kind::Inner | Kind::Prefix => pairs.matched(),
            Kind::Sorted => {
                let pairs = pairs.matched();
                let keys = values.iter().map(|[left, _]| SortKey::new(pairs.left_of(left), true));
                let order = sort::order(&keys.collect::<Vec<_>>())?;
                pairs.pick(Some(&order))
            }
            Kind::Full => pairs.with_all_left(counts[0], false).with_unmatched_right(counts[1]),
            kind => pairs.with_all_left(counts[0], kind == Kind::LeftSemi).swapped(swapped),
        })
    }
}

fn gather([left, right]: &[Rows; 2], pairs: &Pairs, columns: &Ids) -> Result<Rows> {
    Ok(left.keep(columns).pick(pairs.left.as_deref())?.beside(right.keep(columns).take(&pairs.right)?))
}
