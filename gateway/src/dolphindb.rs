//! DolphinDB's own protocol. A connection is one script session, and serves its requests in order.
//!
//! The first line that is not a request ends the connection. No line that a browser can send is one, so a page cannot
//! smuggle a script in behind its HTTP headers.

mod arguments;
mod greeting;
mod push;
mod reply;
mod request;

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use tickwell_model::{Error, Result};
use tickwell_script::outside::{publish, topic_for_client};
use tickwell_script::wire::{self, Encoded};
use tickwell_script::{Interpreter, Origin, Session, Value, call_expression, cancel, upload};
use tokio::io::{AsyncBufReadExt, BufReader, ReadHalf};
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};

use self::push::Push;
use self::reply::Replies;
use self::request::{Command, Request};
use crate::Shared;
use crate::call::{Call, gone, panicked, refuse_while_draining};
use crate::connections::{FIRST_REQUEST_TIMEOUT, Socket, linger};

const PROTOCOL: &str = "dolphindb";
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const READ_BUFFER_BYTES: usize = 64 << 10;
/// Printed lines that the client has yet to read. Beyond them the script waits.
const MESSAGES_AHEAD: usize = 64;
const PRINT_RETRY: Duration = Duration::from_millis(1);
/// Tells a client with failover that nothing was run, and that it should try another node.
const TRY_ANOTHER_NODE: &str = "<DataNodeNotAvail>";

type Input = BufReader<ReadHalf<Box<dyn Socket>>>;

struct Connection<'a> {
    shared: &'a Arc<Shared>,
    session: Session,
    /// `None` once the place where the next request starts is unknown, which ends the connection.
    input: Option<Input>,
    /// Where the input goes then, to be read to its end.
    spoiled: Option<Input>,
    replies: Replies,
    /// Set by the connection's last request, `publishTable`.
    push: Option<Push>,
}

pub(crate) async fn serve(socket: Box<dyn Socket>, lacks_tls: bool, shared: &Arc<Shared>) {
    let peer = socket.tcp().peer_addr().ok();
    let (input, output) = tokio::io::split(socket);
    let input = BufReader::with_capacity(READ_BUFFER_BYTES, input);
    let mut replies = Replies::new(output);
    let opened = match lacks_tls {
        true => Err(Error::invalid("this port takes only TLS; connect with enableSSL=True")),
        false => shared.node.scripts().open(Origin { user: None, protocol: PROTOCOL, peer }),
    };
    let unread = match opened {
        Ok(session) => {
            replies.session = session.id();
            let mut connection = Connection { shared, session, input: Some(input), spoiled: None, replies, push: None };
            connection.serve().await;
            replies = connection.replies;
            connection.spoiled
        }
        Err(error) => replies.error(&error).await.ok().map(|()| input),
    };
    if let Some(input) = unread {
        linger(input.into_inner().unsplit(replies.into_socket()), shared).await;
    }
}

