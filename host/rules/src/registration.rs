//! One rule in the registry: what is declared of it, what runs, and what is to be built.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use chrono::{DateTime, TimeDelta, Utc};
use pincer_spec::{LoadedRule, ModuleRef, Problem, Rule};

use crate::build::{Built, Order, Recipe};
use crate::feed::{HeldRule, Permissions};
use crate::handle::RuleHandle;
use crate::health::Trouble;
use crate::modules::{Pinned, Refusal};
use crate::plan::PlannedRule;
use crate::program::module_uses;
use crate::settings::RuleSettings;
use crate::shared::destination_ref;
use crate::stored::{Definition, StoredRule};
use crate::version::Version;

const RETRY: Duration = Duration::from_secs(10);
/// A metric rule counts lines this much older than itself, to cover the time it took to arrive.
const METRIC_LOOKBACK: TimeDelta = TimeDelta::seconds(10);

pub(crate) struct Registration {
    pub stored: StoredRule,
    pub handle: Arc<RuleHandle>,
    version: Option<Arc<Version>>,
    pub declared: Option<LoadedRule>,
    /// Deleted only because it has nothing left to do on this node, and soon to be forgotten.
    pub is_released: bool,
    /// `None` until a declaration has been read.
    permissions: Option<Permissions>,
    /// When to build next. `None` once the outcome for the present definition is known.
    pub due: Option<Instant>,
    /// Tells a build of the present definition from one of an earlier.
    pub revision: u64,
    pub refusal: Option<Refusal>,
    destination_fault: Option<Refusal>,
}

impl Registration {
    pub fn new(stored: StoredRule, handle: RuleHandle, now: Instant) -> Self {
        Self {
            stored,
            handle: Arc::new(handle),
            is_released: false,
            version: None,
            declared: None,
            permissions: None,
            due: Some(now),
            revision: 0,
            refusal: None,
            destination_fault: None,
        }
    }

    /// The version that reads logs. One that a deletion has cancelled never runs again.
    pub fn running(&self) -> Option<Arc<Version>> {
        let is_running = |version: &Arc<Version>| {
            self.stored.deleted.is_none() && !version.is_cancelled.load(Relaxed)
        };
        self.version.clone().filter(is_running)
    }

    /// When a deleted rule's spool is given up.
    pub fn expires(&self, settings: &RuleSettings) -> Option<SystemTime> {
        self.stored
            .deleted?
            .checked_add(settings.deleted_rule_retention)
    }

    pub fn planned(&self, settings: &RuleSettings) -> PlannedRule {
        let awaited = self.declared.as_ref().filter(|_| self.is_awaited());
        PlannedRule {
            awaited: awaited.map(|loaded| Arc::new(loaded.rule.selector.clone())),
            handle: self.handle.clone(),
            version: self.running(),
            sender: self.version.clone(),
            is_deleted: self.stored.deleted.is_some(),
            expires: self.expires(settings),
            is_released: self.is_released,
        }
    }

    fn is_awaited(&self) -> bool {
        self.declared.is_some() && self.running().is_none() && self.refusal.is_none()
    }

