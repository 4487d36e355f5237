//! Shares deliveries under way, and their memory, among tenants.
//!
//! A tenant can always have one small delivery under way. Further ones come out of what the node
//! has to spare, of which no tenant gets more than an equal part, with one part left for a
//! newcomer. One server gets half of a tenant's part, so one that hangs leaves room for the others.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use pincer_rules::RuleHandle;
use tokio::sync::oneshot;

/// Small requests to a distant server need many at once. For large ones, memory is the limit.
const SPARE_DELIVERIES: usize = 256;
/// What a permit is good for at least.
pub(crate) const LEAST_BYTES: usize = 640 << 10;

pub struct Limiter(Mutex<State<(Arc<RuleHandle>, oneshot::Sender<Permit>)>>);

/// One delivery. Its memory shows as the rule's.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    rule: Arc<RuleHandle>,
    pub server: u64,
    pub bytes: usize,
}

impl Limiter {
    pub fn new(bytes: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State::new(bytes))))
    }

    /// The permit may be for fewer bytes than are wanted.
    pub(crate) fn request(
        self: &Arc<Self>,
        rule: &Arc<RuleHandle>,
        server: u64,
        bytes: usize,
    ) -> oneshot::Receiver<Permit> {
        let (grant, permit) = oneshot::channel();
        self.update(|state| {
            state.enqueue(&rule.name.namespace, server, bytes, (rule.clone(), grant))
        });
        permit
    }

    fn update(
        self: &Arc<Self>,
        change: impl FnOnce(&mut State<(Arc<RuleHandle>, oneshot::Sender<Permit>)>),
    ) {
        let mut state = self.0.lock();
        change(&mut state);
        let granted: Vec<_> =
            std::iter::from_fn(|| state.grant(|(_, grant)| grant.is_closed())).collect();
        drop(state);
        for Request {
            server,
            bytes,
            waiter: (rule, grant),
        } in granted
        {
            rule.counts.buffer_bytes.fetch_add(bytes as u64, Relaxed);
            let _ = grant.send(Permit {
                limiter: self.clone(),
                rule,
                server,
                bytes,
            });
        }
    }
}

impl Permit {
    /// Gives back all but so many bytes.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.release(self.bytes.saturating_sub(bytes), None);
    }

    fn release(&mut self, bytes: usize, server: Option<u64>) {
        self.bytes -= bytes;
        self.rule
            .counts
            .buffer_bytes
            .fetch_sub(bytes as u64, Relaxed);
        (self.limiter).update(|state| state.release(&self.rule.name.namespace, bytes, server));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.release(self.bytes, Some(self.server));
    }
}

struct Request<W> {
    server: u64,
    bytes: usize,
    waiter: W,
}

struct Tenant<W> {
    /// The server of each delivery under way.
    running: Vec<u64>,
    bytes: usize,
    waiting: VecDeque<Request<W>>,
    last_turn: u64,
}

struct State<W> {
    capacity: usize,
    /// Those that have deliveries under way or waiting.
    tenants: HashMap<String, Tenant<W>>,
    turns: u64,
}

impl<W> State<W> {
    fn new(capacity: usize) -> Self {
        Self {
            capacity,
            tenants: HashMap::new(),
            turns: 0,
        }
    }

    fn enqueue(&mut self, tenant: &str, server: u64, bytes: usize, waiter: W) {
        let tenant = self
            .tenants
            .entry(tenant.to_owned())
            .or_insert_with(|| Tenant {
                running: Vec::new(),
                bytes: 0,
                waiting: VecDeque::new(),
                last_turn: 0,
            });
        tenant.waiting.push_back(Request {
            server,
            bytes,
            waiter,
        });
    }

    /// With a `server`, the delivery has ended.
    fn release(&mut self, tenant: &str, bytes: usize, server: Option<u64>) {
        if let Some(tenant) = self.tenants.get_mut(tenant) {
            tenant.bytes -= bytes;
            if let Some(index) = tenant
                .running
                .iter()
                .position(|&running| Some(running) == server)
            {
                tenant.running.swap_remove(index);
            }
        }
    }

