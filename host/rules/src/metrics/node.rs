//! The node's own counts, and the log lines that go with them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use pincer_spec::Problem;

use super::names::RuleName;
use super::rate_limit::RateLimit;

const MAX_INVALID_SERIES: usize = 2000;

#[derive(Default)]
pub struct NodeCounters {
    pub commits: AtomicU64,
    pub spool_errors: AtomicU64,
    pub state_findings: AtomicU64,
    pub skipped_files: AtomicU64,
    pub unknown_pods: AtomicU64,
    pub nul_bytes: AtomicU64,
    pub gaps: AtomicU64,
    pub read_errors: AtomicU64,
    pub lost_bytes: ByReason,
    pub dropped_lines: ByReason,
    pub cut_lines: ByReason,
    pub invalid: Mutex<BTreeMap<RuleName, u64>>,
    rate_limits: Mutex<BTreeMap<&'static str, RateLimit>>,
}

#[derive(Default)]
pub struct ByReason(Mutex<BTreeMap<&'static str, u64>>);

impl ByReason {
    pub fn add(&self, reason: &'static str, count: u64) {
        *self.0.lock().entry(reason).or_default() += count;
    }

    /// Each of `known` is there from the start, so that `increase()` sees its first count.
    pub fn read(&self, known: &[&'static str]) -> BTreeMap<&'static str, u64> {
        known
            .iter()
            .map(|&reason| (reason, 0))
            .chain(self.0.lock().clone())
            .collect()
    }
}

impl NodeCounters {
    pub fn count_dropped(&self, reason: &'static str, lines: u64) {
        self.dropped_lines.add(reason, lines);
    }

    pub fn count_cut(&self, reason: &'static str, lines: u64) {
        self.cut_lines.add(reason, lines);
    }

    pub fn report_read_error(&self, source: &str, error: &dyn Display) {
        self.read_errors.fetch_add(1, Relaxed);
        if self.allows("read") {
            tracing::error!(%source, "cannot read, and will try again: {error}");
        }
    }

    pub fn count_invalid(&self, problem: &Problem) {
        let subject = problem.subject.clone().unwrap_or_default();
        self.count_invalid_rule(&RuleName {
            namespace: subject.namespace,
            sink: subject.sink,
            rule: subject.rule,
        });
    }

    pub fn count_invalid_rule(&self, name: &RuleName) {
        let mut invalid = self.invalid.lock();
        let [namespace, sink, rule] = [&name.namespace, &name.sink, &name.rule]
            .map(|label| label.chars().take(253).collect());
        let labels = RuleName {
            namespace,
            sink,
            rule,
        };
        let has_room = invalid.len() < MAX_INVALID_SERIES || invalid.contains_key(&labels);
        *invalid
            .entry(if has_room { labels } else { Default::default() })
            .or_default() += 1;
    }

    /// Whether a message on this topic may go into the log now.
    pub fn allows(&self, topic: &'static str) -> bool {
        self.rate_limits.lock().entry(topic).or_default().allows()
    }
}
