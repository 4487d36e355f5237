//! A rule's fields as librdkafka's settings, and its error codes in the rule's terms.

use std::collections::BTreeMap;
use std::env;
use std::time::Duration;

use pincer_spec::{parse_duration, resource};
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::BATCH_BYTES;
use super::token::Issuer;
use crate::DeliveryError;
use crate::aws::Ambient;
use crate::error::{Kind, quote};
use crate::transport::Transport;

/// How long a request may take, the producer's own retries included.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Each bootstrap server costs a thread, and any one of them leads to the rest. A producer that
/// reaches none is replaced by one that picks again.
const MAX_BOOTSTRAP_SERVERS: usize = 2;
/// Lobster's.
const DEFAULT_RETRIES: i64 = 3;
const DEFAULT_RETRY_BACKOFF: Duration = Duration::from_millis(100);
/// Event Hubs closes the connection on a larger request, and gives no error.
const EVENT_HUBS_REQUEST_BYTES: i64 = 1_046_528;
/// For a request's headers, which hold the topic. The client's name comes on top.
const REQUEST_MARGIN: usize = 1024;

/// Where a request goes.
pub(super) struct Target {
    pub topic: String,
    /// `None` leaves the choice to the key's hash, or to chance.
    pub partition: Option<i32>,
}

/// What the rules on one producer have in common.
pub(super) struct Settings {
    config: ClientConfig,
    brokers: Vec<String>,
    pub issuer: Option<Issuer>,
    pub extensions: BTreeMap<String, String>,
    /// The most that a batch of records may take, if the rule limits its requests.
    pub batch_limit: Option<usize>,
    pub transport: Transport,
    secrets: Vec<String>,
}

fn batch_limit(kafka: &resource::Kafka) -> Option<usize> {
    let is_event_hubs = (kafka.brokers.iter())
        .any(|broker| broker.to_lowercase().contains(".servicebus.windows.net:"));
    let request = (kafka.max_request_bytes).or(is_event_hubs.then_some(EVENT_HUBS_REQUEST_BYTES))?;
    Some(
        usize::try_from(request)
            .ok()?
            .saturating_sub(REQUEST_MARGIN + kafka.client_id.len()),
    )
}

impl Settings {
    pub fn new(
        kafka: &resource::Kafka,
        transport: Transport,
        ambient: &Ambient,
    ) -> Result<Self, DeliveryError> {
        let mut config = ClientConfig::new();
        let or = |text: &'_ str, default: &'static str| {
            if text.is_empty() {
                default.to_owned()
            } else {
                text.to_owned()
            }
        };
        let retries = kafka
            .retry_max
            .filter(|&retries| retries > 0)
            .unwrap_or(DEFAULT_RETRIES);
        let backoff = parse_duration(&kafka.retry_backoff).unwrap_or(DEFAULT_RETRY_BACKOFF);
        let backoff = backoff
            .as_millis()
            .clamp(1, REQUEST_TIMEOUT.as_millis())
            .to_string();
        let connect_timeout = transport.timeouts().connect.as_millis().max(1000);
        config
            .set_log_level(RDKafkaLogLevel::Emerg)
            .set("client.id", or(&kafka.client_id, "lobster"))
            .set("compression.type", or(&kafka.compression, "none"))
            .set(
                "enable.idempotence",
                (kafka.idempotent == Some(true)).to_string(),
            )
            .set("retries", retries.min(i32::MAX.into()).to_string())
            .set("retry.backoff.ms", &backoff)
            .set("retry.backoff.max.ms", &backoff)
            .set("acks", "all")
            .set("max.in.flight", "1")
            // The hash of Lobster's producer, so that a key keeps its partition.
            .set("partitioner", "fnv1a_random")
            // A request is flushed, so this only keeps it in one batch.
            .set("linger.ms", "1000")
            .set(
                "message.timeout.ms",
                REQUEST_TIMEOUT.as_millis().to_string(),
            )
            .set(
                "socket.connection.setup.timeout.ms",
                connect_timeout.to_string(),
            )
            .set("socket.keepalive.enable", "true")
            .set("topic.metadata.propagation.max.ms", "3000")
            // Far above the usual limit, so that the topic's own decides.
            .set("message.max.bytes", "16777216")
            // The caller bounds what is under way, and a full queue would fail innocent requests.
            .set("queue.buffering.max.messages", "0")
            // Replies are acknowledgements and the metadata of the topics in use.
            .set("receive.message.max.bytes", "1048576")
            .set("enable.metrics.push", "false");

        let (tls, sasl) = (&kafka.tls, &kafka.sasl);
        let (has_tls, has_sasl) = (tls.enable == Some(true), sasl.enable == Some(true));
        let protocol = match (has_sasl, has_tls) {
            (false, false) => "plaintext",
            (false, true) => "ssl",
            (true, false) => "sasl_plaintext",
            (true, true) => "sasl_ssl",
        };
        config.set("security.protocol", protocol);
        if has_tls && tls.insecure_skip_verify == Some(true) {
            config
                .set("enable.ssl.certificate.verification", "false")
                .set("ssl.endpoint.identification.algorithm", "none");
        } else if has_tls && tls.ca_certificate.is_empty() {
            // The OpenSSL that is built in knows no system's paths, so librdkafka must look for them.
            let named = env::var("SSL_CERT_FILE").or_else(|_| env::var("SSL_CERT_DIR"));
            config.set("ssl.ca.location", or(&named.unwrap_or_default(), "probe"));
        } else if has_tls {
            config.set("ssl.ca.pem", &tls.ca_certificate);
        }
        if has_tls && !tls.client_certificate.is_empty() {
            config
                .set("ssl.certificate.pem", &tls.client_certificate)
                .set("ssl.key.pem", tls.client_key.expose());
        }
        let issuer = Issuer::new(sasl, &transport, ambient)?;
        if issuer.is_some() {
            config.set("sasl.mechanism", "OAUTHBEARER");
        } else if has_sasl {
            config
                .set("sasl.mechanism", &sasl.mechanism)
                .set("sasl.username", &sasl.user)
                .set("sasl.password", sasl.password.expose());
        }
        let batch_limit = batch_limit(kafka);
        if let Some(bytes) = batch_limit {
            config
                .set("message.max.bytes", bytes.to_string())
                .set("batch.size", bytes.min(BATCH_BYTES).to_string());
        }
        let settings = Self {
            config,
            brokers: kafka.brokers.clone(),
            issuer,
            extensions: sasl.extensions.clone(),
            batch_limit,
            transport,
            secrets: vec![sasl.password.expose().to_owned()],
        };
        settings
            .config()
            .create_native_config()
            .map_err(|error| settings.unusable(&error))?;
        Ok(settings)
    }

