//! One folder of logs: when to look at it, and what the spool keeps for it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pincer_rules::{Describe, Plan, PlannedRule, next_tick};
use pincer_spec::Source;
use pincer_spool::Written;
use pincer_tail::{Folder, Place};

use super::context::{Environment, Turn};
use super::identity::Identity;
use super::jobs::Job;
use super::output::LogKey;
use super::progress::Progress;
use super::source::FollowedSource;
use crate::discovery::{Kind, Listing};
use crate::notices::Notices;
use crate::watches::{Activity, Notifier, Subscription};

/// How long, in all, a finishing agent lets rotations in a folder play out.
const PATIENCE: Duration = Duration::from_secs(8);
/// A finishing agent still visits the folders that it has read, since a rule that runs out of room
/// in another may need its open segments sealed.
const FINISHING_TURN: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A volume that waits for its turn to unpack must not spin.
const UNPACKING_PAUSE: Duration = Duration::from_millis(20);
/// A pod that is older when its volume is first followed had no rule at its start.
const NEW_POD: Duration = Duration::from_secs(300);

pub(super) struct FollowedFolder {
    key: Arc<str>,
    pub identity: Identity,
    /// Whether discovery sees the folder now.
    is_listed: bool,
    folder: Folder,
    sources: BTreeMap<String, FollowedSource>,
    /// The rules that the sources were last assigned from. `None` if they must be assigned again.
    assigned: Option<Arc<[PlannedRule]>>,
    is_plan_new: bool,
    /// Whether any rule selects the folder, or may once the pod is known.
    is_wanted: bool,
    /// As it was last staged.
    has_opted_out: bool,
    subscription: Subscription,
    activity: Activity,
    /// `None` while its files are closed: at first, and for lack of a rule.
    last_refresh: Option<Instant>,
    pub next_refresh: Option<Instant>,
    /// The last time at which all of its logs were known, and whether that was the last refresh.
    last_complete: (Option<Instant>, bool),
    /// What is left of [`PATIENCE`].
    patience: Duration,
    notices: Notices,
    /// The least time between two refreshes.
    pause: Duration,
    has_error: bool,
}

