//! Reads a log from a position, one batch at a time.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use crate::batch::{Batch, LossReason};
use crate::clock::{Nanos, Timers};
use crate::compressed::Inflater;
use crate::decoder::{Decoder, Output, Syntax, leading_nuls};
use crate::error::{ReadError, Setback};
use crate::folder::RETRY_AFTER_RACE;
use crate::generation::Known;
use crate::ledger::{Extent, Source};
use crate::text::Encoding;
use crate::{Log, Multiline, Position, journal};

/// Bytes decompressed in one call on the way to a position inside a compressed file.
const MAX_SEEK_BYTES: u64 = 8 << 20;
const SEEK_STEP_BYTES: u64 = 64 << 10;
/// A plain line without a time takes that of an earlier line, if it was read at most this long ago.
const TIME_CARRIES_NANOS: Nanos = 10_000_000_000;

/// A read buffer. Keep one for each thread.
#[derive(Debug, Default)]
pub struct Scratch(Vec<u8>);

impl Scratch {
    pub(crate) fn take(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() < len {
            self.0.resize(len, 0);
        }
        &mut self.0[..len]
    }
}

/// The outcome of [`Reader::read`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The log has more: read again at once.
    pub more: bool,
    /// A record is held, or a file has moved: after this long, refresh the folder and read again.
    pub again_in: Option<Duration>,
}

/// A place in one log, with the records that are open there.
#[derive(Debug)]
pub struct Reader {
    decoder: Decoder,
    /// With the id of the generation that it is in.
    inflater: Option<(u64, Box<Inflater>)>,
    flushes_multiline: bool,
    /// The last time that a plain line started with, and when that line was read.
    last_time: Option<(Nanos, Nanos)>,
}

/// The part of a generation that comes next.
struct Span {
    file: Arc<File>,
    known: Known,
    offset: u64,
    len: u64,
}

impl Reader {
    pub fn new(at: Position, multiline: Option<Multiline>) -> Self {
        Self {
            decoder: Decoder::new(at, multiline),
            inflater: None,
            flushes_multiline: false,
            last_time: None,
        }
    }

    /// The end of the last batch.
    pub fn position(&self) -> Position {
        self.decoder.position()
    }

    pub fn multiline(&self) -> Option<Multiline> {
        self.decoder.multiline()
    }

    /// The memory that it keeps between reads. A new reader at its position needs none of it.
    pub fn held_bytes(&self) -> usize {
        self.decoder.held_bytes() + self.inflater.as_ref().map_or(0, |it| it.1.held_bytes())
    }

    /// From now on, multi-line records are emitted as soon as a read reaches the log's end.
    /// Unfinished partial records still wait.
    pub fn flush_multiline(&mut self) {
        self.flushes_multiline = true;
    }

    /// Clears `batch` and fills it from about `read_bytes` of the log. After an error the batch is
    /// empty and the reader has not moved.
    pub fn read(
        &mut self,
        log: &mut Log,
        scratch: &mut Scratch,
        batch: &mut Batch,
        now: SystemTime,
    ) -> Result<Progress, ReadError> {
        let mut timers = Timers::new(now);
        let carried = self
            .last_time
            .filter(|&(_, at)| timers.now - at <= TIME_CARRIES_NANOS);
        batch.reset(
            self.position(),
            carried.map_or(timers.now, |(time, _)| time),
        );
        let mut out = Output {
            batch,
            syntax: log.syntax,
            max_line: log.tail.settings.max_line_bytes,
            now: timers.now,
        };
        match self.step(log, scratch, &mut out) {
            Ok(()) => {}
            Err(Setback::Failed(error)) => return Err(error),
            Err(Setback::Raced) => {
                log.is_stale = true;
                return Ok(Progress {
                    more: false,
                    again_in: Some(RETRY_AFTER_RACE),
                });
            }
        }
        let more = self.decoder.offset() < log.ledger.end();
        if !more {
            self.rest(log, &mut timers, &mut out);
        }
        batch.end = self.position();
        if log.syntax == Syntax::Plain
            && let Some(time) = (0..batch.len()).rev().find_map(|line| batch.own_time(line))
        {
            self.last_time = Some((time, timers.now));
        }
        Ok(Progress {
            more,
            again_in: timers.next,
        })
    }

