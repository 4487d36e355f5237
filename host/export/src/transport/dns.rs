//! Name look-ups, on a bounded number of threads.
//!
//! The system's resolver blocks and cannot be cancelled, so a look-up outlives the attempt that gave
//! up on it. On the runtime's blocking pool, such look-ups would pile up in front of disk writes.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

const MOST_THREADS: usize = 4;

type Lookup = Shared<oneshot::Receiver<Result<Vec<SocketAddr>, String>>>;

/// One tenant's look-ups. Those of the same name share a thread.
pub(crate) struct Resolver {
    look_up: fn(&str) -> io::Result<Vec<SocketAddr>>,
    threads: Arc<Semaphore>,
    running: Mutex<HashMap<String, Lookup>>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            look_up: |name| Ok(name.to_socket_addrs()?.collect()),
            threads: Arc::new(Semaphore::new(MOST_THREADS)),
            running: Mutex::default(),
        }
    }
}

impl Resolver {
    /// `name` is `host:port`.
    pub async fn resolve(self: &Arc<Self>, name: &str) -> io::Result<Vec<SocketAddr>> {
        if let Ok(literal) = name.parse() {
            return Ok(vec![literal]);
        }
        let running = self.running.lock().get(name).cloned();
        let lookup = match running {
            Some(lookup) => lookup,
            None => {
                let permit = self.threads.clone().acquire_owned().await;
                self.start(name, permit.map_err(io::Error::other)?)?
            }
        };
        (lookup.await.map_err(io::Error::other)?).map_err(io::Error::other)
    }

    fn start(self: &Arc<Self>, name: &str, permit: OwnedSemaphorePermit) -> io::Result<Lookup> {
        let mut running = self.running.lock();
        if let Some(lookup) = running.get(name) {
            return Ok(lookup.clone());
        }
        let (reply, answer) = oneshot::channel();
        let (resolver, key) = (self.clone(), name.to_owned());
        let work = move || {
            let found = (resolver.look_up)(&key);
            resolver.running.lock().remove(&key);
            let _ = reply.send(found.map_err(|error| error.to_string()));
            drop(permit);
        };
        std::thread::Builder::new().name("dns".into()).spawn(work)?;
        let lookup = answer.shared();
        running.insert(name.to_owned(), lookup.clone());
        Ok(lookup)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::time::Duration;

    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn abandoned_look_ups_do_not_pile_up() {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        static OUTAGE: tokio::sync::RwLock<()> = tokio::sync::RwLock::const_new(());
        let resolver = Arc::new(Resolver {
            look_up: |name| {
                STARTED.fetch_add(1, SeqCst);
                let _over = name.starts_with("hangs").then(|| OUTAGE.blocking_read());
                Ok(Vec::new())
            },
            ..Resolver::default()
        });
        let abandon = async |name: String| {
            let attempt = timeout(Duration::from_millis(1), resolver.resolve(&name));
            assert!(attempt.await.is_err());
        };
        let outage = OUTAGE.write().await;
        for _ in 0..20 {
            abandon("hangs:1".into()).await;
        }
        resolver.resolve("answers:1").await.unwrap();
        for port in 2..20 {
            abandon(format!("hangs:{port}")).await;
        }
        assert!(STARTED.load(SeqCst) <= 1 + MOST_THREADS);
        drop(outage);
        resolver.resolve("answers:1").await.unwrap();
    }
}
