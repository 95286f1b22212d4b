//! `module` and `use`.

use tickwell_script_value::{Result, Value};

use super::Parser;
use crate::ast::{Expr, StatementKind};
use crate::lexer::TokenKind;

impl Parser<'_> {
    pub(super) fn module_name(&mut self) -> Result<StatementKind> {
        if !self.names.scopes.is_empty() {
            return Err(self.error("A module can't start inside a function"));
        }
        self.names.module = Some(self.path()?);
        Ok(StatementKind::Block(Vec::new()))
    }

    pub(super) fn import(&mut self) -> Result<StatementKind> {
        let next = self.peek_at(1);
        if self.at_keyword("catalog") && next.kind == TokenKind::Word && !next.newline_before {
            self.advance();
            let catalog = Expr::Constant(Value::from(self.advance().text));
            return Ok(StatementKind::Expression(Expr::call("setDefaultCatalog", [catalog])));
        }
        let name = self.path()?;
        let prefix = format!("{name}::");
        let mut known = self.names.functions.keys().chain(self.names.session.functions.keys());
        let defined_here = known.any(|function| function.starts_with(&prefix));
        let module = match self.names.session.load_module(&name) {
            Ok(module) => Some(module),
            Err(_) if defined_here && !self.names.session.environment.has_module_file(&name) => None,
            Err(error) => return Err(self.error(error)),
        };
        self.names.functions.extend(module.iter().flat_map(|module| module.functions.clone()));
        if !self.names.imports.contains(&name) {
            self.names.imports.push(name.clone());
        }
        Ok(StatementKind::Use(name, module))
    }
}
