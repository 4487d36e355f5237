//! Turns a log's bytes into records: splits physical lines, joins partial pieces, then groups
//! stack traces. It does no I/O, and its output does not depend on how the input is chunked.

mod stream;

use std::mem;

use self::stream::Stream;
use crate::Settings;
use crate::batch::Batch;
use crate::clock::{Nanos, Timers};
use crate::multiline::Multiline;
use crate::position::{Mark, Position};
use crate::record::{self, MAX_CRI_PREFIX, Piece};
use crate::text::{Encoding, UTF8_MARK};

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
    /// The physical line whose LF has not come yet. It never starts with a NUL character.
    carry: Vec<u8>,
    carry_grew_at: Nanos,
    /// The current physical line was too long and has been dealt with. `carry` is empty.
    in_cut_line: bool,
    streams: [Stream; 2],
    /// For prefixes and contents that do not stand in the file as they are emitted.
    buffer: Vec<u8>,
    /// Of the file that is being fed. Offsets count its own bytes.
    encoding: Encoding,
    /// A line of UTF-16, as UTF-8.
    decoded: Vec<u8>,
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
            encoding: Encoding::Bytes,
            decoded: Vec::new(),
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

    /// Call it between lines.
    pub fn set_encoding(&mut self, encoding: Encoding) {
        self.encoding = encoding;
    }

    /// Decodes the bytes at [`offset`](Self::offset), which are whole units of the encoding.
    pub fn feed(&mut self, chunk: &[u8], out: &mut Output) {
        if !self.encoding.is_bytes() {
            return self.feed_utf16(chunk, out);
        }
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

    fn feed_utf16(&mut self, mut chunk: &[u8], out: &mut Output) {
        let line_feed = self.encoding.line_feed();
        while let Some(units) = chunk.chunks_exact(2).position(|unit| unit == line_feed) {
            self.extend_line(&chunk[..units * 2], out);
            if !mem::take(&mut self.in_cut_line) {
                self.decode_carry(out);
            }
            self.offset += 2;
            chunk = &chunk[units * 2 + 2..];
        }
        self.extend_line(chunk, out);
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
        self.decoded.clear();
        let held = self.streams.iter_mut();
        let held = held.flat_map(|it| {
            [
                &mut it.partial.text,
                &mut it.record.text,
                &mut it.doubtful.bytes,
            ]
        });
        for buffer in held.chain([&mut self.carry, &mut self.buffer, &mut self.decoded]) {
            buffer.shrink_to(IDLE_CAPACITY.max(buffer.len() * 2));
        }
    }

    pub fn held_bytes(&self) -> usize {
        let held = self.streams.iter();
        let held = held.flat_map(|it| [&it.partial.text, &it.record.text, &it.doubtful.bytes]);
        held.chain([&self.carry, &self.buffer, &self.decoded])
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
        let unit = self.encoding.unit_bytes();
        if !self.is_mid_line() {
            let nuls = leading_nuls(bytes) / unit * unit;
            self.skip_nuls(nuls as u64, out);
            bytes = &bytes[nuls..];
        }
        if !self.in_cut_line && !bytes.is_empty() {
            let first = if self.carry.is_empty() {
                bytes
            } else {
                &self.carry
            };
            let limit = physical_limit(first, out) * unit;
            let taken = bytes
                .len()
                .min((limit + unit).saturating_sub(self.carry.len()));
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
        let start = self.offset - carry.len() as u64;
        if self.encoding.is_bytes() {
            self.line(&carry, start, out);
        } else {
            let mut decoded = mem::take(&mut self.decoded);
            self.encoding.decode_utf16(&carry, &mut decoded);
            self.line(&decoded, start, out);
            self.decoded = decoded;
        }
        carry.clear();
        self.carry = carry;
    }

    #[inline]
    fn line(&mut self, line: &[u8], start: u64, out: &mut Output) {
        let piece = match (line.first(), out.syntax) {
            (Some(0 | b'{'), Syntax::Container) | (Some(0), _) => None,
            (_, Syntax::Container) => record::parse_cri_fast(line),
            _ => {
                // As a prefix, a byte-order mark is hidden from patterns and stays in raw output.
                let content = line.strip_prefix(UTF8_MARK).unwrap_or(line);
                Some(Piece {
                    prefix: &line[..line.len() - content.len()],
                    stream: 0,
                    is_partial: false,
                    content,
                })
            }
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
        let line = line.strip_prefix(UTF8_MARK).unwrap_or(line);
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

/// A physical line longer than this is sure to hold a message longer than the cap.
fn physical_limit(line: &[u8], out: &Output) -> usize {
    match out.syntax {
        Syntax::Plain | Syntax::Journal => out.max_line + UTF8_MARK.len(),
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
