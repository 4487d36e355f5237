//! The vector loops that find where a needle may start.
//!
//! Needles are dealt into eight buckets, one per bit of a byte. A probe looks at the byte at a
//! fixed offset from the start, and gives the buckets that allow it. A place is a candidate if some
//! bucket passes every probe. This is the idea of Hyperscan's Teddy, but with free choice of offsets
//! and nibbles: the low nibble alone says most about a letter, and is the same in both cases.

use super::vector::{BLOCK, Vector, bitmask, load_block};
use super::{ByteSet, MAX_NEEDLE_BYTES, Needle};

pub const BUCKETS: usize = 8;
/// The bytes that are read to test one block.
pub const WINDOW: usize = BLOCK + MAX_NEEDLE_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Looks up the low nibble in a table.
    Low,
    /// Looks up the high nibble in a table.
    High,
    /// Compares the bits that all needles agree on. It cannot tell buckets apart, but sees a whole
    /// byte for less work, so it suits a single needle.
    Bits,
}

pub const KINDS: [Kind; 3] = [Kind::Low, Kind::High, Kind::Bits];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    pub offset: usize,
    pub kind: Kind,
    /// For each value of the nibble, the buckets that allow it.
    table: [u8; 16],
    /// Every allowed byte has `bits` under `mask`.
    mask: u8,
    bits: u8,
}

impl Probe {
    pub fn new(buckets: &[&[Needle]], offset: usize, kind: Kind) -> Self {
        let mut table = [0; 16];
        let (mut in_all, mut in_any) = (0xff, 0);
        for (bucket, needles) in buckets.iter().enumerate() {
            let sets = needles
                .iter()
                .map(|needle| *needle.get(offset).unwrap_or(&ByteSet::ALL));
            for byte in sets.fold(ByteSet::default(), ByteSet::union).bytes() {
                let nibble = if kind == Kind::High {
                    byte >> 4
                } else {
                    byte & 0x0f
                };
                table[usize::from(nibble)] |= 1 << bucket;
                in_all &= byte;
                in_any |= byte;
            }
        }
        Self {
            offset,
            kind,
            table,
            mask: in_all | !in_any,
            bits: in_all,
        }
    }

    /// The buckets that a byte passes. It may name some that do not exist.
    pub fn buckets(&self, byte: u8) -> u8 {
        match self.kind {
            Kind::Low => self.table[usize::from(byte & 0x0f)],
            Kind::High => self.table[usize::from(byte >> 4)],
            Kind::Bits if byte & self.mask == self.bits => 0xff,
            Kind::Bits => 0,
        }
    }
}

/// A loop that is unrolled for certain counts of probes.
pub struct Kernel {
    /// How many it takes of each of the [`KINDS`], in that order.
    pub counts: [usize; 3],
    /// The offset of the first block with candidates, and a bit for each of them. The array gets
    /// the buckets that passed at each place. With no bits, less than a [`WINDOW`] was left.
    pub find: Find,
}

type Find = fn(&[Probe], &[u8], &mut [u8; BLOCK]) -> (usize, u64);

pub static KERNELS: [Kernel; 8] = [
    kernel::<0, 0, 2>(),
    kernel::<0, 0, 3>(),
    kernel::<4, 0, 0>(),
    kernel::<2, 2, 0>(),
    kernel::<4, 1, 0>(),
    kernel::<4, 2, 0>(),
    kernel::<2, 4, 0>(),
    kernel::<6, 2, 0>(),
];

const fn kernel<const LOW: usize, const HIGH: usize, const BITS: usize>() -> Kernel {
    Kernel {
        counts: [LOW, HIGH, BITS],
        find: find::<LOW, HIGH, BITS>,
    }
}

fn find<const LOW: usize, const HIGH: usize, const BITS: usize>(
    probes: &[Probe],
    text: &[u8],
    buckets: &mut [u8; BLOCK],
) -> (usize, u64) {
    // The remainder changes nothing, but shows the compiler that loads stay in the window.
    let offset = |index: usize| probes[index].offset % MAX_NEEDLE_BYTES;
    let look_up = |index| (offset(index), Vector::load(&probes[index].table));
    let low: [_; LOW] = std::array::from_fn(look_up);
    let high: [_; HIGH] = std::array::from_fn(|index| look_up(LOW + index));
    let bits: [_; BITS] = std::array::from_fn(|index| {
        let index = LOW + HIGH + index;
        let Probe { mask, bits, .. } = probes[index];
        (offset(index), Vector::splat(mask), Vector::splat(bits))
    });

    let mut rest = text;
    while let Some(window) = rest.first_chunk::<WINDOW>() {
        let mut passed = [Vector::splat(0xff); 4];
        for (offset, table) in low {
            narrow(&mut passed, window, offset, |bytes| {
                bytes.look_up_low(table)
            });
        }
        for (offset, table) in high {
            narrow(&mut passed, window, offset, |bytes| {
                bytes.look_up_high(table)
            });
        }
        for (offset, mask, bits) in bits {
            narrow(&mut passed, window, offset, |bytes| {
                bytes.and(mask).equals(bits)
            });
        }
        if passed[0].or(passed[1]).or(passed[2].or(passed[3])).any() {
            for (passed, lane) in passed.iter().zip(buckets.as_chunks_mut().0) {
                passed.store(lane);
            }
            let failed = bitmask(passed.map(|passed| passed.equals(Vector::splat(0))));
            return (text.len() - rest.len(), !failed);
        }
        rest = &rest[BLOCK..];
    }
    (text.len() - rest.len(), 0)
}

#[inline(always)]
fn narrow(
    passed: &mut [Vector; 4],
    window: &[u8; WINDOW],
    offset: usize,
    probe: impl Fn(Vector) -> Vector,
) {
    for (passed, bytes) in passed.iter_mut().zip(load_block(window, offset)) {
        *passed = passed.and(probe(bytes));
    }
}
