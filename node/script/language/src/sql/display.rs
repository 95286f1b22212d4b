//! Writes a statement as text that reads back as the same statement.

use std::fmt::{self, Display, Formatter};

use super::keywords::JOINS;
use super::{
    Alteration, Bound, Case, ColumnDefinition, CommonTable, CreateTable, Grouping, GroupingKind, Inserted, Limit,
    Order, Over, Select, Statement, TableName, Tables, Update,
};
use crate::ast::Expr;

/// Writes nothing for no items.
fn clause<T: Display>(f: &mut Formatter<'_>, words: &str, items: impl IntoIterator<Item = T>) -> fmt::Result {
    items.into_iter().enumerate().try_for_each(|(at, item)| write!(f, "{}{item}", if at == 0 { words } else { "," }))
}

fn bracketed<T: Display>(f: &mut Formatter<'_>, items: impl ExactSizeIterator<Item = T>) -> fmt::Result {
    if items.len() == 0 { Ok(()) } else { clause(f, "(", items).and_then(|()| f.write_str(")")) }
}

fn flag(set: bool, words: &str) -> &str {
    if set { words } else { "" }
}

/// An expression inside a statement, where a query needs brackets and several columns need none.
struct Part<'a>(&'a Expr);

impl Display for Part<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Expr::Columns(columns) => clause(f, "", columns),
            Expr::Alias(query, alias) if query.is_query() => {
                write!(f, "({query}){}", Expr::Alias(Box::new(Expr::Empty), alias.clone()))
            }
            query if query.is_query() => write!(f, "({query})"),
            other => other.fmt(f),
        }
    }
}

fn parts(expressions: &[Expr]) -> impl ExactSizeIterator<Item = Part<'_>> {
    expressions.iter().map(Part)
}

impl Display for Statement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Select(select) => select.fmt(f),
            Self::Union { left, right, all } => {
                let chained = matches!(left, Expr::Sql(left) if !matches!(**left, Self::With { .. }));
                if chained { left.fmt(f) } else { Part(left).fmt(f) }?;
                write!(f, " union {}{}", flag(*all, "all "), Part(right))
            }
            Self::With { tables, query } => clause(f, "with ", tables).and_then(|()| write!(f, " {query}")),
            Self::Update(update) => update.fmt(f),
            Self::Delete { table, from, conditions, map } => {
                write!(f, "delete {}{table}", flag(from.is_none(), "from "))?;
                clause(f, " from ", from)?;
                clause(f, " where ", parts(conditions))?;
                f.write_str(flag(*map, " map"))
            }
            Self::Insert { table, columns, rows } => {
                write!(f, "insert into {table}")?;
                bracketed(f, columns.iter().map(|column| Expr::name(column)))?;
                match rows {
                    Inserted::Table(rows) => write!(f, " {rows}"),
                    Inserted::Values(rows) => {
                        clause(f, " values ", rows.iter().map(|row| fmt::from_fn(|f| bracketed(f, parts(row)))))
                    }
                }
            }
            Self::CreateDatabase { path, levels, options } => {
                write!(f, "create database {path}")?;
                clause(f, " partitioned by ", levels.iter().map(|(kind, scheme)| format!("{kind}({scheme})")))?;
                clause(f, ",", options)
            }
            Self::CreateTable(create) => create.fmt(f),
            Self::Alter(table, alteration) => write!(f, "alter table {table} {alteration}"),
            Self::DropDatabase { path, if_exists } => {
                write!(f, "drop database {}{path}", flag(*if_exists, "if exists "))
            }
            Self::DropTable { name, if_exists } => write!(f, "drop table {}{name}", flag(*if_exists, "if exists ")),
            Self::Case(case) => case.fmt(f),
            Self::Over(over) => over.fmt(f),
        }
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(if self.exec { "exec" } else { "select" })?;
        if self.hints != 0 {
            write!(f, " [{}]", self.hints)?;
        }
        match self.limit {
            Some(Limit::Top(None, count)) => write!(f, " top {count}")?,
            Some(Limit::Top(Some(start), end)) => write!(f, " top {start}:{end}")?,
            _ => {}
        }
        clause(f, if self.distinct { " distinct " } else { " " }, parts(&self.items))?;
        clause(f, " from ", &self.from)?;
        clause(f, " where ", parts(&self.conditions))?;
        self.grouping.fmt(f)?;
        clause(f, " order by ", &self.order)?;
        if let Some(Limit::Rows { offset, count }) = &self.limit {
            clause(f, " limit ", offset.iter().chain([count]).map(Part))?;
        }
        f.write_str(flag(self.map, " map"))
    }
}

