//! Follows the API server: its objects, and its definition of a sink.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use http::Method;
use kube::Api;
use kube::api::{ApiResource, GroupVersionKind};
use kube::runtime::watcher::{self, Event};
use pincer_export::Backoff;
use serde_json::Value;

use super::Shared;
use super::objects::{Kind, Object};
use crate::crd;
use crate::text::root_cause;

/// The server ends each watch after this long, so a much longer silence means a dead connection.
const WATCH_SECONDS: u32 = 240;
/// A page of modules may take a megabyte for each.
const PAGE: u32 = 100;

pub(super) async fn follow_objects(shared: Arc<Shared>, kind: Kind) {
    let versioned = GroupVersionKind::gvk("lobster.io", "v1", kind.name());
    let resource = ApiResource::from_gvk_with_plural(&versioned, kind.plural());
    let api = Api::<Object>::all_with(shared.objects.0.clone(), &resource);
    let config = (watcher::Config::default().timeout(WATCH_SECONDS)).page_size(PAGE);
    let mut events = watcher::watcher(api, config).boxed();
    let (mut present, mut failures) = (BTreeSet::new(), 0_u32);
    let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(16));
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => present.clear(),
            Ok(Event::InitApply(object)) => {
                present.insert(object.key(kind));
                shared.mirror.lock().apply(kind, object);
            }
            Ok(Event::InitDone) => {
                failures = 0;
                let present = std::mem::take(&mut present);
                shared.mirror.lock().end_list(kind, &present);
            }
            Ok(Event::Apply(object)) => {
                failures = 0;
                shared.mirror.lock().apply(kind, object);
            }
            Ok(Event::Delete(object)) => shared.mirror.lock().remove(&object.key(kind)),
            Err(error) => {
                report(&shared, kind, &error, failures);
                if failures == 0 {
                    backoff.reset();
                }
                failures = failures.saturating_add(1);
                tokio::time::sleep(backoff.next_delay()).await;
            }
        }
        shared.work.notify_one();
    }
}

fn report(shared: &Shared, kind: Kind, error: &watcher::Error, failures: u32) {
    let cause = match error {
        // Routine: the watcher lists again.
        watcher::Error::WatchError(status) if status.code == 410 => return,
        watcher::Error::InitialListFailed(kube::Error::Api(status)) if status.code == 404 => {
            // Lobster's clusters have no modules, and their sinks are served all the same.
            if kind != Kind::Sink {
                shared.mirror.lock().end_list(kind, &BTreeSet::new());
            }
            format!("the kind is not installed; {INSTALL}")
        }
        // Nor do they wait for a right that an earlier release did not need.
        watcher::Error::InitialListFailed(kube::Error::Api(status))
            if status.code == 403 && kind == Kind::Destination =>
        {
            shared.mirror.lock().end_list(kind, &BTreeSet::new());
            root_cause(error)
        }
        error => root_cause(error),
    };
    let errors = &shared.metrics.watch_errors;
    errors.with_label_values(&[kind.name()]).inc();
    if failures.is_multiple_of(20) {
        tracing::warn!("cannot watch {}s: {cause}", kind.name());
    }
}

const INSTALL: &str = "run `pincer crd | kubectl apply --server-side --force-conflicts -f -`";

pub(super) async fn follow_definition(shared: Arc<Shared>) {
    const PATH: &str =
        "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/lobstersinks.lobster.io";
    let mut has_failed = false;
    loop {
        let definition = shared.objects.send::<Value>(Method::GET, PATH.into(), None);
        let is_sound = match definition.await {
            Ok(definition) => {
                let drops = crd::drops_extensions(&definition);
                note_definition(&shared, drops);
                !drops
            }
            Err(error) => {
                if !std::mem::replace(&mut has_failed, true) {
                    tracing::warn!("cannot check the definition of LobsterSink: {error}");
                }
                false
            }
        };
        tokio::time::sleep(Duration::from_secs(if is_sound { 60 } else { 5 })).await;
    }
}

fn note_definition(shared: &Shared, drops_fields: bool) {
    if drops_fields == shared.definition_drops_fields() {
        return;
    }
    shared.metrics.crd_drops_fields.set(drops_fields.into());
    if drops_fields {
        tracing::warn!(
            "the installed LobsterSink definition is Lobster's, so the API server drops `modules`, \
             `secretRef` and Pincer's other fields, and a rule runs without its redacting module; \
             {INSTALL}, then apply such sinks again"
        );
    } else {
        tracing::info!("the installed LobsterSink definition now keeps Pincer's fields");
        shared.mirror.lock().restart_all();
    }
}
