//! What each rule has used, and its claim on its tenant's and the node's budgets.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::cpu::{Balance, Share};
use crate::diagnostics::RateLimit;
use crate::error::{Fault, FaultKind};
use crate::limits::{Limits, Size};
use crate::memory::MemoryBudget;

/// Tells accounts, and their tenants, apart within a sandbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RuleId {
    pub tenant: u64,
    pub rule: u64,
}

/// The budgets of a node.
pub(crate) struct Budgets {
    limits: Limits,
    node_memory: Arc<Mutex<MemoryBudget>>,
    tenants: Mutex<HashMap<String, Weak<Tenant>>>,
    next_id: AtomicU64,
}

struct Tenant {
    id: u64,
    name: String,
    /// Locked before `node_memory`.
    memory: Mutex<MemoryBudget>,
    node_memory: Arc<Mutex<MemoryBudget>>,
    /// Locked before a rule's `cpu_balance`.
    cpu: Option<Mutex<Share>>,
}

impl Budgets {
    pub fn new(limits: &Limits) -> Self {
        let node_memory = MemoryBudget::new(limits.node_memory, limits.rule_memory_reserve);
        Self {
            limits: limits.clone(),
            node_memory: Arc::new(Mutex::new(node_memory)),
            tenants: Mutex::default(),
            next_id: AtomicU64::new(0),
        }
    }

    pub fn open(&self, tenant: &str, label: &str, now: Instant) -> Account {
        let tenant = self.tenant(tenant, now);
        tenant.memory.lock().join();
        tenant.node_memory.lock().join();
        Account(Arc::new(Rule {
            id: self.next_id.fetch_add(1, Relaxed),
            tenant,
            label: label.to_owned(),
            memory: AtomicUsize::new(0),
            shared_memory: AtomicUsize::new(0),
            cpu_nanos: AtomicU64::new(0),
            throttled_nanos: AtomicU64::new(0),
            cpu_balance: Mutex::new(Balance::empty(now)),
            shares_cpu: AtomicBool::new(false),
            traps: Default::default(),
            denied_calls: AtomicU64::new(0),
            messages: Mutex::default(),
        }))
    }

    fn tenant(&self, name: &str, now: Instant) -> Arc<Tenant> {
        let mut tenants = self.tenants.lock();
        if let Some(tenant) = tenants.get(name).and_then(Weak::upgrade) {
            return tenant;
        }
        tenants.retain(|_, tenant| tenant.strong_count() > 0);
        let limits = &self.limits;
        let tenant = Arc::new(Tenant {
            id: self.next_id.fetch_add(1, Relaxed),
            name: name.to_owned(),
            memory: Mutex::new(MemoryBudget::new(
                limits.tenant_memory,
                limits.rule_memory_reserve,
            )),
            node_memory: Arc::clone(&self.node_memory),
            cpu: limits
                .tenant_cores
                .map(|cores| Mutex::new(Share::new(cores, now))),
        });
        tenants.insert(name.to_owned(), Arc::downgrade(&tenant));
        tenant
    }
}

/// A rule's part of its tenant's budgets. It is given back when the last clone, chain and
/// renderer is dropped.
#[derive(Clone)]
pub struct Account(Arc<Rule>);

struct Rule {
    id: u64,
    tenant: Arc<Tenant>,
    label: String,
    /// Changed only under the tenant's `memory` lock.
    memory: AtomicUsize,
    /// Its part of instances that serve several rules. It is shown, and charged elsewhere.
    shared_memory: AtomicUsize,
    cpu_nanos: AtomicU64,
    throttled_nanos: AtomicU64,
    cpu_balance: Mutex<Balance>,
    /// Whether the tenant's share counts this rule.
    shares_cpu: AtomicBool,
    traps: [AtomicU64; Fault::KINDS.len()],
    denied_calls: AtomicU64,
    messages: Mutex<RateLimit>,
}

impl Drop for Rule {
    fn drop(&mut self) {
        self.tenant.memory.lock().leave();
        self.tenant.node_memory.lock().leave();
        if let Some(share) = &self.tenant.cpu
            && *self.shares_cpu.get_mut()
        {
            share.lock().rules -= 1;
        }
    }
}

impl Account {
    pub(crate) fn tenant(&self) -> &str {
        &self.0.tenant.name
    }

    pub(crate) fn id(&self) -> RuleId {
        RuleId {
            tenant: self.0.tenant.id,
            rule: self.0.id,
        }
    }

    /// CPU time in the rule's guests, the built-in ones included.
    pub fn cpu_seconds(&self) -> f64 {
        Duration::from_nanos(self.0.cpu_nanos.load(Relaxed)).as_secs_f64()
    }

    /// Time that the rule has waited for its CPU share.
    pub fn throttled_seconds(&self) -> f64 {
        Duration::from_nanos(self.0.throttled_nanos.load(Relaxed)).as_secs_f64()
    }

    /// The memory of the rule's instances now, with its part of those that it shares.
    pub fn memory_bytes(&self) -> usize {
        self.0.memory.load(Relaxed) + self.0.shared_memory.load(Relaxed)
    }

