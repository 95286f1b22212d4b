//! Tickwell's databases and tables as PostgreSQL's schemas and relations. Oids are hashes of their names
//! and ids, so all nodes agree on them, and they outlast a restart.

mod rows;
pub(super) mod tables;

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tickwell_model::{ColumnSpec, DEFAULT_DATABASE, Duplicates, Error, Result, TableSchema, murmur2, names};
use tickwell_storage::Table;

use super::PostgresType;
use super::names::{parse_ident, quote_ident};
use super::value::{Value, parse_array};
use crate::planning::States;
use crate::{QueryEngine, Session, system};
use tables::CatalogTable;

pub(super) const PG_CATALOG: &str = "pg_catalog";
/// Whoever asks owns everything, since every user may change every table.
pub(super) const OWNER_OID: i64 = 10;
const PG_CATALOG_OID: i64 = 11;
const PUBLIC_OID: i64 = 2200;
const FIRST_FUNCTION_OID: i64 = 7000;
const FIRST_VIEW_OID: i64 = 13_000;
const FIRST_USER_OID: i64 = 16_384;

/// What one query sees.
pub(super) struct Catalog {
    pub session: Session,
    states: Arc<States>,
    schemas: BTreeMap<i64, String>,
    relations: BTreeMap<i64, Relation>,
    functions: OnceCell<Vec<rows::Function>>,
}

pub(super) struct Relation {
    pub oid: i64,
    pub name: String,
    pub schema: String,
    schema_oid: i64,
    kind: Kind,
    /// Of a table, if it was asked for and is known.
    pub bytes: Option<i64>,
}

