//! Decides which listed file is which generation. It changes nothing, so that a plan made while
//! files were moving can be thrown away.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::batch::LossReason;
use crate::clock::Nanos;
use crate::content::{Content, Fingerprint, window};
use crate::decoder::Syntax;
use crate::directory::Stat;
use crate::error::{ReadError, Setback};
use crate::generation::Generation;
use crate::listing::Entry;
use crate::log::Log;
use crate::{gzip, padding, record};

/// A file as it was just found.
#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    /// An index into the listing; `None` for a file that is held open but has no name there.
    pub entry: Option<usize>,
    /// `None` if the file did not have to be opened.
    pub file: Option<Arc<File>>,
    pub stat: Stat,
    pub is_settled: bool,
    pub content: Content,
    /// More was written than this file can give.
    pub gap_follows: bool,
}

impl Sighting {
    /// Of a file whose content is known without opening it.
    pub fn unchanged(entry: Option<usize>, stat: Stat, content: Content) -> Self {
        Self {
            entry,
            file: None,
            stat,
            is_settled: true,
            content,
            gap_follows: false,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Fate {
    Seen(Sighting),
    Gone(LossReason),
    /// It was empty, and nothing tells an empty file from another. Its file is judged as a new one.
    Void,
}

#[derive(Debug)]
pub(crate) struct Newcomer {
    pub sighting: Sighting,
    /// The time of its first record, for a container's rotated file.
    pub first_time: Option<Nanos>,
    /// The key of the log whose live file starts with all of this file's content.
    pub copy_of: Option<String>,
}

/// A file that repeats the start of a log's live file, and is not read as long as that is so.
#[derive(Clone, Debug)]
pub(crate) struct SeenCopy {
    /// The key of that log.
    pub of: String,
    pub print: Fingerprint,
    pub first_seen: Nanos,
}

#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// For each log in order, for each of its generations.
    pub fates: Vec<Vec<Fate>>,
    pub newcomers: Vec<Newcomer>,
    /// Files came or went, so the plan is right only if the listing was.
    pub needs_second_listing: bool,
    /// Files that the agent may not open, or cannot understand.
    pub refused: Vec<ReadError>,
}

impl Plan {
    pub fn has_losses(&self) -> bool {
        let mut fates = self.fates.iter().flatten();
        fates.any(|fate| matches!(fate, Fate::Gone(_)))
    }
}

pub(crate) struct Binder<'a> {
    pub logs: &'a BTreeMap<String, Log>,
    pub entries: &'a [Entry],
    /// By inode.
    pub copies: &'a HashMap<u64, SeenCopy>,
    pub syntax: Syntax,
    /// Rotated files that are new to us are history, and need not be measured.
    pub skips_history: bool,
}

impl Binder<'_> {
    pub fn plan(&self) -> Result<Plan, Setback> {
        let mut plan = Plan::default();
        let inodes = self.entries.iter().map(|entry| entry.stat.inode);
        let mut unclaimed: HashMap<u64, usize> = inodes.zip(0..).collect();
        for log in self.logs.values() {
            let mut fates = Vec::with_capacity(log.generations.len());
            for generation in &log.generations {
                let entry = unclaimed.get(&generation.known.inode).copied();
                let fate = self.follow_inode(log, generation, entry)?;
                match &fate {
                    Fate::Seen(seen) if seen.entry.is_some() => {
                        unclaimed.remove(&generation.known.inode);
                    }
                    _ => plan.needs_second_listing |= generation.name.is_some(),
                }
                fates.push(fate);
            }
            plan.fates.push(fates);
        }

        // Only now are other files opened: a copy is complete once its original is seen truncated.
        let mut unclaimed: Vec<usize> = unclaimed.into_values().collect();
        unclaimed.sort_unstable_by_key(|&index| (self.entries[index].is_live(), index));
        for index in unclaimed {
            let entry = &self.entries[index];
            if entry.role.is_none() {
                continue;
            }
            plan.needs_second_listing = true;
            let file = match entry.name.open(entry.stat.inode) {
                Err(Setback::Failed(error))
                    if error.cause.kind() == io::ErrorKind::PermissionDenied =>
                {
                    plan.refused.push(error);
                    continue;
                }
                other => other?,
            };
            let placed = match entry.is_gzip() {
                true => self.place_gzip(index, &file, &mut plan),
                false => self.place_plain(index, &file, &mut plan),
            };
            placed.map_err(|cause| entry.name.setback(cause))?;
        }
        if self.syntax == Syntax::Plain {
            self.find_copies_of_newcomers(&mut plan.newcomers)?;
        }
        Ok(plan)
    }

