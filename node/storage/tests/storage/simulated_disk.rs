//! A file system in memory that keeps only its promises. When the power fails:
//!
//! - a file's bytes are whole if it was synced, and otherwise lost, cut short or garbled;
//! - each change to a folder since its last sync happened or did not, independently of the others.
//!
//! It can also fail one call, fill up, or outlive a killed process with nothing synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::Rng;
use rand::rngs::StdRng;
use tickwell_storage::{Disk, EngineConfig};

use crate::support::{config, tiny};

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Folder,
    File(usize),
}

#[derive(Default)]
struct State {
    root: PathBuf,
    names: BTreeMap<PathBuf, Node>,
    durable_names: BTreeMap<PathBuf, Node>,
    /// Bytes, and whether they are synced.
    files: Vec<(Vec<u8>, bool)>,
    /// Every call fails once this many more have been made.
    calls_left: Option<usize>,
    /// Just one call fails, after this many more.
    glitch_in: Option<usize>,
    capacity: Option<usize>,
}

pub struct SimulatedDisk(Mutex<State>);

impl SimulatedDisk {
    pub fn new(root: &Path) -> Arc<Self> {
        let names = BTreeMap::from([(root.to_owned(), Node::Folder)]);
        Arc::new(Self(Mutex::new(State {
            root: root.to_owned(),
            durable_names: names.clone(),
            names,
            ..State::default()
        })))
    }

    pub fn config(self: &Arc<Self>, root: &Path) -> EngineConfig {
        EngineConfig { disk: Arc::clone(self) as _, ..tiny(config(root)) }
    }

    pub fn stop_after(&self, calls: usize) {
        self.0.lock().calls_left = Some(calls);
    }

    pub fn glitch_after(&self, calls: usize) {
        self.0.lock().glitch_in = Some(calls);
    }

    pub fn is_stopped(&self) -> bool {
        self.0.lock().calls_left == Some(0)
    }

    /// Only the process died, so what it wrote is still there, and still not synced.
    pub fn resume(&self) {
        let mut state = self.0.lock();
        (state.calls_left, state.glitch_in) = (None, None);
    }

    pub fn lose_power(&self, rng: &mut StdRng) {
        let state = &mut *self.0.lock();
        let mut paths: Vec<&PathBuf> = state.names.keys().chain(state.durable_names.keys()).collect();
        paths.sort();
        paths.dedup();
        let mut names = BTreeMap::new();
        for path in paths {
            let node = if rng.random() { state.names.get(path) } else { state.durable_names.get(path) };
            if let Some(node) = node.filter(|_| *path == state.root || names.contains_key(path.parent().unwrap())) {
                names.insert(path.clone(), *node);
            }
        }
        for (bytes, synced) in state.files.iter_mut().filter(|(_, synced)| !synced) {
            let torn = rng.random_range(0..=bytes.len());
            if rng.random() {
                bytes.truncate(torn)
            } else {
                bytes[torn..].fill(0)
            }
            *synced = true;
        }
        (state.durable_names, state.names, state.calls_left, state.glitch_in) = (names.clone(), names, None, None);
    }

    /// Leaves this much room, or any amount.
    pub fn set_free_bytes(&self, free: Option<usize>) {
        let mut state = self.0.lock();
        state.capacity = free.map(|free| state.used() + free);
    }

    fn call(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        let fails = state.calls_left == Some(0) || state.glitch_in == Some(0);
        state.calls_left = state.calls_left.map(|left| left.saturating_sub(1));
        state.glitch_in = state.glitch_in.and_then(|left| left.checked_sub(1));
        if fails { Err(io::Error::other("the disk does not answer")) } else { Ok(state) }
    }
}

impl State {
    fn used(&self) -> usize {
        self.names.values().map(|node| if let Node::File(file) = node { self.files[*file].0.len() } else { 0 }).sum()
    }

    fn node(&self, path: &Path) -> io::Result<Node> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn add(&mut self, path: &Path, node: Node) -> io::Result<()> {
        self.node(path.parent().unwrap())?;
        if self.names.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.names.insert(path.to_owned(), node);
        Ok(())
    }

    fn children(&self, folder: &Path) -> Vec<(PathBuf, Node)> {
        self.names
            .iter()
            .filter(|(path, _)| path.parent() == Some(folder))
            .map(|(path, node)| (path.clone(), *node))
            .collect()
    }
}

impl Disk for SimulatedDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let mut state = self.call()?;
        if state.names.contains_key(path) { Ok(()) } else { state.add(path, Node::Folder) }
    }

    fn write_new(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.call()?;
        let room = state.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(state.used()));
        let file = Node::File(state.files.len());
        state.add(path, file)?;
        state.files.push((bytes[..bytes.len().min(room)].to_vec(), false));
        if bytes.len() > room { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        let mut state = self.call()?;
        match state.node(path)? {
            Node::File(file) => state.files[file].1 = true,
            Node::Folder => {
                let children = state.children(path);
                state.durable_names.retain(|name, _| name.parent() != Some(path));
                state.durable_names.extend(children);
            }
        }
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.call()?;
        let node = state.node(from)?;
        state.add(to, node)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.call()?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        if !self.call()?.children(path).is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.remove_file(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<(String, bool)>> {
        let state = self.call()?;
        state.node(path)?;
        let describe = |(path, node): (PathBuf, Node)| {
            (path.file_name().unwrap().to_str().unwrap().to_owned(), node == Node::Folder)
        };
        Ok(state.children(path).into_iter().map(describe).collect())
    }

    fn read(&self, path: &Path, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        let state = self.call()?;
        let Node::File(file) = state.node(path)? else { return Err(ErrorKind::IsADirectory.into()) };
        let bytes = &state.files[file].0;
        let part = range.map_or(Some(&bytes[..]), |range| bytes.get(range.start as usize..range.end as usize));
        part.map(<[u8]>::to_vec).ok_or(ErrorKind::UnexpectedEof.into())
    }
}
