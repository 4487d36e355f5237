//! Says once what a place leaves out.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::Folder;
use crate::listing::Entry;
use crate::notice::{Notice, Reason};

impl Folder {
    /// Tells each log its newest rotated file that cannot be read.
    pub(super) fn note_unreadable(&mut self, too_large: &[Entry]) {
        let mut files = Vec::from_iter(self.listing.unreadable.iter().chain(too_large));
        files.sort_by_key(|entry| entry.stat.modified_at);
        let newest: HashMap<_, _> = files.into_iter().map(|it| (it.key(), it)).collect();
        for (key, log) in &mut self.logs {
            log.unreadable_file = newest.get(&Some(key.as_str())).map(|it| it.name.path());
        }
    }

    /// Adds the notices of the listing and the logs, and keeps those that were not given last time.
    pub(super) fn keep_new(&mut self, mut notices: Vec<Notice>) -> Vec<Notice> {
        let generations = self.logs.values().flat_map(|log| &log.generations);
        notices.extend(
            generations
                .filter_map(|it| Some(Reason::Misread(it.flaw?).at(it.name.as_ref()?.path()))),
        );
        keep_new(&mut notices, &mut self.noticed[1]);
        if !std::mem::replace(&mut self.listing.is_reported, true) {
            let mut listed = std::mem::take(&mut self.listing.notices);
            keep_new(&mut listed, &mut self.noticed[0]);
            notices.append(&mut listed);
        }
        notices
    }
}

/// A tenant can cause thousands, so only their hashes are remembered.
fn keep_new(notices: &mut Vec<Notice>, hashes: &mut Vec<u64>) {
    let hash = |notice: &Notice| BuildHasherDefault::<DefaultHasher>::default().hash_one(notice);
    let earlier = std::mem::replace(hashes, notices.iter().map(hash).collect());
    hashes.sort_unstable();
    notices.retain(|notice| earlier.binary_search(&hash(notice)).is_err());
}
