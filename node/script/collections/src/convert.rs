//! Conversions between types, and keys made of several values.

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Blob, Call, Data, Library, NULL_INT, Result, Scalar, Type, Value, Vector, bail, decimal, display, ensure, sort,
};

const PLAIN_TYPES: [Type; 13] = [
    Type::Bool,
    Type::Char,
    Type::Short,
    Type::Int,
    Type::Long,
    Type::Float,
    Type::Double,
    Type::String,
    Type::Symbol,
    Type::Blob,
    Type::Uuid,
    Type::IpAddr,
    Type::Int128,
];

pub fn register(library: &mut Library) {
    for ty in PLAIN_TYPES {
        library.add(&format!("{}([X])", ty.name().to_lowercase()), move |call| convert(call.take(0), ty)).elementwise();
    }
    for ty in [Type::Decimal32(0), Type::Decimal64(0), Type::Decimal128(0)] {
        let body = move |call: &mut Call| convert(call.take(0), ty.with_scale(call.int(1)?)?);
        library.add(&format!("{}(X, scale)", ty.name().to_lowercase()), body).elementwise();
    }
    library.add("symbolCode(X)", |call| {
        shape::map(call.take(0), EVERY_COLUMN, &|vector| match vector.data() {
            Data::Symbol(symbols) => Ok(Vector::from_rows(symbols.codes())),
            _ => bail!("X must be of type SYMBOL, not {}", vector.ty()),
        })
    });
    library.add("makeKey(args...)", |call| make_key(call, &plain_part)).elementwise();
    library.add("makeSortedKey(args...)", |call| make_key(call, &sorted_part)).elementwise();
}

fn convert(value: Value, ty: Type) -> Result<Value> {
    if let Value::Nothing = value { Ok(Scalar::null(ty).into()) } else { value.cast(ty) }
}

/// Text, ended so that no two lists of parts give one key and a prefix sorts first.
fn push_text(key: &mut Vec<u8>, text: &[u8]) {
    for byte in text {
        match byte {
            0 | 1 => key.extend([1, byte + 1]),
            other => key.push(*other),
        }
    }
    key.push(0);
}

fn plain_part(key: &mut Vec<u8>, part: &Scalar) -> Result<()> {
    match (part, part.as_bytes()) {
        (_, Some(bytes)) => push_text(key, bytes),
        // The terminal's text of a float is rounded.
        (Scalar::Real(_, value), _) if !part.is_null() => push_text(key, (value + 0.0).to_string().as_bytes()),
        _ => push_text(key, display::plain(part).as_bytes()),
    }
    Ok(())
}

/// Bytes that sort as the part does.
fn sorted_part(key: &mut Vec<u8>, part: &Scalar) -> Result<()> {
    match part {
        Scalar::Bits(_, bits) => key.extend(bits.to_be_bytes()),
        Scalar::Decimal(..) => {
            let digits = decimal::parts(part).map_or(i128::MIN, |(digits, _)| digits);
            key.extend(digits.abs_diff(i128::MIN).to_be_bytes());
        }
        Scalar::Text(..) | Scalar::Blob(_) => return plain_part(key, part),
        _ => key.extend(sort::ordinals(&part.clone().into())?[0].abs_diff(NULL_INT).to_be_bytes()),
    }
    Ok(())
}

fn make_key(call: &Call, push: &dyn Fn(&mut Vec<u8>, &Scalar) -> Result<()>) -> Result<Value> {
    ensure!(!call.args.is_empty(), "a key needs at least one part");
    let len = call.rest(0).iter().find_map(Value::as_vector).map(Vector::len);
    let part = |arg: &Value| match arg {
        Value::Scalar(_) => Vector::filled(arg, len.unwrap_or(1)),
        Value::Vector(vector) if vector.is_flat() => vector.check_len(len.unwrap_or(1)).map(|()| vector.clone()),
        other => bail!("the parts of a key are scalars or vectors, not {}", other.type_name()),
    };
    let parts = call.rest(0).iter().map(part).collect::<Result<Vec<_>>>()?;
    let key = |row: usize| {
        let mut key = Vec::new();
        parts.iter().try_for_each(|part| push(&mut key, &part.scalar(row)))?;
        Ok(Blob::from(key))
    };
    let keys = Vector::new(Type::Blob, (0..len.unwrap_or(1)).map(key).collect::<Result<Vec<_>>>()?);
    Ok(if len.is_some() { keys.into() } else { keys.get(0) })
}
