//! One rule's waiting segments: which attempt comes next, and what follows from its report. The
//! caller runs the attempts and tells the time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pincer_export::BoxFuture;
use pincer_rules::{RuleHandle, Target, TargetKind, Trouble, Version};
use pincer_spec::Source;
use pincer_spool::{Segment, Written};
use xxhash_rust::xxh3::xxh3_64;

use crate::attempt::{Attempt, Report, Services, Step};
use crate::limiter::Permit;
use crate::lines::{ATTEMPT_BYTES, SOURCE_BYTES};
use crate::queue::{Outcome, Queue, Taken};
use crate::{lines, objects};

const UPLOADS_PER_RULE: usize = 4;
const REQUESTS_PER_RULE: usize = 8;
const NAMES_AT_ONCE: usize = 256;
/// For a stream that needs a request for each name, so that round trips overlap.
const SOURCES_AT_ONCE: usize = 16;
const LONGEST_PAUSE_WHILE_FINISHING: Duration = Duration::from_secs(1);
/// How long a bucket's size limit is remembered, since an operator may raise it.
const LIMIT_MEMORY: Duration = Duration::from_secs(600);

struct Waiting {
    written: Written,
    /// About where its undelivered bytes start.
    start: u64,
    /// It is in a queue, in an attempt or awaits a commit.
    is_scheduled: bool,
    /// For a bucket: whether an earlier attempt under the stored name may have been stored.
    may_have_arrived: bool,
}

impl Waiting {
    fn bytes(&self) -> u64 {
        self.written.len.saturating_sub(self.start)
    }
}

/// An attempt that has ended.
pub struct Finished {
    taken: Taken,
    is_naming: bool,
    version: Arc<Version>,
    reports: Vec<Report>,
}

pub struct Sender {
    services: Arc<Services>,
    rule: Arc<RuleHandle>,
    /// The newest, and the one that the queues are ordered for. They differ while attempts for
    /// another kind of destination are under way.
    newest: Option<Arc<Version>>,
    version: Option<Arc<Version>>,
    /// By number.
    segments: BTreeMap<u64, Waiting>,
    /// For a stream: segments that have grown and wait for the rule's interval, and until when.
    gathering: (BTreeSet<u64>, Option<Instant>),
    /// For a bucket: segments that need a name, and those whose name awaits a record's commit.
    naming: Queue,
    named: VecDeque<(u64, u64)>,
    sending: Queue,
    /// Attempts under way: of any version, the naming of this one, and its others.
    attempts: usize,
    is_naming: bool,
    deliveries: usize,
    /// Half of the last object that was too large, and when that was.
    size_limit: Option<(u64, Instant)>,
    /// To be removed from the spool.
    delivered: Vec<Arc<Segment>>,
    pub is_finishing: bool,
}

impl Sender {
    pub fn new(services: Arc<Services>, rule: Arc<RuleHandle>) -> Self {
        Self {
            services,
            rule,
            newest: None,
            version: None,
            segments: BTreeMap::new(),
            gathering: Default::default(),
            naming: Queue::default(),
            named: VecDeque::new(),
            sending: Queue::default(),
            attempts: 0,
            is_naming: false,
            deliveries: 0,
            size_limit: None,
            delivered: Vec::new(),
            is_finishing: false,
        }
    }

    fn target(&self) -> Option<&Target> {
        self.version.as_ref()?.target.as_ref()
    }

    fn is_up_to_date(&self) -> bool {
        self.version.as_ref().map(Arc::as_ptr) == self.newest.as_ref().map(Arc::as_ptr)
    }

    /// `is_recovered` says that an earlier run may have sent it.
    pub fn add(&mut self, written: Written, is_recovered: bool, now: Instant) {
        let number = written.segment.number;
        let waiting = self.segments.entry(number).or_insert_with(|| Waiting {
            written: written.clone(),
            start: if is_recovered {
                self.services.spool.progress::<()>(&written.segment).0.bytes
            } else {
                0
            },
            is_scheduled: false,
            may_have_arrived: is_recovered,
        });
        waiting.written = written;
        self.schedule(number, now);
    }

