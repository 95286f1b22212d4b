//! A function as script text, for another node or a later run to define.

use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{Context, Error, Function, Result, Value, bail, cancel, ensure, memory};

use crate::Interpreter;
use crate::ast::Source;
use crate::class::Class;
use crate::function::{Bound, BuiltinMethod, Combination, Combined, Partial, UserFunction};
use crate::session::{Functions, Session};

/// The start of the names of the modules that hold imported definitions.
pub const MODULE_PREFIX: &str = "imported_";

const METHODS_STAY: &str = "the method of an instance can't be sent or stored";
const MAX_TEXT_BYTES: usize = 64 << 20;

pub struct Portable {
    /// A script whose value is a function that makes the exported one from `arguments`.
    pub source: String,
    /// The data that partial applications and closures hold.
    pub arguments: Vec<Value>,
}

/// The text of a named function or a class.
pub(crate) fn source(value: &Value) -> Option<&Source> {
    let Value::Function(function) = value else { return None };
    let user = function.as_defined::<UserFunction>().map(|user| &user.definition.source);
    user.or_else(|| function.as_defined::<Class>().map(|class| &class.source).filter(|source| !source.text.is_empty()))
}

impl Interpreter {
    /// The text includes every user function and class that `function` names.
    pub fn export(&self, function: &Function) -> Result<Portable> {
        let prefix = format!("{MODULE_PREFIX}{:016x}", rand::random::<u64>());
        let mut writer = Writer {
            session: &self.names,
            prefix,
            text: String::new(),
            named: HashMap::default(),
            arguments: Vec::new(),
        };
        let expression = writer.function(function)?;
        let parameters: Vec<_> = (0..writer.arguments.len()).map(|position| format!("argument{position}")).collect();
        let Writer { text, prefix, arguments, .. } = writer;
        let source = format!(
            "{text}module {prefix}\ndef make({}) {{ return {expression} }}\n{prefix}::make",
            parameters.join(", ")
        );
        // Equal functions get equal names, so importing one many times defines it once.
        let mut hasher = DefaultHasher::new();
        source.replace(&prefix, "").hash(&mut hasher);
        Ok(Portable { source: source.replace(&prefix, &format!("{MODULE_PREFIX}{:016x}", hasher.finish())), arguments })
    }

    /// The reverse of [`Self::export`]. The session's own functions and variables stay as they are.
    pub fn import(&mut self, source: &str, mut arguments: Vec<Value>) -> Result<Function> {
        let Value::Function(make) = self.run(source)? else { bail!("the text does not define a function") };
        let Value::Function(function) = self.call(&make, &mut arguments)? else {
            bail!("the text does not make a function")
        };
        Ok(function)
    }
}

/// Puts each definition in a module of its own, so that two versions of one name cannot collide.
struct Writer<'a> {
    session: &'a Session,
    prefix: String,
    text: String,
    /// The qualified name of each definition, by the address of its source.
    named: HashMap<*const Source, String>,
    arguments: Vec<Value>,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value) -> Result<String> {
        Ok(match value {
            Value::Function(function) => self.function(function)?,
            Value::Nothing => "DFLT".to_owned(),
            Value::Vector(_)
                if value
                    .as_tuple()
                    .is_some_and(|items| items.iter().any(|item| matches!(item, Value::Function(_)))) =>
            {
                let items = value.as_tuple().unwrap_or_default().iter().map(|item| self.value(item));
                format!("[{}]", items.collect::<Result<Vec<_>>>()?.join(", "))
            }
            data => {
                self.arguments.push(data.clone());
                format!("argument{}", self.arguments.len() - 1)
            }
        })
    }

    fn function(&mut self, function: &Function) -> Result<String> {
        cancel::check()?;
        let text = memory::descend(|| {
            if let Some(user) = function.as_defined::<UserFunction>() {
                return self.user_function(user);
            }
            if let Some(class) = function.as_defined::<Class>().filter(|class| !class.source.text.is_empty()) {
                return self.definition(&class.name, &class.source, class.module.as_ref());
            }
            if function.as_defined::<BuiltinMethod>().is_some() {
                return Err(Error::unsupported(METHODS_STAY));
            }
            if let Some(partial) = function.as_defined::<Partial>() {
                let bound = partial.bound.iter().map(|bound| match bound {
                    Bound::Open => Ok(String::new()),
                    Bound::Fixed(value) => self.value(value),
                    Bound::Linked(link) => self.value(&link.get()?),
                });
                let bound = bound.collect::<Result<Vec<_>>>()?.join(", ");
                return Ok(format!("({}){{{bound}}}", self.function(partial.function())?));
            }
            let Some(combined) = function.as_defined::<Combined>() else { return Ok(format!("::{}", function.name())) };
            let first = self.function(&combined.parts[0])?;
            Ok(match combined.how {
                Combination::Adverb(adverb, rule) => {
                    format!("{{f -> f:{}{}}}({first})", adverb.letter, String::from_iter(rule))
                }
                Combination::Composition => format!("::compose({first}, {})", self.function(&combined.parts[1])?),
            })
        })?;
        ensure!(
            text.len() + self.text.len() <= MAX_TEXT_BYTES,
            "the function's text is longer than {MAX_TEXT_BYTES} bytes"
        );
        Ok(text)
    }

    fn user_function(&mut self, user: &UserFunction) -> Result<String> {
        let definition = &user.definition;
        if user.receiver.is_some() {
            return Err(Error::unsupported(METHODS_STAY));
        }
        if !definition.name.is_empty() && user.captured.is_empty() {
            return self.definition(&definition.name, &definition.source, definition.module.as_ref());
        }
        let text = self.rewritten(&definition.source, definition.module.as_ref())?;
        let body = match &*definition.name {
            "" => format!("return {{{text}}}"),
            name => format!("{text}\nreturn {name}"),
        };
        let names: Vec<_> = definition.captures.iter().map(|(name, _)| format!("mutable {name}")).collect();
        let values = user.captured.iter().map(|value| self.value(value)).collect::<Result<Vec<_>>>()?;
        Ok(format!("{{def({}) {{ {body} }}}}({})", names.join(", "), values.join(", ")))
    }

    fn definition(&mut self, name: &str, source: &Source, module: Option<&Arc<str>>) -> Result<String> {
        if let Some(known) = self.named.get(&(source as *const Source)) {
            return Ok(known.clone());
        }
        let own_module = format!("{}_{}", self.prefix, self.named.len());
        let qualified = format!("{own_module}::{name}");
        self.named.insert(source, qualified.clone());
        let text = self.rewritten(source, module)?;
        writeln!(self.text, "module {own_module}\n{text}").map_err(|error| Error::internal(error.to_string()))?;
        Ok(qualified)
    }

    /// The source, with each user function under the name that it has here.
    fn rewritten(&mut self, source: &Source, module: Option<&Arc<str>>) -> Result<String> {
        let (mut text, mut copied) = (String::new(), 0);
        for mention in &source.mentions {
            let name = &source.text[mention.range.clone()];
            let later = || {
                self.session.find_function(
                    name,
                    module.map(|module| &**module),
                    &self.session.imports,
                    &Functions::default(),
                )
            };
            let function =
                mention.function.clone().or_else(|| later().ok()?).filter(|function| self::source(function).is_some());
            if let Some(function) = function {
                text.push_str(&source.text[copied..mention.range.start]);
                text.push_str(&self.value(&function)?);
                copied = mention.range.end;
            }
        }
        Ok(text + &source.text[copied..])
    }
}
