//! The tables of `pg_catalog` and `information_schema`, with the columns of PostgreSQL 16 that tools read.

use tickwell_model::{Error, names};

use super::{Catalog, PG_CATALOG, rows};
use crate::postgres::PostgresType;
use crate::postgres::value::{Row, Value};

pub(in crate::postgres) const INFORMATION_SCHEMA: &str = "information_schema";
pub(super) const PG_CLASS_OID: i64 = 1259;
pub(super) const PG_PROC_OID: i64 = 1255;

pub(in crate::postgres) struct CatalogTable {
    pub oid: i64,
    pub name: &'static str,
    /// Each `type:` is followed by the columns of that type. Rows hold those before the `|`. The others are the same in
    /// every row: NULL, or what `type=value:` says.
    columns: &'static str,
    pub rows: fn(&Catalog) -> Vec<Row>,
}

pub(in crate::postgres) struct Column {
    pub name: &'static str,
    pub kind: PostgresType,
    /// Its value, unless rows hold it.
    pub constant: Option<Value>,
}

impl CatalogTable {
    pub fn schema(&self) -> &'static str {
        if self.name.starts_with("pg_") { PG_CATALOG } else { INFORMATION_SCHEMA }
    }

    pub fn columns(&self) -> Vec<Column> {
        let (mut kind, mut value, mut is_constant) = (PostgresType::TEXT, Value::Null, false);
        let mut columns = Vec::new();
        for word in self.columns.split_whitespace() {
            if let Some(heading) = word.strip_suffix(':') {
                let (name, written) =
                    heading.split_once('=').map_or((heading, None), |(name, text)| (name, Some(text)));
                kind = PostgresType::all().find(|known| known.name() == name).expect("the types below exist");
                value = Value::from(written).converted(kind).expect("the values below fit their types");
            } else if word == "|" {
                is_constant = true;
            } else {
                columns.push(Column { name: word, kind, constant: is_constant.then(|| value.clone()) });
            }
        }
        columns
    }
}

/// `pg_catalog` is searched for a name without a schema.
pub(in crate::postgres) fn find(schema: Option<&str>, name: &str) -> Option<&'static CatalogTable> {
    ALL.iter().find(|table| table.name == name && table.schema() == schema.unwrap_or(PG_CATALOG))
}

pub(in crate::postgres) fn missing(schema: Option<&str>, name: &str) -> Error {
    let hint = names::suggestion(name, ALL.iter().map(|table| table.name));
    Error::not_found(format!("there is no table '{}.{name}'{hint}", schema.unwrap_or(PG_CATALOG)))
}

const fn table(oid: i64, name: &'static str, rows: fn(&Catalog) -> Vec<Row>, columns: &'static str) -> CatalogTable {
    CatalogTable { oid, name, columns, rows }
}

/// A table of things that Tickwell does not have.
const fn empty(oid: i64, name: &'static str, columns: &'static str) -> CatalogTable {
    table(oid, name, |_| Vec::new(), columns)
}

