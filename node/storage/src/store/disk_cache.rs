//! Pages of a bucket's data files, kept on the local disk, least recently used first out.
//!
//! Each page is a file whose name is never used again, so no file is opened or removed under the lock, and a reader that
//! races an eviction just misses. Nothing is synced or checked: the folder is emptied at every start, and readers verify
//! checksums. Any failure of the disk is a miss.

mod index;

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tickwell_model::Result;

use self::index::{ENTRY_BYTES, Index, PageKey};
use crate::context::{guarded, next_uid};

/// A request's latency costs as much as this many bytes, so a miss reads ahead almost for free.
const PAGE_BYTES: u64 = 1 << 20;
const PAGES_PER_REQUEST: usize = 16;
/// By default the cache takes this part of the free space, and at most the cap.
const FREE_SPACE_DIVISOR: u64 = 5;
const DEFAULT_CAP_BYTES: u64 = 32 << 30;
/// The index stays within this part of the memory limit.
const MEMORY_DIVISOR: usize = 100;
/// After the disk refused a page, misses fetch only what they need for this long.
const REST: Duration = Duration::from_secs(10);

/// Reads a range of the file from the bucket.
type Fetch<'a> = &'a dyn Fn(Range<u64>) -> Result<Bytes>;

pub(super) struct DiskCache {
    folder: PathBuf,
    capacity: u64,
    state: Mutex<State>,
}

struct State {
    index: Index,
    flights: HashMap<PageKey, Arc<Flight>>,
    refused: Option<Instant>,
    hits: u64,
    misses: u64,
}

/// One request for neighbouring pages. All who miss one of them meanwhile share its outcome.
struct Flight {
    pages: Range<u64>,
    outcome: OnceLock<Result<Bytes>>,
}

enum Source {
    Disk(u64),
    Flight(Arc<Flight>),
    Bucket,
}

impl DiskCache {
    /// `None` if it is to hold nothing.
    pub fn new(temp_dir: &Path, capacity: Option<u64>, memory_limit: usize) -> Option<Self> {
        let capacity = capacity.unwrap_or_else(|| (free_bytes(temp_dir) / FREE_SPACE_DIVISOR).min(DEFAULT_CAP_BYTES));
        let index = Index::new(capacity, (memory_limit / MEMORY_DIVISOR / ENTRY_BYTES).max(PAGES_PER_REQUEST));
        let state = Mutex::new(State { index, flights: HashMap::new(), refused: None, hits: 0, misses: 0 });
        let folder = temp_dir.join(format!("cache-{}", uuid::Uuid::new_v4().simple()));
        (capacity > 0).then(|| Self { folder, capacity, state })
    }

    pub fn takes_pages(&self) -> bool {
        self.capacity >= PAGE_BYTES && !self.state.lock().is_resting()
    }

    pub fn hits_misses_and_bytes(&self) -> (u64, u64, u64) {
        let state = self.state.lock();
        (state.hits, state.misses, state.index.bytes())
    }

