//! A query's shape: its text with the literals that `WHERE` compares replaced by parameters.
//!
//! It is found from tokens alone, so a cache hit parses nothing. The guess may be too eager: [`super::template`] checks
//! where each parameter ended up in the plan.

use std::fmt::Write;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use tickwell_model::padded_time;

use crate::syntax::lexer::{Kind, Lexer, Token};
use crate::syntax::types::{digits_needed, long_number};

const MAX_BYTES: usize = 16 << 10;
const MAX_VALUES: usize = 512;
const COMPARISONS: [&str; 10] = ["=", "<", ">", "<=", ">=", "<>", "!=", "==", "BETWEEN", "AND"];
const AFTER_WHERE: [&str; 12] = [
    "SELECT",
    "GROUP",
    "HAVING",
    "WINDOW",
    "QUALIFY",
    "ORDER",
    "LIMIT",
    "OFFSET",
    "FETCH",
    "UNION",
    "INTERSECT",
    "EXCEPT",
];

pub(super) struct Shape {
    pub text: String,
    /// The caller's parameters, then the literals.
    pub values: Vec<ScalarValue>,
}

/// What holds inside one pair of parentheses.
#[derive(Clone, Copy, Default)]
struct Frame {
    in_where: bool,
    in_list: bool,
    /// `FILTER (WHERE ...)` is part of a column's name.
    in_aggregate: bool,
}

impl Shape {
    pub fn of(text: &str, parameters: &[ScalarValue]) -> Option<Self> {
        if text.len() > MAX_BYTES {
            return None;
        }
        let tokens: Vec<_> = Lexer::new(text).collect();
        let mut shape = Self { text: String::with_capacity(text.len()), values: parameters.to_vec() };
        let (mut frame, mut outer) = (Frame::default(), Vec::new());
        let (mut copied, mut at) = (0, 0);
        while let Some(token) = tokens.get(at) {
            let after = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
            let compared = frame.in_where && (after(&COMPARISONS) || frame.in_list && after(&["(", ","]));
            if compared && let Some((value, length)) = literal(&tokens[at..]) {
                shape.values.push(value);
                let _ =
                    write!(shape.text, "{} ${} ", text[copied..token.start].trim_end_matches(' '), shape.values.len());
                at += length;
                copied = tokens[at - 1].end();
                continue;
            }
            if token.is("(") {
                outer.push(frame);
                frame =
                    Frame { in_list: after(&["IN"]), in_aggregate: frame.in_aggregate || after(&["FILTER"]), ..frame };
            } else if token.is(")") {
                frame = outer.pop()?;
            } else if token.is("WHERE") {
                frame.in_where = !frame.in_aggregate;
            } else if token.kind == Kind::Word && token.is_any(&AFTER_WHERE) {
                (frame.in_where, frame.in_list) = (false, false);
            }
            at += 1;
        }
        shape.text.push_str(&text[copied..]);
        (shape.values.len() <= MAX_VALUES).then_some(shape)
    }
}

/// The literal that `tokens` start with and its length, unless an operator follows it.
fn literal(tokens: &[Token]) -> Option<(ScalarValue, usize)> {
    let (value, length) = match tokens {
        [text, ..] if text.kind == Kind::Text => (ScalarValue::from(text.unquoted().as_ref()), 1),
        [digits, ..] if digits.kind == Kind::Number => (number(digits.text)?, 1),
        [sign, digits, ..] if sign.is("-") && digits.kind == Kind::Number => (number(&format!("-{}", digits.text))?, 2),
        [prefix, text, ..] if text.kind == Kind::Text && prefix.is_any(&["TIMESTAMP", "DATE"]) => {
            let text = text.unquoted();
            let data_type = match digits_needed(&text) {
                _ if prefix.is("DATE") => DataType::Date32,
                3 => DataType::Timestamp(TimeUnit::Millisecond, None),
                6 => DataType::Timestamp(TimeUnit::Microsecond, None),
                _ => DataType::Timestamp(TimeUnit::Nanosecond, None),
            };
            (ScalarValue::from(padded_time(&text).as_ref()).cast_to(&data_type).ok()?, 2)
        }
        _ => return None,
    };
    let stands_alone =
        tokens.get(length).is_none_or(|next| next.is_any(&[")", ",", "AND", "OR"]) || next.is_any(&AFTER_WHERE));
    stands_alone.then_some((value, length))
}

/// Of the type that DataFusion gives it.
fn number(text: &str) -> Option<ScalarValue> {
    if long_number(text.trim_start_matches('-')).is_some() {
        return None;
    }
    let integer = text.parse::<i64>().map(ScalarValue::from).or_else(|_| text.parse::<u64>().map(ScalarValue::from));
    integer.or_else(|_| text.parse::<f64>().map(ScalarValue::from)).ok()
}
