//! Finds a thread that is stuck in one step of its work, for `/healthz`.
//!
//! No step waits for a guest's share or for a destination, so neither can make the agent look dead.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// When the thread's present step began. `None` while it waits for work.
#[derive(Default)]
pub(crate) struct Heartbeat(Mutex<Option<Instant>>);

impl Heartbeat {
    pub fn during<T>(&self, step: impl FnOnce() -> T) -> T {
        *self.0.lock() = Some(Instant::now());
        let outcome = step();
        *self.0.lock() = None;
        outcome
    }
}

#[derive(Default)]
pub(crate) struct Liveness(Mutex<Vec<(&'static str, Arc<Heartbeat>)>>);

impl Liveness {
    pub fn watch(&self, name: &'static str) -> Arc<Heartbeat> {
        let heartbeat = Arc::<Heartbeat>::default();
        self.0.lock().push((name, heartbeat.clone()));
        heartbeat
    }

    /// A thread whose step has taken longer than `limit`, and how long.
    pub fn stalled(&self, limit: Duration) -> Option<(&'static str, Duration)> {
        self.0.lock().iter().find_map(|(name, heartbeat)| {
            let taken = heartbeat.0.lock().as_ref()?.elapsed();
            (taken > limit).then_some((*name, taken))
        })
    }
}
