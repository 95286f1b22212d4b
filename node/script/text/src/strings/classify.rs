//! Lengths of strings, and tests of the characters in them.

use tickwell_script_value::{Library, Type};

use crate::apply::{map_bytes, map_texts, test_texts};

type Test = fn(&str) -> bool;

const TESTS: [(&str, Test); 7] = [
    ("isAlpha(X)", |text| only(text, u8::is_ascii_alphabetic)),
    ("isAlNum(X)", |text| only(text, u8::is_ascii_alphanumeric)),
    ("isDigit|isNumeric|isDecimal(X)", |text| only(text, u8::is_ascii_digit)),
    ("isSpace(X)", |text| only(text, |byte| b" \t\r\n".contains(byte))),
    ("isLower(X)", |text| has(text, u8::is_ascii_lowercase) && !has(text, u8::is_ascii_uppercase)),
    ("isUpper(X)", |text| has(text, u8::is_ascii_uppercase) && !has(text, u8::is_ascii_lowercase)),
    ("isTitle(X)", is_title),
];

pub fn register(library: &mut Library) {
    for (signature, test) in TESTS {
        library.add(signature, move |call| test_texts(call, &test)).elementwise();
    }
    library.add("strlen(X)", |call| map_bytes(call, Type::Int, &|bytes| Ok(bytes.len() as i32))).elementwise();
    library.add("strlenu(X)", |call| map_texts(call, Type::Int, &|text| Ok(text.chars().count() as i32))).elementwise();
    library.add("wc(X)", |call| map_texts(call, Type::Int, &|text| Ok(count_words(text)))).elementwise();
}

fn only(text: &str, test: fn(&u8) -> bool) -> bool {
    !text.is_empty() && text.as_bytes().iter().all(test)
}

fn has(text: &str, test: fn(&u8) -> bool) -> bool {
    text.as_bytes().iter().any(test)
}

fn is_title(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !word.is_empty()).peekable();
    words.peek().is_some()
        && words.all(|word| has(&word[..1], u8::is_ascii_uppercase) && !has(&word[1..], u8::is_ascii_uppercase))
}

fn count_words(text: &str) -> i32 {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).count() as i32
}
