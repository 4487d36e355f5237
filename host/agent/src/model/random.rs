//! Random lives of a node. The seed decides every step.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pincer_rules::Clock;
use pincer_spool::Step;

use super::account::Fate;
use super::kubelet::Line;
use super::receiver::{Mood, OBJECT_BYTES};
use super::rules::{Kind, Spec};
use super::world::World;
use crate::pipeline::Worker;

const SEEDS: u64 = 12;
/// Each with how often it may pass before it kills.
const STEPS: [(Step, u32); 11] = [
    (Step::CreateDataFile, 0),
    (Step::Append, 30),
    (Step::SyncData, 4),
    (Step::WriteJournal, 20),
    (Step::SyncJournal, 6),
    (Step::WriteState, 2),
    (Step::SwapState, 2),
    (Step::SyncState, 2),
    (Step::ClaimName, 3),
    (Step::Compact, 0),
    (Step::RemoveDataFile, 1),
];
const FATES: [Fate; 6] = [
    Fate::Kept,
    Fate::FilteredOut,
    Fate::SetAside,
    Fate::Lost,
    Fate::Unseen,
    Fate::BeforeStart,
];
const INCLUDES: [&str; 3] = ["", "red", "blue"];
const MODULES: [&str; 4] = ["traps-on-bang", "traps-on-bang", "traps", "keep-all"];
const MOST_RULES: usize = 7;

struct Life {
    world: World,
    rng: Rng,
}

