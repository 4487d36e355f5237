//! The built-in filter: a rule's `include` and `exclude`, with the meaning that they have in Go,
//! except that `$` allows for a CR.
//!
//! | Module | Job |
//! |---|---|
//! | `syntax` | Parses RE2 into a tree |
//! | `alphabet`, `nfa`, `automaton` | Decide whether one record matches. This is the plain path |
//! | `prefilter` | Searches a whole batch with SIMD for what every match must hold |
//! | `matcher` | Runs the cheapest prefilter, and leaves its doubts to the automaton |
//! | `group` | Runs many rules over one batch, in shared passes |

mod alphabet;
mod automaton;
mod fuzz;
mod group;
mod matcher;
mod nfa;
mod prefilter;
mod records;
mod syntax;
#[cfg(test)]
mod tests;

use pincer_sdk::{Batch, Configure, Error, Filter, Line};

#[doc(hidden)]
pub use fuzz::fuzz;
#[doc(hidden)]
pub use group::Group;
use matcher::Matcher;
use prefilter::Candidate;
use records::Records;

/// A rule's patterns. An empty one counts as absent.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    include: Option<String>,
    exclude: Option<String>,
}

/// Keeps the records that match `include` and do not match `exclude`.
pub struct IncludeExclude {
    include: Option<Matcher>,
    exclude: Option<Matcher>,
}

impl Configure for IncludeExclude {
    type Config = Config;

    fn configure(config: Config) -> Result<Self, Error> {
        let compile = |field: &str, pattern: Option<String>| {
            let pattern = pattern.filter(|pattern| !pattern.is_empty());
            let matcher = pattern.as_deref().map(Matcher::new).transpose();
            matcher.map_err(|error| format!("{field}: {error}"))
        };
        Ok(Self {
            include: compile("include", config.include)?,
            exclude: compile("exclude", config.exclude)?,
        })
    }
}

impl Filter for IncludeExclude {
    fn keep(&mut self, line: Line<'_>) -> bool {
        let matches = |matcher: &mut Matcher| matcher.is_match(line.bytes());
        self.include.as_mut().is_none_or(matches) && !self.exclude.as_mut().is_some_and(matches)
    }

    fn keep_batch(&mut self, batch: Batch<'_>, kept: &mut Vec<u32>) {
        *kept = self.keep_alone(Records::new(batch)).0;
    }
}

/// Each of these returns the kept indexes, and the cycles that it took.
impl IncludeExclude {
    fn keep_alone(&mut self, records: Records) -> (Vec<u32>, f32) {
        let mut kept = (0..records.count() as u32).collect();
        let mut cycles = 0.0;
        for (matcher, matching) in [(&mut self.include, true), (&mut self.exclude, false)] {
            cycles += matcher
                .as_mut()
                .map_or(0.0, |matcher| matcher.retain(records, &mut kept, matching));
        }
        (kept, cycles)
    }

    /// `candidates` are those of the [`first`](Self::first) pattern.
    fn keep_candidates(&mut self, records: Records, candidates: &[Candidate]) -> (Vec<u32>, f32) {
        let all = 0..records.count() as u32;
        match (&mut self.include, &mut self.exclude) {
            (Some(include), exclude) => {
                let (mut kept, cycles) = include.confirm(records, candidates);
                let more = exclude
                    .as_mut()
                    .map_or(0.0, |exclude| exclude.retain(records, &mut kept, false));
                (kept, cycles + more)
            }
            (None, Some(exclude)) => {
                let (dropped, cycles) = exclude.confirm(records, candidates);
                let mut dropped = dropped.into_iter().peekable();
                (
                    all.filter(|index| dropped.next_if_eq(index).is_none())
                        .collect(),
                    cycles,
                )
            }
            (None, None) => (all.collect(), 0.0),
        }
    }

    /// The pattern that sees every record.
    fn first(&self) -> Option<&Matcher> {
        self.include.as_ref().or(self.exclude.as_ref())
    }
}

pincer_sdk::export!(IncludeExclude: Filter);