    fn schedule(&mut self, number: u64, now: Instant) {
        let export = self
            .version
            .as_ref()
            .and_then(|version| version.rule.export.as_ref());
        let waiting = self
            .segments
            .get_mut(&number)
            .filter(|waiting| !waiting.is_scheduled);
        let Some((export, waiting)) = export.zip(waiting) else {
            return;
        };
        let is_sealed = waiting.written.is_sealed;
        if is_sealed && waiting.bytes() == 0 {
            self.delivered.extend(
                self.segments
                    .remove(&number)
                    .map(|waiting| waiting.written.segment),
            );
        } else if export.destination.is_stream() {
            // A stream's interval also covers reading, committing and sending.
            let wait = export
                .interval
                .saturating_sub(self.services.settings.commit_interval);
            let due = now + if is_sealed { Duration::ZERO } else { wait };
            self.gathering.0.insert(number);
            self.gathering.1 = Some(self.gathering.1.map_or(due, |earlier| earlier.min(due)));
        } else if is_sealed {
            waiting.is_scheduled = true;
            self.naming.push(
                namespace_key(&waiting.written.segment.source),
                number,
                number,
            );
        }
    }

    /// After an edit it does not wait for the old destination, unless that was of another kind.
    pub fn set_version(&mut self, version: Option<&Arc<Version>>) {
        self.newest = version.cloned().or(self.newest.take());
    }

    /// Brings the queues up to date. `synced` is the spool's last durable record.
    pub fn prepare(&mut self, synced: u64, now: Instant) {
        if !self.is_up_to_date() {
            let kind = |version: &Option<Arc<Version>>| {
                Some(version.as_ref()?.target.as_ref()?.is_stream())
            };
            let is_same_kind = kind(&self.version) == kind(&self.newest);
            if is_same_kind || self.attempts == 0 {
                self.version.clone_from(&self.newest);
                (self.is_naming, self.deliveries, self.size_limit) = (false, 0, None);
                self.naming.resume();
                self.sending.resume();
                if !is_same_kind {
                    self.clear_queues();
                    Vec::from_iter(self.segments.keys().copied())
                        .into_iter()
                        .for_each(|number| self.schedule(number, now));
                }
            }
        }
        while let Some((_, number)) = self.named.pop_front_if(|(record, _)| *record <= synced) {
            if let Some(waiting) = self.segments.get(&number) {
                self.sending.push(
                    namespace_key(&waiting.written.segment.source),
                    number,
                    number,
                );
            }
        }
        let is_urgent = || {
            self.is_finishing
                || self.rule.spool.bytes() >= ATTEMPT_BYTES
                || self.rule.is_out_of_room()
        };
        if self
            .gathering
            .1
            .is_some_and(|due| due <= now || is_urgent())
        {
            for number in std::mem::take(&mut self.gathering).0 {
                if let Some(waiting) = self.segments.get_mut(&number) {
                    let source = &waiting.written.segment.source;
                    waiting.is_scheduled = true;
                    self.sending
                        .push(namespace_key(source), source_key(source), number);
                }
            }
        }
    }

    fn clear_queues(&mut self) {
        (self.gathering, self.naming, self.named, self.sending) = Default::default();
        self.segments
            .values_mut()
            .for_each(|waiting| waiting.is_scheduled = false);
    }

    fn longest_pause(&self) -> Duration {
        if self.is_finishing {
            LONGEST_PAUSE_WHILE_FINISHING
        } else {
            Duration::MAX
        }
    }

    /// When naming and when sending can next start, unless an attempt must end first.
    fn ready_at(&self, now: Instant) -> [Option<Instant>; 2] {
        let most = if self.target().is_some_and(Target::is_stream) {
            REQUESTS_PER_RULE
        } else {
            UPLOADS_PER_RULE
        };
        [
            (&self.naming, !self.is_naming),
            (&self.sending, self.deliveries < most),
        ]
        .map(|(queue, has_room)| {
            queue
                .ready_at(now, self.longest_pause())
                .filter(|_| has_room && self.is_up_to_date())
        })
    }