impl Life {
    fn new(seed: u64) -> Self {
        // For the jitter of backoffs.
        fastrand::seed(seed);
        let (world, rng) = (World::new(), Rng::with_seed(seed));
        let mut life = Self { world, rng };
        life.world.settings.tail.read_bytes = life.pick(&[150, 600, 256 << 10]);
        life.world.settings.tail.max_deleted_files = life.pick(&[0, 1, 2]);
        life.world.settings.segment_bytes = life.pick(&[1000, 4000, 1 << 20]);
        life.world.settings.tenant_spool_bytes = life.pick(&[3000, 12_000, 1 << 20]);
        life.world.add_rule(Spec::default());
        for kind in [Kind::Stream, Kind::Metric] {
            life.add_rule(kind, kind == Kind::Metric);
        }
        life.world.add_pod();
        life
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    fn add_rule(&mut self, kind: Kind, has_start: bool) {
        let start = self.world.clock.wall() - Duration::from_secs(self.pick(&[0, 0, 3, 30]));
        let spec = Spec {
            kind,
            include: self.pick(&INCLUDES),
            module: Some(self.pick(&MODULES)).filter(|_| self.one_in(3)),
            start: has_start.then_some(start),
            place: 0,
        };
        println!("add {spec:?}");
        self.world.add_rule(spec);
    }

    fn edit_rule(&mut self, number: usize) {
        let mut spec = self.world.rules[number].spec.clone();
        match (spec.kind, self.rng.u8(..10)) {
            // An edit gives a metric rule a new start.
            (Kind::Metric, _) => return,
            (_, 0..3) => spec.include = self.pick(&INCLUDES),
            (_, 3..6) => spec.module = Some(self.pick(&MODULES)).filter(|_| !self.one_in(3)),
            (Kind::Bucket, 6) if number > 2 => spec.kind = Kind::Stream,
            (Kind::Stream, 6) if number > 2 => spec.kind = Kind::Bucket,
            _ => spec.place += 1,
        }
        println!("edit to {spec:?}");
        self.world.edit(number, |old| *old = spec);
    }

    fn write(&mut self, pod: usize) {
        let (bangs, now) = (
            self.pick(&[1, 8, 8, 100, 100, 100]),
            self.world.clock.wall(),
        );
        let age = Duration::from_secs(self.pick(&[0, 0, 0, 3600]));
        for _ in 0..self.rng.u8(1..8) {
            let is_long = self.one_in(60);
            let line = Line {
                stream: self.one_in(3).into(),
                time: now - age,
                colour: self.pick(&["red", "blue"]),
                has_bang: self.one_in(bangs),
                padding: if is_long {
                    OBJECT_BYTES
                } else {
                    self.rng.usize(..80)
                },
            };
            let is_last = is_long || !self.one_in(5);
            self.world.pods[pod].write(line, is_last, now);
        }
    }

    /// The agent cannot count a pod that it has never committed, or a file that it has never opened.
    fn delete_pod(&mut self, pod: usize) {
        let World {
            process,
            pods,
            oracle,
            ..
        } = &self.world;
        let is_saved = (oracle.accounts.get(&(0, pod))).is_some_and(|it| it.committed > [0; 2]);
        let is_open = process.as_ref().is_none_or(|process| {
            pods[pod].is_known() && process.folders[&*pods[pod].key].last_turn > process.started
        });
        if is_saved && is_open {
            let is_watched = process.is_some();
            self.write(pod);
            self.world.pods[pod].delete(is_watched);
            println!("deleted");
        }
    }

    fn play_kubelet(&mut self) {
        let pods = self.world.pods.iter().enumerate();
        let live: Vec<_> = pods
            .filter(|it| !it.1.is_deleted())
            .map(|it| it.0)
            .collect();
        if live.is_empty() || live.len() < 3 && self.one_in(12) {
            let pod = self.world.add_pod();
            println!("add pod {pod}");
            return self.write(pod);
        }
        let (pod, choice) = (self.pick(&live), self.rng.u8(..20));
        println!("kubelet {choice} in pod {pod}");
        let (is_watched, now) = (self.world.process.is_some(), self.world.clock.wall());
        match choice {
            0..4 => self.world.pods[pod].rotate(),
            4..6 => self.world.pods[pod].compress(now),
            6..10 => self.world.pods[pod].delete_oldest(is_watched),
            10 => self.delete_pod(pod),
            _ => self.write(pod),
        }
    }

    fn play(&mut self) {
        let (choice, any) = (self.rng.u8(..100), self.rng.usize(..1000));
        let rule = any % self.world.rules.len();
        println!("step {choice} with {any}, rule {rule}");
        match choice {
            0..28 => self.play_kubelet(),
            28..44 => {
                self.world.clock.advance(Duration::from_millis(any as u64));
                (0..=any % 4).for_each(|_| _ = self.world.turn());
            }
            44..52 => _ = self.world.tell(any),
            52..56 => self.world.read(),
            56..59 => _ = self.world.work(Worker::stage),
            59..65 => self.world.commit(),
            65..69 => self.world.compact(),
            69..74 => self.world.start_attempts(),
            74..82 => _ = self.world.advance_attempt(any),
            82..87 => self.world.run(1),
            87..89 => {
                let seconds = self.pick(&[3, 6, 6, 70]);
                self.world.clock.advance(Duration::from_secs(seconds));
                self.world.scan();
            }
            89..93 => {
                use Mood::*;
                let mood = self.pick(&[Well, Well, Down, Down, LosesReplies, Defers, Small]);
                self.world.set_mood(rule, mood);
            }
            93..95 => self.edit_rule(rule),
            95 if self.world.rules.len() < MOST_RULES => {
                let kind = self.pick(&[Kind::Bucket, Kind::Bucket, Kind::Stream, Kind::Metric]);
                self.add_rule(kind, true);
            }
            95..97 => self.world.disk.lock().fails_once = Some(Step::Append),
            97 => self.world.disk.lock().fails_once = Some(STEPS[any % STEPS.len()].0),
            _ => self.world.disk.lock().is_full = any % 3 == 0,
        }
    }

    fn live(&mut self) {
        let mut steps = STEPS;
        self.rng.shuffle(&mut steps);
        for (step, passes) in steps {
            let fuse = Some((step, self.rng.u32(..=passes)));
            println!("start, to be killed at {fuse:?}");
            self.world.disk.lock().is_full = false;
            self.world.disk.lock().fuse = fuse;
            self.world.start();
            for _ in 0..120 {
                if self.world.process.is_some() {
                    self.play();
                }
            }
            if self.rng.bool() {
                println!("stop");
                self.world.stop(self.rng.usize(..20));
            }
            println!("down");
            self.world.process = None;
            (0..self.pick(&[0, 0, 4, 12])).for_each(|_| self.play_kubelet());
        }

        println!("mend everything");
        let mut disk = self.world.disk.lock();
        (disk.fuse, disk.fails_once, disk.is_full) = (None, None, false);
        drop(disk);
        for pod in 0..self.world.pods.len() {
            // So that cursors pass whatever was deleted before it.
            let lines = usize::from(!self.world.pods[pod].is_deleted());
            self.world.write(pod, lines, self.world.line("red"));
        }
        self.world.start();
        for rule in 0..self.world.rules.len() {
            self.world.set_mood(rule, Mood::Well);
            self.world.run(1);
            if self.world.rules[rule].spec.module.is_some() {
                self.world.edit(rule, |spec| spec.module = Some("keep-all"));
            }
        }
        self.world.drain();
    }
}

/// `PINCER_MODEL_SEEDS=300` plays more lives, and `PINCER_MODEL_SEEDS=41..42` only one.
#[test]
fn every_byte_has_one_fate_after_every_step() {
    let seeds = std::env::var("PINCER_MODEL_SEEDS").unwrap_or(SEEDS.to_string());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let (mut kills, mut fates) = (BTreeSet::new(), BTreeMap::new());
    for seed in seeds.clone() {
        println!("seed {seed}");
        let mut life = Life::new(seed);
        life.live();
        kills.extend(life.world.kills.iter().copied());
        for account in life.world.oracle.accounts.values() {
            for fate in FATES {
                *fates.entry(fate).or_insert(0) += account.with(fate).count();
            }
        }
    }
    println!("{fates:?}");
    // Lives in which little happens would prove little.
    if seeds.count() as u64 >= SEEDS {
        assert_eq!(kills, STEPS.map(|(step, _)| step).into());
        assert!(fates.values().all(|&records| records > 0));
    }
}
