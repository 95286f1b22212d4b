//! Assignments, and the statements that are only an expression.

use tickwell_script_value::Result;

use super::Parser;
use crate::ast::{Argument, Assignment, Binding, CallStyle, Expr, Name, Operator, StatementKind, Target};
use crate::lexer::{Token, TokenKind};

fn assigns(token: Token<'_>) -> bool {
    token.kind == TokenKind::Symbol && matches!(token.text, "=" | "+=" | "-=" | "*=" | "/=" | "\\=" | "%=")
}

impl Parser<'_> {
    /// The position of the attribute, if `self.name` starts at `token` in a method.
    fn own_attribute(&self, token: Token<'_>) -> Option<usize> {
        let in_method = self.names.scopes.last()?.method && token.is_word("self");
        let dot = in_method.then(|| token.next(self.source)).filter(|dot| dot.is_symbol("."))?;
        self.names.class.as_ref()?.attributes.get(dot.next(self.source).text).copied()
    }

    /// Whether `a =`, `a[i][j] +=` or `a, b =` is next.
    pub(super) fn at_assignment(&self) -> bool {
        let mut token = self.token;
        while token.kind == TokenKind::Word {
            if self.own_attribute(token).is_some() {
                token = token.next(self.source).next(self.source);
            }
            token = token.next(self.source);
            while token.is_symbol("[") && !token.newline_before {
                let Some(close) = self.inside(token).last() else { return false };
                token = close.next(self.source);
            }
            if !token.is_symbol(",") {
                return assigns(token);
            }
            token = token.next(self.source);
        }
        false
    }

    pub(super) fn assignment(&mut self, constant: bool, by_reference: bool) -> Result<StatementKind> {
        let mut places = Vec::new();
        loop {
            let attribute = self.own_attribute(self.token);
            if attribute.is_some() {
                self.advance();
                self.advance();
            }
            let name = self.word()?;
            let mut path = Vec::new();
            while self.eat_symbol("[") {
                path.push(self.separated("]", Self::item)?);
            }
            places.push((name, attribute, path));
            if !self.eat_symbol(",") {
                break;
            }
        }
        if !assigns(self.token) {
            return Err(self.unexpected("'='"));
        }
        let operator = Operator::from_symbol(self.token.text.trim_end_matches('='));
        let whole = operator.is_none() && places.iter().all(|(.., path)| path.is_empty());
        if (constant || by_reference) && !whole || operator.is_some() && places.len() > 1 {
            return Err(self.error("This kind of assignment needs a plain '=' and a whole variable"));
        }
        self.advance();
        let value = self.expression_list()?;
        let mut targets = Vec::new();
        for (text, attribute, path) in places {
            let modifies = operator.is_some() || !path.is_empty();
            let existing = modifies.then(|| self.bind(text.clone(), None));
            let name = match (attribute, existing) {
                (Some(position), _) => Name { text, variable: Binding::Attribute(position), function: None },
                (_, Some(name)) if matches!(name.variable, Binding::Global | Binding::Shared) => name,
                _ => self.declare(text)?,
            };
            if let (true, Binding::Local(slot), Some(scope)) = (constant, &name.variable, self.names.scopes.last_mut())
            {
                scope.read_only.insert(*slot);
                scope.constants.insert(*slot);
            }
            targets.push(Target { name, path });
        }
        Ok(StatementKind::Assign(Box::new(Assignment { targets, operator, value, constant, by_reference })))
    }

    /// Reads one expression, or several with commas between them as a tuple.
    pub(super) fn expression_list(&mut self) -> Result<Expr> {
        let mut items = vec![self.expression()?];
        while self.eat_symbol(",") {
            items.push(self.expression()?);
        }
        Ok(if items.len() == 1 { items.remove(0) } else { Expr::Tuple(items) })
    }

    pub(super) fn expression_statement(&mut self) -> Result<StatementKind> {
        let mut expression = self.expression()?;
        // A command such as `undef all, VAR` needs no brackets.
        if let Expr::Call(call) = &mut expression {
            while call.style == CallStyle::Prefix && self.eat_symbol(",") {
                call.arguments.push(Argument { name: None, value: self.expression()? });
            }
        }
        if assigns(self.token) {
            return Err(self.error(match expression {
                Expr::Member(..) => "A member is read-only: assign with [], update or setAttr",
                _ => "Only a variable or its elements can be assigned to; use '==' to compare",
            }));
        }
        Ok(StatementKind::Expression(expression))
    }
}
