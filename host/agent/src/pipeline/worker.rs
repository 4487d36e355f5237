//! Gives folders their turns, in which namespaces take turns too.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use pincer_rules::Plan;
use pincer_spool::Written;

use super::context::{Backlog, Environment, Reason, Resources, Turn};
use super::folder::FollowedFolder;
use super::jobs::{Job, Jobs};
use super::patterns::Patterns;
use super::progress::Progress;
use super::takeover;
use crate::discovery::{Kind, Listings, family};
use crate::liveness::Heartbeat;
use crate::watches::Notifier;

/// A folder starts no further round of reads after this long.
const TURN: Duration = Duration::from_millis(20);
/// The order of the folders that are due is made anew after this long.
const PASS: Duration = Duration::from_millis(50);
const SPARE_BATCHES: usize = 4;

pub(crate) enum Message {
    /// All of this worker's folders of one kind.
    Listed(Kind, Listings),
    Replan,
    /// A folder has changed, and whether that is urgent.
    Hint(Arc<str>, bool),
    Completed(Box<Job>),
    /// Read what is there now, until the deadline at most, then seal everything and end.
    Finish(Option<Instant>),
}

struct Scheduled {
    folder: FollowedFolder,
    backlog: Backlog,
    last_turn: Instant,
    /// Since it last staged.
    sealed: Vec<Written>,
    has_moved: bool,
}

impl Scheduled {
    fn due(&self) -> Option<Instant> {
        self.folder
            .next_refresh
            .into_iter()
            .chain(self.backlog.next_turn)
            .min()
    }
}

pub(crate) struct Worker {
    env: Environment,
    resources: Resources,
    plan: Arc<Plan>,
    inbox: Sender<Message>,
    folders: BTreeMap<Arc<str>, Scheduled>,
    /// From the last commit, until the first listing says where each folder is now.
    saved: BTreeMap<String, Progress>,
    /// The folders that come next, until when, and why.
    pass: (VecDeque<Arc<str>>, Instant, Reason),
    last_reason: Reason,
    last_stage: Instant,
    has_unstaged_work: bool,
    is_finishing: bool,
    /// Once it is told to finish, with the deadline if there is one.
    finish: Option<Option<Instant>>,
}

impl Worker {
    /// `index` counts the workers from 0. All that is sent to `inbox` must go to [`Self::handle`].
    pub fn new(
        env: Environment,
        index: usize,
        inbox: Sender<Message>,
        saved: BTreeMap<String, Progress>,
    ) -> Self {
        let (now, settings, replies) = (env.clock.now(), &env.settings, inbox.clone());
        // A worker that has ended did not move past the batch, so nothing is lost.
        let reply = move |job| drop(replies.send(Message::Completed(job)));
        let resources = Resources {
            patterns: Patterns::new(env.sandbox.clone(), settings.workers.max(1)),
            jobs: Jobs::new(env.sandbox.clone(), settings.job_bytes(), reply),
            scratch: Default::default(),
            spare_batches: Vec::new(),
            frames: Default::default(),
            reader_bytes: 0,
            yields_to_pool: index + 1
                >= std::thread::available_parallelism().map_or(1, usize::from),
        };
        Self {
            resources,
            plan: env.plans.current(),
            inbox,
            folders: BTreeMap::new(),
            saved,
            pass: (VecDeque::new(), now, Reason::Due),
            last_reason: Reason::Due,
            last_stage: now,
            has_unstaged_work: false,
            is_finishing: settings.once,
            finish: None,
            env,
        }
    }

    /// Runs until told to finish. Returns how many folders are left with lines that some rule has not read.
    pub fn run(mut self, messages: &Receiver<Message>, heartbeat: &Heartbeat) -> usize {
        loop {
            let wake = heartbeat.during(|| {
                // Bounded, since jobs keep coming back.
                messages
                    .try_iter()
                    .take(4096)
                    .for_each(|message| self.handle(message));
                self.step()
            });
            if self.is_done() {
                return heartbeat.during(|| self.close());
            }
            let wait = wake.map_or(Duration::MAX, |wake| {
                wake.saturating_duration_since(self.env.clock.now())
            });
            if !wait.is_zero()
                && let Ok(message) = messages.recv_timeout(wait)
            {
                heartbeat.during(|| self.handle(message));
            }
        }
    }

