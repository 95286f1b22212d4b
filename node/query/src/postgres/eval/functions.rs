//! The functions that queries of the catalog can call.

use tickwell_model::{Error, Result, names};

use crate::postgres::PostgresType;
use crate::postgres::catalog::{Catalog, OWNER_OID, PG_CATALOG};
use crate::postgres::names::{parse_ident, quote_ident};
use crate::postgres::session;
use crate::postgres::value::{Value, check_size, joined, row};
use crate::syntax::literal;

type Body = fn(&Catalog, &[Value]) -> Result<Value>;

pub(super) struct Function {
    /// With a space between each two.
    names: &'static str,
    /// Types, `array` for any array, or `...` for any further values. The result is NULL if an argument is, except for
    /// those marked `?`, which are NULL if they are left out.
    pub takes: &'static str,
    /// A type, or `rows of` one, for which the body gives an array. `item` is the type of the first argument's items.
    pub gives: &'static str,
    pub body: Body,
}

impl Function {
    /// How many are required, and the types of all.
    pub fn arguments(&self) -> (usize, Vec<&'static str>) {
        let all = self.takes.split_whitespace();
        (
            all.clone().filter(|kind| !kind.ends_with(['?', '.'])).count(),
            all.map(|kind| kind.trim_end_matches('?')).collect(),
        )
    }
}

pub(super) fn find(name: &str) -> Result<&'static Function> {
    ALL.iter().find(|function| function.names.split(' ').any(|known| known == name)).ok_or_else(|| {
        let hint = names::suggestion(name, ALL.iter().flat_map(|function| function.names.split(' ')));
        Error::invalid(format!("there is no function '{name}' in queries of PostgreSQL's catalog{hint}"))
    })
}

pub(in crate::postgres) fn is_function(name: &str) -> bool {
    ALL.iter().flat_map(|function| function.names.split(' ')).any(|known| known.eq_ignore_ascii_case(name))
}

const fn function(names: &'static str, takes: &'static str, gives: &'static str, body: Body) -> Function {
    Function { names, takes, gives, body }
}

