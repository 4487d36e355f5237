//! Chooses the rules that this node needs, so that it builds no others.
//!
//! A rule is needed from the moment that a pod which it may select is named by the API server or
//! has a log folder. It stays needed while any pod that it has ever selected is there, since its
//! positions must outlast a change of labels, and while it has lines in hand. After a while
//! without either, it is released.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Bound::Included;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use pincer_agent::{Settings, destination_ref, rule_id};
use pincer_spec::{LoadedRule, Problem, Selector, SourceType, Subject};
use pincer_spool::RuleId;
use prometheus::IntGauge;

use super::health::ListHealth;
use super::listed::read_destination;
use super::pods::NodePods;
use super::saved::Saved;
use super::sinks::{Namespace, Origin, Place, SinkTable};
use super::supplies::{Depot, Supplies, Synced};

const MAX_SINK_PROBLEMS: usize = 10;
const MAX_TENANT_PROBLEMS: usize = 100;
/// Rules declared beyond a tenant's limit, for the agent to refuse by name.
const EXCESS_RULES: usize = 10;

/// Long enough for a late pod's labels to arrive, and then for its series to be scraped.
pub(super) fn linger(settings: &Settings) -> Duration {
    settings.label_wait.saturating_add(settings.series_linger)
}

/// What the agent has state for.
#[derive(Default)]
pub(super) struct Holdings {
    /// Whether each is busy.
    pub rules: HashMap<RuleId, bool>,
    pub namespaces: BTreeSet<String>,
    pub needs_namespace_labels: bool,
}

pub(super) struct Candidate {
    pub id: RuleId,
    pub loaded: LoadedRule,
    pub start: DateTime<Utc>,
}

struct Need {
    /// The UIDs of the pods that the rule has selected, and that are still there.
    pods: BTreeSet<String>,
    last_felt: Instant,
}

/// One namespace's sinks, parsed.
pub(super) struct Tenant {
    /// `None` when it has no sinks.
    revision: Option<u64>,
    candidates: Vec<Candidate>,
    needs: HashMap<RuleId, Need>,
    pub problems: Vec<Problem>,
    /// By the sink's name.
    pub uids: BTreeMap<String, String>,
    pub supplies: Arc<Supplies>,
    /// Whether any of its rules names a shared destination, or did. A deleted one may still deliver.
    has_shared: bool,
}

/// The demand for one origin's rules.
pub(super) struct Demand {
    pub origin: Origin,
    pub table: Saved<SinkTable>,
    health: Arc<ListHealth>,
    known_sinks: IntGauge,
    /// Until then, a rule that the table lacks may well exist.
    pub is_listed: bool,
    /// Only those that can have anything to do here.
    pub tenants: BTreeMap<String, Tenant>,
    cluster: String,
    linger: Duration,
    max_rules: usize,
}

impl Demand {
    pub fn new(
        origin: Origin,
        table: Saved<SinkTable>,
        health: Arc<ListHealth>,
        known_sinks: IntGauge,
        settings: &Settings,
    ) -> Self {
        Self {
            origin,
            table,
            health,
            known_sinks,
            is_listed: false,
            tenants: BTreeMap::new(),
            cluster: settings.cluster.clone(),
            linger: linger(settings),
            max_rules: settings.tenant_rules.saturating_add(EXCESS_RULES),
        }
    }

