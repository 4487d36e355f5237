//! The threads that run tenants' modules, costly patterns and path guests.
//!
//! A job is a future. Its guest calls yield at each epoch tick, and the scheduler then picks again.

mod fair;
mod scheduler;
mod slice;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

use self::scheduler::{Outcome, Scheduler, Slice};
pub use self::slice::block_on;
pub(crate) use self::slice::{Billing, permit};
use crate::account::{Account, RuleId};
use crate::cpu::thread_time;

/// The guest pool has a thread for each core, up to this many.
pub const MOST_GUEST_THREADS: usize = 4;
/// Low enough that a spinning guest yields to the rest of the agent, and high enough that it runs.
const NICENESS: i32 = 10;

/// Values of [`Shared::active`] that are no tenant's id.
const NO_TENANT: u64 = u64::MAX;
const MANY_TENANTS: u64 = u64::MAX - 1;

/// Its threads start with the first job. To drop it ends them, and drops the jobs that remain.
pub(crate) struct Pool {
    shared: Arc<Shared>,
    start: Once,
}

struct Shared {
    state: Mutex<State>,
    has_work: Condvar,
    /// The one tenant whose jobs are running or ready, so that asking takes no lock.
    active: AtomicU64,
}

struct State {
    scheduler: Scheduler<Job>,
    /// A thread has been woken and has not picked yet. It wakes the next if work remains.
    is_waking: bool,
    is_stopped: bool,
}

struct Job {
    future: Pin<Box<dyn Future<Output = ()> + Send>>,
    waker: Waker,
}

struct JobWaker {
    pool: Weak<Shared>,
    id: RuleId,
}

impl Wake for JobWaker {
    fn wake(self: Arc<Self>) {
        if let Some(pool) = self.pool.upgrade() {
            let mut state = pool.state.lock();
            state.scheduler.wake(self.id);
            pool.publish(&mut state);
        }
    }
}

impl Pool {
    pub fn new() -> Self {
        let state = State {
            scheduler: Scheduler::new(Instant::now()),
            is_waking: false,
            is_stopped: false,
        };
        Self {
            shared: Arc::new(Shared {
                state: Mutex::new(state),
                has_work: Condvar::new(),
                active: AtomicU64::new(NO_TENANT),
            }),
            start: Once::new(),
        }
    }

    pub fn spawn(&self, account: &Account, job: impl Future<Output = ()> + Send + 'static) {
        self.start.call_once(|| self.start_threads());
        let (pool, id) = (Arc::downgrade(&self.shared), account.id());
        let job = Job {
            future: Box::pin(job),
            waker: Arc::new(JobWaker { pool, id }).into(),
        };
        let mut state = self.shared.state.lock();
        state.scheduler.push(id, job);
        self.shared.publish(&mut state);
    }

    pub fn is_contended(&self, account: &Account) -> bool {
        let active = self.shared.active.load(Relaxed);
        active != NO_TENANT && active != account.id().tenant
    }

    fn start_threads(&self) {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for index in 0..cores.min(MOST_GUEST_THREADS) {
            let shared = Arc::clone(&self.shared);
            let run = move || {
                let thread = Some(rustix::thread::gettid());
                let _ = rustix::process::setpriority_process(thread, NICENESS);
                // The panic has been reported. To go on would leave the job's owner waiting for ever.
                if catch_unwind(AssertUnwindSafe(|| shared.work())).is_err() {
                    std::process::abort();
                }
            };
            if let Err(error) = thread::Builder::new().name("guest".into()).spawn(run) {
                let message = "cannot start a thread for guests; raise the limit on processes";
                assert!(index > 0, "{message}: {error}");
                tracing::warn!(%error, "{message}");
                break;
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // No join: a job may hold the last clone of the sandbox. The last thread drops the jobs.
        self.shared.state.lock().is_stopped = true;
        self.shared.has_work.notify_all();
    }
}

impl Shared {
    fn work(&self) {
        let mut cpu_time = thread_time();
        let mut state = self.state.lock();
        let mut now = Instant::now();
        while !state.is_stopped {
            let slice = state.scheduler.pick(now);
            self.publish(&mut state);
            let Some(slice) = slice else {
                match state.scheduler.next_timer() {
                    Some(timer) => _ = self.has_work.wait_until(&mut state, timer),
                    None => self.has_work.wait(&mut state),
                }
                state.is_waking = false;
                now = Instant::now();
                continue;
            };
            let before = cpu_time;
            let slice = MutexGuard::unlocked(&mut state, || {
                let slice = poll(slice, now);
                cpu_time = thread_time();
                slice
            });
            now = Instant::now();
            let used = cpu_time.saturating_sub(before);
            state.scheduler.finish(slice, used, now);
        }
    }

    /// Tells idle threads and [`Pool::is_contended`] what has changed.
    fn publish(&self, state: &mut State) {
        if !state.is_waking && state.scheduler.has_work() {
            state.is_waking = self.has_work.notify_one();
        }
        let mut tenants = state.scheduler.active_tenants();
        let first = tenants.next().unwrap_or(NO_TENANT);
        let active = tenants.next().map_or(first, |_| MANY_TENANTS);
        self.active.store(active, Relaxed);
    }
}

/// A job that ends is dropped here, without the lock: what it owns may wake or spawn others.
fn poll(Slice { id, grant, mut job }: Slice<Job>, now: Instant) -> Slice<Outcome<Job>> {
    let mut context = Context::from_waker(&job.waker);
    let job = match slice::with_grant(grant, now, || job.future.as_mut().poll(&mut context)) {
        (Poll::Ready(()), _) => Outcome::Done,
        (Poll::Pending, throttle) => Outcome::Pending(job, throttle),
    };
    Slice { id, grant, job }
}
