//! Follows one place: lists it, binds its files to generations, and advances its logs.

mod copies;
mod history;
mod notices;
mod room;
mod state;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use self::state::FolderState;

use crate::binding::{Newcomer, Plan, SeenCopy};
use crate::clock::{FILE_CLOCK_TICK, Nanos, Timers, nanos};
use crate::compressed::Measurer;
use crate::decoder::Syntax;
use crate::directory::Directory;
use crate::error::{ReadError, Setback};
use crate::generation::Generation;
use crate::listing::{Entry, Followed, Listing};
use crate::log::{Log, LogState};
use crate::names::{self, Age};
use crate::notice::{Notice, Reason};
use crate::retired::Retired;
use crate::tree::Layout;
use crate::{Place, Tail, journal, rebinding};

/// Tries at a consistent view of a directory in one refresh.
const ATTEMPTS: usize = 4;
pub(crate) const RETRY_AFTER_RACE: Duration = Duration::from_millis(20);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(1);
/// A directory is listed at least this often, for file systems with coarse or cached times.
const RELIST_NANOS: Nanos = 30_000_000_000;
/// Only a listing shows that a retired or waiting file has grown. It is costly, so the wait grows
/// from the first of these to the second while nothing changes.
const RELIST_CROWDED_NANOS: [Nanos; 2] = [1_000_000_000, 10_000_000_000];
/// Watches are the node's, so a tenant's other folders are only rescanned.
const MAX_VOLUME_WATCHES: usize = 32;

/// The outcome of [`Folder::refresh`].
#[derive(Debug, Default)]
pub struct Refresh {
    /// [`Folder::state`] differs from what it was after the last refresh.
    pub changed: bool,
    /// Something is held back: refresh again after this long, even without a hint.
    pub again_in: Option<Duration>,
    /// The directory does not exist. Its logs may still have data to drain.
    pub gone: bool,
    /// Those that did not hold at the last refresh.
    pub notices: Vec<Notice>,
    /// Some log has gained a [`link path`](Log::link_paths).
    pub has_new_links: bool,
    /// It has stopped part-way through a large compressed file, and goes on at the next refresh.
    pub is_unpacking: bool,
    pub error: Option<ReadError>,
    /// Every file was seen. If not, a log that a later refresh finds may be an old one.
    pub is_complete: bool,
}