impl FollowedFolder {
    /// `listing` is `None` for a saved folder that discovery has not found. If that is gone, what
    /// the rules had not read of it must still be counted.
    pub fn new(
        env: &Environment,
        key: Arc<str>,
        listing: Option<Listing>,
        saved: Option<Progress>,
        notifier: Arc<Notifier>,
    ) -> Option<Self> {
        let (place, owner) = match (&listing, &saved) {
            (Some(listing), _) => (
                Arc::new(listing.place.clone()),
                Arc::new(listing.owner.clone()),
            ),
            (None, saved) => saved
                .as_ref()
                .map(|saved| (saved.place.clone(), saved.owner.clone()))?,
        };
        let (now, plan) = (env.clock.now(), env.plans.current());
        let sources = saved
            .iter()
            .flat_map(|saved| &saved.logs)
            .map(|(log, cursors)| {
                let log_key = LogKey {
                    folder: key.clone(),
                    log: log.as_str().into(),
                };
                (
                    log.clone(),
                    FollowedSource::new(log_key, None, cursors, &plan),
                )
            });
        let sources = sources.collect();
        let (pod, namespace_labels, state) = saved.map_or((None, None, None), |saved| {
            (saved.pod, saved.namespace, Some(saved.folder))
        });
        let mut identity = Identity {
            place,
            owner,
            is_in_scope: true,
            pod,
            namespace_labels,
            label_deadline: Some(now + env.settings.wait_for_labels()),
            has_awaited_namespace: false,
        };
        identity.is_in_scope = listing.is_some() || !identity.place.exists();
        let appeared = listing.as_ref().and_then(|listing| listing.appeared);
        let is_new = state.is_none() && is_new_volume(env, &identity.place, appeared);
        let mut folder = Folder::open(&env.tail, (*identity.place).clone(), state);
        if is_new {
            folder.deny_history();
        }
        Some(Self {
            key,
            folder,
            is_listed: listing.is_some(),
            has_opted_out: identity.has_opted_out(),
            identity,
            sources,
            assigned: None,
            is_plan_new: true,
            is_wanted: false,
            subscription: Subscription::new(notifier),
            activity: Activity::default(),
            last_refresh: None,
            next_refresh: Some(now),
            last_complete: (appeared, false),
            patience: PATIENCE,
            notices: Notices::default(),
            pause: Duration::ZERO,
            has_error: false,
        })
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.identity.place)
    }

    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    pub fn set_listed(&mut self, is_listed: bool, now: Instant) {
        if std::mem::replace(&mut self.is_listed, is_listed) != is_listed {
            self.identity.is_in_scope |= is_listed;
            (self.assigned, self.is_plan_new, self.next_refresh) = (None, true, Some(now));
        }
    }

    /// True if the plan has anything new for this folder. A pod event then costs only the rules
    /// of that pod.
    pub fn replan(&mut self, plan: &Plan) -> bool {
        let has_same_rules = (self.assigned.as_ref())
            .is_some_and(|rules| Arc::ptr_eq(rules, plan.readers(&self.identity.owner.namespace)));
        self.is_plan_new |= self.identity.learn(plan)
            || !has_same_rules
            || self.sources.values().any(FollowedSource::has_idle_rules);
        self.is_plan_new
    }

    pub fn hint(&mut self, env: &Environment, is_urgent: bool) {
        // Letting new bytes gather makes a busy log's reads large.
        let gather = env.settings.commit_interval / if is_urgent { 100 } else { 5 };
        let soonest = self
            .last_refresh
            .map_or_else(|| env.clock.now(), |last| last + gather.max(self.pause));
        self.next_refresh = self.next_refresh.map(|planned| planned.min(soonest));
    }

    /// True if the rule has more to read.
    pub fn complete(&mut self, turn: &mut Turn<'_>, job: &mut Job) -> bool {
        let log = job.key.log.clone();
        let found = self.sources.get_mut(&*log).zip(self.folder.log_mut(&log));
        found.is_some_and(|(source, log)| source.complete(turn, log, job))
    }

    /// Does whatever is due. False once the folder is gone and nothing more can come of it.
    pub fn turn(&mut self, turn: &mut Turn<'_>, plan: &Plan) -> bool {
        let now = turn.now;
        if std::mem::take(&mut self.is_plan_new)
            || self
                .identity
                .label_deadline
                .is_some_and(|deadline| deadline <= now)
        {
            self.decide(turn.env, plan, now);
            // Saved though nothing is read, as the log may outlast the pod and this run.
            let has_opted_out = self.identity.has_opted_out();
            turn.backlog.has_moved |= has_opted_out != self.has_opted_out;
            self.has_opted_out = has_opted_out;
        }
        if self.next_refresh.is_some_and(|due| due <= now) && self.is_needed() {
            self.refresh(turn);
        }
        if self.last_refresh.is_some() {
            self.assign(turn, plan);
            self.advance(turn);
        }
        if !self.is_needed() {
            self.sleep(turn, plan);
        } else if let Some(wait) = turn.backlog.refresh_in {
            self.refresh_after(turn, wait);
        }
        if let Some(deadline) = self.identity.label_deadline.filter(|_| self.is_wanted) {
            turn.backlog.again_at(deadline);
        }
        if turn.is_finishing {
            turn.backlog.is_busy |= self.next_refresh.is_some();
            turn.backlog.again_at(now + FINISHING_TURN);
        }

        let has_ended = !self.is_listed && !self.is_in_use() && !self.identity.place.exists();
        if has_ended {
            self.stop(turn);
        }
        turn.backlog.is_behind |= self.has_error && self.is_needed();
        !has_ended
    }

    pub fn is_settled(&self) -> bool {
        !self.is_plan_new && !self.sources.values().any(|source| source.awaits_rotation)
    }

    fn is_in_use(&self) -> bool {
        self.sources.values().any(FollowedSource::is_in_use)
    }

    fn is_needed(&self) -> bool {
        self.is_wanted || self.is_in_use()
    }

    /// No rule reads the folder, so nothing of it is watched or kept open.
    fn sleep(&mut self, turn: &mut Turn<'_>, plan: &Plan) {
        if self.last_refresh.take().is_some() {
            turn.env
                .watches
                .update(&mut self.subscription, Default::default());
            self.folder.close_files();
        }
        self.sources
            .values_mut()
            .for_each(|source| source.forget_rules(plan));
        self.last_complete.1 = false;
        self.assigned = Some(plan.readers(&self.identity.owner.namespace).clone());
        self.next_refresh = tick(turn, Duration::from_secs(10)).filter(|_| !self.is_listed);
    }

    /// Finds out whether any rule wants the folder.
    fn decide(&mut self, env: &Environment, plan: &Plan, now: Instant) {
        let is_selected = self.identity.is_selected(env, plan, now);
        self.is_wanted = match self.kind() {
            Kind::Containers => is_selected,
            Kind::Files => self.is_listed,
        };
        self.assigned = None;
        if self.last_refresh.is_none() {
            self.next_refresh = Some(now);
        }
    }

    fn refresh(&mut self, turn: &mut Turn<'_>) {
        let (env, now) = (turn.env, turn.now);
        self.subscription.notifier.reset();
        let refresh = self.folder.refresh(env.clock.wall());
        if self.kind() == Kind::Files {
            // However large a volume or glob is, looking at it takes a fifth of the worker at most.
            self.pause = (env.clock.now().saturating_duration_since(now) * 4).min(LONGEST_PAUSE);
        }
        self.has_error = refresh.error.is_some() || refresh.is_unpacking;
        turn.backlog.has_moved |= refresh.changed;
        if let Some(error) = &refresh.error {
            env.counters
                .report_read_error(&self.identity.source(env, "").describe(), error);
        }
        self.notices.report(&env.counters, refresh.notices, now);

        // A log that came while nobody looked, or that a look missed, may be far older than a rule.
        let (last_complete, was_last) = self.last_complete;
        let appeared = if was_last { Some(now) } else { last_complete };
        self.last_complete = (
            if refresh.is_complete {
                Some(now)
            } else {
                last_complete
            },
            refresh.is_complete,
        );
        let mut is_stale = self.last_refresh.replace(now).is_none() || refresh.has_new_links;
        for (log, _) in self.folder.logs_mut() {
            if !self.sources.contains_key(log) {
                let key = LogKey {
                    folder: self.key.clone(),
                    log: log.into(),
                };
                self.sources.insert(
                    log.to_owned(),
                    FollowedSource::new(key, appeared, &[], &Plan::default()),
                );
                is_stale = true;
            }
        }
        for (_, mut source) in self
            .sources
            .extract_if(.., |log, _| self.folder.log_mut(log).is_none())
        {
            source.close(turn);
        }
        if is_stale || self.sources.values().any(|source| source.awaits_rotation) {
            self.assigned = None;
        }

        self.activity.observe(refresh.changed);
        let is_polled = self.activity.is_busy;
        let folders = if refresh.gone || is_polled {
            Vec::new()
        } else {
            self.folder.watch_dirs()
        };
        let is_newly_watched = env
            .watches
            .update(&mut self.subscription, folders.into_iter().collect());
        let interval = match is_polled {
            true => env.settings.commit_interval * 2 / 3,
            false => self.subscription.rescan_interval(),
        };
        self.next_refresh = match refresh.is_unpacking {
            true => Some(now + self.pause.max(UNPACKING_PAUSE)),
            false => tick(turn, interval.max(self.pause)),
        };
        turn.backlog.refresh_in = if is_newly_watched {
            Some(Duration::ZERO)
        } else {
            refresh.again_in
        };
    }

    fn refresh_after(&mut self, turn: &Turn<'_>, wait: Duration) {
        let due = turn.now
            + if turn.is_finishing {
                wait
            } else {
                wait.max(self.pause)
            };
        if self.next_refresh.is_some_and(|planned| planned <= due) {
            return;
        }
        if turn.is_finishing {
            let Some(rest) = self.patience.checked_sub(wait.max(PATIENCE / 100)) else {
                return;
            };
            self.patience = rest;
        }
        self.next_refresh = Some(due);
    }

    fn assign(&mut self, turn: &mut Turn<'_>, plan: &Plan) {
        if self.assigned.is_some() {
            return;
        }
        let (source, select) = (
            self.identity.source(turn.env, ""),
            self.identity.selection(),
        );
        let multiline = self.identity.pod.as_ref().and_then(|pod| pod.multiline);
        for (key, log) in self.folder.logs_mut() {
            if let Some(followed) = self.sources.get_mut(key) {
                let source = Source {
                    source_path: log.source_path().to_owned(),
                    ..source.clone()
                };
                followed.assign(turn, plan, log, (source, multiline), &select);
            }
        }
        self.assigned = Some(plan.readers(&source.namespace).clone());
        turn.backlog.has_moved = true;
    }

    fn advance(&mut self, turn: &mut Turn<'_>) {
        let has_ended = |key: &String, source: &mut FollowedSource| {
            let has_ended = self
                .folder
                .log_mut(key)
                .is_some_and(|log| source.turn(turn, log));
            if has_ended {
                source.close(turn);
                self.folder.forget(key);
                turn.backlog.has_moved = true;
            }
            has_ended
        };
        self.sources.extract_if(.., has_ended).for_each(drop);
    }

    /// For a folder that is about to be dropped.
    pub fn stop(&mut self, turn: &mut Turn<'_>) {
        (turn.env.watches).update(&mut self.subscription, Default::default());
        self.close(turn);
    }

    pub fn close(&mut self, turn: &mut Turn<'_>) {
        self.sources
            .values_mut()
            .for_each(|source| source.close(turn));
    }

    pub fn give_up_suspects(&mut self, turn: &mut Turn<'_>) {
        self.sources
            .values_mut()
            .for_each(|source| source.give_up_suspects(turn));
    }

    #[cfg(test)]
    pub fn inspect(&self, last_turn: Instant) -> super::Inspection {
        let cursors = || self.sources.values().flat_map(FollowedSource::cursors);
        super::Inspection {
            state: self.folder.state(),
            positions: cursors().map(|(id, cursor)| (id, cursor.done())).collect(),
            jobs: cursors().filter(|(_, it)| it.is_filtering()).count(),
            last_turn,
        }
    }

    /// Its positions. The output that goes with them is added to `output`.
    pub fn progress(&mut self, output: &mut Vec<Written>) -> Progress {
        self.sources
            .values_mut()
            .for_each(|source| source.collect(false, output));
        Progress {
            place: self.identity.place.clone(),
            owner: self.identity.owner.clone(),
            pod: self.identity.pod.clone(),
            namespace: self.identity.namespace_labels.clone(),
            folder: self.folder.state(),
            logs: self
                .sources
                .iter()
                .map(|(key, source)| (key.clone(), source.saved()))
                .collect(),
        }
    }
}

/// Whether the volume came a moment ago, while the agent ran or between two of its runs.
fn is_new_volume(env: &Environment, place: &Place, appeared: Option<Instant>) -> bool {
    let Place::EmptyDir { volume, .. } = place else {
        return false;
    };
    let born = |path: &Path| path.metadata().and_then(|it| it.created()).ok();
    let times = born(&env.settings.state_dir).zip(born(volume));
    appeared.is_some_and(|at| env.clock.now() < at + NEW_POD)
        || times
            .is_some_and(|(state, volume)| state < volume && env.clock.wall() < volume + NEW_POD)
}

fn tick(turn: &Turn<'_>, interval: Duration) -> Option<Instant> {
    (!turn.is_finishing).then(|| next_tick(turn.env.epoch, interval, turn.now))
}
