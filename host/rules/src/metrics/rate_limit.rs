//! Lets a message that may recur into the log twice a minute.

use std::time::{Duration, Instant};

const GAP: Duration = Duration::from_secs(30);
/// Longer than any rule's interval.
const LONGEST_GAP: Duration = Duration::from_secs(2 * 3600);

/// The last message, and the gap after it.
#[derive(Default)]
pub struct RateLimit(Option<(Instant, Duration)>);

impl RateLimit {
    pub fn allows(&mut self) -> bool {
        self.allows_at(Instant::now(), 1)
    }

    /// For a message about lines, which can itself become such a line. Its gap doubles until it is
    /// longer than a line's way to a destination, so no chain of them goes on.
    pub fn allows_less_and_less(&mut self) -> bool {
        self.allows_at(Instant::now(), 2)
    }

    fn allows_at(&mut self, now: Instant, growth: u32) -> bool {
        let gap = match self.0 {
            Some((last, gap)) if now < last + gap => return false,
            Some((last, gap)) if now < last + 2 * LONGEST_GAP => (gap * growth).min(LONGEST_GAP),
            _ => GAP,
        };
        self.0 = Some((now, gap));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_causes_itself_dies_out_at_any_interval() {
        for seconds in [1, 29, 31, 60, 600, 3700] {
            let (mut limit, start) = (RateLimit::default(), Instant::now());
            let chain = (0..100)
                .take_while(|&nth| limit.allows_at(start + Duration::from_secs(nth * seconds), 2));
            assert!(chain.count() <= 9, "{seconds}");
        }
    }
}
