//! Seeded properties: what is exported comes back the same, and no text makes an import panic.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, TimeUnit};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tickwell_formats::OutputFormat;
use tickwell_model::{ColumnSpec, types};

use crate::support::{export, file, table};

const FORMATS: [OutputFormat; 4] =
    [OutputFormat::Csv, OutputFormat::JsonLines, OutputFormat::Arrow, OutputFormat::Parquet];
const AWKWARD: [&str; 40] = [
    "",
    " ",
    ",",
    ";",
    "\t",
    "|",
    "\"",
    "\\",
    "\n",
    "\r",
    "#",
    "//",
    "{",
    "}",
    "[",
    "]",
    ":",
    "-",
    ".",
    "NA",
    "NULL",
    "\\N",
    "NaN",
    "null",
    "true",
    "007",
    "1",
    "234",
    "2024-01-15",
    "12/",
    "e",
    "é",
    "🙂",
    "\u{feff}",
    "\0",
    "=",
    "sep=",
    "c0",
    "Jan",
    "T",
];

fn awkward_text(rng: &mut StdRng, most: usize) -> String {
    (0..rng.random_range(0..=most)).map(|_| *AWKWARD.choose(rng).unwrap()).collect()
}

fn random_type(rng: &mut StdRng, depth: usize) -> DataType {
    use DataType as T;
    let member = |name, rng: &mut StdRng| Field::new(name, random_type(rng, depth + 1), true);
    match rng.random_range(0..if depth < 2 { 18 } else { 15 }) {
        0 => T::Boolean,
        1 => T::Int64,
        2 => T::UInt64,
        3 => T::Float32,
        4 => T::Float64,
        5 => T::Binary,
        6 => T::Date32,
        7 => T::Timestamp(TimeUnit::Millisecond, None),
        8 => T::Timestamp(TimeUnit::Nanosecond, None),
        9 => T::Time64(TimeUnit::Nanosecond),
        10 => T::Duration(TimeUnit::Nanosecond),
        11 => T::Decimal128(30, 3),
        12..15 => T::Utf8,
        15 => T::new_list(random_type(rng, depth + 1), true),
        16 => T::Struct(vec![member("a", rng), member("b \"", rng)].into()),
        _ => {
            let map =
                Field::new_map("", "entries", Field::new("key", T::Utf8, false), member("value", rng), false, true);
            types::storable(map.data_type()).unwrap()
        }
    }
}

fn random_array(rng: &mut StdRng, data_type: &DataType, rows: usize) -> ArrayRef {
    use DataType as T;
    let nulls: NullBuffer = (0..rows).map(|_| rng.random_ratio(4, 5)).collect();
    let offsets =
        OffsetBuffer::<i32>::from_lengths(nulls.iter().map(|valid| if valid { rng.random_range(0..3) } else { 0 }));
    let items = offsets[rows] as usize;
    let each = || nulls.iter();
    let mut integers = |range: std::ops::RangeInclusive<i64>| {
        let values: Int64Array = each().map(|valid| valid.then(|| rng.random_range(range.clone()))).collect();
        arrow::compute::cast(&values, data_type).unwrap()
    };
    match data_type {
        T::Boolean => integers(0..=1),
        T::Date32 => integers(-700_000..=2_900_000),
        T::Timestamp(TimeUnit::Millisecond, _) => integers(-60_000_000_000_000..=250_000_000_000_000),
        T::Time64(_) => integers(0..=86_399_999_999_999),
        T::Int64 | T::Timestamp(..) | T::Duration(_) => integers(i64::MIN..=i64::MAX),
        T::UInt64 => Arc::new(each().map(|valid| valid.then(|| rng.random::<u64>())).collect::<UInt64Array>()),
        T::Decimal128(..) => {
            let values = each().map(|valid| valid.then(|| i128::from(rng.random::<i64>() >> rng.random_range(0..64))));
            Arc::new(values.collect::<Decimal128Array>().with_data_type(data_type.clone()))
        }
        T::Float32 | T::Float64 => {
            let special = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, 1.234, f64::MIN_POSITIVE];
            let mut any = || {
                [*special.choose(rng).unwrap(), rng.random::<f64>() * 10f64.powi(rng.random_range(-30..30))]
                    [rng.random_range(0..2)]
            };
            arrow::compute::cast(&each().map(|valid| valid.then(&mut any)).collect::<Float64Array>(), data_type)
                .unwrap()
        }
        T::List(item) => {
            Arc::new(ListArray::new(Arc::clone(item), offsets, random_array(rng, item.data_type(), items), Some(nulls)))
        }
        T::Struct(members) => {
            let arrays = members.iter().map(|member| random_array(rng, member.data_type(), rows)).collect();
            Arc::new(StructArray::new(members.clone(), arrays, Some(nulls)))
        }
        T::Map(entries, _) => {
            let T::Struct(pair) = entries.data_type() else { unreachable!() };
            let keys = Arc::new(StringArray::from_iter_values((0..items).map(|_| awkward_text(rng, 2))));
            let pairs = StructArray::new(pair.clone(), vec![keys, random_array(rng, pair[1].data_type(), items)], None);
            Arc::new(MapArray::new(Arc::clone(entries), offsets, pairs, Some(nulls), false))
        }
        _ => arrow::compute::cast(
            &each().map(|valid| valid.then(|| awkward_text(rng, 3))).collect::<StringArray>(),
            data_type,
        )
        .unwrap(),
    }
}

