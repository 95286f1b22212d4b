//! Lets sqlparser read `ASOF [LEFT] JOIN r ON ...`, though it knows only `ASOF JOIN r MATCH_CONDITION (...) ON ...`.
//!
//! Such a join is given a match condition that no statement can spell, which tells the planner what was written.

use datafusion::sql::sqlparser::ast::{Expr, Value};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::dialect::is_word;

const INNER_ASOF: &str = "inner as-of";
const LEFT_ASOF: &str = "left as-of";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AsofKind {
    Inner,
    Left,
}

/// `None` if the statement has a `MATCH_CONDITION` of its own.
pub(crate) fn asof_kind(match_condition: &Expr) -> Option<AsofKind> {
    let Expr::Value(marker) = match_condition else { return None };
    match &marker.value {
        Value::Placeholder(kind) if kind == INNER_ASOF => Some(AsofKind::Inner),
        Value::Placeholder(kind) if kind == LEFT_ASOF => Some(AsofKind::Left),
        _ => None,
    }
}

/// How a join may open, and the kind that it is unless it has a `MATCH_CONDITION`.
const OPENINGS: [(&[&str], &str); 6] = [
    (&["ASOF", "JOIN"], INNER_ASOF),
    (&["ASOF", "INNER", "JOIN"], INNER_ASOF),
    (&["ASOF", "LEFT", "JOIN"], LEFT_ASOF),
    (&["ASOF", "LEFT", "OUTER", "JOIN"], LEFT_ASOF),
    (&["LEFT", "ASOF", "JOIN"], LEFT_ASOF),
    (&["INNER", "ASOF", "JOIN"], INNER_ASOF),
];

pub(super) fn with_match_conditions(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens.iter().any(|token| is_word(&token.token, "ASOF")) {
        return tokens;
    }
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let mut respelled = Vec::with_capacity(tokens.len());
    // The joins that still lack a condition, each with its depth in parentheses.
    let (mut open, mut depth) = (Vec::new(), 0isize);
    let mut rest = tokens.as_slice();
    while let [first, after @ ..] = rest {
        let added = |token| TokenWithSpan::new(token, first.span);
        let opens = |words: &[&str]| {
            words.len() <= rest.len() && rest.iter().zip(words).all(|(token, word)| is_word(&token.token, word))
        };
        if let Some((words, kind)) = OPENINGS.into_iter().find(|(words, _)| opens(words)) {
            respelled.extend(["ASOF", "JOIN"].map(Token::make_keyword).map(added));
            open.push((depth, kind, words.contains(&"INNER")));
            rest = &rest[words.len()..];
            continue;
        }
        depth += isize::from(first.token == Token::LParen) - isize::from(first.token == Token::RParen);
        // A `MATCH_CONDITION` keeps every left row, so after INNER it is left to be a syntax error.
        if ["ON", "USING", "MATCH_CONDITION"].iter().any(|word| is_word(&first.token, word))
            && let Some((_, kind, says_inner)) = open.pop_if(|(at, ..)| *at == depth)
            && (says_inner || !is_word(&first.token, "MATCH_CONDITION"))
        {
            let marker = Token::Placeholder(kind.to_owned());
            respelled.extend([Token::make_keyword("MATCH_CONDITION"), Token::LParen, marker, Token::RParen].map(added));
        }
        respelled.push(first.clone());
        rest = after;
    }
    respelled
}
