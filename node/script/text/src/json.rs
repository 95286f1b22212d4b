//! JSON: DolphinDB's own typed form, standard JSON, and tables of objects.

mod extract;
mod standard;
mod table;
mod typed;

use serde_json::Value as Json;
use tickwell_script_value::{Library, Result, Scalar, Type, invalid, memory};

/// What a parsed document takes for each byte of its text, at worst.
const PARSED_BYTES_PER_BYTE: usize = 40;

pub fn register(library: &mut Library) {
    extract::register(library);
    standard::register(library);
    table::register(library);
    typed::register(library);
}

fn admit_text(text: &[u8]) -> Result<()> {
    tickwell_script_value::cancel::check()?;
    memory::admit(text.len(), PARSED_BYTES_PER_BYTE)
}

fn not_json(error: serde_json::Error) -> tickwell_script_value::Error {
    invalid!("the text is not valid JSON: {error}")
}

fn parse(text: &[u8]) -> Result<Json> {
    admit_text(text)?;
    serde_json::from_slice(text).map_err(not_json)
}

fn write_string(text: &str, out: &mut String) {
    out.push_str(&Json::from(text).to_string());
}

/// Writes each item, with `separator` between them and `brackets` around.
fn write_list<T>(
    items: impl IntoIterator<Item = T>,
    (brackets, separator): ([char; 2], &str),
    out: &mut String,
    write: &mut dyn FnMut(T, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(brackets[0]);
    for (at, item) in items.into_iter().enumerate() {
        let capacity = out.capacity();
        out.push_str(if at > 0 { separator } else { "" });
        memory::descend(|| write(item, out))?;
        tickwell_script_value::cancel::check()?;
        if out.capacity() > capacity {
            memory::admit(out.capacity(), 2)?;
        }
    }
    out.push(brackets[1]);
    Ok(())
}

/// Numbers keep all their digits. What JSON has no type for becomes a string.
fn write_scalar(scalar: &Scalar, out: &mut String) {
    match scalar {
        Scalar::Text(_, text) => write_string(text, out),
        _ if scalar.is_null() => out.push_str("null"),
        Scalar::Real(_, value) if !value.is_finite() => out.push_str("null"),
        Scalar::Int(Type::Bool, value) => out.push_str(if *value == 0 { "false" } else { "true" }),
        _ if scalar.ty().is_numeric() => crate::files::write_exactly(scalar, out),
        _ => write_string(&tickwell_script_value::display::plain(scalar), out),
    }
}