impl Connection<'_> {
    async fn serve(&mut self) {
        let mut deadline = Some(Instant::now() + FIRST_REQUEST_TIMEOUT);
        while self.await_request(deadline).await && self.answer().await.is_ok() {
            if let Some((push, input)) = self.push.take().zip(self.input.as_mut()) {
                return push.run(&self.session, input, &mut self.replies).await;
            }
            deadline = match self.session.is_signed_in() {
                true => None,
                false => deadline.or_else(|| Some(Instant::now() + FIRST_REQUEST_TIMEOUT)),
            };
        }
    }

    /// Whether a request has begun. One that is here already beats a drain, since nobody awaits an asynchronous one.
    async fn await_request(&mut self, deadline: Option<Instant>) -> bool {
        let Some(input) = &mut self.input else { return false };
        tokio::select! {
            biased;
            () = self.session.closed() => false,
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => false,
            bytes = input.fill_buf() => bytes.is_ok_and(|bytes| !bytes.is_empty()),
            () = self.shared.draining.cancelled() => false,
        }
    }

    /// Fails if the reply could not be sent.
    async fn answer(&mut self) -> Result<()> {
        let mut input = self.input.take().ok_or_else(gone)?;
        let request = request::read(&mut input, self.session.is_signed_in()).await;
        let route = request.as_ref().map_or("other", Request::route);
        let mut call = Call::start(self.shared, PROTOCOL, route, &HeaderMap::new());
        let wants_reply = request.as_ref().map_or(true, Request::wants_reply);
        let outcome = match request {
            Ok(request) => call.run(self.perform(request, input)).await,
            Err(error) => {
                self.spoiled = Some(input);
                Err(error)
            }
        };
        let sent = match &outcome {
            Ok(_) if !wants_reply => Ok(()),
            Err(error) if !wants_reply => {
                tracing::warn!(session = self.session.id(), error = error.message(), "an asynchronous request failed");
                Ok(())
            }
            Ok(object) => self.replies.success(object.as_ref()).await,
            Err(error) => self.replies.error(error).await,
        };
        match outcome {
            Err(error) => call.fail(&error),
            Ok(_) if sent.is_ok() => call.succeed(),
            Ok(_) => {}
        }
        sent
    }

    async fn perform(&mut self, request: Request, mut input: Input) -> Result<Option<Encoded>> {
        let refusal = refuse_while_draining(self.shared).err().filter(|_| request.wants_reply());
        let refusal = refusal.map(|error| Error::unavailable(format!("{TRY_ANOTHER_NODE} {error}")));
        let greeted = match refusal {
            Some(error) => Err(error),
            None => greeting::answer(&self.session, &request, &mut input).await,
        };
        match greeted {
            Ok(None) if request.subscribes() => self.subscribe(request, input).await.map(|()| None),
            Ok(None) => self.run(request, input).await,
            Ok(Some(answer)) => {
                self.input = Some(input);
                Encoded::of_result(&answer?, wire::Options::default())
            }
            Err(error) if request.argument_count() == 0 => {
                self.input = Some(input);
                Err(error)
            }
            Err(error) => {
                self.spoiled = Some(input);
                Err(error)
            }
        }
    }

    async fn subscribe(&mut self, request: Request, input: Input) -> Result<()> {
        let arguments = self.read_arguments(request.argument_count(), input).await?;
        let work = move |interpreter: &mut Interpreter| publish(interpreter, arguments);
        let (subscriber, topic) = self.shared.node.run_script(&self.session, request.task(), work).await?;
        self.push = Some(Push::start(self.shared, subscriber, topic, request.options()).await?);
        Ok(())
    }

    /// Runs the request in the session, passing on what it prints. A client that hangs up cancels it.
    async fn run(&mut self, request: Request, input: Input) -> Result<Option<Encoded>> {
        let wants_reply = request.wants_reply();
        let (printer, mut printed) = mpsc::channel::<String>(MESSAGES_AHEAD);
        let mut task = request.task();
        if wants_reply {
            task.printer = Some(Arc::new(move |text| print(&printer, text)));
        }
        let arguments = self.read_arguments(request.argument_count(), input).await?;
        let work = move |interpreter: &mut Interpreter| evaluate(interpreter, request, arguments);
        let mut running = pin!(self.shared.node.run_script(&self.session, task, work));
        let input = self.input.as_mut().ok_or_else(gone)?;
        let mut watches_input = wants_reply;
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = &mut running => break outcome,
                bytes = input.fill_buf(), if watches_input => match bytes {
                    Ok([_, ..]) => watches_input = false,
                    _ => return Err(gone()),
                },
                Some(text) = printed.recv() => self.replies.message(&text).await?,
            }
        };
        printed.close();
        while let Ok(text) = printed.try_recv() {
            self.replies.message(&text).await?;
        }
        for warning in self.session.take_warnings() {
            match wants_reply {
                true => self.replies.message(&format!("warning: {warning}")).await?,
                false => tracing::warn!(session = self.session.id(), "an asynchronous request: {warning}"),
            }
        }
        outcome
    }

    /// Objects have no length before them, so they are decoded as they arrive, on a thread that borrows the input.
    async fn read_arguments(&mut self, count: usize, input: Input) -> Result<Vec<Value>> {
        if count == 0 {
            self.input = Some(input);
            return Ok(Vec::new());
        }
        let (sender, receiver) = oneshot::channel();
        let closing = self.shared.closing.clone();
        self.shared.node.scripts().spawn(move || _ = sender.send(arguments::read(input, count, closing)))?;
        let (input, arguments) = receiver.await.map_err(|_| panicked())?;
        match arguments {
            Ok(_) => self.input = Some(input),
            Err(_) => self.spoiled = Some(input),
        }
        arguments?
    }
}

fn evaluate(interpreter: &mut Interpreter, request: Request, arguments: Vec<Value>) -> Result<Option<Encoded>> {
    request.check_supported()?;
    let result = match &request.command {
        Command::Script(text) => interpreter.run(text),
        Command::Function { expression, .. } if expression == "getSubscriptionTopic" => {
            topic_for_client(interpreter, arguments)
        }
        Command::Function { expression, .. } => call_expression(interpreter, expression, arguments),
        Command::Variables { names, .. } => upload(interpreter, names, arguments).map(|()| Value::Nothing),
        Command::Connect(_) => Ok(Value::Nothing),
        Command::Unreadable { error, .. } => Err(error.clone()),
    };
    if request.clears_memory() {
        interpreter.clear_variables();
    }
    let result = result?;
    if request.wants_reply() { Encoded::of_result(&result, request.options()) } else { Ok(None) }
}

/// Waits for a client that is behind, until the script is cancelled.
fn print(lines: &mpsc::Sender<String>, text: &str) {
    loop {
        match lines.try_reserve() {
            Ok(place) => return place.send(text.to_owned()),
            Err(TrySendError::Full(())) if !cancel::is_cancelled() => std::thread::sleep(PRINT_RETRY),
            Err(_) => return,
        }
    }
}

/// Bounds the silence within a request.
async fn patiently<T>(reading: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let stalled = |_| io::Error::other(Error::invalid(format!("the request stalled for {SILENCE_TIMEOUT:?}")));
    timeout(SILENCE_TIMEOUT, reading).await.map_err(stalled)?.map_err(|_| io::Error::other(gone()))
}
