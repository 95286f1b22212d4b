//! sqlparser's generic dialect, with operators that bind as they do in PostgreSQL and DuckDB.
//!
//! The generic one reads `a IS DISTINCT FROM b OR c` as `a IS DISTINCT FROM (b OR c)`, `x >> 4 & 15` as `x >> (4 & 15)`,
//! and `v ISNULL` and `1_000` as a value with an alias. It also runs what stands in a `/*! comment */`.

use std::any::TypeId;

use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword::{DISTINCT, FROM, IS, NOT};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

#[derive(Debug)]
pub(super) struct Tickwell;

macro_rules! enable {
    ($($feature:ident)*) => { $(fn $feature(&self) -> bool { true })* };
}

impl Dialect for Tickwell {
    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        GenericDialect.is_delimited_identifier_start(c)
    }

    fn is_identifier_start(&self, c: char) -> bool {
        GenericDialect.is_identifier_start(c)
    }

    fn is_identifier_part(&self, c: char) -> bool {
        GenericDialect.is_identifier_part(c)
    }

    fn prec_value(&self, of: Precedence) -> u8 {
        match of {
            Precedence::Ampersand | Precedence::Caret => self.prec_value(Precedence::Pipe),
            other => GenericDialect.prec_value(other),
        }
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        match &parser.peek_token_ref().token {
            Token::StringConcat => Some(Ok(self.prec_value(Precedence::Pipe))),
            _ if sees_within_record(parser) => Some(Ok(self.prec_value(Precedence::DoubleColon))),
            token if is_word(token, "ISNULL") => Some(Ok(self.prec_value(Precedence::Is))),
            _ => None,
        }
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        if sees_within_record(parser) {
            if !matches!(left, Expr::Function(_)) {
                return Some(parser.expected_ref("an aggregate before WITHIN RECORD", parser.peek_token_ref()));
            }
            (0..2).for_each(|_| parser.advance_token());
            return Some(Ok(super::tree::within_record(left.clone())));
        }
        let left = || Box::new(left.clone());
        let test = if is_word(&parser.peek_token_ref().token, "ISNULL") {
            parser.advance_token();
            Ok(Expr::IsNull(left()))
        } else if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            parser.parse_subexpr(precedence).map(|right| Expr::IsDistinctFrom(left(), Box::new(right)))
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            parser.parse_subexpr(precedence).map(|right| Expr::IsNotDistinctFrom(left(), Box::new(right)))
        } else {
            return None;
        };
        // A chain would copy its left side at every link.
        if test.is_ok() && parser.get_next_precedence().is_ok_and(|next| next >= precedence) {
            return Some(parser.expected_ref("parentheses around the test before it", parser.peek_token_ref()));
        }
        Some(test)
    }

    enable! {
        allow_extract_custom allow_extract_single_quotes support_map_literal_syntax supports_array_typedef_with_brackets
        supports_bitwise_shift_operators supports_comma_separated_trim supports_data_type_signed_suffix
        supports_dictionary_syntax supports_extract_comma_syntax supports_filter_during_aggregation
        supports_from_first_select supports_group_by_expr supports_interval_options
        supports_left_associative_joins_without_parens supports_limit_comma
        supports_named_fn_args_with_assignment_operator supports_nested_comments supports_notnull_operator
        supports_numeric_literal_underscores supports_parens_around_table_factor supports_pipe_operator
        supports_projection_trailing_commas supports_select_wildcard_except supports_select_wildcard_exclude
        supports_select_wildcard_replace supports_string_escape_constant supports_struct_literal
        supports_unicode_string_literal supports_values_as_table_factor supports_window_clause_named_window_reference
        supports_window_function_null_treatment_arg supports_bang_not_operator
    }

    // These are read only to be refused by name.
    enable! {
        supports_array_join_syntax supports_connect_by supports_empty_projections supports_group_by_with_modifier
        supports_interpolate supports_limit_by supports_match_recognize supports_prewhere supports_select_format
        supports_select_wildcard_ilike supports_select_wildcard_rename supports_settings supports_with_fill
    }
}

fn sees_within_record(parser: &Parser) -> bool {
    is_word(&parser.peek_token_ref().token, "WITHIN") && is_word(&parser.peek_nth_token_ref(1).token, "RECORD")
}

pub(super) fn is_word(token: &Token, spelling: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(spelling))
}
