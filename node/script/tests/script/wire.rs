//! The wire codec: known bytes, round trips of random values, and damaged input.

use std::num::NonZeroUsize;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tickwell_script::wire::{self, Encoded, Options};
use tickwell_script_value::{
    Blob, Category, Dict, Duration, Frame, Matrix, Ragged, Scalar, Set, Type, Unit, Value, Vector,
};

const COMPRESSING: Options = Options { compress: true, decimals_as_doubles: false, block_rows: None };

fn encoded(value: &Value, options: Options) -> Vec<u8> {
    Encoded::new(value, options).unwrap().chunks().flat_map(|chunk| chunk.into_owned()).collect()
}

fn decoded(mut bytes: &[u8]) -> Value {
    let value = wire::decode(&mut bytes).unwrap();
    assert!(bytes.is_empty(), "{} bytes are left", bytes.len());
    value
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(u8::is_ascii_hexdigit).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

/// Everything about a value that must survive, without the codec's help.
fn dump(value: &Value) -> String {
    let vector =
        |vector: &Vector| format!("{}{:?}", vector.declared(), vector.iter().map(|v| dump(&v)).collect::<Vec<_>>());
    match value {
        Value::Nothing => "nothing".to_owned(),
        Value::Scalar(scalar) => format!("{scalar:?}"),
        Value::Vector(cells) => vector(cells),
        Value::Pair(ends) => format!("pair {}", vector(ends)),
        Value::Set(set) => format!("set {}", vector(&set.to_vector())),
        Value::Dict(dict) => format!("{} -> {}", vector(&dict.keys()), vector(&dict.values())),
        Value::Matrix(matrix) => {
            let labels = [matrix.row_labels().map(vector), matrix.column_labels().map(vector)];
            format!("{} by {} {labels:?} {}", matrix.rows(), matrix.columns(), vector(matrix.values()))
        }
        Value::Table(table) => {
            table.frame().unwrap().iter().map(|(name, column)| format!("{name}: {}\n", vector(column))).collect()
        }
        other => panic!("unexpected {other:?}"),
    }
    .replace(['\\', '"'], "")
}

fn cell_types() -> Vec<Type> {
    let has_cells = |ty: &Type| !matches!(ty.category(), Category::System | Category::Mixed | Category::Nothing);
    let scaled = |ty: Type| if ty.is_decimal() { ty.with_scale(3).unwrap() } else { ty };
    Type::all().filter(has_cells).chain([Type::Duration]).map(scaled).collect()
}

fn random_scalar(rng: &mut StdRng, ty: Type) -> Scalar {
    let number = rng.random::<i64>() >> rng.random_range(0..64);
    match ty.category() {
        _ if rng.random_bool(0.15) => Scalar::null(ty),
        Category::Logical => rng.random::<bool>().into(),
        Category::Floating => Scalar::real(ty, number as f64 / 7.0),
        Category::Decimal => Scalar::Decimal(ty, (number % 1_000_000_000).into()),
        Category::Binary => Scalar::Bits(ty, rng.random()),
        Category::Literal if ty == Type::Blob => Scalar::Blob(Blob::from(&number.to_le_bytes()[..])),
        Category::Literal => format!("é{}", number % 50).into(),
        Category::System => Duration { count: number as i16 as i32, unit: Unit::Hour }.into(),
        _ => Scalar::int(ty, number),
    }
}

fn random_vector(rng: &mut StdRng, ty: Type, len: usize) -> Vector {
    Vector::from_scalars(ty, (0..len).map(|_| random_scalar(rng, ty)).collect::<Vec<_>>()).unwrap()
}

fn random_column(rng: &mut StdRng, len: usize) -> Vector {
    let ty = *cell_types().choose(rng).unwrap();
    if ty.width().is_none() || rng.random_bool(0.8) {
        return random_vector(rng, ty, len);
    }
    let row = |_| {
        let len = *[0, 1, 3, 3, 3, 3, 3, 260].choose(rng).unwrap();
        random_vector(rng, ty, len).into()
    };
    Ragged::from_rows(ty, (0..len).map(row).collect::<Vec<_>>()).unwrap().into()
}

fn random_value(rng: &mut StdRng, depth: usize) -> Value {
    let (ty, len) = (*cell_types().choose(rng).unwrap(), rng.random_range(0..6));
    // Only a vector keeps SYMBOLs apart from STRINGs.
    let ty = if ty == Type::Symbol { Type::String } else { ty };
    match rng.random_range(0..if depth == 0 { 7 } else { 9 }) {
        0 => random_scalar(rng, ty).into(),
        1 => [Value::Nothing, Value::NULL].choose(rng).unwrap().clone(),
        2 => Value::Pair(random_vector(rng, ty, 2)),
        3 => Set::from_vector(&random_vector(rng, ty, len)).unwrap().into(),
        4 => {
            let labels = [len, 2].map(|len| rng.random::<bool>().then(|| random_vector(rng, Type::Date, len)));
            let [rows, columns] = labels;
            Matrix::new(random_vector(rng, ty, len * 2), len, 2).unwrap().with_labels(rows, columns).unwrap().into()
        }
        5 => Frame::new(["a", "b", "c"].map(|name| (name, random_column(rng, len)))).unwrap().into(),
        6 => random_column(rng, len + 1).into(),
        7 => Value::tuple((0..len).map(|_| random_value(rng, depth - 1)).collect::<Vec<_>>()),
        _ => {
            let values = Vector::tuple((0..len).map(|_| random_value(rng, depth - 1)).collect());
            Dict::from_vectors(&random_vector(rng, ty, len), &values, false).unwrap().into()
        }
    }
}

#[test]
fn values_have_the_bytes_that_clients_expect() {
    let table = Frame::new([("k", Vector::from_texts(["b", "", "b"]).cast(Type::Symbol).unwrap())]).unwrap();
    let rows = Ragged::new(vec![2, 2, 3], Vector::new(Type::Short, vec![1_i16, 2, 3])).unwrap();
    for (value, bytes) in [
        (Value::from(-2), "0400 feffffff"),
        (Scalar::null(Type::Double).into(), "1000 ffffffffffffefff"),
        (Scalar::Decimal(Type::Decimal32(1), 25).into(), "2500 01000000 19000000"),
        (Scalar::halves(Type::Point, 0.0, 2.0).into(), "2300 0000000000000000 0000000000000040"),
        (Duration { count: 7, unit: Unit::Second }.into(), "2400 07000000 03000000"),
        (Vector::from(rows).into(), "4301 03000000 03000000 0300 01 00 020001 010002000300"),
        (
            table.into(),
            "0006 03000000 01000000 00 6b00 9101 03000000 01000000 00000000 02000000 00 6200 01000000 00000000 01000000",
        ),
    ] {
        assert_eq!(encoded(&value, Options::default()), hex(bytes), "{value:?}");
        assert_eq!(dump(&decoded(&hex(bytes))), dump(&value));
    }
}

#[test]
fn random_values_survive_a_round_trip() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..1500 {
        let value = random_value(&mut rng, 2);
        for options in [Options::default(), COMPRESSING] {
            assert_eq!(dump(&decoded(&encoded(&value, options))), dump(&value));
        }
    }
}

