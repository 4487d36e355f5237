//! The JSON at `/status`. Its fields are a promise: add, but never change.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Instant;

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::Serialize;

use super::history::{History, Rates, Reading, STEP, STEPS};
use super::observer::Observer;
use super::rule::RuleStatus;

/// So that one tenant's broken manifests hide no other's.
const ERRORS_PER_NAMESPACE: usize = 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Report {
    node: String,
    cluster: String,
    version: &'static str,
    time: DateTime<Utc>,
    step_seconds: u64,
    steps: usize,
    /// Those that no rule shows as its last error.
    manifest_errors: Vec<ManifestError>,
    rules: Vec<RuleReport>,
}

#[derive(Serialize)]
struct RuleReport {
    #[serde(flatten)]
    status: RuleStatus,
    #[serde(flatten)]
    rates: Rates,
}

#[derive(Serialize)]
struct ManifestError {
    #[serde(flatten)]
    subject: pincer_spec::Subject,
    message: String,
}

pub(crate) struct Reporter {
    pub observer: Observer,
    history: Mutex<History>,
}

impl Reporter {
    /// Starts a task that samples the rules for as long as something else holds the result.
    pub fn start(observer: Observer) -> Arc<Self> {
        let reporter = Arc::new(Self {
            observer,
            history: Mutex::default(),
        });
        tokio::spawn(sample_regularly(Arc::downgrade(&reporter)));
        reporter
    }

    pub fn report(&self, namespace: Option<&str>) -> Report {
        let mut status = self.observer.status();
        status
            .rules
            .retain(|rule| namespace.is_none_or(|wanted| wanted == rule.namespace));
        let manifest_errors = self.manifest_errors(namespace, &status.rules);
        let history = self.history.lock();
        let with_rates = |status: RuleStatus| RuleReport {
            rates: history.rates(status.id),
            status,
        };
        Report {
            node: status.node,
            cluster: status.cluster,
            version: env!("CARGO_PKG_VERSION"),
            time: Utc::now(),
            step_seconds: STEP.as_secs(),
            steps: STEPS,
            manifest_errors,
            rules: status.rules.into_iter().map(with_rates).collect(),
        }
    }

    fn manifest_errors(&self, namespace: Option<&str>, rules: &[RuleStatus]) -> Vec<ManifestError> {
        let shown: HashSet<_> = rules
            .iter()
            .filter_map(|rule| Some((&*rule.namespace, &*rule.sink, rule.last_error.as_deref()?)))
            .collect();
        let mut counts = HashMap::<String, usize>::new();
        let mut errors = Vec::new();
        for problem in self.observer.problems() {
            let (message, is_error) = (problem.to_string(), problem.is_error());
            let subject = *problem.subject.unwrap_or_default();
            let count = counts.entry(subject.namespace.clone()).or_default();
            if is_error
                && *count < ERRORS_PER_NAMESPACE
                && namespace.is_none_or(|wanted| wanted == subject.namespace)
                && !shown.contains(&(
                    subject.namespace.as_str(),
                    subject.sink.as_str(),
                    message.as_str(),
                ))
            {
                *count += 1;
                errors.push(ManifestError { subject, message });
            }
        }
        errors
    }
}

async fn sample_regularly(reporter: Weak<Reporter>) {
    let mut last = Instant::now();
    loop {
        tokio::time::sleep(STEP).await;
        let Some(reporter) = reporter.upgrade() else {
            return;
        };
        let rules = reporter.observer.status().rules;
        let readings = rules.iter().map(|rule| {
            (
                rule.id,
                Reading {
                    matched_lines: rule.matched_lines,
                    cpu_seconds: rule.cpu_seconds,
                },
            )
        });
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        reporter.history.lock().record(readings, elapsed);
    }
}
