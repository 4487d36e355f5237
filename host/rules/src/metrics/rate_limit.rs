//! Lets a message that may recur into the log twice a minute.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct RateLimit(Option<Instant>);

impl RateLimit {
    pub fn allows(&mut self) -> bool {
        let is_due = self
            .0
            .is_none_or(|last| last.elapsed() >= Duration::from_secs(30));
        if is_due {
            self.0 = Some(Instant::now());
        }
        is_due
    }
}
