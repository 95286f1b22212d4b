//! Cuts a script into tokens, one at a time, so that the parser can go back or split `>>` in two.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A name or a keyword. It may end with `!`.
    Word,
    /// A number, a time or a duration, without a sign.
    Number,
    /// Text in single or double quotes, which the token includes.
    Quoted,
    /// One backquote and the text after it.
    Backquoted,
    Symbol,
    End,
    /// A quote or a comment that the script never closes.
    Unclosed,
    Invalid,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    /// The offset of the first byte.
    pub start: usize,
    pub line: u32,
    pub space_before: bool,
    pub newline_before: bool,
}

/// Longest first, so that the first match is the right one.
const SYMBOLS: &[&str] = &[
    "_$$", "...", "_$", "||", "&&", "<=", ">=", "==", "!=", "<>", "<<", ">>", "**", "<-", "->", "..", "::", "+=", "-=",
    "*=", "/=", "\\=", "%=", "<", ">", "|", "^", "&", "+", "-", "*", "/", "\\", "%", "$", ":", "@", "!", "=", "?", ".",
    ",", ";", "(", ")", "[", "]", "{", "}", "#",
];

impl<'a> Token<'a> {
    pub fn first(source: &'a str) -> Self {
        Self::read(source, 0, 1, None)
    }

    pub fn next(&self, source: &'a str) -> Self {
        let lines = if self.kind == TokenKind::Quoted { count_lines(self.text) } else { 0 };
        Self::read(source, self.end(), self.line.saturating_add(lines), Some(self))
    }

    /// The token that follows the first character of this symbol.
    pub fn rest(&self, source: &'a str) -> Self {
        Self::read(source, self.start + 1, self.line, None)
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn is_symbol(&self, symbol: &str) -> bool {
        self.kind == TokenKind::Symbol && self.text == symbol
    }

    pub fn is_word(&self, word: &str) -> bool {
        self.kind == TokenKind::Word && self.text == word
    }

    /// Whether this is the word in any mix of cases, as SQL's keywords are.
    pub fn is_keyword(&self, word: &str) -> bool {
        self.kind == TokenKind::Word && self.text.eq_ignore_ascii_case(word)
    }

    fn read(source: &'a str, from: usize, line: u32, previous: Option<&Self>) -> Self {
        let start = from + blank_length(&source[from..]);
        let lines = count_lines(&source[from..start]);
        // The dot of `x.1` is a member's, whereas that of `x .1` or `+.1` opens a number.
        let after_operand = start == from
            && previous.is_some_and(|token| token.kind != TokenKind::Symbol || matches!(token.text, ")" | "]" | "}"));
        let (kind, length) = measure(&source[start..], after_operand);
        Self {
            kind,
            text: &source[start..start + length],
            start,
            line: line.saturating_add(lines),
            space_before: start > from,
            newline_before: lines > 0,
        }
    }
}

const LINE_ENDS: [char; 2] = ['\n', '\r'];

fn count_lines(text: &str) -> u32 {
    let ends = text.match_indices(LINE_ENDS).filter(|(at, _)| !text[*at..].starts_with("\r\n"));
    u32::try_from(ends.count()).unwrap_or(u32::MAX)
}

/// The length of the white space and closed comments that open `text`.
fn blank_length(text: &str) -> usize {
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
        if rest.starts_with("//") {
            rest = &rest[rest.find(LINE_ENDS).unwrap_or(rest.len())..];
        } else if let Some((_, after)) = rest.strip_prefix("/*").and_then(|inside| inside.split_once("*/")) {
            rest = after;
        } else {
            return text.len() - rest.len();
        }
    }
}

fn measure(text: &str, after_operand: bool) -> (TokenKind, usize) {
    let bytes = text.as_bytes();
    let Some(first) = text.chars().next() else { return (TokenKind::End, 0) };
    match first {
        '0'..='9' => (TokenKind::Number, number_length(text)),
        '.' if !after_operand && bytes.get(1).is_some_and(u8::is_ascii_digit) => {
            (TokenKind::Number, number_length(text))
        }
        '"' | '\'' => {
            quoted_length(bytes).map_or((TokenKind::Unclosed, text.len()), |length| (TokenKind::Quoted, length))
        }
        '`' => (TokenKind::Backquoted, 1 + backquoted_length(&text[1..])),
        '/' if text.starts_with("/*") => (TokenKind::Unclosed, text.len()),
        _ if (first.is_alphabetic() || first == '_') && !text.starts_with("_$") => {
            let length = word_length(text);
            let bang = bytes.get(length) == Some(&b'!') && bytes.get(length + 1) != Some(&b'=');
            (TokenKind::Word, length + usize::from(bang))
        }
        _ => match SYMBOLS.iter().find(|symbol| text.starts_with(**symbol)) {
            Some(symbol) => (TokenKind::Symbol, symbol.len()),
            None => (TokenKind::Invalid, first.len_utf8()),
        },
    }
}

