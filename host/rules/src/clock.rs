//! The time, which tests simulate.

use std::time::{Duration, Instant, SystemTime};

pub trait Clock: Send + Sync {
    fn now(&self) -> Instant;
    fn wall(&self) -> SystemTime;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }
}

/// The next multiple of `interval` after `epoch`. Those who share an epoch wake together.
pub fn next_tick(epoch: Instant, interval: Duration, now: Instant) -> Instant {
    let into = now.duration_since(epoch).as_nanos() % interval.as_nanos();
    now + interval - Duration::from_nanos(into as u64)
}
