use crate::support::{assert_has, file};

const COLUMNS: &str = "day DATE, host STRING, v DOUBLE";
const ROWS: [&str; 2] = ["2024-01-15|a|1.5", "2024-01-16|b|2.5"];

#[test]
fn ways_of_saving_one_table_read_alike() {
    let plain = "day,host,v\n2024-01-15,a,1.5\n2024-01-16,b,2.5\n";
    let variants = [
        plain.to_owned(),
        plain.trim_end().to_owned(),
        plain.replace('\n', "\r\n"),
        plain.replace('\n', "\r"),
        plain.replace('\n', "\r\r\n"),
        plain.replace('\n', "\n\n  \n,,\n"),
        plain.replace('\n', ",\n"),
        plain.replace('\n', ",,,\n"),
        plain.replace("5\n", "5,\n"),
        plain.replace("v\n", "v,\n"),
        plain.replace(',', ";"),
        plain.replace(',', ";").replace('.', ","),
        plain.replace(',', "\t"),
        plain.replace(',', " | "),
        plain.replace(',', ", "),
        format!("\"{}\"", plain.trim_end().replace(',', "\",\"").replace('\n', "\"\n\"")),
        format!("sep=;\n{}", plain.replace(',', ";")),
        format!("\u{feff}{plain}"),
        format!("Sensor report\n{plain}"),
        format!("Sensor report, January\n\n{plain}"),
        format!("Report\nby us\nfor them\n2024-02-01\n{plain}"),
        format!("Sensor report,,\n,,\n{plain}"),
        format!("Where,,Values\n{plain}"),
        format!("station,Berlin,DE\nlatitude,52.5,N\n{plain}"),
        format!("2024-02-01,Exported,by us\n{plain}"),
        format!("latitude,longitude\n52.5,13.4\n\n{plain}"),
        format!("# Exported 2024-02-01, by \"us\n# a,b,c\n{plain}"),
        format!("# {plain}"),
        format!("```csv\n{plain}```\n"),
        format!("{plain}# the end\n\u{1a}"),
        format!("{plain}Total,,4.0\n"),
        plain.replace("v\n", "v\n,,m/s\n"),
        plain.replace("v\n", "v\n,,-\n"),
        plain.replace("v\n", "v\nTS,,Deg C\n,,Avg\n"),
        plain.replace("1.5\n", "1.5\nday,host,v\n"),
    ];
    for variant in variants {
        let imported = file(&variant).run().unwrap_or_else(|error| panic!("{variant:?}: {error}"));
        assert_eq!(
            (imported.columns().as_str(), imported.rows()),
            (COLUMNS, ROWS.map(String::from).to_vec()),
            "{variant:?}"
        );
    }
}

#[test]
fn every_skipped_line_is_reported() {
    let imported =
        file("Report\nday,v\n,kg\n2024-01-15,1\n\n# note\nday,v\n2024-01-16,2\n2024-01-17,3\nTotal,6\n").ok();
    assert_eq!(imported.rows(), ["2024-01-15|1", "2024-01-16|2", "2024-01-17|3"]);
    assert_has(&imported.notes, "the table starts on line 2; skipped 1 line above it, from 'Report'");
    assert_has(&imported.notes, "1 empty row, starting on line 5");
    for warning in [
        "units on line 3",
        "comment line, starting on line 6",
        "header, starting on line 7",
        "totals row, starting on line 10",
    ] {
        assert_has(&imported.warnings, warning);
    }
}

#[test]
fn first_rows_with_missing_or_odd_values_are_data() {
    assert_eq!(file("host,v\na,NA\nb,\nc,1\nd,2\n").ok().rows(), ["a|∅", "b|∅", "c|1", "d|2"]);
    assert_eq!(file("host,v\na,low\nb,1\nc,2\nd,3\n").ok().rows(), ["a|low", "b|1", "c|2", "d|3"]);
    assert_eq!(file(",code\n0,AB\n1,7\n2,8\n3,9\n").ok().rows(), ["0|AB", "1|7", "2|8", "3|9"]);
    assert_eq!(file("n,v\n1,1\n#2,2\n3,3\n4,4\n").ok().rows(), ["1|1", "#2|2", "3|3", "4|4"]);
    assert_eq!(file("a,b\n$5,low\n1,2\n3,4\n5,6\n").ok().rows().len(), 4);
    assert_eq!(file("host,v\n#1,5\nTotal,6\n").ok().rows(), ["#1|5", "Total|6"]);
    assert_eq!(file("day,host,v\n,a,NA\n2024-01-15,b,1\n2024-01-16,b,1\n").ok().rows().len(), 3);
}

