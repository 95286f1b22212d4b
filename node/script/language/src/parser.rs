//! Reads a script into a tree. What `f x` or `x -1` means depends on which names are functions, so the parser
//! knows the session that it reads for.

mod assignment;
mod class;
mod definition;
mod expression;
mod literal;
mod lookahead;
mod module;
mod names;
mod operand;
mod postfix;
mod predicate;
mod statement;

use std::fmt::Display;
use std::sync::Arc;

use tickwell_script_value::{Error, Result};

use self::names::Names;
use crate::ast::Expr;
use crate::lexer::{Token, TokenKind};
use crate::session::Session;
use crate::{errors, stack};

pub struct Parser<'a> {
    source: &'a str,
    token: Token<'a>,
    /// The offset just after the last token read.
    read_to: usize,
    mode: Mode,
    names: Names<'a>,
    depth: usize,
    /// The height of the tallest tree read at this depth.
    height: usize,
    loops: usize,
}

#[derive(Clone, Copy, Default)]
struct Mode {
    /// `=` compares, keywords end an expression, and any name may be a column.
    sql: bool,
    /// A new line ends nothing.
    bracketed: bool,
    /// `>` may close a quote.
    quoted: bool,
    /// `:` separates, as after `?` or a dictionary's key.
    before_colon: bool,
}

/// A place to go back to.
#[derive(Clone, Copy)]
pub struct Mark<'a>(Token<'a>, usize);

impl<'a> Parser<'a> {
    pub(crate) fn new(source: &'a str, session: &'a mut Session) -> Self {
        Self::resume(source, Token::first(source), session)
    }

    pub(crate) fn resume(source: &'a str, token: Token<'a>, session: &'a mut Session) -> Self {
        let names = Names::new(session);
        Self { source, token, read_to: token.start, mode: Mode::default(), names, depth: 0, height: 0, loops: 0 }
    }

