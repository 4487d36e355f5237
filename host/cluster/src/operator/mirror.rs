//! The cluster's objects as last seen, and which of them are due to be validated.
//!
//! An object falls due when its spec or anything that it names changes, and never because its status
//! does. So replicas that disagree, as during an upgrade, each write once and then leave it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use pincer_export::Backoff;

use super::objects::{Key, Kind, Object};
use crate::fetch::ModuleSource;
use crate::sync::SyncSink;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(super) struct Mirror {
    entries: BTreeMap<Key, Entry>,
    listed: BTreeSet<Kind>,
    /// Grows with every change.
    version: u64,
}

struct Entry {
    /// A module's has no spec, which may be large.
    object: Arc<Object>,
    /// Of a module.
    source: Option<ModuleSource>,
    /// Those that a sink names.
    modules: BTreeSet<String>,
    destinations: Vec<Key>,
    progress: Progress,
}

/// How far this replica has come with an object.
#[derive(Default)]
struct Progress {
    /// The mirror's version when the object last fell due by a change.
    edition: u64,
    due: Option<Instant>,
    /// `None` until an attempt has failed.
    retries: Option<Backoff>,
    /// When the first change that no status reflects yet was seen.
    changed: Option<DateTime<Utc>>,
    /// A digest of the validation that was published for this edition.
    published: Option<String>,
    has_been_taken: bool,
}

impl Progress {
    fn restart(&mut self, edition: u64) {
        self.edition = edition;
        self.due = Some(Instant::now());
        self.retries = None;
        self.published = None;
        self.changed.get_or_insert_with(Utc::now);
    }
}

/// One object to validate.
pub(super) struct Task {
    pub key: Key,
    /// `None` when the watch's copy will not do: it has no spec, or may lack our own last write.
    pub object: Option<Arc<Object>>,
    pub changed: DateTime<Utc>,
    pub published: Option<String>,
    edition: u64,
}

/// A sink, and those of its modules and destinations that exist.
pub(super) type Listing = (Arc<Object>, Vec<ModuleSource>, Vec<Arc<Object>>);

impl Mirror {
    pub fn apply(&mut self, kind: Kind, mut object: Object) {
        self.version += 1;
        let key = object.key(kind);
        let json = object.to_json().unwrap_or_default();
        let (mut source, mut modules, mut destinations) = (None, BTreeSet::new(), Vec::new());
        if kind == Kind::Module {
            source = Some(ModuleSource::from_object(&json));
            object.spec = None;
        } else if kind == Kind::Sink {
            let sink = SyncSink::from_object(&json);
            let named = sink.destination_refs().into_iter();
            destinations
                .extend(named.map(|it| Key::new(Kind::Destination, &it.namespace, &it.name)));
            modules.extend(sink.module_names().into_iter().map(str::to_owned));
        }
        let old = self.entries.remove(&key);
        let is_changed = !(old.as_ref()).is_some_and(|old| old.object.has_spec_of(&object));
        let has_lost_status = object.status.init.is_empty()
            && (old.as_ref()).is_some_and(|old| !old.object.status.init.is_empty());
        let mut progress = old.map(|old| old.progress).unwrap_or_default();
        if is_changed || has_lost_status {
            progress.restart(self.version);
        }
        if is_changed {
            self.restart_users_of(&key);
        }
        let entry = Entry {
            object: Arc::new(object),
            source,
            modules,
            destinations,
            progress,
        };
        self.entries.insert(key, entry);
    }

    pub fn remove(&mut self, key: &Key) {
        self.version += 1;
        self.entries.remove(key);
        self.restart_users_of(key);
    }

    /// A whole list has been applied, and held these.
    pub fn end_list(&mut self, kind: Kind, present: &BTreeSet<Key>) {
        let is_gone = |key: &&Key| key.kind == kind && !present.contains(*key);
        let gone: Vec<_> = self.entries.keys().filter(is_gone).cloned().collect();
        gone.iter().for_each(|key| self.remove(key));
        self.listed.insert(kind);
    }

    pub fn restart_all(&mut self) {
        self.version += 1;
        for entry in self.entries.values_mut() {
            entry.progress.restart(self.version);
        }
    }

    fn restart_users_of(&mut self, key: &Key) {
        let version = self.version;
        match key.kind {
            Kind::Module => (self.of_tenant(&key.namespace))
                .filter(|(_, entry)| entry.modules.contains(&key.name))
                .for_each(|(_, entry)| entry.progress.restart(version)),
            Kind::Destination => (self.entries.values_mut())
                .filter(|entry| entry.destinations.contains(key))
                .for_each(|entry| entry.progress.restart(version)),
            Kind::Sink => {}
        }
    }

    fn of_tenant(&mut self, namespace: &str) -> impl Iterator<Item = (&Key, &mut Entry)> {
        (self
            .entries
            .range_mut(Key::new(Kind::Module, namespace, "")..))
        .take_while(move |(key, _)| key.namespace == namespace)
    }

    pub fn is_listed(&self) -> bool {
        self.listed.len() == Kind::ALL.len()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.entries.keys().filter(|key| key.kind == kind).count()
    }

    pub fn tenants_with_work(&self, now: Instant) -> BTreeSet<String> {
        (self.entries.iter())
            .filter(|(_, entry)| entry.progress.due.is_some_and(|due| due <= now))
            .map(|(key, _)| key.namespace.clone())
            .collect()
    }

