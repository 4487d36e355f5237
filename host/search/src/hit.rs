//! A line that was found, and its place among the others.

use std::sync::Arc;

use chrono::{DateTime, SecondsFormat};
use serde::{Serialize, Serializer};

use crate::name::Rank;

/// A line that was found. It serialises as `pincer search --output json` prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Hit {
    /// Nanoseconds since the Unix epoch, if the stored line has a time.
    #[serde(serialize_with = "as_rfc3339")]
    pub time: Option<i64>,
    /// `stdout` or `stderr`, if the stored line says.
    pub stream: Option<&'static str>,
    /// If the rule, or the object's path or content says.
    pub namespace: Option<Arc<str>>,
    /// If the object's path or content says.
    pub pod: Option<Arc<str>>,
    /// If the object's path or content says.
    pub container: Option<Arc<str>>,
    /// The key of the object that holds it.
    pub object: Arc<str>,
    /// Without a prefix or a final LF, and as the query's last module returned it.
    #[serde(serialize_with = "as_text")]
    pub message: Vec<u8>,
}

/// The order of results. No two lines share a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    /// Within its object's times. A line without a time has that of the line before it.
    pub time: i64,
    pub object: Rank,
    pub line: u64,
}

impl Hit {
    /// The time in UTC, with nine places.
    pub fn rfc3339(&self) -> Option<String> {
        self.time.map(rfc3339)
    }

    /// The most memory that it holds.
    pub(crate) fn weight(&self) -> usize {
        let names = [&self.namespace, &self.pod, &self.container]
            .into_iter()
            .flatten()
            .map(|name| name.len());
        2 * size_of::<(Position, Self)>()
            + self.object.len()
            + names.sum::<usize>()
            + self.message.len()
    }
}

impl Position {
    pub const BYTES: usize = 40;

    /// No line of this object or of a later one comes before it.
    pub fn start_of(object: Rank) -> Self {
        Self {
            time: object.earliest,
            object,
            line: 0,
        }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let Rank {
            earliest,
            latest,
            key_hash,
        } = self.object;
        let words = [
            self.time,
            earliest,
            latest,
            key_hash.cast_signed(),
            self.line.cast_signed(),
        ];
        std::array::from_fn(|index| words[index / 8].to_le_bytes()[index % 8])
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let word = |index: usize| i64::from_le_bytes(bytes.as_chunks().0[index]);
        Self {
            time: word(0),
            object: Rank {
                earliest: word(1),
                latest: word(2),
                key_hash: word(3).cast_unsigned(),
            },
            line: word(4).cast_unsigned(),
        }
    }
}

fn rfc3339(nanos: i64) -> String {
    DateTime::from_timestamp_nanos(nanos).to_rfc3339_opts(SecondsFormat::Nanos, true)
}

fn as_rfc3339<S: Serializer>(time: &Option<i64>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(rfc3339).serialize(serializer)
}

fn as_text<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&String::from_utf8_lossy(bytes))
}
