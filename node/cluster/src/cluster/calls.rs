//! The calls that nodes make to each other, on both sides.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use http::{HeaderMap, Request, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tickwell_model::{Error, Result};
use tickwell_query::NodeLoad;
use tokio::time::{sleep, timeout};
use tonic::body::Body;

use super::{Cluster, scripts};
use crate::Role;
use crate::load::load;
use crate::placement::{Member, Placement};
use crate::transport::{method, read_body, reply};

/// A request of the storage engine.
pub(super) const STORAGE: &str = "Storage";
/// Take in the placement with this number.
const PLACEMENT: &str = "Placement";
/// Take in the catalog with this number.
const CATALOG: &str = "Catalog";
/// A heartbeat has news for the controllers.
const WAKE: &str = "Wake";
const LOAD: &str = "Load";
/// A request of a script.
pub(super) const SCRIPT: &str = "Script";
/// A task of a MapReduce job.
pub(super) const MAP_TASK: &str = "MapTask";

/// For calls that only save time, or whose answer can be left out.
const PROMPTLY: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Cluster {
    /// Authenticates and answers another node's request.
    pub async fn answer(&self, request: Request<Body>) -> Response<Body> {
        let (head, body) = request.into_parts();
        if let Err(error) = self.authenticate(&head.headers).await {
            return reply(Err(error));
        }
        match (method(head.uri.path()), self.engines()) {
            (Some(method), _) => reply(async { self.handle(method, read_body(body).await?).await }.await),
            (None, Ok((_, queries))) => queries.serve_worker(Request::from_parts(head, body)).await,
            (None, Err(error)) => reply(Err(error)),
        }
    }

    async fn authenticate(&self, headers: &HeaderMap) -> Result<()> {
        if self.transport.caller(headers)?.is_none() {
            // It may have been admitted a moment ago.
            self.refresh().await?;
        }
        let caller = self.transport.caller(headers)?;
        caller.map(drop).ok_or_else(|| Error::unavailable("the calling node is not a member of the cluster"))
    }

    async fn handle(&self, method: &str, body: Bytes) -> Result<Bytes> {
        let (storage, queries) = self.engines()?;
        match method {
            STORAGE => storage.answer(body).await,
            CATALOG => storage.reach_catalog(decode(&body)?).await.and_then(|()| encode(&())),
            PLACEMENT => {
                let wanted: u64 = decode(&body)?;
                if self.view.borrow().number < wanted {
                    self.refresh().await?;
                }
                encode(&self.view.borrow().number)
            }
            WAKE => {
                self.alarms.controller.ring();
                encode(&())
            }
            SCRIPT => scripts::answer(&self.scripts, body).await,
            MAP_TASK => scripts::answer(&self.map_tasks, body).await,
            LOAD => encode(&load(&storage, &queries)),
            other => Err(Error::unsupported(format!("this node does not know the call '{other}'"))),
        }
    }

    pub(super) async fn send(&self, node: &str, method: &'static str, body: Bytes) -> Result<Bytes> {
        if node == self.id {
            Box::pin(self.handle(method, body)).await
        } else {
            self.transport.call(node, method, body).await
        }
    }

    async fn ask_promptly<T: DeserializeOwned>(
        &self,
        node: &str,
        method: &'static str,
        body: impl Serialize,
    ) -> Option<T> {
        decode(&timeout(PROMPTLY, self.send(node, method, encode(&body).ok()?)).await.ok()?.ok()?).ok()
    }

    pub(super) async fn load_of(&self, member: &Member) -> Option<NodeLoad> {
        if member.suspected.is_some() { None } else { self.ask_promptly(member.id(), LOAD, ()).await }
    }

    /// Returns whether any answered.
    pub(super) async fn wake_controllers(&self) -> bool {
        let placement = self.placement();
        let controllers = placement.members.iter().filter(|member| member.profile.role == Role::Controller);
        join_all(controllers.map(|member| self.ask_promptly::<()>(member.id(), WAKE, ())))
            .await
            .iter()
            .any(Option::is_some)
    }

    /// Tells the members of a new placement, which they would otherwise find at their next renewal. It blocks, and
    /// returns the placement that each node which answered has.
    pub(crate) fn announce_placement(self: &Arc<Self>, placement: &Placement, number: u64) -> Vec<(String, u64)> {
        let cluster = Arc::clone(self);
        let heard = placement.members.iter().filter(|member| member.suspected.is_none());
        let nodes: Vec<String> = heard.map(|member| member.id().to_owned()).collect();
        let (done, confirmations) = std::sync::mpsc::channel();
        self.runtime.spawn(async move {
            // This node first, since it can call only those that it knows.
            let _: Option<u64> = cluster.ask_promptly(&cluster.id, PLACEMENT, number).await;
            let cluster = &cluster;
            let tell = |node: String| async move {
                Some((node.clone(), cluster.ask_promptly(&node, PLACEMENT, number).await?))
            };
            let _ = done.send(join_all(nodes.into_iter().map(tell)).await.into_iter().flatten().collect());
        });
        confirmations.recv_timeout(3 * PROMPTLY).unwrap_or_default()
    }

    /// Returns once each member has the catalog, has been expelled, or has had its lease end.
    pub(super) async fn tell_catalog(&self, number: u64) -> Result<()> {
        // Whoever is admitted after this reading takes in the catalog before it serves.
        self.refresh().await?;
        let (placement, body) = (self.placement(), encode(&number)?);
        let tell = async |member: &Member| {
            let told = async {
                while self.send(member.id(), CATALOG, body.clone()).await.is_err()
                    && self.placement().member(member.id()).is_some()
                {
                    sleep(RETRY_PAUSE).await;
                }
            };
            let _ = timeout(member.profile.lease_with_margin(), told).await;
        };
        let mut telling = Vec::new();
        for member in &placement.members {
            telling.push(tell(member));
        }
        join_all(telling).await;
        Ok(())
    }
}

fn encode(value: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(value).map(Bytes::from).map_err(|error| Error::internal(error.to_string()))
}

fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(|error| Error::invalid(format!("a message from another node: {error}")))
}
