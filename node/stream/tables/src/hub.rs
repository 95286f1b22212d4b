//! A node's subscriptions and followers, and how they find their streams.

use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::{Error, ErrorKind, Result, Value, ensure};
use tickwell_stream_core::{Stage, Streams};

use crate::follower::Following;
use crate::subscription::{Lanes, Subscription, drain, end_all};
use crate::{Feed, Stream};

const MAX_SUBSCRIPTIONS: usize = 16_384;

/// Finds streams that are not in this node's memory.
pub trait Directory: Send + Sync {
    /// `server` is `Nothing` unless the script named one. After `None`, the name is looked up on this node.
    fn feed(&self, interpreter: &mut Interpreter, server: &Value, name: &str) -> Result<Option<Arc<dyn Feed>>>;
}

#[derive(Default)]
pub struct Hub {
    site: RwLock<Option<String>>,
    directory: OnceLock<Arc<dyn Directory>>,
    pub(crate) lanes: Lanes,
    subscriptions: Mutex<Vec<Arc<Subscription>>>,
    followers: Mutex<Vec<Weak<Following>>>,
    stop_hook: OnceLock<()>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub subscriptions: u64,
    pub followers: u64,
    /// Rows that wait for a handler.
    pub lag_rows: u64,
    /// Rows that the present subscriptions have failed on or missed.
    pub failed_rows: u64,
}

impl Hub {
    pub fn of(environment: &Arc<Environment>) -> Arc<Self> {
        environment.extension()
    }

    /// `host:port:alias`, with which topics begin.
    pub fn set_site(&self, site: &str) {
        *self.site.write() = Some(site.to_owned());
    }

    pub(crate) fn site(&self) -> String {
        self.site.read().clone().unwrap_or_else(|| "local".to_owned())
    }

    pub(crate) fn topic(&self, table: &str, action: &str) -> String {
        format!("{}/{table}{}{action}", self.site(), if action.is_empty() { "" } else { "/" })
    }

    /// Before any script runs.
    pub fn set_directory(&self, directory: Arc<dyn Directory>) {
        _ = self.directory.set(directory);
    }

    pub fn feed(&self, interpreter: &mut Interpreter, server: &Value, name: &str) -> Result<Arc<dyn Feed>> {
        let environment = Arc::clone(interpreter.environment());
        let local = || Stream::shared(&environment, name).map(|stream| stream.feed(&environment, name));
        let server = if server.is_null() { &Value::Nothing } else { server };
        let Some(directory) = self.directory.get() else {
            ensure!(server.is_void(), "server must be left out, since there is no other node");
            return local();
        };
        match local() {
            Ok(feed) if server.is_void() => Ok(feed),
            _ => directory.feed(interpreter, server, name)?.map_or_else(local, Ok),
        }
    }

    pub fn totals(&self) -> Totals {
        let subscriptions = self.subscriptions();
        Totals {
            subscriptions: subscriptions.len() as u64,
            followers: self.followers().len() as u64,
            lag_rows: subscriptions.iter().map(|subscription| subscription.depth()).sum(),
            failed_rows: subscriptions.iter().map(|subscription| subscription.progress().failed).sum(),
        }
    }

    pub(crate) fn subscriptions(&self) -> Vec<Arc<Subscription>> {
        self.subscriptions.lock().clone()
    }

    pub(crate) fn subscription(&self, table: &str, action: &str) -> Option<Arc<Subscription>> {
        self.subscriptions.lock().iter().find(|subscription| subscription.is(table, action)).cloned()
    }

    pub(crate) fn add(self: &Arc<Self>, subscription: &Arc<Subscription>, streams: &Streams) -> Result<()> {
        self.stop_hook.get_or_init(|| {
            let (hub, drained) = (Arc::downgrade(self), Arc::downgrade(self));
            streams.drain_on_stop(move || drained.upgrade().map_or(Some(0), |hub| drain(&hub.subscriptions())));
            streams.on_stop(Stage::Inputs, move || hub.upgrade().iter().for_each(|hub| hub.stop()));
        });
        let (mut subscriptions, terms) = (self.subscriptions.lock(), &subscription.terms);
        if subscriptions.iter().any(|other| other.is(&terms.table, &terms.action)) {
            let topic = self.topic(&terms.table, &terms.action);
            let message = format!("the subscription {topic} already exists; unsubscribe, or give another actionName");
            return Err(Error::new(ErrorKind::AlreadyExists, message));
        }
        ensure!(subscriptions.len() < MAX_SUBSCRIPTIONS, "a node has at most {MAX_SUBSCRIPTIONS} subscriptions");
        subscriptions.push(Arc::clone(subscription));
        Ok(())
    }

    pub(crate) fn remove(&self, subscription: &Arc<Subscription>) {
        self.subscriptions.lock().retain(|other| !Arc::ptr_eq(other, subscription));
    }

    pub(crate) fn followers(&self) -> Vec<Arc<Following>> {
        self.followers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn add_follower(&self, following: &Arc<Following>) {
        let mut followers = self.followers.lock();
        followers.retain(|other| other.strong_count() > 0);
        followers.push(Arc::downgrade(following));
    }

    fn stop(&self) {
        let subscriptions = std::mem::take(&mut *self.subscriptions.lock());
        end_all(&subscriptions);
    }
}
