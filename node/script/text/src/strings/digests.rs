//! Hashes and checksums. Those of numbers are of their little-endian bytes.

use md5::{Digest, Md5};
use tickwell_model::murmur2;
use tickwell_script_value::{
    Call, Data, Library, NULL_INT, Result, Type, Value, Vector, bail, cancel, ensure, lanes, memory, shape,
};

use super::radix::hex_digits;
use crate::apply::{bounded, by_distinct, byte_strings, bytes_argument, holds_text, map_bytes, paired};
use crate::files::element_bytes;

type Hash = fn(&[u8]) -> Vec<u8>;

/// Each digest's name, the bytes of its block, and its function.
const DIGESTS: [(&str, usize, Hash); 6] = [
    ("sha256", 64, |bytes| sha2::Sha256::digest(bytes).to_vec()),
    ("sha1", 64, |bytes| ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref().to_vec()),
    ("sha224", 64, |bytes| sha2::Sha224::digest(bytes).to_vec()),
    ("sha384", 128, |bytes| sha2::Sha384::digest(bytes).to_vec()),
    ("sha512", 128, |bytes| sha2::Sha512::digest(bytes).to_vec()),
    ("md5", 64, |bytes| Md5::digest(bytes).to_vec()),
];

pub fn register(library: &mut Library) {
    let of_bytes = |bytes: &[u8]| Ok(finish(Md5::new_with_prefix(bytes)));
    library.add("md5(X)", move |call| map_bytes(call, Type::Int128, &of_bytes)).elementwise();
    library.add("gmd5(X)", |call| Ok(Vector::new(Type::Int128, vec![md5_of(call.rest(0))?]).get(0))).aggregate();
    library.add("rowGmd5(args...)", md5_of_rows).elementwise();
    library.add("crc32(str, [cksum=0])", crc32).elementwise();
    library.add("objectChecksum(vector, [prev])", checksum);
    library.add("hmac(key, message, [digest='sha256'])", hmac);
    library.add("hashBucket(X, buckets)", hash_bucket).elementwise();
}

fn finish(state: Md5) -> u128 {
    u128::from_be_bytes(state.finalize().into())
}

/// Gives `sink` the bytes of every element, however deeply it is nested.
fn feed(vector: &Vector, sink: &mut dyn FnMut(&[u8])) -> Result<()> {
    match vector.data() {
        Data::Any(items) => items.iter().try_for_each(|item| match item {
            Value::Function(_) | Value::Object(_) => bail!("expected data, not {}", item.type_name()),
            _ => memory::descend(|| feed(&item.to_vector()?, sink)),
        })?,
        Data::Ragged(ragged) => feed(ragged.values(), sink)?,
        _ if holds_text(vector.ty()) => byte_strings(vector)?.into_iter().for_each(sink),
        _ => sink(&element_bytes(vector)?),
    }
    cancel::check()
}

fn md5_of(values: &[Value]) -> Result<u128> {
    let mut state = Md5::new();
    values.iter().try_for_each(|value| feed(&value.to_vector()?, &mut |bytes| state.update(bytes)))?;
    Ok(finish(state))
}

fn md5_of_rows(call: &mut Call) -> Result<Value> {
    let mut columns = Vec::new();
    for argument in call.rest(0) {
        match argument {
            Value::Table(table) => columns.extend_from_slice(table.frame()?.columns()),
            Value::Matrix(matrix) => columns.extend(matrix.column_vectors()),
            other => columns.push(other.to_vector()?),
        }
    }
    ensure!(!columns.is_empty(), "there is nothing to hash");
    columns.iter().try_for_each(|column| column.check_len(columns[0].len()))?;
    let of_row = |row| md5_of(&columns.iter().map(|column| column.get(row)).collect::<Vec<_>>());
    Ok(Vector::new(Type::Int128, (0..columns[0].len()).map(of_row).collect::<Result<_>>()?).into())
}

fn crc32(call: &mut Call) -> Result<Value> {
    let initial = if call.given(1) { call.take(1) } else { 0.into() };
    shape::zip(call.take(0), initial, holds_text, &|a, b| {
        let ((len, at), strings, initial) = (paired(&a, &b), byte_strings(&a)?, b.ints()?);
        let sums = (0..len).map(|row| {
            let mut state = crc32fast::Hasher::new_with_initial(initial[at(row, b.len())] as u32);
            state.update(strings[at(row, a.len())]);
            state.finalize() as i32
        });
        Ok(Vector::new(Type::Int, sums.collect()))
    })
}

fn checksum(call: &mut Call) -> Result<Value> {
    let mut state = crc32fast::Hasher::new_with_initial(call.optional(1, Call::int)?.unwrap_or(0) as u32);
    feed(&call.vector(0)?, &mut |bytes| state.update(bytes))?;
    Ok((state.finalize() as i32).into())
}

/// RFC 2104.
fn hmac(call: &mut Call) -> Result<Value> {
    let name = call.choice(2, &DIGESTS.map(|(name, ..)| name))?;
    let (_, block_bytes, hash) = DIGESTS.into_iter().find(|digest| digest.0 == name).unwrap_or(DIGESTS[0]);
    let (key, message) = (bytes_argument(call, 0)?, bytes_argument(call, 1)?);
    let mut key = if key.len() > block_bytes { hash(&key) } else { key };
    key.resize(block_bytes, 0);
    let keyed = |pad: u8, bytes: Vec<u8>| hash(&key.iter().map(|byte| byte ^ pad).chain(bytes).collect::<Vec<_>>());
    Ok(hex_digits(keyed(0x5c, keyed(0x36, message))).into())
}

/// The bucket that DolphinDB's clients compute when they route rows to partitions.
fn hash_bucket(call: &mut Call) -> Result<Value> {
    let buckets = bounded(call, 1, 0, 1..=i32::MAX.into())? as u64;
    let bucket = |bytes: &[u8]| (u64::from(murmur2(bytes)) % buckets) as i32;
    shape::map(call.take(0), shape::EVERY_COLUMN, &|vector| match (vector.ty(), vector.data()) {
        (ty, _) if holds_text(ty) => by_distinct(&vector, &|vector| {
            Ok(Vector::new(Type::Int, byte_strings(vector)?.into_iter().map(bucket).collect()))
        }),
        (Type::Uuid | Type::IpAddr | Type::Int128, Data::U128(values)) => {
            Ok(Vector::new(Type::Int, values.iter().map(|value| bucket(&value.to_le_bytes())).collect()))
        }
        (ty, _) if ty.is_integral() || ty.is_temporal() => {
            let mask = if ty.width() == Some(8) { u64::MAX } else { u32::MAX.into() };
            let bucket = |value| if value == NULL_INT { -1 } else { ((value as u64 & mask) % buckets) as i64 };
            lanes::map_ints(vector, Type::Int, bucket)
        }
        (ty, _) => bail!("X must be an integer, a temporal, a string or a 128-bit identifier, not {ty}"),
    })
}
