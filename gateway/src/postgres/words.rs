//! Reads the statements that the gateway runs itself, word by word, with the engine's own lexer.

use tickwell_runtime::{Lexer, Token, TokenKind};

use super::failure::{Failure, Outcome, SYNTAX};
use super::values::{unescape, utf8};

#[derive(Clone)]
pub(super) struct Words<'a> {
    text: &'a str,
    tokens: Lexer<'a>,
    /// Where the last token that was taken ends.
    end: usize,
}

impl<'a> Iterator for Words<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.tokens.next().inspect(|token| self.end = token.end())
    }
}

impl<'a> Words<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, tokens: Lexer::new(text), end: 0 }
    }

    pub fn peek(&self) -> Option<Token<'a>> {
        self.clone().next()
    }

    /// Takes all the keywords and symbols of `phrase`, or none.
    pub fn accept(&mut self, phrase: &str) -> bool {
        let mut ahead = self.clone();
        let is_there = phrase.split(' ').all(|word| ahead.next().is_some_and(|token| token.is(word)));
        if is_there {
            *self = ahead;
        }
        is_there
    }

    /// The first of `phrases` that is there.
    pub fn accept_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.accept(phrase))
    }

    /// The text that `read` passes over.
    pub fn span(&mut self, read: impl FnOnce(&mut Self) -> Outcome) -> Outcome<&'a str> {
        let start = self.end;
        read(self).map(|()| self.text[start..self.end].trim())
    }

    /// In its own case, as the engine takes names.
    pub fn name(&mut self) -> Outcome<String> {
        let name = match self.peek() {
            Some(Token { kind: TokenKind::Word, text, .. }) => text.to_owned(),
            Some(Token { kind: TokenKind::Other, text, .. }) if text.starts_with(['"', '`']) => unquoted(text),
            _ => return Err(self.expected("a name")),
        };
        self.next();
        Ok(name)
    }

    /// In lower case unless it is quoted, as PostgreSQL takes names.
    pub fn folded_name(&mut self) -> Outcome<String> {
        let is_bare = self.peek().is_some_and(|token| token.kind == TokenKind::Word);
        self.name().map(|name| if is_bare { name.to_lowercase() } else { name })
    }

    /// A string, a number or a name.
    pub fn value(&mut self) -> Outcome<String> {
        let sign = self.accept_any(&["-", "+"]).unwrap_or("");
        let value = match self.peek() {
            Some(Token { kind: TokenKind::Number, text, .. }) => format!("{sign}{text}"),
            _ if !sign.is_empty() => return Err(self.expected("a number")),
            Some(Token { kind: TokenKind::Text, text, .. }) => unquoted(text),
            Some(Token { kind: TokenKind::Other, text, .. }) if text.starts_with("E'") || text.starts_with("e'") => {
                utf8(&unescape(unquoted(&text[1..]).as_bytes()))?.to_owned()
            }
            _ => return self.name().map_err(|_| self.expected("a value")),
        };
        self.next();
        Ok(value)
    }

    pub fn list(&mut self, separator: &str, item: fn(&mut Self) -> Outcome<String>) -> Outcome<Vec<String>> {
        let mut items = vec![item(self)?];
        while self.accept(separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn expect(&mut self, phrases: &[&'static str]) -> Outcome<&'static str> {
        self.accept_any(phrases).ok_or_else(|| self.expected(&phrases.join(" or ")))
    }

    pub fn expected(&self, what: &str) -> Failure {
        let found = self.peek().map_or("the end".to_owned(), |token| format!("{:.40}", token.text));
        Failure::new(SYNTAX, format!("syntax error: expected {what}, found {found}"))
    }
}

fn unquoted(text: &str) -> String {
    let quote = &text[..1];
    text[1..text.len() - 1].replace(&quote.repeat(2), quote)
}
