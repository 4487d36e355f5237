//! Judges by its content a file that no generation's inode leads to. It is a generation that has
//! moved, a copy of one, or new.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::{Binder, Fate, Newcomer, Plan, Sighting, is_vague, sight};
use crate::batch::LossReason;
use crate::compressed;
use crate::content::{Content, Fingerprint, WINDOW, window};
use crate::decoder::Syntax;
use crate::directory::{Stat, born_at};
use crate::error::Setback;
use crate::generation::Generation;
use crate::listing::Entry;
use crate::log::Log;
use crate::notice::Reason;
use crate::record;
use crate::text::Flaw;

#[derive(PartialEq)]
pub(super) enum Placed {
    Now,
    /// It holds only the start of a generation, of which another file may hold all.
    Later,
}

impl<'a> Binder<'a> {
    /// Every generation that has content, with its log's key and its fate so far.
    fn generations<'p>(
        &self,
        plan: &'p mut Plan,
    ) -> impl Iterator<Item = (&'a str, &'a Generation, &'p mut Fate)> + use<'a, 'p> {
        let logs = self.logs.iter().zip(&mut plan.fates);
        logs.flat_map(|((key, log), fates): ((&'a String, &'a Log), _)| {
            let generations = log.generations.iter().zip(fates);
            generations.map(move |(generation, fate)| (key.as_str(), generation, fate))
        })
        .filter(
            |(_, generation, fate): &(_, &Generation, &mut Fate)| match fate {
                Fate::Seen(seen) => seen.content.print.len > 0,
                _ => generation.known.len() > 0,
            },
        )
    }

    pub(super) fn place_plain(
        &self,
        index: usize,
        file: &Arc<File>,
        is_last_try: bool,
        plan: &mut Plan,
    ) -> io::Result<Placed> {
        let entry = &self.entries[index];
        let mut seen = sight(Some(index), file, self.syntax)?;
        let print = seen.content.print;
        let mut short_copy_of = None;
        for (key, generation, fate) in self.generations(plan).filter(|_| print.len > 0) {
            let known = generation.known;
            let is_own = entry.belongs_to(key);
            let is_rotated_form = is_own && !entry.is_live();
            let is_it = match fate {
                Fate::Gone(reason) => {
                    let is_copy = *reason == LossReason::Truncated
                        && known.inode != entry.stat.inode
                        && !self.is_successor(entry, key)
                        && (is_own || entry.is_log());
                    // A live file is the old one moved only if we did not see the old one go.
                    let is_moved = is_own
                        && match self.syntax {
                            Syntax::Container => generation.stat.is_none() || is_vague(generation),
                            _ => generation.stat.is_none() || known.is_live,
                        };
                    let is_it = (is_copy || is_moved || is_rotated_form)
                        && known.content.print.matches(file)?;
                    // The original may have grown between the copy and the truncation.
                    if !is_it && is_copy && print.len < known.len() {
                        let was_compared = match self.copies.get(&entry.stat.id()) {
                            Some(copy) if copy.of == key => copy.content.print.matches(file)?,
                            _ => false,
                        };
                        if was_compared
                            || generation.starts_like(seen.head.as_deref())
                            || known.content.print.head_matches(file)?
                        {
                            short_copy_of = Some((fate, was_compared));
                        }
                        continue;
                    }
                    is_it
                }
                // It was rotated by copying and deleting, or saved anew.
                Fate::Seen(held) if held.entry.is_none() && is_own => {
                    (is_rotated_form
                        || self.syntax == Syntax::Plain && may_replace(generation, held, &seen))
                        && held.content.print.matches(file)?
                }
                _ => false,
            };
            if is_it {
                *fate = Fate::Seen(seen);
                return Ok(Placed::Now);
            }
        }
        if let Some((fate, was_compared)) = short_copy_of {
            if !is_last_try {
                return Ok(Placed::Later);
            }
            seen.gap_follows = !was_compared;
            *fate = Fate::Seen(seen);
            return Ok(Placed::Now);
        }
        if seen.flaw == Some(Flaw::NotText) && !entry.name.directory.is_untrusted() {
            plan.notices.push(Reason::NotText.at(entry.name.path()));
            return Ok(Placed::Now);
        }
        let mut head = [0; 64];
        let head = &mut head[..window(print.len).min(64)];
        file.read_exact_at(head, 0)?;
        let mut taken = 0;
        for print in self.retired.prints(entry.stat.inode) {
            if print.len <= seen.content.print.len && print.matches(file)? {
                taken = taken.max(print.len);
            }
        }
        self.add_newcomer(seen, head, taken, plan)
    }

    pub(super) fn place_compressed(
        &mut self,
        index: usize,
        file: &Arc<File>,
        is_last_try: bool,
        plan: &mut Plan,
    ) -> io::Result<Placed> {
        let entry = &self.entries[index];
        let is_plain = self.syntax == Syntax::Plain;
        let stat = Stat::of(file)?;
        let head = compressed::head(file)?;
        let trailer_len = u64::from(compressed::trailer_len(file, stat.len)?);
        let sighting = |content, gap_follows| Sighting {
            gap_follows,
            head: Some(head.as_slice().into()),
            ..Sighting::unchanged(Some(index), stat, content)
        };

        let mut candidates: Vec<(Content, bool, &Generation, &mut Fate)> = Vec::new();
        let mut may_be_copy = false;
        for (key, generation, fate) in self.generations(plan) {
            let content = match fate {
                Fate::Seen(seen) if seen.entry.is_none() => seen.content,
                Fate::Seen(seen) => {
                    may_be_copy |= seen.content.print.starts(&head);
                    continue;
                }
                Fate::Gone(_) => generation.known.content,
                _ => continue,
            };
            let is_own = entry.belongs_to(key);
            if (is_own || is_plain)
                && (content.print.starts(&head) || generation.starts_like(Some(&head)))
            {
                candidates.push((content, is_own, generation, fate));
            }
        }
        // A container's files start with a time, so no two start alike. Plain ones can, and a live
        // one may have been truncated and written again.
        if let [(content, true, generation, fate)] = candidates.as_mut_slice()
            && !(is_plain && generation.known.is_live)
            && (content.print.len == trailer_len
                || generation.known.compressed_len == Some(stat.len))
        {
            **fate = Fate::Seen(sighting(*content, false));
            return Ok(Placed::Now);
        }
        if candidates.is_empty() && (self.is_history)(entry) {
            let len = trailer_len.max(head.len() as u64);
            return self.add_newcomer(
                sighting(Content::new(len, &head, b"\n"), false),
                &head,
                0,
                plan,
            );
        }
        // It may still be in the making, and nothing depends on it yet.
        let (grace, is_needed) = (self.grace, !candidates.is_empty());
        if !is_needed
            && (!entry.is_log()
                || is_plain && may_be_copy && !self.timers.has_passed(stat.changed_at, grace))
        {
            return Ok(Placed::Now);
        }

        let prints = candidates
            .iter()
            .map(|(content, ..)| content.print)
            .collect();
        let is_untrusted = entry.name.directory.is_untrusted();
        let measured = self
            .measurer
            .measure((file, &stat), &head, prints, is_untrusted)?;
        let measured = match measured {
            Some(measured) => measured,
            None if !is_needed && !self.timers.has_passed(stat.changed_at, grace) => {
                return Ok(Placed::Now);
            }
            // Nothing may be given up before it is known.
            None => return Err(io::ErrorKind::UnexpectedEof.into()),
        };
        if measured.is_too_large {
            plan.too_large.push(index);
            return Ok(Placed::Now);
        }
        let whole = candidates
            .iter()
            .position(|it| Some(it.0.print) == measured.matched);
        // The original may have grown between the copy and the truncation.
        let is_remnant = |(content, is_own, _, fate): &(Content, bool, _, &mut Fate)| {
            *is_own
                && content.print.len > measured.content.print.len
                && (measured.is_damaged || matches!(fate, Fate::Gone(LossReason::Truncated)))
        };
        if let Some(found) = whole.or_else(|| candidates.iter().position(is_remnant)) {
            if whole.is_none() && !is_last_try {
                return Ok(Placed::Later);
            }
            let gap_follows = measured.is_damaged || whole.is_none();
            *candidates[found].3 = Fate::Seen(sighting(measured.content, gap_follows));
            return Ok(Placed::Now);
        }
        if is_plain && measured.is_damaged && !self.timers.has_passed(stat.changed_at, grace) {
            return Ok(Placed::Now);
        }
        let print = measured.content.print;
        let taken = if self.retired.has_content(print) {
            print.len
        } else {
            0
        };
        self.add_newcomer(
            sighting(measured.content, measured.is_damaged),
            &head,
            taken,
            plan,
        )
    }

    /// `taken` is how much of it was read before it was retired.
    fn add_newcomer(
        &self,
        sighting: Sighting,
        head: &[u8],
        taken: u64,
        plan: &mut Plan,
    ) -> io::Result<Placed> {
        let Some(entry) = sighting.entry.map(|index| &self.entries[index]) else {
            return Ok(Placed::Now);
        };
        let (is_plain, len) = (self.syntax == Syntax::Plain, sighting.content.print.len);
        // An empty file under a rotated name may be about to become a copy.
        if !entry.is_log() || is_plain && len == 0 && !entry.is_live() && !sighting.gap_follows {
            return Ok(Placed::Now);
        }
        let is_history = (self.is_history)(entry);
        let mut copy_of = None;
        if is_plain && len > 0 && taken == 0 && !is_history {
            for (key, _, fate) in self.generations(plan) {
                let Fate::Seen(original) = fate else { continue };
                let Some(other) = original.entry.map(|at| &self.entries[at]) else {
                    continue;
                };
                // Rotated files that lie side by side may well be alike.
                let may_be_copy = match entry.is_live() {
                    true => other.is_live() && !self.is_successor(entry, key),
                    false => {
                        entry.belongs_to(key)
                            && (other.is_live()
                                || entry.is_elsewhere()
                                || entry.is_compressed() && !other.is_compressed())
                    }
                };
                if may_be_copy && self.repeats(&sighting, original)? {
                    copy_of = Some(key.to_owned());
                    break;
                }
            }
        }
        plan.needs_second_listing = true;
        plan.newcomers.push(Newcomer {
            sighting,
            first_time: record::first_time(head),
            copy_of,
            taken: if is_history { len } else { taken },
        });
        Ok(Placed::Now)
    }

    /// A file that was empty at the last look, and is deleted now, may have been a copy in the
    /// meantime. It was one if it holds what has been truncated from another log.
    pub(super) fn end_passing_copies(&self, plan: &mut Plan) -> io::Result<()> {
        let truncated = self
            .generations(plan)
            .filter(|it| matches!(it.2, Fate::Gone(LossReason::Truncated)));
        let truncated = Vec::from_iter(truncated.map(|(key, generation, _)| (key, generation)));
        for (key, generation, fate) in self.generations(plan).filter(|_| !truncated.is_empty()) {
            let Fate::Seen(Sighting {
                entry: None,
                file: Some(file),
                head,
                ..
            }) = fate
            else {
                continue;
            };
            let mut is_copy = false;
            for (_, original) in truncated
                .iter()
                .filter(|(of, _)| *of != key && generation.known.len() == 0)
            {
                is_copy |= original.starts_like(head.as_deref())
                    || original.known.content.print.matches(file)?;
            }
            if is_copy {
                *fate = Fate::Ended;
            }
        }
        Ok(())
    }

    fn has_lines(&self, key: &str) -> bool {
        self.logs.get(key).is_some_and(|log| log.ledger.end() > 0)
    }

    /// The next file of a log may well start like its last one or like another log's, and is no copy
    /// of the log `of`. Only a name that copies get too leaves that open.
    fn is_successor(&self, entry: &Entry, of: &str) -> bool {
        let key = entry.key().filter(|_| entry.is_live());
        key.is_some_and(|key| self.has_lines(key) && (key == of || !entry.is_stamped()))
    }

    /// A file can be written and copied between two refreshes, so that both are new.
    pub(super) fn find_copies_of_newcomers(
        &self,
        newcomers: &mut [Newcomer],
    ) -> Result<(), Setback> {
        let named = |(index, new): (usize, &Newcomer)| {
            let entry = &self.entries[new.sighting.entry?];
            let is_open =
                new.copy_of.is_none() && new.taken == 0 && new.sighting.content.print.len > 0;
            let key = entry.key().filter(|_| is_open)?;
            Some((
                index,
                entry,
                key,
                (
                    !entry.is_stamped(),
                    self.logs.contains_key(key),
                    self.has_lines(key),
                ),
            ))
        };
        let all: Vec<_> = newcomers.iter().enumerate().filter_map(named).collect();
        for &(index, entry, key, standing) in &all {
            for &(other, original, of, others_standing) in &all {
                // Of two live names, only one that was there before can be told for the original.
                let may_be_copy = match entry.is_live() {
                    true => others_standing > standing,
                    false => of == key,
                };
                let repeats =
                    || self.repeats(&newcomers[index].sighting, &newcomers[other].sighting);
                if may_be_copy
                    && original.is_live()
                    && repeats().map_err(|cause| entry.name.setback(cause))?
                {
                    newcomers[index].copy_of = Some(of.into());
                    break;
                }
            }
        }
        Ok(())
    }

    /// Whether the content of `copy` is the start of `original`'s.
    fn repeats(&self, copy: &Sighting, original: &Sighting) -> io::Result<bool> {
        let (print, other): (Fingerprint, _) = (copy.content.print, original.content.print);
        let differs = match (&copy.head, &original.head) {
            (Some(head), Some(other)) => !head.starts_with(other) && !other.starts_with(head),
            _ => window(print.len) == window(other.len) && print.head != other.head,
        };
        let Some(entry) = original
            .entry
            .map(|index| &self.entries[index])
            .filter(|_| !differs)
        else {
            return Ok(false);
        };
        let file = match &original.file {
            _ if entry.is_compressed() => return Ok(print == other),
            Some(file) => Arc::clone(file),
            None => match entry.name.open(original.stat.inode) {
                Ok(file) => file,
                Err(Setback::Raced) => return Err(io::ErrorKind::NotFound.into()),
                Err(Setback::Failed(_)) => return Ok(false),
            },
        };
        if print.matches(&file)? {
            return Ok(true);
        }
        // A mismatch means nothing if the original was truncated a moment ago.
        match other.tail_matches(&file)? {
            true => Ok(false),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}

/// Whether `new` may be the live file saved anew, which was `held` until a moment ago. A job that
/// deletes its short log and writes the same again has said it twice.
fn may_replace(generation: &Generation, held: &Sighting, new: &Sighting) -> bool {
    let len = held.content.print.len;
    let born = || born_at(new.file.as_deref()?);
    generation.known.is_live
        && held.stat.is_deleted
        && (new.content.print.len > len
            || len >= WINDOW as u64
            || born().is_some_and(|born| born < held.stat.changed_at))
}
