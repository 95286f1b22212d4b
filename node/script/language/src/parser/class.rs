//! The definition of a class.

use std::sync::Arc;

use foldhash::HashMap;
use tickwell_script_value::{Category, Declared, Function, Result};

use super::Parser;
use super::definition::Header;
use super::names::ClassScope;
use crate::ast::{Source, StatementKind};
use crate::class::{Attribute, Class};
use crate::lexer::TokenKind;

const MAX_BASES: usize = 100;

impl Parser<'_> {
    pub(super) fn class(&mut self) -> Result<StatementKind> {
        if !self.names.scopes.is_empty() {
            return Err(self.error("A class can't be defined inside a function"));
        }
        let start = self.advance().start;
        let name = self.word()?;
        let base = if self.eat_symbol(":") { Some(self.base_class()?) } else { None };
        let mut class = Class {
            name: name.clone(),
            module: self.module(),
            constructor: None,
            attributes: base.iter().flat_map(|base| base.attributes.clone()).collect(),
            methods: base.as_ref().map_or_else(HashMap::default, |base| base.methods.clone()),
            builtin_methods: base.iter().flat_map(|base| base.builtin_methods.clone()).collect(),
            base,
            source: Source::default(),
        };
        class.methods.extend(class.base.iter().filter_map(|base| Some((base.name.clone(), base.constructor.clone()?))));
        self.names.class = Some(ClassScope {
            attributes: class.attributes.iter().map(|attribute| attribute.name.clone()).zip(0..).collect(),
            methods: class.methods.keys().cloned().collect(),
        });
        // An earlier class of this name must not stand in for this one in its own methods.
        self.names.declared.insert(name.clone());
        self.members(&mut class)?;
        let scope = self.names.class.take().unwrap_or_default();
        if let Some(missing) = scope.methods.iter().find(|method| !class.methods.contains_key(*method)) {
            return Err(self.error(format!("The method {missing} is declared, but never defined")));
        }
        class.source = self.source_from(start);
        Ok(self.define(&name, Function::Defined(Arc::new(class)).into()))
    }

    fn base_class(&mut self) -> Result<Arc<Class>> {
        let name = self.read_name(true)?;
        let base = name.function.as_ref().and_then(Class::of);
        match base {
            Some(base) if base.lineage().count() < MAX_BASES => Ok(base),
            Some(_) => Err(self.error(format!("A class has at most {MAX_BASES} base classes"))),
            None => Err(self.error(format!("The base class {} is not defined", name.text))),
        }
    }

    fn members(&mut self, class: &mut Class) -> Result<()> {
        self.expect_symbol("{")?;
        loop {
            while self.eat_symbol(";") {}
            if self.eat_symbol("}") {
                return Ok(());
            }
            if self.token.is_word("def") || self.token.is_word("defg") {
                self.method(class)?;
                continue;
            }
            let attribute = self.attribute()?;
            let (name, position) = (attribute.name.clone(), class.attributes.len());
            if self.names.class.get_or_insert_default().attributes.insert(name.clone(), position).is_some() {
                return Err(self.error(format!("The attribute {name} is already defined")));
            }
            class.attributes.push(attribute);
        }
    }

    fn method(&mut self, class: &mut Class) -> Result<()> {
        let name: Arc<str> = self.peek_at(1).text.into();
        let constructs = name == class.name;
        if !constructs {
            self.names.class.get_or_insert_default().methods.insert(name.clone());
        }
        if self.at_declaration() {
            return self.declaration().map(drop);
        }
        if constructs && class.constructor.is_some() {
            return Err(self.error(format!("Class {name} can have only one constructor")));
        }
        let first = self.advance();
        let header = Header {
            start: first.start,
            name: Some(self.word()?),
            aggregate: first.text == "defg",
            method: true,
            ..Header::default()
        };
        // Only in a constructor does the name of a base class run its constructor, and not make a new instance.
        let bases: Vec<_> =
            class.lineage().skip(1).filter(|base| base.constructor.is_some()).map(|base| base.name.clone()).collect();
        let methods = &mut self.names.class.get_or_insert_default().methods;
        methods.retain(|method| !bases.contains(method));
        methods.extend(bases.into_iter().filter(|_| constructs));
        let definition = Arc::new(self.function(header, Self::parameters)?.0);
        if constructs {
            class.constructor = Some(definition);
        } else {
            class.methods.insert(name, definition);
        }
        Ok(())
    }

    /// `name :: TYPE`, where the type may have a scale, `[]` and a form.
    fn attribute(&mut self) -> Result<Attribute> {
        let name = self.word()?;
        self.expect_symbol("::")?;
        let start = self.token.start;
        let base = self.path()?;
        while self.at_symbol("(") || self.at_symbol("[") {
            let close = if self.advance().text == "(" { ")" } else { "]" };
            self.advance_if(self.token.kind == TokenKind::Number);
            self.expect_symbol(close)?;
        }
        let declared = Declared::parse(&self.source[start..self.read_to]).ok();
        let is_class =
            self.names.declared.contains(&base) || self.names.function(&base)?.as_ref().and_then(Class::of).is_some();
        if declared.is_none() && !is_class && !["DICT", "TABLE", "SET", "MATRIX", "OBJECT"].contains(&&*base) {
            return Err(self.error(format!("{base} is neither a data type nor a class")));
        }
        let form =
            (self.token.kind == TokenKind::Word && !self.token.newline_before && !self.peek_at(1).is_symbol("::"))
                .then_some(self.token.text)
                .filter(|form| ["VECTOR", "MATRIX", "SET", "DICT", "TABLE", "PAIR"].contains(form));
        self.advance_if(form.is_some());
        let vector = form == Some("VECTOR") || declared.is_some_and(|declared| declared.array);
        let plain = |declared: &Declared| {
            !matches!(declared.ty.category(), Category::System | Category::Mixed) && (vector || form.is_none())
        };
        let type_text = self.source[start..self.read_to].to_owned();
        Ok(Attribute { name, type_text, declared: declared.filter(plain).filter(|_| !is_class), vector })
    }
}
