//! One log: its generations, its ledger, and what its readers still need.

mod advance;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::batch::LossReason;
use crate::clock::{FILE_CLOCK_TICK, Nanos};
use crate::content::Fingerprint;
use crate::decoder::Syntax;
use crate::directory::born_at;
use crate::generation::{Generation, Known};
use crate::ledger::{Extent, Ledger, Source};
use crate::{Position, Tail, journal};

const MAX_ALIASES: usize = 8;

/// What is saved about a log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LogState {
    #[serde(flatten)]
    ledger: Ledger,
    generations: Vec<Known>,
    next_id: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ends_mid_line: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_finished: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_forgotten: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    aliases: Vec<String>,
}

impl LogState {
    pub fn is_sound(&self) -> bool {
        let find = |id| self.generations.iter().find(|known| known.id == id);
        let is_sound = |known: &Known| {
            known.id < self.next_id && known.taken <= known.len() && known.len() <= i64::MAX as u64
        };
        self.next_id < Ledger::MAX_OFFSET
            && self.generations.iter().all(is_sound)
            && self.ledger.is_sound(|id| find(id).map(|known| known.taken))
    }
}

/// An append-only stream of bytes, made from a file and its rotated forms.
/// Its end moves only in [`Folder::refresh`](crate::Folder::refresh).
#[derive(Debug)]
pub struct Log {
    pub(crate) tail: Tail,
    pub(crate) syntax: Syntax,
    pub(crate) key: String,
    source_path: String,
    /// The keys of the links that lead to its files, or once did.
    aliases: Vec<String>,
    pub(crate) has_new_alias: bool,
    /// Its newest rotated file that cannot be read.
    pub(crate) unreadable_file: Option<PathBuf>,
    pub(crate) ledger: Ledger,
    /// Oldest first. The *head* is the newest that the ledger has taken from.
    pub(crate) generations: Vec<Generation>,
    next_id: u64,
    /// The last extent ends inside a line, so nothing else may be put after it yet.
    ends_mid_line: bool,
    is_finished: bool,
    /// Hidden, and kept only so that its files are not taken for new ones.
    pub(crate) is_forgotten: bool,
    /// No reader needs anything before this offset.
    released: u64,
    /// A newer generation has data that the ledger has not taken yet.
    pub(crate) is_waiting: bool,
    /// When the ledger last went back to a generation that it had left.
    switched_at: Nanos,
    /// A reader found a file changed: the next refresh must trust nothing that it has cached.
    pub(crate) is_stale: bool,
    /// The state changed outside a refresh.
    pub(crate) is_touched: bool,
    /// What a journal's key selects, once it has been read.
    pub(crate) unit: OnceLock<Box<journal::Unit>>,
}

impl Log {
    /// Empty for a container, `<volume>_<file>` in an emptyDir, else the file's path or the unit.
    pub fn source_path(&self) -> &str {
        &self.source_path
    }

    /// In an emptyDir, the source paths of the links that lead to it, or once did.
    pub fn link_paths(&self) -> impl Iterator<Item = String> {
        let volume = &self.source_path[..self.source_path.len().saturating_sub(self.key.len())];
        (self.aliases.iter()).map(move |key| format!("{volume}{}", key.replace('/', "_")))
    }

    /// A rotated file of this log that cannot be read, and so may hold what a gap lacks.
    pub fn unreadable_file(&self) -> Option<&Path> {
        self.unreadable_file.as_deref()
    }

    /// Whether it is a plain log whose lines are all in files that were created at this time or later.
    pub fn began_after(&self, unix_nanos: i64) -> bool {
        let since = unix_nanos.saturating_sub(FILE_CLOCK_TICK);
        let born = |it: &Generation| {
            let file = it
                .held_file()
                .or_else(|| it.name.as_ref()?.open(it.known.inode).ok())?;
            born_at(&file)
        };
        let first = self.ledger.extents().find_map(|it| self.generation_of(it));
        self.syntax == Syntax::Plain && first.and_then(born).is_some_and(|born| born >= since)
    }

