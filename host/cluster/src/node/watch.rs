//! Lists a resource and watches it, for ever.
//!
//! Objects stay bytes, one at a time, so that a malformed one stops nothing and a page of large
//! ones takes no more memory than the largest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pincer_export::Backoff;
use serde::Deserialize;
use serde_json::value::RawValue;
use url::form_urlencoded::Serializer;

use super::api::{Api, ApiError, Call, JSON};
use super::health::ListHealth;
use crate::split::{SplitError, Splitter};

const PAGE: &str = "500";
/// A watch that lasts this long ends a run of failures.
const STEADY: Duration = Duration::from_secs(10);
/// Between attempts at what has long been forbidden or missing.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    ListBegan,
    Present(&'a [u8]),
    /// What has not been present since the list began is gone.
    ListEnded,
    Deleted(&'a [u8]),
    Failed(&'a ApiError),
}

pub(super) struct Query {
    pub resource: &'static str,
    path: String,
    field_selector: Option<String>,
    is_metadata_only: bool,
    /// Whether a cluster may lack the resource altogether.
    is_optional: bool,
}

impl Query {
    fn new(resource: &'static str, prefix: &str) -> Self {
        Self {
            resource,
            path: format!("{prefix}/{resource}"),
            field_selector: None,
            is_metadata_only: false,
            is_optional: false,
        }
    }

    pub fn sinks() -> Self {
        Self::new("lobstersinks", "/apis/lobster.io/v1")
    }

    pub fn modules() -> Self {
        Self {
            is_metadata_only: true,
            is_optional: true,
            ..Self::new("lobstermodules", "/apis/lobster.io/v1")
        }
    }

    pub fn pods(node: &str) -> Self {
        Self {
            field_selector: Some(format!("spec.nodeName={node}")),
            ..Self::new("pods", "/api/v1")
        }
    }

    pub fn namespaces() -> Self {
        Self {
            is_metadata_only: true,
            ..Self::new("namespaces", "/api/v1")
        }
    }

    pub fn destinations(namespace: &str) -> Self {
        Self::new(
            "lobsterdestinations",
            &format!("/apis/lobster.io/v1/namespaces/{namespace}"),
        )
    }

    pub fn secret(namespace: &str, name: &str) -> Self {
        Self {
            field_selector: Some(format!("metadata.name={name}")),
            ..Self::new("secrets", &format!("/api/v1/namespaces/{namespace}"))
        }
    }

    fn url(&self, parameters: &[(&str, &str)]) -> String {
        let selector = (self.field_selector.as_deref()).map(|fields| ("fieldSelector", fields));
        let mut query = Serializer::new(String::new());
        query.extend_pairs(selector).extend_pairs(parameters);
        format!("{}?{}", self.path, query.finish())
    }

    fn call<'a>(&self, verb: &'static str, path: &'a str) -> Call<'a> {
        let accept = match verb {
            _ if !self.is_metadata_only => JSON,
            "list" => "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1",
            _ => "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1",
        };
        Call {
            resource: self.resource,
            verb,
            path,
            accept,
            body: None,
        }
    }
}

#[derive(Deserialize)]
struct Event<'a> {
    #[serde(rename = "type")]
    kind: String,
    #[serde(borrow)]
    object: &'a RawValue,
}

/// Of an object, a list or an error.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Head {
    metadata: Versions,
    code: u16,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Versions {
    resource_version: String,
    r#continue: String,
}

pub(super) async fn follow(
    api: Arc<Api>,
    query: Query,
    health: Option<Arc<ListHealth>>,
    apply: impl FnMut(Change<'_>) + Send,
) {
    let mut watcher = Watcher {
        api,
        query,
        health,
        apply,
        version: None,
    };
    let (mut backoff, mut refused_since) = (Backoff::default(), None);
    loop {
        let began = Instant::now();
        let is_list = watcher.version.is_none();
        let outcome = if is_list {
            watcher.list().await
        } else {
            watcher.watch().await
        };
        let code = outcome.as_ref().err().and_then(ApiError::code);
        // A watch that the server ends at once must not become a busy loop.
        let is_steady = !is_list && began.elapsed() > STEADY.min(watcher.api.silence / 3);
        if is_steady {
            backoff.reset();
        }
        match outcome {
            Ok(()) if is_list || is_steady => {
                watcher.health.iter().for_each(|health| health.note_sync());
                continue;
            }
            Ok(()) => {}
            Err(error) => watcher.fail(&error),
        }
        let mut pause = backoff.next_delay();
        if matches!(code, Some(403 | 404)) {
            let refused: &mut Instant = refused_since.get_or_insert(began);
            let patience = (refused.elapsed() / 4).min(LONGEST_PAUSE);
            pause = pause.max(patience.mul_f64(0.5 + fastrand::f64() / 2.0));
        } else {
            refused_since = None;
        }
        tokio::time::sleep(pause).await;
    }
}

struct Watcher<F> {
    api: Arc<Api>,
    query: Query,
    health: Option<Arc<ListHealth>>,
    apply: F,
    /// Where to watch from. `None` when a list is due.
    version: Option<String>,
}

impl<F: FnMut(Change<'_>) + Send> Watcher<F> {
    async fn list(&mut self) -> Result<(), ApiError> {
        (self.apply)(Change::ListBegan);
        let mut next = String::new();
        loop {
            // Version 0 is answered from the server's cache, which is indexed by node. Otherwise
            // older servers read every pod of the cluster from etcd, for every node.
            let url = match self.query.resource {
                "pods" | "namespaces" if next.is_empty() => {
                    self.query.url(&[("resourceVersion", "0")])
                }
                _ => self.query.url(&[("limit", PAGE), ("continue", &next)]),
            };
            let take = |object: &[u8]| {
                (self.apply)(Change::Present(object));
                Ok(())
            };
            let call = self.query.call("list", &url);
            let envelope = self.api.stream(call, Splitter::list(), take).await?;
            let Head { metadata, .. } = serde_json::from_slice(&envelope).unwrap_or_default();
            if metadata.resource_version.is_empty() {
                return Err(SplitError::Unbalanced.into());
            }
            next = metadata.r#continue;
            if next.is_empty() {
                (self.apply)(Change::ListEnded);
                self.version = Some(metadata.resource_version);
                return Ok(());
            }
        }
    }

    async fn watch(&mut self) -> Result<(), ApiError> {
        // The server sends not even bookmarks while nothing changes. Its ending the watch in time is
        // what tells a quiet one from a dead one.
        let length = self.api.silence.mul_f64(0.6 + 0.3 * fastrand::f64());
        let url = self.query.url(&[
            ("watch", "true"),
            ("allowWatchBookmarks", "true"),
            ("timeoutSeconds", &length.as_secs().max(1).to_string()),
            ("resourceVersion", self.version.as_deref().unwrap_or("0")),
        ]);
        let take = |line: &[u8]| -> Result<(), ApiError> {
            let event: Event<'_> =
                serde_json::from_slice(line).map_err(|_| SplitError::Unbalanced)?;
            let object = event.object.get().as_bytes();
            let head: Head = serde_json::from_slice(object).unwrap_or_default();
            match event.kind.as_str() {
                "ADDED" | "MODIFIED" => (self.apply)(Change::Present(object)),
                "DELETED" => (self.apply)(Change::Deleted(object)),
                "ERROR" => {
                    let (code, message) = (head.code, "the watch cannot go on".to_owned());
                    return Err(ApiError::Status { code, message });
                }
                _ => {}
            }
            if !head.metadata.resource_version.is_empty() {
                self.version = Some(head.metadata.resource_version);
            }
            self.health.iter().for_each(|health| health.note_sync());
            Ok(())
        };
        let call = self.query.call("watch", &url);
        let ended = self.api.stream(call, Splitter::sequence(), take).await;
        ended.map(drop)
    }

    fn fail(&mut self, error: &ApiError) {
        // 410 says that the version is too old, and 504 that it is newer than a restored server's.
        if matches!(error.code(), Some(403 | 404 | 410 | 504))
            || matches!(error, ApiError::Reply(SplitError::TooLarge))
        {
            self.version = None;
        }
        (self.apply)(Change::Failed(error));
        let Some(health) = &self.health else { return };
        match error.code() {
            Some(404) if self.query.is_optional => health.note_sync(),
            Some(404) => {
                health.note_failure(&"their CRD is missing; apply what `pincer crd` prints")
            }
            Some(410) => tracing::debug!("listing the {} again", health.name),
            _ => health.note_failure(error),
        }
    }
}
