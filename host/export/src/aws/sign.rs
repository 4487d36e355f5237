//! Signature Version 4, for the services that are not reached through an SDK client.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, SignableBody, SignableRequest, SignatureLocation, SigningInstructions,
    SigningSettings, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderName, Method};
use sha2::{Digest, Sha256};
use url::Url;

use super::Identity;
use crate::DeliveryError;
use crate::error::Kind;
use crate::service::{Payload, credential};

pub(crate) struct Signer {
    pub identity: Identity,
    pub region: String,
    pub service: &'static str,
}

impl Signer {
    /// Adds the signature's headers. It covers the host and the body, and no header that a proxy may change.
    pub async fn sign(
        &self,
        method: &Method,
        url: &Url,
        headers: &mut HeaderMap,
        body: &Payload,
    ) -> Result<(), DeliveryError> {
        let credentials = self.identity.credentials().await?;
        let digest = body.pieces().fold(Sha256::new(), Digest::chain_update);
        let body = SignableBody::Precomputed(hex::encode(digest.finalize()));
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        for (name, value) in self
            .instructions(credentials, settings, method, url, body)?
            .headers()
        {
            let header = HeaderName::try_from(name)
                .ok()
                .zip(credential(value.to_owned()));
            let (name, value) = header.ok_or_else(unsignable)?;
            headers.insert(name, value);
        }
        Ok(())
    }

    /// Puts the signature of a GET in its query. Gives how long it holds, which is `life` at most.
    pub async fn presign(&self, url: &mut Url, life: Duration) -> Result<Duration, DeliveryError> {
        let credentials = self.identity.credentials().await?;
        let left = (credentials.expiry())
            .map(|end| end.duration_since(SystemTime::now()).unwrap_or_default());
        let mut settings = SigningSettings::default();
        settings.signature_location = SignatureLocation::QueryParams;
        settings.expires_in = Some(life);
        let signed = self.instructions(
            credentials,
            settings,
            &Method::GET,
            url,
            SignableBody::Bytes(&[]),
        )?;
        url.query_pairs_mut().extend_pairs(signed.params());
        Ok(left.map_or(life, |left| left.min(life)))
    }

    fn instructions(
        &self,
        credentials: Credentials,
        settings: SigningSettings,
        method: &Method,
        url: &Url,
        body: SignableBody<'_>,
    ) -> Result<SigningInstructions, DeliveryError> {
        let identity = credentials.into();
        let params = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name(self.service)
            .time(SystemTime::now())
            .settings(settings);
        let signed = params.build().ok().and_then(|params| {
            let request =
                SignableRequest::new(method.as_str(), url.as_str(), std::iter::empty(), body);
            sign(request.ok()?, &params.into()).ok()
        });
        Ok(signed.ok_or_else(unsignable)?.into_parts().0)
    }
}

fn unsignable() -> DeliveryError {
    DeliveryError::new(
        Kind::Config,
        "cannot sign the request",
        "check the `aws` fields",
    )
}
