//! Carries our errors through DataFusion with their kind, and gives DataFusion's own errors a kind.

use std::any::Any;

use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::parser::ParserError;
use tickwell_model::{Error, ErrorKind, names};

/// An unknown column's message lists at most this many of the known ones.
const LISTED_COLUMNS: usize = 30;

pub(crate) fn to_df(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

pub(crate) fn from_df(error: DataFusionError) -> Error {
    classify(&error)
}

fn classify(error: &DataFusionError) -> Error {
    use DataFusionError as E;
    match error {
        E::Context(_, inner) | E::Diagnostic(_, inner) => classify(inner),
        E::Shared(inner) => classify(inner),
        E::Collection(errors) if !errors.is_empty() => classify(&errors[0]),
        E::External(inner) => from_foreign(inner.as_ref()),
        E::ArrowError(inner, _) => from_arrow(inner),
        E::IoError(inner) => inner.into(),
        E::SQL(inner, _) => from_parser(inner.as_ref().clone()),
        E::SchemaError(inner, _) => from_schema(inner),
        E::NotImplemented(message) => Error::unsupported(format!("not supported: {}", unsupported(message))),
        E::ResourcesExhausted(message) => Error::new(ErrorKind::OutOfMemory, message.as_str()),
        E::Plan(message) => Error::invalid(shortened(&without_noise(message))),
        E::Execution(message) | E::Configuration(message) => Error::invalid(shortened(message)),
        // DataFusion reports many a wrong argument as a fault of its own.
        E::Internal(message) => Error::invalid(format!("the query cannot be run: {}", shortened(message))),
        other => Error::internal(other.message()),
    }
}

fn from_foreign(error: &(dyn std::error::Error + 'static)) -> Error {
    if let Some(ours) = error.downcast_ref::<Error>() {
        ours.clone()
    } else if let Some(inner) = error.downcast_ref::<DataFusionError>() {
        classify(inner)
    } else if let Some(inner) = error.downcast_ref::<ArrowError>() {
        from_arrow(inner)
    } else {
        Error::invalid(error.to_string())
    }
}

fn from_arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::ExternalError(inner) => from_foreign(inner.as_ref()),
        ArrowError::IoError(_, inner) => inner.into(),
        ArrowError::CastError(message) | ArrowError::ParseError(message) => Error::invalid(shortened(message)),
        ArrowError::DivideByZero => Error::invalid("division by zero"),
        ArrowError::NotYetImplemented(message) => Error::unsupported(shortened(message)),
        other => Error::invalid(shortened(&other.to_string())),
    }
}

fn from_schema(error: &SchemaError) -> Error {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => {
            let known = valid_fields.iter().map(|column| column.name());
            let mut hint = names::suggestion(field.name(), known.filter(|name| *name != field.name()));
            if hint.is_empty() && !valid_fields.is_empty() {
                let listed: Vec<_> =
                    valid_fields.iter().take(LISTED_COLUMNS).map(|column| column.flat_name()).collect();
                let more = if valid_fields.len() > LISTED_COLUMNS { ", ..." } else { "" };
                hint = format!("; the columns are {}{more}", listed.join(", "));
            }
            Error::invalid(shortened(&format!("there is no column '{}'{hint}", field.flat_name())))
        }
        SchemaError::AmbiguousReference { field } => {
            Error::invalid(format!("the column name '{}' is ambiguous; put its table's name before it", field.name()))
        }
        other => Error::invalid(other.to_string()),
    }
}

pub(crate) fn from_parser(error: ParserError) -> Error {
    match error {
        ParserError::TokenizerError(message) | ParserError::ParserError(message) => {
            Error::invalid(format!("syntax error: {}", shortened(&message)))
        }
        ParserError::RecursionLimitExceeded => Error::new(ErrorKind::TooLarge, "the statement is nested too deeply"),
    }
}

pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Error {
    let text = payload.downcast_ref::<String>().map(String::as_str).or_else(|| payload.downcast_ref::<&str>().copied());
    Error::internal(format!("the statement failed unexpectedly: {}", shortened(text.unwrap_or("no reason was given"))))
}

/// What the optimiser could not get rid of is reported as a dump of its structure.
fn unsupported(message: &str) -> String {
    let Some(dump) = message.strip_prefix("Physical plan does not support logical expression ") else {
        return shortened(message);
    };
    match dump.split('(').next() {
        Some("WindowFunction") => "a window function here; to filter on one, use QUALIFY",
        Some("Exists" | "InSubquery") => {
            "EXISTS or IN (SELECT ...) outside a condition, or one that limits its rows by the outer row; use a join"
        }
        Some("ScalarSubquery" | "OuterReferenceColumn") => {
            "a subquery that reads the outer row, unless it aggregates and compares that row with = only; \
             use a join, or ASOF JOIN for the nearest row in time"
        }
        _ => return shortened(message),
    }
    .to_owned()
}

/// A call with the wrong arguments is reported with the failure of every signature that was tried, and then the cause.
fn without_noise(message: &str) -> String {
    let cause = message.find("No function matches the given name").map_or(message, |start| &message[start..]);
    cause.replace("While expanding wildcard, ", "")
}

/// Some messages quote a whole expression, which may be megabytes long.
fn shortened(message: &str) -> String {
    const MAX_CHARS: usize = 2000;
    match message.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}...", &message[..end]),
        None => message.trim_end().to_owned(),
    }
}
