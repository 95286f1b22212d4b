//! What a column's name says about it.

const TIME_NAMES: &str = "time timestamp ts datetime eventtime epoch unixtime zeit zeitstempel horodatage 时间";
const TIME_WORDS: &str = "time timestamp ts datetime date day month period dt epoch unix utc stamp when created zeit \
                          zeitpunkt datum monat fecha data jour 时间 日期 日時 日付 дата время";
/// A time that is about something other than the row's own event.
const SIDE_WORDS: &str = "end close closed stop until updated update modified deleted expires expiry expiration due \
                          birth dropoff next last";
const DURATION_WORDS: &str = "duration elapsed latency response cpu wall run wait total avg mean idle busy exec \
                              execution delta diff interval count id";
/// What tells one series from another.
const SERIES_WORDS: &str = "host hostname server node instance device sensor meter machine station site symbol sym \
                            ticker instrument pair exchange metric measurement series service region zone rack \
                            datacenter location city country vehicle channel tag";
const PROSE_WORDS: &str = "note notes comment comments message msg description remark remarks text title body";

/// The words of `time_hour`, `createdAt` or `Date (UTC)`, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in name.chars() {
        if (c.is_uppercase() && after_lower) || !c.is_alphabetic() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|_| c.is_alphabetic()));
        after_lower = c.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn has_any(list: &str, words: &[String]) -> bool {
    words.iter().any(|word| is_in(list, word))
}

/// From 3 for a name such as `timestamp`, through `order_date` and `updated_at`, to 0 for one that does not suggest a
/// point in time.
pub(crate) fn time_name_rank(name: &str) -> u8 {
    let words = words(name);
    let joined = words.concat();
    // `data` is a date in several languages, but only when it stands alone.
    let has_time_word = words.iter().any(|word| is_in(TIME_WORDS, word) && (word != "data" || words.len() == 1));
    let ends_in_time = ["timestamp", "datetime"].iter().any(|end| joined.ends_with(end));
    let is_event = words.len() > 1 && words.last().is_some_and(|last| last == "at");
    match () {
        () if is_in(TIME_NAMES, &joined) => 3,
        () if !(has_time_word || ends_in_time || is_event || name == "t") || has_any(DURATION_WORDS, &words) => 0,
        () if has_any(SIDE_WORDS, &words) => 1,
        () => 2,
    }
}

/// Whether the name is reason enough to take numbers in the right range for times.
pub(super) fn names_an_instant(name: &str) -> bool {
    let words = words(name);
    time_name_rank(name) > 0 && !has_any("data period", &words) && (words.len() == 1 || !has_any("day month", &words))
}

pub(super) fn names_a_series(name: &str) -> bool {
    has_any(SERIES_WORDS, &words(name)) && !names_prose(name)
}

pub(super) fn names_prose(name: &str) -> bool {
    has_any(PROSE_WORDS, &words(name))
}
