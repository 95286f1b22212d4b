//! Cuts a script into statements, and numbers each one's `?` parameters.

use std::borrow::Cow;
use std::fmt::Write;

use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};

use super::lexer::{Kind, Lexer, Token};
use crate::Dialect;

const MAX_SCRIPT_BYTES: usize = 256 << 20;
const MAX_PARAMETERS: usize = 65_535;

/// The text of one statement, in which every parameter is spelled `$n`.
pub(crate) struct Source<'a> {
    pub text: Cow<'a, str>,
    /// The highest `n`.
    pub parameters: usize,
    pub has_select: bool,
}

/// The statements of a script, without their `;` and the comments around them.
pub fn split_statements(sql: &str) -> Result<Vec<String>> {
    Dialect::Native.split_statements(sql)
}

impl Dialect {
    /// [`split_statements`], for a script in this dialect.
    pub fn split_statements(self, sql: &str) -> Result<Vec<String>> {
        let tokens = if self.has_mysql_strings() { Lexer::new(sql).with_backslash_escapes() } else { Lexer::new(sql) };
        Ok(pieces(sql, tokens)?.into_iter().map(|piece| piece.text.to_owned()).collect())
    }

    /// Whether double quotes hold a string too, and a backslash escapes in both kinds.
    pub(crate) fn has_mysql_strings(self) -> bool {
        matches!(self, Self::HoraeDb | Self::EventQl)
    }
}

/// Whether the text ends in a `;` that is outside every string and comment.
pub fn is_complete(sql: &str) -> bool {
    Lexer::new(sql).last().is_some_and(|token| token.is(";"))
}

pub(crate) fn sources(sql: &str) -> Result<Vec<Source<'_>>> {
    if sql.len() > MAX_SCRIPT_BYTES {
        let message =
            format!("the SQL text is longer than {}; import large data from a file", format_bytes(MAX_SCRIPT_BYTES));
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    let source = |Piece { text, has_parameters, has_select }| {
        let (text, parameters) = if has_parameters { numbered(text)? } else { (Cow::Borrowed(text), 0) };
        Ok(Source { text, parameters, has_select })
    };
    pieces(sql, Lexer::new(sql))?.into_iter().map(source).collect()
}

#[derive(Default)]
struct Piece<'a> {
    text: &'a str,
    has_parameters: bool,
    has_select: bool,
}

fn pieces<'a>(sql: &'a str, tokens: Lexer) -> Result<Vec<Piece<'a>>> {
    let mut pieces = Vec::new();
    let mut open: Option<(usize, Piece)> = None;
    for token in tokens {
        match token.kind {
            Kind::Unterminated => return Err(unterminated(sql, &token)),
            Kind::Symbol if token.text == ";" => pieces.extend(open.take().map(|(_, piece)| piece)),
            kind => {
                let (start, piece) = open.get_or_insert_with(|| (token.start, Piece::default()));
                piece.text = &sql[*start..token.end()];
                piece.has_parameters |= kind == Kind::Parameter;
                piece.has_select |= kind == Kind::Word && token.is("SELECT");
            }
        }
    }
    pieces.extend(open.map(|(_, piece)| piece));
    Ok(pieces)
}

pub(crate) fn unterminated(sql: &str, token: &Token) -> Error {
    let line = sql[..token.start].matches('\n').count() + 1;
    let what = if token.text.starts_with("/*") { "comment" } else { "quote" };
    let start: String = token.text.chars().take(30).collect();
    Error::invalid(format!("syntax error: the {what} that opens on line {line} is never closed: {start}"))
}

fn numbered(text: &str) -> Result<(Cow<'_, str>, usize)> {
    let (mut rewritten, mut copied) = (String::new(), 0);
    let (mut marks, mut highest) = (0, 0);
    for token in Lexer::new(text).filter(|token| token.kind == Kind::Parameter) {
        if token.text == "?" {
            marks += 1;
            let _ = write!(rewritten, "{} ${marks} ", &text[copied..token.start]);
            copied = token.end();
        } else {
            let bad = || Error::invalid(format!("'{}' is not a parameter; write ? or $1, $2 and so on", token.text));
            highest = highest.max(token.text[1..].parse().ok().filter(|n| *n > 0).ok_or_else(bad)?);
        }
    }
    match (marks, highest) {
        _ if marks.max(highest) > MAX_PARAMETERS => {
            Err(Error::new(ErrorKind::TooLarge, format!("a statement has at most {MAX_PARAMETERS} parameters")))
        }
        (0, _) => Ok((Cow::Borrowed(text), highest)),
        (_, 0) => Ok((Cow::Owned(rewritten + &text[copied..]), marks)),
        _ => Err(Error::invalid("a statement's parameters are either all ? or all numbered like $1")),
    }
}
