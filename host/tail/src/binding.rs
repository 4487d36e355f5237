//! Decides which listed file is which generation. It changes nothing, so that a plan made while
//! files were moving can be thrown away.

mod unknown;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use self::unknown::Placed;
use crate::batch::LossReason;
use crate::clock::{Nanos, Timers};
use crate::compressed::{self, Measurer};
use crate::content::Content;
use crate::decoder::Syntax;
use crate::directory::Stat;
use crate::error::{ReadError, Setback};
use crate::generation::Generation;
use crate::handles::Handle;
use crate::listing::Entry;
use crate::log::Log;
use crate::notice::Notice;
use crate::padding;
use crate::retired::Retired;
use crate::text::Flaw;

/// A plan keeps no more files open than this. Readers open the others by name.
const MAX_OPEN_FILES: usize = 256;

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
    /// The first bytes of a plain log's file, if they are at hand.
    pub head: Option<Arc<[u8]>>,
    pub flaw: Option<Flaw>,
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
            head: None,
            flaw: None,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Fate {
    Seen(Sighting),
    Gone(LossReason),
    /// It was empty, and nothing tells an empty file from another. Its file is judged as a new one.
    Void,
    /// Its file has turned out to be another log's, so nothing more was written to this one.
    Ended,
}

#[derive(Debug)]
pub(crate) struct Newcomer {
    pub sighting: Sighting,
    /// The time of its first record, for a container's rotated file.
    pub first_time: Option<Nanos>,
    /// The key of the log whose live file starts with all of this file's content.
    pub copy_of: Option<String>,
    /// How much of it is history, or has been read before.
    pub taken: u64,
}

/// A file that repeats the start of a log's live file, and is not read as long as that is so.
#[derive(Debug)]
pub(crate) struct SeenCopy {
    /// The key of that log.
    pub of: String,
    pub stat: Stat,
    pub content: Content,
    pub first_seen: Nanos,
    /// The key that it would have as a log of its own. Then it is held open, in case it is one.
    pub own_key: Option<String>,
    pub handle: Option<Handle>,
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
    pub notices: Vec<Notice>,
    /// The entries that unpack to too much.
    pub too_large: Vec<usize>,
    /// The keys of the logs in which a file was truncated, whether or not its copy was found.
    pub truncated: HashSet<String>,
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
    /// By [`Stat::id`].
    pub copies: &'a HashMap<(u64, u64), SeenCopy>,
    pub retired: &'a Retired,
    pub syntax: Syntax,
    /// Whether a file that is new to us is not to be read, and so need not be measured.
    pub is_history: &'a dyn Fn(&Entry) -> bool,
    /// How long a file must be quiet to count as complete.
    pub grace: Duration,
    pub measurer: &'a mut Measurer,
    pub timers: &'a mut Timers,
}