#[rustfmt::skip]
static ALL: &[Function] = &[
    // The session.
    function("version", "", "text", |of, _| Ok(session::version(&of.session).into())),
    function("current_schema", "", "name", |of, _| Ok(of.session.database.as_str().into())),
    function("current_schemas", "bool", "name[]", |of, implicit| {
        let first = (implicit[0] == Value::Bool(true)).then_some(PG_CATALOG);
        Ok(Value::Array(first.into_iter().chain([of.session.database.as_str()]).map(Value::from).collect()))
    }),
    function("current_database current_catalog", "", "name", |_, _| Ok(crate::system::CATALOG.into())),
    function("current_user session_user user", "", "name", |of, _| Ok(of.session.user.as_str().into())),
    function("current_setting", "text bool?", "text", |of, a| match session::setting(&of.session, a[0].text()?) {
        Err(_) if a[1] == Value::Bool(true) => Ok(Value::Null),
        setting => setting.map(Value::from),
    }),
    function("set_config", "text text bool", "text", |of, a| match session::setting(&of.session, a[0].text()?)? {
        same if same == a[1].text()? => Ok(same.into()),
        _ => Err(Error::unsupported("set_config cannot change a setting: use SET")),
    }),
    function("pg_backend_pid", "", "int4", |of, _| {
        Value::from(session::setting(&of.session, "backend_pid")?).converted(PostgresType::INT4)
    }),
    // No lock can be taken, so a pool's release of all has nothing to do.
    function("pg_advisory_unlock_all", "", "text", |_, _| Ok("".into())),
    function("pg_get_userbyid", "oid", "name", |of, a| {
        Ok((a[0].int()? == OWNER_OID).then_some(&*of.session.user).into())
    }),
    function("pg_encoding_to_char", "int4", "name", |_, a| Ok(if a[0].int()? == 6 { "UTF8" } else { "" }.into())),
    // Every user may do everything, and all types and functions are in pg_catalog.
    function("has_database_privilege has_schema_privilege has_table_privilege has_column_privilege \
        has_any_column_privilege pg_has_role pg_type_is_visible pg_function_is_visible pg_collation_is_visible",
        "...", "bool", |_, _| Ok(true.into())),

    // Objects.
    function("to_regclass", "text", "regclass", |of, a| Ok(of.oid_of(PostgresType::REGCLASS, a[0].text()?)?.into())),
    function("to_regtype", "text", "regtype", |of, a| Ok(of.oid_of(PostgresType::REGTYPE, a[0].text()?)?.into())),
    function("pg_table_is_visible", "oid", "bool", |of, a| {
        Ok(of.relation(a[0].int()?).map(|it| of.is_visible(it)).into())
    }),
    function("format_type", "oid int4?", "text", |_, a| {
        let known = u32::try_from(a[0].int()?).ok().and_then(PostgresType::with_oid);
        Ok(known.map_or_else(|| "-".to_owned(), |kind| kind.format(a[1].int().unwrap_or(-1))).into())
    }),
    function("pg_get_expr", "text oid bool?", "text", |_, a| Ok(a[0].clone())),
    function("pg_get_indexdef", "oid int4? bool?", "text", |of, a| {
        Ok(of.index_definition(a[0].int()?, a[1].int().unwrap_or(0)).into())
    }),
    function("pg_get_constraintdef", "oid bool?", "text", |of, a| Ok(of.constraint_definition(a[0].int()?).into())),
    function("pg_get_function_arguments pg_get_function_identity_arguments", "oid", "text",
        |of, a| Ok(of.function(a[0].int()?).and_then(|it| it.arguments.as_deref()).into())),
    function("obj_description", "oid name?", "text", |of, a| Ok(match a[1].text().unwrap_or("pg_class") {
        "pg_class" => of.relation(a[0].int()?).and_then(|it| it.comment()).into(),
        "pg_proc" => of.function(a[0].int()?).and_then(|it| it.description.as_deref()).into(),
        _ => Value::Null,
    })),
    function("col_description", "oid int4", "text", |of, a| {
        let number = a[1].int()?;
        Ok(of.relation(a[0].int()?).and_then(|it| it.column_comment(number)).into())
    }),
    function("pg_table_size pg_relation_size pg_total_relation_size", "regclass", "int8",
        |of, a| Ok(of.relation(a[0].int()?).and_then(|it| it.bytes).into())),
    function("pg_database_size pg_tablespace_size", "...", "int8", |of, _| Ok(of.total_size().into())),
    function("pg_size_pretty", "int8", "text", |_, a| Ok(pretty_size(a[0].int()?).into())),
    // Tickwell has none of what these tell of.
    function("pg_get_viewdef pg_get_ruledef pg_get_triggerdef pg_get_partkeydef pg_get_serial_sequence \
        pg_get_statisticsobjdef_columns pg_get_function_result pg_get_function_sqlbody \
        pg_tablespace_location shobj_description",
        "...", "text", |_, _| Ok(Value::Null)),
    function("pg_relation_is_publishable pg_is_in_recovery pg_is_other_temp_schema", "...", "bool", |_, _| {
        Ok(false.into())
    }),
    function("pg_my_temp_schema", "", "oid", |_, _| Ok(0i64.into())),
    function("pg_partition_ancestors", "regclass", "rows of regclass", |_, _| Ok(Vec::new().into())),

    // Text.
    function("quote_ident", "text", "text", |_, a| Ok(quote_ident(a[0].text()?).into())),
    function("quote_literal", "text", "text", |_, a| Ok(literal(a[0].text()?).into())),
    function("parse_ident", "text", "text[]", |_, a| {
        Ok(Value::Array(parse_ident(a[0].text()?)?.into_iter().map(Value::from).collect()))
    }),
    function("lower", "text", "text", |_, a| Ok(a[0].text()?.to_lowercase().into())),
    function("upper", "text", "text", |_, a| Ok(a[0].text()?.to_uppercase().into())),
    function("length char_length", "text", "int4", |_, a| Ok((a[0].text()?.chars().count() as i64).into())),
    function("btrim", "text text?", "text", |_, a| Ok(a[0].text()?.trim_matches(|c| is_trimmed(c, &a[1])).into())),
    function("ltrim", "text text?", "text", |_, a| {
        Ok(a[0].text()?.trim_start_matches(|c| is_trimmed(c, &a[1])).into())
    }),
    function("rtrim", "text text?", "text", |_, a| Ok(a[0].text()?.trim_end_matches(|c| is_trimmed(c, &a[1])).into())),
    function("concat", "...", "text", |_, a| joined(a, "")),
    function("concat_ws", "text ...", "text", |_, a| joined(&a[1..], a[0].text()?)),
    function("replace", "text text text", "text", |_, a| joined(&split(a[0].text()?, a[1].text()?)?, a[2].text()?)),
    function("strpos", "text text", "int4", |_, a| {
        let text = a[0].text()?;
        Ok(text.find(a[1].text()?).map_or(0, |at| text[..at].chars().count() as i64 + 1).into())
    }),
    function("substr substring", "text int4 int4?", "text", |_, a| {
        let (from, length) = (a[1].int()?, a[2].int().unwrap_or(i64::MAX));
        let wanted = (1..).zip(a[0].text()?.chars()).filter(|(at, _)| (from..from.saturating_add(length)).contains(at));
        Ok(wanted.map(|(_, c)| c).collect::<String>().into())
    }),
    function("json_build_object", "...", "json", |_, a| {
        check_size(a.iter().map(Value::bytes).sum())?;
        let member = |pair: &[Value]| (pair[0].to_string(), json(pair.get(1).unwrap_or(&Value::Null)));
        Ok(serde_json::Value::Object(a.chunks(2).map(member).collect()).to_string().into())
    }),

    // Arrays, which have one dimension.
    function("string_to_array", "text text", "text[]", |_, a| Ok(split(a[0].text()?, a[1].text()?)?.into())),
    function("array_to_string", "array text", "text", |_, a| joined(a[0].items(), a[1].text()?)),
    function("cardinality", "array", "int4", |_, a| Ok((a[0].items().len() as i64).into())),
    function("array_length", "array int4", "int4", |_, a| {
        Ok(subscripts(a).last().map(|_| a[0].items().len() as i64).into())
    }),
    function("array_lower", "array int4", "int4", |_, a| Ok(subscripts(a).next().into())),
    function("array_upper", "array int4", "int4", |_, a| Ok(subscripts(a).last().into())),
    function("unnest", "array", "rows of item", |_, a| Ok(a[0].clone())),
    function("generate_subscripts", "array int4", "rows of int4", |_, a| {
        Ok(Value::Array(subscripts(a).map(Value::Int).collect()))
    }),
    function("generate_series", "int4 int4", "rows of int4", |_, a| {
        let numbers = a[0].int()?..=a[1].int()?;
        check_size(numbers.size_hint().0.saturating_mul(size_of::<Value>()))?;
        Ok(Value::Array(numbers.map(Value::Int).collect()))
    }),
    function("_pg_expandarray", "int2[]", "rows of record", |_, a| {
        Ok(Value::Array(a[0].items().iter().zip(1i64..).map(|(x, n)| Value::Array(row![x.clone(), n])).collect()))
    }),
];

