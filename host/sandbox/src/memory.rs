//! A memory budget that several rules draw on. A tenant has one, and so has the node.

/// A rule may take its reserve while anything is left. Beyond that it must leave the others'
/// unused reserves free: at least an eighth of the budget, for rules yet to come, and at most half.
pub(crate) struct MemoryBudget {
    capacity: usize,
    reserve: usize,
    rules: usize,
    used: usize,
    /// The part of `used` that lies within the rules' reserves.
    used_of_reserves: usize,
}

impl MemoryBudget {
    pub fn new(capacity: usize, reserve: usize) -> Self {
        Self {
            capacity,
            reserve,
            rules: 0,
            used: 0,
            used_of_reserves: 0,
        }
    }

    pub fn join(&mut self) {
        self.rules += 1;
    }

    /// The rule holds nothing by now.
    pub fn leave(&mut self) {
        self.rules -= 1;
    }

    /// Whether a rule that holds `before` may grow to `after`.
    pub fn allows(&self, before: usize, after: usize) -> bool {
        let kept_free = if after <= self.reserve {
            0
        } else {
            let of_others = self.used_of_reserves - before.min(self.reserve);
            let unused = (self.rules - 1).saturating_mul(self.reserve) - of_others;
            unused.clamp(self.capacity / 8, self.capacity / 2)
        };
        (self.used - before).saturating_add(after) <= self.capacity - kept_free
    }

    /// Whether `bytes` more leave the part that modules may not take. Many small ones could else keep
    /// every tenant's patterns and templates from running.
    pub fn leaves_room_for_builtins(&self, bytes: usize) -> bool {
        let room = (self.capacity / 16)
            .max(2 * self.reserve)
            .min(self.capacity / 4);
        self.used.saturating_add(bytes) <= self.capacity - room
    }

    pub fn is_ample(&self) -> bool {
        self.used < self.capacity / 8
    }

    pub fn record(&mut self, before: usize, after: usize) {
        self.used = self.used - before + after;
        self.used_of_reserves =
            self.used_of_reserves - before.min(self.reserve) + after.min(self.reserve);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget_of(rules: usize) -> MemoryBudget {
        let mut budget = MemoryBudget::new(800, 10);
        (0..rules).for_each(|_| budget.join());
        budget
    }

    #[test]
    fn a_greedy_rule_leaves_its_siblings_their_reserves() {
        let mut budget = budget_of(21);
        assert!(budget.allows(0, 600) && !budget.allows(0, 601));
        budget.record(0, 600);
        for _ in 0..20 {
            assert!(budget.allows(0, 10) && !budget.allows(0, 11));
            budget.record(0, 10);
        }
        assert_eq!(budget.used, 800);
    }

    #[test]
    fn room_is_kept_for_new_rules_and_idle_rules_pin_at_most_half() {
        assert!(budget_of(1).allows(0, 700) && !budget_of(1).allows(0, 701));
        assert!(budget_of(500).allows(0, 400) && !budget_of(500).allows(0, 401));
        assert!(!budget_of(1).allows(0, usize::MAX));
    }
}
