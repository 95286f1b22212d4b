use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::Duplicates;

use crate::support::{Imported, assert_has, file};

/// Rows with a time and, for each name, one of that many values at random.
fn random_rows(rows: usize, columns: &[(&str, u32)]) -> Imported {
    let mut rng = StdRng::seed_from_u64(1);
    let mut text = columns.iter().fold("ts".to_owned(), |header, (name, _)| format!("{header},{name}"));
    for _ in 0..rows {
        text.push_str("\n2024-01-15");
        columns.iter().for_each(|(_, values)| text.push_str(&format!(",k{}", rng.random_range(0..*values))));
    }
    file(text).ok()
}

#[test]
fn the_time_column_is_chosen_by_name_then_type_then_place() {
    let chosen = |header: &str| {
        file(format!("{header}\n2024-01-15,2024-01-15 08:00,2024-01-15 09:00\n")).ok().spec.time_column.unwrap()
    };
    assert_eq!(chosen("a,b,c"), "b");
    assert_eq!(chosen("date,b,c"), "date");
    assert_eq!(chosen("date,updated_at,eventTime"), "eventTime");
    assert_eq!(chosen("birthday,end_time,start_time"), "start_time");
}

#[test]
fn a_column_with_a_gap_is_not_the_time_column() {
    let text = "ts,seen\n2024-01-15,2024-01-15\nNA,2024-01-16\n";
    let imported = file(text).ok();
    assert_eq!((imported.time_column(), imported.rows().len()), (Some("seen"), 2));
    assert_has(&imported.warnings, "'ts' is not the time column, because it lacks a value (f1, line 3)");
    file(text).with("time-column", "ts").fails_with(&["f1, line 3, column 'ts'"]);
    assert_eq!(file("ts,v\n2024-01-15,1\n").and("v\n2\n").ok().time_column(), None);
}

#[test]
fn tags_keep_series_long() {
    assert_eq!(random_rows(100_000, &[("kind", 3), ("owner", 16), ("plane", 4_000)]).tags(), ["kind", "owner"]);
    // Each has few values, but together they would make a series of nearly every row.
    assert_eq!(random_rows(100_000, &[("a", 50), ("b", 60), ("c", 70)]).tags(), ["a"]);
    assert_eq!(random_rows(100_000, &[("side", 2), ("symbol", 3_000), ("note", 2)]).tags(), ["symbol"]);
    assert!(random_rows(100_000, &[("host", 1_000_000)]).tags().is_empty());
}

#[test]
fn a_small_file_gets_the_tags_that_its_names_suggest() {
    let imported =
        file("ts,host,region,who,v\n2024-01-15,a,eu,Ann,1\n2024-01-15,b,us,Bob,2\n2024-01-16,a,eu,Cy,2\n").ok();
    assert_eq!(imported.tags(), ["host", "region"]);
    assert_eq!(imported.spec.options.duplicates, Duplicates::All);
    assert_has(&imported.notes, "time column: ts\ntags: host, region");
    assert!(file("host,v\na,1\na,2\n").ok().tags().is_empty());
}

#[test]
fn options_choose_the_keys() {
    let job = || file("a,b,id,host\n2024-01-15,2024-01-16,7,x\n");
    let imported = job().with("time-column", "B").with("tags", "id").ok();
    assert_eq!((imported.time_column(), imported.tags()), (Some("b"), vec!["id"]));
    assert!(job().with("tags", "none").ok().tags().is_empty());
    job().with("tags", "hots").fails_with(&["--tags", "did you mean 'host'?"]);
    job().with("tags", "a").fails_with(&["is the time column"]);
    job().with("time-column", "host").fails_with(&["line 2, column 'host'", "not a date"]);
}
