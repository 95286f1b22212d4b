//! The words that files use for a missing value.
//!
//! Among numbers or dates any of them means NULL. Among text they may be real values (`NA` is Namibia), so each has a
//! rule for that.

use super::cells::Kind;

/// What an unquoted marker means in a column of text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InText {
    Null,
    /// NULL if the same file uses the marker in a column that is not text.
    NullIfUsedElsewhere,
    Text,
}

pub(crate) const MAX_MARKERS: usize = u32::BITS as usize;

const DEFAULTS: [(&str, InText); 29] = [
    ("\\N", InText::Null),
    ("NULL", InText::Null),
    ("null", InText::NullIfUsedElsewhere),
    ("Null", InText::NullIfUsedElsewhere),
    ("(null)", InText::NullIfUsedElsewhere),
    ("NA", InText::NullIfUsedElsewhere),
    ("<NA>", InText::NullIfUsedElsewhere),
    ("N/A", InText::NullIfUsedElsewhere),
    ("n/a", InText::NullIfUsedElsewhere),
    ("#N/A", InText::NullIfUsedElsewhere),
    ("NaN", InText::NullIfUsedElsewhere),
    ("nan", InText::NullIfUsedElsewhere),
    ("NAN", InText::NullIfUsedElsewhere),
    ("None", InText::NullIfUsedElsewhere),
    ("NaT", InText::Text),
    ("na", InText::Text),
    ("n.a.", InText::Text),
    ("nil", InText::Text),
    ("-", InText::Text),
    ("--", InText::Text),
    ("\u{2013}", InText::Text),
    ("\u{2014}", InText::Text),
    (".", InText::Text),
    ("?", InText::Text),
    ("#DIV/0!", InText::Text),
    ("#VALUE!", InText::Text),
    ("#REF!", InText::Text),
    ("#NUM!", InText::Text),
    ("#NAME?", InText::Text),
];
const _: () = assert!(DEFAULTS.len() <= MAX_MARKERS, "a set of markers is a u32");

/// Whether an import with default options might read `text` as NULL in a column of text.
pub fn needs_quotes(text: &str) -> bool {
    text.len() <= 6 && DEFAULTS.iter().any(|(marker, rule)| *marker == text && *rule != InText::Text)
}

#[derive(Clone, Debug)]
pub(crate) struct Markers {
    words: Vec<(String, InText)>,
    /// For each first byte, the words that start with it: most cells are dismissed by one look-up.
    by_first_byte: Box<[u32; 256]>,
    /// Whether the user listed the words, which then need no explanation.
    pub(crate) given: bool,
}

impl Markers {
    pub(crate) fn new(given: Option<&[String]>) -> Self {
        let words: Vec<(String, InText)> = match given {
            Some(words) => words.iter().map(|word| (word.clone(), InText::Null)).collect(),
            None => DEFAULTS.iter().map(|(word, rule)| ((*word).to_owned(), *rule)).collect(),
        };
        let mut by_first_byte = Box::new([0; 256]);
        for (index, (word, _)) in words.iter().enumerate() {
            if let Some(first) = word.bytes().next() {
                by_first_byte[usize::from(first)] |= 1 << index;
            }
        }
        Self { words, by_first_byte, given: given.is_some() }
    }

    /// The set that holds only the marker `text`, or the empty set.
    #[inline]
    pub(crate) fn find(&self, text: &str) -> u32 {
        let mut candidates = text.bytes().next().map_or(0, |first| self.by_first_byte[usize::from(first)]);
        while candidates != 0 {
            let index = candidates.trailing_zeros();
            if self.words[index as usize].0 == text {
                return 1 << index;
            }
            candidates &= candidates - 1;
        }
        0
    }

    /// Whether a cell is the floating-point NaN and not a missing value: `"NaN"` in quotes, as exports write it.
    #[inline]
    pub(crate) fn is_not_a_number(&self, kind: Kind, text: &str) -> bool {
        match self.given {
            true => text.eq_ignore_ascii_case("nan") && self.find(text) == 0,
            false => text == "NaN" && matches!(kind, Kind::Quoted | Kind::String),
        }
    }

    pub(crate) fn with_rule(&self, rule: InText) -> u32 {
        self.words.iter().enumerate().filter(|(_, (_, own))| *own == rule).map(|(index, _)| 1 << index).sum()
    }

    pub(crate) fn words(&self, set: u32) -> impl Iterator<Item = &str> {
        self.words
            .iter()
            .enumerate()
            .filter(move |(index, _)| set >> index & 1 == 1)
            .map(|(_, (word, _))| word.as_str())
    }
}
