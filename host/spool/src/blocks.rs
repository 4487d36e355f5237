//! A data file: blocks, each of which holds some bytes of one segment.
//!
//! All numbers are little-endian. A heading is the rule `u128`, the segment `u64`, the offset in
//! the segment `u64`, the journal's last synced record `u64`, the length `u32`, and a checksum of
//! those `u32`. The checksum is seeded by the file's random name and the heading's position, so
//! that no log text can pass for a heading.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::RuleId;
use crate::durable::private_file;
use crate::frame::take;

pub(crate) const EXTENSION: &str = "data";
const HEADING_BYTES: usize = 48;
const CHECKED_BYTES: usize = HEADING_BYTES - 4;

#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub rule: RuleId,
    pub segment: u64,
    pub offset: u64,
    pub synced: u64,
    pub len: u32,
}

impl Block {
    fn heading(&self, seed: u64) -> [u8; HEADING_BYTES] {
        let mut heading = [0; HEADING_BYTES];
        heading[..16].copy_from_slice(&self.rule.0.to_le_bytes());
        heading[16..24].copy_from_slice(&self.segment.to_le_bytes());
        heading[24..32].copy_from_slice(&self.offset.to_le_bytes());
        heading[32..40].copy_from_slice(&self.synced.to_le_bytes());
        heading[40..44].copy_from_slice(&self.len.to_le_bytes());
        let checksum = xxh3_64_with_seed(&heading[..CHECKED_BYTES], seed) as u32;
        heading[CHECKED_BYTES..].copy_from_slice(&checksum.to_le_bytes());
        heading
    }

    fn parse(heading: &[u8], seed: u64) -> Option<Self> {
        let (mut checked, mut rest) = heading.split_at_checked(CHECKED_BYTES)?;
        (u32::from_le_bytes(take(&mut rest)?) == xxh3_64_with_seed(checked, seed) as u32)
            .then_some(())?;
        let block = Self {
            rule: RuleId(u128::from_le_bytes(take(&mut checked)?)),
            segment: u64::from_le_bytes(take(&mut checked)?),
            offset: u64::from_le_bytes(take(&mut checked)?),
            synced: u64::from_le_bytes(take(&mut checked)?),
            len: u32::from_le_bytes(take(&mut checked)?),
        };
        // A long search through damage can meet a checksum that fits by chance.
        let is_plausible = [block.segment, block.offset, block.synced]
            .iter()
            .all(|&number| number < 1 << 48);
        (is_plausible && block.len > 0).then_some(block)
    }
}

/// A data file that is being written.
pub(crate) struct Appender {
    pub path: PathBuf,
    pub file: Arc<File>,
    pub len: u64,
    seed: u64,
}

impl Appender {
    pub fn create(folder: &Path, extension: &str) -> io::Result<Self> {
        let seed = RandomState::new().hash_one(());
        let path = folder.join(format!("{seed:016x}.{extension}"));
        let file = Arc::new(private_file().create_new(true).open(&path)?);
        Ok(Self {
            path,
            file,
            len: 0,
            seed,
        })
    }

    /// Gives the position of the block's bytes. After an error the file is as it was.
    pub fn append(&mut self, block: Block, bytes: &[u8], fault: io::Result<()>) -> io::Result<u64> {
        let heading = block.heading(self.seed ^ self.len);
        let bytes = &bytes[..if fault.is_ok() {
            bytes.len()
        } else {
            bytes.len() / 2
        }];
        let mut rest = &mut [IoSlice::new(&heading), IoSlice::new(bytes)][..];
        let mut end = self.len;
        while !rest.is_empty() {
            match rustix::io::retry_on_intr(|| rustix::io::pwritev(&self.file, rest, end)) {
                Ok(written @ 1..) => {
                    IoSlice::advance_slices(&mut rest, written);
                    end += written as u64;
                }
                failed => {
                    // Gives the space back. If it stays, the next block overwrites it.
                    let _ = self.file.set_len(self.len);
                    return Err(failed.map_or_else(Into::into, |_| io::ErrorKind::WriteZero.into()));
                }
            }
        }
        fault?;
        Ok(std::mem::replace(&mut self.len, end) + HEADING_BYTES as u64)
    }
}

/// Visits each whole block with the position of its bytes, stepping over whatever is damaged.
pub(crate) fn scan(path: &Path, len: u64, mut visit: impl FnMut(Block, u64)) -> io::Result<()> {
    let name = path.file_stem().and_then(|stem| stem.to_str());
    let seed = u64::from_str_radix(name.unwrap_or_default(), 16).unwrap_or(0);
    let file = File::open(path)?;
    let (mut window, mut window_start) = (Vec::new(), 0);
    let mut at = 0;
    while at + HEADING_BYTES as u64 <= len {
        if at + HEADING_BYTES as u64 > window_start + window.len() as u64 {
            window.resize((len - at).min(4 << 10) as usize, 0);
            file.read_exact_at(&mut window, at)?;
            window_start = at;
        }
        let position = at + HEADING_BYTES as u64;
        match Block::parse(&window[(at - window_start) as usize..], seed ^ at) {
            // What a cut file still holds of its last block is worth having.
            Some(block) => {
                at = position + u64::from(block.len);
                let len = u64::from(block.len).min(len - position) as u32;
                visit(Block { len, ..block }, position);
            }
            None => at += 1,
        }
    }
    Ok(())
}
