//! Values as text, for protocols that cannot carry their types.

use arrow::array::{Array, ArrayRef, StringArray, StringBuilder};
use tickwell_model::Result;

use super::json::{Encoder, encoder, simplified};
use super::scalar::scalar;

/// Each value as CSV spells it, without quotes: times in RFC 3339, and lists, structs and maps in JSON.
pub fn as_text(array: &ArrayRef) -> Result<StringArray> {
    let array = simplified(array)?;
    let write: Encoder = if array.data_type().is_nested() {
        encoder(&array)?
    } else {
        let scalar = scalar(&array)?;
        Box::new(move |row, out| scalar(row, out).map(drop))
    };
    let (nulls, mut texts, mut text) = (array.logical_nulls(), StringBuilder::new(), Vec::new());
    for row in 0..array.len() {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            texts.append_null();
        } else {
            text.clear();
            write(row, &mut text)?;
            texts.append_value(String::from_utf8_lossy(&text));
        }
    }
    Ok(texts.finish())
}
