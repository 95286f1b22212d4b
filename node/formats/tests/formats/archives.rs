use std::io::{Cursor, Write};
use std::sync::{Arc, Mutex};

use arrow::array::Int64Array;
use flate2::write::GzEncoder;
use tickwell_formats::OutputFormat;
use tickwell_model::{Error, ErrorKind};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::support::{assert_has, batch, export, file};

fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn zip_with(method: CompressionMethod, members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in members {
        writer.start_file(*name, SimpleFileOptions::default().compression_method(method)).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    zip_with(CompressionMethod::DEFLATE, members)
}

fn counting(rows: usize) -> String {
    (0..rows).fold("v\n".to_owned(), |text, row| text + &format!("{row}\n"))
}

#[test]
fn gzip_members_and_zstd_frames_are_one_file() {
    assert_eq!(file([gzip("v\n1\n"), gzip("2\n")].concat()).ok().rows(), ["1", "2"]);
    let frame = |text: &str| zstd::encode_all(text.as_bytes(), 1).unwrap();
    assert_eq!(file([frame("v\n1\n"), frame("2\n")].concat()).ok().rows(), ["1", "2"]);
}

#[test]
fn a_zip_gives_all_its_data_files_at_any_depth() {
    let parquet = export(OutputFormat::Parquet, &batch([("v", Arc::new(Int64Array::from(vec![4])) as _)]));
    let imported = file(gzip(zip(&[
        ("a.csv", b"v\n1\n"),
        ("__MACOSX/._a.csv", b"\0\x05\x16\x07"),
        ("data/.DS_Store", b"\0\0\0\x01"),
        ("README.txt", b"About these files"),
        ("empty.csv", b""),
        ("b.jsonl.gz", &gzip("{\"v\":2}")),
        ("inner.zip", &zip_with(CompressionMethod::STORE, &[("c", b"v\n3\n"), ("d", &gzip(parquet))])),
    ])))
    .ok();
    assert_eq!(imported.rows(), ["1", "2", "3", "4"]);
    assert_has(&imported.warnings, "f1/README.txt was skipped");
    assert_has(&imported.warnings, "f1/empty.csv was skipped");
}

#[test]
fn errors_name_the_member() {
    file(zip(&[("a.csv", b"a,b\n1,2\n"), ("b.csv", b"a,b\n1,2\n3\n")])).fails_with(&["f1/b.csv, line 3"]);
    file(zip(&[("__MACOSX/._a", b"x")])).fails_with(&["holds no CSV"]);
}

#[test]
fn truncated_and_damaged_archives_are_errors() {
    let text = counting(50_000);
    for whole in [gzip(&text), zip(&[("a", text.as_bytes())]), zstd::encode_all(text.as_bytes(), 1).unwrap()] {
        for length in [5, whole.len() / 2, whole.len() - 4] {
            file(&whole[..length]).fails_with(&["f1", "truncated or damaged"]);
        }
    }
    let mut stored = zip_with(CompressionMethod::STORE, &[("a", text.as_bytes())]);
    let digit = stored.iter().skip(10_000).position(|byte| *byte == b'7').unwrap() + 10_000;
    stored[digit] = b'8';
    file(stored).fails_with(&["f1/a", "checksum"]);
}

#[test]
fn nesting_has_a_bound() {
    let nested = |depth| (0..depth).fold(b"v\n1\n".to_vec(), |inner, _| gzip(inner));
    assert_eq!(file(nested(4)).ok().rows(), ["1"]);
    file(nested(5)).fails_with(&["at most 4 deep"]);
}

#[test]
fn other_formats_are_named() {
    file(zip(&[("[Content_Types].xml", b"<x/>"), ("xl/workbook.xml", b"<x/>")])).fails_with(&["save the sheet as CSV"]);
    file(b"BZh91AY&SY\x01").fails_with(&["bzip2"]);
    file(b"\xfd7zXZ\0\0").fails_with(&["xz is not supported"]);
    file("<!DOCTYPE html>\n<p>Not found").fails_with(&["HTML"]);
    file((0..=255).collect::<Vec<u8>>()).fails_with(&["not CSV, JSON, Parquet or Arrow"]);
    file("").fails_with(&["f1: the file is empty"]);
    file(gzip("")).fails_with(&["f1: the file is empty"]);
}

#[test]
fn progress_rises_to_its_total() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = Arc::clone(&seen);
    let job = file(counting(200_000)).and(gzip(counting(200_000)));
    job.watched(Arc::new(move |done, total| {
        record.lock().unwrap().push((done, total));
        Ok(())
    }))
    .ok();
    let seen = seen.lock().unwrap();
    assert!(seen.is_sorted() && seen.len() > 10);
    assert!(seen.last().is_some_and(|(done, total)| done == total && *total > 0));
}

#[test]
fn an_error_from_progress_cancels_either_pass() {
    for quarters in [1, 3] {
        let cancel = move |done, total| {
            if done * 4 > total * quarters { Err(Error::new(ErrorKind::Cancelled, "stop")) } else { Ok(()) }
        };
        let outcome = file(gzip(counting(200_000))).watched(Arc::new(cancel)).run();
        assert_eq!(outcome.err().map(|error| error.kind()), Some(ErrorKind::Cancelled));
    }
}
