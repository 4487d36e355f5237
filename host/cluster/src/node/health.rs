//! How well the agent is in touch with its servers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::{Gauge, GaugeVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use super::sinks::Origin;

const COMPLAINT_GAP: Duration = Duration::from_secs(60);

pub(super) struct Metrics {
    pub registry: Registry,
    pub kube_requests: IntCounterVec,
    pub kube_bytes: IntCounterVec,
    pub sync_requests: IntCounterVec,
    kube_age: GaugeVec,
    sync_age: GaugeVec,
    known_sinks: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        macro_rules! family {
            ($kind:ty, $name:literal, $help:literal, $labels:expr) => {{
                let family = <$kind>::new(Opts::new($name, $help), &$labels)?;
                registry.register(Box::new(family.clone()))?;
                family
            }};
        }
        Ok(Self {
            kube_requests: family!(
                IntCounterVec,
                "pincer_kube_requests_total",
                "Requests to the Kubernetes API server.",
                ["resource", "verb", "outcome"]
            ),
            kube_bytes: family!(
                IntCounterVec,
                "pincer_kube_received_bytes_total",
                "Bytes of the Kubernetes API server's replies.",
                ["resource"]
            ),
            sync_requests: family!(
                IntCounterVec,
                "pincer_sync_requests_total",
                "Requests for the sinks at --sync-url.",
                ["outcome"]
            ),
            kube_age: family!(
                GaugeVec,
                "pincer_kube_last_sync_age_seconds",
                "Time since the API server last showed the agent's copy to be current, or since the start.",
                ["resource"]
            ),
            sync_age: family!(
                GaugeVec,
                "pincer_sync_last_sync_age_seconds",
                "Time since --sync-url last showed the agent's copy to be current, or since the start.",
                ["resource"]
            ),
            known_sinks: family!(
                IntGaugeVec,
                "pincer_known_sinks",
                "Sinks that the agent knows of, whether or not they select anything on its node.",
                ["origin"]
            ),
            registry,
        })
    }

    pub fn kube_health(&self, resource: &'static str) -> Arc<ListHealth> {
        ListHealth::new(resource, self.kube_age.with_label_values(&[resource]))
    }

    pub fn sync_health(&self) -> Arc<ListHealth> {
        let age = self.sync_age.with_label_values(&["lobstersinks"]);
        ListHealth::new("sinks at --sync-url", age)
    }

    pub fn known_sinks(&self, origin: Origin) -> IntGauge {
        self.known_sinks.with_label_values(&[origin.as_str()])
    }
}

/// The state of one list that the agent follows.
pub(super) struct ListHealth {
    pub name: &'static str,
    age: Gauge,
    state: Mutex<State>,
}

struct State {
    synced: Instant,
    is_listed: bool,
    /// When the present run of failures was last logged.
    complained: Option<Instant>,
}

impl ListHealth {
    fn new(name: &'static str, age: Gauge) -> Arc<Self> {
        let state = Mutex::new(State {
            synced: Instant::now(),
            is_listed: false,
            complained: None,
        });
        Arc::new(Self { name, age, state })
    }

    /// Whether a whole list has arrived since the start.
    pub fn is_listed(&self) -> bool {
        self.state.lock().is_listed
    }

    pub fn has_failed(&self) -> bool {
        self.state.lock().complained.is_some()
    }

    pub fn note_sync(&self) {
        let mut state = self.state.lock();
        (state.synced, state.is_listed) = (Instant::now(), true);
        if state.complained.take().is_some() {
            tracing::info!("following the {} again", self.name);
        }
    }

    pub fn note_failure(&self, error: &dyn std::fmt::Display) {
        let mut state = self.state.lock();
        if (state.complained).is_none_or(|time| time.elapsed() > COMPLAINT_GAP) {
            state.complained = Some(Instant::now());
            let name = self.name;
            tracing::warn!("cannot follow the {name}, and goes on with those last known: {error}");
        }
    }

    pub fn update_age(&self) {
        let age = self.state.lock().synced.elapsed();
        self.age.set(age.as_secs_f64());
    }
}
