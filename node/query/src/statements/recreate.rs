//! The statement that `SHOW CREATE TABLE` gives.

use tickwell_model::names::quote;
use tickwell_model::{Column, PartitionMethod, Partitioning, TableName, TableSchema, types};

use crate::horaedb::show::{key_name, type_name};
use crate::horaedb::text::portable;
use crate::syntax::literal;
use crate::syntax::types::declaration;
use crate::{Dialect, Session};

/// Every option is spelled out, so that the statement means the same whatever the defaults are. HoraeDB's form, on one
/// line and with the engine, means the same in both dialects.
pub(super) fn create_statement(name: &TableName, schema: &TableSchema, session: &Session) -> String {
    let is_analytic = schema.options().analytic.is_some();
    let form = if is_analytic || session.dialect == Dialect::HoraeDb { Form::HoraeDb } else { Form::Native };
    let database =
        if name.database == session.database { String::new() } else { format!("{}.", quote(&name.database)) };
    let start = format!("CREATE TABLE {database}{}", quote(&name.table));
    let elements: Vec<_> = schema.columns().iter().map(|column| form.column(column)).chain(form.keys(schema)).collect();
    // A cluster's default is left to the cluster that runs the statement.
    let partitioning = schema.options().partitioning.as_ref().filter(|partitioning| partitioning.declared);
    let partitions = partitioning.map(|partitioning| form.partitions(partitioning)).unwrap_or_default();
    let options = schema.options().to_pairs().into_iter().map(|(name, value)| format!("{name}={}", literal(&value)));
    let options = options.collect::<Vec<_>>().join(", ");
    match form {
        Form::Native => format!("{start} (\n  {}\n){partitions} WITH ({options})", elements.join(",\n  ")),
        Form::HoraeDb => {
            let (elements, engine) = (elements.join(", "), if is_analytic { "Analytic" } else { "Tickwell" });
            portable(&format!("{start} ({elements}){partitions} ENGINE={engine} WITH({options})")).into_owned()
        }
    }
}

#[derive(Clone, Copy)]
enum Form {
    Native,
    HoraeDb,
}

impl Form {
    fn column(self, column: &Column) -> String {
        let data_type = match self {
            Self::Native => declaration(&column.data_type),
            Self::HoraeDb => type_name(&column.data_type),
        };
        let words = [
            Some(format!("{} {data_type}", quote(&column.name))),
            column.is_declared_tag().then(|| "TAG".to_owned()),
            column.dictionary.then(|| "DICTIONARY".to_owned()),
            (!column.nullable).then(|| "NOT NULL".to_owned()),
            column.default.as_ref().map(|default| format!("DEFAULT {default}")),
            column.comment.as_ref().map(|comment| format!("COMMENT {}", literal(comment))),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }

    fn keys(self, schema: &TableSchema) -> Vec<String> {
        let key = |kind: &str, columns: Vec<&Column>| {
            format!("{kind} KEY({})", self.list(columns.into_iter().map(|column| &column.name)))
        };
        let primary = schema.analytic_key().map(|columns| key("PRIMARY", columns.iter().collect()));
        let time = schema.time_column().map(|column| match types::tick_ns(&column.data_type) {
            Some(_) => key("TIMESTAMP", vec![column]),
            // Only a script can order a series by something else.
            None => key("PRIMARY", schema.tags().chain([column]).collect()),
        });
        primary.into_iter().chain(time).collect()
    }

    fn partitions(self, partitioning: &Partitioning) -> String {
        let columns = self.list(partitioning.columns.iter());
        let method = match partitioning.method {
            PartitionMethod::Key => format!("KEY({columns})"),
            PartitionMethod::Hash => format!("HASH({columns})"),
            PartitionMethod::Random => "RANDOM".to_owned(),
        };
        format!(" PARTITION BY {method} PARTITIONS {}", partitioning.shards)
    }

    fn list<'a>(self, names: impl Iterator<Item = &'a String>) -> String {
        match self {
            Self::Native => names.map(|name| quote(name)).collect::<Vec<_>>().join(", "),
            Self::HoraeDb => names.map(|name| key_name(name)).collect::<Vec<_>>().join(","),
        }
    }
}
