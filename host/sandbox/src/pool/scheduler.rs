//! Decides which job runs next. It has no thread or clock of its own, and never looks into a job.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::fair::FairQueue;
use crate::account::{Account, RuleId};

/// A cancel flag wakes nobody, so each waiting job is polled this often to look at its own.
const CHECK_EVERY: Duration = Duration::from_millis(80);

/// What a job may do while it is polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grant {
    /// Run guests within its CPU share.
    Share,
    /// Also run built-in guests beyond the share, free of charge: no other job wants the thread.
    Spare,
    /// Run no guest, and end if it is cancelled.
    Check,
}

/// A guest is out of its CPU share.
pub(super) struct Throttle {
    /// The guest's, which need not be the job's.
    pub account: Account,
    pub is_builtin: bool,
}

/// A job that has been given a thread.
pub(super) struct Slice<J> {
    pub id: RuleId,
    pub grant: Grant,
    pub job: J,
}

/// How a poll ended.
pub(super) enum Outcome<J> {
    Done,
    Pending(J, Option<Throttle>),
}

/// Of an account's first job. A job is `Ready`, then `Running`, and then gone or in any other state.
#[derive(Clone, Copy)]
enum State {
    /// In `ready`.
    Ready,
    Running {
        is_woken: bool,
    },
    /// In `timers`, and in `spare` if its guest is built in. It is `Ready` again at `until`.
    Throttled {
        since: Instant,
        until: Instant,
    },
    /// Until its waker is called.
    Blocked,
}

struct Entry<J> {
    jobs: VecDeque<J>,
    state: State,
    /// What stopped the job's last poll, so that it is not polled in vain.
    throttle: Option<Throttle>,
}

pub(super) struct Scheduler<J> {
    /// The accounts that have jobs.
    entries: HashMap<RuleId, Entry<J>>,
    ready: FairQueue,
    spare: FairQueue,
    /// The tenants that run on a [`Grant::Spare`] now.
    on_spare: Vec<u64>,
    timers: BTreeSet<(Instant, RuleId)>,
    checks: Vec<RuleId>,
    next_check: Instant,
    /// How many of each tenant's accounts are ready or running, if any.
    active: BTreeMap<u64, usize>,
}

impl<J> Scheduler<J> {
    pub fn new(now: Instant) -> Self {
        Self {
            entries: HashMap::new(),
            ready: FairQueue::default(),
            spare: FairQueue::default(),
            on_spare: Vec::new(),
            timers: BTreeSet::new(),
            checks: Vec::new(),
            next_check: now + CHECK_EVERY,
            active: BTreeMap::new(),
        }
    }

    pub fn push(&mut self, id: RuleId, job: J) {
        let entry = self.entries.entry(id).or_insert_with(|| Entry {
            jobs: VecDeque::new(),
            state: State::Blocked,
            throttle: None,
        });
        entry.jobs.push_back(job);
        if matches!(entry.state, State::Blocked) && entry.jobs.len() == 1 {
            self.wake(id);
        }
    }

    pub fn wake(&mut self, id: RuleId) {
        match self.entries.get_mut(&id).map(|entry| &mut entry.state) {
            Some(State::Running { is_woken }) => *is_woken = true,
            // The time matters only to a job that was throttled.
            Some(State::Blocked) => self.set_state(id, State::Ready, self.next_check),
            _ => {}
        }
    }

    /// The tenants with a job that is running or ready.
    pub fn active_tenants(&self) -> impl Iterator<Item = u64> {
        self.active.keys().copied()
    }

