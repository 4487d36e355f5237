//! Fills a destination's fields from the Secret that its `secretRef` names.

use std::collections::BTreeMap;

use super::Checker;
use crate::problem::{nearest, quote};
use crate::resource::SecretRef;
use crate::{Destination, HttpApi, HttpDestination, Policy, Problem, Secret, Store};

/// Starts the key of a header.
const HEADER_KEY: &str = "header.";

/// A field that a Secret's key may replace.
enum Field<'a> {
    Plain(&'a mut String),
    Hidden(&'a mut Secret),
    Optional(&'a mut Option<Secret>),
}

impl Field<'_> {
    fn set(&mut self, value: &str) {
        match self {
            Self::Plain(field) => value.clone_into(field),
            Self::Hidden(field) => **field = value.into(),
            Self::Optional(field) => **field = Some(value.into()),
        }
    }
}

impl Destination {
    /// The name of the Secret that must be resolved before anything can be delivered.
    pub fn secret_ref(&self) -> Option<&str> {
        let reference: &Option<SecretRef> = match self {
            Self::Bucket { store, .. } => return store.secret_ref(),
            Self::Kafka(kafka) => &kafka.secret_ref,
            Self::Syslog(syslog) => &syslog.secret_ref,
            Self::Elasticsearch(cluster) => &cluster.secret_ref,
            Self::CloudWatch(service) => &service.secret_ref,
            Self::CloudLogging(service) => &service.secret_ref,
            Self::Http(config) => &config.secret_ref,
            Self::Shared(_) => &None,
        };
        reference.as_ref().map(|reference| reference.name.as_str())
    }

    /// Replaces fields with the Secret's keys of the same names, and clears the reference. The
    /// result is checked as if it had been written out. After an error nothing has changed; its
    /// field is relative to the rule.
    pub fn resolve_secret(&mut self, data: &BTreeMap<String, Vec<u8>>) -> Result<(), Problem> {
        let Some(name) = self.secret_ref() else {
            return Ok(());
        };
        let field = format!("{}.secretRef", self.key());
        let refuse = |cause: String, mend: String| {
            Problem::error(&field, format!("the Secret `{name}` {cause}"), mend)
        };
        let mut resolved = self.clone();
        let more = if matches!(self, Self::Http(_) | Self::Elasticsearch(_)) {
            ", header.NAME"
        } else {
            ""
        };
        let mut fields = resolved.open_to_secret(data);
        let known: Vec<String> = fields.iter().map(|(key, _)| key.clone()).collect();
        let known: Vec<&str> = (known.iter().map(String::as_str))
            .filter(|key| !key.starts_with(HEADER_KEY))
            .collect();
        let choices = format!("use keys among {}{more}", known.join(", "));
        if data.is_empty() {
            return Err(refuse("has no keys".into(), choices));
        }
        for (key, value) in data {
            let Some((_, field)) = fields.iter_mut().find(|(name, _)| name == key) else {
                let mend =
                    nearest(key, known).map_or(choices, |key| format!("did you mean `{key}`?"));
                let cause = format!("has a key that replaces no field: {}", quote(key));
                return Err(refuse(cause, mend));
            };
            let Ok(text) = str::from_utf8(value) else {
                let cause = format!("holds bytes in `{key}` that are not UTF-8");
                return Err(refuse(cause, "store the value as text".into()));
            };
            // `echo` and editors add a line end, which is no part of a key.
            field.set(text.trim_end_matches(['\r', '\n']));
        }

        // As a tenant's, so that a missing key never falls back on the agent's own identity.
        let policy = Policy {
            is_admin: false,
            ..Policy::default()
        };
        let mut checker = Checker::new(&policy, None);
        checker.filled(&mut resolved);
        let errors = checker.problems.iter().filter(|problem| problem.is_error());
        let key_of = |field: &str| match field.strip_prefix("headers.") {
            Some(name) => format!("{HEADER_KEY}{name}"),
            None => field.rsplit('.').next().unwrap_or("").to_owned(),
        };
        let keyed = errors.map(|problem| (key_of(&problem.field), problem));
        let (wrong, missing): (Vec<_>, Vec<_>) = keyed.partition(|(key, _)| data.contains_key(key));
        if let Some((key, problem)) = wrong.first() {
            let cause = format!("has a wrong `{key}`: {}", problem.cause);
            return Err(refuse(cause, problem.mend.clone()));
        }
        if let Some((_, problem)) = missing.first() {
            let keys: Vec<_> = missing.iter().map(|(key, _)| format!("`{key}`")).collect();
            return Err(
                if missing
                    .iter()
                    .all(|(_, problem)| problem.cause == super::REQUIRED)
                {
                    refuse(
                        format!("lacks {}", keys.join(" and ")),
                        "add what it lacks".into(),
                    )
                } else {
                    let cause = format!("does not fit `{}`: {}", problem.field, problem.cause);
                    refuse(cause, problem.mend.clone())
                },
            );
        }
        *self = resolved;
        Ok(())
    }

    /// Clears the reference, and gives the fields that the Secret may fill.
    fn open_to_secret(&mut self, data: &BTreeMap<String, Vec<u8>>) -> Vec<(String, Field<'_>)> {
        use Field::{Hidden, Optional, Plain};
        macro_rules! tls {
            ($owner:expr) => {
                [
                    ("caCertificate", Plain(&mut $owner.ca_certificate)),
                    ("clientCertificate", Plain(&mut $owner.client_certificate)),
                    ("clientKey", Hidden(&mut $owner.client_key)),
                ]
            };
        }
        macro_rules! aws {
            ($owner:expr, $kind:ident) => {
                [
                    ("accessKey", $kind(&mut $owner.access_key)),
                    ("secretKey", $kind(&mut $owner.secret_key)),
                    ("sessionToken", Hidden(&mut $owner.session_token)),
                ]
            };
        }
        let (mut fields, mut headers) = (Vec::new(), None);
        match self {
            Self::Bucket { store, .. } => match store {
                Store::S3(store) => {
                    store.secret_ref = None;
                    fields.extend(aws!(store, Optional).into_iter().chain(tls!(store.tls)));
                }
                Store::Basic {
                    endpoint,
                    secret_ref,
                    tls,
                } => {
                    *secret_ref = None;
                    fields.push(("destination", Hidden(endpoint)));
                    fields.extend(tls!(tls));
                }
                Store::Local { .. } => {}
            },
            Self::Kafka(kafka) => {
                kafka.secret_ref = None;
                fields.extend(tls!(kafka.tls).into_iter().chain([
                    ("user", Plain(&mut kafka.sasl.user)),
                    ("password", Hidden(&mut kafka.sasl.password)),
                    ("accessToken", Hidden(&mut kafka.sasl.access_token)),
                    ("clientId", Plain(&mut kafka.sasl.client_id)),
                    ("clientSecret", Hidden(&mut kafka.sasl.client_secret)),
                    ("tokenUrl", Hidden(&mut kafka.sasl.token_url)),
                ]));
                fields.extend(
                    kafka
                        .sasl
                        .aws
                        .iter_mut()
                        .flat_map(|login| aws!(login, Hidden)),
                );
            }
            Self::Syslog(syslog) => {
                syslog.secret_ref = None;
                fields.extend(tls!(syslog));
            }
            Self::Elasticsearch(cluster) => {
                cluster.secret_ref = None;
                fields.extend([
                    ("destination", Hidden(&mut cluster.destination)),
                    ("user", Plain(&mut cluster.user)),
                    ("password", Hidden(&mut cluster.password)),
                    ("apiKey", Hidden(&mut cluster.api_key)),
                ]);
                fields.extend(tls!(cluster));
                fields.extend(cluster.aws.iter_mut().flat_map(|login| aws!(login, Hidden)));
                headers = Some(&mut cluster.headers);
            }
            Self::CloudWatch(service) => {
                service.secret_ref = None;
                fields.extend(aws!(service, Hidden).into_iter().chain(tls!(service)));
            }
            Self::CloudLogging(service) => {
                service.secret_ref = None;
                fields.push((
                    "serviceAccountKey",
                    Hidden(&mut service.service_account_key),
                ));
                fields.extend(tls!(service));
            }
            Self::Http(config) => {
                config.secret_ref = None;
                fields.push(("destination", Hidden(&mut config.url)));
                fields.extend(tls!(config.tls));
                match &mut config.api {
                    HttpApi::Otlp { .. } => {}
                    HttpApi::Splunk { token, .. } => fields.push(("token", Hidden(token))),
                    HttpApi::Loki { .. } | HttpApi::Records { .. } => fields.extend([
                        ("user", Plain(&mut config.user)),
                        ("password", Hidden(&mut config.password)),
                    ]),
                }
                headers = Some(&mut config.headers);
            }
            Self::Shared(_) => {}
        }
        let headers = headers.into_iter().flat_map(|headers| {
            for name in data.keys().filter_map(|key| key.strip_prefix(HEADER_KEY)) {
                headers.retain(|other, _| !other.eq_ignore_ascii_case(name));
                headers.insert(name.to_owned(), Secret::default());
            }
            (headers.iter_mut()).map(|(name, value)| (format!("{HEADER_KEY}{name}"), Hidden(value)))
        });
        let fields = fields
            .into_iter()
            .map(|(key, field)| (key.to_owned(), field));
        fields.chain(headers).collect()
    }
}

impl Checker<'_> {
    /// Checks the fields that a Secret may have filled, and gives URLs their schemes.
    fn filled(&mut self, destination: &mut Destination) {
        *destination = match &mut *destination {
            Destination::Bucket { store, .. } => {
                match store {
                    Store::S3(store) => self.s3_access(store),
                    Store::Basic { endpoint, tls, .. } => {
                        *endpoint = self.basic_url(endpoint, false);
                        self.tls_to(endpoint.expose(), tls, false);
                    }
                    Store::Local { .. } => {}
                }
                return;
            }
            Destination::Kafka(kafka) => self.kafka(kafka),
            Destination::Syslog(syslog) => self.syslog(syslog),
            Destination::Elasticsearch(cluster) => self.elasticsearch(cluster),
            Destination::CloudWatch(service) => self.cloud_watch(service),
            Destination::CloudLogging(service) => self.cloud_logging(service),
            Destination::Http(config) => self.http_destination(HttpDestination::clone(config)),
            Destination::Shared(_) => return,
        };
    }
}
