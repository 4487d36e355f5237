//! One log, and the rules that read it.

use std::sync::Arc;
use std::time::Instant;

use pincer_rules::{Plan, RuleName, Version, guest_source};
use pincer_spec::{Selection, Source};
use pincer_spool::Written;
use pincer_tail::{Batch, Log, Multiline, Position, Reader};

use super::binding::{Binding, Subject, is_gone, preset_of};
use super::context::{Reason, Turn};
use super::cursor::{Cursor, Event};
use super::jobs::{Job, TenantBatch, lines};
use super::output::LogKey;
use super::patterns::{Answer, Request};
use super::progress::SavedCursor;
use super::readers::{ReadAt, Readers};
use super::tailed::Tailed;

/// Batches per position before the worker turns to its other logs.
const ROUNDS: usize = 4;
/// A batch with less text is copied for the guest pool, which leaves its large buffer here.
const SMALL_BYTES: usize = 32 << 10;

pub(super) struct FollowedSource {
    subject: Subject,
    /// When the log appeared, if that was while the agent ran.
    appeared: Option<Instant>,
    /// By the rules' numbers.
    bindings: Vec<Binding>,
    readers: Readers,
    /// Counts the reads, so that a turn that runs out of time does not always favour one position.
    reads: usize,
    /// Some rule may yet read this log, once it is built or the pod's labels are known.
    is_undecided: bool,
    /// Some rule cannot tell where the history ends until a rotation is over.
    pub awaits_rotation: bool,
    tailed: Tailed,
}

impl FollowedSource {
    pub fn new(key: LogKey, appeared: Option<Instant>, saved: &[SavedCursor], plan: &Plan) -> Self {
        let bindings = saved.iter().flat_map(|saved| {
            let rules = saved.rules_in(plan).into_iter();
            rules.map(|rule| {
                Binding::new(
                    rule.handle.clone(),
                    Cursor::new(saved.at, saved.history_end),
                )
            })
        });
        let mut bindings: Vec<_> = bindings.collect();
        bindings.sort_by_key(|binding| binding.rule.number);
        Self {
            subject: Subject {
                key,
                source: Arc::default(),
                with_metadata: Arc::default(),
                guest: Arc::default(),
            },
            appeared,
            bindings,
            readers: Readers::default(),
            reads: 0,
            is_undecided: false,
            awaits_rotation: false,
            tailed: Tailed::default(),
        }
    }

    fn is_awaited(&self) -> bool {
        self.is_undecided || self.awaits_rotation
    }

    pub fn is_in_use(&self) -> bool {
        self.is_awaited()
            || (self.bindings.iter())
                .any(|binding| !binding.is_dormant() || binding.cursor.is_filtering())
    }

    /// Whether it has a rule whose changes its namespace's list of rules would not show.
    pub fn has_idle_rules(&self) -> bool {
        self.bindings
            .iter()
            .any(|binding| binding.version().is_none())
    }

    /// Drops the positions of rules that the plan no longer has, while no rule reads it.
    pub fn forget_rules(&mut self, plan: &Plan) {
        self.bindings
            .retain(|binding| plan.rule(binding.rule.id).is_some());
    }

