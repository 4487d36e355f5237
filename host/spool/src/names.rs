//! The object names that this node has used lately.
//!
//! The file is a ring of little-endian `u64` hashes in which a zero follows the newest. Damage
//! only makes it forget, and the destination's own check still stands behind it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::durable::private_file;
use crate::{Faults, Step};

const CAPACITY: usize = 1 << 15;

pub struct UsedNames {
    path: PathBuf,
    faults: Faults,
    ring: Mutex<Ring>,
}

struct Ring {
    hashes: Vec<u64>,
    known: HashSet<u64>,
    next: usize,
    /// The file, while it has claims that are not synced.
    unsynced: Option<File>,
}

impl UsedNames {
    pub(crate) fn open(path: PathBuf, faults: Faults) -> Self {
        let bytes = fs::read(&path).unwrap_or_default();
        let hashes: Vec<u64> = bytes
            .as_chunks()
            .0
            .iter()
            .take(CAPACITY)
            .copied()
            .map(u64::from_le_bytes)
            .collect();
        let next = hashes
            .iter()
            .position(|&hash| hash == 0)
            .unwrap_or(hashes.len())
            % CAPACITY;
        let known = hashes.iter().copied().collect();
        Self {
            path,
            faults,
            ring: Mutex::new(Ring {
                hashes,
                known,
                next,
                unsynced: None,
            }),
        }
    }

    /// True if `name` was free and is now taken, durably so after the next commit. An error
    /// counts as not free.
    pub fn claim(&self, name: &str) -> bool {
        self.try_claim(xxh3_64(name.as_bytes()).max(1))
            .unwrap_or(false)
    }

    fn try_claim(&self, hash: u64) -> io::Result<bool> {
        self.faults.check(Step::ClaimName)?;
        let mut ring = self.ring.lock();
        if ring.known.contains(&hash) {
            return Ok(false);
        }
        let file = private_file().create(true).open(&self.path)?;
        let (at, next) = (ring.next, (ring.next + 1) % CAPACITY);
        for (index, value) in [(at, hash), (next, 0)] {
            file.write_all_at(&value.to_le_bytes(), (index * size_of::<u64>()) as u64)?;
            ring.set(index, value);
        }
        (ring.next, ring.unsynced) = (next, Some(file));
        Ok(true)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        let unsynced = self.ring.lock().unsynced.take();
        unsynced.map_or(Ok(()), |file| file.sync_data())
    }
}

impl Ring {
    fn set(&mut self, index: usize, hash: u64) {
        if self.hashes.len() <= index {
            self.hashes.resize(index + 1, 0);
        }
        self.known
            .remove(&std::mem::replace(&mut self.hashes[index], hash));
        self.known.insert(hash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_forgets_only_its_oldest_names() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("names");
        let nearly_full: Vec<u8> = (1..CAPACITY as u64)
            .chain([0])
            .flat_map(u64::to_le_bytes)
            .collect();
        fs::write(&path, nearly_full).unwrap();
        let names = UsedNames::open(path.clone(), Faults::default());
        assert!(names.claim("a") && names.claim("b") && !names.claim("a"));

        let names = UsedNames::open(path.clone(), Faults::default());
        assert!(!names.claim("a") && !names.claim("b"));
        assert!(!names.try_claim(3).unwrap());
        assert!(names.try_claim(2).unwrap());
        assert_eq!(fs::metadata(path).unwrap().len(), CAPACITY as u64 * 8);
    }
}
