//! `s3Bucket`: conditional writes that carry the data's hash.

mod failure;
mod signed_payload;

use std::sync::atomic::{AtomicBool, Ordering};

use aws_sdk_s3::Client;
use aws_sdk_s3::config::retry::RetryConfig;
use aws_sdk_s3::config::timeout::TimeoutConfig;
use aws_sdk_s3::config::{
    BehaviorVersion, IdentityCache, Region, RequestChecksumCalculation, ResponseChecksumValidation,
    StalledStreamProtectionConfig,
};
use aws_sdk_s3::error::ProvideErrorMetadata;
use aws_sdk_s3::primitives::ByteStream;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::BoxFuture;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use pincer_spec::S3Store;
use tokio::sync::OnceCell;
use url::Url;

use self::failure::Failure;
use self::signed_payload::SignedPayload;
use crate::aws::{self, Ambient, Identity};
use crate::bucket::Existing;
use crate::error::Kind;
use crate::name::{check_key, has_suffix};
use crate::registry::Registry;
use crate::transport::{Transport, parse_destination, public_part};
use crate::upload::Upload;
use crate::{Bucket, DeliveryError, Object, Put};

/// Sent as `x-amz-meta-pincer-hash`.
const HASH_METADATA: &str = "pincer-hash";
const ABSENT_KEY: &str = "pincer-check";
/// What Lobster signs for when a rule names no region.
const DEFAULT_REGION: &str = "US";

const ESCAPED_IN_TAGS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

pub(crate) struct S3Bucket {
    transport: Transport,
    /// `None` lets the SDK choose AWS's endpoint for the region.
    endpoint: Option<Url>,
    is_aws: bool,
    bucket: String,
    region: Option<String>,
    identity: Identity,
    tagging: Option<String>,
    sends_checksum: bool,
    is_virtual_hosted: bool,
    encryption: Option<String>,
    kms_key: Option<String>,
    storage_class: Option<String>,
    /// The store takes `If-None-Match`, and overwrites all the same.
    ignores_conditions: bool,
    client: OnceCell<Client>,
    /// Set once the store has refused `If-None-Match` and taken the same write without it.
    lacks_conditions: AtomicBool,
}

impl S3Bucket {
    pub fn new(
        store: &S3Store,
        transport: Transport,
        registry: &Registry,
        ambient: &Ambient,
    ) -> Result<Self, DeliveryError> {
        let transport = transport.with_tls(&store.tls, registry)?;
        let endpoint = store
            .endpoint
            .as_deref()
            .map(parse_destination)
            .transpose()?;
        let is_aws = endpoint.as_ref().is_none_or(|url| {
            url.domain().is_some_and(|host| {
                host.ends_with(".amazonaws.com") || host.ends_with(".amazonaws.com.cn")
            })
        });
        let is_google = (endpoint.as_ref().and_then(Url::domain))
            .is_some_and(|host| host.ends_with(".googleapis.com"));
        let ignores_conditions = !store.conditional_writes.unwrap_or(!is_google);
        let encode = |text| utf8_percent_encode(text, ESCAPED_IN_TAGS);
        let tags: Vec<_> = store
            .tags
            .iter()
            .map(|(key, value)| format!("{}={}", encode(key), encode(value)))
            .collect();
        Ok(Self {
            identity: Identity::new(&store.login(), &transport, ambient)?,
            transport,
            endpoint,
            is_aws,
            bucket: store.bucket.clone(),
            region: store.region.clone(),
            tagging: (!tags.is_empty()).then(|| tags.join("&")),
            sends_checksum: store.checksums.unwrap_or(is_aws),
            is_virtual_hosted: store.is_virtual_hosted,
            encryption: store.encryption.clone(),
            kms_key: store.kms_key.clone(),
            storage_class: store.storage_class.clone(),
            ignores_conditions,
            client: OnceCell::new(),
            lacks_conditions: AtomicBool::new(ignores_conditions),
        })
    }

