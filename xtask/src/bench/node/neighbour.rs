//! A quiet tenant, and how long it and the kubelet's probe must wait while another is at work.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use pincer_testbed::guests;
use pincer_testbed::node::{Container, Node};
use serde_json::json;

use super::load::stamped;
use super::running::{PATIENCE, Running};
use crate::bench::report::Bound::AtMost;
use crate::bench::report::Figures;
use crate::bench::workload::NAMESPACE;

/// Out of step with all that the agent does once a second.
const PAUSE: Duration = Duration::from_millis(230);
const LOOK_EVERY: Duration = Duration::from_millis(50);
pub const RULES: [&str; 2] = ["without a module", "with a module"];
const NAMES: [&str; 2] = ["plain", "module"];

pub struct Neighbour {
    pod: Container,
    pub lines: u64,
}

/// The worst of each. What never came is infinite.
pub struct Worst {
    seconds_to_count: [f64; 2],
    pub seconds_for_health: f64,
    pub threads: f64,
}

impl Worst {
    pub fn report_delays(&self, prefix: &str, figures: &mut Figures) {
        for (rule, seconds) in RULES.into_iter().zip(self.seconds_to_count) {
            let name = format!("{prefix} until the neighbour's line is counted, {rule}");
            figures.add(name, seconds, AtMost(1.0));
        }
    }
}

impl Neighbour {
    pub fn new(node: &Node) -> Self {
        let [plain, module] = NAMES;
        let modules = [guests::install(node, "filter/keep-all")];
        node.sink(
            NAMESPACE,
            "count",
            json!([
                { "name": plain, "filter": { "include": "probe" } },
                { "name": module, "filter": {}, "modules": modules },
            ]),
        );
        let pod = node.pod(NAMESPACE, "quiet");
        pod.append("");
        Self { pod, lines: 0 }
    }

    /// Writes a few lines a second for a while, and waits until they are counted. Use it once.
    pub fn probe(&mut self, running: &Running, window: Duration) -> Result<Worst> {
        self.lines = window.div_duration_f64(PAUSE) as u64;
        let is_done = AtomicBool::new(false);
        let most = |look: &(dyn Fn() -> Result<f64> + Sync)| {
            let mut most = 0.0_f64;
            while !is_done.load(Relaxed) {
                most = most.max(look()?);
                thread::sleep(LOOK_EVERY);
            }
            anyhow::Ok(most)
        };
        let health = || {
            let started = Instant::now();
            running.get("/healthz")?;
            Ok(started.elapsed().as_secs_f64())
        };
        let failed = |_| anyhow!("a probe failed");
        thread::scope(|scope| {
            let health = scope.spawn(|| most(&health));
            let threads = scope.spawn(|| most(&|| running.threads()));
            let writer = scope.spawn(|| self.write());
            let counted = self.watch(running, Instant::now() + window + PATIENCE);
            is_done.store(true, Relaxed);
            let written = writer.join().map_err(failed)?;
            Ok(Worst {
                seconds_to_count: counted?.map(|counted| longest(&written, &counted)),
                seconds_for_health: health.join().map_err(failed)??,
                threads: threads.join().map_err(failed)??,
            })
        })
    }

    fn write(&self) -> Vec<Instant> {
        let line = |number| {
            thread::sleep(PAUSE);
            self.pod.say([stamped("the probe", number)]);
            Instant::now()
        };
        (0..self.lines).map(line).collect()
    }

    /// For each rule, when each line was first seen to be counted.
    fn watch(&self, running: &Running, deadline: Instant) -> Result<[Vec<Instant>; 2]> {
        let mut counted = [const { Vec::new() }; 2];
        let is_behind = |times: &Vec<_>| (times.len() as u64) < self.lines;
        while counted.iter().any(is_behind) && Instant::now() < deadline {
            thread::sleep(LOOK_EVERY);
            let rules = running.rules_of(NAMESPACE)?;
            for (name, times) in NAMES.into_iter().zip(&mut counted) {
                let rule = rules.iter().find(|rule| rule["name"] == name);
                let lines = rule.and_then(|rule| rule["matchedLines"].as_u64());
                times.resize(lines.context("a rule is gone")? as usize, Instant::now());
            }
        }
        Ok(counted)
    }
}

fn longest(written: &[Instant], counted: &[Instant]) -> f64 {
    let delay = |(line, written): (usize, &Instant)| {
        let counted = counted.get(line);
        counted.map_or(f64::INFINITY, |at| (*at - *written).as_secs_f64())
    };
    written.iter().enumerate().map(delay).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_delay_is_of_any_line_and_endless_for_one_that_never_came() {
        let start = Instant::now();
        let at = |seconds: [u64; 3]| seconds.map(|second| start + Duration::from_secs(second));
        let (written, counted) = (at([0, 1, 2]), at([1, 5, 5]));
        assert_eq!(longest(&written, &counted), 4.0);
        assert_eq!(longest(&written, &counted[..2]), f64::INFINITY);
    }
}
