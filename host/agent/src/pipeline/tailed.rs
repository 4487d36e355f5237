//! Counts what is read from a log, once however many rules read it apart.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pincer_rules::{Describe, NodeCounters, Series};
use pincer_spec::Source;
use pincer_tail::{Batch, Log, Notes, Position};

#[derive(Default)]
pub(super) struct Tailed {
    /// `None` while no rule reads the log.
    pub series: Option<Arc<Series>>,
    /// The span whose lines are counted.
    counted: Option<(Position, Position)>,
}

impl Tailed {
    pub fn count(&mut self, counters: &NodeCounters, source: &Source, log: &Log, batch: &Batch) {
        let Some(tailed) = &self.series else { return };
        let (first, last) = *self.counted.get_or_insert((batch.start(), batch.start()));
        if batch.start().has_reached(&first) && last.has_reached(&batch.end()) {
            return;
        }
        // What a reader has jumped over is not counted yet, and may hold a gap.
        let first = match last.has_reached(&batch.start()) {
            true => first,
            false => batch.start(),
        };
        self.counted = Some((first, last.max(batch.end())));
        // A reader with another preset may have met them already.
        if !(last.has_noted(&batch.end()) && batch.start().has_reached(&first)) {
            count_notes(counters, batch.notes(), source, log);
        }
        if batch.start().has_reached(&last) {
            return tailed.add_pair(batch.len() as u64, batch.input_bytes());
        }
        let is_new = |&line: &usize| {
            batch.is_at_or_after(line, &last) || !batch.is_at_or_after(line, &first)
        };
        for line in (0..batch.len()).filter(is_new) {
            tailed.add_pair(
                1,
                (batch.prefix(line).len() + batch.message(line).len() + 1) as u64,
            );
        }
    }
}

fn count_notes(counters: &NodeCounters, notes: &Notes, source: &Source, log: &Log) {
    if notes.is_empty() {
        return;
    }
    counters.count_cut("too_long", notes.cut_lines);
    counters.count_dropped("malformed", notes.malformed_lines);
    counters.nul_bytes.fetch_add(notes.nul_bytes, Relaxed);
    counters.gaps.fetch_add(notes.gaps, Relaxed);
    let unreadable = log.unreadable_file().filter(|_| notes.gaps > 0);
    if let Some(file) = unreadable.filter(|_| counters.allows("unreadable")) {
        tracing::warn!(
            source = %source.describe(),
            "{} gaps: the missing lines may be in {file:?}, which cannot be read; compress with gzip or zstd, and in an emptyDir no more than 1 GiB at a time",
            notes.gaps
        );
    }
    for (count, what) in [
        (
            notes.cut_lines,
            "lines were cut at the limit; --max-line raises it",
        ),
        (
            notes.malformed_lines,
            "lines are neither CRI nor Docker records, and were dropped",
        ),
        (notes.nul_bytes, "NUL bytes were skipped"),
        (
            unreadable.map_or(notes.gaps, |_| 0),
            "gaps: data may have been deleted before the agent saw it; keep more rotated files",
        ),
    ] {
        if count > 0 && counters.allows(what) {
            tracing::warn!(source = %source.describe(), "{count} {what}");
        }
    }
}
