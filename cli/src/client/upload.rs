//! Files as one `multipart/form-data` body, which a node imports atomically. They are read as they are sent.

use std::fs::File;
use std::io::{self, Seek};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Body, RequestBuilder};
use tickwell_model::{Error, Result};
use tokio_util::io::ReaderStream;

use crate::import::{InputFile, Progress};

const CHUNK_BYTES: usize = 256 << 10;

pub struct Form {
    files: Vec<(String, File)>,
    total_bytes: u64,
    progress: Progress,
}

impl Form {
    pub fn new(inputs: Vec<InputFile>, progress: Progress) -> Result<Self> {
        let (mut files, mut total_bytes) = (Vec::new(), 0);
        for input in inputs {
            let file = if input.is_pipe {
                // A node gives up on an upload that stalls, and the program at the other end may take its time.
                progress.begin("Reading", None);
                let unnamed = tempfile::tempfile();
                let mut copy = unnamed.map_err(|error| Error::from(error).context("cannot make a file in $TMPDIR"))?;
                input.copy_to(&mut copy)?;
                copy.rewind()?;
                copy
            } else {
                input.open()?
            };
            total_bytes += file.metadata()?.len();
            files.push((input.name, file));
        }
        Ok(Self { files, total_bytes, progress })
    }

    pub fn attach(self, request: RequestBuilder) -> RequestBuilder {
        let Self { files, total_bytes, progress } = self;
        let boundary = format!("{:032x}", rand::random::<u128>());
        let request = request.header(CONTENT_TYPE, format!("multipart/form-data; boundary={boundary}"));
        progress.begin("Uploading", Some(total_bytes));
        let parts: Vec<_> =
            files.into_iter().map(|(name, file)| part(&boundary, &name, file, progress.clone())).collect();
        let ending = stream::once(async move {
            progress.begin("Importing", None);
            Ok(Bytes::from(format!("--{boundary}--\r\n")))
        });
        request.body(Body::wrap_stream(stream::iter(parts).flatten().chain(ending)))
    }
}

fn part(boundary: &str, name: &str, file: File, progress: Progress) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    // The name is only for messages, so what would end the header is simply replaced.
    let name = name.replace(|c: char| c.is_control() || matches!(c, '"' | '\\'), "_");
    let head = format!("--{boundary}\r\nContent-Disposition: form-data; name=\"file\"; filename=\"{name}\"\r\n\r\n");
    // Made only when its turn comes, because each reader has a buffer.
    let reader = stream::once(async { ReaderStream::with_capacity(tokio::fs::File::from_std(file), CHUNK_BYTES) });
    let content = reader.flatten().inspect_ok(move |chunk| progress.advance(chunk.len() as u64));
    stream::iter([Ok(head.into())]).chain(content).chain(stream::iter([Ok("\r\n".into())]))
}
