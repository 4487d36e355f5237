//! Feeds a trial with what a node's pods write from now on, through the agent's own pipeline.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use pincer_rules::{Plan, PlannedRule, RuleHandle, SeriesTable, SystemClock, Version};
use pincer_sandbox::{Kept, Sandbox};
use pincer_spec::{Pods, Source};
use pincer_spool::Frames;
use pincer_tail::{Batch, Tail};

use super::{Emit, OpenLog, Reading, Trial};
use crate::discovery::{Discovery, Kind};
use crate::pipeline::{Environment, LogKey, Message, Output, Worker, Writer};
use crate::settings::Settings;
use crate::watches::Watches;

/// Each names its rule by number, which is its place in the trial.
enum Event {
    Selected(u32, LogKey),
    MissingLabels(u32, LogKey),
    Lines(u32, Arc<Source>, Box<(Batch, Kept)>),
    Failed(u32, Box<Source>, Vec<(Vec<u8>, String)>),
}

pub struct Live {
    env: Environment,
    discoveries: [(Kind, Discovery); 2],
    worker: Worker,
    messages: Receiver<Message>,
    events: Receiver<Event>,
    selected: HashSet<(u32, LogKey)>,
    unlabelled: HashSet<(u32, LogKey)>,
}

impl Live {
    pub fn new(
        trial: &Trial,
        sandbox: Sandbox,
        settings: Settings,
        pods: Arc<Pods>,
    ) -> io::Result<Self> {
        std::fs::read_dir(&settings.pod_logs).map_err(|error| {
            let path = settings.pod_logs.display();
            io::Error::other(format!("cannot list the pods' logs in {path}: {error}; point --pod-logs at the kubelet's log folder"))
        })?;
        let ((inbox, messages), (reports, events)) = (mpsc::channel(), mpsc::channel());
        let env = Environment {
            clock: Arc::new(SystemClock),
            epoch: Instant::now(),
            plans: Arc::default(),
            sandbox,
            tail: Tail::new(settings.tail.clone()),
            watches: Arc::new(Watches::new(true)),
            counters: trial.counters.clone(),
            series: Arc::new(SeriesTable::new(0, 0, None)),
            output: Arc::new(reports),
            settings: Arc::new(Settings {
                workers: 1,
                ..settings
            }),
        };
        let mut live = Self {
            discoveries: [Kind::Containers, Kind::Files].map(|kind| (kind, env.discovery(kind))),
            worker: Worker::new(env.clone(), 0, inbox, Default::default()),
            env,
            messages,
            events,
            selected: HashSet::new(),
            unlabelled: HashSet::new(),
        };
        live.set_pods(trial, pods);
        Ok(live)
    }

    pub fn set_pods(&mut self, trial: &Trial, pods: Arc<Pods>) {
        let rules = trial
            .rules
            .iter()
            .filter(|rule| rule.tally.stopped.is_none())
            .map(|rule| PlannedRule {
                handle: rule.handle.clone(),
                version: Some(rule.version.clone()),
                sender: None,
                is_deleted: false,
                expires: None,
                is_released: false,
                awaited: None,
            });
        let mut plan: Plan = self
            .env
            .plans
            .current()
            .followed_by(rules, &self.env.settings.cluster);
        plan.pods = Some(pods);
        self.env.plans.publish(plan);
        self.worker.handle(Message::Replan);
    }

    /// Whether each rule knows where it starts in each log.
    pub fn is_ready(&self) -> bool {
        self.worker.is_settled()
    }

    /// The logs that some rule has selected.
    pub fn log_count(&self) -> usize {
        self.selected
            .iter()
            .map(|(_, key)| key)
            .collect::<HashSet<_>>()
            .len()
    }

