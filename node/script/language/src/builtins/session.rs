//! Listing, sharing and removing a session's variables and functions.

use std::sync::Arc;

use tickwell_script_value::{Call, Error, Form, Frame, Function, Library, Result, Type, Value, Vector, bail, ensure};

use crate::variables::Slot;
use crate::{Interpreter, code, function, portable};

/// The constants `VAR`, `SHARED` and `DEF`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Namespace {
    Variables,
    Shared,
    Functions,
}

const NAMESPACES: [(&str, Namespace); 3] =
    [("VAR", Namespace::Variables), ("SHARED", Namespace::Shared), ("DEF", Namespace::Functions)];

pub fn register(library: &mut Library) {
    NAMESPACES.iter().zip(0..).for_each(|((name, _), code): (_, i32)| library.add_constant(name, code));
    library.add("undef(obj, [objType=VAR])", undefine);
    library.add("defined(names, [type=VAR])", defined);
    library
        .add("share|shareValue(table, sharedName, [database], [dbName], [partitionColumn], [readonly=false])", share);
    library.add("objByName(name, [sharedVar])", |call| {
        let (name, shared) = (call.text(0)?, call.optional(1, |call, at| call.flag(at, false))?);
        let interpreter = Interpreter::of(call)?;
        let own = interpreter.variable(&name).filter(|_| shared != Some(true));
        let found = if own.is_none() && shared != Some(false) { interpreter.shared(&name)? } else { own };
        found.ok_or_else(|| Error::not_found(format!("Can't find the object with name {name}")))
    });
    library.add("objs([shared=false])", objects);
    library.add("defs([X])", definitions);
    library.add("syntax(X)", |call| {
        let function = call.function(0)?;
        Ok(format!("{}{}", function.name(), parameter_list(&function)).into())
    });
}

fn namespace(call: &Call) -> Result<Namespace> {
    let code = call.optional(1, Call::count).ok().map(Option::unwrap_or_default);
    code.and_then(|code| NAMESPACES.get(code))
        .map(|(_, namespace)| *namespace)
        .ok_or_else(|| call.wrong(1, "VAR, SHARED or DEF"))
}

fn undefine(call: &mut Call) -> Result<Value> {
    let (namespace, everything) = (namespace(call)?, !call.given(1));
    let names = if function::name_of(call.arg(0)) == Some("all") { None } else { Some(call.texts(0)?) };
    let interpreter = Interpreter::of(call)?;
    let Some(names) = names else {
        let session = &mut interpreter.names;
        if namespace == Namespace::Variables {
            session.variables.clear();
        }
        if namespace == Namespace::Functions || everything {
            session.functions.clear();
            session.imports.clear();
            session.map_reduces.clear();
        }
        if namespace == Namespace::Shared {
            session.environment.shared_variables().iter().for_each(|(name, _)| drop(session.environment.unshare(name)));
        }
        return Ok(Value::Nothing);
    };
    for name in names {
        match namespace {
            Namespace::Variables => match interpreter.local(&name) {
                Some(slot) => *slot = Slot::Empty,
                None => interpreter.remove_variable(&name),
            },
            Namespace::Shared => drop(interpreter.environment().unshare(&name)),
            Namespace::Functions => drop(interpreter.names.functions.remove(name.as_str())),
        }
    }
    Ok(Value::Nothing)
}

fn defined(call: &mut Call) -> Result<Value> {
    let (namespace, names, single) = (namespace(call)?, call.texts(0)?, matches!(call.arg(0), Value::Scalar(_)));
    let interpreter = Interpreter::of(call)?;
    let answers = Vector::from_bools(names.iter().map(|name| match namespace {
        Namespace::Variables => match interpreter.local(name) {
            Some(slot) => !matches!(slot, Slot::Empty),
            None => interpreter.names.variables.get(name).is_some(),
        },
        Namespace::Shared => interpreter.environment().shared(name).is_some(),
        Namespace::Functions => interpreter.find_function(name).is_ok(),
    }));
    Ok(if single { answers.get(0) } else { answers.into() })
}

fn share(call: &mut Call) -> Result<Value> {
    if (2..5).any(|at| call.given(at)) || call.flag(5, false)? {
        return Err(Error::unsupported("a table can't be shared as a partition of a database, or as read-only"));
    }
    let (name, value) = (call.text(1)?, call.take(0));
    ensure!(code::is_plain_name(&name), "'{name}' can't be the name of a variable");
    if !matches!(value, Value::Table(_) | Value::Dict(_) | Value::Object(_)) {
        bail!("only a table, a dictionary or a handle can be shared, not {}", value.type_name());
    }
    Interpreter::of(call)?.environment().share(&name, value).map(|()| Value::Nothing)
}

