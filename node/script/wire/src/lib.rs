//! Values as DolphinDB's protocol carries them. Numbers are little-endian, and texts end with a zero byte.
//!
//! ```text
//! object      u8 type, u8 form, then by form:
//! scalar      [i32 scale] cell
//! vector      i32 rows, i32 columns, [i32 scale], cells. A tuple's cells are objects
//! matrix      u8 labels (1 rows, 2 columns), the labels as objects, type and form again, then as a vector
//! set         its members as an object
//! dictionary  its keys and its values as objects
//! table       i32 rows, i32 columns, its name, the columns' names, the columns as objects
//! ```

mod cells;
mod compressed;
mod decode;
mod delta;
mod encode;
pub mod event;
mod functions;
mod input;

use std::io::BufRead;

use tickwell_script_value::{Result, Value};

use self::decode::Decoder;
pub use self::encode::{Encoded, Options, visible_rows};
pub use self::functions::register;

/// Added to the type of an array vector's values.
const ARRAY: u8 = 64;
/// A SYMBOL vector as a list of texts and a position in it for each row.
const CODED_SYMBOLS: u8 = 145;
const COMPRESSED: u8 = 26;

/// Appends a value. Functions, code and handles go as their text, and a stored table as its columns without rows.
pub fn encode(value: &Value, bytes: &mut Vec<u8>) -> Result<()> {
    Encoded::new(value, Options::default())?.chunks().for_each(|chunk| bytes.extend_from_slice(&chunk));
    Ok(())
}

/// Reads one value, and nothing past its end.
pub fn decode(input: &mut impl BufRead) -> Result<Value> {
    Ok(decode_all(input, 1)??.pop().unwrap_or_default())
}

/// Reads `count` values. After an inner error, such as text that is not UTF-8 or a lack of memory, the input is still
/// at their end. After an outer one it is anywhere.
pub fn decode_all(input: &mut dyn BufRead, count: usize) -> Result<Result<Vec<Value>>> {
    let mut decoder = Decoder::new(input);
    let values = decoder.objects(count)?;
    Ok(decoder.finish().map(|()| values))
}
