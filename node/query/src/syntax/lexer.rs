//! Tokens as slices of the text. It knows just enough to tell where strings, names and comments end.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Word,
    /// Plain decimal digits, perhaps with a fraction and an exponent.
    Number,
    /// A plain `'string'`.
    Text,
    /// `?` or `$1`.
    Parameter,
    Symbol,
    /// A quoted name, or a literal in a spelling that is left to sqlparser.
    Other,
    /// A quote or comment that is open to the end of the text.
    Unterminated,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl<'a> Token<'a> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether this is the keyword or symbol `text`. Quoted tokens keep their quotes, so they never are.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// The value of a [`Kind::Text`].
    pub fn unquoted(&self) -> Cow<'a, str> {
        let inner = &self.text[1..self.text.len() - 1];
        if inner.contains('\'') { Cow::Owned(inner.replace("''", "'")) } else { Cow::Borrowed(inner) }
    }

    /// What stands between the quotes, if they are double.
    pub fn double_quoted(&self) -> Option<String> {
        Some(self.text.strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\""))
    }
}

/// `text` as a SQL string.
pub(crate) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a str,
    at: usize,
    backslash_escapes: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, backslash_escapes: false }
    }

    /// Reads single and double quotes as MySQL does.
    pub fn with_backslash_escapes(self) -> Self {
        Self { backslash_escapes: true, ..self }
    }

    fn byte(&self, at: usize) -> u8 {
        self.text.as_bytes().get(at).copied().unwrap_or(0)
    }

    fn pass_over(&self, from: usize, wanted: impl Fn(u8) -> bool) -> usize {
        from + self.text.as_bytes()[from..].iter().take_while(|byte| wanted(**byte)).count()
    }

    /// Stops at a token, or at a comment that never ends.
    fn skip_blanks(&mut self) {
        loop {
            self.at = match (self.byte(self.at), self.byte(self.at + 1)) {
                (b' ' | b'\t'..=b'\r', _) => self.at + 1,
                (b'-', b'-') => self.pass_over(self.at, |byte| !matches!(byte, b'\n' | b'\r')),
                (b'/', b'*') => match self.comment_end() {
                    Some(end) => end,
                    None => return,
                },
                (0x80.., _) => match self.text[self.at..].chars().next() {
                    Some(c) if c.is_whitespace() || c == '\u{feff}' => self.at + c.len_utf8(),
                    _ => return,
                },
                _ => return,
            };
        }
    }

    fn comment_end(&self) -> Option<usize> {
        let (mut at, mut depth) = (self.at, 0usize);
        while at < self.text.len() {
            match (self.byte(at), self.byte(at + 1)) {
                (b'/', b'*') => (at, depth) = (at + 2, depth + 1),
                (b'*', b'/') if depth == 1 => return Some(at + 2),
                (b'*', b'/') => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        None
    }

    fn quoted(&self, open: usize, kind: Kind, backslashes: bool) -> Option<(Kind, usize)> {
        let (quote, mut at) = (self.byte(open), open + 1);
        while at < self.text.len() {
            match self.byte(at) {
                b'\\' if backslashes => at += 2,
                byte if byte != quote => at += 1,
                _ if self.byte(at + 1) == quote => at += 2,
                _ => return Some((kind, at + 1)),
            }
        }
        None
    }

    fn word(&self) -> Option<(Kind, usize)> {
        let first = self.byte(self.at).to_ascii_uppercase();
        if self.byte(self.at + 1) == b'\'' && b"BENRX".contains(&first) {
            return self.quoted(self.at + 1, Kind::Other, first == b'E');
        }
        Some((Kind::Word, self.pass_over(self.at, |byte| in_word(byte) || byte == b'$')))
    }

    fn number(&self) -> (Kind, usize) {
        let digits = |from| self.pass_over(from, |byte| byte.is_ascii_digit());
        let mut end = digits(self.at);
        if self.byte(end) == b'.' {
            end = digits(end + 1);
        }
        if matches!(self.byte(end), b'e' | b'E') {
            let exponent = end + 1 + usize::from(matches!(self.byte(end + 1), b'+' | b'-'));
            if self.byte(exponent).is_ascii_digit() {
                end = digits(exponent);
            }
        }
        if in_word(self.byte(end)) { (Kind::Other, self.pass_over(end, in_word)) } else { (Kind::Number, end) }
    }

    /// `$1`, `$$text$$` or `$tag$text$tag$`.
    fn dollar(&self) -> Option<(Kind, usize)> {
        let end = self.pass_over(self.at + 1, in_word);
        if self.byte(end) != b'$' {
            return Some((Kind::Parameter, end));
        }
        let tag = &self.text[self.at..=end];
        self.text[end + 1..].find(tag).map(|length| (Kind::Other, end + 1 + length + tag.len()))
    }
}

fn in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

fn in_operator(byte: u8) -> bool {
    b"<>=!~@|&^:#".contains(&byte)
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.skip_blanks();
        let start = self.at;
        let found = match *self.text.as_bytes().get(start)? {
            b'\'' => self.quoted(start, Kind::Text, self.backslash_escapes),
            b'"' => self.quoted(start, Kind::Other, self.backslash_escapes),
            b'`' => self.quoted(start, Kind::Other, false),
            b'0'..=b'9' => Some(self.number()),
            b'.' if self.byte(start + 1).is_ascii_digit() => Some(self.number()),
            b'$' => self.dollar(),
            b'?' => Some((Kind::Parameter, start + 1)),
            b'/' if self.byte(start + 1) == b'*' => None,
            byte if in_word(byte) => self.word(),
            byte if in_operator(byte) => Some((Kind::Symbol, self.pass_over(start, in_operator))),
            _ => Some((Kind::Symbol, start + 1)),
        };
        let (kind, end) = found.unwrap_or((Kind::Unterminated, self.text.len()));
        self.at = end;
        Some(Token { kind, text: &self.text[start..end], start })
    }
}

/// The text with its comments blanked, if it has a carriage return: sqlparser would run a `--` comment on past one, and
/// lose the clauses after it. Every token stays in its line and column.
pub(super) fn without_comments(text: &str) -> Cow<'_, str> {
    if !text.contains('\r') || !text.contains("--") {
        return Cow::Borrowed(text);
    }
    let (mut out, mut end) = (String::with_capacity(text.len()), 0);
    for token in Lexer::new(text) {
        out.extend(text[end..token.start].chars().map(|c| if c == '\n' { c } else { ' ' }));
        out.push_str(token.text);
        end = token.end();
    }
    Cow::Owned(out)
}