    /// Gives one folder its turn, if any is due. Says when to call again, unless a message comes.
    pub fn step(&mut self) -> Option<Instant> {
        let now = self.env.clock.now();
        // Alternately, since a tenant can keep either kind coming.
        let is_queues_turn = self.last_reason != Reason::JobRoom;
        let next = (is_queues_turn.then(|| self.next_waiting()).flatten())
            .or_else(|| self.next_due(now))
            .or_else(|| self.next_waiting());
        if let Some((key, reason)) = &next {
            self.last_reason = *reason;
            self.turn(key, *reason);
        }
        // Right after a burst of reads, or at least ten times a commit.
        let pause = self.env.settings.commit_interval / 10;
        let stage_at = self.last_stage + pause;
        let is_in_burst = next.is_some() && now < stage_at + pause;
        if self.has_unstaged_work && stage_at <= now && !is_in_burst {
            self.stage();
        }
        if next.is_some() {
            return Some(now);
        }
        let due = self.folders.values().filter_map(Scheduled::due);
        due.chain(self.has_unstaged_work.then_some(stage_at))
            .chain(self.finish.flatten())
            .min()
    }

    fn next_waiting(&mut self) -> Option<(Arc<str>, Reason)> {
        Some((self.resources.jobs.next_waiting()?, Reason::JobRoom))
    }

    fn next_due(&mut self, now: Instant) -> Option<(Arc<str>, Reason)> {
        if self.pass.0.is_empty() || now >= self.pass.1 {
            let due = self.order(|folder| folder.due().is_some_and(|due| due <= now));
            self.pass = match due.is_empty() {
                false => (due, now + PASS, Reason::Due),
                true => (
                    self.order(|folder| folder.backlog.wants_spare_turn),
                    now + TURN,
                    Reason::Spare,
                ),
            };
        }
        Some((self.pass.0.pop_front()?, self.pass.2))
    }

    /// Each namespace's longest waiting folder, then each one's second, and so on.
    fn order(&self, is_wanted: impl Fn(&Scheduled) -> bool) -> VecDeque<Arc<str>> {
        let mut wanted: Vec<_> = self
            .folders
            .iter()
            .filter(|(_, folder)| is_wanted(folder))
            .collect();
        wanted.sort_by_key(|(_, folder)| folder.last_turn);
        let mut counts = HashMap::<&str, usize>::new();
        let ranked = wanted.into_iter().map(|(key, Scheduled { folder, .. })| {
            let count = counts.entry(&folder.identity.owner.namespace).or_default();
            *count += 1;
            (*count, key)
        });
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort_by_key(|&(rank, _)| rank);
        ranked.into_iter().map(|(_, key)| key.clone()).collect()
    }

    /// Whether no folder's rules wait for its first turn, or for a rotation to end.
    pub fn is_settled(&self) -> bool {
        self.folders
            .values()
            .all(|scheduled| scheduled.folder.is_settled())
    }

    #[cfg(test)]
    pub fn inspect(&self) -> BTreeMap<Arc<str>, super::Inspection> {
        (self.folders.iter())
            .map(|(key, it)| (key.clone(), it.folder.inspect(it.last_turn)))
            .collect()
    }

    fn is_done(&self) -> bool {
        let is_idle = || {
            self.pass.0.is_empty()
                && self.resources.jobs.is_empty()
                && self.folders.values().all(|folder| !folder.backlog.is_busy)
        };
        (self.finish).is_some_and(|deadline| {
            deadline.is_some_and(|deadline| deadline <= self.env.clock.now()) || is_idle()
        })
    }

    pub fn handle(&mut self, message: Message) {
        let now = self.env.clock.now();
        match message {
            Message::Listed(kind, listings) => self.list(kind, listings, now),
            Message::Replan => {
                self.plan = self.env.plans.current();
                self.resources.patterns.replan(&self.plan);
                for scheduled in self.folders.values_mut() {
                    if scheduled.folder.replan(&self.plan) {
                        scheduled.backlog.again_at(now);
                    }
                }
            }
            Message::Hint(key, is_urgent) => {
                if let Some(scheduled) = self.folders.get_mut(&key).filter(|_| !self.is_finishing) {
                    scheduled.folder.hint(&self.env, is_urgent);
                }
            }
            Message::Completed(job) => self.complete(job, now),
            Message::Finish(deadline) => {
                if !std::mem::replace(&mut self.is_finishing, true) {
                    for scheduled in self.folders.values_mut() {
                        (scheduled.folder.next_refresh, scheduled.backlog.is_busy) =
                            (Some(now), true);
                    }
                }
                self.finish = Some(deadline);
            }
        }
    }