    /// Returns whether the declaration has changed. `resupplied` are the namespaces in which
    /// something that rules name has.
    pub fn refresh(
        &mut self,
        depot: &Arc<Depot>,
        pods: &NodePods,
        held: &Holdings,
        resupplied: &BTreeSet<String>,
        released: &mut HashSet<RuleId>,
    ) -> bool {
        // Asked before the table is read, so that half a list is never taken for a whole one.
        let is_listed = self.health.is_listed();
        let mut has_changed = std::mem::replace(&mut self.is_listed, is_listed) != is_listed;
        let present: BTreeSet<&String> = (pods.presence.keys())
            .chain(&depot.tenancy.admin_namespaces)
            .chain(&held.namespaces)
            .collect();
        let mut tenants = std::mem::take(&mut self.tenants);
        tenants.retain(|namespace, tenant| {
            let stays = present.contains(namespace);
            has_changed |= !stays && tenant.is_declared();
            stays
        });
        for (namespace, sinks) in self.changed_among(&present, &tenants) {
            let mut tenant = Tenant::read(self.origin, &namespace, sinks, depot);
            if let Some(before) = tenants.remove(&namespace) {
                has_changed |= before.is_declared();
                tenant.inherit(before, self.origin, depot);
            }
            has_changed |= tenant.is_declared();
            tenants.insert(namespace, tenant);
        }
        // Any tenant may use an administrator's destination, and with it its Secret.
        let is_shared = !resupplied.is_disjoint(&depot.tenancy.admin_namespaces);
        for (namespace, tenant) in &mut tenants {
            if resupplied.contains(namespace) || (is_shared && tenant.has_shared) {
                tenant.supplies = tenant.supplies.renewed();
                has_changed = true;
            }
            has_changed |= self.review(tenant, pods, held, released);
        }
        self.tenants = tenants;
        has_changed
    }

    fn changed_among(
        &self,
        namespaces: &BTreeSet<&String>,
        tenants: &BTreeMap<String, Tenant>,
    ) -> Vec<(String, Option<Namespace>)> {
        let table = self.table.shared();
        let table = table.lock();
        let counts = table.namespaces.values().map(|held| held.sinks.len());
        self.known_sinks.set(counts.sum::<usize>() as i64);
        let changed = |&namespace: &&String| {
            let sinks = table.namespaces.get(namespace);
            let read = tenants.get(namespace).map(|tenant| tenant.revision);
            (read != Some(sinks.map(|sinks| sinks.revision)))
                .then(|| (namespace.clone(), sinks.cloned()))
        };
        namespaces.iter().filter_map(changed).collect()
    }

    /// Returns whether a rule has come to be needed, or has ceased to be.
    fn review(
        &self,
        tenant: &mut Tenant,
        pods: &NodePods,
        held: &Holdings,
        released: &mut HashSet<RuleId>,
    ) -> bool {
        let (now, mut has_changed) = (Instant::now(), false);
        for Candidate { id, loaded, .. } in &tenant.candidates {
            let selector = &loaded.rule.selector;
            let namespaces = match selector.namespace() {
                Some(own) => pods
                    .presence
                    .range::<str, _>((Included(own), Included(own))),
                None => pods.presence.range::<str, _>(..),
            };
            let present = (namespaces.clone()).flat_map(|(namespace, pods)| {
                pods.iter().map(move |(uid, name)| [namespace, name, uid])
            });
            let mut selected = (present
                .clone()
                .filter(|&pod| self.may_select(selector, pods, pod)))
            .peekable();
            let reads_node = selector.node_files(&self.cluster).next().is_some()
                || selector.journal_units(&self.cluster).next().is_some();
            let is_held = held.rules.contains_key(id);
            if !tenant.needs.contains_key(id) {
                let is_wanted = reads_node || selected.peek().is_some();
                if !(is_held || (is_wanted && tenant.needs.len() < self.max_rules)) {
                    continue;
                }
                has_changed = true;
            }
            let need = tenant.needs.entry(*id).or_insert_with(|| Need {
                // A rule from before a restart may have positions in any of its namespaces' pods.
                pods: (present
                    .clone()
                    .filter(|_| is_held)
                    .map(|[.., uid]| uid.clone()))
                .collect(),
                last_felt: now,
            });
            need.pods
                .retain(|uid| namespaces.clone().any(|(_, pods)| pods.contains_key(uid)));
            for [.., uid] in selected {
                if !need.pods.contains(uid) {
                    need.pods.insert(uid.clone());
                }
            }
            if reads_node || !need.pods.is_empty() || held.rules.get(id) == Some(&true) {
                need.last_felt = now;
            } else if now.duration_since(need.last_felt) > self.linger {
                tenant.needs.remove(id);
                released.insert(*id);
                has_changed = true;
            }
        }
        has_changed
    }

