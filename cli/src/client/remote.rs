//! A running node, over HTTP. Rows always travel as Arrow and are formatted here, as those of a local node are.

use std::net::IpAddr;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::ipc::reader::StreamDecoder;
use futures::{StreamExt, stream};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use reqwest::{RequestBuilder, Response, StatusCode, Url};
use serde_json::{Value, json};
use tickwell_formats::OutputFormat;
use tickwell_gateway::{ARROW_FAILURE_MARK, WARNINGS_HEADER};
use tickwell_model::units::format_duration;
use tickwell_model::{DEFAULT_DATABASE, Error, ErrorKind, Result};
use tickwell_runtime::cluster::client_trusting;
use tickwell_runtime::mapreduce::Request;
use tickwell_runtime::{Imported, Output, Reply, parse_table_name, split_statements};

use super::upload::Form;
use crate::args::{self, Target};
use crate::import::{ImportFlags, InputFile, Progress};
use crate::terminal;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For replies that hold no rows. It has room for what a script may print, however that is escaped.
const MAX_JSON_BYTES: usize = 128 << 20;
const MAX_CAUSE_BYTES: usize = 4096;

pub struct Remote {
    http: reqwest::Client,
    url: Url,
    password: Option<String>,
    pub(super) database: String,
}

impl Remote {
    pub fn new(target: Target) -> Result<Self> {
        let url = parse_url(&target.url)?;
        // Loading the system's certificates takes longer than most queries.
        let mut http = reqwest::Client::builder().tls_built_in_root_certs(url.scheme() == "https");
        if let Some(ca) = target.tls_ca.filter(|_| url.scheme() == "https") {
            http = http.use_preconfigured_tls(client_trusting(&ca, target.tls_name.as_deref())?);
        }
        if is_loopback(&url) {
            http = http.no_proxy();
        }
        let http = http.redirect(Policy::none()).connect_timeout(CONNECT_TIMEOUT).build();
        let http = http.map_err(|error| Error::invalid(format!("cannot set up HTTP: {}", root_cause(&error))))?;
        Ok(Self { http, url, password: args::admin_password()?, database: target.db })
    }

    pub async fn check(&self) -> Result<()> {
        self.query("SELECT 1", &self.database).await.map(drop)
    }

    pub async fn execute(&mut self, statement: &str) -> Result<Reply> {
        let Some(name) = used_database(statement) else { return self.query(statement, &self.database).await };
        // A node keeps nothing between requests: it checks the statement, and the name is remembered here.
        self.query(statement, DEFAULT_DATABASE).await?;
        self.database = parse_table_name(&name, DEFAULT_DATABASE)?.table;
        Ok(Reply { output: Output::Affected(0), warnings: Vec::new() })
    }

    async fn query(&self, statement: &str, database: &str) -> Result<Reply> {
        let request = self.post(&["v1", "sql"]).query(&[("format", "arrow"), ("db", database)]);
        let response = self.send(request.json(&json!({ "query": statement }))).await?;
        let header = |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok());
        if header(CONTENT_TYPE.as_str()) == Some(OutputFormat::Arrow.content_type()) {
            let warnings = header(WARNINGS_HEADER).and_then(|text| serde_json::from_str(text).ok());
            return Ok(Reply { warnings: warnings.unwrap_or_default(), output: Rows::open(response).await? });
        }
        let reply = self.read_json(response).await?;
        Ok(Reply { output: Output::Affected(self.affected_rows(&reply)?), warnings: texts(&reply["warnings"]) })
    }

    pub async fn import(
        &self,
        table: &str,
        files: Vec<InputFile>,
        flags: &ImportFlags,
        progress: Progress,
    ) -> Result<Imported> {
        // A node that refuses an upload hangs up on it, and its reason may be lost in that.
        parse_table_name(table, &self.database)?;
        self.check().await?;
        let form = Form::new(files, progress)?;
        let request = self.post(&["v1", "import", table]).query(&[("db", &self.database)]).query(&flags.0);
        let reply = self.read_json(self.send(form.attach(request)).await?).await?;
        Ok(Imported {
            rows: self.affected_rows(&reply)?,
            created: reply["created"] == true,
            notes: texts(&reply["notes"]),
            warnings: texts(&reply["warnings"]),
        })
    }

    /// The text of the script's last value. What it printed comes first, even if it failed.
    pub async fn run_script(&self, script: &str, session: Option<&str>, print: fn(&str)) -> Result<String> {
        let request = self.post(&["v1", "script"]).query(&[("rows", "false")]);
        let request = request.json(&json!({ "script": script, "session": session }));
        let response = request.send().await.map_err(|error| self.no_answer(&error))?;
        let status = response.status();
        let reply = self.read_json(response).await?;
        reply["printed"].as_str().and_then(|printed| printed.strip_suffix('\n')).into_iter().for_each(print);
        texts(&reply["warnings"]).into_iter().for_each(terminal::warning);
        let text = reply["text"].as_str().filter(|_| status.is_success());
        text.map(str::to_owned).ok_or_else(|| self.refusal(status, &reply))
    }

    pub(super) async fn start_job(&self, Request { script, timeout, cache }: Request) -> Result<Response> {
        let request = self.post(&["api", "v1", "mapreduce", "execute"]).query(&[("database", &self.database)]);
        let request = request.query(&[("cache", cache), ("newlines", true)]);
        self.send(request.query(&[("timeout", timeout.map(format_duration))]).body(script)).await
    }

    fn post(&self, path: &[&str]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        match &self.password {
            Some(password) => self.http.post(url).basic_auth("admin", Some(password)),
            None => self.http.post(url),
        }
    }

    /// The response if it is a success, or else the node's message as an error.
    async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| self.no_answer(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(self.refusal(status, &self.read_json(response).await.unwrap_or_default()))
    }

    fn refusal(&self, status: StatusCode, reply: &Value) -> Error {
        match reply["message"].as_str() {
            Some(message) if status == StatusCode::UNAUTHORIZED => Error::new(
                ErrorKind::Unauthenticated,
                format!("{message} (this command signs in with TICKWELL_ADMIN_PASSWORD)"),
            ),
            Some(message) => Error::invalid(message),
            None => self.not_a_node(status),
        }
    }

    async fn read_json(&self, mut response: Response) -> Result<Value> {
        let mut body = Vec::new();
        while body.len() <= MAX_JSON_BYTES
            && let Some(chunk) = response.chunk().await.map_err(|error| self.no_answer(&error))?
        {
            body.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&body).map_err(|_| self.not_a_node(response.status()))
    }

    fn affected_rows(&self, reply: &Value) -> Result<u64> {
        reply["affected_rows"].as_u64().ok_or_else(|| self.not_a_node(StatusCode::OK))
    }

    fn not_a_node(&self, status: StatusCode) -> Error {
        Error::new(ErrorKind::Io, format!("{} answered '{status}', but not as a Tickwell node does", self.url))
    }

    fn no_answer(&self, error: &reqwest::Error) -> Error {
        let (url, cause) = (&self.url, root_cause(error));
        // The HTTP library passes TLS errors on only as text.
        let message = if error.is_connect() && cause.contains("invalid peer certificate") {
            format!("cannot trust {url}: {cause}. Give its authority with --tls-ca, and its name with --tls-name")
        } else if error.is_connect() && cause.contains("corrupt message") {
            format!("{url} does not speak TLS ({cause}). If the node has no --tls-cert, use http://")
        } else if error.is_connect() {
            format!(
                "cannot reach a node at {url}: {cause}. Start one with `tickwell serve`, or give --url or --data-dir"
            )
        } else {
            format!(
                "no answer from {url}: {cause}. If that is a node's HTTP port, a write was stored whole or not at all"
            )
        };
        Error::new(ErrorKind::Unavailable, message)
    }
}

