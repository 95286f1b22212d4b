//! Binds names to slots and functions while a script is read.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tickwell_script_value::{Result, Value};

use super::Parser;
use crate::ast::{Binding, Expr, Mention, Name};
use crate::lexer::TokenKind;
use crate::session::Session;

pub(super) struct Names<'a> {
    pub session: &'a mut Session,
    /// What the script defines. The session gets each when its statement runs.
    pub functions: HashMap<Arc<str>, Value>,
    /// Functions declared without a body.
    pub declared: HashSet<Arc<str>>,
    pub assigned: HashSet<Arc<str>>,
    pub shared: HashSet<Arc<str>>,
    pub module: Option<Arc<str>>,
    pub imports: Vec<Arc<str>>,
    /// The functions being read, outermost first.
    pub scopes: Vec<Scope>,
    pub class: Option<ClassScope>,
    pub mentions: Vec<Mention>,
    /// How many quotes are open in the innermost function.
    pub quotes: usize,
}

#[derive(Default)]
pub(super) struct Scope {
    pub name: Option<Arc<str>>,
    /// Whether it sees the variables around it.
    pub closure: bool,
    pub method: bool,
    pub slots: HashMap<Arc<str>, usize>,
    pub read_only: HashSet<usize>,
    /// Those of `read_only` that `const` made.
    pub constants: HashSet<usize>,
    /// The slot that each captured variable gets, and where its value comes from.
    pub captures: Vec<(usize, Name)>,
}

#[derive(Default)]
pub(super) struct ClassScope {
    pub attributes: HashMap<Arc<str>, usize>,
    pub methods: HashSet<Arc<str>>,
}

impl Scope {
    pub fn declare(&mut self, name: &Arc<str>) -> usize {
        let next = self.slots.len();
        *self.slots.entry(name.clone()).or_insert(next)
    }
}

impl<'a> Names<'a> {
    pub fn new(session: &'a mut Session) -> Self {
        Self {
            imports: session.imports.clone(),
            session,
            functions: HashMap::default(),
            declared: HashSet::default(),
            assigned: HashSet::default(),
            shared: HashSet::default(),
            module: None,
            scopes: Vec::new(),
            class: None,
            mentions: Vec::new(),
            quotes: 0,
        }
    }

    pub fn forget_mentions_from(&mut self, offset: usize) {
        let kept = self.mentions.partition_point(|mention| mention.range.start < offset);
        self.mentions.truncate(kept);
    }

    pub fn qualified(&self, name: &str) -> Arc<str> {
        self.module.as_ref().map_or_else(|| name.into(), |module| format!("{module}::{name}").into())
    }

    pub fn function(&self, name: &str) -> Result<Option<Value>> {
        if self.declared.contains(name) {
            return Ok(None);
        }
        self.session.find_function(name, self.module.as_deref(), &self.imports, &self.functions)
    }

    /// What `name` is to the function at `level`, where 0 is the script itself, without looking outwards.
    fn own(&self, name: &str, level: usize) -> Option<Binding> {
        let Some(scope) = level.checked_sub(1).map(|index| &self.scopes[index]) else {
            let known = self.assigned.contains(name) || self.session.variables.get(name).is_some();
            return self.session.variables.slot(name).filter(|_| known).map(Binding::Session);
        };
        if let Some(&slot) = scope.slots.get(name) {
            return Some(Binding::Local(slot));
        }
        match self.class.as_ref().filter(|_| scope.method) {
            Some(class) if class.attributes.contains_key(name) => Some(Binding::Attribute(class.attributes[name])),
            Some(class) if class.methods.contains(name) => Some(Binding::Method),
            _ => (scope.name.as_deref() == Some(name)).then_some(Binding::Itself),
        }
    }

    /// The binding of `name` in the nearest function that has one, and that function's level.
    fn nearest(&self, name: &str) -> Option<(Binding, usize)> {
        let mut level = self.scopes.len();
        loop {
            if let Some(binding) = self.own(name, level) {
                return Some((binding, level));
            }
            level = level.checked_sub(1).filter(|&outer| self.scopes[outer].closure)?;
        }
    }

    /// Binds a variable, which every closure between its function and the current one then captures.
    fn variable(&mut self, name: &Arc<str>, function: Option<&Value>) -> Option<Binding> {
        let (mut binding, level) = self.nearest(name)?;
        for scope in &mut self.scopes[level..] {
            let slot = scope.declare(name);
            scope.captures.push((slot, Name { text: name.clone(), variable: binding, function: function.cloned() }));
            binding = Binding::Local(slot);
        }
        Some(binding)
    }

