//! `/api/v1/tables/*`, other than `insert`. A change becomes a statement of native SQL, in which every name is quoted.

use axum::Json;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};
use tickwell_model::names::quote;
use tickwell_model::{Error, Result, TableName};
use tickwell_runtime::Session;
use utoipa::ToSchema;

use super::columns::{self, Column, Members, STAND_IN, flag};
use super::{Received, changed};
use crate::http::error::Failure;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CreateTable {
    database: Option<String>,
    #[serde(alias = "table")]
    table_name: String,
    columns: Option<Vec<Column>>,
    /// Needed beside `columns`. A row replaces the one that has its key.
    primary_key: Option<Vec<String>>,
    /// Pairs of a table option and its value.
    #[serde(default)]
    #[schema(value_type = Vec<Vec<String>>)]
    properties: Vec<(String, Value)>,
    /// The older place for the columns. With it the key may be left out, and then every row is kept.
    schema: Option<Members>,
    /// Has no effect.
    table_type: Option<String>,
    /// Has no effect: a table that exists is never replaced.
    #[serde(default, deserialize_with = "flag")]
    update: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AddField {
    database: Option<String>,
    #[serde(alias = "table_name")]
    table: String,
    /// Dots lead into an OBJECT.
    field_name: String,
    field_type: String,
    #[serde(default, deserialize_with = "flag")]
    repeated: Option<bool>,
    #[serde(default, deserialize_with = "flag")]
    optional: Option<bool>,
    /// The members of an OBJECT.
    #[serde(default, alias = "subcolumns")]
    columns: Vec<Column>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RemoveField {
    database: Option<String>,
    #[serde(alias = "table_name")]
    table: String,
    /// Dots lead into an OBJECT.
    field_name: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NameTable {
    database: Option<String>,
    #[serde(alias = "table_name")]
    table: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ListTables {
    database: Option<String>,
    #[schema(inline)]
    order: Option<Order>,
}

#[derive(Deserialize, PartialEq, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Asc,
    Desc,
}

/// Create a table
#[utoipa::path(post, path = "/api/v1/tables/create", operation_id = "eventql_create", tag = "EventQL",
    request_body = CreateTable,
    responses((status = 201, description = "Done"), (status = "default", description = "An error", body = String)))]
pub(super) async fn create(request: Received) -> Result<Response, Failure> {
    let create: CreateTable = request.json()?;
    let mut warnings = Vec::new();
    let definition = create.definition(&mut warnings)?;
    let target = Target::of(&request, create.database.as_deref(), &create.table_name).await?;
    Ok(changed("", &target.change("CREATE", &definition, warnings).await?))
}

/// Add a field
#[utoipa::path(post, path = "/api/v1/tables/add_field", operation_id = "eventql_add_field", tag = "EventQL",
    request_body = AddField,
    responses((status = 201, description = "Done"), (status = "default", description = "An error", body = String)))]
pub(super) async fn add_field(request: Received) -> Result<Response, Failure> {
    let AddField { database, table, field_name, field_type, repeated, optional, columns } = request.json()?;
    let column = Column { name: field_name, r#type: field_type, repeated, optional, columns, ..Column::default() };
    let mut warnings = Vec::new();
    let sql_type = column.optional_type(&mut warnings)?;
    let target = Target::of(&request, database.as_deref(), &table).await?;
    let mut change = format!("ADD COLUMN {} {sql_type}", target.path(&column.name));
    if let Some(stand_in) = target.stand_in_beside(&column.name) {
        change += &format!(", DROP COLUMN {stand_in}");
    }
    Ok(changed("ok", &target.change("ALTER", &change, warnings).await?))
}

/// Remove a field
#[utoipa::path(post, path = "/api/v1/tables/remove_field", operation_id = "eventql_remove_field", tag = "EventQL",
    request_body = RemoveField,
    responses((status = 201, description = "Done"), (status = "default", description = "An error", body = String)))]
pub(super) async fn remove_field(request: Received) -> Result<Response, Failure> {
    let RemoveField { database, table, field_name } = request.json()?;
    let target = Target::of(&request, database.as_deref(), &table).await?;
    let change = format!("DROP COLUMN {}", target.path(&field_name));
    Ok(changed("ok", &target.change("ALTER", &change, Vec::new()).await?))
}

/// Drop a table
#[utoipa::path(post, path = "/api/v1/tables/drop", operation_id = "eventql_drop", tag = "EventQL",
    request_body = NameTable,
    responses((status = 201, description = "Done"), (status = "default", description = "An error", body = String)))]
pub(super) async fn drop(request: Received) -> Result<Response, Failure> {
    let NameTable { database, table } = request.json()?;
    let target = Target::of(&request, database.as_deref(), &table).await?;
    Ok(changed("ok", &target.change("DROP", "", Vec::new()).await?))
}

