//! Operations on the columns of a batch, each held once however often it is written.

use hashbrown::HashMap;
use tickwell_script_value::{Declared, Function, Ragged, Result, Scalar, Type, Value, Vector, display, ensure};

use crate::operation::Operation;

const MAX_NODES: usize = 100_000;
/// A label spells out its node's arguments, so it could double in length at each level.
const MAX_LABEL_BYTES: usize = 160;

/// One result of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Column {
    pub node: usize,
    pub part: usize,
}

/// What an expression stands for.
#[derive(Clone)]
pub(crate) enum Term {
    Constant(Value),
    Column(Column),
    /// Not all constant.
    Tuple(Vec<Term>),
    /// A function and its leading arguments, with `None` for the places that are open.
    Partial(Function, Vec<Option<Term>>),
}

impl Term {
    pub const NOTHING: Self = Self::Constant(Value::Nothing);

    pub fn constant(&self) -> Option<&Value> {
        if let Self::Constant(value) = self { Some(value) } else { None }
    }

    pub fn column(&self) -> Option<Column> {
        if let Self::Column(column) = self { Some(*column) } else { None }
    }

    fn parts(&self) -> Vec<&Self> {
        match self {
            Self::Tuple(items) => items.iter().collect(),
            Self::Partial(_, bound) => bound.iter().flatten().collect(),
            _ => Vec::new(),
        }
    }

    pub fn columns(&self) -> Vec<Column> {
        self.column().into_iter().chain(self.parts().into_iter().flat_map(Self::columns)).collect()
    }

    /// How many terms it is made of.
    pub fn size(&self) -> usize {
        1 + self.parts().into_iter().map(Self::size).sum::<usize>()
    }

    /// Its value, given that of each column.
    pub fn value(&self, column: &dyn Fn(Column) -> Value) -> Value {
        match self {
            Self::Constant(value) => value.clone(),
            Self::Column(at) => column(*at),
            Self::Tuple(items) => Value::tuple(items.iter().map(|item| item.value(column))),
            Self::Partial(function, _) => function.clone().into(),
        }
    }

    /// Whether both surely have the same values.
    pub fn same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Constant(a), Self::Constant(b)) => same_values(a, b),
            (Self::Column(a), Self::Column(b)) => a == b,
            (Self::Tuple(a), Self::Tuple(b)) => all_same(a.iter(), b.iter()),
            (Self::Partial(f, a), Self::Partial(g, b)) => {
                let same_places = a.iter().map(Option::is_some).eq(b.iter().map(Option::is_some));
                same_functions(f, g) && same_places && all_same(a.iter().flatten(), b.iter().flatten())
            }
            _ => false,
        }
    }
}

fn all_same<'a>(mut a: impl Iterator<Item = &'a Term>, mut b: impl Iterator<Item = &'a Term>) -> bool {
    a.all(|a| b.next().is_some_and(|b| a.same(b))) && b.next().is_none()
}

pub(crate) fn same_functions(a: &Function, b: &Function) -> bool {
    match (a, b) {
        (Function::Builtin(a), Function::Builtin(b)) => a.name() == b.name(),
        (Function::Defined(a), Function::Defined(b)) => std::sync::Arc::ptr_eq(a, b),
        _ => false,
    }
}

fn same_values(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Nothing, Value::Nothing) => true,
        (Value::Scalar(a), Value::Scalar(b)) => a == b && a.ty() == b.ty(),
        (Value::Vector(a), Value::Vector(b)) | (Value::Pair(a), Value::Pair(b)) => {
            a.same(b) || a.is_flat() && a.declared() == b.declared() && a.scalars().eq(b.scalars())
        }
        (Value::Dict(a), Value::Dict(b)) => a.same(b),
        (Value::Function(a), Value::Function(b)) => same_functions(a, b),
        _ => false,
    }
}

pub(crate) struct Node {
    pub operation: Operation,
    pub arguments: Vec<Term>,
    /// The rows that it sees, unless it sees all. In the others it is null.
    pub mask: Option<Column>,
    /// Of its results.
    pub types: Vec<Declared>,
    /// Whether some values can make it fail.
    pub may_fail: bool,
    /// Says what it computes. A snapshot holds each state under its node's label.
    pub label: String,
}