fn is_trimmed(c: char, characters: &Value) -> bool {
    characters.text().unwrap_or(" ").contains(c)
}

fn split(text: &str, separator: &str) -> Result<Vec<Value>> {
    if text.is_empty() || separator.is_empty() {
        return Ok(Some(text).filter(|text| !text.is_empty()).map(Value::from).into_iter().collect());
    }
    check_size(text.matches(separator).count() * size_of::<Value>())?;
    Ok(text.split(separator).map(Value::from).collect())
}

/// Of an array and the number of a dimension.
fn subscripts(arguments: &[Value]) -> std::ops::Range<i64> {
    let first = arguments[0].first_subscript();
    first..first + if arguments[1] == Value::Int(1) { arguments[0].items().len() as i64 } else { 0 }
}

fn json(value: &Value) -> serde_json::Value {
    match value {
        Value::Bool(truth) => (*truth).into(),
        Value::Int(number) => (*number).into(),
        Value::Text(text) => (**text).into(),
        Value::Array(items) | Value::Vector(items) => items.iter().map(json).collect(),
        Value::Null => serde_json::Value::Null,
    }
}

fn pretty_size(bytes: i64) -> String {
    let (mut size, mut unit) = (bytes as f64, "bytes");
    for larger in ["kB", "MB", "GB", "TB", "PB"] {
        if size.abs().round() >= 10_240.0 {
            (size, unit) = (size / 1024.0, larger);
        }
    }
    format!("{} {unit}", size.round())
}
