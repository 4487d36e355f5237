//! `kafka`: one record for each line.
//!
//! A tenant's rules with equal connection settings share a producer. A source has one request under
//! way, so its records stay in order.

mod native;
mod oauth;
mod pool;
mod settings;
mod token;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pincer_spec::{Record, resource};
use tokio::sync::oneshot;

use self::pool::Pool;
use self::settings::{Settings, Target};
use self::token::Token;
use self::worker::{Job, Records, Report};
use crate::aws::Ambient;
use crate::cut::{write_cut, write_whole};
use crate::error::Kind;
use crate::registry::Registry;
use crate::service::checked_name;
use crate::stream::{encoded_limit, memory_limit};
use crate::transport::Transport;
use crate::{DeliveryError, Envelope, Part, Sent, Stream};

/// Just under what a topic takes by default.
const BATCH_BYTES: usize = 1_000_000;
/// A record's length, offset, time and other fields, at their usual most.
const RECORD_OVERHEAD: usize = 16;
/// Those fields at their very most, and the header of a batch.
const LONE_RECORD_OVERHEAD: usize = 128;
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
    ambient: &Ambient,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::Kafka {
        brokers: brokers(kafka),
        topic: String::new(),
        partition: None,
        key: String::new(),
        ..kafka.clone()
    };
    let shared = (&connection, transport.is_admin);
    let [topic_template, key_template] = kafka.templates();
    Ok(Arc::new(Kafka {
        settings: registry.try_get(shared, || Settings::new(&connection, transport, ambient))?,
        topic: topic_template.is_none().then(|| kafka.topic.clone()),
        key: key_template.is_none().then(|| kafka.key.clone()),
        partition: kafka.partition.filter(|&partition| partition > 0),
        pool: Pool::of_tenant(registry),
        known_limits: Mutex::default(),
    }))
}

struct Kafka {
    settings: Arc<Settings>,
    /// This and `key` are `None` for a template, whose result is among an envelope's names.
    topic: Option<String>,
    key: Option<String>,
    partition: Option<i32>,
    pool: Arc<Pool>,
    /// By topic, once a batch was too large: the size to try next, and when that was. The topic takes less
    /// than twice this.
    known_limits: Mutex<HashMap<String, (usize, Instant)>>,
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
        let Some(first) = parts.first() else {
            return Ok(Sent::default());
        };
        let target = self.target(first.envelope)?;
        let has_topic = |part: &&Part<'_>| {
            self.topic.is_some() || part.envelope.names.first() == Some(&target.topic)
        };
        let parts = &parts[..parts.iter().take_while(has_topic).count()];
        let mut cut_to = None;
        loop {
            // Before the lease, so that a token server that hangs holds no producer.
            self.token().await?;
            let lease = self.pool.lease(&self.settings).await?;
            let token = self.token().await?;

            let known_limit = (self.known_limits.lock().get(&target.topic))
                .filter(|(_, since)| since.elapsed() < LIMIT_MEMORY)
                .map(|(bytes, _)| *bytes);
            let batch_bytes = known_limit
                .unwrap_or(BATCH_BYTES)
                .min(self.settings.batch_limit.unwrap_or(usize::MAX));
            let (records, was_cut) = self.encode(&target, parts, batch_bytes, cut_to)?;
            let sizes: Vec<_> = records.iter().map(<[u8]>::len).collect();
            let size: usize = (records.keyed())
                .map(|(key, value)| RECORD_OVERHEAD + key.len() + value.len())
                .sum();
            // The producer may put several requests in a batch. Only alone does one learn its own limit.
            let is_alone = known_limit.is_some() || cut_to.is_some();
            let (reply, answer) = oneshot::channel();
            lease.submit(Job {
                target: target.clone(),
                token,
                records,
                is_alone,
                reply,
            });
            let report = answer.await.map_err(|error| worker::no_thread(&error))??;

            if report.is_too_large && (!is_alone || sizes.len() > 1) {
                let next = if is_alone { size / 2 } else { BATCH_BYTES };
                let mut limits = self.known_limits.lock();
                limits.retain(|_, (_, since)| since.elapsed() < LIMIT_MEMORY);
                limits.insert(target.topic.clone(), (next, Instant::now()));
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

    fn target(&self, envelope: Envelope<'_>) -> Result<Arc<Target>, DeliveryError> {
        let mend = "use at most 249 letters, digits, `.`, `_` and `-`";
        let topic = match &self.topic {
            Some(topic) => topic,
            None => checked_name(envelope, 0, "topic", resource::Kafka::is_topic, mend)?,
        };
        Ok(Arc::new(Target {
            topic: topic.to_owned(),
            partition: self.partition,
        }))
    }

    /// Empty for none.
    fn key<'a>(&'a self, envelope: Envelope<'a>) -> &'a str {
        self.key
            .as_ref()
            .or(envelope.names.last())
            .map_or("", |key| key)
    }

    /// The first lines that fit in a batch. If the first must be cut, it goes alone, and this says so.
    fn encode(
        &self,
        target: &Target,
        parts: &[Part<'_>],
        batch_bytes: usize,
        cut_to: Option<usize>,
    ) -> Result<(Records, bool), DeliveryError> {
        let (mut records, memory_bytes) = (Records::default(), memory_limit(parts));
        let mut overhead = 0;
        for Part { envelope, lines } in parts {
            let key = self.key(*envelope);
            records.keys.push((records.ends.len(), key.to_owned()));
            let longest = (self.settings.batch_limit).map_or(usize::MAX, |limit| {
                limit.saturating_sub(key.len() + LONE_RECORD_OVERHEAD)
            });
            let format = envelope.format.unwrap_or_default();
            let formatter = envelope.formatter(format);
            let write =
                |out: &mut Vec<u8>, record: Record<'_>| write_whole(&formatter, out, record);
            for line in *lines {
                let start = records.bytes.len();
                write(&mut records.bytes, line.record);
                let count = records.ends.len() + 1;
                overhead += RECORD_OVERHEAD + key.len();
                let size = records.bytes.len() + overhead;
                if count > 1
                    && (size > batch_bytes
                        || records.bytes.len() - start > longest
                        || 2 * size + count * RECORD_MEMORY > memory_bytes)
                {
                    return Ok((records.trimmed(), false));
                }
                let room = cut_to.unwrap_or(encoded_limit(line.record)).min(longest);
                if count == 1 && records.bytes.len() > room {
                    records.bytes.clear();
                    if room < SHORTEST_CUT
                        || !write_cut(&mut records.bytes, line.record, room, write)
                    {
                        return Err(self.settings.too_large(target));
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

    fn shared_names(&self) -> usize {
        self.topic.is_none().into()
    }

    fn probe<'a>(&'a self, envelope: Envelope<'a>) -> BoxFuture<'a, Result<String, DeliveryError>> {
        Box::pin(async move {
            let token = self.token().await?;
            worker::probe(self.settings.clone(), self.target(envelope)?, token).await
        })
    }
}
