//! The lines of one object, and the notes that tie them to its name.

use std::borrow::Cow;
use std::io;
use std::sync::{Arc, OnceLock};

use pincer_export::Records;
use pincer_rules::{BucketTarget, Version};
use pincer_spec::{Record, Source};
use pincer_spool::{Offset, Read, Summary, Written, records};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::attempt::Attempt;

/// Bounds the objects and the work that one segment causes.
const MOST_PERIODS: u32 = 64;

/// A segment's note. Part of the state format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Naming {
    pub fingerprint: u64,
    /// Empty until it is chosen.
    pub key: String,
    /// How many names were given up before this one. Any but the first has a suffix.
    pub clashes: u64,
    /// The lines before this are in earlier parts.
    #[serde(default)]
    pub from: u64,
    /// The line after this part, unless it is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<u64>,
    /// Of the lines that the key was chosen for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<u64>,
    #[serde(default, skip_serializing_if = "Period::is_whole")]
    pub period: Period,
}

/// The times that one directory gets of a segment whose lines belong in several. The segment is gone
/// through once for each, the earliest first. Part of the state format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Period {
    pub since: Option<i64>,
    pub before: Option<i64>,
    /// How many came before it.
    pub number: u32,
}

impl Period {
    fn is_whole(&self) -> bool {
        *self == Self::default()
    }

    fn holds(&self, time: i64) -> bool {
        self.since <= Some(time) && self.before.is_none_or(|before| time < before)
    }
}

impl Naming {
    pub fn is_for(&self, target: &BucketTarget) -> bool {
        !self.key.is_empty() && self.fingerprint == target.fingerprint
    }

    /// For the part from this line on.
    pub fn unnamed(&self, from: u64) -> Self {
        Self {
            from,
            period: self.period,
            ..Self::default()
        }
    }

    /// For the first part of the next period, if there is one.
    pub fn next_period(&self) -> Option<Self> {
        let period = Period {
            // A part that shares an object may have been further already.
            since: Some(self.period.before?).max(self.period.since),
            before: None,
            number: self.period.number + 1,
        };
        Some(Self {
            period,
            ..Self::default()
        })
    }
}

/// The lines that one segment gives to an object.
pub(super) struct Part {
    pub segment: Written,
    pub start: Offset,
    pub naming: Naming,
    /// Set by the first whole reading.
    tally: OnceLock<Tally>,
    version: Arc<Version>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub lines: u64,
    pub bytes: u64,
    pub damaged_bytes: u64,
    /// The frame in which the next part starts, and its first line, if there is one.
    pub next: Option<(Offset, u64)>,
}

impl Part {
    fn load(attempt: &Attempt, segment: Written) -> Self {
        let (start, naming) = attempt.services.spool.progress(&segment.segment);
        Self {
            segment,
            start,
            naming: naming.unwrap_or_default(),
            tally: OnceLock::new(),
            version: attempt.version.clone(),
        }
    }

    /// Stops before the line that would take it past `most_bytes`, but not before its first.
    fn scan(
        &self,
        most_bytes: u64,
        visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>,
    ) -> io::Result<Tally> {
        let (mut reader, mut buffer, mut tally) = (
            self.segment.read_from(self.start),
            Vec::new(),
            Tally::default(),
        );
        loop {
            let frame = reader.offset();
            buffer.clear();
            match reader.read(&mut buffer)? {
                None => return Ok(tally),
                Some(Read::Damage(bytes)) => tally.damaged_bytes += bytes,
                Some(Read::Lines(payload)) => {
                    for (number, record) in (frame.line..).zip(records(&buffer[payload])) {
                        if !self.naming.period.holds(record.time) {
                            continue;
                        }
                        let bytes = (record.prefix.len() + record.message.len() + 1) as u64;
                        let is_full = tally.lines > 0 && tally.bytes + bytes > most_bytes;
                        if is_full || self.naming.until.is_some_and(|until| number >= until) {
                            return Ok(Tally {
                                next: Some((frame, number)),
                                ..tally
                            });
                        }
                        if number >= self.naming.from {
                            (tally.lines, tally.bytes) = (tally.lines + 1, tally.bytes + bytes);
                            visit(record)?;
                        }
                    }
                }
            }
        }
    }

    pub fn tally(&self) -> io::Result<Tally> {
        self.tally
            .get()
            .map_or_else(|| self.scan(u64::MAX, &mut |_| Ok(())), |&tally| Ok(tally))
    }

