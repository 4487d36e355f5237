//! Which of a rule's attempts comes next, and when.

use std::time::{Duration, Instant};

use pincer_export::BoxFuture;
use pincer_rules::{Target, TargetKind};

use super::{Finished, Sender};
use crate::attempt::{Attempt, Report};
use crate::limiter::Permit;
use crate::lines::SOURCE_BYTES;
use crate::queue::Taken;
use crate::{lines, objects};

const UPLOADS_PER_RULE: usize = 4;
const REQUESTS_PER_RULE: usize = 8;
/// Where each namespace has requests of its own, a server may leave one's unanswered.
const REQUESTS_PER_NAMESPACE: usize = 2;
const NAMES_AT_ONCE: usize = 256;
/// For a stream that needs a request for each name, so that round trips overlap.
const SOURCES_AT_ONCE: usize = 16;
const LONGEST_PAUSE_WHILE_FINISHING: Duration = Duration::from_secs(1);
/// How often a finishing agent looks whether the last segments of an object have come.
const FINISHING_LOOK: Duration = Duration::from_millis(20);

impl Sender {
    pub(super) fn most_of_a_namespace(&self) -> Option<usize> {
        let is_wide = self.version.as_ref()?.rule.selector.is_cluster_wide();
        let is_apart = matches!(&self.target()?.kind, TargetKind::Stream(Ok(stream)) if stream.shared_names() > 0);
        (is_wide && is_apart).then_some(REQUESTS_PER_NAMESPACE)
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
        let look = (self.gathering.1).and(self.is_finishing.then(|| now + FINISHING_LOOK));
        let times = self
            .ready_at(now)
            .into_iter()
            .chain([self.gathering.1, look]);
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
        let (target, mut count) = (self.bucket()?.clone(), 1..NAMES_AT_ONCE);
        let taken = self
            .naming
            .take(now, self.longest_pause(), true, |_| count.next().is_some())?;
        let segments = taken
            .items
            .iter()
            .map(|&first| self.object(first))
            .collect();
        let most_bytes = self.size_limit(now);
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
        // Where names need requests of their own, those of one namespace are the likeliest to agree.
        let mut mixes_namespaces = true;
        match kind {
            TargetKind::Bucket(_) => sources = 1,
            TargetKind::Stream(Ok(stream)) if stream.shared_names() > 0 => {
                (sources, mixes_namespaces) = (SOURCES_AT_ONCE, false)
            }
            TargetKind::Stream(_) => {}
        }
        let taken = self
            .sending
            .take(now, longest, mixes_namespaces, |number| {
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
                let (target, segments, is_unsure) = (
                    target.clone(),
                    self.object(taken.items[0]),
                    waiting[0].may_have_arrived,
                );
                self.start(taken, false, async move |attempt| {
                    vec![objects::upload(attempt, target, segments, is_unsure, permit).await]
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
}
