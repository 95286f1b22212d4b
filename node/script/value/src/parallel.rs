//! Splitting work on long buffers over the cores.

use std::mem::MaybeUninit;

use rayon::prelude::*;

/// Elements in one task: few enough to stay in a core's cache. Results never depend on the number of cores.
pub const CHUNK: usize = 16 << 10;
/// Shorter work stays on the calling thread.
pub const MIN_PARALLEL_LEN: usize = 8 * CHUNK;

/// Calls `work` with the position and the elements of each chunk of `values`.
pub fn update<T: Send>(values: &mut [T], work: &(dyn Fn(usize, &mut [T]) + Sync)) {
    if values.len() < MIN_PARALLEL_LEN {
        values.chunks_mut(CHUNK).enumerate().for_each(|(n, chunk)| work(n * CHUNK, chunk));
    } else {
        values.par_chunks_mut(CHUNK).enumerate().for_each(|(n, chunk)| work(n * CHUNK, chunk));
    }
}

/// A buffer whose chunks `work` writes. Unlike zeroing it first, this passes through main memory once.
pub fn fill<T: Copy + Default + Send>(len: usize, work: &(dyn Fn(usize, &mut [T]) + Sync)) -> Vec<T> {
    let mut values = Vec::with_capacity(len);
    update(&mut values.spare_capacity_mut()[..len], &|start, chunk| {
        chunk.fill(MaybeUninit::new(T::default()));
        // SAFETY: every element of the chunk has just been written.
        work(start, unsafe { chunk.assume_init_mut() });
    });
    // SAFETY: the chunks cover the first `len` elements.
    unsafe { values.set_len(len) };
    values
}

/// `f` of each element.
pub fn map<T: Sync, U: Copy + Default + Send>(values: &[T], f: impl Fn(&T) -> U + Sync) -> Vec<U> {
    fill(values.len(), &|start, out| out.iter_mut().zip(&values[start..]).for_each(|(out, value)| *out = f(value)))
}
