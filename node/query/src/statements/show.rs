//! `SHOW` and `DESCRIBE`. Most are queries over `information_schema`, so the two always agree.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use tickwell_model::{ColumnSpec, Error, ErrorKind, Result, TableName};

use super::define::tolerate;
use super::query::Rows;
use super::recreate::create_statement;
use super::{Context, Parameters};
use crate::horaedb::show::{described, is_primary};
use crate::syntax::types::declaration;
use crate::syntax::{Show, literal};
use crate::{Dialect, Reply, system};

impl Context<'_> {
    pub(super) fn show(&self, show: Show) -> Result<Reply> {
        let like = |column: &str, pattern: Option<String>| {
            pattern.map_or("true".to_owned(), |pattern| format!("{column} ILIKE {}", literal(&pattern)))
        };
        let is_horaedb = self.session.dialect == Dialect::HoraeDb;
        let [databases, tables] = if is_horaedb { ["Schemas", "Tables"] } else { ["database_name", "table_name"] };
        let is_eventql = self.session.dialect == Dialect::EventQl;
        let description = if is_eventql { ", '' AS description" } else { "" };
        let query = match show {
            Show::Databases { like: pattern } => format!(
                "SELECT schema_name AS {databases} FROM information_schema.schemata WHERE schema_name NOT IN ({}) AND {} ORDER BY 1",
                system::DATABASES.map(literal).join(", "),
                like("schema_name", pattern),
            ),
            Show::Tables { database, like: pattern } => format!(
                "SELECT table_name AS {tables}{description} FROM information_schema.tables WHERE table_schema = {} AND {} ORDER BY 1",
                literal(&self.engine.resolve_database(database.as_ref().unwrap_or(&self.session.database))?),
                like("table_name", pattern),
            ),
            Show::Functions { like: pattern } => {
                format!("SELECT * FROM system.functions WHERE {} ORDER BY 1, 2", like("function_name", pattern))
            }
            Show::Columns(table) if is_horaedb => return self.horaedb_columns(&table),
            Show::Columns(table) if is_eventql && system::find(&table)?.is_none() => {
                return Ok(Rows::from(crate::eventql::described(&self.table(&table)?.schema())?).into());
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
                let statement = create_statement(&table.name(), &table.schema(), self.session);
                let names = if is_horaedb { ["Table", "Create Table"] } else { ["table_name", "create_statement"] };
                return texts(names, vec![[table.name().table, statement]]);
            }
            Show::Exists(name) => return self.exists(&name),
        };
        self.query(&query, &Parameters::new(None, 0)?)
    }

    fn horaedb_columns(&self, name: &TableName) -> Result<Reply> {
        let columns: Vec<_> = match system::find(name)? {
            Some(view) => {
                let column = |field: &Arc<Field>| (ColumnSpec::new(field.name(), field.data_type().clone()), false);
                view.schema().fields().iter().map(column).collect()
            }
            None => {
                let schema = self.table(name)?.schema();
                schema.columns().iter().map(|column| (column.spec.clone(), is_primary(&schema, column))).collect()
            }
        };
        Ok(Rows::from(described(columns.into_iter())?).into())
    }

    fn exists(&self, name: &TableName) -> Result<Reply> {
        let found = system::find(name).and_then(|view| view.map_or_else(|| self.table(name).map(drop), |_| Ok(())));
        let exists = tolerate(found, true, ErrorKind::NotFound)?.is_some();
        let schema = Arc::new(Schema::new(vec![Field::new("result", DataType::UInt8, true)]));
        Ok(Rows::from(system::batch(schema, &[vec![u8::from(exists).into()]])?).into())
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
