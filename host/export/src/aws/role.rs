//! Assumes a role. The token service is reached as the rule's destination is, under the address policy.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sdk_sts::config::retry::RetryConfig;
use aws_sdk_sts::config::timeout::TimeoutConfig;
use aws_sdk_sts::config::{BehaviorVersion, IdentityCache, Region, StalledStreamProtectionConfig};
use aws_sdk_sts::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_sts::operation::assume_role::AssumeRoleError;
use pincer_spec::resource;

use super::cache::Cache;
use super::{Base, DEFAULT_REGION, fits_header, why_unanswered};
use crate::DeliveryError;
use crate::error::Kind;
use crate::service::error_code;
use crate::transport::{Transport, parse_destination, public_part};

/// What CloudTrail shows after the role's name.
const SESSION_NAME: &str = "pincer";
const ADDRESS_MEND: &str =
    "check `region` and `role.destination`, and that the agent may reach the token service";

pub(super) struct Role {
    arn: String,
    external_id: Option<String>,
    /// `None` lets the SDK choose AWS's for the region.
    endpoint: Option<String>,
    region: Option<String>,
    transport: Transport,
    held: Cache,
}

impl Role {
    pub fn new(
        role: &resource::Role,
        region: &str,
        transport: &Transport,
    ) -> Result<Self, DeliveryError> {
        let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        let endpoint = given(role.destination.expose()).map(|text| parse_destination(&text));
        Ok(Self {
            arn: role.arn.clone(),
            external_id: given(&role.external_id),
            transport: match endpoint {
                Some(_) => transport.clone(),
                None => transport.with_default_tls(),
            },
            endpoint: endpoint.transpose()?.as_ref().map(public_part),
            region: given(region),
            held: Cache::default(),
        })
    }

    pub async fn assume(&self, base: &Base) -> Result<Credentials, DeliveryError> {
        self.held.get(self.ask(base)).await
    }

    async fn ask(&self, base: &Base) -> Result<Credentials, DeliveryError> {
        let region = self.region.clone().or(base.region().await);
        let mut config = aws_sdk_sts::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(self.transport.clone())
            .region(Region::new(region.unwrap_or(DEFAULT_REGION.into())))
            .credentials_provider(base.credentials().await?)
            .identity_cache(IdentityCache::no_cache())
            .retry_config(RetryConfig::disabled())
            // The transport has its own.
            .timeout_config(TimeoutConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        config.set_endpoint_url(self.endpoint.clone());
        let request = (aws_sdk_sts::Client::from_conf(config.build()).assume_role())
            .role_arn(&self.arn)
            .role_session_name(SESSION_NAME)
            .set_external_id(self.external_id.clone());
        let output = request.send().await.map_err(|error| self.explain(&error))?;
        let usable = output.credentials.and_then(|given| {
            let end = SystemTime::try_from(given.expiration).ok()?;
            let (access, token) = (given.access_key_id, given.session_token);
            (!access.is_empty() && fits_header(&access) && fits_header(&token)).then(|| {
                Credentials::new(
                    access,
                    given.secret_access_key,
                    Some(token),
                    Some(end),
                    "role",
                )
            })
        });
        usable.ok_or_else(|| {
            self.failure(
                Kind::Server,
                "the token service gave no usable credentials",
                ADDRESS_MEND,
            )
        })
    }

    fn explain(&self, error: &SdkError<AssumeRoleError>) -> DeliveryError {
        let Some(status) = error.raw_response().map(|reply| reply.status().as_u16()) else {
            return match why_unanswered(error) {
                Some(known) => self.failure(known.kind, known.cause(), ADDRESS_MEND),
                None => self.failure(Kind::Config, "the request cannot be made", ADDRESS_MEND),
            };
        };
        let code = error_code(error.code().unwrap_or_default());
        let answer = DeliveryError::from_status("the token service", status, code);
        let (kind, mend) = match status {
            400 | 401 | 403 => (
                Kind::Credentials,
                "check the keys, `role.externalId`, and that the role's trust policy allows sts:AssumeRole",
            ),
            _ => (answer.kind, ADDRESS_MEND),
        };
        self.failure(kind, answer.cause(), mend)
    }

    fn failure(&self, kind: Kind, why: &str, mend: &'static str) -> DeliveryError {
        DeliveryError::new(
            kind,
            format!("cannot assume the role {} ({why})", self.arn),
            mend,
        )
    }
}
