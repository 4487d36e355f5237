//! `cloudWatch`: `PutLogEvents`, to groups and streams that are created when they are missing.

mod batch;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::sync::Arc;

use aws_sdk_cloudwatchlogs::Client;
use aws_sdk_cloudwatchlogs::config::retry::RetryConfig;
use aws_sdk_cloudwatchlogs::config::timeout::TimeoutConfig;
use aws_sdk_cloudwatchlogs::config::{
    BehaviorVersion, IdentityCache, Region, StalledStreamProtectionConfig,
};
use aws_sdk_cloudwatchlogs::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_cloudwatchlogs::types::{InputLogEvent, RejectedLogEventsInfo};
use pincer_spec::resource;
use tokio::sync::OnceCell;
use url::Url;

use self::batch::Batch;
use crate::DeliveryError;
use crate::aws::{Ambient, Identity, why_unanswered};
use crate::error::{Kind, causes, quote};
use crate::registry::Registry;
use crate::service::{Bisecting, Limits, Response, Service, checked_name, error_code};
use crate::stream::{Envelope, Part, Stream};
use crate::transport::{Transport, parse_destination, public_part};

const REPLY_BYTES: usize = 64 << 10;
const NOT_FOUND: &str = "ResourceNotFoundException";
const ACCESS_DENIED: &str = "AccessDeniedException";

struct CloudWatch {
    transport: Transport,
    /// `None` lets the SDK choose AWS's endpoint for the region.
    endpoint: Option<Url>,
    region: String,
    identity: Identity,
    retention_days: Option<i32>,
    kms_key: Option<String>,
    client: OnceCell<Client>,
}

struct Failure {
    /// `None` if no reply came.
    status: Option<u16>,
    code: String,
    error: DeliveryError,
}

#[derive(Clone, Copy)]
struct Names<'a> {
    group: &'a str,
    stream: &'a str,
}

pub(crate) fn connect(
    config: &resource::CloudWatch,
    transport: Transport,
    registry: &Registry,
    ambient: &Ambient,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::CloudWatch {
        log_group: String::new(),
        log_stream: String::new(),
        ..config.clone()
    };
    let transport = transport.with_tls(&config.tls(), registry)?;
    let settings = (connection, transport.is_admin);
    Ok(registry.try_get(settings, || {
        open(config, transport, ambient).map(Bisecting::new)
    })?)
}

fn open(
    config: &resource::CloudWatch,
    transport: Transport,
    ambient: &Ambient,
) -> Result<CloudWatch, DeliveryError> {
    let destination = Some(config.destination.expose()).filter(|text| !text.is_empty());
    Ok(CloudWatch {
        identity: Identity::new(&config.login(), &transport, ambient)?,
        retention_days: config.retention_days,
        kms_key: Some(config.kms_key.clone()).filter(|key| !key.is_empty()),
        transport: transport.with_reply_limit(REPLY_BYTES),
        endpoint: destination.map(parse_destination).transpose()?,
        region: config.region.clone(),
        client: OnceCell::new(),
    })
}

impl Service for CloudWatch {
    const MOST_LINES: usize = 10_000;

    fn shared_names(&self) -> usize {
        2
    }

    async fn request(&self, parts: &[Part<'_>], limits: Limits) -> Result<Response, DeliveryError> {
        let envelope = parts[0].envelope;
        let names = names(envelope)?;
        let alike = parts
            .iter()
            .take_while(|part| part.envelope.names == envelope.names);
        let parts = &parts[..alike.count()];
        let (batch, events) = Batch::new(parts, limits);
        let mut outcome = self.put(names, events).await;
        if outcome
            .as_ref()
            .is_err_and(|failure| failure.code == NOT_FOUND)
        {
            self.create(names).await.map_err(|failure| failure.error)?;
            // The SDK has taken the events, and a copy would double the memory of every request.
            outcome = self.put(names, Batch::new(parts, limits).1).await;
        }
        match outcome {
            Ok(rejected) => Ok(Response::Accepted(batch.summarize(rejected.as_ref()))),
            Err(Failure {
                status: Some(status @ (400 | 413)),
                code,
                error,
            }) if diagnose(&code).is_none() => Ok(Response::Rejected {
                error,
                lines: batch.len(),
                excess_size: (status == 413).then_some(batch.bytes()),
            }),
            Err(failure) => Err(failure.error),
        }
    }

    async fn probe(&self, envelope: Envelope<'_>) -> Result<String, DeliveryError> {
        let request = self
            .client()
            .await
            .describe_log_streams()
            .log_group_name(names(envelope)?.group)
            .limit(1);
        let group = match Box::pin(request.send())
            .await
            .map_err(|error| self.explain(&error))
        {
            Ok(_) => "the log group exists",
            Err(failure) if failure.code == NOT_FOUND => "the log group is yet to be created",
            Err(failure) if failure.code == ACCESS_DENIED => "they may not look at the log group",
            Err(failure) => return Err(failure.error),
        };
        Ok(format!(
            "the credentials are valid, and {group}; the right to write is not tried"
        ))
    }
}

impl CloudWatch {
    async fn client(&self) -> &Client {
        self.client
            .get_or_init(|| Box::pin(self.build_client()))
            .await
    }

