//! Checks the Kafka destination.

use super::Checker;
use super::names::{URL_MEND, is_host_and_port, parse_http_url};
use crate::problem::quote;
use crate::resource::{Kafka, KafkaSasl};
use crate::{Destination, Tls};

const BROKER_MEND: &str = "give each broker as its own entry, like kafka:9092";
const MSK: &str = "AWS_MSK_IAM";
const REQUEST_BYTES: std::ops::RangeInclusive<i64> = 16 << 10..=16 << 20;

#[derive(Clone, Copy)]
enum Credentials {
    Password,
    OAuth,
    Aws,
}

impl Checker<'_> {
    pub(super) fn kafka(&mut self, kafka: &Kafka) -> Destination {
        if kafka.brokers.is_empty() {
            self.error("brokers", "this field is required", BROKER_MEND);
        }
        self.each("brokers", &kafka.brokers, |this, broker| {
            (!is_host_and_port(broker))
                .then(|| this.error("", "this is not a host and port", BROKER_MEND))
        });
        if self.require("topic", &kafka.topic, "name the topic")
            && kafka.templates()[0].is_none()
            && !Kafka::is_topic(&kafka.topic)
        {
            self.error(
                "topic",
                format!("{} is not a valid topic", quote(&kafka.topic)),
                "use at most 249 letters, digits, `.`, `_` and `-`",
            );
        }
        if kafka.partition.is_some_and(|partition| partition < -1) {
            self.error("partition", "it is below -1", "use -1 for any partition");
        }
        if kafka.retry_max.is_some_and(|retries| retries < 0) {
            self.error("retryMax", "it is negative", "use 0 or more");
        }
        if !kafka.retry_backoff.is_empty() {
            self.duration("retryBackoff", &kafka.retry_backoff, "write it like 100ms");
        }
        if (kafka.max_request_bytes).is_some_and(|bytes| !REQUEST_BYTES.contains(&bytes)) {
            let mend = format!("use {} to {}", REQUEST_BYTES.start(), REQUEST_BYTES.end());
            self.error("maxRequestBytes", "it is out of range", mend);
        }
        let codecs = ["none", "gzip", "snappy", "lz4", "zstd"];
        self.one_of("compression", &kafka.compression, &codecs);

        let has_secret = self.secret_ref(kafka.secret_ref.as_ref()).is_some();
        self.within("tls", |this| this.kafka_tls(kafka, has_secret));
        self.within("sasl", |this| this.kafka_sasl(&kafka.sasl, has_secret));
        Destination::Kafka(Box::new(kafka.clone()))
    }

    /// Lobster ignores these fields while `enable` is off, and reads no authority that it need not.
    fn kafka_tls(&mut self, kafka: &Kafka, has_secret: bool) {
        let plain = (kafka.tls.enable != Some(true)).then_some("set `enable: true`");
        let tls = Tls {
            ca_certificate: String::new(),
            ..kafka.tls()
        };
        self.tls(&tls, has_secret, plain);
        let sasl = &kafka.sasl;
        if let Some(mend) = plain.filter(|_| sasl.enable == Some(true) && sasl.mechanism == MSK) {
            self.error("enable", format!("{MSK} works only over TLS"), mend);
        }
    }

    fn sasl_extensions(&mut self, sasl: &KafkaSasl) {
        let fits = |(key, value): (&String, &String)| {
            let is_key = !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphabetic());
            is_key && key != "auth" && value.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        };
        if !sasl.extensions.is_empty() && sasl.mechanism != "OAUTHBEARER" {
            self.error("extensions", "only OAUTHBEARER has them", "remove them");
        } else if !sasl.extensions.iter().all(fits) {
            let mend = "use only letters in a key, which cannot be `auth`, and one line of ASCII in a value";
            self.error("extensions", "SASL cannot carry one of them", mend);
        }
    }

    fn kafka_sasl(&mut self, sasl: &KafkaSasl, has_secret: bool) {
        if sasl.enable != Some(true) {
            return;
        }
        let mechanisms = [
            ("PLAIN", Credentials::Password),
            ("SCRAM-SHA-256", Credentials::Password),
            ("SCRAM-SHA-512", Credentials::Password),
            ("OAUTHBEARER", Credentials::OAuth),
            (MSK, Credentials::Aws),
        ];
        self.sasl_extensions(sasl);
        let mend = "use PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or AWS_MSK_IAM";
        self.require("mechanism", &sasl.mechanism, mend);
        let needed = match self.choice("mechanism", &sasl.mechanism, &mechanisms) {
            None => return,
            Some(Credentials::Aws) => {
                return self.aws_block(&sasl.aws.clone().unwrap_or_default(), has_secret);
            }
            Some(Credentials::Password) => {
                vec![
                    ("user", sasl.user.as_str()),
                    ("password", sasl.password.expose()),
                ]
            }
            Some(Credentials::OAuth) => {
                // Lobster takes any other name as the standard flow.
                let flow = sasl.o_auth_type.as_str();
                if !matches!(flow, "" | "UnencodedCredential" | "AuthenzPrincipal") {
                    self.warning(
                        "oAuthType",
                        format!("{} is not known, so the standard flow is used", quote(flow)),
                        "remove it, or use UnencodedCredential or AuthenzPrincipal",
                    );
                }
                if !sasl.token_url.is_empty()
                    && let Err(cause) = parse_http_url(&sasl.token_url)
                {
                    self.error("tokenUrl", cause, URL_MEND);
                }
                vec![
                    ("clientId", sasl.client_id.as_str()),
                    ("clientSecret", sasl.client_secret.expose()),
                    ("tokenUrl", sasl.token_url.expose()),
                ]
            }
        };
        if !has_secret {
            let mend = format!("{} needs it, here or in a `secretRef`", sasl.mechanism);
            for (field, value) in needed {
                self.require(field, value, &mend);
            }
        }
    }
}
