//! What follows an operand: a call, an index, a member, a partial application or an adverb.

use tickwell_script_value::{Result, Value};

use super::Parser;
use super::names::Role;
use crate::ast::{Argument, Binding, CallExpr, CallStyle, Expr, Name};
use crate::lexer::TokenKind;
use crate::{errors, function, sql};

impl Parser<'_> {
    /// Reads one operand with all that is attached to it.
    pub fn operand(&mut self) -> Result<Expr> {
        self.nested(|parser| {
            let bracketed = parser.at_symbol("(");
            let mut operand = parser.primary()?;
            // What follows a statement of SQL is not attached to it.
            if matches!(operand, Expr::Sql(_)) && !bracketed {
                return Ok(operand);
            }
            let mut bare = !bracketed;
            while parser.at_suffix(&operand, bare) {
                operand = parser.suffix(operand)?;
                parser.grow()?;
                bare = true;
            }
            Ok(operand)
        })
    }

    fn is_function(&self, operand: &Expr) -> bool {
        match operand {
            Expr::Name(name) if matches!(name.variable, Binding::Function) => {
                self.function_role(&name.text) != Role::Unknown
            }
            Expr::Name(name) => matches!(self.role(&name.text), Role::Function(_)),
            Expr::Lambda(..) | Expr::Partial(_) | Expr::Adverb(..) => true,
            _ => false,
        }
    }

    fn at_suffix(&self, operand: &Expr, bare: bool) -> bool {
        let token = self.token;
        if token.kind != TokenKind::Symbol || !self.continues(token) && token.text != "." {
            return false;
        }
        let literal = matches!(operand, Expr::Constant(_));
        match token.text {
            "." => true,
            "(" => !literal,
            "[" => !(bare && self.is_function(operand) && (token.space_before || !self.mode.sql)),
            "{" if literal => false,
            "{" if matches!(operand, Expr::Lambda(..)) || token.space_before => {
                self.is_function(operand) && !self.at_braced_lambda()
            }
            "{" => true,
            ":" if literal || self.adverb_at(token).is_none() => false,
            ":" => {
                let (letters, after) = (self.peek_at(1), self.peek_at(2));
                let applied = self.starts_operand(after);
                let plain = !self.mode.sql && !self.mode.before_colon;
                applied && !self.is_binary_word(after)
                    || plain && (self.is_function(operand) || !self.is_variable(letters.text))
                    || !matches!(operand, Expr::Name(_)) && self.is_function(operand)
                    || self.is_function(operand) && after.is_symbol(",")
            }
            _ => false,
        }
    }

    fn suffix(&mut self, operand: Expr) -> Result<Expr> {
        match self.token.text {
            "(" => self.call(operand, None),
            "{" => self.partial(operand, None),
            "[" => {
                self.advance();
                Ok(Expr::Index(Box::new(operand), self.separated("]", Self::item)?))
            }
            ":" => self.adverbs(operand),
            _ => {
                self.advance();
                self.member(operand)
            }
        }
    }

    fn member(&mut self, object: Expr) -> Result<Expr> {
        let (token, next) = (self.token, self.peek_at(1));
        let attached = |symbol| next.is_symbol(symbol) && !next.newline_before;
        match token.kind {
            TokenKind::Word if token.text == "_" && next.kind == TokenKind::Quoted => {
                self.advance();
                Ok(Expr::Member(Box::new(object), crate::lexer::unquote(self.advance().text).into()))
            }
            TokenKind::Word if attached("{") && !next.space_before => {
                let method = Expr::Name(self.read_name(false)?);
                self.partial(method, Some(object))
            }
            TokenKind::Word
                if attached("(")
                    || attached("::")
                    || self.adverb_at(next).is_some() && self.peek_at(3).is_symbol("(") =>
            {
                let method = Expr::Name(self.read_name(false)?);
                self.method_call(object, method)
            }
            TokenKind::Word => Ok(Expr::Member(Box::new(object), self.word()?)),
            TokenKind::Symbol if token.text == "*" => Ok(Expr::Member(Box::new(object), self.advance().text.into())),
            TokenKind::Symbol if token.text == "::" => {
                let method = Expr::Name(self.read_name(true)?);
                self.method_call(object, method)
            }
            TokenKind::Symbol if token.text == "{" => {
                let method = if self.at_braced_lambda() { self.primary()? } else { self.braced_function()? };
                self.method_call(object, method)
            }
            TokenKind::Number | TokenKind::Quoted | TokenKind::Backquoted => {
                let key = self.literal()?;
                Ok(Expr::Index(Box::new(object), vec![Expr::Constant(key)]))
            }
            TokenKind::Symbol if token.text == "(" => Ok(Expr::Index(Box::new(object), vec![self.primary()?])),
            _ => Err(self.unexpected("a member or a function after '.'")),
        }
    }

    fn braced_function(&mut self) -> Result<Expr> {
        self.advance();
        let function = self.bracketed(Self::expression)?;
        self.expect_symbol("}")?;
        Ok(function)
    }

    fn method_call(&mut self, receiver: Expr, method: Expr) -> Result<Expr> {
        if self.at_symbol("{") {
            return self.partial(method, Some(receiver));
        }
        let method = self.adverbs(method)?;
        self.call(method, Some(receiver))
    }

    fn call(&mut self, callee: Expr, receiver: Option<Expr>) -> Result<Expr> {
        self.expect_symbol("(")?;
        let call = Expr::Call(self.applied(callee, receiver, ")")?);
        if self.mode.sql { sql::after_call(self, call) } else { Ok(call) }
    }

    pub(super) fn partial(&mut self, callee: Expr, receiver: Option<Expr>) -> Result<Expr> {
        self.advance();
        self.applied(callee, receiver, "}").map(Expr::Partial)
    }

    fn applied(&mut self, callee: Expr, receiver: Option<Expr>, close: &str) -> Result<Box<CallExpr>> {
        // In SQL, `f(a = 1)` compares unless `f` has a parameter `a`.
        let known = if let Expr::Name(name) = &callee { name.function.clone() } else { None };
        let sql = self.mode.sql;
        let is_parameter =
            |word: &str| !sql || known.as_ref().is_some_and(|known: &Value| function::has_parameter(known, word));
        let mut arguments = self.separated(close, |parser| parser.argument(&is_parameter))?;
        let style = if receiver.is_some() { CallStyle::Method } else { CallStyle::Brackets };
        arguments.splice(0..0, receiver.map(|value| Argument { name: None, value }));
        self.check_constants(known.as_ref(), &arguments)?;
        Ok(Box::new(CallExpr { callee, arguments, style }))
    }

    /// Refuses a function's own constant as the argument of a mutable parameter.
    fn check_constants(&self, callee: Option<&Value>, arguments: &[Argument]) -> Result<()> {
        let (Some(Value::Function(callee)), Some(scope)) = (callee, self.names.scopes.last()) else { return Ok(()) };
        for (param, argument) in callee.params().iter().zip(arguments) {
            if let Expr::Name(Name { text, variable: Binding::Local(slot), .. }) = &argument.value
                && param.mutable
                && argument.name.is_none()
                && scope.constants.contains(slot)
            {
                return Err(self.error(errors::constant_text(text)));
            }
        }
        Ok(())
    }

    /// Reads `(a, b = 1)`.
    pub fn arguments(&mut self) -> Result<Vec<Argument>> {
        self.expect_symbol("(")?;
        self.separated(")", |parser| parser.argument(&|_| true))
    }

    fn argument(&mut self, is_parameter: &dyn Fn(&str) -> bool) -> Result<Argument> {
        let named =
            self.token.kind == TokenKind::Word && self.peek_at(1).is_symbol("=") && is_parameter(self.token.text);
        let name = if named { Some(self.word()?) } else { None };
        if named {
            self.advance();
        }
        Ok(Argument { name, value: self.item()? })
    }
}
