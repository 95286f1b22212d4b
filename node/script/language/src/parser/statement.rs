//! Statements, and the parts of a script between its `go`s.

use std::sync::Arc;

use tickwell_script_value::{Result, cancel};

use super::{Mode, Parser};
use crate::ast::{Assignment, Expr, Statement, StatementKind, Target};
use crate::lexer::{Token, TokenKind};

impl<'a> Parser<'a> {
    /// Reads up to the next `go` or the end.
    pub(crate) fn segment(&mut self) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        loop {
            while self.eat_symbol(";") {}
            if self.token.kind == TokenKind::End || self.advance_if(self.at_lone_word("go")) {
                return Ok(statements);
            }
            statements.push(self.terminated_statement()?);
        }
    }

    /// The module that the text read so far says it is.
    pub(crate) fn module(&self) -> Option<Arc<str>> {
        self.names.module.clone()
    }

    fn at_lone_word(&self, word: &str) -> bool {
        let ends =
            |next: Token<'_>| next.newline_before || next.kind == TokenKind::End || matches!(next.text, ";" | "}");
        self.token.is_keyword(word) && ends(self.peek_at(1)) && !self.is_variable(self.token.text)
    }

    pub(super) fn block(&mut self) -> Result<Vec<Statement>> {
        self.expect_symbol("{")?;
        self.with_mode(Mode::default(), |parser| {
            let mut statements = Vec::new();
            loop {
                // A block is read whole before it runs, so `go` can do nothing in it.
                while parser.eat_symbol(";") || parser.advance_if(parser.at_lone_word("go")) {}
                if parser.eat_symbol("}") {
                    return Ok(statements);
                }
                if parser.token.kind == TokenKind::End {
                    return Err(parser.unexpected("'}'"));
                }
                statements.push(parser.terminated_statement()?);
            }
        })
    }

    fn terminated_statement(&mut self) -> Result<Statement> {
        cancel::check()?;
        let statement = self.statement()?;
        let after_block = self.source[..self.read_to].ends_with(['}', ';']);
        let next_is_clear =
            self.token.kind == TokenKind::Word && (self.is_reserved(self.token) || self.at_assignment());
        if self.at_expression_end() || after_block || next_is_clear {
            return Ok(statement);
        }
        Err(match (&statement.kind, self.token.kind) {
            (StatementKind::Expression(Expr::Name(name)), _)
                if name.function.is_none() && !self.is_variable(&name.text) =>
            {
                self.error(self.names.session.unknown_function(&name.text))
            }
            (_, TokenKind::Word) if self.starts_operand(self.peek_at(1)) => {
                self.error(self.names.session.unknown_function(self.token.text))
            }
            _ => self.unexpected("the end of the statement"),
        })
    }

    fn statement(&mut self) -> Result<Statement> {
        let line = self.token.line;
        self.nested(Self::statement_kind).map(|kind| Statement { line, kind })
    }

    /// The statement that another controls. A brace there always opens a block.
    fn branch(&mut self) -> Result<Statement> {
        let line = self.token.line;
        if self.at_symbol("{") {
            Ok(Statement { line, kind: StatementKind::Block(self.nested(Self::block)?) })
        } else {
            self.statement()
        }
    }

    fn statement_kind(&mut self) -> Result<StatementKind> {
        let (token, next) = (self.token, self.peek_at(1));
        if token.kind == TokenKind::Symbol {
            return self.symbol_statement();
        }
        if self.at_assignment() && !self.is_reserved(token) {
            return self.assignment(false, false);
        }
        let names_something = next.kind == TokenKind::Word && !next.newline_before;
        match token.text {
            "if" => self.conditional(),
            "for" => self.for_loop(),
            "do" => self.do_loop(),
            "while" => Err(self.error("A loop can't start with 'while'; use do { ... } while (...)")),
            "break" | "continue" if self.loops == 0 => Err(self.error(format!("'{}' is outside any loop", token.text))),
            "break" => self.after_keyword(|_| Ok(StatementKind::Break)),
            "continue" => self.after_keyword(|_| Ok(StatementKind::Continue)),
            "return" => self.after_keyword(|parser| {
                let bare = parser.at_expression_end() || parser.token.is_word("else");
                Ok(StatementKind::Return(if bare { Expr::Empty } else { parser.expression_list()? }))
            }),
            "throw" => self.after_keyword(|parser| parser.expression().map(StatementKind::Throw)),
            "try" => self.after_keyword(Self::try_catch),
            "assert" => self.after_keyword(Self::assertion),
            "timer" => self.after_keyword(Self::timer),
            "const" => self.after_keyword(|parser| parser.assignment(true, false)),
            "def" | "defg" if names_something => self.named_function(token.start, Vec::new()),
            "class" if names_something => self.class(),
            "mapr" if names_something => self.map_reduce(),
            "module" if names_something => self.after_keyword(Self::module_name),
            _ if token.is_keyword("use") && names_something => self.after_keyword(Self::import),
            "share" if self.at_share() => self.after_keyword(Self::share),
            "transaction" if next.is_symbol("{") => {
                self.after_keyword(|parser| Ok(StatementKind::Transaction(Box::new(parser.branch()?))))
            }
            _ if self.at_lone_word("commit") => self.after_keyword(|_| Ok(StatementKind::Commit)),
            _ if self.at_lone_word("rollback") => self.after_keyword(|_| Ok(StatementKind::Rollback)),
            _ => self.expression_statement(),
        }
    }

    fn after_keyword(&mut self, rest: fn(&mut Self) -> Result<StatementKind>) -> Result<StatementKind> {
        self.advance();
        rest(self)
    }

    fn symbol_statement(&mut self) -> Result<StatementKind> {
        let (next, third) = (self.peek_at(1), self.peek_at(2));
        match self.token.text {
            "{" if !self.at_braced_lambda() && !self.at_dictionary() => self.block().map(StatementKind::Block),
            "&" if third.is_symbol("=") => self.after_keyword(|parser| parser.assignment(false, true)),
            "#" if next.is_word("include") => {
                self.advance();
                self.advance();
                let arguments = [self.expression()?, Expr::Constant(false.into()), Expr::Constant(false.into())];
                Ok(StatementKind::Expression(Expr::call("run", arguments)))
            }
            "@" if next.kind == TokenKind::Word && third.is_symbol(":") => self.after_keyword(Self::annotation),
            "@" if next.kind == TokenKind::Word && ["def", "defg", "@"].contains(&third.text) => {
                self.annotated_function()
            }
            _ => self.expression_statement(),
        }
    }

    fn annotated_function(&mut self) -> Result<StatementKind> {
        let start = self.token.start;
        let mut annotations = Vec::new();
        while self.eat_symbol("@") {
            annotations.push(self.word()?);
        }
        if !self.token.is_word("def") && !self.token.is_word("defg") {
            return Err(self.unexpected("a function after the annotation"));
        }
        self.named_function(start, annotations)
    }

    /// `@testing: case = "x"` sets the variable `@testing_case`.
    fn annotation(&mut self) -> Result<StatementKind> {
        let topic = self.word()?;
        let mut statements = Vec::new();
        while self.eat_symbol(if statements.is_empty() { ":" } else { "," }) {
            let line = self.token.line;
            let text = format!("@{topic}_{}", self.word()?);
            self.expect_symbol("=")?;
            let value = self.expression()?;
            let targets = vec![Target { name: self.declare(text.into())?, path: Vec::new() }];
            let assignment = Assignment { targets, operator: None, value, constant: false, by_reference: false };
            statements.push(Statement { line, kind: StatementKind::Assign(Box::new(assignment)) });
        }
        Ok(StatementKind::Block(statements))
    }

    fn condition(&mut self) -> Result<Expr> {
        self.expect_symbol("(")?;
        let condition = self.bracketed(Self::expression)?;
        if self.at_symbol("=") {
            return Err(self.error("Use '==' to compare outside SQL"));
        }
        self.expect_symbol(")")?;
        Ok(condition)
    }

    fn conditional(&mut self) -> Result<StatementKind> {
        let mut branches = Vec::new();
        while self.eat_word("if") {
            branches.push((self.condition()?, self.branch()?));
            if self.at_symbol(";") && self.peek_at(1).is_word("else") {
                self.advance();
            }
            if !self.eat_word("else") {
                return Ok(StatementKind::If(branches, None));
            }
        }
        Ok(StatementKind::If(branches, Some(Box::new(self.branch()?))))
    }

    fn loop_body(&mut self) -> Result<Box<Statement>> {
        self.loops += 1;
        let body = self.branch();
        self.loops -= 1;
        body.map(Box::new)
    }

    fn for_loop(&mut self) -> Result<StatementKind> {
        self.advance();
        self.expect_symbol("(")?;
        let variable = self.word()?;
        self.expect_keyword("in")?;
        let items = self.bracketed(Self::expression)?;
        self.expect_symbol(")")?;
        Ok(StatementKind::For(self.declare(variable)?, items, self.loop_body()?))
    }

    fn do_loop(&mut self) -> Result<StatementKind> {
        self.advance();
        let body = self.loop_body()?;
        self.expect_keyword("while")?;
        Ok(StatementKind::DoWhile(body, self.condition()?))
    }

    fn try_catch(&mut self) -> Result<StatementKind> {
        let body = Box::new(self.branch()?);
        self.expect_keyword("catch")?;
        self.expect_symbol("(")?;
        let variable = self.word()?;
        self.expect_symbol(")")?;
        Ok(StatementKind::Try(body, self.declare(variable)?, Box::new(self.branch()?)))
    }

    fn assertion(&mut self) -> Result<StatementKind> {
        let mut case = None;
        if self.peek_at(1).is_symbol(",") {
            case = Some(self.advance().text.trim_matches(['"', '\'', '`']).into());
            self.advance();
        }
        Ok(StatementKind::Assert(case, self.expression()?))
    }

    fn timer(&mut self) -> Result<StatementKind> {
        let after = || self.inside(self.token).last().map(|close| close.next(self.source));
        let counted = self.at_symbol("(")
            && after().is_some_and(|token| token.is_symbol("{") || self.starts_operand(token) || token.is_word("for"));
        let count = if counted { Some(self.condition()?) } else { None };
        Ok(StatementKind::Timer(count, Box::new(self.branch()?)))
    }

    /// Whether this is the statement `share t as name` rather than a call of the function.
    fn at_share(&self) -> bool {
        let next = self.peek_at(1);
        if next.is_symbol("(") {
            return self.inside(next).last().is_some_and(|close| close.next(self.source).is_keyword("as"));
        }
        self.starts_operand(next) && !next.is_symbol("{")
    }

    fn share(&mut self) -> Result<StatementKind> {
        let object = self.expression()?;
        self.expect_keyword("as")?;
        if self.token.kind == TokenKind::Word {
            self.names.shared.insert(self.token.text.into());
        }
        Ok(StatementKind::Expression(Expr::call("share", [object, self.alias()?])))
    }
}
