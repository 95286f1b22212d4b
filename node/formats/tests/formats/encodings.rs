use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use crate::support::{assert_has, file};

#[test]
fn utf16_is_read_with_or_without_its_mark() {
    for text in ["city\tv\r\nKöln 🙂\t1\r\n", "{\"city\":\"Köln 🙂\",\"v\":1}"] {
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let imported = file(marked.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()).ok();
                assert_eq!(imported.columns(), "city STRING, v BIGINT");
                assert_eq!(imported.rows(), ["Köln 🙂|1"]);
            }
        }
    }
}

#[test]
fn legacy_encodings_are_detected_and_named() {
    let western = [
        "Zürich",
        "café",
        "São Paulo",
        "°C",
        "µg/m³",
        "5 € each",
        "Málaga",
        "Tromsø",
        "naïve",
        "£5 each",
        "Straße",
        "it’s",
        "Göteborg",
        "Liège",
    ];
    let others = [
        (WINDOWS_1250, "Łódź i Częstochowa są piękne"),
        (WINDOWS_1251, "Москва и Новосибирск"),
        (SHIFT_JIS, "東京の気温と湿度"),
        (GBK, "北京的温度和湿度"),
        (EUC_KR, "서울의 기온과 습도"),
    ];
    for (encoding, text) in western.map(|text| (WINDOWS_1252, text)).into_iter().chain(others) {
        let imported = file(encoding.encode(&format!("v,city\n1,{text}")).0).ok();
        assert_eq!(imported.rows(), [format!("1|{text}")]);
        assert_has(&imported.warnings, encoding.name());
    }
}

#[test]
fn the_first_accent_may_come_late() {
    let text = format!("v,city\n{}2,Zürich\n", "1,Bern\n".repeat(200_000));
    assert_eq!(file(WINDOWS_1252.encode(&text).0).ok().rows()[200_000], "2|Zürich");
    assert_eq!(file(&text).ok().warnings, "");
}

#[test]
fn a_stray_byte_in_utf8_names_its_line() {
    file(["v,city\n1,Köln\n2,Z".as_bytes(), b"\xfcrich\n"].concat()).fails_with(&[
        "f1, line 3",
        "not valid UTF-8",
        "--encoding",
    ]);
}

#[test]
fn a_given_encoding_is_not_a_guess() {
    let imported = file(b"v,city\n1,\xe9\n").with("encoding", "cp1251").ok();
    assert_eq!((imported.rows(), imported.warnings.as_str()), (vec!["1|й".to_owned()], ""));
}
