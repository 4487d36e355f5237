//! What a worker lends to the folder whose turn it is, and what the turn leaves to be done. Idle
//! folders hold no buffers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pincer_rules::{Clock, NodeCounters, Plans, SeriesTable};
use pincer_sandbox::Sandbox;
use pincer_spool::{Frames, Written};
use pincer_tail::{Batch, Scratch, Tail};

use super::jobs::Jobs;
use super::output::Output;
use super::patterns::Patterns;
use crate::discovery::{Discovery, Kind};
use crate::settings::Settings;
use crate::watches::Watches;

/// What all workers work with.
#[derive(Clone)]
pub(crate) struct Environment {
    pub settings: Arc<Settings>,
    pub clock: Arc<dyn Clock>,
    /// Refreshes fall on multiples of their interval from here.
    pub epoch: Instant,
    pub plans: Arc<Plans>,
    pub sandbox: Sandbox,
    pub tail: Tail,
    pub watches: Arc<Watches>,
    pub counters: Arc<NodeCounters>,
    pub series: Arc<SeriesTable>,
    pub output: Arc<dyn Output>,
}

impl Environment {
    pub fn discovery(&self, kind: Kind) -> Discovery {
        let Self {
            settings,
            plans,
            watches,
            counters,
            clock,
            ..
        } = self.clone();
        Discovery::new(kind, settings, plans, watches, counters, clock)
    }
}

/// One worker's own.
pub(super) struct Resources {
    pub patterns: Patterns,
    pub jobs: Jobs,
    pub scratch: Scratch,
    /// Emptied buffers. New ones cost a page fault for each 4 KiB.
    pub spare_batches: Vec<Batch>,
    pub frames: Frames,
    /// What the readers of all its logs keep between turns.
    pub reader_bytes: usize,
    /// It shares a core with the guest pool, so its spare time is the pool's first.
    pub yields_to_pool: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reason {
    Due,
    /// It has waited for a rule's jobs to make room.
    JobRoom,
    /// No folder is due, so tenants that are over their share may read.
    Spare,
}

pub(super) struct Turn<'a> {
    pub env: &'a Environment,
    pub resources: &'a mut Resources,
    /// As of the last batch.
    pub now: Instant,
    pub ends: Instant,
    pub reason: Reason,
    pub is_finishing: bool,
    /// Segments that the folder has sealed since it last staged.
    pub sealed: &'a mut Vec<Written>,
    pub backlog: Backlog,
}

#[derive(Default)]
pub(super) struct Backlog {
    pub next_turn: Option<Instant>,
    /// A record is held or a file has moved, and the folder must be looked at again.
    pub refresh_in: Option<Duration>,
    /// A tenant that is over its share has lines to read.
    pub wants_spare_turn: bool,
    /// Whether an agent that is finishing should wait for it.
    pub is_busy: bool,
    /// Whether lines that could be read are still waiting for some rule.
    pub is_behind: bool,
    pub has_moved: bool,
}

impl Backlog {
    pub fn again_at(&mut self, time: Instant) {
        self.next_turn = Some(self.next_turn.map_or(time, |earlier| earlier.min(time)));
    }

    /// Lines wait until `time`, or if there is none, until a job comes back.
    pub fn wait(&mut self, time: Option<Instant>, is_worth_waiting: bool) {
        time.inspect(|&time| self.again_at(time));
        self.is_behind = true;
        self.is_busy |= is_worth_waiting;
    }
}
