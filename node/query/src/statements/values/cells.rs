//! Reads `(a, b), (c, d)` a row at a time.

use tickwell_model::{Error, Result};

use crate::planning::parameter_position;
use crate::syntax::lexer::{Kind, Lexer, Token};

pub(super) enum Cell<'a> {
    Null,
    Default,
    Boolean(bool),
    Number {
        negative: bool,
        digits: &'a str,
    },
    Text(Token<'a>),
    /// In double quotes.
    Quoted(Token<'a>),
    /// `TIMESTAMP '...'`: the string, and the whole expression.
    Time {
        token: Token<'a>,
        text: &'a str,
    },
    /// 0 for `$1`.
    Parameter(usize),
    Expression(&'a str),
}

pub(super) struct RowReader<'a> {
    text: &'a str,
    tokens: Lexer<'a>,
    width: usize,
    rows: usize,
    finished: bool,
}

impl<'a> RowReader<'a> {
    pub fn new(text: &'a str, width: usize) -> Self {
        Self { text, tokens: Lexer::new(text), width, rows: 0, finished: false }
    }

    pub fn rows_read(&self) -> usize {
        self.rows
    }

    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Appends a row's cells, unless the list is finished.
    pub fn read_row(&mut self, cells: &mut Vec<Cell<'a>>) -> Result<bool> {
        if self.finished {
            return Ok(false);
        }
        self.rows += 1;
        match self.tokens.next() {
            Some(open) if open.text == "(" => {}
            other => return Err(self.expected("(", other)),
        }
        let (start, mut more) = (cells.len(), true);
        while more && cells.len() - start <= self.width {
            let cell;
            (cell, more) = self.cell()?;
            cells.push(cell);
        }
        if cells.len() - start != self.width {
            let found = if more { "more".to_owned() } else { (cells.len() - start).to_string() };
            return Err(Error::invalid(format!(
                "row {} of VALUES should have {} values, but has {found}",
                self.rows, self.width
            )));
        }
        match self.tokens.next() {
            None => self.finished = true,
            Some(comma) if comma.text == "," => self.finished = self.tokens.clone().next().is_none(),
            Some(clause) if clause.is_any(&["ON", "RETURNING"]) => {
                return Err(Error::unsupported(
                    "ON CONFLICT and RETURNING are not supported: a table's update_mode decides about duplicates",
                ));
            }
            other => return Err(self.expected("a comma or the end of the statement", other)),
        }
        Ok(true)
    }

    /// A fault in the row is left for [`Self::read_row`] to report.
    pub fn first_width(mut self) -> usize {
        self.tokens.next();
        1 + std::iter::from_fn(|| self.cell().ok()).take_while(|(_, more)| *more).count()
    }

    /// The next entry, and whether another follows it in the row.
    fn cell(&mut self) -> Result<(Cell<'a>, bool)> {
        let (mut first, mut last, mut count, mut depth) = (None, None, 0, 0usize);
        loop {
            let Some(token) = self.tokens.next() else { return Err(self.expected(")", None)) };
            match (token.kind, token.text.as_bytes()[0]) {
                (Kind::Symbol, end @ (b',' | b')')) if depth == 0 => {
                    let Some((first, last)) = first.zip(last) else {
                        return Err(self.expected("a value", Some(token)));
                    };
                    return Ok((self.classify(first, last, count), end == b','));
                }
                (Kind::Symbol, b'(' | b'[' | b'{') => depth += 1,
                (Kind::Symbol, b')' | b']' | b'}') => depth = depth.saturating_sub(1),
                _ => {}
            }
            (first, last, count) = (first.or(Some(token)), Some(token), count + 1);
        }
    }

    fn classify(&self, first: Token<'a>, last: Token<'a>, count: usize) -> Cell<'a> {
        let text = || &self.text[first.start..last.end()];
        match (count, last.kind) {
            (1, Kind::Number) => Cell::Number { negative: false, digits: last.text },
            (2, Kind::Number) if first.text == "-" => Cell::Number { negative: true, digits: last.text },
            (1, Kind::Text) => Cell::Text(last),
            (1, Kind::Other) if last.text.starts_with('"') => Cell::Quoted(last),
            (2, Kind::Text) if first.is("TIMESTAMP") => Cell::Time { token: last, text: text() },
            (1, Kind::Word) if last.is("NULL") => Cell::Null,
            (1, Kind::Word) if last.is("DEFAULT") => Cell::Default,
            (1, Kind::Word) if last.is_any(&["TRUE", "FALSE"]) => Cell::Boolean(last.is("TRUE")),
            (1, Kind::Parameter) => {
                parameter_position(last.text).map_or_else(|| Cell::Expression(text()), Cell::Parameter)
            }
            _ => Cell::Expression(text()),
        }
    }

    fn expected(&self, what: &str, found: Option<Token>) -> Error {
        let found = found.map_or("the end of the statement", |token| &token.text[..token.text.floor_char_boundary(40)]);
        Error::invalid(format!("syntax error at row {} of VALUES: expected {what}, found {found}", self.rows))
    }
}
