//! How far a stream has got in a segment.

use serde::{Deserialize, Serialize};

/// The most lines of a segment in one request, which bounds its note.
pub(crate) const REQUEST_LINES: usize = 10_000;

/// While lines are deferred no others are sent, so they all come from one request and lie within
/// [`REQUEST_LINES`] of `next`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Packed", try_from = "Packed")]
pub(crate) struct Progress {
    /// The first line that no answered request has covered.
    next: u64,
    /// The earlier lines that must be sent again, in order.
    deferred: Vec<u64>,
}

/// A segment's note, for what its start does not say. Part of the state format.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Note {
    #[serde(rename = "bookmark")]
    pub progress: Progress,
    /// Stands for the id of a segment that has none, as its hash changes with its start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<[u64; 2]>,
    /// In format 1, the segment's lines. If damage has changed them, the rest is renumbered, and
    /// starting again repeats but skips nothing.
    #[serde(default, skip_serializing)]
    pub lines: Option<u64>,
}

impl Progress {
    /// Whether all before this line is done, and nothing after it.
    pub fn is_at(&self, line: u64) -> bool {
        self.deferred.is_empty() && self.next <= line
    }

    pub fn first_due(&self) -> u64 {
        self.deferred.first().copied().unwrap_or(self.next)
    }

    /// The line before which the next request must end.
    pub fn end_of_due(&self) -> u64 {
        self.deferred.last().map_or(u64::MAX, |last| last + 1)
    }

    pub fn is_due(&self, number: u64) -> bool {
        if self.deferred.is_empty() {
            number >= self.next
        } else {
            self.deferred.binary_search(&number).is_ok()
        }
    }

    /// Marks the lines before `end` as done, except for `deferred`.
    pub fn advance(&mut self, end: u64, deferred: impl IntoIterator<Item = u64>) {
        self.next = self.next.max(end);
        self.deferred.retain(|&number| number >= end);
        self.deferred.extend(deferred);
        self.deferred.sort_unstable();
        self.deferred.dedup();
    }
}

#[derive(Serialize, Deserialize)]
struct Packed {
    next: u64,
    /// Bit `b` of hex digit `d` stands for line `next - 1 - (4 * d + b)`.
    deferred: String,
}

impl From<Progress> for Packed {
    fn from(progress: Progress) -> Self {
        let span = progress.next - progress.first_due();
        let mut digits = vec![0; span.div_ceil(4) as usize];
        for number in progress.deferred {
            let back = (progress.next - 1 - number) as usize;
            digits[back / 4] |= 1 << (back % 4);
        }
        let hex = digits
            .into_iter()
            .filter_map(|digit| char::from_digit(digit, 16));
        Self {
            next: progress.next,
            deferred: hex.collect(),
        }
    }
}

impl TryFrom<Packed> for Progress {
    type Error = &'static str;

    fn try_from(packed: Packed) -> Result<Self, Self::Error> {
        let mut deferred = Vec::new();
        for (place, digit) in (0..).zip(packed.deferred.chars()) {
            let digit = digit.to_digit(16).ok_or("not hex")?;
            for bit in (0..4).filter(|bit| digit >> bit & 1 == 1) {
                let number = packed.next.checked_sub(1 + 4 * place + bit);
                deferred.push(number.ok_or("before the first line")?);
            }
        }
        deferred.reverse();
        Ok(Self {
            next: packed.next,
            deferred,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due(progress: &Progress) -> Vec<u64> {
        (0..12).filter(|&number| progress.is_due(number)).collect()
    }

    #[test]
    fn deferred_lines_alone_are_due_until_they_are_through() {
        let mut progress = Progress::default();
        progress.advance(10, [7, 2, 5]);
        assert_eq!(due(&progress), [2, 5, 7]);
        let note = serde_json::to_string(&progress).unwrap();
        assert_eq!(note, r#"{"next":10,"deferred":"49"}"#);
        progress.advance(6, [5]);
        assert_eq!(due(&progress), [5, 7]);
        progress.advance(8, []);
        assert_eq!(due(&progress), [10, 11]);
    }

    #[test]
    fn any_part_of_the_largest_request_makes_a_short_note_and_is_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let (first, end) = (u64::MAX - REQUEST_LINES as u64, u64::MAX);
        for one_in in [1, 2, 100] {
            let mut progress = Progress::default();
            progress.advance(end, (first..end).filter(|_| random.u8(..one_in) == 0));
            let note = serde_json::to_string(&progress).unwrap();
            assert!(note.len() < 3000);
            assert_eq!(serde_json::from_str::<Progress>(&note).unwrap(), progress);
        }
    }

    #[test]
    fn other_notes_are_not_progress() {
        for note in [
            r#"{"fingerprint":1,"key":"a","clashes":0}"#,
            r#"{"next":1,"deferred":"2"}"#,
            r#"{"next":9,"deferred":"x"}"#,
        ] {
            assert!(serde_json::from_str::<Progress>(note).is_err(), "{note}");
        }
    }
}
