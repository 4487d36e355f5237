//! One rule's waiting segments, and the queues that they enter. The caller runs the attempts and
//! tells the time.

mod finish;
mod start;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pincer_rules::{BucketTarget, RuleHandle, Target, TargetKind, Version, next_tick};
use pincer_spec::{GroupBy, Source};
use pincer_spool::{Segment, Written};
use xxhash_rust::xxh3::xxh3_64;

use crate::attempt::{Report, Services};
use crate::lines::ATTEMPT_BYTES;
use crate::merge::{self, Member};
use crate::objects;
use crate::queue::{Queue, Taken};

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
    /// It shares no object with another namespace's.
    is_apart: bool,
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
    /// Segments that wait for the rule's interval, and until when: a stream's that have grown, and
    /// sealed ones that are to share objects.
    gathering: (BTreeSet<u64>, Option<Instant>),
    /// The segments of each merged object, by its first, which stands for it in the queues.
    merged: HashMap<u64, Vec<u64>>,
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
    has_logged_failure: bool,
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
            merged: HashMap::new(),
            naming: Queue::default(),
            named: VecDeque::new(),
            sending: Queue::default(),
            attempts: 0,
            is_naming: false,
            deliveries: 0,
            size_limit: None,
            delivered: Vec::new(),
            has_logged_failure: false,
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
            is_apart: false,
        });
        waiting.written = written;
        self.schedule(number, is_recovered, now);
    }

    /// A segment that `has_waited` does not wait for others to share its object.
    fn schedule(&mut self, number: u64, has_waited: bool, now: Instant) {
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
            self.gather(number, due);
        } else if is_sealed && export.destination.group_by() != GroupBy::Source {
            let settings = &self.services.settings;
            // What was sealed at the end of an interval takes this long to be committed.
            let slack = (settings.commit_interval * 5 / 2).min(export.interval / 2);
            let sealed = now.checked_sub(slack).unwrap_or(now).max(settings.epoch);
            let due = next_tick(settings.epoch, export.interval, sealed) + slack;
            self.gather(number, if has_waited { now } else { due });
        } else if is_sealed {
            waiting.is_scheduled = true;
            self.naming.push(
                namespace_key(&waiting.written.segment.source),
                number,
                number,
            );
        }
    }

    fn gather(&mut self, number: u64, due: Instant) {
        self.gathering.0.insert(number);
        self.gathering.1 = Some(self.gathering.1.map_or(due, |earlier| earlier.min(due)));
    }

    /// After an edit it does not wait for the old destination, unless that was of another kind.
    pub fn set_version(&mut self, version: Option<&Arc<Version>>) {
        self.newest = version.cloned().or(self.newest.take());
    }

    /// Brings the queues up to date. `synced` is the spool's last durable record.
    pub fn prepare(&mut self, synced: u64, now: Instant) {
        if !self.is_up_to_date() {
            let kind = |version: &Option<Arc<Version>>| {
                let destination = &version.as_ref()?.rule.export.as_ref()?.destination;
                Some((destination.is_stream(), destination.group_by()))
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
                        .for_each(|number| self.schedule(number, true, now));
                }
                self.sending.most_of_a_namespace = self.most_of_a_namespace();
            }
        }
        while let Some((_, number)) = self.named.pop_front_if(|(record, _)| *record <= synced) {
            if self.segments.contains_key(&number) {
                self.sending.push(self.turn_of(number), number, number);
            }
        }
        if self
            .gathering
            .1
            .is_some_and(|due| due <= now || self.is_urgent())
        {
            let numbers = std::mem::take(&mut self.gathering).0;
            self.enqueue(numbers, now);
        }
    }

    fn bucket(&self) -> Option<&Arc<BucketTarget>> {
        match &self.target()?.kind {
            TargetKind::Bucket(target) => Some(target),
            TargetKind::Stream(_) => None,
        }
    }

    /// Whether what is gathering should go before its time.
    fn is_urgent(&self) -> bool {
        let RuleHandle { spool, counts, .. } = &*self.rule;
        if self.bucket().is_none() {
            return self.is_finishing
                || spool.bytes() >= ATTEMPT_BYTES
                || self.rule.is_out_of_room();
        }
        let has_all = counts.active_cursors.load(Relaxed) == 0
            && (self.segments.len() + self.delivered.len()) as u64 >= spool.segments();
        let gathered = self
            .gathering
            .0
            .iter()
            .filter_map(|number| self.segments.get(number));
        (self.is_finishing && has_all)
            || self.rule.is_out_of_room()
            || gathered.map(Waiting::bytes).sum::<u64>() >= self.services.settings.object_bytes
    }

    fn enqueue(&mut self, numbers: BTreeSet<u64>, now: Instant) {
        let (bucket, mut members) = (self.bucket().cloned(), Vec::new());
        for number in numbers {
            let Some(waiting) = self.segments.get_mut(&number) else {
                continue;
            };
            waiting.is_scheduled = true;
            let source = &waiting.written.segment.source;
            let namespace = namespace_key(source);
            match &bucket {
                None => self.sending.push(namespace, source_key(source), number),
                Some(bucket) => members.push(Member {
                    number,
                    namespace,
                    bytes: waiting.bytes(),
                    is_apart: waiting.is_apart,
                    key: objects::stored_key(&self.services.spool, &waiting.written, bucket),
                }),
            }
        }
        let Some(bucket) = bucket else { return };
        let object_bytes = self.services.settings.object_bytes;
        let most_bytes = self.size_limit(now).min(object_bytes);
        for numbers in merge::group(
            members,
            bucket.layout.group_by,
            most_bytes,
            object_bytes / 4,
        ) {
            let first = numbers[0];
            self.merged.insert(first, numbers);
            self.naming.push(self.turn_of(first), first, first);
        }
    }

    fn members(&self, first: u64) -> impl Iterator<Item = &Written> {
        let rest = self.merged.get(&first).into_iter().flatten().skip(1);
        (std::iter::once(first).chain(rest.copied())).map(|number| &self.segments[&number].written)
    }

    fn object(&self, first: u64) -> Vec<Written> {
        self.members(first).cloned().collect()
    }

    /// The namespace whose turn an object takes. Those of several namespaces share one.
    fn turn_of(&self, first: u64) -> u64 {
        let namespaces = self
            .members(first)
            .map(|it| namespace_key(&it.segment.source));
        namespaces
            .reduce(|one, other| if one == other { one } else { 0 })
            .unwrap_or(0)
    }

    fn size_limit(&mut self, now: Instant) -> u64 {
        self.size_limit
            .take_if(|(_, since)| now > *since + LIMIT_MEMORY);
        self.size_limit.map_or(u64::MAX, |(bytes, _)| bytes)
    }

    fn clear_queues(&mut self) {
        (
            self.gathering,
            self.merged,
            self.naming,
            self.named,
            self.sending,
        ) = Default::default();
        self.segments
            .values_mut()
            .for_each(|waiting| waiting.is_scheduled = false);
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
