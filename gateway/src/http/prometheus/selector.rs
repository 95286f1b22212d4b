//! A remote read's matchers and times as SQL over one table. Their values travel as parameters.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use regex::Regex;
use tickwell_model::names::quote;
use tickwell_model::{Column, Error, Result, TableSchema, types};
use tickwell_runtime::TableInfo;

use super::messages::matcher::Operator;
use super::messages::{self, Query};
use super::re2;
use crate::samples::{FIELD_LABEL, NAME_LABEL, VALUE, label_of};

const MAX_MATCHERS: usize = 256;
/// Shared by a query's compiled regular expressions.
const MAX_REGEX_BYTES: usize = 32 << 20;
pub(super) const NS_PER_MS: i128 = 1_000_000;

pub(super) struct Selector<'a> {
    query: &'a Query,
    matchers: Vec<Matcher<'a>>,
}

struct Matcher<'a> {
    label: &'a str,
    value: &'a str,
    /// `None` compares with `value`.
    regex: Option<Regex>,
    is_negated: bool,
}

/// A query whose columns are one for each of `labels`, then the time, then one for each of `fields`.
pub(super) struct Scan<'a> {
    pub sql: String,
    pub parameters: RecordBatch,
    pub labels: Vec<&'a str>,
    pub tick_ns: i64,
    /// The name of each, if series need it as a label to be told apart.
    pub fields: Vec<Option<&'a str>>,
}

impl<'a> Selector<'a> {
    pub(super) fn new(query: &'a Query) -> Result<Self> {
        if query.matchers.len() > MAX_MATCHERS {
            return Err(Error::invalid(format!("a query has at most {MAX_MATCHERS} matchers")));
        }
        let matchers = query.matchers.iter().map(|sent| Matcher::new(sent, MAX_REGEX_BYTES / query.matchers.len()));
        Ok(Self { query, matchers: matchers.collect::<Result<_>>()? })
    }

    fn on(&self, label: &str) -> impl Iterator<Item = &Matcher<'a>> {
        self.matchers.iter().filter(move |matcher| matcher.label == label)
    }

    pub(super) fn takes_metric(&self, name: &str) -> bool {
        self.on(NAME_LABEL).all(|matcher| matcher.accepts(name))
    }

    /// `None` if no series of the table can match.
    pub(super) fn scan<'t>(&self, table: &'t TableInfo) -> Result<Option<Scan<'t>>> {
        let Some(time) = table.schema.time_column() else { return Ok(None) };
        let Some(tick_ns) = types::tick_ns(&time.data_type) else { return Ok(None) };
        let fields = self.fields(table)?;
        if fields.is_empty() {
            return Ok(None);
        }
        let tags: Vec<_> = labelled_tags(&table.schema).collect();
        let mut conditions = vec![format!("{0} >= $1 AND {0} <= $2", quote(&time.name))];
        let mut parameters =
            Vec::from(self.ticks(time, tick_ns).map(|at| Arc::new(Int64Array::from(vec![at])) as ArrayRef));
        for matcher in self.matchers.iter().filter(|matcher| ![NAME_LABEL, FIELD_LABEL].contains(&matcher.label)) {
            match tags.iter().find(|tag| label_of(&tag.name) == matcher.label) {
                Some(tag) => {
                    let operand = matcher.regex.as_ref().map_or(matcher.value, Regex::as_str);
                    parameters.push(Arc::new(StringArray::from(vec![operand])));
                    conditions.push(matcher.condition(&as_text(tag), parameters.len()));
                }
                None if matcher.accepts("") => {}
                None => return Ok(None),
            }
        }
        let values = [time].into_iter().chain(fields.iter().copied()).map(|column| quote(&column.name));
        let columns = tags.iter().map(|tag| as_text(tag)).chain(values).collect::<Vec<_>>().join(", ");
        let (database, name) = (quote(&table.name.database), quote(&table.name.table));
        let parameters = parameters.into_iter().enumerate().map(|(index, value)| (format!("${}", index + 1), value));
        let names_fields = self.on(FIELD_LABEL).next().is_some() && self.named_field().is_none();
        Ok(Some(Scan {
            sql: format!("SELECT {columns} FROM {database}.{name} WHERE {}", conditions.join(" AND ")),
            parameters: RecordBatch::try_from_iter(parameters)?,
            labels: tags.iter().map(|tag| label_of(&tag.name)).collect(),
            tick_ns,
            fields: fields.iter().map(|field| names_fields.then_some(field.name.as_str())).collect(),
        }))
    }

    fn named_field(&self) -> Option<&str> {
        let equality = self.on(FIELD_LABEL).find(|matcher| matcher.regex.is_none() && !matcher.is_negated);
        equality.map(|matcher| matcher.value)
    }

    fn fields<'t>(&self, table: &'t TableInfo) -> Result<Vec<&'t Column>> {
        let is_chosen = |name: &str| match self.named_field() {
            Some("") => name == VALUE,
            _ if self.on(FIELD_LABEL).next().is_none() => name == VALUE,
            _ => self.on(FIELD_LABEL).all(|matcher| matcher.accepts(name)),
        };
        let is_field = |column: &&Column| !table.schema.is_key(column) && !column.is_declared_tag();
        let chosen = table.schema.columns().iter().filter(is_field).filter(|column| is_chosen(&column.name));
        let (numbers, others): (Vec<_>, Vec<_>) =
            chosen.partition(|column| column.data_type.is_numeric() || column.data_type == DataType::Boolean);
        match others.first() {
            Some(other) if self.named_field() == Some(other.name.as_str()) => {
                let found = types::sql_name(&other.data_type);
                Err(Error::invalid(format!("the field '{}' of {} is a {found}, not a number", other.name, table.name)))
            }
            _ => Ok(numbers),
        }
    }

    /// The first and last times, in a column's unit, that round down to one of the query's milliseconds.
    fn ticks(&self, time: &Column, tick_ns: i64) -> [i64; 2] {
        let first_from = |ms: i128| (ms * NS_PER_MS + i128::from(tick_ns) - 1).div_euclid(tick_ns.into());
        let ends = [first_from(self.query.start.into()), first_from(i128::from(self.query.end) + 1) - 1];
        let max = if time.data_type == DataType::Date32 { i32::MAX.into() } else { i128::from(i64::MAX) };
        ends.map(|end| end.clamp(-max - 1, max) as i64)
    }
}