/// Describe a table
#[utoipa::path(post, path = "/api/v1/tables/describe", operation_id = "eventql_describe", tag = "EventQL",
    request_body = NameTable,
    responses((status = 200, description = "Its name and its columns", body = Object),
        (status = "default", description = "An error", body = String)))]
pub(super) async fn describe(request: Received) -> Result<Json<Value>, Failure> {
    let NameTable { database, table } = request.json()?;
    let table = request.shared.node.table(&Target::of(&request, database.as_deref(), &table).await?.table)?;
    Ok(Json(columns::describe(&table.name.table, table.schema.arrow().fields(), &mut 0)))
}

/// List a database's tables
#[utoipa::path(post, path = "/api/v1/tables/list", operation_id = "eventql_list", tag = "EventQL",
    request_body = ListTables,
    responses((status = 200, description = "tables, each with its name", body = Object),
        (status = "default", description = "An error", body = String)))]
pub(super) async fn list(request: Received) -> Result<Json<Value>, Failure> {
    let ListTables { database, order } = request.json()?;
    let database = request.session(database.as_deref()).await.map_err(Failure::coarse)?.database;
    let own = request.shared.node.tables().into_iter().filter(|table| table.name.database == database);
    let mut tables: Vec<_> = own.map(|table| json!({ "name": table.name.table })).collect();
    if order == Some(Order::Desc) {
        tables.reverse();
    }
    Ok(Json(json!({ "tables": tables })))
}

impl CreateTable {
    /// What follows the table's name in `CREATE TABLE`.
    fn definition(&self, warnings: &mut Vec<String>) -> Result<String> {
        let columns = match (&self.columns, &self.schema, &self.primary_key) {
            (Some(columns), None, Some(_)) | (None, Some(Members { columns }), _) => columns,
            (Some(_), None, None) => return Err(Error::invalid("missing field: primary_key")),
            (None, None, _) => return Err(Error::invalid("missing field: columns")),
            (Some(_), Some(_), _) => return Err(Error::invalid("give columns or schema, not both")),
        };
        if columns.is_empty() || self.primary_key.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::invalid("columns and primary_key each need at least one column"));
        }
        let mut elements = columns.iter().map(|column| column.definition(warnings)).collect::<Result<Vec<_>>>()?;
        elements.extend(self.primary_key.iter().map(|key| format!("PRIMARY KEY ({})", quoted(key.iter(), ", "))));
        let idle = [("table_type", self.table_type.is_some()), ("update", self.update == Some(true))];
        warnings.extend(idle.iter().filter(|(_, is_given)| *is_given).map(|(name, _)| format!("{name} has no effect")));

        let option = |(name, value): &(String, Value)| {
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            format!("{} = '{}'", quote(name), text.replace('\'', "''"))
        };
        let options: Vec<_> = self.properties.iter().map(option).collect();
        let with = if options.is_empty() { String::new() } else { format!(" WITH ({})", options.join(", ")) };
        Ok(format!("({}){with}", elements.join(", ")))
    }
}

/// The table that a request is about.
struct Target<'a> {
    request: &'a Received,
    session: Session,
    table: TableName,
}

impl<'a> Target<'a> {
    async fn of(request: &'a Received, database: Option<&str>, name: &str) -> Result<Self, Failure> {
        let session = request.session(database).await.map_err(Failure::coarse)?;
        Ok(Self { request, table: request.table_name(&session.database, name), session })
    }

    /// A field's name in SQL. Its dots lead into records, unless a column has them in its name.
    fn path(&self, name: &str) -> String {
        let is_column =
            self.request.shared.node.table(&self.table).is_ok_and(|table| table.schema.position(name).is_ok());
        if is_column { quote(name) } else { quoted(name.split('.'), ".") }
    }

    /// The path of the [`STAND_IN`], if the record that is to hold the field `name` has one.
    fn stand_in_beside(&self, name: &str) -> Option<String> {
        let path: Vec<_> = name.rsplit_once('.')?.0.split('.').chain([STAND_IN]).map(str::to_owned).collect();
        self.request.shared.node.table(&self.table).ok()?.schema.type_at(&path).ok()?;
        Some(quoted(path.iter(), "."))
    }

    /// Runs `verb TABLE name rest`, and adds its warnings to those given.
    async fn change(mut self, verb: &str, rest: &str, warnings: Vec<String>) -> Result<Vec<String>, Failure> {
        let sql = format!("{verb} TABLE {}.{} {rest}", quote(&self.table.database), quote(&self.table.table));
        let reply = self.request.shared.node.execute(&mut self.session, &sql, None, None).await;
        Ok([warnings, reply.map_err(Failure::coarse)?.warnings].concat())
    }
}

fn quoted(names: impl Iterator<Item = impl AsRef<str>>, separator: &str) -> String {
    names.map(|name| quote(name.as_ref())).collect::<Vec<_>>().join(separator)
}