    pub fn read(&self, key: &str, range: Range<u64>, file_bytes: u64, fetch: Fetch<'_>) -> Result<Bytes> {
        if range.is_empty() || range.end > file_bytes || file_bytes.min(PAGE_BYTES) > self.capacity {
            return fetch(range);
        }
        let (key, mut parts, mut at) = (Arc::from(key), Vec::new(), range.start);
        while at < range.end {
            let part = self.read_start(&key, at..range.end, file_bytes, fetch)?;
            at += part.len() as u64;
            parts.push(part);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// The start of a range, as far as one source has it.
    fn read_start(&self, key: &Arc<str>, range: Range<u64>, file_bytes: u64, fetch: Fetch<'_>) -> Result<Bytes> {
        let pages = range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES);
        let flight = loop {
            let source = self.state.lock().find(key, pages.clone());
            match source {
                Source::Bucket => return fetch(range),
                Source::Flight(flight) => break flight,
                Source::Disk(id) => {
                    let start = pages.start * PAGE_BYTES;
                    if let Ok(bytes) = self.read_page(id, range.start - start..(range.end - start).min(PAGE_BYTES)) {
                        return Ok(bytes);
                    }
                    self.state.lock().index.remove(id);
                    self.remove_pages(vec![id]);
                }
            }
        };
        let span = flight.pages.start * PAGE_BYTES..(flight.pages.end * PAGE_BYTES).min(file_bytes);
        let outcome = flight.outcome.get_or_init(|| {
            let outcome = guarded(|| fetch(span.clone()));
            outcome.iter().for_each(|bytes| self.store(key, flight.pages.start, bytes));
            let mut state = self.state.lock();
            flight.pages.clone().for_each(|page| drop(state.flights.remove(&(Arc::clone(key), page))));
            outcome
        });
        Ok(outcome.clone()?.slice((range.start - span.start) as usize..(range.end.min(span.end) - span.start) as usize))
    }

    pub fn keep(&self, key: &str, bytes: &[u8]) {
        // A larger file would push out its own start, after everything else.
        if bytes.len() as u64 <= self.capacity && !self.state.lock().is_resting() {
            self.store(&Arc::from(key), 0, bytes);
        }
    }

    pub fn evict(&self, key: &str) {
        let removed = self.state.lock().index.remove_file(&Arc::from(key));
        self.remove_pages(removed);
    }

    fn store(&self, key: &Arc<str>, first_page: u64, bytes: &[u8]) {
        for (page, bytes) in (first_page..).zip(bytes.chunks(PAGE_BYTES as usize)) {
            let id = next_uid();
            if let Err(error) = self.write_page(id, bytes) {
                self.remove_pages(vec![id]);
                return self.rest(&error);
            }
            let pushed_out = self.state.lock().index.insert((Arc::clone(key), page), id, bytes.len() as u64);
            self.remove_pages(pushed_out);
        }
    }

    /// Spills and uploads share the disk and cannot do without it, so the cache gives half of its room back.
    fn rest(&self, error: &io::Error) {
        let mut state = self.state.lock();
        if state.is_resting() {
            return;
        }
        state.refused = Some(Instant::now());
        let half = state.index.bytes() / 2;
        let removed = state.index.shrink_to(half);
        drop(state);
        self.remove_pages(removed);
        tracing::warn!("cannot write to the disk cache {}: {error}; reading from the bucket", self.folder.display());
    }

    fn path(&self, id: u64) -> PathBuf {
        self.folder.join(id.to_string())
    }

    fn read_page(&self, id: u64, range: Range<u64>) -> io::Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        File::open(self.path(id))?.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes.into())
    }

    fn write_page(&self, id: u64, bytes: &[u8]) -> io::Result<()> {
        match fs::write(self.path(id), bytes) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(&self.folder)?;
                fs::write(self.path(id), bytes)
            }
            outcome => outcome,
        }
    }

    fn remove_pages(&self, ids: Vec<u64>) {
        ids.into_iter().for_each(|id| drop(fs::remove_file(self.path(id))));
    }
}

impl Drop for DiskCache {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

impl State {
    fn is_resting(&self) -> bool {
        self.refused.is_some_and(|refused| refused.elapsed() < REST)
    }

    /// Where to get the first of these pages. A new flight also takes those after it that nobody has.
    fn find(&mut self, key: &Arc<str>, pages: Range<u64>) -> Source {
        let name = |page| (Arc::clone(key), page);
        if let Some(id) = self.index.touch(&name(pages.start)) {
            self.hits += 1;
            return Source::Disk(id);
        }
        if let Some(flight) = self.flights.get(&name(pages.start)) {
            self.misses += 1;
            return Source::Flight(Arc::clone(flight));
        }
        if self.is_resting() {
            self.misses += pages.end - pages.start;
            return Source::Bucket;
        }
        let is_absent = |page: &u64| !self.index.contains(&name(*page)) && !self.flights.contains_key(&name(*page));
        let count = pages.clone().take(PAGES_PER_REQUEST).take_while(is_absent).count() as u64;
        let flight = Arc::new(Flight { pages: pages.start..pages.start + count, outcome: OnceLock::new() });
        self.flights.extend(flight.pages.clone().map(|page| (name(page), Arc::clone(&flight))));
        self.misses += count;
        Source::Flight(flight)
    }
}

/// Zero if the system cannot tell.
#[allow(clippy::unnecessary_cast, reason = "the fields' widths differ between systems")]
fn free_bytes(folder: &Path) -> u64 {
    let Ok(path) = CString::new(folder.as_os_str().as_bytes()) else { return 0 };
    let mut stats = MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the path ends in a NUL, and the call fills `stats` if it returns 0.
    let stats = unsafe { (libc::statvfs(path.as_ptr(), stats.as_mut_ptr()) == 0).then(|| stats.assume_init()) };
    stats.map_or(0, |stats| (stats.f_bavail as u64).saturating_mul(stats.f_frsize as u64))
}
