//! One node's part in a cluster, from joining to leaving.

mod calls;
mod lease;
mod routes;
mod scripts;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use chrono::Utc;
use parking_lot::{Mutex, RwLock};
use tickwell_model::{Error, Result};
use tickwell_query::QueryEngine;
use tickwell_storage::Engine;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::lease::View;
pub use self::scripts::{ScriptCalls, ScriptNode};
use crate::clock::Alarm;
use crate::placement::{Intent, Placement, Profile, Slot};
use crate::transport::Peer;
use crate::{Role, Tls, Transport, controller};

/// How long a request waits for the node to get its lease, or for a slot to get a holder.
const PATIENCE: Duration = Duration::from_secs(20);
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(10);
const HAND_OVER_POLL: Duration = Duration::from_millis(50);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct ClusterSettings {
    pub role: Role,
    pub name: Option<String>,
    pub lease: Duration,
    /// The fewest slots that this node gives the cluster when it leads.
    pub log_groups: u32,
    pub tls: Option<Arc<Tls>>,
}

/// The `host:port` at which others reach each of a node's ports.
#[derive(Clone, Debug, Default)]
pub struct Addresses {
    pub http: String,
    pub flight: String,
}

pub struct Cluster {
    id: String,
    pub(crate) settings: ClusterSettings,
    transport: Transport,
    runtime: Handle,
    profile: OnceLock<Profile>,
    /// They hold this in turn, so leaving lets go of them.
    engines: RwLock<Option<(Arc<Engine>, Arc<QueryEngine>)>>,
    scripts: OnceLock<Weak<dyn ScriptCalls>>,
    map_tasks: OnceLock<Weak<dyn ScriptCalls>>,
    view: watch::Sender<View>,
    intent: Mutex<Intent>,
    /// The number of heartbeats. It is locked while one is posted, so that the last is the last.
    heartbeats: Mutex<u64>,
    pub(crate) alarms: Alarms,
}

#[derive(Default)]
pub(crate) struct Alarms {
    lease: Alarm,
    heartbeat: Alarm,
    pub controller: Alarm,
}

impl Cluster {
    /// Needs a tokio runtime.
    pub fn new(settings: ClusterSettings) -> Result<Arc<Self>> {
        let id = uuid::Uuid::new_v4().simple().to_string();
        Ok(Arc::new(Self {
            transport: Transport::new(&id, settings.tls.clone())?,
            id,
            settings,
            runtime: Handle::current(),
            profile: OnceLock::new(),
            engines: RwLock::default(),
            scripts: OnceLock::new(),
            map_tasks: OnceLock::new(),
            view: watch::Sender::default(),
            intent: Mutex::new(Intent::Serving),
            heartbeats: Mutex::default(),
            alarms: Alarms::default(),
        }))
    }

    /// Returns at once. The lease has threads of its own, which no query can keep from the processor.
    pub fn join(self: &Arc<Self>, storage: Arc<Engine>, queries: Arc<QueryEngine>, at: Addresses) -> Result<()> {
        let ClusterSettings { role, name, lease, tls, .. } = &self.settings;
        let name = name.clone().unwrap_or_else(|| format!("{}-{}", role.name(), at.flight));
        let public_key = self.transport.public_key();
        self.profile.get_or_init(|| Profile {
            peer: Peer { id: self.id.clone(), name, address: at.flight, public_key, tls: tls.is_some() },
            role: *role,
            http_address: at.http,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: Utc::now(),
            lease_ms: lease.as_millis() as u64,
        });
        *self.engines.write() = Some((Arc::clone(&storage), queries));
        let spawn = |name: &str, work: fn(&Arc<Self>, &Engine)| {
            let (cluster, storage) = (Arc::clone(self), Arc::clone(&storage));
            std::thread::Builder::new().name(name.to_owned()).spawn(move || work(&cluster, &storage)).map(drop)
        };
        spawn("lease", Self::keep_lease)?;
        spawn("heartbeat", Self::keep_posting)?;
        if *role == Role::Controller {
            spawn("controller", controller::run)?;
        }
        Ok(())
    }

