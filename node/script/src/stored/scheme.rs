//! Levels of partitions, from and to the values by which scripts name them.

use std::collections::HashSet;

use arrow::array::ArrayRef;
use tickwell_model::{Key, Level, Rule};
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Filter, Part};
use tickwell_script_value::{
    Declared, Frame, Groups, Result, Scalar, Text, Type, Value, Vector, bail, display, ensure, invalid, sort,
};

use crate::arrow::{from_arrow, grain, nearest_type, stored_type, to_arrow};

/// The catalog holds them all, and is written whole at every sixteenth change.
pub(crate) const MAX_KEYS: usize = 1 << 16;
pub(crate) const METHODS: [&str; 6] = ["SEQ", "VALUE", "RANGE", "LIST", "COMPO", "HASH"];

/// One of [`METHODS`], by its constant or its name.
pub(crate) fn method(value: &Value) -> Result<&'static str> {
    let numbered = value.as_int().and_then(|code| METHODS.get(usize::try_from(code).ok()?));
    let named = || METHODS.iter().find(|name| value.as_str().is_some_and(|text| name.eq_ignore_ascii_case(text)));
    numbered.or_else(named).copied().ok_or_else(|| invalid!("partitionType must be one of {}", METHODS.join(", ")))
}

pub(crate) fn method_of(level: &Level) -> (i32, &'static str) {
    let code = match level.rule {
        Rule::Value(_) => 1,
        Rule::Range(_) => 2,
        Rule::List(_) => 3,
        Rule::Hash(_) => 5,
    };
    (code, METHODS[code as usize])
}

pub(crate) fn level(method: &str, scheme: &Value) -> Result<Level> {
    let scheme = match scheme {
        Value::Nothing => bail!("partitionScheme must be given"),
        other => other.to_vector()?,
    };
    let (ty, rule) = match method {
        "HASH" => hash_rule(&scheme)?,
        "LIST" => list_rule(&scheme)?,
        "VALUE" => {
            let mut values = keys(&scheme, key_type(&scheme)?)?;
            values.sort();
            values.dedup();
            (scheme.ty(), Rule::Value(values))
        }
        "RANGE" => {
            let bounds = keys(&scheme, key_type(&scheme)?)?;
            let rises = bounds.len() > 1 && bounds.is_sorted_by(|a, b| a < b);
            ensure!(rises, "the partitionScheme of RANGE must be two or more rising values");
            (scheme.ty(), Rule::Range(bounds))
        }
        other => bail!("{other} cannot be used here: the partition type must be VALUE, RANGE, LIST or HASH"),
    };
    Ok(Level { rule, type_name: ty.name().to_owned() })
}

fn is_key_type(ty: Type) -> bool {
    ty.is_integral() || ty.is_temporal() || ty.is_text()
}

fn key_type(scheme: &Vector) -> Result<Type> {
    let fits = scheme.is_flat() && is_key_type(scheme.ty());
    ensure!(fits, "partitions are of integers, times or strings, not {}", scheme.declared());
    Ok(scheme.ty())
}

fn hash_rule(scheme: &Vector) -> Result<(Type, Rule)> {
    let buckets = scheme.scalar(1).as_int().filter(|count| scheme.len() == 2 && (1..=MAX_KEYS as i64).contains(count));
    let buckets =
        buckets.ok_or_else(|| invalid!("the partitionScheme of HASH is a type and 1 to {MAX_KEYS} buckets"))?;
    let Declared { ty, array } = scheme.scalar(0).as_declared()?;
    let fits = !array && (is_key_type(ty) || matches!(ty, Type::Uuid | Type::IpAddr | Type::Int128));
    ensure!(fits, "values of {ty} cannot be hashed into partitions");
    Ok((ty, Rule::Hash(buckets as u32)))
}

