//! A node with its pods, rules, destinations and agent. The oracle checks each step of the agent.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pincer_rules::Clock;
use pincer_spool::Step;
use pincer_testbed::metrics::Metrics;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::account::Fate;
use super::kubelet::{Line, Pod};
use super::oracle::{Oracle, Scene};
use super::process::{Disk, Process, SimulatedClock};
use super::receiver::{Mood, Receiver};
use super::rules::{Declared, Kind, Rule, Spec};
use crate::pipeline::{Message, Worker};
use crate::{RuleState, RuleStatus, Settings, rule_id};

pub struct World {
    /// `None` while the agent is down, when its steps do nothing.
    pub process: Option<Process>,
    pub settings: Settings,
    pub clock: Arc<SimulatedClock>,
    pub disk: Arc<Mutex<Disk>>,
    pub feed: Arc<Mutex<Declared>>,
    pub pods: Vec<Pod>,
    pub rules: Vec<Rule>,
    pub oracle: Oracle,
    /// The steps at which the agent was killed.
    pub kills: Vec<Step>,
    receiver: (Arc<Mutex<Receiver>>, String),
    runtime: Runtime,
    _root: TempDir,
}

impl World {
    pub fn new() -> Self {
        // In memory if possible, as syncs would take most of the time.
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new());
        let root = root.unwrap();
        let settings = Settings {
            state_dir: root.path().join("state"),
            pod_logs: root.path().join("pods"),
            workers: 1,
            ..Settings::default()
        };
        std::fs::create_dir(&settings.pod_logs).unwrap();
        Self {
            process: None,
            settings,
            clock: SimulatedClock::new(),
            disk: Arc::default(),
            feed: Arc::default(),
            pods: Vec::new(),
            rules: Vec::new(),
            oracle: Oracle::default(),
            kills: Vec::new(),
            receiver: Receiver::start(),
            runtime: Builder::new_current_thread().enable_all().build().unwrap(),
            _root: root,
        }
    }

    pub fn start(&mut self) {
        self.process = None;
        self.clock.advance(Duration::from_millis(1));
        let (process, waiting) =
            Process::start(&self.settings, &self.clock, &self.disk, &self.feed);
        (self.rules.iter_mut()).for_each(|rule| rule.activated = [self.clock.now(); 2]);
        for pod in &mut self.pods {
            match process.folders.get(&*pod.key) {
                Some(folder) if !folder.positions.is_empty() || !pod.is_deleted() => {
                    pod.restore(&folder.state);
                }
                _ => {}
            }
        }
        let (rules, pods) = (&self.rules, &self.pods);
        let process = &*self.process.insert(process);
        let is_damaged = std::mem::take(&mut self.disk.lock().has_unrecorded_removal);
        self.oracle.restart(
            Scene {
                process,
                rules,
                pods,
            },
            waiting,
            is_damaged,
        );
        self.step(true, |_, _| ());
    }

    /// One step of the agent, and the oracle's check of it.
    fn step<T>(
        &mut self,
        may_change_spool: bool,
        act: impl FnOnce(&mut Process, &Runtime) -> T,
    ) -> Option<T> {
        let process = self.process.as_mut()?;
        let outcome = act(process, &self.runtime);
        for pod in &mut self.pods {
            (process.folders.get(&*pod.key)).inspect(|folder| pod.follow(&folder.state));
        }
        let mut receiver = self.receiver.0.lock();
        assert_eq!(receiver.clashes, [""; 0], "different data shares a name");
        let (rules, pods) = (&self.rules, &self.pods);
        let arrivals = std::mem::take(&mut receiver.arrivals);
        (self.oracle).check(
            Scene {
                process,
                rules,
                pods,
            },
            arrivals,
            may_change_spool,
        );
        if let Some(step) = self.disk.lock().killed_at.take() {
            self.kills.push(step);
            self.process = None;
        }
        self.clock.advance(Duration::from_micros(10));
        Some(outcome)
    }

    pub fn work<T>(&mut self, act: impl FnOnce(&mut Worker) -> T) -> Option<T> {
        self.step(false, |process, _| process.work(act))
    }

    /// False if no folder was due.
    pub fn turn(&mut self) -> bool {
        let now = self.clock.now();
        self.work(Worker::step) == Some(Some(now))
    }

    /// Hands the worker one of the messages that are held, if there is any.
    pub fn tell(&mut self, choice: usize) -> bool {
        let held = self.process.as_mut().map(|process| &mut process.messages);
        let Some(held) = held.filter(|held| !held.is_empty()) else {
            return false;
        };
        let message = held.remove(choice % held.len());
        self.work(|worker| worker.handle(message));
        true
    }

    /// Lets the worker do all that is due.
    pub fn read(&mut self) {
        let is_idle = (0..100_000).any(|_| !self.tell(0) && !self.turn());
        assert!(is_idle, "the worker spins");
    }

    pub fn scan(&mut self) {
        self.step(false, |process, _| process.scan());
    }

    pub fn commit(&mut self) {
        if self.step(true, |process, _| process.commit()) == Some(true) {
            self.disk.lock().has_unrecorded_removal = false;
            self.oracle.commit();
        }
    }

    pub fn compact(&mut self) {
        self.step(true, |process, _| drop(process.parts.spool.compact()));
    }

    pub fn start_attempts(&mut self) {
        self.step(true, Process::start_attempts);
    }

    /// False if none is under way.
    pub fn advance_attempt(&mut self, choice: usize) -> bool {
        let attempts = self.process.as_ref().map_or(0, Process::attempts);
        choice.checked_rem(attempts).is_some_and(|index| {
            self.step(true, |process, runtime| {
                process.advance_attempt(index, runtime)
            });
            true
        })
    }

    /// Every part does all that it can, once a second.
    pub fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.clock.advance(Duration::from_secs(1));
            self.scan();
            self.read();
            self.work(Worker::stage);
            self.commit();
            loop {
                self.start_attempts();
                if !self.advance_attempt(0) {
                    break;
                }
                while self.advance_attempt(0) {}
            }
        }
    }

    /// As on SIGTERM, with time for so many turns.
    pub fn stop(&mut self, turns: usize) {
        self.work(|worker| worker.handle(Message::Finish(None)));
        (0..turns).for_each(|_| _ = self.tell(0) || self.turn());
        self.step(true, |process, _| process.worker.take().map(Worker::close));
        self.step(false, |process, _| process.parts.spool.finish_writing());
        self.commit();
        self.process = None;
    }

    pub fn add_pod(&mut self) -> usize {
        let (root, number) = (&self.settings.pod_logs, self.pods.len());
        self.pods.push(Pod::new(root, number, self.clock.now()));
        self.scan();
        number
    }

    /// A whole line on standard output, written now.
    pub fn line(&self, colour: &'static str) -> Line {
        Line {
            stream: 0,
            time: self.clock.wall(),
            colour,
            has_bang: false,
            padding: 20,
        }
    }

    pub fn write(&mut self, pod: usize, count: usize, line: Line) {
        (0..count).for_each(|_| self.pods[pod].write(line, true, self.clock.wall()));
    }

    pub fn add_rule(&mut self, spec: Spec) -> usize {
        let number = self.rules.len();
        let loaded = spec.load(number, &self.receiver.1);
        self.rules.push(Rule {
            id: rule_id(&loaded.rule),
            activated: [self.clock.now(); 2],
            has_changed_kind: false,
            spec,
        });
        self.feed.lock().rules.push((loaded, None));
        self.edit(number, |_| {});
        number
    }

    pub fn edit(&mut self, number: usize, edit: impl FnOnce(&mut Spec)) {
        let (rule, mut feed) = (&mut self.rules[number], self.feed.lock());
        let kind = rule.spec.kind;
        edit(&mut rule.spec);
        rule.has_changed_kind |= rule.spec.kind != kind;
        rule.activated[1] = self.clock.now();
        feed.rules[number] = (rule.spec.load(number, &self.receiver.1), rule.spec.start);
        feed.is_read = false;
        drop(feed);
        self.read_feed();
    }

    pub fn read_feed(&mut self) {
        self.step(false, |process, _| process.read_feed());
    }

    pub fn set_mood(&mut self, rule: usize, mood: Mood) {
        self.receiver.0.lock().moods.insert(rule, mood);
    }

    pub fn status(&self, rule: usize) -> RuleStatus {
        let rules = self.process.as_ref().unwrap().parts.observer.status().rules;
        let name = format!("rule-{rule}");
        rules.into_iter().find(|it| it.name == name).unwrap()
    }

    /// How many of a log's records have this fate.
    pub fn count(&self, rule: usize, pod: usize, fate: Fate) -> usize {
        self.oracle.accounts[&(rule, pod)].with(fate).count()
    }

    /// What some rule has yet to do.
    fn unfinished(&self) -> Option<String> {
        for (number, rule) in self.rules.iter().enumerate() {
            let status = self.status(number);
            if status.lag_bytes + status.spool_bytes > 0 || status.state != RuleState::Running {
                return Some(format!("{status:?}"));
            }
            for (pod, log) in self.pods.iter().enumerate() {
                let account = self.oracle.accounts.get(&(number, pod));
                for record in 0..log.records.len() {
                    let entry = account.and_then(|account| account.entries.get(record));
                    let is_done = entry.is_some_and(|entry| match entry.fate {
                        Some(Fate::Kept) if rule.spec.kind != Kind::Metric => {
                            entry.stored.is_some() || entry.is_set_aside
                        }
                        fate => fate.is_some(),
                    });
                    if !is_done {
                        return Some(format!("rule {number} has {pod}.{record} as {entry:?}"));
                    }
                }
            }
        }
        None
    }

    /// Runs until every record has its last fate, and the metrics must then agree.
    pub fn drain(&mut self) {
        for second in 0.. {
            self.run(1);
            let Some(work) = self.unfinished() else { break };
            assert!(second < 400, "the agent is stuck: {work}");
            // Past backoffs and timeouts.
            self.clock.advance(Duration::from_secs(second.min(5)));
        }
        let observer = &self.process.as_ref().unwrap().parts.observer;
        let (metrics, counts) = (Metrics(observer.metrics().unwrap()), &self.oracle.counts);
        let lost = counts.values().map(|counts| counts.lost).sum();
        assert_eq!(metrics.lost_bytes(), Some(lost));
        for (number, rule) in self.rules.iter().enumerate() {
            if rule.spec.kind == Kind::Metric {
                let matched = metrics.matched(&format!("rule-{number}"));
                assert_eq!(matched.unwrap_or(0), counts[&number].matched);
            }
        }
    }
}
