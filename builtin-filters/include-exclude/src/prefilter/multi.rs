//! The needles of many patterns in shared scanners.

use super::scanner::{GROUP_NEEDLES, Scanner};
use super::{Certainty, Needle, cost, odd_cases, required};
use crate::records::Records;
use crate::syntax::Tree;

/// How much text passes between tunings, and how many there are.
const TRIAL_BYTES: usize = 128 << 10;
const TUNINGS: u32 = 4;
/// A pattern leaves the shared search if a trial finds it in more than one of this many records.
const COMMON: usize = 4;

/// Needles of which every match of one pattern holds one.
#[derive(Clone)]
pub struct Gate {
    needles: Vec<Needle>,
    hit: Certainty,
    misses_odd_cases: bool,
}

impl Gate {
    /// `None` if the pattern has none that are few and rare enough to share a pass.
    pub fn new(tree: &Tree) -> Option<Self> {
        let best = required::needles(tree).into_iter().next()?;
        let is_fit = best.needles.len() <= GROUP_NEEDLES
            && best.hit_rate() * cost::RECORD_BYTES * (COMMON as f32) < 1.0;
        is_fit.then(|| Self {
            hit: if best.exact {
                Certainty::Yes
            } else {
                Certainty::Maybe
            },
            needles: best.needles,
            misses_odd_cases: tree.sets.iter().any(odd_cases::are_all_but_ascii),
        })
    }
}

/// A record that matches or may. All others do not.
pub type Candidate = (u32, Certainty);

pub struct MultiPrefilter {
    /// `None` for a pattern that is searched for on its own.
    gates: Vec<Option<Gate>>,
    /// Each with the pattern of each of its needles.
    scanners: Vec<(Scanner, Vec<usize>)>,
    tunings: u32,
    /// Since the last trial ended. Hits are per pattern.
    bytes: usize,
    records: usize,
    hits: Vec<usize>,
}

impl MultiPrefilter {
    pub fn new(gates: Vec<Option<Gate>>) -> Self {
        let mut needles: Vec<(usize, &Needle)> = Vec::new();
        for (pattern, gate) in gates.iter().enumerate() {
            needles.extend(
                gate.iter()
                    .flat_map(|gate| &gate.needles)
                    .map(|needle| (pattern, needle)),
            );
        }
        // A scanner tells needles apart only as far as its shortest ones reach.
        needles.sort_by_key(|(_, needle)| needle.len());
        let per_scanner = needles
            .len()
            .div_ceil(needles.len().div_ceil(GROUP_NEEDLES).max(1))
            .max(1);
        let scanner = |chunk: &[(usize, &Needle)]| {
            let (patterns, needles): (Vec<usize>, Vec<Needle>) = chunk
                .iter()
                .map(|&(pattern, needle)| (pattern, needle.clone()))
                .unzip();
            (Scanner::new(&needles), patterns)
        };
        Self {
            scanners: needles.chunks(per_scanner).map(scanner).collect(),
            hits: vec![0; gates.len()],
            gates,
            tunings: 0,
            bytes: 0,
            records: 0,
        }
    }

    /// Each pattern's candidates in ascending order, or `None` if it is searched for alone, and each
    /// one's share of the cycles.
    pub fn candidates(&mut self, records: Records) -> (Vec<Option<Vec<Candidate>>>, f32) {
        let text = records.text();
        let mut found: Vec<Option<Vec<Candidate>>> = self
            .gates
            .iter()
            .map(|gate| gate.as_ref().map(|_| Vec::new()))
            .collect();
        let mut cycles = 0.0;
        for (scanner, patterns) in &mut self.scanners {
            let mut record = 0;
            cycles += scanner.scan(text, |needle, hit| {
                let pattern = patterns[needle];
                self.hits[pattern] += 1;
                record = records.locate(hit.start, record);
                if let (Some(gate), Some(found)) = (&self.gates[pattern], &mut found[pattern]) {
                    // Only a needle that stands for `$` may take in the LF, and that one proves nothing.
                    let is_inside = hit.end
                        <= records.span(record).end + usize::from(gate.hit == Certainty::Maybe);
                    let candidate = (record as u32, gate.hit);
                    if is_inside && found.last() != Some(&candidate) {
                        found.push(candidate);
                    }
                }
                hit.start
            });
        }

        let is_blind =
            |gate: &Option<Gate>| gate.as_ref().is_some_and(|gate| gate.misses_odd_cases);
        let mut odd: Vec<Candidate> = Vec::new();
        if self.gates.iter().any(is_blind) {
            let mut record = 0;
            odd_cases::scan(text, |start| {
                record = records.locate(start, record);
                odd.push((record as u32, Certainty::Maybe));
            });
            odd.dedup();
        }
        for (gate, found) in self.gates.iter().zip(&mut found) {
            if let Some(found) = found {
                found.extend(odd.iter().filter(|_| is_blind(gate)));
                found.sort_unstable_by_key(|&(record, certainty)| {
                    (record, std::cmp::Reverse(certainty))
                });
                found.dedup_by_key(|&mut (record, _)| record);
            }
        }
        let members = self.gates.iter().flatten().count().max(1);
        self.bytes += text.len();
        self.records += records.count();
        if self.bytes >= TRIAL_BYTES {
            self.review();
        }
        (found, cycles / members as f32)
    }

    fn review(&mut self) {
        let is_common = |hits: &usize| hits * COMMON > self.records;
        if self.hits.iter().any(is_common) {
            let gates = std::mem::take(&mut self.gates).into_iter().zip(&self.hits);
            *self = Self::new(
                gates
                    .map(|(gate, hits)| gate.filter(|_| !is_common(hits)))
                    .collect(),
            );
            return;
        }
        if self.tunings < TUNINGS {
            self.tunings += 1;
            for (scanner, _) in &mut self.scanners {
                scanner.tune();
            }
        }
        (self.bytes, self.records) = (0, 0);
        self.hits.fill(0);
    }
}
