//! One pattern over whole batches.
//!
//! No estimate can tell whether a log holds `"level":"info"` on every line or on none. So the
//! matcher counts the work that its prefilter causes, and moves to another, or to none, when that
//! promises less. Work is counted rather than timed, as a guest has no clock. The choice never
//! changes an answer.

use crate::automaton::Automaton;
use crate::prefilter::{Candidate, Certainty, Gate, Prefilter, cost};
use crate::records::Records;
use crate::syntax::{self, PatternError};

/// How much text a plan handles before it is reviewed.
const TRIAL_BYTES: usize = 128 << 10;
/// After this many trials the plans that lost get another chance, since logs change.
const TRIALS_PER_ROUND: u32 = 256;
/// How often in a round a plan may adjust itself to the text instead of being reviewed.
const TUNINGS_PER_ROUND: u32 = 3;
/// When fewer than one record in this many is in question, the rest are not worth searching.
const SPARSE: usize = 16;

pub struct Matcher {
    automaton: Automaton,
    gate: Option<Gate>,
    /// Never empty: the last is the automaton alone.
    plans: Vec<Plan>,
    current: usize,
    trial: Trial,
    trials_this_round: u32,
    certainties: Vec<Certainty>,
}

struct Plan {
    prefilter: Option<Prefilter>,
    /// Cycles per byte, before any text is seen.
    estimate: f32,
    /// The same, as last counted in this round.
    counted: Option<f32>,
    tunings: u32,
}

#[derive(Default)]
struct Trial {
    bytes: usize,
    cycles: f32,
}

impl Matcher {
    pub fn new(pattern: &str) -> Result<Self, PatternError> {
        let tree = syntax::parse(pattern)?;
        let automaton = Automaton::new(&tree)
            .map_err(|problem| PatternError::new(pattern, 0, pattern.len(), problem))?;
        let plan = |estimate, prefilter| Plan {
            prefilter,
            estimate,
            counted: None,
            tunings: 0,
        };
        let mut plans: Vec<_> = Prefilter::all(&tree)
            .into_iter()
            .map(|prefilter| plan(prefilter.estimate(), Some(prefilter)))
            .collect();
        // An anchored automaton mostly stops within a few bytes, so it gets the first trial.
        let reading_all = cost::automaton(1.0 / cost::RECORD_BYTES, 1.0);
        let alone = if tree.root.is_anchored() {
            0.0
        } else {
            reading_all
        };
        plans.push(plan(alone, None));
        Ok(Self {
            automaton,
            gate: Gate::new(&tree),
            current: cheapest(&plans),
            plans,
            trial: Trial::default(),
            trials_this_round: 0,
            certainties: Vec::new(),
        })
    }

    /// The plain path.
    pub fn is_match(&mut self, record: &[u8]) -> bool {
        self.automaton.is_match(record)
    }

    pub fn gate(&self) -> Option<Gate> {
        self.gate.clone()
    }

    /// The candidates that match, and the cycles that it took to tell.
    pub fn confirm(&mut self, records: Records, candidates: &[Candidate]) -> (Vec<u32>, f32) {
        let read = self.automaton.bytes_read();
        let matching = candidates.iter().filter(|&&(index, certainty)| {
            certainty == Certainty::Yes || self.is_match(records.get(index as usize))
        });
        let matching = matching.map(|&(index, _)| index).collect();
        (
            matching,
            cost::automaton(
                candidates.len() as f32,
                (self.automaton.bytes_read() - read) as f32,
            ),
        )
    }

    /// Keeps the indexes of the records that match, or with `matching` false of those that do not.
    /// Returns the cycles that it took.
    pub fn retain(&mut self, records: Records, indexes: &mut Vec<u32>, matching: bool) -> f32 {
        if indexes.len() * SPARSE <= records.count() {
            let checked = indexes.len() as f32;
            indexes.retain(|&index| self.is_match(records.get(index as usize)) == matching);
            return cost::automaton(checked, checked * cost::RECORD_BYTES);
        }
        let cycles = self.run_plan(self.current, records, indexes, matching);
        self.trial.cycles += cycles;
        self.trial.bytes += records.text().len();
        if self.trial.bytes >= TRIAL_BYTES {
            self.review();
        }
        cycles
    }

    pub fn plan_count(&self) -> usize {
        self.plans.len()
    }

    /// [`retain`](Self::retain) by one particular plan. Returns the cycles that it took.
    pub fn run_plan(
        &mut self,
        plan: usize,
        records: Records,
        indexes: &mut Vec<u32>,
        matching: bool,
    ) -> f32 {
        let prefilter = self.plans[plan].prefilter.as_mut();
        let unmarked = if prefilter.is_some() {
            Certainty::No
        } else {
            Certainty::Maybe
        };
        self.certainties.clear();
        self.certainties.resize(records.count(), unmarked);
        let search = prefilter.map_or(0.0, |prefilter| {
            prefilter.mark(records, &mut self.certainties)
        });

        let (certainties, automaton) = (self.certainties.as_slice(), &mut self.automaton);
        let (read, discarded) = (automaton.bytes_read(), automaton.bytes_discarded());
        let mut checked: u32 = 0;
        indexes.retain(|&index| match certainties[index as usize] {
            Certainty::No => !matching,
            Certainty::Yes => matching,
            Certainty::Maybe => {
                checked += 1;
                automaton.is_match(records.get(index as usize)) == matching
            }
        });
        let read = (automaton.bytes_read() - read) as f32;
        let discarded = (automaton.bytes_discarded() - discarded) as f32;
        search + cost::automaton(checked as f32, read) + cost::STATE_BYTE * discarded
    }

    /// Ends a trial, and picks the plan for the next.
    fn review(&mut self) {
        let trial = std::mem::take(&mut self.trial);
        let plan = &mut self.plans[self.current];
        if plan.tunings < TUNINGS_PER_ROUND && plan.prefilter.as_mut().is_some_and(Prefilter::tune)
        {
            plan.tunings += 1;
            return;
        }
        self.trials_this_round += 1;
        if self.trials_this_round == TRIALS_PER_ROUND {
            self.trials_this_round = 0;
            for plan in &mut self.plans {
                (plan.counted, plan.tunings) = (None, 0);
            }
        }
        // An automaton that outgrows its cache is too slow to be tried on every record.
        if self.automaton.bytes_discarded() > 0
            && let Some(alone) = self.plans.last_mut()
        {
            alone.counted.get_or_insert(f32::INFINITY);
        }
        self.plans[self.current].counted = Some(trial.cycles / trial.bytes as f32);
        self.current = cheapest(&self.plans);
    }

    #[cfg(test)]
    pub fn describe_plan(&self) -> String {
        let prefilter = self.plans[self.current].prefilter.as_ref();
        prefilter.map_or("automaton".to_owned(), Prefilter::describe)
    }
}

fn cheapest(plans: &[Plan]) -> usize {
    let cost = |&index: &usize| plans[index].counted.unwrap_or(plans[index].estimate);
    let best = (0..plans.len()).min_by(|a, b| cost(a).total_cmp(&cost(b)));
    best.unwrap_or(0)
}
