//! `reduce` and `accumulate`.

use tickwell_script_value::{Call, Function, Library, Result, Value, ensure, memory};

use super::assemble::{Rule, assemble, assemble_like};
use super::{Items, common_length};
use crate::function;

pub fn register(library: &mut Library) {
    for (name, keep_all) in [("accumulate", true), ("reduce", false)] {
        let signature = format!("{name}(func, [X], [init], [assembleRule=\"D\"], [consistent=false])");
        library.add(&signature, move |call| fold(call, keep_all));
    }
}

/// The latest result, and all before it if they are wanted.
struct Steps {
    latest: Value,
    all: Option<Vec<Value>>,
}

impl Steps {
    fn record(&mut self, result: Value) -> Result<()> {
        if let Some(all) = &mut self.all {
            if all.len() == all.capacity() {
                memory::admit(2 * all.len(), size_of::<Value>())?;
            }
            all.push(result.clone());
        }
        self.latest = result;
        Ok(())
    }
}

fn fold(call: &mut Call, keep_all: bool) -> Result<Value> {
    let (function, rule) = (call.function(0)?, Rule::of(call, 3)?);
    let mut steps = Steps { latest: Value::Nothing, all: keep_all.then(Vec::new) };
    let required = function::required(&function);
    let counts = matches!(call.arg(1), Value::Nothing | Value::Scalar(_) | Value::Function(_));
    if required <= 1 && (counts || function.params().len() == 1 && !function.params()[0].variadic) {
        iterate(call, &function, &mut steps)?;
        return steps.all.map_or(Ok(steps.latest), |all| assemble(all, rule));
    }
    let sources = match call.arg(1).as_tuple() {
        Some(parts) if required > 2 => parts.iter().map(Items::of).collect::<Result<_>>()?,
        _ => vec![Items::of(call.arg(1))?],
    };
    ensure!(
        required <= 2 || sources.len() + 1 == required,
        "X must be a tuple of func's {} later arguments",
        required - 1
    );
    let (count, mut first) = (common_length(&sources)?, 0);
    if !matches!(call.arg(2), Value::Nothing) && (call.given(2) || required > 2) {
        steps.latest = call.take(2);
    } else if count > 0 {
        steps.record(sources[0].get(0))?;
        first = 1;
    }
    let mut arguments = Vec::new();
    for position in first..count {
        arguments.clear();
        arguments.push(std::mem::take(&mut steps.latest));
        arguments.extend(sources.iter().map(|items| items.get(position)));
        steps.record(call.context.call(&function, &mut arguments)?)?;
    }
    match steps.all {
        Some(all) if matches!(sources[0], Items::Columns(_)) => assemble_like(&sources[0], all, rule),
        Some(all) => assemble(all, rule),
        None => Ok(steps.latest),
    }
}

/// Applies a function of one argument to its own result: X times, while X holds, or until nothing changes.
fn iterate(call: &mut Call, function: &Function, steps: &mut Steps) -> Result<()> {
    ensure!(!matches!(call.arg(2), Value::Nothing), "init must be given when func takes one argument");
    steps.record(call.take(2))?;
    match call.arg(1).clone() {
        Value::Function(goes_on) => {
            while call.apply(&goes_on, [steps.latest.clone()])?.is_true()? {
                steps.record(call.apply(function, [steps.latest.clone()])?)?;
            }
        }
        until_stable if until_stable.is_null() => loop {
            let next = call.apply(function, [steps.latest.clone()])?;
            if call.invoke("eqObj", [next.clone(), steps.latest.clone()])?.is_true()? {
                break;
            }
            steps.record(next)?;
        },
        _ => {
            for _ in 0..call.int(1)? {
                let latest = std::mem::take(&mut steps.latest);
                steps.record(call.apply(function, [latest])?)?;
            }
        }
    }
    Ok(())
}
