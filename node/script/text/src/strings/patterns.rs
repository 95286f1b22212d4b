//! Regular expressions. Matching takes linear time, so there are no look-arounds or back-references.

use std::cell::RefCell;
use std::rc::Rc;

use regex::Regex;
use tickwell_script_value::{Call, Library, Result, Text, Type, Value, Vector, cancel, invalid, memory};

use crate::apply::{edit_texts, map_texts, texts};

/// A loop in a script calls with the same few patterns, and compiling one costs more than matching it.
const CACHED_PATTERNS: usize = 8;

thread_local! {
    static COMPILED: RefCell<Vec<Rc<Regex>>> = const { RefCell::new(Vec::new()) };
}

pub fn register(library: &mut Library) {
    library.add("regexCount(str, pattern, [offset=0])", count).elementwise();
    library.add("regexFind(str, pattern, [offset])", find).elementwise();
    library.add("regexFindStr(str, pattern, [onlyFirst=true], [offset])", find_texts).elementwise();
    library.add("regexReplace(str, pattern, replacement, [offset])", replace).elementwise();
}

fn compile(pattern: &str) -> Result<Rc<Regex>> {
    COMPILED.with_borrow_mut(|cache| {
        if let Some(known) = cache.iter().find(|regex| regex.as_str() == pattern) {
            return Ok(Rc::clone(known));
        }
        let regex = Rc::new(Regex::new(pattern).map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            invalid!("'{pattern}' is not a valid regular expression: {cause}")
        })?);
        cache.truncate(CACHED_PATTERNS - 1);
        cache.insert(0, Rc::clone(&regex));
        Ok(regex)
    })
}

fn arguments(call: &Call, offset_at: usize) -> Result<(Rc<Regex>, usize)> {
    Ok((compile(&call.text(1)?)?, call.optional(offset_at, Call::count)?.unwrap_or(0)))
}

fn divide(text: &str, offset: usize) -> (&str, &str) {
    text.split_at(text.ceil_char_boundary(offset))
}

/// The matches that are not empty.
fn matches<'a>(regex: &Regex, text: &'a str, offset: usize) -> impl Iterator<Item = &'a str> {
    regex.find_iter(divide(text, offset).1).map(|found| found.as_str()).filter(|found| !found.is_empty())
}

fn count(call: &mut Call) -> Result<Value> {
    let (regex, offset) = arguments(call, 2)?;
    map_texts(call, Type::Int, &|text| Ok(matches(&regex, text, offset).count() as i32))
}

fn find(call: &mut Call) -> Result<Value> {
    let (regex, offset) = arguments(call, 2)?;
    map_texts(call, Type::Int, &|text| {
        let (skipped, rest) = divide(text, offset);
        let found = regex.find(rest).filter(|_| offset <= text.len());
        Ok(found.map_or(-1, |found| (skipped.len() + found.start()) as i32))
    })
}

fn find_texts(call: &mut Call) -> Result<Value> {
    let (regex, offset) = arguments(call, 3)?;
    if call.flag(2, true)? {
        return map_texts(call, Type::String, &|text| {
            Ok(Text::from(matches(&regex, text, offset).next().unwrap_or("")))
        });
    }
    let all = |text: &Text| cancel::check().map(|()| Value::from(Vector::from_texts(matches(&regex, text, offset))));
    let found = Vector::tuple(texts(&call.vector(0)?)?.iter().map(all).collect::<Result<_>>()?);
    Ok(if call.arg(0).as_scalar().is_some() { found.get(0) } else { found.into() })
}

fn replace(call: &mut Call) -> Result<Value> {
    let ((regex, offset), replacement) = (arguments(call, 3)?, call.text(2)?);
    let template = template(&replacement);
    let growth = replacement.len() + replacement.matches('$').count();
    let groups = template.matches("${").count();
    edit_texts(call, &|text| {
        let (kept, rest) = divide(text, offset);
        if rest.len().saturating_mul(growth) > 1 << 20 {
            let bytes_per_match = |found: regex::Match| growth + found.len() * groups;
            memory::admit(regex.find_iter(rest).map(bytes_per_match).sum(), 2)?;
        }
        Ok([kept, &regex.replace_all(rest, template.as_str())].concat().into())
    })
}

/// `$1` to `$9` and `$&` stand for groups and `$$` for a dollar sign. Any other `$` stands for itself.
fn template(replacement: &str) -> String {
    let (mut template, mut chars) = (String::new(), replacement.chars().peekable());
    while let Some(c) = chars.next() {
        match (c, chars.next_if(|next| c == '$' && matches!(next, '0'..='9' | '&' | '$'))) {
            ('$', None | Some('$')) => template.push_str("$$"),
            (_, Some('&')) => template.push_str("${0}"),
            (_, Some(digit)) => template.extend(['$', '{', digit, '}']),
            (_, None) => template.push(c),
        }
    }
    template
}
