//! Shares the threads that validate and search among tenants.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinError;

#[derive(Clone, Copy)]
pub(super) enum Work {
    /// Parsing, or one rule's built-in components: seconds at worst.
    BuiltIn,
    /// May download and compile, for minutes.
    Modules,
    /// One page, within its budget.
    Search,
}

/// A tenant has one thread at a time, so it never holds both of the sandbox's compilers. Each kind
/// of work has its own threads, so any number of slow modules delays no sink that has none.
pub(super) struct Scheduler {
    tenants: Mutex<HashMap<String, Weak<Semaphore>>>,
    built_in: Arc<Semaphore>,
    modules: Arc<Semaphore>,
    search: Arc<Semaphore>,
}

impl Scheduler {
    pub fn new() -> Self {
        Self {
            tenants: Mutex::default(),
            built_in: Arc::new(Semaphore::new(4)),
            modules: Arc::new(Semaphore::new(8)),
            search: Arc::new(Semaphore::new(4)),
        }
    }

    /// The tenant's place is held until `work` ends, even if the caller gives up first.
    pub async fn run<T: Send + 'static>(
        &self,
        tenant: &str,
        kind: Work,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let threads = match kind {
            Work::BuiltIn => &self.built_in,
            Work::Modules => &self.modules,
            Work::Search => &self.search,
        };
        let place = self.of_tenant(tenant).acquire_owned().await;
        let thread = Arc::clone(threads).acquire_owned().await;
        tokio::task::spawn_blocking(move || {
            let _held = (place, thread);
            work()
        })
        .await
    }

    fn of_tenant(&self, tenant: &str) -> Arc<Semaphore> {
        let mut tenants = self.tenants.lock();
        if let Some(place) = tenants.get(tenant).and_then(Weak::upgrade) {
            return place;
        }
        tenants.retain(|_, place| place.strong_count() > 0);
        let place = Arc::new(Semaphore::new(1));
        tenants.insert(tenant.to_owned(), Arc::downgrade(&place));
        place
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_stuck_tenant_holds_one_thread_however_often_it_asks_and_gives_up() {
        let scheduler = Scheduler::new();
        let mut releases = Vec::new();
        for _ in 0..100 {
            let (release, stuck) = mpsc::channel::<()>();
            releases.push(release);
            let asked = scheduler.run("stuck", Work::Modules, move || stuck.recv());
            assert!(asked.now_or_never().is_none());
        }
        assert_eq!(scheduler.modules.available_permits(), 7);
        assert_eq!(
            scheduler.run("other", Work::Modules, || 1).await.unwrap(),
            1
        );
        drop(releases);
        assert_eq!(
            scheduler.run("stuck", Work::BuiltIn, || 2).await.unwrap(),
            2
        );
    }
}
