//! The lease: a node may answer from what it read in the bucket for this long after it began to read it.
//!
//! So whoever changes the placement or the catalog knows that one lease later no node acts on the old one.

use std::sync::Arc;
use std::time::Duration;

use tickwell_model::{Error, Result};
use tickwell_storage::{Board, Engine, Register};
use tokio::time::timeout;

use super::Cluster;
use crate::clock::{Complaints, now};
use crate::placement::{Heartbeat, Intent, Placement};

/// However often a reading is asked for, it costs the bucket no more than one in this time.
const LEAST_PAUSE: Duration = Duration::from_millis(5);
/// A node that waits to be admitted posts this many times as often.
const EAGERNESS: u32 = 5;

/// The cluster as this node last read it.
#[derive(Default)]
pub(super) struct View {
    pub placement: Arc<Placement>,
    pub number: u64,
    /// When the last whole reading began.
    read_at: Duration,
    lease_until: Duration,
    /// Why a later reading failed.
    failure: Option<Error>,
}

impl View {
    pub fn check_lease(&self, own_id: &str) -> Result<()> {
        if now() < self.lease_until {
            return Ok(());
        }
        Err(Error::unavailable(match (&self.failure, self.placement.member(own_id)) {
            (Some(error), _) => format!("the node cannot renew its lease: {error}"),
            (None, None) => "the node waits for a controller to admit it to the cluster".to_owned(),
            (None, Some(_)) => "the node's lease has ended, and it waits for a new one".to_owned(),
        }))
    }

    pub fn end_lease(&mut self) {
        self.lease_until = Duration::ZERO;
    }
}

impl Cluster {
    pub(super) fn keep_lease(self: &Arc<Self>, storage: &Engine) {
        let (mut register, mut complaints) = (storage.board().placement(), Complaints::new("renew the lease"));
        while self.intent() != Intent::Gone {
            let renewed = self.renew(storage, &mut register);
            complaints.note(&renewed);
            if let Err(error) = renewed {
                self.view.send_modify(|view| view.failure = Some(error));
            }
            std::thread::sleep(LEAST_PAUSE);
            let is_secure = self.view.borrow().lease_until > now() + self.settings.lease / 2;
            self.alarms.lease.sleep(self.period() / if is_secure { 1 } else { 2 });
        }
    }

    fn renew(&self, storage: &Engine, register: &mut Register<Placement>) -> Result<()> {
        let began = now();
        // In this order: a change to the catalog is announced only to those who were members when it was made.
        register.refresh()?;
        storage.refresh_catalog()?;
        let (placement, was_member) = (register.value(), self.placement().member(&self.id).is_some());
        let own = placement.member(&self.id);
        let is_new = register.number() != self.view.borrow().number;
        if is_new {
            self.transport.set_peers(placement.members.iter().map(|member| member.profile.peer.clone()).collect());
        }
        match (was_member, own) {
            (true, None) => tracing::warn!("this node was expelled for its silence, and joins again"),
            (false, Some(_)) => tracing::info!("this node has joined the cluster"),
            _ => {}
        }
        let was_stale = self.view.borrow().read_at + 2 * self.period() < began;
        self.view.send_modify(|view| {
            if is_new {
                (view.placement, view.number) = (Arc::new(placement.clone()), register.number());
            }
            (view.read_at, view.failure) = (began, None);
            match own.filter(|_| self.intent() != Intent::Gone) {
                Some(member) if member.suspected.is_none() => view.lease_until = began + self.settings.lease,
                Some(_) => {}
                None => view.end_lease(),
            }
        });
        if was_stale {
            self.alarms.heartbeat.ring();
        }
        Ok(())
    }

    /// Returns once the view has all that was stored before the call.
    pub(super) async fn refresh(&self) -> Result<()> {
        let (asked, mut views) = (now(), self.view.subscribe());
        self.alarms.lease.ring();
        match timeout(self.settings.lease, views.wait_for(|view| view.read_at >= asked)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Error::unavailable(format!("the node {} cannot read the object store", self.name()))),
        }
    }

    pub(super) fn keep_posting(self: &Arc<Self>, storage: &Engine) {
        let (board, mut complaints) = (storage.board(), Complaints::new("post a heartbeat"));
        while self.intent() != Intent::Gone {
            // A node that cannot read the bucket cannot serve, and must not seem alive.
            if self.view.borrow().read_at + self.settings.lease > now() {
                complaints.note(&self.post_heartbeat(&board));
            }
            let is_member = self.placement().member(&self.id).is_some();
            self.alarms.heartbeat.sleep(self.period() / if is_member { 1 } else { EAGERNESS });
        }
    }

    pub(super) fn post_heartbeat(&self, board: &Board) -> Result<()> {
        let Some(profile) = self.profile.get().cloned() else { return Ok(()) };
        let mut count = self.heartbeats.lock();
        *count += 1;
        let seen = self.view.borrow().number;
        let heartbeat = Heartbeat { profile, count: *count, intent: self.intent(), seen };
        board.post(&self.id, &heartbeat)
    }
}
