//! The functions by which DolphinDB's clients subscribe.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Context, Error, Library, Result, Value, bail, invalid};

use super::{NEXT_NEW_ROW, Roll, Subscriber};
use crate::Caller;

pub(crate) fn register(library: &mut Library) {
    // The gateway takes this call from a client that reads on the same connection, so only the others come here.
    library.add("publishTable(host, port, tableName, [actionName], [offset], [filter], [allowExists])", |_| {
        Err(Error::unsupported(
            "a node never connects to a subscriber; use a client that gets the rows on the connection that it opens, \
             as those for DolphinDB 2.00.9 and later do",
        ))
    });
    library.add("stopPublishTable(host, port, tableName, [actionName])", stop_publishing);
}

/// `publishTable`, for a client that reads on the same connection: the subscriber, and the topic of its messages. The
/// host and the port say nothing then, and nor does `allowExists`, since each connection is a subscription of its own.
pub fn publish(interpreter: &mut Interpreter, arguments: Vec<Value>) -> Result<(Subscriber, String)> {
    let given = |at: usize| arguments.get(at).filter(|argument| !argument.is_void());
    let wrong = |what| invalid!("publishTable: {what}");
    let table = given(2).and_then(Value::as_str).ok_or_else(|| wrong("tableName must be a string"))?;
    let action = given(3).map_or(Some(""), Value::as_str).ok_or_else(|| wrong("actionName must be a string"))?;
    let offset =
        given(4).map_or(Some(NEXT_NEW_ROW), Value::as_int).ok_or_else(|| wrong("offset must be an integer"))?;
    let filter = given(5).cloned().unwrap_or_default();
    let (topic, _) = topic_and_columns(interpreter, vec![table.into(), action.into()])?;
    Ok((Subscriber::follow(interpreter, table.to_owned(), action.to_owned(), offset, filter)?, topic))
}

/// `getSubscriptionTopic`, as a client is answered before it subscribes.
pub fn topic_for_client(interpreter: &mut Interpreter, arguments: Vec<Value>) -> Result<Value> {
    topic_and_columns(interpreter, arguments).map(|(topic, columns)| Value::tuple([topic.into(), columns]))
}

/// The topic is `site.table.action/table/action`. When one connection ends, a client subscribes again to every topic of
/// that site, also to those whose connections live on, and gets their rows twice. So no two topics share a site.
///
/// A client ignores rows whose topic is not the one that it was given on another connection, which a load balancer may
/// have sent to another node. So a cluster's nodes do not name themselves.
fn topic_and_columns(interpreter: &mut Interpreter, mut arguments: Vec<Value>) -> Result<(String, Value)> {
    let function = interpreter.find_function("getSubscriptionTopic")?;
    let answer = interpreter.call(&function, &mut arguments)?;
    let Some([topic, columns]) = answer.as_tuple() else { bail!("getSubscriptionTopic must give a topic and columns") };
    let topic = topic.as_str().unwrap_or_default();
    if topic.contains(',') {
        bail!("a client cannot subscribe to '{topic}', since it would take the comma for the end of the topic");
    }
    let (node, path) = topic.split_once('/').unwrap_or_default();
    let cluster = Caller::behind(interpreter)?.engine().system.cluster_name();
    let site = cluster.map_or_else(|| node.to_owned(), |name| format!("cluster:0:{name}"));
    Ok((format!("{site}.{}/{path}", path.replace('/', ".")), columns.clone()))
}

fn stop_publishing(call: &mut Call) -> Result<Value> {
    let (host, port, table) = (call.text(0)?, call.count(1)?, call.text(2)?);
    let action = call.optional(3, Call::text)?;
    // A client gives the port on which it listens. One that has none unsubscribes by closing its connection.
    if port == 0 {
        return Ok(Value::Nothing);
    }
    let host: IpAddr = host.trim_matches(['[', ']']).parse().map_err(|_| call.wrong(0, "an IP address"))?;
    let mut entries = Roll::of(Interpreter::of(call)?.environment()).list();
    entries.retain(|entry| {
        entry
            .peer
            .is_some_and(|peer| peer.ip().to_canonical() == host.to_canonical() && usize::from(peer.port()) == port)
            && entry.table == *table
            && action.as_ref().is_none_or(|action| entry.action == **action)
    });
    if entries.is_empty() {
        return Err(Error::not_found(format!("this node has no such subscriber to '{table}' at {host}, port {port}")));
    }
    entries.iter().for_each(|entry| entry.stop.store(true, Relaxed));
    Ok(Value::Nothing)
}
