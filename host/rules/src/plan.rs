//! The rules and pods in force.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use pincer_spec::{Pods, Problem, Selection, Selector, Source};
use pincer_spool::RuleId;

use crate::handle::RuleHandle;
use crate::version::Version;

#[derive(Clone)]
pub struct PlannedRule {
    pub handle: Arc<RuleHandle>,
    /// What reads logs. `None` for a deleted rule, and for one that has no good version yet.
    pub version: Option<Arc<Version>>,
    /// What delivers the spool. A deleted rule keeps it.
    pub sender: Option<Arc<Version>>,
    pub is_deleted: bool,
    /// When a deleted rule's spool is given up.
    pub expires: Option<SystemTime>,
    /// Deleted only on this node, which is not worth showing.
    pub is_released: bool,
    /// Set while its first version is being built. The logs that it selects are kept for it.
    pub awaited: Option<Arc<Selector>>,
}

impl PlannedRule {
    pub fn awaits(&self, source: &Source) -> bool {
        (self.awaited.as_ref())
            .is_some_and(|selector| selector.selects(source, false) != Selection::No)
    }

    fn selector(&self) -> Option<&Selector> {
        let running = self.version.as_ref().map(|version| &version.rule.selector);
        running.or(self.awaited.as_deref())
    }

    fn reads_like(&self, other: &Self) -> bool {
        let version = |rule: &Self| rule.version.as_ref().map(Arc::as_ptr);
        Arc::ptr_eq(&self.handle, &other.handle)
            && version(self) == version(other)
            && self.awaited == other.awaited
    }
}

/// It is replaced whole, never changed.
#[derive(Default)]
pub struct Plan {
    /// By number.
    rules: BTreeMap<u32, PlannedRule>,
    numbers: HashMap<RuleId, u32>,
    /// The rules that may read each namespace; the node's own logs have an empty one. A list that
    /// is the same as in the last plan is the same `Arc`, so that its folders need do nothing.
    readers: HashMap<String, Arc<[PlannedRule]>>,
    /// Those of any namespace that `readers` lacks.
    cluster_wide: Arc<[PlannedRule]>,
    /// `None` when the agent has no way to learn of pods, so that none is waited for.
    pub pods: Option<Arc<Pods>>,
    pub problems: Vec<Problem>,
}

impl Plan {
    pub fn followed_by(&self, rules: impl Iterator<Item = PlannedRule>, cluster: &str) -> Self {
        let rules: BTreeMap<_, _> = rules.map(|rule| (rule.handle.number, rule)).collect();
        let mut lists = HashMap::<&str, Vec<PlannedRule>>::from([("", Vec::new())]);
        let mut cluster_wide = Vec::new();
        for rule in rules.values() {
            let Some(selector) = rule.selector() else {
                continue;
            };
            let reads_node = selector
                .node_files(cluster)
                .chain(selector.journal_units(cluster))
                .next()
                .is_some();
            let named = selector.namespace().into_iter();
            for namespace in named.chain(reads_node.then_some("")) {
                (lists
                    .entry(namespace)
                    .or_insert_with(|| cluster_wide.clone()))
                .push(rule.clone());
            }
            if selector.is_cluster_wide() {
                let of_pods = lists
                    .iter_mut()
                    .filter(|(namespace, _)| !namespace.is_empty());
                (of_pods.map(|(_, list)| list).chain([&mut cluster_wide]))
                    .for_each(|list| list.push(rule.clone()));
            }
        }
        let reuse = |old: &Arc<[PlannedRule]>, new: Vec<PlannedRule>| {
            let is_same = old.len() == new.len()
                && old.iter().zip(&new).all(|(old, new)| old.reads_like(new));
            if is_same { old.clone() } else { new.into() }
        };
        let readers = (lists.into_iter())
            .map(|(name, new)| (name.to_owned(), reuse(self.readers(name), new)));
        Self {
            numbers: rules
                .values()
                .map(|rule| (rule.handle.id, rule.handle.number))
                .collect(),
            readers: readers.collect(),
            cluster_wide: reuse(&self.cluster_wide, cluster_wide),
            rules,
            pods: self.pods.clone(),
            problems: Vec::new(),
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &PlannedRule> + Clone {
        self.rules.values()
    }

    pub fn versions(&self) -> impl Iterator<Item = &Arc<Version>> {
        self.rules().filter_map(|rule| rule.version.as_ref())
    }

    pub fn rule(&self, id: RuleId) -> Option<&PlannedRule> {
        self.rules.get(self.numbers.get(&id)?)
    }

    pub fn numbered(&self, first: u32, last: u32) -> impl Iterator<Item = &PlannedRule> {
        self.rules
            .range(first..=last.max(first))
            .map(|(_, rule)| rule)
    }

    /// By number.
    pub fn readers(&self, namespace: &str) -> &Arc<[PlannedRule]> {
        self.readers.get(namespace).unwrap_or(&self.cluster_wide)
    }

    pub fn runs(&self, id: RuleId, version: &Arc<Version>) -> bool {
        let running = self.rule(id).and_then(|rule| rule.version.as_ref());
        running.is_some_and(|running| Arc::ptr_eq(running, version))
    }
}

/// The newest plan, and who is told of the next.
#[derive(Default)]
pub struct Plans {
    current: Mutex<Arc<Plan>>,
    listeners: Mutex<Vec<Box<dyn Fn() + Send>>>,
}

impl Plans {
    pub fn current(&self) -> Arc<Plan> {
        self.current.lock().clone()
    }

    pub fn publish(&self, plan: Plan) {
        *self.current.lock() = Arc::new(plan);
        self.notify();
    }

    pub fn listen(&self, listener: impl Fn() + Send + 'static) {
        self.listeners.lock().push(Box::new(listener));
    }

    /// Makes each listener look again, as at a shutdown.
    pub fn notify(&self) {
        self.listeners.lock().iter().for_each(|listener| listener());
    }
}