#[test]
fn quotes_hold_separators_quotes_and_line_breaks() {
    let imported =
        file("id,note\n1,\"a,b\"\n2,\"say \"\"hi\"\"\"\n3,\"two\r\nlines\"\n4,\" padded \"\n5,5\" pipe\n6,\"\"\n7,\n")
            .ok();
    assert_eq!(imported.rows(), ["1|a,b", "2|say \"hi\"", "3|two\r\nlines", "4| padded ", "5|5\" pipe", "6|", "7|∅"]);
    assert_eq!(file("id,note\n1,\"say \\\"hi\\\" C:\\\\\"\n").ok().rows(), ["1|say \"hi\" C:\\"]);
    assert_eq!(file("id,path\n1,\"C:\\\"\n2,\"D:\\\"\n").ok().rows(), ["1|C:\\", "2|D:\\"]);
    assert_eq!(file("id\tname\n1\t\"Big\" Jim\n").with("quote", "none").ok().rows(), ["1|\"Big\" Jim"]);
}

#[test]
fn stray_quotes_are_errors_at_their_line() {
    file("id,note\n1,\"a\nb\"\n2,\"open\n3,c\n").fails_with(&["f1, line 4, column 'note'", "never closed"]);
    file("id,note\n1,a\n2,\"b\"c\n").fails_with(&["f1, line 3, column 'note'", "--quote none"]);
}

#[test]
fn ragged_rows_are_errors_and_never_titles() {
    file("a,b,c\n1,2,3\n4,5\n").fails_with(&["f1, line 3", "2 fields", "column 'c' is missing", "--ragged-rows"]);
    file("a,b\n1,2\n3,4,5\n").fails_with(&["f1, line 3", "3 fields", "'5'"]);
    file("a,b,c\n1,2,3\n4,5\n6,7\n8,9\n").fails_with(&["line 3"]);
    file("a,b\n1,2,3\n4,5,6\n").fails_with(&["line 2"]);
    file("a,b\nx,y,z\nq,r,s\n").fails_with(&["line 2"]);
    file("v\n1,5\n2,5\n").fails_with(&["line 2", "--delimiter"]);
    // The decimal comma in line 3 would put 5 in the note, and leave only an empty field over.
    file("id,v,note\n1,2,\n2,1,5,\n3,4,\n").fails_with(&["line 3"]);
}

#[test]
fn ragged_rows_can_be_padded_or_skipped() {
    let padded = file("a,b,c\n1,2,3\n4,5\n7,8,9\n").with("ragged-rows", "pad").ok();
    assert_eq!(padded.rows(), ["1|2|3", "4|5|∅", "7|8|9"]);
    assert_has(&padded.warnings, "padded 1 ragged row, starting on line 3");
    assert_eq!(file("a,b\n1,2\n3,4,5\n6,7\n(2 rows)\n").with("ragged_rows", "skip").ok().rows(), ["1|2", "6|7"]);
}

#[test]
fn a_missing_header_is_noticed() {
    let imported = file("2024-01-15,a,1.5\n2024-01-16,b,2.5\n").ok();
    assert_eq!(imported.columns(), "column_1 DATE, column_2 STRING, column_3 DOUBLE");
    assert_eq!(imported.rows(), ROWS);
    assert_has(&imported.notes, "has no header");
    assert_eq!(file("1,5;2,5\n3,5;4,5\n").ok().rows(), ["1.5|2.5", "3.5|4.5"]);
    assert_eq!(file("a,b\nc,d\n").with("header", "false").ok().rows(), ["a|b", "c|d"]);
    assert_eq!(file("7,9\n1,5\n").with("header", "true").ok().columns(), "7 BIGINT, 9 BIGINT");
}

