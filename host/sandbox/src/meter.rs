//! The host's side of one instance: it meters memory and CPU time, and collects output.

use std::time::Instant;

use wasmtime::{ResourceLimiter, UpdateDeadline};

use crate::account::{Account, Charge, Shortage};
use crate::call::{CallOptions, CallTimer};
use crate::diagnostics::Output;
use crate::engine::STACK_CHARGE;
use crate::limits::KIB;

/// Even an empty memory takes 4 GiB of address space and a few mappings. At this price, 2 GiB buy
/// 8,192 memories: a quarter of a 47-bit address space, and within Linux's default of 65,530 mappings.
const LEAST_MEMORY_CHARGE: usize = 256 * KIB;
const LEAST_TABLE_CHARGE: usize = KIB;

/// Why the host stopped a guest.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error("out of time")]
    Deadline,
    #[error("cancelled")]
    Cancelled,
    #[error("out of CPU share")]
    NoCpuCredit,
    #[error("it exited")]
    Exit,
    #[error("it called `{0}`")]
    Denied(String),
    #[error("{0}")]
    BadReply(String),
}

/// Why a guest was given no more memory.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    OwnLimit,
    Budget(Shortage),
}

pub(crate) struct Meter {
    pub account: Account,
    is_user_code: bool,
    /// Outside the instance's own limit, which is for what the guest allocates.
    stack: Charge,
    memory: Charge,
    memory_limit: usize,
    /// The latest of this call. A guest may cope with it, so it only explains a later failure.
    pub refusal: Option<Refusal>,
    pub output: Output,
    /// What this call asked for in vain.
    pub denial: Option<&'static str>,
    created: Instant,
    /// Sleeps return at once, and move the guest's monotonic clock on instead.
    pub slept_nanos: u64,
    pub timer: CallTimer,
    /// Whether the present call does.
    yields: bool,
}

impl Meter {
    pub fn new(account: &Account, is_user_code: bool, memory_limit: usize) -> Self {
        Self {
            account: account.clone(),
            is_user_code,
            stack: Charge::new(account, !is_user_code),
            memory: Charge::new(account, !is_user_code),
            memory_limit,
            refusal: None,
            output: Output::default(),
            denial: None,
            created: Instant::now(),
            slept_nanos: 0,
            timer: CallTimer::new(account, is_user_code),
            yields: false,
        }
    }

    /// Prepares a call, which [`CallTimer::run`] then makes.
    pub fn begin(
        store: &mut wasmtime::Store<Self>,
        options: CallOptions<'_>,
    ) -> wasmtime::Result<()> {
        store.set_epoch_deadline(1);
        let meter = store.data_mut();
        (meter.refusal, meter.yields) = (None, options.yields());
        // A module pays at once, so that a rule that could be set up can also run.
        if (meter.yields || meter.is_user_code) && meter.stack.bytes() == 0 {
            meter.refusal = meter.stack.grow(STACK_CHARGE).err().map(Refusal::Budget);
            wasmtime::ensure!(meter.refusal.is_none(), "no memory for a stack");
        }
        Ok(())
    }

    pub fn on_tick(&self) -> wasmtime::Result<UpdateDeadline> {
        self.timer.check_deadline()?;
        Ok(match self.yields {
            true => UpdateDeadline::Yield(1),
            false => UpdateDeadline::Continue(1),
        })
    }

    pub fn deny(&mut self, what: &'static str) {
        self.denial = Some(what);
        self.account.count_denied_call();
    }

    pub fn monotonic_nanos(&self) -> u64 {
        let elapsed = self.created.elapsed().as_millis() as u64 * 1_000_000;
        elapsed.saturating_add(self.slept_nanos)
    }

    /// Charges more memory to the instance, if its own limit and the budgets allow.
    pub fn take_memory(&mut self, bytes: usize) -> bool {
        let taken = if self.memory.bytes().saturating_add(bytes) > self.memory_limit {
            Err(Refusal::OwnLimit)
        } else {
            self.memory.grow(bytes).map_err(Refusal::Budget)
        };
        self.refusal = taken.err().or(self.refusal);
        taken.is_ok()
    }

    fn grow(&mut self, current: usize, desired: usize, least: usize) -> bool {
        // Wasmtime reports a new memory or table as growth from zero.
        let paid = if current == 0 { 0 } else { current.max(least) };
        self.take_memory(desired.max(least).saturating_sub(paid))
    }
}

impl ResourceLimiter for Meter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let fits_type = maximum.is_none_or(|maximum| desired <= maximum);
        Ok(fits_type && self.grow(current, desired, LEAST_MEMORY_CHARGE))
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = |elements: usize| elements.saturating_mul(size_of::<usize>());
        let fits_type = maximum.is_none_or(|maximum| desired <= maximum);
        Ok(fits_type && self.grow(bytes(current), bytes(desired), LEAST_TABLE_CHARGE))
    }
}