    /// For one producer.
    pub fn config(&self) -> ClientConfig {
        let brokers = self.brokers.iter().map(String::as_str);
        let chosen = fastrand::choose_multiple(brokers, MAX_BOOTSTRAP_SERVERS);
        let mut config = self.config.clone();
        config.set("bootstrap.servers", chosen.join(","));
        config
    }

    pub fn unusable(&self, error: &KafkaError) -> DeliveryError {
        let why = match error {
            // Its other parts repeat the value, which may be a password.
            KafkaError::ClientConfig(_, _, key, _) => format!("a wrong value for {key}"),
            KafkaError::ClientCreation(why) => quote(why, &self.secrets),
            _ => "a field holds a zero byte".to_owned(),
        };
        DeliveryError::new(
            Kind::Config,
            format!("cannot make a Kafka producer ({why})"),
            "check the `tls` and `sasl` fields",
        )
    }

    pub fn too_large(&self, target: &Target) -> DeliveryError {
        self.explain(target, Code::MessageSizeTooLarge, "", None)
    }

    /// `reason` is librdkafka's, and may hold a broker's words.
    pub fn explain(
        &self,
        target: &Target,
        code: Code,
        reason: &str,
        token: Option<&str>,
    ) -> DeliveryError {
        let (kind, mend) = match code {
            Code::Authentication
            | Code::SaslAuthenticationFailed
            | Code::UnsupportedSASLMechanism
            | Code::IllegalSASLState => (Kind::Credentials, "check the `sasl` fields"),
            Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed => {
                (Kind::Credentials, "grant the user Write on the topic")
            }
            Code::SSL => (
                Kind::Connect,
                "check `tls`, and that the certificate names the broker",
            ),
            Code::UnknownTopic | Code::UnknownTopicOrPartition | Code::InvalidTopic => {
                (Kind::NotFound, "create the topic, or correct `topic`")
            }
            Code::UnknownPartition => (Kind::NotFound, "correct `partition`"),
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => (
                Kind::Rejected,
                "raise the topic's max.message.bytes, or shorten `key`",
            ),
            Code::InvalidRecord => (Kind::Rejected, "give a `key` if the topic is compacted"),
            Code::InvalidTimestamp => (Kind::Rejected, "correct the node's clock"),
            Code::UnsupportedCompressionType => (Kind::Rejected, "choose another `compression`"),
            Code::BrokerTransportFailure
            | Code::AllBrokersDown
            | Code::Resolve
            | Code::BadMessage => (
                Kind::Connect,
                "check `brokers`, the addresses that they advertise, and whether they expect `tls` or `sasl`, or a lower `maxRequestBytes`",
            ),
            Code::MessageTimedOut | Code::OperationTimedOut | Code::RequestTimedOut => {
                (Kind::Timeout, "check the brokers and the network to them")
            }
            _ => (Kind::Server, "check the brokers' own logs"),
        };
        let mut secrets = self.secrets.clone();
        secrets.extend(token.map(str::to_owned));
        let cause = format!(
            "Kafka's topic `{}`: {code} {}",
            target.topic,
            quote(reason, &secrets)
        );
        DeliveryError::new(kind, cause.trim_end(), mend)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn event_hubs_has_a_limit_unless_the_rule_gives_another() {
        for (broker, max_request_bytes, expected) in [
            ("kafka:9092", None, None),
            ("Shop.ServiceBus.windows.net:9093", None, Some(1_045_504)),
            (
                "shop.servicebus.windows.net:9093",
                Some(21_024),
                Some(20_000),
            ),
        ] {
            let kafka = resource::Kafka {
                brokers: vec![broker.into()],
                max_request_bytes,
                ..Default::default()
            };
            assert_eq!(batch_limit(&kafka), expected);
        }
    }
}
