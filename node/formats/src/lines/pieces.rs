//! Finds where lines end, which is not at a line break within a string, and cuts a body into pieces of whole lines.

use memchr::{memchr, memchr_iter, memchr2};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};

use super::scan::{ends_value, is_escaped, series_end, string_end};

const MAX_LINE_BYTES: usize = 16 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Whole lines, which can be parsed apart from the others.
pub struct LinePiece {
    text: Vec<u8>,
    first_line: u64,
}

impl LinePiece {
    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    /// The lines that are neither blank nor comments, trimmed, with their numbers.
    pub(super) fn lines(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let (mut rest, mut number) = (self.text.as_slice(), self.first_line);
        let all = std::iter::from_fn(move || {
            let line = (!rest.is_empty()).then(|| first_line(rest, true))??;
            let found = (number, trimmed(&rest[..line.bytes]).trim_ascii_end());
            (rest, number) = (&rest[line.bytes..], number + line.breaks);
            Some(found)
        });
        all.filter(|(_, line)| !matches!(line.first(), None | Some(b'#')))
    }
}

/// Where it cuts depends on the text alone, and not on the chunks in which that arrives.
pub struct LineSplitter {
    piece_bytes: usize,
    text: Vec<u8>,
    first_line: u64,
    /// The length at which to look for a piece again, so that a long line is not searched anew for each chunk.
    awaited_bytes: usize,
}

impl LineSplitter {
    pub fn new(piece_bytes: usize) -> Self {
        Self { piece_bytes, text: Vec::new(), first_line: 1, awaited_bytes: piece_bytes }
    }

    pub fn push(&mut self, chunk: &[u8]) {
        self.text.extend_from_slice(chunk);
    }

    pub fn bytes(&self) -> usize {
        self.text.capacity()
    }

    /// A piece, if enough has been pushed. Once the body `has_ended`, anything is enough.
    pub fn next_piece(&mut self, has_ended: bool) -> Result<Option<LinePiece>> {
        if self.text.is_empty() || !has_ended && self.text.len() < self.awaited_bytes {
            return Ok(None);
        }
        let (mut end, mut next_line) = (0, self.first_line);
        if has_ended && self.text.len() <= self.piece_bytes {
            end = self.text.len();
        }
        while end < self.piece_bytes.min(self.text.len()) {
            let line = first_line(&self.text[end..], has_ended);
            let bytes = line.as_ref().map_or(self.text.len() - end, |line| line.bytes);
            if bytes > MAX_LINE_BYTES {
                let most = format_bytes(MAX_LINE_BYTES);
                let message = format!("line {next_line} is longer than {most}, or has a string that is never closed");
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
            let Some(line) = line else {
                self.awaited_bytes = self.text.len() + bytes;
                return Ok(None);
            };
            (end, next_line) = (end + line.bytes, next_line + line.breaks);
        }
        let mut rest = Vec::with_capacity(if has_ended { 0 } else { self.text.len() });
        rest.extend_from_slice(&self.text[end..]);
        self.text.truncate(end);
        self.awaited_bytes = self.piece_bytes;
        let first_line = std::mem::replace(&mut self.first_line, next_line);
        Ok(Some(LinePiece { text: std::mem::replace(&mut self.text, rest), first_line }))
    }
}

struct Line {
    /// With its last line break.
    bytes: usize,
    breaks: u64,
}

/// `None` if that depends on text which has yet to come.
fn first_line(text: &[u8], has_ended: bool) -> Option<Line> {
    let through = |at: Option<usize>| at.map(|at| at + 1).or(has_ended.then_some(text.len()));
    match memchr2(b'\n', b'"', text) {
        Some(quote) if text[quote] == b'"' => {
            let bytes = through(break_after_strings(text, has_ended))?;
            Some(Line { bytes, breaks: memchr_iter(b'\n', &text[..bytes]).count() as u64 })
        }
        found => Some(Line { bytes: through(found)?, breaks: 1 }),
    }
}

/// A string that is not closed as it should be ends with its first line, so that the next lines are not lost with it.
fn break_after_strings(text: &[u8], has_ended: bool) -> Option<usize> {
    let first_break = memchr(b'\n', text)?;
    let line = trimmed(&text[..first_break]);
    let Some(fields) = series_end(line).filter(|_| !line.starts_with(b"#")) else { return Some(first_break) };
    let mut at = first_break - line.len() + fields;
    loop {
        at += memchr2(b'\n', b'"', &text[at..])?;
        if text[at] == b'\n' {
            return Some(at);
        }
        let opens_string = text[at - 1] == b'=' && !is_escaped(text, at - 1);
        at += 1;
        if opens_string {
            match string_end(&text[at..], |_| ()).map(|end| at + end + 1) {
                Some(after) if ends_value(text.get(after)) => at = after,
                None if !has_ended => return None,
                _ => return memchr(b'\n', &text[at..]).map(|length| at + length),
            }
        }
    }
}

/// Files that are joined end to end may have a byte order mark before any line.
fn trimmed(line: &[u8]) -> &[u8] {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_start()
}
