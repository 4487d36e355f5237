use std::ops::Range;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::clock::{Nanos, TimeParser, leading_time};
use crate::position::{Mark, Position};
use crate::text::UTF8_MARK;

/// Ends a message that was cut at [`Settings::max_line_bytes`](crate::Settings).
pub const CUT_SUFFIX: &str = "...[truncated]";

/// Why bytes that were once in a log could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LossReason {
    /// The file was deleted while it was not held open.
    RotatedAway,
    /// The file was deleted, and then closed to keep within the caps on deleted files.
    DeletedFileCap,
    /// The file was truncated or overwritten, and no copy holds the bytes.
    Truncated,
    /// The file is damaged.
    Unreadable,
}

impl LossReason {
    /// The reason as a metric's label value.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::RotatedAway => "rotated_away",
            Self::DeletedFileCap => "deleted_file_cap",
            Self::Truncated => "truncated",
            Self::Unreadable => "unreadable",
        }
    }
}

/// Bytes of log files, prefixes included, by [`LossReason`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LostBytes {
    pub rotated_away: u64,
    pub deleted_file_cap: u64,
    pub truncated: u64,
    pub unreadable: u64,
}

impl LostBytes {
    pub fn total(&self) -> u64 {
        self.iter()
            .map(|(_, bytes)| bytes)
            .fold(0, u64::saturating_add)
    }

    /// The reasons that have any bytes.
    pub fn iter(&self) -> impl Iterator<Item = (LossReason, u64)> + use<> {
        [
            (LossReason::RotatedAway, self.rotated_away),
            (LossReason::DeletedFileCap, self.deleted_file_cap),
            (LossReason::Truncated, self.truncated),
            (LossReason::Unreadable, self.unreadable),
        ]
        .into_iter()
        .filter(|&(_, bytes)| bytes > 0)
    }

    pub(crate) fn add(&mut self, reason: LossReason, bytes: u64) {
        let count = match reason {
            LossReason::RotatedAway => &mut self.rotated_away,
            LossReason::DeletedFileCap => &mut self.deleted_file_cap,
            LossReason::Truncated => &mut self.truncated,
            LossReason::Unreadable => &mut self.unreadable,
        };
        *count = count.saturating_add(bytes);
    }
}

/// What lay between a batch's start and end, other than its lines as they were written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// Lines emitted without their end.
    pub cut_lines: u64,
    /// Lines dropped because they are not valid records.
    pub malformed_lines: u64,
    /// NUL bytes skipped at the start of lines.
    pub nul_bytes: u64,
    pub lost_bytes: LostBytes,
    /// Places where data of unknown size may be missing.
    pub gaps: u64,
}

impl Notes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl std::ops::AddAssign<&Notes> for Notes {
    fn add_assign(&mut self, other: &Notes) {
        self.cut_lines += other.cut_lines;
        self.malformed_lines += other.malformed_lines;
        self.nul_bytes = self.nul_bytes.saturating_add(other.nul_bytes);
        self.gaps += other.gaps;
        for (reason, bytes) in other.lost_bytes.iter() {
            self.lost_bytes.add(reason, bytes);
        }
    }
}

/// Whole lines of one log, in the order in which they were completed.
///
/// A batch without lines can still move the position and carry notes. Methods that take an index
/// panic if there is no such line.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    text: Vec<u8>,
    ends: Vec<u32>,
    streams: Vec<u8>,
    prefixes: Vec<u8>,
    origins: Vec<Origin>,
    times: OnceLock<Vec<Nanos>>,
    /// The time of lines that come before any that has its own.
    default_time: Nanos,
    start: Position,
    pub(crate) end: Position,
    pub(crate) input_bytes: u64,
    pub(crate) notes: Notes,
}

#[derive(Clone, Copy, Debug)]
struct Origin {
    /// The offset in the log of the line's first piece.
    offset: u64,
    prefix_end: u32,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The messages, each followed by LF. A multi-line record holds further LFs.
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// The offset in [`text`](Self::text) of the LF after each message.
    pub fn ends(&self) -> &[u32] {
        &self.ends
    }