    /// Whether the tenant and the node have so much to spare that idle instances do no harm.
    pub(crate) fn has_ample_memory(&self) -> bool {
        let tenant = &self.0.tenant;
        let is_tenants_ample = tenant.memory.lock().is_ample();
        is_tenants_ample && tenant.node_memory.lock().is_ample()
    }

    pub(crate) fn move_shared_memory(&self, from: usize, to: usize) {
        self.0
            .shared_memory
            .fetch_add(to.wrapping_sub(from), Relaxed);
    }

    /// Failed calls, for each of [`Fault::KINDS`].
    pub fn traps(&self) -> Vec<(&'static str, u64)> {
        let counts = self.0.traps.iter().map(|count| count.load(Relaxed));
        Fault::KINDS.into_iter().zip(counts).collect()
    }

    /// Sleeps that were skipped and sockets that were refused. Neither fails a call.
    pub fn denied_calls(&self) -> u64 {
        self.0.denied_calls.load(Relaxed)
    }

    pub(crate) fn count_fault(&self, kind: FaultKind) {
        if let Some(count) = self.0.traps.get(kind as usize) {
            count.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn count_denied_call(&self) {
        self.0.denied_calls.fetch_add(1, Relaxed);
    }

    /// Logs printable text from or about a guest, unless the rule has said too much of late.
    pub(crate) fn log(&self, stage: crate::Stage, message: fmt::Arguments<'_>) {
        let admitted = self.0.messages.lock().admit(Instant::now());
        if let Some(skipped) = admitted {
            let (tenant, rule) = (self.0.tenant.name.as_str(), self.0.label.as_str());
            tracing::info!(tenant, rule, %stage, skipped, "{message}");
        }
    }

    pub(crate) fn count_cpu(&self, time: Duration) {
        self.0.cpu_nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn count_throttled(&self, time: Duration) {
        self.0
            .throttled_nanos
            .fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn spend_share(&self, time: Duration, now: Instant) {
        self.with_share(|share, balance| share.spend(balance, time, now));
    }

    /// How long the rule must wait for its CPU share, if at all.
    pub(crate) fn cpu_delay(&self, now: Instant) -> Option<Duration> {
        self.with_share(|share, balance| share.delay(balance, now))?
    }

    pub(crate) fn has_cpu_credit(&self) -> bool {
        self.with_share(|share, balance| share.has_credit(balance, Instant::now()))
            .unwrap_or(true)
    }

    fn with_share<R>(&self, act: impl FnOnce(&mut Share, &mut Balance) -> R) -> Option<R> {
        let mut share = self.0.tenant.cpu.as_ref()?.lock();
        if !self.0.shares_cpu.swap(true, Relaxed) {
            share.rules += 1;
        }
        Some(act(&mut share, &mut self.0.cpu_balance.lock()))
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Account")
            .field(&self.0.tenant.name)
            .field(&self.0.label)
            .finish()
    }
}

/// The budget that had no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    Tenant,
    Node,
}

impl Shortage {
    /// The cause and the mend.
    pub fn explain(self, limits: &Limits) -> (String, &'static str) {
        let (whose, bytes, mend) = match self {
            Self::Tenant => (
                "tenant",
                limits.tenant_memory,
                "remove some of the tenant's rules or modules, or have the agent's memory limit or --max-tenant-memory raised",
            ),
            Self::Node => (
                "node",
                limits.node_memory,
                "have the agent's memory limit or --max-node-memory raised",
            ),
        };
        (
            format!("the {whose}'s {} of guest memory are taken", Size(bytes)),
            mend,
        )
    }
}

/// Memory that is charged to a rule, its tenant and the node until this is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    account: Account,
    bytes: usize,
    is_builtin: bool,
}

impl Charge {
    pub fn new(account: &Account, is_builtin: bool) -> Self {
        Self {
            account: account.clone(),
            bytes: 0,
            is_builtin,
        }
    }

    /// For something that a module causes.
    pub fn of(account: &Account, bytes: usize) -> Result<Self, Shortage> {
        let mut charge = Self::new(account, false);
        charge.grow(bytes).map(|()| charge)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Shortage> {
        let rule = &self.account.0;
        let mut tenant = rule.tenant.memory.lock();
        let mut node = rule.tenant.node_memory.lock();
        let before = rule.memory.load(Relaxed);
        let after = before.saturating_add(bytes);
        if !tenant.allows(before, after) {
            return Err(Shortage::Tenant);
        }
        if !node.allows(before, after) || !(self.is_builtin || node.leaves_room_for_builtins(bytes))
        {
            return Err(Shortage::Node);
        }
        tenant.record(before, after);
        node.record(before, after);
        rule.memory.store(after, Relaxed);
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let rule = &self.account.0;
        let mut tenant = rule.tenant.memory.lock();
        let before = rule.memory.fetch_sub(self.bytes, Relaxed);
        tenant.record(before, before - self.bytes);
        rule.tenant
            .node_memory
            .lock()
            .record(before, before - self.bytes);
    }
}