    /// Whether another thread would find something to run.
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || self.spare.peek(&self.on_spare).is_some()
    }

    /// When [`Self::pick`] may have a job again, if nothing is pushed or woken before.
    pub fn next_timer(&self) -> Option<Instant> {
        let &(until, _) = self.timers.first()?;
        Some(until.min(self.next_check))
    }

    pub fn pick(&mut self, now: Instant) -> Option<Slice<J>> {
        while let Some(&(until, id)) = self.timers.first()
            && until <= now
        {
            self.set_state(id, State::Ready, now);
        }
        let (id, grant) = (self.next_to_check(now).map(|id| (id, Grant::Check)))
            .or_else(|| Some((self.next_ready(now)?, Grant::Share)))
            .or_else(|| Some((self.spare.peek(&self.on_spare)?, Grant::Spare)))?;
        if grant == Grant::Spare {
            self.on_spare.push(id.tenant);
        }
        self.set_state(id, State::Running { is_woken: false }, now);
        let job = self.entries.get_mut(&id)?.jobs.pop_front()?;
        Some(Slice { id, grant, job })
    }

    fn next_to_check(&mut self, now: Instant) -> Option<RuleId> {
        if now >= self.next_check && self.checks.is_empty() {
            self.checks.extend(self.entries.keys());
            self.next_check = now + CHECK_EVERY;
        }
        std::iter::from_fn(|| self.checks.pop()).find(|id| {
            let state = self.entries.get(id).map(|entry| entry.state);
            matches!(state, Some(State::Ready | State::Throttled { .. }))
        })
    }

    fn next_ready(&mut self, now: Instant) -> Option<RuleId> {
        loop {
            let id = self.ready.peek(&[])?;
            match self.throttled(id, now) {
                Some(state) => self.set_state(id, state, now),
                None => return Some(id),
            }
        }
    }

    /// The state of a job that is still out of its share.
    fn throttled(&self, id: RuleId, now: Instant) -> Option<State> {
        let throttle = self.entries.get(&id)?.throttle.as_ref()?;
        let until = now + throttle.account.cpu_delay(now)?;
        Some(State::Throttled { since: now, until })
    }

    /// Takes back what [`Self::pick`] gave out, with the CPU time that it used.
    pub fn finish(&mut self, slice: Slice<Outcome<J>>, used: Duration, now: Instant) {
        let Slice { id, grant, job } = slice;
        match grant {
            Grant::Share => self.ready.charge(id, used),
            Grant::Spare => {
                self.spare.charge(id, used);
                self.on_spare.retain(|&tenant| tenant != id.tenant);
            }
            Grant::Check => {}
        }
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        entry.throttle = None;
        let state = match job {
            Outcome::Done if entry.jobs.is_empty() => {
                self.set_state(id, State::Blocked, now);
                self.entries.remove(&id);
                return;
            }
            Outcome::Done => {
                // The jobs behind a cancelled one are likely to be cancelled too.
                self.checks.extend((grant == Grant::Check).then_some(id));
                State::Ready
            }
            Outcome::Pending(job, throttle) => {
                let is_woken = matches!(entry.state, State::Running { is_woken: true });
                let otherwise = match is_woken || throttle.is_some() {
                    true => State::Ready,
                    false => State::Blocked,
                };
                entry.jobs.push_front(job);
                entry.throttle = throttle;
                self.throttled(id, now).unwrap_or(otherwise)
            }
        };
        self.set_state(id, state, now);
    }

    /// Keeps the queues, the timers and the counts in step with the states.
    fn set_state(&mut self, id: RuleId, state: State, now: Instant) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let before = std::mem::replace(&mut entry.state, state);
        match (before, &entry.throttle) {
            (State::Ready, _) => self.ready.remove(id),
            (State::Throttled { since, until }, Some(throttle)) => {
                self.timers.remove(&(until, id));
                if throttle.is_builtin {
                    self.spare.remove(id);
                }
                throttle.account.count_throttled(now - since);
            }
            _ => {}
        }
        match (state, &entry.throttle) {
            (State::Ready, _) => self.ready.push(id),
            (State::Throttled { until, .. }, Some(throttle)) => {
                self.timers.insert((until, id));
                if throttle.is_builtin {
                    self.spare.push(id);
                }
            }
            _ => {}
        }
        let is_active = |state| matches!(state, State::Ready | State::Running { .. });
        if is_active(before) != is_active(state) {
            let count = self.active.entry(id.tenant).or_default();
            *count = *count + usize::from(is_active(state)) - usize::from(is_active(before));
            if *count == 0 {
                self.active.remove(&id.tenant);
            }
        }
    }
}