#[test]
fn long_columns_survive_their_blocks_and_chunks() {
    let mut rng = StdRng::seed_from_u64(2);
    let (types, rows) = ([Type::Date, Type::NanoTimestamp, Type::Double, Type::String, Type::Symbol], 70_000);
    let arrays = Ragged::new((1..=rows).collect(), random_vector(&mut rng, Type::Int, rows)).unwrap();
    let columns = types.map(|ty| (ty.name(), random_vector(&mut rng, ty, rows)));
    let frame = Frame::new(columns.into_iter().chain([("arrays", arrays.into())])).unwrap();
    let options = Options { block_rows: NonZeroUsize::new(66_000), ..COMPRESSING };
    let slices = Value::tuple([0..66_000, 66_000..rows].map(|range| frame.slice(range).into()));
    assert!(dump(&decoded(&encoded(&frame.clone().into(), options))) == dump(&slices));
    assert!(dump(&decoded(&encoded(&frame.clone().into(), Options::default()))) == dump(&frame.into()));
}

#[test]
fn evenly_spaced_times_take_about_a_bit_each() {
    let times = Vector::new(Type::Timestamp, (0..80_000_i64).map(|step| step * 250).collect());
    let table = Frame::new([("t", times)]).unwrap().into();
    assert!(encoded(&table, COMPRESSING).len() < 11_000);
}

