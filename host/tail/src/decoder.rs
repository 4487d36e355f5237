//! Turns a log's bytes into records: splits physical lines, joins partial pieces, then groups
//! stack traces. It does no I/O, and its output does not depend on how the input is chunked.

use std::mem;

use crate::Settings;
use crate::batch::{Batch, CUT_SUFFIX};
use crate::clock::{Nanos, Timers};
use crate::multiline::{Multiline, Trace};
use crate::position::{Mark, Position};
use crate::record::{self, MAX_CRI_PREFIX, Piece};

/// Docker's pieces are 16 KiB, which escaping can make six times as long.
const MAX_DOCKER_OVERHEAD: usize = 128 << 10;

/// A record is emitted once this much of the other stream has followed its last piece. Timeouts
/// apply only at the end of a log, which a reader with a backlog may never reach.
const MAX_HOLD_DISTANCE: u64 = 64 << 20;

/// Buffers up to this size are kept while idle.
const IDLE_CAPACITY: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    /// CRI or Docker records.
    Container,
    /// Each line is a message.
    Plain,
    /// Entries, which come as whole pieces.
    Journal,
}

/// Everything about one call that is not the decoder's own state.
pub(crate) struct Output<'a> {
    pub batch: &'a mut Batch,
    pub syntax: Syntax,
    pub max_line: usize,
    pub now: Nanos,
}

#[derive(Debug)]
pub(crate) struct Decoder {
    /// Of the next byte to be fed.
    offset: u64,
    /// Bad input before this offset was counted by an earlier reader.
    noted: u64,
    /// The physical line whose LF has not come yet. It never starts with NUL.
    carry: Vec<u8>,
    carry_grew_at: Nanos,
    /// The current physical line was too long and has been dealt with. `carry` is empty.
    in_cut_line: bool,
    streams: [Stream; 2],
    /// For prefixes and contents that do not stand in the file as they are emitted.
    buffer: Vec<u8>,
}

#[derive(Debug)]
struct Stream {
    number: u8,
    multiline: Option<Multiline>,
    /// Pieces before this were emitted by an earlier reader.
    floor: Mark,
    in_cut_record: bool,
    /// Pieces that wait for their `F`.
    partial: Held,
    /// Whole lines that wait for more of their stack trace. Open exactly when `trace` is `Some`.
    record: Held,
    trace: Option<Trace>,
    /// The time and the offset of the last piece that was held.
    grew_at: Nanos,
    grew_offset: u64,
}

#[derive(Debug, Default)]
struct Held {
    /// The offset of the first piece, if any is held.
    start: Option<u64>,
    prefix: Vec<u8>,
    text: Vec<u8>,
}

