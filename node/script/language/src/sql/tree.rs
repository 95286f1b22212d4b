//! The tree of a statement. An item, a key or a table with an alias is an [`Expr::Alias`].

use std::sync::Arc;

use tickwell_script_value::Declared;

use crate::ast::{Argument, Expr, Name};

/// A statement, or a piece of an expression that only SQL has.
#[derive(Clone)]
pub enum Statement {
    Select(Box<Select>),
    Union { left: Expr, right: Expr, all: bool },
    With { tables: Vec<CommonTable>, query: Expr },
    Update(Box<Update>),
    Delete { table: Expr, from: Option<Tables>, conditions: Vec<Expr>, map: bool },
    Insert { table: Expr, columns: Vec<Arc<str>>, rows: Inserted },
    CreateDatabase { path: Expr, levels: Vec<(Arc<str>, Expr)>, options: Vec<Argument> },
    CreateTable(Box<CreateTable>),
    Alter(Expr, Alteration),
    DropDatabase { path: Expr, if_exists: bool },
    DropTable { name: TableName, if_exists: bool },
    Case(Case),
    Over(Box<Over>),
}

#[derive(Clone, Default)]
pub struct Select {
    pub exec: bool,
    pub distinct: bool,
    /// Flags of [`super::HINTS`].
    pub hints: i32,
    pub items: Vec<Expr>,
    pub from: Option<Tables>,
    /// Each sees only the rows that those before it kept.
    pub conditions: Vec<Expr>,
    pub grouping: Grouping,
    pub order: Vec<Order>,
    pub limit: Option<Limit>,
    pub map: bool,
}

#[derive(Clone, Default)]
pub struct Grouping {
    pub kind: GroupingKind,
    pub keys: Vec<Expr>,
    /// The keys of `cgroup by`.
    pub cumulative: Vec<Expr>,
    pub csort: Vec<Order>,
    pub having: Vec<Expr>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum GroupingKind {
    #[default]
    Group,
    Context,
    Pivot,
}

#[derive(Clone)]
pub struct Order {
    pub key: Expr,
    pub ascending: bool,
    pub nulls_first: Option<bool>,
}

#[derive(Clone)]
pub enum Limit {
    /// From the first number, if there is one, to before the second.
    Top(Option<usize>, usize),
    Rows {
        offset: Option<Expr>,
        count: Expr,
    },
}

#[derive(Clone)]
pub struct Tables {
    pub first: Expr,
    pub joins: Vec<Joined>,
}

#[derive(Clone)]
pub struct Joined {
    pub kind: JoinKind,
    pub table: Expr,
    pub on: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    LeftSemi,
    Right,
    Full,
    Cross,
}

#[derive(Clone)]
pub struct CommonTable {
    pub name: Arc<str>,
    pub columns: Vec<Arc<str>>,
    pub query: Expr,
}

#[derive(Clone)]
pub struct Update {
    pub table: Expr,
    pub assignments: Vec<(Arc<str>, Expr)>,
    pub from: Option<Tables>,
    pub conditions: Vec<Expr>,
    /// Only `context by`.
    pub grouping: Grouping,
}

#[derive(Clone)]
pub enum Inserted {
    Values(Vec<Vec<Expr>>),
    Table(Expr),
}

#[derive(Clone)]
pub struct TableName {
    /// `None` for a table in memory.
    pub database: Option<Expr>,
    pub table: Expr,
}

#[derive(Clone)]
pub struct CreateTable {
    pub name: TableName,
    /// What holds a table in memory.
    pub variable: Option<Name>,
    pub columns: Vec<ColumnDefinition>,
    /// Each is a column's name, or the text of a call on one.
    pub partitioned_by: Vec<String>,
    pub options: Vec<Argument>,
}

#[derive(Clone)]
pub struct ColumnDefinition {
    pub name: Arc<str>,
    pub declared: Declared,
    pub options: Vec<Argument>,
}

#[derive(Clone)]
pub enum Alteration {
    Add(Arc<str>, Declared),
    Drop(Arc<str>),
    Rename(Arc<str>, Arc<str>),
}

#[derive(Clone)]
pub struct Case {
    /// What each `when` is compared with, if it is not a condition.
    pub subject: Option<Expr>,
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

#[derive(Clone)]
pub struct Over {
    pub call: Expr,
    pub partition: Vec<Expr>,
    pub order: Vec<Order>,
    pub frame: Option<WindowFrame>,
}

#[derive(Clone)]
pub struct WindowFrame {
    /// `range` rather than `rows`.
    pub by_value: bool,
    pub bounds: [Bound; 2],
}

#[derive(Clone)]
pub enum Bound {
    /// Without a distance, `unbounded`.
    Preceding(Option<Expr>),
    Current,
    Following(Option<Expr>),
}

impl Expr {
    /// Whether this is a `select`, an `exec`, or a `union` or `with` of them.
    pub fn is_query(&self) -> bool {
        let Self::Sql(statement) = self else { return false };
        matches!(**statement, Statement::Select(_) | Statement::Union { .. } | Statement::With { .. })
    }
}

impl Grouping {
    /// Why the clauses cannot go together, if so.
    pub fn conflict(&self) -> Option<&'static str> {
        if !self.csort.is_empty() && self.kind != GroupingKind::Context {
            Some("csort needs context by")
        } else if !self.cumulative.is_empty() && self.kind != GroupingKind::Group {
            Some("cgroup by cannot go with context by or pivot by")
        } else if !self.having.is_empty() && self.kind == GroupingKind::Pivot {
            Some("having cannot go with pivot by")
        } else {
            None
        }
    }
}

impl Select {
    /// Why the clauses cannot go together, if so.
    pub fn conflict(&self) -> Option<&'static str> {
        let has_offset = matches!(self.limit, Some(Limit::Top(Some(_), _) | Limit::Rows { offset: Some(_), .. }));
        if has_offset && self.grouping.kind == GroupingKind::Context {
            Some("with context by, top and limit take a count and not a range")
        } else if !self.grouping.cumulative.is_empty() && self.order.is_empty() {
            Some("cgroup by needs an order by")
        } else {
            self.grouping.conflict()
        }
    }
}
