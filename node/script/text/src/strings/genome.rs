//! Short DNA sequences as integers: two bits for each base, below a count of the bases.

use tickwell_script_value::{Call, Library, NULL_INT, Result, Text, Type, Value, Vector, shape};

use crate::apply::{bounded, byte_strings, map_bytes};

const BASES: [u8; 4] = *b"ATCG";
const MAX_BASES: usize = 28;
/// The most bases that a SHORT, an INT and a LONG hold.
const LAYOUTS: [(usize, Type); 3] = [(4, Type::Short), (12, Type::Int), (MAX_BASES, Type::Long)];

pub fn register(library: &mut Library) {
    library.add("encodeShortGenomeSeq|encodeSGS(X)", |call| match call.arg(0) {
        Value::Vector(chars) if chars.ty() == Type::Char && chars.is_flat() => Ok(encode(&bases(call)?).into()),
        _ => map_bytes(call, Type::Long, &|bases| Ok(encode(bases))),
    });
    let decode_all = |codes: Vector| Ok(Vector::from_texts(codes.ints()?.iter().map(|code| decode(*code))));
    library
        .add("decodeShortGenomeSeq|decodeSGS(X)", move |call| shape::map(call.take(0), Type::is_integral, &decode_all))
        .elementwise();
    library.add("genShortGenomeSeq|genSGS(X, window)", encode_windows);
}

/// The bases take a whole number of bytes.
fn count_shift(bases: usize) -> usize {
    bases.div_ceil(4) * 8
}

fn bases(call: &Call) -> Result<Vec<u8>> {
    match call.arg(0) {
        Value::Scalar(_) => Ok(byte_strings(&call.vector(0)?)?.concat()),
        Value::Vector(chars) if chars.ty() == Type::Char && chars.is_flat() => crate::files::element_bytes(chars),
        _ => Err(call.wrong(0, "a string or a CHAR vector")),
    }
}

fn encode(bases: &[u8]) -> i64 {
    if bases.len() > MAX_BASES {
        return NULL_INT;
    }
    let bits = bases.iter().try_fold(0, |bits, base| Some((bits << 2) | BASES.iter().position(|b| b == base)? as i64));
    bits.map_or(NULL_INT, |bits| ((bases.len() as i64) << count_shift(bases.len())) | bits)
}

fn decode(code: i64) -> Text {
    let count = (1..=MAX_BASES).find(|count| code >> count_shift(*count) == *count as i64).unwrap_or(0);
    (0..count).rev().map(|at| char::from(BASES[(code >> (2 * at)) as usize & 3])).collect()
}

fn encode_windows(call: &mut Call) -> Result<Value> {
    let (bases, window) = (bases(call)?, bounded(call, 1, 0, 2..=MAX_BASES as i64)? as usize);
    let ty = LAYOUTS.iter().find(|(most, _)| window <= *most).map_or(Type::Long, |(_, ty)| *ty);
    let codes = (0..bases.len()).map(|at| bases.get(at..at + window).map_or(NULL_INT, encode));
    Ok(Vector::from_ints(ty, codes.collect()).into())
}
