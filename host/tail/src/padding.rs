//! Finds where the text ends in a file that is filled up with NULs and written in place.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::decoder::leading_nuls;

const BLOCK: u64 = 4096;
/// This much padding is read through. More is bisected, which takes the text to have no holes.
const MAX_SCAN_BYTES: u64 = 256 << 10;
const MAX_EXTENTS: usize = 256;

/// The offset of the NULs that run to `size`.
pub(crate) fn start(file: &File, size: u64) -> io::Result<u64> {
    let mut budget = MAX_SCAN_BYTES;
    for (mut low, mut high) in extents(file, size).into_iter().rev() {
        while low < high {
            let from = match budget.checked_sub(BLOCK) {
                Some(left) => {
                    budget = left;
                    high.saturating_sub(BLOCK).max(low)
                }
                None => low + (high - low) / 2,
            };
            let to = high.min(from + BLOCK);
            match text_end(file, from, to)? {
                None => high = from,
                Some(end) if to == high => return Ok(end),
                // The last byte of text stays in the range, so this extent gives the answer.
                Some(end) => low = end - 1,
            }
        }
    }
    Ok(0)
}

/// Whether the block at `offset` holds nothing but NULs.
pub(crate) fn is_at(file: &File, offset: u64, size: u64) -> io::Result<bool> {
    Ok(text_end(file, offset, size.clamp(offset, offset + BLOCK))?.is_none())
}

/// The parts of the file that are no holes.
fn extents(file: &File, size: u64) -> Vec<(u64, u64)> {
    let (mut extents, mut at) = (Vec::new(), 0);
    while at < size {
        let start = match seek(file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => break,
            found => found.unwrap_or(at),
        };
        let end = seek(file, SeekFrom::Hole(start)).ok();
        let end = end.filter(|&end| end > at && extents.len() < MAX_EXTENTS);
        at = end.map_or(size, |end| end.min(size));
        extents.push((start, at));
    }
    extents
}

/// The offset after the last byte in `from..to` that is not NUL.
fn text_end(file: &File, from: u64, to: u64) -> io::Result<Option<u64>> {
    let mut buffer = [0; BLOCK as usize];
    let block = &mut buffer[..(to - from) as usize];
    file.read_exact_at(block, from)?;
    if leading_nuls(block) == block.len() {
        return Ok(None);
    }
    let last = block.iter().rposition(|&byte| byte != 0);
    Ok(last.map(|last| from + last as u64 + 1))
}
