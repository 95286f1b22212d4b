use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use tickwell_model::*;

fn sensors() -> TableSchema {
    let columns = vec![
        ColumnSpec::tag("Host", DataType::LargeUtf8),
        ColumnSpec::new("ts", DataType::Timestamp(TimeUnit::Second, Some("UTC".into()))),
        ColumnSpec::new("v", DataType::Float64),
    ];
    TableSchema::new(TableSpec {
        columns,
        time_column: Some("TS".into()),
        options: TableOptions::new(Duplicates::Last),
    })
    .unwrap()
}

#[test]
fn declared_types_become_stored_ones() {
    let schema = sensors();
    assert_eq!(
        schema.columns().iter().map(|column| types::sql_name(&column.data_type)).collect::<Vec<_>>(),
        ["STRING", "TIMESTAMP", "DOUBLE"]
    );
    assert!(!schema.time_column().unwrap().nullable);
    assert_eq!(schema.position("host").unwrap(), 0);
}

#[test]
fn harmful_alterations_are_refused_with_the_reason() {
    let set = |name: &str, value: &str| Alteration::SetOption { name: name.into(), value: value.into() };
    let cases = [
        (Alteration::DropColumn("host".into()), "cannot be dropped"),
        (Alteration::RenameColumn { from: "v".into(), to: "ts".into() }, "already a column"),
        (Alteration::AddColumn(ColumnSpec::new("__seq", DataType::Int64)), "reserved"),
        (Alteration::AddColumn(ColumnSpec::new("a\nb", DataType::Int64)), "control character"),
        (Alteration::AddColumn(ColumnSpec::new("w", DataType::Interval(IntervalUnit::MonthDayNano))), "cannot store"),
        (
            Alteration::AddColumn(ColumnSpec { nullable: false, ..ColumnSpec::new("w", DataType::Int64) }),
            "needs a DEFAULT",
        ),
        (set("update_mode", "APPEND"), "fixed when a table is created"),
        (set("tll", "1d"), "did you mean 'ttl'"),
    ];
    for (alteration, reason) in cases {
        let error = sensors().altered(vec![alteration]).unwrap_err();
        assert!(error.message().contains(reason), "{error}");
    }
}