impl Node {
    pub fn inputs(&self) -> Vec<Column> {
        self.arguments.iter().flat_map(Term::columns).chain(self.mask).collect()
    }
}

/// A node comes after its inputs.
#[derive(Default)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    by_label: HashMap<String, Vec<usize>>,
}

impl Graph {
    pub fn type_of(&self, column: Column) -> Declared {
        self.nodes[column.node].types[column.part]
    }

    /// A term's value in `rows` made-up rows.
    pub fn sample(&self, term: &Term, rows: usize) -> Value {
        term.value(&|column| sample(self.type_of(column), rows).into())
    }

    /// The label of a call.
    pub fn label(&self, name: &str, arguments: &[Term], mask: Option<Column>) -> String {
        let mut label = format!("{name}({})", self.texts(arguments.iter()));
        if let Some(mask) = mask {
            label = format!("{label} in {}", self.text(&Term::Column(mask)));
        }
        if label.len() > MAX_LABEL_BYTES {
            format!("{name}(#{:08x})", crc32fast::hash(label.as_bytes()))
        } else {
            label
        }
    }

    fn texts<'a>(&self, terms: impl Iterator<Item = &'a Term>) -> String {
        terms.map(|term| self.text(term)).collect::<Vec<_>>().join(", ")
    }

    pub fn text(&self, term: &Term) -> String {
        let scalars = |items: &Vector| items.scalars().take(64).map(|item| display::quoted(&item)).collect::<Vec<_>>();
        match term {
            Term::Constant(Value::Nothing) => String::new(),
            Term::Constant(Value::Scalar(scalar)) => display::quoted(scalar),
            Term::Constant(Value::Vector(items) | Value::Pair(items)) => format!("[{}]", scalars(items).join(",")),
            Term::Constant(Value::Function(function)) => function.name().to_owned(),
            Term::Constant(other) => other.type_name(),
            Term::Column(Column { node, part }) => match &self.nodes[*node] {
                Node { label, types, .. } if types.len() == 1 => label.clone(),
                Node { label, .. } => format!("{label}[{part}]"),
            },
            Term::Tuple(items) => format!("({})", self.texts(items.iter())),
            Term::Partial(function, bound) => {
                let bound = bound.iter().map(|bound| bound.as_ref().unwrap_or(&Term::NOTHING));
                format!("{}{{{}}}", function.name(), self.texts(bound))
            }
        }
    }

    /// Returns the node's results, or those of an equal one that is there already.
    pub fn add(&mut self, node: Node) -> Result<Term> {
        let twins = self.by_label.entry_ref(&node.label).or_default();
        let is_same = |other: &Node| {
            let same_call = other.mask == node.mask && all_same(other.arguments.iter(), node.arguments.iter());
            same_call && other.operation.same(&node.operation)
        };
        let at = match twins.iter().rev().take(64).copied().find(|at| is_same(&self.nodes[*at])) {
            Some(at) => at,
            None => {
                ensure!(self.nodes.len() < MAX_NODES, "the metrics need more than {MAX_NODES} operations");
                twins.push(self.nodes.len());
                self.nodes.push(node);
                self.nodes.len() - 1
            }
        };
        let column = |part| Term::Column(Column { node: at, part });
        Ok(match self.nodes[at].types.len() {
            1 => column(0),
            parts => Term::Tuple((0..parts).map(column).collect()),
        })
    }
}

/// Made-up rows: ones where the type has such a value, and two in each row of an array vector.
pub(crate) fn sample(declared: Declared, rows: usize) -> Vector {
    let one = if declared.ty == Type::Any { Ok(1.0.into()) } else { Scalar::from(1).cast(declared.ty) };
    let one = one.unwrap_or_else(|_| Scalar::null(declared.ty));
    let ones = |len| Vector::filled(&one.clone().into(), len)?.conform(declared.ty);
    let made = match declared.array {
        true => {
            ones(2 * rows).and_then(|ones| Ragged::new((1..=rows).map(|row| 2 * row).collect(), ones)).map(Vector::from)
        }
        false => ones(rows),
    };
    made.unwrap_or_else(|_| Vector::empty(declared).take(&vec![0; rows]))
}
