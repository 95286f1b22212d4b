//! Finds the files inside what the user gave: through gzip, zstd and zip, by content and never by name.
//!
//! A [`Part`] is a recipe for reading one such file, so both passes stream it. Only what must be read out of order (a
//! Parquet file or a zip inside a compressed file) is first written to a temporary file.

mod archive;
mod magic;
mod streams;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use magic::{Content, utf16_without_mark};
pub(crate) use streams::Meter;
use streams::{Layer, Metered, Rationed};
use tickwell_model::{Error, ErrorKind, Result};

use super::ImportSource;
use super::report::{Report, printable};

const MAX_DEPTH: usize = 4;
const MAX_PARTS: usize = 10_000;
/// Deflate expands at most 1,032-fold, and a part is read up to four times. Only nested archives exceed this.
const UNPACKED_PER_BYTE: u64 = 4 * 1_032;
const UNPACKED_FREELY: u64 = 4 << 30;

enum Backing {
    Given(PathBuf),
    Spooled(tempfile::TempPath),
}

#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) content: Content,
    backing: Arc<Backing>,
    offset: u64,
    /// The length as stored, which is what progress counts.
    pub(crate) stored_bytes: u64,
    layers: Vec<Layer>,
    /// How much more may be unpacked from the source that this part came from.
    ration: Arc<AtomicU64>,
    meter: Arc<Meter>,
}

impl Part {
    /// The unpacked bytes. Progress advances from `progress_from`; without it, only cancellation is checked.
    pub(crate) fn open(&self, progress_from: Option<u64>) -> Result<Box<dyn Read + Send>> {
        let mut file = self.file()?;
        file.seek(SeekFrom::Start(self.offset))?;
        let stored = Metered::new(file.take(self.stored_bytes), Arc::clone(&self.meter), progress_from);
        if self.layers.is_empty() {
            return Ok(Box::new(stored));
        }
        let unpacked = self.layers.iter().try_fold(Box::new(stored) as _, |inner, layer| layer.unpack(inner))?;
        Ok(Box::new(Rationed::new(unpacked, Arc::clone(&self.ration))))
    }

    /// The file that holds the part. It is exactly the part for the formats that are read out of order.
    pub(crate) fn file(&self) -> Result<File> {
        Ok(match &*self.backing {
            Backing::Given(path) => File::open(path)?,
            Backing::Spooled(path) => File::open(path)?,
        })
    }

    /// Reports progress for a reader that does not go through [`Self::open`].
    pub(crate) fn reach(&self, done: u64) -> Result<()> {
        self.meter.reach(done)
    }

    fn spooled(self, temp_dir: &Path) -> Result<Self> {
        if self.layers.is_empty() {
            return Ok(self);
        }
        let (backing, stored_bytes) = spool(self.open(None)?, temp_dir)?;
        Ok(Self { backing, stored_bytes, offset: 0, layers: Vec::new(), ..self })
    }
}

fn spool(mut input: impl Read, temp_dir: &Path) -> Result<(Arc<Backing>, u64)> {
    let mut file = tempfile::NamedTempFile::with_prefix_in("import-", temp_dir)?;
    let bytes = io::copy(&mut input, file.as_file_mut())?;
    Ok((Arc::new(Backing::Spooled(file.into_temp_path())), bytes))
}

pub(crate) struct Unpacker<'a> {
    pub(crate) temp_dir: &'a Path,
    pub(crate) meter: &'a Arc<Meter>,
    pub(crate) report: &'a mut Report,
    pub(crate) parts: Vec<Part>,
}

impl Unpacker<'_> {
    pub(crate) fn add_source(&mut self, source: ImportSource) -> Result<()> {
        let name = printable(&source.display_name);
        let (backing, stored_bytes) = self.backing(source.path).map_err(|error| error.context(&name))?;
        let ration = Arc::new(stored_bytes.saturating_mul(UNPACKED_PER_BYTE).saturating_add(UNPACKED_FREELY).into());
        let (content, layers, meter) = (Content::Text, Vec::new(), Arc::clone(self.meter));
        let before = self.parts.len();
        self.add(Part { name: name.clone(), content, backing, offset: 0, stored_bytes, layers, ration, meter }, 0)?;
        if self.parts.len() == before {
            return Err(Error::invalid(format!("{name}: the archive holds no CSV, JSON, Parquet or Arrow file")));
        }
        Ok(())
    }

    fn backing(&self, path: PathBuf) -> Result<(Arc<Backing>, u64)> {
        let file = File::open(&path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            Err(Error::invalid("this is a folder; name the files in it"))
        } else if metadata.is_file() {
            Ok((Arc::new(Backing::Given(path)), metadata.len()))
        } else {
            // A pipe can be read only once.
            spool(Metered::new(file, Arc::clone(self.meter), None), self.temp_dir)
        }
    }

    fn add(&mut self, mut part: Part, depth: usize) -> Result<()> {
        let name = part.name.clone();
        let named = |error: Error| error.context(&name);
        if depth > MAX_DEPTH {
            return Err(named(too_large(format!("archives and compression nest at most {MAX_DEPTH} deep"))));
        }
        part.content = part.open(None).and_then(Content::of).map_err(named)?;
        match part.content {
            Content::Gzip | Content::Zstd => {
                part.layers.push(if part.content == Content::Gzip { Layer::Gzip } else { Layer::Zstd });
                return self.add(part, depth + 1);
            }
            Content::Zip => {
                let members = part.spooled(self.temp_dir).and_then(|zip| archive::members(&zip, self.report));
                return members.map_err(named)?.into_iter().try_for_each(|member| self.add(member, depth + 1));
            }
            Content::Parquet | Content::ArrowFile => part = part.spooled(self.temp_dir).map_err(named)?,
            Content::ArrowStream | Content::Text => {}
        }
        if self.parts.len() == MAX_PARTS {
            return Err(too_large(format!("an import takes at most {MAX_PARTS} files")));
        }
        self.parts.push(part);
        Ok(())
    }
}

pub(crate) fn too_large(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::TooLarge, message)
}
