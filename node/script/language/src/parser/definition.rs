//! Named functions, anonymous ones and `mapr`.

use std::sync::Arc;

use tickwell_script_value::{Param, Result, Value};

use super::names::Scope;
use super::{Mode, Parser};
use crate::ast::{
    Assignment, Definition, Expr, MapReduce, Mention, Parameter, Source, Statement, StatementKind, Target,
};
use crate::function::UserFunction;

/// Each function keeps its own text, that of the functions inside it included.
const MAX_FUNCTION_NESTING: usize = 32;

/// What is known of a function before its parameters.
#[derive(Default)]
pub(super) struct Header {
    pub start: usize,
    pub name: Option<Arc<str>>,
    pub aggregate: bool,
    pub annotations: Vec<Arc<str>>,
    pub closure: bool,
    pub method: bool,
}

type Parameters = Vec<Parameter>;

fn signature(parameter: &Parameter) -> Param {
    let Parameter { name, mutable, default } = parameter;
    Param { name: (**name).into(), optional: default.is_some(), mutable: *mutable, variadic: false }
}

impl Parser<'_> {
    pub(super) fn anonymous_function(&mut self) -> Result<Expr> {
        let start = self.token.start;
        let aggregate = self.advance().text == "defg";
        self.lambda(Header { start, aggregate, ..Header::default() }, Self::parameters)
    }

    /// `x -> x + 1`.
    pub(super) fn arrow_function(&mut self) -> Result<Expr> {
        self.lambda(Header { start: self.token.start, ..Header::default() }, |parser| Ok(vec![parser.parameter()?]))
    }

    /// The inside of `{x, y -> x + y}`.
    pub(super) fn listed_arrow_function(&mut self) -> Result<Expr> {
        self.lambda(Header { start: self.token.start, ..Header::default() }, |parser| {
            let mut parameters = vec![parser.parameter()?];
            while parser.eat_symbol(",") {
                parameters.push(parser.parameter()?);
            }
            Ok(parameters)
        })
    }

    fn lambda(&mut self, header: Header, parameters: fn(&mut Self) -> Result<Parameters>) -> Result<Expr> {
        let (definition, captures) = self.function(Header { closure: true, ..header }, parameters)?;
        Ok(Expr::Lambda(Arc::new(definition), captures))
    }

    /// Whether `def name(...)` is next, with no body after it.
    pub(super) fn at_declaration(&self) -> bool {
        let open = self.peek_at(2);
        let after = self.inside(open).last().map(|close| close.next(self.source));
        open.is_symbol("(") && after.is_some_and(|token| !["{", ":", "->"].iter().any(|symbol| token.is_symbol(symbol)))
    }

    /// Reads a declaration, and returns its name.
    pub(super) fn declaration(&mut self) -> Result<Arc<str>> {
        self.advance();
        let name = self.word()?;
        self.names.scopes.push(Scope::default());
        let parameters = self.parameters();
        self.names.scopes.pop();
        parameters.map(|_| name)
    }

    pub(super) fn named_function(&mut self, start: usize, annotations: Vec<Arc<str>>) -> Result<StatementKind> {
        if self.at_declaration() {
            let name = self.declaration()?;
            self.names.declared.insert(name);
            return Ok(StatementKind::Block(Vec::new()));
        }
        let aggregate = self.advance().text == "defg";
        let name = self.word()?;
        let header = Header { start, name: Some(name.clone()), aggregate, annotations, ..Header::default() };
        if !self.names.scopes.is_empty() {
            let value = self.lambda(header, Self::parameters)?;
            let targets = vec![Target { name: self.declare(name)?, path: Vec::new() }];
            let assignment = Assignment { targets, operator: None, value, constant: false, by_reference: false };
            return Ok(StatementKind::Assign(Box::new(assignment)));
        }
        let (definition, _) = self.function(header, Self::parameters)?;
        Ok(self.define(&name, UserFunction::value(Arc::new(definition), Vec::new())))
    }

    pub(super) fn define(&mut self, name: &str, function: Value) -> StatementKind {
        let qualified = self.names.qualified(name);
        self.names.declared.remove(name);
        self.names.functions.insert(qualified.clone(), function.clone());
        StatementKind::Define(qualified, function)
    }

    /// Reads parameters and a body. Returns them with the variables that the body closes over.
    pub(super) fn function(
        &mut self,
        header: Header,
        parameters: fn(&mut Self) -> Result<Parameters>,
    ) -> Result<(Definition, Vec<Expr>)> {
        if self.names.scopes.len() >= MAX_FUNCTION_NESTING {
            return Err(self.error(format!("Functions are nested too deeply (the limit is {MAX_FUNCTION_NESTING})")));
        }
        let Header { start, name, aggregate, annotations, closure, method } = header;
        let mut scope = Scope { name: name.clone().filter(|_| !method), closure, method, ..Scope::default() };
        if method {
            let slot = scope.declare(&"self".into());
            scope.read_only.insert(slot);
        }
        self.names.scopes.push(scope);
        let outer = (std::mem::take(&mut self.names.quotes), std::mem::take(&mut self.loops));
        let parts = parameters(self).and_then(|parameters| Ok((parameters, self.body()?)));
        (self.names.quotes, self.loops) = outer;
        let scope = self.names.scopes.pop().unwrap_or_default();
        let (parameters, body) = parts?;
        let definition = Definition {
            name: name.unwrap_or_default(),
            module: self.names.module.clone(),
            signature: parameters.iter().map(signature).collect(),
            parameters,
            captures: scope.captures.iter().map(|(slot, name)| (name.text.clone(), *slot)).collect(),
            slots: scope.slots,
            body,
            aggregate,
            annotations,
            source: self.source_from(start),
        };
        Ok((definition, scope.captures.into_iter().map(|(_, name)| Expr::Name(name)).collect()))
    }

    pub(super) fn source_from(&self, start: usize) -> Source {
        let first = self.names.mentions.partition_point(|mention| mention.range.start < start);
        let shifted = |mention: &Mention| Mention {
            range: mention.range.start - start..mention.range.end - start,
            function: mention.function.clone(),
        };
        let mentions = self.names.mentions[first..].iter().map(shifted).collect();
        Source { text: self.source[start..self.read_to].to_owned(), mentions }
    }

    fn body(&mut self) -> Result<Vec<Statement>> {
        if self.at_symbol("{") {
            return self.block();
        }
        if !self.eat_symbol(":") && !self.eat_symbol("->") {
            return Err(self.unexpected("the function's body"));
        }
        let line = self.token.line;
        self.eat_word("return");
        let result = self.with_mode(Mode { sql: false, ..self.mode }, Self::expression)?;
        Ok(vec![Statement { line, kind: StatementKind::Return(result) }])
    }

    pub(super) fn parameters(&mut self) -> Result<Parameters> {
        self.expect_symbol("(")?;
        let parameters = self.with_mode(Mode::default(), |parser| parser.separated(")", Self::parameter))?;
        match parameters.windows(2).find(|pair| pair[0].default.is_some() && pair[1].default.is_none()) {
            Some(pair) => {
                Err(self.error(format!("The parameter {} needs a default, as the one before it has", pair[1].name)))
            }
            None => Ok(parameters),
        }
    }

    fn parameter(&mut self) -> Result<Parameter> {
        let mutable = self.eat_word("mutable");
        self.eat_word("const");
        let name = self.word()?;
        let default = if self.eat_symbol("=") { Some(self.default_value(mutable)?) } else { None };
        let fresh = self.names.scopes.last_mut().is_some_and(|scope| {
            let count = scope.slots.len();
            let slot = scope.declare(&name);
            if !mutable {
                scope.read_only.insert(slot);
            }
            slot == count
        });
        if fresh {
            Ok(Parameter { name, mutable, default })
        } else {
            Err(self.error(format!("Two parameters are named {name}")))
        }
    }

    fn default_value(&mut self, mutable: bool) -> Result<Expr> {
        if mutable {
            return Err(self.error("A mutable parameter can't have a default"));
        }
        // A scope of its own keeps every variable out of sight.
        self.names.scopes.push(Scope::default());
        let value = self.expression();
        self.names.scopes.pop();
        value
    }

    pub(super) fn map_reduce(&mut self) -> Result<StatementKind> {
        self.advance();
        let name = self.word()?;
        self.expect_symbol("(")?;
        let parameters = self.separated(")", Self::word)?;
        self.expect_symbol("{")?;
        let (maps, reduce) = self.map_reduce_stage()?;
        let running = if self.eat_symbol(";") { Some(self.map_reduce_stage()?) } else { None };
        self.expect_symbol("}")?;
        let function = self.names.qualified(&name);
        Ok(StatementKind::MapReduce(Arc::new(MapReduce { function, parameters, maps, reduce, running })))
    }

    /// `f(x), g(x) -> h`. The parameters stay unbound, like the columns that they stand for.
    fn map_reduce_stage(&mut self) -> Result<(Vec<Expr>, Expr)> {
        self.names.scopes.push(Scope::default());
        let steps = self.with_sql(|parser| {
            parser.separated("->", |parser| {
                if parser.peek_at(1).is_symbol("->") {
                    parser.read_name(true).map(Expr::Name)
                } else {
                    parser.operand()
                }
            })
        });
        self.names.scopes.pop();
        Ok((steps?, Expr::Name(self.read_name(true)?)))
    }
}
