//! `recursiveSplitText`: cuts a document into passages of bounded length, at the coarsest separator that will do.

use std::collections::VecDeque;

use tickwell_script_value::{Call, Library, Result, Text, Value, Vector, cancel, ensure, memory};

use crate::apply::bounded;

const DEFAULT_SEPARATORS: [&str; 4] = ["\n\n", "\n", " ", ""];

pub fn register(library: &mut Library) {
    library
        .add("recursiveSplitText(text, [maxLength=300], [chunkOverlap=20], [separators], [keepSeparator=true])", split);
}

/// Lengths count characters.
struct Splitter {
    most: usize,
    overlap: usize,
    keeps_separators: bool,
    passages: Vec<Text>,
}

fn split(call: &mut Call) -> Result<Value> {
    let (text, most) = (call.text(0)?, bounded(call, 1, 300, 1..=i32::MAX.into())?);
    let overlap = bounded(call, 2, most.min(20), 0..=most)? as usize;
    let separators = call.optional(3, Call::texts)?.unwrap_or_else(|| DEFAULT_SEPARATORS.map(Text::from).to_vec());
    ensure!(separators.len() < memory::MAX_DEPTH, "there must be fewer than {} separators", memory::MAX_DEPTH);
    memory::admit(text.len(), 2 * size_of::<&str>())?;
    let mut splitter =
        Splitter { most: most as usize, overlap, keeps_separators: call.flag(4, true)?, passages: Vec::new() };
    memory::with_stack(|| splitter.split(&text, &separators))?;
    Ok(Vector::from_texts(splitter.passages).into())
}

impl Splitter {
    /// When the separators run out, the text is cut between characters.
    fn split(&mut self, text: &str, separators: &[Text]) -> Result<()> {
        let found = separators.iter().position(|separator| text.contains(separator.as_str()));
        let (separator, finer) = found.map_or(("", &[][..]), |at| (&separators[at], &separators[at + 1..]));
        let (skipped, joiner) = if self.keeps_separators { (0, "") } else { (separator.len(), separator) };
        let (mut window, mut length, joiner_length) = (VecDeque::new(), 0, joiner.chars().count());
        let mut start = 0;
        for end in text.match_indices(separator).map(|(at, _)| at).chain([text.len()]) {
            cancel::check()?;
            let piece = &text[std::mem::replace(&mut start, end + skipped)..end];
            let piece_length = piece.chars().count();
            if piece.is_empty() {
                continue;
            }
            // `length` counts a joiner after each piece of the window.
            if length + piece_length > self.most {
                self.emit(&window, joiner)?;
                while (length > self.overlap + joiner_length || length + piece_length > self.most)
                    && let Some(dropped) = window.pop_front()
                {
                    length -= dropped.chars().count() + joiner_length;
                }
            }
            if piece_length > self.most {
                memory::with_stack(|| self.split(piece, finer))?;
            } else {
                window.push_back(piece);
                length += piece_length + joiner_length;
            }
        }
        self.emit(&window, joiner)
    }

    fn emit(&mut self, pieces: &VecDeque<&str>, joiner: &str) -> Result<()> {
        let passage = Vec::from(pieces.clone()).join(joiner);
        if self.passages.len().is_power_of_two() {
            memory::admit(2 * self.passages.len(), passage.len())?;
        }
        self.passages.extend(Some(passage.trim()).filter(|passage| !passage.is_empty()).map(Text::from));
        Ok(())
    }
}
