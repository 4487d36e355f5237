//! Many rules over one batch.
//!
//! The rules that read a source together form a party. Their needles share a few scanners, and each
//! rule looks only at the records in which one of its own was found. A rule without needles, or
//! whose needles turn out to be common, searches the batch alone.

use crate::IncludeExclude;
use crate::prefilter::{Candidate, MultiPrefilter};
use crate::records::Records;

/// Fewer rules than this do better alone, where each can choose among its prefilters.
const SMALLEST_PARTY: usize = 3;
const MAX_PARTIES: usize = 128;
/// A party is formed anew after this much text, since logs change.
const PARTY_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub struct Group {
    rules: Vec<IncludeExclude>,
    /// The most recently used last.
    parties: Vec<Party>,
}

struct Party {
    rules: Vec<u32>,
    prefilter: MultiPrefilter,
    bytes: u64,
}

impl Group {
    pub fn add(&mut self, rule: IncludeExclude) {
        self.rules.push(rule);
    }

    /// The indexes that each rule keeps, and the cycles that went into them.
    pub fn keep_each(&mut self, rules: &[u32], text: &[u8], ends: &[u32]) -> Vec<(Vec<u32>, f32)> {
        let records = Records::from_parts(text, ends);
        if rules.len() < SMALLEST_PARTY {
            return rules
                .iter()
                .map(|&rule| self.rules[rule as usize].keep_alone(records))
                .collect();
        }
        let known = self
            .parties
            .iter()
            .rposition(|party| party.rules == rules)
            .map(|index| self.parties.remove(index));
        let mut party = known
            .filter(|party| party.bytes < PARTY_BYTES)
            .unwrap_or_else(|| {
                let gates = rules
                    .iter()
                    .map(|&rule| self.rules[rule as usize].first()?.gate());
                Party {
                    rules: rules.to_vec(),
                    prefilter: MultiPrefilter::new(gates.collect()),
                    bytes: 0,
                }
            });
        party.bytes += text.len() as u64;

        let (candidates, cycles_each) = party.prefilter.candidates(records);
        let answer = |(&rule, candidates): (&u32, Option<Vec<Candidate>>)| {
            let rule = &mut self.rules[rule as usize];
            let Some(candidates) = candidates else {
                return rule.keep_alone(records);
            };
            let (kept, cycles) = rule.keep_candidates(records, &candidates);
            (kept, cycles + cycles_each)
        };
        let answers = rules.iter().zip(candidates).map(answer).collect();
        if self.parties.len() == MAX_PARTIES {
            self.parties.remove(0);
        }
        self.parties.push(party);
        answers
    }
}

#[cfg(target_arch = "wasm32")]
#[allow(unsafe_code, reason = "generated code")]
mod component {
    use std::cell::RefCell;

    wit_bindgen::generate!({ path: "src/group.wit" });

    thread_local!(static GROUP: RefCell<super::Group> = RefCell::default());

    struct Component;

    impl exports::pincer::builtin::group::Guest for Component {
        fn add(config: String) -> Result<(), String> {
            let config = serde_json::from_str(&config).map_err(|error| error.to_string())?;
            let rule =
                pincer_sdk::Configure::configure(config).map_err(|error| error.to_string())?;
            GROUP.with_borrow_mut(|group| group.add(rule));
            Ok(())
        }

        fn keep_each(rules: Vec<u32>, text: Vec<u8>, ends: Vec<u32>) -> Vec<(Vec<u32>, f32)> {
            GROUP.with_borrow_mut(|group| group.keep_each(&rules, &text, &ends))
        }
    }

    export!(Component);
}
