//! What a checkpoint holds, and the changes to it that the journal records. All of this is part of
//! the state format.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::delta::{self, Delta};

/// A rule's name in the state folder: a digest of what identifies it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RuleId(pub u128);

impl fmt::Display for RuleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl From<RuleId> for String {
    fn from(id: RuleId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for RuleId {
    type Error = std::num::ParseIntError;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&hex, 16).map(Self)
    }
}

/// The start of a frame in a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offset {
    pub bytes: u64,
    /// The number of the frame's first line.
    pub line: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SegmentState {
    pub rule: RuleId,
    pub number: u64,
    /// As committed. In format 1 it is the length of the segment's own file.
    pub len: u64,
    /// `None` for a segment of format 1, and for one whose record was lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<[u64; 2]>,
    /// All before it is delivered.
    #[serde(default)]
    pub start: Offset,
    /// What else delivery must remember, such as an object's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Box<RawValue>>,
}

impl SegmentState {
    pub fn new(rule: RuleId, number: u64, len: u64) -> Self {
        Self {
            rule,
            number,
            len,
            id: None,
            start: Offset::default(),
            note: None,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct State {
    /// The last record of the journal that this includes. `None` in format 1, which had none.
    pub sequence: Option<u64>,
    pub next_segment: u64,
    /// By number. Format 1 lists only the open ones.
    #[serde(with = "by_number")]
    pub segments: BTreeMap<u64, SegmentState>,
    /// Read positions, in the agent's own form.
    pub progress: BTreeMap<String, Box<RawValue>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Change {
    Set(String, Box<RawValue>),
    Patch(String, Delta),
    Unset(String),
    Create(SegmentState),
    /// A segment's number and its new length.
    Grow(u64, u64),
    /// A segment's number, its new start and its new note.
    Advance(u64, Offset, Option<Box<RawValue>>),
    Remove(u64),
}

impl State {
    /// The shortest change that gives `key` this value, if it does not have it already.
    pub fn change_to(&self, key: String, value: Option<Box<RawValue>>) -> Option<Change> {
        let old = self.progress.get(&key);
        let Some(new) = value else {
            return old.map(|_| Change::Unset(key));
        };
        match old.and_then(|old| delta::diff(old.get(), new.get())) {
            Some(delta) if delta.is_empty() => None,
            Some(delta) if delta.len() * 16 < new.get().len() => Some(Change::Patch(key, delta)),
            _ => Some(Change::Set(key, new)),
        }
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Set(key, value) => drop(self.progress.insert(key, value)),
            Change::Patch(key, delta) => {
                if let Some(value) = self.progress.get_mut(&key)
                    && let Some(Ok(new)) =
                        delta::apply(value.get(), &delta).map(RawValue::from_string)
                {
                    *value = new;
                }
            }
            Change::Unset(key) => drop(self.progress.remove(&key)),
            Change::Create(segment) => {
                self.next_segment = self.next_segment.max(segment.number.saturating_add(1));
                self.segments.insert(segment.number, segment);
            }
            Change::Grow(number, len) => {
                if let Some(segment) = self.segments.get_mut(&number) {
                    segment.len = len;
                }
            }
            Change::Advance(number, start, note) => {
                if let Some(segment) = self.segments.get_mut(&number) {
                    (segment.start, segment.note) = (start, note);
                }
            }
            Change::Remove(number) => drop(self.segments.remove(&number)),
        }
    }
}

/// Stores the segments as a list.
mod by_number {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::{BTreeMap, SegmentState};

    type Segments = BTreeMap<u64, SegmentState>;

    pub fn serialize<S: Serializer>(segments: &Segments, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(segments.values())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Segments, D::Error> {
        let list = Vec::<SegmentState>::deserialize(input)?.into_iter();
        Ok(list.map(|segment| (segment.number, segment)).collect())
    }
}
