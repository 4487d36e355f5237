//! Every sink of a cluster, as text. Most select nothing on this node, and are never parsed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::{DateTime, Utc};
use pincer_spec::{LoadedRule, Manifest, Policy, Problem};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::Tenancy;
use super::api::is_name;
use super::saved::Table;
use super::watch::Change;
use crate::fetch::ModuleSource;
use crate::sync::SyncDestination;

/// A parsed value takes far more memory than its text.
const VALUE_BYTES: usize = 128;
/// Refused sinks that are remembered for each namespace, in order to report them.
const MAX_REFUSED: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Kube,
    Sync,
}

impl Origin {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Kube => "kube",
            Self::Sync => "sync",
        }
    }

    /// What stands for a manifest's folder. It is relative, as no real manifest's path is.
    pub fn root(self) -> &'static Path {
        Path::new(self.as_str())
    }

    pub fn path(self, namespace: &str, name: &str) -> PathBuf {
        self.root().join(namespace).join(name)
    }

    pub fn state_file(self) -> &'static str {
        match self {
            Self::Kube => "cluster-sinks",
            Self::Sync => "synced-sinks",
        }
    }
}

/// A sink as its server has it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Written {
    pub uid: String,
    pub created: String,
    /// JSON.
    pub spec: String,
    /// The operator's start for each export rule, in RFC 3339.
    pub stamps: BTreeMap<String, String>,
    /// Only a synced sink brings its modules and destinations.
    pub modules: Vec<ModuleSource>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub destinations: Vec<SyncDestination>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Sink {
    pub written: Written,
    /// When the agent first saw the present spec.
    arrived: DateTime<Utc>,
    /// When it first saw each rule that came later than the sink.
    added: BTreeMap<String, DateTime<Utc>>,
    /// The last good version of each rule that is now in error, as a spec of its own.
    kept: Vec<String>,
    weight: usize,
}

/// About the most memory that this JSON takes, as text or parsed.
pub(super) fn weigh(json: &[u8]) -> usize {
    let values = json.iter().filter(|byte| b",[{".contains(byte)).count();
    json.len() + values * VALUE_BYTES
}

/// One object with only the fields that validation looks at.
pub(super) fn parse_object(
    path: &Path,
    kind: &str,
    metadata: &serde_json::Value,
    spec: &str,
    policy: &Policy,
) -> Manifest {
    let text = format!(
        r#"{{"apiVersion":"lobster.io/v1","kind":"{kind}","metadata":{metadata},"spec":{spec}}}"#
    );
    Manifest::parse(path, text.as_bytes(), policy)
}

/// Which sink, and by whose rights it is read.
pub(super) struct Place<'a> {
    pub origin: Origin,
    pub namespace: &'a str,
    pub name: &'a str,
    pub policy: &'a Policy,
}

impl Sink {
    /// Its valid rules and the last good versions of the others, and what is wrong with those.
    pub fn parse(&self, place: &Place<'_>) -> (Vec<LoadedRule>, Vec<Problem>) {
        let path = place.origin.path(place.namespace, place.name);
        let metadata = json!({
            "namespace": place.namespace,
            "name": place.name,
            "creationTimestamp": self.written.created,
        });
        let parse = |spec: &str| parse_object(&path, "LobsterSink", &metadata, spec, place.policy);
        let mut manifest = parse(&self.written.spec);
        let kept = self.kept.iter().flat_map(|spec| parse(spec).rules);
        manifest.rules.extend(kept);
        for loaded in &mut manifest.rules {
            loaded.rule.sink.uid = Some(self.written.uid.clone());
            loaded.resource.metadata.uid = Some(self.written.uid.clone());
        }
        for problem in &mut manifest.problems {
            (problem.line, problem.column) = (None, None);
        }
        (manifest.rules, manifest.problems)
    }

    /// As [`Feed::start`](pincer_agent::Feed::start).
    pub fn start(&self, LoadedRule { rule, .. }: &LoadedRule) -> DateTime<Utc> {
        if rule.export.is_none() {
            return self.arrived;
        }
        let stamp = self.written.stamps.get(&rule.name);
        let stamp = stamp.and_then(|stamp| stamp.parse::<DateTime<Utc>>().ok());
        // An operator that was down stamps late.
        let earliest = stamp.iter().chain(self.added.get(&rule.name)).min();
        let start = earliest.copied().or(rule.sink.created);
        start.unwrap_or(DateTime::UNIX_EPOCH)
    }

