use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Int8Type};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_formats::OutputFormat;
use tickwell_model::ColumnSpec;

use crate::support::{batch, export, file, table};

fn readings() -> RecordBatch {
    batch([
        ("ts", Arc::new(TimestampSecondArray::from(vec![0, 60]).with_timezone("+01:00")) as _),
        ("host", Arc::new(DictionaryArray::<Int8Type>::from_iter(["a", "NA"])) as _),
        ("zip", Arc::new(StringViewArray::from(vec!["123", ""])) as _),
        ("n", Arc::new(Int16Array::from(vec![Some(300), None])) as _),
    ])
}

/// Parquet, an Arrow stream, and a compressed Arrow file.
fn encodings(batch: &RecordBatch) -> [Vec<u8>; 3] {
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::LZ4_FRAME)).unwrap();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(batch).unwrap();
    [export(OutputFormat::Parquet, batch), export(OutputFormat::Arrow, batch), writer.into_inner().unwrap()]
}

#[test]
fn declared_types_are_kept_and_keys_are_chosen() {
    for bytes in encodings(&readings()) {
        let imported = file(bytes).ok();
        assert_eq!(imported.columns(), "ts TIMESTAMP, host STRING, zip STRING, n SMALLINT");
        assert_eq!(imported.rows(), ["1970-01-01T00:00:00|a|123|300", "1970-01-01T00:01:00|NA||∅"]);
        assert_eq!((imported.time_column(), imported.tags()), (Some("ts"), vec!["host"]));
    }
}

#[test]
fn strings_and_numbers_can_be_the_time_column() {
    let times: [ArrayRef; 3] = [
        Arc::new(StringArray::from(vec!["2024-01-31 21:30+01:00"])),
        Arc::new(Int64Array::from(vec![1_706_733_000_000])),
        Arc::new(Float64Array::from(vec![1_706_733_000.0])),
    ];
    for array in times {
        let imported = file(export(OutputFormat::Parquet, &batch([("time", array)]))).ok();
        assert_eq!((imported.time_column(), imported.rows()), (Some("time"), vec!["2024-01-31T20:30:00".to_owned()]));
    }
}

#[test]
fn declared_types_unite_with_inferred_ones() {
    let imported = file(export(OutputFormat::Parquet, &readings())).and("ts,n\n2024-01-15 08:00:00.000001,0.5\n").ok();
    assert_eq!(imported.columns(), "ts TIMESTAMP(6), host STRING, zip STRING, n DOUBLE");
    assert_eq!(imported.rows()[2], "2024-01-15T08:00:00.000001|∅|∅|0.5");
    let long = batch([("n", Arc::new(Int64Array::from(vec![1, (1 << 53) + 1])) as _)]);
    file(export(OutputFormat::Arrow, &long)).and("n\n0.5\n").fails_with(&["f1, row 2, column 'n'", "rounded"]);
}

#[test]
fn a_value_that_does_not_fit_names_its_row() {
    let narrow = table(vec![ColumnSpec::new("n", DataType::Int8)], None);
    let wide = batch([("n", Arc::new(Int64Array::from(vec![1, 2, 300])) as _)]);
    file(export(OutputFormat::Parquet, &wide)).into_table(&narrow).fails_with(&["f1, row 3, column 'n'", "300"]);
}

#[test]
fn truncated_files_are_errors() {
    for bytes in encodings(&readings()) {
        for length in [9, bytes.len() - 13] {
            file(&bytes[..length]).fails_with(&["f1", "truncated"]);
        }
    }
}

#[test]
fn damaged_files_never_panic() {
    let mut rng = StdRng::seed_from_u64(2);
    for bytes in encodings(&readings()) {
        let damage = |_| {
            let mut damaged = bytes.clone();
            damaged[rng.random_range(8..bytes.len())] = rng.random();
            file(damaged).run().err()
        };
        let errors: Vec<_> = (0..300).filter_map(damage).collect();
        assert!(errors.len() > 20);
        assert!(errors.iter().all(|error| error.message().contains("f1")), "{errors:?}");
    }
}

#[test]
fn a_deep_parquet_schema_is_refused_before_it_is_built() {
    // Field 2, a list of 100,000 structs, each with an empty name and one child.
    let mut footer = vec![0x29, 0xfc, 0xa0, 0x8d, 0x06];
    footer.extend([0x48, 0x00, 0x15, 0x02, 0x00].repeat(100_000));
    let length = (footer.len() as u32).to_le_bytes();
    file([b"PAR1", &footer[..], &length, b"PAR1"].concat()).fails_with(&["nest at most"]);
}
