//! The changes to a shard's files other than compaction: flushing, truncating, and removing the table.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tickwell_model::{ErrorKind, Result, TableSchema};

use super::{Shard, State, Unflushed, flushed, write_sorted};
use crate::context::guarded;
use crate::file::DataFile;
use crate::manifest::ManifestEdit;
use crate::memtable::Layer;
use crate::store::taken_over;

/// Everything that was applied up to one sequence number, set apart from later writes.
struct Frozen {
    seq: u64,
    schema: Arc<TableSchema>,
    layers: Vec<Arc<Layer>>,
    unflushed: Unflushed,
}

/// Files that go, and files that come.
type Swap<'a> = (&'a [Arc<DataFile>], &'a [Arc<DataFile>]);

impl State {
    fn freeze(&mut self, schema: Arc<TableSchema>) -> Option<Frozen> {
        let unflushed = self.unflushed.take()?;
        self.flushing_from = Some(unflushed.first_seq);
        let layers = [self.rows.freeze(&schema), self.deletes.freeze(&schema)].concat();
        Some(Frozen { seq: self.last_seq, schema, layers, unflushed })
    }
}

impl Shard {
    /// The schema is read under the lock, so that it has the columns of every row.
    fn freeze(&self) -> (Option<Frozen>, Arc<Vec<Arc<DataFile>>>) {
        let mut state = self.state.lock();
        (state.freeze(self.definition.schema()), Arc::clone(&state.files))
    }

    pub fn flush_now(&self) -> Result<()> {
        let one_flush = self.flushing.lock();
        let frozen = self.freeze().0;
        if let Some(frozen) = frozen {
            let _span = tracing::info_span!("flush", table = %self.definition.name()).entered();
            let written = guarded(|| self.write_frozen(&frozen));
            self.thaw(Some(frozen), written.as_deref().ok().map(|files| (&[][..], files)));
            written.map_err(|error| error.context(format_args!("cannot flush {}", self.definition.name())))?;
            self.context.counters.flushes.fetch_add(1, Relaxed);
            self.context.store.keep_reserve();
        }
        drop(one_flush);
        self.trim_log();
        Ok(())
    }

    fn write_frozen(&self, frozen: &Frozen) -> Result<Vec<Arc<DataFile>>> {
        let mut files = Vec::new();
        for layer in &frozen.layers {
            files.extend(write_sorted(&self.context, self.id, &frozen.schema, layer.sorted(&self.context)?, false)?);
        }
        let add = frozen.unflushed.staged.iter().chain(&files).map(|file| file.meta.clone()).collect();
        let edit = ManifestEdit {
            flushed_seq: Some(frozen.seq),
            add,
            remove: frozen.unflushed.truncated.iter().map(|file| file.meta.name.clone()).collect(),
            idempotency_keys: frozen.unflushed.keys.clone(),
        };
        self.commit_edit(&edit, &files)?;
        Ok(files)
    }

    /// Adds an entry that changes nothing. It starts the manifest, or proves that no other holder has written it.
    pub fn confirm_manifest(&self) -> Result<()> {
        self.commit_edit(&ManifestEdit::default(), &[])
    }

    /// Commits a manifest edit that adds the files `new`.
    pub(super) fn commit_edit(&self, edit: &ManifestEdit, new: &[Arc<DataFile>]) -> Result<()> {
        if self.is_deposed() {
            return Err(taken_over());
        }
        let mut manifest = self.manifest.lock();
        let outcome = if edit.add.is_empty() && manifest.number() > 0 {
            manifest.commit_urgently(edit)
        } else {
            manifest.commit(edit)
        };
        // An edit whose put failed may be in the store all the same, and then its files must be.
        let refused =
            !self.context.store.is_shared() && outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::DiskFull);
        new.iter().for_each(|file| file.set_obsolete(refused));
        match &outcome {
            Ok(()) => {
                self.manifest_number.store(manifest.number(), Relaxed);
                *self.flushed.lock() = flushed(manifest.value());
                new.iter().for_each(|file| file.close_run());
            }
            Err(error) if self.context.clustered && error.kind() == ErrorKind::Unavailable => self.release(),
            Err(error) => _ = self.deposed.fetch_or(error.kind() == ErrorKind::Unavailable, Relaxed),
        }
        outcome
    }

    /// Ends a freeze. With `swap`, the frozen rows go and the first files give way to the second, all in one step.
    fn thaw(&self, frozen: Option<Frozen>, swap: Option<Swap<'_>>) {
        let state = &mut *self.state.lock();
        state.rows.thaw(swap.is_some());
        state.deletes.thaw(swap.is_some());
        state.flushing_from = None;
        swap.into_iter().for_each(|(old, new)| state.replace_files(old, new));
        let Some(Frozen { mut unflushed, .. }) = frozen else { return };
        if swap.is_some() {
            self.context.memtables_bytes.fetch_sub(unflushed.bytes, Relaxed);
            unflushed.truncated.iter().for_each(|file| file.retire());
            return;
        }
        if let Some(mut later) = state.unflushed.take() {
            unflushed.bytes += later.bytes;
            unflushed.staged.append(&mut later.staged);
            unflushed.keys.append(&mut later.keys);
        }
        state.unflushed = Some(unflushed);
    }

    /// Truncates without the log, and so also on a full disk. It is atomic only for a table of one shard.
    pub fn truncate_now(&self) -> Result<()> {
        self.remove_all(|frozen| {
            if self.state.lock().dropped {
                return Err(self.definition.gone());
            }
            let edit = ManifestEdit {
                flushed_seq: frozen.map(|frozen| frozen.seq),
                add: Vec::new(),
                remove: self.manifest.lock().value().files.iter().map(|meta| meta.name.clone()).collect(),
                idempotency_keys: frozen.map_or_else(Vec::new, |frozen| frozen.unflushed.keys.clone()),
            };
            self.commit_edit(&edit, &[])
        })?;
        self.trim_log();
        self.context.store.keep_reserve();
        Ok(())
    }

    /// Deletes all that is stored of a shard which the catalog does not list. Files go when their readers end.
    pub fn destroy(&self) {
        self.state.lock().dropped = true;
        let _ = self.remove_all(|_| Ok(()));
        self.release();
        self.manifest.lock().delete_all();
    }

    /// Empties the shard, if `record` succeeds.
    fn remove_all(&self, record: impl FnOnce(Option<&Frozen>) -> Result<()>) -> Result<()> {
        let _idle = self.interrupt();
        let (frozen, files) = self.freeze();
        let outcome = record(frozen.as_ref());
        self.thaw(frozen, outcome.is_ok().then_some((&files[..], &[][..])));
        outcome
    }
}

impl State {
    /// The caller still holds `old`, so they are not deleted under the lock.
    pub(super) fn replace_files(&mut self, old: &[Arc<DataFile>], new: &[Arc<DataFile>]) {
        let gone: hashbrown::HashSet<u64> = old.iter().map(|file| file.uid).collect();
        self.files = Arc::new(self.files.iter().filter(|file| !gone.contains(&file.uid)).chain(new).cloned().collect());
        old.iter().for_each(|file| file.retire());
    }
}
