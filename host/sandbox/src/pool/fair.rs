//! Orders waiting rules by the CPU time used: first their tenant's, then their own.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use crate::account::RuleId;

/// How far behind the busy ones an idle tenant or rule starts. It is over one time slice, so that it
/// goes before all of them.
const IDLE_CREDIT: Duration = Duration::from_millis(20);
/// Idle members that are remembered. To forget one forgives it about one time slice.
const MOST_IDLE: usize = 4096;

#[derive(Default)]
pub(super) struct FairQueue {
    /// A tenant waits here exactly while one of its rules does.
    tenants: Level<Level<()>>,
}

impl FairQueue {
    pub fn is_empty(&self) -> bool {
        self.tenants.waiting.is_empty()
    }

    pub fn push(&mut self, id: RuleId) {
        self.tenants.push(id.tenant).push(id.rule);
    }

    pub fn remove(&mut self, id: RuleId) {
        let rules = &mut self.tenants.member(id.tenant).inner;
        rules.remove(id.rule);
        if rules.waiting.is_empty() {
            self.tenants.remove(id.tenant);
        }
    }

    /// The rule whose turn it is, leaving out these tenants.
    pub fn peek(&self, except: &[u64]) -> Option<RuleId> {
        let mut tenants = self.tenants.waiting.iter();
        let &(_, tenant) = tenants.find(|(_, tenant)| !except.contains(tenant))?;
        let &(_, rule) = self.tenants.members.get(&tenant)?.inner.waiting.first()?;
        Some(RuleId { tenant, rule })
    }

    /// The rule was given its turn, and used this much.
    pub fn charge(&mut self, id: RuleId, time: Duration) {
        self.tenants.charge(id.tenant, time).charge(id.rule, time);
    }
}

/// The tenants of a node, or the rules of a tenant.
#[derive(Default)]
struct Level<T> {
    members: HashMap<u64, Member<T>>,
    /// By time used, then by id.
    waiting: BTreeSet<(Duration, u64)>,
    /// The least that a member counts as having used when it starts to wait.
    floor: Duration,
}

#[derive(Default)]
struct Member<T> {
    used: Duration,
    is_waiting: bool,
    inner: T,
}

impl<T: Default> Level<T> {
    fn member(&mut self, id: u64) -> &mut Member<T> {
        self.members.entry(id).or_default()
    }

    fn push(&mut self, id: u64) -> &mut T {
        if self.members.len() > 2 * self.waiting.len() + MOST_IDLE {
            self.members.retain(|_, member| member.is_waiting);
        }
        let member = self.members.entry(id).or_default();
        if !std::mem::replace(&mut member.is_waiting, true) {
            member.used = member.used.max(self.floor);
            self.waiting.insert((member.used, id));
        }
        &mut member.inner
    }

    fn remove(&mut self, id: u64) {
        let member = self.members.entry(id).or_default();
        member.is_waiting = false;
        self.waiting.remove(&(member.used, id));
    }

    fn charge(&mut self, id: u64, time: Duration) -> &mut T {
        let member = self.members.entry(id).or_default();
        self.floor = self.floor.max(member.used.saturating_sub(IDLE_CREDIT));
        if member.is_waiting {
            self.waiting.remove(&(member.used, id));
            self.waiting.insert((member.used + time, id));
        }
        member.used += time;
        &mut member.inner
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_and_tenants_that_are_gone_are_forgotten() {
        let mut queue = FairQueue::default();
        let stays = RuleId { tenant: 0, rule: 0 };
        queue.push(stays);
        for rule in 1..20_000 {
            for tenant in [0, rule] {
                queue.push(RuleId { tenant, rule });
                queue.remove(RuleId { tenant, rule });
            }
        }
        let tenants = &queue.tenants.members;
        assert!(tenants.len() + tenants[&0].inner.members.len() < 2 * MOST_IDLE + 10);
        assert_eq!(queue.peek(&[]), Some(stays));
    }
}
