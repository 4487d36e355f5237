//! The oracle for one rule in one log. It gives each record that the cursor passes exactly one fate:
//!
//! `bytes passed = delivered + waiting + filtered out + set aside + lost + before the rule's start`

use std::time::SystemTime;

use super::kubelet::{Line, Pod, Record};
use super::rules::Rule;

/// Where a cursor stands in standard output and in standard error.
pub type Marks = [u64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// Counted, or else delivered or waiting, which the spool and the receiver must bear out.
    Kept,
    FilteredOut,
    SetAside,
    Lost,
    /// Deleted before the agent could know of it, which is all that a gap excuses.
    Unseen,
    BeforeStart,
}

#[derive(Clone, Debug, Default)]
pub struct Entry {
    /// `None` until the cursor has passed it.
    pub fate: Option<Fate>,
    pub is_kept: bool,
    is_filtered_out: bool,
    fails_module: bool,
    is_just_read: bool,
    pub is_set_aside: bool,
    /// Whether a request has had it, and where it was last stored.
    pub was_sent: bool,
    pub stored: Option<Stored>,
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub key: Option<String>,
    pub place: usize,
    pub run: usize,
    pub is_confirmed: bool,
}

pub struct Account {
    pub entries: Vec<Entry>,
    marks: Marks,
    pub staged: Marks,
    pub committed: Marks,
    /// When the rule began on the log: its records, those of them that the agent had seen, and
    /// its files that were gone.
    written: usize,
    seen: usize,
    deleted_files: usize,
    /// Records before these times may be skipped as history, and must be.
    since: [Option<SystemTime>; 2],
    /// A line that is no history has come, and so all after it count.
    has_begun: bool,
}

impl Account {
    pub fn new(rule: &Rule, pod: &Pod) -> Self {
        let [first, newest] = rule.activated;
        Self {
            entries: Vec::new(),
            marks: [0; 2],
            staged: [0; 2],
            committed: [0; 2],
            written: pod.records.len(),
            seen: pod
                .records
                .partition_point(|record| pod.offset(record) < pod.end),
            deleted_files: pod.files.partition_point(|file| file.is_deleted),
            since: [newest, first].map(|time| rule.spec.since().filter(|_| pod.born < time)),
            has_begun: false,
        }
    }

    pub fn entry(&mut self, number: usize) -> &mut Entry {
        let len = self.entries.len().max(number + 1);
        self.entries.resize(len, Entry::default());
        &mut self.entries[number]
    }

    /// A line has been through a version with this `include` and this module.
    pub fn filter(&mut self, pod: &Pod, numbers: &[usize], version: [&str; 2], is_kept: bool) {
        let Record { line, first, .. } = pod.records[numbers[0]];
        let is_old = |line: Line| self.since[1].is_some_and(|since| line.time < since);
        // The line that ended the history may have been lost before it was filtered.
        let may_have_begun = |it: &Record| pod.files[it.file].is_deleted && !is_old(it.line);
        self.has_begun = self.has_begun
            || numbers[0] >= self.seen
            || !is_old(line)
            || pod.records.iter().any(may_have_begun);
        assert!(self.has_begun, "{numbers:?} is history, and was read");

        let is_wanted = line.colour.contains(version[0]);
        let fails = version[1] == "traps" || version[1] == "traps-on-bang" && line.has_bang;
        assert!(
            !is_kept || is_wanted && !fails,
            "{numbers:?} passed {version:?}"
        );
        for &number in numbers {
            assert_eq!(pod.records[number].first, first, "{numbers:?} is no line");
            let entry = self.entry(number);
            assert!(
                entry.fate.is_none() && !entry.is_kept,
                "{number} came again: {entry:?}"
            );
            (entry.is_kept, entry.is_filtered_out) = (is_kept, !is_wanted);
            (entry.fails_module, entry.is_just_read) = (is_wanted && fails, true);
        }
    }

