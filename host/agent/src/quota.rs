//! Shares the spool among rules and tenants, and a cluster-wide rule's part among namespaces.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pincer_rules::{Plan, Plans, RuleHandle, SpoolRoom, Trouble, Version};

use pincer_spool::Usage;

use crate::settings::Settings;

/// How long "no room" is taken on trust, since finding it out visits every rule.
const RECHECK: Duration = Duration::from_millis(50);

pub(crate) struct Quota {
    settings: Arc<Settings>,
    plans: Arc<Plans>,
    /// A plan, and [`divisors`] of its export rules.
    divisors: Mutex<(Weak<Plan>, Arc<[u64]>)>,
}

impl Quota {
    pub fn new(settings: Arc<Settings>, plans: Arc<Plans>) -> Self {
        Self {
            settings,
            plans,
            divisors: Mutex::default(),
        }
    }

    /// Whether the rule may spool another batch. A quota can be overshot by the batches in hand,
    /// and by a sixteenth. `part` is that of the batch's namespace, if the rule reads every one.
    pub fn has_room(&self, rule: &RuleHandle, part: Option<&Usage>, now: Instant) -> bool {
        let own = [rule.spool.bytes(), rule.spool.segments()];
        let known = (rule.health).with(|condition| recall(&mut condition.room, own, now));
        known.unwrap_or_else(|| self.measure(rule, own, part.is_some(), now))
            || may_use_reserve(rule, part)
    }

    fn measure(&self, rule: &RuleHandle, own: [u64; 2], keeps_reserve: bool, now: Instant) -> bool {
        let Settings {
            tenant_spool_bytes,
            node_spool_bytes,
            node_segments,
            ..
        } = *self.settings;
        let plan = self.plans.current();
        let divisors = self.divisors_of(&plan);
        let node = exporters(&plan).zip(divisors.iter().copied());
        let tenant = exporters(&plan).filter(|other| other.name.namespace == rule.name.namespace);
        let siblings = tenant.clone().count().max(1) as u64;
        let divisor = (node.clone().find(|(other, _)| other.id == rule.id))
            .map_or(u64::MAX, |(_, divisor)| divisor);
        let tenant = tenant.map(|rule| (rule.spool.bytes(), siblings));
        let bytes = (node.clone()).map(|(rule, divisor)| (rule.spool.bytes(), divisor));
        let segments = node.map(|(rule, divisor)| (rule.spool.segments(), divisor));
        // Whether it is beyond so many quarters of each of the three limits.
        let exceeds = |quarters: u64| {
            let part = |limit: u64| limit - limit / 4 * (4 - quarters);
            [
                !fits((own[0], siblings), tenant.clone(), part(tenant_spool_bytes)),
                !fits((own[0], divisor), bytes.clone(), part(node_spool_bytes)),
                !fits((own[1], divisor), segments.clone(), part(node_segments)),
            ]
        };
        let is_full = exceeds(4);
        let is_over = if keeps_reserve { exceeds(3) } else { is_full };
        let reserve = (is_full == [false; 3]).then_some([is_over[0] || is_over[1], is_over[2]]);
        let paused = match reserve {
            Some(_) => "paused for the namespaces that hold the most",
            None => "paused",
        };
        let spooled = |flag| {
            format!(
                "{paused} until its {} spooled bytes are delivered; mend the destination, or raise {flag}",
                own[0]
            )
        };
        let trouble = if is_over[0] {
            Some(spooled("--max-tenant-spool"))
        } else if is_over[1] {
            Some(spooled("--max-node-spool"))
        } else if is_over[2] {
            Some(format!(
                "{paused}, as its {} segments are its share of the node's {node_segments}, and each log that a rule exports needs one; \
                 mend the destination if it fails, or raise the agent's memory limit",
                own[1]
            ))
        } else {
            None
        };
        let growth = [tenant_spool_bytes.min(node_spool_bytes), node_segments]
            .map(|limit| 1 + limit / 16 / divisors.len().max(1) as u64);
        let room = match trouble {
            None => SpoolRoom::Granted { least: own, growth },
            Some(_) => SpoolRoom::None {
                at: now,
                bytes: own[0],
                reserve,
            },
        };
        rule.health.with(|condition| condition.room = room);
        (trouble.map(|message| rule.health.report(Trouble::Quota, message))).is_none()
    }

    fn divisors_of(&self, plan: &Arc<Plan>) -> Arc<[u64]> {
        let mut known = self.divisors.lock();
        if known.0.as_ptr() != Arc::as_ptr(plan) {
            let rules = plan.rules().filter(|rule| rule.handle.is_export);
            let tenants = rules.map(|rule| {
                let is_wide = |version: &Arc<Version>| version.rule.selector.is_cluster_wide();
                (!rule.version.as_ref().is_some_and(is_wide))
                    .then_some(&*rule.handle.name.namespace)
            });
            *known = (Arc::downgrade(plan), divisors(tenants));
        }
        known.1.clone()
    }
}

