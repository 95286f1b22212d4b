//! Translates between HoraeDB's spelling of strings and names, which is MySQL's, and the native one.
//!
//! A request is respelled before anything else reads it, so plans and stored `DEFAULT`s only ever see native SQL.

use std::borrow::Cow;

use tickwell_model::Result;

use crate::Dialect;
use crate::syntax::lexer::{Kind, Lexer, Token};
use crate::syntax::{literal, unterminated};

/// The native SQL that means what `sql` does in `dialect`.
pub(crate) fn native_text(sql: &str, dialect: Dialect) -> Result<Cow<'_, str>> {
    if !dialect.has_mysql_strings() {
        return Ok(Cow::Borrowed(sql));
    }
    let tokens = Lexer::new(sql).with_backslash_escapes();
    if let Some(open) = tokens.clone().find(|token| token.kind == Kind::Unterminated) {
        return Err(unterminated(sql, &open));
    }
    let mut casts = Casts::default();
    Ok(respelled(sql, tokens, |token| {
        let (before, after) = (&sql[..token.start], &sql[token.end()..]);
        match token.text.as_bytes()[0] {
            _ if casts.is_to_int8(token) => Some("TINYINT".to_owned()),
            // Beside a dot it can only be a name.
            b'"' if before.ends_with('.') || after.starts_with('.') => {
                token.text.contains('\\').then(|| backquoted(&unescaped(token.text)))
            }
            b'"' => Some(literal(&unescaped(token.text))),
            b'\'' if token.text.contains('\\') => Some(literal(&unescaped(token.text))),
            b'0'..=b'9' if is_name(token) => Some(backquoted(token.text)),
            _ => None,
        }
    }))
}

/// Native SQL in a spelling that means the same in both dialects.
pub(crate) fn portable(native: &str) -> Cow<'_, str> {
    let mut casts = Casts::default();
    respelled(native, Lexer::new(native), |token| match token.kind {
        _ if casts.is_to_int8(token) => Some("BIGINT".to_owned()),
        Kind::Text if token.text.contains('\\') => Some(format!("E{}", token.text.replace('\\', "\\\\"))),
        _ => token.double_quoted().map(|name| backquoted(&name)),
    })
}

/// `expression` with a string for whatever is in double quotes and is no column.
pub(crate) fn with_strings(expression: &str, is_column: impl Fn(&str) -> bool) -> Cow<'_, str> {
    let string = |token: &Token| token.double_quoted().filter(|text| !is_column(text)).map(|text| literal(&text));
    respelled(expression, Lexer::new(expression), string)
}

fn backquoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// `text` with the tokens replaced for which `respell` has another spelling.
fn respelled<'a>(text: &'a str, tokens: Lexer, mut respell: impl FnMut(&Token) -> Option<String>) -> Cow<'a, str> {
    // Two strings that touch would become one, and a letter before a string is its prefix.
    let joins = |neighbour: char| neighbour.is_alphanumeric() || matches!(neighbour, '\'' | '`' | '_');
    let (mut out, mut copied) = (String::new(), 0);
    for token in tokens {
        let Some(spelling) = respell(&token) else { continue };
        out.push_str(&text[copied..token.start]);
        copied = token.end();
        let gap = |is_needed: bool| if is_needed { " " } else { "" };
        out.extend([gap(out.ends_with(joins)), &spelling, gap(text[copied..].starts_with(joins))]);
    }
    if copied == 0 { Cow::Borrowed(text) } else { Cow::Owned(out + &text[copied..]) }
}

/// The value of a string in either kind of quotes.
fn unescaped(quoted: &str) -> String {
    let (quote, mut value) = (char::from(quoted.as_bytes()[0]), String::new());
    let mut characters = quoted[1..quoted.len() - 1].chars();
    while let Some(first) = characters.next() {
        let second = if first == '\\' || first == quote { characters.next() } else { None };
        match second {
            None => value.push(first),
            Some('0') => value.push('\0'),
            Some('b') => value.push('\u{8}'),
            Some('n') => value.push('\n'),
            Some('r') => value.push('\r'),
            Some('t') => value.push('\t'),
            Some('Z') => value.push('\u{1a}'),
            // These stay escaped, for LIKE.
            Some(wildcard @ ('%' | '_')) => value.extend([first, wildcard]),
            Some(other) => value.push(other),
        }
    }
    value
}

/// Such as `05_pumps`, as opposed to `0x1f` and `1_000`.
fn is_name(token: &Token) -> bool {
    token.kind == Kind::Other
        && token.text.contains(char::is_alphabetic)
        && !token.text.contains('.')
        && !token.text.starts_with("0x")
}

/// Follows tokens, to tell the type of a cast from a name.
#[derive(Default)]
struct Casts {
    /// For each open parenthesis, whether it is a cast's.
    open: Vec<bool>,
    after_cast: bool,
    before_type: bool,
}

impl Casts {
    fn is_to_int8(&mut self, token: &Token) -> bool {
        let found = self.before_type && token.is("INT8");
        match token.text {
            "(" => self.open.push(self.after_cast),
            ")" => drop(self.open.pop()),
            _ => {}
        }
        self.after_cast = token.is_any(&["CAST", "TRY_CAST"]);
        self.before_type = token.is("::") || token.is("AS") && self.open.last() == Some(&true);
        found
    }
}
