//! The objects that follow a request's text, read by a thread that may block.

use std::io::{self, BufRead, Read};
use std::pin::Pin;

use tickwell_model::Result;
use tickwell_script::{Value, wire};
use tokio::io::{AsyncBufRead, AsyncBufReadExt};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{Input, gone, patiently};

/// The outer error means that the end of the request was not found; the inner, that its values are unusable.
pub(super) fn read(input: Input, count: usize, closing: CancellationToken) -> (Input, Result<Result<Vec<Value>>>) {
    let mut blocking = Blocking { input, closing, runtime: Handle::current() };
    let objects = wire::decode_all(&mut blocking, count);
    (blocking.input, objects)
}

struct Blocking {
    input: Input,
    closing: CancellationToken,
    runtime: Handle,
}

impl BufRead for Blocking {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.input.buffer().is_empty() {
            let filled = self.runtime.block_on(self.closing.run_until_cancelled(patiently(self.input.fill_buf())));
            filled.ok_or_else(|| io::Error::other(gone()))??;
        }
        Ok(self.input.buffer())
    }

    fn consume(&mut self, bytes: usize) {
        Pin::new(&mut self.input).consume(bytes);
    }
}

impl Read for Blocking {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(target)?;
        self.consume(bytes);
        Ok(bytes)
    }
}
