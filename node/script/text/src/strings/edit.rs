//! Functions that make a string from a string: case, trimming, cutting, padding and replacing.

use tickwell_script_value::{Call, Library, Result, Text, Type, Value, memory, shape};

use crate::apply::{edit_texts, edit_vector, holds_text_or_char};

const MAX_PADDED_BYTES: usize = 65_536;

type Edit = fn(&str) -> Text;

const PLAIN: [(&str, Edit); 5] = [
    ("trim(X)", |text| text.trim_matches(' ').into()),
    ("ltrim(X)", |text| text.trim_start_matches(' ').into()),
    ("rtrim(X)", |text| text.trim_end_matches(' ').into()),
    ("strip(X)", |text| text.trim_matches([' ', '\t', '\r', '\n']).into()),
    ("initcap(X)", capitalize_words),
];

pub fn register(library: &mut Library) {
    for (signature, edit) in PLAIN {
        library.add(signature, move |call| edit_texts(call, &|text| Ok(edit(text)))).elementwise();
    }
    library.add("upper(X)", |call| recase(call, |text| text.to_ascii_uppercase().into())).elementwise();
    library.add("lower(X)", |call| recase(call, |text| text.to_ascii_lowercase().into())).elementwise();
    library.add("left(X, n)", left).elementwise();
    library.add("right(X, n)", right).elementwise();
    library.add("substr(X, offset, [length])", substr).elementwise();
    library.add("substru(X, offset, [length])", substru).elementwise();
    library.add("lpad(str, length, [pattern])", |call| pad(call, true)).elementwise();
    library.add("rpad(str, length, [pattern])", |call| pad(call, false)).elementwise();
    library.add("repeat(X, n)", repeat).elementwise();
    library.add("strReplace(str, pattern, replacement)", replace).elementwise();
}

fn capitalize_words(text: &str) -> Text {
    let mut in_word = false;
    let recased = text.chars().map(|c| {
        let continues = std::mem::replace(&mut in_word, c.is_ascii_alphanumeric());
        if continues { c.to_ascii_lowercase() } else { c.to_ascii_uppercase() }
    });
    recased.collect()
}

fn recase(call: &mut Call, edit: Edit) -> Result<Value> {
    shape::map(call.take(0), holds_text_or_char, &|vector| {
        let edited = edit_vector(&vector, &|text| Ok(edit(text)))?;
        if vector.ty() != Type::Char {
            return Ok(edited);
        }
        let chars = edited.texts()?.iter().map(|text| text.bytes().next().map_or(i8::MIN, |c| c as i8)).collect();
        Ok(tickwell_script_value::Vector::new::<i8>(Type::Char, chars))
    })
}

/// The whole characters among `length` bytes from `start`.
fn bytes_of(text: &str, start: usize, length: usize) -> &str {
    let end = text.floor_char_boundary(start.saturating_add(length));
    &text[text.ceil_char_boundary(start).min(end)..end]
}

fn left(call: &mut Call) -> Result<Value> {
    let length = call.count(1)?;
    edit_texts(call, &|text| Ok(bytes_of(text, 0, length).into()))
}

fn right(call: &mut Call) -> Result<Value> {
    let length = call.count(1)?;
    edit_texts(call, &|text| Ok(bytes_of(text, text.len().saturating_sub(length), length).into()))
}

fn substr(call: &mut Call) -> Result<Value> {
    let (start, length) = (call.count(1)?, call.optional(2, Call::count)?.unwrap_or(usize::MAX));
    edit_texts(call, &|text| Ok(bytes_of(text, start, length).into()))
}

fn substru(call: &mut Call) -> Result<Value> {
    let (start, length) = (call.count(1)?, call.optional(2, Call::count)?.unwrap_or(usize::MAX));
    edit_texts(call, &|text| Ok(text.chars().skip(start).take(length).collect()))
}

fn pad(call: &mut Call, in_front: bool) -> Result<Value> {
    let length = call.count(1)?.min(MAX_PADDED_BYTES);
    let pattern = call.optional(2, Call::text)?.unwrap_or_else(|| " ".into());
    if pattern.is_empty() {
        return Err(call.wrong(2, "a string that is not empty"));
    }
    let padding = pattern.as_str().repeat(length.div_ceil(pattern.len()));
    edit_texts(call, &|text| {
        let (kept, added) = (bytes_of(text, 0, length), bytes_of(&padding, 0, length.saturating_sub(text.len())));
        Ok(if in_front { [added, kept] } else { [kept, added] }.concat().into())
    })
}

fn repeat(call: &mut Call) -> Result<Value> {
    let times = call.count(1)?;
    edit_texts(call, &|text| {
        memory::admit(text.len().saturating_mul(times), 2)?;
        Ok(text.repeat(times).into())
    })
}

fn replace(call: &mut Call) -> Result<Value> {
    let (pattern, replacement) = (call.text(1)?, call.text(2)?);
    edit_texts(call, &|text| {
        if pattern.is_empty() {
            return Ok(text.into());
        }
        if replacement.len() > pattern.len() {
            memory::admit(text.matches(pattern.as_str()).count(), 2 * replacement.len())?;
        }
        Ok(text.replace(pattern.as_str(), &replacement).into())
    })
}
