//! `pack` and `unpack`, with the formats of Python's `struct`.

use tickwell_script_value::{Call, Library, Result, Scalar, Type, Value, bail, ensure, invalid, memory};

use crate::apply::{bytes_argument, text_or_blob};

const MAX_FIELDS: usize = 1 << 20;

pub fn register(library: &mut Library) {
    library.add("pack(format, args...)", pack);
    library.add("unpack(format, buf)", unpack);
}

struct Field {
    letter: char,
    place: std::ops::Range<usize>,
}

struct Layout {
    fields: Vec<Field>,
    is_big_endian: bool,
}

impl Layout {
    fn parse(format: &str) -> Result<Self> {
        let mut rest = format.strip_prefix(['@', '=', '<', '>', '!']).unwrap_or(format).trim_start();
        let is_native = !format.starts_with(['=', '<', '>', '!']);
        let mut layout = Self { fields: Vec::new(), is_big_endian: format.starts_with(['>', '!']) };
        while !rest.is_empty() {
            let mut chars = rest.trim_start_matches(|c: char| c.is_ascii_digit()).chars();
            let digits = &rest[..rest.len() - chars.as_str().len()];
            let count = if digits.is_empty() { 1 } else { digits.parse::<u32>().unwrap_or(u32::MAX) as usize };
            let letter = chars.next().ok_or_else(|| invalid!("the format ends with a count"))?;
            let (width, count) = match letter {
                's' | 'p' => (count, 1),
                'x' | 'c' | 'b' | 'B' | '?' => (1, count),
                'h' | 'H' => (2, count),
                'l' | 'L' if !is_native => (4, count),
                'i' | 'I' | 'f' => (4, count),
                'l' | 'L' | 'q' | 'Q' | 'n' | 'N' | 'P' | 'd' => (8, count),
                _ => bail!("'{letter}' is not a format character"),
            };
            ensure!(layout.fields.len() + count <= MAX_FIELDS, "a format has at most {MAX_FIELDS} fields");
            let alignment = if is_native && !matches!(letter, 's' | 'p') { width } else { 1 };
            for _ in 0..count {
                let start = layout.bytes().next_multiple_of(alignment);
                layout.fields.push(Field { letter, place: start..start + width });
            }
            rest = chars.as_str().trim_start();
        }
        Ok(layout)
    }

    fn bytes(&self) -> usize {
        self.fields.last().map_or(0, |field| field.place.end)
    }
}

fn is_signed(letter: char) -> bool {
    letter.is_ascii_lowercase() || letter == 'P'
}

fn pack(call: &mut Call) -> Result<Value> {
    let layout = Layout::parse(&call.text(0)?)?;
    let (wanted, given) = (layout.fields.len(), call.rest(1).len());
    ensure!(wanted == given, "the format has {wanted} fields, but there are {given} values");
    memory::admit(layout.bytes(), 2)?;
    let mut buffer = vec![0; layout.bytes()];
    for (at, Field { letter, place }) in (1..).zip(&layout.fields) {
        let (out, width) = (&mut buffer[place.clone()], place.len());
        let bits = match letter {
            'x' => continue,
            's' | 'p' => {
                let bytes = bytes_argument(call, at)?;
                let (count, out) = out.split_at_mut(usize::from(*letter == 'p').min(width));
                let kept = bytes.len().min(out.len()).min(if count.is_empty() { usize::MAX } else { 255 });
                out[..kept].copy_from_slice(&bytes[..kept]);
                count.fill(kept as u8);
                continue;
            }
            '?' => u64::from(call.real(at)? != 0.0),
            'f' => (call.real(at)? as f32).to_bits().into(),
            'd' => call.real(at)?.to_bits(),
            _ => {
                let (value, span) = (call.int(at)?, 1i128 << (8 * width));
                let least = if is_signed(*letter) { -span / 2 } else { 0 };
                ensure!((least..least + span).contains(&value.into()), "{value} does not fit the format '{letter}'");
                value as u64
            }
        };
        out.copy_from_slice(&bits.to_le_bytes()[..width]);
        if layout.is_big_endian {
            out.reverse();
        }
    }
    Ok(Scalar::Blob(buffer.into()).into())
}

fn unpack(call: &mut Call) -> Result<Value> {
    let (layout, buffer) = (Layout::parse(&call.text(0)?)?, bytes_argument(call, 1)?);
    ensure!(buffer.len() == layout.bytes(), "the format takes {} bytes, not {}", layout.bytes(), buffer.len());
    let read = |Field { letter, place }: &Field| -> Result<Value> {
        let bytes = &buffer[place.clone()];
        let push = |bits: u64, byte: &u8| (bits << 8) | u64::from(*byte);
        let bits = if layout.is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) };
        Ok(match letter {
            'x' => Value::NULL,
            's' => text_or_blob(&bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]).into(),
            'p' => {
                let (count, rest) = bytes.split_first().unwrap_or((&0, &[]));
                text_or_blob(&rest[..rest.len().min((*count).into())]).into()
            }
            'c' => Scalar::int(Type::Char, bits as i64).into(),
            '?' => i64::from(bits != 0).into(),
            'f' => f64::from(f32::from_bits(bits as u32)).into(),
            'd' => f64::from_bits(bits).into(),
            _ if is_signed(*letter) => ((bits as i64) << (64 - 8 * bytes.len()) >> (64 - 8 * bytes.len())).into(),
            _ => i64::try_from(bits).map_err(|_| invalid!("{bits} does not fit in LONG"))?.into(),
        })
    };
    Ok(Value::tuple(layout.fields.iter().map(read).collect::<Result<Vec<_>>>()?))
}
