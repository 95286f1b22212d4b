use std::time::Duration;

use tickwell_model::units::*;

#[test]
fn durations_read_as_written_and_round_trip() {
    for (text, ms) in
        [("7d", 604_800_000), ("1h30m", 5_400_000), (" 2 weeks ", 1_209_600_000), ("250ms", 250), ("0", 0)]
    {
        let duration = parse_duration(text).unwrap();
        assert_eq!(duration, Duration::from_millis(ms));
        assert_eq!(parse_duration(&format_duration(duration)).unwrap(), duration);
    }
}

#[test]
fn doubtful_durations_are_refused() {
    for text in ["", "7", "d", "1M", "-1d", "1.5h", "1d x", "99999999999999999999d", "999999999999y", "٣d", "1é"] {
        assert!(parse_duration(text).unwrap_err().message().contains("is not a duration"), "{text}");
    }
}

#[test]
fn sizes_take_decimal_and_binary_units() {
    assert_eq!(
        ["4GB", "1.5 GiB", "512m", "100"].map(|text| parse_bytes(text).unwrap()),
        [4_000_000_000, 3 << 29, 512 << 20, 100]
    );
    assert!(["", "GB", "-1GB", "1PB", "NaN", "1e400"].iter().all(|text| parse_bytes(text).is_err()));
    assert_eq!([format_bytes(1023), format_bytes(3 << 29)], ["1023 B", "1.5 GiB"]);
}
