//! Questions about the tokens ahead. None of them reads anything.

use super::Parser;
use super::names::Role;
use crate::ast::Adverb;
use crate::lexer::{Token, TokenKind};
use crate::sql;

/// Words that are never operands.
const RESERVED: &[&str] = &[
    "as", "assert", "break", "catch", "const", "continue", "do", "else", "for", "if", "return", "throw", "timer",
    "try", "while",
];

impl<'a> Parser<'a> {
    pub(super) fn is_binary_word(&self, token: Token<'a>) -> bool {
        let next = token.next(self.source);
        let applied =
            next.kind == TokenKind::Symbol && matches!(next.text, "(" | "{" | "." | "[") && !next.space_before;
        matches!(self.role(token.text), Role::Function(2..))
            && !applied
            && self.adverb_at(next).is_none()
            && (self.starts_operand(next) || next.is_symbol("<"))
    }

    pub(super) fn is_reserved(&self, token: Token<'a>) -> bool {
        RESERVED.contains(&token.text)
            || self.mode.sql
                && (token.is_keyword("as") || token.start == self.token.start && sql::ends_expression(self))
    }

    /// Whether an operand surely starts at this token, on this line. `-` and `<` are in doubt, and so do not.
    pub(super) fn starts_operand(&self, token: Token<'a>) -> bool {
        self.continues(token)
            && match token.kind {
                TokenKind::Number | TokenKind::Quoted | TokenKind::Backquoted => true,
                TokenKind::Word => !self.is_reserved(token),
                TokenKind::Symbol => matches!(token.text, "(" | "[" | "{" | "!" | "::" | "_$" | "_$$"),
                TokenKind::End | TokenKind::Unclosed | TokenKind::Invalid => false,
            }
    }

    pub(super) fn at_item_end(&self) -> bool {
        self.token.kind == TokenKind::Symbol && matches!(self.token.text, "," | ")" | "]" | "}")
    }

    /// Whether the next token is a `>` that closes a quote, because nothing follows that it could compare with.
    pub(super) fn at_quote_end(&self) -> bool {
        if !self.mode.quoted || !(self.at_symbol(">") || self.at_symbol(">>")) {
            return false;
        }
        let next = self.peek_at(1);
        let operand = match next.kind {
            TokenKind::Word => !next.is_keyword("as") && !self.is_binary_word(next) && self.starts_operand(next),
            TokenKind::Symbol if next.text == "-" => true,
            _ => self.starts_operand(next),
        };
        next.newline_before || !operand
    }

    /// The adverb that starts at this token. `0:T` is a pair if there is a variable `T`.
    pub(super) fn adverb_at(&self, token: Token<'a>) -> Option<(Adverb, Option<char>)> {
        if !token.is_symbol(":") || !self.continues(token) {
            return None;
        }
        let letters = token.next(self.source);
        (letters.kind == TokenKind::Word && !letters.space_before).then(|| Adverb::parse(letters.text))?
    }

    /// The tokens directly inside the brackets that `open` opens, and the closing bracket.
    pub(super) fn inside(&self, open: Token<'a>) -> impl Iterator<Item = Token<'a>> + use<'a> {
        let source = self.source;
        let mut depth = 1usize;
        std::iter::successors(Some(open.next(source)), move |token| Some(token.next(source)))
            .map_while(move |token| {
                let before = depth;
                match token.text {
                    _ if before == 0 || token.kind == TokenKind::End => return None,
                    "(" | "[" | "{" => depth += 1,
                    ")" | "]" | "}" => depth -= 1,
                    _ => {}
                }
                Some((before == 1).then_some(token))
            })
            .flatten()
    }

    pub(super) fn bracket_holds_comma(&self, open: Token<'a>) -> bool {
        self.inside(open).any(|token| token.is_symbol(","))
    }
}
