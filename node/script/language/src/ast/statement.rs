//! The tree of a statement, and of a function's definition.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{Param, Value};

use super::{Expr, Name, Operator};
use crate::modules::Module;
use crate::stack;

pub struct Statement {
    pub line: u32,
    pub kind: StatementKind,
}

pub enum StatementKind {
    Expression(Expr),
    Assign(Box<Assignment>),
    Block(Vec<Statement>),
    /// The branches of `if` and each `else if`, then that of `else`.
    If(Vec<(Expr, Statement)>, Option<Box<Statement>>),
    For(Name, Expr, Box<Statement>),
    DoWhile(Box<Statement>, Expr),
    Break,
    Continue,
    Return(Expr),
    Throw(Expr),
    Try(Box<Statement>, Name, Box<Statement>),
    /// The name of the subcase, and the condition.
    Assert(Option<Arc<str>>, Expr),
    Timer(Option<Expr>, Box<Statement>),
    /// A function or a class, under its qualified name.
    Define(Arc<str>, Value),
    Use(Arc<str>, Option<Arc<Module>>),
    MapReduce(Arc<MapReduce>),
    Transaction(Box<Statement>),
    Commit,
    Rollback,
}

pub struct Assignment {
    pub targets: Vec<Target>,
    /// The `+` of `+=`.
    pub operator: Option<Operator>,
    pub value: Expr,
    pub constant: bool,
    pub by_reference: bool,
}

/// A variable, with the contents of each pair of square brackets after it.
pub struct Target {
    pub name: Name,
    pub path: Vec<Vec<Expr>>,
}

/// A function written in the language.
pub struct Definition {
    /// Without the module. It is empty for an anonymous function.
    pub name: Arc<str>,
    pub module: Option<Arc<str>>,
    /// They fill the first slots, after `self` in a method.
    pub parameters: Vec<Parameter>,
    /// The parameters, as callers see them.
    pub signature: Vec<Param>,
    /// The name and slot of each variable that it closes over.
    pub captures: Vec<(Arc<str>, usize)>,
    /// The slot of each variable, parameters and captures included.
    pub slots: HashMap<Arc<str>, usize>,
    pub body: Vec<Statement>,
    /// Defined with `defg`.
    pub aggregate: bool,
    /// The words of `@state`, `@jit` and the like.
    pub annotations: Vec<Arc<str>>,
    pub source: Source,
}

pub struct Parameter {
    pub name: Arc<str>,
    pub mutable: bool,
    pub default: Option<Expr>,
}

/// The text of a definition, and where it names other definitions.
#[derive(Default)]
pub struct Source {
    pub text: String,
    pub mentions: Vec<Mention>,
}

#[derive(Clone)]
pub struct Mention {
    pub range: Range<usize>,
    /// Absent if nothing of that name was defined yet.
    pub function: Option<Value>,
}

/// `mapr f(x) { g(x), h(x) -> reduce; cumsum, cumsum -> running }`.
pub struct MapReduce {
    pub function: Arc<str>,
    pub parameters: Vec<Arc<str>>,
    pub maps: Vec<Expr>,
    pub reduce: Expr,
    pub running: Option<(Vec<Expr>, Expr)>,
}

/// A definition holds those that it calls, so a long chain of them ends in a deep recursion.
impl Drop for Definition {
    fn drop(&mut self) {
        stack::deeper(|| {
            self.body.clear();
            self.parameters.clear();
            self.source.mentions.clear();
        });
    }
}
