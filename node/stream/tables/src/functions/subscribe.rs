//! Starting and ending subscriptions, and their topics.

use std::time::Duration;

use tickwell_script_language::{Interpreter, Partial};
use tickwell_script_value::{
    Builtin, Call, Context, Error, ErrorKind, Frame, Function, Library, Result, Table, Text, Value, Vector, bail,
    ensure,
};
use tickwell_stream_core::{Streams, append_message, message};

use super::hub_of;
use crate::feed::SharedFeed;
use crate::filter::Filter;
use crate::subscription::{Handler, MAX_LAG_ROWS, Subscription, Terms};

const MAX_ACTION_BYTES: usize = 200;
const MAX_THROTTLE_SECONDS: f64 = 1e9;
/// How long `unsubscribeTable` lets a handler work before it cancels it.
const HANDLER_WAIT: Duration = Duration::from_secs(3);

pub(super) fn register(library: &mut Library) {
    library.add(
        "subscribeTable([server], tableName, [actionName], [offset=-1], handler, [msgAsTable=false], [batchSize=0], \
         [throttle=1], [hash=-1], [reconnect=false], [filter], [persistOffset=false], [timeTrigger=false], \
         [handlerNeedMsgId=false], [raftGroup], [userId], [password], [udpMulticast=false])",
        subscribe,
    );
    library.add("unsubscribeTable([server], tableName, [actionName], [removeOffset=true], [raftGroup])", unsubscribe);
    library.add("getSubscriptionTopic(tableName, [actionName])", |call| {
        let ((table, action), hub) = (names(call)?, hub_of(call)?);
        let layout = hub.feed(Interpreter::of(call)?, &Value::Nothing, &table)?.outline()?.layout;
        Ok(Value::tuple([hub.topic(&table, &action).into(), Vector::from_texts(layout.names().to_vec()).into()]))
    });
    library.add("existsSubscriptionTopic|existSubscriptionTopic([server], tableName, [actionName])", |call| {
        let ((table, action), hub) = (names(call)?, hub_of(call)?);
        let is_followed = hub.followers().iter().any(|follower| follower.table == table && follower.action == action);
        Ok((is_followed || hub.subscription(&table, &action).is_some()).into())
    });
    library.add("getTopicProcessedOffset(topic)", |call| {
        let (feed, action) = topic(call)?;
        Ok(feed.saved_offset(&action)?.map_or(-1, |offset| offset as i64).into())
    });
    library.add("removeTopicOffset(topic)", |call| {
        let (feed, action) = topic(call)?;
        feed.save_offset(&action, None).map(|()| Value::Nothing)
    });
}

/// `tableName` and `actionName`.
fn names(call: &Call) -> Result<(Text, Text)> {
    let (table, at) = (call.text(call.at("tableName"))?, call.at("actionName"));
    let action = call.optional(at, Call::text)?.unwrap_or_default();
    if action.len() > MAX_ACTION_BYTES || action.contains(char::is_control) {
        return Err(call.wrong(at, &format!("a name of {MAX_ACTION_BYTES} bytes at most")));
    }
    Ok((table, action))
}

/// The feed and the action that a topic names.
fn topic(call: &mut Call) -> Result<(SharedFeed, Text)> {
    let (topic, hub) = (call.text(0)?, hub_of(call)?);
    let mut parts = topic.splitn(3, '/').skip(1);
    let table = parts.next().ok_or_else(|| call.wrong(0, "what subscribeTable returned"))?;
    let action = parts.next().unwrap_or_default();
    let feed = match hub.subscription(table, action) {
        Some(subscription) => subscription.feed.clone(),
        None => hub.feed(Interpreter::of(call)?, &Value::Nothing, table)?,
    };
    Ok((feed, action.into()))
}

fn refuse_raft(call: &Call) -> Result<()> {
    match call.optional(call.at("raftGroup"), Call::int)? {
        Some(1..) => Err(Error::unsupported("raftGroup is not supported; use a persisted stream and persistOffset")),
        _ => Ok(()),
    }
}

fn terms(call: &Call) -> Result<Terms> {
    let ((table, action), flag) = (names(call)?, |name| call.flag(call.at(name), false));
    refuse_raft(call)?;
    if flag("udpMulticast")? {
        return Err(Error::unsupported("udpMulticast is not supported"));
    }
    // A subscription always reconnects.
    flag("reconnect")?;
    let natural = |name| Ok::<_, Error>(call.optional(call.at(name), Call::int)?.and_then(|n| usize::try_from(n).ok()));
    let (at, is_timed) = (call.at("throttle"), flag("timeTrigger")?);
    let (seconds, least) = (call.optional(at, Call::real)?.unwrap_or(1.0), if is_timed { 0.001 } else { 0.0 });
    if !(least..=MAX_THROTTLE_SECONDS).contains(&seconds) {
        return Err(call.wrong(at, &format!("from {least} to {MAX_THROTTLE_SECONDS} seconds")));
    }
    Ok(Terms {
        table,
        action,
        as_table: flag("msgAsTable")?,
        batch_rows: natural("batchSize")?.unwrap_or(0),
        throttle: Duration::from_secs_f64(seconds),
        hash: natural("hash")?,
        filtered_by: Text::new(),
        saves_offset: flag("persistOffset")?,
        is_timed,
        needs_id: flag("handlerNeedMsgId")?,
        max_lag: MAX_LAG_ROWS,
    })
}

