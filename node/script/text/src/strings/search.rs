//! Finding a string, or a pattern with wildcards, in another.

use memchr::memmem::Finder;
use tickwell_script_value::{Call, Library, Result, Type, Value, Vector, shape};

use crate::apply::{byte_strings, bytes_argument, holds_text, map_bytes, paired, test_texts};

pub fn register(library: &mut Library) {
    library.add("strpos|strFind(X, str)", position).elementwise();
    library.add("startsWith(X, str)", |call| has_affix(call, <[u8]>::starts_with)).elementwise();
    library.add("endsWith(X, str)", |call| has_affix(call, <[u8]>::ends_with)).elementwise();
    for (name, ignores_case, wanted) in [("like", false, true), ("ilike", true, true), ("notLike", false, false)] {
        let body = move |call: &mut Call| {
            let pattern = Wildcards::new(&call.text(1)?, ignores_case);
            test_texts(call, &|text| pattern.matches(text) == wanted)
        };
        library.add(&format!("{name}(X, pattern)"), body).elementwise();
    }
}

fn position(call: &mut Call) -> Result<Value> {
    let wanted = bytes_argument(call, 1)?;
    let finder = Finder::new(&wanted);
    map_bytes(call, Type::Int, &|bytes| Ok(finder.find(bytes).map_or(-1, |at| at as i32)))
}

fn has_affix(call: &mut Call, test: fn(&[u8], &[u8]) -> bool) -> Result<Value> {
    if call.arg(1).as_scalar().is_some() {
        let affix = bytes_argument(call, 1)?;
        return map_bytes(call, Type::Bool, &|bytes| Ok(i8::from(test(bytes, &affix))));
    }
    shape::zip(call.take(0), call.take(1), holds_text, &|a, b| {
        let ((len, at), texts, affixes) = (paired(&a, &b), byte_strings(&a)?, byte_strings(&b)?);
        Ok(Vector::from_bools((0..len).map(|row| test(texts[at(row, a.len())], affixes[at(row, b.len())]))))
    })
}

/// A pattern in which `%` stands for any text and `?` for one character.
pub struct Wildcards {
    /// What lies between the `%`s.
    pieces: Vec<String>,
    ignores_case: bool,
}

impl Wildcards {
    pub fn new(pattern: &str, ignores_case: bool) -> Self {
        let pattern = if ignores_case { pattern.to_lowercase() } else { pattern.to_owned() };
        Self { pieces: pattern.split('%').map(str::to_owned).collect(), ignores_case }
    }

    pub fn matches(&self, text: &str) -> bool {
        if self.ignores_case { self.fits(&text.to_lowercase()) } else { self.fits(text) }.is_some()
    }

    /// The earliest place for each inner piece leaves the most room for the rest, so nothing is tried twice.
    fn fits(&self, text: &str) -> Option<()> {
        let (first, others) = self.pieces.split_first()?;
        let mut rest = after(text, first)?;
        let Some((last, inner)) = others.split_last() else { return rest.is_empty().then_some(()) };
        for piece in inner {
            rest = if piece.contains('?') {
                rest.char_indices().find_map(|(at, _)| after(&rest[at..], piece))?
            } else {
                rest.split_once(piece.as_str())?.1
            };
        }
        let mut ending = rest.chars().rev();
        last.chars().rev().all(|wanted| ending.next().is_some_and(|c| wanted == '?' || c == wanted)).then_some(())
    }
}

/// The rest of `text`, if it starts with `piece`.
fn after<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    let mut chars = text.chars();
    piece.chars().all(|wanted| chars.next().is_some_and(|c| wanted == '?' || c == wanted)).then_some(chars.as_str())
}
