//! `SHOW` and `DESCRIBE`. Most are queries over `information_schema`, so the two always agree.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use tickwell_model::names::quote;
use tickwell_model::{Column, Error, PartitionMethod, Partitioning, Result, TableName, TableSchema, types};

use super::query::Rows;
use super::{Context, Parameters};
use crate::syntax::Show;
use crate::syntax::types::declaration;
use crate::{Reply, system};

impl Context<'_> {
    pub(super) fn show(&self, show: Show) -> Result<Reply> {
        let like = |column: &str, pattern: Option<String>| {
            pattern.map_or("true".to_owned(), |pattern| format!("{column} ILIKE {}", literal(&pattern)))
        };
        let query = match show {
            Show::Databases { like: pattern } => format!(
                "SELECT schema_name AS database_name FROM information_schema.schemata WHERE schema_name NOT IN ({}) AND {} ORDER BY 1",
                system::DATABASES.map(literal).join(", "),
                like("schema_name", pattern),
            ),
            Show::Tables { database, like: pattern } => format!(
                "SELECT table_name FROM information_schema.tables WHERE table_schema = {} AND {} ORDER BY 1",
                literal(&self.engine.resolve_database(database.as_ref().unwrap_or(&self.session.database))?),
                like("table_name", pattern),
            ),
            Show::Functions { like: pattern } => {
                format!("SELECT * FROM system.functions WHERE {} ORDER BY 1, 2", like("function_name", pattern))
            }
            Show::Columns(table) => {
                let name = system::find(&table)?
                    .map_or_else(|| self.table(&table).map(|table| table.name()), |view| Ok(view.name()))?;
                format!(
                    "SELECT column_name, data_type, is_nullable, column_role, column_default, column_comment \
                     FROM information_schema.columns WHERE table_schema = {} AND table_name = {} ORDER BY ordinal_position",
                    literal(&name.database),
                    literal(&name.table),
                )
            }
            Show::ResultColumns(query) => return self.result_columns(query),
            Show::CreateTable(name) => {
                if system::find(&name)?.is_some() {
                    return Err(Error::invalid(format!("{name} is built in, and has no CREATE TABLE; try DESCRIBE")));
                }
                let table = self.table(&name)?;
                let statement = create_statement(&table.name(), &table.schema(), &self.session.database);
                return texts(["table_name", "create_statement"], vec![[table.name().table, statement]]);
            }
        };
        self.query(&query, &Parameters::new(None, 0)?)
    }

    fn result_columns(&self, query: &str) -> Result<Reply> {
        let schema = self.planner(&[]).describe(query, 0)?.result;
        let fields = schema.iter().flat_map(|schema| schema.fields());
        texts(
            ["column_name", "data_type"],
            fields.map(|field| [field.name().clone(), declaration(field.data_type())]).collect(),
        )
    }
}

fn texts(names: [&str; 2], rows: Vec<[String; 2]>) -> Result<Reply> {
    let schema = Arc::new(Schema::new(names.map(|name| Field::new(name, DataType::Utf8, true)).to_vec()));
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(ScalarValue::from).to_vec()).collect();
    Ok(Rows::from(system::batch(schema, &rows)?).into())
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Every option is spelled out, so that the statement means the same whatever the defaults are.
fn create_statement(name: &TableName, schema: &TableSchema, current_database: &str) -> String {
    let database =
        if name.database == current_database { String::new() } else { format!("{}.", quote(&name.database)) };
    let time_key = schema.time_column().map(|column| match types::tick_ns(&column.data_type) {
        Some(_) => format!("TIMESTAMP KEY({})", quote(&column.name)),
        // Only a script can order a series by something else.
        None => {
            let key: Vec<_> = schema.tags().chain([column]).map(|column| quote(&column.name)).collect();
            format!("PRIMARY KEY({})", key.join(", "))
        }
    });
    let elements: Vec<_> = schema.columns().iter().map(column_definition).chain(time_key).collect();
    let options: Vec<_> =
        schema.options().to_pairs().into_iter().map(|(name, value)| format!("{name}={}", literal(&value))).collect();
    // A cluster's default is left to the cluster that runs the statement.
    let partitioning = schema.options().partitioning.as_ref().filter(|partitioning| partitioning.declared);
    format!(
        "CREATE TABLE {database}{} (\n  {}\n){} WITH ({})",
        quote(&name.table),
        elements.join(",\n  "),
        partitioning.map(partition_clause).unwrap_or_default(),
        options.join(", ")
    )
}

fn partition_clause(partitioning: &Partitioning) -> String {
    let columns = partitioning.columns.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ");
    let method = match partitioning.method {
        PartitionMethod::Key => format!("KEY({columns})"),
        PartitionMethod::Hash => format!("HASH({columns})"),
        PartitionMethod::Random => "RANDOM".to_owned(),
    };
    format!(" PARTITION BY {method} PARTITIONS {}", partitioning.shards)
}

fn column_definition(column: &Column) -> String {
    let words = [
        Some(format!("{} {}", quote(&column.name), declaration(&column.data_type))),
        column.tag.then(|| "TAG".to_owned()),
        (!column.nullable).then(|| "NOT NULL".to_owned()),
        column.default.as_ref().map(|default| format!("DEFAULT {default}")),
        column.comment.as_ref().map(|comment| format!("COMMENT {}", literal(comment))),
    ];
    words.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
