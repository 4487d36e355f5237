//! The single commit, once a second, and the spool's upkeep between commits.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pincer_rules::{NodeCounters, RateLimit, SeriesTable, next_tick};
use pincer_spool::{Spool, Written};

use crate::liveness::Heartbeat;
use crate::settings::Settings;
use crate::shutdown::Shutdown;

/// In commit intervals.
const COMPACT_EVERY: u32 = 5;
const EXPIRE_SERIES_EVERY: u32 = 15;

#[derive(Default)]
pub(crate) struct CommitSignal {
    is_hurried: Mutex<bool>,
    changed: Condvar,
    is_stopped: AtomicBool,
}

impl CommitSignal {
    /// Something that limits throughput waits for the next commit.
    pub fn hurry(&self) {
        *self.is_hurried.lock() = true;
        self.changed.notify_one();
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        self.hurry();
    }

    fn wait_until(&self, deadline: Instant) {
        let mut is_hurried = self.is_hurried.lock();
        self.changed
            .wait_while_until(&mut is_hurried, |is_hurried| !*is_hurried, deadline);
        *is_hurried = false;
    }
}

pub(crate) struct Committer {
    pub settings: Arc<Settings>,
    pub spool: Arc<Spool>,
    /// The workers' own.
    pub epoch: Instant,
    pub counters: Arc<NodeCounters>,
    pub series: Arc<SeriesTable>,
    /// Takes the segments that each commit has lengthened or sealed.
    pub deliver: Box<dyn Fn(Vec<Written>) + Send + Sync>,
}

impl Committer {
    pub fn commit(&self) -> io::Result<()> {
        let outcome = self.spool.commit(&self.deliver);
        match outcome {
            Ok(has_written) => self.counters.commits.fetch_add(has_written.into(), Relaxed),
            Err(_) => self.counters.spool_errors.fetch_add(1, Relaxed),
        };
        outcome.map(drop)
    }

    /// Returns when it is stopped, or when the agent is finishing and commits have failed for too long.
    pub fn run(&self, signal: &CommitSignal, shutdown: &Shutdown, heartbeat: &Heartbeat) {
        let interval = self.settings.commit_interval;
        let (mut failing_since, mut complaints) = (None, RateLimit::default());
        let mut last = Instant::now();
        let (mut compact_at, mut expire_at) = (last, last);
        loop {
            // Just after the workers have polled, so that lines do not wait out both intervals.
            signal.wait_until(next_tick(self.epoch + interval / 5, interval, last));
            if signal.is_stopped.load(Relaxed) {
                return;
            }
            // However often it is hurried, commits keep this far apart.
            let least: Duration = interval / if shutdown.has_begun() { 50 } else { 4 };
            std::thread::sleep(least.saturating_sub(last.elapsed()));
            last = Instant::now();
            let outcome = heartbeat.during(|| {
                let committed = self.commit();
                if last >= expire_at {
                    self.series.expire(last);
                    expire_at = last + interval * EXPIRE_SERIES_EVERY;
                }
                if last >= compact_at || self.spool.is_short_of_space() {
                    let has_more = self.spool.compact().unwrap_or_else(|_| {
                        self.counters.spool_errors.fetch_add(1, Relaxed);
                        false
                    });
                    compact_at = last + interval * if has_more { 0 } else { COMPACT_EVERY };
                }
                committed
            });
            match outcome {
                Ok(()) if failing_since.take().is_some() => {
                    tracing::info!("the state folder can be written again")
                }
                Ok(()) => {}
                Err(error) => {
                    if complaints.allows() {
                        let folder = self.settings.state_dir.display();
                        tracing::error!(
                            "cannot commit to {folder}: {error}; the last commit stands, and the agent keeps trying: free space there"
                        );
                    }
                    if shutdown
                        .has_given_up(Some(*failing_since.get_or_insert(last)), Instant::now())
                    {
                        return;
                    }
                }
            }
        }
    }
}
