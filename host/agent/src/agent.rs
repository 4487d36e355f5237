//! Starts the agent's parts in order, and stops them in the order that loses nothing.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use pincer_export::Connector;
use pincer_rules::{
    Builder, Clock, Feed, NodeCounters, Plans, Registry, SeriesTable, StoredRule, SystemClock,
};
use pincer_sandbox::Sandbox;
use pincer_spool::{OpenError, Recovered, Spool};
use pincer_tail::Tail;
use tokio::sync::oneshot;
use xxhash_rust::xxh3::xxh3_64;

use crate::committer::{CommitSignal, Committer};
use crate::discovery::{Kind, Listings, family};
use crate::output::SpoolOutput;
use crate::pipeline::{Environment, Message, Saved, Worker};
use crate::quota::Quota;
use crate::server;
use crate::settings::Settings;
use crate::shutdown::Shutdown;
use crate::status::Observer;
use crate::watches::Watches;
use pincer_delivery::{Senders, Services};

/// How long a start waits for rules to be built, so that most begin together and share their reads.
const FIRST_BUILDS: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    State(#[from] OpenError),
    #[error("cannot listen on {address}: {cause}; choose another address with --listen")]
    Listen {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot list the pods' logs in {}: {cause}; point --pod-logs at the kubelet's log folder", path.display())]
    PodLogs {
        path: std::path::PathBuf,
        cause: io::Error,
    },
    #[error("cannot start a thread: {0}; raise the agent's process limit")]
    Thread(#[from] io::Error),
}

/// What a run left undone. All of it is taken up by the next run on the same state folder.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// Errors in the manifests that the run began with.
    pub manifest_errors: usize,
    /// Folders with lines that some rule has not handled.
    pub unread_folders: usize,
    pub undelivered_bytes: u64,
    /// Whether the last commit failed.
    pub is_uncommitted: bool,
}

/// The agent's parts, joined and with the last run's state, but with no thread of their own yet.
pub(crate) struct Parts {
    pub env: Environment,
    pub spool: Arc<Spool>,
    pub shutdown: Arc<Shutdown>,
    pub commits: Arc<CommitSignal>,
    pub services: Arc<Services>,
    pub observer: Observer,
    pub registry: Registry,
}

impl Parts {
    pub fn new(
        settings: Settings,
        spool: Spool,
        sandbox: Sandbox,
        feed: Box<dyn Feed>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let (settings, spool) = (Arc::new(settings), Arc::new(spool));
        let (plans, counters) = (Arc::<Plans>::default(), Arc::<NodeCounters>::default());
        let (shutdown, commits) = (
            Arc::new(Shutdown::new(&settings, clock.now())),
            Arc::<CommitSignal>::default(),
        );
        let linger = Some(settings.series_linger).filter(|_| !settings.once);
        let series = Arc::new(SeriesTable::new(
            settings.tenant_series,
            settings.node_series,
            linger,
        ));
        let epoch = clock.now();
        let output = SpoolOutput {
            epoch,
            settings: settings.clone(),
            spool: spool.clone(),
            series: series.clone(),
            quota: Quota::new(settings.clone(), plans.clone()),
            shutdown: shutdown.clone(),
            commits: commits.clone(),
            is_commit_urgent: false.into(),
        };
        let env = Environment {
            settings: settings.clone(),
            clock: clock.clone(),
            epoch,
            plans: plans.clone(),
            sandbox: sandbox.clone(),
            tail: Tail::new(settings.tail.clone()),
            watches: Arc::new(Watches::new(!settings.once)),
            counters: counters.clone(),
            series: series.clone(),
            output: Arc::new(Arc::new(output)),
        };
        let observer = Observer {
            settings: settings.clone(),
            plans: plans.clone(),
            counters: counters.clone(),
            series: series.clone(),
            spool: spool.total_usage().clone(),
            tail: env.tail.clone(),
            feed_metrics: feed.metrics(),
            liveness: Arc::default(),
            is_ready: Arc::default(),
        };
        let builder = Builder {
            sandbox: sandbox.clone(),
            connector: Connector::new(settings.addresses.clone()),
            cluster: settings.cluster.clone(),
            clock,
        };
        Self {
            services: Services::new(settings.for_delivery(epoch), spool.clone(), series, sandbox),
            registry: Registry::new(
                settings.for_rules(),
                builder,
                spool.clone(),
                counters,
                plans,
                feed,
            ),
            env,
            spool,
            shutdown,
            commits,
            observer,
        }
    }

    /// Gives the saved positions. Rules come first, so that each position and segment finds its own.
    pub fn restore(
        &mut self,
        recovered: &mut Recovered<Vec<StoredRule>>,
        deadline: Option<Instant>,
    ) -> Saved {
        let mut saved = Saved::parse(
            std::mem::take(&mut recovered.progress),
            &mut recovered.findings,
        );
        for finding in &recovered.findings {
            self.env.counters.state_findings.fetch_add(1, Relaxed);
            tracing::error!("damaged state: {finding}");
        }
        let mut in_use = saved.rules();
        in_use.extend(recovered.waiting.iter().map(|written| written.segment.rule));
        let rules = recovered.rules.take().unwrap_or_default();
        self.registry
            .restore(rules, std::mem::take(&mut saved.numbers), in_use);
        self.registry.settle(deadline);
        saved
    }
}

pub struct Agent {
    observer: Observer,
    address: Option<SocketAddr>,
    shutdown: Arc<Shutdown>,
    commits: Arc<CommitSignal>,
    committer: Arc<Committer>,
    senders: Arc<Senders>,
    inboxes: Vec<mpsc::Sender<Message>>,
    /// Each gives its number of unread folders when it ends.
    workers: Vec<oneshot::Receiver<usize>>,
    /// Ends when commits are given up.
    commit_loop: Option<oneshot::Receiver<()>>,
    /// The server stops when this is dropped.
    server: Option<oneshot::Sender<()>>,
    manifest_errors: usize,
}

impl Agent {
    /// Takes the state folder, loads the rules and begins to read. `sandbox` is called only once
    /// the folder is ours, since its cache may lie there.
    pub async fn start<E: From<StartError>>(
        settings: Settings,
        feed: Box<dyn Feed>,
        sandbox: impl FnOnce() -> Result<Sandbox, E>,
    ) -> Result<Self, E> {
        let (spool, recovered) =
            Spool::open(&settings.state_dir, settings.faults.clone()).map_err(StartError::from)?;
        let parts = Parts::new(settings, spool, sandbox()?, feed, Arc::new(SystemClock));
        let (env, commits, shutdown) = (&parts.env, parts.commits.clone(), parts.shutdown.clone());
        let senders = Senders::new(
            parts.services.clone(),
            env.plans.clone(),
            move || shutdown.has_begun(),
            move || commits.hurry(),
        );
        let recipients = senders.clone();
        let mut agent = Self {
            observer: parts.observer.clone(),
            address: None,
            shutdown: parts.shutdown.clone(),
            commits: parts.commits.clone(),
            committer: Arc::new(Committer {
                settings: env.settings.clone(),
                spool: parts.spool.clone(),
                epoch: env.epoch,
                counters: env.counters.clone(),
                series: env.series.clone(),
                deliver: Box::new(move |segments| recipients.deliver(segments, false)),
            }),
            senders,
            inboxes: Vec::new(),
            workers: Vec::new(),
            commit_loop: None,
            server: None,
            manifest_errors: 0,
        };
        agent.listen()?;
        let launched =
            tokio::task::spawn_blocking(move || agent.launch(parts, recovered).map(|()| agent));
        Ok(launched
            .await
            .map_err(|error| StartError::Thread(error.into()))??)
    }

    fn listen(&mut self) -> Result<(), StartError> {
        let Some(address) = self.observer.settings.listen else {
            return Ok(());
        };
        let listener =
            TcpListener::bind(address).map_err(|cause| StartError::Listen { address, cause })?;
        let address = listener.local_addr().unwrap_or(address);
        tracing::info!(
            "serving metrics at http://{address}/metrics, and the status at http://{address}/"
        );
        let (server, stop) = oneshot::channel();
        (self.address, self.server) = (Some(address), Some(server));
        Ok(server::serve(listener, self.observer(), stop)?)
    }

    fn launch(
        &mut self,
        mut parts: Parts,
        mut recovered: Recovered<Vec<StoredRule>>,
    ) -> Result<(), StartError> {
        let is_once = parts.env.settings.once;
        let saved = parts.restore(
            &mut recovered,
            (!is_once).then(|| Instant::now() + FIRST_BUILDS),
        );
        let Parts { env, registry, .. } = parts;
        if is_once
            && env
                .plans
                .current()
                .versions()
                .any(|version| version.rule.selector.reads_pods())
        {
            let path = env.settings.pod_logs.clone();
            std::fs::read_dir(&path).map_err(|cause| StartError::PodLogs { path, cause })?;
        }
        self.senders.deliver(recovered.waiting, true);

        let (inboxes, messages): (Vec<_>, Vec<_>) = (0..env.settings.workers.max(1))
            .map(|_| mpsc::channel())
            .unzip();
        self.inboxes.clone_from(&inboxes);
        let listeners = inboxes.clone();
        env.plans
            .listen(move || tell(&listeners, || Message::Replan));
        for (index, (saved, messages)) in partition(saved.folders, inboxes.len())
            .into_iter()
            .zip(messages)
            .enumerate()
        {
            let worker = Worker::new(env.clone(), index, inboxes[index].clone(), saved);
            let heartbeat = self.observer.liveness.watch("a worker");
            self.workers
                .push(spawn("worker", move || worker.run(&messages, &heartbeat))?);
        }
        let (committer, commits, shutdown) = (
            self.committer.clone(),
            self.commits.clone(),
            self.shutdown.clone(),
        );
        let heartbeat = self.observer.liveness.watch("the commit");
        self.commit_loop = Some(spawn("commit", move || {
            committer.run(&commits, &shutdown, &heartbeat)
        })?);

        let shutdown = self.shutdown.clone();
        let is_stopping = move || shutdown.has_begun();
        for kind in [Kind::Containers, Kind::Files] {
            let (mut discovery, inboxes, is_stopping) =
                (env.discovery(kind), inboxes.clone(), is_stopping.clone());
            let report = move |listings: &Listings| {
                for (inbox, listings) in inboxes
                    .iter()
                    .zip(partition(listings.clone(), inboxes.len()))
                {
                    let _ = inbox.send(Message::Listed(kind, listings));
                }
            };
            discovery.scan().inspect(|listings| report(listings));
            if !is_once {
                spawn("discovery", move || discovery.follow(is_stopping, report))?;
            }
        }
        self.manifest_errors = registry.errors();
        if !is_once {
            spawn("rules", move || registry.follow(is_stopping))?;
        }
        self.observer.is_ready.store(true, SeqCst);
        Ok(())
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    pub fn observer(&self) -> Observer {
        self.observer.clone()
    }

    /// Runs until `stop`, or with `once` until the work is done, then flushes within the grace period.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Outcome {
        let Settings { grace, once, .. } = *self.observer.settings;
        let mut outcome = Outcome {
            manifest_errors: self.manifest_errors,
            is_uncommitted: true,
            ..Outcome::default()
        };
        if once {
            tell(&self.inboxes, || Message::Finish(None));
        }
        let (workers, commit_loop) = (std::mem::take(&mut self.workers), self.commit_loop.take());
        let stop_in_time = async {
            stop.await;
            tracing::info!("stopping: flushing for {} s at most", grace.as_secs_f32());
            self.begin_shutdown(grace / 4);
            tokio::time::sleep(grace).await;
        };
        tokio::select! {
            () = self.drain(workers, &mut outcome) => {}
            () = stop_in_time => {}
            Some(_) = async { Some(commit_loop?.await) } => {}
        }
        outcome.undelivered_bytes = self.observer.spool.bytes();
        outcome
    }

    fn begin_shutdown(&self, reading_time: Duration) {
        self.shutdown.begin(Instant::now());
        tell(&self.inboxes, || {
            Message::Finish(Some(Instant::now() + reading_time))
        });
        self.observer.plans.notify();
    }

    async fn drain(&self, workers: Vec<oneshot::Receiver<usize>>, outcome: &mut Outcome) {
        for worker in workers {
            outcome.unread_folders += worker.await.unwrap_or(1);
        }
        self.cancel_guests();
        self.committer.spool.finish_writing();
        while !self.commit().await {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        outcome.is_uncommitted = false;
        let is_delivering = || {
            self.observer.plans.current().rules().any(|rule| {
                let failing_since = rule
                    .handle
                    .health
                    .with(|condition| condition.delivery_failing_since);
                rule.handle.spool.segments() > 0
                    && rule.sender.is_some()
                    && !self.shutdown.has_given_up(failing_since, Instant::now())
            })
        };
        while is_delivering() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        // Deletes the files that are delivered. If it fails, the next run does.
        self.commit().await;
    }

    async fn commit(&self) -> bool {
        let committer = self.committer.clone();
        matches!(
            tokio::task::spawn_blocking(move || committer.commit()).await,
            Ok(Ok(()))
        )
    }

    fn cancel_guests(&self) {
        (self.observer.plans.current().versions())
            .for_each(|version| version.is_cancelled.store(true, Relaxed));
    }
}

impl Drop for Agent {
    /// Its threads and tasks hold the state folder until they end.
    fn drop(&mut self) {
        self.begin_shutdown(Duration::ZERO);
        self.cancel_guests();
        self.commits.stop();
        self.senders.stop();
    }
}

/// Deals folders out to the workers. Those that may take over each other's logs stay together.
fn partition<T>(folders: BTreeMap<String, T>, workers: usize) -> Vec<BTreeMap<String, T>> {
    let mut parts: Vec<_> = (0..workers).map(|_| BTreeMap::new()).collect();
    for (key, folder) in folders {
        parts[(xxh3_64(family(&key).as_bytes()) % workers as u64) as usize].insert(key, folder);
    }
    parts
}

fn tell(workers: &[mpsc::Sender<Message>], message: impl Fn() -> Message) {
    for worker in workers {
        // A worker that has ended needs no news.
        let _ = worker.send(message());
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<oneshot::Receiver<T>> {
    let (report, ended) = oneshot::channel();
    thread::Builder::new()
        .name(name.into())
        .spawn(move || drop(report.send(work())))?;
    Ok(ended)
}
