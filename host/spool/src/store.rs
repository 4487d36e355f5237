//! The data files that all segments share. New blocks go to the end of one of them, the head.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::blocks::{Appender, Block, EXTENSION};
use crate::durable::{ignore_missing, sync_folder};
use crate::index::{Extent, Index};
use crate::{Faults, RuleId, Step};

const FILE_BYTES: u64 = 16 << 20;
const HEADROOM_BYTES: u64 = 16 << 20;
/// A segment's record once it has a name: in two checkpoints with their reserves, and the journal.
const SEGMENT_HEADROOM_BYTES: u64 = 4 << 10;
/// Bytes that may be written between two looks at the disk's free space.
const UNCHECKED_BYTES: u64 = 1 << 20;

pub(crate) struct Store {
    pub folder: PathBuf,
    pub faults: Faults,
    /// The size at which the head is closed.
    pub file_bytes: u64,
    /// Locked before `index`.
    head: Mutex<Head>,
    pub index: Mutex<Index>,
    /// The journal's last synced record, which each block repeats.
    pub synced: AtomicU64,
    /// An append has found the disk full since the last compaction.
    pub is_short: AtomicBool,
}

#[derive(Default)]
struct Head {
    /// With its number in the index.
    file: Option<(u32, Appender)>,
    unsynced: Vec<Arc<File>>,
    has_unsynced_name: bool,
    unchecked_bytes: u64,
}

impl Store {
    pub fn new(folder: PathBuf, faults: Faults) -> Self {
        let disk = rustix::fs::statvfs(&folder)
            .map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        Self {
            file_bytes: if disk == 0 {
                FILE_BYTES
            } else {
                FILE_BYTES.min(disk / 16)
            },
            folder,
            faults,
            head: Mutex::default(),
            index: Mutex::default(),
            synced: AtomicU64::new(0),
            is_short: AtomicBool::new(false),
        }
    }

    /// Adds bytes to the end of a segment. After an error nothing has changed.
    pub fn append(&self, rule: RuleId, segment: u64, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let len = u32::try_from(bytes.len())
            .map_err(|_| io::Error::other("a batch's output exceeds 4 GiB"))?;
        let block = Block {
            rule,
            segment,
            offset,
            synced: self.synced.load(Relaxed),
            len,
        };
        self.append_block(&mut self.head.lock(), block, bytes)
            .inspect_err(|_| self.is_short.store(true, Relaxed))
    }

    fn append_block(&self, head: &mut Head, block: Block, bytes: &[u8]) -> io::Result<()> {
        let cost = u64::from(block.len) + SEGMENT_HEADROOM_BYTES * u64::from(block.offset == 0);
        if head.unchecked_bytes < cost {
            let disk = rustix::fs::statvfs(&self.folder)?;
            let [total, free] =
                [disk.f_blocks, disk.f_bavail].map(|blocks| blocks.saturating_mul(disk.f_frsize));
            let room = room_for_lines(total, free, self.index.lock().total.segments());
            if room < cost {
                return Err(rustix::io::Errno::NOSPC.into());
            }
            head.unchecked_bytes = room.min(cost + UNCHECKED_BYTES);
        }
        head.unchecked_bytes -= cost;
        let (file, appender) = match &mut head.file {
            Some(file) => file,
            none => {
                self.faults.check(Step::CreateDataFile)?;
                let new = Appender::create(&self.folder, EXTENSION)?;
                head.has_unsynced_name = true;
                let number = self
                    .index
                    .lock()
                    .add_file(new.path.clone(), 0, Some(&new.file));
                none.insert((number, new))
            }
        };
        let extent = Extent {
            offset: block.offset,
            position: appender.append(block, bytes, self.faults.check(Step::Append))?,
            len: block.len,
            file: *file,
        };
        if !head
            .unsynced
            .iter()
            .any(|file| Arc::ptr_eq(file, &appender.file))
        {
            head.unsynced.push(appender.file.clone());
        }
        let mut index = self.index.lock();
        index.place(block.rule, block.segment, extent);
        index.grow(block.segment, extent.end());
        if appender.len >= self.file_bytes {
            head.close(&mut index);
        }
        Ok(())
    }

