//! The statements that Tickwell runs. Anything else is refused by the parser, so nothing is ever half run.

use datafusion::sql::sqlparser::ast::{Expr, Query};
use tickwell_model::{Alteration, ColumnSpec, Partitioning, TableName};

/// `name = 'value'` pairs, as written.
pub(crate) type Options = Vec<(String, String)>;

pub(crate) enum Statement<'a> {
    /// Not parsed yet, since the plan cache may know its shape.
    Query(&'a str),
    Explain {
        analyze: bool,
        verbose: bool,
        query: &'a str,
    },
    Show(Show<'a>),
    Use(String),
    Define(Definition<'a>),
    Insert(Insert<'a>),
    Modify(Box<Modify>),
    CopyTo {
        from: CopySource<'a>,
        path: String,
        options: Options,
    },
    CopyFrom {
        table: TableName,
        path: String,
        options: Options,
    },
    Kill(u64),
}

pub(crate) enum Show<'a> {
    Databases { like: Option<String> },
    Tables { database: Option<String>, like: Option<String> },
    Functions { like: Option<String> },
    Columns(TableName),
    ResultColumns(&'a str),
    CreateTable(TableName),
    Exists(TableName),
}

pub(crate) enum Definition<'a> {
    CreateDatabase { name: String, if_not_exists: bool },
    DropDatabase { name: String, if_exists: bool, cascade: bool },
    CreateTable(CreateTable<'a>),
    AlterTable { table: TableName, if_exists: bool, changes: Vec<Change>, layout: Layout },
    RenameTable { table: TableName, if_exists: bool, database: Option<String>, to: String },
    DropTables { tables: Vec<TableName>, if_exists: bool },
    Maintain(Maintenance, Vec<TableName>),
}

#[derive(Clone, Copy)]
pub(crate) enum Maintenance {
    Truncate,
    Flush,
    Compact,
}

pub(crate) struct CreateTable<'a> {
    pub name: TableName,
    pub or_replace: bool,
    pub if_not_exists: bool,
    pub layout: Layout,
    pub query: Option<&'a str>,
}

/// What stands between a table's name and `AS`.
#[derive(Default)]
pub(crate) struct Layout {
    pub columns: Vec<ColumnSpec>,
    pub time_key: Option<String>,
    pub primary_key: Option<Vec<String>>,
    /// The columns that say `PRIMARY KEY` themselves.
    pub marked_key: Vec<String>,
    /// The columns of the type `INT8`, whose width depends on the engine.
    pub int8_columns: Vec<String>,
    pub engine: Option<Engine>,
    pub partitioning: Option<Partitioning>,
    pub options: Options,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Engine {
    /// HoraeDB's keys and defaults.
    Analytic,
    Tickwell,
}

#[derive(Clone)]
pub(crate) struct Change {
    pub alteration: Alteration,
    /// `IF EXISTS` or `IF NOT EXISTS`.
    pub optional: bool,
}

pub(crate) struct Insert<'a> {
    pub table: TableName,
    /// Empty for all of the table's columns.
    pub columns: Vec<String>,
    pub rows: Rows<'a>,
}

pub(crate) enum Rows<'a> {
    /// The text after `VALUES`.
    Values(&'a str),
    Query(&'a str),
    /// One row, as an object.
    Json(String),
}

/// `UPDATE`, or without assignments `DELETE`.
pub(crate) struct Modify {
    pub table: TableName,
    pub alias: Option<String>,
    pub assignments: Vec<(String, Expr)>,
    pub filter: Option<Expr>,
    /// The statement's length, which sizes the stack that plans it.
    pub bytes: usize,
}

pub(crate) enum CopySource<'a> {
    Table(TableName),
    Query(&'a str),
}

/// A parsed query whose size and nesting are within the limits.
pub(crate) type ParsedQuery = Box<Query>;