    /// Its hash differs from that of every other part.
    fn summary(&self) -> io::Result<Summary> {
        let mut summary = self.segment.summary(self.start)?;
        if let Naming { from: 1.., .. } | Naming { until: Some(_), .. } = self.naming {
            let (from, until) = (self.naming.from, self.naming.until);
            summary.hash = xxh3_128(format!("{} {from} {until:?}", summary.hash).as_bytes());
        }
        if !self.naming.period.is_whole() {
            let Period { since, before, .. } = self.naming.period;
            summary.hash = xxh3_128(format!("{} {since:?} {before:?}", summary.hash).as_bytes());
        }
        Ok(summary)
    }

    /// Chooses where the part ends. `None` if damage has left it no lines.
    fn plan(&mut self, most_bytes: u64) -> io::Result<Option<Summary>> {
        self.naming.until = None;
        if self.naming.from == 0
            && self.naming.period.is_whole()
            && self.segment.len - self.start.bytes <= most_bytes
        {
            return Ok(Some(self.summary()?).filter(|summary| summary.lines > 0));
        }
        let (mut earliest, mut latest) = (i64::MAX, i64::MIN);
        let tally = self.scan(most_bytes, &mut |Record { time, .. }| {
            (earliest, latest) = (earliest.min(time), latest.max(time));
            Ok(())
        })?;
        self.naming.until = tally.next.map(|(_, line)| line);
        Ok((tally.lines > 0).then_some(Summary {
            earliest,
            latest,
            ..self.summary()?
        }))
    }
}

impl Records for Part {
    fn source(&self) -> Cow<'_, Source> {
        self.version.rule.shown_source(&self.segment.segment.source)
    }

    fn for_each(&self, visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        let tally = self.scan(u64::MAX, visit)?;
        self.tally.get_or_init(|| tally);
        Ok(())
    }
}

/// Never empty. If there are several parts, each goes to the end of its segment.
pub(super) struct Content(pub Vec<Part>);

impl Content {
    pub fn load(attempt: &Attempt, segments: Vec<Written>) -> Self {
        Self(
            segments
                .into_iter()
                .map(|it| Part::load(attempt, it))
                .collect(),
        )
    }

    /// Of the first part.
    pub fn source(&self) -> &Source {
        &self.0[0].segment.segment.source
    }

    pub fn naming(&self) -> &Naming {
        &self.0[0].naming
    }

    pub fn is_named_for(&self, target: &BucketTarget) -> bool {
        let key = &self.naming().key;
        (self.0.iter()).all(|part| part.naming.is_for(target) && part.naming.key == *key)
    }

    pub fn summary(&self) -> io::Result<Summary> {
        let first = self.0[0].summary()?;
        (self.0[1..].iter()).try_fold(first, |sum, part| Ok(join(&sum, &part.summary()?)))
    }

    /// Whether its period is yet to be chosen. The last that a segment may have takes all the rest.
    pub fn may_end_period(&self) -> bool {
        (self.0.iter())
            .all(|part| part.naming.from == 0 && part.naming.period.number + 1 < MOST_PERIODS)
    }

    pub fn end_period(&mut self, before: Option<i64>) {
        for Part { naming, .. } in self.0.iter_mut().filter(|part| part.naming.from == 0) {
            naming.period.before = before;
        }
    }

    /// Chooses where it ends. `None` if damage has left it no lines.
    pub fn plan(&mut self, most_bytes: u64) -> io::Result<Option<Summary>> {
        let most_bytes = if self.0.len() > 1 {
            u64::MAX
        } else {
            most_bytes
        };
        let planned = self.0.iter_mut().map(|part| part.plan(most_bytes));
        let planned = planned
            .collect::<io::Result<Vec<_>>>()?
            .into_iter()
            .flatten();
        let Some(summary) = planned.reduce(|one, other| join(&one, &other)) else {
            return Ok(None);
        };
        // A part without lines has no times, but it counts in the hash.
        let hash = if self.0.len() > 1 {
            self.summary()?.hash
        } else {
            summary.hash
        };
        Ok(Some(Summary { hash, ..summary }))
    }
}

fn join(one: &Summary, other: &Summary) -> Summary {
    Summary {
        lines: one.lines + other.lines,
        earliest: one.earliest.min(other.earliest),
        latest: one.latest.max(other.latest),
        hash: xxh3_128([one.hash, other.hash].map(u128::to_le_bytes).as_flattened()),
    }
}
