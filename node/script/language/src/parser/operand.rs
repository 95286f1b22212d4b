//! What an operand starts with: a literal, a name, brackets, a lambda or a quote.

use tickwell_script_value::{Result, Value, Vector};

use super::{Mode, Parser};
use crate::ast::{Binding, Expr, Name, Operator};
use crate::lexer::{self, TokenKind};
use crate::sql;

impl Parser<'_> {
    pub(super) fn primary(&mut self) -> Result<Expr> {
        if self.at_literal() || self.at_negative_number() {
            return self.literals().map(Expr::Constant);
        }
        match self.token.kind {
            TokenKind::Word => self.word_operand(),
            TokenKind::Symbol => self.symbol_operand(),
            _ => Err(self.unexpected("an expression")),
        }
    }

    fn word_operand(&mut self) -> Result<Expr> {
        let next = self.peek_at(1);
        if self.token.is_word("def") || self.token.is_word("defg") {
            return self.anonymous_function();
        }
        if next.is_symbol("->") {
            return self.arrow_function();
        }
        if self.token.is_word("_") && next.kind == TokenKind::Quoted && !next.space_before {
            self.advance();
            let text = lexer::unquote(self.advance().text);
            return Ok(Expr::name(&text));
        }
        if let Some(expression) = sql::operand(self)? {
            return Ok(expression);
        }
        if !self.mode.sql && self.is_reserved(self.token) {
            return Err(self.unexpected("an expression"));
        }
        self.read_name(false).map(Expr::Name)
    }

    fn symbol_operand(&mut self) -> Result<Expr> {
        let (token, next) = (self.token, self.peek_at(1));
        let operator =
            if token.text == "!" { Some("not") } else { Operator::from_symbol(token.text).map(Operator::function) };
        let stands_alone = next.kind == TokenKind::Symbol && matches!(next.text, "," | ")" | "]")
            || next.is_symbol("{") && token.text != "<"
            || self.adverb_at(next).is_some();
        if let Some(function) = operator.filter(|_| stands_alone) {
            self.advance();
            let star = token.text == "*" && self.mode.sql && next.is_symbol(")");
            return Ok(if star { Expr::Star } else { Self::operator_function(function) });
        }
        match token.text {
            "(" => self.round_brackets(),
            "[" => {
                self.advance();
                self.separated("]", Self::item).map(list)
            }
            "{" => self.braces(),
            "<" | "<-" | "<<" => self.quote(),
            "::" => self.read_name(true).map(Expr::Name),
            "&" => {
                self.advance();
                self.read_name(true).map(Expr::Name)
            }
            "@" if next.kind == TokenKind::Word => {
                self.advance();
                let text = format!("@{}", self.advance().text);
                Ok(self.name(&text))
            }
            "_$" | "_$$" => self.macro_variable(),
            _ => Err(self.unexpected("an expression")),
        }
    }

    fn round_brackets(&mut self) -> Result<Expr> {
        self.advance();
        let mut items = self.separated(")", Self::item)?;
        if items.len() == 1 {
            return sql::after_brackets(self, items.remove(0));
        }
        Ok(Expr::Tuple(items))
    }

    /// One of a list of expressions, which may be left out or named with `as`.
    pub(super) fn item(&mut self) -> Result<Expr> {
        if self.at_item_end() {
            return Ok(Expr::Empty);
        }
        let value = self.expression()?;
        if self.eat_keyword("as") { Ok(Expr::Alias(Box::new(value), Box::new(self.alias()?))) } else { Ok(value) }
    }

    /// Reads what follows `as`: a constant text or vector of texts, or a macro variable.
    pub fn alias(&mut self) -> Result<Expr> {
        match self.token.kind {
            TokenKind::Word if self.token.text == "_" && self.peek_at(1).kind == TokenKind::Quoted => {
                self.advance();
                Ok(Expr::Constant(Value::from(lexer::unquote(self.advance().text))))
            }
            TokenKind::Word => Ok(Expr::Constant(Value::from(self.advance().text))),
            TokenKind::Quoted if self.peek_at(1).kind != TokenKind::Quoted => {
                Ok(Expr::Constant(Value::from(lexer::unquote(self.advance().text))))
            }
            TokenKind::Quoted | TokenKind::Backquoted => self.literals().map(Expr::Constant),
            TokenKind::Symbol if self.token.text.starts_with("_$") => self.macro_variable(),
            TokenKind::Symbol if self.token.text == "[" => {
                self.advance();
                let texts = self.separated("]", Self::literals)?;
                Ok(Expr::Constant(Vector::from_values(texts).into()))
            }
            _ => Err(self.unexpected("a name after 'as'")),
        }
    }

    fn macro_variable(&mut self) -> Result<Expr> {
        let many = self.advance().text == "_$$";
        let text = self.word()?;
        let Name { text, variable, .. } = self.bind(text, None);
        let variable = if matches!(variable, Binding::Shared) { Binding::Global } else { variable };
        Ok(Expr::Macro(Name { text, variable, function: None }, many))
    }

    fn quote(&mut self) -> Result<Expr> {
        self.advance_one_character();
        self.names.quotes += 1;
        let mode = Mode { sql: true, bracketed: true, quoted: true, before_colon: false };
        let quoted = self.with_mode(mode, Self::item);
        self.names.quotes -= 1;
        let quoted = quoted?;
        if self.token.kind != TokenKind::Symbol || !self.token.text.starts_with('>') {
            return Err(self.unexpected("'>' to close the quoted code"));
        }
        self.advance_one_character();
        Ok(Expr::Quote(Box::new(quoted)))
    }

    /// Reads text for `parseExpr`, as if it were quoted. Anything after a comma or semicolon is left unread.
    pub(crate) fn quoted_text(&mut self) -> Result<Expr> {
        self.names.quotes += 1;
        let expression = self.with_mode(Mode { sql: true, bracketed: true, ..Mode::default() }, Self::item)?;
        while self.eat_symbol(";") {}
        if matches!(expression, Expr::Empty) || self.token.kind != TokenKind::End {
            return Err(self.unexpected("one expression"));
        }
        Ok(expression)
    }

    /// Whether `{def ...}`, `{x -> ...}` or `{x, y -> ...}` starts here.
    pub(super) fn at_braced_lambda(&self) -> bool {
        let mut tokens = self.ahead().skip(1);
        while let (Some(word), Some(after)) = (tokens.next(), tokens.next()) {
            if word.is_word("def") || word.is_word("defg") {
                return after.is_symbol("(");
            }
            if word.kind != TokenKind::Word || !after.is_symbol(",") {
                return word.kind == TokenKind::Word && after.is_symbol("->");
            }
        }
        false
    }

    pub(super) fn at_dictionary(&self) -> bool {
        let (key, colon) = (self.peek_at(1), self.peek_at(2));
        key.kind != TokenKind::Symbol && colon.is_symbol(":") && self.adverb_at(colon).is_none()
    }

    fn braces(&mut self) -> Result<Expr> {
        if self.at_braced_lambda() {
            self.advance();
            let named = self.token.is_word("def") || self.token.is_word("defg");
            let lambda = self.bracketed(if named { Self::anonymous_function } else { Self::listed_arrow_function })?;
            self.expect_symbol("}")?;
            return Ok(lambda);
        }
        self.advance();
        self.separated("}", Self::entry).map(Expr::Dictionary)
    }

    fn entry(&mut self) -> Result<(Expr, Expr)> {
        let key = match self.token.kind {
            TokenKind::Word => Value::from(self.advance().text),
            TokenKind::Quoted => Value::from(lexer::unquote(self.advance().text)),
            _ if self.at_literal() || self.at_negative_number() => self.literals()?,
            _ => return Err(self.unexpected("a key")),
        };
        self.expect_symbol(":")?;
        Ok((Expr::Constant(key), self.expression()?))
    }
}

/// A list of literals is built once, which matters in a loop.
fn list(items: Vec<Expr>) -> Expr {
    let constant = |item: &Expr| if let Expr::Constant(value) = item { Some(value.clone()) } else { None };
    match items.iter().map(constant).collect() {
        Some(values) => Expr::Constant(Vector::from_values(values).into()),
        None => Expr::List(items),
    }
}
