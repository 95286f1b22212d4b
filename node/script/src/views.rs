//! Function views: user functions that are stored with the data, and that every session of every node can call.
//!
//! A view is kept as JSON with a version, whose `source` defines the function and all that it calls.

use serde::{Deserialize, Serialize};
use tickwell_script_language::{Definition, Interpreter};
use tickwell_script_value::{Call, Error, ErrorKind, Function, Library, Result, Type, Value, ensure};

use crate::requests::is_name;
use crate::{Caller, now_ms};
use tickwell_script_value::report::{self, Report};

const KIND: &str = "function";
const VERSION: u32 = 1;
/// As `Interpreter::export` names the modules that it writes.
const IMPORTED_MODULE_PREFIX: &str = "imported_";

#[derive(Serialize, Deserialize)]
struct View {
    version: u32,
    /// The function as its author wrote it.
    body: String,
    source: String,
    owner: String,
    created_ms: i64,
}

impl View {
    fn parse(name: &str, text: &str) -> Result<Self> {
        let unreadable = || Error::new(ErrorKind::Corrupt, format!("the view {name} is damaged or of a newer format"));
        serde_json::from_str::<Self>(text).ok().filter(|view| view.version == VERSION).ok_or_else(unreadable)
    }
}

pub(crate) fn register(library: &mut Library) {
    library.add("addFunctionView(udf)", add);
    library.add("dropFunctionView(name, [isNamespace=false])", remove);
    library.add("getFunctionViews()", |call| {
        let stored = Caller::of(call)?.host().definitions(KIND)?;
        let views = stored.iter().map(|(name, text)| Ok((name.as_str(), View::parse(name, text)?)));
        Report::new(&views.collect::<Result<Vec<_>>>()?)
            .column("name", Type::String, &|(name, _)| (*name).into())
            .column("body", Type::String, &|(_, view)| view.body.as_str().into())
            .column("owner", Type::String, &|(_, view)| view.owner.as_str().into())
            .column("createTime", Type::Timestamp, &|(_, view)| report::time(Some(view.created_ms)))
            .finish()
    });
}

/// The view of a name that the session does not know.
pub(crate) fn find(interpreter: &mut Interpreter, name: &str) -> Result<Option<Function>> {
    let stored = Caller::behind(interpreter)?.host().definitions(KIND)?;
    let Some((_, text)) = stored.iter().find(|(known, _)| known == name) else { return Ok(None) };
    interpreter.import(&View::parse(name, text)?.source, Vec::new()).map(Some)
}

fn add(call: &mut Call) -> Result<Value> {
    let (caller, subject) = (Caller::of(call)?, call.arg(0).clone());
    let not_named = call.wrong(0, "a named user function, or the name of a module");
    let mut interpreter = Interpreter::of(call)?.worker();
    let functions = match subject.as_str() {
        Some(module) => module_functions(&mut interpreter, module)?,
        None => vec![subject],
    };
    let mut views = Vec::new();
    for value in &functions {
        let (Value::Function(function), Some(definition)) = (value, Definition::of(value)) else {
            return Err(not_named);
        };
        let portable = interpreter.export(function)?;
        if definition.name.is_empty() || !portable.arguments.is_empty() {
            return Err(not_named);
        }
        // A function that came from another node, or from a view, lies in a module that is not part of its name.
        let module = definition.module.iter().filter(|module| !module.starts_with(IMPORTED_MODULE_PREFIX));
        let name = module.chain([&definition.name]).map(|part| &**part).collect::<Vec<_>>().join("::");
        ensure!(interpreter.environment().library().function(&name).is_none(), "{name} is a built-in function");
        let (body, owner) = (definition.source.text.to_string(), caller.user());
        let view = View { version: VERSION, body, source: portable.source, owner, created_ms: now_ms() };
        views.push((name, serde_json::to_string(&view).map_err(|error| Error::internal(error.to_string()))?));
    }
    // Looked for first, so that a module is not left half added.
    if let Some((name, _)) =
        caller.host().definitions(KIND)?.iter().find(|(name, _)| views.iter().any(|view| view.0 == *name))
    {
        return Err(Error::new(ErrorKind::AlreadyExists, format!("the view {name} already exists")));
    }
    views.iter().try_for_each(|(name, text)| caller.host().put_definition(KIND, name, Some(text), false))?;
    Ok(Value::Nothing)
}

fn module_functions(interpreter: &mut Interpreter, module: &str) -> Result<Vec<Value>> {
    ensure!(module.split("::").all(is_name), "'{module}' is not the name of a module");
    let names = interpreter.run(&format!("use {module}\ngo\ndefs().name"))?.to_vector()?;
    let names = names.texts()?;
    let own = names.iter().filter(|name| name.rsplit_once("::").is_some_and(|(prefix, _)| prefix == module));
    own.map(|name| interpreter.find_function(name).map(Value::from)).collect()
}

fn remove(call: &mut Call) -> Result<Value> {
    let (caller, name, is_namespace) = (Caller::of(call)?, call.text(0)?, call.flag(1, false)?);
    let mut views = caller.host().definitions(KIND)?;
    views.retain(|(known, _)| if is_namespace { known.starts_with(&format!("{name}::")) } else { *known == *name });
    if views.is_empty() {
        return Err(Error::not_found(format!("there is no view {}{name}", if is_namespace { "in " } else { "" })));
    }
    views.iter().try_for_each(|(name, _)| caller.host().put_definition(KIND, name, None, true))?;
    Ok(Value::Nothing)
}
