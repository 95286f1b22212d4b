//! Tables of other shapes and types than the usual one.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::{ColumnSpec, Duplicates, TableOptions, TableSpec, TimeRange, types};
use tickwell_storage::Engine;

use crate::support::*;

/// Writes `batch`, and expects it back unchanged from memory, from the log and from files.
async fn round_trip(spec: TableSpec, batch: RecordBatch) {
    let folder = tempfile::tempdir().unwrap();
    let mut engine = Engine::open(config(folder.path())).await.unwrap();
    let table = engine.create_table(name("t"), spec).await.unwrap();
    for part in [batch.slice(0, 7), batch.slice(7, batch.num_rows() - 7)] {
        let mut write = table.write();
        write.insert(part).await.unwrap();
        write.commit().await.unwrap();
    }
    for stage in 0..3 {
        let table = engine.table(&name("t")).unwrap();
        for (declared, given) in table.schema().columns().iter().zip(batch.columns()) {
            assert_eq!(
                &column(&table, declared.id),
                &cast(given, &declared.data_type).unwrap(),
                "{}, stage {stage}",
                declared.name
            );
        }
        if stage == 1 {
            table.compact().await.unwrap();
        }
        drop(engine);
        engine = Engine::open(config(folder.path())).await.unwrap();
    }
}

