use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{Int8Type, Int32Type, IntervalMonthDayNano};
use serde_json::{Value, json};
use tickwell_formats::{Exporter, OutputFormat};

use crate::support::{batch, export, file};

fn text(format: OutputFormat, batch: &RecordBatch) -> String {
    String::from_utf8(export(format, batch)).unwrap()
}

fn json_values(array: impl Array + 'static) -> Value {
    let lines = text(OutputFormat::JsonLines, &batch([("v", Arc::new(array) as _)]));
    lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["v"].take()).collect()
}

#[test]
fn the_json_document_has_columns_rows_and_warnings() {
    let one = || Arc::new(Int32Array::from(vec![Some(1), None])) as ArrayRef;
    let rows = batch([("a", one()), ("a", one()), ("a_2", Arc::new(StringArray::from(vec!["\"\n", ""])))]);
    let mut exporter = Exporter::new(OutputFormat::Json, rows.schema()).unwrap();
    let bytes = [exporter.write(&rows).unwrap(), exporter.finish(&["careful".to_owned()]).unwrap()].concat();
    let expected = json!({
        "columns": [{"name": "a", "type": "INT"}, {"name": "a_3", "type": "INT"}, {"name": "a_2", "type": "STRING"}],
        "rows": [{"a": 1, "a_3": 1, "a_2": "\"\n"}, {"a": null, "a_3": null, "a_2": ""}],
        "warnings": ["careful"],
    });
    assert_eq!(serde_json::from_slice::<Value>(&bytes).unwrap(), expected);
}

#[test]
fn every_value_is_valid_json() {
    let floats = Float64Array::from(vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 1e300, 0.1]);
    assert_eq!(json_values(floats), json!(["NaN", "Infinity", "-Infinity", 1e300, 0.1]));
    assert_eq!(json_values(Float32Array::from(vec![0.1])), json!([0.1]));
    assert_eq!(json_values(BinaryArray::from(vec![&[0u8, 255][..]])), json!(["\\x00ff"]));
    assert_eq!(json_values(NullArray::new(1)), json!([null]));
    assert_eq!(json_values(DictionaryArray::<Int8Type>::from_iter([Some("a"), None])), json!(["a", null]));
    assert_eq!(json_values(Time64NanosecondArray::from(vec![1_500_000_000])), json!(["00:00:01.500"]));
    assert_eq!(json_values(DurationSecondArray::from(vec![90])), json!(["PT90S"]));
    let lists = LargeListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), None, Some(vec![])]);
    assert_eq!(json_values(lists), json!([[1, null], null, []]));
    let mut map = MapBuilder::new(None, Int32Builder::new(), Date32Builder::new());
    map.keys().append_value(7);
    map.values().append_value(-1);
    map.append(true).unwrap();
    assert_eq!(json_values(map.finish()), json!([{"7": "1969-12-31"}]));
}

#[test]
fn decimals_keep_all_their_digits() {
    let decimals = Decimal128Array::from(vec![10i128.pow(30) + 1, -5]).with_precision_and_scale(38, 2).unwrap();
    let lines = text(OutputFormat::JsonLines, &batch([("v", Arc::new(decimals) as _)]));
    assert_eq!(lines, "{\"v\":10000000000000000000000000000.01}\n{\"v\":-0.05}\n");
}

#[test]
fn times_are_rfc_3339_in_utc() {
    let nanos = TimestampNanosecondArray::from(vec![0, -1, 1_000, 500_000_000]).with_timezone("Asia/Tokyo");
    let expected = [
        "1970-01-01T00:00:00Z",
        "1969-12-31T23:59:59.999999999Z",
        "1970-01-01T00:00:00.000001Z",
        "1970-01-01T00:00:00.500Z",
    ];
    assert_eq!(json_values(nanos), json!(expected));
    let extremes = TimestampMillisecondArray::from(vec![i64::MAX, i64::MIN]);
    assert_eq!(json_values(extremes), json!(["+292278994-08-17T07:12:55.807Z", "-292275055-05-16T16:47:04.192Z"]));
}

#[test]
fn csv_quotes_only_what_an_import_would_change() {
    let cells = [Some("plain"), None, Some(""), Some("NA"), Some(" x"), Some("=1+1"), Some(r#"{"k":"x,y"}"#)];
    let rows = batch([
        ("n", Arc::new(Int32Array::from_iter_values(0..7)) as _),
        ("a,b", Arc::new(StringArray::from(cells.to_vec())) as _),
    ]);
    let expected = "n,\"a,b\"\n0,plain\n1,\n2,\"\"\n3,\"NA\"\n4,\" x\"\n5,=1+1\n6,\"{\"\"k\"\":\"\"x,y\"\"}\"\n";
    assert_eq!(text(OutputFormat::Csv, &rows), expected);
    assert_eq!(file(expected).ok().batch.column(1), rows.column(1));
}

#[test]
fn the_spreadsheet_format_runs_no_formula() {
    let rows = batch([
        ("=h", Arc::new(StringArray::from(vec!["=1+1", " @SUM(A1)", "-2", "\t+x"])) as _),
        ("v", Arc::new(Float64Array::from(vec![-1.0, f64::NEG_INFINITY, 0.0, 0.0])) as _),
        ("ts", Arc::new(TimestampSecondArray::from(vec![Some(1), None, None, None])) as _),
    ]);
    let expected = "\u{feff}'=h,v,ts\r\n'=1+1,-1.0,1970-01-01 00:00:01\r\n\"' @SUM(A1)\",'-Infinity,\r\n'-2,0.0,\r\n\"'\t+x\",0.0,\r\n";
    assert_eq!(text(OutputFormat::Spreadsheet, &rows), expected);
}

#[test]
fn an_empty_result_is_a_whole_file() {
    let schema = batch([("v", Arc::new(Int32Array::from(vec![1])) as _)]).schema();
    let empty = |format| Exporter::new(format, Arc::clone(&schema)).unwrap().finish(&[]).unwrap();
    assert_eq!(empty(OutputFormat::Csv), b"v\n");
    assert_eq!(empty(OutputFormat::Json), b"{\"columns\":[{\"name\":\"v\",\"type\":\"INT\"}],\"rows\":[]}\n");
    for format in [OutputFormat::Arrow, OutputFormat::Parquet] {
        assert_eq!(file(empty(format)).ok().columns(), "v INT");
    }
}

#[test]
fn parquet_takes_repeated_names_and_intervals() {
    let interval = || Arc::new(IntervalMonthDayNanoArray::from(vec![IntervalMonthDayNano::new(1, 2, 0)])) as ArrayRef;
    let imported = file(export(OutputFormat::Parquet, &batch([("i", interval()), ("i", interval())]))).ok();
    assert_eq!(imported.columns(), "i STRING, i_2 STRING");
    assert_eq!(imported.rows(), ["1 mons 2 days|1 mons 2 days"]);
}