    pub fn set_aside(&mut self, number: usize, is_excused: bool) {
        let entry = self.entry(number);
        assert!(
            entry.fails_module || is_excused,
            "{number} was set aside: {entry:?}"
        );
        entry.is_set_aside = true;
    }

    /// Gives a fate to each record that the cursor has newly passed. Returns for each file the
    /// numbers of bytes that the agent may have counted as lost, and whether it owes a gap.
    ///
    /// There is one such number, unless the loss begins among records that were not kept or, as
    /// `docs/sources.md` allows, that the other stream had passed.
    pub fn pass(&mut self, pod: &Pod, marks: Marks) -> (Vec<Vec<u64>>, bool) {
        let (before, mut owes_gap) = (std::mem::replace(&mut self.marks, marks), false);
        assert!(
            before[0] <= marks[0] && before[1] <= marks[1],
            "from {before:?} back to {marks:?}"
        );
        // For each deleted file, where a loss that runs to its end may have begun.
        let mut losses = vec![(vec![0], false); pod.files.len()];
        for (number, record) in pod.records.iter().enumerate() {
            let offset = pod.offset(record);
            let is_passed = offset < marks[record.line.stream];
            let is_history = record.first < self.written
                && (record.file < self.deleted_files
                    || self.since[0]
                        .is_some_and(|since| pod.records[record.first].line.time < since));
            let entry = self.entry(number);
            assert!(
                is_passed || !entry.is_kept,
                "{number} is kept, and would be read again"
            );
            let fate = match entry {
                _ if !is_passed || entry.fate.is_some() => None,
                Entry { is_kept: true, .. } => Some(Fate::Kept),
                Entry {
                    is_set_aside: true, ..
                } => Some(Fate::SetAside),
                Entry {
                    is_filtered_out: true,
                    ..
                } => Some(Fate::FilteredOut),
                _ if is_history => Some(Fate::BeforeStart),
                _ if !pod.is_visible(record) => Some(Fate::Unseen),
                _ => Some(Fate::Lost),
            };
            entry.fate = entry.fate.or(fate);
            let was_read = std::mem::take(&mut entry.is_just_read);
            owes_gap |= fate == Some(Fate::Unseen);
            let is_deleted = pod.files[record.file].is_deleted;
            assert!(
                is_deleted || fate != Some(Fate::Lost),
                "{number} is on disk, and was skipped: {record:?}, from {before:?} to {marks:?}"
            );
            if !is_deleted || !pod.is_visible(record) || offset < before[0].min(before[1]) {
                continue;
            }
            let (sums, has_loss) = &mut losses[record.file];
            if !*has_loss && (!is_passed || was_read) {
                *sums = vec![0];
                continue;
            }
            *has_loss |= fate == Some(Fate::Lost);
            sums.iter_mut().for_each(|sum| *sum += record.len);
            sums.extend((!*has_loss).then_some(0));
        }
        let losses = losses.into_iter().filter(|_| marks != before);
        (losses.map(|(sums, _)| sums).collect(), owes_gap)
    }

    pub fn is_at(&self, marks: Marks) -> bool {
        self.marks == marks
    }

    /// A restart has brought the cursor back here. `None` if it has no position.
    pub fn restore(&mut self, pod: &Pod, marks: Option<Marks>) {
        let (marks, least) = (marks.unwrap_or_default(), self.committed);
        assert!(
            least[0] <= marks[0] && least[1] <= marks[1],
            "{least:?} was committed"
        );
        (self.marks, self.staged, self.committed) = (marks, marks, marks);
        for (entry, record) in self.entries.iter_mut().zip(&pod.records) {
            if pod.offset(record) >= marks[record.line.stream] {
                assert!(
                    !entry.was_sent,
                    "{record:?} was sent, and will be read again"
                );
                *entry = Entry::default();
            }
        }
    }

    /// The records that have this fate.
    pub fn with(&self, fate: Fate) -> impl Iterator<Item = usize> {
        (0..self.entries.len()).filter(move |&number| self.entries[number].fate == Some(fate))
    }
}
