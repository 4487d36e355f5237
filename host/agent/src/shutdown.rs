//! Whether the agent is finishing its work, and how long it then bears with a failure.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::settings::Settings;

pub(crate) struct Shutdown {
    /// With `--once`, the agent's start.
    since: OnceLock<Instant>,
    patience: Duration,
}

impl Shutdown {
    pub fn new(settings: &Settings, now: Instant) -> Self {
        Self {
            since: if settings.once {
                now.into()
            } else {
                OnceLock::new()
            },
            // What a shutdown leaves is sent after the next start, so it need not try for long.
            patience: settings.grace / if settings.once { 1 } else { 4 },
        }
    }

    pub fn begin(&self, now: Instant) {
        self.since.get_or_init(|| now);
    }

    pub fn has_begun(&self) -> bool {
        self.since.get().is_some()
    }

    /// Whether something that has failed ever since a time is no longer worth waiting for.
    pub fn has_given_up(&self, failing_since: Option<Instant>, now: Instant) -> bool {
        (self.since.get().zip(failing_since))
            .is_some_and(|(&begun, failing)| now > begun.max(failing) + self.patience)
    }
}
