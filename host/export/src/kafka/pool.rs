//! A tenant's producers. Each costs several threads, so only a few are open at once.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::settings::Settings;
use super::worker::{self, Job};
use crate::DeliveryError;
use crate::registry::Registry;

/// Each has three threads, and one for each broker.
const MOST_PRODUCERS: usize = 3;

/// Settings wait for a producer in the order in which they came. While any wait, no producer stays
/// open beyond the requests that it has, and those end by a timeout. So nothing waits for ever.
pub(super) struct Pool {
    /// The producers that take new requests, open or waiting to be, the most recently used last.
    entries: Mutex<Vec<Arc<Entry>>>,
    /// A producer holds one until its threads have ended, which may be after the pool has.
    permits: Arc<Permits>,
}

struct Permits(Arc<Semaphore>);

struct Entry {
    settings: Arc<Settings>,
    /// The producer closes once this is dropped and its requests have ended.
    jobs: OnceCell<mpsc::Sender<Job>>,
}

/// The use of a producer, for one call.
pub(super) struct Lease<'a> {
    pool: &'a Arc<Pool>,
    entry: Arc<Entry>,
}

impl Pool {
    pub fn of_tenant(registry: &Registry) -> Arc<Self> {
        let permits = || Permits(Arc::new(Semaphore::new(MOST_PRODUCERS)));
        registry.get((), || Self {
            entries: Mutex::default(),
            permits: registry.get((), permits),
        })
    }

    /// Waits until a producer with these settings is open.
    pub async fn lease(
        self: &Arc<Self>,
        settings: &Arc<Settings>,
    ) -> Result<Lease<'_>, DeliveryError> {
        let lease = Lease {
            pool: self,
            entry: self.entry(settings),
        };
        let open = || async {
            let permit = self.permits.0.clone().acquire_owned().await;
            let (pool, entry) = (Arc::downgrade(self), Arc::downgrade(&lease.entry));
            let retire = move || {
                if let (Some(pool), Some(entry)) = (pool.upgrade(), entry.upgrade()) {
                    pool.entries
                        .lock()
                        .retain(|other| !Arc::ptr_eq(other, &entry));
                }
            };
            let (jobs, inbox) = mpsc::channel();
            let (settings, permits) = (settings.clone(), self.permits.clone());
            let work = move || {
                worker::serve(&settings, &inbox, &retire);
                drop((permit, permits));
            };
            worker::spawn(work).map(|()| jobs)
        };
        lease.entry.jobs.get_or_try_init(open).await?;
        Ok(lease)
    }

    fn entry(&self, settings: &Arc<Settings>) -> Arc<Entry> {
        let mut entries = self.entries.lock();
        let entry = match (entries.iter()).position(|entry| Arc::ptr_eq(&entry.settings, settings))
        {
            Some(position) => entries.remove(position),
            None => Arc::new(Entry {
                settings: settings.clone(),
                jobs: OnceCell::new(),
            }),
        };
        if entries.len() >= MOST_PRODUCERS
            && let Some(idle) = entries
                .iter()
                .position(|entry| Arc::strong_count(entry) == 1)
        {
            entries.remove(idle);
        }
        entries.push(entry.clone());
        entry
    }
}

impl Lease<'_> {
    /// A job that is not taken drops its `reply`.
    pub fn submit(&self, job: Job) {
        if let Some(jobs) = self.entry.jobs.get() {
            let _ = jobs.send(job);
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut entries = self.pool.entries.lock();
        let must_go = match self.entry.jobs.get() {
            Some(_) => entries.len() > MOST_PRODUCERS,
            // The call gave up waiting, and no other waits with it.
            None => Arc::strong_count(&self.entry) == 2,
        };
        if must_go {
            entries.retain(|other| !Arc::ptr_eq(other, &self.entry));
        }
    }
}
