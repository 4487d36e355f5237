//! Declares to the agent what its files and its clusters ask of this node.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use pincer_agent::{Declaration, Feed, FileFeed, HeldRule, Permissions, destination_ref};
use pincer_spec::Pods;
use pincer_spool::RuleId;
use prometheus::Registry;
use tokio::task::JoinSet;

use super::addresses::ApiAddresses;
use super::demand::{Demand, Holdings};
use super::events::{Directory, Objects};
use super::health::ListHealth;
use super::listed::Namespaces;
use super::modules::ModuleTable;
use super::pods::NodePods;
use super::saved::Saved;
use super::sinks::Origin;
use super::supplies::Depot;

/// For changes to sinks that have nothing to do on this node.
const SAVE_PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Parts {
    pub files: FileFeed,
    pub demands: Vec<Demand>,
    pub pods: NodePods,
    pub modules: Option<Saved<ModuleTable>>,
    pub addresses: Saved<ApiAddresses>,
    pub depot: Arc<Depot>,
    pub is_once: bool,
    pub lists: Vec<Arc<ListHealth>>,
    pub registry: Registry,
    /// Aborted on drop.
    pub _tasks: JoinSet<()>,
}

/// Made by [`start`](super::start).
pub struct ClusterFeed {
    parts: Parts,
    /// The files' last declaration. Its rules come first, and so win over any with the same id.
    from_files: Declaration,
    held: Holdings,
    /// Watched while a rule needs their labels.
    namespaces: Option<Arc<Namespaces>>,
    starts: HashMap<RuleId, DateTime<Utc>>,
    released: HashSet<RuleId>,
    directory: Directory,
}

impl ClusterFeed {
    pub(super) fn new(parts: Parts) -> Self {
        Self {
            parts,
            from_files: Declaration::default(),
            namespaces: None,
            held: Holdings::default(),
            starts: HashMap::new(),
            released: HashSet::new(),
            directory: Directory::default(),
        }
    }

    pub(super) fn directory(&self) -> Directory {
        self.directory.clone()
    }

    fn declare(&mut self) -> Declaration {
        let mut all = Declaration {
            rules: self.from_files.rules.clone(),
            modules: self.from_files.modules.clone(),
            destinations: Vec::new(),
            broken: self.from_files.broken.clone(),
            problems: self.from_files.problems.clone(),
        };
        let mut directory = Objects::default();
        self.starts.clear();
        for demand in &self.parts.demands {
            if !demand.is_listed {
                all.broken.insert(demand.origin.root().to_owned());
            }
            for (namespace, tenant) in &demand.tenants {
                // A sink that both origins have runs once.
                for rule in tenant.needed() {
                    if self.starts.insert(rule.id, rule.start).is_none() {
                        all.rules.push(rule.loaded.clone());
                    }
                }
                all.problems.extend(tenant.problems.iter().cloned());
                if demand.origin == Origin::Kube {
                    let sinks = tenant.uids.clone().into_iter();
                    directory
                        .sinks
                        .extend(sinks.map(|(name, uid)| ((namespace.clone(), name), uid)));
                }
            }
        }
        self.released.retain(|id| !self.starts.contains_key(id));
        // Status goes by names, and a tenant must not be told of another origin's rule.
        for loaded in &all.rules {
            let sink = &loaded.rule.sink;
            if !loaded.origin().starts_with(Origin::Kube.root()) {
                directory
                    .sinks
                    .remove(&(sink.namespace.clone(), sink.name.clone()));
            } else if let Some(reference) = destination_ref(&loaded.rule) {
                let rule = [&sink.namespace, &sink.name, &loaded.rule.name].map(String::clone);
                directory.destinations.insert(rule, reference.clone());
            }
        }
        *self.directory.lock() = directory;
        all
    }

    /// `is_urgent` when the rules in force change, so that a restart does not go back to older ones.
    fn save(&mut self, is_urgent: bool) {
        let parts = &mut self.parts;
        for demand in &mut parts.demands {
            (demand.table).save(if is_urgent {
                Duration::ZERO
            } else {
                SAVE_PATIENCE
            });
        }
        if let Some(modules) = &mut parts.modules {
            let is_present = |namespace: &str| {
                (parts.demands.iter()).any(|demand| demand.tenants.contains_key(namespace))
            };
            modules.shared().lock().keep_namespaces(is_present);
            modules.save(Duration::ZERO);
        }
        parts.pods.save();
        parts.addresses.save(Duration::ZERO);
    }
}

impl Feed for ClusterFeed {
    fn note_held(&mut self, held: &[HeldRule<'_>]) {
        let namespaces: HashSet<&str> = held.iter().map(|rule| rule.namespace).collect();
        self.held = Holdings {
            rules: held.iter().map(|rule| (rule.id, rule.is_busy)).collect(),
            namespaces: namespaces.into_iter().map(str::to_owned).collect(),
            needs_namespace_labels: held.iter().any(|rule| rule.needs_namespace_labels),
        };
    }

    fn pods(&mut self) -> Option<Arc<Pods>> {
        let Parts {
            files,
            pods,
            depot,
            is_once,
            ..
        } = &mut self.parts;
        let mut news = pods.refresh().or_else(|| files.pods());
        self.namespaces = (self.held.needs_namespace_labels.then(|| depot.namespaces())).flatten();
        if let Some(listed) = &self.namespaces
            && let Some(known) = news.as_ref().or(pods.labels.as_ref())
        {
            if *is_once {
                // A single run must wait for them. If they cannot be had, the log says why.
                let _ = listed.get("");
            }
            let with_labels = |name: &String| Some((name.clone(), listed.peek(name)?));
            let namespaces = pods.presence.keys().filter_map(with_labels).collect();
            if known.namespaces != namespaces {
                let mut known = Pods::clone(known);
                known.namespaces = namespaces;
                news = Some(Arc::new(known));
            }
        }
        pods.labels = Some(news.clone()?);
        news
    }

    fn rules(&mut self) -> Option<Declaration> {
        let parts = &mut self.parts;
        parts.lists.iter().for_each(|health| health.update_age());
        // The files answer the first call, even when there are none.
        let mut has_changed = false;
        if let Some(declaration) = parts.files.rules() {
            (self.from_files, has_changed) = (declaration, true);
        }
        let resupplied = parts.depot.changes.take();
        self.released.clear();
        for demand in &mut parts.demands {
            let (depot, pods) = (&parts.depot, &parts.pods);
            has_changed |= demand.refresh(depot, pods, &self.held, &resupplied, &mut self.released);
        }
        self.save(has_changed);
        has_changed.then(|| self.declare())
    }

    fn metrics(&self) -> Option<Registry> {
        Some(self.parts.registry.clone())
    }

    fn is_released(&self, rule: RuleId) -> bool {
        self.released.contains(&rule)
    }

    fn start(&self, rule: RuleId) -> Option<DateTime<Utc>> {
        self.starts.get(&rule).copied()
    }

    fn permissions(&self, origin: &Path, namespace: &str) -> Option<Permissions> {
        let mut demands = self.parts.demands.iter();
        let demand = demands.find(|demand| origin.starts_with(demand.origin.root()))?;
        Some(Permissions {
            is_admin: self.parts.depot.tenancy.policy(namespace).is_admin,
            modules: demand.tenants.get(namespace)?.supplies.clone(),
        })
    }
}
