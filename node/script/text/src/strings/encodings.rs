//! Character encodings and Base64.
//!
//! A STRING is always UTF-8, so text in another encoding is a BLOB.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tickwell_script_value::{Blob, Call, Library, Result, Text, Type, Value, Vector, ensure, invalid, shape};

use crate::apply::{byte_strings, holds_text, map_bytes, utf8};

pub fn register(library: &mut Library) {
    library.add("convertEncode(str, srcEncode, destEncode)", |call| convert(call, Some(1), Some(2))).elementwise();
    library.add("toUTF8(str, encode)", |call| convert(call, Some(1), None)).elementwise();
    library.add("fromUTF8(str, encode)", |call| convert(call, None, Some(1))).elementwise();
    let encode = |bytes: &[u8]| Ok(Text::from(STANDARD.encode(bytes)));
    library.add("base64Encode(X)", move |call| map_bytes(call, Type::String, &encode)).elementwise();
    library.add("base64Decode(X)", |call| map_bytes(call, Type::Blob, &decode_base64)).elementwise();
}

fn decode_base64(text: &[u8]) -> Result<Blob> {
    let unpadded = text.strip_suffix(b"==").or(text.strip_suffix(b"=")).unwrap_or(text);
    Ok(STANDARD_NO_PAD.decode(unpadded).map_err(|error| invalid!("the text is not Base64: {error}"))?.into())
}

fn encoding(call: &Call, at: Option<usize>) -> Result<&'static Encoding> {
    let Some(at) = at else { return Ok(UTF_8) };
    let name = call.text(at)?.to_ascii_lowercase();
    let label = if matches!(name.as_str(), "euc-cn" | "cp936") { "gbk" } else { &name };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| call.wrong(at, "an encoding such as 'gbk'"))
}

fn convert(call: &mut Call, from: Option<usize>, to: Option<usize>) -> Result<Value> {
    let (from, to) = (encoding(call, from)?, encoding(call, to)?);
    shape::map(call.take(0), holds_text, &|vector| {
        let from = if vector.ty() == Type::Blob { from } else { UTF_8 };
        let converted = byte_strings(&vector)?.into_iter().map(|bytes| recode(bytes, from, to));
        let converted = converted.collect::<Result<Vec<Blob>>>()?;
        Ok(if to == UTF_8 || (to.is_ascii_compatible() && converted.iter().all(|bytes| bytes.is_ascii())) {
            Vector::from_texts(converted.iter().map(|bytes| utf8(bytes)).collect::<Result<Vec<_>>>()?)
        } else {
            Vector::new(Type::Blob, converted)
        })
    })
}

fn recode(bytes: &[u8], from: &'static Encoding, to: &'static Encoding) -> Result<Blob> {
    let text = from.decode_without_bom_handling_and_without_replacement(bytes);
    let text = text.ok_or_else(|| invalid!("the bytes are not valid {}", from.name()))?;
    if to == UTF_16LE || to == UTF_16BE {
        return Ok(text
            .encode_utf16()
            .flat_map(if to == UTF_16LE { u16::to_le_bytes } else { u16::to_be_bytes })
            .collect());
    }
    let (encoded, _, is_lossy) = to.encode(&text);
    ensure!(!is_lossy, "the text has a character that {} lacks", to.name());
    Ok(encoded.as_ref().into())
}
