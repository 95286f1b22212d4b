//! The functions that add, find, drop and expire a database's partitions.

use tickwell_model::{DatabaseOptions, Grain, Key, Level, Retention, Rule, TableName};
use tickwell_script_value::source::{Filter, Part};
use tickwell_script_value::{Call, Groups, Library, Result, Scalar, Text, Value, Vector, bail, ensure, invalid};

use super::database::{found, name_of, tables_of};
use super::opened::Opened;
use super::table::add_values;
use super::{Connection, Database, Domain, scheme};

pub(super) fn register(library: &mut Library) {
    library.add("addValuePartitions(dbHandle, newValues, [level=0], [locations])", add_value_partitions);
    library.add("addRangePartitions(dbHandle, newRanges, [level=0], [locations])", add_range_partitions);
    library.add(
        "dropPartition(dbHandle, partitionPaths, [tableName], [forceDelete=false], [deleteSchema=false])",
        drop_partition,
    );
    library.add("existsPartition(partitionUrl, [tableName])", exists_partition);
    library
        .add("setRetentionPolicy(dbHandle, retentionHours, [retentionDimension], [hoursToColdVolume])", set_retention);
}

/// The database, and the level that the third argument numbers.
fn chosen_level(call: &mut Call) -> Result<(Connection, String, usize, Level)> {
    let ((connection, name), at) = (Database::stored(call, 0)?, call.optional(2, Call::count)?.unwrap_or(0));
    let level = connection.host.database(&name)?.1.and_then(|options| options.levels.get(at).cloned());
    Ok((connection, name, at, level.ok_or_else(|| invalid!("the database has no partition level {at}"))?))
}

fn add_value_partitions(call: &mut Call) -> Result<Value> {
    let (connection, name, at, level) = chosen_level(call)?;
    let Rule::Value(listed) = &level.rule else { bail!("level {at} of the database is not partitioned by VALUE") };
    let mut keys = scheme::keys(&call.vector(1)?, scheme::type_of(&level))?;
    keys.sort();
    keys.dedup();
    let new: Vec<_> = keys.into_iter().filter(|key| listed.binary_search(key).is_err()).map(|key| (at, key)).collect();
    let count = new.len();
    connection.host.alter_database(&name, Box::new(move |options| add_values(options, &new))).map(|()| count.into())
}

fn add_range_partitions(call: &mut Call) -> Result<Value> {
    let (connection, name, at, level) = chosen_level(call)?;
    let new = scheme::keys(&call.vector(1)?, scheme::type_of(&level))?;
    ensure!(new.len() > 1 && new.is_sorted_by(|a, b| a < b), "newRanges must be two or more rising values");
    let count = new.len() - 1;
    let extend = move |options: &mut DatabaseOptions| {
        let Some(Rule::Range(bounds)) = options.levels.get_mut(at).map(|level| &mut level.rule) else {
            bail!("level {at} of the database is not partitioned by RANGE")
        };
        ensure!(bounds.last() == new.first(), "newRanges must start with the last bound of the partitions");
        ensure!(bounds.len() + count <= scheme::MAX_KEYS, "a level has at most {} bounds", scheme::MAX_KEYS);
        bounds.extend_from_slice(&new[1..]);
        Ok(())
    };
    connection.host.alter_database(&name, Box::new(extend)).map(|()| count.into())
}

fn set_retention(call: &mut Call) -> Result<Value> {
    let (connection, name, at, level) = chosen_level(call)?;
    let is_by_time = matches!(level.grain(), Some(Grain::Month | Grain::Instant(_)));
    ensure!(is_by_time, "level {at} of the database is not partitioned by date or time");
    ensure!(level.grain() != Some(Grain::Month), "retention counts hours, so it needs partitions by day or by hour");
    let hours =
        call.count(1).ok().filter(|hours| *hours > 0).ok_or_else(|| call.wrong(1, "a positive integer"))? as u32;
    let set = move |options: &mut DatabaseOptions| {
        options.retention = Some(Retention { hours, level: at });
        Ok(())
    };
    connection.host.alter_database(&name, Box::new(set)).map(|()| Value::Nothing)
}

/// Filters for the partitions that hold some values: those of the first level, or a tuple with those of each.
pub(super) fn holding(domain: &Domain, values: &Value) -> Result<Vec<Filter>> {
    let by_level = match values.as_tuple().filter(|_| domain.levels.len() > 1) {
        Some(items) => items.to_vec(),
        None => vec![values.clone()],
    };
    let mut filters = Vec::new();
    for (at, values) in by_level.iter().enumerate().filter(|(_, values)| !values.is_void()) {
        let keys = partition_keys(domain.level(at)?.0, values)?;
        filters.push(Filter::Or(keys.scalars().map(|key| Filter::Partition(at, key)).collect()));
    }
    ensure!(!filters.is_empty(), "no partition is named");
    Ok(filters)
}

