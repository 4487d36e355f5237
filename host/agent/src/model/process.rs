//! One run of the agent: its real parts, with the model in place of its threads. Dropping it is a kill.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use pincer_export::BoxFuture;
use pincer_rules::{Clock, RuleHandle};
use pincer_spool::{Faults, RuleId, Spool, Step, Written};
use tokio::runtime::Runtime;

use super::rules::{Declared, DeclaredFeed, SANDBOX};
use super::spy::{Notes, Spy};
use crate::Settings;
use crate::agent::Parts;
use crate::discovery::{Discovery, Kind};
use crate::pipeline::{Inspection, Message, Worker};
use crate::watches::Watches;
use pincer_delivery::{Finished, Sender};

pub struct SimulatedClock(Instant, Mutex<Duration>);

impl SimulatedClock {
    /// Long ago, so that `tail` takes a file's change to be at the time when it sees it, and not at
    /// the real time, which no call can set.
    const EPOCH: Duration = Duration::from_secs(1_600_000_000);

    pub fn new() -> Arc<Self> {
        Arc::new(Self(Instant::now(), Mutex::default()))
    }

    pub fn advance(&self, time: Duration) {
        *self.1.lock() += time;
    }
}

impl Clock for SimulatedClock {
    fn now(&self) -> Instant {
        self.0 + *self.1.lock()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Self::EPOCH + *self.1.lock()
    }
}

#[derive(Default)]
pub struct Disk {
    /// The step that kills the agent, and how often it passes first.
    pub fuse: Option<(Step, u32)>,
    /// From then on every step fails, so that the state folder stays as that one left it.
    pub killed_at: Option<Step>,
    pub fails_once: Option<Step>,
    pub is_full: bool,
    /// Delivered lines were deleted to make room, and no commit has recorded that yet.
    pub has_unrecorded_removal: bool,
}

impl Disk {
    fn check(&mut self, step: Step) -> io::Result<()> {
        match &mut self.fuse {
            Some((at, 0)) if *at == step => (self.fuse, self.killed_at) = (None, Some(step)),
            Some((at, passes)) if *at == step => *passes -= 1,
            _ => {}
        }
        if self.killed_at.is_some() || self.fails_once.take_if(|at| *at == step).is_some() {
            Err(io::Error::other("a simulated fault"))
        } else if self.is_full && step != Step::RemoveDataFile {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.has_unrecorded_removal |= self.is_full;
            Ok(())
        }
    }
}

enum Attempt {
    Started(BoxFuture<'static, Finished>),
    Ended(Finished),
}

pub struct Process {
    pub parts: Parts,
    /// `None` once it has closed.
    pub worker: Option<Worker>,
    pub folders: BTreeMap<Arc<str>, Inspection>,
    pub started: Instant,
    discovery: Discovery,
    inbox: mpsc::Receiver<Message>,
    /// What the worker has yet to be told: finished jobs, and new plans.
    pub messages: Vec<Message>,
    senders: BTreeMap<RuleId, Sender>,
    attempts: Vec<(RuleId, Attempt)>,
    pub notes: Arc<Mutex<Notes>>,
}

impl Process {
    /// Also gives the segments that wait.
    pub fn start(
        settings: &Settings,
        clock: &Arc<SimulatedClock>,
        disk: &Arc<Mutex<Disk>>,
        feed: &Arc<Mutex<Declared>>,
    ) -> (Self, Vec<Written>) {
        let disk = disk.clone();
        let faults = Faults::new(move |step| disk.lock().check(step));
        let (spool, mut recovered) = Spool::open(&settings.state_dir, faults).unwrap();
        feed.lock().is_read = false;
        let (feed, notes) = (Box::new(DeclaredFeed(feed.clone())), Arc::default());
        let sandbox = SANDBOX.clone();
        let mut parts = Parts::new(settings.clone(), spool, sandbox, feed, clock.clone());
        // Hints come in real time. Without them, folders are polled.
        parts.env.watches = Arc::new(Watches::new(false));
        parts.env.output = Arc::new(Spy(parts.env.output.clone(), Arc::clone(&notes)));
        let saved = parts.restore(&mut recovered, None);
        assert_eq!(recovered.findings, [""; 0], "a kill is no damage");
        assert_eq!(
            parts.registry.errors(),
            0,
            "{:?}",
            parts.observer.problems()
        );

        let (replies, inbox) = mpsc::channel();
        let mut process = Self {
            worker: Some(Worker::new(parts.env.clone(), 0, replies, saved.folders)),
            folders: BTreeMap::new(),
            started: clock.now(),
            discovery: parts.env.discovery(Kind::Containers),
            parts,
            inbox,
            messages: Vec::new(),
            senders: BTreeMap::new(),
            attempts: Vec::new(),
            notes,
        };
        process.deliver(recovered.waiting.clone(), true);
        process.scan();
        (process, recovered.waiting)
    }

