//! Puts a body's SHA-256 in the request's signature.
//!
//! The SDK leaves a streamed body unsigned, and some stores then keep whatever part of it arrived
//! before a crash or a broken connection. With the digest they refuse it.

use std::io;

use aws_runtime::auth::PayloadSigningOverride;
use aws_sdk_s3::config::interceptors::BeforeTransmitInterceptorContextMut;
use aws_sdk_s3::config::{ConfigBag, Intercept, RuntimeComponents};
use aws_sdk_s3::error::BoxError;

use crate::{Body, DeliveryError};

#[derive(Debug)]
pub(super) struct SignedPayload {
    sha256: String,
}

impl SignedPayload {
    pub async fn of(body: &Body) -> Result<Self, DeliveryError> {
        let body = body.clone();
        let digest = tokio::task::spawn_blocking(move || body.sha256())
            .await
            .map_err(io::Error::from)
            .flatten();
        let digest = digest.map_err(|error| DeliveryError::unreadable_segment(&error))?;
        Ok(Self {
            sha256: hex::encode(digest),
        })
    }
}

impl Intercept for SignedPayload {
    fn name(&self) -> &'static str {
        "SignedPayload"
    }

    fn modify_before_signing(
        &self,
        _: &mut BeforeTransmitInterceptorContextMut<'_>,
        _: &RuntimeComponents,
        config: &mut ConfigBag,
    ) -> Result<(), BoxError> {
        config
            .interceptor_state()
            .store_put(PayloadSigningOverride::Precomputed(self.sha256.clone()));
        Ok(())
    }
}