    fn new(written: Written, before: Option<&Self>, place: &Place<'_>) -> Self {
        let mut sink = Self {
            written,
            arrived: Utc::now(),
            ..Self::default()
        };
        match before.filter(|before| before.written.uid == sink.written.uid) {
            Some(before) if before.written.spec == sink.written.spec => {
                sink.arrived = before.arrived;
                (sink.added, sink.kept) = (before.added.clone(), before.kept.clone());
            }
            Some(before) => sink.inherit(before, place),
            None => {}
        }
        let bytes = serde_json::to_vec(&sink).unwrap_or_default();
        sink.weight = weigh(&bytes);
        sink
    }

    /// Takes over what an edit must not lose.
    fn inherit(&mut self, before: &Self, place: &Place<'_>) {
        let mut names = rule_names(&self.written.spec);
        let mut old_names = rule_names(&before.written.spec);
        let (rules, problems) = self.parse(place);
        let mut errors = problems.iter().filter(|problem| problem.is_error());
        let has_errors = errors.clone().next().is_some();
        // After an error outside any named rule, a missing name need not mean a deletion.
        let is_wholly_broken =
            errors.any(|error| (error.subject.as_ref()).is_none_or(|whose| whose.rule.is_empty()));
        if has_errors || !before.kept.is_empty() {
            for good in before.parse(place).0 {
                let name = good.rule.name;
                if (is_wholly_broken || names.contains(&name))
                    && rules.iter().all(|loaded| loaded.rule.name != name)
                    && self.kept.len() < place.policy.max_rules_per_sink
                {
                    self.kept
                        .extend(serde_json::to_string(&good.resource.spec).ok());
                    names.insert(name.clone());
                }
                old_names.insert(name);
            }
        }
        for name in names {
            let is_new = !old_names.contains(&name);
            let added = before.added.get(&name).copied();
            if let Some(time) = added.or(is_new.then_some(self.arrived)) {
                self.added.insert(name, time);
            }
        }
    }
}

fn rule_names(spec: &str) -> BTreeSet<String> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct Lists {
        log_metric_rules: Vec<Box<RawValue>>,
        log_export_rules: Vec<Box<RawValue>>,
    }
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let lists: Lists = serde_json::from_str(spec).unwrap_or_default();
    let rules = lists.log_metric_rules.iter().chain(&lists.log_export_rules);
    let named = rules.filter_map(|rule| serde_json::from_str::<Named>(rule.get()).ok());
    named.map(|rule| rule.name).collect()
}

/// Why the newest version of a sink was not taken in. An earlier one stays.
#[derive(Clone, PartialEq)]
pub(super) struct Refused {
    pub uid: String,
    pub cause: String,
    pub mend: &'static str,
}

