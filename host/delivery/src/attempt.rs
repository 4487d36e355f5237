//! What every attempt to deliver works with, and how it can fail.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pincer_export::{DeliveryError, NameError};
use pincer_rules::{Family, NameFault, RuleHandle, Series, SeriesTable, Version};
use pincer_sandbox::{Fault, Sandbox};
use pincer_spec::Source;
use pincer_spool::Spool;
use tokio::sync::{Semaphore, oneshot};

use crate::limiter::Limiter;

/// Threads that read the spool and render objects: in all, and for one tenant.
const THREADS: usize = 6;
const TENANT_THREADS: usize = 3;

pub struct DeliverySettings {
    pub node: String,
    pub commit_interval: Duration,
    /// Segments that are to share an object are sealed at multiples of their interval from here.
    pub epoch: Instant,
    /// No more than about this goes into one object.
    pub object_bytes: u64,
    /// For all requests and uploads under way.
    pub buffer_bytes: usize,
}

/// What all senders share.
pub struct Services {
    pub settings: DeliverySettings,
    pub spool: Arc<Spool>,
    pub series: Arc<SeriesTable>,
    pub sandbox: Sandbox,
    pub(crate) limiter: Arc<Limiter>,
    threads: Semaphore,
    tenant_threads: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Services {
    pub fn new(
        settings: DeliverySettings,
        spool: Arc<Spool>,
        series: Arc<SeriesTable>,
        sandbox: Sandbox,
    ) -> Arc<Self> {
        Arc::new(Self {
            limiter: Limiter::new(settings.buffer_bytes),
            threads: Semaphore::new(THREADS),
            tenant_threads: Mutex::default(),
            settings,
            spool,
            series,
            sandbox,
        })
    }

    fn threads_of(&self, tenant: &str) -> Arc<Semaphore> {
        let mut tenants = self.tenant_threads.lock();
        tenants
            .get(tenant)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let threads = Arc::new(Semaphore::new(TENANT_THREADS));
                tenants.retain(|_, threads| threads.strong_count() > 0);
                tenants.insert(tenant.to_owned(), Arc::downgrade(&threads));
                threads
            })
    }

    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        rule: &RuleHandle,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let tenant = self.threads_of(&rule.name.namespace);
        let _thread = (tenant.acquire().await, self.threads.acquire().await);
        or_shut_down(tokio::task::spawn_blocking(work).await.ok()).await
    }
}

/// Work is lost only when the process is ending, and then nothing may be made of its absence.
async fn or_shut_down<T>(outcome: Option<T>) -> T {
    match outcome {
        Some(outcome) => outcome,
        None => std::future::pending().await,
    }
}

#[derive(Clone)]
pub(crate) struct Attempt {
    pub services: Arc<Services>,
    pub rule: Arc<RuleHandle>,
    pub version: Arc<Version>,
}

impl Attempt {
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let attempt = self.clone();
        self.services
            .blocking(&self.rule, move || work(&attempt))
            .await
    }

    /// Runs guests in their pool, within the tenant's share.
    pub async fn in_sandbox<T: Send + 'static>(
        &self,
        job: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (reply, outcome) = oneshot::channel();
        (self.services.sandbox).spawn(
            &self.rule.account,
            async move { drop(reply.send(job.await)) },
        );
        or_shut_down(outcome.await.ok()).await
    }

    pub fn series(&self, source: &Arc<Source>) -> Arc<Series> {
        let sink_type = self
            .version
            .target
            .as_ref()
            .map_or("", |target| target.sink_type);
        self.services.series.of_rule(
            Family::Exported(sink_type),
            (&self.rule.name, &self.version.rule.selector),
            source,
        )
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the spool cannot be used: {0}")]
    Spool(#[from] io::Error),
    #[error("no directory for an object: {0}")]
    Path(Fault),
    #[error(transparent)]
    Template(NameFault),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Destination(#[from] DeliveryError),
    #[error(
        "the destination says that every name is taken; check that it answers 409 only for an existing file"
    )]
    NamesTaken,
}

/// What an attempt has done with one segment, or with all those of one object.
#[derive(Default)]
pub(crate) struct Report {
    /// Where its undelivered bytes now start, if that is known.
    pub start: Option<u64>,
    pub has_advanced: bool,
    pub failure: Option<Arc<Failure>>,
    /// The failure is about its own names, and other sources may fare better.
    pub is_at_fault: bool,
    /// For a bucket: what comes next.
    pub step: Step,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Step {
    /// The same again.
    #[default]
    Retry,
    /// The same again, and the bucket may have the object already.
    RetryUnsure,
    Name,
    /// Name a part of at most so many bytes, as a larger one was refused.
    Split(u64),
    /// Its segments must share objects only within their namespaces.
    Separate,
    /// Upload once this record of the spool is durable. Says whether the name is a new one.
    Upload {
        after: u64,
        is_new: bool,
    },
}

impl Report {
    pub fn failed(failure: impl Into<Failure>) -> Self {
        Self {
            failure: Some(Arc::new(failure.into())),
            ..Self::default()
        }
    }

    pub fn next(step: Step) -> Self {
        Self {
            step,
            ..Self::default()
        }
    }
}
