//! Operators between operands, by precedence.

use tickwell_script_value::Result;

use super::names::Role;
use super::{Mode, Parser};
use crate::ast::{Binding, CallStyle, Expr, Name, Operator, UnaryOperator};
use crate::lexer::{Token, TokenKind};

/// The precedence of SQL's `not`: between `and` and the comparisons.
const NEGATION: u8 = 3;

impl Parser<'_> {
    /// Reads an expression whose operators bind at least as tightly as `least`.
    pub(super) fn binary(&mut self, least: u8) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.unary()?;
            loop {
                match parser.extend(left, least)? {
                    Step::Grew(longer) => left = longer,
                    Step::Done(whole) => return Ok(whole),
                }
                parser.grow()?;
            }
        })
    }

    fn extend(&mut self, left: Expr, least: u8) -> Result<Step> {
        let token = self.token;
        if let Some(operator) = self.operator_here() {
            if operator.precedence() < least {
                return Ok(Step::Done(left));
            }
            return self.operation(left, operator).map(Step::Grew);
        }
        if !self.continues(token) {
            return Ok(Step::Done(left));
        }
        if token.is_symbol("?") {
            // DolphinDB binds `?` most tightly, which only a condition in brackets can rely on.
            let after_bracket = self.source[..self.read_to].ends_with(')');
            if least == 0 || least > Operator::COMPARISON + 1 && after_bracket {
                return self.ternary(left).map(Step::Grew);
            }
        } else if let Some(precedence) = self.predicate_here() {
            if precedence >= least {
                return self.predicate(left).map(Step::Grew);
            }
        } else if least <= infix_precedence(token) && self.at_infix_function() {
            return self.infix_call(left).map(Step::Grew);
        }
        Ok(Step::Done(left))
    }

    fn operator_here(&self) -> Option<Operator> {
        let token = self.token;
        let operator = match token.kind {
            TokenKind::Symbol if token.text == "=" && self.mode.sql => Operator::Eq,
            TokenKind::Symbol if token.text == ":" && self.mode.before_colon || self.at_quote_end() => return None,
            TokenKind::Symbol => Operator::from_symbol(token.text)?,
            TokenKind::Word if token.is_keyword("and") => Operator::And,
            TokenKind::Word if token.is_keyword("or") => Operator::Or,
            _ => return None,
        };
        // A line may open with `and(x, y)`, but outside SQL with no other use of these operators.
        let logical =
            matches!(operator, Operator::And | Operator::Or) && (self.mode.sql || token.kind == TokenKind::Symbol);
        (self.continues(token) || logical && !self.opens_call_on_new_line()).then_some(operator)
    }

    fn opens_call_on_new_line(&self) -> bool {
        let next = self.peek_at(1);
        self.token.kind == TokenKind::Word
            && next.is_symbol("(")
            && !next.space_before
            && self.bracket_holds_comma(next)
    }

    fn operation(&mut self, left: Expr, operator: Operator) -> Result<Expr> {
        self.advance();
        if self.adverb_at(self.token).is_some() && operator != Operator::Pair {
            let function = self.adverbs(Self::operator_function(operator.function()))?;
            let right = self.binary(operator.precedence() + 1)?;
            return Ok(Expr::apply(function, [left, right], CallStyle::Infix));
        }
        if operator == Operator::Pair && self.at_item_end() {
            return Ok(Expr::binary(operator, left, Expr::Empty));
        }
        let right = self.binary(operator.precedence() + 1)?;
        let compares = |parser: &Self| parser.operator_here().filter(|next| next.compares());
        if !operator.compares() || compares(self).is_none() {
            return Ok(Expr::binary(operator, left, right));
        }
        let mut rest = vec![(operator, right)];
        while let Some(next) = compares(self) {
            self.advance();
            rest.push((next, self.binary(Operator::COMPARISON + 1)?));
        }
        Ok(Expr::Chain(Box::new(left), rest))
    }

    fn ternary(&mut self, condition: Expr) -> Result<Expr> {
        self.advance();
        let chosen = self.with_mode(Mode { before_colon: true, ..self.mode }, Self::expression)?;
        self.expect_symbol(":")?;
        Ok(Expr::Ternary(Box::new([condition, chosen, self.expression()?])))
    }

    pub(super) fn operator_function(name: &str) -> Expr {
        Expr::Name(Name { text: name.into(), variable: Binding::Function, function: None })
    }

    /// Whether `x` has been read and `f y` follows.
    fn at_infix_function(&self) -> bool {
        let token = self.token;
        if token.is_symbol("{") {
            return self.at_braced_lambda();
        }
        if token.kind != TokenKind::Word || self.is_reserved(token) {
            return false;
        }
        let next = self.peek_at(1);
        if next.is_symbol("::") || next.is_symbol("{") && !next.space_before || self.adverb_at(next).is_some() {
            return true;
        }
        let is_function =
            matches!(self.function_role(token.text), Role::Function(_)) || self.role(token.text) != Role::Unknown;
        is_function
            && (self.starts_operand(next) || next.kind == TokenKind::Symbol && matches!(next.text, "-" | "<" | ":"))
    }

    fn infix_call(&mut self, left: Expr) -> Result<Expr> {
        // `x at x > 3` selects by the whole condition.
        let least = if self.token.is_word("at") { 1 } else { infix_precedence(self.token) + 1 };
        let mut function = if self.at_symbol("{") { self.primary()? } else { Expr::Name(self.read_name(false)?) };
        if self.at_symbol("{") && !self.token.space_before && !self.at_braced_lambda() {
            function = self.partial(function, None)?;
        }
        let function = self.adverbs(function)?;
        Ok(Expr::apply(function, [left, self.binary(least)?], CallStyle::Infix))
    }

    pub(super) fn unary(&mut self) -> Result<Expr> {
        let token = self.token;
        let next = self.peek_at(1);
        let as_value =
            next.kind == TokenKind::Symbol && matches!(next.text, "," | ")" | "]") || self.adverb_at(next).is_some();
        let operator = match token.text {
            "-" if token.kind == TokenKind::Symbol && !as_value && !self.at_negative_number() => UnaryOperator::Neg,
            "!" if token.kind == TokenKind::Symbol && !as_value => UnaryOperator::Not,
            ":" if token.kind == TokenKind::Symbol => {
                self.advance();
                let end = if self.at_item_end() { Expr::Empty } else { self.binary(Operator::Pair.precedence() + 1)? };
                return Ok(Expr::binary(Operator::Pair, Expr::Empty, end));
            }
            _ if self.mode.sql
                && token.is_keyword("not")
                && !as_value
                && (next.space_before || !next.is_symbol("(")) =>
            {
                self.advance();
                return Ok(Expr::Unary(UnaryOperator::Not, Box::new(self.binary(NEGATION)?)));
            }
            _ => return self.application(),
        };
        self.advance();
        Ok(Expr::Unary(operator, Box::new(self.binary(Operator::UNARY)?)))
    }

    /// Reads an operand. A function without brackets takes all that follows as its argument.
    fn application(&mut self) -> Result<Expr> {
        let opened_with_bracket = self.at_symbol("(");
        let operand = self.operand()?;
        let takes_rest = self.continues(self.token)
            && !opened_with_bracket
            && match &operand {
                Expr::Name(name) => match self.role(&name.text) {
                    _ if matches!(name.variable, Binding::Function) => {
                        self.function_role(&name.text) != Role::Unknown && self.at_prefix_argument()
                    }
                    Role::Function(_) => self.at_prefix_argument(),
                    Role::Variable => !self.mode.sql && self.at_argument_of_variable(),
                    Role::Unknown => !self.mode.sql && self.at_literal(),
                },
                Expr::Lambda(..) | Expr::Partial(_) | Expr::Adverb(..) => self.at_prefix_argument(),
                _ => false,
            };
        if takes_rest { Ok(Expr::apply(operand, [self.expression()?], CallStyle::Prefix)) } else { Ok(operand) }
    }

    fn at_prefix_argument(&self) -> bool {
        let token = self.token;
        match token.kind {
            TokenKind::Word if self.at_binary_word() => false,
            TokenKind::Symbol if Operator::from_symbol(token.text).is_some() => {
                // In SQL the function may be a column of the same name, so these stay operators there.
                let opens = !self.mode.sql && (token.text == "-" || token.text == "<" && token.space_before);
                opens || self.adverb_at(self.peek_at(1)).is_some()
            }
            _ => self.starts_operand(token),
        }
    }

    /// A variable may hold a function, which shows only where nothing else would make sense.
    fn at_argument_of_variable(&self) -> bool {
        let next = self.peek_at(1);
        let word = self.token.kind == TokenKind::Word && self.starts_operand(self.token) && !next.is_symbol("=");
        self.at_literal()
            || word && !self.at_infix_function() && !self.at_binary_word() && self.is_variable(self.token.text)
    }

    /// Whether the next word can only stand between two operands.
    fn at_binary_word(&self) -> bool {
        if self.operator_here().is_some() || self.predicate_here().is_some() {
            let next = self.peek_at(1);
            return self.mode.sql || !next.is_symbol("(") || next.space_before;
        }
        self.is_binary_word(self.token)
    }

    pub(super) fn adverbs(&mut self, mut function: Expr) -> Result<Expr> {
        while let Some((adverb, rule)) = self.adverb_at(self.token) {
            self.advance();
            self.advance();
            self.grow()?;
            function = Expr::Adverb(Box::new(function), adverb, rule);
        }
        Ok(function)
    }
}

/// An operator's name, as in `x add y`, binds like the operator.
fn infix_precedence(function: Token<'_>) -> u8 {
    Operator::from_function(function.text).map_or(Operator::INFIX_CALL, Operator::precedence)
}

enum Step {
    Grew(Expr),
    Done(Expr),
}
