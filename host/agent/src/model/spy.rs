//! Notes what the worker gives the real output.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pincer_rules::{RuleHandle, Version};
use pincer_sandbox::Kept;
use pincer_spec::Source;
use pincer_spool::{Frames, RuleId, Written};
use pincer_tail::Batch;

use crate::pipeline::{LogKey, Output, Progress, Room, Writer};

#[derive(Default)]
pub struct Notes {
    pub batches: Vec<Filtered>,
    /// By folder.
    pub staged: Vec<(String, Vec<Written>)>,
}

/// A batch that the output has taken.
pub struct Filtered {
    pub rule: RuleId,
    pub version: Arc<Version>,
    /// Each with whether it was kept.
    pub lines: Vec<(String, bool)>,
}

pub struct Spy(pub Arc<dyn Output>, pub Arc<Mutex<Notes>>);

impl Output for Spy {
    fn writer(
        &self,
        rule: &Arc<RuleHandle>,
        version: &Arc<Version>,
        source: &Arc<Source>,
        key: &LogKey,
    ) -> Box<dyn Writer> {
        Box::new(SpyWriter {
            real: self.0.writer(rule, version, source, key),
            rule: rule.id,
            version: version.clone(),
            notes: self.1.clone(),
        })
    }

    fn set_aside(
        &self,
        rule: &RuleHandle,
        source: &Source,
        lines: &[(i64, &[u8], &str)],
    ) -> String {
        self.0.set_aside(rule, source, lines)
    }

    fn stage(&self, folder: &str, progress: Option<Progress>, output: Vec<Written>) {
        self.1.lock().staged.push((folder.into(), output.clone()));
        self.0.stage(folder, progress, output);
    }
}

struct SpyWriter {
    real: Box<dyn Writer>,
    rule: RuleId,
    version: Arc<Version>,
    notes: Arc<Mutex<Notes>>,
}

impl Writer for SpyWriter {
    fn write(
        &mut self,
        batch: &Batch,
        kept: &Kept,
        frames: &mut Frames,
        now: Instant,
    ) -> io::Result<()> {
        self.real.write(batch, kept, frames, now)?;
        let line = |index| {
            let text = String::from_utf8_lossy(batch.message(index));
            (text.into_owned(), kept.indexes.contains(&(index as u32)))
        };
        self.notes.lock().batches.push(Filtered {
            rule: self.rule,
            version: self.version.clone(),
            lines: (0..batch.len()).map(line).collect(),
        });
        Ok(())
    }

    fn room(&self, now: Instant) -> Room {
        self.real.room(now)
    }

    fn count_failed(&mut self, lines: u64) {
        self.real.count_failed(lines);
    }

    fn due(&self, now: Instant) -> Option<Instant> {
        self.real.due(now)
    }

    fn collect(&mut self, seal: bool, output: &mut Vec<Written>) {
        self.real.collect(seal, output);
    }
}
