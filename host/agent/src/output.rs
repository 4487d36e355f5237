//! Takes the pipeline's results to Lobster's counters and to the spool.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pincer_rules::{Family, RuleHandle, Series, SeriesTable, Version, next_tick};
use pincer_sandbox::Kept;
use pincer_spec::{GroupBy, Record, Source};
use pincer_spool::{Frames, Spool, Usage, Written};
use pincer_tail::Batch;

use crate::committer::CommitSignal;
use crate::pipeline::{LogKey, Output, Progress, Room, Writer};
use crate::quota::{Quota, may_use_reserve};
use crate::settings::Settings;
use crate::shutdown::Shutdown;

/// On a full disk, a rule tries one of its logs this often, and not each of them.
const WRITE_RETRY: Duration = Duration::from_millis(250);

pub(crate) struct SpoolOutput {
    pub settings: Arc<Settings>,
    /// The senders' own.
    pub epoch: Instant,
    pub spool: Arc<Spool>,
    pub series: Arc<SeriesTable>,
    pub quota: Quota,
    pub shutdown: Arc<Shutdown>,
    pub commits: Arc<CommitSignal>,
    /// A segment was sealed early, so reading may have to wait for its delivery.
    pub is_commit_urgent: AtomicBool,
}

impl Output for Arc<SpoolOutput> {
    fn writer(
        &self,
        rule: &Arc<RuleHandle>,
        version: &Arc<Version>,
        source: &Arc<Source>,
        key: &LogKey,
    ) -> Box<dyn Writer> {
        let name = (&rule.name, &version.rule.selector);
        let Some((export, target)) = version.rule.export.as_ref().zip(version.target.as_ref())
        else {
            return Box::new(Counter(self.series.of_rule(Family::Matched, name, source)));
        };
        Box::new(Spooler {
            output: self.clone(),
            rule: rule.clone(),
            source: source.clone(),
            key: key.clone(),
            _series: self
                .series
                .of_rule(Family::Exported(target.sink_type), name, source),
            interval: (!target.is_stream()).then_some(export.interval),
            is_merged: export.destination.group_by() != GroupBy::Source,
            part: (version.rule.selector.is_cluster_wide())
                .then(|| self.spool.usage_in(rule.id, &source.namespace)),
            segment: None,
        })
    }

    fn set_aside(
        &self,
        rule: &RuleHandle,
        source: &Source,
        lines: &[(i64, &[u8], &str)],
    ) -> String {
        rule.set_aside(self.spool.set_aside(), "set_aside", source, lines)
    }

    fn stage(&self, folder: &str, progress: Option<Progress>, output: Vec<Written>) {
        let is_urgent = output.iter().any(|written| written.is_sealed)
            && self.is_commit_urgent.swap(false, Relaxed);
        self.spool.stage(folder, progress, output);
        if is_urgent {
            self.commits.hurry();
        }
    }
}

struct Counter(Arc<Series>);

impl Writer for Counter {
    fn write(&mut self, _: &Batch, kept: &Kept, _: &mut Frames, _: Instant) -> io::Result<()> {
        self.0.add(kept.indexes.len() as u64);
        Ok(())
    }

    fn count_failed(&mut self, lines: u64) {
        self.0.add_pair(0, lines);
    }
}

struct Spooler {
    output: Arc<SpoolOutput>,
    rule: Arc<RuleHandle>,
    source: Arc<Source>,
    key: LogKey,
    /// Delivery counts in it. Holding it shows it from the start.
    _series: Arc<Series>,
    /// How long a bucket's segment stays open. A stream's is delivered while it grows.
    interval: Option<Duration>,
    /// Its segments end together with those of the rule's other logs.
    is_merged: bool,
    /// For a rule that reads every namespace: this one's part of its spool.
    part: Option<Arc<Usage>>,
    /// With the time of its first line.
    segment: Option<(pincer_spool::Writer, Instant)>,
}

impl Spooler {
    /// Only sealed segments can leave a full spool.
    fn must_seal_early(&self) -> bool {
        let most = self.output.settings.segment_bytes;
        let is_out_of_room =
            || self.rule.is_out_of_room() && !may_use_reserve(&self.rule, self.part.as_deref());
        (self.segment.as_ref())
            .is_some_and(|(segment, _)| segment.bytes() >= most || is_out_of_room())
    }

    fn append(&mut self, batch: &Batch, frames: &mut Frames, now: Instant) -> io::Result<()> {
        if let Some((segment, _)) = &mut self.segment {
            return segment.append(frames);
        }
        let SpoolOutput {
            settings, spool, ..
        } = &*self.output;
        let origin = serde_json::json!([
            settings.node,
            self.rule.id,
            *self.key.folder,
            *self.key.log,
            batch.start()
        ]);
        self.segment = Some((
            spool.create_segment(self.rule.id, &self.source, origin.to_string(), frames)?,
            now,
        ));
        Ok(())
    }
}

impl Writer for Spooler {
    fn write(
        &mut self,
        batch: &Batch,
        kept: &Kept,
        frames: &mut Frames,
        now: Instant,
    ) -> io::Result<()> {
        if kept.indexes.is_empty() {
            return Ok(());
        }
        frames.clear();
        // Parsing all times at once is cheaper per line, and other rules then share the work.
        let times = (kept.indexes.len() * 2 > batch.len()).then(|| batch.times());
        for (nth, line) in kept.indexes.iter().map(|&line| line as usize).enumerate() {
            frames.push(Record {
                prefix: batch.prefix(line),
                message: kept.message(nth).unwrap_or_else(|| batch.message(line)),
                time: times.map_or_else(|| batch.time(line), |times| times[line]),
                is_stderr: batch.streams()[line] != 0,
            });
        }
        let outcome = self.append(batch, frames, now);
        self.rule.health.with(|condition| {
            let first = condition.write_failures.map_or(now, |[first, _]| first);
            condition.write_failures = outcome.is_err().then_some([first, now]);
        });
        outcome
    }

    fn room(&self, now: Instant) -> Room {
        let SpoolOutput {
            quota, shutdown, ..
        } = &*self.output;
        if let Some([first, last]) = self.rule.health.with(|condition| condition.write_failures) {
            let is_worth_waiting = !shutdown.has_given_up(Some(first), now);
            if !is_worth_waiting || now < last + WRITE_RETRY {
                return Room::None { is_worth_waiting };
            }
        }
        if quota.has_room(&self.rule, self.part.as_deref(), now) {
            return Room::Enough;
        }
        let failing_since = self
            .rule
            .health
            .with(|condition| condition.delivery_failing_since);
        Room::None {
            is_worth_waiting: !shutdown.has_given_up(failing_since, now),
        }
    }

    fn due(&self, now: Instant) -> Option<Instant> {
        let (_, opened) = self.segment.as_ref()?;
        match self.must_seal_early() {
            true => Some(now),
            false if self.is_merged => Some(next_tick(self.output.epoch, self.interval?, *opened)),
            false => opened.checked_add(self.interval?),
        }
    }

    fn collect(&mut self, seal: bool, output: &mut Vec<Written>) {
        if seal && self.must_seal_early() {
            self.output.is_commit_urgent.store(true, Relaxed);
        }
        output.extend(match seal {
            true => self.segment.take().map(|(segment, _)| segment.seal()),
            false => self
                .segment
                .as_mut()
                .and_then(|(segment, _)| segment.growth()),
        });
    }
}
