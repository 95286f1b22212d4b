//! Headers that mean the same in HTTP and in gRPC metadata.

use std::fmt::Write;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderValue};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::Credentials;

/// Holds a reply's warnings as a JSON array of strings, where its body has no place for them.
pub const WARNINGS_HEADER: &str = "tickwell-warnings";

/// gRPC clients refuse more than 8 KiB of metadata, and proxies often more than 4 KiB of headers.
const MAX_WARNINGS_BYTES: usize = 3000;
const MAX_WARNING_CHARS: usize = 400;
const MAX_IDEMPOTENCY_KEY_BYTES: usize = 200;

/// Go's Flight client leaves out the padding.
pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Errors never quote the header.
pub(crate) fn credentials(headers: &HeaderMap) -> Result<Credentials> {
    let Some(header) = headers.get(AUTHORIZATION) else { return Ok(Credentials::None) };
    let parse = || {
        let (scheme, value) = header.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Credentials::Bearer(value.trim().to_owned()));
        }
        if scheme.eq_ignore_ascii_case("token") {
            // InfluxDB's and EventQL's. Our own tokens have no colon.
            return Some(match value.trim().split_once(':') {
                Some((user, password)) => {
                    Credentials::Password { user: user.to_owned(), password: password.to_owned() }
                }
                None => Credentials::Bearer(value.trim().to_owned()),
            });
        }
        let pair = scheme.eq_ignore_ascii_case("basic").then(|| BASE64.decode(value.trim()).ok())??;
        let (user, password) = str::from_utf8(&pair).ok()?.split_once(':')?;
        Some(Credentials::Password { user: user.to_owned(), password: password.to_owned() })
    };
    let expected = "the Authorization header must be 'Basic' with user:password in base64, or 'Bearer' with a token";
    parse().ok_or_else(|| Error::new(ErrorKind::Unauthenticated, expected))
}

pub(crate) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let decode = |value: &'a HeaderValue| {
        str::from_utf8(value.as_bytes()).map_err(|_| Error::invalid(format!("the header {name} is not UTF-8")))
    };
    headers.get(name).map(decode).transpose()
}

pub(crate) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>> {
    match text(headers, "idempotency-key")? {
        Some(key) if key.is_empty() || key.len() > MAX_IDEMPOTENCY_KEY_BYTES => {
            Err(Error::invalid(format!("an Idempotency-Key has 1 to {MAX_IDEMPOTENCY_KEY_BYTES} bytes")))
        }
        key => Ok(key.map(str::to_owned)),
    }
}

/// Adds as many warnings as fit, and says how many did not. The JSON is printable ASCII, whatever they quote.
pub(crate) fn add_warnings(headers: &mut HeaderMap, warnings: &[String]) {
    let mut items = Vec::new();
    let mut bytes = 0;
    for (position, warning) in warnings.iter().enumerate() {
        let item = ascii_json(&shorten(warning, MAX_WARNING_CHARS));
        bytes += item.len() + 1;
        if bytes > MAX_WARNINGS_BYTES {
            items.push(format!("\"and {} more warnings\"", warnings.len() - position));
            break;
        }
        items.push(item);
    }
    if !items.is_empty()
        && let Ok(value) = HeaderValue::try_from(format!("[{}]", items.join(",")))
    {
        headers.insert(WARNINGS_HEADER, value);
    }
}

fn ascii_json(text: &str) -> String {
    let mut json = String::from('"');
    for unit in text.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') if byte != b'"' && byte != b'\\' => json.push(char::from(byte)),
            _ => _ = write!(json, "\\u{unit:04x}"),
        }
    }
    json + "\""
}

pub(crate) fn shorten(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