impl Display for Grouping {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let words = match self.kind {
            GroupingKind::Group => " group by ",
            GroupingKind::Context => " context by ",
            GroupingKind::Pivot => " pivot by ",
        };
        clause(f, words, parts(&self.keys))?;
        clause(f, " cgroup by ", parts(&self.cumulative))?;
        clause(f, " csort ", &self.csort)?;
        clause(f, " having ", parts(&self.having))
    }
}

impl Display for Order {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", Part(&self.key), if self.ascending { "asc" } else { "desc" })?;
        clause(f, " nulls ", self.nulls_first.map(|first| if first { "first" } else { "last" }))
    }
}

impl Display for Tables {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Part(&self.first).fmt(f)?;
        self.joins.iter().try_for_each(|joined| {
            let words = JOINS.iter().find(|(_, kind)| *kind == joined.kind).map(|(words, _)| words.join(" "));
            write!(f, " {} {}", words.unwrap_or_default(), Part(&joined.table))?;
            clause(f, " on ", &joined.on)
        })
    }
}

impl Display for CommonTable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        bracketed(f, self.columns.iter().map(|column| Expr::name(column)))?;
        write!(f, " as ({})", self.query)
    }
}

impl Display for Update {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "update {}", self.table)?;
        let assignments = self.assignments.iter();
        clause(f, " set ", assignments.map(|(column, value)| format!("{} = {}", Expr::name(column), Part(value))))?;
        clause(f, " from ", &self.from)?;
        clause(f, " where ", parts(&self.conditions))?;
        self.grouping.fmt(f)
    }
}

impl Display for TableName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.database.iter().try_for_each(|database| write!(f, "{database}."))?;
        self.table.fmt(f)
    }
}

impl Display for CreateTable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "create table {}", self.name)?;
        bracketed(f, self.columns.iter())?;
        clause(f, " partitioned by ", &self.partitioned_by)?;
        clause(f, ",", &self.options)
    }
}

impl Display for ColumnDefinition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", Expr::name(&self.name), self.declared)?;
        clause(f, "[", &self.options)?;
        f.write_str(flag(!self.options.is_empty(), "]"))
    }
}

impl Display for Alteration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Add(column, declared) => write!(f, "add column {} {declared}", Expr::name(column)),
            Self::Drop(column) => write!(f, "drop column {}", Expr::name(column)),
            Self::Rename(from, to) => write!(f, "rename column {} to {}", Expr::name(from), Expr::name(to)),
        }
    }
}

impl Display for Case {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("case")?;
        clause(f, " ", self.subject.iter().map(Part))?;
        self.branches.iter().try_for_each(|(test, value)| write!(f, " when {} then {}", Part(test), Part(value)))?;
        clause(f, " else ", self.otherwise.iter().map(Part))?;
        f.write_str(" end")
    }
}

impl Display for Over {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} over (", self.call)?;
        clause(f, "partition by ", parts(&self.partition))?;
        clause(f, if self.partition.is_empty() { "order by " } else { " order by " }, &self.order)?;
        if let Some(frame) = &self.frame {
            let [first, last] = &frame.bounds;
            write!(f, " {} between {first} and {last}", if frame.by_value { "range" } else { "rows" })?;
        }
        f.write_str(")")
    }
}

impl Display for Bound {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Current => f.write_str("current row"),
            Self::Preceding(None) => f.write_str("unbounded preceding"),
            Self::Following(None) => f.write_str("unbounded following"),
            Self::Preceding(Some(distance)) => write!(f, "{distance} preceding"),
            Self::Following(Some(distance)) => write!(f, "{distance} following"),
        }
    }
}
