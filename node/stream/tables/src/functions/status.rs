//! `getStreamingStat`.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::report::{self, Report};
use tickwell_script_value::{Call, Dict, Library, Result, Scalar, Text, Type, Value};

use super::hub_of;
use crate::subscription::{MAX_LAG_ROWS, Subscription};
use crate::{Hub, Stream};

const TABLES: [&str; 6] = ["pubConns", "subConns", "pubTables", "persistWorkers", "subWorkers", "udpPubTables"];
const CEP: &str = "CEPEngine";

pub(super) fn register(library: &mut Library) {
    library.add("getStreamingStat([stat])", |call| {
        let wanted = call.optional(0, Call::texts)?;
        if let Some([name]) = wanted.as_deref() {
            return table(call, name);
        }
        let names = wanted.clone().unwrap_or_else(|| TABLES.map(Text::from).to_vec());
        let mut tables = names.iter().map(|name| Ok((&**name, table(call, name)?))).collect::<Result<Vec<_>>>()?;
        if wanted.is_none()
            && let Value::Dict(engines) = call.invoke("getStreamEngineStat", [])?
        {
            tables.extend(engines.field(CEP).map(|engines| (CEP, engines)));
        }
        Ok(Dict::record(tables).into())
    });
}

fn table(call: &mut Call, name: &str) -> Result<Value> {
    let hub = hub_of(call)?;
    match name {
        "pubConns" => connections(&readers(&hub)),
        "subConns" => publishers(&hub),
        "pubTables" => published(&readers(&hub)),
        "persistWorkers" => journals(Interpreter::of(call)?.environment()),
        "subWorkers" => workers(&hub, Interpreter::of(call)?.environment()),
        "udpPubTables" => Report::<()>::new(&[])
            .column("tableName", Type::String, &|()| Scalar::Void)
            .column("channel", Type::String, &|()| Scalar::Void)
            .column("msgOffset", Type::Long, &|()| Scalar::Void)
            .column("actions", Type::String, &|()| Scalar::Void)
            .column("subNum", Type::Int, &|()| Scalar::Void)
            .finish(),
        _ => Err(call.wrong(0, &format!("among '{}'", TABLES.join("', '")))),
    }
}

fn long(count: Option<u64>) -> Scalar {
    count.map_or(Scalar::Void, |count| (count as i64).into())
}

fn grouped<T, K: Hash + Eq>(items: &[T], key: impl Fn(&T) -> K) -> Vec<(K, Vec<&T>)> {
    let mut groups = IndexMap::<K, Vec<&T>>::new();
    items.iter().for_each(|item| groups.entry(key(item)).or_default().push(item));
    groups.into_iter().collect()
}

/// One name, or several in brackets.
fn listed<'a>(names: impl Iterator<Item = &'a str>) -> Scalar {
    let names: Vec<_> = names.collect::<IndexSet<_>>().into_iter().collect();
    if let [name] = names[..] { name.into() } else { format!("[{}]", names.join(",")).into() }
}

/// A subscription or a follower to which this node gives rows.
struct Reader {
    client: String,
    table: String,
    action: String,
    position: u64,
    /// Unknown if another node has the stream.
    unread: Option<u64>,
    max_lag: Option<u64>,
}

fn readers(hub: &Hub) -> Vec<Reader> {
    let (subscriptions, followers) = (hub.subscriptions(), hub.followers());
    let inside = subscriptions.iter().filter_map(|subscription| {
        let (terms, end) = (&subscription.terms, subscription.feed.stream()?.in_memory().end);
        let (table, action, position) =
            (terms.table.to_string(), terms.action.to_string(), subscription.progress().read);
        let (unread, max_lag) = (Some(end.saturating_sub(position)), Some(terms.max_lag));
        Some(Reader { client: hub.site(), table, action, position, unread, max_lag })
    });
    let outside = followers.iter().map(|follower| {
        let (table, action, position) =
            (follower.table.clone(), follower.action.clone(), follower.position.load(Relaxed));
        let unread = follower.feed.stream().map(|stream| stream.in_memory().end.saturating_sub(position));
        Reader { client: follower.peer.clone(), table, action, position, unread, max_lag: None }
    });
    inside.chain(outside).collect()
}

fn connections(readers: &[Reader]) -> Result<Value> {
    Report::new(&grouped(readers, |reader| reader.client.clone()))
        .column("client", Type::String, &|(client, _)| client.as_str().into())
        .column("queueDepthLimit", Type::Long, &|(_, all)| long(all.iter().filter_map(|one| one.max_lag).max()))
        .column("queueDepth", Type::Long, &|(_, all)| long(all.iter().filter_map(|one| one.unread).max()))
        .column("tables", Type::String, &|(_, all)| listed(all.iter().map(|one| one.table.as_str())))
        .finish()
}

fn published(readers: &[Reader]) -> Result<Value> {
    let last_offset = |all: &[&Reader]| all.iter().map(|one| one.position as i64).max().unwrap_or(0) - 1;
    Report::new(&grouped(readers, |reader| (reader.table.clone(), reader.client.clone())))
        .column("tableName", Type::String, &|((table, _), _)| table.as_str().into())
        .column("subscriber", Type::String, &|((_, client), _)| client.as_str().into())
        .column("msgOffset", Type::Long, &|(_, all)| last_offset(all).into())
        .column("actions", Type::String, &|(_, all)| listed(all.iter().map(|one| one.action.as_str())))
        .finish()
}

