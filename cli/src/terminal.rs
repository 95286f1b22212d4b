//! Text for people. Values, names and messages may come from anyone's data, so none reaches a terminal unescaped.
//!
//! Nothing here fails or panics when its stream is closed, as `println!` would.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use indicatif::HumanCount;

/// `text` with every character that steers a terminal written as an escape. Line breaks stay.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(steers_terminal) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers_terminal(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    Cow::Owned(shown)
}

/// Control characters, and the marks that reverse the direction of the text after them.
fn steers_terminal(c: char) -> bool {
    (c.is_control() && c != '\n') || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Prints lines on standard output, in one write so that no log line lands among them.
pub fn say(text: impl Display) {
    write_line(io::stdout(), text);
}

/// Prints on standard error, which keeps standard output for results.
pub fn note(text: impl Display) {
    write_line(io::stderr(), text);
}

pub fn warning(text: impl Display) {
    note(format_args!("warning: {text}"));
}

pub fn error(text: impl Display) {
    note(format_args!("error: {text}"));
}

/// An error as one line, after which no other thread can write to standard error. For a process that is about to exit.
pub fn last_line(text: impl Display) {
    std::mem::forget(io::stderr().lock());
    error(text.to_string().lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" "));
}

fn write_line(mut stream: impl Write, text: impl Display) {
    let _ = stream.write_all(printable(&format!("{text}\n")).as_bytes());
}

/// "1 row", "1,000 rows".
pub fn rows(count: u64) -> String {
    format!("{} {}", HumanCount(count), if count == 1 { "row" } else { "rows" })
}

pub fn elapsed(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds if seconds < 1.0 => format!("{:.1} ms", seconds * 1000.0),
        seconds => format!("{seconds:.2} s"),
    }
}
