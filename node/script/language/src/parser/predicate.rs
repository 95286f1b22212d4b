//! `in`, `like`, `between` and `is null`, with their negations.

use tickwell_script_value::Result;

use super::Parser;
use crate::ast::{CallStyle, Expr, Operator, UnaryOperator};
use crate::lexer::{Token, TokenKind};

const TESTS: [&str; 4] = ["in", "like", "ilike", "between"];

/// How far to look for the comparison that shows an `and` not to belong to `between`.
const LOOKAHEAD_TOKENS: usize = 64;

/// The test that a word names, and whether the word negates it, as `notIn` does.
fn test_named(token: Token<'_>) -> Option<(&'static str, bool)> {
    let negated = token.text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("not"));
    let word = &token.text[if negated { 3 } else { 0 }..];
    TESTS.into_iter().find(|test| word.eq_ignore_ascii_case(test)).map(|test| (test, negated))
}

impl Parser<'_> {
    /// The precedence of the test that starts here. Outside SQL these are functions like any other.
    pub(super) fn predicate_here(&self) -> Option<u8> {
        let found = test_named(self.token).is_some()
            || self.at_keyword("not") && test_named(self.peek_at(1)).is_some()
            || self.at_keywords(&["is", "null"])
            || self.at_keywords(&["is", "not", "null"]);
        let precedence = if self.mode.sql { Operator::COMPARISON } else { Operator::INFIX_CALL };
        (found && self.adverb_at(self.peek_at(1)).is_none()).then_some(precedence)
    }

    pub(super) fn predicate(&mut self, subject: Expr) -> Result<Expr> {
        if self.eat_keyword("is") {
            let function = if self.eat_keyword("not") { "isValid" } else { "isNull" };
            self.advance();
            return Ok(Expr::call(function, [subject]));
        }
        let negated = self.eat_keyword("not");
        let (test, negative) = test_named(self.token).ok_or_else(|| self.unexpected("'in', 'like' or 'between'"))?;
        self.advance();
        let least = if self.mode.sql { Operator::COMPARISON } else { Operator::INFIX_CALL } + 1;
        let mut object = self.binary(least)?;
        let is_pair = matches!(object, Expr::Binary(Operator::Pair, ..)) || object.function_name() == Some("pair");
        if test == "between" && !is_pair && self.at_keyword("and") && !self.condition_follows() {
            self.advance();
            object = Expr::binary(Operator::Pair, object, self.binary(least)?);
        }
        let call = Expr::apply(Self::operator_function(test), [subject, object], CallStyle::Infix);
        Ok(if negated != negative { Expr::Unary(UnaryOperator::Not, Box::new(call)) } else { call })
    }

    /// In `x between range and y > 0`, the variable holds both ends.
    fn condition_follows(&self) -> bool {
        let mut depth = 0usize;
        for token in self.ahead().skip(1).take(LOOKAHEAD_TOKENS) {
            match (token.kind, token.text) {
                (TokenKind::Symbol, "(" | "[" | "{") => depth += 1,
                (TokenKind::Symbol, ")" | "]" | "}") if depth > 0 => depth -= 1,
                _ if depth > 0 => {}
                _ if token.newline_before => return false,
                (TokenKind::Symbol, ">") => return !self.mode.quoted || self.starts_operand(token.next(self.source)),
                (TokenKind::Symbol, "=" | "==" | "!=" | "<>" | "<" | "<=" | ">=") => return true,
                (TokenKind::Symbol, "," | ";" | ")" | "]" | "}" | "&&" | "||") => return false,
                (TokenKind::Word, _) if test_named(token).is_some() || token.is_keyword("is") => return true,
                (TokenKind::Word, _) if ends_bound(token) => return false,
                _ => {}
            }
        }
        false
    }
}

fn ends_bound(token: Token<'_>) -> bool {
    ["and", "or", "then", "as", "from", "by", "having", "limit", "union", "join", "where"]
        .iter()
        .any(|word| token.is_keyword(word))
}
