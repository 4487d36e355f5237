//! One stream's open records: pieces that wait for their last, and lines that wait for their trace.

use std::mem;

use super::Output;
use crate::batch::CUT_SUFFIX;
use crate::clock::Nanos;
use crate::multiline::{Multiline, Step, Trace};
use crate::position::{Mark, Position};
use crate::record::Piece;

/// An exception's message may have this many further lines.
const MAX_DOUBTFUL_LINES: usize = 64;

#[derive(Debug)]
pub(super) struct Stream {
    number: u8,
    pub multiline: Option<Multiline>,
    /// Pieces before this were emitted by an earlier reader.
    pub floor: Mark,
    pub in_cut_record: bool,
    /// Pieces that wait for their `F`.
    pub partial: Held,
    /// Whole lines that wait for more of their stack trace. Open exactly when `trace` is `Some`.
    pub record: Held,
    pub trace: Option<Trace>,
    /// Lines after `record` that belong to it only if a later line does.
    pub doubtful: Doubtful,
    /// The time and the offset of the last piece that was held.
    pub grew_at: Nanos,
    pub grew_offset: u64,
}

#[derive(Debug, Default)]
pub(super) struct Held {
    /// The offset of the first piece, if any is held.
    pub start: Option<u64>,
    prefix: Vec<u8>,
    pub text: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct Doubtful {
    /// Each line's prefix and then its text.
    pub bytes: Vec<u8>,
    /// Each line's offset, and the lengths of its prefix and its text.
    lines: Vec<(u64, usize, usize)>,
    text_bytes: usize,
}

impl Stream {
    pub fn new(number: u8, at: Position, multiline: Option<Multiline>) -> Self {
        let floor = at.marks[usize::from(number)];
        Self {
            number,
            multiline,
            floor,
            in_cut_record: floor.in_cut_record,
            partial: Held::default(),
            record: Held::default(),
            trace: None,
            doubtful: Doubtful::default(),
            grew_at: 0,
            grew_offset: 0,
        }
    }

    #[inline]
    pub fn accept(&mut self, piece: Piece, start: u64, noted: u64, out: &mut Output) {
        if start < self.floor.offset {
            return;
        }
        let is_whole = !piece.is_partial
            && !self.in_cut_record
            && self.partial.start.is_none()
            && piece.content.len() <= out.max_line;
        if !is_whole {
            self.join(piece, start, noted, out);
        } else if self.multiline.is_none() {
            out.batch
                .push(start, self.number, piece.prefix, piece.content);
        } else {
            (self.grew_at, self.grew_offset) = (out.now, start);
            self.group(piece.prefix, piece.content, start, out);
        }
    }

    #[inline(never)]
    fn join(&mut self, piece: Piece, start: u64, noted: u64, out: &mut Output) {
        if self.in_cut_record {
            self.in_cut_record = piece.is_partial;
            return;
        }
        (self.grew_at, self.grew_offset) = (out.now, start);
        if self.partial.start.is_none() {
            self.partial.open(start, piece.prefix);
        }
        // One byte past the cap shows whether the cap falls inside a character.
        let text = &mut self.partial.text;
        let room = out.max_line + 1 - text.len();
        text.extend_from_slice(&piece.content[..piece.content.len().min(room)]);
        if text.len() > out.max_line {
            text.truncate(character_boundary(text, out.max_line));
            text.extend_from_slice(CUT_SUFFIX.as_bytes());
            out.batch.notes.cut_lines += u64::from(start >= noted);
            self.in_cut_record = piece.is_partial;
            self.flush_record(out);
            self.partial.emit(self.number, out);
        } else if !piece.is_partial {
            self.finish_partial(out);
        }
    }

    fn finish_partial(&mut self, out: &mut Output) {
        let mut line = mem::take(&mut self.partial);
        if let Some(start) = line.start.take() {
            self.group(&line.prefix, &line.text, start, out);
        }
        line.text.clear();
        self.partial = line;
    }

    /// Adds a whole line to the open record, or starts the next. A record that would pass the cap
    /// is split between two lines, so nothing is dropped.
    #[inline(never)]
    fn group(&mut self, prefix: &[u8], line: &[u8], start: u64, out: &mut Output) {
        while let Some((preset, trace)) = self.multiline.zip(self.trace) {
            let fits =
                self.record.text.len() + self.doubtful.text_bytes + line.len() < out.max_line;
            match preset
                .follow(trace, &self.record.text, line)
                .filter(|_| fits)
            {
                Some(Step::Join(next)) => {
                    let doubtful = self.doubtful.iter().map(|(_, _, text)| text);
                    for text in doubtful.chain([line]) {
                        self.record.text.push(b'\n');
                        self.record.text.extend_from_slice(text);
                    }
                    self.doubtful.clear();
                    self.trace = Some(next);
                    return;
                }
                Some(Step::Doubt(next)) if self.doubtful.lines.len() < MAX_DOUBTFUL_LINES => {
                    self.doubtful.push(start, prefix, line);
                    self.trace = Some(next);
                    return;
                }
                _ => self.end_record(out),
            }
        }
        self.trace = self.multiline.and_then(|preset| preset.open(line));
        if self.trace.is_some() {
            self.record.open(start, prefix);
            self.record.text.extend_from_slice(line);
        } else {
            out.batch.push(start, self.number, prefix, line);
        }
    }

    /// Emits the record. Its doubtful lines are grouped anew, as by a reader that starts at them.
    fn end_record(&mut self, out: &mut Output) {
        self.trace = None;
        self.record.emit(self.number, out);
        if !self.doubtful.lines.is_empty() {
            let mut doubtful = mem::take(&mut self.doubtful);
            for (start, prefix, text) in doubtful.iter() {
                self.group(prefix, text, start, out);
            }
            if self.doubtful.lines.is_empty() {
                doubtful.clear();
                self.doubtful = doubtful;
            }
        }
    }

    pub fn flush_record(&mut self, out: &mut Output) {
        while self.trace.is_some() {
            self.end_record(out);
        }
    }

    pub fn flush(&mut self, out: &mut Output) {
        self.finish_partial(out);
        self.flush_record(out);
    }
}

impl Doubtful {
    fn push(&mut self, start: u64, prefix: &[u8], text: &[u8]) {
        self.bytes.extend_from_slice(prefix);
        self.bytes.extend_from_slice(text);
        self.lines.push((start, prefix.len(), text.len()));
        self.text_bytes += text.len() + 1;
    }

    fn iter(&self) -> impl Iterator<Item = (u64, &[u8], &[u8])> {
        let mut rest = self.bytes.as_slice();
        self.lines.iter().map(move |&(start, prefix_len, len)| {
            let line;
            (line, rest) = rest.split_at(prefix_len + len);
            (start, &line[..prefix_len], &line[prefix_len..])
        })
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.lines.clear();
        self.text_bytes = 0;
    }
}

impl Held {
    fn open(&mut self, start: u64, prefix: &[u8]) {
        self.start = Some(start);
        self.prefix.clear();
        self.prefix.extend_from_slice(prefix);
    }

    fn emit(&mut self, stream: u8, out: &mut Output) {
        if let Some(start) = self.start.take() {
            out.batch.push(start, stream, &self.prefix, &self.text);
            self.text.clear();
        }
    }
}

/// The nearest offset at or before `at` that is not inside a UTF-8 character.
fn character_boundary(text: &[u8], at: usize) -> usize {
    let mut candidates = (at.saturating_sub(3)..=at).rev();
    candidates.find(|&at| text[at] & 0xC0 != 0x80).unwrap_or(at)
}
