//! The thread that owns a producer.
//!
//! librdkafka's calls block, for seconds when brokers are down. On the runtime's shared pool,
//! enough such rules would hold up the spool's commits.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;
use tokio::sync::oneshot;

use super::native::Producer;
use super::settings::{REQUEST_TIMEOUT, Settings, Target};
use super::token::Token;
use crate::DeliveryError;
use crate::error::Kind;

/// After this, a quiet producer gives up its connections and librdkafka's threads.
const LONGEST_IDLE: Duration = Duration::from_secs(300);
/// How long a request goes on after a sign that it will fail. Another address or broker may work.
const GRACE: Duration = Duration::from_secs(2);
/// The longest that a new request waits while the thread attends to others.
const POLL: Duration = Duration::from_millis(10);
/// A producer remembers a missing topic for minutes. From this age, such a failure retires it.
const STALE_AGE: Duration = Duration::from_secs(10);
/// A producer never forgets a topic, and a template can name any number.
const MOST_TOPICS: usize = 1000;

#[derive(Default)]
pub(super) struct Records {
    pub bytes: Vec<u8>,
    pub ends: Vec<usize>,
    /// Each key, with the index of the first record that has it.
    pub keys: Vec<(usize, String)>,
}

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .map(|(start, &end)| &self.bytes[start..end])
    }

    pub fn keyed(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let (mut keys, mut key) = (self.keys.iter().peekable(), "");
        self.iter().enumerate().map(move |(index, value)| {
            if let Some((_, next)) = keys.next_if(|(first, _)| *first <= index) {
                key = next;
            }
            (key, value)
        })
    }

    /// Gives back the memory beyond the last record.
    pub fn trimmed(mut self) -> Self {
        self.bytes.truncate(self.ends.last().copied().unwrap_or(0));
        self.bytes.shrink_to_fit();
        self
    }
}

#[derive(Default)]
pub(super) struct Report {
    /// The indexes of the records that were not acknowledged, in order.
    pub failed: Vec<usize>,
    /// Why, if there are any.
    pub failure: Option<DeliveryError>,
    /// Whether size was the only cause.
    pub is_too_large: bool,
}

pub(super) struct Job {
    pub target: Arc<Target>,
    pub token: Option<Token>,
    pub records: Records,
    /// No other request to the topic may be under way beside it.
    pub is_alone: bool,
    pub reply: oneshot::Sender<Result<Report, DeliveryError>>,
}

/// A job that the thread has taken.
struct Request {
    job: Job,
    deadline: Instant,
    /// The number of its first record, once they are queued.
    first: Option<usize>,
    codes: Vec<Code>,
    unanswered: usize,
}

impl Request {
    fn new(job: Job) -> Self {
        let count = job.records.ends.len();
        Self {
            job,
            deadline: Instant::now() + REQUEST_TIMEOUT + GRACE,
            first: None,
            codes: vec![Code::MessageTimedOut; count],
            unanswered: count,
        }
    }

    fn must_follow(&self, earlier: &Self) -> bool {
        (self.job.is_alone || earlier.job.is_alone)
            && self.job.target.topic == earlier.job.target.topic
    }
}

/// Reads the topic's metadata, which takes a connection and the credentials.
pub(super) async fn probe(
    settings: Arc<Settings>,
    target: Arc<Target>,
    token: Option<Token>,
) -> Result<String, DeliveryError> {
    let (reply, answer) = oneshot::channel();
    spawn(move || {
        let mut config = settings.config();
        config.set("allow.auto.create.topics", "false");
        let worker = Worker::open(&settings, &config);
        let _ = reply.send(worker.and_then(|mut worker| worker.describe(&target, token)));
    })?;
    answer.await.map_err(|error| no_thread(&error))?
}

pub(super) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<(), DeliveryError> {
    let thread = std::thread::Builder::new().name("kafka".into());
    thread
        .spawn(work)
        .map(drop)
        .map_err(|error| no_thread(&error))
}

pub(super) fn no_thread(error: &dyn std::fmt::Display) -> DeliveryError {
    let cause = format!("the Kafka producer has no thread ({error})");
    DeliveryError::new(Kind::Connect, cause, "raise the agent's process limit")
}

