//! One rule on one log: it tells the cursor what happens, and does what the cursor asks.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use pincer_rules::{Describe, PlannedRule, RuleHandle, Trouble, Version};
use pincer_sandbox::{Fault, Hold, Kept, SetAside, Suspects};
use pincer_spec::Source;
use pincer_spool::Written;
use pincer_tail::{Batch, Log, Multiline};

use super::context::{Reason, Turn};
use super::cursor::{BatchAction, Cursor, Event, Since, SuspectAction};
use super::jobs::{Admission, Job, TenantBatch};
use super::output::{LogKey, Room, Writer};

const SPOOL_RETRY: Duration = Duration::from_millis(250);
const JOB_RETRY: Duration = Duration::from_millis(50);
/// Suspects are held until this much has been read after them, or their file has been left.
const HELD_BYTES: u64 = 1 << 20;

/// A log as its bindings see it.
#[derive(Clone)]
pub(super) struct Subject {
    pub key: LogKey,
    /// With its names and labels alone.
    pub source: Arc<Source>,
    /// Also with what any rule wants to know of its pod.
    pub with_metadata: Arc<Source>,
    pub guest: Arc<pincer_sandbox::Source>,
}

impl Subject {
    fn source_for(&self, version: &Version) -> &Arc<Source> {
        version
            .rule
            .metadata()
            .map_or(&self.source, |_| &self.with_metadata)
    }
}

enum Role {
    Active(Arc<Version>, Box<dyn Writer>),
    /// The rule cannot run yet. The log is kept for it.
    Waiting,
    /// The rule is deleted or no longer selects the log. Its position is kept in case it returns.
    Dormant,
}

pub(super) struct Binding {
    pub rule: Arc<RuleHandle>,
    pub cursor: Cursor,
    pub multiline: Option<Multiline>,
    role: Role,
    /// The source path of the link by which the rule selects the log, if not by its own.
    link: Option<Box<str>>,
    suspects: Suspects,
    /// This log's part of the rule's lag.
    lag_bytes: u64,
}

impl Binding {
    pub fn new(rule: Arc<RuleHandle>, cursor: Cursor) -> Self {
        Self {
            rule,
            cursor,
            multiline: None,
            role: Role::Waiting,
            link: None,
            suspects: Suspects::default(),
            lag_bytes: 0,
        }
    }

    pub fn version(&self) -> Option<&Arc<Version>> {
        match &self.role {
            Role::Active(version, _) => Some(version),
            _ => None,
        }
    }

    pub fn is_dormant(&self) -> bool {
        matches!(self.role, Role::Dormant)
    }

    /// Brings it in line with the plan. `before` is the subject as it was last assigned.
    pub fn assign(
        &mut self,
        turn: &mut Turn<'_>,
        (subject, before): (&Subject, &Subject),
        planned: Option<&PlannedRule>,
        is_selected: bool,
        link: Option<String>,
    ) {
        let version = planned
            .and_then(|planned| planned.version.as_ref())
            .filter(|_| is_selected);
        let is_same = version.map(Arc::as_ptr) == self.version().map(Arc::as_ptr);
        let has_same_source = |version: &Arc<Version>| {
            let [now, then] = [subject, before].map(|subject| subject.source_for(version));
            Arc::ptr_eq(now, then)
                || version.rule.shown_source(now) == version.rule.shown_source(then)
        };
        if is_same
            && version.is_some_and(has_same_source)
            && self.link.as_deref() == link.as_deref()
        {
            return;
        }
        self.link = link.as_deref().map(Box::from);
        // A segment has one version and one set of labels.
        self.collect(true, turn.sealed);
        self.set_role(match version {
            Some(version) => {
                let mut source = subject.source_for(version).clone();
                if let Some(link) = link {
                    Arc::make_mut(&mut source).source_path = link;
                }
                let writer = (turn.env.output).writer(&self.rule, version, &source, &subject.key);
                Role::Active(version.clone(), writer)
            }
            None if planned.is_some_and(|rule| rule.version.is_none() && !rule.is_deleted) => {
                Role::Waiting
            }
            None => Role::Dormant,
        });
        if !is_same {
            self.handle(turn, subject, Event::Reassigned, None);
        }
    }