    fn may_select(
        &self,
        selector: &Selector,
        pods: &NodePods,
        [namespace, name, uid]: [&String; 3],
    ) -> bool {
        let info = (pods.labels.as_ref()).and_then(|pods| pods.get(namespace, name, uid));
        let labels = info.map(|info| &info.labels);
        [SourceType::StdStream, SourceType::EmptyDir]
            .into_iter()
            .any(|kind| selector.may_select_pod(&self.cluster, namespace, name, labels, kind))
    }
}

impl Tenant {
    fn read(origin: Origin, namespace: &str, held: Option<Namespace>, depot: &Arc<Depot>) -> Self {
        let revision = held.as_ref().map(|held| held.revision);
        let Namespace { sinks, refused, .. } = held.unwrap_or_default();
        let policy = depot.tenancy.policy(namespace);
        let (mut candidates, mut problems, mut uids) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (name, refused) in refused {
            problems.push(Problem {
                file: Some(origin.path(namespace, &name)),
                subject: Some(Box::new(Subject {
                    namespace: namespace.to_owned(),
                    sink: name.clone(),
                    rule: String::new(),
                })),
                ..Problem::error("spec", refused.cause, refused.mend)
            });
            uids.insert(name, refused.uid);
        }
        for (name, sink) in &sinks {
            let (rules, found) = sink.parse(&Place {
                origin,
                namespace,
                name,
                policy: &policy,
            });
            candidates.extend(rules.into_iter().map(|loaded| Candidate {
                id: rule_id(&loaded.rule),
                start: sink.start(&loaded),
                loaded,
            }));
            problems.extend(found.into_iter().take(MAX_SINK_PROBLEMS));
            problems.truncate(MAX_TENANT_PROBLEMS);
            uids.insert(name.clone(), sink.written.uid.clone());
        }
        let modules = sinks.values().flat_map(|sink| &sink.written.modules);
        let mut synced = Synced {
            modules: modules.cloned().collect(),
            ..Synced::default()
        };
        for sent in sinks.values().flat_map(|sink| &sink.written.destinations) {
            let reference = &sent.reference;
            if depot
                .tenancy
                .admin_namespaces
                .contains(&reference.namespace)
                && !synced.destinations.contains_key(reference)
            {
                let shared = read_destination(
                    &reference.namespace,
                    &reference.name,
                    &sent.spec.to_string(),
                );
                synced
                    .destinations
                    .extend(shared.map(|it| (reference.clone(), it)));
            }
        }
        Self {
            has_shared: candidates
                .iter()
                .any(|it| destination_ref(&it.loaded.rule).is_some()),
            revision,
            candidates,
            needs: HashMap::new(),
            problems,
            uids,
            supplies: Supplies::new(depot.clone(), origin, synced),
        }
    }

    fn inherit(&mut self, before: Self, origin: Origin, depot: &Arc<Depot>) {
        let ids: HashSet<_> = self.candidates.iter().map(|rule| rule.id).collect();
        self.needs = before.needs;
        self.needs.retain(|id, _| ids.contains(id));
        self.has_shared |= before.has_shared;
        // The operator sends only those that are named, and a deleted rule must still deliver.
        let named: HashSet<_> = self
            .candidates
            .iter()
            .filter_map(|it| destination_ref(&it.loaded.rule))
            .collect();
        let mut synced = self.supplies.synced.clone();
        for (reference, shared) in &before.supplies.synced.destinations {
            if !named.contains(reference) {
                (synced.destinations.entry(reference.clone())).or_insert_with(|| shared.clone());
            }
        }
        self.supplies = match synced == before.supplies.synced {
            true => before.supplies,
            false => Supplies::new(depot.clone(), origin, synced),
        };
    }

    fn is_declared(&self) -> bool {
        !self.needs.is_empty() || !self.problems.is_empty()
    }

    pub fn needed(&self) -> impl Iterator<Item = &Candidate> {
        (self.candidates.iter()).filter(|rule| self.needs.contains_key(&rule.id))
    }
}