fn word_length(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

/// A dot belongs to the text, as in `` `600000.SH ``, unless it calls a function, as in `` `a`b.size() ``.
fn backquoted_length(text: &str) -> usize {
    let mut length = word_length(text);
    while let Some(after) = text[length..].strip_prefix('.') {
        let more = word_length(after);
        let calls = after[more..].trim_start_matches('!').starts_with(['(', '{']);
        if more == 0 || calls {
            break;
        }
        length += 1 + more;
    }
    length
}

fn quoted_length(bytes: &[u8]) -> Option<usize> {
    let mut position = 1;
    loop {
        match *bytes.get(position)? {
            b'\\' => position += 2,
            byte if byte == bytes[0] => return Some(position + 1),
            _ => position += 1,
        }
    }
}

/// Whether `bytes` opens with `pattern`, in which `9` is any digit.
fn opens_with(bytes: &[u8], pattern: &str) -> bool {
    bytes.len() >= pattern.len()
        && pattern
            .bytes()
            .zip(bytes)
            .all(|(wanted, &byte)| if wanted == b'9' { byte.is_ascii_digit() } else { byte == wanted })
}

fn digits(bytes: &[u8], from: usize) -> usize {
    from + bytes[from..].iter().take_while(|byte| byte.is_ascii_digit()).count()
}

fn fraction(bytes: &[u8], from: usize) -> usize {
    if opens_with(&bytes[from..], ".9") { digits(bytes, from + 1) } else { from }
}

/// The length of a time of day, which without this shape is a pair of integers.
fn time_length(bytes: &[u8]) -> Option<usize> {
    if opens_with(bytes, "99:99:99") && digits(bytes, 6) == 8 {
        return Some(fraction(bytes, 8));
    }
    (opens_with(bytes, "99:99m") && !bytes.get(6).is_some_and(u8::is_ascii_alphanumeric)).then_some(6)
}

fn number_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let end = if opens_with(bytes, "9999.99.99") {
        let time = bytes.get(11..).and_then(time_length);
        match (bytes.get(10), time) {
            (Some(b'T'), Some(length)) => 11 + length,
            (Some(b' '), Some(length)) if length >= 8 => 11 + length,
            _ => 10,
        }
    } else if let Some(length) = time_length(bytes) {
        length
    } else {
        let whole = digits(bytes, 0);
        let bare_dot = bytes.get(whole) == Some(&b'.')
            && !bytes.get(whole + 1).is_some_and(|&byte| byte == b'.' || byte.is_ascii_alphanumeric());
        let mut end = if bare_dot { whole + 1 } else { fraction(bytes, whole) };
        if ["e-9", "e+9", "E-9", "E+9"].iter().any(|exponent| opens_with(&bytes[end..], exponent)) {
            end = digits(bytes, end + 2);
        }
        end
    };
    end + bytes[end..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count()
}

/// The text of a quoted token. A backslash before any other character stays, as regular expressions need.
pub fn unquote(token: &str) -> String {
    let mut text = String::with_capacity(token.len());
    let mut characters = token[1..token.len() - 1].chars();
    while let Some(character) = characters.next() {
        if character != '\\' {
            text.push(character);
            continue;
        }
        match characters.next() {
            Some('n') => text.push('\n'),
            Some('r') => text.push('\r'),
            Some('t') => text.push('\t'),
            Some(escaped @ ('\\' | '\'' | '"')) => text.push(escaped),
            other => text.extend(std::iter::once('\\').chain(other)),
        }
    }
    text
}

/// Whether a shell should read another line before it runs `script`: a bracket, a string or a comment is open, or the
/// last token needs something after it.
pub fn is_unfinished(script: &str) -> bool {
    let (mut token, mut open, mut dangling) = (Token::first(script), 0usize, false);
    while token.kind != TokenKind::End {
        match token.text {
            _ if token.kind == TokenKind::Unclosed => return true,
            "(" | "[" | "{" => open += 1,
            ")" | "]" | "}" => open = open.saturating_sub(1),
            _ => {}
        }
        dangling = match token.kind {
            TokenKind::Symbol => !matches!(token.text, ")" | "]" | "}" | ";" | ">" | ">>"),
            _ => ["else", "do", "try"].iter().any(|word| token.is_word(word)),
        };
        token = token.next(script);
    }
    open > 0 || dangling
}
