//! Finds the lines that a guest fails on, and tells a bad line from a broken guest.
//!
//! A line that fails alone, on a fresh instance, is a suspect. It is set aside only once the step
//! that failed has handled a later line. Until then the module may be at fault, and the caller holds
//! its position so that a mended module sees the line again.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::account::{Account, Charge};
use crate::call::{CallOptions, Mode};
use crate::chain::Chain;
use crate::error::{Fault, FaultKind};
use crate::guest::{Blame, Failure};
use crate::limits::{KIB, Size};
use crate::lines::{Kept, Lines, Source};

/// The failures of one step in a row that suspend a source.
const FAILURES_TO_SUSPEND: usize = 10;

/// What a suspect costs beside its text: mostly its fault's message.
const SUSPECT_BYTES: usize = 2 * KIB;

/// A line that a guest failed on. It must not be exported.
#[derive(Clone, Debug)]
pub struct SetAside {
    /// The original message, without its LF.
    pub text: Vec<u8>,
    /// Nanoseconds since the Unix epoch.
    pub time: i64,
    /// 0 for standard output, 1 for standard error.
    pub stream: u8,
    /// How the guest failed.
    pub fault: Fault,
}

/// One source's failed lines that may yet turn out to be the module's fault.
#[derive(Debug, Default)]
pub struct Suspects {
    /// Oldest first. The first is unconfirmed; confirmed ones behind it wait for it.
    queue: VecDeque<Suspect>,
}

#[derive(Clone, Debug)]
struct Suspect {
    /// The line, and the charge for keeping it.
    line: Arc<(SetAside, Charge)>,
    step: usize,
    is_confirmed: bool,
    place: Hold,
}

impl Suspect {
    fn release(self) -> SetAside {
        Arc::try_unwrap(self.line).map_or_else(|shared| shared.0.clone(), |line| line.0)
    }
}

impl Suspects {
    /// Whether nothing holds the source's position.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// How many lines there are.
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    /// Gives up waiting, as when the source has ended and no later line will come.
    pub fn drain(&mut self) -> Vec<SetAside> {
        self.queue.drain(..).map(Suspect::release).collect()
    }
}

/// Where the oldest unconfirmed failure is. No line from there on is kept or set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// There is none: the position may move past this batch.
    None,
    /// In an earlier batch, where it was after the last batch.
    Earlier,
    /// At this line of this batch.
    From(usize),
}

/// What became of a batch.
#[derive(Debug)]
pub struct Processed {
    /// The lines that passed every guest.
    pub kept: Kept,
    /// Confirmed failures, of this batch and earlier ones, in order.
    pub set_aside: Vec<SetAside>,
    /// How far the position may move.
    pub hold: Hold,
    /// The source must back off, and `hold` is not [`Hold::None`]. The caller then either drops the
    /// suspects and reads again from `hold`, or sets them aside and goes on from `end`.
    pub suspend: Option<Fault>,
    /// How many of the batch's first lines are kept, dropped, set aside or among the suspects. That
    /// is all of them, or at least one if `suspend` is set.
    pub end: usize,
}

/// Processing stopped. Nothing was consumed, and the suspects are as they were.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .fault.as_ref().map_or_else(|| "cancelled".to_owned(), Fault::to_string))]
pub struct Interrupted {
    fault: Option<Fault>,
}

impl Interrupted {
    /// Why an instance could not be rebuilt or given memory. `None` if the caller cancelled.
    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }
}

impl Chain {
    /// Runs a batch to its end, setting aside the lines that a guest fails on.
    ///
    /// It waits whenever the rule is out of CPU share, so run it with
    /// [`Sandbox::spawn`](crate::Sandbox::spawn) or [`block_on`](crate::block_on).
    /// Setting `cancel` ends it within some 100 ms. A guest may see a line more than once.
    pub async fn process(
        &mut self,
        source: &Source,
        lines: Lines<'_>,
        suspects: &mut Suspects,
        cancel: &AtomicBool,
    ) -> Result<Processed, Interrupted> {
        let options = CallOptions {
            deadline: Duration::MAX,
            mode: Mode::Yielding { cancel },
        };
        let mut findings = Findings::new(suspects, self.step_count());
        let mut bisection = Bisection::new(lines.len(), self.stride);
        let mut kept = Kept::default();
        let mut suspend = None;
        let mut ends = Vec::new();

        while suspend.is_none() && bisection.next < lines.len() {
            let (first, count) = (bisection.next, bisection.piece());
            let piece = match count == lines.len() {
                true => lines,
                false => lines.slice(first..first + count, &mut ends),
            };
            let attempt = self.attempt(source, piece, options).await;
            match attempt.outcome {
                Ok(piece) => {
                    findings.confirm(attempt.steps_passed);
                    kept.append(piece, first);
                    bisection.passed(count);
                    if bisection.next < lines.len() {
                        suspend = self.check_growth(&kept, lines);
                    }
                }
                Err(Failure {
                    fault,
                    blame: Blame::NotInput,
                }) => {
                    let fault = Some(fault).filter(|fault| !fault.is(FaultKind::Cancelled));
                    return Err(Interrupted { fault });
                }
                Err(Failure {
                    fault,
                    blame: Blame::Input,
                }) if count == 1 => {
                    findings.confirm(attempt.steps_passed);
                    let account = &self.guests[0].account;
                    suspend = findings
                        .suspect(account, lines, first, attempt.steps_passed, fault)
                        .err();
                    bisection.found();
                }
                Err(_) => bisection.failed(count),
            }
        }

        self.stride = bisection.stride_for_next_batch();
        let hold = match findings.queue.front() {
            Some(oldest) => oldest.place,
            None if suspend.is_some() => Hold::From(bisection.next),
            None => Hold::None,
        };
        suspects.queue = findings.queue;
        Ok(Processed {
            kept,
            set_aside: findings.set_aside,
            hold,
            suspend,
            end: bisection.next,
        })
    }