    fn set_role(&mut self, role: Role) {
        let count = |role: &Role| u64::from(matches!(role, Role::Active(..)));
        let change = count(&role).wrapping_sub(count(&self.role));
        self.rule.counts.active_cursors.fetch_add(change, SeqCst);
        self.role = role;
    }

    /// Whether it can take a batch now. If not, the turn's backlog says when.
    pub fn is_ready(&self, turn: &mut Turn<'_>, subject: &Subject) -> bool {
        let Role::Active(version, writer) = &self.role else {
            return false;
        };
        // The new plan is on its way to this worker.
        if version.is_cancelled.load(Relaxed) {
            return false;
        }
        let (now, resources) = (turn.now, &mut turn.resources);
        if let Room::None { is_worth_waiting } = writer.room(now) {
            turn.backlog.wait(Some(now + SPOOL_RETRY), is_worth_waiting);
            return false;
        }
        if let Some(until) = self.cursor.waits_until().filter(|&until| until > now) {
            turn.backlog.wait(Some(until), !self.cursor.has_failed());
            return false;
        }
        if let Some(until) = resources
            .patterns
            .over_share_until(&self.rule.name.namespace, now)
        {
            let is_spare = turn.reason == Reason::Spare;
            let is_contended =
                || resources.yields_to_pool && turn.env.sandbox.is_contended(&self.rule.account);
            let has_spare_time = is_spare && !is_contended();
            if !has_spare_time || now >= turn.ends {
                turn.backlog.wants_spare_turn |= has_spare_time || !is_spare;
                turn.backlog.wait(Some(until), true);
                return false;
            }
        }
        !self.needs_job() || self.may_submit(turn, subject)
    }

    /// Only the rule's own instance can clear its suspects.
    pub fn needs_job(&self) -> bool {
        self.cursor.held().is_some()
            || self
                .version()
                .is_some_and(|version| version.is_heavy.load(Relaxed))
    }

    pub fn may_submit(&self, turn: &mut Turn<'_>, subject: &Subject) -> bool {
        match turn.resources.jobs.admit(
            &self.rule,
            (&subject.source.namespace, &subject.key.folder),
            turn.reason == Reason::JobRoom,
        ) {
            Admission::Granted => return true,
            Admission::Queued => turn.backlog.wait(None, true),
            Admission::Refused => turn.backlog.wait(Some(turn.now + JOB_RETRY), true),
        }
        false
    }

    /// Looks at a batch that starts at its position. True if the lines are to be filtered, and then
    /// given to [`Self::accept`] or [`Self::job`].
    pub fn read(&mut self, turn: &mut Turn<'_>, subject: &Subject, batch: &Batch) -> bool {
        let since = self.version().and_then(|version| {
            Some(Since {
                time: version.since?,
                needs_own_time: version.rule.export.is_none(),
            })
        });
        let action = self.handle(turn, subject, Event::Read { batch, since }, None);
        if action == BatchAction::SetAside {
            let cause = "the module failed on all the lines before it, and its log is gone";
            let lines = (0..batch.len()).map(|line| (batch.time(line), batch.message(line), cause));
            self.keep_failed(turn, subject, &lines.collect::<Vec<_>>());
        }
        action == BatchAction::Filter
    }

    pub fn accept(&mut self, turn: &mut Turn<'_>, subject: &Subject, batch: &Batch, kept: &Kept) {
        if self.write(turn, subject, batch, kept) {
            self.handle(
                turn,
                subject,
                Event::Filtered {
                    batch,
                    hold: Hold::None,
                },
                None,
            );
        }
    }

