//! The names that one `SELECT` can see.

use std::collections::HashMap;

use datafusion::sql::sqlparser::ast::{Expr, Ident};
use tickwell_model::names::same_ignoring_case;

use super::calls::Windows;
use super::joins::visible;
use super::members::{Source, dotted};

#[derive(Clone, Default)]
pub(super) struct Relation {
    pub name: String,
    pub database: Option<String>,
    pub columns: Vec<String>,
    /// The columns that a join's `USING` shares with a later relation, and what their bare names mean.
    pub shared: HashMap<String, Expr>,
    /// The columns for which an earlier relation's stand.
    pub hidden: Vec<String>,
    pub is_analytic: bool,
}

impl Relation {
    pub fn unnamed(columns: Vec<String>) -> Self {
        Self { columns, ..Self::default() }
    }

    pub fn path(&self) -> Vec<Ident> {
        self.database.iter().chain([&self.name]).map(Ident::new).collect()
    }

    pub fn column(&self, name: &str) -> Expr {
        Expr::CompoundIdentifier([self.path(), vec![Ident::new(name)]].concat())
    }

    /// What the bare `name` of one of its columns means.
    pub fn value(&self, name: &str) -> Expr {
        self.shared.get(name).cloned().unwrap_or_else(|| self.column(name))
    }
}

#[derive(Default)]
pub(super) struct Scope {
    pub relations: Vec<Relation>,
    /// What they are read from. A join may hide a relation, but not its source.
    pub sources: Vec<Source>,
    /// The names of the `SELECT`'s own columns, for the clauses after its list.
    pub aliases: Vec<String>,
    pub windows: Windows,
    /// Whether a join has `USING`, so that every relation needs a name.
    pub shares_columns: bool,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &str> + Clone {
        visible(&self.relations).map(|(_, name)| name)
    }

    /// The value of `name`, if it means a column that a join shares.
    pub fn shared(&self, name: &str) -> Option<&Expr> {
        let mut owners = visible(&self.relations).filter(|(_, column)| *column == name);
        self.shares_columns
            .then(|| owners.next().filter(|_| owners.next().is_none()))
            .flatten()
            .and_then(|(position, _)| self.relations[position].shared.get(name))
    }

    pub fn relation(&self, name: &mut Ident) -> Option<&Relation> {
        respell(name, self.relations.iter().map(|relation| relation.name.as_str()));
        self.relations.iter().find(|relation| relation.name == name.value)
    }

    /// Whether `name` belongs to this scope.
    pub fn column(&self, name: &mut Ident, aliases_first: bool) -> bool {
        let aliases = self.aliases.iter().map(String::as_str);
        if aliases_first {
            // `ORDER BY max(v)` over `max(v) AS V` still means the table's v.
            let exact = self.columns().any(|column| column == name.value);
            exact || respell(name, aliases) || respell(name, self.columns())
        } else {
            respell(name, self.columns()) || respell(name, aliases)
        }
    }

    /// Whether the whole sort key `name` is one of the `SELECT`'s own columns, which come before its tables'.
    pub fn sort_key(&self, name: &mut Ident) -> bool {
        respell(name, self.aliases.iter().map(String::as_str))
    }

    /// The column that is called as `parts` are written, such as the `lines.sku` that a subquery selects.
    pub fn dotted_column(&self, parts: &[Ident]) -> Option<Expr> {
        let mut name = Ident::new(dotted(parts));
        if self.column(&mut name, false) {
            return Some(Expr::Identifier(name));
        }
        let (mut table, mut name) = (parts[0].clone(), Ident::new(dotted(&parts[1..])));
        let columns = self.relation(&mut table)?.columns.iter().map(String::as_str);
        respell(&mut name, columns).then(|| Expr::CompoundIdentifier(vec![table, name]))
    }

    /// `table.column`, `database.table.column` or `column.member`.
    pub fn path(&self, parts: &mut [Ident]) -> bool {
        if let [database, table, column, ..] = parts
            && let Some(relation) = self.relation(table)
        {
            respell(database, relation.database.as_deref().into_iter());
            return respell(column, relation.columns.iter().map(String::as_str));
        }
        let [first, second, ..] = parts else { return false };
        match self.relation(first) {
            Some(relation) => respell(second, relation.columns.iter().map(String::as_str)),
            None => respell(first, self.columns()),
        }
    }
}

/// Gives `name` the spelling of the candidate that it means. False if it means none; true, too, if it is ambiguous.
pub(super) fn respell<'a>(name: &mut Ident, candidates: impl Iterator<Item = &'a str> + Clone) -> bool {
    if candidates.clone().any(|candidate| candidate == name.value) {
        return true;
    }
    let mut matches = candidates.filter(|candidate| same_ignoring_case(candidate, &name.value));
    let Some(first) = matches.next() else { return false };
    if matches.all(|other| other == first) {
        name.value = first.to_owned();
    }
    true
}