/// A cluster-wide rule keeps the last quarter of its room for namespaces that hold little, so that
/// a flood pauses only itself. Together those hold an eighth at most.
pub(crate) fn may_use_reserve(rule: &RuleHandle, part: Option<&Usage>) -> bool {
    let Some(part) = part else { return false };
    let SpoolRoom::None {
        reserve: Some(is_short),
        ..
    } = rule.health.with(|condition| condition.room)
    else {
        return false;
    };
    let holds_little = |amount: fn(&Usage) -> u64| {
        amount(part).saturating_mul(8 * rule.spool.namespaces()) <= amount(&rule.spool)
    };
    (!is_short[0] || holds_little(Usage::bytes)) && (!is_short[1] || holds_little(Usage::segments))
}

fn exporters(plan: &Plan) -> impl Iterator<Item = &RuleHandle> + Clone {
    let rules = plan.rules().map(|rule| &*rule.handle);
    rules.filter(|rule| rule.is_export)
}

/// Whether there is room, if the last measurement still tells.
fn recall(room: &mut SpoolRoom, own: [u64; 2], now: Instant) -> Option<bool> {
    match room {
        SpoolRoom::Granted { least, growth } => {
            // Others may have taken what it has given back.
            *least = [0, 1].map(|kind| least[kind].min(own[kind]));
            let is_within = |kind: usize| own[kind] - least[kind] < growth[kind];
            (is_within(0) && is_within(1)).then_some(true)
        }
        SpoolRoom::None { at, bytes, .. } if *bytes == own[0] && now < *at + RECHECK => Some(false),
        _ => None,
    }
}

/// What divides the node's reserve for each rule, given its tenant. Tenants get equal parts, and
/// so do a tenant's rules. Rules for every namespace have no tenant here. They follow as many logs
/// as all tenants together, and share as large a part.
fn divisors<'a>(tenants: impl Iterator<Item = Option<&'a str>> + Clone) -> Arc<[u64]> {
    let mut rules = HashMap::<Option<&str>, u64>::new();
    (tenants.clone()).for_each(|tenant| *rules.entry(tenant).or_default() += 1);
    let named = rules.keys().flatten().count() as u64;
    let halves = u64::from(named > 0) + u64::from(rules.contains_key(&None));
    let divisor = |tenant: Option<&str>| rules[&tenant] * halves * tenant.map_or(1, |_| named);
    tenants.map(divisor).collect()
}

/// Half of a limit is reserved for the rules, and the rest goes to whoever is first. Each pair is
/// what a rule uses, and what divides the reserve for it.
fn fits(own: (u64, u64), all: impl Iterator<Item = (u64, u64)>, limit: u64) -> bool {
    let reserved = |divisor: u64| (limit / 2 / divisor).max(1);
    let taken = all.map(|(used, divisor)| used.max(reserved(divisor)));
    own.0 < reserved(own.1) || taken.sum::<u64>() < limit
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the first rule fits in 100.
    fn first_fits(rules: &[(&str, u64)]) -> bool {
        let divisors = divisors(
            rules
                .iter()
                .map(|rule| Some(rule.0).filter(|name| *name != "*")),
        );
        let all = rules
            .iter()
            .map(|rule| rule.1)
            .zip(divisors.iter().copied());
        fits((rules[0].1, divisors[0]), all, 100)
    }

    #[test]
    fn a_lone_rule_may_use_the_whole_quota() {
        assert!(first_fits(&[("a", 99)]));
        assert!(!first_fits(&[("a", 100)]));
    }

    #[test]
    fn a_stuck_rule_cannot_take_its_siblings_reserve() {
        assert!(first_fits(&[("a", 74), ("a", 0)]));
        assert!(!first_fits(&[("a", 75), ("a", 0)]));
        assert!(first_fits(&[("a", 24), ("a", 90)]));
        assert!(!first_fits(&[("a", 25), ("a", 75)]));
    }

    #[test]
    fn a_tenant_with_many_rules_does_not_shrink_anothers_reserve() {
        let beside_many = |used| first_fits(&[&[("a", used)][..], &[("b", 4); 25]].concat());
        assert!(beside_many(24));
        assert!(!beside_many(25));
    }

    #[test]
    fn a_cluster_wide_rule_keeps_half_of_the_reserve_beside_any_number_of_stuck_tenants() {
        let names: Vec<_> = (0..25).map(|number| number.to_string()).collect();
        let beside_many = |used| {
            let stuck = names.iter().map(|name| (&**name, 4));
            first_fits(&Vec::from_iter([("*", used)].into_iter().chain(stuck)))
        };
        assert!(beside_many(24));
        assert!(!beside_many(25));
    }

    #[test]
    fn a_drained_backlog_is_no_claim_to_its_room() {
        let now = Instant::now();
        let mut room = SpoolRoom::Granted {
            least: [1000, 5],
            growth: [10, 2],
        };
        for (own, known) in [
            ([1009, 6], Some(true)),
            ([0, 0], Some(true)),
            ([9, 1], Some(true)),
            ([10, 1], None),
            ([9, 2], None),
        ] {
            assert_eq!(recall(&mut room, own, now), known, "{own:?}");
        }
    }
}