    /// Built from the rule alone: no `AWS_*` setting of the agent's can steer a tenant's requests.
    async fn build_client(&self) -> Client {
        let mut config = aws_sdk_cloudwatchlogs::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(self.transport.clone())
            .region(Region::new(self.region.clone()))
            .credentials_provider(self.identity.clone())
            .identity_cache(IdentityCache::no_cache())
            .retry_config(RetryConfig::disabled())
            // The transport has its own.
            .timeout_config(TimeoutConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        config.set_endpoint_url(self.endpoint.as_ref().map(public_part));
        Client::from_conf(config.build())
    }

    async fn put(
        &self,
        names: Names<'_>,
        events: Vec<InputLogEvent>,
    ) -> Result<Option<RejectedLogEventsInfo>, Failure> {
        let request = (self.client().await.put_log_events())
            .log_group_name(names.group)
            .log_stream_name(names.stream)
            .set_log_events(Some(events));
        // The SDK's futures are large, and would otherwise be copied into every caller's.
        let output = Box::pin(request.send())
            .await
            .map_err(|error| self.explain(&error))?;
        Ok(output.rejected_log_events_info)
    }

    /// The stream is tried first, so that credentials need no right to create a group that exists.
    async fn create(&self, names: Names<'_>) -> Result<(), Failure> {
        let client = self.client().await;
        let create_stream = || async {
            let request = client
                .create_log_stream()
                .log_group_name(names.group)
                .log_stream_name(names.stream);
            self.unless_it_exists(Box::pin(request.send()).await)
        };
        match create_stream().await {
            Err(failure) if failure.code == NOT_FOUND => {
                let request = client
                    .create_log_group()
                    .log_group_name(names.group)
                    .set_kms_key_id(self.kms_key.clone());
                self.unless_it_exists(Box::pin(request.send()).await)?;
                self.set_retention(names.group).await;
                create_stream().await
            }
            outcome => outcome,
        }
    }

    /// Lines matter more than their retention, so a failure is only logged.
    async fn set_retention(&self, group: &str) {
        let Some(days) = self.retention_days else {
            return;
        };
        let request = (self.client().await.put_retention_policy())
            .log_group_name(group)
            .retention_in_days(days);
        if let Err(error) = Box::pin(request.send()).await {
            tracing::warn!(
                "the new log group {group} keeps its events for ever ({}): set its retention by hand, and grant logs:PutRetentionPolicy",
                self.explain(&error).error.cause()
            );
        }
    }

    /// Other nodes create the same names at the same time.
    fn unless_it_exists<T, E: Error + ProvideErrorMetadata + 'static>(
        &self,
        outcome: Result<T, SdkError<E>>,
    ) -> Result<(), Failure> {
        match outcome {
            Err(error) if error.code() != Some("ResourceAlreadyExistsException") => {
                Err(self.explain(&error))
            }
            _ => Ok(()),
        }
    }

    fn explain<E: Error + ProvideErrorMetadata + 'static>(&self, error: &SdkError<E>) -> Failure {
        let status = error.raw_response().map(|reply| reply.status().as_u16());
        let code = error_code(error.code().unwrap_or_default()).to_owned();
        let server = self.endpoint.as_ref().map_or_else(
            || format!("CloudWatch Logs in {}", self.region),
            |url| url.origin().ascii_serialization(),
        );
        let error = match status.map(|status| DeliveryError::from_status(&server, status, &code)) {
            None => explain_unanswered(error),
            Some(error) => match diagnose(&code) {
                Some((kind, mend)) => error.diagnosed(kind, mend),
                None if status == Some(413) => {
                    error.diagnosed(Kind::Rejected, "raise the proxy's size limit")
                }
                None => error,
            },
        };
        Failure {
            status,
            code,
            error,
        }
    }
}

fn explain_unanswered(error: &(dyn Error + 'static)) -> DeliveryError {
    if let Some(known) = why_unanswered(error) {
        return known;
    }
    let root = causes(error).last().unwrap_or(error).to_string();
    let cause = format!("cannot make the CloudWatch request ({})", quote(&root, &[]));
    DeliveryError::new(Kind::Config, cause, "check `region` and `destination`")
}

/// Nearly every error has the status 400. These are the ones that no line can cause.
fn diagnose(code: &str) -> Option<(Kind, &'static str)> {
    Some(match code {
        "UnrecognizedClientException" | "InvalidClientTokenId" | "IncompleteSignatureException" => {
            (Kind::Credentials, "check `accessKey`")
        }
        "InvalidSignatureException" | "SignatureDoesNotMatch" => (
            Kind::Credentials,
            "check `secretKey`, `region` and the node's clock",
        ),
        "ExpiredTokenException" => (Kind::Credentials, "renew the credentials"),
        ACCESS_DENIED => (
            Kind::Credentials,
            "grant logs:PutLogEvents, logs:CreateLogStream and logs:CreateLogGroup, and let the service use any `kmsKey`",
        ),
        NOT_FOUND => (
            Kind::NotFound,
            "the group or stream is being created or deleted, so this should pass",
        ),
        "OperationAbortedException" => (
            Kind::Conflict,
            "another node was creating the group, which should pass",
        ),
        "LimitExceededException" => (
            Kind::Rejected,
            "delete log groups, or raise the account's quota",
        ),
        "ThrottlingException" => (
            Kind::Throttled,
            "raise the account's quota, or lengthen `interval`, if this goes on",
        ),
        "ServiceUnavailableException" => {
            (Kind::Throttled, "the service is busy, which should pass")
        }
        _ => return None,
    })
}

fn names(envelope: Envelope<'_>) -> Result<Names<'_>, DeliveryError> {
    let is_group = |name: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/#".contains(&byte);
        name.len() <= 512 && name.bytes().all(is_allowed) && !name.starts_with("aws/")
    };
    let is_stream = |name: &str| name.chars().count() <= 512 && !name.contains([':', '*']);
    Ok(Names {
        group: checked_name(
            envelope,
            0,
            "logGroup",
            is_group,
            "use up to 512 letters, digits and ._-/#, not starting with aws/",
        )?,
        stream: checked_name(
            envelope,
            1,
            "logStream",
            is_stream,
            "use up to 512 characters, without : or *",
        )?,
    })
}
