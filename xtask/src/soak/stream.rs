//! An Elasticsearch on loopback that comes and goes, and remembers every line by its id.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use pincer_testbed::receiver::{Document, Reply, Request, serve};

use super::pods::number_in;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Health {
    #[default]
    Up,
    /// Now and then it loses a reply, or puts off some lines of a request.
    Flaky,
    /// It puts off some lines of every request, which leaves segments half sent.
    Overloaded,
    Down,
}

#[derive(Default)]
pub struct Index {
    pub health: Health,
    /// The number of the line under each id.
    pub stored: HashMap<String, u64>,
    /// Sent again under the same id, which is harmless.
    pub repeated: u64,
    pub mangled: u64,
}

impl Index {
    fn answer(&mut self, request: &Request) -> Reply {
        let strikes = || self.health == Health::Flaky && fastrand::u8(..50) == 0;
        let (defers, loses_reply) = (self.health == Health::Overloaded || strikes(), strikes());
        if self.health == Health::Down {
            return None;
        }
        let reply = request.bulk(|document| {
            if defers && fastrand::u8(..4) == 0 {
                429
            } else {
                self.create(document)
            }
        });
        reply.filter(|_| !loses_reply)
    }

    /// As in Elasticsearch, a line that comes under another's id is lost.
    fn create(&mut self, document: Document) -> u16 {
        let Some(number) = number_in(&document.log) else {
            self.mangled += 1;
            return 201;
        };
        if let Some(&stored) = self.stored.get(&document.id) {
            self.repeated += u64::from(stored == number);
            return 409;
        }
        self.stored.insert(document.id, number);
        201
    }
}

pub struct Stream {
    pub url: String,
    index: Arc<Mutex<Index>>,
}

impl Stream {
    pub fn start() -> Result<Self> {
        let index = Arc::<Mutex<Index>>::default();
        let shared = index.clone();
        let url = serve(move |request| shared.lock().ok()?.answer(&request))?;
        Ok(Self { url, index })
    }

    pub fn index(&self) -> MutexGuard<'_, Index> {
        self.index.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