    /// The start of the oldest data that can still be read.
    pub fn oldest(&self) -> Position {
        let unreadable = self
            .ledger
            .extents()
            .take_while(|e| e.generation().is_none());
        let mut start = self.ledger.extents().next().map(|first| first.start);
        let mut has_lost = false;
        for extent in unreadable {
            // A gap at the very start is a damaged file, which a new reader should hear of.
            has_lost |= extent.source != Source::Gap;
            start = if has_lost { Some(extent.end) } else { start };
        }
        Position::at(start.unwrap_or(self.ledger.end()))
    }

    /// The position after the last line. One that is still being written lies after it.
    pub fn end(&self) -> Position {
        let end = self.ledger.end();
        let last = self.ledger.extents().next_back();
        let open = last.filter(|_| self.ends_mid_line && !self.is_finished);
        let Some((last, generation)) = open.and_then(|e| Some((e, self.generation_of(e)?))) else {
            return Position::at(end);
        };
        let mut position = Position::at(end);
        match generation.known.content.open_line {
            Some(len) => position = Position::at(last.start.max(end.saturating_sub(len.into()))),
            None => position.marks.iter_mut().for_each(|m| m.in_cut_line = true),
        }
        position
    }

    /// The start of the first generation that was modified at or after the given time.
    pub fn start_for(&self, unix_nanos: i64) -> Position {
        let since = unix_nanos.saturating_sub(FILE_CLOCK_TICK);
        let is_recent = |extent: &&Extent| {
            self.generation_of(extent)
                .is_some_and(|g| g.stat.is_none_or(|stat| stat.modified_at >= since))
        };
        let first = self.ledger.extents().find(is_recent);
        first.map_or_else(|| self.end(), |extent| Position::at(extent.start))
    }

    /// Bytes between `at` and the end, uncompressed. For the journal, an estimate from its entries.
    pub fn lag_bytes(&self, at: &Position) -> u64 {
        let lag = self.ledger.end().saturating_sub(at.earliest().offset);
        match self.syntax {
            Syntax::Journal => lag.saturating_mul(journal::ENTRY_BYTES),
            _ => lag,
        }
    }

    /// Whether all that `later` has yet to read lies in another file than `earlier` does.
    pub fn is_in_later_file(&self, earlier: &Position, later: &Position) -> bool {
        let extent = self.ledger.find(earlier.earliest().offset);
        extent.is_some_and(|extent| extent.end < later.earliest().offset)
    }

    /// No more is expected, because a later run exists or the files are gone. Readers emit their
    /// open records at the end. A file that appears under the same name revives the log.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// A newer file has lines that lie beyond [`Self::end`] until the older one has been quiet.
    pub fn is_rotating(&self) -> bool {
        self.is_waiting
    }

    /// None of its files has a name any more. Some may still be held open.
    pub fn is_removed(&self) -> bool {
        // A generation from the saved state has neither until a refresh has succeeded.
        let is_nameless = |g: &Generation| g.name.is_none() && g.stat.is_some();
        self.generations.iter().all(is_nameless)
    }

    /// Takes the positions of all readers, and lets go of what lies before all of them. Files that
    /// still have a name stay available to new readers.
    pub fn release(&mut self, positions: &[Position]) {
        let offsets = positions.iter().map(|at| at.earliest().offset);
        self.released = offsets.fold(self.ledger.end(), u64::min);
        let size = |log: &Self| (log.generations.len(), log.ledger.extents().count());
        let before = size(self);
        self.close_unneeded();
        self.is_touched |= size(self) != before;
    }

    pub(crate) fn new(
        tail: &Tail,
        syntax: Syntax,
        key: &str,
        source_path: String,
        state: LogState,
    ) -> Self {
        Self {
            tail: tail.clone(),
            syntax,
            key: key.into(),
            source_path,
            aliases: state.aliases,
            has_new_alias: false,
            unreadable_file: None,
            ledger: state.ledger,
            generations: state.generations.into_iter().map(Generation::new).collect(),
            next_id: state.next_id,
            ends_mid_line: state.ends_mid_line,
            is_finished: state.is_finished,
            is_forgotten: state.is_forgotten,
            released: 0,
            is_waiting: false,
            switched_at: 0,
            is_stale: false,
            is_touched: false,
            unit: OnceLock::new(),
        }
    }

