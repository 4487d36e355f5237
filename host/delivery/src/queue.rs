//! The order in which a rule's segments are tried, and the waits after failures. It has no clock.
//!
//! Items with the same key go one at a time and in order, and namespaces take turns. A key's
//! *level* is how often it has failed in a row. A failure pauses only its own level and those above
//! it, so what a destination always refuses does not hold up what it takes.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use pincer_export::Backoff;
use pincer_rules::FairQueue;

/// The longest pause of each level.
const PAUSES: [Duration; 4] = [
    Duration::from_secs(1),
    Duration::from_secs(4),
    Duration::from_secs(16),
    Duration::MAX,
];

#[derive(Default)]
pub(crate) struct Queue {
    /// A key is in its level's list unless it is taken.
    keys: HashMap<u64, Key>,
    levels: [Level; PAUSES.len()],
    last_level: usize,
    /// The namespace of each attempt's first item, and how many attempts one may have.
    running: Vec<u64>,
    pub most_of_a_namespace: Option<usize>,
    backoff: Backoff,
    /// Since when attempts have failed and nothing has got through.
    pub failing_since: Option<Instant>,
}

struct Key {
    first: u64,
    rest: VecDeque<u64>,
    namespace: u64,
}

#[derive(Default)]
struct Level {
    /// Each namespace's keys.
    ready: FairQueue<u64, u64>,
    /// The last failure, and how long to wait after it. Then one attempt at a time is made.
    pause: Option<(Instant, Duration)>,
    attempts: usize,
}

/// The items of one attempt. It must come back through [`Queue::settle`].
pub(crate) struct Taken {
    level: usize,
    namespace: u64,
    keys: Vec<u64>,
    pub items: Vec<u64>,
}

/// What an attempt has done with one item. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outcome {
    /// It leaves the queue.
    pub is_done: bool,
    /// The destination has taken some of it.
    pub has_advanced: bool,
    pub has_failed: bool,
    /// The failure is no reason for keys that have not failed to wait.
    pub is_at_fault: bool,
}

impl Queue {
    pub fn push(&mut self, namespace: u64, key: u64, item: u64) {
        if let Some(known) = self.keys.get_mut(&key) {
            return known.rest.push_back(item);
        }
        self.keys.insert(
            key,
            Key {
                first: item,
                rest: VecDeque::new(),
                namespace,
            },
        );
        self.levels[0].ready.push(namespace, key);
    }

    /// When an attempt can be made, if there is anything to try. No pause is longer than `longest`.
    pub fn ready_at(&self, now: Instant, longest: Duration) -> Option<Instant> {
        let levels = 0..PAUSES.len();
        (levels.filter_map(|level| self.level_ready_at(level, now, longest))).min()
    }

    fn level_ready_at(&self, level: usize, now: Instant, longest: Duration) -> Option<Instant> {
        let level = &self.levels[level];
        (level.ready.keys())
            .find(|&&namespace| has_room(&self.running, self.most_of_a_namespace, namespace))?;
        match level.pause {
            None => Some(now),
            Some((since, length)) => (level.attempts == 0).then(|| since + length.min(longest)),
        }
    }

    /// The first item of one key after another, until `wants_more` says no to the last of them.
    pub fn take(
        &mut self,
        now: Instant,
        longest: Duration,
        mixes_namespaces: bool,
        mut wants_more: impl FnMut(u64) -> bool,
    ) -> Option<Taken> {
        let mut levels = (1..=PAUSES.len()).map(|step| (self.last_level + step) % PAUSES.len());
        self.last_level = levels.find(|&level| {
            self.level_ready_at(level, now, longest)
                .is_some_and(|at| at <= now)
        })?;
        let level = &mut self.levels[self.last_level];
        let may_go =
            |&namespace: &u64| has_room(&self.running, self.most_of_a_namespace, namespace);
        let mut next = level.ready.pop_among(may_go);
        let namespace = self.keys[&next?].namespace;
        self.running.push(namespace);
        level.attempts += 1;
        let mut taken = Taken {
            level: self.last_level,
            namespace,
            keys: Vec::new(),
            items: Vec::new(),
        };
        while let Some(key) = next {
            let item = self.keys[&key].first;
            taken.keys.push(key);
            taken.items.push(item);
            if !wants_more(item) {
                break;
            }
            next = match mixes_namespaces {
                true => level.ready.pop(),
                false => level.ready.pop_of(&namespace),
            };
        }
        Some(taken)
    }

