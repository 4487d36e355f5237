//! `pincer run`: the agent.

mod cgroup;
mod cluster;
mod memory;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use pincer_agent::{Agent, Feed, FileFeed, Outcome, Settings};
use pincer_sandbox::Limits;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::limits::{RuleLimits, user_state_folder};
use crate::output::count;
use crate::units::{duration, size};

const DEFAULT_LISTEN: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 9191);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("rules").args(["sinks", "kube", "sync_url"]).required(true).multiple(true))]
pub struct Args {
    /// A manifest file or folder, reloaded when it changes; repeatable
    #[arg(long, env = "PINCER_SINKS", value_name = "PATH")]
    sinks: Vec<PathBuf>,
    /// Pods' labels: the output of `kubectl get pods -A -o json` or `-o yaml`, reloaded when it changes
    #[arg(
        long,
        env = "PINCER_PODS",
        value_name = "FILE",
        conflicts_with = "kube"
    )]
    pods: Option<PathBuf>,
    #[command(flatten)]
    folders: KubeletFolders,
    /// The journal's files [default: /var/log/journal, or else /run/log/journal]
    #[arg(long, env = "PINCER_JOURNAL_DIR", value_name = "DIR")]
    journal_dir: Option<PathBuf>,
    /// Positions and undelivered output [default: /var/lib/pincer for root, else ~/.local/state/pincer]
    #[arg(long, env = "PINCER_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// This cluster's name, for `filter.clusters` and templates
    #[arg(
        long,
        env = "PINCER_CLUSTER",
        value_name = "NAME",
        default_value = "unknown"
    )]
    cluster: String,
    /// This node's name [default: the host name; required with --kube]
    #[arg(long, env = "PINCER_NODE", value_name = "NAME")]
    node: Option<String>,
    /// Where to serve the status page and metrics [default: 127.0.0.1:9191, and nowhere with --once]
    #[arg(long, env = "PINCER_LISTEN", value_name = "ADDR", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// Read what is there, deliver it and exit; exits 1 if anything is left undone
    #[arg(long, env = "PINCER_ONCE")]
    once: bool,
    /// Write the metrics here on exit
    #[arg(long, env = "PINCER_METRICS_FILE", value_name = "PATH")]
    metrics_file: Option<PathBuf>,
    /// How long a shutdown may take; with --once, how long a destination may keep failing
    #[arg(long, env = "PINCER_GRACE", value_name = "TIME", default_value = "20s", value_parser = duration)]
    grace: Duration,
    /// Threads that read logs [default: one per core, 4 at most]
    #[arg(long, env = "PINCER_WORKERS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    workers: Option<u16>,
    #[command(flatten)]
    clusters: cluster::Clusters,
    #[command(flatten)]
    waits: Waits,
    #[command(flatten)]
    rule_limits: RuleLimits,
    #[command(flatten)]
    node_limits: NodeLimits,
}

#[derive(clap::Args)]
pub struct KubeletFolders {
    /// The kubelet's container logs
    #[arg(
        long,
        env = "PINCER_POD_LOGS",
        value_name = "DIR",
        default_value = "/var/log/pods"
    )]
    pub pod_logs: PathBuf,
    /// The kubelet's pod folders, for emptyDir files
    #[arg(
        long,
        env = "PINCER_KUBELET_PODS",
        value_name = "DIR",
        default_value = "/var/lib/kubelet/pods"
    )]
    pub kubelet_pods: PathBuf,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Waits")]