/// The series key, and what is declared a tag though it is outside a primary key.
fn labelled_tags(schema: &TableSchema) -> impl Iterator<Item = &Column> {
    schema.given_tags().chain(schema.columns().iter().filter(|column| !column.tag && column.is_declared_tag()))
}

fn as_text(tag: &Column) -> String {
    let name = quote(&tag.name);
    if tag.data_type == DataType::Utf8 { name } else { format!("CAST({name} AS STRING)") }
}

impl<'a> Matcher<'a> {
    fn new(sent: &'a messages::Matcher, max_regex_bytes: usize) -> Result<Self> {
        let unknown = |_| Error::invalid(format!("there is no matcher of type {}", sent.operator));
        let operator = Operator::try_from(sent.operator).map_err(unknown)?;
        let is_regex = matches!(operator, Operator::Matches | Operator::NotMatches);
        let regex = is_regex.then(|| re2::anchored(&sent.value, max_regex_bytes)).transpose()?;
        let is_negated = matches!(operator, Operator::NotEqual | Operator::NotMatches);
        Ok(Self { label: &sent.label, value: &sent.value, regex, is_negated })
    }

    fn accepts(&self, value: &str) -> bool {
        self.regex.as_ref().map_or(value == self.value, |regex| regex.is_match(value)) != self.is_negated
    }

    /// A NULL tag is an absent label, which matches as an empty one does.
    fn condition(&self, tag: &str, parameter: usize) -> String {
        let not = if self.is_negated { "NOT " } else { "" };
        let test = match self.regex {
            Some(_) => format!("{not}regexp_like({tag}, ${parameter})"),
            None => format!("{tag} {} ${parameter}", if self.is_negated { "<>" } else { "=" }),
        };
        match self.accepts("") {
            true => format!("({tag} IS NULL OR {test})"),
            false if self.regex.is_some() => format!("({tag} IS NOT NULL AND {test})"),
            false => test,
        }
    }
}
