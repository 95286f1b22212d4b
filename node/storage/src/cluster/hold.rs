//! Keeps other writes out of a table while an UPDATE or DELETE on another node reads it.
//!
//! The hold only spares the statement from starting over. What keeps it right is that its commit names the table's last
//! write, and is refused if there has been another.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;
use tokio::sync::OwnedRwLockWriteGuard;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::calls::named;
use super::message::Request;
use super::{Callee, Member};
use crate::context::unique_name;
use crate::group::Account;
use crate::table::Definition;

/// A holder that dies or is paused keeps writers waiting for this long.
const LIFETIME: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    token: String,
    pub last_write: u64,
}

/// On the statement's node. It is renewed until it is dropped.
pub(crate) struct Hold {
    pub(super) claim: Claim,
    _renewing: DropGuard,
}

/// On the log's owner, by token.
#[derive(Default)]
pub(super) struct Holds(HashMap<String, (OwnedRwLockWriteGuard<()>, Instant)>);

impl Holds {
    pub fn renew(&mut self, token: &str) -> bool {
        self.0.get_mut(token).map(|(_, renewed)| *renewed = Instant::now()).is_some()
    }

    pub fn take(&mut self, token: &str) -> Option<OwnedRwLockWriteGuard<()>> {
        self.0.remove(token).map(|(alone, _)| alone)
    }

    pub fn expire(&mut self) {
        self.0.retain(|_, (_, renewed)| renewed.elapsed() < LIFETIME);
    }
}

impl Member {
    pub async fn hold(self: &Arc<Self>, table: &Definition) -> Result<Hold> {
        let (token, group) = (unique_name(), table.group);
        let granted = self.ask(group, Request::Hold { table: table.id, token: token.clone() }).await;
        let (last_write, catalog) = granted.map_err(|error| named(table, error))?;
        let claim = Claim { token: token.clone(), last_write };
        let (member, dropped) = (Arc::clone(self), CancellationToken::new());
        let hold = Hold { claim, _renewing: dropped.clone().drop_guard() };
        self.spawn(async move {
            let renew = async {
                loop {
                    tokio::time::sleep(RENEWAL).await;
                    member.tell(group, Request::Renew { token: token.clone() }).await;
                }
            };
            dropped.run_until_cancelled(renew).await;
            member.tell(group, Request::Release { token }).await;
        });
        // The rows may have a column that this node has yet to hear of, and an UPDATE would write them back without it.
        self.reach_catalog(catalog).await.map(|()| hold)
    }

    async fn tell(&self, group: u32, request: Request) {
        if let Ok(owner) = self.peers.route(Callee::Holder(group)) {
            let _: Result<bool> = self.ask_once(&owner, request).await;
        }
    }

    pub(super) async fn grant_hold(self: &Arc<Self>, table: &Arc<Definition>, token: String) -> Result<(u64, u64)> {
        drop(self.holds.lock().take(&token));
        let alone = Arc::clone(&self.account(table).await?.account.gate).write_owned().await;
        let last_write = self.take_cut(table, true).await?.newest();
        self.holds.lock().0.insert(token, (alone, Instant::now()));
        Ok((last_write, self.context.catalog_number.load(Acquire)))
    }

    /// The table's gate, for a claim's commit. If the hold has lapsed, the gate is taken anew.
    pub(super) async fn redeem_hold(&self, account: &Account, claim: &Claim) -> OwnedRwLockWriteGuard<()> {
        let held = self.holds.lock().take(&claim.token);
        match held.filter(|alone| Arc::ptr_eq(OwnedRwLockWriteGuard::rwlock(alone), &account.gate)) {
            Some(alone) => alone,
            None => Arc::clone(&account.gate).write_owned().await,
        }
    }
}