    /// Looks for a generation in the file that held it last.
    fn follow_inode(
        &self,
        log: &Log,
        generation: &Generation,
        index: Option<usize>,
    ) -> Result<Fate, Setback> {
        let known = &generation.known;
        let index = index.filter(|&index| {
            let entry = &self.entries[index];
            match known.gzip_len {
                // One run's file never becomes another's.
                _ if self.syntax == Syntax::Container
                    && entry.role.is_some()
                    && !entry.belongs_to(&log.key) =>
                {
                    false
                }
                Some(len) => entry.stat.len == len,
                None => !entry.is_gzip(),
            }
        });
        let entry = index.map(|index| &self.entries[index]);
        let unchanged = |stat| Sighting::unchanged(index, stat, known.content);
        let held = generation.held_file();
        let loss = match (&generation.handle, &held) {
            (Some(_), None) => LossReason::DeletedFileCap,
            // Without a handle, a container's inode may simply have been used again.
            (None, _) if entry.is_none() || self.syntax == Syntax::Container => {
                LossReason::RotatedAway
            }
            _ => LossReason::Truncated,
        };
        // Part of a time could start any of a container's files, and inodes are reused. Such a
        // generation is the oldest unknown file that matches.
        if self.syntax == Syntax::Container && held.is_none() && is_vague(generation) {
            return Ok(Fate::Gone(loss));
        }
        // An empty file is known only while it is watched.
        let is_void = |content: &Content| {
            known.len() == 0
                && !generation.is_gzip()
                && entry.is_some_and(|entry| entry.role.is_some())
                && (content.print.len > 0 || generation.stat.is_none())
        };
        let unchanged_stat = (entry.map(|entry| entry.stat)).filter(|&stat| {
            generation.is_verified && !log.is_stale && generation.stat == Some(stat)
        });
        let file = match (entry, held) {
            (Some(entry), _) if unchanged_stat.is_some() && !generation.is_padded() => {
                return Ok(Fate::Seen(unchanged(entry.stat)));
            }
            (_, Some(file)) => file,
            (Some(entry), None) => match entry.name.open(known.inode) {
                // Its readers will say so. The folder's other logs must go on.
                Err(Setback::Failed(error))
                    if error.cause.kind() == io::ErrorKind::PermissionDenied =>
                {
                    return Ok(Fate::Seen(unchanged(entry.stat)));
                }
                other => other?,
            },
            (None, None) => return Ok(Fate::Gone(loss)),
        };

        let look = || {
            if generation.is_gzip() {
                let is_same = known.content.print.starts(&gzip::head(&file)?);
                return Ok(match is_same || known.len() == 0 {
                    true => Fate::Seen(unchanged(Stat::of(&file)?)),
                    false => Fate::Gone(LossReason::RotatedAway),
                });
            }
            // A write through a memory map need not move the file's times.
            if let Some(stat) = unchanged_stat
                && padding::is_at(&file, known.len(), stat.len)?
            {
                return Ok(Fate::Seen(unchanged(stat)));
            }
            // The old fingerprint is checked last, so that it vouches for the new one.
            let seen = sight(index, &file, self.syntax)?;
            let print = known.content.print;
            let is_same = seen.content.print == print || print.matches(&file)?;
            Ok(match is_same {
                true if is_void(&seen.content) => Fate::Void,
                true => Fate::Seen(seen),
                false => Fate::Gone(loss),
            })
        };
        look().map_err(|cause| generation.setback(cause))
    }