    fn step(
        &mut self,
        log: &mut Log,
        scratch: &mut Scratch,
        out: &mut Output,
    ) -> Result<(), Setback> {
        let marks = self.position().marks;
        if marks.iter().any(|mark| mark.offset > log.ledger.end()) {
            // The position was saved beside another state. Repeats are better than a loss.
            self.decoder = Decoder::new(log.oldest(), self.decoder.multiline());
            out.batch.notes.gaps += 1;
            return Ok(());
        }
        let offset = self.decoder.offset();
        let Some(extent) = log.ledger.find(offset) else {
            return Ok(());
        };
        let Source::File {
            generation,
            offset: base,
        } = extent.source
        else {
            self.pass_over(extent, out);
            return Ok(());
        };
        if offset == extent.start && self.decoder.is_mid_line() {
            self.decoder.end_line(out);
            return Ok(());
        }

        let index = log
            .generations
            .iter()
            .position(|g| g.known.id == generation);
        let index = index.ok_or(Setback::Raced)?;
        let span = Span {
            file: open(log, index)?,
            known: log.generations[index].known,
            offset: base + (offset - extent.start),
            len: extent.end - offset,
        };
        let encoding = match log.syntax {
            Syntax::Plain => span.known.content.encoding,
            _ => Encoding::Bytes,
        };
        self.decoder.set_encoding(encoding);
        let unit = encoding.unit_bytes();
        if !span.offset.is_multiple_of(unit as u64) {
            // A version that knew no UTF-16 has stopped inside an LF.
            self.decoder.skip_to(offset + 1, out);
            return Ok(());
        }
        let most = log.tail.settings.read_bytes.next_multiple_of(unit);
        let size = span.len.min(most as u64) as usize;
        let read = match span.known.compressed_len {
            _ if log.syntax == Syntax::Journal => self.read_journal(&span, log, scratch, out),
            Some(_) => self.read_compressed(&span, size, log, scratch, out),
            None => self.read_plain(&span, scratch.take(size), out),
        };
        read.map_err(|cause| {
            self.inflater = None;
            log.generations[index].setback(cause)
        })
    }

    fn read_journal(
        &mut self,
        span: &Span,
        log: &mut Log,
        scratch: &mut Scratch,
        out: &mut Output,
    ) -> io::Result<()> {
        let entries = span.offset..span.offset + span.len;
        let missing = journal::read(&span.file, entries, log, &mut self.decoder, scratch, out)?;
        if let Some(entry) = missing {
            log.ledger
                .lose(span.known.id, entry, LossReason::Unreadable);
            log.is_touched = true;
        }
        Ok(())
    }

    /// Reports what is missing, in a batch without lines: no position inside a batch lies before
    /// one of its losses, so none is reported twice.
    fn pass_over(&mut self, extent: Extent, out: &mut Output) {
        if self.decoder.offset() > extent.start {
            self.decoder.abandon_line();
        }
        self.decoder.flush(out);
        if out.batch.is_empty() {
            let len = extent.end - self.decoder.offset();
            match extent.source {
                // Nothing says whose entries they were, or how long.
                Source::Lost(_) if out.syntax == Syntax::Journal => out.batch.notes.gaps += 1,
                Source::Lost(reason) => out.batch.notes.lost_bytes.add(reason, len),
                _ => out.batch.notes.gaps += len,
            }
            self.decoder.skip_to(extent.end, out);
            self.decoder.flush(out);
        }
    }