    pub fn held(&self) -> HeldRule<'_> {
        let RuleHandle {
            id,
            name,
            counts,
            spool,
            ..
        } = &*self.handle;
        let declared = self.declared.as_ref().map(|loaded| &loaded.rule);
        let running = self.running();
        let mut rules = declared
            .into_iter()
            .chain(running.as_ref().map(|it| &it.rule));
        HeldRule {
            needs_namespace_labels: rules.any(Rule::needs_namespace_labels),
            id: *id,
            namespace: &name.namespace,
            is_busy: self.is_awaited()
                || spool.bytes() > 0
                || [&counts.lag_bytes, &counts.set_aside_lines]
                    .iter()
                    .any(|count| count.load(Relaxed) > 0),
        }
    }

    /// Of its last good version.
    pub fn origin(&self) -> Option<&Path> {
        Some(Path::new(&self.stored.last_good.as_ref()?.origin))
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let faults = self.refusal.iter().chain(&self.destination_fault);
        faults.filter_map(|fault| self.place(fault))
    }

    fn place(&self, fault: &Refusal) -> Option<Problem> {
        let loaded = self.declared.as_ref()?;
        Some(loaded.problem(&fault.field, fault.cause.clone(), fault.mend.clone()))
    }

    fn describe(&self, fault: &Refusal) -> String {
        self.place(fault)
            .map_or_else(|| fault.to_string(), |problem| problem.to_string())
    }

    /// `is_kept` says that the rule's manifest is broken, so its absence is no deletion.
    pub fn declare(
        &mut self,
        declared: Option<LoadedRule>,
        permissions: Permissions,
        is_kept: bool,
        (now, wall): (Instant, SystemTime),
    ) {
        if declared.is_some() {
            (self.stored.deleted, self.is_released) = (None, false);
        } else if is_kept && !self.is_released {
            self.handle
                .health
                .with(|condition| condition.is_refused = true);
        } else if self.stored.deleted.is_none() {
            let news = if self.is_released {
                "unloaded, as it selects nothing on this node"
            } else {
                "deleted"
            };
            tracing::info!(rule = %self.handle.name, "rule {news}");
            self.stored.deleted = Some(wall);
        }
        // One tenant's edits must neither rebuild the others' rules nor void their builds.
        let [before, after] = [&self.declared, &declared]
            .map(|declared| declared.as_ref().map(|loaded| &loaded.rule));
        let is_edited = before != after;
        let has_same_store = (self.permissions.as_ref())
            .is_some_and(|old| Arc::ptr_eq(&old.modules, &permissions.modules));
        self.revision += u64::from(is_edited);
        if is_edited || !has_same_store {
            self.due = Some(now);
        }
        (self.declared, self.permissions) = (declared, Some(permissions));
    }

    pub fn order(&self, settings: &RuleSettings, wall: SystemTime) -> Option<Order> {
        let permissions = self.permissions.as_ref()?;
        // Building the last good version again gives it the newest of a Secret or a shared destination.
        let is_outdated = (self.version.as_ref()).is_none_or(|version| {
            version.watches.secret.is_some() || destination_ref(&version.rule).is_some()
        });
        let wants_version = is_outdated && (self.stored.deleted.is_none() || self.stored.is_export);
        let last_good = self.stored.last_good.as_ref().filter(|_| wants_version);
        let last_good = last_good.and_then(|good| {
            Some(Recipe {
                rule: good.revive(&settings.policy, permissions.is_admin)?,
                store: Arc::new(Pinned {
                    store: permissions.modules.clone(),
                    digests: good.modules.clone(),
                }),
            })
        });
        let declared = self.declared.as_ref().map(|loaded| Recipe {
            rule: loaded.rule.clone(),
            store: permissions.modules.clone(),
        });
        // An edit may widen a metric rule to logs whose history would show as a spike.
        let is_edit = self.version.is_some() && !self.stored.is_export;
        let since = if is_edit {
            Some(metric_start(wall.into()))
        } else {
            self.stored.since
        };
        let is_shared =
            (self.running()).is_some_and(|version| destination_ref(&version.rule).is_some());
        (declared.is_some() || last_good.is_some() || is_shared).then(|| Order {
            handle: self.handle.clone(),
            revision: self.revision,
            declared,
            last_good,
            running: self.running(),
            store: permissions.modules.clone(),
            since: since.filter(|_| !settings.once),
        })
    }

    pub fn finish_build(&mut self, built: Built, now: Instant) {
        let is_new = built.version.as_ref().is_some_and(|new| {
            self.version
                .as_ref()
                .is_none_or(|old| !Arc::ptr_eq(old, new))
        });
        self.version = built
            .version
            .or(self.version.take().filter(|_| !built.is_revoked));
        let health = &self.handle.health;
        match (&built.refusal, &self.declared) {
            (None, Some(loaded)) => {
                self.stored.last_good = definition(loaded, self.version.as_deref());
                if is_new {
                    health.accept_definition();
                }
                health.with(|condition| condition.is_refused = false);
            }
            (Some(refusal), _) if self.refusal.as_ref() != Some(refusal) => {
                self.handle.node.count_invalid_rule(&self.handle.name);
                health.with(|condition| condition.is_refused = true);
                health.report(Trouble::Definition, self.describe(refusal));
                if self.running().is_some() {
                    tracing::warn!(rule = %self.handle.name, "the last good version keeps running");
                }
            }
            _ => {}
        }
        if let Some(fault) = &built.destination_fault
            && self.destination_fault.as_ref() != Some(fault)
        {
            health.report(Trouble::Definition, self.describe(fault));
        }
        (self.refusal, self.destination_fault) = (built.refusal, built.destination_fault);
        if (self.refusal.iter().chain(&self.destination_fault)).any(|fault| fault.is_transient) {
            self.due.get_or_insert(now + RETRY);
        }
    }
}

fn definition(loaded: &LoadedRule, version: Option<&Version>) -> Option<Definition> {
    let mut modules = BTreeMap::new();
    for ((_, used), digest) in module_uses(&loaded.rule).zip(&version?.digests) {
        if let ModuleRef::Named(name) = &used.module {
            modules.insert(name.clone(), digest.clone());
        }
    }
    Some(Definition {
        origin: loaded.origin().to_string_lossy().into_owned(),
        is_admin: loaded.rule.sink.is_admin,
        sink: serde_json::to_value(&loaded.resource).ok()?,
        modules,
    })
}

/// Undoes [`metric_start`].
pub(crate) fn metric_arrival(start: i64) -> i64 {
    start.saturating_add(METRIC_LOOKBACK.num_nanoseconds().unwrap_or(0))
}

pub(crate) fn metric_start(arrived: DateTime<Utc>) -> i64 {
    (arrived.checked_sub_signed(METRIC_LOOKBACK))
        .and_then(|start| start.timestamp_nanos_opt())
        .unwrap_or(i64::MAX)
}
