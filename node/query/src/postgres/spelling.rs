//! Respells what PostgreSQL's drivers write as native SQL.
//!
//! It works on tokens, so that it serves every kind of statement, `VALUES` lists stay unparsed, and the plan cache
//! never shares a plan between two meanings.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tickwell_model::{Error, Result};

use super::PostgresType as T;
use super::catalog::PG_CATALOG;
use super::session;
use super::value::{Value, parse_array};
use crate::Session;
use crate::planning::parameter_position;
use crate::syntax::lexer::{Kind, Lexer, Token, literal};
use crate::system::CATALOG;

/// What the spelling tells of the parameters' types.
#[derive(Default)]
pub(super) struct ParameterHints {
    /// By position, the parameters that are cast, with their types.
    cast: Vec<(usize, T)>,
    /// The parameters of `= ANY($1)`, which were described as if they were one of their items.
    lists: Vec<usize>,
}

/// `bound` has the types of the parameters' values. Without it the text is only good for describing.
pub(super) fn respell<'a>(
    text: &'a str,
    session: &Session,
    bound: Option<&Schema>,
) -> Result<(Cow<'a, str>, ParameterHints)> {
    let mut speller = Speller {
        text,
        session,
        bound,
        rest: Lexer::new(text),
        before: [""; 2],
        in_cast: Vec::new(),
        clause: Clause::Other,
        copied: 0,
        respelled: String::new(),
        hints: ParameterHints::default(),
    };
    while let Some(token) = speller.rest.next() {
        speller.token(token)?;
    }
    let Speller { copied, respelled, hints, .. } = speller;
    Ok((if copied == 0 { text.into() } else { (respelled + &text[copied..]).into() }, hints))
}

