//! Keeps the running rules in step with the declared ones.
//!
//! A new definition is built beside the running version, and replaces it only once it works.
//! Tenants take turns on a few threads, some of which never wait for a module.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use pincer_spec::{LoadedRule, Pods, Problem, Rule};
use pincer_spool::{RuleId, Spool};

use crate::build::{Builder, Order, Report};
use crate::feed::{Declaration, Feed, Permissions};
use crate::handle::{RuleHandle, rule_id};
use crate::metrics::{NodeCounters, RateLimit, RuleName};
use crate::plan::{Plan, Plans};
use crate::registration::{Registration, metric_start};
use crate::settings::RuleSettings;
use crate::stored::{NUMBERS_KEY, Numbers, StoredRule};

const POLL: Duration = Duration::from_millis(400);
/// Threads for rules with modules, which mostly wait, and for those without.
pub const MODULE_BUILDERS: usize = 6;
const PLAIN_BUILDERS: usize = 2;

pub struct Registry {
    settings: RuleSettings,
    builder: Arc<Builder>,
    spool: Arc<Spool>,
    counters: Arc<NodeCounters>,
    plans: Arc<Plans>,
    feed: Box<dyn Feed>,
    rules: BTreeMap<RuleId, Registration>,
    numbers: Numbers,
    pods: Option<Arc<Pods>>,
    problems: Vec<Problem>,
    /// Tenants whose orders wait for a thread, in turn.
    queued: VecDeque<(String, Vec<Order>)>,
    /// Tenants that have a thread, and whether it builds rules with modules.
    building: HashMap<String, bool>,
    reports: (Sender<Report>, Receiver<Report>),
    is_plan_stale: bool,
    /// What the state folder holds.
    saved: Vec<StoredRule>,
    is_save_due: bool,
    complaints: RateLimit,
}

impl Registry {
    pub fn new(
        settings: RuleSettings,
        builder: Builder,
        spool: Arc<Spool>,
        counters: Arc<NodeCounters>,
        plans: Arc<Plans>,
        feed: Box<dyn Feed>,
    ) -> Self {
        Self {
            settings,
            builder: Arc::new(builder),
            spool,
            counters,
            plans,
            feed,
            rules: BTreeMap::new(),
            numbers: Numbers::default(),
            pods: None,
            problems: Vec::new(),
            queued: VecDeque::new(),
            building: HashMap::new(),
            reports: mpsc::channel(),
            is_plan_stale: true,
            saved: Vec::new(),
            is_save_due: false,
            complaints: RateLimit::default(),
        }
    }

    /// Takes what the state folder holds, and the feed's first declaration. `in_use` are the rules
    /// that have positions or segments. One that is neither stored nor declared counts as just deleted.
    pub fn restore(&mut self, saved: Vec<StoredRule>, numbers: Numbers, in_use: HashSet<RuleId>) {
        self.numbers = numbers;
        self.register(saved.clone());
        self.saved = saved;
        self.read_feed();
        let unknown = in_use.into_iter().filter(|id| !self.rules.contains_key(id));
        let unknown = unknown.map(|id| StoredRule {
            id,
            name: RuleName {
                rule: id.to_string(),
                ..RuleName::default()
            },
            is_export: true,
            since: None,
            deleted: Some(self.builder.clock.wall()),
            last_good: None,
        });
        self.register(unknown.collect());
    }

    /// Builds what is due and publishes the plan, waiting until `deadline` at most for the builds.
    pub fn settle(&mut self, deadline: Option<Instant>) {
        self.start_builds();
        while !self.building.is_empty() {
            let wait = deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            let Ok(report) = self.reports.1.recv_timeout(wait) else {
                break;
            };
            self.finish_builds(report);
            self.start_builds();
        }
        self.publish();
    }

    /// Takes in what has changed, which [`Self::settle`] then puts in force.
    pub fn update(&mut self) {
        self.read_feed();
        self.forget_finished();
    }

    pub fn follow(mut self, is_stopping: impl Fn() -> bool) {
        while !is_stopping() {
            if self.building.is_empty() {
                std::thread::sleep(POLL);
            }
            self.update();
            self.settle(Some(Instant::now() + POLL));
        }
    }

    /// How many manifests and rules are in error.
    pub fn errors(&self) -> usize {
        let refused = self
            .rules
            .values()
            .filter(|rule| rule.declared.is_some() && rule.refusal.is_some());
        self.problems
            .iter()
            .filter(|problem| problem.is_error())
            .count()
            + refused.count()
    }

    fn register(&mut self, mut new: Vec<StoredRule>) {
        // A tenant's rules then get consecutive numbers, which positions store as one range.
        new.sort_by(|a, b| a.name.cmp(&b.name));
        for stored in new {
            let (id, name) = (stored.id, stored.name.clone());
            let account = self
                .builder
                .sandbox
                .account(&name.namespace, &name.to_string());
            let (number, usage) = (self.numbers.of(id), self.spool.usage(id));
            let handle = RuleHandle::new(
                (id, number),
                name,
                stored.is_export,
                account,
                usage,
                self.counters.clone(),
            );
            let now = self.builder.clock.now();
            self.rules
                .insert(stored.id, Registration::new(stored, handle, now));
        }
    }