/// Runs a producer until `inbox` is closed and its requests have ended. `retire` asks for no more jobs.
pub(super) fn serve(settings: &Settings, inbox: &mpsc::Receiver<Job>, retire: &dyn Fn()) {
    let mut worker = match Worker::open(settings, &settings.config()) {
        Ok(worker) => worker,
        Err(error) => {
            retire();
            for job in inbox {
                let _ = job.reply.send(Err(error.clone()));
            }
            return;
        }
    };
    let mut requests = Vec::new();
    loop {
        if requests.is_empty() {
            match inbox.recv_timeout(LONGEST_IDLE) {
                Ok(job) => requests.push(Request::new(job)),
                Err(RecvTimeoutError::Timeout) => retire(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
            // What went wrong since the last request says nothing of this one.
            if worker.queued > 0 {
                worker.producer.flush(Duration::ZERO);
                worker.forget_errors();
            }
        }
        requests.extend(inbox.try_iter().map(Request::new));
        worker.start(&mut requests);
        worker.producer.flush(POLL);
        worker.finish(&mut requests, retire);
    }
}

struct Worker<'a> {
    settings: &'a Settings,
    producer: Producer,
    opened: Instant,
    /// The one that the producer has.
    token: Option<Token>,
    /// How many records it has been given.
    queued: usize,
    topics: HashSet<String>,
}

impl<'a> Worker<'a> {
    fn open(settings: &'a Settings, config: &rdkafka::ClientConfig) -> Result<Self, DeliveryError> {
        let producer = Producer::new(config, settings.transport.clone());
        Ok(Self {
            settings,
            producer: producer.map_err(|error| settings.unusable(&error))?,
            opened: Instant::now(),
            token: None,
            queued: 0,
            topics: HashSet::new(),
        })
    }

    fn authenticate(&mut self, token: Option<Token>) -> Result<(), DeliveryError> {
        if let Some(new) = token.as_ref().filter(|_| token != self.token)
            && !self.producer.set_token(
                new.value.expose(),
                new.expires_unix_millis,
                &self.settings.extensions,
            )
        {
            return Err(DeliveryError::new(
                Kind::Credentials,
                "the token from `tokenUrl` has expired, or holds characters that a bearer token may not",
                "check what the token server returns",
            ));
        }
        self.token = token;
        Ok(())
    }

    /// Queues the records of each request whose turn has come.
    fn start(&mut self, requests: &mut Vec<Request>) {
        let mut index = 0;
        while let Some((request, earlier)) =
            requests.get_mut(..=index).and_then(<[_]>::split_last_mut)
        {
            if request.first.is_none() && !earlier.iter().any(|other| request.must_follow(other)) {
                if let Err(error) = self.authenticate(request.job.token.take()) {
                    let _ = requests.remove(index).job.reply.send(Err(error));
                    continue;
                }
                let records = std::mem::take(&mut request.job.records);
                self.producer
                    .enqueue(&request.job.target, self.queued, records.keyed());
                self.topics.insert(request.job.target.topic.clone());
                request.first = Some(self.queued);
                self.queued += records.ends.len();
            }
            index += 1;
        }
    }

    /// Answers the requests that are complete or out of time.
    fn finish(&self, requests: &mut Vec<Request>, retire: &dyn Fn()) {
        let deliveries = std::mem::take(&mut self.producer.events().deliveries);
        for (number, code) in deliveries {
            for request in requests.iter_mut() {
                let index = request.first.and_then(|first| number.checked_sub(first));
                if let Some(result) = index.and_then(|index| request.codes.get_mut(index)) {
                    *result = code;
                    request.unanswered -= 1;
                    break;
                }
            }
        }
        let (now, is_failing) = (Instant::now(), self.is_failing());
        let has_ended = |request: &mut Request| {
            if is_failing {
                request.deadline = request.deadline.min(now + GRACE);
            }
            request.unanswered == 0 || now >= request.deadline
        };
        let mut has_delivered = false;
        for request in requests.extract_if(.., has_ended) {
            let report = self.report(&request);
            has_delivered |= report.failure.is_none();
            // A new producer holds no record of the failed request, and has no fatal state.
            let is_stale = self.opened.elapsed() > STALE_AGE;
            if request.codes.iter().any(|&code| is_unanswered(code))
                || self.topics.len() > MOST_TOPICS
                || is_stale && report.failure.is_some() && !report.is_too_large
            {
                retire();
            }
            let _ = request.job.reply.send(Ok(report));
        }
        // A producer that is never idle must not be held to an outage that is over.
        if has_delivered {
            self.forget_errors();
        }
    }

    fn report(&self, request: &Request) -> Report {
        let codes = &request.codes;
        let failed: Vec<_> = (0..codes.len())
            .filter(|&index| codes[index] != Code::NoError)
            .collect();
        let is_about_size =
            |code| matches!(code, Code::MessageSizeTooLarge | Code::MessageBatchTooLarge);
        let mut causes = failed.iter().map(|&index| codes[index]);
        let other = causes.find(|&code| !is_about_size(code));
        let cause = other.unwrap_or(Code::MessageSizeTooLarge);
        Report {
            failure: (!failed.is_empty()).then(|| self.explain(&request.job.target, cause)),
            is_too_large: !failed.is_empty() && other.is_none(),
            failed,
        }
    }

    fn describe(&mut self, target: &Target, token: Option<Token>) -> Result<String, DeliveryError> {
        self.authenticate(token)?;
        let Target {
            topic, partition, ..
        } = target;
        let mut deadline = Instant::now() + REQUEST_TIMEOUT;
        let metadata = loop {
            let metadata = self.producer.metadata(topic, GRACE).ok();
            if metadata.is_some() {
                break metadata;
            }
            std::thread::sleep(10 * POLL);
            self.producer.flush(Duration::ZERO);
            if Instant::now() >= deadline {
                break None;
            }
            if self.is_failing() {
                deadline = deadline.min(Instant::now() + GRACE);
            }
        };
        let found = metadata
            .as_ref()
            .and_then(|metadata| metadata.topics().first());
        let found = found.ok_or_else(|| self.explain(target, Code::OperationTimedOut))?;
        let partitions = found.partitions().len();
        match found.error() {
            Some(code) => Err(self.explain(target, code.into())),
            None if partition.is_some_and(|partition| partition as usize >= partitions) => {
                Err(self.explain(target, Code::UnknownPartition))
            }
            None => Ok(format!(
                "the brokers show the topic `{topic}`; only a record can prove the right to write"
            )),
        }
    }

    /// Whether there is a sign that requests will fail.
    fn is_failing(&self) -> bool {
        let events = self.producer.events();
        let is_grave = |(code, _): &(Code, _)| {
            matches!(
                code,
                Code::AllBrokersDown | Code::Authentication | Code::SSL | Code::Fatal
            )
        };
        events.forbidden.is_some() || events.errors.iter().any(is_grave)
    }

    fn forget_errors(&self) {
        let mut events = self.producer.events();
        events.errors.clear();
        events.forbidden = None;
    }

    /// A record that was never answered knows less than the connections' errors do.
    fn explain(&self, target: &Target, code: Code) -> DeliveryError {
        let events = self.producer.events();
        if let Some(refusal) = events.forbidden.as_ref().filter(|_| is_unanswered(code)) {
            return refusal.clone();
        }
        let errors = events.errors.iter().filter(|_| is_unanswered(code));
        let clearest = errors.max_by_key(|(code, _)| match code {
            Code::AllBrokersDown => 0,
            Code::Authentication | Code::SSL | Code::Fatal => 2,
            _ => 1,
        });
        let (code, reason) = clearest.map_or((code, ""), |(code, reason)| (*code, reason));
        let token = self.token.as_ref().map(|token| token.value.expose());
        self.settings.explain(target, code, reason, token)
    }
}

fn is_unanswered(code: Code) -> bool {
    matches!(
        code,
        Code::MessageTimedOut
            | Code::OperationTimedOut
            | Code::BrokerTransportFailure
            | Code::Fatal
    )
}