    fn is_shared(&self, name: &str) -> bool {
        self.shared.contains(name) || self.session.environment.shared(name).is_some()
    }
}

/// What the parser knows about a word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Variable,
    /// It needs this many arguments.
    Function(usize),
    Unknown,
}

impl Parser<'_> {
    pub fn is_variable(&self, name: &str) -> bool {
        self.role(name) == Role::Variable
    }

    pub(super) fn role(&self, name: &str) -> Role {
        match self.names.nearest(name) {
            Some((Binding::Itself | Binding::Method, _)) => Role::Function(1),
            Some(_) => Role::Variable,
            None if self.names.is_shared(name) => Role::Variable,
            None => self.function_role(name),
        }
    }

    pub(super) fn function_role(&self, name: &str) -> Role {
        match self.names.function(name) {
            Ok(Some(value)) => crate::function::required_count(&value).map_or(Role::Unknown, Role::Function),
            Ok(None) if !self.names.declared.contains(name) => Role::Unknown,
            _ => Role::Function(1),
        }
    }

    /// Binds a name that has been read.
    pub fn name(&mut self, text: &str) -> Expr {
        let function = self.names.function(text).ok().flatten();
        Expr::Name(self.bind(text.into(), function))
    }

    pub(super) fn bind(&mut self, text: Arc<str>, function: Option<Value>) -> Name {
        let in_function = !self.names.scopes.is_empty();
        let variable = match self.names.variable(&text, function.as_ref()) {
            // Quoted code may outlive its session, and must see later changes to its variables.
            Some(Binding::Session(_)) if self.names.quotes > 0 => Binding::Global,
            Some(binding) => binding,
            None if function.is_some() && !self.mode.sql && !self.names.is_shared(&text) => Binding::Function,
            None if in_function && self.names.quotes == 0 => Binding::Shared,
            None => Binding::Global,
        };
        Name { text, variable, function }
    }

    /// Reads `a`, `::a` or `a::b::c`.
    pub(super) fn path(&mut self) -> Result<Arc<str>> {
        let mut path = String::from(if self.eat_symbol("::") { "::" } else { "" });
        path.push_str(&self.word()?);
        while self.at_symbol("::") && !self.token.space_before && self.peek_at(1).kind == TokenKind::Word {
            self.advance();
            path.push_str("::");
            path.push_str(self.advance().text);
        }
        Ok(path.into())
    }

    /// Reads a name and binds it. `only_function` passes over variables and columns.
    pub(super) fn read_name(&mut self, only_function: bool) -> Result<Name> {
        let start = self.token.start;
        let text = self.path()?;
        let name = if only_function || text.contains("::") {
            let function = self.names.function(&text).map_err(|error| self.error(error))?;
            Name { text, variable: Binding::Function, function }
        } else if self.names.nearest(&text).is_some() {
            let function = self.names.function(&text).ok().flatten();
            self.bind(text, function)
        } else {
            let function = self.names.function(&text).map_err(|error| self.error(error))?;
            self.bind(text, function)
        };
        self.mention(start..self.read_to, &name);
        Ok(name)
    }

    fn mention(&mut self, range: Range<usize>, name: &Name) {
        let free = matches!(name.variable, Binding::Function | Binding::Global | Binding::Shared);
        let called = self.at_symbol("(")
            && name.function.is_some()
            && !matches!(name.variable, Binding::Method | Binding::Itself);
        if (free || called) && name.function.as_ref().is_none_or(|function| crate::portable::source(function).is_some())
        {
            self.names.mentions.push(Mention { range, function: name.function.clone() });
        }
    }

    /// Binds the name that a statement assigns to, making the variable if there is none.
    pub(crate) fn declare(&mut self, text: Arc<str>) -> Result<Name> {
        let level = self.names.scopes.len();
        let variable = match (self.names.own(&text, level), self.names.scopes.last_mut()) {
            (Some(Binding::Local(slot)), Some(scope)) if scope.read_only.contains(&slot) => {
                return Err(self.error(crate::errors::constant_text(&text)));
            }
            (Some(binding @ Binding::Attribute(_)), _) => binding,
            (_, Some(scope)) => Binding::Local(scope.declare(&text)),
            (_, None) => {
                self.names.assigned.insert(text.clone());
                Binding::Session(self.names.session.variables.allocate(&text))
            }
        };
        Ok(Name { text, variable, function: None })
    }
}
