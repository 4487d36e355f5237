//! The answer of `/sync`.

use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use pincer_spec::DestinationRef;

use super::mirror::{Listing, Mirror};
use super::objects::{Key, Kind};
use crate::fetch::digest;
use crate::sync::{SyncDestination, SyncSink};

/// However fast sinks change and agents poll, the answer is made no more often than this.
const FRESH: Duration = Duration::from_millis(500);
/// So that one tenant cannot make the answer too large for everyone. Agents take no more by default.
const MOST_TENANT_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub(super) struct Catalog {
    /// A JSON array.
    pub body: Bytes,
    /// Of the content alone, so that every replica gives the same.
    pub etag: String,
}

impl Catalog {
    pub fn new(items: &[impl std::borrow::Borrow<str>]) -> Self {
        let body = format!("[{}]", items.join(","));
        Self {
            etag: format!("\"{}\"", &digest(body.as_bytes())[..32]),
            body: body.into(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.body == "[]"
    }

    /// Invalid sinks are there too: an agent keeps a rule's last good version, and drops one that is gone.
    fn of(listings: Vec<Listing>) -> Self {
        let mut items = Vec::new();
        for tenant in listings.chunk_by(|a, b| a.0.metadata.namespace == b.0.metadata.namespace) {
            let mut bytes = 0;
            for item in tenant.iter().filter_map(item) {
                bytes += item.len();
                if bytes > MOST_TENANT_BYTES {
                    let namespace = tenant[0].0.metadata.namespace.as_deref();
                    tracing::warn!(
                        namespace,
                        "/sync leaves out a tenant's sinks beyond {MOST_TENANT_BYTES} bytes"
                    );
                    break;
                }
                items.push(item);
            }
        }
        Self::new(&items)
    }
}

fn item((sink, modules, destinations): &Listing) -> Option<String> {
    let Some(object) = sink.to_json() else {
        let (namespace, name) = (&sink.metadata.namespace, &sink.metadata.name);
        tracing::warn!(
            namespace,
            name,
            "/sync leaves out a sink that cannot be read; its status says why"
        );
        return None;
    };
    let mut sink = SyncSink::from_object(&object);
    sink.modules.clone_from(modules);
    sink.destinations
        .extend(destinations.iter().filter_map(|object| {
            let Key {
                namespace, name, ..
            } = object.key(Kind::Destination);
            let reference = DestinationRef { namespace, name };
            Some(SyncDestination {
                reference,
                spec: object.spec()?,
            })
        }));
    serde_json::to_string(&sink).ok()
}

/// The catalog of this cluster's own sinks, with the mirror's version and the time of its making.
#[derive(Default)]
pub(super) struct OwnCatalog(tokio::sync::Mutex<Option<(Catalog, u64, Instant)>>);

impl OwnCatalog {
    /// `None` before the first list, since a part would tell agents that the rest was deleted.
    pub async fn get(&self, mirror: &Mutex<Mirror>) -> Option<Catalog> {
        let mut kept = self.0.lock().await;
        let (version, listings) = {
            let mirror = mirror.lock();
            match &*kept {
                _ if !mirror.is_listed() => return None,
                Some((catalog, version, made))
                    if *version == mirror.version() || made.elapsed() < FRESH =>
                {
                    return Some(catalog.clone());
                }
                _ => (mirror.version(), mirror.listings()),
            }
        };
        let made = tokio::task::spawn_blocking(|| Catalog::of(listings));
        let catalog = made.await.ok()?;
        *kept = Some((catalog.clone(), version, Instant::now()));
        Some(catalog)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_tenant_with_huge_sinks_crowds_out_only_its_own() {
        let sink = |namespace: &str, bytes: usize| -> Listing {
            let spec = json!({ "description": "x".repeat(bytes) });
            let sink = json!({ "metadata": { "namespace": namespace }, "spec": spec }).to_string();
            (
                Arc::new(serde_json::from_str(&sink).unwrap()),
                Vec::new(),
                Vec::new(),
            )
        };
        let huge = sink("huge", MOST_TENANT_BYTES / 2);
        let catalog = Catalog::of(vec![huge.clone(), huge, sink("small", 1)]);
        let sinks: Vec<Value> = serde_json::from_slice(&catalog.body).unwrap();
        let namespaces: Vec<_> = sinks.iter().map(|sink| &sink["namespace"]).collect();
        assert_eq!(namespaces, ["huge", "small"]);
    }
}