    /// The tenant's object that has been due for longest.
    pub fn take(&mut self, namespace: &str, now: Instant) -> Option<Task> {
        let (key, entry) = (self.of_tenant(namespace))
            .filter(|(_, entry)| entry.progress.due.is_some_and(|due| due <= now))
            .min_by_key(|(_, entry)| entry.progress.due)?;
        let progress = &mut entry.progress;
        let is_usable = key.kind == Kind::Sink && !progress.has_been_taken;
        progress.due = None;
        progress.has_been_taken = true;
        Some(Task {
            key: key.clone(),
            object: is_usable.then(|| Arc::clone(&entry.object)),
            changed: progress.changed.unwrap_or_else(Utc::now),
            published: progress.published.clone(),
            edition: progress.edition,
        })
    }

    /// `published` is `None` after a failure.
    pub fn finish(&mut self, task: &Task, published: Option<String>, is_transient: bool) {
        let entry = self.entries.get_mut(&task.key);
        let Some(Entry { progress, .. }) =
            entry.filter(|entry| entry.progress.edition == task.edition)
        else {
            return;
        };
        if is_transient || published.is_none() {
            let retries = (progress.retries).get_or_insert(Backoff::new(FIRST_RETRY, LAST_RETRY));
            progress.due = Some(Instant::now() + retries.next_delay());
        }
        if published.is_some() {
            progress.published = published;
            progress.changed = None;
        }
    }

    pub fn listings(&self) -> Vec<Listing> {
        let source = |namespace: &str, name: &str| {
            let module = self.entries.get(&Key::new(Kind::Module, namespace, name))?;
            module.source.clone()
        };
        let sinks = (self.entries.iter()).filter(|(key, _)| key.kind == Kind::Sink);
        sinks
            .map(|(key, sink)| {
                let modules = (sink.modules.iter()).filter_map(|name| source(&key.namespace, name));
                let destinations = sink
                    .destinations
                    .iter()
                    .filter_map(|key| self.entries.get(key));
                let destinations = destinations.map(|entry| Arc::clone(&entry.object));
                (
                    Arc::clone(&sink.object),
                    modules.collect(),
                    destinations.collect(),
                )
            })
            .collect()
    }

    pub fn inline_module(&mut self, namespace: &str, sha256: &str) -> Option<Key> {
        let is_it = |source: &ModuleSource| source.is_inline() && source.sha256 == sha256;
        (self.of_tenant(namespace))
            .find(|(_, entry)| entry.source.as_ref().is_some_and(is_it))
            .map(|(key, _)| key.clone())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn object(namespace: &str, name: &str, generation: i64, init: &str) -> Object {
        let object = json!({
            "metadata": { "namespace": namespace, "name": name, "generation": generation },
            "spec": { "logMetricRules": [{ "name": "r", "modules": [{ "module": "used" }] }] },
            "status": { "init": init },
        });
        serde_json::from_str(&object.to_string()).unwrap()
    }

    /// Finishes all that is due, and names it.
    fn drain(mirror: &mut Mirror) -> Vec<String> {
        let mut names = Vec::new();
        for tenant in mirror.tenants_with_work(Instant::now()) {
            while let Some(task) = mirror.take(&tenant, Instant::now()) {
                mirror.finish(&task, Some("digest".into()), false);
                names.push(format!("{tenant}/{}", task.key.name));
            }
        }
        names.sort();
        names
    }

    #[test]
    fn a_sink_is_due_after_its_spec_or_module_changes_and_not_after_its_status_does() {
        let mut mirror = Mirror::default();
        mirror.apply(Kind::Sink, object("a", "sink", 1, ""));
        mirror.apply(Kind::Sink, object("b", "sink", 1, ""));
        assert_eq!(drain(&mut mirror), ["a/sink", "b/sink"]);
        mirror.apply(Kind::Sink, object("a", "sink", 1, "failed"));
        mirror.apply(Kind::Module, object("a", "unused", 1, ""));
        assert_eq!(drain(&mut mirror), ["a/unused"]);
        mirror.apply(Kind::Module, object("a", "used", 1, ""));
        assert_eq!(drain(&mut mirror), ["a/sink", "a/used"]);
        mirror.end_list(Kind::Module, &BTreeSet::new());
        assert_eq!(drain(&mut mirror), ["a/sink"]);
        mirror.apply(Kind::Sink, object("a", "sink", 1, ""));
        mirror.apply(Kind::Sink, object("b", "sink", 2, ""));
        assert_eq!(drain(&mut mirror), ["a/sink", "b/sink"]);
    }

    #[test]
    fn a_change_during_validation_is_not_taken_for_done_and_a_failure_is_tried_later() {
        let mut mirror = Mirror::default();
        mirror.apply(Kind::Sink, object("a", "sink", 1, ""));
        let stale = mirror.take("a", Instant::now()).unwrap();
        mirror.apply(Kind::Sink, object("a", "sink", 2, ""));
        mirror.finish(&stale, Some("digest".into()), false);
        let now = Instant::now();
        let fresh = mirror.take("a", now).unwrap();
        assert_eq!((&fresh.published, fresh.changed), (&None, stale.changed));
        mirror.finish(&fresh, None, false);
        assert!(mirror.take("a", now).is_none());
        assert!(mirror.take("a", now + LAST_RETRY).is_some());
    }
}
