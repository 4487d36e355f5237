//! Holds back files that repeat a followed one, until it shows whether they are copies or twins.

use std::collections::HashSet;

use super::Folder;
use crate::binding::{Newcomer, SeenCopy, Sighting};
use crate::clock::Timers;
use crate::rebinding;

/// A file that keeps growing in step with another is held at most this many `copy_hold`s.
const MAX_COPY_HOLDS: u32 = 6;

impl Folder {
    /// Sets aside the newcomers that look like copies, and returns the others. `truncated` has the
    /// keys of the logs in which a truncation has just been seen.
    pub(super) fn hold_copies(
        &mut self,
        mut newcomers: Vec<Newcomer>,
        truncated: &HashSet<String>,
        timers: &mut Timers,
    ) -> Vec<Newcomer> {
        let mut earlier = std::mem::take(&mut self.copies);
        let hold = self.tail.settings.copy_hold;
        newcomers.retain(
            |Newcomer {
                 sighting, copy_of, ..
             }| {
                let (Some(of), Some(index)) = (copy_of.clone(), sighting.entry) else {
                    return true;
                };
                let (entry, stat) = (&self.listing.entries[index], sighting.stat);
                let (first_seen, handle) = (earlier.remove(&stat.id()))
                    .map_or((timers.now, None), |it| (it.first_seen, it.handle));
                // Under a rotated name it could only ever repeat its log, so it is held for good.
                let own_key = entry.key().filter(|_| entry.is_live());
                let is_own_log = own_key.is_some()
                    && (timers.has_passed(stat.changed_at, hold)
                        || timers.has_passed(first_seen, hold.saturating_mul(MAX_COPY_HOLDS)));
                if !is_own_log {
                    let open = || {
                        let file = own_key.and(sighting.file.as_ref())?;
                        self.tail.handles.hold(file, self.directory.is_untrusted())
                    };
                    let copy = SeenCopy {
                        of,
                        stat,
                        content: sighting.content,
                        first_seen,
                        own_key: own_key.map(String::from),
                        handle: handle.or_else(open),
                    };
                    self.copies.insert(stat.id(), copy);
                }
                is_own_log
            },
        );

        // One that has gone while its original is whole was no copy.
        for (id, twin) in earlier {
            let is_listed = self.listing.entries.iter().any(|it| it.stat.id() == id);
            if let Some(key) = twin
                .own_key
                .filter(|_| !is_listed && !truncated.contains(&twin.of))
            {
                let mut log = self.take_log(&key);
                let sighting = Sighting::unchanged(None, twin.stat, twin.content);
                rebinding::adopt(&mut log, sighting, 0, &[], timers.now).handle = twin.handle;
                self.logs.insert(key, log);
            }
        }
        newcomers
    }
}