    pub(crate) fn state(&self) -> LogState {
        LogState {
            ledger: self.ledger.clone(),
            generations: self.generations.iter().map(|g| g.known).collect(),
            next_id: self.next_id,
            ends_mid_line: self.ends_mid_line,
            is_finished: self.is_finished,
            is_forgotten: self.is_forgotten,
            aliases: self.aliases.clone(),
        }
    }

    pub(crate) fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    pub(crate) fn generation_of(&self, extent: &Extent) -> Option<&Generation> {
        let id = extent.generation()?;
        self.generations.iter().find(|g| g.known.id == id)
    }

    /// When any of its files last changed.
    pub(crate) fn changed_at(&self) -> Nanos {
        let times = self.generations.iter().map(|g| g.changed_at);
        times.max().unwrap_or(0)
    }

    pub(crate) fn add_aliases<'a>(&mut self, keys: impl Iterator<Item = &'a str>) {
        for key in keys.filter(|key| *key != self.key).take(MAX_ALIASES) {
            if !self.aliases.iter().any(|known| known == key) {
                self.aliases.insert(0, key.into());
                self.aliases.truncate(MAX_ALIASES);
                self.has_new_alias = true;
            }
        }
    }

    /// Drops a generation that every reader has drained, and says what was read of it.
    pub(crate) fn retire(&mut self, id: u64) -> Option<Fingerprint> {
        let index = self.generations.iter().position(|it| it.known.id == id)?;
        let known = self.generations[index].known;
        let is_last = self.generations.len() == 1;
        let mut unread = self.ledger.extents().filter(|it| it.end > self.released);
        if known.taken < known.len() || unread.any(|it| is_last || it.generation() == Some(id)) {
            return None;
        }
        drop(unread);
        self.lose(index, LossReason::RotatedAway, false);
        Some(known.content.print)
    }

    pub(crate) fn forget(&mut self) {
        self.is_forgotten = true;
        self.ledger.clear();
        self.release(&[]);
    }

    /// Holds a generation's file open if it may be needed and there is room.
    pub(crate) fn hold(&mut self, index: usize, file: &Arc<File>) {
        let generation = &self.generations[index];
        if generation.handle.is_none()
            && !generation.is_compressed()
            && self.is_needed(index)
            && let Some(name) = &generation.name
        {
            let handle = self.tail.handles.hold(file, name.directory.is_untrusted());
            self.generations[index].handle = handle;
        }
    }

    /// Records that a generation's bytes from `from` on cannot be read.
    pub(crate) fn lose_from(&mut self, index: usize, from: u64, reason: LossReason) {
        let known = &mut self.generations[index].known;
        self.ledger.lose(known.id, from, reason);
        let untaken = known.len().saturating_sub(known.taken.max(from));
        self.ledger.append(Source::Lost(reason), untaken);
        known.taken = known.taken.min(from);
        self.ends_mid_line &= untaken == 0;
    }

    /// Drops a generation whose file can no longer be read. If it may have grown, or had successors,
    /// since it was last seen, a gap follows.
    pub(crate) fn lose(&mut self, index: usize, reason: LossReason, may_have_grown: bool) {
        let is_history = self.ledger.end() == 0 && self.generations[index].known.taken > 0;
        self.lose_from(index, 0, reason);
        let known = self.generations.remove(index).known;
        if known.gap_follows || may_have_grown && !self.is_finished && !is_history {
            self.append_gap();
        }
    }

    pub(crate) fn append_gap(&mut self) {
        self.ledger.append(Source::Gap, 1);
        self.ends_mid_line = false;
    }

    fn is_needed(&self, index: usize) -> bool {
        let generation = &self.generations[index];
        let mut unread = self.ledger.extents().filter(|e| e.end > self.released);
        generation.is_active
            || generation.has_untaken()
            || unread.any(|extent| extent.generation() == Some(generation.known.id))
    }

    pub(crate) fn close_unneeded(&mut self) {
        for index in (0..self.generations.len()).rev() {
            let generation = &self.generations[index];
            if generation.handle.is_none() || self.is_needed(index) {
                continue;
            }
            if generation.name.is_some() {
                self.generations[index].handle = None;
            } else {
                self.lose(index, LossReason::RotatedAway, false);
            }
        }
        self.ledger.prune(self.released);
    }
}
