//! Times as people type them. Arrow reads only the full ISO form, so `2024-1-2 8:30` is padded to that first.

use std::borrow::Cow;

/// `text` with two digits for each part and with its seconds. Anything unexpected is left for the parser to refuse.
pub fn padded_time(text: &str) -> Cow<'_, str> {
    match pad(text.trim()) {
        Some(padded) if padded != text => Cow::Owned(padded),
        _ => Cow::Borrowed(text),
    }
}

fn pad(text: &str) -> Option<String> {
    let (year, rest) = digits(text, 4).filter(|(year, _)| year.len() == 4)?;
    let (month, rest) = digits(rest.strip_prefix(['-', '/'])?, 2)?;
    let (day, rest) = digits(rest.strip_prefix(['-', '/'])?, 2)?;
    let date = format!("{year}-{month:0>2}-{day:0>2}");
    if rest.is_empty() {
        return Some(date);
    }
    let (hour, rest) = digits(rest.strip_prefix([' ', 'T', 't'])?, 2)?;
    let (minute, rest) = digits(rest.strip_prefix(':')?, 2)?;
    let (second, rest) = match rest.strip_prefix(':') {
        Some(rest) => digits(rest, 2)?,
        // A fraction of a minute must not pass for one of a second.
        None if rest.starts_with('.') => return None,
        None => ("00", rest),
    };
    Some(format!("{date} {hour:0>2}:{minute:0>2}:{second:0>2}{rest}"))
}

/// The one to `most` digits that `text` starts with, and what follows them.
fn digits(text: &str, most: usize) -> Option<(&str, &str)> {
    let count = text.bytes().take_while(u8::is_ascii_digit).count();
    (1..=most).contains(&count).then(|| text.split_at(count))
}
