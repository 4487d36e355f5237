//! What is going wrong with a rule, for the logs and the status.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use pincer_sandbox::Fault;

use crate::metrics::RateLimit;

/// Each is logged at its own limited rate, so that a frequent one hides no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Definition,
    Suspended,
    Throttled,
    SetAside,
    Delivery,
    Quota,
    Disk,
    Loss,
}

impl Trouble {
    const COUNT: usize = Self::Loss as usize + 1;
}

pub struct Health {
    rule: String,
    state: Mutex<State>,
}

/// What the spool's quota was last found to leave the rule.
#[derive(Clone, Copy, Default)]
pub enum SpoolRoom {
    #[default]
    Unknown,
    /// Until its bytes or segments are `growth` above the least that they have been since.
    Granted { least: [u64; 2], growth: [u64; 2] },
    None {
        at: Instant,
        bytes: u64,
        /// If there is still room for namespaces that hold little: whether its bytes and whether
        /// its segments have reached what is kept for those.
        reserve: Option<[bool; 2]>,
    },
}

#[derive(Clone, Default)]
pub struct Condition {
    /// The newest definition was refused.
    pub is_refused: bool,
    pub room: SpoolRoom,
    /// The first and the last of its failed writes to the spool, if none has worked since.
    pub write_failures: Option<[Instant; 2]>,
    pub delivery_failing_since: Option<Instant>,
    /// It leaves the node, so it holds no log text.
    pub last_error: Option<(SystemTime, String)>,
}

#[derive(Default)]
struct State {
    condition: Condition,
    rate_limits: [RateLimit; Trouble::COUNT],
}

impl Health {
    pub fn new(rule: String) -> Self {
        Self {
            rule,
            state: Mutex::default(),
        }
    }

    /// Keep `look` short: workers ask before every batch.
    pub fn with<T>(&self, look: impl FnOnce(&mut Condition) -> T) -> T {
        look(&mut self.state.lock().condition)
    }

    /// Whether the quota has stopped it, and nothing has been delivered since.
    pub fn is_out_of_room(&self, spool_bytes: u64) -> bool {
        self.with(
            |condition| matches!(condition.room, SpoolRoom::None { bytes, .. } if spool_bytes >= bytes),
        )
    }

    /// The agent's own log may be read by its rules, so `message` holds no log text.
    pub fn report(&self, trouble: Trouble, message: String) {
        self.report_and_tell(trouble, message);
    }

    /// True if the message has reached the log.
    pub fn report_and_tell(&self, trouble: Trouble, message: String) -> bool {
        let mut state = self.state.lock();
        let limit = &mut state.rate_limits[trouble as usize];
        let is_logged = match trouble {
            Trouble::Definition => true,
            Trouble::SetAside => limit.allows_less_and_less(),
            _ => limit.allows(),
        };
        state.condition.last_error = Some((SystemTime::now(), message.clone()));
        drop(state);
        if is_logged {
            tracing::error!(rule = %self.rule, "{message}");
        }
        is_logged
    }

    /// For a guest that has seen log text, and may have printed it.
    pub fn report_fault(&self, trouble: Trouble, outcome: &str, fault: &Fault) {
        self.report(trouble, format!("{outcome}: {}", fault.without_output()));
    }

    /// A new version gets a fresh start.
    pub fn accept_definition(&self) {
        self.with(|condition| condition.last_error = None);
    }
}