#[test]
fn headers_may_hold_numbers() {
    assert_eq!(file("time,1,2\n2024-01-15,5,6\n").ok().columns(), "time DATE, 1 BIGINT, 2 BIGINT");
    assert_eq!(file("land,2023,2024\nDE,5,9\nFR,7,3\n").ok().columns(), "land STRING, 2023 BIGINT, 2024 BIGINT");
    assert_eq!(file("PAR1,PAR2\n1,2\n").ok().columns(), "PAR1 BIGINT, PAR2 BIGINT");
    assert_eq!(file("[id],[v]\n1,2\n").ok().columns(), "[id] BIGINT, [v] BIGINT");
}

#[test]
fn header_names_are_made_usable() {
    let long = "é".repeat(200);
    let imported = file(format!(",a,a,a_2,A,__seq,\"x\ny\",{long}\n1,2,3,4,5,6,7,8\n")).ok();
    let names: Vec<_> = imported.table().columns().iter().map(|column| column.name.clone()).collect();
    assert_eq!(names, ["column_1", "a", "a_3", "a_2", "A", "__seq_2", "x y", &long[..246]]);
    assert_has(&imported.notes, "column 3 is named 'a_3', not 'a'");
}

#[test]
fn options_override_detection() {
    assert_eq!(file("a,b\n1,2\nc,d\n3,4\n").with("skip-rows", "2").ok().columns(), "c BIGINT, d BIGINT");
    assert_eq!(file("a  b\n 1   2 \n").with("delimiter", "space").ok().rows(), ["1|2"]);
    assert_eq!(file("v\n1,5\n").with("delimiter", ";").ok().rows(), ["1.5"]);
    assert_eq!(file("v\n1\n\n2\n").with("empty-rows", "keep").ok().rows(), ["1", "∅", "2"]);
    assert_has(&file("{\"a\":1}").with("delimiter", ";").ok().warnings, "--delimiter has no effect");
}

#[test]
fn rows_that_span_buffers_stay_whole() {
    let rows: String = (0..60_000).map(|id| format!("{id},\"é\"\"\r\n{}\"\r\n", "x".repeat(id % 37))).collect();
    let imported = file(format!("id,note\r\n{rows}")).ok();
    let expected: Vec<_> = (0..60_000).map(|id| format!("{id}|é\"\r\n{}", "x".repeat(id % 37))).collect();
    assert!(imported.rows() == expected);
    file(format!("id,note\r\n{rows}1,2,3\r\n")).fails_with(&["line 120002"]);
}

#[test]
fn rows_and_columns_have_bounds() {
    assert_eq!(file(format!("id,note\n1,{}\n", "x".repeat(3 << 20))).ok().rows()[0].len(), (3 << 20) + 2);
    file(format!("id,note\n1,a\n2,b\n3,\"{}", "x\n".repeat(9 << 20))).fails_with(&["line 4", "longer than 16 MiB"]);
    file(format!("{}c\n{}1\n", "c,".repeat(4096), "1,".repeat(4096))).fails_with(&["more than 4096 columns"]);
    file("a,b\n").fails_with(&["a header but no rows"]);
    file(" \n\n").fails_with(&["f1: the file is empty"]);
}

#[test]
fn files_unite_by_name_and_keep_their_own_conventions() {
    let imported =
        file("day,v\n01/31/2024,1\n").and("V;Day;note\n2,5;29/02/2024 08:00;x\n").and("{\"day\":\"2024-03-01\"}").ok();
    assert_eq!(imported.columns(), "day TIMESTAMP, v DOUBLE, note STRING");
    assert_eq!(imported.rows(), ["2024-01-31T00:00:00|1.0|∅", "2024-02-29T08:00:00|2.5|x", "2024-03-01T00:00:00|∅|∅"]);
    assert_eq!(file("v\n1.50\n").and("v\nlow\n").ok().rows(), ["1.50", "low"]);
}
