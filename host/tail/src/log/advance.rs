//! The order in which the generations' bytes enter a log's ledger.

use std::sync::Arc;

use super::Log;
use crate::clock::Timers;
use crate::decoder::Syntax;
use crate::ledger::{Extent, Source};

/// A generation waits at most this many graces for a predecessor that is never quiet.
const MAX_GRACES: u32 = 10;

impl Log {
    /// Appends to the ledger what the generations have gained, as far as its order is certain.
    pub(crate) fn advance(&mut self, is_superseded: bool, timers: &mut Timers) {
        let end = self.ledger.end();
        let grace = self.tail.settings.rotation_grace;
        match self.syntax {
            Syntax::Journal => self.take_entries(timers),
            _ => self.take_lines(timers),
        }
        self.is_forgotten &= self.ledger.end() == end;

        let mut is_quiet = true;
        let is_ending = is_superseded || self.is_removed();
        for generation in &mut self.generations {
            if is_ending || generation.name.is_none() || generation.is_active {
                // Whoever has a file open that was moved out of sight can still write to it.
                let is_hidden = generation.name.is_none() && !generation.is_deleted();
                let wait = match is_hidden {
                    true => self.tail.settings.partial_timeout,
                    false => grace,
                };
                generation.is_active = generation.known.is_live && !is_ending
                    || !timers.has_passed(generation.changed_at, wait);
            }
            is_quiet &= !generation.is_active && !generation.has_untaken();
        }
        // Renaming or compressing a finished run's files does not reopen it.
        self.is_finished = is_ending && (is_quiet || self.is_finished && self.ledger.end() == end);
        self.close_unneeded();
        for generation in self.generations.iter().filter(|g| g.is_deleted()) {
            if let (Some(handle), Some(stat)) = (&generation.handle, generation.stat) {
                handle.charge_as_deleted(stat.disk_bytes);
            }
        }
    }

    fn take_lines(&mut self, timers: &mut Timers) {
        let grace = self.tail.settings.rotation_grace;
        let mut head = self.generations.iter().rposition(|g| g.known.taken > 0);
        if let Some(head) = head {
            self.take_late(head, timers);
            self.take(head, self.generations[head].known.len());
        }
        self.is_waiting = false;
        for next in head.map_or(0, |head| head + 1)..self.generations.len() {
            if self.generations[next].has_untaken() {
                let since = *self.generations[next]
                    .waiting_since
                    .get_or_insert(timers.now);
                // containerd flushes an unfinished line into the old file after the new one exists.
                self.is_waiting = head.map(|head| &self.generations[head]).is_some_and(|old| {
                    !old.is_compressed()
                        && self.ledger.end() > 0
                        && !timers.has_passed(old.changed_at, grace)
                        && !timers.has_passed(since, grace.saturating_mul(MAX_GRACES))
                });
                if self.is_waiting {
                    break;
                }
                head = Some(next);
            }
            self.take(next, self.generations[next].known.len());
        }
    }

    /// Takes whole lines that generations older than `head` have gained.
    fn take_late(&mut self, head: usize, timers: &mut Timers) {
        let settings = Arc::clone(&self.tail.settings);
        for old in 0..head {
            let generation = &self.generations[old];
            let known = generation.known;
            let mut end = known.len();
            if generation.has_untaken()
                && !generation.is_compressed()
                && known.content.last_line_end() != Some(end)
                && !timers.has_passed(generation.changed_at, settings.partial_timeout)
            {
                end = known.content.last_line_end().unwrap_or(0);
            }
            if end <= known.taken {
                self.take(old, known.taken);
                continue;
            }
            if !self.may_switch(timers) {
                return;
            }
            if self.ends_mid_line {
                let newest = &self.generations[head];
                match newest.known.content.last_line_end() {
                    Some(line_end) if line_end > newest.known.taken => self.take(head, line_end),
                    _ if timers.has_passed(newest.changed_at, settings.partial_timeout) => {}
                    _ => return,
                }
            }
            self.take(old, end);
            self.ends_mid_line = false;
            self.switched_at = timers.now;
        }
    }

    /// Takes the entries of journal files, several of which can be written to at once.
    fn take_entries(&mut self, timers: &mut Timers) {
        for index in 0..self.generations.len() {
            let known = self.generations[index].known;
            let last = self
                .ledger
                .extents()
                .next_back()
                .and_then(Extent::generation);
            if known.taken > 0 && known.taken < known.len() && last != Some(known.id) {
                if !self.may_switch(timers) {
                    return;
                }
                self.switched_at = timers.now;
            }
            self.take(index, known.len());
        }
    }

    /// Files that grow side by side add extents, so switch less often as unread ones pile up.
    fn may_switch(&self, timers: &mut Timers) -> bool {
        let unread = self.ledger.extents().filter(|e| e.end > self.released);
        let doublings = (unread.count() / 64).min(20);
        let pause = self
            .tail
            .settings
            .rotation_grace
            .saturating_mul((1 << doublings) - 1);
        timers.now == self.switched_at || timers.has_passed(self.switched_at, pause)
    }

    /// Appends a generation's untaken bytes before `end`, and then the gap that follows them.
    fn take(&mut self, index: usize, end: u64) {
        let known = &mut self.generations[index].known;
        if end > known.taken {
            let (generation, offset) = (known.id, known.taken);
            self.ledger
                .append(Source::File { generation, offset }, end - offset);
            known.taken = end;
            self.ends_mid_line = known.content.last_line_end() != Some(end);
        }
        if known.taken == known.len() && std::mem::take(&mut known.gap_follows) {
            self.append_gap();
        }
    }
}