#[test]
fn exports_import_into_the_same_table_unchanged() {
    for seed in 0..500 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let columns: Vec<_> = (0..rng.random_range(1..5))
            .map(|index| ColumnSpec::new(format!("c{index}"), random_type(rng, 0)))
            .collect();
        let (table, rows) = (table(columns, None), rng.random_range(1..12));
        let arrays = table.columns().iter().map(|column| random_array(rng, &column.data_type, rows)).collect();
        let batch = RecordBatch::try_new(table.arrow(), arrays).unwrap();
        for format in FORMATS {
            let bytes = export(format, &batch);
            let case = format!("seed {seed}, {format:?}: {:?}", String::from_utf8_lossy(&bytes));
            let imported = file(&bytes).with("empty-rows", "keep").into_table(&table).run();
            assert_eq!(imported.unwrap_or_else(|error| panic!("{case}: {error}")).batch, batch, "{case}");
        }
    }
}

#[test]
fn exports_import_into_a_new_table_unchanged() {
    for seed in 0..500 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let rows = rng.random_range(1..12);
        // One plain word keeps the column text, whatever the others resemble.
        let word = rng.random_range(0..rows);
        let notes = (0..rows).map(|row| {
            if row == word { Some("word".to_owned()) } else { rng.random_ratio(4, 5).then(|| awkward_text(rng, 3)) }
        });
        let notes: ArrayRef = Arc::new(notes.collect::<StringArray>());
        let times: ArrayRef = Arc::new(TimestampMillisecondArray::from_iter_values(
            (0..rows).map(|_| rng.random_range(-1 << 42..1 << 42)),
        ));
        let values: ArrayRef = Arc::new(Float64Array::from_iter_values(
            (0..rows).map(|_| f64::from(rng.random_range(-9_999..9_999)) / 1e3),
        ));
        let batch = RecordBatch::try_from_iter([("note", notes), ("ts", times), ("v", values)]).unwrap();
        for format in FORMATS {
            let bytes = export(format, &batch);
            let case = format!("seed {seed}, {format:?}: {:?}", String::from_utf8_lossy(&bytes));
            let imported = file(&bytes).run().unwrap_or_else(|error| panic!("{case}: {error}"));
            assert_eq!(imported.batch.columns(), batch.columns(), "{case}");
        }
    }
}

#[test]
fn any_text_gives_a_valid_table_or_an_error_that_names_the_file() {
    let starts = ["", "ts,v\n", "ts;v\n2024-01-15 ", "{\"ts\":", "{\"ts\":\"1 ", "ts\n2024-01-15T08:30"];
    for seed in 0..4_000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let text = format!("{}{}", starts.choose(rng).unwrap(), awkward_text(rng, 16));
        match file(&text).run() {
            Ok(imported) => assert_eq!(imported.table().columns().len(), imported.batch.num_columns()),
            Err(error) => assert!(error.message().starts_with("f1"), "{text:?}: {error}"),
        }
    }
}