fn list_rule(scheme: &Vector) -> Result<(Type, Rule)> {
    let lists = scheme.iter().map(|list| list.to_vector()).collect::<Result<Vec<_>>>()?;
    let all = Vector::concat(&lists)?;
    let (ty, mut seen) = (key_type(&all)?, HashSet::new());
    ensure!(keys(&all, ty)?.into_iter().all(|key| seen.insert(key)), "a value is in two lists of the partitionScheme");
    Ok((ty, Rule::List(lists.iter().map(|list| keys(list, ty)).collect::<Result<_>>()?)))
}

/// The values as keys of type `ty`.
pub(crate) fn keys(values: &Vector, ty: Type) -> Result<Vec<Key>> {
    ensure!(values.len() <= MAX_KEYS, "a level of partitions lists at most {MAX_KEYS} values, not {}", values.len());
    let null = || invalid!("a partition's value cannot be null");
    values.conform(ty)?.scalars().map(|value| key(&value).ok_or_else(null)).collect()
}

pub(crate) fn key(value: &Scalar) -> Option<Key> {
    value.as_str().map(|text| Key::Text(text.to_owned())).or_else(|| value.as_int().map(Key::Number))
}

pub(crate) fn type_of(level: &Level) -> Type {
    Declared::parse(&level.type_name).map_or(Type::Long, |declared| declared.ty)
}

pub(crate) fn scalar(level: &Level, key: &Key) -> Scalar {
    match key {
        Key::Number(number) => Scalar::int(type_of(level), *number),
        Key::Text(text) => text.as_str().into(),
    }
}

pub(crate) fn vector(level: &Level, keys: &[Key]) -> Result<Vector> {
    Vector::from_scalars(type_of(level), keys.iter().map(|key| scalar(level, key)))
}

/// Compares a column with a key, in the key's unit if it is a time.
pub(crate) fn comparison(level: &Level, column: &Text, op: Binary, key: &Key) -> Filter {
    let compare = if level.grain().is_some() { Filter::CompareAs } else { Filter::Compare };
    compare(column.clone(), op, scalar(level, key))
}

/// Fails unless a column of this type can be partitioned so.
pub(crate) fn check_column(level: &Level, name: &str, declared: Declared) -> Result<()> {
    let (ty, wanted) = (declared.ty, type_of(level));
    let fits = match grain(wanted) {
        Some(coarse) => grain(ty).is_some_and(|fine| coarse.contains(fine)),
        None => ty == wanted || (ty.is_text() && wanted.is_text()) || (ty.is_integral() && wanted.is_integral()),
    };
    ensure!(fits && !declared.array, "the partition column '{name}' is {declared}, but its partitions are of {wanted}");
    Ok(())
}

/// Each row's entry of [`Part::keys`], or null if it is in no partition.
pub(crate) fn partitions(level: &Level, values: &Vector) -> Result<Vector> {
    let stored = arrow::compute::cast(&to_arrow(values)?, &stored_type(values.declared())?)?;
    partitions_of_stored(level, &stored)
}

pub(crate) fn partitions_of_stored(level: &Level, values: &ArrayRef) -> Result<Vector> {
    let partitions = level.partitions(values)?;
    let ty = match (&level.rule, type_of(level)) {
        (Rule::Value(_), ty) if ty.is_temporal() => ty,
        (Rule::Value(_), ty) if ty.is_text() => Type::Symbol,
        _ => nearest_type(partitions.data_type()).ty,
    };
    from_arrow(&partitions, ty.into())
}

type PartRows = (Part, Vec<u32>);

