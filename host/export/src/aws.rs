//! Whose credentials sign a request to AWS, and why one got no reply.

mod ambient;
mod cache;
mod role;
mod sdk_transport;
pub(crate) mod sign;

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use aws_credential_types::Credentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, future};
use parking_lot::Mutex;
use pincer_spec::resource::Aws;

pub(crate) use self::ambient::Ambient;
use self::role::Role;
use crate::DeliveryError;
use crate::error::{Kind, causes};
use crate::transport::Transport;

pub(crate) const DEFAULT_REGION: &str = "us-east-1";

/// Its clones share the role's credentials.
#[derive(Clone)]
pub(crate) struct Identity {
    base: Base,
    role: Option<Arc<Role>>,
    /// What it has last signed with.
    used: Arc<Mutex<Option<Credentials>>>,
}

/// Who signs, or who assumes the role.
#[derive(Clone)]
enum Base {
    Keys(Credentials),
    Ambient(Ambient),
}

impl Identity {
    /// `transport` has the rule's certificates. They are used for a token service that it names.
    pub fn new(
        login: &Aws,
        transport: &Transport,
        ambient: &Ambient,
    ) -> Result<Self, DeliveryError> {
        let refuse = |cause: &str, mend| Err(DeliveryError::new(Kind::Config, cause, mend));
        let [access, secret, token] = [&login.access_key, &login.secret_key, &login.session_token]
            .map(|field| Some(field.expose().to_owned()).filter(|text| !text.is_empty()));
        // These go into headers, and the SDK panics on one that cannot.
        for (field, text) in [("accessKey", &access), ("sessionToken", &token)] {
            if !text.as_deref().is_none_or(fits_header) {
                let cause =
                    format!("`{field}` holds a space, a line break or a character outside ASCII");
                return refuse(&cause, "remove it");
            }
        }
        let base = match (access, secret) {
            (Some(access), Some(secret)) => {
                Base::Keys(Credentials::new(access, secret, token, None, "rule"))
            }
            (None, None) if transport.is_admin => Base::Ambient(ambient.clone()),
            (None, None) => {
                return refuse(
                    "the rule has no keys, and the agent's own cloud credentials serve only administrators' sinks",
                    "give `accessKey` and `secretKey`",
                );
            }
            _ => {
                return refuse(
                    "the rule has only one of `accessKey` and `secretKey`",
                    "give both",
                );
            }
        };
        let role = (login.role.as_ref()).map(|role| Role::new(role, &login.region, transport));
        Ok(Self {
            base,
            role: role.transpose()?.map(Arc::new),
            used: Arc::default(),
        })
    }

    pub async fn credentials(&self) -> Result<Credentials, DeliveryError> {
        let credentials = match &self.role {
            Some(role) => role.assume(&self.base).await?,
            None => self.base.credentials().await?,
        };
        Ok(self.used.lock().insert(credentials).clone())
    }

    /// The agent's own region, if the rule uses the agent's identity.
    pub async fn ambient_region(&self) -> Option<String> {
        self.base.region().await
    }

    /// What an error must not repeat.
    pub fn secrets(&self) -> Vec<String> {
        let own = match &self.base {
            Base::Keys(keys) => Some(keys),
            Base::Ambient(_) => None,
        };
        let used = self.used.lock();
        let secrets = own.into_iter().chain(&*used).flat_map(|keys| {
            let pair = [keys.access_key_id(), keys.secret_access_key()];
            pair.into_iter().chain(keys.session_token())
        });
        secrets.map(str::to_owned).collect()
    }
}

impl Base {
    async fn credentials(&self) -> Result<Credentials, DeliveryError> {
        match self {
            Self::Keys(keys) => Ok(keys.clone()),
            Self::Ambient(ambient) => ambient.credentials().await,
        }
    }

    async fn region(&self) -> Option<String> {
        match self {
            Self::Keys(_) => None,
            Self::Ambient(ambient) => ambient.region().await,
        }
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity").finish_non_exhaustive()
    }
}

impl ProvideCredentials for Identity {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(async {
            (self.credentials().await).map_err(CredentialsError::provider_error)
        })
    }
}

fn fits_header(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Why a request got no reply. `None` if the SDK could not make it from the rule's fields.
pub(crate) fn why_unanswered(error: &(dyn Error + 'static)) -> Option<DeliveryError> {
    causes(error).find_map(|cause| cause.downcast_ref().cloned())
}