fn subscribe(call: &mut Call) -> Result<Value> {
    let (mut terms, hub) = (terms(call)?, hub_of(call)?);
    let offset = call.optional(call.at("offset"), Call::int)?.unwrap_or(-1);
    let user = call.optional(call.at("userId"), Call::text)?.filter(|user| !user.is_empty());
    let [server, handler, filter] = ["server", "handler", "filter"].map(|name| call.arg(call.at(name)).clone());
    let wrong_handler = call.wrong(call.at("handler"), "a function, a table or an engine");
    if let Some(user) = user {
        let own = call.invoke("getCurrentSessionAndUser", [])?.to_vector()?.get(1);
        ensure!(own.as_str() == Some(&user), "a subscription works as the user who makes it; log in as '{user}' first");
    }
    let interpreter = Interpreter::of(call)?;
    let feed = hub.feed(interpreter, &server, &terms.table)?;
    let outline = feed.outline()?;
    let filter = Filter::of(&filter, &outline, interpreter)?;
    terms.filtered_by = filter.as_ref().map(|filter| filter.subject(&outline.layout)).unwrap_or_default();
    let handler = match handler {
        Value::Function(function) => function_handler(function, &terms)?,
        Value::Table(table) if matches!(filter, Some(Filter::Function(_))) => table_handler(table),
        Value::Table(table) => check_width(&table, &outline.layout).map(|()| table_handler(table))?,
        _ => return Err(wrong_handler),
    };
    let topic = hub.topic(&terms.table, &terms.action);
    let subscription = Subscription::new(interpreter, feed, terms);
    hub.add(&subscription, &Streams::of(interpreter))?;
    subscription.start(interpreter, offset, filter, handler).inspect_err(|_| hub.remove(&subscription))?;
    Ok(topic.into())
}

fn function_handler(function: Function, terms: &Terms) -> Result<Handler> {
    let (&Terms { as_table, needs_id, .. }, params) = (terms, function.params());
    let count = 1 + usize::from(needs_id);
    let takes_enough = params.len() >= count || params.iter().any(|param| param.variadic);
    if !takes_enough || params.iter().skip(count).any(|param| !param.optional) {
        bail!("handler must take {}", if needs_id { "two arguments: the rows and their id" } else { "one argument" });
    }
    let is_atomic = is_one_append(&function);
    let take = move |interpreter: &mut Interpreter, rows: &Frame, id: i64| {
        interpreter.call(&function, &mut [message(rows, as_table), id.into()][..count]).map(drop)
    };
    Ok(Handler { take: Box::new(take), is_atomic })
}

/// `append!{t}` and its kin are how most scripts name a table as the handler, and they too do all or nothing.
fn is_one_append(function: &Function) -> bool {
    let builtin = function.as_defined::<Partial>().and_then(|partial| partial.function().as_builtin());
    builtin.is_some_and(Builtin::is_atomic)
}

fn table_handler(table: Table) -> Handler {
    let take = move |_: &mut Interpreter, rows: &Frame, id: i64| match rows.rows() {
        0 => Ok(()),
        _ => append_message(&table, rows, id),
    };
    Handler { take: Box::new(take), is_atomic: true }
}

/// Otherwise every message would fail.
fn check_width(target: &Table, layout: &Frame) -> Result<()> {
    if target.source().is_none() {
        let (given, wanted) = (layout.names().len(), target.layout()?.names().len());
        let fits = given <= wanted && wanted - given <= target.omissible_columns()?;
        ensure!(fits, "the handler has {wanted} columns, but the stream table has {given}");
    }
    Ok(())
}

fn unsubscribe(call: &mut Call) -> Result<Value> {
    let ((table, action), hub) = (names(call)?, hub_of(call)?);
    let (removes_offset, server) = (call.flag(call.at("removeOffset"), true)?, call.arg(0).clone());
    refuse_raft(call)?;
    let Some(subscription) = hub.subscription(&table, &action) else {
        // Scripts clean up what may not be there. But a table's name in the place of `server` is a mistake.
        let found = (!server.is_null()).then(|| hub.feed(Interpreter::of(call)?, &server, &table));
        return found.and_then(Result::err).filter(|error| !is_absent(error)).map_or(Ok(Value::Nothing), Err);
    };
    subscription.retire(!removes_offset);
    subscription.join(HANDLER_WAIT);
    hub.remove(&subscription);
    match (removes_offset && subscription.terms.saves_offset).then(|| subscription.feed.save_offset(&action, None)) {
        Some(Err(error)) if !is_absent(&error) => {
            Err(error.context("the subscription has ended, but its saved offset is still there"))
        }
        _ => Ok(Value::Nothing),
    }
}

fn is_absent(error: &Error) -> bool {
    error.kind() == ErrorKind::NotFound
}