    /// Each reply is capped, but a batch in many pieces has many replies.
    fn check_growth(&self, kept: &Kept, lines: Lines<'_>) -> Option<Fault> {
        let guest = self
            .guests
            .iter()
            .rfind(|guest| guest.module.is_transform())?;
        let limit = guest.runtime.limits.reply_bytes;
        (kept.rewritten_bytes().saturating_sub(lines.text.len()) > limit).then(|| {
            let cause = format!("it made one batch more than {} larger", Size(limit));
            guest.fault(FaultKind::BadReply, cause, "add less text to each line")
        })
    }
}

/// The suspects while a batch is processed: a copy, so that an interruption changes nothing.
struct Findings {
    queue: VecDeque<Suspect>,
    set_aside: Vec<SetAside>,
    step_count: usize,
}

impl Findings {
    fn new(suspects: &Suspects, step_count: usize) -> Self {
        let earlier = |suspect: &Suspect| Suspect {
            place: Hold::Earlier,
            ..suspect.clone()
        };
        Self {
            queue: suspects.queue.iter().map(earlier).collect(),
            set_aside: Vec::new(),
            step_count,
        }
    }

    /// The first `steps_passed` steps have just handled a line.
    fn confirm(&mut self, steps_passed: usize) {
        // A kept line must leave no suspect, even one from a longer chain that this one replaced.
        let passed_all = steps_passed == self.step_count;
        for suspect in &mut self.queue {
            suspect.is_confirmed |= passed_all || suspect.step < steps_passed;
        }
        while let Some(suspect) = self.queue.pop_front_if(|suspect| suspect.is_confirmed) {
            self.set_aside.push(suspect.release());
        }
    }

    /// Remembers a failed line, and returns the fault if the source is to be suspended.
    fn suspect(
        &mut self,
        account: &Account,
        lines: Lines<'_>,
        index: usize,
        step: usize,
        fault: Fault,
    ) -> Result<(), Fault> {
        let text = lines.message(index);
        let before = self
            .queue
            .iter()
            .filter(|other| other.step == step && !other.is_confirmed);
        let mut charge = Charge::new(account, false);
        // A line without room is kept uncharged: the caller gives up the suspects at a suspension.
        let has_room = charge.grow(text.len() + SUSPECT_BYTES).is_ok();
        let outcome = match has_room && before.count() + 1 < FAILURES_TO_SUSPEND {
            true => Ok(()),
            false => Err(fault.clone()),
        };
        let (time, stream) = (lines.time(index), lines.stream(index));
        let line = Arc::new((
            SetAside {
                text: text.to_vec(),
                time,
                stream,
                fault,
            },
            charge,
        ));
        self.queue.push_back(Suspect {
            line,
            step,
            is_confirmed: false,
            place: Hold::From(index),
        });
        outcome
    }
}

/// Chooses the pieces of a batch, so that a line at fault costs few failed calls.
struct Bisection {
    /// The first line that is not settled.
    next: usize,
    end: usize,
    stride: usize,
    /// The most lines in the next piece. It is 1 after a line at fault, as those come in runs, and
    /// doubles with each success.
    window: usize,
    /// The last piece that failed, while it is being halved.
    failing: Option<Range<usize>>,
    has_failed: bool,
}

impl Bisection {
    fn new(end: usize, stride: usize) -> Self {
        Self {
            next: 0,
            end,
            stride,
            window: stride,
            failing: None,
            has_failed: false,
        }
    }

    fn piece(&self) -> usize {
        let most = match &self.failing {
            Some(piece) => (piece.end - self.next).div_ceil(2),
            None => self.end - self.next,
        };
        most.min(self.window).min(self.stride)
    }

    fn passed(&mut self, count: usize) {
        self.next += count;
        self.window = self.window.saturating_mul(2);
        if let Some(piece) = self.failing.take_if(|piece| piece.end == self.next) {
            // All of its lines passed, so it was too much at once. A single line only needed a rebuild.
            if piece.len() > 1 {
                self.stride = piece.len() / 2;
            }
        } else if self.failing.is_some() {
            self.window = usize::MAX;
        }
    }

    fn failed(&mut self, count: usize) {
        self.failing = Some(self.next..self.next + count);
        // One line first: it shows at once whether the guest fails on everything.
        if !std::mem::replace(&mut self.has_failed, true) {
            self.window = 1;
        }
    }

    fn found(&mut self) {
        self.next += 1;
        self.window = 1;
        self.failing = None;
    }

    fn stride_for_next_batch(&self) -> usize {
        match self.has_failed {
            true => self.stride,
            false => self.stride.saturating_add(self.stride.div_ceil(64)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::Budgets;
    use crate::{Limits, Stage};

    #[test]
    fn a_suspect_without_room_suspends_and_is_kept() {
        let limits = Limits {
            tenant_memory: KIB,
            ..Limits::default()
        };
        let account = Budgets::new(&limits).open("tenant", "rule", std::time::Instant::now());
        let lines = Lines {
            text: b"a\n",
            ends: &[1],
            ..Lines::default()
        };
        let fault = Fault::new(FaultKind::Trap, Stage::Module(0), String::new(), "");
        let mut findings = Findings::new(&Suspects::default(), 1);
        assert!(findings.suspect(&account, lines, 0, 0, fault).is_err());
        assert_eq!(findings.queue[0].line.0.text, b"a");
    }
}
