//! Files that were read to their end and gave up their place in a crowded volume or glob.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::clock::Nanos;
use crate::content::Fingerprint;
use crate::directory::Stat;

/// The inode, size and modification time, and then the fingerprint. Part of the state format.
type File = (u64, u64, Nanos, [u64; 3]);

/// It holds only files that are still listed, so the cap on a listing bounds it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Retired(BTreeSet<File>);

impl Retired {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, stat: &Stat, Fingerprint { len, head, tail }: Fingerprint) {
        (self.0).insert((stat.inode, stat.len, stat.modified_at, [len, head, tail]));
    }

    pub fn add_all(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    /// Whether this file is retired, and has not changed since.
    pub fn has(&self, stat: &Stat) -> bool {
        self.with(stat.inode)
            .any(|file| (file.1, file.2) == (stat.len, stat.modified_at))
    }

    /// What was read of files with this inode.
    pub fn prints(&self, inode: u64) -> impl Iterator<Item = Fingerprint> {
        self.with(inode)
            .map(|&(.., [len, head, tail])| Fingerprint { len, head, tail })
    }

    pub fn has_content(&self, Fingerprint { len, head, tail }: Fingerprint) -> bool {
        self.0.iter().any(|file| file.3 == [len, head, tail])
    }

    pub fn retain(&mut self, keeps: impl Fn(u64) -> bool) {
        self.0.retain(|file| keeps(file.0));
    }

    fn with(&self, inode: u64) -> impl Iterator<Item = &File> {
        let later = self.0.range((inode, 0, Nanos::MIN, [0; 3])..);
        later.take_while(move |file| file.0 == inode)
    }
}
