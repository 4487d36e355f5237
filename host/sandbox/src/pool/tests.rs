//! The scheduler with simulated threads and time. `crate::tests::jobs` runs real guests.

use std::time::{Duration, Instant};

use super::scheduler::{Grant, Outcome, Scheduler, Slice, Throttle};
use crate::account::{Account, Budgets};
use crate::engine::TICK;
use crate::limits::Limits;

const MS: Duration = Duration::from_millis(1);
const STEP: Duration = Duration::from_micros(100);
const SECOND: Duration = Duration::from_secs(1);

struct Job {
    rule: usize,
    left: Duration,
    pushed: Instant,
}

struct Rule {
    account: Account,
    is_builtin: bool,
    used: Duration,
    /// From push to end, of the slowest job.
    latency: Duration,
    polled: Instant,
    longest_unpolled: Duration,
}

struct Node {
    budgets: Budgets,
    scheduler: Scheduler<Job>,
    rules: Vec<Rule>,
    /// What each thread runs, for how long, and until when.
    threads: Vec<Option<(Slice<Job>, Duration, Instant)>>,
    now: Instant,
}

impl Node {
    fn new(threads: usize, tenant_cores: Option<f64>) -> Self {
        let now = Instant::now();
        Self {
            budgets: Budgets::new(&Limits {
                tenant_cores,
                ..Limits::default()
            }),
            scheduler: Scheduler::new(now),
            rules: Vec::new(),
            threads: (0..threads).map(|_| None).collect(),
            now,
        }
    }

    fn rule(&mut self, tenant: &str, is_builtin: bool) -> usize {
        self.rules.push(Rule {
            account: self.budgets.open(tenant, "rule", self.now),
            is_builtin,
            used: Duration::ZERO,
            latency: Duration::ZERO,
            polled: self.now,
            longest_unpolled: Duration::ZERO,
        });
        self.rules.len() - 1
    }

    fn push(&mut self, rule: usize, left: Duration) {
        let (id, pushed) = (self.rules[rule].account.id(), self.now);
        self.scheduler.push(id, Job { rule, left, pushed });
    }

    fn spinners(&mut self, tenant: &str, count: usize, is_builtin: bool) -> Vec<usize> {
        let rules: Vec<_> = (0..count).map(|_| self.rule(tenant, is_builtin)).collect();
        rules
            .iter()
            .for_each(|&rule| self.push(rule, Duration::MAX));
        rules
    }

    fn seconds(&self, rules: &[usize]) -> f64 {
        let used = rules.iter().map(|&rule| self.rules[rule].used);
        used.sum::<Duration>().as_secs_f64()
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            for thread in 0..self.threads.len() {
                let now = self.now;
                if let Some((slice, used, _)) = self.threads[thread].take_if(|busy| busy.2 <= now) {
                    self.finish(slice, used);
                }
                while self.threads[thread].is_none()
                    && let Some(slice) = self.scheduler.pick(now)
                {
                    self.threads[thread] = self.start(slice);
                }
            }
            self.now += STEP;
        }
    }

    fn start(&mut self, slice: Slice<Job>) -> Option<(Slice<Job>, Duration, Instant)> {
        let rule = &mut self.rules[slice.job.rule];
        rule.longest_unpolled = rule.longest_unpolled.max(self.now - rule.polled);
        rule.polled = self.now;
        let may_run = match slice.grant {
            Grant::Share => rule.account.cpu_delay(self.now).is_none(),
            Grant::Spare => true,
            Grant::Check => false,
        };
        if !may_run {
            self.finish(slice, Duration::ZERO);
            return None;
        }
        let used = slice.job.left.min(TICK);
        Some((slice, used, self.now + used))
    }

    fn finish(&mut self, Slice { id, grant, mut job }: Slice<Job>, used: Duration) {
        let rule = &mut self.rules[job.rule];
        rule.used += used;
        job.left -= used;
        if grant == Grant::Share {
            rule.account.spend_share(used, self.now);
        }
        let job = if job.left.is_zero() {
            rule.latency = rule.latency.max(self.now - job.pushed);
            Outcome::Done
        } else {
            self.scheduler.wake(id);
            let throttle = rule.account.cpu_delay(self.now).map(|_| Throttle {
                account: rule.account.clone(),
                is_builtin: rule.is_builtin,
            });
            Outcome::Pending(job, throttle)
        };
        self.scheduler
            .finish(Slice { id, grant, job }, used, self.now);
    }
}

