//! The last few minutes of each rule's rates, so that a chart is there on first load.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use pincer_spool::RuleId;
use serde::Serialize;

pub(crate) const STEP: Duration = Duration::from_secs(5);
pub(crate) const STEPS: usize = 60;

#[derive(Default)]
pub(crate) struct History(HashMap<RuleId, RuleHistory>);

/// A rule's totals at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    pub matched_lines: u64,
    pub cpu_seconds: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rates {
    /// Lines a second in each step, oldest first. It never starts with 0, so an idle rule has none.
    match_rates: VecDeque<f32>,
    /// In the last step.
    cpu_cores: f32,
}

#[derive(Default)]
struct RuleHistory {
    /// A new rule's totals start at 0.
    last: Reading,
    rates: Rates,
}

impl History {
    /// Forgets the rules that have no reading. `elapsed` is the time since the last call.
    pub fn record(&mut self, readings: impl Iterator<Item = (RuleId, Reading)>, elapsed: Duration) {
        let seconds = elapsed.as_secs_f64().max(1e-3);
        let advance = |(id, reading): (RuleId, Reading)| {
            let mut rule = self.0.remove(&id).unwrap_or_default();
            rule.advance(reading, seconds);
            (id, rule)
        };
        self.0 = readings.map(advance).collect();
    }

    pub fn rates(&self, id: RuleId) -> Rates {
        self.0
            .get(&id)
            .map(|rule| rule.rates.clone())
            .unwrap_or_default()
    }
}

impl RuleHistory {
    /// Totals fall when a rule is deleted and made again within one step.
    fn advance(&mut self, reading: Reading, seconds: f64) {
        let last = std::mem::replace(&mut self.last, reading);
        let cpu_seconds = (reading.cpu_seconds - last.cpu_seconds).max(0.0);
        self.rates.cpu_cores = (cpu_seconds / seconds) as f32;

        let lines = reading.matched_lines.saturating_sub(last.matched_lines);
        let rates = &mut self.rates.match_rates;
        if lines > 0 || !rates.is_empty() {
            // Tenths keep the JSON short, and rounding up keeps a single line visible.
            rates.push_back(((lines as f64 / seconds * 10.0).ceil() / 10.0) as f32);
        }
        while rates.len() > STEPS || rates.front() == Some(&0.0) {
            rates.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: RuleId = RuleId(1);

    fn record(history: &mut History, matched_lines: u64, cpu_seconds: f64) -> Rates {
        let reading = Reading {
            matched_lines,
            cpu_seconds,
        };
        history.record([(RULE, reading)].into_iter(), Duration::from_secs(4));
        history.rates(RULE)
    }

    #[test]
    fn rates_are_differences_and_never_negative() {
        let history = &mut History::default();
        assert_eq!(record(history, 0, 0.0), Rates::default());
        assert_eq!(record(history, 40, 1.0).cpu_cores, 0.25);
        record(history, 41, 1.0);
        assert_eq!(
            record(history, 2, 0.5),
            Rates {
                match_rates: [10.0, 0.3, 0.0].into(),
                cpu_cores: 0.0
            }
        );
    }

    #[test]
    fn it_holds_a_bounded_window_and_nothing_of_idle_or_absent_rules() {
        let history = &mut History::default();
        let steps = 1..=3 * STEPS as u64;
        let longest = steps
            .map(|step| record(history, step, 0.0).match_rates.len())
            .max();
        assert_eq!(longest, Some(STEPS));
        for _ in 0..STEPS {
            record(history, 3 * STEPS as u64, 0.0);
        }
        assert_eq!(history.rates(RULE), Rates::default());
        history.record(std::iter::empty(), STEP);
        assert!(history.0.is_empty());
    }
}