    /// 0 for stdout, plain files and the journal; 1 for stderr.
    pub fn streams(&self) -> &[u8] {
        &self.streams
    }

    /// Each line's time in Unix nanoseconds. Parsed on first use.
    pub fn times(&self) -> &[i64] {
        self.times.get_or_init(|| {
            let (mut time, mut parser) = (self.default_time, TimeParser::default());
            let next = |line| {
                time = parser.leading_time(self.stamped(line)).unwrap_or(time);
                time
            };
            (0..self.len()).map(next).collect()
        })
    }

    /// One line's time. Parses only that one, if the line has its own.
    pub fn time(&self, line: usize) -> i64 {
        match self.times.get() {
            Some(times) => times[line],
            None => self.own_time(line).unwrap_or_else(|| self.times()[line]),
        }
    }

    pub fn message(&self, line: usize) -> &[u8] {
        let start = line.checked_sub(1).map_or(0, |last| self.ends[last] + 1);
        &self.text[span(start, self.ends[line])]
    }

    /// `<time> <stream> F `, with the time of the first piece. In a plain file, the line's
    /// byte-order mark or nothing.
    pub fn prefix(&self, line: usize) -> &[u8] {
        let end = |line: usize| self.origins[line].prefix_end;
        &self.prefixes[span(line.checked_sub(1).map_or(0, end), end(line))]
    }

    pub fn start(&self) -> Position {
        self.start
    }

    pub fn end(&self) -> Position {
        self.end
    }

    /// The position from which `line` and all after it are read again; the end, for `len()`.
    /// The batch's notes are taken as counted, and are not given again.
    pub fn position_before(&self, line: usize) -> Position {
        let mut position = self.end;
        for (stream, mark) in (0..).zip(&mut position.marks) {
            if let Some(next) = memchr::memchr(stream, &self.streams[line..]) {
                *mark = Mark::at(self.origins[line + next].offset);
            }
        }
        position
    }

    /// Whether `line` had not been emitted at `position`.
    pub fn is_at_or_after(&self, line: usize, position: &Position) -> bool {
        self.origins[line].offset >= position.marks[usize::from(self.streams[line])].offset
    }

    /// Bytes of the log that were read for this batch.
    pub fn input_bytes(&self) -> u64 {
        self.input_bytes
    }

    /// The memory that it takes. A clone has no spare capacity.
    pub fn capacity_bytes(&self) -> usize {
        let per_line = size_of::<(u32, u8, Origin, Nanos)>();
        self.text.capacity() + self.prefixes.capacity() + self.ends.capacity() * per_line
    }

    pub fn notes(&self) -> &Notes {
        &self.notes
    }

    /// The time that the line itself states.
    pub fn own_time(&self, line: usize) -> Option<Nanos> {
        leading_time(self.stamped(line))
    }

    /// The part of a line that starts with its time, if it has one.
    fn stamped(&self, line: usize) -> &[u8] {
        match self.prefix(line) {
            [] | UTF8_MARK => self.message(line),
            prefix => prefix,
        }
    }

    pub(crate) fn reset(&mut self, start: Position, default_time: Nanos) {
        self.text.clear();
        self.ends.clear();
        self.streams.clear();
        self.prefixes.clear();
        self.origins.clear();
        self.times.take();
        self.default_time = default_time;
        (self.start, self.end) = (start, start);
        self.input_bytes = 0;
        self.notes = Notes::default();
    }

    #[inline]
    pub(crate) fn push(&mut self, offset: u64, stream: u8, prefix: &[u8], message: &[u8]) {
        self.text.extend_from_slice(message);
        self.ends.push(self.text.len() as u32);
        self.text.push(b'\n');
        self.streams.push(stream);
        self.prefixes.extend_from_slice(prefix);
        let prefix_end = self.prefixes.len() as u32;
        self.origins.push(Origin { offset, prefix_end });
    }
}

fn span(start: u32, end: u32) -> Range<usize> {
    start as usize..end as usize
}
