use crate::support::{assert_has, column_of, file, second_column};

fn read(cells: &[&str]) -> Vec<String> {
    second_column(&column_of("ts", cells).ok()).1
}

#[test]
fn dates_are_read_in_any_common_spelling() {
    let spellings = [
        "2024-01-31",
        "2024-1-31",
        "2024/01/31",
        "2024.01.31",
        "31/01/2024",
        "1/31/2024",
        "31.01.2024",
        "31.1.2024",
        "31. 1. 2024",
        "31-01-2024",
        "1/31/24",
        "31/01/24",
        "31.01.24",
        "31 Jan 2024",
        "31-JAN-24",
        "31Jan2024",
        "January 31, 2024",
        "Jan. 31st, 2024",
        "Wednesday, 31 January 2024",
        "2024-Jan-31",
        "31. Januar 2024",
        "31 janv. 2024",
        "31 de enero de 2024",
        "2024年1月31日",
        "20240131",
    ];
    for spelling in spellings {
        let imported = column_of("ts", &[&format!("\"{spelling}\"")]).run().unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(second_column(&imported), ("DATE".to_owned(), vec!["2024-01-31".to_owned()]), "{spelling}");
    }
}

#[test]
fn times_are_read_in_any_common_spelling_and_zone() {
    let spellings = [
        "2024-01-31T20:30:00",
        "2024-01-31 20:30",
        "2024-01-31t20:30:00z",
        "2024-01-31 20:30:00,000",
        "20240131T203000Z",
        "20240131 20:30:00",
        "20240131203000",
        "2024-01-31-20.30.00.000000",
        "2024.01.31T20:30:00.000",
        "1/31/2024 8:30 PM",
        "1/31/24, 8:30:00\u{202f}pm",
        "Jan 31, 2024 at 8:30 p.m.",
        "20:30 31/01/2024",
        "31JAN2024:20:30:00",
        "Jan 31 2024 8:30:00:000PM",
        "2024-01-31T21:30:00+01:00",
        "2024-02-01 02:00:00 +0530",
        "2024-01-31 15:30:00-05",
        "2024-01-31 15:30 EST",
        "2024-01-31 21:30:00 UTC+1",
        "2024-01-31 21:30:00 Europe/Paris",
        "2024-01-31T21:30+01:00[Europe/Paris]",
        "Wed, 31 Jan 2024 20:30:00 GMT",
        "Wed Jan 31 21:30:00 CET 2024",
        "Wed Jan 31 20:30:00 +0000 2024",
        "Wed Jan 31 20:30:00 2024",
        "31/Jan/2024:13:30:00 -0700",
        "2024-01-31 20:30:00 +0000 UTC",
        "Wed Jan 31 2024 21:30:00 GMT+0100 (Central European Standard Time)",
        "1706733000",
        "1706733000000",
    ];
    for spelling in spellings {
        assert_eq!(read(&[&format!("\"{spelling}\"")]), ["2024-01-31T20:30:00"], "{spelling}");
    }
}

#[test]
fn the_edges_of_days_and_centuries_are_right() {
    let cells = ["1/31/2024 12:00 AM", "1/31/2024 12:00 PM", "1/31/2024 24:00", "1/31/69 0:00", "1/31/68"];
    let times = [
        "2024-01-31T00:00:00",
        "2024-01-31T12:00:00",
        "2024-02-01T00:00:00",
        "1969-01-31T00:00:00",
        "2068-01-31T00:00:00",
    ];
    assert_eq!(read(&cells), times);
}

#[test]
fn the_unit_keeps_every_digit() {
    let mixed =
        column_of("ts", &["2024-01-31 08:00:00.5", "2024-01-31 08:00:01.25", "2024-01-31 08:00:02.000000"]).ok();
    assert_eq!(mixed.rows(), ["x|2024-01-31T08:00:00.500", "x|2024-01-31T08:00:01.250", "x|2024-01-31T08:00:02"]);
    assert_eq!(second_column(&mixed).0, "TIMESTAMP");
    for (cell, data_type, value) in [
        ("1969-12-31 23:59:59.9999", "TIMESTAMP(6)", "1969-12-31T23:59:59.999900"),
        ("2024-01-31 08:00:00.1234567", "TIMESTAMP(9)", "2024-01-31T08:00:00.123456700"),
        ("1706733000.000001", "TIMESTAMP(6)", "2024-01-31T20:30:00.000001"),
        ("1706733000000000001", "TIMESTAMP(9)", "2024-01-31T20:30:00.000000001"),
    ] {
        assert_eq!(second_column(&column_of("ts", &[cell]).ok()), (data_type.to_owned(), vec![value.to_owned()]));
    }
    let far = column_of("ts", &["9999-12-31 23:59:59.9999999"]).ok();
    assert_eq!(far.rows(), ["x|9999-12-31T23:59:59.999999"]);
    assert_has(&far.warnings, "rounded down 1 time");
}