    fn read_plain(&mut self, span: &Span, buffer: &mut [u8], out: &mut Output) -> io::Result<()> {
        self.inflater = None;
        span.file.read_exact_at(buffer, span.offset)?;
        let size = buffer.len() as u64;
        let mut hole = 0;
        if self.decoder.drops_nuls() && leading_nuls(buffer) == buffer.len() {
            hole = match rustix::fs::seek(&span.file, SeekFrom::Data(span.offset + size)) {
                Ok(data) => data.saturating_sub(span.offset + size),
                Err(Errno::NXIO) => u64::MAX,
                Err(_) => 0,
            };
        }
        // If the file was truncated and has grown again, these are some other generation's bytes.
        if !span.known.content.print.tail_matches(&span.file)? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.decoder.feed(buffer, out);
        self.decoder.skip_nuls(hole.min(span.len - size), out);
        out.batch.input_bytes = size;
        Ok(())
    }

    fn read_compressed(
        &mut self,
        span: &Span,
        size: usize,
        log: &mut Log,
        scratch: &mut Scratch,
        out: &mut Output,
    ) -> io::Result<()> {
        let id = span.known.id;
        self.inflater
            .take_if(|(of, inflater)| *of != id || inflater.offset() > span.offset);
        let (_, inflater) = match &mut self.inflater {
            Some(inflater) => inflater,
            none => none.insert((id, Box::new(Inflater::new(&span.file)?))),
        };
        let limit = inflater.offset() + MAX_SEEK_BYTES;
        let mut has_ended = false;
        while inflater.offset() < span.offset && !has_ended {
            if inflater.offset() >= limit {
                return Ok(());
            }
            let step = (span.offset - inflater.offset()).min(SEEK_STEP_BYTES) as usize;
            has_ended = inflater.read(&span.file, scratch.take(step))? < step;
        }
        let buffer = scratch.take(size);
        let count = if has_ended {
            0
        } else {
            inflater.read(&span.file, buffer)?
        };
        if count < size {
            log.ledger
                .lose(id, inflater.offset(), LossReason::Unreadable);
            log.is_touched = true;
        } else if inflater.offset() == span.known.len() {
            // The checksum comes after the content. The ledger has a gap already if the damage was
            // found when the file was measured.
            inflater.read(&span.file, &mut [0])?;
            let end = self.decoder.offset() + span.len;
            let is_known = end <= self.decoder.position().noted
                || log
                    .ledger
                    .find(end)
                    .is_some_and(|next| next.generation().is_none());
            out.batch.notes.gaps += u64::from(inflater.is_damaged() && !is_known);
        }
        self.decoder.feed(&buffer[..count], out);
        out.batch.input_bytes = count as u64;
        Ok(())
    }

    /// At the log's end: emits what need wait no longer, and frees memory.
    fn rest(&mut self, log: &Log, timers: &mut Timers, out: &mut Output) {
        let settings = &log.tail.settings;
        if log.is_finished() {
            self.decoder.flush(out);
        } else if log.is_waiting {
            // The rest of an open record may be in the generation that is held back.
            timers.wake_in(settings.rotation_grace);
        } else {
            if self.flushes_multiline {
                self.decoder.flush_multiline(out);
            }
            self.decoder
                .flush_overdue(log.changed_at(), settings, timers, out);
        }
        self.inflater = None;
        self.decoder.shrink();
    }
}

/// A generation's file, by its handle or else by its name.
fn open(log: &mut Log, index: usize) -> Result<Arc<File>, Setback> {
    let generation = &log.generations[index];
    if let Some(file) = generation.held_file() {
        return Ok(file);
    }
    let name = generation.name.as_ref().ok_or(Setback::Raced)?;
    let file = name.open(generation.known.inode)?;
    if let Some(len) = generation.known.compressed_len
        && file.metadata().is_ok_and(|metadata| metadata.len() != len)
    {
        return Err(Setback::Raced);
    }
    log.hold(index, &file);
    Ok(file)
}
