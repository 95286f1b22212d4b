//! `tickwell demo`: `serve`, after loading sample ticks into a database of their own and showing a few queries.

mod ticks;

use std::sync::Arc;
use std::time::Instant;

use futures::{StreamExt, TryStreamExt, stream};
use tickwell_model::{Error, Result, TableName};
use tickwell_runtime::{IfExists, Ingest, Node, Output, Session};

use self::ticks::Ticks;
use crate::args::{Role, ServeArgs};
use crate::client::Client;
use crate::output::{Format, Printer};
use crate::serve::{self, Server};
use crate::{sql, terminal};

const DATABASE: &str = "demo";

const TOUR: [(&str, &str); 3] = [
    (
        "Hourly bars",
        "SELECT time_bucket(INTERVAL '1 hour', ts) AS hour,
       first_value(price ORDER BY ts) AS open, max(price) AS high, min(price) AS low,
       last_value(price ORDER BY ts) AS close, sum(size) AS volume
FROM demo.trades WHERE symbol = 'ALDR' GROUP BY hour ORDER BY hour LIMIT 4;",
    ),
    (
        "Every trade beside the quote that stood when it was made",
        "SELECT t.symbol, count(*) AS trades, round(avg(q.ask - q.bid), 4) AS spread
FROM demo.trades t ASOF JOIN demo.quotes q MATCH_CONDITION (t.ts >= q.ts) ON t.symbol = q.symbol
GROUP BY t.symbol ORDER BY t.symbol;",
    ),
    (
        "The latest quotes",
        "SELECT symbol, max(ts) AS quoted, last_value(bid ORDER BY ts) AS bid, last_value(ask ORDER BY ts) AS ask
FROM demo.quotes GROUP BY symbol ORDER BY symbol;",
    ),
];

pub async fn run(args: ServeArgs) -> Result<()> {
    if args.cluster.role != Role::Standalone {
        return Err(Error::invalid(
            "the demo is a standalone node; start the nodes of a cluster with `tickwell serve`",
        ));
    }
    let server = Server::open(args).await?;
    match server.stop.run_until_cancelled(show(&server.node)).await {
        Some(Ok(())) => {}
        ended => return serve::close(&server.node, ended.unwrap_or(Ok(()))).await,
    }
    let (banner, url) = (server.banner(), server.gateway.urls().0);
    // After `cargo run` the binary is not on the PATH.
    let program = std::env::args_os().next().map_or("tickwell".into(), |path| path.to_string_lossy().into_owned());
    terminal::say(format_args!(
        "\n{banner}\n\n\
         Try it from another terminal; Ctrl-C stops the node.\n  \
         {program} sql --url {url} --db {DATABASE}\n  \
         {program} import --url {url} my_table my_file.csv\n  \
         curl {url}/v1/sql -d 'SELECT * FROM {DATABASE}.trades LIMIT 3'"
    ));
    server.serve().await
}

async fn show(node: &Arc<Node>) -> Result<()> {
    let mut client = Client::local(Arc::clone(node));
    client.execute(&format!("CREATE DATABASE IF NOT EXISTS {DATABASE}")).await?;
    for table in [Ticks::Quotes, Ticks::Trades] {
        load(node, &mut client, table).await?;
    }
    let mut printer = Printer::new(Format::Table, None)?;
    printer.timed = true;
    for (title, query) in TOUR {
        terminal::say(format_args!("\n-- {title}\n{query}"));
        // The tables are the user's to change, and the node is still worth starting if they did.
        sql::run_text(&mut client, &mut printer, query).await.unwrap_or_else(terminal::warning);
    }
    Ok(())
}

/// Fills the table unless it has rows. The write is atomic, so an interrupted demo leaves it empty or whole.
async fn load(node: &Node, client: &mut Client, ticks: Ticks) -> Result<()> {
    let table = TableName::new(DATABASE, ticks.table());
    client.execute(&format!("CREATE TABLE IF NOT EXISTS {table} {}", ticks.definition())).await?;
    if let Output::Rows { batches, .. } = client.execute(&format!("SELECT 1 FROM {table} LIMIT 1")).await?.output
        && batches.try_any(|batch| async move { batch.num_rows() > 0 }).await?
    {
        terminal::say(format_args!("{table} is already loaded"));
        return Ok(());
    }
    let started = Instant::now();
    let request = Ingest { table: table.clone(), if_exists: IfExists::Append, create: None, idempotency_key: None };
    let loaded = node.ingest(&Session::default(), request, stream::iter(ticks.batches()).boxed()).await?;
    client.execute(&format!("FLUSH TABLE {table}")).await?;
    let (rows, time) = (terminal::rows(loaded.rows), terminal::elapsed(started.elapsed()));
    terminal::say(format_args!("Loaded {rows} of made-up ticks into {table} ({time})"));
    Ok(())
}