struct Waits {
    /// For the rest of an unfinished line, before it is taken as it is
    #[arg(long, env = "PINCER_PARTIAL_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = duration)]
    partial_timeout: Duration,
    /// For the next line of a multi-line record
    #[arg(long, env = "PINCER_MULTILINE_TIMEOUT", value_name = "TIME", default_value = "2s", value_parser = duration)]
    multiline_timeout: Duration,
    /// For an unknown pod's labels
    #[arg(long, env = "PINCER_LABEL_WAIT", value_name = "TIME", default_value = "30s", value_parser = duration)]
    label_wait: Duration,
    /// Before a series whose source is gone may be removed
    #[arg(long, env = "PINCER_SERIES_LINGER", value_name = "TIME", default_value = "30s", value_parser = duration)]
    series_linger: Duration,
    /// Before a deleted rule's undelivered output is given up
    #[arg(long, env = "PINCER_DELETED_RULE_WAIT", value_name = "TIME", default_value = "1h", value_parser = duration)]
    deleted_rule_wait: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits on tenants and the node")]
struct NodeLimits {
    /// The memory that the agent has, from which the other limits' defaults follow [default: its container's limit]
    #[arg(long, env = "PINCER_MAX_MEMORY", value_name = "SIZE", value_parser = size)]
    max_memory: Option<usize>,
    /// One line or multi-line record; a longer one is cut
    #[arg(long, env = "PINCER_MAX_LINE", value_name = "SIZE", default_value = "1MiB", value_parser = size)]
    max_line: usize,
    /// A segment is sealed at this size, before its interval is up
    #[arg(long, env = "PINCER_MAX_SEGMENT", value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    max_segment: usize,
    /// A tenant's rules
    #[arg(
        long,
        env = "PINCER_MAX_TENANT_RULES",
        value_name = "N",
        default_value_t = 500
    )]
    max_tenant_rules: usize,
    /// A tenant's series with per-source labels
    #[arg(
        long,
        env = "PINCER_MAX_TENANT_SERIES",
        value_name = "N",
        default_value_t = 20_000
    )]
    max_tenant_series: usize,
    /// A tenant's guest memory [default: 512MiB, or less in an agent with little memory]
    #[arg(long, env = "PINCER_MAX_TENANT_MEMORY", value_name = "SIZE", value_parser = size)]
    max_tenant_memory: Option<usize>,
    /// A tenant's undelivered output
    #[arg(long, env = "PINCER_MAX_TENANT_SPOOL", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    max_tenant_spool: usize,
    /// Cores for a tenant's modules and costly patterns; not applied with --once
    #[arg(
        long,
        env = "PINCER_MAX_TENANT_CPU",
        value_name = "CORES",
        default_value_t = 0.5
    )]
    max_tenant_cpu: f64,
    /// All guest memory [default: 2GiB, or less in an agent with little memory]
    #[arg(long, env = "PINCER_MAX_NODE_MEMORY", value_name = "SIZE", value_parser = size)]
    max_node_memory: Option<usize>,
    /// All undelivered output
    #[arg(long, env = "PINCER_MAX_NODE_SPOOL", value_name = "SIZE", default_value = "10GiB", value_parser = size)]
    max_node_spool: usize,
    /// Disk space of deleted logs that are held open for a lagging rule
    #[arg(long, env = "PINCER_MAX_DELETED_BYTES", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    max_deleted_bytes: usize,
    /// Deleted logs that are held open for a lagging rule
    #[arg(
        long,
        env = "PINCER_MAX_DELETED_FILES",
        value_name = "N",
        default_value_t = 256
    )]
    max_deleted_files: usize,
}

pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let full = match text.split_once(':') {
        Some(("", port)) if !port.contains(':') => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    full.parse().map_err(|_| {
        "give an address and a port, such as 127.0.0.1:9191, or :9191 for all addresses".into()
    })
}

impl Args {
    fn settings(&self) -> anyhow::Result<Settings> {
        let (defaults, limits, waits) = (Settings::default(), &self.node_limits, &self.waits);
        Ok(Settings {
            state_dir: self
                .state_dir
                .clone()
                .or_else(user_state_folder)
                .unwrap_or(defaults.state_dir),
            pod_logs: std::path::absolute(&self.folders.pod_logs)?,
            kubelet_pods: std::path::absolute(&self.folders.kubelet_pods)?,
            journal_dirs: self
                .journal_dir
                .as_ref()
                .map(std::path::absolute)
                .transpose()?
                .map_or(defaults.journal_dirs, |dir| vec![dir]),
            cluster: self.cluster.clone(),
            node: self.node.clone().unwrap_or(defaults.node),
            listen: self.listen.or((!self.once).then(|| DEFAULT_LISTEN.into())),
            once: self.once,
            grace: self.grace,
            workers: self.workers.map_or(defaults.workers, usize::from),
            label_wait: waits.label_wait,
            series_linger: waits.series_linger,
            deleted_rule_retention: waits.deleted_rule_wait,
            segment_bytes: limits.max_segment as u64,
            tenant_spool_bytes: limits.max_tenant_spool as u64,
            node_spool_bytes: limits.max_node_spool as u64,
            tenant_rules: limits.max_tenant_rules,
            tenant_series: limits.max_tenant_series,
            policy: self.rule_limits.policy(),
            addresses: self.clusters.tenancy.address_policy(),
            tail: pincer_tail::Settings {
                max_line_bytes: limits.max_line,
                partial_timeout: waits.partial_timeout,
                multiline_timeout: waits.multiline_timeout,
                max_deleted_bytes: limits.max_deleted_bytes as u64,
                max_deleted_files: limits.max_deleted_files,
                ..defaults.tail
            },
            ..defaults
        })
    }

