//! What one attempt at a query reads: a cut of each table, and the holder of each slot.
//!
//! Holders are looked up as they are needed, so a failover delays only the queries that read its shards.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use futures::FutureExt;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tickwell_model::{Error, Result};
use tickwell_storage::Cut;

use super::Coordinator;
use crate::tuned::StoredTable;
use crate::{NodeRef, Topology};

pub(super) struct Routes {
    topology: Arc<dyn Topology>,
    pub catalog: u64,
    tables: BTreeMap<u64, (StoredTable, Cut)>,
    holders: Mutex<HashMap<u32, NodeRef>>,
    /// A slot whose holder was not known at once.
    awaited: Mutex<Option<u32>>,
}

/// The stored tables that `plan` reads, by their ids.
pub(super) fn tables(plan: &LogicalPlan) -> BTreeMap<u64, StoredTable> {
    let mut tables = BTreeMap::new();
    // The closure cannot fail.
    let _ = plan.apply_with_subqueries(|node| {
        tables.extend(StoredTable::scanned_by(node).map(|stored| (stored.table().id(), stored)));
        Ok(TreeNodeRecursion::Continue)
    });
    tables
}

impl Routes {
    pub async fn take(coordinator: &Coordinator, plan: &LogicalPlan) -> Result<Self> {
        async fn cut((id, stored): (u64, StoredTable)) -> Result<(u64, (StoredTable, Cut))> {
            stored.table().cut().await.map(|cut| (id, (stored, cut)))
        }
        Ok(Self {
            tables: try_join_all(tables(plan).into_iter().map(cut)).await?.into_iter().collect(),
            topology: coordinator.topology.clone(),
            catalog: coordinator.storage.catalog_number(),
            holders: Mutex::default(),
            awaited: Mutex::default(),
        })
    }

    pub fn table(&self, id: u64) -> Result<&(StoredTable, Cut)> {
        self.tables.get(&id).ok_or_else(|| Error::internal(format!("the query has no cut of table {id}")))
    }

    /// After a failure, [`Self::await_holder`] may help.
    pub fn holder(&self, table: u64, shard: u32) -> Result<NodeRef> {
        let slot = self.table(table)?.0.table().slot_of(shard);
        let mut holders = self.holders.lock();
        if let Some(known) = holders.get(&slot) {
            return Ok(known.clone());
        }
        let Some(holder) = self.topology.holder(slot).now_or_never() else {
            *self.awaited.lock() = Some(slot);
            return Err(Error::unavailable(format!("no data node holds slot {slot}")));
        };
        Ok(holders.entry(slot).or_insert(holder?).clone())
    }

    /// Waits for the holder that was last missed. False if none was.
    pub async fn await_holder(&self) -> Result<bool> {
        let Some(slot) = self.awaited.lock().take() else { return Ok(false) };
        let holder = self.topology.holder(slot).await?;
        self.holders.lock().insert(slot, holder);
        Ok(true)
    }

    /// The names of the holders so far, by their ids.
    pub fn names(&self) -> HashMap<String, String> {
        self.holders.lock().values().map(|node| (node.id.clone(), node.name.clone())).collect()
    }
}
