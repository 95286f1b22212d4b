//! The table of built-in functions and constants.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::function::Body;
use crate::{Builtin, Call, Function, Kind, Param, Result, Text, Value};

#[derive(Default)]
pub struct Library {
    functions: Vec<Arc<Builtin>>,
    positions: HashMap<Text, usize>,
    constants: HashMap<Text, Value>,
    repeated: Vec<Text>,
}

fn parse_param(text: &str) -> Param {
    let text = text.trim();
    let name = text.trim_matches(['[', ']']).split('=').next().unwrap_or_default();
    let (name, mutable) = name.strip_prefix("mutable ").map_or((name, false), |name| (name, true));
    let variadic = name.ends_with("...");
    Param { name: name.trim_end_matches('.').into(), optional: text.starts_with('[') || variadic, mutable, variadic }
}

impl Library {
    /// Registers a function by its signature, as in `append!|push!(mutable obj, newData, [flag=false], rest...)`.
    /// Names after the first are aliases. A default is only shown: the body sees an omitted argument.
    pub fn add(
        &mut self,
        signature: &str,
        body: impl Fn(&mut Call) -> Result<Value> + Send + Sync + 'static,
    ) -> &mut Builtin {
        self.insert(signature, Arc::new(body))
    }

    fn insert(&mut self, signature: &str, body: Body) -> &mut Builtin {
        let (names, list) = signature.strip_suffix(')').and_then(|s| s.split_once('(')).unwrap_or((signature, ""));
        let names: Vec<Text> = names.split('|').map(Text::from).collect();
        let params = list.split(", ").filter(|param| !param.is_empty()).map(parse_param).collect();
        for name in &names {
            if self.positions.insert(name.clone(), self.functions.len()).is_some() {
                self.repeated.push(name.clone());
            }
        }
        let usage = format!("{}({})", names[0], list.replace("mutable ", "")).into();
        self.functions.push(Arc::new(Builtin {
            names,
            params,
            usage,
            kind: Kind::General,
            is_atomic: false,
            body,
            grouped: None,
        }));
        self.functions.last_mut().and_then(Arc::get_mut).expect("nothing shares a function that was just made")
    }

    /// Has `outer` take the calls of a function that is registered, with the body that it had until now.
    pub fn wrap(
        &mut self,
        name: &str,
        outer: impl Fn(&mut Call, &dyn Fn(&mut Call) -> Result<Value>) -> Result<Value> + Send + Sync + 'static,
    ) {
        let Some(function) = self.positions.get(name).map(|at| &mut self.functions[*at]) else { return };
        let Builtin { names, params, usage, kind, is_atomic, body: inner, .. } = &**function;
        let (names, params, usage, inner) = (names.clone(), params.clone(), usage.clone(), Arc::clone(inner));
        let body: Body = Arc::new(move |call| outer(call, &*inner));
        *function = Arc::new(Builtin { names, params, usage, kind: *kind, is_atomic: *is_atomic, body, grouped: None });
    }

    /// Such as `INT` or `pi`.
    pub fn add_constant(&mut self, name: &str, value: impl Into<Value>) {
        self.constants.insert(name.into(), value.into());
    }

    pub fn function(&self, name: &str) -> Option<Function> {
        self.positions.get(name).map(|at| Function::Builtin(Arc::clone(&self.functions[*at])))
    }

    pub fn constant(&self, name: &str) -> Option<&Value> {
        self.constants.get(name)
    }

    /// Of all functions, with their aliases, in no order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.positions.keys().map(Text::as_str)
    }

    /// Names that were registered twice, by mistake. The later function has them.
    pub fn repeated(&self) -> &[Text] {
        &self.repeated
    }
}