    /// Built from the rule alone: no `AWS_*` setting of the agent's can steer a tenant's requests.
    async fn build_client(&self) -> Client {
        let mut config = aws_sdk_s3::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(self.transport.clone())
            .force_path_style(!self.is_virtual_hosted)
            .credentials_provider(self.identity.clone())
            .identity_cache(IdentityCache::no_cache())
            .retry_config(RetryConfig::disabled())
            // The transport has its own.
            .timeout_config(TimeoutConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            // The SDK's own checksums need `aws-chunked`, which many stores refuse.
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
            .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
        config.set_endpoint_url(self.endpoint.as_ref().map(public_part));

        let region = match (&self.region, self.is_aws) {
            (Some(region), _) => region.clone(),
            (None, true) => {
                (self.identity.ambient_region().await).unwrap_or(aws::DEFAULT_REGION.into())
            }
            (None, false) => DEFAULT_REGION.into(),
        };
        Client::from_conf(config.region(Region::new(region)).build())
    }

    async fn client(&self) -> &Client {
        self.client
            .get_or_init(|| Box::pin(self.build_client()))
            .await
    }

    /// The client and the bucket's name, for reading.
    pub async fn access(&self) -> (&Client, &str) {
        (self.client().await, &self.bucket)
    }

    async fn store(&self, object: Object<'_>) -> Result<Put, DeliveryError> {
        check_key(object.key)?;
        // Only a name with the data's hash is safe from another writer there.
        if self.ignores_conditions && !has_suffix(object.key) {
            let is_ours = object.may_have_arrived
                && matches!(self.look(object).await?, Some(Existing::Hash(hash)) if hash == object.hash);
            return Ok(if is_ours {
                Put::AlreadyOurs
            } else {
                Put::NameTaken
            });
        }
        if self.lacks_conditions.load(Ordering::Relaxed) {
            return self.look_then_write(object).await;
        }
        let Err(failure) = self.write(object, true).await else {
            return Ok(Put::Stored);
        };
        match failure.status {
            Some(412) => match self.look(object).await? {
                Some(existing) => Ok(existing.outcome(object.hash, object.may_have_arrived)),
                None => Err(failure.error.diagnosed(
                    Kind::Conflict,
                    "the name is free again, so this should pass",
                )),
            },
            Some(501) => self.look_then_write(object).await,
            // A store may refuse a taken name by closing the connection under a large body, and
            // would do so at every attempt.
            None if failure.error.kind == Kind::Interrupted => match self.look(object).await {
                Ok(Some(Existing::Hash(hash))) if hash == object.hash => Ok(Put::AlreadyOurs),
                Ok(Some(Existing::Hash(_) | Existing::Different)) => Ok(Put::NameTaken),
                _ => Err(failure.error),
            },
            _ => Err(failure.error),
        }
    }

    /// For a store without conditional writes. Another writer can still come between the two steps.
    async fn look_then_write(&self, object: Object<'_>) -> Result<Put, DeliveryError> {
        match self.look(object).await? {
            None => {}
            // There may be nothing there. A name with a suffix is safe to write blindly.
            Some(Existing::Unknown) if has_suffix(object.key) => {}
            Some(Existing::Unknown) => return Ok(Put::NameTaken),
            Some(existing) => return Ok(existing.outcome(object.hash, object.may_have_arrived)),
        }
        match self.write(object, false).await {
            Err(Failure {
                status: Some(412), ..
            }) => {
                return Ok(Existing::Unknown.outcome(object.hash, object.may_have_arrived));
            }
            outcome => outcome.map_err(|failure| failure.error)?,
        }
        if !self.lacks_conditions.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "{} refuses conditional writes, so names are checked just before writing",
                self.server()
            );
        }
        Ok(Put::Stored)
    }

    async fn write(&self, object: Object<'_>, if_absent: bool) -> Result<(), Failure> {
        let body = object.body;
        let signed = SignedPayload::of(body).await.map_err(|error| Failure {
            status: None,
            error,
        })?;
        let request = (self
            .client()
            .await
            .put_object()
            .bucket(&self.bucket)
            .key(object.key))
        .set_if_none_match(if_absent.then(|| "*".to_owned()))
        .metadata(HASH_METADATA, object.hash)
        .set_tagging(self.tagging.clone())
        .set_server_side_encryption(self.encryption.as_deref().map(Into::into))
        .set_ssekms_key_id(self.kms_key.clone())
        .set_storage_class(self.storage_class.as_deref().map(Into::into))
        .set_checksum_crc32(
            self.sends_checksum
                .then(|| BASE64_STANDARD.encode(body.crc32().to_be_bytes())),
        )
        .content_type(body.content_type())
        .content_length(body.len().cast_signed())
        .body(ByteStream::from_body_1_x(Upload::new(body)))
        .customize()
        .interceptor(signed);
        // The SDK's futures are large, and would otherwise be copied into every caller's.
        Box::pin(request.send())
            .await
            .map(drop)
            .map_err(|error| self.explain(&error))
    }

    /// What has the object's key, if anything does.
    async fn look(&self, object: Object<'_>) -> Result<Option<Existing>, DeliveryError> {
        let request = self
            .client()
            .await
            .head_object()
            .bucket(&self.bucket)
            .key(object.key);
        match Box::pin(request.send())
            .await
            .map_err(|error| self.explain(&error))
        {
            // Even with our hash: an upload that was cut short carries it too.
            Ok(head)
                if head
                    .content_length()
                    .is_some_and(|len| len != object.body.len().cast_signed()) =>
            {
                Ok(Some(Existing::Different))
            }
            Ok(head) => {
                let hash = head
                    .metadata
                    .and_then(|mut metadata| metadata.remove(HASH_METADATA));
                Ok(Some(hash.map_or(Existing::Unknown, Existing::Hash)))
            }
            Err(Failure {
                status: Some(404), ..
            }) => Ok(None),
            // Keys that may only write are common.
            Err(Failure {
                status: Some(401 | 403 | 405 | 501),
                ..
            }) => Ok(Some(Existing::Unknown)),
            Err(failure) => Err(failure.error.arrived_if(false)),
        }
    }

    fn server(&self) -> String {
        self.endpoint.as_ref().map_or_else(
            || "Amazon S3".to_owned(),
            |url| url.origin().ascii_serialization(),
        )
    }
}

impl Bucket for S3Bucket {
    fn put<'a>(&'a self, object: Object<'a>) -> BoxFuture<'a, Result<Put, DeliveryError>> {
        Box::pin(self.store(object))
    }

    /// Asks for an object that is not there. Unlike a HEAD, a GET is told why it fails.
    fn probe(&self) -> BoxFuture<'_, Result<String, DeliveryError>> {
        Box::pin(async move {
            let (server, bucket) = (self.server(), &self.bucket);
            let request = self
                .client()
                .await
                .get_object()
                .bucket(bucket)
                .key(ABSENT_KEY);
            match Box::pin(request.send()).await {
                Err(error) if error.code() == Some("AccessDenied") => Ok(format!(
                    "{server} answers, and does not let these keys read `{bucket}`; only an object can prove the right to write"
                )),
                Err(error) if error.code() != Some("NoSuchKey") => Err(self.explain(&error).error),
                _ => Ok(format!(
                    "{server} has the bucket `{bucket}`, and accepts the keys"
                )),
            }
        })
    }
}
