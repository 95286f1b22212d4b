//! Values for another node. The wire codec carries only data, so a parcel is a tuple of a kind and that kind's parts.

use std::collections::BTreeMap;
use std::sync::Arc;

use tickwell_model::TableName;
use tickwell_script_language::ast::{Binding, Expr};
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::Filter;
use tickwell_script_value::{Dict, Error, Function, Result, Table, Text, Type, Value, Vector, bail, ensure, memory};

use super::source::{DataSource, Recipe};
use super::table::Distributed;
use super::view::View;
use crate::Caller;
use crate::stored::{Connection, Database, StoredTable};

const COMPARISONS: [Binary; 6] = [Binary::Eq, Binary::Ne, Binary::Lt, Binary::Le, Binary::Gt, Binary::Ge];

/// What becomes of a dictionary, a set or a table in memory, whose copy would not pass changes back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Handles {
    Copy,
    Refuse,
}

pub(crate) fn malformed() -> Error {
    Error::invalid("a message from another node is malformed")
}

fn parcel(kind: &str, parts: impl IntoIterator<Item = Value>) -> Value {
    Value::tuple([kind.into()].into_iter().chain(parts))
}

fn opened(parcel: &Value) -> Result<(&str, &[Value])> {
    let (kind, parts) = parcel.as_tuple().and_then(<[Value]>::split_first).ok_or_else(malformed)?;
    Ok((kind.as_str().ok_or_else(malformed)?, parts))
}

fn text(value: &Value) -> Result<&str> {
    value.as_str().ok_or_else(malformed)
}

pub(super) fn pack(value: &Value, handles: Handles, interpreter: &Interpreter) -> Result<Value> {
    let all = |values: &[Value]| pack_all(values, handles, interpreter);
    let copied = || {
        ensure!(handles == Handles::Copy, "{} is held by reference", value.type_name());
        Ok(())
    };
    memory::descend(|| match value {
        Value::Vector(vector) if vector.as_tuple().is_some_and(|items| !items.iter().all(is_plain)) => {
            Ok(parcel("tuple", all(vector.as_tuple().unwrap_or_default())?))
        }
        Value::Dict(dict) if dict.values().as_tuple().is_some_and(|items| !items.iter().all(is_plain)) => {
            copied().and_then(|()| Ok(parcel("dictionary", all(&[dict.keys().into(), dict.values().into()])?)))
        }
        Value::Dict(_) | Value::Set(_) => copied().map(|()| parcel("data", [value.clone()])),
        Value::Table(table) => match (StoredTable::of(table), Distributed::of(table), View::of(table)) {
            (Some(StoredTable { name, .. }), ..) => {
                Ok(parcel("stored", [&name.database, &name.table].map(|name| name.as_str().into())))
            }
            (_, Some(table), _) => Ok(parcel("distributed", [table.name().into()])),
            (.., Some(view)) => Ok(parcel(
                "view",
                [pack(&view.table.clone().into(), handles, interpreter)?, pack_filters(&view.filters)?],
            )),
            _ => copied().and_then(|()| Ok(parcel("data", [table.frame()?.into()]))),
        },
        Value::Function(function) => {
            let known = interpreter.environment().library().function(function.name());
            if let Function::Builtin(own) = function {
                let is_known = matches!(known, Some(Function::Builtin(known)) if Arc::ptr_eq(own, &known));
                ensure!(is_known, "the function {} exists only on this node", function.name());
            }
            let portable = interpreter.export(function)?;
            Ok(parcel("function", [portable.source.into()].into_iter().chain(all(&portable.arguments)?)))
        }
        Value::Object(_) => pack_object(value, handles, interpreter),
        _ => Ok(parcel("data", [value.clone()])),
    })
}

pub(super) fn pack_all(values: &[Value], handles: Handles, interpreter: &Interpreter) -> Result<Vec<Value>> {
    values.iter().map(|value| pack(value, handles, interpreter)).collect()
}