fn numbers(rows: i64) -> ArrayRef {
    Arc::new((0..rows).map(|n| (n % 11 != 0).then_some(n % 100)).collect::<Int64Array>())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_without_keys_keeps_every_type_in_arrival_order() {
    use DataType::*;
    const ROWS: i64 = 3_000;
    let scalars = [
        Boolean,
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float32,
        Float64,
        Utf8,
        Utf8View,
        Binary,
        Date32,
        Time64(TimeUnit::Nanosecond),
        Timestamp(TimeUnit::Microsecond, None),
        Timestamp(TimeUnit::Nanosecond, None),
        Duration(TimeUnit::Nanosecond),
        Decimal128(7, 2),
        Decimal128(30, 4),
        Decimal256(60, 4),
    ];
    let mut arrays: Vec<ArrayRef> = scalars.iter().map(|to| cast(&numbers(ROWS), to).unwrap()).collect();
    let lists = (0..ROWS).map(|n| (n % 5 != 0).then(|| (0..n % 4).map(|item| (item != 1).then_some(item))));
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists));
    let member = |name: &str, array: ArrayRef| (Arc::new(Field::new(name, array.data_type().clone(), true)), array);
    arrays.push(Arc::new(StructArray::from(vec![member("n", numbers(ROWS)), member("items", lists.clone())])));
    let mut maps = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    for n in 0..ROWS {
        maps.keys().append_value("k");
        maps.values().append_value(n);
        maps.append(true).unwrap();
    }
    arrays.extend([lists, Arc::new(maps.finish()) as ArrayRef]);
    arrays.push(Arc::new(Int64Array::from_iter_values((0..ROWS).map(|n| [i64::MIN, i64::MAX, 0][n as usize % 3]))));
    let (spec, batch) = keyless(arrays);
    round_trip(spec, batch).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn any_scalar_can_be_a_tag_and_a_date_the_time() {
    for tag in [
        DataType::Boolean,
        DataType::Int16,
        DataType::Float64,
        DataType::Decimal128(9, 1),
        DataType::Date32,
        DataType::Utf8,
        DataType::Binary,
    ] {
        let tags: ArrayRef = Arc::new((0..300).map(|n| (n >= 100).then_some(n / 100 - 1)).collect::<Int32Array>());
        let days: ArrayRef = Arc::new(Date32Array::from_iter_values((0..300).map(|n| n % 100 - 50)));
        let batch = RecordBatch::try_from_iter([("k", cast(&tags, &tag).unwrap()), ("day", days)]).unwrap();
        let columns = vec![ColumnSpec::tag("k", tag), ColumnSpec::new("day", DataType::Date32)];
        round_trip(
            TableSpec { columns, time_column: Some("day".into()), options: TableOptions::new(Duplicates::Last) },
            batch,
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_key_without_a_time_makes_a_series_of_every_row() {
    let keys: ArrayRef = Arc::new(Int64Array::from_iter_values(0..100_000));
    let batch = RecordBatch::try_from_iter([("id", keys), ("v", numbers(100_000))]).unwrap();
    let columns = vec![ColumnSpec::tag("id", DataType::Int64), ColumnSpec::new("v", DataType::Int64)];
    round_trip(TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::Last) }, batch).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_earliest_and_latest_times_are_ordinary() {
    let (_folder, engine, table) = fresh(Duplicates::Last).await;
    engine.alter_table(&table, option("segment_duration", "1d")).await.unwrap();
    let rows = [row("a", i64::MIN, 1.0), row("a", -1, 2.0), row("a", i64::MAX, 3.0)];
    for _ in 0..2 {
        insert(&table, &rows).await.unwrap();
        assert_eq!(scan(&table.snapshot().unwrap(), TimeRange::ALL, true).unwrap().len(), 3);
        table.compact().await.unwrap();
        assert_eq!(read(&table), rows);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn latest_values_are_read_without_decoding_a_block() {
    let (folder, engine, table) = fresh(Duplicates::Last).await;
    insert(&table, &(0..90_000).map(|at| row(["a", "b", "c"][at as usize % 3], at, at as f64)).collect::<Vec<_>>())
        .await
        .unwrap();
    engine.close().await.unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let expected = [row("a", 89_997, 89_997.0), row("b", 89_998, 89_998.0), row("c", 89_999, 89_999.0)];
    assert_eq!(latest(&engine.table(&name("t")).unwrap().snapshot().unwrap(), TimeRange::ALL), expected);
    assert_eq!(engine.stats().cache_misses, 2, "the footer and the layout");
}

/// Each shape suits another encoding, and each changes part-way, so that later blocks do not suit the one chosen.
#[tokio::test(flavor = "multi_thread")]
async fn numbers_of_every_shape_keep_their_bits() {
    let mut rng = StdRng::seed_from_u64(5);
    let shapes: [fn(&mut StdRng, u64) -> u64; 6] = [
        |rng, _| rng.random(),
        |rng, _| f64::from(rng.random_range(0..100)).to_bits(),
        |rng, _| (f64::from(rng.random_range(0..3000)) / 100.0).to_bits(),
        |rng, row| row * 1000 + rng.random_range(0..3),
        |rng, row| rng.random::<u64>() >> (row / 128 % 64),
        |rng, _| [f64::NAN, -0.0, 0.0, f64::INFINITY][rng.random_range(0..4)].to_bits(),
    ];
    for rows in [9, 129, 32_768 + 1, 70_003] {
        let mut arrays: Vec<ArrayRef> = Vec::new();
        for (shape, null_share) in (0..shapes.len()).flat_map(|shape| [(shape, 0.0), (shape, 0.3)]).chain([(0, 1.0)]) {
            let value = |row: u64| {
                Some(shapes[(shape + row as usize / 32_768) % shapes.len()](&mut rng, row))
                    .filter(|_| !rng.random_bool(null_share))
            };
            let bits: Vec<Option<u64>> = (0..rows).map(value).collect();
            arrays.push(Arc::new(bits.iter().map(|bits| bits.map(f64::from_bits)).collect::<Float64Array>()));
            arrays.push(Arc::new(bits.iter().map(|bits| bits.map(|bits| bits as i64)).collect::<Int64Array>()));
            arrays.push(Arc::new(UInt64Array::from(bits)));
        }
        let (spec, batch) = keyless(arrays);
        round_trip(spec, batch).await;
    }
}

fn keyless(arrays: Vec<ArrayRef>) -> (TableSpec, RecordBatch) {
    let batch =
        RecordBatch::try_from_iter(arrays.into_iter().enumerate().map(|(at, array)| (format!("c.{at}"), array)))
            .unwrap();
    let columns =
        batch.schema().fields().iter().map(|field| ColumnSpec::new(field.name(), field.data_type().clone())).collect();
    (TableSpec { columns, time_column: None, options: TableOptions::new(Duplicates::All) }, batch)
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_are_skipped_by_their_statistics_unless_they_hide_older_rows() {
    let (_folder, _engine, table) = fresh(Duplicates::Last).await;
    let mut rising: Vec<Row> = (0..200_000).map(|ts| row("a", ts, ts as f64)).collect();
    rising[5].v = Some(f64::NAN);
    for rows in [rising, vec![row("b", 0, 1e9)], vec![row("b", 0, 0.0)]] {
        insert(&table, &rows).await.unwrap();
        table.flush().await.unwrap();
    }
    let snapshot = table.snapshot().unwrap();
    let (set, v) = (snapshot.series(TimeRange::ALL).unwrap(), id(&snapshot, "v"));
    let mut reader = set.reader(&[v], false).unwrap();
    reader.skip_blocks(v, Arc::new(|extremes| extremes.as_primitive::<Float64Type>().value(1) > 199_990.0));
    let mut values = [Vec::new(), Vec::new()];
    for (series, values) in values.iter_mut().enumerate() {
        reader.seek(series, TimeRange::ALL).unwrap();
        while let Some(run) = reader.next_run().unwrap() {
            values.extend_from_slice(&run.columns[0].as_primitive::<Float64Type>().values()[run.rows]);
        }
    }
    assert!(values[0].len() <= 2 * 32_768 && values[0][5].is_nan() && values[0].last() == Some(&199_999.0));
    assert_eq!(values[1], [0.0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_deepest_types_and_any_field_metadata_can_be_read_back() {
    let nest =
        |wrap: &dyn Fn(ArrayRef) -> ArrayRef| (0..types::MAX_TYPE_DEPTH).fold(numbers(20), |inner, _| wrap(inner));
    let field = |name: &str, array: &ArrayRef| Arc::new(Field::new(name, array.data_type().clone(), true));
    let ones = || OffsetBuffer::from_lengths([1; 20]);
    let map = |inner: ArrayRef| {
        let keys: ArrayRef = Arc::new(Int64Array::from_iter_values(0..20));
        let key = Arc::new(Field::new("key", DataType::Int64, false));
        let pairs = StructArray::from(vec![(key, keys), (field("value", &inner), inner)]);
        let entries = Arc::new(Field::new("entries", pairs.data_type().clone(), false));
        Arc::new(MapArray::new(entries, ones(), pairs, None, false)) as ArrayRef
    };
    let (mut spec, batch) = keyless(vec![
        nest(&|inner| Arc::new(ListArray::new(field("item", &inner), ones(), inner, None))),
        nest(&|inner| Arc::new(StructArray::from(vec![(field("", &inner), inner)]))),
        nest(&map),
        Arc::new(StructArray::from(vec![(field("twin", &numbers(20)), numbers(20)); 2])),
        numbers(20),
        numbers(20),
        numbers(20),
    ]);
    for (column, extension) in spec.columns[4..].iter_mut().zip(["arrow.uuid", "arrow.json", "arrow.parquet.variant"]) {
        column.metadata.insert("ARROW:extension:name".into(), extension.into());
    }
    round_trip(spec, batch).await;
}
