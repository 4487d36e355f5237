//! A worker's batches in the guest pool: tenants' modules and costly patterns. Their memory is
//! bounded for each rule, each tenant and the worker.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pincer_rules::{FairQueue, RuleHandle, Trouble, Version};
use pincer_sandbox::{Interrupted, Lines, Processed, Sandbox, Suspects};
use pincer_tail::Batch;

use super::output::LogKey;

/// About four full batches.
const RULE_BYTES: usize = 3 << 19;
/// What a job takes beside its batch.
const JOB_BYTES: usize = 2 << 10;

pub(super) fn lines(batch: &Batch, with_times: bool) -> Lines<'_> {
    Lines {
        text: batch.text(),
        ends: batch.ends(),
        times: if with_times { batch.times() } else { &[] },
        streams: batch.streams(),
    }
}

/// Runs a batch through the rule's own guests.
pub(crate) async fn filter(
    version: &Version,
    source: &pincer_sandbox::Source,
    batch: &Batch,
    suspects: &mut Suspects,
) -> Result<Processed, Interrupted> {
    let lines = lines(batch, !version.rule.modules.is_empty());
    version
        .chain
        .lock()
        .await
        .process(source, lines, suspects, &version.is_cancelled)
        .await
}

/// One tenant's hold on a batch, so that its last job can refund that.
pub(super) struct TenantBatch(pub Arc<Batch>);

pub(crate) struct Job {
    pub rule: Arc<RuleHandle>,
    pub(super) version: Arc<Version>,
    pub(super) source: Arc<pincer_sandbox::Source>,
    pub(super) key: LogKey,
    pub(super) batch: Arc<TenantBatch>,
    pub(super) suspects: Suspects,
    /// `None` until it has run.
    pub(super) outcome: Option<Result<Processed, Interrupted>>,
}

impl Job {
    async fn run(&mut self) {
        let (account, version) = (&self.rule.account, &self.version);
        let throttled = account.throttled_seconds();
        self.outcome = Some(filter(version, &self.source, &self.batch.0, &mut self.suspects).await);
        if !version.is_heavy.load(Relaxed) {
            version.chain.lock().await.rest();
        }
        if account.throttled_seconds() > throttled {
            let message = "it is over the tenant's CPU share, so it lags; make its modules faster, or let `include` drop lines before them";
            self.rule.health.report(Trouble::Throttled, message.into());
        }
    }
}

pub(super) enum Admission {
    Granted,
    /// The folder gets a turn once one of the rule's own jobs has made room.
    Queued,
    /// Other rules have the room.
    Refused,
}

#[derive(Default)]
struct RuleJobs {
    bytes: usize,
    /// Folders that found no room, by their namespaces.
    waiting: FairQueue<String, Arc<str>>,
}

pub(super) struct Jobs {
    sandbox: Sandbox,
    reply: Arc<dyn Fn(Box<Job>) + Send + Sync>,
    limit: usize,
    bytes: usize,
    tenants: HashMap<String, usize>,
    /// By number.
    rules: HashMap<u32, RuleJobs>,
    /// Rules whose waiting folders may go on.
    relieved: Vec<Arc<RuleHandle>>,
}

impl Jobs {
    pub fn new(
        sandbox: Sandbox,
        limit: usize,
        reply: impl Fn(Box<Job>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            sandbox,
            reply: Arc::new(reply),
            limit,
            bytes: 0,
            tenants: HashMap::new(),
            rules: HashMap::new(),
            relieved: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// A tenant always has room for one job. Its rules' further jobs get less of the limit than
    /// their first, so that those which spin leave room for the others.
    fn has_room(&self, rule: &RuleHandle) -> bool {
        let own = self.rules.get(&rule.number).map_or(0, |jobs| jobs.bytes);
        let tenants_part = self.limit / 4 * if own == 0 { 3 } else { 1 };
        match self.tenants.get(&rule.name.namespace) {
            None => true,
            Some(&tenant) => own < RULE_BYTES && tenant < tenants_part && self.bytes < self.limit,
        }
    }

    /// A folder that `has_waited` goes before those that still do.
    pub fn admit(
        &mut self,
        rule: &RuleHandle,
        (namespace, folder): (&str, &Arc<str>),
        has_waited: bool,
    ) -> Admission {
        let has_room = self.has_room(rule);
        let must_queue = |jobs: &&mut RuleJobs| match has_room {
            true => !has_waited && !jobs.waiting.is_empty(),
            false => jobs.bytes > 0,
        };
        let Some(jobs) = self.rules.get_mut(&rule.number).filter(must_queue) else {
            return if has_room {
                Admission::Granted
            } else {
                Admission::Refused
            };
        };
        if !jobs
            .waiting
            .values()
            .any(|waiting| Arc::ptr_eq(waiting, folder))
        {
            jobs.waiting.push(namespace.to_owned(), folder.clone());
        }
        Admission::Queued
    }

    /// The job always comes back through `reply`, and then goes to [`Self::refund`].
    /// `is_first` says that no other job of its tenant has this batch.
    pub fn submit(&mut self, mut job: Box<Job>, is_first: bool) {
        let batch = job.batch.0.capacity_bytes();
        self.rules.entry(job.rule.number).or_default().bytes += JOB_BYTES + batch;
        let bytes = JOB_BYTES + if is_first { batch } else { 0 };
        match self.tenants.get_mut(&job.rule.name.namespace) {
            Some(tenant) => *tenant += bytes,
            None => drop(self.tenants.insert(job.rule.name.namespace.clone(), bytes)),
        }
        self.bytes += bytes;
        let (account, reply) = (job.rule.account.clone(), self.reply.clone());
        self.sandbox.spawn(&account, async move {
            job.run().await;
            reply(job);
        });
    }

    /// Gives the batch back, if this was the last job that had it.
    pub fn refund(&mut self, job: Box<Job>) -> Option<Batch> {
        let Job { rule, batch, .. } = *job;
        let (batch_bytes, last) = (batch.0.capacity_bytes(), Arc::into_inner(batch));
        let bytes = JOB_BYTES + if last.is_some() { batch_bytes } else { 0 };
        self.bytes -= bytes;
        if let Some(tenant) = self.tenants.get_mut(&rule.name.namespace) {
            *tenant -= bytes;
            if *tenant == 0 {
                self.tenants.remove(&rule.name.namespace);
            }
        }
        if let Some(jobs) = self.rules.get_mut(&rule.number) {
            jobs.bytes -= JOB_BYTES + batch_bytes;
            if !jobs.waiting.is_empty() {
                self.relieved.push(rule);
            } else if jobs.bytes == 0 {
                self.rules.remove(&rule.number);
            }
        }
        Arc::into_inner(last?.0)
    }

    /// A folder that has waited for room which is now there, or which its rule's jobs cannot make.
    pub fn next_waiting(&mut self) -> Option<Arc<str>> {
        while let Some(rule) = self.relieved.last() {
            let has_room = self.has_room(rule);
            if let Some(jobs) = self.rules.get_mut(&rule.number) {
                match (has_room || jobs.bytes == 0)
                    .then(|| jobs.waiting.pop())
                    .flatten()
                {
                    Some(folder) => return Some(folder),
                    None if jobs.bytes == 0 => drop(self.rules.remove(&rule.number)),
                    None => {}
                }
            }
            self.relieved.pop();
        }
        None
    }
}