    pub fn job(
        &mut self,
        turn: &mut Turn<'_>,
        subject: &Subject,
        batch: Arc<TenantBatch>,
    ) -> Option<Box<Job>> {
        let version = self.version()?.clone();
        self.handle(turn, subject, Event::Submitted { batch: &batch.0 }, None);
        Some(Box::new(Job {
            rule: self.rule.clone(),
            version,
            source: subject.guest.clone(),
            key: subject.key.clone(),
            batch,
            suspects: std::mem::take(&mut self.suspects),
            outcome: None,
        }))
    }

    /// Takes back a batch from the guest pool.
    pub fn complete(&mut self, turn: &mut Turn<'_>, subject: &Subject, log: &Log, job: &mut Job) {
        let is_current = self
            .version()
            .is_some_and(|version| Arc::ptr_eq(version, &job.version));
        let processed = match job.outcome.take().filter(|_| is_current) {
            Some(Ok(processed)) => processed,
            Some(Err(interrupted)) if interrupted.fault().is_some() => {
                self.handle(turn, subject, Event::Interrupted, interrupted.fault());
                return;
            }
            _ => {
                self.handle(turn, subject, Event::Abandoned, None);
                return;
            }
        };
        let (batch, hold) = (&*job.batch.0, processed.hold);
        if !self.write(turn, subject, batch, &processed.kept) {
            return;
        }
        let has_handled_any = !processed.kept.indexes.is_empty() || !processed.set_aside.is_empty();
        self.set_aside(turn, subject, processed.set_aside);
        self.suspects = std::mem::take(&mut job.suspects);
        let event = match processed.suspend {
            None => Event::Filtered { batch, hold },
            Some(_) => Event::GuestFailed {
                batch,
                hold,
                end: processed.end,
                is_log_gone: is_gone(log),
                has_handled_any,
            },
        };
        self.handle(turn, subject, event, processed.suspend.as_ref());
    }

    /// False if the lines could not be spooled.
    fn write(
        &mut self,
        turn: &mut Turn<'_>,
        subject: &Subject,
        batch: &Batch,
        kept: &Kept,
    ) -> bool {
        let Role::Active(_, writer) = &mut self.role else {
            return false;
        };
        let outcome = writer.write(batch, kept, &mut turn.resources.frames, turn.now);
        if outcome.is_err() || writer.due(turn.now).is_some_and(|due| due <= turn.now) {
            writer.collect(true, turn.sealed);
        }
        let Err(error) = outcome else {
            self.rule
                .counts
                .matched_lines
                .fetch_add(kept.indexes.len() as u64, Relaxed);
            return true;
        };
        self.rule.node.spool_errors.fetch_add(1, Relaxed);
        let message = format!(
            "paused, as the spool cannot be written: {error}; free space in the state folder"
        );
        self.rule.health.report(Trouble::Disk, message);
        self.handle(
            turn,
            subject,
            Event::WriteFailed {
                until: turn.now + SPOOL_RETRY,
            },
            None,
        );
        false
    }

    /// After the turn's reads: ends waits that are over, seals what is due, and measures the lag.
    pub fn settle(&mut self, turn: &mut Turn<'_>, subject: &Subject, log: &Log, is_at_end: bool) {
        if let Some(held) = self.cursor.held() {
            let position = self.cursor.position();
            let distance =
                log.lag_bytes(&held) - log.lag_bytes(&position).min(log.lag_bytes(&held));
            if (is_at_end && log.is_removed())
                || distance > HELD_BYTES
                || log.is_in_later_file(&held, &position)
            {
                self.give_up_suspects(turn, subject);
            }
            turn.backlog.is_behind |= self.cursor.held().is_some();
        }
        if let Role::Active(_, writer) = &mut self.role {
            match writer.due(turn.now) {
                _ if is_at_end && log.is_finished() => writer.collect(true, turn.sealed),
                Some(due) if due <= turn.now => writer.collect(true, turn.sealed),
                Some(due) => turn.backlog.again_at(due),
                None => {}
            }
        }
        self.set_lag(if self.is_dormant() {
            0
        } else {
            log.lag_bytes(&self.cursor.done())
        });
    }

