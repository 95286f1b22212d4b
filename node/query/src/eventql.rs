//! EventQL's functions, operators and utility statements. Its nested queries are in [`crate::nested`].

mod calls;
mod describe;
mod functions;
mod times;

pub(crate) use calls::{SIGNATURES, translate_calls};
pub(crate) use describe::described;
pub(crate) use functions::function_named;
use tickwell_model::TableName;

use crate::{Dialect, QueryEngine, Session};

impl Dialect {
    fn has_eventql_names(self) -> bool {
        matches!(self, Self::EventQl | Self::EventQlStored)
    }
}

impl QueryEngine {
    /// EventQL's tables may have dots in their names. So there `a.b` is one of those, unless `a` is a database.
    pub(crate) fn meant_table(&self, session: &Session, name: TableName) -> TableName {
        match session.dialect.has_eventql_names() && self.resolve_database(&name.database).is_err() {
            true => TableName::new(&session.database, name.to_string()),
            false => name,
        }
    }
}
