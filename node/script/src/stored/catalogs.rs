//! Catalogs: named groups of databases, in which each database has a second name, its schema.

use std::collections::BTreeMap;

use tickwell_model::names::{self, same_ignoring_case};
use tickwell_script_value::{Call, Error, ErrorKind, Frame, Library, Result, Value, Vector, ensure};

use super::{Connection, Database};

/// All are one definition, so that any change to them is atomic.
const KIND: &str = "catalog";
const NAME: &str = "all";

/// For each catalog, the path of each schema's database.
type Catalogs = BTreeMap<String, BTreeMap<String, String>>;

pub(super) fn register(library: &mut Library) {
    library
        .add("createCatalog(catalog)", |call| change(call, |all, [name]| add(all, "catalog", name, BTreeMap::new())));
    library.add("dropCatalog(catalog)", |call| change(call, |all, [name]| take(all, "catalog", name).map(drop)));
    library.add("renameCatalog(oldCatalog, newCatalog)", |call| {
        change(call, |all, [old, new]| take(all, "catalog", old).and_then(|schemas| add(all, "catalog", new, schemas)))
    });
    library.add("createSchema(catalog, dbUrl, schema)", |call| {
        call.args[1] = Database::of(call, 1)?.url().into();
        change(call, |all, [catalog, url, name]| {
            let is_free = all.values().flat_map(BTreeMap::values).all(|other| other != url);
            ensure!(is_free, "the database {url} is already in a catalog");
            add(entry(all, "catalog", catalog)?, "schema", name, url.clone())
        })
    });
    library.add("dropSchema(catalog, schema)", |call| {
        change(call, |all, [catalog, name]| take(entry(all, "catalog", catalog)?, "schema", name).map(drop))
    });
    library.add("renameSchema(catalog, oldSchema, newSchema)", |call| {
        change(call, |all, [catalog, old, new]| {
            let schemas = entry(all, "catalog", catalog)?;
            take(schemas, "schema", old).and_then(|url| add(schemas, "schema", new, url))
        })
    });
    library.add("existsCatalog(catalog)", |call| {
        Ok(entry(&mut read(&Connection::of(call)?)?, "catalog", &call.text(0)?).is_ok().into())
    });
    library.add("getAllCatalogs()", |call| Ok(Vector::from_texts(read(&Connection::of(call)?)?.into_keys()).into()));
    library.add("getSchemaByCatalog(catalog)", |call| {
        let schemas = take(&mut read(&Connection::of(call)?)?, "catalog", &call.text(0)?)?;
        let (names, urls) = (Vector::from_texts(schemas.keys()), Vector::from_texts(schemas.values()));
        Ok(Frame::new([("schema", names), ("dbUrl", urls)])?.into())
    });
}

fn parse(text: Option<&str>) -> Result<Catalogs> {
    let unreadable = |error| Error::new(ErrorKind::Corrupt, format!("the stored catalogs cannot be read: {error}"));
    text.map_or_else(|| Ok(Catalogs::new()), |text| serde_json::from_str(text).map_err(unreadable))
}

fn read(connection: &Connection) -> Result<Catalogs> {
    parse(connection.host.definitions(KIND)?.iter().find(|(name, _)| name == NAME).map(|(_, text)| text.as_str()))
}

fn store(connection: &Connection, edit: impl Fn(&mut Catalogs) -> Result<()> + Send + Sync + 'static) -> Result<()> {
    let change = move |text: Option<&str>| {
        let mut all = parse(text)?;
        edit(&mut all)?;
        Ok(serde_json::to_string(&all).ok().filter(|_| !all.is_empty()))
    };
    connection.host.change_definition(KIND, NAME, Box::new(change))
}

/// `edit` is given the call's arguments.
fn change<const N: usize>(call: &mut Call, edit: fn(&mut Catalogs, &[String; N]) -> Result<()>) -> Result<Value> {
    let mut texts: [String; N] = std::array::from_fn(|_| String::new());
    for (at, text) in texts.iter_mut().enumerate() {
        *text = call.text(at)?.into();
    }
    store(&Connection::of(call)?, move |all| edit(all, &texts)).map(|()| Value::Nothing)
}

/// Takes a database that was dropped out of its catalog.
pub(super) fn forget(connection: &Connection, url: &str) -> Result<()> {
    let url = url.to_owned();
    store(connection, move |all| {
        all.values_mut().for_each(|schemas| schemas.retain(|_, other| *other != url));
        Ok(())
    })
}

fn missing(what: &str, name: &str) -> Error {
    Error::not_found(format!("there is no {what} '{name}'"))
}

fn entry<'a, T>(all: &'a mut BTreeMap<String, T>, what: &str, name: &str) -> Result<&'a mut T> {
    let found = all.iter_mut().find(|(held, _)| same_ignoring_case(held, name));
    found.map(|(_, value)| value).ok_or_else(|| missing(what, name))
}

fn take<T>(all: &mut BTreeMap<String, T>, what: &str, name: &str) -> Result<T> {
    let held = all.keys().find(|held| same_ignoring_case(held, name)).cloned();
    held.and_then(|held| all.remove(&held)).ok_or_else(|| missing(what, name))
}

fn add<T>(all: &mut BTreeMap<String, T>, what: &str, name: &str, value: T) -> Result<()> {
    names::check(what, name)?;
    if entry(all, what, name).is_ok() {
        return Err(Error::new(ErrorKind::AlreadyExists, format!("the {what} '{name}' already exists")));
    }
    all.insert(name.to_owned(), value);
    Ok(())
}