fn partition_keys(level: &Level, values: &Value) -> Result<Vector> {
    let values = values.to_vector()?;
    let values = if values.is_flat() { values } else { Vector::from_values(values.iter().collect()) };
    ensure!(!values.has_nulls(), "a null names no partition; to leave a level out, write as in [, [5]]");
    scheme::check_column(level, "that is given", values.declared())
        .map_err(|_| invalid!("the partitions are of {}, not of {}", level.type_name, values.declared()))?;
    let keys = scheme::partitions(level, &values)?;
    ensure!(!keys.has_nulls(), "a value lies outside every partition of the database");
    Ok(keys.take(&Groups::by(&keys)?.firsts))
}

fn is_under(part: &Part, path: &str) -> bool {
    part.path.strip_prefix(path.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Each table loses its rows in one atomic write.
fn drop_partition(call: &mut Call) -> Result<Value> {
    let (connection, database) = Database::stored(call, 0)?;
    let all = tables_of(&connection, &database)?;
    let named = call.optional(2, Call::text)?.map(|table| vec![TableName::new(&database, table)]);
    let paths = call.texts(1).ok().filter(|paths| !paths.is_empty() && paths.iter().all(|path| path.starts_with('/')));
    ensure!(paths.iter().flatten().all(|path| !path.trim_matches('/').is_empty()), "a path must name a partition");
    let unlists = call.flag(4, false)?;
    ensure!(!unlists || all.len() == 1, "deleteSchema needs a database with just one table");
    for name in named.as_ref().unwrap_or(&all) {
        let table = Opened::new(&*connection.host, connection.access(), name)?;
        ensure!(named.is_none() || !table.domain.levels.is_empty(), "the table '{}' has no partitions", name.table);
        if table.domain.levels.is_empty() {
            continue;
        }
        let (filters, unlisted) = match &paths {
            Some(paths) => by_paths(&table, paths)?,
            None => by_values(&table, call.arg(1))?,
        };
        let is_by_value = matches!(table.domain.levels[0].rule, Rule::Value(_));
        let unlisted = unlisted.filter(|_| is_by_value);
        ensure!(!unlists || unlisted.is_some(), "deleteSchema takes only whole partitions of a first level by VALUE");
        table.delete(&filters)?;
        if let Some(keys) = unlisted.filter(|_| unlists) {
            let unlist = move |options: &mut DatabaseOptions| {
                if let Some(Rule::Value(listed)) = options.levels.first_mut().map(|level| &mut level.rule) {
                    listed.retain(|key| !keys.contains(key));
                }
                Ok(())
            };
            connection.host.alter_database(&database, Box::new(unlist))?;
        }
    }
    Ok(Value::Nothing)
}

/// The filters, and the keys of the first level if no other is named.
type Chosen = (Vec<Filter>, Option<Vec<Key>>);

fn by_values(table: &Opened, values: &Value) -> Result<Chosen> {
    let filters = holding(&table.domain, values)?;
    let key = |filter: &Filter| if let Filter::Partition(0, key) = filter { scheme::key(key) } else { None };
    let keys = if let [Filter::Or(any)] = &filters[..] { any.iter().map(key).collect() } else { None };
    Ok((filters, keys))
}

fn by_paths(table: &Opened, paths: &[Text]) -> Result<Chosen> {
    let mut parts = table.parts(&[])?;
    let is_value =
        |path: &&Text| parts.iter().any(|part| part.keys.first().and_then(Scalar::as_str) == Some(path.as_str()));
    if let Some(path) = paths.iter().find(is_value) {
        bail!("'{path}' is both a path and a partition's value; in a path, write a value's / as %2F");
    }
    parts.retain(|part| paths.iter().any(|path| is_under(part, path)));
    let is_first_level = paths.iter().all(|path| !path.trim_matches('/').contains('/'));
    let keys = is_first_level.then(|| parts.iter().filter_map(|part| scheme::key(part.keys.first()?)).collect());
    Ok((vec![Filter::Or(parts.iter().map(|part| Filter::And(part.filters().collect())).collect())], keys))
}

/// The address is the database's, a partition's path, and then the table's name unless that is an argument.
fn exists_partition(call: &mut Call) -> Result<Value> {
    let (connection, address) = (Connection::of(call)?, name_of(&call.text(0)?));
    let databases = connection.host.databases()?;
    let within = databases.iter().filter_map(|name| Some((name, address.strip_prefix(name.as_str())?)));
    let Some((database, path)) = within.filter(|(_, path)| path.starts_with('/')).min_by_key(|(_, path)| path.len())
    else {
        return Ok(false.into());
    };
    let table = call.optional(1, Call::text)?;
    let (path, table) =
        table.as_deref().map(|table| (path, table)).or_else(|| path.rsplit_once('/')).unwrap_or_default();
    let table = found(Opened::new(&*connection.host, connection.access(), &TableName::new(database, table)))?;
    let parts = table.filter(|_| !path.is_empty()).map(|table| table.parts(&[])).transpose()?;
    Ok(parts.iter().flatten().any(|part| is_under(part, path)).into())
}