enum Kind {
    Table(Arc<TableSchema>),
    /// The tags and the time column, by which a table's rows are sorted. Its oid follows the table's, and is also
    /// that of the primary key.
    Index(Arc<TableSchema>),
    System(&'static system::View),
    Catalog(&'static CatalogTable),
}

/// The first even oid from a hash's on that is free. It fits the signed 32 bits that some drivers read it into.
fn free_oid<T>(hash: u64, taken: &BTreeMap<i64, T>) -> i64 {
    let mut oid = FIRST_USER_OID + 2 * (hash % (1 << 29)) as i64;
    while taken.contains_key(&oid) {
        oid += 2;
    }
    oid
}

impl Catalog {
    /// `sizes` are by table id.
    pub fn new(
        engine: &QueryEngine,
        session: &Session,
        mut stored: Vec<Arc<Table>>,
        sizes: &HashMap<u64, i64>,
    ) -> Self {
        let mut schemas = BTreeMap::from([(PG_CATALOG_OID, PG_CATALOG.to_owned())]);
        let databases = engine.storage.databases().into_iter().filter(|name| name != PG_CATALOG);
        for name in system::DATABASES.map(str::to_owned).into_iter().chain(databases) {
            let oid =
                if name == DEFAULT_DATABASE { PUBLIC_OID } else { free_oid(murmur2(name.as_bytes()).into(), &schemas) };
            schemas.insert(oid, name);
        }
        let schema_oids: HashMap<&str, i64> = schemas.iter().map(|(oid, name)| (name.as_str(), *oid)).collect();
        let mut relations = BTreeMap::new();
        let add = |relations: &mut BTreeMap<_, _>, oid, schema: &str, name, kind, bytes| {
            if let Some(&schema_oid) = schema_oids.get(schema) {
                relations.insert(oid, Relation { oid, name, schema: schema.to_owned(), schema_oid, kind, bytes });
            }
        };
        for table in tables::ALL {
            add(&mut relations, table.oid, table.schema(), table.name.to_owned(), Kind::Catalog(table), None);
        }
        for (view, oid) in system::views().zip(FIRST_VIEW_OID..) {
            let name = view.name();
            if tables::find(Some(&name.database), &name.table).is_none() {
                add(&mut relations, oid, &name.database, name.table, Kind::System(view), None);
            }
        }
        stored.sort_by_key(|table| table.id());
        for table in stored {
            let (oid, name, schema) = (free_oid(table.id(), &relations), table.name(), table.schema());
            if key(&schema).next().is_some() {
                let suffix = if has_unique_key(&schema) { "pkey" } else { "series" };
                let (index, kind) = (format!("{}_{suffix}", name.table), Kind::Index(Arc::clone(&schema)));
                add(&mut relations, oid + 1, &name.database, index, kind, None);
            }
            add(&mut relations, oid, &name.database, name.table, Kind::Table(schema), sizes.get(&table.id()).copied());
        }
        let (session, states) = (session.clone(), Arc::clone(&engine.states));
        Self { session, states, schemas, relations, functions: OnceCell::new() }
    }

    pub fn relation(&self, oid: i64) -> Option<&Relation> {
        self.relations.get(&oid)
    }

    /// The order of oids is by chance, and tools list some things as they come.
    fn by_name(&self) -> impl Iterator<Item = &Relation> {
        let mut relations: Vec<_> = self.relations.values().collect();
        relations.sort_by_key(|&relation| (&relation.schema, &relation.name));
        relations.into_iter()
    }

    /// `None` unless every table's size is known.
    pub fn total_size(&self) -> Option<i64> {
        self.relations.values().filter(|of| of.stored().is_some()).map(|table| table.bytes).sum()
    }

    /// Whether its name alone finds it.
    pub fn is_visible(&self, relation: &Relation) -> bool {
        relation.schema == PG_CATALOG || relation.schema == self.session.database
    }

    /// `from` is `None` for a literal or a parameter.
    pub fn cast(&self, value: &Value, from: Option<PostgresType>, to: PostgresType) -> Result<Value> {
        match (value, to.item()) {
            (Value::Null, _) | (Value::Vector(_), Some(_)) => Ok(value.clone()),
            (Value::Array(items), Some(to)) => {
                let from = from.and_then(PostgresType::item);
                items.iter().map(|item| self.cast(item, from, to)).collect::<Result<Vec<_>>>().map(Value::from)
            }
            (_, Some(_)) => self.cast(&parse_array(value.text()?)?.into(), None, to),
            (Value::Text(name), _) if to.names_object() && name.parse::<u32>().is_err() => {
                let what = if to == PostgresType::REGCLASS { "table" } else { &to.base.name["reg".len()..] };
                let missing = || Error::not_found(format!("there is no {what} '{name:.300}'"));
                self.oid_of(to, name)?.map(Value::Int).ok_or_else(missing)
            }
            (Value::Int(oid), _) if to.is_text() => {
                Ok(from.and_then(|from| self.name_of(from, *oid)).unwrap_or_else(|| oid.to_string()).into())
            }
            _ => value.converted(to),
        }
    }

    /// `kind` is `regclass`, `regtype` or `regnamespace`.
    pub fn oid_of(&self, kind: PostgresType, written: &str) -> Result<Option<i64>> {
        if kind == PostgresType::REGTYPE {
            return Ok(PostgresType::named(written).map(|found| found.oid().into()));
        }
        let parts = parse_ident(written)?;
        let candidates: Vec<(&str, i64)> = match parts.as_slice() {
            [_] if kind == PostgresType::REGNAMESPACE => {
                self.schemas.iter().map(|(oid, name)| (name.as_str(), *oid)).collect()
            }
            _ => {
                let is_candidate = |relation: &&Relation| match parts.as_slice() {
                    [.., schema, _] => names::same_ignoring_case(schema, &relation.schema),
                    _ => self.is_visible(relation),
                };
                self.relations.values().filter(is_candidate).map(|found| (found.name.as_str(), found.oid)).collect()
            }
        };
        let found = parts.last().and_then(|name| names::find(name, candidates.iter().map(|(name, _)| *name)));
        Ok(found.map(|position| candidates[position].1))
    }

    fn name_of(&self, kind: PostgresType, oid: i64) -> Option<String> {
        match kind {
            _ if oid == 0 => kind.names_object().then(|| "-".to_owned()),
            PostgresType::REGTYPE => Some(PostgresType::with_oid(oid.try_into().ok()?)?.format(-1)),
            PostgresType::REGNAMESPACE => self.schemas.get(&oid).map(|name| quote_ident(name)),
            PostgresType::REGCLASS => self.relation(oid).map(|relation| match self.is_visible(relation) {
                true => quote_ident(&relation.name),
                false => format!("{}.{}", quote_ident(&relation.schema), quote_ident(&relation.name)),
            }),
            _ => None,
        }
    }

    /// The statement that would create an index in PostgreSQL, or with a `position` above 0 one of its columns.
    pub fn index_definition(&self, oid: i64, position: i64) -> Option<String> {
        let index = self.relation(oid)?;
        let (schema, columns) = (index.indexed()?, index.column_names());
        if position != 0 {
            return columns.into_iter().nth(usize::try_from(position).ok()? - 1);
        }
        let unique = if has_unique_key(schema) { "UNIQUE " } else { "" };
        let (name, table) = (quote_ident(&index.name), self.name_of(PostgresType::REGCLASS, oid - 1)?);
        Some(format!("CREATE {unique}INDEX {name} ON {table} USING btree ({})", columns.join(", ")))
    }

    pub fn constraint_definition(&self, oid: i64) -> Option<String> {
        let index = self.relation(oid).filter(|index| index.is_primary_key())?;
        Some(format!("PRIMARY KEY ({})", index.column_names().join(", ")))
    }
}

impl Relation {
    pub fn comment(&self) -> Option<&str> {
        self.stored()?.options().comment.as_deref()
    }

    /// `number` counts from 1.
    pub fn column_comment(&self, number: i64) -> Option<&str> {
        self.stored()?.columns().get(usize::try_from(number).ok()?.checked_sub(1)?)?.comment.as_deref()
    }

    fn stored(&self) -> Option<&TableSchema> {
        if let Kind::Table(schema) = &self.kind { Some(schema) } else { None }
    }

    fn indexed(&self) -> Option<&TableSchema> {
        if let Kind::Index(schema) = &self.kind { Some(schema) } else { None }
    }

    fn is_primary_key(&self) -> bool {
        self.indexed().is_some_and(has_unique_key)
    }

    fn columns(&self) -> Vec<ColumnSpec> {
        match &self.kind {
            Kind::Table(schema) => schema.columns().iter().map(|column| column.spec.clone()).collect(),
            Kind::Index(schema) => {
                let plain = |(_, of): (_, &ColumnSpec)| ColumnSpec::new(&of.name, of.data_type.clone());
                key(schema).map(plain).collect()
            }
            Kind::System(view) => view
                .schema()
                .fields()
                .iter()
                .map(|field| ColumnSpec::new(field.name(), field.data_type().clone()))
                .collect(),
            Kind::Catalog(table) => {
                let spec = |column: tables::Column| {
                    let field = column.kind.field(column.name);
                    let metadata = field.metadata().clone().into_iter().collect();
                    ColumnSpec { metadata, ..ColumnSpec::new(column.name, field.data_type().clone()) }
                };
                table.columns().into_iter().map(spec).collect()
            }
        }
    }

    fn column_names(&self) -> Vec<String> {
        self.columns().iter().map(|column| quote_ident(&column.name)).collect()
    }
}

/// The tags and then the time column, each with its number in the table.
fn key(schema: &TableSchema) -> impl Iterator<Item = (i64, &ColumnSpec)> {
    let columns = || {
        (1..).zip(schema.columns()).filter(|(_, column)| schema.is_key(column) && schema.tsid_column() != Some(column))
    };
    let (tags, time) = (columns().filter(|(_, column)| column.tag), columns().filter(|(_, column)| !column.tag));
    tags.chain(time).map(|(number, column)| (number, &column.spec))
}

fn has_unique_key(schema: &TableSchema) -> bool {
    schema.options().duplicates != Duplicates::All
}