    /// Binds each rule that selects the log. `select` is asked about every version.
    pub fn assign(
        &mut self,
        turn: &mut Turn<'_>,
        plan: &Plan,
        log: &Log,
        (source, multiline): (Source, Option<Multiline>),
        select: impl Fn(&Version, &Source) -> Selection,
    ) {
        let before = self.subject.clone();
        if *before.with_metadata != source {
            let plain = source.without_metadata();
            if *before.source != *plain {
                self.subject.guest = Arc::new(guest_source(&plain));
                self.subject.source = Arc::new(plain.into_owned());
            }
            self.subject.with_metadata = match *self.subject.source == source {
                true => self.subject.source.clone(),
                false => Arc::new(source),
            };
        }

        let (source, known) = (&self.subject.with_metadata, self.bindings.len());
        let mut selected = Vec::new();
        (self.is_undecided, self.awaits_rotation) = (false, false);
        for rule in plan.readers(&source.namespace).iter() {
            self.is_undecided |= rule.awaits(source);
            let Some(version) = &rule.version else {
                continue;
            };
            let (mut selection, mut link) = (select(version, source), None);
            for source_path in log.link_paths() {
                if selection == Selection::No {
                    let linked = Source {
                        source_path,
                        ..(**source).clone()
                    };
                    (selection, link) = (select(version, &linked), Some(linked.source_path));
                }
            }
            match selection {
                Selection::Yes => selected.push((rule.handle.number, link)),
                Selection::No => continue,
                Selection::NeedsLabels => {
                    self.is_undecided = true;
                    turn.env
                        .output
                        .note_missing_labels(&rule.handle, &self.subject.key);
                    continue;
                }
            }
            if self.bindings[..known]
                .binary_search_by_key(&rule.handle.number, |binding| binding.rule.number)
                .is_ok()
            {
                continue;
            }
            let since = version.since.filter(|_| {
                self.appeared
                    .is_none_or(|appeared| appeared < version.activated)
            });
            let since =
                since.filter(|_| !version.arrived.is_some_and(|time| log.began_after(time)));
            if since.is_some() && log.is_rotating() {
                self.awaits_rotation = true;
                continue;
            }
            let start = since.map_or_else(|| log.oldest(), |since| log.start_for(since));
            self.bindings.push(Binding::new(
                rule.handle.clone(),
                Cursor::new(start, since.map(|_| log.end())),
            ));
        }
        self.bindings.sort_by_key(|binding| binding.rule.number);
        self.bindings.retain_mut(|binding| {
            let planned = plan
                .rule(binding.rule.id)
                .filter(|rule| Arc::ptr_eq(&rule.handle, &binding.rule));
            let found = selected
                .binary_search_by_key(&binding.rule.number, |it| it.0)
                .ok();
            let link = found.and_then(|index| selected[index].1.take());
            binding.assign(
                turn,
                (&self.subject, &before),
                planned,
                found.is_some(),
                link,
            );
            binding.multiline = multiline.or_else(|| preset_of(&binding.version()?.rule));
            planned.is_some()
        });
        self.bindings.shrink_to_fit();
        let is_read = self
            .bindings
            .iter()
            .any(|binding| binding.version().is_some());
        self.tailed.series = is_read.then(|| turn.env.series.of_source(&self.subject.source));
    }

    /// True if the rule has more to read.
    pub fn complete(&mut self, turn: &mut Turn<'_>, log: &Log, job: &mut Job) -> bool {
        let found = self
            .bindings
            .binary_search_by_key(&job.rule.number, |binding| binding.rule.number);
        let Ok(index) = found else { return false };
        let binding = &mut self.bindings[index];
        binding.complete(turn, &self.subject, log, job);
        !is_drained(log, &binding.cursor.position())
    }

    /// Reads some batches. True once the log is gone and nothing more can come of it.
    pub fn turn(&mut self, turn: &mut Turn<'_>, log: &mut Log) -> bool {
        if is_gone(log) {
            for binding in self
                .bindings
                .iter_mut()
                .filter(|binding| binding.cursor.has_failed())
            {
                binding.handle(turn, &self.subject, Event::LogGone, None);
            }
        }
        // Positions at which a read has found nothing more.
        let mut exhausted = Vec::new();
        for round in 1.. {
            if !self.round(turn, log, &mut exhausted) {
                break;
            }
            if round == ROUNDS || turn.now >= turn.ends {
                turn.backlog.wait(Some(turn.now), true);
                break;
            }
        }
        self.release(turn, log)
    }