#[rustfmt::skip]
pub(super) static ALL: &[CatalogTable] = &[
    table(2615, "pg_namespace", rows::namespaces, "oid: oid name: nspname | oid=10: nspowner _text: nspacl"),
    table(PG_CLASS_OID, "pg_class", rows::classes,
        "oid: oid name: relname oid: relnamespace relam bool: relhasindex char: relkind int2: relnatts _text: reloptions
        | oid=10: relowner oid=0: reltype reloftype relfilenode reltablespace reltoastrelid int4=0: relpages
        float4=-1: reltuples int2=0: relchecks char=p: relpersistence char=d: relreplident bool=t: relispopulated
        bool=f: relisshared relhasrules relhastriggers relhassubclass relrowsecurity relforcerowsecurity relispartition
        _text: relacl text: relpartbound"),
    table(1249, "pg_attribute", rows::attributes,
        "oid: attrelid name: attname oid: atttypid int2: attlen attnum int4: atttypmod int2: attndims
        bool: attnotnull atthasdef
        | char=p: attstorage char=: attcompression attidentity attgenerated bool=f: attisdropped atthasmissing
        bool=t: attislocal int2=0: attinhcount int2=-1: attstattarget oid=0: attcollation
        _text: attacl attoptions attfdwoptions"),
    table(2604, "pg_attrdef", rows::defaults, "oid: adrelid int2: adnum text: adbin | oid=0: oid"),
    table(2609, "pg_description", rows::descriptions, "oid: objoid classoid int4: objsubid text: description"),
    table(2610, "pg_index", rows::indexes,
        "oid: indexrelid indrelid int2: indnatts indnkeyatts bool: indisunique indisprimary
        int2vector: indkey indoption oidvector: indclass indcollation
        | bool=t: indimmediate indisvalid indisready indislive
        bool=f: indnullsnotdistinct indisexclusion indisclustered indcheckxmin indisreplident text: indexprs indpred"),
    table(2606, "pg_constraint", rows::constraints,
        "oid: oid name: conname oid: connamespace conrelid conindid _int2: conkey
        | char=p: contype bool=f: condeferrable condeferred bool=t: convalidated conislocal connoinherit
        oid=0: contypid conparentid confrelid int2=0: coninhcount char: confupdtype confdeltype confmatchtype
        _int2: confkey text: conbin"),
    table(1247, "pg_type", rows::types,
        "oid: oid name: typname int2: typlen char: typtype typcategory oid: typelem typarray
        regproc: typinput typreceive
        | oid=11: typnamespace oid=10: typowner char=,: typdelim bool=t: typisdefined bool=f: typnotnull
        oid=0: typrelid typbasetype typcollation int4=-1: typtypmod int4=0: typndims text: typdefault _text: typacl"),
    table(PG_PROC_OID, "pg_proc", rows::functions,
        "oid: oid name: proname char: prokind bool: proretset text: prosrc
        | oid=11: pronamespace oid=10: proowner oid=12: prolang bool=f: prosecdef proleakproof
        char: provolatile proparallel int2: pronargs oid: prorettype oidvector: proargtypes _text: proargnames proacl"),
    table(2612, "pg_language", rows::one, "| oid=12: oid name=internal: lanname"),
    table(2601, "pg_am", rows::one, "| oid=403: oid name=btree: amname char=i: amtype"),
    table(1213, "pg_tablespace", rows::one,
        "| oid=1663: oid name=pg_default: spcname oid=10: spcowner _text: spcacl spcoptions"),
    table(1262, "pg_database", rows::databases,
        "name: datname | oid=1: oid oid=10: datdba int4=6: encoding char=c: datlocprovider bool=f: datistemplate
        bool=t: datallowconn int4=-1: datconnlimit oid=1663: dattablespace text=C: datcollate datctype
        text: daticulocale daticurules _text: datacl"),
    table(12_000, "pg_roles", rows::users,
        "name: rolname | oid=10: oid bool=t: rolsuper rolinherit rolcreatedb rolcanlogin
        bool=f: rolcreaterole rolreplication rolbypassrls int4=-1: rolconnlimit timestamptz: rolvaliduntil
        _text: rolconfig"),
    table(12_001, "pg_user", rows::users, "name: usename | oid=10: usesysid bool=t: usecreatedb usesuper"),
    table(12_002, "pg_settings", rows::settings,
        "text: name setting | text=string: vartype text=session: source
        text: unit category short_desc context boot_val"),
    table(12_003, "pg_tables", rows::stored_tables,
        "name: schemaname tablename tableowner bool: hasindexes | name: tablespace
        bool=f: hasrules hastriggers rowsecurity"),
    table(12_004, "pg_indexes", rows::index_definitions,
        "name: schemaname tablename indexname text: indexdef | name: tablespace"),
    table(12_005, "pg_views", rows::views, "name: schemaname viewname viewowner | text: definition"),
    table(12_008, "pg_get_keywords", rows::keywords, "text: word | char=R: catcode"),
    table(12_100, "schemata", rows::schemata, "name: catalog_name schema_name schema_owner"),
    table(12_101, "tables", rows::tables,
        "name: table_catalog table_schema table_name varchar: table_type is_insertable_into text: table_comment"),
    table(12_102, "columns", rows::columns,
        "name: table_catalog table_schema table_name column_name int4: ordinal_position
        varchar: column_default is_nullable data_type int4: numeric_precision numeric_scale datetime_precision
        name: udt_name text: column_role column_comment
        | int4: character_maximum_length character_octet_length name=pg_catalog: udt_schema
        name: collation_name domain_name varchar=NO: is_identity varchar=NEVER: is_generated"),
    table(12_103, "table_constraints", rows::table_constraints,
        "name: constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name
        varchar: constraint_type | varchar=NO: is_deferrable initially_deferred"),
    table(12_104, "key_column_usage", rows::key_columns,
        "name: constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name column_name
        int4: ordinal_position | int4: position_in_unique_constraint"),
    empty(12_006, "pg_matviews", "name: schemaname matviewname matviewowner text: definition"),
    empty(12_007, "pg_available_extensions", "name: name text: default_version comment"),
    empty(1261, "pg_auth_members", "oid: oid roleid member grantor bool: admin_option inherit_option set_option"),
    empty(2964, "pg_db_role_setting", "oid: setdatabase setrole _text: setconfig"),
    empty(6243, "pg_parameter_acl", "oid: oid text: parname _text: paracl"),
    empty(3456, "pg_collation", "oid: oid name: collname oid: collnamespace"),
    empty(2608, "pg_depend",
        "oid: classid objid int4: objsubid oid: refclassid refobjid int4: refobjsubid char: deptype"),
    empty(3501, "pg_enum", "oid: oid enumtypid float4: enumsortorder name: enumlabel"),
    empty(3079, "pg_extension", "oid: oid name: extname oid: extowner extnamespace text: extversion"),
    empty(2611, "pg_inherits", "oid: inhrelid inhparent int4: inhseqno bool: inhdetachpending"),
    empty(2616, "pg_opclass", "oid: oid opcmethod name: opcname oid: opcnamespace bool: opcdefault"),
    empty(3256, "pg_policy",
        "oid: oid name: polname oid: polrelid char: polcmd bool: polpermissive _oid: polroles
        text: polqual polwithcheck"),
    empty(6104, "pg_publication", "oid: oid name: pubname bool: puballtables"),
    empty(6237, "pg_publication_namespace", "oid: oid pnpubid pnnspid"),
    empty(6106, "pg_publication_rel", "oid: oid prpubid prrelid text: prqual int2vector: prattrs"),
    empty(3541, "pg_range", "oid: rngtypid rngsubtype rngmultitypid"),
    empty(2618, "pg_rewrite", "oid: oid name: rulename oid: ev_class char: ev_type ev_enabled"),
    empty(2224, "pg_sequence",
        "oid: seqrelid seqtypid int8: seqstart seqincrement seqmax seqmin seqcache bool: seqcycle"),
    empty(2396, "pg_shdescription", "oid: objoid classoid text: description"),
    empty(3381, "pg_statistic_ext",
        "oid: oid stxrelid name: stxname oid: stxnamespace int4: stxstattarget _char: stxkind"),
    empty(2620, "pg_trigger", "oid: oid tgrelid name: tgname char: tgenabled bool: tgisinternal"),
];