    pub fn rule(&self, id: RuleId) -> Arc<RuleHandle> {
        let plan = self.parts.env.plans.current();
        plan.rule(id).unwrap().handle.clone()
    }

    /// Lets the worker act, and waits for the jobs that it starts.
    pub fn work<T>(&mut self, act: impl FnOnce(&mut Worker) -> T) -> T {
        let worker = self.worker.as_mut().unwrap();
        let outcome = act(worker);
        self.folders = worker.inspect();
        let rule = |message: &Message| match message {
            Message::Completed(job) => Some(job.rule.number),
            _ => None,
        };
        let jobs: usize = self.folders.values().map(|folder| folder.jobs).sum();
        let held = self.messages.iter().filter_map(rule).count();
        let wait = |_| self.inbox.recv_timeout(Duration::from_secs(60)).unwrap();
        let mut returned: Vec<_> = (held..jobs).map(wait).collect();
        returned.sort_by_key(rule);
        self.messages.extend(returned);
        outcome
    }

    pub fn scan(&mut self) {
        if let Some(listings) = self.discovery.scan().cloned() {
            self.work(|worker| worker.handle(Message::Listed(Kind::Containers, listings)));
        }
    }

    pub fn read_feed(&mut self) {
        self.parts.registry.update();
        self.parts.registry.settle(None);
        assert_eq!(self.parts.registry.errors(), 0);
        self.messages.push(Message::Replan);
    }

    pub fn commit(&mut self) -> bool {
        let spool = self.parts.spool.clone();
        spool.commit(|grown| self.deliver(grown, false)).is_ok()
    }

    fn deliver(&mut self, segments: Vec<Written>, is_recovered: bool) {
        for written in segments {
            let (rule, services) = (self.rule(written.segment.rule), &self.parts.services);
            let sender = self.senders.entry(rule.id);
            let sender = sender.or_insert_with(|| Sender::new(services.clone(), rule));
            sender.add(written, is_recovered, self.parts.env.clock.now());
        }
    }

    /// One round of each sender's loop.
    pub fn start_attempts(&mut self, runtime: &Runtime) {
        let (plan, now) = (self.parts.env.plans.current(), self.parts.env.clock.now());
        for (&id, sender) in &mut self.senders {
            sender.set_version(plan.rule(id).unwrap().sender.as_ref());
            sender.prepare(self.parts.spool.synced(), now);
            runtime.block_on(sender.remove_delivered());
            let started = [sender.start_naming(now), sender.try_delivery(now)];
            let started = started.into_iter().flatten();
            (self.attempts).extend(started.map(|attempt| (id, Attempt::Started(attempt))));
        }
    }

    pub fn attempts(&self) -> usize {
        self.attempts.len()
    }

    /// Runs an attempt, or if it has run, tells its sender.
    pub fn advance_attempt(&mut self, index: usize, runtime: &Runtime) {
        match self.attempts.remove(index) {
            (id, Attempt::Started(attempt)) => {
                let ended = Attempt::Ended(runtime.block_on(attempt));
                self.attempts.insert(index, (id, ended));
            }
            (id, Attempt::Ended(finished)) => {
                let sender = self.senders.get_mut(&id).unwrap();
                sender.finish(finished, self.parts.env.clock.now());
            }
        }
    }
}
