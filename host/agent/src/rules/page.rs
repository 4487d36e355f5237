//! One rule in the book: what is declared of it, what runs, and what is to be built.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use chrono::{DateTime, TimeDelta, Utc};
use pincer_spec::{LoadedRule, ModuleRef, Problem};

use super::build::{Built, Order, Recipe};
use super::health::Trouble;
use super::modules::Pinned;
use super::program::module_uses;
use super::slot::{Entry, Slot, Version};
use super::stored::{Definition, StoredRule};
use crate::shared::Shared;
use crate::{Held, Refusal, Terms};

const RETRY: Duration = Duration::from_secs(10);
/// A metric rule counts lines this much older than itself, to cover the time it took to arrive.
const METRIC_LOOKBACK: TimeDelta = TimeDelta::seconds(10);

pub(super) struct Page {
    pub stored: StoredRule,
    pub slot: Arc<Slot>,
    version: Option<Arc<Version>>,
    pub declared: Option<LoadedRule>,
    /// `None` until a declaration has been read.
    terms: Option<Terms>,
    /// When to build next. `None` once the outcome for the present definition is known.
    pub due: Option<Instant>,
    /// Tells a build of the present definition from one of an earlier.
    pub edition: u64,
    pub refusal: Option<Refusal>,
    secret_fault: Option<Refusal>,
}

impl Page {
    pub fn new(shared: &Shared, stored: StoredRule) -> Self {
        let slot = Slot::new(
            stored.id,
            stored.name.clone(),
            stored.is_export,
            &shared.sandbox,
        );
        Self {
            stored,
            slot,
            version: None,
            declared: None,
            terms: None,
            due: Some(Instant::now()),
            edition: 0,
            refusal: None,
            secret_fault: None,
        }
    }

    pub fn entry(&self) -> Entry {
        let version = self
            .version
            .clone()
            .filter(|version| self.stored.deleted.is_none() && !version.is_cancelled.load(Relaxed));
        let awaited = self.declared.as_ref().filter(|_| self.is_awaited());
        Entry {
            awaited: awaited.map(|loaded| Arc::new(loaded.rule.selector.clone())),
            slot: self.slot.clone(),
            version,
            sender: self.version.clone(),
            deleted: self.stored.deleted,
        }
    }

    fn is_awaited(&self) -> bool {
        self.declared.is_some() && self.version.is_none() && self.refusal.is_none()
    }

    pub fn held(&self) -> Held<'_> {
        let slot = &self.slot;
        let work = [&slot.lag_bytes, &slot.spool_bytes, &slot.set_aside_lines];
        Held {
            id: slot.id,
            namespace: &slot.name.namespace,
            is_busy: self.is_awaited()
                || slot.queue.len() > 0
                || work.iter().any(|count| count.load(Relaxed) > 0),
        }
    }

    /// Of its last good version.
    pub fn origin(&self) -> Option<&Path> {
        Some(Path::new(&self.stored.last_good.as_ref()?.origin))
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let faults = self.refusal.iter().chain(&self.secret_fault);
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
    pub fn declare(&mut self, declared: Option<LoadedRule>, terms: Terms, is_kept: bool) {
        if declared.is_some() {
            self.stored.deleted = None;
        } else if is_kept {
            self.slot
                .health
                .with(|condition| condition.is_refused = true);
        } else if self.stored.deleted.is_none() {
            tracing::info!(rule = %self.slot.name, "rule deleted");
            self.stored.deleted = Some(SystemTime::now());
        }
        // One tenant's edits must neither rebuild the others' rules nor void their builds.
        let [before, now] = [&self.declared, &declared]
            .map(|declared| declared.as_ref().map(|loaded| &loaded.rule));
        let is_edited = before != now;
        let has_same_store =
            (self.terms.as_ref()).is_some_and(|old| Arc::ptr_eq(&old.modules, &terms.modules));
        self.edition += u64::from(is_edited);
        if is_edited || !has_same_store {
            self.due = Some(Instant::now());
        }
        (self.declared, self.terms) = (declared, Some(terms));
    }

    pub fn order(&self, shared: &Shared) -> Option<Order> {
        let terms = self.terms.as_ref()?;
        // Building the last good version again gives it a Secret's newest values.
        let is_outdated = (self.version.as_ref()).is_none_or(|version| version.secret.is_some());
        let wants_version = is_outdated && (self.stored.deleted.is_none() || self.stored.is_export);
        let last_good = self.stored.last_good.as_ref().filter(|_| wants_version);
        let last_good = last_good.and_then(|good| {
            Some(Recipe {
                rule: good.revive(&shared.settings.policy, terms.is_admin)?,
                store: Arc::new(Pinned {
                    store: terms.modules.clone(),
                    digests: good.modules.clone(),
                }),
            })
        });
        let declared = self.declared.as_ref().map(|loaded| Recipe {
            rule: loaded.rule.clone(),
            store: terms.modules.clone(),
        });
        // An edit may widen a metric rule to logs whose history would show as a spike.
        let is_edit = self.version.is_some() && !self.stored.is_export;
        let since = if is_edit {
            Some(metric_start(Utc::now()))
        } else {
            self.stored.since
        };
        (declared.is_some() || last_good.is_some()).then(|| Order {
            slot: self.slot.clone(),
            edition: self.edition,
            declared,
            last_good,
            running: self.entry().version,
            since: since.filter(|_| !shared.settings.once),
        })
    }

    pub fn finish_build(&mut self, shared: &Shared, built: Built) {
        let is_new = built.version.as_ref().is_some_and(|new| {
            self.version
                .as_ref()
                .is_none_or(|old| !Arc::ptr_eq(old, new))
        });
        self.version = built.version.or(self.version.take());
        let health = &self.slot.health;
        match (&built.refusal, &self.declared) {
            (None, Some(loaded)) => {
                self.stored.last_good = definition(loaded, self.version.as_deref());
                if is_new {
                    health.accept_definition();
                }
                health.with(|condition| condition.is_refused = false);
            }
            (Some(refusal), _) if self.refusal.as_ref() != Some(refusal) => {
                shared.counters.count_invalid_rule(&self.slot.name);
                health.with(|condition| condition.is_refused = true);
                health.report(Trouble::Definition, self.describe(refusal));
                if self.version.is_some() {
                    tracing::warn!(rule = %self.slot.name, "the last good version keeps running");
                }
            }
            _ => {}
        }
        if let Some(fault) = &built.secret_fault
            && self.secret_fault.as_ref() != Some(fault)
        {
            health.report(Trouble::Definition, self.describe(fault));
        }
        (self.refusal, self.secret_fault) = (built.refusal, built.secret_fault);
        if (self.refusal.iter().chain(&self.secret_fault)).any(|fault| fault.is_transient) {
            self.due.get_or_insert(Instant::now() + RETRY);
        }
    }

    /// Removes what the state folder holds for it besides positions and segments.
    pub fn forget(&self, shared: &Shared) {
        if let Err(error) = shared.spool.set_aside().forget(self.slot.id) {
            tracing::warn!(rule = %self.slot.name, "cannot remove the lines that were set aside: {error}");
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

pub(super) fn metric_start(arrived: DateTime<Utc>) -> i64 {
    (arrived.checked_sub_signed(METRIC_LOOKBACK))
        .and_then(|start| start.timestamp_nanos_opt())
        .unwrap_or(i64::MAX)
}