    /// Takes one outcome for each item.
    pub fn settle(&mut self, taken: Taken, outcomes: &[Outcome], now: Instant) {
        let Taken {
            level,
            keys,
            namespace,
            ..
        } = taken;
        self.levels[level].attempts -= 1;
        if let Some(index) = self.running.iter().position(|&other| other == namespace) {
            self.running.swap_remove(index);
        }
        let has_advanced = outcomes.iter().any(|outcome| outcome.has_advanced);
        if has_advanced && (level > 0 || self.levels[0].pause.is_some()) {
            self.resume();
        } else if has_advanced {
            self.failing_since = self.failing_since.and(Some(now));
        }
        if outcomes.iter().any(|outcome| outcome.has_failed) {
            let least = outcomes.iter().any(|outcome| outcome.is_at_fault).into();
            self.pause(if has_advanced { 1 } else { level.max(least) }, now);
        }
        // The first goes last, as a destination may have refused the whole request for its sake.
        let settled = keys
            .into_iter()
            .zip(outcomes)
            .cycle()
            .skip(1)
            .take(outcomes.len());
        for (key, outcome) in settled {
            let Some(known) = self.keys.get_mut(&key) else {
                continue;
            };
            if outcome.is_done {
                match known.rest.pop_front() {
                    Some(next) => known.first = next,
                    None => {
                        self.keys.remove(&key);
                        continue;
                    }
                }
            }
            let level =
                if outcome.has_advanced { 0 } else { level } + usize::from(outcome.has_failed);
            self.levels[level.min(PAUSES.len() - 1)]
                .ready
                .push(known.namespace, key);
        }
    }

    /// The destination works again, or is another.
    pub fn resume(&mut self) {
        self.levels.iter_mut().for_each(|level| level.pause = None);
        self.backoff.reset();
        self.failing_since = None;
    }

    fn pause(&mut self, from: usize, now: Instant) {
        self.failing_since.get_or_insert(now);
        // Attempts that fail together are one failure, and lengthen the delay once.
        let is_paused = self.levels[from]
            .pause
            .is_some_and(|(since, length)| now < since + length);
        if !is_paused {
            let delay = self.backoff.next_delay();
            for (level, longest) in self.levels.iter_mut().zip(PAUSES).skip(from) {
                level.pause = Some((now, delay.min(longest)));
            }
        }
    }
}

