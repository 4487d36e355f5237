//! Keeps a table of sinks in step with an operator in another cluster.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pincer_export::Backoff;
use prometheus::IntCounterVec;
use serde::Deserialize;
use serde_json::json;

use super::Tenancy;
use super::health::ListHealth;
use super::sinks::{Origin, Refused, SinkTable, Written, weigh};
use crate::sync::{SyncClient, SyncSink};

/// Lobster sends no UID. This one keeps its sinks apart from files' sinks of the same names.
const NO_UID: &str = "synced";

pub(super) struct Poller {
    pub client: Arc<SyncClient>,
    pub interval: Duration,
    pub table: Arc<Mutex<SinkTable>>,
    pub tenancy: Arc<Tenancy>,
    pub health: Arc<ListHealth>,
    pub requests: IntCounterVec,
}

pub(super) async fn follow(poller: Poller) {
    let (mut etag, mut backoff) = (None, Backoff::default());
    loop {
        poller.table.lock().begin_list();
        let take = |item: &[u8]| put(&mut poller.table.lock(), item, &poller.tenancy);
        let polled = poller.client.poll_each(&mut etag, take).await;
        let outcome = match polled {
            Ok(true) => {
                poller.table.lock().end_list();
                "listed"
            }
            Ok(false) => "unchanged",
            Err(_) => "failed",
        };
        poller.requests.with_label_values(&[outcome]).inc();
        let pause = match polled {
            Ok(_) => {
                poller.health.note_sync();
                backoff.reset();
                poller.interval.mul_f64(0.75 + fastrand::f64() / 2.0)
            }
            Err(error) => {
                poller.health.note_failure(&error);
                backoff.next_delay()
            }
        };
        tokio::time::sleep(pause).await;
    }
}

pub(super) fn put(table: &mut SinkTable, item: &[u8], tenancy: &Tenancy) {
    #[derive(Default, Deserialize)]
    struct Name {
        namespace: String,
        name: String,
    }
    let Name { namespace, name } = serde_json::from_slice(item).unwrap_or_default();
    table.put(
        Origin::Sync,
        &namespace,
        &name,
        read(item, tenancy),
        tenancy,
    );
}

fn read(item: &[u8], tenancy: &Tenancy) -> Result<Written, Refused> {
    if weigh(item) > tenancy.sink_bytes {
        return Err(Refused::too_heavy("", tenancy));
    }
    // Serde's message could quote a key.
    let sink: SyncSink = serde_json::from_slice(item).map_err(|_| Refused {
        uid: String::new(),
        cause: "the operator sent a field of the wrong type".into(),
        mend: "mend the sink in the operator's cluster",
    })?;
    let spec = json!({
        "type": sink.sink_type,
        "timezone": sink.timezone,
        "logMetricRules": sink.log_metric_rules,
        "logExportRules": sink.log_export_rules,
    });
    Ok(Written {
        uid: if sink.uid.is_empty() {
            NO_UID.into()
        } else {
            sink.uid
        },
        created: sink.creation_timestamp,
        spec: spec.to_string(),
        stamps: sink.rule_starts,
        modules: sink.modules,
        destinations: sink.destinations,
    })
}
