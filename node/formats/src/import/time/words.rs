//! The words in dates: months, weekdays and zone abbreviations.

/// English, German, French, Spanish, Portuguese, Italian and Dutch. Three letters or more of a name stand for it.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero janeiro gennaio januari",
    "february februar février fevrier febrero fevereiro febbraio februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dezembro dicembre",
];

const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday \
                        montag dienstag mittwoch donnerstag freitag samstag sonntag";

/// Abbreviations with one meaning, and their offsets in minutes. CST, IST and BST, among others, have several.
const ZONES: [(&str, i32); 34] = [
    ("Z", 0),
    ("UT", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("WET", 0),
    ("WEST", 60),
    ("CET", 60),
    ("MEZ", 60),
    ("CEST", 120),
    ("MESZ", 120),
    ("EET", 120),
    ("SAST", 120),
    ("EEST", 180),
    ("MSK", 180),
    ("HKT", 480),
    ("SGT", 480),
    ("AWST", 480),
    ("JST", 540),
    ("KST", 540),
    ("ACST", 570),
    ("AEST", 600),
    ("AEDT", 660),
    ("NZST", 720),
    ("NZDT", 780),
    // The North American ones as RFC 5322 defines them.
    ("EDT", -240),
    ("EST", -300),
    ("CDT", -300),
    ("MDT", -360),
    ("MST", -420),
    ("PDT", -420),
    ("PST", -480),
    ("AKDT", -480),
    ("AKST", -540),
    ("HST", -600),
];

fn abbreviates(word: &str, names: &str) -> bool {
    word.chars().nth(2).is_some() && names.split(' ').any(|name| name.starts_with(word))
}

pub(super) fn month(word: &str) -> Option<u32> {
    const ENGLISH: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    if let Some(index) = ENGLISH.iter().position(|name| name.eq_ignore_ascii_case(word)) {
        return Some(index as u32 + 1);
    }
    let word = word.to_lowercase();
    let mut months = (1..).zip(MONTHS).filter(|(_, names)| abbreviates(&word, names));
    months.next().filter(|_| months.next().is_none()).map(|(month, _)| month)
}

/// Whether a word adds nothing to the date around it.
pub(super) fn is_filler(word: &str) -> bool {
    let fillers = ["T", "st", "nd", "rd", "th", "of", "at", "de", "um", "à", "er"];
    fillers.iter().any(|filler| filler.eq_ignore_ascii_case(word)) || abbreviates(&word.to_lowercase(), WEEKDAYS)
}

pub(super) fn zone_offset_seconds(word: &str) -> Option<i32> {
    ZONES.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, minutes)| minutes * 60)
}
