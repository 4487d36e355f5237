//! One call into a guest: its deadline, its CPU time, and its pauses.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::account::Account;
use crate::cpu::thread_time;
use crate::engine::Ticker;
use crate::meter::Stop;
use crate::pool::{Billing, permit};

#[derive(Clone, Copy)]
pub(crate) struct CallOptions<'a> {
    /// In CPU time.
    pub deadline: Duration,
    pub mode: Mode<'a>,
}

#[derive(Clone, Copy)]
pub(crate) enum Mode<'a> {
    /// On the caller's stack, with no pause. User code runs on credit.
    Blocking,
    /// On a stack of its own. It pauses at each tick, and while it is out of CPU share.
    Yielding { cancel: &'a AtomicBool },
}

impl CallOptions<'_> {
    pub fn blocking(deadline: Duration) -> Self {
        Self {
            deadline,
            mode: Mode::Blocking,
        }
    }

    pub fn yields(&self) -> bool {
        matches!(self.mode, Mode::Yielding { .. })
    }
}

/// The result of a future whose calls are all [`Mode::Blocking`], so that both modes share their code.
pub(crate) fn complete<T>(future: impl Future<Output = T>) -> T {
    match poll_once(pin!(future)) {
        Poll::Ready(value) => value,
        Poll::Pending => unreachable!("a blocking call never yields"),
    }
}

fn poll_once<T>(future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Times an instance's calls. It is shared, because a paused call keeps its store borrowed.
#[derive(Clone)]
pub(crate) struct CallTimer(Arc<Timer>);

struct Timer {
    account: Account,
    is_user_code: bool,
    state: Mutex<State>,
}

struct State {
    /// Until the deadline.
    left: Duration,
    /// The CPU time of the thread that runs the call, up to which the call is paid for.
    paid_until: Duration,
    billing: Billing,
}

impl CallTimer {
    pub fn new(account: &Account, is_user_code: bool) -> Self {
        Self(Arc::new(Timer {
            account: account.clone(),
            is_user_code,
            state: Mutex::new(State {
                left: Duration::ZERO,
                paid_until: Duration::ZERO,
                billing: Billing::Free,
            }),
        }))
    }

    /// Runs guest code, which is pending only at a tick, and charges its time to the account.
    pub async fn run<R>(
        &self,
        ticker: &Ticker,
        options: CallOptions<'_>,
        call: impl Future<Output = wasmtime::Result<R>>,
    ) -> wasmtime::Result<R> {
        let Timer {
            account,
            is_user_code,
            state,
        } = &*self.0;
        state.lock().left = options.deadline;
        // To drop it while it is paused unwinds the guest.
        let mut call = pin!(call);
        let mut has_run = false;
        loop {
            let billing = match options.mode {
                Mode::Yielding { cancel } => permit(account, !is_user_code, has_run, cancel)
                    .await
                    .ok_or(Stop::Cancelled)?,
                Mode::Blocking if !is_user_code => Billing::Free,
                Mode::Blocking if account.has_cpu_credit() => Billing::Share,
                Mode::Blocking => return Err(Stop::NoCpuCredit.into()),
            };
            self.resume(billing);
            let _watch = ticker.watch();
            let poll = poll_once(call.as_mut());
            self.pay();
            if let Poll::Ready(outcome) = poll {
                return outcome;
            }
            has_run = true;
        }
    }

    /// The thread may be another than before the pause.
    fn resume(&self, billing: Billing) {
        let mut state = self.0.state.lock();
        (state.paid_until, state.billing) = (thread_time(), billing);
    }

    /// Called at each tick, and by imports that do work: a guest need not loop to call them often.
    pub fn check_deadline(&self) -> Result<(), Stop> {
        match self.pay() {
            Duration::ZERO => Err(Stop::Deadline),
            _ => Ok(()),
        }
    }

    /// Returns the time left.
    fn pay(&self) -> Duration {
        let (mut state, now) = (self.0.state.lock(), thread_time());
        let used = now.saturating_sub(std::mem::replace(&mut state.paid_until, now));
        self.0.account.count_cpu(used);
        if state.billing == Billing::Share {
            self.0.account.spend_share(used, Instant::now());
        }
        state.left = state.left.saturating_sub(used);
        state.left
    }
}
