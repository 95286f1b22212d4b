//! Transaction blocks. Every write is stored when it runs, so a block only keeps count of them, to say what a
//! `ROLLBACK` could not undo. Settings are really rolled back.

use pgwire::messages::response::TransactionStatus;
use tickwell_model::Error;

use super::command::Command;
use super::failure::{FAILED_TRANSACTION, Failure, NO_SAVEPOINT, NO_TRANSACTION, Outcome};
use super::settings::Settings;

const MAX_SAVEPOINTS: usize = 1024;
const MAX_NAME_BYTES: usize = 255;

/// Outside a block, the statements of one request are a transaction too.
#[derive(Default)]
pub(super) struct Transaction {
    pub writes: Writes,
    block: Option<Block>,
}

/// Counts of statements.
#[derive(Clone, Copy, Default)]
pub(super) struct Writes {
    /// They have changed something.
    pub stored: u64,
    /// They failed, but perhaps too late.
    pub in_doubt: u64,
}

struct Block {
    settings: Settings,
    savepoints: Vec<Savepoint>,
    has_failed: bool,
    /// The error under way is that of a `ROLLBACK TO`, after which the block goes on.
    is_spared: bool,
}

struct Savepoint {
    name: String,
    writes: Writes,
    settings: Settings,
}

impl Transaction {
    pub fn status(&self) -> TransactionStatus {
        match &self.block {
            None => TransactionStatus::Idle,
            Some(block) if block.has_failed => TransactionStatus::Error,
            Some(_) => TransactionStatus::Transaction,
        }
    }

    pub fn is_in_block(&self) -> bool {
        self.block.is_some()
    }

    pub fn admit(&self, command: &Command) -> Outcome {
        match self.status() == TransactionStatus::Error && !command.may_end_failure() {
            true => Err(Failure::new(FAILED_TRANSACTION, "the transaction has failed; send ROLLBACK to go on")),
            false => Ok(()),
        }
    }

    /// Notes an error. Returns what its reader must know, who would take it that all was undone.
    pub fn fail(&mut self) -> Option<String> {
        if let Some(block) = &mut self.block {
            if std::mem::take(&mut block.is_spared) {
                return None;
            }
            block.has_failed = true;
        }
        self.writes.any().then(|| format!("Nothing was undone: {}.", self.writes.fate("earlier in this transaction")))
    }

    pub fn begin(&mut self, settings: &Settings) {
        let block = Block { settings: settings.clone(), savepoints: Vec::new(), has_failed: false, is_spared: false };
        self.block.get_or_insert(block);
    }

    /// Returns the command's tag. The transaction is over even if this fails.
    pub fn end(&mut self, commits: bool, chains: bool, settings: &mut Settings) -> Outcome<&'static str> {
        let Self { writes, block } = std::mem::take(self);
        let has_failed = block.as_ref().is_some_and(|block| block.has_failed);
        let rolls_back = has_failed || !commits;
        let chains = chains && block.is_some() && !(rolls_back && writes.any());
        if let Some(block) = block.filter(|_| rolls_back) {
            settings.return_to(&block.settings);
        }
        settings.settle(chains);
        if chains {
            self.begin(settings);
        }
        let cause =
            if commits { "the transaction has failed, and cannot be rolled back" } else { "nothing was rolled back" };
        match (rolls_back, writes.any()) {
            (false, _) => Ok("COMMIT"),
            (true, false) => Ok("ROLLBACK"),
            _ => Err(Error::unsupported(format!("{cause}: {}", writes.fate("in the transaction"))).into()),
        }
    }

    pub fn save(&mut self, name: &str, settings: &Settings) -> Outcome {
        let savepoints = &mut in_block(&mut self.block)?.savepoints;
        if savepoints.len() == MAX_SAVEPOINTS {
            return Err(Failure::too_many("savepoints", MAX_SAVEPOINTS));
        }
        if name.len() > MAX_NAME_BYTES {
            return Err(Failure::too_many("bytes in a savepoint's name", MAX_NAME_BYTES));
        }
        savepoints.push(Savepoint { name: name.to_owned(), writes: self.writes, settings: settings.clone() });
        Ok(())
    }

    pub fn release(&mut self, name: &str) -> Outcome {
        let block = in_block(&mut self.block)?;
        block.position(name).map(|at| block.savepoints.truncate(at))
    }

    pub fn roll_back_to(&mut self, name: &str, settings: &mut Settings) -> Outcome {
        let block = in_block(&mut self.block)?;
        let at = block.position(name)?;
        block.savepoints.truncate(at + 1);
        *settings = block.savepoints[at].settings.clone();
        let writes = self.writes.since(block.savepoints[at].writes);
        (block.has_failed, block.is_spared) = (false, writes.any());
        match writes.any() {
            false => Ok(()),
            true => {
                Err(Error::unsupported(format!("nothing was rolled back: {}", writes.fate("since the savepoint")))
                    .into())
            }
        }
    }
}

impl Writes {
    pub fn any(self) -> bool {
        self.stored + self.in_doubt > 0
    }

    fn since(self, earlier: Self) -> Self {
        Self { stored: self.stored - earlier.stored, in_doubt: self.in_doubt - earlier.in_doubt }
    }

    fn fate(self, when: &str) -> String {
        let the = |count| if count == 1 { "the write".to_owned() } else { format!("the {count} writes") };
        let verb = if self.stored == 1 { "is" } else { "are" };
        let stored = (self.stored > 0).then(|| format!("{} {when} {verb} stored", the(self.stored)));
        let in_doubt =
            (self.in_doubt > 0).then(|| format!("{} that failed may or may not be stored", the(self.in_doubt)));
        let fates: Vec<_> = stored.into_iter().chain(in_doubt).collect();
        format!("{}, since Tickwell commits each write as it runs", fates.join(", and "))
    }
}

impl Block {
    fn position(&self, name: &str) -> Outcome<usize> {
        let found = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        found.ok_or_else(|| Failure::new(NO_SAVEPOINT, format!("there is no savepoint '{name:.60}'")))
    }
}

fn in_block(block: &mut Option<Block>) -> Outcome<&mut Block> {
    block.as_mut().ok_or_else(|| Failure::new(NO_TRANSACTION, "savepoints exist only in a transaction block"))
}