#[test]
fn an_unusable_value_is_skipped_whole() {
    for (bytes, cause) in [
        ("1201 02000000 01000000 ff00 6100", "UTF-8"),
        ("0006 00000000 02000000 00 6100 4100 0401 00000000 01000000 0401 00000000 01000000", "duplicated"),
        ("9101 01000000 01000000 00000000 01000000 00 05000000", "does not list"),
        ("0402 01000000 01000000 01000000", "a pair has two"),
        ("1a01 19000000 01000000 0001ff01 0404 0000 ffffffff 01000000 ffffffff 01000000 f0", "damaged"),
    ] {
        let bytes = [hex(bytes), hex("0400 07000000 aa")].concat();
        let mut rest = bytes.as_slice();
        let error = wire::decode_all(&mut rest, 2).unwrap().unwrap_err();
        assert!(error.message().contains(cause), "{error}");
        assert_eq!(rest, [0xaa]);
    }
}

#[test]
fn claimed_sizes_and_endless_nesting_are_refused() {
    let nested = hex("1901 01000000 01000000").repeat(100_000);
    assert!(wire::decode(&mut nested.as_slice()).unwrap_err().message().contains("nested"));
    for bytes in [
        "0501 ffffff7f 01000000 00",
        "0501 ffffffff 01000000",
        "0001 ffffff7f 01000000",
        "1901 ffffff7f 01000000",
        "2000 ffffff7f 00",
        "0503 00 0503 ffffff7f ffffff7f 00",
        "0003 00 0003 ffffff7f ffffff7f",
        "0006 ffffff7f ffffff7f 00",
        "4401 01000000 01000000 0100 04 00 ffffff7f",
        "4401 01000000 01000000 0000 01 00",
        "2500 0a000000 01000000",
        "1a01 ffffff7f 01000000 0001ff01 0404 0000 ffffffff ffffff7f ffffffff",
    ] {
        assert!(wire::decode(&mut hex(bytes).as_slice()).is_err(), "{bytes}");
    }
}

#[test]
fn what_cannot_be_sent_is_an_error() {
    let dict = Dict::record::<&str>([]);
    dict.insert("me".into(), dict.clone().into()).unwrap();
    for (value, cause) in [(Value::from(dict), "contains itself"), ("a\0b".into(), "zero byte")] {
        assert!(wire::encode(&value, &mut Vec::new()).unwrap_err().message().contains(cause));
    }
}

#[test]
fn damaged_input_gives_an_error_or_a_value_that_can_be_sent() {
    let mut rng = StdRng::seed_from_u64(3);
    let (mut accepted, mut refused) = (0, 0);
    for round in 0..600 {
        let intact = encoded(&random_value(&mut rng, 2), Options { compress: round % 2 == 0, ..Options::default() });
        assert!(wire::decode(&mut &intact[..rng.random_range(0..intact.len())]).is_err());
        for _ in 0..30 {
            let mut bytes = intact.clone();
            for _ in 0..rng.random_range(1..4) {
                let byte = *[0, 1, 2, 25, 26, 0x7f, 0x80, 145, 0xff, rng.random()].choose(&mut rng).unwrap();
                bytes[rng.random_range(0..intact.len())] = byte;
            }
            match wire::decode(&mut bytes.as_slice()) {
                Ok(value) => accepted += usize::from(wire::encode(&value, &mut Vec::new()).is_ok()),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(accepted > 2000 && refused > 2000, "{accepted} accepted, {refused} refused");
}
