//! What an operator can choose.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pincer_delivery::DeliverySettings;
use pincer_rules::RuleSettings;

#[derive(Clone)]
pub struct Settings {
    pub state_dir: PathBuf,
    pub pod_logs: PathBuf,
    pub kubelet_pods: PathBuf,
    pub journal_dirs: Vec<PathBuf>,
    pub cluster: String,
    /// Goes into each object's hash, so that two nodes never take each other's objects for their own.
    pub node: String,
    pub listen: Option<SocketAddr>,
    /// Read what is there, deliver it and end.
    pub once: bool,
    /// Bounds a shutdown. With `once`, also how long anything may keep failing.
    pub grace: Duration,
    pub workers: usize,
    /// Also sets how long new bytes gather before they are read, which is a fifth of it.
    pub commit_interval: Duration,
    /// How long a rule that selects by label, or sends metadata, waits for a pod to become known.
    pub label_wait: Duration,
    /// How long a series outlives its source, at least.
    pub series_linger: Duration,
    /// How long a deleted rule's spool is tried, and its positions kept.
    pub deleted_rule_retention: Duration,
    pub segment_bytes: u64,
    pub tenant_spool_bytes: u64,
    pub node_spool_bytes: u64,
    pub tenant_rules: usize,
    pub tenant_series: usize,
    /// Series of all tenants.
    pub node_series: usize,
    /// Segments in the spool, each of which takes some memory.
    pub node_segments: u64,
    /// Batches on their way through modules, unfinished lines and requests, together.
    pub buffer_bytes: usize,
    /// `/healthz` fails when one step of a worker or a commit takes longer.
    pub stall_timeout: Duration,
    pub policy: pincer_spec::Policy,
    pub tail: pincer_tail::Settings,
    pub addresses: pincer_export::AddressPolicy,
    #[doc(hidden)]
    pub faults: pincer_spool::Faults,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            state_dir: "/var/lib/pincer".into(),
            pod_logs: "/var/log/pods".into(),
            kubelet_pods: "/var/lib/kubelet/pods".into(),
            journal_dirs: vec!["/var/log/journal".into(), "/run/log/journal".into()],
            cluster: "unknown".into(),
            node: rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned(),
            listen: None,
            once: false,
            grace: Duration::from_secs(20),
            workers: std::thread::available_parallelism()
                .map_or(1, usize::from)
                .min(4),
            commit_interval: Duration::from_secs(1),
            label_wait: Duration::from_secs(30),
            series_linger: Duration::from_secs(30),
            deleted_rule_retention: Duration::from_secs(3600),
            segment_bytes: 64 << 20,
            tenant_spool_bytes: 1 << 30,
            node_spool_bytes: 10 << 30,
            tenant_rules: 500,
            tenant_series: 20_000,
            node_series: 200_000,
            node_segments: 1 << 18,
            buffer_bytes: 96 << 20,
            stall_timeout: Duration::from_secs(60),
            policy: pincer_spec::Policy::default(),
            tail: pincer_tail::Settings::default(),
            addresses: pincer_export::AddressPolicy::default(),
            faults: pincer_spool::Faults::default(),
        }
    }
}

impl Settings {
    pub(crate) fn for_rules(&self) -> RuleSettings {
        RuleSettings {
            policy: self.policy.clone(),
            once: self.once,
            tenant_rules: self.tenant_rules,
            deleted_rule_retention: self.deleted_rule_retention,
        }
    }

    pub(crate) fn for_delivery(&self, epoch: Instant) -> DeliverySettings {
        DeliverySettings {
            node: self.node.clone(),
            commit_interval: self.commit_interval,
            epoch,
            object_bytes: self.segment_bytes,
            buffer_bytes: self.buffer_bytes / 8 * 5,
        }
    }

    /// A single run learns nothing more after its start.
    pub(crate) fn wait_for_labels(&self) -> Duration {
        if self.once {
            Duration::ZERO
        } else {
            self.label_wait
        }
    }

    /// Of `buffer_bytes`, for one worker's batches in the guest pool.
    pub(crate) fn job_bytes(&self) -> usize {
        self.buffer_bytes / 4 / self.workers.max(1)
    }

    /// Of `buffer_bytes`, for one worker's unfinished lines.
    pub(crate) fn reader_bytes(&self) -> usize {
        self.job_bytes() / 2
    }
}
