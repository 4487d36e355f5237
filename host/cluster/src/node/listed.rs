//! Lists that are followed only once a rule needs them: namespaces, and an administrator's
//! `LobsterDestination`s. They stay in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use pincer_agent::{Labels, Refusal, WatchedNamespaces};
use pincer_spec::{PodMetadata, PodObject, Policy, SharedDestination};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::api::{Api, ApiError};
use super::sinks::parse_object;
use super::watch::{self, Change, Query};

const FIRST_ANSWER: Duration = Duration::from_secs(5);

/// Gives an object's name, and what is kept of it unless it is not valid.
type Parse<V> = fn(&[u8]) -> Option<(String, Option<V>)>;

pub(super) struct Listed<V> {
    resource: &'static str,
    table: Arc<(Mutex<Table<V>>, Condvar)>,
    task: AbortHandle,
}

struct Table<V> {
    items: BTreeMap<String, V>,
    unlisted: BTreeSet<String>,
    /// Of the first list. Once that has come, an outage leaves it in use.
    outcome: Option<Result<(), ApiError>>,
}

impl<V> Drop for Listed<V> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<V: Clone + PartialEq + Send + 'static> Listed<V> {
    /// `note` is told the name of each object that changes after the first list.
    pub fn follow(
        api: &Arc<Api>,
        runtime: &Handle,
        query: Query,
        parse: Parse<V>,
        note: impl Fn(&str) + Send + 'static,
    ) -> Arc<Self> {
        let table = Table {
            items: BTreeMap::new(),
            unlisted: BTreeSet::new(),
            outcome: None,
        };
        let table = Arc::new((Mutex::new(table), Condvar::new()));
        let (shared, resource) = (table.clone(), query.resource);
        let apply = move |change: Change<'_>| {
            shared.0.lock().apply(change, resource, parse, &note);
            shared.1.notify_all();
        };
        let task = runtime.spawn(watch::follow(api.clone(), query, None, apply));
        Arc::new(Self {
            resource,
            table,
            task: task.abort_handle(),
        })
    }

    pub fn peek(&self, name: &str) -> Option<V> {
        self.table.0.lock().items.get(name).cloned()
    }

    /// Blocks until the first list has come or failed.
    pub fn get(&self, name: &str) -> Result<Option<V>, Refusal> {
        let (table, answered) = &*self.table;
        let mut table = table.lock();
        answered.wait_while_for(&mut table, |table| table.outcome.is_none(), FIRST_ANSWER);
        let outcome = table.outcome.clone();
        match outcome.unwrap_or(Err(ApiError::Silence(FIRST_ANSWER))) {
            Ok(()) => Ok(table.items.get(name).cloned()),
            Err(error) => {
                let cause = format!("the agent cannot list {}: {error}", self.resource);
                Err(Refusal {
                    is_transient: true,
                    ..Refusal::new(cause, mend(&error))
                })
            }
        }
    }
}

fn mend(error: &ApiError) -> &'static str {
    match error.code() {
        Some(403) => "allow its service account to list and watch them",
        Some(404) => "apply what `pincer crd` prints",
        _ => "the agent will try again",
    }
}

impl<V: PartialEq> Table<V> {
    fn apply(&mut self, change: Change<'_>, resource: &str, parse: Parse<V>, note: &impl Fn(&str)) {
        match change {
            Change::ListBegan => self.unlisted = self.items.keys().cloned().collect(),
            Change::Present(object) | Change::Deleted(object) => {
                if let Some((name, value)) = parse(object) {
                    self.set(
                        name,
                        value.filter(|_| matches!(change, Change::Present(_))),
                        note,
                    );
                }
            }
            Change::ListEnded => {
                for name in std::mem::take(&mut self.unlisted) {
                    self.set(name, None, note);
                }
                self.outcome = Some(Ok(()));
            }
            Change::Failed(_) if matches!(self.outcome, Some(Ok(()))) => {}
            Change::Failed(error) => {
                if self.outcome.replace(Err(error.clone())).is_none() {
                    tracing::warn!("cannot list {resource}: {error}; {}", mend(error));
                }
            }
        }
    }

    fn set(&mut self, name: String, value: Option<V>, note: &impl Fn(&str)) {
        self.unlisted.remove(&name);
        if self.items.get(&name) != value.as_ref() && matches!(self.outcome, Some(Ok(()))) {
            note(&name);
        }
        match value {
            Some(value) => self.items.insert(name, value),
            None => self.items.remove(&name),
        };
    }
}

pub(super) type Namespaces = Listed<Labels>;

pub(super) fn parse_namespace(object: &[u8]) -> Option<(String, Option<Labels>)> {
    let metadata = PodMetadata::from(serde_json::from_slice::<PodObject>(object).ok()?);
    Some((metadata.name().to_owned(), Some(metadata.into_labels())))
}

impl WatchedNamespaces for Namespaces {
    fn labels(&self, namespace: &str) -> Result<Labels, Refusal> {
        self.get(namespace).map(Option::unwrap_or_default)
    }
}

/// Each with its UID.
pub(super) type Destinations = Listed<(SharedDestination, String)>;

pub(super) fn parse_destination(
    object: &[u8],
) -> Option<(String, Option<(SharedDestination, String)>)> {
    #[derive(Deserialize)]
    struct Object<'a> {
        metadata: PodMetadata,
        #[serde(borrow)]
        spec: Option<&'a RawValue>,
    }
    let Object { metadata, spec } = serde_json::from_slice(object).ok()?;
    let spec = spec.map_or("{}", RawValue::get);
    let shared = read_destination(metadata.namespace(), metadata.name(), spec);
    Some((
        metadata.name().to_owned(),
        shared.map(|it| (it, metadata.uid().to_owned())),
    ))
}

/// Only the agent's log says what is wrong with it, since that is not for its tenants to read.
pub(super) fn read_destination(
    namespace: &str,
    name: &str,
    spec: &str,
) -> Option<SharedDestination> {
    let metadata = json!({ "namespace": namespace, "name": name });
    let (kind, policy) = ("LobsterDestination", Policy::default());
    let mut manifest = parse_object(Path::new(""), kind, &metadata, spec, &policy);
    if let Some(problem) = manifest.problems.iter().find(|problem| problem.is_error()) {
        let (field, cause, mend) = (problem.field.escape_debug(), &problem.cause, &problem.mend);
        tracing::error!("{kind} {namespace}/{name} is not valid: {field}: {cause}; {mend}");
    }
    manifest.destinations.pop().map(|loaded| loaded.shared)
}