    /// The next time at which there is something new to do.
    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        let times = self.ready_at(now).into_iter().chain([self.gathering.1]);
        times.flatten().filter(|&time| time > now).min()
    }

    pub fn awaits_commit(&self) -> bool {
        !self.named.is_empty()
    }

    /// Whether the commit that it waits for limits its throughput.
    pub fn is_in_a_hurry(&self) -> bool {
        self.awaits_commit()
            && (self.is_finishing || self.size_limit.is_some() || self.rule.is_out_of_room())
    }

    /// If a delivery can start: its server, and the memory that it could use.
    pub fn wanted_permit(&self, now: Instant) -> Option<(u64, usize)> {
        let target = self
            .target()
            .filter(|_| self.ready_at(now)[1].is_some_and(|at| at <= now))?;
        let bytes = self.rule.spool.bytes();
        Some(match &target.kind {
            TargetKind::Stream(_) => (target.server, lines::memory_for(bytes)),
            TargetKind::Bucket(bucket) => (target.server, objects::memory_for(bucket, bytes)),
        })
    }

    pub fn start_naming(&mut self, now: Instant) -> Option<BoxFuture<'static, Finished>> {
        self.ready_at(now)[0].filter(|&at| at <= now)?;
        let TargetKind::Bucket(target) = &self.target()?.kind else {
            return None;
        };
        let (target, mut count) = (target.clone(), 1..NAMES_AT_ONCE);
        let taken = self
            .naming
            .take(now, self.longest_pause(), |_| count.next().is_some())?;
        let segments = taken
            .items
            .iter()
            .map(|number| self.segments[number].written.clone())
            .collect();
        self.size_limit
            .take_if(|(_, since)| now > *since + LIMIT_MEMORY);
        let most_bytes = self.size_limit.map_or(u64::MAX, |(bytes, _)| bytes);
        self.is_naming = true;
        self.start(taken, true, |attempt| {
            objects::name(attempt, target, segments, most_bytes)
        })
    }

    /// For a caller that does not wait for a permit.
    pub fn try_delivery(&mut self, now: Instant) -> Option<BoxFuture<'static, Finished>> {
        let (server, bytes) = self.wanted_permit(now)?;
        let mut permit = self.services.limiter.request(&self.rule, server, bytes);
        self.start_delivery(permit.try_recv().ok()?, now)
    }

    pub(crate) fn start_delivery(
        &mut self,
        permit: Permit,
        now: Instant,
    ) -> Option<BoxFuture<'static, Finished>> {
        self.wanted_permit(now)
            .filter(|&(server, _)| server == permit.server)?;
        let (version, longest) = (self.version.clone()?, self.longest_pause());
        let (mut bytes, mut sources) = (lines::bytes_for(&permit), usize::MAX);
        let kind = &version.target.as_ref()?.kind;
        match kind {
            TargetKind::Bucket(_) => sources = 1,
            TargetKind::Stream(Ok(stream)) if !stream.mixes_names() => sources = SOURCES_AT_ONCE,
            TargetKind::Stream(_) => {}
        }
        let taken = self.sending.take(now, longest, |number| {
            (bytes, sources) = (
                bytes.saturating_sub(self.segments[&number].bytes().min(SOURCE_BYTES)),
                sources - 1,
            );
            bytes > 0 && sources > 0
        })?;
        self.deliveries += 1;
        let waiting: Vec<_> = taken
            .items
            .iter()
            .map(|number| &self.segments[number])
            .collect();
        match kind {
            TargetKind::Bucket(target) => {
                let (target, segment, is_unsure) = (
                    target.clone(),
                    waiting[0].written.clone(),
                    waiting[0].may_have_arrived,
                );
                self.start(taken, false, async move |attempt| {
                    vec![objects::upload(attempt, target, segment, is_unsure, permit).await]
                })
            }
            TargetKind::Stream(stream) => {
                let (stream, segments) = (
                    stream.clone(),
                    Vec::from_iter(
                        waiting
                            .iter()
                            .map(|waiting| (waiting.written.clone(), waiting.bytes())),
                    ),
                );
                self.start(taken, false, async move |attempt| match stream {
                    Ok(stream) => lines::send(attempt, stream, segments, permit).await,
                    Err(error) => segments
                        .iter()
                        .map(|_| Report::failed(error.clone()))
                        .collect(),
                })
            }
        }
    }

    fn start<F>(
        &mut self,
        taken: Taken,
        is_naming: bool,
        work: impl FnOnce(Attempt) -> F,
    ) -> Option<BoxFuture<'static, Finished>>
    where
        F: Future<Output = Vec<Report>> + Send + 'static,
    {
        let version = self.version.clone()?;
        self.attempts += 1;
        let work = work(Attempt {
            services: self.services.clone(),
            rule: self.rule.clone(),
            version: version.clone(),
        });
        Some(Box::pin(async move {
            Finished {
                taken,
                is_naming,
                version,
                reports: work.await,
            }
        }))
    }

    pub fn finish(
        &mut self,
        Finished {
            taken,
            is_naming,
            version,
            reports,
        }: Finished,
        now: Instant,
    ) {
        self.attempts -= 1;
        let is_current = self
            .version
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, &version));
        if is_current && is_naming {
            self.is_naming = false;
        } else if is_current {
            self.deliveries -= 1;
        }
        if let Some(failure) = reports.iter().find_map(|report| report.failure.as_ref()) {
            let message = format!("cannot deliver, and keeps the data to try again: {failure}");
            self.rule.health.report(Trouble::Delivery, message);
            self.rule.counts.delivery_failures.fetch_add(1, Relaxed);
        }
        let attempt = Attempt {
            services: self.services.clone(),
            rule: self.rule.clone(),
            version,
        };
        let (mut outcomes, mut again) = (Vec::new(), Vec::new());
        for (&number, report) in taken.items.iter().zip(reports) {
            let is_done = self.apply(number, &report, &attempt, now);
            again.extend(is_done.then_some(number));
            outcomes.push(Outcome {
                is_done,
                has_advanced: report.has_advanced,
                has_failed: report.failure.is_some() && is_current,
            });
        }
        if is_naming {
            &mut self.naming
        } else {
            &mut self.sending
        }
        .settle(taken, &outcomes, now);
        for number in again {
            if self
                .segments
                .get(&number)
                .is_some_and(|waiting| waiting.bytes() > 0 || waiting.written.is_sealed)
            {
                self.schedule(number, now);
            }
        }
        if self.segments.values().all(|waiting| !waiting.is_scheduled) {
            self.naming.resume();
            self.sending.resume();
        }
        let failing_since = self
            .naming
            .failing_since
            .into_iter()
            .chain(self.sending.failing_since)
            .max();
        let before = self.rule.health.with(|condition| {
            std::mem::replace(&mut condition.delivery_failing_since, failing_since)
        });
        if before.is_some() && failing_since.is_none() {
            tracing::info!(rule = %self.rule.name, "delivery works again");
        }
    }

    /// True if the segment leaves the queue that it was taken from.
    fn apply(&mut self, number: u64, report: &Report, attempt: &Attempt, now: Instant) -> bool {
        let Some(waiting) = self.segments.get_mut(&number) else {
            return true;
        };
        waiting.start = report.start.unwrap_or(waiting.start);
        if report.failure.is_some() {
            attempt
                .series(&waiting.written.segment.source)
                .add_pair(0, 1);
        }
        match report.step {
            Step::Retry if waiting.bytes() > 0 => return false,
            Step::RetryUnsure => {
                waiting.may_have_arrived = true;
                return false;
            }
            Step::Upload { after, is_new } => {
                waiting.may_have_arrived &= !is_new;
                self.named.push_back((after, number));
                return true;
            }
            Step::Split(bytes) => {
                self.size_limit = Some((
                    self.size_limit.map_or(bytes, |(known, _)| known.min(bytes)),
                    now,
                ))
            }
            Step::Retry | Step::Name => {}
        }
        waiting.is_scheduled = false;
        true
    }

    /// Takes what is delivered out of the spool.
    pub async fn remove_delivered(&mut self) {
        self.remove(|_| {}).await;
    }

    /// For a deleted rule whose time is up. Does nothing while attempts are under way.
    pub async fn give_up(&mut self) {
        if self.attempts == 0 {
            self.remove_delivered().await;
            self.clear_queues();
            let sealed = self
                .segments
                .extract_if(.., |_, waiting| waiting.written.is_sealed);
            self.delivered
                .extend(sealed.map(|(_, waiting)| waiting.written.segment));
            let rule = self.rule.clone();
            self.remove(move |bytes| rule.count_loss("rule_deleted", bytes, "its spool"))
                .await;
        }
    }

    async fn remove(&mut self, count: impl FnOnce(u64) + Send + 'static) {
        if !self.delivered.is_empty() {
            let (segments, spool) = (
                std::mem::take(&mut self.delivered),
                self.services.spool.clone(),
            );
            self.services
                .blocking(&self.rule, move || spool.remove(&segments, count))
                .await;
        }
    }
}

fn namespace_key(source: &Source) -> u64 {
    xxh3_64(source.namespace.as_bytes())
}

/// Leaves out the labels, which may change while a source lives. Sources that share a key only
/// wait for each other.
fn source_key(source: &Source) -> u64 {
    let parts = [
        &*source.namespace,
        &source.pod,
        &source.container,
        &source.source_path,
    ];
    xxh3_64(parts.join("/").as_bytes())
}