    fn list(&mut self, kind: Kind, listings: Listings, now: Instant) {
        let changed = match kind {
            Kind::Files => self.take_over(&listings),
            Kind::Containers => BTreeSet::new(),
        };
        let emptied = self.saved.extract_if(.., |key, saved| {
            changed.contains(key)
                && !listings.contains_key(key)
                && saved.folder.keys().next().is_none()
        });
        let emptied = Vec::from_iter(emptied.map(|(key, _)| key));
        for (key, Scheduled { folder, .. }) in &mut self.folders {
            if folder.kind() == kind {
                folder.set_listed(listings.contains_key(&**key), now);
            }
        }
        let mut new: Vec<_> = (listings.into_iter())
            .filter(|(key, _)| !self.folders.contains_key(&**key))
            .map(|(key, listing)| (self.saved.remove(&key), key, Some(listing)))
            .collect();
        let unlisted = self
            .saved
            .extract_if(.., |_, saved| Kind::of(&saved.place) == kind);
        new.extend(unlisted.map(|(key, saved)| (Some(saved), key, None)));
        for (saved, key, listing) in new {
            let key: Arc<str> = key.into();
            let (inbox, hinted) = (self.inbox.clone(), key.clone());
            let notifier = Notifier::new(move |is_urgent| {
                drop(inbox.send(Message::Hint(hinted.clone(), is_urgent)))
            });
            let folder = FollowedFolder::new(&self.env, key.clone(), listing, saved, notifier);
            let scheduled = folder.map(|folder| Scheduled {
                folder,
                backlog: Backlog {
                    is_busy: true,
                    ..Backlog::default()
                },
                last_turn: self.env.epoch,
                sealed: Vec::new(),
                has_moved: changed.contains(&*key),
            });
            self.folders
                .extend(scheduled.map(|scheduled| (key, scheduled)));
        }
        if !changed.is_empty() {
            // In this order, so that no commit lacks the positions.
            self.stage();
            for key in emptied {
                self.env.output.stage(&key, None, Vec::new());
            }
        }
    }

    /// Gives each folder that is newly listed the positions that other folders have in its files.
    /// All whose positions change are left in `saved`, and their keys are returned.
    fn take_over(&mut self, listings: &Listings) -> BTreeSet<String> {
        let is_followed = |key: &str| {
            self.folders
                .get(key)
                .is_some_and(|it| it.folder.is_listed())
        };
        let arrivals = Vec::from_iter(listings.iter().filter(|(key, _)| !is_followed(key)));
        let families = BTreeSet::from_iter(arrivals.iter().map(|(key, _)| family(key)));
        let related = self.folders.iter().filter(|(key, it)| {
            families.contains(family(key)) && it.folder.identity.place.exists()
        });
        let (mut changed, mut followed) = (BTreeSet::new(), Vec::new());
        for key in Vec::from_iter(related.map(|(key, _)| key.clone())) {
            let stays = listings.contains_key(&*key) && self.folders[&key].folder.is_listed();
            if !stays {
                self.lend(&key, Reason::Due, FollowedFolder::stop);
            }
            // The output must not be committed later than the positions that are past it.
            self.stage();
            let Some(scheduled) = self.folders.get_mut(&key) else {
                continue;
            };
            let progress = scheduled.folder.progress(&mut scheduled.sealed);
            if stays {
                followed.push(progress);
            } else {
                self.folders.remove(&key);
                self.saved.insert(key.to_string(), progress);
            }
        }

        let context = (&*self.plan, self.env.settings.cluster.as_str());
        for &(key, listing) in &arrivals {
            let mut own = self.saved.remove(key);
            let saved = self.saved.iter().filter(|it| family(it.0) == family(key));
            let (listed, left): (Vec<_>, Vec<_>) =
                saved.partition(|it| listings.contains_key(it.0));
            // A folder that is still followed has only old positions of the rules that have left it.
            let others = listed.into_iter().map(|it| it.1).chain(&followed);
            let is_new = own.is_none();
            let others = others.filter(|it| is_new && *it.owner == listing.owner);
            for donor in left.into_iter().map(|it| it.1).chain(others) {
                if takeover::take_over(&mut own, listing, donor, context) {
                    changed.insert(key.clone());
                }
            }
            self.saved.extend(own.map(|own| (key.clone(), own)));
        }
        for (key, listing) in arrivals {
            let saved = self
                .saved
                .iter_mut()
                .filter(|it| family(it.0) == family(key));
            for (other, donor) in saved.filter(|it| !listings.contains_key(it.0)) {
                takeover::give_up(donor, &listing.place);
                changed.insert(other.clone());
            }
        }
        changed
    }

