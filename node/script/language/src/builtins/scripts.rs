//! Running other scripts, loading modules, printing and timing.

use std::time::Instant;

use tickwell_script_value::{Call, Library, Result, Value, display, ensure};

use crate::{Interpreter, modules};

pub fn register(library: &mut Library) {
    library.add("print(X...)", |call| {
        for position in 0..call.args.len() {
            let value = call.take(position);
            let text = display::print(&Interpreter::of(call)?.presented(&value, ["str", "repr"])?)?;
            call.context.print(&text)?;
        }
        Ok(Value::Nothing)
    });
    library.add("runScript(script)", |call| {
        let script = call.text(0)?;
        Interpreter::of(call)?.run(&script)
    });
    library.add("run(scriptFile, [newSession=false], [clean=true])", run);
    library.add("loadModule(name, [moduleDir])", |call| {
        let name = call.text(0)?;
        let folder = call.optional(1, Call::text)?.map(|folder| call.context.file(&folder)).transpose()?;
        let session = &Interpreter::of(call)?.names;
        let module =
            folder.map_or_else(|| session.load_module(&name), |folder| session.load_module_from(&name, &folder))?;
        session.environment.preloaded.write().extend(module.functions.clone());
        Ok(Value::Nothing)
    });
    library.add("clearCachedModules()", |call| {
        Interpreter::of(call)?.environment().modules.write().clear();
        Ok(Value::Nothing)
    });
    library.add("evalTimer(funcs, [count=1])", |call| {
        let (functions, count, start) = (call.vector(0)?, call.optional(1, Call::count)?.unwrap_or(1), Instant::now());
        ensure!(!functions.is_empty(), "funcs must not be empty");
        for function in (0..count).flat_map(|_| functions.iter()) {
            let Value::Function(function) = function else { return Err(call.wrong(0, "functions without arguments")) };
            call.apply(&function, [])?;
        }
        Ok((start.elapsed().as_secs_f64() * 1e3).into())
    });
}

fn run(call: &mut Call) -> Result<Value> {
    let (name, new_session, clean) = (call.text(0)?, call.flag(1, false)?, call.flag(2, true)?);
    let script = modules::read_script(&call.context.file(&name)?)?;
    let interpreter = Interpreter::of(call)?;
    let result = if new_session {
        let mut fresh = interpreter.worker();
        fresh.names = crate::session::Session::new(interpreter.environment().clone());
        fresh.run(&script)
    } else {
        if clean {
            interpreter.clear_variables();
        }
        interpreter.run(&script)
    };
    result.map_err(|error| error.context(name))
}