fn table<const N: usize>(columns: [(&str, Type); N], rows: &[[Value; N]]) -> Result<Value> {
    let column = |at: usize, ty| Vector::from_scalars(ty, rows.iter().filter_map(|row| row[at].as_scalar().cloned()));
    let columns = columns.iter().enumerate().map(|(at, (name, ty))| Ok((*name, column(at, *ty)?)));
    Ok(Frame::new(columns.collect::<Result<Vec<_>>>()?)?.into())
}

fn objects(call: &mut Call) -> Result<Value> {
    let with_shared = call.flag(0, false)?;
    let interpreter = Interpreter::of(call)?;
    let own = interpreter.variables().into_iter().map(|(name, value)| (name, value, false));
    let shared = interpreter.environment().shared_variables().into_iter().map(|(name, value)| (name, value, true));
    let rows = own.chain(shared.filter(|_| with_shared)).map(|(name, value, shared)| describe(&name, &value, shared));
    let columns = [
        ("name", Type::String),
        ("type", Type::String),
        ("form", Type::String),
        ("rows", Type::Long),
        ("columns", Type::Int),
        ("bytes", Type::Long),
        ("shared", Type::Bool),
        ("extra", Type::String),
    ];
    table(columns, &rows.collect::<Result<Vec<_>>>()?)
}

fn describe(name: &str, value: &Value, shared: bool) -> Result<[Value; 8]> {
    let (mut ty, mut extra) = (value.ty().name(), Value::from(""));
    let (rows, columns, bytes) = match value {
        Value::Table(table) if table.source().is_some() => {
            (ty, extra) = ("ALIAS", table.name().into());
            (0, table.layout()?.names().len(), 0)
        }
        Value::Table(table) => {
            let frame = table.frame()?;
            ty = "BASIC";
            (frame.rows(), frame.names().len(), frame.columns().iter().map(Vector::bytes).sum())
        }
        Value::Matrix(matrix) => (matrix.rows(), matrix.columns(), matrix.values().bytes()),
        Value::Dict(dict) => (dict.len(), 1, dict.keys().bytes() + dict.values().bytes()),
        other => (other.size()?, 1, other.to_vector()?.bytes()),
    };
    let form = match value.form() {
        Form::Dict => "DICTIONARY".to_owned(),
        form => format!("{form:?}").to_uppercase(),
    };
    Ok([name.into(), ty.into(), form.into(), rows.into(), columns.into(), bytes.into(), shared.into(), extra])
}

/// Such as `(X, window, [minPeriods])`.
fn parameter_list(function: &Function) -> String {
    if let Some(builtin) = function.as_builtin() {
        return builtin.usage()[builtin.name().len()..].to_owned();
    }
    let shown = function
        .params()
        .iter()
        .map(|param| if param.optional { format!("[{}]", param.name) } else { param.name.to_string() });
    format!("({})", shown.collect::<Vec<_>>().join(", "))
}

fn definitions(call: &mut Call) -> Result<Value> {
    let pattern = call.optional(0, Call::text)?;
    let session = &Interpreter::of(call)?.names;
    let library = &session.environment.library;
    let builtin = library.names().filter_map(|name| Some((Arc::from(name), library.function(name)?)));
    let own = session.functions.iter().filter(|(name, _)| !name.starts_with(portable::MODULE_PREFIX));
    let own = own.filter_map(|(name, value)| {
        if let Value::Function(function) = value { Some((name.clone(), function.clone())) } else { None }
    });
    let mut functions: Vec<_> = builtin.chain(own).collect();
    functions.sort_by(|a, b| a.0.cmp(&b.0));
    if let Some(pattern) = pattern {
        let names = Vector::from_texts(functions.iter().map(|(name, _)| &**name));
        let matching = call.invoke("like", [names.into(), pattern.into()])?.to_vector()?.true_rows()?;
        functions = matching.into_iter().map(|at| functions[at as usize].clone()).collect();
    }
    let row = |(name, function): &(Arc<str>, Function)| {
        let variadic = function.params().iter().any(|param| param.variadic);
        let (least, most) = (function::required(function), if variadic { 1024 } else { function.params().len() });
        let user_defined = function.as_builtin().is_none();
        [(**name).into(), false.into(), user_defined.into(), least.into(), most.into(), parameter_list(function).into()]
    };
    let columns = [
        ("name", Type::String),
        ("isCommand", Type::Bool),
        ("userDefined", Type::Bool),
        ("minParamCount", Type::Int),
        ("maxParamCount", Type::Int),
        ("syntax", Type::String),
    ];
    table(columns, &functions.iter().map(row).collect::<Vec<_>>())
}
