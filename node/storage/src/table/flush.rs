//! The changes to a table's files other than compaction: flushing, truncating, and removing the table.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tickwell_model::{ErrorKind, Result, TableSchema};

use super::{State, Table, Unflushed};
use crate::context::guarded;
use crate::file::DataFile;
use crate::manifest::{ManifestEdit, table_prefix};
use crate::memtable::Layer;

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
    fn freeze(&mut self) -> Option<Frozen> {
        let unflushed = self.unflushed.take()?;
        self.flushing_from = Some(unflushed.first_seq);
        let layers = [self.rows.freeze(&self.schema), self.deletes.freeze(&self.schema)].concat();
        Some(Frozen { seq: self.last_seq, schema: Arc::clone(&self.schema), layers, unflushed })
    }
}

impl Table {
    pub(crate) fn flush_now(&self) -> Result<()> {
        let one_flush = self.flushing.lock();
        let frozen = self.state.lock().freeze();
        if let Some(frozen) = frozen {
            let _span = tracing::info_span!("flush", table = %self.name()).entered();
            let written = guarded(|| self.write_frozen(&frozen));
            self.thaw(Some(frozen), written.as_deref().ok().map(|files| (&[][..], files)));
            written.map_err(|error| error.context(format_args!("cannot flush {}", self.name())))?;
            self.context.counters.flushes.fetch_add(1, Relaxed);
            self.context.store.keep_reserve();
        }
        drop(one_flush);
        self.log.trim();
        Ok(())
    }

    fn write_frozen(&self, frozen: &Frozen) -> Result<Vec<Arc<DataFile>>> {
        let mut files = Vec::new();
        for layer in &frozen.layers {
            files.extend(self.write_sorted(&frozen.schema, layer.sorted(&self.context)?, false)?);
        }
        let add = frozen.unflushed.staged.iter().chain(&files).map(|file| file.meta.clone()).collect();
        let edit = ManifestEdit {
            flushed_seq: Some(frozen.seq),
            add,
            remove: Vec::new(),
            idempotency_keys: frozen.unflushed.keys.clone(),
        };
        self.commit_edit(&edit, &files)?;
        Ok(files)
    }

    /// Commits a manifest edit that adds the files `new`.
    pub(super) fn commit_edit(&self, edit: &ManifestEdit, new: &[Arc<DataFile>]) -> Result<()> {
        let mut manifest = self.manifest.lock();
        let outcome = if edit.add.is_empty() { manifest.commit_urgently(edit) } else { manifest.commit(edit) };
        // An edit whose put failed may be in the store all the same, and then its files must be.
        let refused = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::DiskFull);
        new.iter().for_each(|file| file.set_obsolete(refused));
        outcome.inspect(|()| self.manifest_number.store(manifest.number(), Relaxed))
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
            return;
        }
        if let Some(mut later) = state.unflushed.take() {
            unflushed.bytes += later.bytes;
            unflushed.staged.append(&mut later.staged);
            unflushed.keys.append(&mut later.keys);
        }
        state.unflushed = Some(unflushed);
    }

    pub(super) fn truncate_now(&self) -> Result<()> {
        self.remove_all(|frozen, files| {
            if self.state.lock().dropped {
                return Err(self.gone());
            }
            let edit = ManifestEdit {
                flushed_seq: frozen.map(|frozen| frozen.seq),
                add: Vec::new(),
                remove: files.iter().map(|file| file.meta.name.clone()).collect(),
                idempotency_keys: frozen.map_or_else(Vec::new, |frozen| frozen.unflushed.keys.clone()),
            };
            self.commit_edit(&edit, &[])
        })?;
        self.log.trim();
        self.context.store.keep_reserve();
        Ok(())
    }

    /// Deletes all that is stored of a table which the catalog does not list. Files go when their readers end.
    pub(crate) fn destroy(&self) {
        self.state.lock().dropped = true;
        let _ = self.remove_all(|_, _| Ok(()));
        self.registry.forget(self.id);
        self.manifest.lock().delete_all();
        self.context.cache.forget(self.uid);
        self.context.store.prune(&table_prefix(self.id));
        self.log.trim();
        self.context.store.keep_reserve();
    }

    /// Empties the table, if `record` succeeds.
    fn remove_all(&self, record: impl FnOnce(Option<&Frozen>, &[Arc<DataFile>]) -> Result<()>) -> Result<()> {
        self.removals.fetch_add(1, Relaxed);
        let _idle = (self.compacting.lock(), self.flushing.lock());
        self.removals.fetch_sub(1, Relaxed);
        let (frozen, files) = {
            let mut state = self.state.lock();
            (state.freeze(), Arc::clone(&state.files))
        };
        let outcome = record(frozen.as_ref(), &files);
        self.thaw(frozen, outcome.is_ok().then_some((&files[..], &[][..])));
        outcome
    }
}

impl State {
    /// The caller still holds `old`, so they are not deleted under the lock.
    pub(super) fn replace_files(&mut self, old: &[Arc<DataFile>], new: &[Arc<DataFile>]) {
        let gone: hashbrown::HashSet<u64> = old.iter().map(|file| file.uid).collect();
        self.files = Arc::new(self.files.iter().filter(|file| !gone.contains(&file.uid)).chain(new).cloned().collect());
        old.iter().for_each(|file| file.set_obsolete(true));
    }
}
