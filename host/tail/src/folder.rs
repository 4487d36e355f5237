//! Follows one directory: lists it, binds its files to generations, and advances its logs.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::binding::{Binder, Newcomer, Plan, SeenCopy, Sighting};
use crate::clock::{Nanos, Timers};
use crate::decoder::Syntax;
use crate::directory::Directory;
use crate::error::{ReadError, Setback};
use crate::generation::Generation;
use crate::listing::{Followed, Layout, Listing};
use crate::log::{Log, LogState};
use crate::names::{Age, compile_glob};
use crate::{Place, Tail, journal, rebinding};

/// Tries at a consistent view of a directory in one refresh.
const ATTEMPTS: usize = 4;
pub(crate) const RETRY_AFTER_RACE: Duration = Duration::from_millis(20);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(1);
/// A directory is listed at least this often, for file systems with coarse or cached times.
const RELIST_NANOS: Nanos = 30_000_000_000;
/// A file that keeps growing in step with another is held at most this many `copy_hold`s.
const MAX_COPY_HOLDS: u32 = 6;

/// What a [`Folder`] needs in order to give its logs' offsets the same meaning after a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderState {
    logs: BTreeMap<String, LogState>,
    /// The directory has been listed before, so rotated files that turn up are not history.
    is_known: bool,
}

/// The outcome of [`Folder::refresh`].
#[derive(Debug, Default)]
pub struct Refresh {
    /// [`Folder::state`] differs from what it was after the last refresh.
    pub changed: bool,
    /// Something is held back: refresh again after this long, even without a hint.
    pub again_in: Option<Duration>,
    /// The directory does not exist. Its logs may still have data to drain.
    pub gone: bool,
    /// How many files are not followed at present, because of their kind, a cap or permissions.
    pub skipped: u64,
    pub error: Option<ReadError>,
    /// Every file was seen. If not, a log that a later refresh finds may be an old one.
    pub is_complete: bool,
}

/// One directory with its logs.
#[derive(Debug)]
pub struct Folder {
    tail: Tail,
    place: Place,
    directory: Arc<Directory>,
    /// An error if the place's glob is invalid.
    layout: Result<Layout, globset::Error>,
    logs: BTreeMap<String, Log>,
    is_known: bool,
    listing: Listing,
    listed_at: Nanos,
    copies: HashMap<u64, SeenCopy>,
    /// The last refresh left nothing to do unless a listed file changes.
    is_at_rest: bool,
    reported: FolderState,
}

impl Folder {
    /// Touches no file. Call [`refresh`](Self::refresh) before reading.
    pub fn open(tail: &Tail, place: Place, saved: Option<FolderState>) -> Self {
        let (directory, layout) = match &place {
            Place::Container { dir } => (Directory::trusted(dir), Ok(Layout::Container)),
            Place::EmptyDir { volume, subfolder } => {
                (Directory::beneath(volume, subfolder), Ok(Layout::EmptyDir))
            }
            Place::NodeFiles { dir, name_glob } => {
                let layout = compile_glob(name_glob).map(Layout::NodeFiles);
                (Directory::trusted(dir), layout)
            }
            Place::Journal { dir, .. } => (Directory::trusted(dir), Ok(Layout::Journal)),
        };
        let saved = saved.unwrap_or_default();
        let mut folder = Self {
            tail: tail.clone(),
            place,
            directory,
            layout,
            logs: BTreeMap::new(),
            is_known: saved.is_known,
            listing: Listing::default(),
            listed_at: 0,
            copies: HashMap::new(),
            is_at_rest: false,
            reported: saved.clone(),
        };
        for (key, mut state) in saved.logs {
            if matches!(&folder.place, Place::Journal { unit, .. } if *unit != key) {
                continue;
            }
            if !state.is_sound() {
                let path = folder.directory.path();
                tracing::warn!(
                    ?path,
                    key,
                    "a log's saved state is damaged; reading it again"
                );
                state = LogState::default();
            }
            let log = folder.new_log(&key, state);
            folder.logs.insert(key, log);
        }
        folder
    }