    /// Every generation that has content, with its log's key and its fate so far.
    fn generations<'p>(
        &'p self,
        plan: &'p mut Plan,
    ) -> impl Iterator<Item = (&'p str, &'p Generation, &'p mut Fate)> {
        let logs = self.logs.iter().zip(&mut plan.fates);
        logs.flat_map(|((key, log), fates)| {
            let generations = log.generations.iter().zip(fates);
            generations.map(move |(generation, fate)| (key.as_str(), generation, fate))
        })
        .filter(|(_, generation, fate)| match fate {
            Fate::Seen(seen) => seen.content.print.len > 0,
            _ => generation.known.len() > 0,
        })
    }

    fn place_plain(&self, index: usize, file: &Arc<File>, plan: &mut Plan) -> io::Result<()> {
        let entry = &self.entries[index];
        let mut seen = sight(Some(index), file, self.syntax)?;
        let print = seen.content.print;
        let earlier = self.copies.get(&entry.stat.inode);
        // The next file of a log may well start like its last one, and is never a copy.
        let named_log = entry
            .role
            .as_ref()
            .and_then(|role| self.logs.get(&role.key));
        let is_successor = entry.is_live() && named_log.is_some_and(|log| log.ledger.end() > 0);
        let mut copy_of = None;
        let mut short_copy_of = None;
        for (key, generation, fate) in self.generations(plan).filter(|_| print.len > 0) {
            let known = generation.known;
            let is_rotated_form = entry.belongs_to(key) && !entry.is_live();
            match fate {
                Fate::Gone(reason) => {
                    let is_copy = *reason == LossReason::Truncated
                        && known.inode != entry.stat.inode
                        && !is_successor;
                    // A live file is the old one moved only if we did not see the old one go.
                    let is_moved = entry.belongs_to(key)
                        && (generation.stat.is_none()
                            || self.syntax == Syntax::Container && is_vague(generation));
                    if (is_copy || is_moved || is_rotated_form)
                        && known.content.print.matches(file)?
                    {
                        *fate = Fate::Seen(seen);
                        return Ok(());
                    }
                    // The original may have grown between the copy and the truncation.
                    if is_copy && print.len < known.len() {
                        let was_compared = match earlier {
                            Some(copy) if copy.of == key => copy.print.matches(file)?,
                            _ => false,
                        };
                        if was_compared || known.content.print.head_matches(file)? {
                            short_copy_of = Some((fate, was_compared));
                        }
                    }
                }
                // It was rotated by copying and deleting.
                Fate::Seen(held)
                    if held.entry.is_none()
                        && is_rotated_form
                        && held.content.print.matches(file)? =>
                {
                    *fate = Fate::Seen(seen);
                    return Ok(());
                }
                Fate::Seen(original)
                    if self.syntax == Syntax::Plain
                        && copy_of.is_none()
                        && !is_successor
                        && (is_rotated_form || entry.is_live())
                        && original.entry.is_some_and(|at| self.entries[at].is_live())
                        && self.repeats(print, original)? =>
                {
                    copy_of = Some(key.to_owned());
                }
                _ => {}
            }
        }
        if let Some((fate, was_compared)) = short_copy_of {
            seen.gap_follows = !was_compared;
            *fate = Fate::Seen(seen);
            return Ok(());
        }
        let mut head = [0; 64];
        let head = &mut head[..window(print.len).min(64)];
        file.read_exact_at(head, 0)?;
        plan.newcomers.push(Newcomer {
            sighting: seen,
            first_time: record::first_time(head),
            copy_of,
        });
        Ok(())
    }

    /// A file can be written and copied between two refreshes, so that both are new.
    fn find_copies_of_newcomers(&self, newcomers: &mut [Newcomer]) -> Result<(), Setback> {
        let named = |new: &Newcomer| {
            let entry = &self.entries[new.sighting.entry?];
            let key = entry.role.as_ref()?.key.as_str();
            let is_open = new.copy_of.is_none() && new.sighting.file.is_some();
            (is_open && new.sighting.content.print.len > 0).then_some((entry, key))
        };
        for index in 0..newcomers.len() {
            let Some((entry, key)) = named(&newcomers[index]) else {
                continue;
            };
            let print = newcomers[index].sighting.content.print;
            for other in 0..newcomers.len() {
                let Some((_, of)) = named(&newcomers[other]).filter(|(e, _)| e.is_live()) else {
                    continue;
                };
                // Of two live names, only one that was there before can be told for the original.
                let may_be_copy = match entry.is_live() {
                    true => self.logs.contains_key(of) && !self.logs.contains_key(key),
                    false => of == key,
                };
                let repeats = || self.repeats(print, &newcomers[other].sighting);
                if may_be_copy && repeats().map_err(|cause| entry.name.setback(cause))? {
                    newcomers[index].copy_of = Some(of.into());
                    break;
                }
            }
        }
        Ok(())
    }

    /// Whether the content with this fingerprint is the start of `original`'s.
    fn repeats(&self, print: Fingerprint, original: &Sighting) -> io::Result<bool> {
        let other = original.content.print;
        if window(print.len) == window(other.len) && print.head != other.head {
            return Ok(false);
        }
        let file = match (&original.file, original.entry) {
            (Some(file), _) => Arc::clone(file),
            (None, Some(index)) => match self.entries[index].name.open(original.stat.inode) {
                Ok(file) => file,
                Err(Setback::Raced) => return Err(io::ErrorKind::NotFound.into()),
                Err(Setback::Failed(_)) => return Ok(false),
            },
            (None, None) => return Ok(false),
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

    fn place_gzip(&self, index: usize, file: &Arc<File>, plan: &mut Plan) -> io::Result<()> {
        let entry = &self.entries[index];
        let stat = Stat::of(file)?;
        let head = gzip::head(file)?;
        let trailer_len = gzip::trailer_len(file, stat.len)?;
        let sighting = |content, gap_follows| Sighting {
            gap_follows,
            ..Sighting::unchanged(Some(index), stat, content)
        };

        let mut candidates: Vec<(Content, &mut Fate)> = Vec::new();
        for (key, generation, fate) in self.generations(plan) {
            let content = match fate {
                Fate::Seen(seen) if seen.entry.is_none() => seen.content,
                Fate::Gone(_) => generation.known.content,
                _ => continue,
            };
            if entry.belongs_to(key) && content.print.starts(&head) {
                candidates.push((content, fate));
            }
        }
        // A container's files start with a time, so no two start alike. Plain ones can.
        if let [(content, fate)] = candidates.as_mut_slice()
            && self.syntax == Syntax::Container
            && content.print.len == u64::from(trailer_len)
        {
            **fate = Fate::Seen(sighting(*content, false));
            return Ok(());
        }

        let seen = if self.skips_history {
            let len = u64::from(trailer_len).max(head.len() as u64);
            sighting(Content::new(len, &head, b"\n"), false)
        } else {
            let prints: Vec<_> = candidates
                .iter()
                .map(|(content, _)| content.print)
                .collect();
            let measured = gzip::measure(file, &head, &prints)?;
            let seen = sighting(measured.content, measured.is_damaged);
            let longest = measured.matches.last();
            let whole = prints.iter().position(|print| Some(print) == longest);
            // The original may have grown between the copy and the truncation.
            let is_remnant = |(content, fate): &(Content, &mut Fate)| {
                content.print.len > measured.content.print.len
                    && (measured.is_damaged || matches!(fate, Fate::Gone(LossReason::Truncated)))
            };
            if let Some(found) = whole.or_else(|| candidates.iter().position(is_remnant)) {
                let gap_follows = measured.is_damaged || whole.is_none();
                *candidates[found].1 = Fate::Seen(Sighting {
                    gap_follows,
                    ..seen
                });
                return Ok(());
            }
            seen
        };
        plan.newcomers.push(Newcomer {
            sighting: seen,
            first_time: record::first_time(&head),
            copy_of: None,
        });
        Ok(())
    }
}

/// Whether all that is known of a plain file is shorter than a record's time.
fn is_vague(generation: &Generation) -> bool {
    !generation.is_gzip() && (1..36).contains(&generation.known.len())
}

fn sight(entry: Option<usize>, file: &Arc<File>, syntax: Syntax) -> io::Result<Sighting> {
    let stat = Stat::of(file)?;
    let is_settled = stat.is_settled();
    let content = match syntax {
        Syntax::Plain => Content::read_text(file, stat.len)?.0,
        _ => Content::read(file, stat.len)?,
    };
    Ok(Sighting {
        file: Some(Arc::clone(file)),
        is_settled,
        ..Sighting::unchanged(entry, stat, content)
    })
}
