//! Database handles, and the functions that create, list and drop databases.

use std::sync::Arc;

use tickwell_model::names::quote;
use tickwell_model::{DatabaseOptions, Level, Rule, TableName};
use tickwell_script_value::{
    Call, Dict, Error, ErrorKind, Library, Object, Result, Type, Value, Vector, bail, ensure, invalid,
};

use super::opened::sql_name;
use super::{Connection, catalogs, describe, scheme};
use crate::Host;
use crate::streams::journal;

const DFS: &str = "dfs://";
/// Starts the name of a database that a script knows by a path on the disk. It is stored like any other.
const LOCAL: &str = "file:";
const ENGINES: [&str; 4] = ["OLAP", "TSDB", "PKEY", "IOTDB"];
const ATOMIC_LEVELS: [&str; 2] = ["TRANS", "CHUNK"];
const MAX_LEVELS: usize = 3;

pub(super) const ENGINE: &str = "engineType";
/// The number of partitions of a `SEQ` database, which has no levels.
pub(super) const SEQUENCE: &str = "sequence";

#[derive(Clone)]
pub(crate) enum Database {
    Stored(Connection, String),
    /// Only a scheme: a level of `COMPO`, or the partitions of tables in memory.
    Memory(Arc<DatabaseOptions>),
}

pub(super) fn name_of(url: &str) -> String {
    let url = url.trim_end_matches(['/', '\\']);
    url.strip_prefix(DFS).map_or_else(|| format!("{LOCAL}{url}"), str::to_owned)
}

pub(crate) fn url_of(name: &str) -> String {
    name.strip_prefix(LOCAL).map_or_else(|| format!("{DFS}{name}"), str::to_owned)
}

pub(super) fn is_local(name: &str) -> bool {
    name.starts_with(LOCAL)
}

/// The `dfs://` databases that users made.
pub(super) fn listed_databases(host: &dyn Host) -> Result<Vec<String>> {
    let (mut names, hidden) = (host.databases()?, journal::own_database(host)?);
    names.retain(|name| !is_local(name) && Some(name) != hidden.as_ref());
    Ok(names)
}

/// `None` for what does not exist.
pub(crate) fn found<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Database {
    pub(crate) fn open(connection: Connection, url: &str) -> Result<Self> {
        let name = connection.host.database(&name_of(url))?.0;
        Ok(Self::Stored(connection, name))
    }

    /// An argument that is a handle or a path.
    pub(super) fn of(call: &mut Call, at: usize) -> Result<Self> {
        match (call.arg(at).as_object::<Self>(), call.text(at)) {
            (Some(database), _) => Ok(database.clone()),
            (None, Ok(url)) => Self::open(Connection::of(call)?, &url),
            _ => Err(call.wrong(at, "a database handle or path")),
        }
    }

    /// The connection and the name of a database that is stored.
    pub(super) fn stored(call: &mut Call, at: usize) -> Result<(Connection, String)> {
        match Self::of(call, at)? {
            Self::Stored(connection, name) => Ok((connection, name)),
            Self::Memory(_) => Err(invalid!("the database is in memory, and stores nothing")),
        }
    }

    pub(super) fn options(&self) -> Result<Arc<DatabaseOptions>> {
        match self {
            Self::Stored(connection, name) => Ok(connection.host.database(name)?.1.unwrap_or_default()),
            Self::Memory(options) => Ok(Arc::clone(options)),
        }
    }

    pub(crate) fn url(&self) -> String {
        if let Self::Stored(_, name) = self { url_of(name) } else { String::new() }
    }
}

impl Object for Database {
    fn ty(&self) -> Type {
        Type::Handle
    }

    fn text(&self) -> String {
        format!("DB[{}]", self.url())
    }

    fn member(&self, name: &str) -> Option<Value> {
        (name == "schema").then(|| describe::database(self).ok()).flatten()
    }
}

pub(super) fn register(library: &mut Library) {
    library.add(
        "database([directory], [partitionType], [partitionScheme], [locations], [engine='OLAP'], [atomic='TRANS'], \
         [chunkGranularity='TABLE'])",
        database,
    );
    library.add("existsDatabase(dbUrl)", |call| Ok(found(Database::of(call, 0))?.is_some().into()));
    library.add("dropDatabase|dropDB(dbDir)", drop_database);
    // A database is stored as it is created.
    library.add("saveDatabase(dbHandle)", |call| Database::stored(call, 0).map(|_| Value::Nothing));
    library.add("getClusterDFSDatabases|getDFSDatabases([includeSysDb=true])", |call| {
        let names = listed_databases(&*Connection::of(call)?.host)?;
        Ok(Vector::from_texts(names.iter().map(|name| url_of(name))).into())
    });
    library.add("getAllDBs()", all_databases);
    library.add("setAtomicLevel(dbHandle, atomic)", |call| {
        let ((connection, name), level) = (Database::stored(call, 0)?, call.choice(1, &ATOMIC_LEVELS)?);
        let set = move |options: &mut DatabaseOptions| {
            options.properties.insert("atomic".to_owned(), level.to_owned());
            Ok(())
        };
        connection.host.alter_database(&name, Box::new(set)).map(|()| Value::Nothing)
    });
    library.add("flushOLAPCache|purgeCacheEngine()", |call| flush(call, &["OLAP"]));
    library.add("flushTSDBCache()", |call| flush(call, &["TSDB", "IOTDB"]));
    library.add("flushPKEYCache()", |call| flush(call, &["PKEY"]));
    library.add("flushIOTDBCache()", |call| flush(call, &["IOTDB"]));
    library.add("clearAllCache()", |call| Connection::of(call)?.host.empty_caches().map(|()| Value::Nothing));
}

