//! Values still in their written form. CSV and JSON both produce these, so they share inference and conversion.

/// A record longer than this is refused.
pub(crate) const MAX_RECORD_BYTES: usize = 16 << 20;
/// How much text becomes one batch: little enough to stay in the processor's cache.
pub(crate) const BLOCK_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An empty CSV field, a JSON `null`, or a missing key.
    Absent,
    Bare,
    /// A CSV field in quotes. Some programs quote everything, so it may still be a number.
    Quoted,
    /// A number or boolean in JSON's syntax.
    Literal,
    /// A value that its file declares to be a string.
    String,
    /// The JSON text of an array or an object.
    Nested,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cell {
    start: u32,
    end: u32,
    pub(crate) kind: Kind,
}

impl Cell {
    pub(crate) const ABSENT: Self = Self { start: 0, end: 0, kind: Kind::Absent };

    #[inline]
    pub(crate) fn new(start: usize, end: usize, kind: Kind) -> Self {
        Self { start: start as u32, end: end as u32, kind }
    }

    pub(crate) fn append(text: &mut String, value: &str, kind: Kind) -> Self {
        text.push_str(value);
        Self::new(text.len() - value.len(), text.len(), kind)
    }

    #[inline]
    pub(crate) fn text(self, all: &str) -> &str {
        &all[self.start as usize..self.end as usize]
    }

    /// The text without the spaces that quotes kept, for reading it as something other than text.
    #[inline]
    pub(crate) fn trimmed(self, all: &str) -> &str {
        if self.kind == Kind::Bare { self.text(all) } else { self.text(all).trim_ascii() }
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }
}

/// One column of a block.
#[derive(Clone, Copy)]
pub(crate) struct Cells<'a> {
    pub(crate) text: &'a str,
    pub(crate) cells: &'a [Cell],
}

/// A column with its own text.
#[derive(Default)]
pub(crate) struct OwnedCells {
    text: String,
    cells: Vec<Cell>,
}

impl OwnedCells {
    pub(crate) fn push(&mut self, value: &str, kind: Kind) {
        self.cells.push(if kind == Kind::Absent { Cell::ABSENT } else { Cell::append(&mut self.text, value, kind) });
    }

    /// Adds absent cells until there are `len`.
    pub(crate) fn pad(&mut self, len: usize) {
        self.cells.resize(len, Cell::ABSENT);
    }

    pub(crate) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(crate) fn view(&self) -> Cells<'_> {
        Cells { text: &self.text, cells: &self.cells }
    }
}

/// Consecutive rows of a text file.
#[derive(Default)]
pub(crate) struct Block {
    /// The input, followed by the values that had to be unescaped.
    pub(crate) text: String,
    pub(crate) columns: Vec<Vec<Cell>>,
    /// The line on which each row starts.
    pub(crate) lines: Vec<u64>,
}

impl Block {
    pub(crate) fn reset(&mut self, input: &str, width: usize) {
        input.clone_into(&mut self.text);
        self.columns.resize_with(width, Vec::new);
        self.columns.iter_mut().for_each(Vec::clear);
        self.lines.clear();
    }

    /// Whether the rows have so many cells, even if absent ones, that the block should end.
    pub(crate) fn is_full(&self) -> bool {
        self.lines.len() * self.columns.len().max(1) >= BLOCK_BYTES
    }

    pub(crate) fn column(&self, index: usize) -> Option<Cells<'_>> {
        self.columns.get(index).map(|cells| Cells { text: &self.text, cells })
    }
}