/// The rows of each partition, in the partitions' order, and how many are in none.
pub(crate) fn split(levels: &[Level], columns: &[Text], rows: &Frame) -> Result<(Vec<PartRows>, usize)> {
    let keys = levels.iter().zip(columns).map(|(level, name)| partitions(level, rows.column(name)?));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    if keys.is_empty() {
        return Ok((vec![(part(levels, Vec::new()), (0..rows.rows() as u32).collect())], 0));
    }
    let groups = Groups::of(&keys)?;
    let firsts: Vec<_> = keys.iter().map(|key| sort::Key::new(key.take(&groups.firsts), true)).collect();
    let (members, mut parts, mut outside) = (groups.partition(), Vec::new(), 0);
    for group in sort::order(&firsts)?.into_iter().map(|group| group as usize) {
        let keys: Vec<Scalar> = firsts.iter().map(|key| key.values.scalar(group)).collect();
        match keys.iter().any(Scalar::is_null) {
            true => outside += members.range(group).len(),
            false => parts.push((part(levels, keys), members.rows[members.range(group)].to_vec())),
        }
    }
    Ok((parts, outside))
}

pub(crate) fn part(levels: &[Level], keys: Vec<Scalar>) -> Part {
    let path: String = levels.iter().zip(&keys).map(|(level, key)| format!("/{}", folder(level, key))).collect();
    Part { path: path.into(), keys }
}

/// A level's share of a partition's path.
fn folder(level: &Level, key: &Scalar) -> String {
    let plain = |value: &Scalar| match value.as_int() {
        Some(_) if value.ty().is_temporal() => display::plain(value).replace(['.', ':'], ""),
        Some(number) => number.to_string(),
        None => display::plain(value).replace('%', "%25").replace('/', "%2F"),
    };
    let number = key.as_int().unwrap_or(0) as usize;
    match &level.rule {
        Rule::Value(_) => plain(key),
        Rule::Range(bounds) => {
            bounds.iter().skip(number).take(2).map(|bound| plain(&scalar(level, bound))).collect::<Vec<_>>().join("_")
        }
        Rule::List(_) => format!("List{number}"),
        Rule::Hash(_) => format!("Key{number}"),
    }
}

/// As `schema` shows it.
fn shown(level: &Level) -> Result<Value> {
    Ok(match &level.rule {
        Rule::Value(keys) | Rule::Range(keys) => vector(level, keys)?.into(),
        Rule::List(lists) => {
            Value::tuple(lists.iter().map(|list| vector(level, list).map(Value::from)).collect::<Result<Vec<_>>>()?)
        }
        Rule::Hash(buckets) => (*buckets as usize).into(),
    })
}

/// A scalar for one level, and a vector for several.
pub(crate) fn by_level(values: impl IntoIterator<Item = Value>) -> Value {
    <[Value; 1]>::try_from(values.into_iter().collect::<Vec<_>>())
        .map_or_else(|values| Vector::from_values(values).into(), |[only]| only)
}

/// What `schema` says of the partitions of a database, or with `columns` of those of a table.
pub(crate) fn entries(levels: &[Level], columns: Option<(&[Text], &Frame)>) -> Result<Vec<(Text, Value)>> {
    let mut entries = Vec::new();
    if let Some((names, layout)) = columns {
        let places = names.iter().map(|name| layout.position(name).map(Value::from)).collect::<Result<Vec<_>>>()?;
        entries.push(("partitionColumnIndex", if names.is_empty() { (-1).into() } else { by_level(places) }));
        if !names.is_empty() {
            entries.push(("partitionColumnName", by_level(names.iter().cloned().map(Value::from))));
        }
    }
    if !levels.is_empty() {
        let schemes = levels.iter().map(shown).collect::<Result<Vec<_>>>()?;
        entries.extend([
            ("partitionColumnType", by_level(levels.iter().map(|level| i32::from(type_of(level).code()).into()))),
            ("partitionType", by_level(levels.iter().map(|level| method_of(level).0.into()))),
            ("partitionTypeName", by_level(levels.iter().map(|level| method_of(level).1.into()))),
            ("partitionSchema", if levels.len() == 1 { by_level(schemes) } else { Value::tuple(schemes) }),
            ("partitionSites", Value::NULL),
        ]);
    }
    Ok(entries.into_iter().map(|(name, value)| (name.into(), value)).collect())
}
