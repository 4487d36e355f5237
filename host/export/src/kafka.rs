//! `kafka`: one record for each line.
//!
//! A tenant's rules with equal connection settings share a producer. A source has one request under
//! way, so its records stay in order.

mod native;
mod oauth;
mod pool;
mod settings;
mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pincer_spec::{Record, resource};
use tokio::sync::oneshot;

use self::oauth::Token;
use self::pool::Pool;
use self::settings::{Settings, Target};
use self::worker::{Job, Records, Report};
use crate::cut::{write_cut, write_whole};
use crate::error::Kind;
use crate::registry::Registry;
use crate::stream::{encoded_limit, memory_limit};
use crate::transport::Transport;
use crate::{DeliveryError, Envelope, Part, Sent, Stream};

/// Just under what a topic takes by default.
const BATCH_BYTES: usize = 1_000_000;
/// A record's length, offset, time and other fields, at their usual most.
const RECORD_OVERHEAD: usize = 16;
/// What librdkafka allocates for a record, besides two copies of its bytes.
const RECORD_MEMORY: usize = 200;
/// A topic that refuses a record this short is wrongly set up, and cutting would only lose text.
const SHORTEST_CUT: usize = 256;
/// How long a topic's size limit is remembered, since an operator may raise it.
const LIMIT_MEMORY: Duration = Duration::from_secs(600);

/// The same for every order in which a rule may list them.
pub(crate) fn brokers(kafka: &resource::Kafka) -> Vec<String> {
    let mut brokers = kafka.brokers.clone();
    brokers.sort();
    brokers.dedup();
    brokers
}

pub(crate) fn connect(
    kafka: &resource::Kafka,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::Kafka {
        brokers: brokers(kafka),
        topic: String::new(),
        partition: None,
        key: String::new(),
        ..kafka.clone()
    };
    let shared = (&connection, transport.is_admin);
    Ok(Arc::new(Kafka {
        settings: registry.try_get(shared, || Settings::new(&connection, transport))?,
        target: Arc::new(Target::new(kafka)),
        pool: Pool::of_tenant(registry),
        known_limit: Mutex::default(),
    }))
}

struct Kafka {
    settings: Arc<Settings>,
    target: Arc<Target>,
    pool: Arc<Pool>,
    /// Set when a batch was too large: the size to try next, and when that was. The topic takes less
    /// than twice this.
    known_limit: Mutex<Option<(usize, Instant)>>,
}

impl Kafka {
    async fn token(&self) -> Result<Option<Token>, DeliveryError> {
        match &self.settings.issuer {
            Some(issuer) => issuer.token().await.map(Some),
            None => Ok(None),
        }
    }

    /// Brokers do not say what their limit is, so a refused batch is halved, and a refused record
    /// is cut by a quarter, until it passes.
    async fn produce(&self, parts: &[Part<'_>]) -> Result<Sent, DeliveryError> {
        let mut cut_to = None;
        loop {
            // Before the lease, so that a token server that hangs holds no producer.
            self.token().await?;
            let lease = self.pool.lease(&self.settings).await?;
            let token = self.token().await?;

            let known_limit = (*self.known_limit.lock())
                .filter(|(_, since)| since.elapsed() < LIMIT_MEMORY)
                .map(|(bytes, _)| bytes);
            let batch_bytes = known_limit.unwrap_or(BATCH_BYTES);
            let (records, was_cut) = self.encode(parts, batch_bytes, cut_to)?;
            let sizes: Vec<_> = records.iter().map(<[u8]>::len).collect();
            // The producer may put several requests in a batch. Only alone does one learn its own limit.
            let is_alone = known_limit.is_some() || cut_to.is_some();
            let (reply, answer) = oneshot::channel();
            lease.submit(Job {
                target: self.target.clone(),
                token,
                records,
                is_alone,
                reply,
            });
            let report = answer.await.map_err(|error| worker::no_thread(&error))??;

            if report.is_too_large && (!is_alone || sizes.len() > 1) {
                let size = sizes.iter().sum::<usize>() + sizes.len() * self.overhead();
                let next = if is_alone { size / 2 } else { BATCH_BYTES };
                *self.known_limit.lock() = Some((next, Instant::now()));
            }
            match report.failure {
                Some(_) if report.is_too_large && report.failed.len() == sizes.len() => {
                    if let ([size], true) = (&sizes[..], is_alone) {
                        cut_to = Some((size / 4 * 3).min(2 * batch_bytes.max(SHORTEST_CUT)));
                    }
                }
                Some(failure) if report.failed.len() == sizes.len() => {
                    if let (Some(issuer), Kind::Credentials) = (&self.settings.issuer, failure.kind)
                    {
                        issuer.forget().await;
                    }
                    return Err(failure);
                }
                _ => return Ok(outcome(&sizes, report, was_cut)),
            }
        }
    }

    fn overhead(&self) -> usize {
        RECORD_OVERHEAD + self.target.key.len()
    }

    /// The first lines that fit in a batch. If the first must be cut, it goes alone, and this says so.
    fn encode(
        &self,
        parts: &[Part<'_>],
        batch_bytes: usize,
        cut_to: Option<usize>,
    ) -> Result<(Records, bool), DeliveryError> {
        let (mut records, memory_bytes) = (Records::default(), memory_limit(parts));
        for Part { envelope, lines } in parts {
            let format = envelope.format.unwrap_or_default();
            let formatter = envelope.formatter(format);
            let write =
                |out: &mut Vec<u8>, record: Record<'_>| write_whole(&formatter, out, record);
            for line in *lines {
                write(&mut records.bytes, line.record);
                let count = records.ends.len() + 1;
                let size = records.bytes.len() + count * self.overhead();
                if count > 1
                    && (size > batch_bytes || 2 * size + count * RECORD_MEMORY > memory_bytes)
                {
                    return Ok((records.trimmed(), false));
                }
                let room = cut_to.unwrap_or(encoded_limit(line.record));
                if count == 1 && records.bytes.len() > room {
                    records.bytes.clear();
                    if room < SHORTEST_CUT
                        || !write_cut(&mut records.bytes, line.record, room, write)
                    {
                        return Err(self.settings.too_large(&self.target));
                    }
                    records.ends.push(records.bytes.len());
                    return Ok((records.trimmed(), true));
                }
                records.ends.push(records.bytes.len());
            }
        }
        Ok((records.trimmed(), false))
    }
}

fn outcome(sizes: &[usize], report: Report, was_cut: bool) -> Sent {
    let failed_bytes: usize = report.failed.iter().map(|&index| sizes[index]).sum();
    Sent {
        covered: sizes.len(),
        bytes: (sizes.iter().sum::<usize>() - failed_bytes) as u64,
        cut: was_cut.into(),
        refused: Vec::new(),
        deferred: report.failure.map(|failure| (report.failed, failure)),
        ..Sent::default()
    }
}

impl Stream for Kafka {
    fn send<'a>(&'a self, parts: &'a [Part<'a>]) -> BoxFuture<'a, Result<Sent, DeliveryError>> {
        Box::pin(self.produce(parts))
    }

    fn probe<'a>(&'a self, _: Envelope<'a>) -> BoxFuture<'a, Result<String, DeliveryError>> {
        Box::pin(async move {
            let token = self.token().await?;
            worker::probe(self.settings.clone(), self.target.clone(), token).await
        })
    }
}
