//! A tenant's share of CPU time for its modules, and for the built-in guests that run on the pool.
//!
//! The tenant earns time at its rate and pays for every call. Each rule also earns an equal part of
//! half that rate, and may spend it while the tenant is in debt. A spinning rule therefore cannot
//! stop its siblings, and the debt still shrinks while they run.
//!
//! Time is earned a tick at a time, so that a tenant's throttled rules wake together and the fair
//! order decides among them. A trickle would go to whichever rule asked first.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::engine::TICK;

/// A tenant saves at most what it earns in this many seconds.
const SAVING_SECONDS: f64 = 2.0;
/// CPU seconds that a rule may save, and owe, of its own part.
const RULE_SAVINGS: f64 = 0.02;
const RULE_DEBT: f64 = 1.0;
/// CPU seconds that a tenant may owe before calls that cannot wait are refused.
const OVERDRAFT: f64 = 5.0;

/// The CPU time that this thread has used.
pub(crate) fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// CPU seconds, negative when in debt.
pub(crate) struct Balance {
    seconds: f64,
    as_of: Instant,
}

impl Balance {
    pub fn empty(now: Instant) -> Self {
        Self {
            seconds: 0.0,
            as_of: now,
        }
    }

    fn earn(&mut self, now: Instant, rate: f64, most: f64) {
        self.seconds = (self.seconds + (now - self.as_of).as_secs_f64() * rate).min(most);
        self.as_of = self.as_of.max(now);
    }
}

pub(crate) struct Share {
    cores: f64,
    balance: Balance,
    /// The tenant's rules that have drawn on it.
    pub rules: usize,
}

impl Share {
    pub fn new(cores: f64, now: Instant) -> Self {
        Self {
            cores,
            balance: Balance {
                seconds: cores * SAVING_SECONDS,
                as_of: now,
            },
            rules: 0,
        }
    }

    fn rule_rate(&self) -> f64 {
        self.cores / 2.0 / self.rules.max(1) as f64
    }

    fn earn(&mut self, rule: &mut Balance, now: Instant) {
        let into_tick = (now - self.balance.as_of).as_nanos() % TICK.as_nanos();
        let now = now - Duration::from_nanos(into_tick as u64);
        self.balance
            .earn(now, self.cores, self.cores * SAVING_SECONDS);
        rule.earn(now, self.rule_rate(), RULE_SAVINGS);
    }

    pub fn spend(&mut self, rule: &mut Balance, time: Duration, now: Instant) {
        self.earn(rule, now);
        self.balance.seconds -= time.as_secs_f64();
        let uncovered = (-self.balance.seconds).clamp(0.0, time.as_secs_f64());
        rule.seconds = (rule.seconds - uncovered).max(-RULE_DEBT);
    }

    /// How long the rule must wait before it runs, if at all.
    pub fn delay(&mut self, rule: &mut Balance, now: Instant) -> Option<Duration> {
        self.earn(rule, now);
        let seconds = (-self.balance.seconds / self.cores).min(-rule.seconds / self.rule_rate());
        let ticks = (seconds / TICK.as_secs_f64()).ceil() as u32;
        (ticks > 0).then(|| (TICK * ticks).saturating_sub(now - self.balance.as_of))
    }

    /// Whether the rule may make a call that will run to its end without waiting.
    pub fn has_credit(&mut self, rule: &mut Balance, now: Instant) -> bool {
        self.earn(rule, now);
        self.balance.seconds > -OVERDRAFT || rule.seconds >= RULE_SAVINGS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    /// Each rule wants its given milliseconds in every hundred, for 100 s. Returns what each got.
    fn simulate(wants: &[u32]) -> Vec<u32> {
        let start = Instant::now();
        let mut share = Share {
            rules: wants.len(),
            ..Share::new(0.5, start)
        };
        let mut balances: Vec<_> = wants.iter().map(|_| Balance::empty(start)).collect();
        let mut got = vec![0; wants.len()];
        for tick in 0..100_000 {
            let now = start + MILLISECOND * tick;
            for (rule, balance) in balances.iter_mut().enumerate() {
                let is_due = got[rule] < (tick / 100 + 1) * wants[rule];
                if is_due && share.delay(balance, now).is_none() {
                    share.spend(balance, MILLISECOND, now);
                    got[rule] += 1;
                }
            }
        }
        got
    }

    #[test]
    fn one_busy_rule_gets_the_whole_share_and_no_more() {
        let got = simulate(&[100, 0, 0]);
        assert!((50_000..51_100).contains(&got[0]), "{got:?}");
    }

    #[test]
    fn spinning_rules_leave_a_modest_sibling_all_that_it_wants() {
        let got = simulate(&[100, 100, 100, 5]);
        assert_eq!(got[3], 5_000);
        assert!(got.iter().sum::<u32>() < 51_100, "{got:?}");
    }

    #[test]
    fn calls_that_cannot_wait_end_at_the_overdraft() {
        let start = Instant::now();
        let mut share = Share {
            rules: 2,
            ..Share::new(0.5, start)
        };
        let (mut greedy, mut sibling) = (Balance::empty(start), Balance::empty(start));
        share.spend(&mut greedy, Duration::from_secs(8), start);
        let later = start + Duration::from_secs(1);
        assert!(!share.has_credit(&mut greedy, later));
        assert!(share.has_credit(&mut sibling, later));
        assert!(share.has_credit(&mut greedy, start + Duration::from_secs(5)));
    }
}
