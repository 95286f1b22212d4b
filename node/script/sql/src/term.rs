//! An expression whose names are bound to columns, and what is known of how it uses their rows.

mod evaluate;

use std::sync::Arc;

use tickwell_script_value::source::Filter;
use tickwell_script_value::{Function, Kind, Result, Value, memory};

pub use self::evaluate::Session;
use crate::bind::Script;
use crate::over::Window;
use crate::rows::Ids;
use crate::schema::Id;

#[derive(Clone)]
pub enum Term {
    Constant(Value),
    Column(Id),
    Apply(Arc<Apply>),
}

pub struct Apply {
    pub op: Op,
    pub args: Vec<Term>,
    row_wise: bool,
    across: bool,
    pure: bool,
}

#[derive(Clone)]
pub enum Op {
    Call(Function),
    /// `count(*)`.
    RowCount,
    /// Each condition and its value, then the value for when none holds.
    Case,
    /// A dictionary, and the keys to look up.
    Lookup,
    Over(Arc<Window>),
    /// What only the interpreter can evaluate.
    Script(Arc<Script>),
    /// `sample` or `partition` of a column, which only a stored table can evaluate.
    Partitions(Filter),
}

/// `min` and `max` of two arguments compare them row by row.
pub fn kind_of(function: &Function, args: &[Term]) -> Kind {
    if args.len() == 2 && matches!(function.name(), "min" | "max") { Kind::Elementwise } else { function.kind() }
}

impl Op {
    /// Whether each row of the result comes from that row of the arguments alone.
    pub fn is_elementwise(&self, args: &[Term]) -> bool {
        // A constant vector would be matched with the rows by position.
        let single = |arg: &Term| !matches!(arg, Term::Constant(Value::Vector(_) | Value::Matrix(_) | Value::Table(_)));
        match (self, args) {
            (Self::Call(function), [subject, set]) if matches!(function.name(), "in" | "notIn") => {
                single(subject) && set.constant().is_some()
            }
            (Self::Call(function), _) => kind_of(function, args) == Kind::Elementwise && args.iter().all(single),
            (Self::Case, _) => args.iter().all(single),
            (Self::Script(script), _) => script.for_each_row,
            (Self::Lookup | Self::Partitions(_), _) => true,
            (Self::RowCount | Self::Over(_), _) => false,
        }
    }
}

impl Term {
    pub fn new(op: Op, args: Vec<Term>) -> Self {
        let (across, pure) = match &op {
            Op::Call(function) => {
                let pure = function.as_builtin().is_some() && function.kind() != Kind::General;
                (matches!(kind_of(function, &args), Kind::Aggregate | Kind::Sequence), pure)
            }
            Op::RowCount => (true, true),
            Op::Over(_) => (true, false),
            Op::Script(script) => (script.across, false),
            Op::Case | Op::Lookup | Op::Partitions(_) => (false, true),
        };
        Self::Apply(Arc::new(Apply {
            row_wise: op.is_elementwise(&args) && args.iter().all(Self::is_row_wise),
            across: across || args.iter().any(Self::looks_across_rows),
            pure: pure && args.iter().all(Self::is_pure),
            op,
            args,
        }))
    }

    pub fn as_apply(&self) -> Option<&Apply> {
        if let Self::Apply(apply) = self { Some(apply) } else { None }
    }

    pub fn constant(&self) -> Option<&Value> {
        if let Self::Constant(value) = self { Some(value) } else { None }
    }

    /// The function and its arguments.
    pub fn as_call(&self) -> Option<(&Function, &[Term])> {
        let Apply { op: Op::Call(function), args, .. } = self.as_apply()? else { return None };
        Some((function, args))
    }

    /// The function's name and its arguments.
    pub fn as_named_call(&self) -> Option<(&str, &[Term])> {
        self.as_call().map(|(function, args)| (function.name(), args))
    }

    pub fn is_row_count(&self) -> bool {
        self.as_apply().is_some_and(|apply| matches!(apply.op, Op::RowCount))
    }

    /// Whether a row's value surely depends on no other row.
    pub fn is_row_wise(&self) -> bool {
        self.as_apply().is_none_or(|apply| apply.row_wise)
    }

    /// Whether a row's value surely depends on other rows. Of a user's function, neither is known.
    pub fn looks_across_rows(&self) -> bool {
        self.as_apply().is_some_and(|apply| apply.across)
    }

    /// Whether it runs no script and reads no table, and so can run on any thread and under a table's lock.
    pub fn is_pure(&self) -> bool {
        match self {
            Self::Constant(value) => !matches!(value, Value::Table(_) | Value::Function(Function::Defined(_))),
            Self::Column(_) => true,
            Self::Apply(apply) => apply.pure,
        }
    }

    pub fn columns(&self) -> Ids {
        Self::columns_of([self])
    }

    pub fn columns_of<'a>(terms: impl IntoIterator<Item = &'a Self>) -> Ids {
        let (mut ids, mut pending) = (Ids::new(), terms.into_iter().collect::<Vec<_>>());
        while let Some(term) = pending.pop() {
            match term {
                Self::Constant(_) => {}
                Self::Column(id) => ids.extend([id]),
                Self::Apply(apply) => pending.extend(&apply.args),
            }
        }
        ids
    }

    /// Whether both surely give the same values.
    pub fn same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Column(a), Self::Column(b)) => a == b,
            (Self::Constant(Value::Scalar(a)), Self::Constant(Value::Scalar(b))) => a == b && a.ty() == b.ty(),
            (Self::Constant(Value::Nothing), Self::Constant(Value::Nothing)) => true,
            (Self::Constant(Value::Dict(a)), Self::Constant(Value::Dict(b))) => a.same(b),
            (Self::Constant(Value::Vector(a) | Value::Pair(a)), Self::Constant(Value::Vector(b) | Value::Pair(b))) => {
                a.same(b) || a.is_flat() && a.declared() == b.declared() && a.scalars().eq(b.scalars())
            }
            (Self::Apply(a), Self::Apply(b)) => {
                let same_op = match (&a.op, &b.op) {
                    (Op::Call(a), Op::Call(b)) => a.name() == b.name(),
                    (Op::Script(a), Op::Script(b)) => a.same(b),
                    (Op::RowCount, Op::RowCount) | (Op::Case, Op::Case) | (Op::Lookup, Op::Lookup) => true,
                    _ => Arc::ptr_eq(a, b),
                };
                let same_args = || a.args.iter().zip(&b.args).all(|(a, b)| a.same(b));
                same_op && a.args.len() == b.args.len() && memory::with_stack(same_args)
            }
            _ => false,
        }
    }

    /// The term with its outermost parts replaced for which `replace` gives another.
    pub fn rewrite(&self, replace: &mut dyn FnMut(&Self) -> Result<Option<Self>>) -> Result<Self> {
        if let Some(replacement) = replace(self)? {
            return Ok(replacement);
        }
        let Self::Apply(apply) = self else { return Ok(self.clone()) };
        let args = memory::with_stack(|| apply.args.iter().map(|arg| arg.rewrite(replace)).collect::<Result<_>>())?;
        Ok(Self::new(apply.op.clone(), args))
    }

    /// The conditions that `and` joins.
    pub fn conjuncts(&self) -> Vec<Self> {
        let (mut found, mut pending) = (Vec::new(), vec![self]);
        while let Some(term) = pending.pop() {
            match term.as_named_call() {
                Some(("and", [left, right])) => pending.extend([right, left]),
                _ => found.push(term.clone()),
            }
        }
        found
    }
}