    pub fn name(&self) -> String {
        self.profile.get().map_or(self.settings.role.name(), |profile| &profile.peer.name).to_owned()
    }

    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// The error says why the node cannot serve. Another node's failover does not make this one unready.
    pub fn ready(&self) -> Result<()> {
        if self.intent() != Intent::Serving {
            return Err(Error::unavailable("the node is stopping"));
        }
        let view = self.view.borrow();
        view.check_lease(&self.id)?;
        let has_data_nodes = view.placement.slots.iter().any(|slot| *slot != Slot::Vacant);
        match has_data_nodes || self.settings.role == Role::Controller {
            true => Ok(()),
            false => Err(Error::unavailable("the cluster has no data node")),
        }
    }

    /// Returns once this node's catalog is known to be current.
    pub async fn serving(&self) -> Result<()> {
        self.wait_for(|view| view.check_lease(&self.id)).await
    }

    /// The first success of `look`, or its last failure.
    async fn wait_for<T>(&self, look: impl Fn(&View) -> Result<T>) -> Result<T> {
        if let Ok(found) = look(&self.view.borrow()) {
            return Ok(found);
        }
        let mut views = self.view.subscribe();
        let is_over = |view: &View| look(view).is_ok() || self.intent() == Intent::Gone;
        drop(timeout(PATIENCE, views.wait_for(is_over)).await);
        look(&self.view.borrow())
    }

    /// Has this node's slots, or its leadership, moved to another. It gives up if there is none to take them, and the
    /// node serves on until [`Self::leave`].
    pub async fn hand_over(&self) {
        *self.intent.lock() = Intent::Leaving;
        self.alarms.heartbeat.ring();
        let handed_over = async {
            while self.has_heir(&self.placement()) && self.wake_controllers().await {
                sleep(HAND_OVER_POLL).await;
            }
        };
        if timeout(HAND_OVER_TIMEOUT, handed_over).await.is_err() {
            tracing::warn!("stopping before another node has taken over; one will from the bucket");
        }
    }

    /// Whether this node has something that another could take.
    fn has_heir(&self, placement: &Placement) -> bool {
        let is_ours = |slot: &Slot| {
            slot.holder() == Some(&self.id) || matches!(slot, Slot::Moving { from, .. } if *from == self.id)
        };
        let has_work = placement.is_led_by(&self.id) || placement.slots.iter().any(is_ours);
        has_work && placement.members.iter().any(|member| member.id() != self.id && member.is_fit(self.settings.role))
    }

    /// Gives up the lease and says so, which spares the others from waiting it out.
    pub async fn leave(self: &Arc<Self>) {
        let Some((storage, _)) = self.engines.write().take() else { return };
        *self.intent.lock() = Intent::Gone;
        self.view.send_modify(View::end_lease);
        [&self.alarms.lease, &self.alarms.heartbeat, &self.alarms.controller].into_iter().for_each(Alarm::ring);
        // Not one of the runtime's threads, which the process would wait for if the bucket is silent.
        let (cluster, (done, posted)) = (Arc::clone(self), tokio::sync::oneshot::channel());
        let _ = std::thread::Builder::new().spawn(move || done.send(cluster.post_heartbeat(&storage.board())));
        let farewell = async {
            if let Ok(Ok(())) = posted.await {
                self.wake_controllers().await;
            }
        };
        let _ = timeout(FAREWELL_TIMEOUT, farewell).await;
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    pub(crate) fn intent(&self) -> Intent {
        *self.intent.lock()
    }

    /// How often the lease is renewed and the heartbeat posted.
    pub(crate) fn period(&self) -> Duration {
        self.settings.lease / 5
    }

    fn placement(&self) -> Arc<Placement> {
        Arc::clone(&self.view.borrow().placement)
    }

    fn engines(&self) -> Result<(Arc<Engine>, Arc<QueryEngine>)> {
        self.engines.read().clone().ok_or_else(|| Error::unavailable("the node is starting or stopping"))
    }
}