    /// Lets the head be deleted or compacted like any other file.
    pub fn close_head(&self) {
        self.head.lock().close(&mut self.index.lock());
    }

    /// Makes every block so far durable, and holds up no append meanwhile.
    pub fn sync(&self) -> io::Result<()> {
        let mut head = self.head.lock();
        let files = std::mem::take(&mut head.unsynced);
        let has_new_name = std::mem::take(&mut head.has_unsynced_name);
        head.unchecked_bytes = 0;
        drop(head);
        let sync = |file: &Arc<File>| {
            self.faults
                .check(Step::SyncData)
                .and_then(|()| file.sync_data())
        };
        let mut outcome = files.iter().try_for_each(sync);
        if has_new_name {
            outcome = outcome.and_then(|()| sync_folder(&self.folder));
        }
        if outcome.is_err() {
            let mut head = self.head.lock();
            head.unsynced
                .retain(|new| !files.iter().any(|old| Arc::ptr_eq(old, new)));
            head.unsynced.extend(files);
            head.has_unsynced_name |= has_new_name;
        }
        outcome
    }

    /// Fills `buffer` from a segment. What is missing reads as zeros, which no checksum fits.
    /// `last_file` keeps the file open for the next call.
    pub fn read(
        &self,
        segment: u64,
        mut offset: u64,
        mut buffer: &mut [u8],
        last_file: &mut Option<Arc<File>>,
    ) -> io::Result<()> {
        while !buffer.is_empty() {
            let found = self.index.lock().find(segment, offset)?;
            let most = |len: u64| len.min(buffer.len() as u64) as usize;
            let (read, missing) = match found {
                None => (0, buffer.len()),
                Some((extent, _)) if extent.offset > offset => (0, most(extent.offset - offset)),
                Some((extent, None)) => (0, most(extent.end() - offset)),
                Some((extent, Some(file))) => {
                    let (len, position) = (
                        most(extent.end() - offset),
                        extent.position + (offset - extent.offset),
                    );
                    match last_file
                        .insert(file)
                        .read_at(&mut buffer[..len], position)?
                    {
                        0 => (0, len),
                        read => (read, 0),
                    }
                }
            };
            buffer[..missing].fill(0);
            offset += (read + missing) as u64;
            buffer = &mut buffer[read + missing..];
        }
        Ok(())
    }

    pub fn unused_files(&self) -> Vec<u32> {
        let index = self.index.lock();
        let unused = index
            .files
            .iter()
            .filter(|(_, file)| file.live == 0 && !file.is_growing);
        unused.map(|(&number, _)| number).collect()
    }

    pub fn remove_files(&self, numbers: Vec<u32>) -> io::Result<()> {
        for number in numbers {
            self.faults.check(Step::RemoveDataFile)?;
            let path = self
                .index
                .lock()
                .files
                .get(&number)
                .map(|file| file.path.clone());
            ignore_missing(path.map_or(Ok(()), fs::remove_file))?;
            self.index.lock().files.remove(&number);
        }
        Ok(())
    }
}

impl Head {
    fn close(&mut self, index: &mut Index) {
        if let Some(file) = self
            .file
            .take()
            .and_then(|(number, _)| index.files.get_mut(&number))
        {
            file.is_growing = false;
        }
    }
}

/// Lines leave the disk only through commits and compactions, so they must never take the space
/// that those need. A file system that reports no size always has room.
pub(crate) fn room_for_lines(total: u64, free: u64, segments: u64) -> u64 {
    match total {
        0 => u64::MAX,
        _ => free.saturating_sub(HEADROOM_BYTES.min(total / 8) + segments * SEGMENT_HEADROOM_BYTES),
    }
}
