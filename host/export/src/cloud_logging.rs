//! `cloudLogging`: `entries:write` with partial success, under ids that every retry repeats.

mod entries;
mod identity;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::{TimeDelta, Utc};
use http::Method;
use pincer_spec::{Record, resource};
use serde::Deserialize;
use url::Url;

use self::identity::Identity;
use crate::DeliveryError;
use crate::error::Kind;
use crate::registry::Registry;
use crate::service::{
    Bisecting, Limits, Outcome, Payload, Response, Service, beneath, call, checked_name,
    error_code, summarize,
};
use crate::stream::{Envelope, Line, Part, Refused, Sent, Stream, all_lines};
use crate::transport::{Reply, Transport, parse_destination};

const GOOGLE: &str = "https://logging.googleapis.com";
/// Enough for an entry's error.
const ERROR_BYTES: usize = 256;
const REPLY_BYTES: usize = 64 << 10;
const FURTHEST_AHEAD: TimeDelta = TimeDelta::days(1);
/// gRPC's code for an entry that can never be written.
const INVALID_ARGUMENT: u8 = 3;

struct CloudLogging {
    transport: Transport,
    url: Url,
    project: String,
    identity: Identity,
}

#[derive(Default, Deserialize)]
struct Failure {
    error: Status,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Status {
    status: String,
    details: Vec<Detail>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Detail {
    reason: String,
    log_entry_errors: BTreeMap<usize, EntryError>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct EntryError {
    code: u8,
    message: String,
}

pub(crate) fn endpoint(config: &resource::CloudLogging) -> &str {
    match config.destination.expose() {
        "" => GOOGLE,
        url => url,
    }
}

pub(crate) fn connect(
    config: &resource::CloudLogging,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::CloudLogging {
        log_name: String::new(),
        ..config.clone()
    };
    let transport = transport.with_tls(&config.tls(), registry)?;
    let settings = (connection, transport.is_admin);
    Ok(registry.try_get(settings, || open(config, transport).map(Bisecting::new))?)
}

fn open(
    config: &resource::CloudLogging,
    transport: Transport,
) -> Result<CloudLogging, DeliveryError> {
    let mut url = beneath(
        &parse_destination(endpoint(config))?,
        &["v2", "entries:write"],
    );
    url.set_query(Some("prettyPrint=false"));
    Ok(CloudLogging {
        identity: Identity::new(config, transport.with_default_tls())?,
        transport,
        url,
        project: config.project.clone(),
    })
}

impl Service for CloudLogging {
    const MOST_LINES: usize = 2_000;

    async fn request(&self, parts: &[Part<'_>], limits: Limits) -> Result<Response, DeliveryError> {
        log_name(parts[0].envelope)?;
        let horizon = (Utc::now() + FURTHEST_AHEAD)
            .timestamp_nanos_opt()
            .unwrap_or(i64::MAX);
        let is_too_new = |line: &&Line<'_>| line.record.time > horizon;
        // Alone in a request, such lines would fail it whole, and look like a fault of the rule's.
        if let covered @ 1.. = all_lines(parts).take_while(is_too_new).count() {
            let refusal = |index| Refused {
                index,
                reason: "too_new",
                cause: "Cloud Logging takes no line that is over a day in the future".into(),
            };
            let refused = (0..covered).map(refusal).collect();
            return Ok(Response::Accepted(Sent {
                covered,
                refused,
                ..Sent::default()
            }));
        }

        let cluster = self.identity.cluster().await?;
        let timely = all_lines(parts)
            .take(limits.lines)
            .take_while(|line| !is_too_new(line));
        let lines = timely.count();
        let mut batch = entries::batch(false, Limits { lines, ..limits });
        for part in parts {
            let Ok(log) = log_name(part.envelope) else {
                break;
            };
            let wrapper = entries::wrapper(&self.project, log, part.envelope, cluster);
            if !batch.push(*part, &wrapper, entries::write_line) {
                break;
            }
        }

        let (body, sizes) = batch.finish(entries::CLOSING);
        let size = body.len();
        let reply = self.write(body, sizes.len()).await?;
        let mut errors = BTreeMap::new();
        if !reply.status.is_success() {
            let (status, failure) = (reply.status.as_u16(), Status::of(&reply));
            let error = self.explain(status, &failure);
            errors.extend(
                failure
                    .details
                    .into_iter()
                    .flat_map(|detail| detail.log_entry_errors),
            );
            errors.retain(|index, _| *index < sizes.len());
            // What is wrong with all entries may be wrong with the rule.
            let is_partial = (1..sizes.len()).contains(&errors.len())
                || errors.values().any(EntryError::blames_time);
            match status {
                _ if is_partial => {}
                400 | 413 => {
                    let excess_size = (status == 413).then_some(size);
                    return Ok(Response::Rejected {
                        error,
                        lines: sizes.len(),
                        excess_size,
                    });
                }
                _ => return Err(error),
            }
        }
        let outcomes = (0..).map(|index| {
            errors
                .get(&index)
                .map_or(Outcome::Accepted, |error| self.outcome(error))
        });
        Ok(Response::Accepted(summarize(
            sizes.into_iter().zip(outcomes),
        )))
    }

    async fn probe(&self, envelope: Envelope<'_>) -> Result<String, DeliveryError> {
        let log = log_name(envelope)?;
        let cluster = self.identity.cluster().await?;
        let time = Utc::now().timestamp_nanos_opt().unwrap_or_default();
        let record = Record {
            prefix: b"",
            message: b"dry run",
            time,
            is_stderr: false,
        };
        let lines = &[Line { number: 0, record }];
        let wrapper = entries::wrapper(&self.project, log, envelope, cluster);
        let mut batch = entries::batch(true, Limits::NONE);
        batch.push(Part { envelope, lines }, &wrapper, entries::write_line);
        let reply = self.write(batch.finish(entries::CLOSING).0, 1).await?;
        if reply.status.is_success() {
            Ok("a dry run of a write was accepted".into())
        } else {
            Err(self.explain(reply.status.as_u16(), &Status::of(&reply)))
        }
    }
}

impl CloudLogging {
    async fn write(&self, body: Payload, entries: usize) -> Result<Reply, DeliveryError> {
        let token = self.identity.token().await?;
        let content = Some(("application/json", body));
        let reply = call(
            &(self.transport.clone()).with_reply_limit(REPLY_BYTES + entries * ERROR_BYTES),
            Method::POST,
            self.url.clone(),
            Some(token),
            content,
        )
        .await?;
        if reply.status == 401 {
            self.identity.forget_token().await;
        }
        Ok(reply)
    }

    fn outcome(&self, error: &EntryError) -> Outcome {
        let (status, name) = match error.code {
            INVALID_ARGUMENT => {
                let (reason, what) = if error.blames_time() {
                    ("rejected", "for its time")
                } else if error.message.contains("exceeds maximum size") {
                    ("too_large", "for its size")
                } else {
                    ("rejected", "as invalid")
                };
                return Outcome::Refused(reason, format!("Cloud Logging refused the entry {what}"));
            }
            5 => (404, "NOT_FOUND"),
            7 => (403, "PERMISSION_DENIED"),
            8 => (429, "RESOURCE_EXHAUSTED"),
            _ => (500, ""),
        };
        Outcome::Deferred(self.explain(
            status,
            &Status {
                status: name.into(),
                details: Vec::new(),
            },
        ))
    }

    fn explain(&self, status: u16, failure: &Status) -> DeliveryError {
        let mut reasons = failure
            .details
            .iter()
            .map(|detail| error_code(&detail.reason));
        let reason = reasons
            .find(|reason| !reason.is_empty())
            .unwrap_or_default();
        let detail = format!("{} {reason}", error_code(&failure.status));
        let error =
            DeliveryError::from_status(&self.url.origin().ascii_serialization(), status, &detail);
        let (kind, mend) = match (status, reason) {
            (403, "SERVICE_DISABLED") => {
                (Kind::Config, "enable the Cloud Logging API in the project")
            }
            (403, "ACCESS_TOKEN_SCOPE_INSUFFICIENT") => {
                (Kind::Credentials, "give the node the logging.write scope")
            }
            (403, _) => (
                Kind::Credentials,
                "check `project`, and grant the account roles/logging.logWriter there",
            ),
            (404, _) => (Kind::NotFound, "check `project` and `destination`"),
            (413, _) => (Kind::Rejected, "raise the proxy's size limit"),
            (429, _) => (Kind::Throttled, "raise the project's quota if this goes on"),
            _ => return error,
        };
        error.diagnosed(kind, mend)
    }
}

impl Status {
    fn of(reply: &Reply) -> Self {
        serde_json::from_slice::<Failure>(&reply.body)
            .unwrap_or_default()
            .error
    }
}

impl EntryError {
    fn blames_time(&self) -> bool {
        self.code == INVALID_ARGUMENT && self.message.to_ascii_lowercase().contains("timestamp")
    }
}

fn log_name(envelope: Envelope<'_>) -> Result<&str, DeliveryError> {
    let is_allowed = |name: &str| {
        name.len() < 512
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"/_-.".contains(&byte))
    };
    checked_name(
        envelope,
        0,
        "logName",
        is_allowed,
        "use up to 511 letters, digits and /_-.",
    )
}
