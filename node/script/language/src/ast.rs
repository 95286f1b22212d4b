//! The tree of an expression. The parser binds each name as it reads it, so the tree is ready to run.

mod display;
mod operator;
mod statement;
mod walk;

use std::sync::Arc;

use tickwell_script_value::Value;

pub use self::operator::{Adverb, Operator, UnaryOperator};
pub use self::statement::{
    Assignment, Definition, MapReduce, Mention, Parameter, Source, Statement, StatementKind, Target,
};
use crate::sql;

#[derive(Clone)]
pub enum Expr {
    Constant(Value),
    /// An argument, an index or an end of a pair that was left out.
    Empty,
    Name(Name),
    Unary(UnaryOperator, Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    /// Two or more comparisons in a row: `a < b <= c`.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    /// `condition ? chosen : otherwise`.
    Ternary(Box<[Expr; 3]>),
    /// `f(x, y)`, `x.f(y)`, `x f y` or `f x`. The receiver is always the first argument.
    Call(Box<CallExpr>),
    /// `f{x, , z}`.
    Partial(Box<CallExpr>),
    /// `f:E`, with the letter of an assembly rule if there is one.
    Adverb(Box<Expr>, Adverb, Option<char>),
    Index(Box<Expr>, Vec<Expr>),
    /// `t.price`. In SQL, `t.*` is the member `*`.
    Member(Box<Expr>, Arc<str>),
    /// `[a, b]`: a vector if the items are scalars of one kind, else a tuple.
    List(Vec<Expr>),
    Tuple(Vec<Expr>),
    Dictionary(Vec<(Expr, Expr)>),
    /// `x as name`. The second part is a constant text or vector of texts, or a macro variable that becomes one.
    Alias(Box<Expr>, Box<Expr>),
    /// A function without a name, and the variables that it closes over, which are its leading parameters.
    Lambda(Arc<Definition>, Vec<Expr>),
    /// `<x + 1>`.
    Quote(Box<Expr>),
    /// `_$x`, or `_$$x` when the flag is set. Evaluating the quote around it replaces it.
    Macro(Name, bool),
    /// What `_$$x` becomes: a tuple, unless a clause of SQL spreads it.
    Columns(Vec<Expr>),
    /// The argument of `count(*)`.
    Star,
    Sql(Box<sql::Statement>),
}

#[derive(Clone)]
pub struct Name {
    pub text: Arc<str>,
    /// The variable of this name. A column of a running query comes before it.
    pub variable: Binding,
    /// The function of this name when it was read: what a call uses, unless the variable can be called.
    pub function: Option<Value>,
}

#[derive(Clone)]
pub enum Binding {
    /// A slot of the running function.
    Local(usize),
    /// A slot of the session.
    Session(usize),
    /// An attribute of the instance whose method is running.
    Attribute(usize),
    /// The value that a variable had when its code was quoted.
    Captured(Value),
    /// Found when it runs: among the session's variables, the shared ones, then the functions.
    Global,
    /// As `Global`, but without the session's variables, which a function's body does not see.
    Shared,
    /// `&f`, `::f` or `module::f`: never a column or a variable.
    Function,
    /// The function that is running.
    Itself,
    /// A method of the instance whose method is running.
    Method,
}

#[derive(Clone)]
pub struct CallExpr {
    pub callee: Expr,
    pub arguments: Vec<Argument>,
    pub style: CallStyle,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallStyle {
    Brackets,
    Method,
    Infix,
    Prefix,
}

#[derive(Clone)]
pub struct Argument {
    pub name: Option<Arc<str>>,
    pub value: Expr,
}

impl Expr {
    /// A column or variable that is looked up when the expression runs.
    pub fn name(text: &str) -> Self {
        Self::Name(Name { text: text.into(), variable: Binding::Global, function: None })
    }

    /// A call of the function of this name, whatever columns and variables there are.
    pub fn call(function: &str, arguments: impl IntoIterator<Item = Expr>) -> Self {
        let callee = Self::Name(Name { text: function.into(), variable: Binding::Function, function: None });
        Self::apply(callee, arguments, CallStyle::Brackets)
    }

    pub fn apply(callee: Expr, arguments: impl IntoIterator<Item = Expr>, style: CallStyle) -> Self {
        let arguments = arguments.into_iter().map(|value| Argument { name: None, value }).collect();
        Self::Call(Box::new(CallExpr { callee, arguments, style }))
    }

    pub fn binary(operator: Operator, left: Expr, right: Expr) -> Self {
        Self::Binary(operator, Box::new(left), Box::new(right))
    }

    pub fn as_name(&self) -> Option<&str> {
        match self {
            Self::Name(name) => Some(&name.text),
            _ => None,
        }
    }
}
