//! Reads the server-sent events of a MapReduce job on a running node.

use futures::{StreamExt, stream};
use percent_encoding::percent_decode;
use reqwest::Response;
use serde_json::Value;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::mapreduce::{Event, Events};

/// A script's longest text, when every byte of it is escaped.
const MAX_LINE_BYTES: usize = 1 << 30;

struct Reader {
    response: Response,
    /// From `read` on, they are not yet taken; and before `searched`, those hold no line break.
    bytes: Vec<u8>,
    read: usize,
    searched: usize,
    /// Of the event that is being read.
    name: Vec<u8>,
}

pub(super) fn events(response: Response) -> Events {
    let reader = Reader { response, bytes: Vec::new(), read: 0, searched: 0, name: Vec::new() };
    stream::try_unfold(reader, |mut reader| async { Ok(reader.next().await?.map(|event| (event, reader))) }).boxed()
}

impl Reader {
    /// `None` only once the node has said that the job succeeded.
    async fn next(&mut self) -> Result<Option<Event>> {
        loop {
            let line = self.line().await?;
            if let Some(name) = line.strip_prefix(b"event: ") {
                self.name = name.to_vec();
            }
            let Some(data) = line.strip_prefix(b"data: ") else { continue };
            let text = || percent_decode(data).decode_utf8_lossy().into_owned();
            match &self.name[..] {
                b"result" => return Ok(Some(Event::Text(text()))),
                b"log" => return Ok(Some(Event::Log(text()))),
                b"error" => return Err(Error::invalid(text())),
                b"status" => {
                    let status: Value = serde_json::from_slice(data).map_err(cut_short)?;
                    match status["status"].as_str() {
                        Some("success") => return Ok(None),
                        Some("running") => {
                            return Ok(Some(Event::Progress(serde_json::from_value(status).map_err(cut_short)?)));
                        }
                        _ => {}
                    }
                }
                _ => {}
            }
        }
    }

    async fn line(&mut self) -> Result<Vec<u8>> {
        loop {
            if let Some(length) = self.bytes[self.searched..].iter().position(|byte| *byte == b'\n') {
                let line = self.bytes[self.read..self.searched + length].to_vec();
                self.read = self.searched + length + 1;
                self.searched = self.read;
                return Ok(line);
            }
            self.bytes.drain(..std::mem::take(&mut self.read));
            self.searched = self.bytes.len();
            if self.searched > MAX_LINE_BYTES {
                return Err(cut_short("an event is too long"));
            }
            let chunk = self.response.chunk().await.map_err(cut_short)?;
            self.bytes.extend_from_slice(&chunk.ok_or_else(|| cut_short("the node stopped"))?);
        }
    }
}

fn cut_short(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Io, format!("the job's output is incomplete: {cause}"))
}
