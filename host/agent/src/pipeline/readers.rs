//! A log's readers, which keep unfinished lines between reads while the worker has memory for that.

use std::time::Duration;

use pincer_rules::Describe;
use pincer_spec::Source;
use pincer_tail::{Batch, Log, Multiline, Position, Reader};

use super::context::Turn;

/// A reader goes on through this many reads of one long line, as its start may not be kept.
const READS_PER_LINE: usize = 16;
const READ_RETRY: Duration = Duration::from_secs(1);
/// A reader that keeps less than this is not worth dropping.
const SMALL_BYTES: usize = 32 << 10;
/// Nor is a log's only reader below this. That covers one in a compressed file, which would
/// otherwise be inflated from its start for every batch.
const ONLY_READER_BYTES: usize = 192 << 10;

/// Cursors share a read if they are at one position and join lines alike.
pub(super) type ReadAt = (Position, Option<Multiline>);

fn read_at(reader: &Reader) -> ReadAt {
    (reader.position(), reader.multiline())
}

#[derive(Default)]
pub(super) struct Readers {
    /// One for each position and preset that some cursor is at or is about to reach.
    open: Vec<Reader>,
    /// Their part of the worker's count.
    bytes: usize,
}

impl Readers {
    /// Whether the log has more. `None` after an error.
    pub fn read(
        &mut self,
        turn: &mut Turn<'_>,
        log: &mut Log,
        source: &Source,
        (at, multiline): ReadAt,
        batch: &mut Batch,
    ) -> Option<bool> {
        let cached = self
            .open
            .iter()
            .position(|reader| read_at(reader) == (at, multiline));
        let mut reader = cached.map_or_else(
            || Reader::new(at, multiline),
            |index| self.open.swap_remove(index),
        );
        if turn.env.settings.once {
            reader.flush_multiline();
        }
        let mut reads = 0;
        let outcome = loop {
            reads += 1;
            match reader.read(
                log,
                &mut turn.resources.scratch,
                batch,
                turn.env.clock.wall(),
            ) {
                Ok(progress)
                    if progress.more
                        && batch.end() == at
                        && batch.is_empty()
                        && batch.notes().is_empty()
                        && reads < READS_PER_LINE => {}
                outcome => break outcome,
            }
        };
        let progress = outcome.inspect_err(|error| {
            (turn.env.counters).report_read_error(&source.describe(), error);
            turn.backlog.wait(Some(turn.now + READ_RETRY), false);
        });
        let progress = progress.ok()?;
        turn.backlog.refresh_in = turn
            .backlog
            .refresh_in
            .into_iter()
            .chain(progress.again_in)
            .min();
        self.open.retain(|other| read_at(other) != read_at(&reader));
        let is_mid_line = progress.more && reader.position() == at;
        let has_room = turn.resources.reader_bytes - self.bytes
            + reader.held_bytes()
            + self.open.iter().map(Reader::held_bytes).sum::<usize>()
            <= turn.env.settings.reader_bytes();
        let small = match self.open.is_empty() {
            true => ONLY_READER_BYTES,
            false => SMALL_BYTES,
        };
        if has_room || is_mid_line || reader.held_bytes() < small {
            self.open.push(reader);
        }
        Some(progress.more)
    }

    pub fn retain(&mut self, turn: &mut Turn<'_>, is_needed: impl Fn(ReadAt) -> bool) {
        self.open.retain(|reader| is_needed(read_at(reader)));
        let bytes = self.open.iter().map(Reader::held_bytes).sum();
        turn.resources.reader_bytes += bytes;
        turn.resources.reader_bytes -= std::mem::replace(&mut self.bytes, bytes);
    }
}
