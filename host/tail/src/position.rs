use serde::{Deserialize, Serialize};

/// Where one stream stands: its records that start before `offset` have been emitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Mark {
    pub offset: u64,
    /// The stream's next pieces are the rest of a record that was cut.
    pub in_cut_record: bool,
    /// `offset` is inside a physical line whose rest is to be skipped.
    pub in_cut_line: bool,
}

impl Mark {
    pub fn at(offset: u64) -> Self {
        Self {
            offset,
            ..Self::default()
        }
    }
}

/// A point in a [`Log`](crate::Log). A reader that starts here emits exactly what was not yet
/// emitted, and two readers that have reached the same end have equal positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Position {
    /// For stdout and stderr.
    pub(crate) marks: [Mark; 2],
    /// Bad input before this offset has been counted, and is not counted when it is read again.
    pub(crate) noted: u64,
}

impl Position {
    pub(crate) fn at(offset: u64) -> Self {
        Self {
            marks: [Mark::at(offset); 2],
            noted: offset,
        }
    }

    /// Where reading resumes.
    pub(crate) fn earliest(&self) -> Mark {
        self.marks[0].min(self.marks[1])
    }

    /// The later of the two, for each stream.
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        Self {
            marks: [0, 1].map(|stream| self.marks[stream].max(other.marks[stream])),
            noted: self.noted.max(other.noted),
        }
    }

    /// Whether every note before `other` is also before this position.
    pub fn has_noted(&self, other: &Self) -> bool {
        self.noted >= other.noted
    }

    /// Whether every line and every note before `other` is also before this position.
    pub fn has_reached(&self, other: &Self) -> bool {
        self.has_noted(other)
            && (0..2).all(|stream| self.marks[stream].offset >= other.marks[stream].offset)
    }
}

/// The stored form: stdout's offset, stderr's, `noted`, and two flag bits for each stream.
#[derive(Serialize, Deserialize)]
struct Stored(u64, u64, u64, u8);

impl From<Position> for Stored {
    fn from(Position { marks, noted }: Position) -> Self {
        let [out, err] = marks.map(|m| u8::from(m.in_cut_record) | u8::from(m.in_cut_line) << 1);
        Self(marks[0].offset, marks[1].offset, noted, out | err << 2)
    }
}

impl From<Stored> for Position {
    fn from(Stored(out, err, noted, flags): Stored) -> Self {
        let marks = [(out, flags), (err, flags >> 2)].map(|(offset, flags)| Mark {
            offset,
            in_cut_record: flags & 1 != 0,
            in_cut_line: flags & 2 != 0,
        });
        Self { marks, noted }
    }
}