fn has_room(running: &[u64], most: Option<usize>, namespace: u64) -> bool {
    most.is_none_or(|most| running.iter().filter(|&&other| other == namespace).count() < most)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DONE: Outcome = Outcome {
        is_done: true,
        has_advanced: true,
        has_failed: false,
        is_at_fault: false,
    };
    const FAILED: Outcome = Outcome {
        is_done: false,
        has_advanced: false,
        has_failed: true,
        is_at_fault: false,
    };
    const ANY: Duration = Duration::MAX;

    #[test]
    fn a_namespace_whose_attempts_hang_leaves_room_for_the_others() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        queue.most_of_a_namespace = Some(2);
        (0..12).for_each(|key| queue.push(1, key, key));
        let take = |queue: &mut Queue| queue.take(now, ANY, false, |_| false);
        let [first, _second] = [(); 2].map(|()| take(&mut queue).unwrap());
        assert_eq!(queue.ready_at(now, ANY), None);
        queue.push(2, 20, 20);
        assert_eq!(take(&mut queue).unwrap().items, [20]);
        queue.settle(first, &[DONE], now);
        assert_eq!(take(&mut queue).unwrap().items, [2]);
    }

    #[test]
    fn each_key_keeps_its_order_through_overlaps_and_failures() {
        for seed in 0..50 {
            let (mut random, mut queue, mut now) = (
                fastrand::Rng::with_seed(seed),
                Queue::default(),
                Instant::now(),
            );
            let (mut pushed, mut finished, mut taken) = ([0; 3], [0; 3], Vec::<Taken>::new());
            for step in 0.. {
                now += Duration::from_secs(1);
                match random.u8(..4) {
                    0 if step < 300 => {
                        let key = random.usize(..3);
                        queue.push(key as u64 % 2, key as u64, pushed[key]);
                        pushed[key] += 1;
                    }
                    1 if !taken.is_empty() => {
                        let attempt = taken.swap_remove(random.usize(..taken.len()));
                        let outcomes: Vec<_> = attempt
                            .keys
                            .iter()
                            .map(|_| [DONE, FAILED, Outcome::default()][random.usize(..3)])
                            .collect();
                        for (&key, outcome) in attempt.keys.iter().zip(&outcomes) {
                            finished[key as usize] += u64::from(outcome.is_done);
                        }
                        queue.settle(attempt, &outcomes, now);
                    }
                    _ => taken.extend(queue.take(now, ANY, true, |_| random.bool())),
                }
                for (&key, &item) in taken
                    .iter()
                    .flat_map(|taken| taken.keys.iter().zip(&taken.items))
                {
                    assert_eq!(item, finished[key as usize], "seed {seed}");
                }
                if step >= 300 && queue.keys.is_empty() {
                    break;
                }
            }
            assert_eq!(finished, pushed, "seed {seed}");
        }
    }

    #[test]
    fn namespaces_take_turns_in_a_request() {
        let mut queue = Queue::default();
        (0..100).for_each(|key| queue.push(1, key, key));
        queue.push(2, 500, 500);
        let taken = queue.take(Instant::now(), ANY, true, |_| true).unwrap();
        assert_eq!(taken.items[..3], [0, 500, 1]);
    }

    /// Plays `seconds` in which one new item comes each second. Gives the attempts and the longest wait.
    fn play(
        queue: &mut Queue,
        seconds: u64,
        outcome: impl Fn(u64) -> Outcome,
    ) -> (usize, Duration) {
        let (start, mut attempts, mut longest) = (Instant::now(), 0, Duration::ZERO);
        for tick in 0..seconds * 100 {
            let now = start + Duration::from_millis(tick * 10);
            if tick % 100 == 0 {
                queue.push(0, 1000 + tick, 1000 + tick);
            }
            if let Some(taken) = queue.take(now, ANY, true, |_| false) {
                let item = taken.items[0];
                attempts += 1;
                longest = longest.max(Duration::from_millis(
                    item.checked_sub(1000).map_or(0, |born| tick - born) * 10,
                ));
                queue.settle(taken, &[outcome(item)], now);
            }
        }
        (attempts, longest)
    }

    #[test]
    fn items_that_always_fail_hold_up_no_others() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        (0..50).for_each(|key| queue.push(0, key, key));
        let all = queue.take(now, ANY, true, |_| true).unwrap();
        queue.settle(all, &[FAILED; 50], now);
        let (attempts, longest) = play(
            &mut queue,
            600,
            |item| if item < 50 { FAILED } else { DONE },
        );
        assert!(longest <= Duration::from_secs(1), "{longest:?}");
        assert!(attempts < 600 + 200, "{attempts}");
        assert!(queue.failing_since.is_some());
    }

    #[test]
    fn a_destination_that_is_down_gets_no_more_than_it_would_when_up() {
        let (attempts, _) = play(&mut Queue::default(), 600, |_| FAILED);
        assert!(attempts < 600 + 30, "{attempts}");
    }
}