impl Decoder {
    pub fn new(at: Position, multiline: Option<Multiline>) -> Self {
        Self {
            offset: at.earliest().offset,
            noted: at.noted,
            carry: Vec::new(),
            carry_grew_at: 0,
            in_cut_line: at.earliest().in_cut_line,
            streams: [0, 1].map(|number| Stream::new(number, at, multiline)),
            buffer: Vec::new(),
        }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn multiline(&self) -> Option<Multiline> {
        self.streams[0].multiline
    }

    pub fn position(&self) -> Position {
        let read = self.offset - self.carry.len() as u64;
        let mark = |stream: &Stream| match stream.record.start.or(stream.partial.start) {
            Some(start) => Mark::at(start),
            None if stream.floor.offset > read => stream.floor,
            None => Mark {
                offset: read,
                in_cut_record: stream.in_cut_record,
                in_cut_line: self.in_cut_line,
            },
        };
        Position {
            marks: self.streams.each_ref().map(mark),
            noted: self.noted.max(read),
        }
    }

    /// Decodes the bytes at [`offset`](Self::offset).
    pub fn feed(&mut self, chunk: &[u8], out: &mut Output) {
        let base = self.offset;
        let mut line_ends = memchr::memchr_iter(b'\n', chunk);
        let mut from = 0;
        if self.is_mid_line()
            && let Some(end) = line_ends.next()
        {
            self.extend_line(&chunk[..end], out);
            self.end_line(out);
            from = end + 1;
        }
        for end in line_ends {
            self.line(&chunk[from..end], base + from as u64, out);
            from = end + 1;
        }
        self.offset = base + from as u64;
        self.extend_line(&chunk[from..], out);
        self.flush_distant(out);
    }

    /// Takes a message at [`offset`](Self::offset) that was not read as a line.
    pub fn feed_piece(&mut self, piece: Piece, out: &mut Output) {
        self.streams[usize::from(piece.stream)].accept(piece, self.offset, self.noted, out);
    }

    /// Moves on to `offset` with whatever is held left open.
    pub fn skip_to(&mut self, offset: u64, out: &mut Output) {
        self.offset = offset;
        self.flush_distant(out);
    }

    pub fn is_mid_line(&self) -> bool {
        self.in_cut_line || !self.carry.is_empty()
    }

    /// Whether NUL bytes would be dropped here, so that a hole need not be read.
    pub fn drops_nuls(&self) -> bool {
        self.carry.is_empty()
    }

    /// Passes over `count` NUL bytes, where [`drops_nuls`](Self::drops_nuls) allows it.
    pub fn skip_nuls(&mut self, count: u64, out: &mut Output) {
        if !self.in_cut_line {
            self.note_nuls(self.offset, count, out);
        }
        self.offset += count;
    }

    /// Ends the current physical line, whether or not its LF came.
    pub fn end_line(&mut self, out: &mut Output) {
        self.in_cut_line = false;
        if !self.carry.is_empty() {
            self.decode_carry(out);
        }
    }

    /// Steps back to the start of the current physical line, because its rest cannot be read.
    pub fn abandon_line(&mut self) {
        self.offset -= self.carry.len() as u64;
        self.carry.clear();
    }

    /// Emits all that is held, because nothing that follows can continue it.
    pub fn flush(&mut self, out: &mut Output) {
        self.end_line(out);
        for stream in &mut self.streams {
            stream.flush(out);
            stream.in_cut_record &= stream.floor.offset > self.offset;
        }
    }

    pub fn flush_multiline(&mut self, out: &mut Output) {
        for stream in &mut self.streams {
            stream.flush_record(out);
        }
    }

    /// At the end of a log that last changed at `changed_at`, emits what has waited long enough.
    pub fn flush_overdue(
        &mut self,
        changed_at: Nanos,
        settings: &Settings,
        timers: &mut Timers,
        out: &mut Output,
    ) {
        let mut is_overdue = |grew_at: &mut Nanos, timeout| {
            // After the clock steps back, the wait starts again rather than growing by the step.
            *grew_at = timers.now.min(*grew_at);
            timers.has_passed(changed_at.min(*grew_at), timeout)
        };
        let carry_is_overdue =
            !self.carry.is_empty() && is_overdue(&mut self.carry_grew_at, settings.partial_timeout);
        if carry_is_overdue {
            return self.flush(out);
        }
        for stream in &mut self.streams {
            if stream.partial.start.is_some()
                && self.carry.is_empty()
                && is_overdue(&mut stream.grew_at, settings.partial_timeout)
            {
                stream.flush(out);
            }
            if stream.trace.is_some() && is_overdue(&mut stream.grew_at, settings.multiline_timeout)
            {
                stream.flush_record(out);
            }
        }
    }

    /// Frees what a long line made large.
    pub fn shrink(&mut self) {
        self.buffer.clear();
        let held = self.streams.iter_mut();
        let held = held.flat_map(|stream| [&mut stream.partial.text, &mut stream.record.text]);
        for buffer in held.chain([&mut self.carry, &mut self.buffer]) {
            buffer.shrink_to(IDLE_CAPACITY.max(buffer.len() * 2));
        }
    }

    pub fn held_bytes(&self) -> usize {
        let held = self.streams.iter();
        let held = held.flat_map(|stream| [&stream.partial.text, &stream.record.text]);
        held.chain([&self.carry, &self.buffer])
            .map(Vec::capacity)
            .sum()
    }

    fn flush_distant(&mut self, out: &mut Output) {
        for stream in &mut self.streams {
            if self.offset.saturating_sub(stream.grew_offset) > MAX_HOLD_DISTANCE {
                stream.flush(out);
            }
        }
    }

    /// Takes bytes without LF at `offset`, and moves past them.
    fn extend_line(&mut self, mut bytes: &[u8], out: &mut Output) {
        let end = self.offset + bytes.len() as u64;
        if !self.is_mid_line() {
            let nuls = leading_nuls(bytes);
            self.skip_nuls(nuls as u64, out);
            bytes = &bytes[nuls..];
        }
        if !self.in_cut_line && !bytes.is_empty() {
            let first = if self.carry.is_empty() {
                bytes
            } else {
                &self.carry
            };
            let limit = physical_limit(first, out);
            let taken = bytes.len().min(limit + 1 - self.carry.len());
            self.carry.extend_from_slice(&bytes[..taken]);
            self.carry_grew_at = out.now;
            self.offset += taken as u64;
            if self.carry.len() > limit {
                self.decode_carry(out);
                self.in_cut_line = true;
            }
        }
        self.offset = end;
    }

    fn decode_carry(&mut self, out: &mut Output) {
        let mut carry = mem::take(&mut self.carry);
        self.line(&carry, self.offset - carry.len() as u64, out);
        carry.clear();
        self.carry = carry;
    }

    #[inline]
    fn line(&mut self, line: &[u8], start: u64, out: &mut Output) {
        let piece = match (line.first(), out.syntax) {
            (Some(0 | b'{'), Syntax::Container) | (Some(0), _) => None,
            (_, Syntax::Container) => record::parse_cri_fast(line),
            _ => Some(Piece {
                prefix: &[],
                stream: 0,
                is_partial: false,
                content: line,
            }),
        };
        match piece {
            Some(piece) => {
                self.streams[usize::from(piece.stream & 1)].accept(piece, start, self.noted, out);
            }
            None => self.unusual_line(line, start, out),
        }
    }

    #[inline(never)]
    fn unusual_line(&mut self, line: &[u8], start: u64, out: &mut Output) {
        let nuls = leading_nuls(line);
        if nuls > 0 {
            self.note_nuls(start, nuls as u64, out);
            return self.line(&line[nuls..], start + nuls as u64, out);
        }
        // Only the start of an overlong line is kept, and the start of a JSON object is none.
        let is_torn = record::is_docker(line) && line.len() > physical_limit(line, out);
        match record::parse(line, &mut self.buffer).filter(|_| !is_torn) {
            Some(piece) => {
                self.streams[usize::from(piece.stream)].accept(piece, start, self.noted, out);
            }
            None => out.batch.notes.malformed_lines += u64::from(start >= self.noted),
        }
    }

    fn note_nuls(&self, start: u64, count: u64, out: &mut Output) {
        out.batch.notes.nul_bytes += (start + count).saturating_sub(start.max(self.noted));
    }
}

impl Stream {
    fn new(number: u8, at: Position, multiline: Option<Multiline>) -> Self {
        let floor = at.marks[usize::from(number)];
        Self {
            number,
            multiline,
            floor,
            in_cut_record: floor.in_cut_record,
            partial: Held::default(),
            record: Held::default(),
            trace: None,
            grew_at: 0,
            grew_offset: 0,
        }
    }

