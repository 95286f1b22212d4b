//! Databases and their tables. `dfs://db` table `t` is the table `db.t` of native SQL, on the same storage.

mod catalogs;
mod conditions;
mod create;
mod database;
mod describe;
mod filters;
mod in_memory;
mod opened;
mod partitions;
mod rewrite;
mod scan;
pub(crate) mod scheme;
mod summary;
mod table;
mod tables;
mod upsert;

use std::sync::Arc;

use tickwell_model::TableName;
use tickwell_script_value::{Call, Library, Result};

pub(crate) use self::database::{Database, found};
pub(crate) use self::filters::Domain;
pub(crate) use self::in_memory::InMemory;
pub(crate) use self::opened::{extend, listed, sql_name};
pub(crate) use self::table::StoredTable;
use crate::{Access, Caller, Host};

pub(crate) fn register(library: &mut Library) {
    scheme::METHODS.iter().zip(0..).for_each(|(name, code): (_, i32)| library.add_constant(name, code));
    catalogs::register(library);
    create::register(library);
    database::register(library);
    partitions::register(library);
    tables::register(library);
}

/// A handle's way to the node. It may outlive the session that made it, and be used by others.
#[derive(Clone)]
pub(crate) struct Connection {
    pub host: Arc<dyn Host>,
    opener: Access,
}

impl Connection {
    pub(crate) fn of(call: &mut Call) -> Result<Self> {
        Caller::of(call).map(|caller| Self::for_caller(&caller))
    }

    pub(crate) fn for_caller(caller: &Caller) -> Self {
        Self { host: Arc::clone(caller.host()), opener: access(caller) }
    }

    pub(crate) fn access(&self) -> Access {
        Caller::current().map_or_else(|| self.opener.clone(), |caller| access(&caller))
    }

    /// Runs a statement that returns no rows.
    fn execute(&self, sql: &str) -> Result<()> {
        self.host.execute(&self.access(), sql, None).map(drop)
    }
}

pub(crate) fn access(caller: &Caller) -> Access {
    Access { user: caller.user(), protocol: caller.protocol(), is_journal: false }
}

fn write_key(table: &TableName) -> Option<String> {
    Caller::current()?.write_key(table)
}

pub(crate) fn report(warnings: Vec<String>) {
    if let Some(caller) = Caller::current() {
        warnings.into_iter().for_each(|warning| caller.warn(warning));
    }
}

pub(crate) fn report_outside(rows: usize) {
    let counted = if rows == 1 { "1 row was".to_owned() } else { format!("{rows} rows were") };
    report(
        (rows > 0)
            .then(|| format!("{counted} not stored: outside every partition of the database"))
            .into_iter()
            .collect(),
    );
}
