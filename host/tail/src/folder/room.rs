//! Makes room in a crowded volume or glob: files that are drained and idle give up their place.

use std::time::Duration;

use super::Folder;
use crate::clock::Timers;
use crate::content::Content;
use crate::notice::Reason;

/// Readers may have drained some files by then.
const RETRY_WHEN_FULL: Duration = Duration::from_millis(250);

impl Folder {
    /// After a new listing: names the files that have no room, retires those that are history, and
    /// forgets the retired ones that are gone or followed again.
    pub(super) fn sort_out_waiting(&mut self) {
        let (Ok(layout), false) = (&self.layout, self.listing.is_reported) else {
            return;
        };
        let mut kept = std::mem::take(&mut self.listing.retired);
        for entry in std::mem::take(&mut self.listing.waiting) {
            kept.insert(entry.stat.inode);
            if self.is_history(&entry) {
                self.retired
                    .add(&entry.stat, Content::new(0, &[], &[]).print);
            } else {
                let reason = Reason::TooManyFiles(layout.caps().files);
                self.listing.notices.push(reason.at(entry.name.path()));
                self.listing.waiting_count += 1;
            }
        }
        self.retired.retain(|inode| kept.contains(&inode));
    }

    pub(super) fn make_room(&mut self, cap: usize, timers: &mut Timers) {
        let (waiting, followed) = (self.listing.waiting_count, self.listing.entries.len());
        if waiting == 0 && followed <= cap * 3 / 2 {
            return;
        }
        let mut files = Vec::new();
        for (key, log) in &self.logs {
            let named = log.generations.iter().filter(|it| it.name.is_some());
            files.extend(named.filter_map(|it| Some((it.stat?, key.clone(), it.known.id))));
        }
        files.sort_by_key(|(stat, ..)| stat.modified_at.min(stat.changed_at));
        // The newest keep their place, though they may be idle for now.
        let spare = files.len().saturating_sub(cap / 2);
        files.truncate(spare.min((waiting + followed).saturating_sub(cap)));
        let idle = self.tail.settings.copy_hold;
        for (stat, key, id) in files {
            if timers.has_passed(stat.modified_at.min(stat.changed_at), idle)
                && let Some(log) = self.logs.get_mut(&key)
            {
                if let Some(print) = log.retire(id) {
                    self.retired.add(&stat, print);
                    self.listed_at = 0;
                }
                if log.generations.is_empty() {
                    self.logs.remove(&key);
                }
                timers.wake_in(if self.listed_at == 0 {
                    Duration::ZERO
                } else {
                    RETRY_WHEN_FULL
                });
            }
        }
    }
}