fn publishers(hub: &Hub) -> Result<Value> {
    type Group<'a> = (Option<String>, Vec<&'a Arc<Subscription>>);
    let received = |(_, all): &Group| all.iter().map(|one| one.progress().received).sum::<u64>();
    let newest = |(_, all): &Group| {
        let last =
            |one: &&Arc<Subscription>| Some(one.progress()).and_then(|at| Some((at.received_ms?, at.last_latency)));
        all.iter().filter_map(last).max()
    };
    // Another node does not say when it wrote a row.
    let milliseconds = |(node, _): &Group, latency: Option<Duration>| {
        latency.filter(|_| node.is_none()).map_or(Scalar::Void, |latency| (latency.as_secs_f64() * 1e3).into())
    };
    let mean_latency = |group: &Group| {
        let total =
            group.1.iter().map(|one| one.progress().total_latency).fold(Duration::ZERO, Duration::saturating_add);
        Some(received(group)).filter(|rows| *rows > 0).map(|rows| total.div_f64(rows as f64))
    };
    Report::new(&grouped(&hub.subscriptions(), |subscription| subscription.feed.publisher()))
        .column("publisher", Type::String, &|(node, _)| node.clone().unwrap_or_else(|| hub.site()).into())
        .column("cumMsgCount", Type::Long, &|group| long(Some(received(group))))
        .column("cumMsgLatency", Type::Double, &|group| milliseconds(group, mean_latency(group)))
        .column("lastMsgLatency", Type::Double, &|group| milliseconds(group, newest(group).map(|(_, latency)| latency)))
        .column("lastUpdate", Type::Timestamp, &|group| report::time(newest(group).map(|(time, _)| time)))
        .finish()
}

/// Each persisted stream stores its own rows. The depths are in bytes.
fn journals(environment: &Environment) -> Result<Value> {
    let shared = environment.shared_variables().into_iter();
    let queues = shared.filter_map(|(name, value)| Some((name, Stream::in_value(&value)?.journal()?.queue())));
    Report::new(&queues.zip(0..).collect::<Vec<(_, i32)>>())
        .column("workerId", Type::Int, &|(_, number)| (*number).into())
        .column("queueDepthLimit", Type::Long, &|((_, queue), _)| long(queue.map(|(_, limit)| limit as u64)))
        .column("queueDepth", Type::Long, &|((_, queue), _)| long(Some(queue.map_or(0, |(depth, _)| depth as u64))))
        .column("tables", Type::String, &|((name, _), _)| (**name).into())
        .finish()
}

fn workers(hub: &Hub, environment: &Environment) -> Result<Value> {
    let error = |one: &Subscription| match one.feed.stream() {
        Some(stream) if !stream.is_shared_as(environment, &one.terms.table) => {
            "the stream table has been unshared or replaced; unsubscribe, and subscribe again".into()
        }
        _ => one.status.message(),
    };
    let id = |id: Option<u64>| id.map_or(-1, |id| id as i64).into();
    Report::new(&hub.subscriptions())
        .column("workerId", Type::Int, &|one| one.lane.number.into())
        .column("topic", Type::String, &|one| hub.topic(&one.terms.table, &one.terms.action).into())
        .column("type", Type::String, &|_| "tcp".into())
        .column("queueDepthLimit", Type::Long, &|_| long(Some(MAX_LAG_ROWS)))
        .column("queueDepth", Type::Long, &|one| long(Some(one.depth())))
        .column("processedMsgCount", Type::Long, &|one| long(Some(one.progress().processed)))
        .column("lastMsgId", Type::Long, &|one| id(one.progress().last_id))
        .column("failedMsgCount", Type::Long, &|one| long(Some(one.progress().failed)))
        .column("lastFailedMsgId", Type::Long, &|one| id(one.progress().last_failed_id))
        .column("lastFailedTimestamp", Type::Timestamp, &|one| one.status.time())
        .column("lastErrMsg", Type::String, &|one| error(one))
        .column("msgAsTable", Type::Bool, &|one| one.terms.as_table.into())
        .column("batchSize", Type::Long, &|one| long(Some(one.terms.batch_rows as u64)))
        .column("throttle", Type::Long, &|one| long(Some(one.terms.throttle.as_millis() as u64)))
        .column("hash", Type::Long, &|one| long(Some(one.terms.hash.unwrap_or(one.lane.number - 1) as u64)))
        .column("filter", Type::String, &|one| one.terms.filtered_by.clone().into())
        .column("persistOffset", Type::Bool, &|one| one.terms.saves_offset.into())
        .column("timeTrigger", Type::Bool, &|one| one.terms.is_timed.into())
        .column("handlerNeedMsgId", Type::Bool, &|one| one.terms.needs_id.into())
        .column("raftGroup", Type::Int, &|_| Scalar::Void)
        .finish()
}