fn database(call: &mut Call) -> Result<Value> {
    let (url, connection) = (call.optional(0, Call::text)?.unwrap_or_default(), Connection::of(call)?);
    let options = options(call, &connection.access().user)?;
    if url.is_empty() {
        ensure!(call.given(1), "a database in memory needs a partitionType");
        return Ok(Value::object(Database::Memory(Arc::new(options))));
    }
    ensure!(url.starts_with(DFS) || !url.contains("://"), "a database's path starts with {DFS}, or is one on the disk");
    ensure!(url.trim_end_matches('/') != "dfs:", "the database needs a name after {DFS}");
    let (name, host) = (name_of(&url), &connection.host);
    if found(host.database(&name))?.is_none() && (call.given(1) || is_local(&name)) {
        let is_sequence = options.properties.contains_key(SEQUENCE);
        ensure!(is_local(&name) || !is_sequence, "a {DFS} database cannot be partitioned by SEQ");
        match host.create_database(&name, options.clone()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && host.database(&name).is_ok() => {}
            created => created?,
        }
    }
    let (name, held) = host.database(&name)?;
    let held = held.unwrap_or_default();
    let is_alike = held.levels.len() == options.levels.len() && held.levels.iter().zip(&options.levels).all(grew_from);
    if (call.given(1) && !is_alike) || (call.given(4) && engine(&held) != engine(&options)) {
        let message = format!("the database {url} already exists, with other partitions or another engine");
        return Err(Error::new(ErrorKind::AlreadyExists, message));
    }
    Ok(Value::object(Database::Stored(connection, name)))
}

/// Partitions may have been added since a database was created.
fn grew_from((held, given): (&Level, &Level)) -> bool {
    let is_text = |level| scheme::type_of(level).is_text();
    let same_rule = match (&held.rule, &given.rule) {
        (Rule::Value(_), Rule::Value(_)) => true,
        (Rule::Range(held), Rule::Range(given)) => held.starts_with(given),
        (held, given) => held == given,
    };
    same_rule && (held.type_name == given.type_name || (is_text(held) && is_text(given)))
}

pub(super) fn engine(options: &DatabaseOptions) -> &str {
    options.properties.get(ENGINE).map_or(ENGINES[0], String::as_str)
}

fn options(call: &Call, owner: &str) -> Result<DatabaseOptions> {
    let properties = [
        (ENGINE, call.choice(4, &ENGINES)?),
        ("atomic", call.choice(5, &ATOMIC_LEVELS)?),
        ("chunkGranularity", call.choice(6, &["TABLE", "DATABASE"])?),
        ("databaseOwner", owner),
    ];
    let properties = properties.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
    let mut options = DatabaseOptions { properties, ..DatabaseOptions::default() };
    match call.optional(1, |call, at| scheme::method(call.arg(at)))? {
        None => {
            ensure!(!call.given(2), "a partitionScheme needs a partitionType");
        }
        Some("SEQ") => {
            let count =
                call.count(2).ok().filter(|count| *count > 0).ok_or_else(|| call.wrong(2, "a positive integer"))?;
            options.properties.insert(SEQUENCE.to_owned(), count.to_string());
        }
        Some("COMPO") => {
            for handle in call.vector(2)?.iter() {
                let levels = handle.as_object::<Database>().map(Database::options).transpose()?;
                let Some([level]) = levels.as_ref().map(|options| &options.levels[..]) else {
                    bail!("each level of COMPO must be a database with one level of partitions")
                };
                options.levels.push(level.clone());
            }
            ensure!((2..=MAX_LEVELS).contains(&options.levels.len()), "COMPO takes 2 or {MAX_LEVELS} databases");
        }
        Some(method) => options.levels.push(scheme::level(method, call.arg(2))?),
    }
    Ok(options)
}

fn drop_database(call: &mut Call) -> Result<Value> {
    let (connection, name) = Database::stored(call, 0)?;
    // To DolphinDB, a path in another case is another database.
    let is_spelt_alike = call.text(0).map_or(true, |url| name_of(&url) == name);
    ensure!(is_spelt_alike, "the database is {}; paths ignore case, so spell it so to drop it", url_of(&name));
    connection.execute(&format!("DROP DATABASE {} CASCADE", quote(&name)))?;
    catalogs::forget(&connection, &url_of(&name)).map(|()| Value::Nothing)
}

pub(super) fn tables_of(connection: &Connection, database: &str) -> Result<Vec<TableName>> {
    Ok(connection.host.tables()?.into_iter().filter(|table| table.database == database).collect())
}

fn all_databases(call: &mut Call) -> Result<Value> {
    let (host, mut fields) = (Connection::of(call)?.host, Vec::new());
    let tables = host.tables()?;
    for name in listed_databases(&*host)? {
        let own = tables.iter().filter(|table| table.database == name).zip(1..);
        let listed: String = own.map(|(table, number)| format!("{}:{number}:0; ", table.table)).collect();
        fields.push((format!("/{name}"), listed.trim_end().into()));
    }
    Ok(Dict::record(fields).into())
}

fn flush(call: &mut Call, engines: &[&str]) -> Result<Value> {
    let connection = Connection::of(call)?;
    for table in connection.host.tables()? {
        let options = found(connection.host.database(&table.database))?.and_then(|(_, options)| options);
        if options.is_some_and(|options| engines.contains(&engine(&options))) {
            found(connection.execute(&format!("FLUSH TABLE {}", sql_name(&table))))?;
        }
    }
    Ok(Value::Nothing)
}