    /// One batch for every position that a ready cursor is at. False if there was nothing to read.
    fn round(&mut self, turn: &mut Turn<'_>, log: &mut Log, exhausted: &mut Vec<ReadAt>) -> bool {
        let mut ready: Vec<(ReadAt, Vec<usize>)> = Vec::new();
        let mut is_done = memoised(|at: &ReadAt| is_drained(log, &at.0) || exhausted.contains(at));
        for (index, binding) in self.bindings.iter().enumerate() {
            let position = (binding.cursor.position(), binding.multiline);
            if binding.cursor.is_filtering() {
                turn.backlog.wait(None, true);
            } else if !is_done(position) && binding.is_ready(turn, &self.subject) {
                match ready.iter_mut().find(|(other, _)| *other == position) {
                    Some((_, indexes)) => indexes.push(index),
                    None => ready.push((position, vec![index])),
                }
            }
        }
        drop(is_done);
        let first = self.reads % ready.len().max(1);
        ready.rotate_left(first);
        for (position, indexes) in &ready {
            self.reads += 1;
            let mut batch = turn.resources.spare_batches.pop().unwrap_or_default();
            match self
                .readers
                .read(turn, log, &self.subject.source, *position, &mut batch)
            {
                None => exhausted.push(*position),
                Some(has_more) => {
                    exhausted.extend((!has_more).then(|| (batch.end(), position.1)));
                    self.tailed
                        .count(&turn.env.counters, &self.subject.source, log, &batch);
                    self.filter(turn, &mut batch, indexes);
                }
            }
            turn.resources
                .spare_batches
                .extend(Some(batch).filter(|batch| batch.capacity_bytes() > 0));
            turn.now = turn.env.clock.now();
            if turn.now >= turn.ends {
                break;
            }
        }
        !ready.is_empty()
    }

    /// Gives a batch to these bindings, and leaves `batch` empty if the guest pool has taken it.
    fn filter(&mut self, turn: &mut Turn<'_>, batch: &mut Batch, indexes: &[usize]) {
        let subject = &self.subject;
        let mut wanting = indexes.to_vec();
        wanting.retain(|&index| self.bindings[index].read(turn, subject, batch));
        let requests = wanting.iter().filter_map(|&index| {
            let binding = &self.bindings[index];
            Some(Request {
                rule: &binding.rule,
                version: binding.version()?,
                answer: if binding.needs_job() {
                    Answer::Job
                } else {
                    Answer::Later
                },
            })
        });
        let mut requests: Vec<_> = requests.collect();
        (turn.resources.patterns).run(
            &mut requests,
            lines(batch, false),
            &*turn.env.clock,
            turn.reason == Reason::Spare,
        );
        let answers: Vec<_> = requests.into_iter().map(|request| request.answer).collect();

        let mut for_pool = Vec::new();
        for (index, answer) in wanting.into_iter().zip(answers) {
            let binding = &mut self.bindings[index];
            match answer {
                Answer::Kept(kept) => binding.accept(turn, subject, batch, &kept),
                Answer::Job if binding.needs_job() || binding.may_submit(turn, subject) => {
                    for_pool.push(index)
                }
                // Its cursor has not moved, so it reads the batch again.
                Answer::Job | Answer::Later => {}
            }
        }
        if !for_pool.is_empty() {
            let is_small = batch.text().len() < SMALL_BYTES;
            self.submit(
                turn,
                Arc::new(if is_small {
                    batch.clone()
                } else {
                    std::mem::take(batch)
                }),
                for_pool,
            );
        }
    }

    fn submit(&mut self, turn: &mut Turn<'_>, batch: Arc<Batch>, mut indexes: Vec<usize>) {
        indexes.sort_by_key(|&index| &self.bindings[index].rule.name.namespace);
        let mut tenants: Option<(Arc<RuleName>, Arc<TenantBatch>)> = None;
        for index in indexes {
            let binding = &mut self.bindings[index];
            let name = &binding.rule.name;
            tenants.take_if(|(other, _)| other.namespace != name.namespace);
            let is_first = tenants.is_none();
            let (_, shared) =
                tenants.get_or_insert_with(|| (name.clone(), Arc::new(TenantBatch(batch.clone()))));
            if let Some(job) = binding.job(turn, &self.subject, shared.clone()) {
                turn.resources.jobs.submit(job, is_first);
            }
        }
    }

