//! The names that one `SELECT` can see.

use datafusion::sql::sqlparser::ast::Ident;
use tickwell_model::names::same_ignoring_case;

#[derive(Clone)]
pub(super) struct Relation {
    pub name: String,
    pub database: Option<String>,
    pub columns: Vec<String>,
}

impl Relation {
    pub fn unnamed(columns: Vec<String>) -> Self {
        Self { name: String::new(), database: None, columns }
    }
}

#[derive(Default)]
pub(super) struct Scope {
    pub relations: Vec<Relation>,
    /// The names of the `SELECT`'s own columns, for the clauses after its list.
    pub aliases: Vec<String>,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &str> + Clone {
        self.relations.iter().flat_map(|relation| &relation.columns).map(String::as_str)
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