    /// Looks for new logs, and then follows all of them for `duration`.
    pub fn follow(
        &mut self,
        trial: &mut Trial,
        duration: Duration,
        emit: &mut Emit<'_>,
    ) -> io::Result<()> {
        for (kind, discovery) in &mut self.discoveries {
            if let Some(listings) = discovery.scan() {
                self.worker.handle(Message::Listed(*kind, listings.clone()));
            }
        }
        let end = Instant::now() + duration;
        while Instant::now() < end {
            let wake = self.worker.step().map_or(end, |wake| wake.min(end));
            self.report(trial, emit)?;
            if let Ok(message) = self
                .messages
                .recv_timeout(wake.saturating_duration_since(Instant::now()))
            {
                self.worker.handle(message);
            }
        }
        let mut has_stopped = false;
        for rule in trial
            .rules
            .iter_mut()
            .filter(|rule| rule.handle.counts.suspended_cursors.load(Relaxed) > 0)
        {
            rule.tally.stopped = rule
                .handle
                .health
                .with(|condition| Some(condition.last_error.clone()?.1));
            has_stopped = true;
        }
        if has_stopped {
            self.set_pods(
                trial,
                self.env.plans.current().pods.clone().unwrap_or_default(),
            );
        }
        Ok(())
    }

    pub fn finish(mut self, trial: &mut Trial, emit: &mut Emit<'_>) -> io::Result<()> {
        self.worker.give_up_suspects();
        trial.notes.cut_lines = trial.counters.cut_lines.read(&[]).values().sum();
        trial.notes.malformed_lines = trial.counters.dropped_lines.read(&[]).values().sum();
        trial.notes.lost_bytes.rotated_away = trial.counters.lost_bytes.read(&[]).values().sum();
        self.report(trial, emit)
    }

    fn report(&mut self, trial: &mut Trial, emit: &mut Emit<'_>) -> io::Result<()> {
        for event in self.events.try_iter() {
            match event {
                Event::Selected(rule, key) => {
                    trial.rules[rule as usize].tally.logs +=
                        u64::from(self.selected.insert((rule, key)))
                }
                Event::MissingLabels(rule, key) => {
                    trial.rules[rule as usize].tally.logs_without_labels +=
                        u64::from(self.unlabelled.insert((rule, key)));
                }
                Event::Lines(rule, source, lines) => {
                    let ((batch, kept), rule) = (*lines, rule as usize);
                    trial.rules[rule].tally.read += batch.len() as u64;
                    let mut log = OpenLog(vec![Reading::new(
                        rule,
                        &trial.rules[rule].version.rule,
                        (*source).clone(),
                    )]);
                    trial.emit(&mut log, &batch, &[kept], emit)?;
                }
                Event::Failed(rule, source, lines) => {
                    trial.rules[rule as usize].fail(lines, &source, true)
                }
            }
        }
        Ok(())
    }
}

// A send fails only once the trial has ended.
impl Output for Sender<Event> {
    fn writer(
        &self,
        rule: &Arc<RuleHandle>,
        _: &Arc<Version>,
        source: &Arc<Source>,
        key: &LogKey,
    ) -> Box<dyn Writer> {
        let _ = self.send(Event::Selected(rule.number, key.clone()));
        Box::new(Reporter(self.clone(), rule.number, source.clone()))
    }

    fn set_aside(
        &self,
        rule: &RuleHandle,
        source: &Source,
        lines: &[(i64, &[u8], &str)],
    ) -> String {
        let lines = lines
            .iter()
            .map(|&(_, text, cause)| (text.to_vec(), cause.to_owned()));
        let _ = self.send(Event::Failed(
            rule.number,
            source.clone().into(),
            lines.collect(),
        ));
        "left out".into()
    }

    fn note_missing_labels(&self, rule: &RuleHandle, key: &LogKey) {
        let _ = self.send(Event::MissingLabels(rule.number, key.clone()));
    }
}

struct Reporter(Sender<Event>, u32, Arc<Source>);

impl Writer for Reporter {
    fn write(&mut self, batch: &Batch, kept: &Kept, _: &mut Frames, _: Instant) -> io::Result<()> {
        let _ = self.0.send(Event::Lines(
            self.1,
            self.2.clone(),
            Box::new((batch.clone(), kept.clone())),
        ));
        Ok(())
    }
}