    /// The next token, free of the session that the parser has borrowed. `source` is the text being read.
    pub(crate) fn rest_of<'b>(self, source: &'b str) -> Token<'b> {
        let Token { kind, start, line, space_before, newline_before, .. } = self.token;
        Token { kind, text: &source[start..self.token.end()], start, line, space_before, newline_before }
    }

    pub fn peek(&self) -> Token<'a> {
        self.token
    }

    /// `peek_at(0)` is `peek()`.
    pub fn peek_at(&self, distance: usize) -> Token<'a> {
        (0..distance).fold(self.token, |token, _| token.next(self.source))
    }

    /// The tokens from the next one on.
    fn ahead(&self) -> impl Iterator<Item = Token<'a>> + use<'a> {
        let source = self.source;
        std::iter::successors(Some(self.token), move |token| Some(token.next(source)))
            .take_while(|token| token.kind != TokenKind::End)
    }

    pub fn advance(&mut self) -> Token<'a> {
        let token = self.token;
        self.read_to = token.end();
        self.token = token.next(self.source);
        token
    }

    /// Reads only the first character of a symbol such as `<-` or `>>`.
    fn advance_one_character(&mut self) {
        self.read_to = self.token.start + 1;
        self.token = self.token.rest(self.source);
    }

    pub fn mark(&self) -> Mark<'a> {
        Mark(self.token, self.read_to)
    }

    pub fn reset(&mut self, mark: Mark<'a>) {
        Mark(self.token, self.read_to) = mark;
        self.names.forget_mentions_from(self.token.start);
    }

    pub fn at_symbol(&self, symbol: &str) -> bool {
        self.token.is_symbol(symbol)
    }

    pub fn at_keyword(&self, word: &str) -> bool {
        self.token.is_keyword(word)
    }

    pub fn at_keywords(&self, words: &[&str]) -> bool {
        let mut tokens = self.ahead();
        words.iter().all(|word| tokens.next().is_some_and(|token| token.is_keyword(word)))
    }

    fn advance_if(&mut self, wanted: bool) -> bool {
        if wanted {
            self.advance();
        }
        wanted
    }

    pub fn eat_symbol(&mut self, symbol: &str) -> bool {
        self.advance_if(self.at_symbol(symbol))
    }

    pub fn eat_keyword(&mut self, word: &str) -> bool {
        self.advance_if(self.at_keyword(word))
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.advance_if(self.token.is_word(word))
    }

    pub fn eat_keywords(&mut self, words: &[&str]) -> bool {
        self.at_keywords(words) && words.iter().all(|word| self.eat_keyword(word))
    }

    pub fn expect_symbol(&mut self, symbol: &str) -> Result<()> {
        if self.eat_symbol(symbol) { Ok(()) } else { Err(self.unexpected(&format!("'{symbol}'"))) }
    }

    pub fn expect_keyword(&mut self, word: &str) -> Result<()> {
        if self.eat_keyword(word) { Ok(()) } else { Err(self.unexpected(&format!("'{word}'"))) }
    }

    pub fn word(&mut self) -> Result<Arc<str>> {
        if self.token.kind == TokenKind::Word { Ok(self.advance().text.into()) } else { Err(self.unexpected("a name")) }
    }

    pub fn error(&self, message: impl Display) -> Error {
        errors::syntax(self.token.line, message)
    }

    /// The error for a next token that is not what is `wanted`.
    pub fn unexpected(&self, wanted: &str) -> Error {
        let shown: String = self.token.text.chars().take(40).collect();
        match self.token.kind {
            TokenKind::End => self.error(format!("Expected {wanted}, but the script ends")),
            TokenKind::Unclosed if shown.starts_with('/') => self.error("The comment is never closed"),
            TokenKind::Unclosed => self.error("The string is never closed"),
            _ => self.error(format!("Expected {wanted}, but found '{shown}'")),
        }
    }

    pub fn in_sql(&self) -> bool {
        self.mode.sql
    }

    /// Whether the line goes on with this token.
    fn continues(&self, token: Token<'_>) -> bool {
        !token.newline_before || self.mode.bracketed
    }

    pub fn at_expression_end(&self) -> bool {
        let closes = self.token.kind == TokenKind::Symbol && matches!(self.token.text, ";" | ")" | "]" | "}");
        closes || self.token.kind == TokenKind::End || !self.continues(self.token) || self.at_quote_end()
    }

    fn with_mode<T>(&mut self, mode: Mode, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.mode, mode);
        let result = read(self);
        self.mode = outer;
        result
    }

    pub fn with_sql<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.with_mode(Mode { sql: true, ..self.mode }, read)
    }

    /// Reads the inside of a pair of brackets.
    pub fn bracketed<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.with_mode(Mode { sql: self.mode.sql, bracketed: true, ..Mode::default() }, read)
    }

    /// Every recursion of the parser goes through here, which bounds it and the height of the tree.
    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= stack::MAX_NESTING {
            return Err(self.error(format!("The script is nested too deeply (the limit is {})", stack::MAX_NESTING)));
        }
        let sibling_height = std::mem::take(&mut self.height);
        self.depth += 1;
        let result = stack::deeper(|| read(self));
        self.depth -= 1;
        self.height = sibling_height.max(self.height + 1);
        result
    }

    /// A loop calls this each time that it wraps what it has read in another node.
    pub fn grow(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > stack::MAX_HEIGHT {
            return Err(self.error(format!("The expression is too long (the limit is {} steps)", stack::MAX_HEIGHT)));
        }
        Ok(())
    }

    pub fn expression(&mut self) -> Result<Expr> {
        self.binary(0)
    }

    pub fn sql_expression(&mut self) -> Result<Expr> {
        self.with_sql(Self::expression)
    }

    /// Reads `item, item, ...` and then `close`.
    fn separated<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.bracketed(|parser| {
            let mut items = Vec::new();
            if parser.eat_symbol(close) {
                return Ok(items);
            }
            loop {
                items.push(item(parser)?);
                if parser.eat_symbol(close) {
                    return Ok(items);
                }
                if !parser.eat_symbol(",") {
                    return Err(parser.unexpected(&format!("',' or '{close}'")));
                }
            }
        })
    }
}