    fn complete(&mut self, mut job: Box<Job>, now: Instant) {
        let key = job.key.folder.clone();
        if let Some((has_more, _)) = self.lend(&key, Reason::Due, |folder, turn| {
            folder.complete(turn, &mut job)
        }) && let Some(scheduled) = self.folders.get_mut(&key)
        {
            // One turn then settles after all the rules that had this batch.
            let delay = if has_more || self.is_finishing {
                Duration::ZERO
            } else {
                PASS
            };
            scheduled.backlog.again_at(now + delay);
        }
        let spare = self.resources.jobs.refund(job);
        let is_full_size = |batch: &pincer_tail::Batch| {
            batch.capacity_bytes() >= self.env.settings.tail.read_bytes / 2
        };
        if self.resources.spare_batches.len() < SPARE_BATCHES {
            self.resources
                .spare_batches
                .extend(spare.filter(is_full_size));
        }
    }

    fn turn(&mut self, key: &str, reason: Reason) {
        let plan = self.plan.clone();
        let outcome = self.lend(key, reason, |folder, turn| folder.turn(turn, &plan));
        let Some(((goes_on, backlog), scheduled)) = outcome.zip(self.folders.get_mut(key)) else {
            return;
        };
        (scheduled.backlog, scheduled.last_turn) = (backlog, self.env.clock.now());
        if !goes_on {
            self.env
                .output
                .stage(key, None, std::mem::take(&mut scheduled.sealed));
            self.folders.remove(key);
        }
    }

    fn lend<T>(
        &mut self,
        key: &str,
        reason: Reason,
        work: impl FnOnce(&mut FollowedFolder, &mut Turn<'_>) -> T,
    ) -> Option<(T, Backlog)> {
        let (scheduled, now) = (self.folders.get_mut(key)?, self.env.clock.now());
        let mut turn = Turn {
            env: &self.env,
            resources: &mut self.resources,
            now,
            ends: now + TURN,
            reason,
            is_finishing: self.is_finishing,
            sealed: &mut scheduled.sealed,
            backlog: Backlog::default(),
        };
        let outcome = work(&mut scheduled.folder, &mut turn);
        scheduled.has_moved |= turn.backlog.has_moved || !turn.sealed.is_empty();
        self.has_unstaged_work |= scheduled.has_moved;
        Some((outcome, turn.backlog))
    }

    /// Hands each folder's positions, and the output that goes with them, to the next commit.
    pub fn stage(&mut self) {
        for (key, scheduled) in self
            .folders
            .iter_mut()
            .filter(|(_, scheduled)| scheduled.has_moved)
        {
            let mut output = std::mem::take(&mut scheduled.sealed);
            let progress = scheduled.folder.progress(&mut output);
            self.env.output.stage(key, Some(progress), output);
            scheduled.has_moved = false;
        }
        (self.last_stage, self.has_unstaged_work) = (self.env.clock.now(), false);
    }

    /// For a run that no other follows, so that no later line can clear a module.
    pub fn give_up_suspects(&mut self) {
        self.lend_to_all(FollowedFolder::give_up_suspects);
    }

    /// Seals and stages everything. Gives the number of folders that some rule has not read.
    pub fn close(mut self) -> usize {
        self.lend_to_all(FollowedFolder::close);
        self.stage();
        self.folders
            .values()
            .filter(|folder| folder.backlog.is_behind)
            .count()
    }

    fn lend_to_all(&mut self, work: impl Fn(&mut FollowedFolder, &mut Turn<'_>)) {
        for key in Vec::from_iter(self.folders.keys().cloned()) {
            self.lend(&key, Reason::Due, &work);
        }
    }
}
