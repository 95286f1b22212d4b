//! Bytes in many pieces, which reach the socket in one vectored write without being joined.

use std::collections::VecDeque;
use std::io::IoSlice;

use arrow::buffer::Buffer;
use bytes::{Buf, Bytes, BytesMut};
use tokio_util::task::task_tracker::TaskTrackerToken;

/// A write takes few pieces, so smaller ones than this are cheaper to copy.
const MIN_SHARED_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Rope {
    pieces: VecDeque<Bytes>,
    /// Small pieces, after all of `pieces`.
    tail: BytesMut,
    len: usize,
    /// Keeps a drain waiting until the last byte is written.
    pub(super) awaited: Option<TaskTrackerToken>,
}

struct Owner(Buffer);

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Rope {
    /// Bytes that are framed already.
    pub(super) fn whole(bytes: Bytes, awaited: TaskTrackerToken) -> Self {
        let (len, pieces) = (bytes.len(), Some(bytes).filter(|bytes| !bytes.is_empty()).into_iter().collect());
        Self { pieces, tail: BytesMut::new(), len, awaited: Some(awaited) }
    }

    /// One gRPC message.
    pub(super) fn message(bytes: Bytes) -> Self {
        let mut rope = Self::default();
        rope.begin_message(bytes.len() as u32);
        rope.append(bytes);
        rope
    }

    pub(super) fn copy(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.len += bytes.len();
    }

    pub(super) fn share(&mut self, buffer: Buffer) {
        if buffer.len() < MIN_SHARED_BYTES {
            return self.copy(&buffer);
        }
        self.append(Bytes::from_owner(Owner(buffer)));
    }

    fn append(&mut self, piece: Bytes) {
        self.len += piece.len();
        self.pieces.extend([self.tail.split().freeze(), piece].into_iter().filter(|piece| !piece.is_empty()));
    }

    /// Starts a gRPC message of `len` bytes: a flag for compression, then the length.
    pub(super) fn begin_message(&mut self, len: u32) {
        self.copy(&[0]);
        self.copy(&len.to_be_bytes());
    }
}

impl Buf for Rope {
    fn remaining(&self) -> usize {
        self.len
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&self.tail, |piece| piece)
    }

    fn advance(&mut self, mut count: usize) {
        self.len -= count;
        while let Some(piece) = self.pieces.front_mut() {
            if count < piece.len() {
                return piece.advance(count);
            }
            count -= piece.len();
            self.pieces.pop_front();
        }
        self.tail.advance(count);
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let chunks =
            self.pieces.iter().map(|piece| &piece[..]).chain([&self.tail[..]]).filter(|chunk| !chunk.is_empty());
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }
}
