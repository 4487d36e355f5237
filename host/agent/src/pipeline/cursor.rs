//! One rule's position in one log. It has no I/O, lock or clock: events go in, and actions come out.
//!
//! Every byte before [`Cursor::done`] was delivered or waits in the spool, was filtered out, was set
//! aside, was counted as lost, or lies before the rule's start. Only `pass` moves the position
//! forward, and it always gives the losses on the way.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use pincer_export::Backoff;
use pincer_sandbox::Hold;
use pincer_tail::{Batch, LostBytes, Position};

const SUSPENSIONS: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300)).exact();
/// After this many suspensions in a row on a log that is gone, the module sees no more of it.
const LAST_TRIES: u8 = 10;

pub(super) struct Cursor {
    /// Where the next batch starts.
    position: Position,
    /// Lines before this that are older than the rule are history, and are skipped.
    history_end: Option<Box<Position>>,
    state: State,
    /// From a guest's failure until a batch gets through.
    failures: Option<Box<Failures>>,
}

/// `Ready` or `Holding` → `Filtering` → `Ready`, `Holding`, `Suspended` or `Paused` → `Ready`.
/// A light rule's batch is filtered at once, without `Filtering`.
#[derive(Debug, PartialEq)]
enum State {
    Ready,
    /// A module failed on the line at this position, and has handled none since. The lines from
    /// there on are suspects or were filtered out, so a mended module can be given them again.
    Holding(Box<Position>),
    /// A batch is in the guest pool.
    Filtering(Box<Filtering>),
    /// A module failed on the lines that come next.
    Suspended {
        until: Instant,
    },
    /// Something other than the lines failed.
    Paused {
        until: Instant,
    },
}

#[derive(Debug, PartialEq)]
struct Filtering {
    end: Position,
    held: Option<Position>,
}

struct Failures {
    backoff: Backoff,
    last_tries: u8,
}

/// When a rule starts.
#[derive(Clone, Copy)]
pub(super) struct Since {
    pub time: i64,
    /// A line that states no time may be of any age. A counter leaves it out rather than jump, and
    /// an export sends it rather than lose it.
    pub needs_own_time: bool,
}

impl Since {
    fn admits(&self, batch: &Batch, line: usize) -> bool {
        match self.needs_own_time {
            true => batch.own_time(line) >= Some(self.time),
            false => batch.time(line) >= self.time,
        }
    }
}

