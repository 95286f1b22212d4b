//! `GetFlightInfo` and its relatives.
//!
//! Drivers send every statement this way, and may fetch a ticket twice or never. So whatever returns no rows runs here,
//! once, and gets no ticket; only queries are left for `DoGet`.

use arrow::datatypes::Schema;
use arrow_flight::flight_descriptor::DescriptorType;
use arrow_flight::sql::Command;
use arrow_flight::{Criteria, FlightDescriptor, FlightEndpoint, FlightInfo, PollInfo, SchemaResult, Ticket};
use bytes::Bytes;
use tickwell_model::names::quote;
use tickwell_model::{Error, Result};
use tickwell_runtime::{Output, TableInfo};

use super::encode::schema_bytes;
use super::handle::{Order, Statement, refuse_transaction};
use super::reply::{Answer, warnings_as_app_metadata};
use super::{Caller, catalog, ingest};

/// A longer descriptor is not repeated beside its ticket, or the reply might pass the client's limit.
const MAX_ECHOED_BYTES: usize = 256 << 10;

/// What a descriptor names.
enum Subject {
    Statement(Statement),
    Table(TableInfo),
    Catalog(Box<Command>),
}

impl Subject {
    fn of(caller: &Caller, descriptor: &FlightDescriptor) -> Result<Self> {
        if descriptor.r#type() == DescriptorType::Path {
            return Ok(Self::Table(caller.node().table(&ingest::table_at(caller, &descriptor.path)?)?));
        }
        Ok(match Order::parse(descriptor.cmd.clone())? {
            Order::Sql(sql) => Self::Statement(Statement::new(caller, sql)),
            Order::FlightSql(command) => match *command {
                Command::CommandStatementQuery(command) => {
                    refuse_transaction(command.transaction_id.as_ref())?;
                    Self::Statement(Statement::new(caller, command.query))
                }
                Command::CommandPreparedStatementQuery(command) => {
                    Self::Statement(Statement::from_handle(command.prepared_statement_handle)?)
                }
                other => Self::Catalog(Box::new(other)),
            },
        })
    }
}

pub(super) async fn get_flight_info(caller: Caller, descriptor: FlightDescriptor) -> Result<Answer> {
    let (info, warnings) = flight_info(caller, descriptor).await?;
    Ok(Answer::of([info]).with_warnings(warnings))
}

/// The first poll is always the last.
pub(super) async fn poll_flight_info(caller: Caller, descriptor: FlightDescriptor) -> Result<Answer> {
    let (info, warnings) = flight_info(caller, descriptor).await?;
    Ok(Answer::of([PollInfo { info: Some(info), progress: Some(1.0), ..PollInfo::default() }]).with_warnings(warnings))
}

pub(super) async fn get_schema(caller: Caller, descriptor: FlightDescriptor) -> Result<Answer> {
    let schema = match Subject::of(&caller, &descriptor)? {
        Subject::Statement(statement) => statement.describe(&caller).await?.result.unwrap_or(Schema::empty().into()),
        Subject::Table(table) => table.schema.arrow(),
        Subject::Catalog(command) => catalog::answer(&caller, *command, "GetSchema")?.schema(),
    };
    Ok(Answer::of([SchemaResult { schema: schema_bytes(&schema)? }]))
}

pub(super) fn list_flights(caller: &Caller, criteria: Criteria) -> Result<Answer> {
    if !criteria.expression.is_empty() {
        return Err(Error::invalid("ListFlights takes no criteria; it lists every table"));
    }
    Ok(Answer::of(caller.node().tables().iter().map(table_info).collect::<Result<Vec<_>>>()?))
}

async fn flight_info(caller: Caller, descriptor: FlightDescriptor) -> Result<(FlightInfo, Vec<String>)> {
    let mut warnings = Vec::new();
    let mut info = match Subject::of(&caller, &descriptor)? {
        Subject::Statement(statement) => statement_info(&caller, statement, &mut warnings).await?,
        Subject::Table(table) => table_info(&table)?,
        Subject::Catalog(command) => {
            let schema = catalog::answer(&caller, *command, "GetFlightInfo")?.schema();
            fetchable(schema_bytes(&schema)?, Ticket::new(descriptor.cmd.clone()))
        }
    };
    info.app_metadata = warnings_as_app_metadata(&warnings);
    info.flight_descriptor = Some(descriptor).filter(|descriptor| descriptor.cmd.len() <= MAX_ECHOED_BYTES);
    Ok((info, warnings))
}

async fn statement_info(caller: &Caller, mut statement: Statement, warnings: &mut Vec<String>) -> Result<FlightInfo> {
    if let Some(script) = statement.as_script()? {
        warnings.extend(run_all_but_last(caller, &mut statement, script).await?);
    }
    let schema = match statement.returns_rows {
        // The client has had the schema, and bound values may refine it. Told none here, drivers take the stream's.
        Some(returns_rows) => returns_rows.then(Bytes::new),
        None => statement.describe(caller).await?.result.map(|schema| schema_bytes(&schema)).transpose()?,
    };
    if let Some(schema) = schema {
        return Ok(fetchable(schema, statement.to_ticket()));
    }
    let reply = statement.execute(caller).await?;
    let Output::Affected(rows) = reply.output else {
        return Err(Error::invalid("the statement returns rows, though it was prepared as one that does not"));
    };
    warnings.extend(reply.warnings);
    // Drivers show total_records as the row count.
    Ok(FlightInfo { schema: schema_bytes(&Schema::empty())?, total_records: rows as i64, ..FlightInfo::new() })
}

/// Leaves the last statement in `statement`, with the database that the others chose.
async fn run_all_but_last(caller: &Caller, statement: &mut Statement, mut script: Vec<String>) -> Result<Vec<String>> {
    if !statement.parameters.is_empty() {
        return Err(Error::invalid("parameters can be bound to a single statement only"));
    }
    statement.sql = script.pop().unwrap_or_default();
    let mut session = statement.session(caller);
    // The last statement has the caller's key to itself.
    let key = caller.idempotency_key.as_ref().map(|key| format!("{key} (leading)"));
    let reply = caller.node().execute(&mut session, &script.join("\n;\n"), None, key).await?;
    super::put::finish(reply.output).await?;
    statement.database = session.database;
    Ok(reply.warnings)
}

fn table_info(table: &TableInfo) -> Result<FlightInfo> {
    let (database, name) = (&table.name.database, &table.name.table);
    let ticket = Ticket::new(format!("SELECT * FROM {}.{}", quote(database), quote(name)));
    let info = fetchable(schema_bytes(&table.schema.arrow())?, ticket);
    Ok(info.with_descriptor(FlightDescriptor::new_path(vec![database.clone(), name.clone()])))
}

/// An endpoint without a location is fetched from wherever the client is connected.
fn fetchable(schema: Bytes, ticket: Ticket) -> FlightInfo {
    FlightInfo { schema, ordered: true, ..FlightInfo::new() }.with_endpoint(FlightEndpoint::new().with_ticket(ticket))
}
