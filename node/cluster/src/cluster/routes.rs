//! The cluster as storage and queries see it.

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use tickwell_model::{Error, Result};
use tickwell_query::{NodeChannel, NodeInfo, NodeRef, Topology};
use tickwell_storage::{Admission, Callee, Peers};

use super::Cluster;
use super::calls::STORAGE;
use crate::Role;
use crate::placement::{Member, Placement, Slot};

#[async_trait]
impl Peers for Cluster {
    fn own_id(&self) -> &str {
        &self.id
    }

    fn slots(&self) -> u32 {
        self.view.borrow().placement.slots.len() as u32
    }

    fn check_lease(&self) -> Result<()> {
        self.view.borrow().check_lease(&self.id)
    }

    fn tenure(&self, slot: u32) -> Option<u64> {
        match self.view.borrow().placement.slots.get(slot as usize)? {
            Slot::Held { node, since } if *node == self.id => Some(*since),
            _ => None,
        }
    }

    fn admission(&self) -> Option<Admission> {
        Some(Admission { node: self.id.clone(), number: self.placement().member(&self.id)?.admitted })
    }

    fn has_ended(&self, Admission { node, number }: &Admission) -> bool {
        let view = self.view.borrow();
        view.number >= *number && view.placement.member(node).is_none_or(|member| member.admitted != *number)
    }

    fn leads(&self) -> bool {
        self.placement().is_led_by(&self.id)
    }

    fn members(&self) -> Vec<String> {
        self.placement().members.iter().map(|member| member.id().to_owned()).collect()
    }

    fn route(&self, callee: Callee) -> Result<String> {
        let placement = self.placement();
        match callee {
            Callee::Holder(slot) => holder(&placement, slot).map(|node| node.id),
            Callee::Leader => {
                placement.leader.clone().ok_or_else(|| Error::unavailable("no controller leads the cluster"))
            }
        }
    }

    async fn call(&self, node: &str, request: Bytes) -> Result<Bytes> {
        self.send(node, STORAGE, request).await
    }

    async fn await_routes(&self, longest: Duration) {
        let _ = tokio::time::timeout(longest, self.view.subscribe().changed()).await;
    }

    async fn announce_catalog(&self, number: u64) -> Result<()> {
        self.tell_catalog(number).await
    }
}

#[async_trait]
impl Topology for Cluster {
    fn own_id(&self) -> &str {
        &self.id
    }

    async fn holder(&self, slot: u32) -> Result<NodeRef> {
        self.wait_for(|view| holder(&view.placement, slot)).await
    }

    fn holder_now(&self, slot: u32) -> Option<NodeRef> {
        holder(&self.placement(), slot).ok()
    }

    fn channel(&self, node_id: &str) -> Result<NodeChannel> {
        self.transport.channel(node_id)
    }

    async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        let (placement, mut shards) = (self.placement(), HashMap::new());
        for table in self.engines()?.0.tables() {
            let holders = (0..table.schema().shards()).filter_map(|shard| placement.holder(table.slot_of(shard)));
            holders.for_each(|member| *shards.entry(member.id()).or_default() += 1);
        }
        let mut members: Vec<&Member> = placement.members.iter().collect();
        members.sort_by_key(|member| (member.profile.role, &member.profile.peer.name));
        let loads = join_all(members.iter().map(|member| self.load_of(member)).collect::<Vec<_>>()).await;
        let describe = |(member, load): (&Member, _)| NodeInfo {
            name: member.profile.peer.name.clone(),
            role: member.profile.role.name(),
            http_addr: member.profile.http_address.clone(),
            flight_addr: member.profile.peer.address.clone(),
            is_leader: placement.is_led_by(member.id()),
            state: match member {
                Member { suspected: Some(_), .. } => "lost",
                Member { leaving: true, .. } => "leaving",
                _ => "serving",
            },
            version: member.profile.version.clone(),
            started: member.profile.started,
            shards: shards.get(member.id()).copied().unwrap_or(0),
            log_groups: placement.slots.iter().filter(|slot| slot.holder() == Some(member.id())).count() as u64,
            load,
        };
        Ok(members.into_iter().zip(loads).map(describe).collect())
    }
}

fn holder(placement: &Placement, slot: u32) -> Result<NodeRef> {
    let holder = placement.holder(slot).ok_or_else(|| {
        Error::unavailable(match placement.members.iter().any(|member| member.profile.role == Role::Data) {
            true => "a shard is between two data nodes",
            false => "the cluster has no data node",
        })
    })?;
    Ok(NodeRef { id: holder.id().to_owned(), name: holder.profile.peer.name.clone() })
}
