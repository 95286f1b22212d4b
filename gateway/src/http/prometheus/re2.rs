//! Prometheus' regular expressions, which are RE2's, in the `regex` crate's syntax.

use regex::{Regex, RegexBuilder};
use tickwell_model::{Error, Result};

use crate::headers::shorten;

/// The most that `regexp_like` compiles.
const MAX_BYTES_IN_SQL: usize = 10 << 20;

/// An expression that matches only whole values, and in which a dot also matches a line break.
pub(super) fn anchored(pattern: &str, max_bytes: usize) -> Result<Regex> {
    let compile = |translated: &str| {
        RegexBuilder::new(translated).size_limit(max_bytes.min(MAX_BYTES_IN_SQL)).build().map_err(|error| {
            let cause = error.to_string();
            let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
            Error::invalid(format!("the regular expression '{}' is not valid: {cause}", shorten(pattern, 100)))
        })
    };
    let translated = translate(pattern);
    // By itself first, or `a)|(b` would close the group around it.
    compile(&translated)?;
    compile(&format!("^(?s:{translated})$"))
}

/// RE2's `\d`, `\s`, `\w` and `\b` know only ASCII, and it takes some characters literally that the crate does not.
fn translate(mut rest: &str) -> String {
    let (mut out, mut in_class) = (String::new(), false);
    while let Some(first) = rest.chars().next() {
        let through = |end: &str| rest.find(end).map_or(rest.len(), |at| at + end.len());
        let (length, replacement) = match first {
            '\\' if rest.starts_with(r"\Q") => {
                let (quoted, after) = rest[2..].split_once(r"\E").unwrap_or((&rest[2..], ""));
                out += &regex::escape(quoted);
                (rest.len() - after.len(), Some(""))
            }
            '\\' if [r"\p{", r"\P{", r"\x{"].iter().any(|start| rest.starts_with(start)) => (through("}"), None),
            '\\' => rest[1..].chars().next().map_or((1, None), |next| (1 + next.len_utf8(), escape(next))),
            '[' if in_class && rest.starts_with("[:") => (through(":]"), None),
            '[' if in_class => (1, Some(r"\[")),
            '[' => {
                in_class = true;
                (["[^]", "[]", "["].iter().find(|start| rest.starts_with(**start)).map_or(1, |start| start.len()), None)
            }
            ']' => {
                in_class = false;
                (1, None)
            }
            '&' => (1, Some(r"\&")),
            '~' => (1, Some(r"\~")),
            '-' if in_class && rest.starts_with("--") => (2, Some(r"-\-")),
            '{' if !is_repetition(rest) => (1, Some(r"\{")),
            _ => (first.len_utf8(), None),
        };
        out += replacement.unwrap_or(&rest[..length]);
        rest = &rest[length..];
    }
    out
}

fn escape(letter: char) -> Option<&'static str> {
    Some(match letter {
        'd' => "[0-9]",
        'D' => "[^0-9]",
        's' => r"[\t\n\f\r ]",
        'S' => r"[^\t\n\f\r ]",
        'w' => "[0-9A-Za-z_]",
        'W' => "[^0-9A-Za-z_]",
        'b' => r"(?-u:\b)",
        'B' => r"(?-u:\B)",
        '<' => "<",
        '>' => ">",
        _ => return None,
    })
}

/// Whether `text` begins with `{n}`, `{n,}` or `{n,m}`.
fn is_repetition(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let after = text[1..].trim_start_matches(is_digit);
    text[1..].starts_with(is_digit)
        && after.strip_prefix(',').unwrap_or(after).trim_start_matches(is_digit).starts_with('}')
}
