//! The operator's metrics and probes. No label takes a caller's or a tenant's text.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use super::Shared;
use super::objects::Kind;

pub(super) struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub request_seconds: HistogramVec,
    pub validations: IntCounterVec,
    status_writes: IntCounterVec,
    pub watch_errors: IntCounterVec,
    objects: IntGaugeVec,
    pub crd_drops_fields: IntGauge,
    /// Without labels. Only a relay has its series.
    pub relay_success: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        fn register<C: Collector + Clone + 'static>(
            registry: &Registry,
            collector: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            let collector = collector?;
            registry.register(Box::new(collector.clone()))?;
            Ok(collector)
        }
        let registry = Registry::new();
        let counter = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let gauge = |name: &str, help: &str, labels: &[&str]| {
            register(&registry, IntGaugeVec::new(Opts::new(name, help), labels))
        };
        let seconds = HistogramOpts::new(
            "pincer_operator_request_seconds",
            "Time to answer a request.",
        );
        let seconds = seconds.buckets(vec![0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0]);
        let drops_fields = IntGauge::new(
            "pincer_operator_crd_drops_fields",
            "1 while the installed LobsterSink definition is Lobster's.",
        );
        Ok(Self {
            requests: counter(
                "pincer_operator_requests_total",
                "Requests that were answered.",
                &["route", "method", "code"],
            )?,
            request_seconds: register(&registry, HistogramVec::new(seconds, &["route"]))?,
            validations: counter(
                "pincer_operator_validations_total",
                "Validations of stored objects, by the reason of the Ready condition.",
                &["kind", "reason"],
            )?,
            status_writes: counter(
                "pincer_operator_status_writes_total",
                "Attempts to write an object's status.",
                &["outcome"],
            )?,
            watch_errors: counter(
                "pincer_operator_watch_errors_total",
                "Lists and watches that failed.",
                &["kind"],
            )?,
            objects: gauge(
                "pincer_operator_objects",
                "Objects in the cluster.",
                &["kind"],
            )?,
            crd_drops_fields: register(&registry, drops_fields)?,
            relay_success: gauge(
                "pincer_operator_relay_last_success_timestamp_seconds",
                "When the relayed operator last answered; 0 if it has not.",
                &[],
            )?,
            registry,
        })
    }

    pub fn count_write(&self, outcome: &str) {
        self.status_writes.with_label_values(&[outcome]).inc();
    }
}

pub(super) fn routes(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .with_state(shared)
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    for kind in Kind::ALL {
        let count = shared.mirror.lock().count(kind);
        (shared.metrics.objects.with_label_values(&[kind.name()])).set(count as i64);
    }
    match TextEncoder::new().encode_to_string(&shared.metrics.registry.gather()) {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn ready(State(shared): State<Arc<Shared>>) -> (StatusCode, &'static str) {
    if shared.mirror.lock().is_listed() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "starting\n")
    }
}