    /// The next request that may start, of the tenant that has the fewest under way.
    fn grant(&mut self, is_withdrawn: impl Fn(&W) -> bool) -> Option<Request<W>> {
        self.tenants.retain(|_, tenant| {
            tenant
                .waiting
                .retain(|request| !is_withdrawn(&request.waiter));
            !tenant.running.is_empty() || !tenant.waiting.is_empty()
        });
        let parts = self.tenants.len() + 1;
        let (most, most_bytes) = (
            1 + (SPARE_DELIVERIES / parts).max(1),
            self.capacity / parts.min(8),
        );
        let spares: usize = self
            .tenants
            .values()
            .map(|tenant| tenant.running.len().saturating_sub(1))
            .sum();
        let used: usize = self.tenants.values().map(|tenant| tenant.bytes).sum();
        let free = self.capacity.saturating_sub(used);
        // So that servers that hang do not keep a tenant from its others.
        let may_exceed = used < self.capacity + self.capacity / 4;
        // With less than this, a large object would be rendered twice.
        let useful = LEAST_BYTES.max(most_bytes / 4);
        let candidates = self.tenants.values_mut().filter_map(|tenant| {
            let room = free.min(most_bytes.saturating_sub(tenant.bytes));
            let may_start = |request: &Request<W>| {
                let on_server = tenant
                    .running
                    .iter()
                    .filter(|&&server| server == request.server)
                    .count();
                let has_memory = room >= request.bytes.min(useful)
                    || (on_server == 0 && may_exceed && tenant.bytes < most_bytes + LEAST_BYTES);
                tenant.running.is_empty()
                    || (spares < SPARE_DELIVERIES
                        && tenant.running.len() < most
                        && on_server < most / 2
                        && has_memory)
            };
            Some((tenant.waiting.iter().position(may_start)?, room, tenant))
        });
        let (index, room, tenant) =
            candidates.min_by_key(|(.., tenant)| (tenant.running.len(), tenant.last_turn))?;
        let mut request = tenant.waiting.remove(index)?;
        request.bytes = request.bytes.min(room.max(LEAST_BYTES));
        self.turns += 1;
        (tenant.bytes, tenant.last_turn) = (tenant.bytes + request.bytes, self.turns);
        tenant.running.push(request.server);
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn grant_all(state: &mut State<&'static str>) -> Vec<(&'static str, usize)> {
        std::iter::from_fn(|| state.grant(|_| false))
            .map(|request| (request.waiter, request.bytes))
            .collect()
    }

    #[test]
    fn a_server_that_hangs_leaves_room_for_its_tenants_others_and_for_other_tenants() {
        let mut state = State::new(60 * MIB);
        (0..500).for_each(|_| state.enqueue("slow", 1, 6 * MIB, "hangs"));
        let hanging = grant_all(&mut state);
        assert_eq!(
            hanging.iter().map(|(_, bytes)| bytes).sum::<usize>(),
            30 * MIB
        );

        state.enqueue("slow", 2, 6 * MIB, "sibling");
        assert_eq!(grant_all(&mut state), [("sibling", LEAST_BYTES)]);
        (0..4).for_each(|_| state.enqueue("other", 3, MIB, "neighbour"));
        assert_eq!(grant_all(&mut state), [("neighbour", MIB); 4]);
    }

    #[test]
    fn the_tenant_with_the_fewest_goes_first_and_memory_stays_bounded() {
        let mut state = State::new(60 * MIB);
        let tenants: Vec<&'static str> = (0..100).map(|n| &*n.to_string().leak()).collect();
        for &tenant in &tenants {
            (0..20).for_each(|server| state.enqueue(tenant, server, 6 * MIB, tenant));
        }
        let granted = grant_all(&mut state);
        let mut first: Vec<_> = granted[..100].iter().map(|&(tenant, _)| tenant).collect();
        first.sort_unstable();
        first.dedup();
        assert_eq!(first.len(), 100);
        assert!(
            granted.iter().map(|(_, bytes)| bytes).sum::<usize>() <= 60 * MIB + 100 * LEAST_BYTES
        );
    }

    #[test]
    fn a_large_delivery_waits_for_memory_that_is_of_use() {
        let mut state = State::new(60 * MIB);
        (0..3).for_each(|_| state.enqueue("shop", 1, 14 * MIB, "large"));
        assert_eq!(grant_all(&mut state), [("large", 14 * MIB); 2]);
        state.release("shop", 10 * MIB, None);
        assert_eq!(grant_all(&mut state), [("large", 12 * MIB)]);
    }

    #[test]
    fn many_tenants_each_get_several_small_deliveries_to_one_server() {
        let mut state = State::new(60 * MIB);
        let tenants: Vec<&'static str> = (0..10).map(|n| &*n.to_string().leak()).collect();
        for &tenant in &tenants {
            (0..20).for_each(|_| state.enqueue(tenant, 1, LEAST_BYTES, tenant));
        }
        let granted = grant_all(&mut state);
        for tenant in tenants {
            let count = granted.iter().filter(|(to, _)| *to == tenant).count();
            assert!(count >= 9, "{count}");
        }
    }
}