impl ParameterHints {
    /// Adds to what planning has found out.
    pub fn apply(&self, planned: &Schema) -> SchemaRef {
        let mut fields: Vec<Field> = planned.fields().iter().map(|field| Field::clone(field)).collect();
        for &position in &self.lists {
            if let Some(field) = fields.get_mut(position).filter(|field| !field.data_type().is_nested()) {
                *field = T::of(field).array().field(field.name());
            }
        }
        for &(position, kind) in &self.cast {
            if let Some(field) = fields.get_mut(position).filter(|field| *field.data_type() == DataType::Null) {
                *field = kind.field(field.name());
            }
        }
        Arc::new(Schema::new(fields))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Clause {
    /// Of `CREATE TABLE` or `ALTER TABLE`.
    Columns,
    Insert,
    /// Of `INSERT`.
    Values,
    Other,
}

struct Speller<'a> {
    text: &'a str,
    session: &'a Session,
    bound: Option<&'a Schema>,
    rest: Lexer<'a>,
    /// The last token, and the one before it.
    before: [&'a str; 2],
    /// For each open parenthesis, whether it is that of `CAST`.
    in_cast: Vec<bool>,
    clause: Clause,
    /// How much of the text has gone into `respelled`.
    copied: usize,
    respelled: String,
    hints: ParameterHints,
}

impl<'a> Speller<'a> {
    fn token(&mut self, token: Token<'a>) -> Result<()> {
        match token.kind {
            Kind::Word if token.is(PG_CATALOG) && self.qualifies_no_table() => {
                let dot = self.rest.next().unwrap_or(token);
                self.replace(token.start, dot.end(), "");
                return Ok(());
            }
            Kind::Word if self.is_cast_to() || self.is_declared() => self.type_name(token)?,
            Kind::Word => self.word(token)?,
            Kind::Parameter => self.parameter(token),
            Kind::Text | Kind::Other => self.string(token)?,
            Kind::Symbol if token.is("(") => self.in_cast.push(self.follows(0, &["CAST"])),
            Kind::Symbol if token.is(")") => _ = self.in_cast.pop(),
            _ => {}
        }
        self.before = [token.text, self.before[0]];
        Ok(())
    }

    fn replace(&mut self, start: usize, end: usize, with: &str) {
        self.respelled.extend([&self.text[self.copied..start], with]);
        self.copied = end;
    }

    fn follows(&self, distance: usize, any: &[&str]) -> bool {
        any.iter().any(|word| word.eq_ignore_ascii_case(self.before[distance]))
    }

    fn next_is(&self, any: &[&str]) -> bool {
        self.rest.clone().next().is_some_and(|next| next.is_any(any))
    }

    fn qualifies_no_table(&self) -> bool {
        let is_called = self.rest.clone().nth(2).is_some_and(|after| after.is("("));
        let names_table = self.follows(0, &["INTO", "TABLE", "EXISTS"]);
        self.next_is(&["."]) && (is_called && !names_table || self.is_cast_to() || self.is_declared())
    }

    fn is_cast_to(&self) -> bool {
        self.before[0] == "::" || self.in_cast.last() == Some(&true) && self.follows(0, &["AS"])
    }

    /// Whether a column's name came last, so that its type is next.
    fn is_declared(&self) -> bool {
        self.clause == Clause::Columns
            && self.follows(1, &["(", "<", ",", "ADD", "COLUMN", "EXISTS"])
            && !self.follows(0, &["(", ",", "ADD", "DROP", "RENAME", "COLUMN", "CONSTRAINT", "="])
    }

    /// Where PostgreSQL's type is the more precise, it is the one meant.
    fn type_name(&mut self, name: Token) -> Result<()> {
        let has_size = self.next_is(&["("]);
        let is_fine_time = match self.is_cast_to() {
            // A literal keeps all its digits anyway.
            true => name.is_any(&["TIMESTAMP", "TIMESTAMPTZ"]) && !self.before[1].starts_with('\''),
            false => name.is("TIMESTAMPTZ") || name.is("TIMESTAMP") && self.next_is(&["WITH", "WITHOUT"]),
        };
        if name.is_any(&["SERIAL", "SMALLSERIAL", "BIGSERIAL", "SERIAL2", "SERIAL4", "SERIAL8"]) {
            return Err(Error::unsupported(
                "SERIAL is not supported, as there are no sequences: declare an integer and write its values \
                 (in SQLAlchemy, autoincrement=False)",
            ));
        } else if is_fine_time && !has_size {
            self.replace(name.end(), name.end(), "(6)");
        } else if name.is("FLOAT") && !has_size {
            self.replace(name.start, name.end(), "FLOAT8");
        } else if name.is_any(&["NAME", "BPCHAR"]) && self.is_cast_to() {
            self.replace(name.start, name.end(), "VARCHAR");
        }
        Ok(())
    }

    fn word(&mut self, word: Token<'a>) -> Result<()> {
        let is_name = self.follows(0, &[".", "AS"]);
        self.clause = match self.clause {
            _ if word.is("TABLE") && self.follows(0, &["CREATE", "REPLACE", "ALTER"]) && !self.names_engine() => {
                Clause::Columns
            }
            _ if word.is("SELECT") => Clause::Other,
            _ if word.is("INSERT") && self.before[0].is_empty() => Clause::Insert,
            Clause::Insert if word.is("VALUES") => Clause::Values,
            same => same,
        };
        if word.is("RETURNING") && !is_name && self.in_cast.is_empty() && self.changes_rows() {
            return Err(Error::unsupported("RETURNING is not supported: read the rows with a query of their own"));
        }
        if word.is_any(&["ANY", "SOME", "ALL"]) && self.bound.is_none() && self.follows(0, &["=", "<>", "!="]) {
            if let [Some(open), Some(list), Some(close)] = self.ahead()
                && open.is("(")
                && close.is(")")
                && let Some(position) = parameter_position(list.text)
            {
                self.hints.lists.push(position);
                self.replace(word.start, word.end(), "");
            }
        } else if !is_name
            && self.clause != Clause::Columns
            && let Some((value, tokens)) = self.session_value(word)?
        {
            let last = self.rest.by_ref().take(tokens).last().unwrap_or(word);
            self.replace(word.start, last.end(), &format!(" {} ", literal(&value)));
        }
        Ok(())
    }

    /// Such a table's types are those of its engine's system.
    fn names_engine(&self) -> bool {
        self.rest.clone().zip(self.rest.clone().skip(1)).any(|(word, next)| word.is("ENGINE") && next.is("="))
    }

    fn changes_rows(&self) -> bool {
        Lexer::new(self.text).next().is_some_and(|first| first.is_any(&["INSERT", "UPDATE", "DELETE"]))
    }

    fn ahead(&self) -> [Option<Token<'a>>; 3] {
        let mut rest = self.rest.clone();
        std::array::from_fn(|_| rest.next())
    }

    /// The value of a function of the session, and how many tokens its parentheses take.
    fn session_value(&self, name: Token) -> Result<Option<(String, usize)>> {
        let keyword = session::keyword(self.session, name.text);
        if keyword.is_none() && !name.is_any(&["version", "current_database", "current_setting"]) {
            return Ok(None);
        }
        let is = |token: Option<Token>, text| token.is_some_and(|token| token.is(text));
        Ok(match self.ahead() {
            [open, Some(setting), close] if name.is("current_setting") => {
                let is_literal = is(open, "(") && setting.kind == Kind::Text && is(close, ")");
                let value = is_literal.then(|| session::setting(self.session, &setting.unquoted())).transpose()?;
                value.map(|value| (value.to_owned(), 3))
            }
            [open, close, _] if is(open, "(") && is(close, ")") => match keyword {
                None if name.is("version") => Some((session::version(self.session), 2)),
                _ => keyword.or(name.is("current_database").then_some(CATALOG)).map(|value| (value.to_owned(), 2)),
            },
            _ => keyword.map(|value| (value.to_owned(), 0)),
        })
    }

    fn parameter(&mut self, parameter: Token) {
        let mut rest = self.rest.clone();
        let is_cast = rest.next().is_some_and(|next| next.is("::") || next.is("AS") && self.follows(1, &["CAST"]));
        let Some((position, (kind, last))) =
            parameter_position(parameter.text).zip(is_cast.then(|| self.read_type(&mut rest)).flatten())
        else {
            return;
        };
        self.hints.cast.push((position, kind));
        // An entry of `VALUES` that is only a parameter needs no planning, so a cast that changes nothing is dropped.
        let is_entry = self.clause == Clause::Values
            && self.in_cast.len() == 1
            && self.follows(0, &["(", ","])
            && rest.clone().next().is_some_and(|next| next.is_any(&[",", ")"]));
        let given = self.bound.and_then(|bound| bound.fields().get(position)).map(|field| field.data_type());
        if is_entry && !last.is(")") && given.is_some_and(|given| keeps_value(given, kind)) {
            self.replace(parameter.end(), last.end(), "");
            self.rest = rest;
        }
    }

    /// Passes over a type that PostgreSQL has, and gives its last token too.
    fn read_type(&self, rest: &mut Lexer<'a>) -> Option<(T, Token<'a>)> {
        const FURTHER: [&str; 10] = [".", "[", "]", "(", "WITH", "WITHOUT", "TIME", "ZONE", "PRECISION", "VARYING"];
        let first = rest.next()?;
        let (mut last, mut in_size) = (first, false);
        let continues = |next: &Token, last: Token, in_size| match next.text {
            "]" => last.is("["),
            "," | ")" => in_size,
            _ => next.is_any(&FURTHER) && !in_size || last.is(".") || next.kind == Kind::Number && in_size,
        };
        while let Some(next) = rest.clone().next().filter(|next| continues(next, last, in_size)) {
            rest.next();
            (last, in_size) = (next, next.is("(") || in_size && !next.is(")"));
        }
        Some((T::named(&self.text[first.start..last.end()])?, last))
    }

    /// `'\x00ff'::bytea`, and `'{1,2}'` where an array is needed.
    fn string(&mut self, token: Token) -> Result<()> {
        if token.kind != Kind::Text || !token.text[1..].starts_with(['\\', '{']) {
            return Ok(());
        }
        let mut rest = self.rest.clone();
        let is_cast = rest.next().is_some_and(|next| next.is("::") || next.is("AS") && self.follows(1, &["CAST"]));
        let kind = is_cast.then(|| self.read_type(&mut rest)).flatten().map(|(kind, _)| kind);
        let written = token.unquoted();
        if let Some(digits) = written.strip_prefix("\\x").filter(|_| kind == Some(T::BYTEA)) {
            if digits.len() % 2 == 1 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
                return Err(Error::invalid(format!(
                    "'{written:.100}' is no bytea: \\x is followed by pairs of hex digits"
                )));
            }
            self.replace(token.start, token.end(), &format!(" X'{digits}'"));
        } else if kind.is_some_and(|kind| kind.is_array)
            || self.before[0] == "(" && self.follows(1, &["ANY", "SOME", "ALL"])
        {
            let item = |item: &Value| item.text().map_or_else(|_| item.to_string(), literal);
            let items: Vec<_> = parse_array(&written)?.iter().map(item).collect();
            self.replace(token.start, token.end(), &format!(" (ARRAY[{}])", items.join(", ")));
        }
        Ok(())
    }
}

fn keeps_value(given: &DataType, cast: T) -> bool {
    let integer = matches!(cast, T::INT2 | T::INT4 | T::INT8);
    let own = T::of_arrow(given);
    *given == DataType::Null
        || given.is_string() && cast.is_text()
        || given.is_signed_integer() && integer && own.bytes() <= cast.bytes()
        || own == cast && (integer || matches!(cast, T::BOOL | T::FLOAT8 | T::DATE | T::TIMESTAMP | T::BYTEA))
        || own == T::TIMESTAMP && cast == T::TIMESTAMPTZ
}