    fn read_feed(&mut self) {
        self.read_pods();
        if let Some(declaration) = self.feed.rules() {
            self.declare(declaration);
            // The new rules may need more to be known of pods, from their first lines on.
            self.read_pods();
        }
    }

    fn read_pods(&mut self) {
        let held = self.rules.values().filter(|rule| !rule.is_released);
        self.feed
            .note_held(&held.map(Registration::held).collect::<Vec<_>>());
        if let Some(pods) = self.feed.pods() {
            self.pods = Some(pods);
            self.is_plan_stale = true;
        }
    }

    fn declare(&mut self, declaration: Declaration) {
        let Declaration {
            rules,
            modules,
            broken,
            mut problems,
            ..
        } = declaration;
        let (now, wall) = (self.builder.clock.now(), self.builder.clock.wall());
        for (&id, rule) in &mut self.rules {
            rule.is_released |= self.feed.is_released(id);
        }
        let mut declared = self.admit(rules, &mut problems);
        let live = self
            .rules
            .values()
            .filter(|rule| rule.stored.deleted.is_none() && !rule.is_released);
        let known_sinks: HashSet<_> = live
            .map(|rule| (&rule.stored.name.namespace, &rule.stored.name.sink))
            .collect();
        let new = declared
            .iter()
            .filter(|(id, _)| !self.rules.contains_key(id));
        let new = new.map(|(&id, LoadedRule { rule, .. })| {
            let is_sink_known = known_sinks.contains(&(&rule.sink.namespace, &rule.sink.name));
            StoredRule {
                id,
                name: RuleName::of(rule),
                is_export: rule.export.is_some(),
                since: first_start(
                    rule,
                    self.feed.start(id),
                    is_sink_known,
                    self.settings.once,
                    wall.into(),
                ),
                deleted: None,
                last_good: None,
            }
        });
        self.register(new.collect());

        for (id, rule) in &mut self.rules {
            let last_good = rule.stored.last_good.as_ref();
            let is_kept =
                last_good.is_some_and(|good| broken.iter().any(|path| good.is_from(path)));
            let declared = declared.remove(id);
            let origin = declared.as_ref().map(LoadedRule::origin).or(rule.origin());
            let permissions = origin
                .and_then(|origin| self.feed.permissions(origin, &rule.stored.name.namespace))
                .unwrap_or_else(|| Permissions {
                    is_admin: true,
                    modules: modules.clone(),
                });
            rule.declare(declared, permissions, is_kept, (now, wall));
        }
        for problem in problems
            .iter()
            .filter(|problem| !self.problems.contains(problem))
        {
            if problem.is_error() {
                self.counters.count_invalid(problem);
                tracing::error!("{problem}");
            } else {
                tracing::warn!("{problem}");
            }
        }
        self.problems = problems;
        (self.is_plan_stale, self.is_save_due) = (true, true);
    }

    /// Holds each tenant to its number of rules. Those that already run come first.
    fn admit(
        &self,
        rules: Vec<LoadedRule>,
        problems: &mut Vec<Problem>,
    ) -> BTreeMap<RuleId, LoadedRule> {
        let limit = self.settings.tenant_rules;
        let mut rules: Vec<_> = rules
            .into_iter()
            .map(|loaded| (rule_id(&loaded.rule), loaded))
            .collect();
        rules.sort_by_key(|(id, _)| {
            self.rules
                .get(id)
                .is_none_or(|known| known.stored.deleted.is_some())
        });
        let mut counts = HashMap::<String, usize>::new();
        rules.retain(|(_, loaded)| {
            let count = counts
                .entry(loaded.rule.sink.namespace.clone())
                .or_default();
            *count += 1;
            if *count > limit {
                let cause = format!("the namespace already has {limit} rules on this node");
                problems.push(loaded.problem(
                    "name",
                    cause,
                    "merge or delete rules, or raise --max-tenant-rules".into(),
                ));
            }
            *count <= limit
        });
        rules.into_iter().collect()
    }

