//! sqlparser's parser with our error type, and with keywords matched by spelling, since it does not know all of ours.

use datafusion::sql::sqlparser::ast::{self, Expr};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};
use tickwell_model::{Error, Result, TableName};

use super::dialect::Tickwell;
use super::{Options, asof, limits};
use crate::error::from_parser;
use crate::system::CATALOG;

pub(super) struct Cursor<'a> {
    parser: Parser<'static>,
    text: &'a str,
    database: String,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str, database: &str) -> Result<Self> {
        limits::check_length(text)?;
        let tokens = Tokenizer::new(&Tickwell, &super::lexer::without_comments(text))
            .tokenize_with_location()
            .map_err(|error| from_parser(error.into()))?;
        let parser = Parser::new(&Tickwell).with_recursion_limit(limits::MAX_NESTING);
        let parser = parser.with_tokens_with_locations(asof::with_match_conditions(tokens));
        Ok(Self { parser, text, database: database.to_owned() })
    }

    pub fn with<T>(&mut self, read: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>) -> Result<T> {
        read(&mut self.parser).map_err(from_parser)
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// Whether the next tokens are `phrase`: keywords and symbols with a space between each two.
    pub fn sees(&self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(ahead, wanted)| match self.peek(ahead) {
            Token::Word(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted),
            Token::LParen => wanted == "(",
            Token::RParen => wanted == ")",
            Token::Comma => wanted == ",",
            Token::Period => wanted == ".",
            Token::Eq => wanted == "=",
            _ => false,
        })
    }

    pub fn sees_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.sees(phrase))
    }

    pub fn take(&mut self, phrase: &str) -> bool {
        let found = self.sees(phrase);
        if found {
            phrase.split(' ').for_each(|_| self.parser.advance_token());
        }
        found
    }

    pub fn take_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.take(phrase))
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.take(phrase) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = self.parser.peek_token_ref();
        from_parser(ParserError::ParserError(format!("Expected: {what}, found: {found}{}", found.span.start)))
    }

    pub fn at_end(&self) -> bool {
        *self.peek(0) == Token::EOF
    }

    pub fn end(&self) -> Result<()> {
        if self.at_end() { Ok(()) } else { Err(self.expected("the end of the statement")) }
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn name(&mut self) -> Result<String> {
        Ok(self.with(Parser::parse_identifier)?.value)
    }

    pub fn names_in_parentheses(&mut self) -> Result<Vec<String>> {
        self.expect("(")?;
        let names = self.list(Self::name)?;
        self.expect(")").map(|()| names)
    }

    /// `table`, `database.table` or `tickwell.database.table`.
    pub fn qualified_name(&mut self) -> Result<(Option<String>, String)> {
        let (mut database, mut table) = (None, self.name()?);
        if self.take(".") {
            database = Some(std::mem::replace(&mut table, self.name()?));
        }
        if database.as_deref().is_some_and(|first| first.eq_ignore_ascii_case(CATALOG)) && self.take(".") {
            database = Some(std::mem::replace(&mut table, self.name()?));
        }
        Ok((database, table))
    }

    pub fn table(&mut self) -> Result<TableName> {
        let (database, table) = self.qualified_name()?;
        Ok(TableName::new(database.unwrap_or_else(|| self.database.clone()), table))
    }

    pub fn string(&mut self) -> Result<String> {
        match self.peek(0) {
            Token::SingleQuotedString(_) | Token::EscapedStringLiteral(_) => self.with(Parser::parse_literal_string),
            _ => Err(self.expected("a string in single quotes")),
        }
    }

    pub fn expression(&mut self) -> Result<Expr> {
        let mut expr = self.with(Parser::parse_expr)?;
        limits::tame_expression(&mut expr).map(|()| expr)
    }

    pub fn data_type(&mut self) -> Result<ast::DataType> {
        self.with(Parser::parse_data_type)
    }

    /// `name [=] value, ...`, in parentheses or not. A name without a value is a flag that is set.
    pub fn options(&mut self) -> Result<Options> {
        let enclosed = self.take("(");
        let options = self.list(|cursor| {
            let name = cursor.name()?;
            let assigned = cursor.take("=");
            let value = match cursor.peek(0).clone() {
                Token::Comma | Token::RParen | Token::EOF if !assigned => return Ok((name, "true".to_owned())),
                Token::Number(text, _) | Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => text,
                Token::Word(word) => word.value,
                _ => return Err(cursor.expected("an option's value")),
            };
            cursor.parser.advance_token();
            Ok((name, value))
        })?;
        if enclosed {
            self.expect(")")?;
        }
        Ok(options)
    }

    /// The text that `read` passes over, as it was written.
    pub fn text_of<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<&'a str> {
        let start = self.offset(self.parser.peek_token_ref().span.start);
        read(self)?;
        self.parser.prev_token();
        let end = self.parser.next_token().span.end;
        Ok(&self.text[start..self.offset(end).max(start)])
    }

    /// The text of a query, once it is known to parse.
    pub fn query(&mut self) -> Result<&'a str> {
        self.text_of(|cursor| cursor.with(Parser::parse_query))
    }

    fn offset(&self, location: Location) -> usize {
        let lines = self.text.split_inclusive('\n').take(location.line.saturating_sub(1) as usize);
        let line_start: usize = lines.map(str::len).sum();
        let column = self.text[line_start..].char_indices().nth(location.column.saturating_sub(1) as usize);
        column.map_or(self.text.len(), |(offset, _)| line_start + offset)
    }
}
