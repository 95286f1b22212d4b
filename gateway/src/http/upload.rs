//! Uploads go to the node's temporary folder, because an import reads its files twice and they may exceed memory.
//! Files there are numbered: the names that clients give are used only in messages.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use multer::Multipart;
use tempfile::TempDir;
use tickwell_formats::{ImportOptions, ImportSource};
use tickwell_model::{Error, ErrorKind, Result};
use tokio::io::{AsyncWriteExt, BufWriter};

use super::body::Chunks;
use super::import::option_names;
use super::query_string;
use crate::headers::shorten;

const MAX_FORM_PARTS: usize = 1000;
/// The parser keeps all that it has not handed on, such as a part's headers, and sets no limit of its own.
const MAX_UNPARSED_BYTES: usize = 4 << 20;
const WRITE_BUFFER_BYTES: usize = 1 << 20;
const MAX_NAME_CHARS: usize = 255;

/// Dropping it removes the files.
pub(super) struct Upload {
    folder: TempDir,
    sources: Vec<ImportSource>,
}

impl Upload {
    pub(super) fn new(temp_dir: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("upload-").tempdir_in(temp_dir).map_err(cannot_save)?;
        Ok(Self { folder, sources: Vec::new() })
    }

    pub(super) fn take_sources(&mut self) -> Vec<ImportSource> {
        std::mem::take(&mut self.sources)
    }

    pub(super) async fn receive_file(&mut self, chunks: impl Stream<Item = Result<Bytes>>, name: &str) -> Result<()> {
        let path = self.folder.path().join(self.sources.len().to_string());
        let file = tokio::fs::File::create(&path).await.map_err(cannot_save)?;
        let mut file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
        let mut chunks = pin!(chunks);
        while let Some(chunk) = chunks.try_next().await? {
            file.write_all(&chunk).await.map_err(cannot_save)?;
        }
        file.flush().await.map_err(cannot_save)?;
        let display_name = shorten(name, MAX_NAME_CHARS).replace(char::is_control, " ");
        self.sources.push(ImportSource { path, display_name });
        Ok(())
    }

    /// Parts with a file name are files; the others are import options.
    pub(super) async fn receive_form(
        &mut self,
        chunks: Chunks,
        boundary: String,
        options: &mut ImportOptions,
    ) -> Result<()> {
        let unparsed = Arc::new(AtomicUsize::new(0));
        let mut form = Multipart::new(metered(chunks, Arc::clone(&unparsed)), boundary);
        while let Some(part) = form.next_field().await.map_err(bad_form)? {
            if part.index() == MAX_FORM_PARTS {
                return Err(Error::new(ErrorKind::TooLarge, format!("a form has at most {MAX_FORM_PARTS} parts")));
            }
            if let Some(name) = part.file_name().map(str::to_owned) {
                self.receive_file(part.map_err(bad_form).inspect_ok(|_| unparsed.store(0, Relaxed)), &name).await?;
            } else {
                let (given, known) = (part.name().unwrap_or(""), option_names());
                let unknown = || query_string::unknown("form field", given, &known).context("a part has no file name");
                let name = query_string::find(given, &known).ok_or_else(unknown)?;
                options.set(name, &part.text().await.map_err(bad_form)?)?;
            }
        }
        match self.sources.is_empty() {
            true => Err(Error::invalid("the form holds no file; with curl, write -F file=@data.csv")),
            false => Ok(()),
        }
    }
}

/// Counts into `unparsed`. The parser reads for as long as chunks are ready, so each one first yields to it. So does
/// the end: if that comes in one read with the first boundary, the parser takes the form for incomplete.
fn metered(chunks: Chunks, unparsed: Arc<AtomicUsize>) -> impl Stream<Item = Result<Bytes>> {
    let counted = chunks.and_then(move |chunk| {
        let fits = unparsed.fetch_add(chunk.len(), Relaxed) < MAX_UNPARSED_BYTES;
        async move {
            tokio::task::yield_now().await;
            if fits { Ok(chunk) } else { Err(Error::invalid("the form holds too much that is not part of a file")) }
        }
    });
    counted.chain(stream::once(tokio::task::yield_now()).filter_map(|()| async { None }))
}

fn bad_form(error: multer::Error) -> Error {
    if let multer::Error::StreamReadFailed(cause) = &error
        && let Some(ours) = cause.downcast_ref::<Error>()
    {
        return ours.clone();
    }
    Error::invalid(format!("the multipart body is malformed: {error}"))
}

fn cannot_save(error: std::io::Error) -> Error {
    Error::from(error).context("saving the upload")
}