    fn start_builds(&mut self) {
        let (now, wall) = (self.builder.clock.now(), self.builder.clock.wall());
        let mut orders = BTreeMap::<String, Vec<Order>>::new();
        for rule in self
            .rules
            .values_mut()
            .filter(|rule| rule.due.is_some_and(|due| due <= now))
        {
            let tenant = &rule.stored.name.namespace;
            if !self.building.contains_key(tenant) {
                rule.due = None;
                orders
                    .entry(tenant.clone())
                    .or_default()
                    .extend(rule.order(&self.settings, wall));
            }
        }
        for (tenant, queued) in &mut self.queued {
            // A newer order for a rule replaces the older.
            let new = orders.remove(tenant).unwrap_or_default();
            queued.retain(|old| new.iter().all(|new| new.handle.id != old.handle.id));
            queued.extend(new);
        }
        self.queued.extend(orders);

        for (tenant, mut orders) in std::mem::take(&mut self.queued) {
            orders.sort_by_cached_key(|order| !order.uses_modules());
            let Some(uses_modules) = orders.last().map(Order::uses_modules) else {
                continue;
            };
            let threads = self
                .building
                .values()
                .filter(|&&other| other == uses_modules)
                .count();
            if threads
                >= if uses_modules {
                    MODULE_BUILDERS
                } else {
                    PLAIN_BUILDERS
                }
            {
                self.queued.push_back((tenant, orders));
                continue;
            }
            let ids: Vec<_> = orders.iter().map(|order| order.handle.id).collect();
            match self
                .builder
                .spawn(tenant.clone(), orders, self.reports.0.clone())
            {
                Ok(()) => drop(self.building.insert(tenant, uses_modules)),
                Err(error) => {
                    if self.complaints.allows() {
                        tracing::error!(
                            "cannot start a thread to build rules: {error}; raise the agent's process limit"
                        );
                    }
                    let unbuilt = self.rules.iter_mut().filter(|(id, _)| ids.contains(id));
                    unbuilt.for_each(|(_, rule)| rule.due = Some(now + POLL));
                }
            }
        }
    }

    fn finish_builds(
        &mut self,
        Report {
            tenant,
            built,
            rest,
        }: Report,
    ) {
        self.building.remove(&tenant);
        self.queued.push_back((tenant, rest));
        for built in built {
            if let Some(rule) = self.rules.get_mut(&built.handle.id)
                && Arc::ptr_eq(&rule.handle, &built.handle)
                && rule.revision == built.revision
            {
                rule.finish_build(built, self.builder.clock.now());
                (self.is_plan_stale, self.is_save_due) = (true, true);
            }
        }
    }

    /// A rule stays for as long as it has anything in the spool, or a cursor could add to it.
    fn forget_finished(&mut self) {
        let wall = self.builder.clock.wall();
        let finished = self.rules.extract_if(.., |_, rule| {
            (rule.is_released
                || rule
                    .expires(&self.settings)
                    .is_some_and(|expiry| expiry <= wall))
                && rule.handle.counts.active_cursors.load(SeqCst) == 0
                && rule.handle.spool.segments() == 0
        });
        for (id, rule) in finished {
            if let Err(error) = self.spool.set_aside().forget(id) {
                tracing::warn!(rule = %rule.handle.name, "cannot remove the lines that were set aside: {error}");
            }
            (self.is_plan_stale, self.is_save_due) = (true, true);
        }
    }

    fn publish(&mut self) {
        if self.is_save_due {
            self.numbers.ids.retain(|id, _| self.rules.contains_key(id));
            self.spool
                .stage(NUMBERS_KEY, Some(self.numbers.clone()), Vec::new());
            let stored = self.rules.values().map(|rule| &rule.stored);
            let outcome = match stored.clone().eq(&self.saved) {
                true => Ok(()),
                false => {
                    let stored = stored.cloned().collect();
                    self.spool
                        .store_rules(&stored)
                        .map(|()| self.saved = stored)
                }
            };
            match outcome {
                Ok(()) => self.is_save_due = false,
                Err(error) if self.complaints.allows() => tracing::error!(
                    "cannot save the rules in the state folder, and will try again: {error}"
                ),
                Err(_) => {}
            }
        }
        if std::mem::take(&mut self.is_plan_stale) {
            self.swap_plan();
        }
    }

    /// A line that is written once a rule shows as loaded or deleted never meets its old version.
    fn swap_plan(&self) {
        let before = self.plans.current();
        let mut plan: Plan = before.followed_by(
            self.rules.values().map(|rule| rule.planned(&self.settings)),
            &self.builder.cluster,
        );
        plan.pods.clone_from(&self.pods);
        let refusals = self.rules.values().flat_map(Registration::problems);
        plan.problems = self.problems.iter().cloned().chain(refusals).collect();
        for rule in before.rules() {
            if let Some(old) = rule
                .version
                .as_ref()
                .filter(|old| !plan.runs(rule.handle.id, old))
            {
                old.is_cancelled.store(true, Relaxed);
            }
        }
        self.plans.publish(plan);
        for (&id, rule) in &self.rules {
            let is_declared = rule.declared.is_some() && rule.refusal.is_none();
            if is_declared && rule.running().is_some_and(|new| !before.runs(id, &new)) {
                tracing::info!(rule = %rule.handle.name, "rule loaded");
            }
        }
    }
}

/// `given` is what [`Feed::start`] says.
fn first_start(
    rule: &Rule,
    given: Option<DateTime<Utc>>,
    is_sink_known: bool,
    is_once: bool,
    now: DateTime<Utc>,
) -> Option<i64> {
    let start = match &rule.export {
        None => return Some(metric_start(given.unwrap_or(now))),
        Some(_) if is_once => None,
        Some(_) if is_sink_known => given.or(Some(now)),
        Some(_) => given.or(rule.sink.created),
    };
    start?.timestamp_nanos_opt()
}