impl Refused {
    pub fn too_heavy(uid: &str, tenancy: &Tenancy) -> Self {
        let limit = tenancy.sink_bytes;
        Self {
            uid: uid.to_owned(),
            cause: format!("the namespace's sinks would take more than {limit} bytes of memory"),
            mend: "delete or shrink sinks and then edit this one, or raise --max-tenant-sinks-size",
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Namespace {
    pub sinks: BTreeMap<String, Arc<Sink>>,
    #[serde(skip)]
    pub refused: BTreeMap<String, Refused>,
    /// The table's, at the last change here.
    #[serde(skip)]
    pub revision: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SinkTable {
    pub namespaces: BTreeMap<String, Namespace>,
    /// Those that the list under way has not yet shown.
    #[serde(skip)]
    unlisted: BTreeSet<(String, String)>,
    #[serde(skip)]
    revision: u64,
}

impl Table for SinkTable {
    fn revision(&self) -> u64 {
        self.revision
    }
}

#[derive(Deserialize)]
struct Object<'a> {
    metadata: Metadata,
    #[serde(borrow)]
    spec: Option<&'a RawValue>,
    #[serde(borrow)]
    status: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Metadata {
    namespace: String,
    name: String,
    uid: String,
    creation_timestamp: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    rule_starts: BTreeMap<String, String>,
}

impl SinkTable {
    pub fn follow(&mut self, change: Change<'_>, tenancy: &Tenancy) {
        let bytes = match change {
            Change::ListBegan => return self.begin_list(),
            Change::ListEnded => return self.end_list(),
            Change::Failed(_) => return,
            Change::Present(bytes) | Change::Deleted(bytes) => bytes,
        };
        let Ok(object) = serde_json::from_slice::<Object<'_>>(bytes) else {
            return tracing::warn!("a sink is ignored, as its metadata cannot be read");
        };
        let metadata = object.metadata;
        if matches!(change, Change::Deleted(_)) {
            return self.remove(&metadata.namespace, &metadata.name);
        }
        let status = object.status.map_or("{}", RawValue::get);
        let status: Status = serde_json::from_str(status).unwrap_or_default();
        let written = Written {
            uid: metadata.uid,
            created: metadata.creation_timestamp.unwrap_or_default(),
            spec: object.spec.map_or("{}", RawValue::get).to_owned(),
            stamps: status.rule_starts,
            ..Written::default()
        };
        let (namespace, name) = (&metadata.namespace, &metadata.name);
        self.put(Origin::Kube, namespace, name, Ok(written), tenancy);
    }

    pub fn begin_list(&mut self) {
        self.unlisted.clear();
        for (namespace, held) in &self.namespaces {
            let names = held.sinks.keys().chain(held.refused.keys());
            self.unlisted
                .extend(names.map(|name| (namespace.clone(), name.clone())));
        }
    }

    pub fn end_list(&mut self) {
        for (namespace, name) in std::mem::take(&mut self.unlisted) {
            self.remove(&namespace, &name);
        }
    }

    pub fn put(
        &mut self,
        origin: Origin,
        namespace: &str,
        name: &str,
        written: Result<Written, Refused>,
        tenancy: &Tenancy,
    ) {
        if !is_name(namespace) || !is_name(name) {
            return tracing::warn!("a sink is ignored, as it has no valid name and namespace");
        }
        self.unlisted
            .remove(&(namespace.to_owned(), name.to_owned()));
        let held = self.namespaces.entry(namespace.to_owned()).or_default();
        let policy = tenancy.policy(namespace);
        let place = Place {
            origin,
            namespace,
            name,
            policy: &policy,
        };
        let has_changed = match written.and_then(|written| held.admit(written, &place, tenancy)) {
            Ok(has_changed) => held.refused.remove(name).is_some() || has_changed,
            Err(refused) => held.refuse(name, refused),
        };
        if has_changed {
            self.revision += 1;
            held.revision = self.revision;
        }
    }

    fn remove(&mut self, namespace: &str, name: &str) {
        let Some(held) = self.namespaces.get_mut(namespace) else {
            return;
        };
        held.sinks.remove(name);
        held.refused.remove(name);
        self.revision += 1;
        held.revision = self.revision;
        if held.sinks.is_empty() && held.refused.is_empty() {
            self.namespaces.remove(namespace);
        }
    }
}

impl Namespace {
    /// Returns whether anything changed.
    fn admit(
        &mut self,
        written: Written,
        place: &Place<'_>,
        tenancy: &Tenancy,
    ) -> Result<bool, Refused> {
        let before = self.sinks.get(place.name).map(Arc::as_ref);
        if before.is_some_and(|before| before.written == written) {
            return Ok(false);
        }
        let others = self.sinks.iter().filter(|(name, _)| *name != place.name);
        let taken: usize = others.map(|(_, sink)| sink.weight).sum();
        let room = tenancy.sink_bytes.saturating_sub(taken);
        let refused = Refused::too_heavy(&written.uid, tenancy);
        // Weighed first as it is, since taking it in may parse it.
        let is_light = weigh(written.spec.as_bytes()) <= room;
        let sink = is_light.then(|| Sink::new(written, before, place));
        let sink = sink.filter(|sink| sink.weight <= room).ok_or(refused)?;
        self.sinks.insert(place.name.to_owned(), Arc::new(sink));
        Ok(true)
    }

    fn refuse(&mut self, name: &str, refused: Refused) -> bool {
        let is_replaced = (self.sinks.get(name))
            .is_some_and(|sink| !refused.uid.is_empty() && sink.written.uid != refused.uid);
        if is_replaced {
            self.sinks.remove(name);
        }
        let is_news = self.refused.get(name) != Some(&refused) && self.refused.len() < MAX_REFUSED;
        if is_news {
            self.refused.insert(name.to_owned(), refused);
        }
        is_replaced || is_news
    }
}
