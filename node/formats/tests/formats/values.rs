use tickwell_formats::ImportOptions;

use crate::support::{assert_has, column_of, file, second_column};

#[test]
fn columns_get_the_type_that_keeps_their_values() {
    let cases: &[(&[&str], &str, &[&str])] = &[
        (&["1", "-2", "+3", "0", "\"4\""], "BIGINT", &["1", "-2", "3", "0", "4"]),
        (&["9223372036854775807", "-9223372036854775808"], "BIGINT", &["9223372036854775807", "-9223372036854775808"]),
        (&["18446744073709551615", "1"], "UINT64", &["18446744073709551615", "1"]),
        (&["18446744073709551616", "1"], "STRING", &["18446744073709551616", "1"]),
        (&["9007199254740993", "0.5"], "STRING", &["9007199254740993", "0.5"]),
        (&["1", ".5", "2.", "1e3", "-2.5E-01", "-inf"], "DOUBLE", &["1.0", "0.5", "2.0", "1000.0", "-0.25", "-inf"]),
        (&["1e999", "1"], "STRING", &["1e999", "1"]),
        (&["00123", "10001"], "STRING", &["00123", "10001"]),
        (&["+4930123456"], "STRING", &["+4930123456"]),
        (&["192.168.100.200"], "STRING", &["192.168.100.200"]),
        (&["1.2.10", "3.1.12"], "STRING", &["1.2.10", "3.1.12"]),
        (&["\"1,234.5\"", "\"12,000\"", "\"1,23,456\""], "DOUBLE", &["1234.5", "12000.0", "123456.0"]),
        (&["\"1.234,5\"", "12.000", "\"-0,25\""], "DOUBLE", &["1234.5", "12000.0", "-0.25"]),
        (&["1\u{a0}234", "1'000'000", "12 345"], "BIGINT", &["1234", "1000000", "12345"]),
        (&["\u{2212}1", "(2)", "3-", "\u{ff14}\u{ff12}"], "BIGINT", &["-1", "-2", "-3", "42"]),
        (&["$1.50", "\"-$1,200.00\"", "($3)"], "DOUBLE", &["1.5", "-1200.0", "-3.0"]),
        (&["\"1,50\u{a0}€\""], "DOUBLE", &["1.5"]),
        (&["$1", "£2"], "STRING", &["$1", "£2"]),
        (&["(1)", "(2)"], "STRING", &["(1)", "(2)"]),
        (&["1.5", "\"2,5\""], "STRING", &["1.5", "2,5"]),
        (&["TRUE", "false", "NA"], "BOOLEAN", &["true", "false", "∅"]),
        (&["08:30:00", "1:05:09.5 PM"], "TIME", &["08:30:00", "13:05:09.500"]),
        (&["1", "NA", "null", "-", "#N/A", "\"\"", "NaN"], "BIGINT", &["1", "∅", "∅", "∅", "∅", "∅", "∅"]),
        (&["1", "\"NaN\""], "DOUBLE", &["1.0", "NaN"]),
        (&["Ann", "NULL", "\"NULL\"", "None", "-", "\\N"], "STRING", &["Ann", "∅", "NULL", "None", "-", "∅"]),
    ];
    for (cells, data_type, values) in cases {
        let (found_type, found) = second_column(&column_of("v", cells).ok());
        assert_eq!(
            (found_type.as_str(), found),
            (*data_type, values.iter().map(|v| v.to_string()).collect()),
            "{cells:?}"
        );
    }
}

#[test]
fn a_late_row_widens_a_type() {
    let rows = "1,2,3\n".repeat(200_000);
    let imported = file(format!("a,b,c\n{rows}1.5,about 2,003\n")).ok();
    assert_eq!(imported.columns(), "a DOUBLE, b STRING, c STRING");
    assert_eq!(imported.rows()[199_999..], ["1.0|2|3", "1.5|about 2|003"]);
    assert_has(&imported.warnings, "column 'b' is text, because 'about 2' is not a number (f1, line 200002)");
}

#[test]
fn a_lone_separator_before_three_digits_needs_evidence_or_a_flag() {
    column_of("v", &["5", "\"1,234\""]).fails_with(&[
        "f1, line 3, column 'v'",
        "'1,234' is ambiguous",
        "--decimal-separator",
    ]);
    file("id;v\nx;1.234\n").fails_with(&["'1.234' is ambiguous"]);
    assert_eq!(column_of("v", &["\"1,234\""]).with("decimal-separator", "point").ok().rows(), ["x|1234"]);
    assert_eq!(column_of("v", &["\"1,234\""]).with("decimal-separator", "comma").ok().rows(), ["x|1.234"]);
    assert_eq!(column_of("v", &["1.234"]).ok().rows(), ["x|1.234"]);
    assert_eq!(file("a;b;c\n0,5;1,234;1.234\n").ok().rows(), ["0.5|1.234|1234"]);
    assert_eq!(file("a;b;c\n0.5;1,234;1.234\n").ok().rows(), ["0.5|1234|1.234"]);
    assert_eq!(file("a,ids\n0.5,\"1,10\"\n").ok().rows(), ["0.5|1,10"]);
}

#[test]
fn na_among_text_is_null_only_where_the_file_uses_it_so() {
    let imported = file("country,plane,delay\nDE,N14228,NA\nNA,NA,3\n").ok();
    assert_eq!(imported.rows(), ["DE|N14228|∅", "NA|∅|3"]);
    assert_has(&imported.notes, "'NA' in column 'country' is kept as text");
    assert_has(&imported.notes, "read 'NA' as NULL in 'plane', 'delay'");
    assert_eq!(file("name,v\nNA,1\nBob,2\n").ok().rows(), ["NA|1", "Bob|2"]);
}

#[test]
fn given_null_values_replace_the_usual_ones() {
    let text = "name,v\nNA,-999\nNULL,NaN\nBob,2\n";
    assert_eq!(file(text).with("null-values", "NA,-999").ok().rows(), ["∅|∅", "NULL|NaN", "Bob|2.0"]);
    assert_eq!(file(text).with("null-values", "none").ok().rows(), ["NA|-999.0", "NULL|NaN", "Bob|2.0"]);
}

#[test]
fn a_spreadsheets_errors_are_null_with_a_warning() {
    let imported = column_of("v", &["1", "#DIV/0!"]).ok();
    assert_eq!(imported.rows(), ["x|1", "x|∅"]);
    assert_has(&imported.warnings, "'#DIV/0!'");
}

#[test]
fn given_types_replace_inferred_ones() {
    let imported = file("zip,price,n\n10001,1.5,007\n").with("types", "ZIP=string, price=DECIMAL(12,2),n=INT").ok();
    assert_eq!(imported.columns(), "zip STRING, price DECIMAL(12, 2), n INT");
    assert_eq!(imported.rows(), ["10001|1.50|7"]);
    file("price\n1\n").with("types", "prize=INT").fails_with(&["--types", "did you mean 'price'?"]);
}

#[test]
fn bad_options_are_named() {
    let message = |name, value| ImportOptions::default().set(name, value).unwrap_err().to_string();
    assert_has(&message("date_ordre", "dmy"), "did you mean 'date-order'?");
    for (name, _) in
        ImportOptions::NAMES.iter().filter(|(name, _)| !["time-column", "tags", "null-values"].contains(name))
    {
        assert_has(&message(name, "bogus"), &format!("import option {name}: 'bogus'"));
    }
}

#[test]
fn messages_do_not_pass_on_terminal_escapes() {
    file("a,b\n1,2\n3,4,\u{1b}[31m\n").fails_with(&["'\\u{1b}[31m'"]);
}