pub(super) enum Event<'a> {
    /// A batch that starts at the position has been read. `since` is the rule's start time.
    Read {
        batch: &'a Batch,
        since: Option<Since>,
    },
    /// That batch has gone to the guest pool.
    Submitted { batch: &'a Batch },
    /// The kept lines of that batch have been counted or spooled.
    Filtered { batch: &'a Batch, hold: Hold },
    /// As `Filtered` for the lines before `end`, of which the module failed on too many in a row.
    GuestFailed {
        batch: &'a Batch,
        hold: Hold,
        end: usize,
        is_log_gone: bool,
        /// Before that, it kept a line or handled one that followed a failure.
        has_handled_any: bool,
    },
    /// A guest could not run at all.
    Interrupted,
    /// The kept lines could not be spooled.
    WriteFailed { until: Instant },
    /// The batch in the guest pool came back unfiltered, or for an earlier version of the rule.
    Abandoned,
    /// The rule has a new version, or none.
    Reassigned,
    /// Holding the suspects would keep too much of the log, or no later line can clear the module.
    HoldExpired,
    /// The log is deleted, so there is no time to wait for a mended module.
    LogGone,
}

/// What the caller must do about an event.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Actions {
    pub count_lost: LostBytes,
    pub batch: BatchAction,
    pub suspects: SuspectAction,
    /// A guest's failure has begun a wait of this length.
    pub report_suspension: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum BatchAction {
    #[default]
    None,
    Filter,
    SetAside,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum SuspectAction {
    #[default]
    Keep,
    /// They will be read again.
    Forget,
    SetAside,
}

impl Cursor {
    pub fn new(position: Position, history_end: Option<Position>) -> Self {
        Self {
            position,
            history_end: history_end.map(Box::new),
            state: State::Ready,
            failures: None,
        }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// The position, once the batch in the guest pool has passed.
    pub fn next_read(&self) -> Position {
        match &self.state {
            State::Filtering(filtering) => filtering.end,
            _ => self.position,
        }
    }

    /// Where a restart resumes.
    pub fn done(&self) -> Position {
        self.held().unwrap_or(self.position)
    }

    pub fn history_end(&self) -> Option<Position> {
        self.history_end.as_deref().copied()
    }

    pub fn held(&self) -> Option<Position> {
        match &self.state {
            State::Holding(held) => Some(**held),
            State::Filtering(filtering) => filtering.held,
            _ => None,
        }
    }

    pub fn is_filtering(&self) -> bool {
        matches!(self.state, State::Filtering(_))
    }

    pub fn has_failed(&self) -> bool {
        self.failures.is_some()
    }

    /// It takes no batch before this time.
    pub fn waits_until(&self) -> Option<Instant> {
        match self.state {
            State::Suspended { until } | State::Paused { until } => Some(until),
            _ => None,
        }
    }

    pub fn handle(&mut self, event: Event<'_>, now: Instant) -> Actions {
        let mut actions = Actions::default();
        match event {
            Event::Read { batch, since } => self.read(batch, since, &mut actions),
            Event::Submitted { batch } => {
                self.state = State::Filtering(Box::new(Filtering {
                    end: batch.end(),
                    held: self.held(),
                }))
            }
            Event::Filtered { batch, hold } => {
                self.hold(batch, hold);
                self.pass(batch, batch.len(), &mut actions);
                self.failures.take_if(|_| hold == Hold::None);
            }
            Event::GuestFailed {
                batch,
                hold,
                end,
                is_log_gone,
                has_handled_any,
            } => {
                self.hold(batch, hold);
                self.pass(batch, end, &mut actions);
                if is_log_gone {
                    let tries = &mut self.failures().last_tries;
                    *tries = if has_handled_any { 1 } else { *tries + 1 };
                    self.release(&mut actions);
                } else {
                    let until = self.suspend(now, &mut actions);
                    self.rewind(State::Suspended { until }, &mut actions);
                }
            }
            Event::Interrupted => {
                let until = self.suspend(now, &mut actions);
                self.rewind(State::Paused { until }, &mut actions);
            }
            Event::WriteFailed { until } => self.rewind(State::Paused { until }, &mut actions),
            Event::Abandoned => self.rewind(State::Ready, &mut actions),
            Event::Reassigned => {
                self.failures = None;
                if !self.is_filtering() {
                    self.rewind(State::Ready, &mut actions);
                }
            }
            Event::HoldExpired => self.release(&mut actions),
            Event::LogGone => {
                if matches!(self.state, State::Suspended { .. }) {
                    self.state = State::Ready;
                }
            }
        }
        actions
    }

    fn read(&mut self, batch: &Batch, since: Option<Since>, actions: &mut Actions) {
        if self.waits_until().is_some() {
            self.state = State::Ready;
        }
        let notes = batch.notes();
        if notes.gaps > 0 || notes.lost_bytes.total() > 0 {
            // Going back over a loss would count it twice.
            self.release(actions);
        }
        let history = self.history_end.take().zip(since);
        let is_new = |line: &usize| {
            (history.as_ref()).is_none_or(|(end, since)| {
                batch.is_at_or_after(*line, end) || since.admits(batch, *line)
            })
        };
        match (0..batch.len()).find(is_new) {
            Some(0)
                if self
                    .failures
                    .as_ref()
                    .is_some_and(|failures| failures.last_tries >= LAST_TRIES) =>
            {
                actions.batch = BatchAction::SetAside;
                self.pass(batch, batch.len(), actions);
            }
            Some(0) => actions.batch = BatchAction::Filter,
            // The rest is read again.
            Some(line) => self.pass(batch, line, actions),
            None => {
                self.pass(batch, batch.len(), actions);
                self.history_end = history
                    .map(|(end, _)| end)
                    .filter(|end| !self.position.has_reached(end));
            }
        }
    }

    /// Moves past a batch's first lines, and past all of its notes.
    fn pass(&mut self, batch: &Batch, lines: usize, actions: &mut Actions) {
        actions.count_lost = batch.notes().lost_bytes;
        self.position = batch.position_before(lines);
    }

    fn hold(&mut self, batch: &Batch, hold: Hold) {
        let held = match hold {
            Hold::None => None,
            Hold::Earlier => self.held(),
            Hold::From(line) => Some(batch.position_before(line)),
        };
        self.state = held.map_or(State::Ready, |held| State::Holding(Box::new(held)));
    }

    fn release(&mut self, actions: &mut Actions) {
        if matches!(self.state, State::Holding(_)) {
            (self.state, actions.suspects) = (State::Ready, SuspectAction::SetAside);
        }
    }

    fn rewind(&mut self, state: State, actions: &mut Actions) {
        self.position = self.done();
        (self.state, actions.suspects) = (state, SuspectAction::Forget);
    }

    fn suspend(&mut self, now: Instant, actions: &mut Actions) -> Instant {
        now + *actions
            .report_suspension
            .insert(self.failures().backoff.next_delay())
    }

    fn failures(&mut self) -> &mut Failures {
        self.failures.get_or_insert_with(|| {
            Box::new(Failures {
                backoff: SUSPENSIONS,
                last_tries: 0,
            })
        })
    }
}
