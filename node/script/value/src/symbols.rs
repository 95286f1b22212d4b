//! The elements of a SYMBOL vector: a code for each row, and each distinct text once.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use crate::Text;

/// The base may hold texts that no row uses, and is in no order. Code 0 is the null.
#[derive(Clone, Debug)]
pub struct Symbols {
    codes: Vec<u32>,
    base: Arc<IndexSet<Text, RandomState>>,
}

impl Default for Symbols {
    fn default() -> Self {
        Self { codes: Vec::new(), base: Arc::new(std::iter::once(Text::new()).collect()) }
    }
}

impl Symbols {
    pub fn codes(&self) -> &[u32] {
        &self.codes
    }

    /// Every code put there must come from [`Self::intern`].
    pub fn codes_mut(&mut self) -> &mut Vec<u32> {
        &mut self.codes
    }

    /// Other rows over the same base.
    pub fn with_codes(&self, codes: Vec<u32>) -> Self {
        Self { codes, base: Arc::clone(&self.base) }
    }

    /// The texts, in the order of their codes.
    pub fn base(&self) -> impl ExactSizeIterator<Item = &Text> {
        self.base.iter()
    }

    pub fn shares_base(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.base, &other.base)
    }

    pub fn text(&self, code: u32) -> &Text {
        &self.base[code as usize]
    }

    pub fn code(&self, text: &str) -> Option<u32> {
        self.base.get_index_of(text).map(|code| code as u32)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Text> {
        self.codes.iter().map(|code| self.text(*code))
    }

    /// The same rows over a base of their own, if this one has more than `most` texts.
    pub(crate) fn rebased(&self, most: usize) -> Option<Self> {
        (self.base.len() > most).then(|| self.iter().collect())
    }

    /// The code of a text, which joins the base if it is new.
    pub fn intern(&mut self, text: &str) -> u32 {
        self.code(text).unwrap_or_else(|| Arc::make_mut(&mut self.base).insert_full(text.into()).0 as u32)
    }

    pub fn push(&mut self, text: &str) {
        let code = self.intern(text);
        self.codes.push(code);
    }

    pub fn extend(&mut self, other: &Self) {
        if self.codes.is_empty() {
            self.base = Arc::clone(&other.base);
        }
        if self.shares_base(other) {
            self.codes.extend_from_slice(&other.codes);
        } else if other.codes.len() < other.base.len() {
            other.iter().for_each(|text| self.push(text));
        } else {
            let recoded: Vec<u32> = other.base().map(|text| self.intern(text)).collect();
            self.codes.extend(other.codes.iter().map(|code| recoded[*code as usize]));
        }
    }
}

impl<S: AsRef<str>> FromIterator<S> for Symbols {
    fn from_iter<I: IntoIterator<Item = S>>(texts: I) -> Self {
        let mut symbols = Self::default();
        texts.into_iter().for_each(|text| symbols.push(text.as_ref()));
        symbols
    }
}