fn is_plain(value: &Value) -> bool {
    matches!(value, Value::Scalar(_) | Value::Pair(_) | Value::Matrix(_))
        || value.as_vector().is_some_and(Vector::is_flat)
}

fn pack_object(value: &Value, handles: Handles, interpreter: &Interpreter) -> Result<Value> {
    if let Some(database @ Database::Stored(..)) = value.as_object() {
        return Ok(parcel("database", [database.url().into()]));
    }
    if let Some(source @ DataSource { recipe: Recipe::Queries { queries, .. }, .. }) = value.as_object() {
        let transforms = source.state.lock().transforms.iter().cloned().map(Value::from).collect::<Vec<_>>();
        let parts = [Value::tuple(queries.clone()), Value::tuple(transforms), source.text.as_str().into()];
        return Ok(parcel("source", pack_all(&parts, handles, interpreter)?));
    }
    let Some(code) = Code::of(value) else { bail!("{} cannot be sent to another node", value.type_name()) };
    let (mut code, mut held) = (code.clone(), BTreeMap::new());
    name_values(&mut code, &mut held)?;
    let (names, values): (Vec<Text>, Vec<Value>) = held.into_iter().unzip();
    let head = [code.to_string().into(), Vector::from_texts(names).into()];
    Ok(parcel("code", head.into_iter().chain(pack_all(&values, handles, interpreter)?)))
}

/// Leaves in the code only what its text gives back exactly. The other values become variables.
fn name_values(code: &mut Expr, held: &mut BTreeMap<Text, Value>) -> Result<()> {
    match code {
        Expr::Constant(Value::Scalar(scalar)) if scalar.ty() == Type::Int && scalar.as_int() >= Some(0) => {}
        Expr::Constant(Value::Function(Function::Builtin(_))) => {}
        Expr::Constant(value) => {
            let name = format!("sent_value_{}", held.len());
            held.insert(name.as_str().into(), value.clone());
            *code = Expr::name(&name);
        }
        Expr::Name(name) => {
            let defined =
                name.function.clone().filter(|function| matches!(function, Value::Function(Function::Defined(_))));
            if let Some(value) =
                if let Binding::Captured(value) = &name.variable { Some(value.clone()) } else { defined }
            {
                name.text = name.text.replace(':', "_").into();
                held.insert((*name.text).into(), value);
            }
        }
        Expr::Alias(value, _) => name_values(value, held)?,
        Expr::Lambda(..) => bail!("code with a function in it cannot be sent to another node"),
        _ => {
            let mut outcome = Ok(());
            code.children_mut(&mut |child| outcome = outcome.clone().and_then(|()| name_values(child, held)));
            outcome?;
        }
    }
    Ok(())
}

pub(super) fn unpack(parcel: &Value, interpreter: &mut Interpreter) -> Result<Value> {
    let connection = Connection::for_caller(&*Caller::behind(interpreter)?);
    memory::descend(|| {
        Ok(match opened(parcel)? {
            ("data", [value]) => value.clone(),
            ("tuple", items) => Value::tuple(unpack_all(items, interpreter)?),
            ("dictionary", [keys, values]) => Dict::from_vectors(
                &unpack(keys, interpreter)?.to_vector()?,
                &unpack(values, interpreter)?.to_vector()?,
                true,
            )?
            .into(),
            ("stored", [database, table]) => {
                StoredTable::load(connection, &TableName::new(text(database)?, text(table)?))?.into()
            }
            ("distributed", [name]) => Distributed::load(connection, text(name)?)?.into_table().into(),
            ("view", [table, filters]) => {
                View::table(as_table(unpack(table, interpreter)?)?, unpack_filters(filters)?).into()
            }
            ("database", [url]) => Value::object(Database::open(connection, text(url)?)?),
            ("function", [source, arguments @ ..]) => {
                let arguments = unpack_all(arguments, interpreter)?;
                interpreter.import(text(source)?, arguments)?.into()
            }
            ("source", parts) => unpack_source(&unpack_all(parts, interpreter)?)?,
            ("code", [source, names, values @ ..]) => {
                let (values, mut apart) = (unpack_all(values, interpreter)?, interpreter.worker());
                names
                    .to_vector()?
                    .texts()?
                    .iter()
                    .zip(values)
                    .for_each(|(name, value)| apart.set_variable(name, value));
                let quoted = apart.run(&format!("< {} >", text(source)?))?;
                Code::value(apart.capture(Code::of(&quoted).ok_or_else(malformed)?)?)?
            }
            _ => return Err(malformed()),
        })
    })
}

