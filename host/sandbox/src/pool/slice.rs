//! What a guest call awaits: its thread's permission to run, from the pool or from [`block_on`].

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::scheduler::{Grant, Throttle};
use crate::account::Account;
use crate::engine::TICK;

/// A throttled guest outside the pool looks at its cancel flag at least this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

struct Current {
    grant: Grant,
    /// No call starts after this: a job of many short calls may never meet an epoch tick.
    ends: Instant,
    throttle: Option<Throttle>,
}

thread_local! {
    /// Set while the pool polls a job.
    static CURRENT: RefCell<Option<Current>> = const { RefCell::new(None) };
}

/// Polls a job under a grant, and tells whether one of its guests was throttled.
pub(super) fn with_grant<R>(
    grant: Grant,
    now: Instant,
    poll: impl FnOnce() -> R,
) -> (R, Option<Throttle>) {
    CURRENT.set(Some(Current {
        grant,
        ends: now + TICK,
        throttle: None,
    }));
    let result = poll();
    (result, CURRENT.take().and_then(|current| current.throttle))
}

/// Whether a guest's CPU time counts against its tenant's share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Billing {
    Share,
    Free,
}

/// Waits until a guest may run up to the next tick. `None` if it was cancelled first.
///
/// A guest that `has_run` in this poll first gives its thread to whatever else waits.
pub(crate) async fn permit(
    account: &Account,
    is_builtin: bool,
    mut has_run: bool,
    cancel: &AtomicBool,
) -> Option<Billing> {
    poll_fn(|context| {
        if cancel.load(Relaxed) {
            return Poll::Ready(None);
        }
        let must_yield = std::mem::take(&mut has_run);
        let billing = CURRENT.with_borrow_mut(|current| match current {
            Some(current) => current.permit(account, is_builtin, must_yield),
            None => permit_on_own_thread(account, is_builtin),
        });
        if billing.is_none() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(billing)
    })
    .await
}

impl Current {
    fn permit(&mut self, account: &Account, is_builtin: bool, must_yield: bool) -> Option<Billing> {
        let now = Instant::now();
        let may_run = !must_yield && self.grant != Grant::Check && now < self.ends;
        if may_run && is_builtin && self.grant == Grant::Spare {
            return Some(Billing::Free);
        }
        if account.cpu_delay(now).is_some() {
            self.throttle = Some(Throttle {
                account: account.clone(),
                is_builtin,
            });
            return None;
        }
        may_run.then_some(Billing::Share)
    }
}

fn permit_on_own_thread(account: &Account, is_builtin: bool) -> Option<Billing> {
    if is_builtin {
        return Some(Billing::Free);
    }
    let Some(delay) = account.cpu_delay(Instant::now()) else {
        return Some(Billing::Share);
    };
    thread::sleep(delay.min(LONGEST_SLEEP));
    account.count_throttled(delay.min(LONGEST_SLEEP));
    None
}

/// Runs a future to its end on this thread, which sleeps whenever a module is out of CPU share.
///
/// It is for commands that run guests outside the pool, and works inside or outside tokio.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    // Tokio holds back the wake-ups of a task that has used up its budget, until that task yields.
    let mut future = pin!(tokio::task::unconstrained(future));
    // Within a job, a yield could not reach the scheduler.
    let outer = CURRENT.take();
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            CURRENT.set(outer);
            return value;
        }
        thread::park();
    }
}
