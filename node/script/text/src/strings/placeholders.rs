//! `stringFormat`, whose placeholders are `%[(key)][flags][width][.precision]type`.

use tickwell_script_value::{Call, Library, Result, Type, Value, bail, display, ensure, invalid};

const MAX_WIDTH: i64 = 65_535;
const TEMPORALS: [(char, Type); 9] = [
    ('d', Type::Date),
    ('M', Type::Month),
    ('t', Type::Time),
    ('m', Type::Minute),
    ('s', Type::Second),
    ('D', Type::DateTime),
    ('T', Type::Timestamp),
    ('n', Type::NanoTime),
    ('N', Type::NanoTimestamp),
];

pub fn register(library: &mut Library) {
    library.add("stringFormat(format, args...)", format);
}

#[derive(Clone, Copy)]
enum Size {
    Unset,
    Fixed(usize),
    /// `*`: the argument is a tuple that starts with it.
    Given,
}

struct Placeholder<'a> {
    key: Option<&'a str>,
    flags: &'a str,
    sizes: [Size; 2],
    letter: char,
}

fn format(call: &mut Call) -> Result<Value> {
    let format = call.text(0)?;
    if call.rest(1).is_empty() {
        return Ok(format.into());
    }
    let (mut rest, mut text, mut arguments) = (format.as_str(), String::new(), call.rest(1).iter());
    let mut has_keys = false;
    while let Some((before, after)) = rest.split_once('%') {
        text.push_str(before);
        if let Some(after) = after.strip_prefix('%') {
            text.push('%');
            rest = after;
            continue;
        }
        let placeholder;
        (placeholder, rest) = Placeholder::parse(after)?;
        has_keys |= placeholder.key.is_some();
        let argument = match placeholder.key {
            Some(key) => call.dict(1)?.field(key).ok_or_else(|| invalid!("the dictionary has no key '{key}'"))?,
            None => arguments.next().cloned().ok_or_else(|| invalid!("there are more placeholders than arguments"))?,
        };
        text.push_str(&placeholder.write(argument)?);
        tickwell_script_value::memory::admit(text.len(), 2)?;
    }
    ensure!(arguments.len() <= usize::from(has_keys), "there are more arguments than placeholders");
    Ok((text + rest).into())
}

fn checked_size(size: Option<i64>) -> Result<usize> {
    let size = size.filter(|size| (0..=MAX_WIDTH).contains(size));
    size.map(|size| size as usize).ok_or_else(|| invalid!("a width or a precision is from 0 to {MAX_WIDTH}"))
}

fn take_size(text: &str) -> Result<(Size, &str)> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    Ok(match (&text[..text.len() - rest.len()], text.strip_prefix('*')) {
        (_, Some(rest)) => (Size::Given, rest),
        ("", _) => (Size::Unset, rest),
        (digits, _) => (Size::Fixed(checked_size(digits.parse().ok())?), rest),
    })
}

impl<'a> Placeholder<'a> {
    fn parse(text: &'a str) -> Result<(Self, &'a str)> {
        let keyed = text.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        let (key, rest) = keyed.map_or((None, text), |(key, rest)| (Some(key), rest));
        let (flags, rest) = rest.split_at(rest.len() - rest.trim_start_matches(['#', '+', '-', '0']).len());
        let (width, rest) = take_size(rest)?;
        let (precision, rest) = rest.strip_prefix('.').map_or(Ok((Size::Unset, rest)), take_size)?;
        let mut chars = rest.chars();
        let letter = chars.next().ok_or_else(|| invalid!("the format ends inside a placeholder; write %% for %"))?;
        Ok((Self { key, flags, sizes: [width, precision], letter }, chars.as_str()))
    }

    fn write(&self, argument: Value) -> Result<String> {
        let stars = self.sizes.iter().filter(|size| matches!(size, Size::Given)).count();
        let items = if stars == 0 { vec![argument] } else { argument.to_vector()?.iter().collect() };
        ensure!(items.len() == stars + 1, "a placeholder with * takes a tuple of its sizes and its value");
        let mut given = items.iter();
        let [width, precision] = self.sizes.map(|size| match size {
            Size::Unset => Ok(None),
            Size::Fixed(size) => Ok(Some(size)),
            Size::Given => checked_size(given.next().and_then(Value::as_real).map(|size| size as i64)).map(Some),
        });
        let (sign, body) = self.signed_text(&items[stars], precision?)?;
        let missing = width?.unwrap_or(0).saturating_sub(sign.len() + body.chars().count());
        let padding = if self.flags.contains('0') { "0" } else { " " }.repeat(missing);
        Ok(match (self.flags.contains('-'), self.flags.contains('0')) {
            (true, _) => [sign, body, padding],
            (false, true) => [sign, padding, body],
            (false, false) => [padding, sign, body],
        }
        .concat())
    }

    /// What goes before any zeros that fill the width, and what goes after them.
    fn signed_text(&self, value: &Value, precision: Option<usize>) -> Result<(String, String)> {
        let ty = value.ty();
        let fits = match self.letter {
            'b' => ty == Type::Bool,
            'c' => ty == Type::Char,
            'h' | 'i' | 'l' | 'o' | 'x' | 'X' => ty.is_integral(),
            'f' | 'F' => ty.is_numeric(),
            'S' | 'W' => crate::apply::holds_text(ty),
            'A' => true,
            letter if TEMPORALS.iter().any(|(known, _)| *known == letter) => TEMPORALS.contains(&(letter, ty)),
            letter => bail!("%{letter} is not a placeholder; write %% for %"),
        };
        ensure!(fits || value.is_void(), "the placeholder %{} does not take {}", self.letter, value.type_name());
        let Some(scalar) = value.as_scalar() else { return Ok((String::new(), display::whole(value)?)) };
        let (whole, real) = (scalar.as_int().unwrap_or(0).unsigned_abs(), scalar.as_real().unwrap_or(0.0));
        let (prefix, body) = match self.letter {
            _ if scalar.is_null() => return Ok(Default::default()),
            'h' | 'i' | 'l' => ("", whole.to_string()),
            'o' => ("0o", format!("{whole:o}")),
            'x' => ("0x", format!("{whole:x}")),
            'X' => ("0X", format!("{whole:X}")),
            'f' | 'F' => ("", format!("{:.*}", precision.unwrap_or(6), real.abs())),
            _ => {
                let text = display::plain(scalar);
                return Ok((String::new(), text.chars().take(precision.unwrap_or(usize::MAX)).collect()));
            }
        };
        let plus = if self.flags.contains('+') { "+" } else { "" };
        Ok(([if real < 0.0 { "-" } else { plus }, if self.flags.contains('#') { prefix } else { "" }].concat(), body))
    }
}
