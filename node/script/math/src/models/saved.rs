//! Models in files.
//!
//! A file holds one serialised tuple: a mark, the format's version, and the model's dictionary, in which the function
//! `predict` is replaced by its name.

use super::Model;
use crate::{Call, Function, Library, Result, Value, bail, ensure};

const MARK: &str = "tickwell model";
const VERSION: i64 = 1;

pub fn register(library: &mut Library) {
    library.add("saveModel(model, location)", save);
    library.add("loadModel(file)", load);
}

/// Only these are linked back, so that a file from elsewhere cannot make `predict` call any other function.
fn is_predictor(function: &Function) -> bool {
    function.as_builtin().is_some_and(|builtin| builtin.name().ends_with("Predict"))
}

/// Calls a function on the open file that an argument names, and closes it whatever happens.
fn on_file(call: &mut Call, at: usize, mode: &str, function: &str, more: Option<Value>) -> Result<Value> {
    let path = call.text(at)?;
    let file = call.invoke("file", [path.into(), mode.into()])?;
    let result = call.invoke(function, [file.clone()].into_iter().chain(more));
    call.invoke("close", [file]).and(result)
}

fn save(call: &mut Call) -> Result<Value> {
    let model = call.dict(0)?.copy();
    match model.field("predict") {
        Some(Value::Function(function)) if is_predictor(&function) => {
            model.insert("predict".into(), function.name().into())?
        }
        Some(_) => bail!("only a model whose predict is a built-in function can be saved"),
        None => {}
    }
    on_file(call, 1, "w", "writeObject", Some(Value::tuple([MARK.into(), VERSION.into(), model.into()])))?;
    Ok(true.into())
}

fn load(call: &mut Call) -> Result<Value> {
    let saved = on_file(call, 0, "r", "readObject", None)?;
    let (version, model) = match saved.as_tuple() {
        Some([mark, version, Value::Dict(model)]) if mark.as_str() == Some(MARK) => (version.as_int(), model),
        _ => bail!("the file was not written by saveModel"),
    };
    ensure!(version == Some(VERSION), "the model was saved by a newer version of Tickwell");
    if let Some(name) = model.field("predict") {
        let function = name.as_str().and_then(|name| call.context.function(name).ok()).filter(is_predictor);
        model.insert("predict".into(), function.ok_or_else(|| Model::damaged("predict"))?.into())?;
    }
    Ok(model.clone().into())
}
