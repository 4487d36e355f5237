//! Which of the rotated files that no generation accounts for are to be read.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Folder;
use crate::binding::{Binder, Fate, Plan};
use crate::clock::{Nanos, Timers};
use crate::compressed::Measurer;
use crate::decoder::Syntax;
use crate::error::Setback;
use crate::listing::Entry;
use crate::names;

impl Folder {
    /// For a volume that is known to be new: what was rotated before the first look is read too.
    pub fn deny_history(&mut self) {
        self.first_look.get_or_insert(Nanos::MIN);
    }

    /// Where the known generations turn up can change what other files are, so it may plan twice.
    pub(super) fn bind(
        &mut self,
        measurer: &mut Measurer,
        timers: &mut Timers,
    ) -> Result<Plan, Setback> {
        let plan = self.plan(&HashMap::new(), measurer, timers)?;
        let has_new_files = self.trust_proven_folders(&plan);
        let rotated_at = self.rotated_at(&plan);
        if !has_new_files && rotated_at.is_empty() {
            return Ok(plan);
        }
        drop(plan);
        self.plan(&rotated_at, measurer, timers)
    }

    fn plan(
        &self,
        rotated_at: &HashMap<&str, Nanos>,
        measurer: &mut Measurer,
        timers: &mut Timers,
    ) -> Result<Plan, Setback> {
        // File times are coarse. In a tie, a repeat is better than a loss.
        let is_later = |entry: &Entry| {
            let since = entry.key().and_then(|key| rotated_at.get(key));
            since.is_some_and(|&since| entry.stat.modified_at >= since)
        };
        Binder {
            logs: &self.logs,
            entries: &self.listing.entries,
            copies: &self.copies,
            retired: &self.retired,
            syntax: self.syntax(),
            is_history: &|entry| self.is_history(entry) && !is_later(entry),
            grace: self.tail.settings.rotation_grace,
            measurer,
            timers,
        }
        .plan()
    }

    /// Without a first look to go by: for each log that has been rotated since it was saved, the time
    /// of the newest file that holds one of its generations.
    fn rotated_at(&self, plan: &Plan) -> HashMap<&str, Nanos> {
        if self.first_look.is_some() || self.syntax() != Syntax::Plain {
            return HashMap::new();
        }
        let logs = self.logs.keys().zip(&plan.fates);
        logs.filter_map(|(key, fates)| {
            let found = found_in(fates).map(|at| &self.listing.entries[at]);
            let newest = found.max_by_key(|it| (it.is_live(), it.stat.modified_at))?;
            (!newest.is_live()).then_some((key.as_str(), newest.stat.modified_at))
        })
        .collect()
    }

    /// A folder that the glob leaves out is a log's archive once one of its generations lies there.
    /// Returns whether that has made any further file part of a log.
    fn trust_proven_folders(&mut self, plan: &Plan) -> bool {
        let entries = &mut self.listing.entries;
        let (mut proven, mut found) = (HashSet::new(), HashSet::new());
        for (key, fates) in self.logs.keys().zip(&plan.fates) {
            for at in found_in(fates).filter(|&at| entries[at].is_aside()) {
                proven.insert((key.as_str(), Arc::as_ptr(&entries[at].name.directory)));
                found.insert(at);
            }
        }
        let mut has_new_files = false;
        for (at, entry) in entries.iter_mut().enumerate() {
            if let Some(role) = entry.role.as_mut().filter(|it| it.is_aside && it.is_guess)
                && proven.contains(&(role.key.as_str(), Arc::as_ptr(&entry.name.directory)))
            {
                role.is_guess = false;
                has_new_files |= !found.contains(&at);
            }
        }
        has_new_files
    }

    /// Whether a file that no generation accounts for was rotated before we first looked there.
    pub(super) fn is_history(&self, entry: &Entry) -> bool {
        if self.syntax() != Syntax::Plain || entry.is_live() {
            return false;
        } else if let Some(first_look) = self.first_look {
            return entry.stat.modified_at < first_look;
        }
        // What a version that followed each folder apart would have found.
        let name = entry.name.name.as_encoded_bytes();
        let path = entry.name.directory.prefix.clone() + &names::printable(name);
        let is_beside_log = |key| self.logs.contains_key(key) && path.starts_with(key);
        let was_read =
            !entry.is_compressed() || name.ends_with(b".gz") && !self.directory.is_untrusted();
        !(self.is_known && was_read && entry.key().is_some_and(is_beside_log))
    }
}

/// The entries in which these generations were found.
fn found_in(fates: &[Fate]) -> impl Iterator<Item = usize> {
    fates.iter().filter_map(|fate| match fate {
        Fate::Seen(seen) => seen.entry,
        _ => None,
    })
}
