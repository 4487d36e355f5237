//! The events of one call: within the service's limits, and in order of time.

use aws_sdk_cloudwatchlogs::types::{InputLogEvent, RejectedLogEventsInfo};
use chrono::Utc;

use crate::service::{Limits, LineSize, Outcome, Texts, escaped_len, summarize};
use crate::stream::{Part, Sent};

const MOST_BYTES: usize = 1 << 20;
/// What each event counts besides its message.
const EVENT_BYTES: usize = 26;
/// What each event takes in memory besides its message: its JSON, and an `Event`.
const EVENT_MEMORY: usize = 160;
const DAY_MILLIS: i64 = 86_400_000;
const OLDEST_MILLIS: i64 = 14 * DAY_MILLIS;

struct Event {
    /// Its place among the lines.
    index: usize,
    millis: i64,
    size: LineSize,
}

pub(super) struct Batch {
    events: Vec<Event>,
    bytes: usize,
}

impl Batch {
    /// Takes the first line, and as many of the next as fit with it. Also gives the events to send.
    pub fn new(parts: &[Part<'_>], limits: Limits) -> (Self, Vec<InputLogEvent>) {
        let (mut events, mut inputs) = (Vec::new(), Vec::new());
        let (mut bytes, mut memory) = (0, 0);
        let (mut earliest, mut latest) = (i64::MAX, 0);
        'full: for part in parts {
            let mut texts = Texts::new(part.envelope, limits, MOST_BYTES - EVENT_BYTES);
            for line in part.lines {
                // A negative time would fail the call. At 0 only its event is rejected.
                let millis = (line.record.time / 1_000_000).max(0);
                let mut text = texts.of(line.record);
                // So would an empty message.
                if text.text.is_empty() {
                    text.text = " ".into();
                }
                let (index, total) = (events.len(), bytes + text.text.len() + EVENT_BYTES);
                // The SDK's buffer grows by doubling.
                memory += 2 * escaped_len(&text.text) + EVENT_MEMORY;
                (earliest, latest) = (earliest.min(millis), latest.max(millis));
                let is_full = index >= limits.lines
                    || total > MOST_BYTES.min(limits.request_bytes)
                    || memory > limits.memory_bytes
                    || latest - earliest >= DAY_MILLIS;
                if is_full && index > 0 {
                    break 'full;
                }
                bytes = total;
                let size = text.size();
                events.push(Event {
                    index,
                    millis,
                    size,
                });
                let input = InputLogEvent::builder()
                    .timestamp(millis)
                    .message(text.text);
                // Building fails only without these two fields.
                inputs.extend(input.build());
            }
        }
        // Both sorts are stable, so the two lists stay in step.
        events.sort_by_key(|event| event.millis);
        inputs.sort_by_key(InputLogEvent::timestamp);
        (Self { events, bytes }, inputs)
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn summarize(&self, rejected: Option<&RejectedLogEventsInfo>) -> Sent {
        let index = |field: fn(&RejectedLogEventsInfo) -> Option<i32>| {
            usize::try_from(field(rejected?)?).ok()
        };
        let too_new =
            index(RejectedLogEventsInfo::too_new_log_event_start_index).unwrap_or(usize::MAX);
        let too_old = index(RejectedLogEventsInfo::too_old_log_event_end_index)
            .map_or(0, |end| self.past(end));
        let expired = index(RejectedLogEventsInfo::expired_log_event_end_index)
            .map_or(0, |end| self.past(end));
        let outcome = |position| {
            let (reason, why) = if position < too_old {
                ("too_old", "over 14 days old")
            } else if position < expired {
                ("too_old", "older than the log group's retention")
            } else if position >= too_new {
                ("too_new", "over 2 hours in the future")
            } else {
                return Outcome::Accepted;
            };
            Outcome::Refused(
                reason,
                format!("CloudWatch Logs takes no line that is {why}"),
            )
        };
        let mut outcomes: Vec<_> = (self.events.iter().enumerate())
            .map(|(position, event)| (event, outcome(position)))
            .collect();
        outcomes.sort_by_key(|(event, _)| event.index);
        summarize(
            outcomes
                .into_iter()
                .map(|(event, outcome)| (event.size, outcome)),
        )
    }

    /// The position after the old events. AWS defines `end` as that for one field and leaves the
    /// other open, and some servers give the last old event. So the event there counts as rejected
    /// too when it must have been.
    fn past(&self, end: usize) -> usize {
        let oldest = Utc::now().timestamp_millis() - OLDEST_MILLIS;
        let is_old = |event: &Event| {
            end == 0 || event.millis < oldest || event.millis == self.events[end - 1].millis
        };
        end + usize::from(self.events.get(end).is_some_and(is_old))
    }
}