pub(super) fn unpack_all(parcels: &[Value], interpreter: &mut Interpreter) -> Result<Vec<Value>> {
    parcels.iter().map(|parcel| unpack(parcel, interpreter)).collect()
}

pub(super) fn as_table(value: Value) -> Result<Table> {
    if let Value::Table(table) = value { Ok(table) } else { Err(malformed()) }
}

fn unpack_source(parts: &[Value]) -> Result<Value> {
    let [queries, transforms, shown] = parts else { return Err(malformed()) };
    let function = |value| if let Value::Function(function) = value { Ok(function) } else { Err(malformed()) };
    let transforms = transforms.to_vector()?.iter().map(function).collect::<Result<_>>()?;
    let recipe = Recipe::Queries { queries: queries.to_vector()?.iter().collect(), travels: true };
    Ok(DataSource::value(recipe, text(shown)?.to_owned(), transforms))
}

pub(crate) fn pack_filters(filters: &[Filter]) -> Result<Value> {
    let one = |filter: &Filter| {
        let place = |op: &Binary| Value::from(COMPARISONS.iter().position(|known| known == op).unwrap_or(0));
        Ok(match filter {
            Filter::Compare(name, op, to) => parcel("compare", [name.clone().into(), place(op), to.clone().into()]),
            Filter::CompareAs(name, op, to) => {
                parcel("compare as", [name.clone().into(), place(op), to.clone().into()])
            }
            Filter::In(name, list) => parcel("in", [name.clone().into(), list.clone().into()]),
            Filter::Partition(level, key) => parcel("partition", [(*level).into(), key.clone().into()]),
            Filter::Not(inner) => parcel("not", [pack_filters(std::slice::from_ref(inner))?]),
            Filter::And(all) => parcel("and", [pack_filters(all)?]),
            Filter::Or(any) => parcel("or", [pack_filters(any)?]),
        })
    };
    memory::descend(|| Ok(Value::tuple(filters.iter().map(one).collect::<Result<Vec<_>>>()?)))
}

pub(crate) fn unpack_filters(filters: &Value) -> Result<Vec<Filter>> {
    let number = |value: &Value| value.as_int().and_then(|number| usize::try_from(number).ok()).ok_or_else(malformed);
    let one = |filter: &Value| {
        Ok(match opened(filter)? {
            (kind @ ("compare" | "compare as"), [name, op, Value::Scalar(to)]) => {
                let compare = if kind == "compare" { Filter::Compare } else { Filter::CompareAs };
                compare(text(name)?.into(), *COMPARISONS.get(number(op)?).ok_or_else(malformed)?, to.clone())
            }
            ("in", [name, list]) => Filter::In(text(name)?.into(), list.to_vector()?),
            ("partition", [level, Value::Scalar(key)]) => Filter::Partition(number(level)?, key.clone()),
            ("not", [inner]) => Filter::Not(Box::new(Filter::And(unpack_filters(inner)?))),
            ("and", [all]) => Filter::And(unpack_filters(all)?),
            ("or", [any]) => Filter::Or(unpack_filters(any)?),
            _ => return Err(malformed()),
        })
    };
    memory::descend(|| filters.as_tuple().ok_or_else(malformed)?.iter().map(one).collect())
}