    /// Lets go of what no rule needs. True if the log has ended.
    fn release(&mut self, turn: &mut Turn<'_>, log: &mut Log) -> bool {
        let mut needed = Vec::from_iter(self.is_awaited().then(|| log.oldest()));
        let mut is_at_end = memoised(|position| is_drained(log, position));
        let mut is_filtering = false;
        for binding in &mut self.bindings {
            let cursor = &binding.cursor;
            is_filtering |= cursor.is_filtering();
            let is_at_end = !cursor.is_filtering() && is_at_end(cursor.position());
            binding.settle(turn, &self.subject, log, is_at_end);
            if !binding.is_dormant() && !needed.contains(&binding.cursor.done()) {
                needed.push(binding.cursor.done());
            }
        }
        drop(is_at_end);
        log.release(&needed);
        self.readers.retain(turn, |position| {
            let mut active = self
                .bindings
                .iter()
                .filter(|binding| binding.version().is_some());
            active.any(|binding| (binding.cursor.next_read(), binding.multiline) == position)
        });

        if !is_gone(log) || is_filtering {
            return false;
        }
        if needed.iter().all(|position| is_drained(log, position)) {
            return true;
        }
        // A rule that stays stuck must not keep the records of deleted pods for ever.
        let is_unreadable = is_drained(log, &log.oldest());
        for binding in self
            .bindings
            .iter_mut()
            .filter(|binding| is_unreadable && !binding.is_dormant())
        {
            binding.give_up_suspects(turn, &self.subject);
            // Only a reader can tell lost bytes from gaps, and it has no file left to wait for.
            let (source, mut batch) = (&*self.subject.source, Batch::default());
            let (mut reader, mut has_more) = (Reader::new(binding.cursor.done(), None), true);
            while has_more {
                let (scratch, wall) = (&mut turn.resources.scratch, turn.env.clock.wall());
                has_more = (reader.read(log, scratch, &mut batch, wall)).is_ok_and(|it| it.more);
                self.tailed.count(&turn.env.counters, source, log, &batch);
                for (reason, bytes) in batch.notes().lost_bytes.iter() {
                    binding.rule.count_loss(reason.as_str(), bytes, source);
                }
            }
        }
        is_unreadable
    }

    /// Seals its segments and drops its readers, for a log or a worker that has ended.
    pub fn close(&mut self, turn: &mut Turn<'_>) {
        self.collect(true, turn.sealed);
        self.readers.retain(turn, |_| false);
    }

    pub fn give_up_suspects(&mut self, turn: &mut Turn<'_>) {
        (self.bindings.iter_mut())
            .for_each(|binding| binding.give_up_suspects(turn, &self.subject));
    }

    pub fn collect(&mut self, seal: bool, output: &mut Vec<Written>) {
        self.bindings
            .iter_mut()
            .for_each(|binding| binding.collect(seal, output));
    }

    #[cfg(test)]
    pub fn cursors(&self) -> impl Iterator<Item = (pincer_spool::RuleId, &Cursor)> {
        (self.bindings.iter()).map(|binding| (binding.rule.id, &binding.cursor))
    }

    pub fn saved(&self) -> Vec<SavedCursor> {
        let mut saved: Vec<SavedCursor> = Vec::new();
        for Binding { rule, cursor, .. } in &self.bindings {
            let (at, history_end) = (cursor.done(), cursor.history_end());
            let index = saved
                .iter()
                .position(|saved| (saved.at, saved.history_end) == (at, history_end));
            let index = index.unwrap_or_else(|| {
                saved.push(SavedCursor {
                    at,
                    history_end,
                    rules: Vec::new(),
                });
                saved.len() - 1
            });
            saved[index].add(rule.number);
        }
        saved
    }
}

/// Whether nothing lies after `position`, not even an unfinished line.
fn is_drained(log: &Log, position: &Position) -> bool {
    log.lag_bytes(position) == 0 && position.has_reached(&log.end())
}

/// Remembers the last answer, as hundreds of cursors are usually at one position.
fn memoised<T: Copy + PartialEq>(test: impl Fn(&T) -> bool) -> impl FnMut(T) -> bool {
    let mut last = None;
    move |position| {
        last.take_if(|(known, _)| *known != position);
        last.get_or_insert_with(|| (position, test(&position))).1
    }
}
