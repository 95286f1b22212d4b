//! Stored rows lie where these numbers say, so none of them may ever change. They were worked out in Python from the
//! description of the hash, as `shard_of` in `e2e/test_partitions.py` does.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, TimeUnit, i256};
use tickwell_model::*;

/// A prime, so that every bit of the hash counts.
const SHARDS: u32 = 1021;

fn shards(method: PartitionMethod, count: u32, values: &[ArrayRef]) -> Vec<u32> {
    Partitioning::new(method, Vec::new(), count).shards_of(values).unwrap()
}

fn array(values: impl Array + 'static) -> ArrayRef {
    Arc::new(values)
}

#[test]
fn each_type_keeps_its_hash() {
    let texts = vec![Some(""), Some("a"), Some("host_17"), Some("Zürich"), None];
    let cases: [(ArrayRef, &[u32]); 15] = [
        (array(StringArray::from(texts)), &[247, 719, 933, 506, 757]),
        (array(BinaryArray::from_vec(vec![b"", b"\0", b"\xff\x01"])), &[247, 716, 717]),
        (array(FixedSizeBinaryArray::try_from_iter([b"ab", b"\0\0"].into_iter()).unwrap()), &[191, 566]),
        (array(BooleanArray::from(vec![Some(false), Some(true), None])), &[716, 662, 757]),
        (array(Int8Array::from(vec![-1, 0, 127])), &[689, 716, 456]),
        (array(Int16Array::from(vec![-1, 0, 300])), &[20, 566, 992]),
        (array(Int32Array::from(vec![Some(-1), Some(0), Some(70_000), None])), &[123, 303, 690, 757]),
        (array(Int64Array::from(vec![i64::MIN, 0, i64::MAX])), &[543, 341, 642]),
        (array(UInt64Array::from(vec![u64::MAX])), &[141]),
        (array(Date32Array::from(vec![19_000])), &[165]),
        (array(TimestampMillisecondArray::from(vec![1_700_000_000_000])), &[384]),
        (array(Decimal128Array::from(vec![-12_345])), &[121]),
        (array(Decimal256Array::from(vec![i256::from_i128(-12_345)])), &[63]),
        (array(Float64Array::from(vec![Some(0.0), Some(1.5), Some(f64::INFINITY), None])), &[341, 823, 267, 757]),
        (array(Float32Array::from(vec![0.0, 1.5, f32::NAN])), &[341, 823, 141]),
    ];
    for (values, expected) in cases {
        let of = values.data_type();
        assert_eq!(shards(PartitionMethod::Key, SHARDS, &[Arc::clone(&values)]), expected, "{of}");
        let rest = values.slice(1, values.len() - 1);
        assert_eq!(shards(PartitionMethod::Key, SHARDS, &[rest]), expected[1..], "a slice of {of}");
    }
}

#[test]
fn columns_are_hashed_in_order_and_apart() {
    let first = array(StringArray::from(vec![Some("ab"), Some("a"), None, Some("a")]));
    let second = array(StringArray::from(vec![Some("c"), Some("bc"), Some("a"), None]));
    for method in [PartitionMethod::Key, PartitionMethod::Random] {
        assert_eq!(shards(method, SHARDS, &[Arc::clone(&first), Arc::clone(&second)]), [40, 771, 271, 802]);
    }
    let host = [array(StringArray::from(vec!["host_17"]))];
    assert_eq!([1, 2, 12, MAX_SHARDS].map(|count| shards(PartitionMethod::Key, count, &host)[0]), [0, 0, 2, 250]);
}

#[test]
fn numbers_that_sql_calls_equal_share_a_shard() {
    let other_nan = f64::from_bits(f64::NAN.to_bits() | 1);
    let values = array(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN, other_nan]));
    assert_eq!(shards(PartitionMethod::Key, SHARDS, &[values]), [341, 341, 141, 141, 141]);
}

#[test]
fn hash_is_the_remainder_that_is_not_negative() {
    let signed = array(Int64Array::from(vec![Some(15), Some(-1), Some(i64::MIN), None]));
    assert_eq!(shards(PartitionMethod::Hash, 12, &[signed]), [3, 11, 4, 0]);
    assert_eq!(shards(PartitionMethod::Hash, 12, &[array(UInt64Array::from(vec![u64::MAX]))]), [3]);
}

#[test]
fn keys_that_follow_a_pattern_are_spread_evenly() {
    const KEYS: u32 = 48_000;
    let numbers = || (0..KEYS).map(i64::from);
    let patterns = [
        array(StringArray::from_iter_values(numbers().map(|n| format!("host_{n}")))),
        array(StringArray::from_iter_values(numbers().map(|n| format!("{n:08}.example")))),
        array(Int64Array::from_iter_values(numbers().map(|n| n * 1024))),
        array(TimestampMillisecondArray::from_iter_values(numbers().map(|n| 1_700_000_000_000 + n * 60_000))),
    ];
    for (values, count) in patterns.iter().flat_map(|values| [2, 7, 12, 16, 64].map(|count| (values, count))) {
        let mut sizes = vec![0_u32; count as usize];
        for shard in shards(PartitionMethod::Key, count, &[Arc::clone(values)]) {
            sizes[shard as usize] += 1;
        }
        // Four standard deviations of a fair draw.
        let even = KEYS / count;
        assert!(sizes.iter().all(|size| size.abs_diff(even) <= 4 * even.isqrt()), "{}: {sizes:?}", values.data_type());
    }
}

fn schema(duplicates: Duplicates, partitioning: Option<Partitioning>) -> TableSchema {
    let columns = vec![
        ColumnSpec::new("v", DataType::Int64),
        ColumnSpec::tag("Host", DataType::Utf8),
        ColumnSpec::tag("rack", DataType::Int32),
        ColumnSpec::new("ts", DataType::Timestamp(TimeUnit::Millisecond, None)),
    ];
    let options = TableOptions { partitioning, ..TableOptions::new(duplicates) };
    TableSchema::new(TableSpec { columns, time_column: Some("ts".into()), options }).unwrap()
}

fn deciding(schema: &TableSchema) -> Vec<&str> {
    schema.partition_columns().map(|column| column.name.as_str()).collect()
}

#[test]
fn random_hashes_the_whole_key_unless_every_row_is_kept() {
    let random = || Some(Partitioning::new(PartitionMethod::Random, Vec::new(), 4));
    assert_eq!(deciding(&schema(Duplicates::Last, random())), ["Host", "rack", "ts"]);
    assert!(deciding(&schema(Duplicates::All, random())).is_empty());
}

#[test]
fn the_default_is_the_first_tag_and_gives_way_to_a_declaration() {
    let default = schema(Duplicates::Last, None).partitioned_by_default(12);
    assert_eq!((deciding(&default), default.shards()), (vec!["Host"], 12));
    let by_rack = Partitioning::new(PartitionMethod::Key, vec!["RACK".into()], 1);
    let declared = schema(Duplicates::Last, Some(by_rack)).partitioned_by_default(12);
    assert_eq!((deciding(&declared), declared.shards()), (vec!["rack"], 1));
}
