use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::{ColumnSpec, TableSchema};

use crate::support::{assert_has, file, table};

fn readings() -> TableSchema {
    let columns = vec![
        ColumnSpec::new("ts", DataType::Timestamp(TimeUnit::Millisecond, None)),
        ColumnSpec::tag("zip", DataType::Utf8),
        ColumnSpec::new("n", DataType::Int8),
        ColumnSpec::new("price", DataType::Decimal128(5, 2)),
        ColumnSpec::new("ok", DataType::Boolean),
        ColumnSpec::new("v", DataType::Float32),
    ];
    table(columns, Some("ts"))
}

#[test]
fn values_are_read_towards_the_tables_types() {
    let imported = file("ZIP,ts,n,price,ok\n1.50,1000,007,1.5,yes\n2024-01-15,2024-01-15,12.0,-1e1,0\n")
        .into_table(&readings())
        .ok();
    assert_eq!(imported.columns(), "zip STRING, ts TIMESTAMP, n TINYINT, price DECIMAL(5, 2), ok BOOLEAN");
    assert_eq!(
        imported.rows(),
        ["1.50|1970-01-01T00:00:01|7|1.50|true", "2024-01-15|2024-01-15T00:00:00|12|-10.00|false"]
    );
}

#[test]
fn a_value_that_would_change_names_its_line_and_column() {
    let cases = [
        ("n", "1.5", "not a whole number"),
        ("n", "128", "does not fit TINYINT"),
        ("n", "many", "not a number"),
        ("price", "0.125", "more decimals"),
        ("price", "1000", "does not fit DECIMAL(5, 2)"),
        ("ok", "2", "not true or false"),
        ("v", "1e39", "does not fit FLOAT"),
    ];
    for (column, cell, reason) in cases {
        let job = file(format!("ts,{column}\n1,1\n2,{cell}\n")).into_table(&readings());
        job.fails_with(&[&format!("f1, line 3, column '{column}': '{cell}'"), reason]);
    }
    file("ts,n\n1,1\n,2\n").into_table(&readings()).fails_with(&["line 3, column 'ts'", "cannot be NULL"]);
    file("ts,n\n1,oops\n2,2\n3,3\n").into_table(&readings()).fails_with(&["line 2, column 'n'"]);
    file("ts,n\nwhen,oops\n2,2\n3,3\n").into_table(&readings()).fails_with(&["line 2, column 'ts'"]);
}

#[test]
fn columns_must_be_the_tables() {
    file("ts,prize\n1,1\n").into_table(&readings()).fails_with(&["f1", "'prize'", "did you mean 'price'?"]);
    file("n\n1\n").into_table(&readings()).fails_with(&["'ts' is missing"]);
    file("ts,n,N\n1,1,1\n").into_table(&readings()).fails_with(&["both stand for 'n'"]);
    assert_eq!(file("ts,n\n").into_table(&readings()).ok().rows().len(), 0);
}

#[test]
fn a_file_without_a_header_fills_the_columns_in_order() {
    let imported = file("2024-01-15,a,1,2,true,3\n").into_table(&readings()).ok();
    assert_eq!(imported.rows(), ["2024-01-15T00:00:00|a|1|2.00|true|3.0"]);
}

#[test]
fn finer_times_are_rounded_down_and_counted() {
    let imported = file("ts\n1969-12-31 23:59:59.9995\n").into_table(&readings()).ok();
    assert_eq!(imported.rows(), ["1969-12-31T23:59:59.999"]);
    assert_has(&imported.warnings, "rounded down 1 time");
}

#[test]
fn integers_count_in_the_columns_unit_unless_an_import_created_it_from_another() {
    let seconds = "ts\n1706733000\n";
    let counted = file(seconds).into_table(&readings()).ok();
    assert_eq!(counted.rows(), ["1970-01-20T18:05:33"]);
    assert_has(&counted.warnings, "--time-unit s");
    assert_eq!(file(seconds).with("time-unit", "s").into_table(&readings()).ok().rows(), ["2024-01-31T20:30:00"]);
    assert_eq!(file(seconds).into_table(&file(seconds).ok().table()).ok().rows(), ["2024-01-31T20:30:00"]);
}

#[test]
fn options_for_a_new_table_say_that_they_have_no_effect() {
    assert_has(&file("ts\n1\n").with("tags", "n").into_table(&readings()).ok().warnings, "--tags has no effect");
}
