//! Searches of a whole batch that rule out most records before the automaton sees them.
//!
//! | Search | Looks for | Suits |
//! |---|---|---|
//! | [`Scanner`] | Any of some [`Needle`]s, one of which every match holds | `(?i)error\|panic` |
//! | [`Chain`] | A run of byte classes with repeats | `\d+\.\d+:\d+` |
//!
//! Both work on bytes and know nothing of records or patterns: they report offsets. A scanner also
//! says which needle it found, so the needles of many patterns can share one, as in a
//! [`MultiPrefilter`].

mod byte_set;
mod chain;
pub mod cost;
mod fingerprint;
mod multi;
mod odd_cases;
mod probe;
mod required;
mod scanner;
mod vector;

use byte_set::ByteSet;
use chain::Chain;
pub use multi::{Candidate, Gate, MultiPrefilter};
use scanner::{GROUP_NEEDLES, Scanner};

use crate::records::Records;
use crate::syntax::Tree;

/// One byte out of each set in turn. `(?i)a\d` is the needle `[Aa][0-9]`.
type Needle = Vec<ByteSet>;
const MAX_NEEDLE_BYTES: usize = 32;

/// Whether a record matches, as far as a prefilter can tell.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    No,
    Maybe,
    Yes,
}

pub struct Prefilter {
    search: Search,
    /// What a hit that lies inside a record says of it.
    hit: Certainty,
    /// Whether the search is blind to matches that hold one of the [`odd_cases`].
    misses_odd_cases: bool,
    /// The expected hits per byte.
    hit_rate: f32,
}

enum Search {
    /// Each scanner takes a pass over the text.
    Needles(Vec<Scanner>),
    Chain(Chain),
}

impl Prefilter {
    /// The prefilters that are worth a trial for this pattern.
    pub fn all(tree: &Tree) -> Vec<Self> {
        let misses_odd_cases = tree.sets.iter().any(odd_cases::are_all_but_ascii);
        let prefilter = |search, exact, hit_rate| Self {
            search,
            hit: if exact {
                Certainty::Yes
            } else {
                Certainty::Maybe
            },
            misses_odd_cases,
            hit_rate,
        };
        let mut all = Vec::new();
        for found in required::needles(tree) {
            let (exact, hit_rate) = (found.exact, found.hit_rate());
            let mut needles = found.needles;
            // A scanner tells needles apart only as far as its shortest ones reach.
            needles.sort_by_key(Vec::len);
            let group = needles
                .len()
                .div_ceil(needles.len().div_ceil(GROUP_NEEDLES));
            let scanners = needles.chunks(group).map(Scanner::new).collect();
            all.push(prefilter(Search::Needles(scanners), exact, hit_rate));
        }
        if let Some((chain, exact)) = Chain::new(tree) {
            let hit_rate = chain.hit_rate();
            all.push(prefilter(Search::Chain(chain), exact, hit_rate));
        }
        all
    }

    /// The expected cycles per byte, the automaton's included.
    pub fn estimate(&self) -> f32 {
        let search = match &self.search {
            Search::Needles(scanners) => scanners.iter().map(Scanner::estimate).sum(),
            Search::Chain(chain) => chain.cycles_per_byte(),
        };
        search + cost::hits(self.hit_rate, self.hit == Certainty::Yes)
    }

    /// Raises the certainty of every record that may match. Returns the cycles that it took.
    pub fn mark(&mut self, records: Records, certainties: &mut [Certainty]) -> f32 {
        let text = records.text();
        let mut marker = Marker {
            records,
            certainties,
            index: 0,
        };
        let mut cycles = 0.0;
        match &mut self.search {
            Search::Needles(scanners) => {
                for scanner in scanners {
                    marker.index = 0;
                    cycles +=
                        scanner.scan(text, |_, hit| marker.mark(hit.start, hit.len(), self.hit));
                }
            }
            Search::Chain(chain) => {
                cycles += chain.scan(text, |last| marker.mark(last, 1, self.hit));
            }
        }
        if self.misses_odd_cases {
            marker.index = 0;
            odd_cases::scan(text, |start| marker.mark(start, 1, Certainty::Maybe));
        }
        cycles
    }

    /// Adjusts the search to the text seen since the last call. Returns whether anything changed.
    pub fn tune(&mut self) -> bool {
        let Search::Needles(scanners) = &mut self.search else {
            return false;
        };
        let mut changed = false;
        for scanner in scanners {
            changed |= scanner.tune();
        }
        changed
    }

    #[cfg(test)]
    pub fn describe(&self) -> String {
        let search = match &self.search {
            Search::Needles(_) => "needles",
            Search::Chain(_) => "chain",
        };
        let hit = if self.hit == Certainty::Yes {
            "exact"
        } else {
            "checked"
        };
        format!("{hit} {search}")
    }
}

/// Turns ascending hits into a certainty for each record.
struct Marker<'a> {
    records: Records<'a>,
    certainties: &'a mut [Certainty],
    /// The record of the last hit.
    index: usize,
}

impl Marker<'_> {
    /// Returns the offset before which further hits are of no interest.
    #[inline]
    fn mark(&mut self, start: usize, length: usize, certainty: Certainty) -> usize {
        self.index = self.records.locate(start, self.index);
        let end = self.records.span(self.index).end;
        // Only a needle that stands for `$` may take in the LF, and that one proves nothing.
        if start + length > end + usize::from(certainty == Certainty::Maybe) {
            return start;
        }
        let known = &mut self.certainties[self.index];
        *known = certainty.max(*known);
        end + 1
    }
}