#[track_caller]
fn assert_near(seconds: f64, expected: f64) {
    let margin = 0.03 + expected * 0.03;
    assert!((seconds - expected).abs() < margin, "{seconds} s");
}

#[test]
fn tenants_get_equal_time_however_many_rules_they_have() {
    let mut node = Node::new(2, None);
    let (many, few) = (node.spinners("a", 50, false), node.spinners("b", 2, false));
    node.run(5 * SECOND);
    many.iter()
        .for_each(|&rule| assert_near(node.seconds(&[rule]), 0.1));
    few.iter()
        .for_each(|&rule| assert_near(node.seconds(&[rule]), 2.5));
}

#[test]
fn idle_time_is_not_banked() {
    for late_tenant in ["a", "b"] {
        let mut node = Node::new(1, None);
        let early = node.spinners("a", 1, false);
        node.run(5 * SECOND);
        let late = node.spinners(late_tenant, 1, false);
        node.run(SECOND);
        assert_near(node.seconds(&late), 0.5);
        assert_near(node.seconds(&early), 5.5);
    }
}

#[test]
fn sound_rules_and_neighbours_go_before_spinning_ones() {
    for cores in [None, Some(0.5)] {
        let mut node = Node::new(2, cores);
        node.spinners("a", 20, false);
        let mut sound: Vec<_> = (0..230).map(|_| node.rule("a", false)).collect();
        sound.extend(["b", "c", "d"].map(|tenant| node.rule(tenant, false)));
        node.run(SECOND);
        for _ in 0..20 {
            sound.iter().for_each(|&rule| node.push(rule, STEP));
            node.run(203 * MS);
        }
        for (index, &rule) in sound.iter().enumerate() {
            let Rule { used, latency, .. } = node.rules[rule];
            let most = if index < 230 { 30 * MS } else { 11 * MS };
            assert!(used == 20 * STEP && latency <= most, "{index}: {latency:?}");
        }
    }
}

#[test]
fn modules_get_their_share_and_no_more_on_idle_threads() {
    let mut node = Node::new(4, Some(0.5));
    let rules = node.spinners("a", 10, false);
    node.run(10 * SECOND);
    // With the 2 s that a tenant starts with.
    assert_near(node.seconds(&rules), 6.0);
    for rule in rules {
        assert_near(node.seconds(&[rule]), 0.6);
        assert!(node.rules[rule].account.throttled_seconds() > 8.0);
    }
}

#[test]
fn builtin_guests_beyond_the_share_get_one_thread_that_nobody_wants() {
    let mut node = Node::new(4, Some(0.1));
    let patterns = node.spinners("a", 5, true);
    let module = node.spinners("a", 1, false);
    node.run(10 * SECOND);
    // Of the share's 1.2 s, each of the six rules has its part.
    assert_near(node.seconds(&module), 0.2);
    assert_near(node.seconds(&patterns), 11.0);
}

#[test]
fn builtin_guests_keep_to_the_share_while_others_wait() {
    let mut node = Node::new(1, Some(0.1));
    let patterns = node.spinners("a", 5, true);
    node.run(5 * SECOND);
    let before = node.seconds(&patterns);
    // Nine shares leave nothing spare.
    for tenant in 0..9 {
        node.spinners(&tenant.to_string(), 1, false);
    }
    node.run(5 * SECOND);
    assert_near(node.seconds(&patterns) - before, 0.5);
}

#[test]
fn a_waiting_job_can_see_its_cancel_flag_within_100_ms() {
    for cores in [None, Some(0.01)] {
        let mut node = Node::new(1, cores);
        node.spinners("a", 100, false);
        node.run(3 * SECOND);
        for rule in &node.rules {
            assert!(rule.longest_unpolled.max(node.now - rule.polled) <= 100 * MS);
        }
    }
}
