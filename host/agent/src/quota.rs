//! Shares the spool among rules and tenants.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pincer_rules::{Plans, RuleHandle, SpoolRoom, Trouble};

use crate::settings::Settings;

/// How long "no room" is taken on trust, since finding it out visits every rule.
const RECHECK: Duration = Duration::from_millis(50);

pub(crate) struct Quota {
    pub settings: Arc<Settings>,
    pub plans: Arc<Plans>,
}

impl Quota {
    /// Whether the rule may spool another batch. A quota can be overshot by the batches in hand,
    /// and by a sixteenth.
    pub fn has_room(&self, rule: &RuleHandle, now: Instant) -> bool {
        let Settings {
            tenant_spool_bytes,
            node_spool_bytes,
            node_segments,
            ..
        } = *self.settings;
        let own = [rule.spool.bytes(), rule.spool.segments()];
        match rule.health.with(|condition| condition.room) {
            SpoolRoom::UpTo(most) if own[0] < most[0] && own[1] < most[1] => return true,
            SpoolRoom::None { at, bytes } if bytes == own[0] && now < at + RECHECK => return false,
            _ => {}
        }
        let plan = self.plans.current();
        let node = plan
            .rules()
            .map(|rule| &*rule.handle)
            .filter(|rule| rule.is_export);
        let tenant = node
            .clone()
            .filter(|other| other.name.namespace == rule.name.namespace);
        let full = if !fits(
            own[0],
            tenant.map(|rule| rule.spool.bytes()),
            tenant_spool_bytes,
        ) {
            Some("--max-tenant-spool")
        } else if !fits(
            own[0],
            node.clone().map(|rule| rule.spool.bytes()),
            node_spool_bytes,
        ) {
            Some("--max-node-spool")
        } else {
            (!fits(
                own[1],
                node.clone().map(|rule| rule.spool.segments()),
                node_segments,
            ))
            .then_some("the agent's memory limit")
        };
        let rules = node.count().max(1) as u64;
        let [bytes, segments] = [tenant_spool_bytes.min(node_spool_bytes), node_segments]
            .map(|limit| 1 + limit / 16 / rules);
        rule.health.with(|condition| {
            condition.room = match full {
                None => SpoolRoom::UpTo([own[0] + bytes, own[1] + segments]),
                Some(_) => SpoolRoom::None {
                    at: now,
                    bytes: own[0],
                },
            }
        });
        if let Some(limit) = full {
            let message = format!(
                "paused until its {} spooled bytes are delivered; mend the destination, or raise {limit}",
                own[0]
            );
            rule.health.report(Trouble::Quota, message);
        }
        full.is_none()
    }
}

/// Half of a limit is reserved in equal parts, one for each rule. The rest goes to whoever is first.
fn fits(own: u64, all: impl Iterator<Item = u64> + Clone, limit: u64) -> bool {
    let reserved = (limit / 2 / all.clone().count().max(1) as u64).max(1);
    own < reserved || all.map(|used| used.max(reserved)).sum::<u64>() < limit
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_lone_rule_may_use_the_whole_quota() {
        assert!(fits(99, [99].into_iter(), 100));
        assert!(!fits(100, [100].into_iter(), 100));
    }

    #[test]
    fn a_stuck_rule_cannot_take_its_siblings_reserve() {
        assert!(fits(74, [74, 0].into_iter(), 100));
        assert!(!fits(75, [75, 0].into_iter(), 100));
        assert!(fits(24, [90, 24].into_iter(), 100));
        assert!(!fits(25, [75, 25].into_iter(), 100));
    }
}
