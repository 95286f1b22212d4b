//! Decodes a part to UTF-8, a buffer at a time.
//!
//! Without a byte-order mark the encoding stays open until the first byte that is not ASCII, however late it comes:
//! all that went before reads the same in every encoding that is still possible.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, WINDOWS_1252};
use tickwell_model::{Error, Result};

use super::cells::{BLOCK_BYTES, MAX_RECORD_BYTES};
use super::report::{Report, shown};
use super::source::{Part, too_large, utf16_without_mark};

const READ_BYTES: u64 = 128 << 10;
const ENCODING_SAMPLE_BYTES: usize = 64 << 10;

pub(crate) struct TextInput {
    pub(crate) part: Part,
    input: Box<dyn Read + Send>,
    raw: Vec<u8>,
    decoder: Option<Decoder>,
    /// A word in the encoding, if that was a guess.
    guessed_from: Option<String>,
    /// The text that is decoded and not yet consumed.
    pub(crate) buffer: String,
    /// The line on which `buffer` starts.
    pub(crate) line: u64,
    /// Whether `buffer` holds all the rest.
    pub(crate) at_end: bool,
}

impl TextInput {
    pub(crate) fn open(part: &Part, encoding: Option<&'static Encoding>, progress_from: u64) -> Result<Self> {
        let mut text = Self {
            part: part.clone(),
            input: part.open(Some(progress_from)).map_err(|error| error.context(&part.name))?,
            raw: Vec::new(),
            decoder: None,
            guessed_from: None,
            buffer: String::new(),
            line: 1,
            at_end: false,
        };
        text.read()?;
        let marked = Encoding::for_bom(&text.raw).map(|(encoding, _)| encoding);
        let known = marked.or(encoding).or_else(|| utf16_without_mark(&text.raw));
        text.decoder = known.map(Encoding::new_decoder_with_bom_removal);
        text.decode()?;
        text.fill()?;
        Ok(text)
    }

    /// Brings the buffer up to a block's worth.
    pub(crate) fn fill(&mut self) -> Result<()> {
        self.fill_to(BLOCK_BYTES)
    }

    /// Makes room for a record that is longer than the buffer.
    pub(crate) fn grow(&mut self, hint: &str) -> Result<()> {
        if self.buffer.len() >= MAX_RECORD_BYTES {
            let message = format!("the row is longer than {} MiB{hint}", MAX_RECORD_BYTES >> 20);
            return Err(self.at(self.line, too_large(message)));
        }
        self.fill_to((self.buffer.len() * 2).clamp(BLOCK_BYTES, MAX_RECORD_BYTES))
    }

    fn fill_to(&mut self, bytes: usize) -> Result<()> {
        while !self.at_end && self.buffer.len() < bytes {
            self.read()?;
            self.decode()?;
        }
        Ok(())
    }

    /// Drops the first `bytes` of the buffer, after which it starts on `line`.
    pub(crate) fn consume(&mut self, bytes: usize, line: u64) {
        self.buffer.drain(..bytes);
        self.line = line;
    }

    pub(crate) fn at(&self, line: u64, error: Error) -> Error {
        error.context(format_args!("{}, line {line}", self.part.name))
    }

    pub(crate) fn report(&self, report: &mut Report) {
        if let (Some(decoder), Some(example)) = (&self.decoder, &self.guessed_from) {
            let (file, encoding) = (&self.part.name, decoder.encoding().name());
            report.warnings.push(format!(
                "{file} is not UTF-8 and was read as {encoding}, which gives {example}; if that is wrong, import it \
                 again with --encoding"
            ));
        }
    }

    fn read(&mut self) -> Result<()> {
        self.raw.clear();
        let count = (&mut self.input).take(READ_BYTES).read_to_end(&mut self.raw);
        self.at_end = (count.map_err(|error| Error::from(error).context(&self.part.name))? as u64) < READ_BYTES;
        Ok(())
    }