/// Errors do not quote the text, which may hold a password.
fn parse_url(text: &str) -> Result<Url> {
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) };
    match url.ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.query().is_none()) {
        None => Err(Error::invalid("--url must be a node's HTTP address, such as http://127.0.0.1:8440")),
        Some(url) if !url.username().is_empty() || url.password().is_some() => {
            Err(Error::invalid("--url takes no user or password; set TICKWELL_ADMIN_PASSWORD"))
        }
        Some(url) => Ok(url),
    }
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => host == "localhost" || host.ends_with(".localhost"),
    }
}

/// The name in `USE [DATABASE] name`, as it is written.
fn used_database(statement: &str) -> Option<String> {
    let after = |keyword: &str, text: &str| {
        let (word, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_')?);
        // Splitting drops the comments around a text.
        word.eq_ignore_ascii_case(keyword).then(|| split_statements(rest).ok()?.pop())?
    };
    after("USE", statement).map(|name| after("DATABASE", &name).unwrap_or(name))
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned).collect()
}

/// The libraries' outer errors say only that a request failed.
fn root_cause(error: &reqwest::Error) -> String {
    let outermost: &dyn std::error::Error = error;
    std::iter::successors(Some(outermost), |error| error.source()).last().unwrap_or(outermost).to_string()
}

/// Decodes an Arrow stream as its bytes arrive.
struct Rows {
    response: Response,
    decoder: StreamDecoder,
    undecoded: Buffer,
    /// The first bytes after the last whole batch, which is where a failing node puts its reason.
    tail: Vec<u8>,
}

impl Rows {
    async fn open(response: Response) -> Result<Output> {
        let mut rows = Self { response, decoder: StreamDecoder::new(), undecoded: Buffer::default(), tail: Vec::new() };
        let first = rows.next().await?;
        let schema = rows.decoder.schema().ok_or_else(|| cut_short("it is empty"))?;
        let rest = stream::try_unfold(rows, |mut rows| async { Ok(rows.next().await?.map(|batch| (batch, rows))) });
        Ok(Output::Rows { schema, batches: stream::iter(first.map(Ok)).chain(rest).boxed() })
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.decoder.decode(&mut self.undecoded).map_err(cut_short)? {
                self.tail.clear();
                self.tail.extend_from_slice(&self.undecoded[..self.undecoded.len().min(MAX_CAUSE_BYTES)]);
                return Ok(Some(batch));
            }
            match self.response.chunk().await.map_err(|error| self.failure(root_cause(&error)))? {
                Some(chunk) => {
                    self.tail.extend_from_slice(&chunk[..chunk.len().min(MAX_CAUSE_BYTES - self.tail.len())]);
                    self.undecoded = chunk.into();
                }
                None => return self.decoder.finish().map(|()| None).map_err(|error| self.failure(error)),
            }
        }
    }

    fn failure(&self, symptom: impl std::fmt::Display) -> Error {
        match self.tail.strip_prefix(&ARROW_FAILURE_MARK) {
            Some(cause) => Error::invalid(format!("the result is incomplete: {}", String::from_utf8_lossy(cause))),
            None => cut_short(symptom),
        }
    }
}

fn cut_short(cause: impl std::fmt::Display) -> Error {
    let why = "the query failed partway, or the node stopped; the node's log says which";
    Error::new(ErrorKind::Io, format!("the result is incomplete ({cause}): {why}"))
}
