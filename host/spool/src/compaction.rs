//! Copies what waits for long into a file of its own, so that a stuck rule pins no other's bytes,
//! and so that many small extents become one.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use crate::Step;
use crate::blocks::{Appender, Block, EXTENSION};
use crate::durable::sync_folder;
use crate::index::{Extent, Index};
use crate::store::Store;

/// A copy has this extension until it is whole.
pub(crate) const UNFINISHED: &str = "tmp";
const BLOCK_BYTES: u32 = 1 << 20;
/// With more extents than this in the index, long runs of small ones are joined.
const MOST_EXTENTS: usize = if cfg!(test) { 256 } else { 1 << 16 };
const SMALL_EXTENT: u32 = 16 << 10;
const LONG_RUN: usize = 16;

/// True if there may be more to do.
pub(crate) fn compact(store: &Store) -> io::Result<bool> {
    let is_short = store.is_short.swap(false, Relaxed);
    if is_short {
        store.close_head();
    }
    let blocks = choose(&store.index.lock(), store.file_bytes, is_short);
    if blocks.is_empty() {
        return Ok(false);
    }
    let mut copy = Appender::create(&store.folder, UNFINISHED)?;
    let path = copy.path.with_extension(EXTENSION);
    let positions = write(store, &blocks, &mut copy).and_then(|positions| {
        store.faults.check(Step::Compact)?;
        fs::rename(&copy.path, &path)?;
        Ok(positions)
    });
    // If this fails too, the next start removes it.
    let positions = positions.inspect_err(|_| drop(fs::remove_file(&copy.path)))?;
    let is_durable = sync_folder(&store.folder);

    let mut index = store.index.lock();
    let file = index.add_file(path, copy.len, None);
    is_durable?;
    for (block, position) in blocks.into_iter().zip(positions) {
        let extent = Extent {
            offset: block.offset,
            position,
            len: block.len,
            file,
        };
        index.relocate(block.segment, extent);
    }
    Ok(true)
}

fn write(store: &Store, blocks: &[Block], copy: &mut Appender) -> io::Result<Vec<u64>> {
    let (mut bytes, mut last_file) = (Vec::new(), None);
    let write = |block: &Block| {
        bytes.resize(block.len as usize, 0);
        store.read(block.segment, block.offset, &mut bytes, &mut last_file)?;
        copy.append(*block, &bytes, Ok(()))
    };
    let positions = blocks.iter().map(write).collect::<io::Result<_>>()?;
    copy.file.sync_data()?;
    Ok(positions)
}

/// About half a file's worth, which fits in the space that lines leave free.
fn choose(index: &Index, file_bytes: u64, is_short: bool) -> Vec<Block> {
    let (sparse, mut room) = sparse_files(index, file_bytes, is_short);
    let is_crowded = index.extents > MOST_EXTENTS;
    let mut blocks: Vec<Block> = Vec::new();
    if sparse.is_empty() && !is_crowded {
        return blocks;
    }
    for (&segment, layout) in &index.segments {
        let are_small =
            |a: &Extent, b: &Extent| a.len.max(b.len) < SMALL_EXTENT && a.end() == b.offset;
        for run in layout.extents.chunk_by(are_small) {
            let is_joined = is_crowded && run.len() >= LONG_RUN;
            for extent in run {
                if !sparse.contains(&extent.file) {
                    if !is_joined || room == 0 {
                        continue;
                    }
                    room = room.saturating_sub(extent.len.into());
                }
                for offset in (extent.offset..extent.end()).step_by(BLOCK_BYTES as usize) {
                    let len = (extent.end() - offset).min(BLOCK_BYTES.into()) as u32;
                    match blocks.last_mut() {
                        Some(last)
                            if (last.segment, last.offset + u64::from(last.len))
                                == (segment, offset)
                                && last.len + len <= BLOCK_BYTES =>
                        {
                            last.len += len
                        }
                        _ => blocks.push(Block {
                            rule: layout.rule,
                            segment,
                            offset,
                            synced: 0,
                            len,
                        }),
                    }
                }
            }
        }
    }
    blocks
}

/// The files to empty, and the room that is left after them. Unless the disk is short, nothing is
/// copied before the waste exceeds what waits, so that a byte is copied about once at most.
fn sparse_files(index: &Index, file_bytes: u64, is_short: bool) -> (HashSet<u32>, u64) {
    let mut room = file_bytes / 2;
    let files = index.files.iter();
    let mut files: Vec<_> = files
        .filter(|(_, file)| !file.is_growing && file.live > 0)
        .collect();
    let live: u64 = files.iter().map(|(_, file)| file.live).sum();
    let waste = files.iter().map(|(_, file)| file.len).sum::<u64>() - live;
    let mut chosen = HashSet::new();
    if !is_short && waste <= live.max(2 * file_bytes) {
        return (chosen, room);
    }
    files.sort_by_key(|(_, file)| file.live * 256 / file.len);
    for (&number, file) in files {
        let is_sparse = file.live * 8 < file.len * if is_short { 6 } else { 4 };
        // Earlier copies that stayed small go along, so that they do not pile up.
        let is_scrap = !chosen.is_empty() && file.len < file_bytes / 16;
        if (is_sparse || is_scrap) && (chosen.is_empty() || file.live <= room) {
            chosen.insert(number);
            room = room.saturating_sub(file.live);
        }
    }
    (chosen, room)
}
