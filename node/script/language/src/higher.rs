//! Higher-order functions, and the adverbs that stand for them.

mod assemble;
mod calls;
mod columns;
mod each;
mod fold;
mod groups;
mod items;
mod lines;
mod parallel;
mod windows;

use tickwell_script_value::{Context, Function, Library, Result, Text, Value};

use self::assemble::Rule;
pub use self::each::call_each;
pub use self::items::{Items, common_length};
use crate::Interpreter;
use crate::ast::Adverb;

pub fn register(library: &mut Library) {
    calls::register(library);
    each::register(library);
    fold::register(library);
    groups::register(library);
    lines::register(library);
    windows::register(library);
}

/// Whether the function names columns after the items of a list, and so needs their labels.
pub fn names_columns(function: &Function) -> bool {
    function.name() == "groupby"
}

pub fn apply_adverb(
    interpreter: &mut Interpreter,
    function: &Function,
    (adverb, rule): (Adverb, Option<char>),
    args: &mut [Value],
    labels: &[Option<Text>],
) -> Result<Value> {
    if adverb.letter == 'E' {
        return each::each(interpreter, function, args, rule.and_then(Rule::from_letter).unwrap_or_default(), false);
    }
    let mut all = vec![function.clone().into()];
    all.extend(args.iter_mut().map(std::mem::take));
    // With an adverb the starting value comes first, as in `0 +:A x`.
    if "PAT".contains(adverb.letter) && all.len() == 3 {
        all.swap(1, 2);
    }
    if let Some(rule) = rule {
        all.resize(all.len().max(3), Value::Nothing);
        all.push(rule.to_string().into());
    }
    let labels: Vec<_> = std::iter::once(None).chain(labels.iter().cloned()).collect();
    let higher = interpreter.function(adverb.function)?;
    interpreter.invoke(&higher, &mut all, &labels)
}
