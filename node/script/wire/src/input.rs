//! The bytes being decoded. Memory is taken as they arrive, never for a size that they merely claim.
//!
//! A value that is well framed but unusable is a *fault*. The first is kept, and from then on the input is only skipped.

use std::io::{self, BufRead, Read};

use tickwell_script_value::{Error, Result, Text, invalid, memory};

/// How much is read between two looks at the memory budget.
const STEP_BYTES: usize = 1 << 20;

pub(crate) struct Input<'a> {
    source: &'a mut dyn BufRead,
    fault: Option<Error>,
    scratch: Vec<u8>,
    unchecked_bytes: usize,
}

pub(crate) fn malformed(what: impl std::fmt::Display) -> Error {
    invalid!("malformed object: {what}")
}

fn unreadable(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { malformed("it ends too soon") } else { error.into() }
}

impl<'a> Input<'a> {
    pub(crate) fn new(source: &'a mut dyn BufRead) -> Self {
        Self { source, fault: None, scratch: Vec::new(), unchecked_bytes: 0 }
    }

    pub(crate) fn finish(self) -> Result<()> {
        self.fault.map_or(Ok(()), Err)
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.fault.is_none()
    }

    /// What `make` gives, unless it fails or there was a fault before.
    pub(crate) fn attempt<T>(&mut self, make: impl FnOnce() -> Result<T>) -> Option<T> {
        self.is_sound().then(make)?.map_err(|error| self.fault = Some(error)).ok()
    }

    /// Makes room for more items, unless there is a fault or that would be one.
    pub(crate) fn reserve<T>(&mut self, items: &mut Vec<T>, more: usize) -> bool {
        let needed = items.len().saturating_add(more);
        if needed > items.capacity() {
            let capacity = needed.max(items.len() + items.len() / 2);
            self.attempt(|| {
                memory::admit(capacity, size_of::<T>()).map(|()| items.reserve_exact(capacity - items.len()))
            });
        }
        self.is_sound()
    }

    pub(crate) fn push<T>(&mut self, items: &mut Vec<T>, item: T) {
        if self.reserve(items, 1) {
            items.push(item);
        }
    }

    /// Small allocations are not counted one by one, so the whole process is looked at now and then.
    pub(crate) fn note_allocated(&mut self, bytes: usize) {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes >= STEP_BYTES {
            let bytes = std::mem::take(&mut self.unchecked_bytes);
            self.attempt(|| memory::admit(bytes, 1));
        }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes).map_err(unreadable)?;
        Ok(bytes)
    }

    pub(crate) fn int(&mut self) -> Result<i32> {
        self.array().map(i32::from_le_bytes)
    }

    pub(crate) fn count(&mut self, of: &str) -> Result<usize> {
        let count = self.int()?;
        usize::try_from(count).map_err(|_| malformed(format_args!("{count} {of}")))
    }

    /// Appends `count` items of `N` bytes each.
    pub(crate) fn cells<T, const N: usize>(
        &mut self,
        items: &mut Vec<T>,
        mut count: usize,
        convert: impl Fn([u8; N]) -> T,
    ) -> Result<()> {
        let mut bytes = std::mem::take(&mut self.scratch);
        while count > 0 {
            let step = count.min((64 << 10) / N);
            bytes.resize(step * N, 0);
            self.source.read_exact(&mut bytes).map_err(unreadable)?;
            if self.reserve(items, step) {
                items.extend(bytes.as_chunks().0.iter().map(|cell| convert(*cell)));
            }
            count -= step;
        }
        self.scratch = bytes;
        Ok(())
    }

    pub(crate) fn bytes(&mut self, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.cells(&mut bytes, count, |[byte]| byte)?;
        self.note_allocated(bytes.len());
        Ok(bytes)
    }

    pub(crate) fn text(&mut self) -> Result<Text> {
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        loop {
            let read = self.source.take(STEP_BYTES as u64).read_until(0, &mut bytes).map_err(unreadable)?;
            if read == 0 {
                return Err(malformed("it ends within a string"));
            }
            if bytes.pop_if(|last| *last == 0).is_some() {
                break;
            }
            if self.attempt(|| memory::admit(bytes.len(), 2)).is_none() {
                bytes.clear();
            }
        }
        self.note_allocated(bytes.len());
        let not_text = |_| invalid!("a STRING or SYMBOL must be UTF-8; send other bytes as a BLOB");
        let text = self.attempt(|| str::from_utf8(&bytes).map(Text::from).map_err(not_text));
        self.scratch = bytes;
        Ok(text.unwrap_or_default())
    }
}
