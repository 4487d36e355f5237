//! Where the pipeline's results go: counters and the spool for the agent, and a report for a trial.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use pincer_rules::{RuleHandle, Version};
use pincer_sandbox::Kept;
use pincer_spec::Source;
use pincer_spool::{Frames, Written};
use pincer_tail::Batch;

use super::progress::Progress;

/// A log's folder and its name there, as the spool has them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LogKey {
    pub folder: Arc<str>,
    pub log: Arc<str>,
}

pub(crate) trait Output: Send + Sync {
    fn writer(
        &self,
        rule: &Arc<RuleHandle>,
        version: &Arc<Version>,
        source: &Arc<Source>,
        key: &LogKey,
    ) -> Box<dyn Writer>;

    /// Keeps lines that a module failed on, each with its time and cause. Says what became of them.
    fn set_aside(&self, rule: &RuleHandle, source: &Source, lines: &[(i64, &[u8], &str)])
    -> String;

    /// Takes a folder's positions and the output that goes with them, as one. `None` forgets it.
    fn stage(&self, _folder: &str, _progress: Option<Progress>, _output: Vec<Written>) {}

    /// The rule may select this log, once its pod's labels are known.
    fn note_missing_labels(&self, _rule: &RuleHandle, _key: &LogKey) {}
}

pub(crate) enum Room {
    Enough,
    /// Until something else frees some. An agent that is finishing may not want to wait for that.
    None {
        is_worth_waiting: bool,
    },
}

/// Takes what one version of a rule keeps of one log.
pub(crate) trait Writer: Send {
    /// After an error, none of the lines is taken. `frames` is a spare buffer.
    fn write(
        &mut self,
        batch: &Batch,
        kept: &Kept,
        frames: &mut Frames,
        now: Instant,
    ) -> io::Result<()>;

    fn room(&self, _now: Instant) -> Room {
        Room::Enough
    }

    /// So many lines were set aside.
    fn count_failed(&mut self, _lines: u64) {}

    /// When its open segment is to be sealed, if ever.
    fn due(&self, _now: Instant) -> Option<Instant> {
        None
    }

    /// Moves what it has written since the last call to `output`. `seal` ends its open segment.
    fn collect(&mut self, _seal: bool, _output: &mut Vec<Written>) {}
}
