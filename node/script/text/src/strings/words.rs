//! Splitting prose into the words that a search would match.

use tickwell_script_value::{Call, Error, Library, Result, Value, Vector};

const STOP_WORDS: &str = "a an and are as at be but by for if in into is it no not of on or such that the their then \
                          there these they this to was will with";

pub fn register(library: &mut Library) {
    library.add("tokenize(text, parser, [full=false], [lowercase=true], [stem=false])", tokenize);
}

fn is_han(c: char) -> bool {
    matches!(c, '\u{3400}'..='\u{9fff}' | '\u{f900}'..='\u{faff}' | '\u{20000}'..='\u{323af}')
}

fn tokenize(call: &mut Call) -> Result<Value> {
    let (text, parser) = (call.text(0)?, call.choice(1, &["none", "english", "chinese", "mixed"])?);
    if parser == "none" {
        return Ok(Vector::from_texts([text]).into());
    }
    if parser == "chinese" || call.flag(2, false)? {
        return Err(Error::unsupported("there is no Chinese dictionary; the parser 'mixed' gives pairs of characters"));
    }
    if call.flag(4, false)? {
        return Err(Error::unsupported("there is no stemming"));
    }
    let chars: Vec<char> = if call.flag(3, true)? { text.to_lowercase() } else { text }.chars().collect();
    let is_paired = |c: char| parser == "mixed" && is_han(c);
    let class = |c: &char| (c.is_alphanumeric(), is_paired(*c));
    let runs = chars.chunk_by(|a, b| class(a) == class(b)).filter(|run| run[0].is_alphanumeric());
    let words = runs.flat_map(|run| run.windows(if is_paired(run[0]) { run.len().min(2) } else { run.len() }));
    let is_kept = |word: &String| !STOP_WORDS.split(' ').any(|stop| stop == word);
    Ok(Vector::from_texts(words.map(String::from_iter).filter(is_kept)).into())
}
