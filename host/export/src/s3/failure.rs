//! Turns the SDK's errors into ones that say what to do.

use std::error::Error;

use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};

use super::S3Bucket;
use crate::DeliveryError;
use crate::aws::why_unanswered;
use crate::error::{Kind, causes, quote};

const TOO_LARGE_MEND: &str = "raise the store's size limit, or set `compression`";

pub(super) struct Failure {
    /// `None` if no reply came.
    pub status: Option<u16>,
    pub error: DeliveryError,
}

impl S3Bucket {
    pub fn describe<E: Error + ProvideErrorMetadata + 'static>(
        &self,
        error: &SdkError<E>,
    ) -> DeliveryError {
        self.explain(error).error
    }

    pub(super) fn explain<E: Error + ProvideErrorMetadata + 'static>(
        &self,
        error: &SdkError<E>,
    ) -> Failure {
        let Some(reply) = error.raw_response() else {
            return Failure {
                status: None,
                error: self.explain_unanswered(error),
            };
        };
        let status = reply.status().as_u16();
        let mut words = match (error.code(), error.message()) {
            (Some(code), Some(message)) => format!("{code}: {message}"),
            (Some(code), None) => code.to_owned(),
            // Any other text may repeat the object.
            (None, _) => String::new(),
        };
        if let (300..400, Some(region)) = (status, reply.headers().get("x-amz-bucket-region")) {
            words = format!("the bucket is in {region}. {words}");
        }

        let mut failure = DeliveryError::from_status(
            &self.server(),
            status,
            &quote(&words, &self.identity.secrets()),
        );
        if let Some((kind, mend)) = error.code().and_then(diagnose) {
            failure = (failure.diagnosed(kind, mend).arrived_if(false))
                .too_large_if(mend == TOO_LARGE_MEND);
        }
        // Google asks for this right only to replace an object, so the name is taken.
        let body = reply.body().bytes().unwrap_or_default();
        let is_taken =
            status == 403 && memchr::memmem::find(body, b"storage.objects.delete").is_some();
        Failure {
            status: Some(if is_taken { 412 } else { status }),
            error: failure,
        }
    }

    fn explain_unanswered(&self, error: &(dyn Error + 'static)) -> DeliveryError {
        if let Some(known) = why_unanswered(error) {
            return known;
        }
        let root = causes(error).last().unwrap_or(error).to_string();
        let cause = format!(
            "cannot make the S3 request ({})",
            quote(&root, &self.identity.secrets())
        );
        DeliveryError::new(
            Kind::Config,
            cause,
            "check `destination`, `bucketName`, `region` and the credentials",
        )
    }
}

/// S3's status alone misleads: an expired token is a 400, and a wrong clock a 403. With each of
/// these codes the store has refused the request.
fn diagnose(code: &str) -> Option<(Kind, &'static str)> {
    Some(match code {
        "InvalidAccessKeyId" | "XAdminUserNotFound" => (Kind::Credentials, "check `accessKey`"),
        "SignatureDoesNotMatch" => (Kind::Credentials, "check `secretKey`"),
        "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired" => {
            (Kind::Credentials, "renew the credentials")
        }
        "AccessDenied" => (
            Kind::Credentials,
            "grant s3:PutObject on the bucket, s3:PutObjectTagging for `tags`, and kms:GenerateDataKey for a KMS key",
        ),
        "RequestTimeTooSkewed" => (Kind::Credentials, "correct the node's clock"),
        "NoSuchBucket" => (Kind::NotFound, "create the bucket, or correct `bucketName`"),
        "InvalidBucketName" => (Kind::Config, "correct `bucketName`"),
        "AuthorizationHeaderMalformed" | "InvalidRegion" | "InvalidRegionName" => {
            (Kind::Config, "set `region` to the bucket's region")
        }
        "PermanentRedirect" | "TemporaryRedirect" => (
            Kind::Redirect,
            "set `region` and `destination` to the bucket's",
        ),
        "XAmzContentSHA256Mismatch" | "BadDigest" | "IncompleteBody" => (
            Kind::Rejected,
            "the body was damaged on its way; check any proxy if this goes on",
        ),
        "EntityTooLarge" | "MaxMessageLengthExceeded" => (Kind::Rejected, TOO_LARGE_MEND),
        "InvalidStorageClass" => (Kind::Config, "correct `storageClass`"),
        "KMS.NotFoundException" | "KMS.DisabledException" => {
            (Kind::Config, "correct `kmsKey`, or enable the key")
        }
        "InvalidTag" => (Kind::Rejected, "correct `tags`"),
        "NotImplemented" => (
            Kind::Rejected,
            "the store lacks a feature; try without `tags`, `checksums` and encryption",
        ),
        "RequestTimeout" => (Kind::Timeout, "check the network to the server"),
        "SlowDown" => (
            Kind::Throttled,
            "write less often with a longer `interval` if this goes on",
        ),
        _ => return None,
    })
}
