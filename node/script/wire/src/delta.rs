//! One block of delta-of-delta coding. Bits fill little-endian 64-bit words from the top.
//!
//! ```text
//! twice:      a 0 for each null, then 1 and a zigzag number of the full width: the first value, the first difference
//! then:       0 the same difference | 10, 110, 1110, 11110, 111110: its change less one, in 7, 9, 16, 32, 64 bits
//!             111111 a null
//! at the end: 111110 and 64 ones
//! ```

const CHANGE_BITS: [u32; 5] = [7, 9, 16, 32, 64];
const NULL_PREFIX: u32 = 6;
const END_PREFIX: u64 = 0b11_1110;

fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

fn unzigzag(code: u64) -> i64 {
    (code >> 1) as i64 ^ -((code & 1) as i64)
}

/// `number` as an integer of `bits` would hold it.
fn wrap(number: i64, bits: u32) -> i64 {
    (number << (64 - bits)) >> (64 - bits)
}

/// Codes little-endian integers of 2, 4 or 8 bytes. `None` if they open with bits that would be read as the end.
pub(crate) fn encode(cells: &[u8], width: usize) -> Option<Vec<u8>> {
    let bits = width as u32 * 8;
    let null = i64::MIN >> (64 - bits);
    let mut out = BitWriter::default();
    let (mut seen, mut previous, mut difference) = (0, 0_i64, 0_i64);
    for cell in cells.chunks_exact(width) {
        let value = wrap(cell.iter().rev().fold(0, |value, byte| value << 8 | i64::from(*byte)), bits);
        if value == null {
            if seen < 2 {
                out.put(0, 1)
            } else {
                out.put(u64::MAX, NULL_PREFIX)
            }
            continue;
        }
        let step = wrap(value.wrapping_sub(previous), bits);
        if seen < 2 {
            if bits == 64 && zigzag(step) >> 59 == END_PREFIX & 0b1_1111 {
                return None;
            }
            out.put(1, 1);
            out.put(zigzag(step), bits);
            seen += 1;
        } else {
            out.put_change(wrap(step.wrapping_sub(difference), bits));
        }
        (previous, difference) = (value, step);
    }
    out.put(END_PREFIX, 6);
    out.put(u64::MAX, 64);
    Some(out.finish())
}

/// Appends the block's integers to `cells`. `None` if it is malformed, or holds more than `max_count`.
pub(crate) fn decode(block: &[u8], width: usize, max_count: usize, cells: &mut Vec<u8>) -> Option<()> {
    let bits = width as u32 * 8;
    let null = i64::MIN >> (64 - bits);
    let mut input = BitReader { words: block.as_chunks().0, position: 0 };
    let (mut seen, mut previous, mut difference) = (0, 0_i64, 0_i64);
    for _ in 0..max_count {
        if input.is_at_end() {
            return Some(());
        }
        let step = if seen < 2 {
            if input.take(1)? == 1 { Some(unzigzag(input.take(bits)?)) } else { None }
        } else {
            input.take_change()?.map(|change| difference.wrapping_add(change))
        };
        if let Some(step) = step {
            (seen, previous, difference) = (seen + 1, previous.wrapping_add(step), step);
        }
        cells.extend_from_slice(&step.map_or(null, |_| previous).to_le_bytes()[..width]);
    }
    input.is_at_end().then_some(())
}

#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    /// Its lowest `held` bits are not in `bytes` yet.
    pending: u128,
    held: u32,
}

impl BitWriter {
    fn put(&mut self, value: u64, bits: u32) {
        self.pending = self.pending << bits | u128::from(value & (u64::MAX >> (64 - bits)));
        self.held += bits;
        if self.held >= 64 {
            self.held -= 64;
            self.bytes.extend_from_slice(&((self.pending >> self.held) as u64).to_le_bytes());
        }
    }

    fn put_change(&mut self, change: i64) {
        let Some(code) = zigzag(change).checked_sub(1) else { return self.put(0, 1) };
        let class = CHANGE_BITS.iter().take_while(|bits| u128::from(code) >> **bits != 0).count();
        self.put(u64::MAX << 1, class as u32 + 2);
        self.put(code, CHANGE_BITS[class]);
    }

    fn finish(mut self) -> Vec<u8> {
        self.put(0, 64 - self.held);
        self.bytes
    }
}

#[derive(Clone, Copy)]
struct BitReader<'a> {
    words: &'a [[u8; 8]],
    position: usize,
}

impl BitReader<'_> {
    fn take(&mut self, bits: u32) -> Option<u64> {
        let word = |index: usize| self.words.get(index).map_or(0, |word| u128::from(u64::from_le_bytes(*word)));
        let window = (word(self.position / 64) << 64 | word(self.position / 64 + 1)) << (self.position % 64);
        self.position += bits as usize;
        (self.position <= self.words.len() * 64).then_some((window >> (128 - bits)) as u64)
    }

    /// The inner `None` is a null.
    fn take_change(&mut self) -> Option<Option<i64>> {
        let mut ones = 0;
        while ones < NULL_PREFIX && self.take(1)? == 1 {
            ones += 1;
        }
        Some(match ones {
            0 => Some(0),
            NULL_PREFIX => None,
            _ => Some(unzigzag(self.take(CHANGE_BITS[ones as usize - 1])?.wrapping_add(1))),
        })
    }

    fn is_at_end(mut self) -> bool {
        self.take(6) == Some(END_PREFIX) && self.take(64) == Some(u64::MAX)
    }
}
