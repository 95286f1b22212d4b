//! What an import tells its user: notes on what it chose, and warnings about what it left out or had to guess.

use std::fmt::Write;

const MAX_MESSAGES: usize = 40;
const MAX_SHOWN_CHARS: usize = 60;

/// A bounded list of distinct messages.
#[derive(Default)]
pub(crate) struct Messages {
    kept: Vec<String>,
    left_out: u64,
}

impl Messages {
    pub(crate) fn push(&mut self, message: String) {
        if self.kept.contains(&message) {
            return;
        }
        if self.kept.len() < MAX_MESSAGES {
            self.kept.push(message);
        } else {
            self.left_out += 1;
        }
    }

    pub(crate) fn to_vec(&self) -> Vec<String> {
        let more = (self.left_out > 0).then(|| format!("and {} more", self.left_out));
        self.kept.iter().cloned().chain(more).collect()
    }
}

#[derive(Default)]
pub(crate) struct Report {
    pub(crate) notes: Messages,
    pub(crate) warnings: Messages,
}

/// How often something happened, and where first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Occurrences {
    pub(crate) count: u64,
    pub(crate) first_line: u64,
}

impl Occurrences {
    pub(crate) fn add(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }
}

/// "1 row", "2 rows".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A file's text in quotes, short and safe to print on a terminal.
pub fn shown(text: &str) -> String {
    match text.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("'{}...'", printable(&text[..end])),
        None => format!("'{}'", printable(text)),
    }
}

pub(crate) fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut out, c| {
        let _ = if c.is_control() { write!(out, "{}", c.escape_default()) } else { out.write_char(c) };
        out
    })
}