    fn decode(&mut self) -> Result<()> {
        if self.decoder.is_none() && !self.raw.is_ascii() {
            self.decoder = Some(self.choose_encoding()?.new_decoder_without_bom_handling());
        }
        let Some(decoder) = &mut self.decoder else {
            self.buffer.push_str(std::str::from_utf8(&self.raw).unwrap_or_default());
            return Ok(());
        };
        self.buffer.reserve(decoder.max_utf8_buffer_length_without_replacement(self.raw.len()).unwrap_or(0));
        if decoder.decode_to_string_without_replacement(&self.raw, &mut self.buffer, self.at_end).0
            == DecoderResult::InputEmpty
        {
            return Ok(());
        }
        let encoding = decoder.encoding().name();
        let message = format!("the text here is not valid {encoding}; repair the line, or name the file's --encoding");
        Err(self.at(self.line + count_lines(&self.buffer), Error::invalid(message)))
    }

    fn choose_encoding(&mut self) -> Result<&'static Encoding> {
        if let Some(first) = self.raw.utf8_chunks().next()
            && !first.valid().is_ascii()
            && first.valid().len() + first.invalid().len() == self.raw.len()
            && (first.invalid().is_empty() || !self.at_end)
        {
            return Ok(UTF_8);
        }
        let sample = lines_beyond_ascii(&self.part).map_err(|error| error.context(&self.part.name))?;
        let valid: usize = sample.utf8_chunks().map(|run| run.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
        // UTF-8 with a damaged spot: any other encoding would garble all the rest.
        if valid >= sample.utf8_chunks().filter(|run| !run.invalid().is_empty()).count() {
            return Ok(UTF_8);
        }
        let encoding = guess_encoding(&sample);
        let decoded = encoding.decode_without_bom_handling(&sample).0;
        let example = decoded.split([',', ';', '\t', '|', '"', '\r', '\n']).find(|word| !word.is_ascii());
        self.guessed_from = Some(shown(example.unwrap_or_default()));
        Ok(encoding)
    }
}

/// The detector needs prose. From a unit or a town or two, it may take `µg/m³` for Slovak, so where there is that
/// little and it reads well as Western European, that is preferred.
fn guess_encoding(sample: &[u8]) -> &'static Encoding {
    const FEW_CHARACTERS: usize = 6;
    const IN_WORDS: &str = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßÀÁÄÅÇÉÍÑÓÖØÚÜ°µ’“–\u{a0}";
    const AFTER_WORDS: &str = "²³€£§±”®½¼";
    let western: Vec<char> = WINDOWS_1252.decode_without_bom_handling(sample).0.chars().collect();
    let distinct: HashSet<&char> = western.iter().filter(|c| !c.is_ascii()).collect();
    let is_plausible = |pair: &[char]| {
        pair[0].is_ascii() || IN_WORDS.contains(pair[0]) || (AFTER_WORDS.contains(pair[0]) && !pair[1].is_alphabetic())
    };
    let has_runs = western.windows(3).any(|three| three.iter().all(|c| !c.is_ascii()));
    if distinct.len() <= FEW_CHARACTERS && !has_runs && western.windows(2).all(is_plausible) {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, false);
    detector.guess(None, Utf8Detection::Deny)
}

/// The lines that say something about the encoding, from as much of the file as it takes to find enough.
fn lines_beyond_ascii(part: &Part) -> Result<Vec<u8>> {
    let mut input = BufReader::with_capacity(READ_BYTES as usize, part.open(None)?);
    let mut sample = Vec::new();
    while sample.len() < ENCODING_SAMPLE_BYTES {
        let start = sample.len();
        if (&mut input).take(READ_BYTES).read_until(b'\n', &mut sample)? == 0 {
            sample.push(b'\n');
            break;
        }
        if sample[start..].is_ascii() {
            sample.truncate(start);
        }
    }
    Ok(sample)
}

/// The line ends in `text`, of any of the three kinds.
pub(crate) fn count_lines(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let ends = memchr::memchr2_iter(b'\n', b'\r', bytes);
    ends.filter(|&at| bytes[at] == b'\n' || bytes.get(at + 1) != Some(&b'\n')).count() as u64
}

/// Where the line after the one at `from` starts, if the text is long enough to tell.
#[inline]
pub(crate) fn next_line(bytes: &[u8], from: usize, at_end: bool) -> Option<usize> {
    let Some(found) = memchr::memchr2(b'\n', b'\r', &bytes[from..]) else { return at_end.then_some(bytes.len()) };
    match bytes[from + found..] {
        [b'\r', b'\n', ..] => Some(from + found + 2),
        [b'\r'] if !at_end => None,
        _ => Some(from + found + 1),
    }
}
