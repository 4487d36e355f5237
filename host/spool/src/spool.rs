//! The state folder and its single commit.

use std::collections::{BTreeMap, HashMap};
use std::fs::{DirBuilder, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use pincer_spec::Source;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

use crate::durable::Document;
use crate::frame::label_frame;
use crate::journal::Journal;
use crate::recovery::{Recovered, recover};
use crate::segment::Label;
use crate::state::{Change, SegmentState, State};
use crate::store::Store;
use crate::{
    Faults, Frames, Offset, OpenError, RuleId, Segment, SetAside, Step, Usage, UsedNames, Writer,
    Written, compaction,
};

/// Serialised only at the commit, since most values are replaced before it.
type Value = Box<dyn Fn() -> serde_json::Result<Box<RawValue>> + Send>;

#[derive(Default)]
struct Staged {
    /// `None` forgets the key.
    progress: HashMap<String, Option<Value>>,
    /// By number.
    segments: BTreeMap<u64, Written>,
}

/// A state folder, held by this process alone.
pub struct Spool {
    lock: File,
    store: Arc<Store>,
    /// Locked before the store's index.
    journal: Mutex<Journal>,
    rules: Mutex<Document>,
    names: UsedNames,
    set_aside: SetAside,
    total: Arc<Usage>,
    next_segment: AtomicU64,
    has_checkpoint: AtomicBool,
    staged: Mutex<Staged>,
    /// What the commit under way has taken from `staged`. A failure leaves it for the next.
    committing: Mutex<Staged>,
}

impl Spool {
    /// Takes the folder, and returns to its last commit. `R` is what [`Self::store_rules`] was given.
    pub fn open<R: DeserializeOwned>(
        folder: &Path,
        faults: Faults,
    ) -> Result<(Self, Recovered<R>), OpenError> {
        let unusable = |cause| OpenError::Unusable {
            path: folder.to_owned(),
            cause,
        };
        let create = |path: &Path| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path)
                .map_err(unusable)
        };
        create(folder)?;
        let lock = File::open(folder).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(folder.to_owned()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        rustix::fs::access(folder, rustix::fs::Access::WRITE_OK)
            .map_err(|errno| unusable(errno.into()))?;

        let checkpoint = Document::new(folder, "checkpoint", faults.clone());
        let rules = Document::new(folder, "rules", faults.clone());
        let (last, last_rules) = (checkpoint.load::<State>()?, rules.load()?);
        let mut findings: Vec<String> =
            last.finding.into_iter().chain(last_rules.finding).collect();
        let mut state = last.value.unwrap_or_default();

        create(&folder.join("spool"))?;
        let store = Arc::new(Store::new(folder.join("spool"), faults.clone()));
        let waiting = recover(folder, &store, &mut state, last.is_current, &mut findings)
            .map_err(unusable)?;
        let recovered = Recovered {
            progress: state.progress.clone(),
            rules: last_rules.value,
            waiting,
            findings,
        };
        let total = store.index.lock().total.clone();
        let spool = Self {
            lock,
            store,
            total,
            next_segment: AtomicU64::new(state.next_segment),
            journal: Mutex::new(Journal::new(folder, checkpoint, state, faults.clone())),
            rules: Mutex::new(rules),
            names: UsedNames::open(folder.join("names"), faults),
            set_aside: SetAside::new(folder.join("set-aside")),
            has_checkpoint: AtomicBool::new(false),
            staged: Mutex::default(),
            committing: Mutex::default(),
        };
        if !recovered.findings.is_empty() {
            // If this fails, the first commit does it.
            let _ = spool.journal.lock().file();
        }
        Ok((spool, recovered))
    }

    /// Starts a segment with its first lines. `origin` tells this data from all other: the node,
    /// the rule, the source and the position.
    pub fn create_segment(
        &self,
        rule: RuleId,
        source: &Arc<Source>,
        origin: String,
        first: &mut Frames,
    ) -> io::Result<Writer> {
        // Blocks with no checkpoint beside them look like damage, and would be repeated.
        if !self.has_checkpoint.load(Relaxed) {
            self.journal.lock().file()?;
            self.has_checkpoint.store(true, Relaxed);
        }
        let random = RandomState::new();
        let id = u128::from(random.hash_one(0)) << 64 | u128::from(random.hash_one(&origin));
        let source = source.clone();
        let label = label_frame(&serde_json::to_vec(&Label {
            source: source.clone(),
            origin,
        })?);
        let segment = Segment {
            rule,
            number: self.next_segment.fetch_add(1, Relaxed),
            source,
            id: Some(id),
            label_len: label.len() as u64,
            store: self.store.clone(),
        };
        Writer::create(segment, &label, first)
    }

    /// Hands the next commit, as one, a key's read positions and the output made up to there.
    /// `None` forgets the key.
    pub fn stage(
        &self,
        key: &str,
        progress: Option<impl Serialize + Send + 'static>,
        output: Vec<Written>,
    ) {
        let value = progress.map(|progress| Box::new(move || to_raw_value(&progress)) as Value);
        let mut staged = self.staged.lock();
        staged.progress.insert(key.to_owned(), value);
        (staged.segments).extend(
            output
                .into_iter()
                .map(|written| (written.segment.number, written)),
        );
    }

    /// Makes all that is staged or recorded durable, and hands the segments that have grown or were
    /// sealed to `deliver`. False if there was nothing to write, and then nothing is written.
    /// After an error the last commit stands, and the next call takes up what is left.
    pub fn commit(&self, deliver: impl FnOnce(Vec<Written>)) -> io::Result<bool> {
        let mut committing = self.committing.lock();
        let staged = std::mem::take(&mut *self.staged.lock());
        committing.progress.extend(staged.progress);
        committing.segments.extend(staged.segments);
        // Listed first: the records that have freed them are then all in this commit.
        let unused = self.store.unused_files();
        let outcome = self.make_durable(&committing);
        if outcome.is_ok() {
            let segments = std::mem::take(&mut *committing).segments;
            deliver(segments.into_values().collect());
        }
        match &outcome {
            // Only deleting can end this. A crash now would count delivered lines as damaged.
            Err(error) if error.kind() != io::ErrorKind::StorageFull => {}
            _ => self.store.remove_files(unused)?,
        }
        outcome
    }

    fn make_durable(&self, staged: &Staged) -> io::Result<bool> {
        if !staged.segments.is_empty() {
            self.store.sync()?;
        }
        if self.set_aside.has_unsynced() {
            // They are a help to the rule's owner, and no reason to stop.
            let _ = self.set_aside.sync_some();
        }
        let mut values = Vec::with_capacity(staged.progress.len());
        for (key, value) in &staged.progress {
            values.push((
                key.clone(),
                value.as_ref().map(|value| value()).transpose()?,
            ));
        }
        let mut journal = self.journal.lock();
        let state = &journal.state;
        let progress = values
            .into_iter()
            .filter_map(|(key, value)| state.change_to(key, value));
        let segments = staged
            .segments
            .values()
            .filter_map(|written| growth(state, written));
        let changes = progress.chain(segments).collect();
        let synced = self.store.synced.load(Relaxed);
        journal.record(changes)?;
        let sequence = journal.sequence();
        if journal.has_unsynced() {
            let file = journal.file()?;
            drop(journal);
            let outcome = self.store.faults.check(Step::SyncJournal);
            let outcome = outcome.and_then(|()| file.sync_data());
            journal = self.journal.lock();
            journal.note_sync(sequence, outcome)?;
        }
        let durable = journal.synced();
        drop(journal);
        self.names.sync()?;
        self.store.synced.store(durable, Relaxed);
        Ok(durable > synced)
    }

    /// Where a segment's undelivered lines start, and its note unless that is of another type.
    pub fn progress<T: DeserializeOwned>(&self, segment: &Segment) -> (Offset, Option<T>) {
        let journal = self.journal.lock();
        let state = journal.state.segments.get(&segment.number);
        let note = state.and_then(|state| serde_json::from_str(state.note.as_ref()?.get()).ok());
        (state.map(|state| state.start).unwrap_or_default(), note)
    }

    /// Records how far delivery has got in each segment, and gives back the space before that.
    /// A kill does not undo it. Gives the number that [`Self::synced`] must reach before a power
    /// cut cannot either. If the disk refuses, the next commit tries again and reports it.
    pub fn advance<T: Serialize>(&self, progress: &[(&Segment, Offset, Option<T>)]) -> u64 {
        let change = |(segment, start, note): &(&Segment, Offset, Option<T>)| {
            let note = note.as_ref().and_then(|note| to_raw_value(note).ok());
            Change::Advance(segment.number, *start, note)
        };
        let mut journal = self.journal.lock();
        let _ = journal.record(progress.iter().map(change).collect());
        let mut index = self.store.index.lock();
        for (segment, start, _) in progress {
            index.trim(segment.number, start.bytes);
        }
        journal.sequence()
    }

    /// Forgets sealed segments, as durably as [`Self::advance`]. `count` is first told the bytes
    /// that still wait in them.
    pub fn remove(&self, segments: &[Arc<Segment>], count: impl FnOnce(u64)) {
        let numbers = || segments.iter().map(|segment| segment.number);
        let waiting = numbers().map(|number| self.store.index.lock().charge(number));
        count(waiting.sum());
        let mut journal = self.journal.lock();
        let _ = journal.record(numbers().map(Change::Remove).collect());
        let mut index = self.store.index.lock();
        numbers().for_each(|number| index.remove(number));
    }

    /// The last record that a commit has made durable.
    pub fn synced(&self) -> u64 {
        self.store.synced.load(Relaxed)
    }

    /// Moves some of what waits out of files that are mostly delivered, for the next commit to
    /// delete. True if there may be more to do.
    pub fn compact(&self) -> io::Result<bool> {
        compaction::compact(&self.store)
    }

    /// Whether an append has found no room since the last compaction.
    pub fn is_short_of_space(&self) -> bool {
        self.store.is_short.load(Relaxed)
    }

    /// Lets the next commit delete the newest data file too, if all of it is delivered.
    pub fn finish_writing(&self) {
        self.store.close_head();
    }

    pub fn usage(&self, rule: RuleId) -> Arc<Usage> {
        self.store.index.lock().usage(rule)
    }

    /// One namespace's part of [`Self::usage`].
    pub fn usage_in(&self, rule: RuleId, namespace: &str) -> Arc<Usage> {
        self.store.index.lock().part(rule, namespace)
    }

    pub fn total_usage(&self) -> &Arc<Usage> {
        &self.total
    }

    /// Keeps the rules' definitions, which change seldom, apart from the checkpoint.
    pub fn store_rules<R: Serialize>(&self, rules: &R) -> io::Result<()> {
        self.rules.lock().store(&serde_json::to_vec(rules)?)
    }

    pub fn names(&self) -> &UsedNames {
        &self.names
    }

    pub fn set_aside(&self) -> &SetAside {
        &self.set_aside
    }
}

impl Drop for Spool {
    /// Closing is not enough while a child process that is starting has a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

fn growth(state: &State, written: &Written) -> Option<Change> {
    let Segment {
        rule,
        number,
        id,
        label_len,
        ..
    } = *written.segment;
    match state.segments.get(&number) {
        Some(known) => (known.len < written.len).then_some(Change::Grow(number, written.len)),
        None => Some(Change::Create(SegmentState {
            id: id.map(|id| [(id >> 64) as u64, id as u64]),
            start: Offset {
                bytes: label_len,
                line: 0,
            },
            ..SegmentState::new(rule, number, written.len)
        })),
    }
}

#[cfg(test)]
impl Spool {
    pub(crate) fn pretend_to_be_short(&self) {
        self.store.is_short.store(true, Relaxed);
    }

    pub(crate) fn extents(&self) -> usize {
        self.store.index.lock().extents
    }
}
