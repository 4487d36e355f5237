//! The agent's own AWS identity and region, looked up when a rule first needs them.

use std::sync::Arc;
use std::time::Duration;

use aws_config::{BehaviorVersion, SdkConfig};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::cache::Cache;
use crate::DeliveryError;
use crate::error::{Kind, causes, quote};

const PATIENCE: Duration = Duration::from_secs(15);
const SECRET_VARIABLES: [&str; 3] = [
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN",
];

#[derive(Clone, Default)]
pub(crate) struct Ambient {
    config: Arc<OnceCell<SdkConfig>>,
    held: Arc<Cache>,
}

impl Ambient {
    async fn config(&self) -> &SdkConfig {
        let load = || Box::pin(aws_config::load_defaults(BehaviorVersion::latest()));
        self.config.get_or_init(load).await
    }

    pub(super) async fn region(&self) -> Option<String> {
        self.config().await.region().map(ToString::to_string)
    }

    pub(super) async fn credentials(&self) -> Result<Credentials, DeliveryError> {
        let load = async {
            let provider = self.config().await.credentials_provider();
            let provider = provider.ok_or_else(CredentialsError::not_loaded_no_source)?;
            let loaded = timeout(PATIENCE, provider.provide_credentials()).await;
            loaded.map_err(|_| CredentialsError::provider_timed_out(PATIENCE))?
        };
        self.held
            .get(async { load.await.map_err(|error| explain(&error)) })
            .await
    }
}

fn explain(error: &CredentialsError) -> DeliveryError {
    let texts: Vec<_> = causes(error).map(ToString::to_string).collect();
    // The SDK keeps only the text of this error.
    let why = if texts.iter().any(|text| text.contains("cargo feature")) {
        "the profile uses `credential_process`, SSO or a login session, which are not supported"
            .into()
    } else if matches!(error, CredentialsError::CredentialsNotLoaded(_)) {
        "there are none in the environment or a profile, and no web identity, container or instance role answers".into()
    } else if texts.iter().any(|text| text.contains("auth token")) {
        // The SDK's words may repeat it.
        "the container's authorization token cannot be read or used".into()
    } else {
        let secrets = SECRET_VARIABLES.map(|name| std::env::var(name).unwrap_or_default());
        // The outer ones say only that loading failed.
        quote(&texts[texts.len().saturating_sub(2)..].join(": "), &secrets)
    };
    DeliveryError::new(
        Kind::Credentials,
        format!(
            "the rule has no keys, and the agent could not get AWS credentials of its own ({why})"
        ),
        "give `accessKey` and `secretKey`, or give the agent a role",
    )
}