    #[inline]
    fn accept(&mut self, piece: Piece, start: u64, noted: u64, out: &mut Output) {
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
        if self.record.text.len() + line.len() < out.max_line
            && let Some(next) = self.trace.and_then(|trace| trace.follow(line))
        {
            self.trace = Some(next);
            self.record.text.push(b'\n');
            self.record.text.extend_from_slice(line);
            return;
        }
        self.flush_record(out);
        self.trace = self.multiline.and_then(|preset| preset.open(line));
        if self.trace.is_some() {
            self.record.open(start, prefix);
            self.record.text.extend_from_slice(line);
        } else {
            out.batch.push(start, self.number, prefix, line);
        }
    }

    fn flush_record(&mut self, out: &mut Output) {
        self.trace = None;
        self.record.emit(self.number, out);
    }

    fn flush(&mut self, out: &mut Output) {
        self.finish_partial(out);
        self.flush_record(out);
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

/// A physical line longer than this is sure to hold a message longer than the cap.
fn physical_limit(line: &[u8], out: &Output) -> usize {
    match out.syntax {
        Syntax::Plain | Syntax::Journal => out.max_line,
        Syntax::Container if record::is_docker(line) => out.max_line + MAX_DOCKER_OVERHEAD,
        Syntax::Container => out.max_line + MAX_CRI_PREFIX,
    }
}

pub(crate) fn leading_nuls(bytes: &[u8]) -> usize {
    const NULS: [u8; 256] = [0; 256];
    let blocks = bytes.chunks_exact(NULS.len());
    let whole = blocks.take_while(|block| *block == NULS).count() * NULS.len();
    whole + bytes[whole..].iter().take_while(|&&byte| byte == 0).count()
}

/// The nearest offset at or before `at` that is not inside a UTF-8 character.
fn character_boundary(text: &[u8], at: usize) -> usize {
    let mut candidates = (at.saturating_sub(3)..=at).rev();
    candidates.find(|&at| text[at] & 0xC0 != 0x80).unwrap_or(at)
}
