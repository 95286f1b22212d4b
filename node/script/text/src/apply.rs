//! Applies a function of one string to values of every form.

use std::borrow::Cow;

use tickwell_script_value::{
    Call, Data, Element, Result, Scalar, Text, Type, Value, Vector, cancel, ensure, invalid, memory, shape,
};

/// Strings between two checks for cancellation.
const STRINGS_PER_CHECK: usize = 1024;

/// The columns of a table that string functions apply to.
pub fn holds_text(ty: Type) -> bool {
    matches!(ty, Type::String | Type::Symbol | Type::Blob)
}

pub fn holds_text_or_char(ty: Type) -> bool {
    holds_text(ty) || ty == Type::Char
}

/// The bytes of each element of a STRING, SYMBOL, BLOB or CHAR vector.
pub fn byte_strings(vector: &Vector) -> Result<Vec<&[u8]>> {
    static BYTES: [u8; 256] = {
        let (mut bytes, mut at) = ([0; 256], 0);
        while at < 256 {
            bytes[at] = at as u8;
            at += 1;
        }
        bytes
    };
    memory::admit(vector.len(), size_of::<&[u8]>())?;
    let one = |char: &i8| if char.is_null() { &[][..] } else { std::slice::from_ref(&BYTES[usize::from(*char as u8)]) };
    Ok(match vector.data() {
        Data::Text(texts) => texts.iter().map(|text| text.as_bytes()).collect(),
        Data::Symbol(symbols) => symbols.iter().map(|text| text.as_bytes()).collect(),
        Data::Blob(blobs) => blobs.iter().map(|blob| blob.as_slice()).collect(),
        Data::I8(chars) if matches!(vector.ty(), Type::Char | Type::Void) => chars.iter().map(one).collect(),
        _ => return Err(invalid!("expected strings, not {}", vector.declared())),
    })
}

/// The elements of a STRING, SYMBOL, BLOB or CHAR vector as texts.
pub fn texts(vector: &Vector) -> Result<Cow<'_, [Text]>> {
    if matches!(vector.ty(), Type::Blob | Type::Char) {
        byte_strings(vector)?.into_iter().map(|bytes| Ok(Text::from(utf8(bytes)?))).collect()
    } else {
        vector.texts()
    }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| invalid!("the bytes are not UTF-8; decode them with toUTF8"))
}

/// A STRING if the bytes are UTF-8, and otherwise a BLOB.
pub fn text_or_blob(bytes: &[u8]) -> Scalar {
    std::str::from_utf8(bytes).map_or_else(|_| Scalar::Blob(bytes.into()), Scalar::from)
}

/// The bytes of a STRING, BLOB or CHAR argument.
pub fn bytes_argument(call: &Call, at: usize) -> Result<Vec<u8>> {
    let scalar = call.scalar(at).map_err(|_| call.wrong(at, "a string"))?;
    Ok(byte_strings(&scalar.into()).map_err(|_| call.wrong(at, "a string"))?.concat())
}

/// `f` of a flat vector. For SYMBOLs it is given each distinct text once.
pub fn by_distinct(vector: &Vector, f: &dyn Fn(&Vector) -> Result<Vector>) -> Result<Vector> {
    // A failure may be due to a text that no row uses.
    if let Data::Symbol(symbols) = vector.data()
        && symbols.base().len() <= vector.len()
        && let Ok(results) = f(&symbols.with_codes((0..symbols.base().len() as u32).collect()).into())
    {
        return Ok(results.take(symbols.codes()));
    }
    f(vector)
}

fn each<S, T>(items: &[S], f: &dyn Fn(&S) -> Result<T>) -> Result<Vec<T>> {
    let mut results = Vec::with_capacity(items.len());
    for chunk in items.chunks(STRINGS_PER_CHECK) {
        cancel::check()?;
        for item in chunk {
            results.push(f(item)?);
        }
    }
    Ok(results)
}

/// `f` of each string of the first argument, as elements of type `ty`.
pub fn map_texts<T: Element>(call: &mut Call, ty: Type, f: &dyn Fn(&str) -> Result<T>) -> Result<Value> {
    let flat = |vector: &Vector| Ok(Vector::new(ty, each(&texts(vector)?, &|text| f(text))?));
    shape::map(call.take(0), holds_text, &|vector| by_distinct(&vector, &flat))
}

/// As [`map_texts`], for a function that also takes bytes which are not UTF-8.
pub fn map_bytes<T: Element>(call: &mut Call, ty: Type, f: &dyn Fn(&[u8]) -> Result<T>) -> Result<Value> {
    let flat = |vector: &Vector| Ok(Vector::new(ty, each(&byte_strings(vector)?, &|bytes| f(bytes))?));
    shape::map(call.take(0), holds_text, &|vector| by_distinct(&vector, &flat))
}

/// Whether `test` holds for each string or CHAR of the first argument.
pub fn test_texts(call: &mut Call, test: &dyn Fn(&str) -> bool) -> Result<Value> {
    let flat = |vector: &Vector| Ok(Vector::new(Type::Bool, each(&texts(vector)?, &|text| Ok(i8::from(test(text))))?));
    shape::map(call.take(0), holds_text_or_char, &|vector| by_distinct(&vector, &flat))
}

/// `edit` of each string of a flat vector. SYMBOLs and BLOBs stay so.
pub fn edit_vector(vector: &Vector, edit: &dyn Fn(&str) -> Result<Text>) -> Result<Vector> {
    by_distinct(vector, &|vector| {
        // Texts are not counted in the budget, so their total is admitted as it doubles.
        let (written, admitted) = (std::cell::Cell::new(0usize), std::cell::Cell::new(1usize << 20));
        let edited = each(&texts(vector)?, &|text| {
            let text = edit(text)?;
            written.set(written.get() + text.len());
            if written.get() > admitted.get() {
                memory::admit(1, written.get())?;
                admitted.set(written.get() * 2);
            }
            Ok(text)
        })?;
        let edited = Vector::new(Type::String, edited);
        if matches!(vector.ty(), Type::Symbol | Type::Blob) { edited.cast(vector.ty()) } else { Ok(edited) }
    })
}

pub fn edit_texts(call: &mut Call, edit: &dyn Fn(&str) -> Result<Text>) -> Result<Value> {
    shape::map(call.take(0), holds_text, &|vector| edit_vector(&vector, edit))
}

/// The number of pairs that `shape::zip` means by two vectors, and the position of one pair's element in either.
pub fn paired(a: &Vector, b: &Vector) -> (usize, fn(usize, usize) -> usize) {
    (if a.len() == 1 { b.len() } else { a.len() }, |at, len| if len == 1 { 0 } else { at })
}

/// An integer argument within bounds.
pub fn bounded(call: &Call, at: usize, default: i64, range: std::ops::RangeInclusive<i64>) -> Result<i64> {
    let value = call.optional(at, Call::int)?.unwrap_or(default);
    ensure!(
        range.contains(&value),
        "{}",
        call.wrong(at, &format!("an integer from {} to {}", range.start(), range.end()))
    );
    Ok(value)
}