impl Binder<'_> {
    pub fn plan(&mut self) -> Result<Plan, Setback> {
        let mut plan = Plan::default();
        let mut by_inode = HashMap::<u64, Vec<usize>>::new();
        for (index, entry) in self.entries.iter().enumerate() {
            by_inode.entry(entry.stat.inode).or_default().push(index);
        }
        let mut is_claimed = vec![false; self.entries.len()];
        let mut open_files = 0;
        let mut limit = |seen: &mut Sighting| {
            open_files += usize::from(
                seen.file
                    .as_ref()
                    .is_some_and(|it| Arc::strong_count(it) == 1),
            );
            seen.file.take_if(|_| open_files > MAX_OPEN_FILES);
        };
        for log in self.logs.values() {
            let mut fates = Vec::with_capacity(log.generations.len());
            for generation in &log.generations {
                let alike = by_inode.get(&generation.known.inode);
                let index = alike.and_then(|alike| self.choose(log, generation, alike));
                let index = index.filter(|&index| !is_claimed[index]);
                let mut fate = self.follow_inode(log, generation, index)?;
                // Earlier versions followed a file once for each of its folders.
                if matches!(fate, Fate::Gone(_)) && self.is_followed_twice(log, generation, alike) {
                    fate = Fate::Ended;
                }
                match &mut fate {
                    Fate::Seen(seen @ Sighting { entry: Some(_), .. }) => {
                        seen.entry.inspect(|&index| is_claimed[index] = true);
                        limit(seen);
                    }
                    _ => plan.needs_second_listing |= generation.name.is_some(),
                }
                fates.push(fate);
            }
            if (fates.iter()).any(|fate| matches!(fate, Fate::Gone(LossReason::Truncated))) {
                plan.truncated.insert(log.key.clone());
            }
            plan.fates.push(fates);
        }

        if self.syntax == Syntax::Plain {
            let ended = self.end_passing_copies(&mut plan);
            ended.map_err(|cause| Setback::at("a deleted file".into(), cause))?;
        }

        // Only now are other files opened: a copy is complete once its original is seen truncated.
        let entries = self.entries;
        let mut unclaimed = Vec::from_iter((0..entries.len()).filter(|&at| !is_claimed[at]));
        if self.syntax == Syntax::Plain {
            unclaimed.sort_by_key(|&index| Reverse(entries[index].stat.modified_at));
        }
        unclaimed.sort_by_key(|&index| entries[index].is_live());
        let has_losses = plan.has_losses();
        let mut queue = VecDeque::from_iter(unclaimed.into_iter().map(|index| (index, false)));
        while let Some((index, is_last_try)) = queue.pop_front() {
            let entry = &entries[index];
            if !entry.is_log() && !entry.is_aside() && (entry.role.is_none() || !has_losses) {
                continue;
            }
            let file = match entry.name.open(entry.stat.inode) {
                Err(Setback::Failed(error))
                    if error.cause.kind() == io::ErrorKind::PermissionDenied =>
                {
                    plan.refused.push(error);
                    continue;
                }
                other => other?,
            };
            let newcomers = plan.newcomers.len();
            let placed = match entry.is_compressed() {
                true => self.place_compressed(index, &file, is_last_try, &mut plan),
                false => self.place_plain(index, &file, is_last_try, &mut plan),
            };
            if placed.map_err(|cause| entry.name.setback(cause))? == Placed::Later {
                queue.push_back((index, true));
            }
            drop(file);
            plan.newcomers[newcomers..]
                .iter_mut()
                .for_each(|new| limit(&mut new.sighting));
        }
        if self.syntax == Syntax::Plain {
            self.find_copies_of_newcomers(&mut plan.newcomers)?;
        }
        Ok(plan)
    }

    /// Which of the entries with its inode may be a generation's. A glob can span file systems, and
    /// their numbers are not saved, as a reboot may change them.
    fn choose(&self, log: &Log, generation: &Generation, alike: &[usize]) -> Option<usize> {
        let entries = || alike.iter().map(|&index| (index, &self.entries[index]));
        let is_taken = |entry: &Entry| {
            let other = entry.key().and_then(|key| self.logs.get(key));
            other.is_some_and(|it| {
                it.generations
                    .iter()
                    .any(|it| it.known.inode == entry.stat.inode)
            })
        };
        let found = match generation.stat {
            Some(stat) => entries().find(|(_, entry)| entry.stat.device == stat.device),
            None => (entries().find(|(_, entry)| entry.belongs_to(&log.key)))
                .or_else(|| entries().find(|(_, entry)| !is_taken(entry))),
        };
        found.map(|(index, _)| index)
    }

    fn is_followed_twice(
        &self,
        log: &Log,
        generation: &Generation,
        alike: Option<&Vec<usize>>,
    ) -> bool {
        let id = |it: &Generation| (it.known.inode, it.known.content.print.head);
        let others = self.logs.values().filter(|other| other.key != log.key);
        let mut others = others.flat_map(|other| &other.generations);
        self.syntax == Syntax::Plain
            && generation.stat.is_none()
            && alike.is_some_and(|alike| alike.len() == 1)
            && others.any(|other| id(other) == id(generation))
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
            match known.compressed_len {
                // One run's file never becomes another's.
                _ if self.syntax == Syntax::Container
                    && entry.role.is_some()
                    && !entry.belongs_to(&log.key) =>
                {
                    false
                }
                // Any file may have been given the inode of an empty one that is not held open.
                None if known.len() == 0 && generation.handle.is_none() && entry.role.is_none() => {
                    false
                }
                Some(len) => entry.stat.len == len,
                None => !entry.is_compressed(),
            }
        });
        let entry = index.map(|index| &self.entries[index]);
        let unchanged = |stat| Sighting {
            head: generation.head.clone(),
            flaw: generation.flaw,
            ..Sighting::unchanged(index, stat, known.content)
        };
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
                && !generation.is_compressed()
                && entry.is_some_and(Entry::is_log)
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
            if generation.is_compressed() {
                let is_same = known.content.print.starts(&compressed::head(&file)?);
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
                true if known.is_copy
                    && seen.content.print != print
                    && entry.is_some_and(Entry::is_live) =>
                {
                    Fate::Ended
                }
                true => Fate::Seen(seen),
                false => Fate::Gone(loss),
            })
        };
        look().map_err(|cause| generation.setback(cause))
    }
}

/// Whether all that is known of a plain file is shorter than a record's time.
fn is_vague(generation: &Generation) -> bool {
    !generation.is_compressed() && (1..36).contains(&generation.known.len())
}

fn sight(entry: Option<usize>, file: &Arc<File>, syntax: Syntax) -> io::Result<Sighting> {
    let stat = Stat::of(file)?;
    let is_settled = stat.is_settled();
    let (content, head, flaw) = match syntax {
        Syntax::Plain => {
            Content::read_text(file, stat.len).map(|it| (it.content, Some(it.head), it.flaw))?
        }
        _ => (Content::read(file, stat.len)?, None, None),
    };
    Ok(Sighting {
        file: Some(Arc::clone(file)),
        is_settled,
        head,
        flaw,
        ..Sighting::unchanged(entry, stat, content)
    })
}
