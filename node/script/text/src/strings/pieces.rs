//! Taking strings apart, and joining them.

use tickwell_script_value::{
    Call, Element, Flavor, Library, Ragged, Result, Scalar, Text, Type, Value, Vector, cancel, display, memory, shape,
};

use crate::apply::{byte_strings, holds_text, holds_text_or_char, paired, text_or_blob, texts};

pub fn register(library: &mut Library) {
    library.add("split(str, [delimiter])", split).elementwise();
    library.add("concat(X, [Y])", concat).aggregate();
    library.add("charAt(X, Y)", char_at).elementwise();
    library.add("toCharArray(X)", to_chars).elementwise();
    library.add("snippet(X)", |call| Ok(display::whole(call.arg(0))?.into()));
}

fn chars(bytes: &[u8]) -> Vector {
    Vector::new(Type::Char, bytes.iter().map(|byte| *byte as i8).collect())
}

fn split(call: &mut Call) -> Result<Value> {
    let (strings, delimiter) = (call.vector(0)?, call.optional(1, Call::text)?.unwrap_or_default());
    let pieces = |text: &Text| -> Result<Value> {
        cancel::check()?;
        if delimiter.is_empty() {
            return Ok(chars(text.as_bytes()).into());
        }
        memory::admit(text.matches(delimiter.as_str()).count(), size_of::<Text>())?;
        Ok(Vector::from_texts(text.split(delimiter.as_str())).into())
    };
    let rows = Vector::tuple(texts(&strings)?.iter().map(pieces).collect::<Result<_>>()?);
    Ok(if call.arg(0).as_scalar().is_some() { rows.get(0) } else { rows.with_flavor(Flavor::Columnar).into() })
}

/// Anything that is not text or bytes already is written as a string.
fn as_strings(vector: Vector) -> Vector {
    if vector.is_flat() && holds_text_or_char(vector.ty()) {
        vector
    } else if vector.ty() == Type::Compressed {
        Vector::new(Type::Char, vector.as_slice::<i8>().unwrap_or_default().to_vec())
    } else {
        let written = |scalar: Scalar| if scalar.is_null() { String::new() } else { display::plain(&scalar) };
        Vector::from_texts(vector.scalars().map(written))
    }
}

fn concat(call: &mut Call) -> Result<Value> {
    let first = call.arg(0).to_vector()?;
    if first.iter().any(|item| !first.is_flat() && item.as_scalar().is_none()) {
        return Err(call.wrong(0, "a string or a vector of strings"));
    }
    let is_binary = first.ty() == Type::Compressed;
    let (first, second) =
        (as_strings(first), as_strings(call.optional(1, Call::scalar)?.unwrap_or(Scalar::Void).into()));
    let (mut parts, second) = (byte_strings(&first)?, byte_strings(&second)?.concat());
    if is_binary {
        // The byte that is a CHAR's null is data here.
        parts.iter_mut().filter(|part| part.is_empty()).for_each(|part| *part = &[0x80]);
    }
    memory::admit(parts.iter().map(|part| part.len() + second.len()).sum(), 2)?;
    let joined = match call.arg(0) {
        Value::Scalar(_) | Value::Nothing => [parts[0], &second].concat(),
        _ => parts.join(second.as_slice()),
    };
    Ok(text_or_blob(&joined).into())
}

fn char_at(call: &mut Call) -> Result<Value> {
    shape::zip(call.take(0), call.take(1), holds_text, &|a, b| {
        let ((len, at), strings, places) = (paired(&a, &b), byte_strings(&a)?, b.ints()?);
        let char = |row| strings[at(row, a.len())].get(usize::try_from(places[at(row, b.len())]).ok()?);
        Ok(Vector::new(Type::Char, (0..len).map(|row| char(row).map_or(i8::null(), |byte| *byte as i8)).collect()))
    })
}

fn to_chars(call: &mut Call) -> Result<Value> {
    let strings = call.vector(0)?;
    let strings = byte_strings(&strings)?;
    let ends = strings.iter().scan(0, |end, bytes| {
        *end += bytes.len();
        Some(*end)
    });
    let ends: Vec<usize> = ends.collect();
    memory::admit(ends.last().copied().unwrap_or(0), 2)?;
    let all = chars(&strings.concat());
    Ok(if call.arg(0).as_scalar().is_some() { all } else { Ragged::new(ends, all)?.into() }.into())
}
