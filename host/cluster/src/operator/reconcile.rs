//! Validates what is due and writes its status, with one task for each tenant that has work.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::Utc;
use tokio::task::JoinSet;

use super::Shared;
use super::mirror::Task;
use super::objects::{AFTER_CONFLICT, Key, Kind, MOST_TRIES, Object, RequestError};
use super::validation::Validation;
use crate::fetch::digest;

/// Retries fall due without any event.
const TICK: Duration = Duration::from_secs(1);
/// Lets a burst of events cost one scan of the mirror.
const GATHER: Duration = Duration::from_millis(50);

pub(super) async fn run(shared: Arc<Shared>) {
    let mut workers = JoinSet::new();
    let mut busy: HashMap<String, tokio::task::Id> = HashMap::new();
    loop {
        tokio::select! {
            () = shared.work.notified() => {}
            () = tokio::time::sleep(TICK) => {}
        }
        tokio::time::sleep(GATHER).await;
        while let Some(ended) = workers.try_join_next_with_id() {
            let ended = ended.map_or_else(|error| error.id(), |(id, ())| id);
            busy.retain(|_, worker| *worker != ended);
        }
        let mirror = shared.mirror.lock();
        if mirror.is_listed() {
            for tenant in mirror.tenants_with_work(Instant::now()) {
                busy.entry(tenant).or_insert_with_key(|tenant| {
                    let worker = serve_tenant(Arc::clone(&shared), tenant.clone());
                    workers.spawn(worker).id()
                });
            }
        }
    }
}

async fn serve_tenant(shared: Arc<Shared>, tenant: String) {
    let next = || shared.mirror.lock().take(&tenant, Instant::now());
    while let Some(task) = next() {
        let (published, is_transient) = match settle(&shared, &task).await {
            Ok(Some(validation)) => (Some(fingerprint(&validation)), validation.is_transient()),
            Ok(None) => (None, false),
            Err(error) => {
                let Key {
                    namespace, name, ..
                } = &task.key;
                let kind = task.key.kind.name();
                tracing::warn!("cannot write the status of {kind} {namespace}/{name}: {error}");
                shared.metrics.count_write("failed");
                (None, false)
            }
        };
        shared.mirror.lock().finish(&task, published, is_transient);
    }
}

fn fingerprint(validation: &Validation) -> String {
    digest(format!("{} {}", validation.reason().as_str(), validation.message()).as_bytes())
}

/// `None` if the status does not show the validation, as when the object has changed meanwhile.
async fn settle(shared: &Shared, task: &Task) -> Result<Option<Validation>, RequestError> {
    let object = match &task.object {
        Some(object) => Some(Object::clone(object)),
        None => read(shared, &task.key).await?,
    };
    let Some(object) = object else {
        return Ok(None);
    };
    let validation = shared.validator.validate(&task.key, object.spec()).await;
    let labels = [task.key.kind.name(), validation.reason().as_str()];
    shared.metrics.validations.with_label_values(&labels).inc();
    // A retry that found nothing new leaves the last word to whichever replica had it.
    let is_shown = task.published == Some(fingerprint(&validation))
        || publish(shared, task, object, &validation).await?;
    Ok(is_shown.then_some(validation))
}

async fn read(shared: &Shared, key: &Key) -> Result<Option<Object>, RequestError> {
    let _permit = shared.request_permits.acquire().await;
    shared.objects.get(key).await
}

async fn publish(
    shared: &Shared,
    task: &Task,
    mut object: Object,
    validation: &Validation,
) -> Result<bool, RequestError> {
    let key = &task.key;
    let has_init_alone = key.kind == Kind::Sink && shared.definition_drops_fields();
    let mut backoff = AFTER_CONFLICT;
    for _ in 0..MOST_TRIES {
        let status = validation.status(&object, task.changed, Utc::now());
        if status == object.status || (has_init_alone && status.init == object.status.init) {
            return Ok(true);
        }
        let permit = shared.request_permits.acquire().await;
        let written = shared.objects.write_status(key, &object, &status).await;
        drop(permit);
        match written {
            Ok(stored) => {
                shared.metrics.count_write("written");
                let (kind, reason) = (key.kind.name(), validation.reason().as_str());
                tracing::info!("{kind} {}/{} is {reason}", key.namespace, key.name);
                // For a moment after a new definition is applied, the old one still prunes.
                return Ok(has_init_alone || stored.status.observed_generation.is_some());
            }
            Err(error) if error.has_code(409) => shared.metrics.count_write("conflict"),
            Err(error) if error.has_code(404) => break,
            Err(error) => return Err(error),
        }
        tokio::time::sleep(backoff.next_delay()).await;
        match read(shared, key).await? {
            Some(newer) if newer.has_spec_of(&object) => object = newer,
            _ => break,
        }
    }
    Ok(false)
}