    /// Closes every file, for a folder that will not be refreshed for a while: one that was deleted
    /// meanwhile would keep its disk space unnoticed. Call [`refresh`](Self::refresh) before reading.
    pub fn close_files(&mut self) {
        *self = Self::open(&self.tail, self.place.clone(), Some(self.state()));
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Looks at the directory, and moves each log's end to what has been written.
    pub fn refresh(&mut self, now: SystemTime) -> Refresh {
        let mut timers = Timers::new(now);
        let mut refresh = Refresh::default();
        let mut outcome = Err(Setback::Raced);
        for _ in 0..ATTEMPTS {
            outcome = self.try_refresh(&mut timers, &mut refresh);
            if outcome.is_err() {
                self.is_at_rest = false;
                self.listed_at = 0;
            }
            if !matches!(outcome, Err(Setback::Raced)) {
                break;
            }
        }
        let mut may_differ = matches!(outcome, Ok(true));
        match outcome {
            Ok(_) => {
                refresh.gone = self.listing.is_gone;
                refresh.is_complete = refresh.error.is_none();
            }
            Err(Setback::Raced) => timers.wake_in(RETRY_AFTER_RACE),
            Err(Setback::Failed(error)) => {
                timers.wake_in(RETRY_AFTER_ERROR);
                refresh.error = Some(error);
            }
        }
        for log in self.logs.values_mut() {
            may_differ |= std::mem::take(&mut log.is_touched);
        }
        if may_differ {
            let state = self.state();
            refresh.changed = state != self.reported;
            self.reported = state;
        }
        refresh.skipped += self.listing.skipped;
        refresh.again_in = timers.next;
        refresh
    }

    /// The logs with their keys: a container's run number, a file's name, or the unit.
    pub fn logs_mut(&mut self) -> impl Iterator<Item = (&str, &mut Log)> {
        let logs = self.logs.iter_mut().filter(|(_, log)| !log.is_forgotten);
        logs.map(|(key, log)| (key.as_str(), log))
    }

    pub fn log_mut(&mut self, key: &str) -> Option<&mut Log> {
        self.logs.get_mut(key).filter(|log| !log.is_forgotten)
    }

    /// Drops a finished log that every reader has drained; drop its positions too. If its files
    /// remain they are not read again, and if the key returns, [`Log::oldest`] is the first new line.
    pub fn forget(&mut self, key: &str) {
        if let Some(log) = self.logs.get_mut(key) {
            log.forget();
        }
        self.drop_forgotten();
        self.is_at_rest = false;
    }

    /// The directories whose changes call for a refresh. A refresh can change them.
    pub fn watch_dirs(&self) -> Vec<PathBuf> {
        let listed = self.listing.directories.iter().map(|(dir, _)| dir.path());
        let mut dirs: Vec<_> = listed.chain([self.directory.path()]).collect();
        dirs.sort();
        dirs.dedup();
        dirs
    }

    pub fn state(&self) -> FolderState {
        let logs = self
            .logs
            .iter()
            .map(|(key, log)| (key.clone(), log.state()));
        FolderState {
            logs: logs.collect(),
            is_known: self.is_known,
        }
    }

    /// Returns whether anything had to be looked into.
    fn try_refresh(&mut self, timers: &mut Timers, refresh: &mut Refresh) -> Result<bool, Setback> {
        let layout = self.layout.as_ref().map_err(|error| {
            let cause = io::Error::new(io::ErrorKind::InvalidInput, error.clone());
            Setback::at(self.directory.path(), cause)
        })?;
        let is_recent = (0..RELIST_NANOS).contains(&(timers.now - self.listed_at));
        let may_reuse = is_recent && self.logs.values().all(|log| !log.is_stale);
        match may_reuse.then(|| self.listing.update(layout)).flatten() {
            Some(false) if self.is_at_rest => return Ok(false),
            Some(_) => {}
            None => {
                self.listing = self.list(layout)?;
                self.listed_at = timers.now;
            }
        }
        let binder = Binder {
            logs: &self.logs,
            entries: &self.listing.entries,
            copies: &self.copies,
            syntax: self.syntax(),
            skips_history: self.skips_history(),
        };
        let mut plan = match &self.place {
            Place::Journal { unit, .. } => {
                journal::plan(self.logs.get(unit), binder.entries, timers)?
            }
            _ => binder.plan()?,
        };
        if plan.needs_second_listing || plan.has_losses() {
            let second = self.list(layout)?;
            if !second.agrees_with(&self.listing) {
                return Err(Setback::Raced);
            }
        }
        refresh.skipped = plan.refused.len() as u64;
        refresh.error = plan.refused.pop().or_else(|| self.listing.dangling_error());
        self.apply(plan, timers);

        let is_at_rest = |g: &Generation| g.is_verified && g.name.is_some() && !g.is_padded();
        let mut generations = self.logs.values().flat_map(|log| &log.generations);
        self.is_at_rest = timers.next.is_none()
            && refresh.error.is_none()
            && self.copies.is_empty()
            && self.syntax() != Syntax::Journal
            && generations.all(is_at_rest);
        Ok(true)
    }

    fn apply(&mut self, plan: Plan, timers: &mut Timers) {
        for (log, fates) in self.logs.values_mut().zip(plan.fates) {
            rebinding::rebind(log, fates, &self.listing.entries, timers.now);
        }
        let mut newcomers = self.hold_copies(plan.newcomers, timers);
        if self.syntax() != Syntax::Journal {
            self.sort_oldest_first(&mut newcomers);
        }
        for newcomer in newcomers {
            self.adopt(newcomer.sighting, timers.now);
        }
        self.is_known = true;

        let run = |key: &str| key.parse::<u64>().ok();
        let is_container = matches!(self.place, Place::Container { .. });
        let present = self.logs.iter().filter(|(_, log)| !log.is_removed());
        let last_run = present.filter_map(|(key, _)| run(key)).max();
        for (key, log) in &mut self.logs {
            log.generations
                .sort_by_key(|generation| generation.known.is_live);
            log.advance(is_container && run(key) < last_run, timers);
        }
        self.drop_forgotten();
    }

    /// Sets aside the newcomers that look like copies, and returns the others.
    fn hold_copies(&mut self, mut newcomers: Vec<Newcomer>, timers: &mut Timers) -> Vec<Newcomer> {
        let earlier = std::mem::take(&mut self.copies);
        let hold = self.tail.settings.copy_hold;
        newcomers.retain(
            |Newcomer {
                 sighting, copy_of, ..
             }| {
                let (Some(of), Some(index)) = (copy_of.clone(), sighting.entry) else {
                    return true;
                };
                let stat = sighting.stat;
                let first_seen = earlier
                    .get(&stat.inode)
                    .map_or(timers.now, |c| c.first_seen);
                // Under a rotated name it could only ever repeat its log, so it is held for good.
                let is_own_log = self.listing.entries[index].is_live()
                    && (timers.has_passed(stat.changed_at, hold)
                        || timers.has_passed(first_seen, hold.saturating_mul(MAX_COPY_HOLDS)));
                if !is_own_log {
                    let print = sighting.content.print;
                    self.copies.insert(
                        stat.inode,
                        SeenCopy {
                            of,
                            print,
                            first_seen,
                        },
                    );
                }
                is_own_log
            },
        );
        newcomers
    }

    /// The kubelet names files in local time, which can run backwards. Their records' times do not.
    fn sort_oldest_first(&self, newcomers: &mut [Newcomer]) {
        let entry = |new: &Newcomer| new.sighting.entry.map(|at| &self.listing.entries[at]);
        let age = |new: &Newcomer| Some(entry(new)?.role.as_ref()?.age);
        let is_dated = |new: &Newcomer| age(new) == Some(Age::Dated);
        let trusts_times = self.syntax() == Syntax::Container
            && newcomers
                .iter()
                .all(|new| !is_dated(new) || new.first_time.is_some());
        newcomers.sort_by_key(|new| {
            let time = new.first_time.filter(|_| trusts_times && is_dated(new));
            (age(new), time, entry(new).map(|entry| &entry.name.name))
        });
    }

    fn adopt(&mut self, sighting: Sighting, now: Nanos) {
        let entry = sighting.entry.map(|index| &self.listing.entries[index]);
        let Some(role) = entry.and_then(|entry| entry.role.as_ref()) else {
            return;
        };
        let is_history = self.skips_history() && role.age != Age::Live;
        let mut log = match self.logs.remove(&role.key) {
            Some(log) => log,
            None => self.new_log(&role.key, LogState::default()),
        };
        rebinding::adopt(&mut log, sighting, is_history, &self.listing.entries, now);
        self.logs.insert(role.key.clone(), log);
    }

    fn drop_forgotten(&mut self) {
        self.logs
            .retain(|_, log| !(log.is_forgotten && log.is_removed()));
    }

    fn list(&self, layout: &Layout) -> Result<Listing, Setback> {
        match &self.place {
            Place::Journal { unit, .. } => journal::list(&self.directory, unit),
            _ => Listing::read(&self.directory, layout, &self.followed()),
        }
    }

    fn followed(&self) -> Followed<'_> {
        let generations = || self.logs.values().flat_map(|log| &log.generations);
        let names = generations().filter_map(|g| Some(g.name.as_ref()?.name.as_os_str()));
        Followed {
            keys: self.logs.keys().map(String::as_str).collect(),
            inodes: generations().map(|g| g.known.inode).collect(),
            names: names.collect(),
        }
    }

    fn syntax(&self) -> Syntax {
        match self.place {
            Place::Container { .. } => Syntax::Container,
            Place::EmptyDir { .. } | Place::NodeFiles { .. } => Syntax::Plain,
            Place::Journal { .. } => Syntax::Journal,
        }
    }

    fn skips_history(&self) -> bool {
        !self.is_known && self.syntax() == Syntax::Plain
    }

    fn new_log(&self, key: &str, state: LogState) -> Log {
        let source_path = match &self.place {
            Place::Container { .. } => String::new(),
            Place::EmptyDir { volume, subfolder } => {
                let folders = volume.file_name().into_iter().chain(subfolder);
                let folders = folders.map(|name| name.to_string_lossy() + "_");
                folders.collect::<String>() + key
            }
            Place::NodeFiles { dir, .. } => dir.join(key).to_string_lossy().into_owned(),
            Place::Journal { unit, .. } => unit.clone(),
        };
        Log::new(&self.tail, self.syntax(), key, source_path, state)
    }
}
