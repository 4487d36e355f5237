//! A look at an agent from outside.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pincer_rules::{NodeCounters, Plans, SeriesTable};
use pincer_spool::Usage;
use serde::Serialize;

use super::metrics::Exposition;
use super::rule::RuleStatus;
use crate::liveness::Liveness;
use crate::settings::Settings;

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub node: String,
    pub cluster: String,
    /// By namespace, sink and name.
    pub rules: Vec<RuleStatus>,
}

/// It stays valid after the agent has ended.
#[derive(Clone)]
pub struct Observer {
    pub(crate) settings: Arc<Settings>,
    pub(crate) plans: Arc<Plans>,
    pub(crate) counters: Arc<NodeCounters>,
    pub(crate) series: Arc<SeriesTable>,
    pub(crate) spool: Arc<Usage>,
    pub(crate) tail: pincer_tail::Tail,
    pub(crate) feed_metrics: Option<prometheus::Registry>,
    pub(crate) liveness: Arc<Liveness>,
    /// Set once every source has been handed to a worker.
    pub(crate) is_ready: Arc<AtomicBool>,
}

impl Observer {
    pub fn status(&self) -> Status {
        let plan = self.plans.current();
        let mut rules: Vec<_> = plan
            .rules()
            .filter(|rule| !rule.is_released)
            .map(RuleStatus::of)
            .collect();
        rules.sort_by(|a, b| {
            (&a.namespace, &a.sink, &a.name).cmp(&(&b.namespace, &b.sink, &b.name))
        });
        Status {
            node: self.settings.node.clone(),
            cluster: self.settings.cluster.clone(),
            rules,
        }
    }

    /// What is wrong with the manifests and the rules in force.
    pub fn problems(&self) -> Vec<pincer_spec::Problem> {
        self.plans.current().problems.clone()
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> io::Result<String> {
        let mut page = Exposition::default();
        page.add_series(&self.series);
        page.add_node(&self.counters, &self.series, &self.spool, &self.tail);
        page.add_rules(&self.status().rules);
        page.finish(self.feed_metrics.as_ref())
            .map_err(io::Error::other)
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(SeqCst)
    }

    /// Why the agent should be restarted, if it should.
    pub fn stall(&self) -> Option<String> {
        let (thread, taken) = self.liveness.stalled(self.settings.stall_timeout)?;
        Some(format!(
            "{thread} has been stuck for {} s; check the disks of the logs and of the state folder",
            taken.as_secs()
        ))
    }
}
