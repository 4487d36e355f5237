//! The changes since the checkpoint.
//!
//! Each record is one line: a checksum in hex, a space, and the JSON `[sequence, synced, changes]`.
//! `synced` is the last record that was known to be on disk, which tells damage from the torn end
//! that a crash leaves. After a checkpoint the file is overwritten from its start, so that a commit
//! needs no new disk blocks. What remains of older records has older numbers.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::durable::{Document, private_file, reserve, write_or_tear};
use crate::state::{Change, State};
use crate::{Faults, Step};

const NAME: &str = "journal";
/// The journal grows to this, or to this many checkpoints if that is more, before it is compacted.
const LEAST_BYTES: u64 = 1 << 20;
const CHECKPOINTS: u64 = 4;

pub(crate) struct Journal {
    /// With every change applied, also those that could not be written.
    pub state: State,
    checkpoint: Document,
    path: PathBuf,
    faults: Faults,
    /// `None` while the disk lacks some change, so that only a checkpoint can follow.
    file: Option<Arc<File>>,
    /// The last checkpoint failed. Only a commit tries again, since each attempt writes it all.
    is_failing: bool,
    len: u64,
    limit: u64,
    /// The sequence that this run began with.
    first: u64,
    synced: u64,
}

/// Applies the records that follow the state's own. Gives the last that is known to have been
/// synced, which is beyond the state's only after damage, and the highest number in use.
pub(crate) fn replay(folder: &Path, state: &mut State) -> (u64, u64) {
    let parse = |line: Vec<u8>| {
        let (checksum, json) = str::from_utf8(&line).ok()?.split_once(' ')?;
        (u64::from_str_radix(checksum, 16) == Ok(xxh3_64(json.as_bytes()))).then_some(())?;
        serde_json::from_str::<(u64, u64, Vec<Change>)>(json).ok()
    };
    let file = File::open(folder.join(NAME)).into_iter();
    let lines = file.flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
    let (mut last_synced, mut highest) = (0, state.sequence.unwrap_or(0));
    for (sequence, synced, changes) in lines.filter_map(parse) {
        (last_synced, highest) = (last_synced.max(synced), highest.max(sequence));
        if state.sequence.is_some() && state.sequence == sequence.checked_sub(1) {
            changes.into_iter().for_each(|change| state.apply(change));
            state.sequence = Some(sequence);
        }
    }
    (last_synced, highest)
}

impl Journal {
    /// Writes nothing yet. The state's sequence must lie beyond every record in the file.
    pub fn new(folder: &Path, checkpoint: Document, state: State, faults: Faults) -> Self {
        Self {
            first: state.sequence.unwrap_or(0),
            synced: 0,
            state,
            checkpoint,
            path: folder.join(NAME),
            faults,
            file: None,
            is_failing: false,
            len: 0,
            limit: 0,
        }
    }

    pub fn sequence(&self) -> u64 {
        self.state.sequence.unwrap_or(0)
    }

    /// The last record that this run has made durable, or 0.
    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn has_unsynced(&self) -> bool {
        self.sequence() > self.synced.max(self.first)
    }

    /// The changes survive a kill on return, and a power cut after the next sync. After an error
    /// they and those that follow are kept, and stored with the next checkpoint.
    pub fn record(&mut self, changes: Vec<Change>) -> io::Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let sequence = self.sequence() + 1;
        let json = serde_json::to_string(&(sequence, self.synced, &changes))?;
        changes
            .into_iter()
            .for_each(|change| self.state.apply(change));
        self.state.sequence = Some(sequence);
        if self.is_failing {
            return Ok(());
        }
        let Some(file) = self.file.take().filter(|_| self.len < self.limit) else {
            return self.store_checkpoint();
        };
        let line = format!("{:016x} {json}\n", xxh3_64(json.as_bytes()));
        let fault = self.faults.check(Step::WriteJournal);
        write_or_tear(&file, line.as_bytes(), self.len, fault)?;
        self.len += line.len() as u64;
        self.file = Some(file);
        Ok(())
    }

    /// The file, for a sync that does not hold up the records that follow.
    pub fn file(&mut self) -> io::Result<Arc<File>> {
        loop {
            match &self.file {
                Some(file) => return Ok(file.clone()),
                None => self.store_checkpoint()?,
            }
        }
    }

    /// Takes the outcome of a sync that began after record `sequence`.
    pub fn note_sync(&mut self, sequence: u64, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Ok(()) => self.synced = self.synced.max(sequence),
            // The kernel may have dropped the pages, so syncing again would prove nothing.
            Err(_) => self.file = None,
        }
        outcome
    }

    fn store_checkpoint(&mut self) -> io::Result<()> {
        self.is_failing = true;
        let file = private_file().create(true).open(&self.path)?;
        let json = serde_json::to_vec(&self.state)?;
        // Both copies, so that the journal continues whichever survives.
        self.checkpoint.store(&json)?;
        self.checkpoint.store(&json)?;
        self.limit = LEAST_BYTES.max(CHECKPOINTS * json.len() as u64);
        if file.metadata()?.len() > 2 * self.limit {
            file.set_len(self.limit)?;
        }
        reserve(&file, LEAST_BYTES / 2);
        self.is_failing = false;
        (self.file, self.len, self.synced) = (Some(Arc::new(file)), 0, self.sequence());
        Ok(())
    }
}