    /// The sandbox's limits. They and the caps in `settings` are made to fit in the agent's memory.
    fn divide_memory(&self, settings: &mut Settings) -> Limits {
        let flags = &self.node_limits;
        let memory = flags.max_memory.or_else(cgroup::memory_limit);
        let mut defaults = Limits::default();
        if let Some(memory) = memory {
            memory::fit(memory, settings, &mut defaults);
        }
        let limits = Limits {
            tenant_memory: flags.max_tenant_memory.unwrap_or(defaults.tenant_memory),
            node_memory: flags.max_node_memory.unwrap_or(defaults.node_memory),
            tenant_cores: (!self.once).then_some(flags.max_tenant_cpu),
            ..self
                .rule_limits
                .sandbox_limits_over(defaults, flags.max_line)
        };
        if let Some(memory) = memory {
            memory::report(memory, settings, &limits);
        }
        limits
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    // The reader sizes its table of open files by this limit.
    raise_file_limit();
    let mut settings = args.settings()?;
    let sandbox_limits = args.divide_memory(&mut settings);
    let options = args.clusters.options()?;
    let manifests = FileFeed::new(
        args.sinks.clone(),
        args.pods.clone(),
        settings.policy.clone(),
    )?;
    let spare_cache = settings.state_dir.join("code");

    let outcome = serve(async {
        let stop = stop_signal()?;
        let mut stop = std::pin::pin!(stop);
        let (feed, reporter): (Box<dyn Feed>, _) = match options {
            None => (Box::new(manifests), None),
            Some(options) => tokio::select! {
                started = pincer_cluster::node::start(&mut settings, manifests, options) => {
                    let (feed, reporter) = started?;
                    (Box::new(feed) as Box<dyn Feed>, reporter)
                }
                () = &mut stop => {
                    anyhow::ensure!(!args.once, "stopped before the sinks were listed");
                    return Ok(Outcome::default());
                }
            },
        };
        let agent = Agent::start(settings, feed, || {
            args.rule_limits.sandbox(sandbox_limits, Some(spare_cache))
        })
        .await?;
        let observer = agent.observer();
        if let Some(reporter) = reporter {
            tokio::spawn(reporter.run(observer.clone()));
        }
        let outcome = agent.run(stop).await;
        if let Some(path) = &args.metrics_file {
            std::fs::write(path, observer.metrics()?)
                .with_context(|| format!("cannot write the metrics to {}", path.display()))?;
        }
        Ok(outcome)
    })?;
    // What a stopped agent leaves is safe in its state folder, so only `--once` fails by it.
    let is_complete = report(&outcome, args.once);
    Ok(if is_complete || !args.once {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

pub fn raise_file_limit() {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    );
}

/// Runs `work` on a runtime that does not wait for requests still under way when it ends.
pub fn serve<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Listens from now on, so that a signal during start-up is not fatal.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// True if nothing is left undone.
pub fn report(outcome: &Outcome, is_once: bool) -> bool {
    if is_once && outcome.manifest_errors > 0 {
        tracing::error!(
            "the manifests have {}; the rules in error did not run",
            count(outcome.manifest_errors, "error")
        );
    }
    if outcome.is_uncommitted {
        tracing::warn!(
            "the last positions were not committed; the next run reads from the commit before"
        );
    }
    if outcome.unread_folders > 0 {
        tracing::warn!(
            "some rule has not finished reading {}; the next run goes on from there",
            count(outcome.unread_folders, "folder")
        );
    }
    if outcome.undelivered_bytes > 0 {
        tracing::warn!(
            "{} bytes are undelivered and wait in the state folder for the next run",
            outcome.undelivered_bytes
        );
    }
    *outcome == Outcome::default()
}