/// One place with its logs.
#[derive(Debug)]
pub struct Folder {
    tail: Tail,
    place: Place,
    directory: Arc<Directory>,
    /// An error if the place's glob is invalid.
    layout: Result<Layout, globset::Error>,
    logs: BTreeMap<String, Log>,
    is_known: bool,
    first_look: Option<Nanos>,
    retired: Retired,
    listing: Listing,
    listed_at: Nanos,
    /// When a refresh last changed the state.
    changed_at: Option<Nanos>,
    copies: HashMap<(u64, u64), SeenCopy>,
    measurer: Measurer,
    /// The hashes of the notices that hold: the listing's, and the others.
    noticed: [Vec<u64>; 2],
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
            Place::NodeFiles { dir, glob } => (Directory::trusted(dir), Layout::node_files(glob)),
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
            first_look: saved.first_look,
            retired: saved.retired.clone(),
            listing: Listing::default(),
            listed_at: 0,
            changed_at: None,
            copies: HashMap::new(),
            measurer: Measurer::new(tail.unpacking.clone()),
            noticed: Default::default(),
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
        let mut measurer = std::mem::take(&mut self.measurer);
        measurer.begin_look();
        for _ in 0..ATTEMPTS {
            outcome = self.try_refresh(&mut measurer, &mut timers, &mut refresh);
            if measurer.is_spent() && outcome.is_err() {
                self.is_at_rest = false;
                break;
            } else if outcome.is_err() {
                self.is_at_rest = false;
                self.listed_at = 0;
            }
            if !matches!(outcome, Err(Setback::Raced)) {
                break;
            }
        }
        refresh.is_unpacking = measurer.is_spent() && outcome.is_err();
        self.measurer = measurer;
        let mut may_differ = matches!(outcome, Ok(true));
        match outcome {
            Ok(_) => {
                refresh.gone = self.listing.is_gone;
                refresh.is_complete = refresh.error.is_none() && self.listing.waiting_count == 0;
            }
            Err(Setback::Raced) => timers.wake_in(RETRY_AFTER_RACE),
            Err(Setback::Failed(error)) => {
                // The error may last, and other volumes may be waiting to unpack.
                if !refresh.is_unpacking {
                    self.measurer.abandon();
                }
                // Nobody mounts a disk within a second.
                if error.cause.kind() != io::ErrorKind::NotFound {
                    timers.wake_in(RETRY_AFTER_ERROR);
                }
                refresh.error = Some(error);
            }
        }
        for log in self.logs.values_mut() {
            may_differ |= std::mem::take(&mut log.is_touched);
            refresh.has_new_links |= std::mem::take(&mut log.has_new_alias);
        }
        if may_differ {
            let state = self.state();
            refresh.changed = state != self.reported;
            self.reported = state;
        }
        if refresh.changed || self.changed_at.is_none() {
            self.changed_at = Some(timers.now);
        }
        refresh.again_in = timers.next;
        refresh
    }

    /// The logs with their keys: a container's run number, a file's path, or the unit.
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
        let used: HashSet<_> = (self.listing.entries.iter())
            .map(|it| Arc::as_ptr(&it.name.directory))
            .collect();
        let is_used = |directory| used.contains(&Arc::as_ptr(directory));
        let mut listed = Vec::from_iter(&self.listing.directories);
        listed.retain(|it| !it.is_aside || is_used(&it.directory));
        if self.directory.is_untrusted() {
            listed.sort_by_key(|it| !is_used(&it.directory));
            listed.truncate(MAX_VOLUME_WATCHES);
        }
        let listed = listed.into_iter().map(|it| it.directory.path());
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
            first_look: self.first_look,
            retired: self.retired.clone(),
        }
    }

    /// Returns whether anything had to be looked into.
    fn try_refresh(
        &mut self,
        measurer: &mut Measurer,
        timers: &mut Timers,
        refresh: &mut Refresh,
    ) -> Result<bool, Setback> {
        let cap = self.layout()?.caps().files;
        let relist = match self.retired.is_empty() && self.listing.waiting_count == 0 {
            true => RELIST_NANOS,
            false => {
                let [least, most] = RELIST_CROWDED_NANOS;
                let quiet = self.changed_at.map_or(0, |at| self.listed_at - at);
                (quiet / 2).clamp(least, most)
            }
        };
        let is_recent = (0..relist).contains(&(timers.now - self.listed_at));
        let may_reuse = is_recent && self.logs.values().all(|log| !log.is_stale);
        match may_reuse.then(|| self.listing.update()).flatten() {
            Some(false) if self.is_at_rest => return Ok(false),
            Some(_) => {}
            None => {
                self.listing = self.list(self.layout()?, timers.now)?;
                self.listed_at = timers.now;
            }
        }
        // Its files are not gone, and their positions must last until they are back.
        if let Some(target) = self
            .listing
            .is_gone
            .then(|| self.place.unmounted_target())
            .flatten()
        {
            return Err(Setback::Failed(ReadError::not_mounted(target)));
        }
        let mut plan = match &self.place {
            Place::Journal { unit, .. } => {
                journal::plan(self.logs.get(unit), &self.listing.entries, timers)?
            }
            _ => self.bind(measurer, timers)?,
        };
        if plan.needs_second_listing || plan.has_losses() {
            let is_strict = self.syntax() != Syntax::Plain || plan.has_losses();
            let layout = self.layout()?;
            if !self
                .list(layout, timers.now)?
                .agrees_with(&self.listing, is_strict)
            {
                return Err(Setback::Raced);
            }
        }
        let mut notices = std::mem::take(&mut plan.notices);
        let too_large = std::mem::take(&mut plan.too_large);
        let too_large: Vec<_> = too_large
            .into_iter()
            .map(|at| self.listing.entries[at].clone())
            .collect();
        notices.extend(
            too_large
                .iter()
                .map(|it| Reason::TooLarge.at(it.name.path())),
        );
        notices.extend(
            plan.refused
                .iter()
                .map(|it| Reason::Unreadable(it.cause.kind()).at(it.path.clone())),
        );
        refresh.error = plan.refused.pop().or_else(|| self.listing.dangling_error());
        self.apply(plan, timers);
        measurer.retain(|id| {
            self.copies.contains_key(id) || too_large.iter().any(|it| it.stat.id() == *id)
        });
        if self.syntax() == Syntax::Plain {
            self.note_unreadable(&too_large);
            self.make_room(cap, timers);
        }
        refresh.notices = self.keep_new(notices);

        let is_at_rest = |g: &Generation| g.is_verified && g.name.is_some() && !g.is_padded();
        let mut generations = self.logs.values().flat_map(|log| &log.generations);
        self.is_at_rest = timers.next.is_none()
            && refresh.error.is_none()
            && self.copies.is_empty()
            && self.syntax() != Syntax::Journal
            && generations.all(is_at_rest);
        Ok(true)
    }

    fn layout(&self) -> Result<&Layout, Setback> {
        self.layout.as_ref().map_err(|error| {
            let cause = io::Error::new(io::ErrorKind::InvalidInput, error.clone());
            Setback::at(self.directory.path(), cause)
        })
    }

    fn apply(&mut self, plan: Plan, timers: &mut Timers) {
        for (log, fates) in self.logs.values_mut().zip(plan.fates) {
            rebinding::rebind(log, fates, &self.listing.entries, timers.now);
        }
        self.sort_out_waiting();
        let mut newcomers = self.hold_copies(plan.newcomers, &plan.truncated, timers);
        if self.syntax() != Syntax::Journal {
            self.sort_oldest_first(&mut newcomers);
        }
        for newcomer in newcomers {
            self.adopt(newcomer, timers.now);
        }
        self.is_known = true;
        if self.syntax() == Syntax::Plain {
            // It is compared with the times of files, so it is the system's.
            (self.first_look).get_or_insert_with(|| nanos(SystemTime::now()) - FILE_CLOCK_TICK);
        }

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
            // `-10` comes after `-9`.
            let name = entry(new).map(|it| names::unpacked(it.name.name.as_encoded_bytes()));
            (age(new), time, name.map(<[u8]>::len), name)
        });
    }

    fn adopt(
        &mut self,
        Newcomer {
            sighting, taken, ..
        }: Newcomer,
        now: Nanos,
    ) {
        let entry = sighting.entry.map(|index| &self.listing.entries[index]);
        let Some(key) = entry.and_then(Entry::key).map(String::from) else {
            return;
        };
        let mut log = self.take_log(&key);
        rebinding::adopt(&mut log, sighting, taken, &self.listing.entries, now);
        self.logs.insert(key, log);
    }

    /// Takes the log with this key out of the folder, or makes it.
    fn take_log(&mut self, key: &str) -> Log {
        let known = self.logs.remove(key);
        known.unwrap_or_else(|| self.new_log(key, LogState::default()))
    }

    fn drop_forgotten(&mut self) {
        self.logs
            .retain(|_, log| !(log.is_forgotten && log.is_removed()));
    }

    fn list(&self, layout: &Layout, now: Nanos) -> Result<Listing, Setback> {
        match &self.place {
            Place::Journal { unit, .. } => journal::list(&self.directory, unit),
            _ => Listing::read(&self.directory, layout, &self.followed(now)),
        }
    }

    fn followed(&self, now: Nanos) -> Followed<'_> {
        let generations = || {
            let logs = self.logs.values();
            logs.flat_map(|log| log.generations.iter().map(|it| (it, log.key.as_str())))
        };
        let names = generations().filter_map(|(it, _)| it.name.as_ref());
        let paths = names.filter_map(|it| Some(it.directory.prefix.clone() + it.name.to_str()?));
        Followed {
            keys: self.logs.keys().map(String::as_str).collect(),
            inodes: generations()
                .map(|(it, key)| (it.known.inode, key))
                .collect(),
            paths: paths.chain(self.logs.keys().cloned()).collect(),
            retired: &self.retired,
            now,
        }
    }

    fn syntax(&self) -> Syntax {
        match self.place {
            Place::Container { .. } => Syntax::Container,
            Place::EmptyDir { .. } | Place::NodeFiles { .. } => Syntax::Plain,
            Place::Journal { .. } => Syntax::Journal,
        }
    }

    fn new_log(&self, key: &str, state: LogState) -> Log {
        let source_path = match &self.place {
            Place::Container { .. } => String::new(),
            Place::EmptyDir { volume, subfolder } => {
                let folders = volume.file_name().into_iter().chain(subfolder);
                let folders = folders.map(|name| name.to_string_lossy() + "_");
                folders.collect::<String>() + &key.replace('/', "_")
            }
            Place::NodeFiles { dir, .. } => dir.join(key).to_string_lossy().into_owned(),
            Place::Journal { unit, .. } => unit.clone(),
        };
        Log::new(&self.tail, self.syntax(), key, source_path, state)
    }
}
