//! From an accepted socket to a session: TLS, the start-up message, SCRAM, and the first settings.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::startup::{
    Authentication, GssEncRequest, NegotiateProtocolVersion, PasswordMessageFamily, SslRequest, Startup,
};
use tickwell_model::{DEFAULT_DATABASE, Error};
use tickwell_runtime::{Credentials, Dialect, Node, Session};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::failure::{Failure, NO_DATABASE, Outcome, REFUSED_LOGIN};
use super::settings::Settings;
use super::wire::{Input, Output, violation};
use super::{Connection, PROTOCOL};
use crate::Shared;

const MECHANISM: &str = "SCRAM-SHA-256";
/// The start-up parameters with this prefix ask for extensions of the protocol.
const EXTENSION_PREFIX: &str = "_pq_.";
/// What `pg_database` lists, and what tools connect to when they are told nothing.
const DEFAULT_DATABASE_ALIASES: [&str; 2] = ["tickwell", "postgres"];
const PEEK_PAUSE: Duration = Duration::from_millis(10);

/// Answers the requests for encryption that may precede the start-up message. It reads nothing past them, so no plain
/// text can pass for part of the TLS session.
pub(crate) async fn negotiate(socket: &mut TcpStream, has_tls: bool) -> io::Result<()> {
    let mut head = [0; SslRequest::BODY_SIZE];
    // A client asks for each kind once at most.
    for _ in 0..2 {
        while (1..head.len()).contains(&socket.peek(&mut head).await?) {
            sleep(PEEK_PAUSE).await;
        }
        let wants_tls = SslRequest::is_ssl_request_packet(&head);
        if !wants_tls && !GssEncRequest::is_gss_enc_request_packet(&head) {
            break;
        }
        socket.read_exact(&mut head).await?;
        socket.write_all(if wants_tls && has_tls { b"S" } else { b"N" }).await?;
    }
    Ok(())
}

/// The node's certificate, under the name of the protocol that libpq asks for.
pub(crate) fn acceptor(node: &Node) -> Option<TlsAcceptor> {
    let mut config = node.tls()?.http_acceptor().config().as_ref().clone();
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Some(Arc::new(config).into())
}

/// A client that has signed in, and what it asked for.
pub(super) struct Login {
    pub session: Session,
    parameters: BTreeMap<String, String>,
}

/// `None` for a connection that came only to cancel another's statement. Older clients do that without TLS.
pub(super) async fn sign_in(
    input: &mut Input,
    output: &mut Output,
    lacks_tls: bool,
    shared: &Shared,
) -> Outcome<Option<Login>> {
    let Startup { protocol_number_minor, mut parameters, .. } = match input.greeting().await? {
        Frontend::Startup(startup) => startup,
        Frontend::CancelRequest(request) => {
            request.secret_key.as_i32().inspect(|secret| shared.postgres.cancel((request.pid, *secret)));
            return Ok(None);
        }
        _ => return Err(violation("a connection must begin with a start-up message")),
    };
    if lacks_tls {
        return Err(Failure::new(REFUSED_LOGIN, "this port takes only TLS; connect with sslmode=require"));
    }
    let extensions: Vec<_> = parameters.keys().filter(|name| name.starts_with(EXTENSION_PREFIX)).cloned().collect();
    if protocol_number_minor > 0 || !extensions.is_empty() {
        parameters.retain(|name, _| !name.starts_with(EXTENSION_PREFIX));
        output.send(NegotiateProtocolVersion::new(Startup::PROTOCOL_VERSION_3_0, extensions));
    }
    let node = &shared.node;
    let named = parameters.remove("user").ok_or_else(|| Failure::new(REFUSED_LOGIN, "the client named no user"))?;
    let user = match node.authenticator().requires_credentials() {
        true => scram(input, output, node, &named).await?,
        false => node.authenticator().authenticate(&Credentials::None)?,
    };
    input.is_signed_in = true;
    output.send(Authentication::Ok);

    node.serving(None).await?;
    let asked = parameters.remove("database").unwrap_or_default();
    let database = match node.resolve_database(&asked) {
        Ok(database) => database,
        // libpq sends the user's name where it was given no database.
        Err(_) if asked.is_empty() || asked == named || DEFAULT_DATABASE_ALIASES.contains(&asked.as_str()) => {
            DEFAULT_DATABASE.to_owned()
        }
        Err(error) => return Err(Failure::coded(NO_DATABASE, error)),
    };
    let session = Session { user, database, protocol: PROTOCOL, dialect: Dialect::Postgres, ..Session::default() };
    Ok(Some(Login { session, parameters }))
}

async fn scram(input: &mut Input, output: &mut Output, node: &Node, user: &str) -> Outcome<String> {
    let malformed = |error| violation(format!("a SCRAM message is malformed: {error}"));
    output.send(Authentication::SASL(vec![MECHANISM.to_owned()]));
    let first = answer(input, output).await?.into_sasl_initial_response().map_err(malformed)?;
    if first.auth_method != MECHANISM {
        return Err(Failure::new(REFUSED_LOGIN, format!("the only way to sign in is {MECHANISM}")));
    }
    let (exchange, challenge) = node.authenticator().begin_scram(user, &first.data.unwrap_or_default())?;
    output.send(Authentication::SASLContinue(Bytes::from(challenge)));
    let last = answer(input, output).await?.into_sasl_response().map_err(malformed)?;
    let (user, signature) = exchange.finish(&last.data)?;
    output.send(Authentication::SASLFinal(Bytes::from(signature)));
    Ok(user)
}

async fn answer(input: &mut Input, output: &mut Output) -> Outcome<PasswordMessageFamily> {
    output.flush().await?;
    match input.next().await?.message? {
        Frontend::PasswordMessageFamily(message) => Ok(message),
        _ => Err(violation("the client must sign in first")),
    }
}

impl Connection<'_> {
    /// Takes on the settings of the start-up message, to which `RESET` returns.
    pub(super) fn configure(&mut self, Login { mut parameters, .. }: Login) -> Outcome {
        let options = command_line_settings(&parameters.remove("options").unwrap_or_default())?;
        for (name, value) in options.into_iter().chain(parameters) {
            self.set(&name.to_lowercase(), Some(&value), false)?;
        }
        self.settings = Settings::starting_from(&self.settings);
        Ok(())
    }
}

/// Reads `-c name=value --name=value`, where a backslash keeps a space in a value.
fn command_line_settings(options: &str) -> Outcome<Vec<(String, String)>> {
    let options = options.replace("\\ ", "\0");
    let setting = |word: &str| {
        let assignment = word.strip_prefix("--").or_else(|| word.strip_prefix("-c")).unwrap_or(word);
        let refused = || Error::invalid(format!("'{word}' in options is not like -c name=value"));
        let (name, value) = assignment.split_once('=').ok_or_else(refused)?;
        Ok((name.replace('-', "_"), value.replace('\0', " ")))
    };
    options.split_whitespace().filter(|word| *word != "-c").map(setting).collect()
}