#[test]
fn day_or_month_first_needs_evidence_or_a_flag() {
    let cells = ["01/01/2024", "01/02/2024"];
    column_of("ts", &cells).fails_with(&[
        "f1, line 3, column 'ts'",
        "'01/02/2024'",
        "--date-order dmy",
        "--date-order mdy",
    ]);
    assert_eq!(column_of("ts", &cells).with("date-order", "mdy").ok().rows()[1], "x|2024-01-02");
    assert_eq!(read(&["01/02/2024", "13/02/2024"]), ["2024-02-01", "2024-02-13"]);
    assert_eq!(read(&["01.02.2024"]), ["2024-02-01"]);
    assert_eq!(file("a,b\n01/02/2024,02/13/2024\n").ok().rows(), ["2024-01-02|2024-02-13"]);
    assert_eq!(file("a\n01/02/2024\n").and("a\n13/02/2024\n").ok().rows(), ["2024-02-01", "2024-02-13"]);
    column_of("ts", &["13/02/2024", "02/14/2024"]).fails_with(&["line 3", "'02/14/2024'", "'13/02/2024' on line 2"]);
    column_of("ts", &["13/02/2024"]).with("date-order", "mdy").fails_with(&["line 2", "'13/02/2024'"]);
}

#[test]
fn a_two_digit_year_may_come_first() {
    column_of("ts", &["24/01/15", "24/01/16"]).fails_with(&["--date-order ymd"]);
    column_of("ts", &["24-01-15"]).fails_with(&["--date-order ymd"]);
    assert_eq!(column_of("ts", &["24-01-15"]).with("date-order", "ymd").ok().rows(), ["x|2024-01-15"]);
    assert_eq!(read(&["15-01-24", "16-01-24"]), ["2024-01-15", "2024-01-16"]);
}

#[test]
fn local_times_follow_the_given_zone() {
    let paris = |cells| column_of("ts", cells).with("timezone", "Europe/Paris");
    let imported = paris(&["2024-01-15 12:00", "2024-07-15 12:00", "2024-07-15 12:00Z", "2024-10-27 02:30"]).ok();
    let times = ["2024-01-15T11:00:00", "2024-07-15T10:00:00", "2024-07-15T12:00:00", "2024-10-27T00:30:00"];
    assert_eq!(second_column(&imported).1, times);
    assert_has(&imported.warnings, "1 time fell in the hour that clocks repeat");
    paris(&["2024-03-31 02:30"]).fails_with(&["line 2", "does not exist in Europe/Paris"]);
    assert_eq!(paris(&["2024-01-15"]).ok().rows(), ["x|2024-01-15"]);
}

#[test]
fn an_abbreviation_of_several_zones_needs_the_zone() {
    let job = || column_of("ts", &["2024-01-15 12:00 CST"]);
    job().fails_with(&["line 2", "CST", "--timezone"]);
    assert_eq!(job().with("timezone", "America/Chicago").ok().rows(), ["x|2024-01-15T18:00:00"]);
    assert_eq!(job().with("timezone", "Asia/Shanghai").ok().rows(), ["x|2024-01-15T04:00:00"]);
}

#[test]
fn a_bad_date_in_the_time_column_is_an_error() {
    let cells = ["2024-01-15", "2024-02-30", "2024-03-01"];
    column_of("ts", &cells).fails_with(&["f1, line 3, column 'ts'", "'2024-02-30'", "--time-column none"]);
    assert_eq!(second_column(&column_of("ts", &cells).with("time-column", "none").ok()).0, "STRING");
    assert_has(&column_of("ts", &["week 3"]).ok().warnings, "'week 3' is not a date");
    file("ts,v\nsoon,1\n2024-01-15,2\n2024-01-16,3\n").fails_with(&["line 2", "'soon'"]);
}

#[test]
fn numbers_are_times_only_when_name_and_range_say_so() {
    assert_has(&column_of("created_at", &["1706733000"]).ok().notes, "is read as seconds since 1970");
    for (name, cell) in [("bytes", "1706733000"), ("response_time", "1706733000"), ("ts", "1000"), ("date", "20241301")]
    {
        assert_eq!(second_column(&column_of(name, &[cell]).ok()).0, "BIGINT", "{name}");
    }
    column_of("n", &["1000"]).with("time-column", "n").fails_with(&["--time-unit"]);
    assert_eq!(
        column_of("n", &["-1"]).with("time-column", "n").with("time-unit", "s").ok().rows(),
        ["x|1969-12-31T23:59:59"]
    );
    assert_has(&column_of("day", &["45306"]).ok().warnings, "--time-unit excel");
    assert_eq!(
        column_of("ts", &["45306.3541666667"]).with("time-unit", "excel").ok().rows(),
        ["x|2024-01-15T08:30:00"]
    );
}

#[test]
fn codes_that_resemble_dates_stay_text() {
    for cell in ["2011-12", "2024-01-15-001", "2024-01-15-12", "12:30", "May", "1 2 2024", "2024-01-15 10:00 sharp"] {
        assert_eq!(second_column(&column_of("code", &[cell]).ok()), ("STRING".to_owned(), vec![cell.to_owned()]));
    }
    assert_eq!(column_of("month", &["2011-12", "Jan 2012"]).ok().rows(), ["x|2011-12-01", "x|2012-01-01"]);
}
