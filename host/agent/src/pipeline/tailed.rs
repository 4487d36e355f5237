//! Counts what is read from a log, once however many rules read it apart.

use std::sync::Arc;

use pincer_spec::Source;
use pincer_tail::{Batch, Position};

use crate::metrics::{NodeCounters, Series};

#[derive(Default)]
pub(super) struct Tailed {
    /// `None` while no rule reads the log.
    pub series: Option<Arc<Series>>,
    /// The span whose lines are counted.
    counted: Option<(Position, Position)>,
}

impl Tailed {
    pub fn count(&mut self, counters: &NodeCounters, source: &Source, batch: &Batch) {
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
        counters.count_notes(batch.notes(), source);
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
