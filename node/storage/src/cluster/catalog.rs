//! The catalog in a cluster: every node follows it, and the leader stores each change and sees that all nodes have it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use bytes::Bytes;
use tickwell_model::{Error, Result};

use super::message::Request;
use super::{Callee, Member};
use crate::Table;
use crate::catalog::{Catalog, Change, PREFIX, TableEntry};
use crate::context::blocking;
use crate::engine::{Decide, check_no_tables};
use crate::journal::Journal;
use crate::table::{Definition, Home};

/// Each lost attempt is another node's success.
const ATTEMPTS: usize = 256;

impl Member {
    pub(super) fn load_catalog(self: &Arc<Self>) -> Result<()> {
        let mut journal = self.directory.journal.lock();
        if !journal.refresh()? {
            // Unless a cluster has started meanwhile, tables without a catalog mean that it was lost.
            check_no_tables(&self.context).or_else(|error| journal.refresh()?.then_some(()).ok_or(error))?;
        }
        self.publish(&journal);
        Ok(())
    }

    /// Takes in every change that was stored before the call.
    pub fn refresh_catalog(self: &Arc<Self>) -> Result<()> {
        self.refresh(&mut self.directory.journal.lock())
    }

    fn refresh(self: &Arc<Self>, journal: &mut Journal<Catalog>) -> Result<()> {
        if journal.refresh()? {
            self.publish(journal);
        }
        Ok(())
    }

    fn publish(self: &Arc<Self>, journal: &Journal<Catalog>) {
        let open = |entry: &TableEntry| {
            Some(Table::new(&self.registry, Definition::new(entry), Home::Cluster(Arc::clone(self))))
        };
        self.directory.publish(&self.context, journal, open).iter().for_each(|dropped| dropped.destroy());
    }

    pub async fn reach_catalog(self: &Arc<Self>, number: u64) -> Result<()> {
        if self.context.catalog_number.load(Acquire) >= number {
            return Ok(());
        }
        let member = Arc::clone(self);
        blocking(move || {
            let mut journal = member.directory.journal.lock();
            if journal.number() < number {
                member.refresh(&mut journal)?;
            }
            journal.check_reaches(number)
        })
        .await
    }

    /// For a new leader, before it admits any node: marks the store as a cluster's, which also fences the catalog's
    /// standalone writer.
    pub fn claim_store(self: &Arc<Self>) -> Result<()> {
        let mut journal = self.directory.journal.lock();
        for _ in 0..ATTEMPTS {
            self.refresh(&mut journal)?;
            if journal.value().clustered {
                return Ok(());
            }
            let (number, proposal) = journal.propose(&vec![Change::BecomeCluster])?;
            Journal::<Catalog>::decide(&self.context, PREFIX, number, &proposal)?;
        }
        Err(Error::unavailable("a standalone node keeps writing to this object store; stop it first"))
    }

    pub async fn change_catalog(self: &Arc<Self>, decide: impl Decide) -> Result<()> {
        let (_turn, decide) = (self.changing_catalog.lock().await, Arc::new(decide));
        for _ in 0..ATTEMPTS {
            let (member, decide) = (Arc::clone(self), Arc::clone(&decide));
            let propose = move || {
                let mut journal = member.directory.journal.lock();
                member.refresh(&mut journal)?;
                let changes = decide(&member.directory.listing.read(), journal.value())?;
                (!changes.is_empty()).then(|| journal.propose(&changes)).transpose()
            };
            let Some((number, proposal)) = blocking(propose).await? else { return Ok(()) };
            if self.call(Callee::Leader, Request::Propose { number }, &[&proposal]).await?.0 {
                // The change stands. If this node cannot read it back, its lease has ended or is about to.
                self.reach_catalog(number).await.unwrap_or_else(|error| tracing::warn!("{error}"));
                return Ok(());
            }
        }
        Err(Error::unavailable("other nodes keep changing the catalog; try again"))
    }

    pub(super) async fn decide_proposal(self: &Arc<Self>, number: u64, proposal: Bytes) -> Result<bool> {
        if !self.peers.leads() {
            return Err(Error::unavailable("the controller no longer leads"));
        }
        let context = Arc::clone(&self.context);
        let taken = blocking(move || Journal::<Catalog>::decide(&context, PREFIX, number, &proposal)).await?;
        if taken {
            self.peers.announce_catalog(number).await?;
        }
        Ok(taken)
    }

    /// Drops those of the tables being filled that are `abandoned`. What it fails to drop, a sweep does.
    pub async fn drop_unpublished(self: &Arc<Self>, abandoned: impl Fn(&TableEntry) -> bool + Send + Sync + 'static) {
        let decide = move |_: &crate::engine::Listing, catalog: &Catalog| {
            let entries = catalog.tables.iter().filter(|entry| entry.filled_by.is_some() && abandoned(entry));
            Ok(entries.map(|entry| Change::DropTable(entry.id)).collect())
        };
        if let Err(error) = self.change_catalog(decide).await {
            tracing::warn!("cannot drop a table that was never finished: {error}");
        }
    }
}
