use crate::support::{assert_has, file};

#[test]
fn lines_arrays_and_pretty_objects_read_alike() {
    let (a, b) = (r#"{"ts":"2024-01-15T08:30:00Z","v":1}"#, r#"{ "v": 2.5, "ts": "2024-01-15T10:00:00+01:00", }"#);
    let variants = [
        format!("{a}\n{b}\n"),
        format!("\u{feff}{a}\r\n\r\n  \r\n{b}"),
        format!("{a}\r{b}"),
        format!("[{a},{b}]"),
        format!("[\n{a},\n{b},\n]\n").replace(",\"", ",\n\""),
        format!("// readings\n```json\n{a}\n{b}\n```"),
    ];
    for variant in variants {
        let imported = file(&variant).ok();
        assert_eq!(imported.columns(), "ts TIMESTAMP, v DOUBLE", "{variant}");
        assert_eq!(imported.rows(), ["2024-01-15T08:30:00|1.0", "2024-01-15T09:00:00|2.5"]);
    }
}

#[test]
fn strings_stay_strings_and_numbers_keep_their_digits() {
    let imported = file(concat!(
        r#"{"id":"123","ok":"true","word":"NULL","big":123456789012345678901234,"v":NaN,"mixed":1,"s":"\u00e9\n\ud83d\ude42"}"#,
        r#"{"id":"456","ok":"false","word":"","big":1,"v":-Infinity,"mixed":"x","s":null}"#
    ))
    .ok();
    assert_eq!(imported.columns(), "id STRING, ok STRING, word STRING, big STRING, v DOUBLE, mixed STRING, s STRING");
    assert_eq!(imported.rows(), ["123|true|NULL|123456789012345678901234|∅|1|é\n🙂", "456|false||1|-inf|x|∅"]);
    assert_has(&imported.notes, "'id' is text, because its numbers are JSON strings");
    assert_eq!(file(r#"{"v":1.234} {"v":"2.5"} {"v":"n/a"}"#).ok().rows(), ["1.234", "2.5", "∅"]);
}

#[test]
fn a_late_key_is_a_new_column_but_not_the_time_column() {
    let imported = file(format!("{}{{\"ts\":\"2024-01-15\",\"v\":0.5}}", "{\"v\":1}\n".repeat(100_000))).ok();
    assert_eq!(imported.rows()[99_999..], ["1.0|∅", "0.5|2024-01-15"]);
    assert_eq!(imported.time_column(), None);
}

#[test]
fn nested_values_get_a_type_or_stay_json() {
    let imported =
        file(r#"{"at":{"x":1,"tags":["a"]},"odd":[1,"a"],"any":{"k":1}} {"at":{"x":2.5,"z":true},"odd":[],"any":3}"#)
            .ok();
    assert_eq!(imported.columns(), r#"at STRUCT<"x" DOUBLE, "tags" STRING[], "z" BOOLEAN>, odd STRING[], any STRING"#);
    assert_eq!(imported.rows(), [r#"{x: 1.0, tags: [a], z: ∅}|[1, a]|{"k":1}"#, "{x: 2.5, tags: ∅, z: true}|[]|3"]);
}

#[test]
fn rows_inside_one_object_get_a_warning() {
    assert_has(&file(r#"{"data":[{"v":1},{"v":2}]}"#).ok().warnings, "if the rows are in 'data'");
}

#[test]
fn faults_name_their_line() {
    file("{\"v\":1}\n{\"v\":oops}\n").fails_with(&["f1, line 2", "column 'v'", "'oops}'"]);
    file("{\"v\":1}\n{\"v\":2\n{\"v\":3}\n").fails_with(&["starts on line 2"]);
    file("{\"v\":1}\n{\"v\":\"a\n{\"v\":3}\n").fails_with(&["line 2", "not closed"]);
    file("{\"v\":1}\n{\"v\":").fails_with(&["line 2", "truncated"]);
    file("[{\"v\":1},\n").fails_with(&["truncated"]);
    file("{\"v\":1}\n7\n").fails_with(&["line 2", "expected a JSON object"]);
    file("[1, 2, 3]").fails_with(&["line 1", "expected a JSON object"]);
    file("{\"v\":1,\"v\":2}").fails_with(&["line 1", "'v' appears twice"]);
    file("[]").fails_with(&["empty"]);
}

#[test]
fn nesting_and_keys_have_bounds() {
    file(format!("{{\"v\":{}", "[".repeat(100_000))).fails_with(&["at most 64 deep"]);
    file((0..5_000).map(|key| format!("{{\"k{key}\":1}}\n")).collect::<String>())
        .fails_with(&["line 4097", "4096 columns"]);
    let deep = file(format!("{{\"v\":{}1{}}}", "[".repeat(40), "]".repeat(40))).ok();
    assert_eq!(deep.table().columns().len(), 1);
    let keyed = file((0..300).map(|key| format!("{{\"v\":{{\"k{key}\":1}}}}\n")).collect::<String>()).ok();
    assert_eq!((keyed.columns().as_str(), keyed.rows()[7].as_str()), ("v STRING", "{\"k7\":1}"));
}
