//! An Elasticsearch on loopback that takes stamped lines, and notes how late they are.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Result, anyhow};
use pincer_testbed::receiver::serve;
use serde_json::{Value, json};

use super::load::read_stamp;
use super::running::expect;

#[derive(Default)]
struct Seen {
    requests: AtomicU64,
    documents: AtomicU64,
    longest_micros: AtomicU64,
    numbers: Mutex<HashSet<u64>>,
}

pub struct Index {
    url: String,
    seen: Arc<Seen>,
}

impl Index {
    pub fn start() -> Result<Self> {
        let seen = Arc::<Seen>::default();
        let shared = seen.clone();
        let url = serve(move |request| {
            shared.requests.fetch_add(1, SeqCst);
            let arrived = Instant::now();
            request.bulk(|document| {
                shared.documents.fetch_add(1, SeqCst);
                if let Some((number, age)) = read_stamp(&document.log)
                    && let Ok(mut numbers) = shared.numbers.lock()
                {
                    // The time that this server takes to parse is not the agent's.
                    let age = age.saturating_sub(arrived.elapsed());
                    shared
                        .longest_micros
                        .fetch_max(age.as_micros() as u64, SeqCst);
                    numbers.insert(number);
                }
                201
            })
        })?;
        Ok(Self { url, seen })
    }

    /// For every line of its sink's namespace.
    pub fn rule(&self) -> Value {
        let index = json!({ "destination": self.url, "index": "logs" });
        json!({ "name": "stream", "interval": "1s", "filter": {}, "elasticsearch": index })
    }

    pub fn requests(&self) -> u64 {
        self.seen.requests.load(SeqCst)
    }

    /// The longest from a write to its arrival.
    pub fn longest_seconds(&self) -> f64 {
        self.seen.longest_micros.load(SeqCst) as f64 / 1e6
    }

    /// Waits until each line has arrived, once.
    pub fn expect(&self, lines: u64) -> Result<()> {
        expect("different lines arrived", lines, || {
            let numbers = self.seen.numbers.lock();
            Ok(numbers.map_err(|_| anyhow!("the index failed"))?.len() as u64)
        })?;
        expect("documents arrived", lines, || {
            Ok(self.seen.documents.load(SeqCst))
        })
    }
}
