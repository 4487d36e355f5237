//! Keeps lines clear of the two rules by which Loki drops them for their times.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;

use crate::stream::Line;

const MINUTE: i64 = 60_000_000_000;
/// Loki refuses a line that is an hour behind the newest of its stream.
const LATE: i64 = 55 * MINUTE;
const PERIOD: i64 = 30 * MINUTE;
/// Loki refuses a line that is further ahead, so that is never a stream's newest.
const FURTHEST_AHEAD: i64 = 10 * MINUTE;
const MOST_STREAMS: usize = 4096;

/// Loki ignores a line with the time and the text of another, so each repeat is a nanosecond later.
pub(super) fn without_repeats<'a>(lines: &'a [Line<'a>]) -> Cow<'a, [Line<'a>]> {
    let (mut result, mut start) = (Cow::Borrowed(lines), 0);
    let mut seen = HashMap::<&[u8], i64>::new();
    for run in lines.chunk_by(|a, b| a.record.time == b.record.time) {
        if run.len() > 1 {
            seen.clear();
            for (index, line) in (start..).zip(run) {
                let repeats = seen
                    .entry(line.record.message)
                    .and_modify(|count| *count += 1);
                if let repeats @ 1.. = *repeats.or_default() {
                    result.to_mut()[index].record.time = line.record.time.saturating_add(repeats);
                }
            }
        }
        start += run.len();
    }
    result
}

/// Replicas on one node share a stream. After an outage, one can catch up hours before another.
#[derive(Default)]
pub(super) struct Streams {
    hasher: RandomState,
    /// The two segments that have got furthest in each stream, with their newest times.
    newest: Mutex<HashMap<u64, [(i64, u128); 2]>>,
}

impl Streams {
    /// Runs of lines. One that another segment has left too far behind comes with the start of its
    /// half hour, which gives it a stream of its own.
    pub fn split<'a>(
        &self,
        stream: impl Hash,
        segment: u128,
        lines: &'a [Line<'a>],
    ) -> Vec<(Option<String>, &'a [Line<'a>])> {
        let horizon = Utc::now().timestamp_nanos_opt().unwrap_or(0) + FURTHEST_AHEAD;
        let times = lines.iter().map(|line| line.record.time);
        let own = times.filter(|&time| time <= horizon).max().unwrap_or(0);
        let mut streams = self.newest.lock();
        if streams.len() >= MOST_STREAMS {
            streams.clear();
        }
        let leaders = streams.entry(self.hasher.hash_one(stream)).or_default();
        let others = leaders[usize::from(leaders[0].1 == segment)].0;
        let place = usize::from(leaders[0].1 != segment);
        leaders[place] = leaders[place].max((own, segment));
        leaders.sort_by(|a, b| b.cmp(a));
        drop(streams);

        let period = |line: &Line<'_>| {
            let time = line.record.time.max(0);
            (time < others - LATE).then_some(time - time % PERIOD)
        };
        let name = |time| {
            DateTime::from_timestamp_nanos(time)
                .format("%FT%RZ")
                .to_string()
        };
        let runs = lines.chunk_by(|a, b| period(a) == period(b));
        runs.map(|run| (period(&run[0]).map(name), run)).collect()
    }
}