    pub fn give_up_suspects(&mut self, turn: &mut Turn<'_>, subject: &Subject) {
        self.handle(turn, subject, Event::HoldExpired, None);
    }

    pub fn collect(&mut self, seal: bool, output: &mut Vec<Written>) {
        if let Role::Active(_, writer) = &mut self.role {
            writer.collect(seal, output);
        }
    }

    /// `fault` explains a suspension, if the event brings one.
    pub fn handle(
        &mut self,
        turn: &mut Turn<'_>,
        subject: &Subject,
        event: Event<'_>,
        fault: Option<&Fault>,
    ) -> BatchAction {
        let (had_failed, done) = (self.cursor.has_failed(), self.cursor.done());
        let actions = self.cursor.handle(event, turn.now);
        turn.backlog.has_moved |= self.cursor.done() != done;
        if self.cursor.has_failed() != had_failed {
            let change = if had_failed { u64::MAX } else { 1 };
            self.rule
                .counts
                .suspended_cursors
                .fetch_add(change, Relaxed);
        }
        for (reason, bytes) in actions.count_lost.iter() {
            self.rule
                .count_loss(reason.as_str(), bytes, &*subject.source);
        }
        match actions.suspects {
            SuspectAction::Keep => {}
            SuspectAction::Forget => self.suspects = Suspects::default(),
            SuspectAction::SetAside => {
                let suspects = self.suspects.drain();
                self.set_aside(turn, subject, suspects);
            }
        }
        if let Some((length, fault)) = actions.report_suspension.zip(fault) {
            let (source, seconds) = (subject.source.describe(), length.as_secs());
            let outcome = format!(
                "suspended for {seconds} s on {source}, and will resume at the first line that failed"
            );
            self.rule
                .health
                .report_fault(Trouble::Suspended, &outcome, fault);
        }
        actions.batch
    }

    fn set_aside(&mut self, turn: &Turn<'_>, subject: &Subject, lines: Vec<SetAside>) {
        let Some(first) = lines.first() else { return };
        let causes: Vec<String> = lines.iter().map(|line| line.fault.to_string()).collect();
        let entries = lines
            .iter()
            .zip(&causes)
            .map(|(line, cause)| (line.time, &line.text[..], &**cause));
        let fate = self.keep_failed(turn, subject, &entries.collect::<Vec<_>>());
        let outcome = format!("lines that a module failed on ({}) are {fate}", lines.len());
        self.rule
            .health
            .report_fault(Trouble::SetAside, &outcome, &first.fault);
    }

    fn keep_failed(
        &mut self,
        turn: &Turn<'_>,
        subject: &Subject,
        lines: &[(i64, &[u8], &str)],
    ) -> String {
        if let Role::Active(_, writer) = &mut self.role {
            writer.count_failed(lines.len() as u64);
        }
        turn.env
            .output
            .set_aside(&self.rule, &subject.source, lines)
    }

    fn set_lag(&mut self, bytes: u64) {
        if bytes != self.lag_bytes {
            // Wrapping, so that one addition also lowers it.
            self.rule
                .counts
                .lag_bytes
                .fetch_add(bytes.wrapping_sub(self.lag_bytes), Relaxed);
            self.lag_bytes = bytes;
        }
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.set_lag(0);
        self.set_role(Role::Dormant);
        self.rule
            .counts
            .suspended_cursors
            .fetch_sub(self.cursor.has_failed().into(), Relaxed);
    }
}

/// The preset that a rule asks for. Validation has refused any other name.
pub(crate) fn preset_of(rule: &pincer_spec::Rule) -> Option<Multiline> {
    rule.multiline.as_ref()?.parse().ok()
}

/// Its files have no names any more, and nothing more is written to them.
pub(super) fn is_gone(log: &Log) -> bool {
    log.is_removed() && log.is_finished()
}
