//! Gets a module's bytes from its object, a registry or a URL, and checks them against its digest.

mod cache;
mod credentials;
mod reference;
mod registry;
#[cfg(test)]
mod tests;
mod web;

use std::io::Read;
use std::time::Duration;

use pincer_agent::Refusal;
use pincer_export::Connector;
use pincer_spec::Secret;
use pincer_spec::resource::SecretRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use url::Url;

pub(crate) use self::cache::Cache;
pub use self::credentials::Credentials;
use self::registry::Repository;
use self::web::{Call, Web};

/// For all the requests of one transfer together, so that no server holds a tenant's builds for ever.
const TRANSFER_TIME: Duration = Duration::from_secs(300);

/// A `LobsterModule` without its inline bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ModuleSource {
    pub name: String,
    /// Of the uncompressed component, in lower-case hex.
    pub sha256: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub image: String,
    #[serde(skip_serializing_if = "Secret::is_empty")]
    pub url: Secret,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pull_secret: Option<SecretRef>,
}

impl ModuleSource {
    /// From a `LobsterModule`'s JSON, which it does not validate.
    pub fn from_object(object: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().trim().to_owned();
        let spec = &object["spec"];
        let pull_secret = Some(text(&spec["pullSecret"]["name"])).filter(|name| !name.is_empty());
        Self {
            name: text(&object["metadata"]["name"]),
            sha256: text(&spec["sha256"])
                .trim_start_matches("sha256:")
                .to_ascii_lowercase(),
            image: text(&spec["image"]),
            url: text(&spec["url"]).into(),
            pull_secret: pull_secret.map(|name| SecretRef { name }),
        }
    }

    pub fn is_inline(&self) -> bool {
        self.image.is_empty() && self.url.is_empty()
    }
}

/// It holds no credentials, and of a URL only the origin.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {mend}")]
pub struct FetchError {
    pub cause: String,
    pub mend: String,
    /// Whether the same module may be fetched later.
    pub is_transient: bool,
}

impl FetchError {
    pub(crate) fn lasting(cause: impl Into<String>, mend: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            mend: mend.into(),
            is_transient: false,
        }
    }

    pub(crate) fn transient(cause: impl Into<String>, mend: impl Into<String>) -> Self {
        Self {
            is_transient: true,
            ..Self::lasting(cause, mend)
        }
    }

    fn too_large(max_bytes: usize) -> Self {
        Self::lasting(
            format!("it is larger than the limit of {max_bytes} bytes"),
            "build it with `pincer module build`, which strips it, or have the agent's memory limit or --max-module raised",
        )
    }
}

impl From<FetchError> for Refusal {
    fn from(error: FetchError) -> Self {
        Self {
            is_transient: error.is_transient,
            ..Self::new(error.cause, error.mend)
        }
    }
}

/// SHA-256, in lower-case hex.
pub fn digest(component: &[u8]) -> String {
    hex::encode(Sha256::digest(component))
}

pub(crate) fn is_digest(text: &str) -> bool {
    text.len() == 64 && (text.bytes()).all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The verified component in an inline module's content.
pub fn unpack(gzip: &[u8], sha256: &str, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let mut component = Vec::new();
    let mut unpacker = flate2::read::MultiGzDecoder::new(gzip).take(max_bytes as u64 + 1);
    let length = unpacker.read_to_end(&mut component).map_err(|error| {
        FetchError::lasting(
            format!("it cannot be unpacked: {error}"),
            "upload it with `pincer module push`",
        )
    })?;
    if length > max_bytes {
        return Err(FetchError::too_large(max_bytes));
    }
    verify(component, sha256)
}

/// The digest that was found is not told, as it would let a tenant guess at what a URL holds.
fn verify(component: Vec<u8>, sha256: &str) -> Result<Vec<u8>, FetchError> {
    if digest(&component) == sha256 {
        return Ok(component);
    }
    Err(FetchError::lasting(
        "its content does not have the digest in spec.sha256",
        "give what `sha256sum` prints for the uncompressed component, or use `pincer module push`",
    ))
}

#[derive(Clone, Debug)]
pub struct Fetcher {
    web: Web,
    max_bytes: usize,
}

impl Fetcher {
    /// Unless `is_admin`, the connector's address policy binds every request, redirects included.
    pub fn new(connector: &Connector, is_admin: bool, max_bytes: usize) -> Self {
        Self {
            web: Web(connector.web_client(is_admin)),
            max_bytes,
        }
    }

    /// The verified component of a module that is not inline.
    pub async fn download(
        &self,
        source: &ModuleSource,
        credentials: &Credentials,
    ) -> Result<Vec<u8>, FetchError> {
        let component = if source.image.is_empty() {
            in_time(self.get(source.url.expose())).await?
        } else {
            let repository = Repository::new(&self.web, &source.image, credentials)?;
            in_time(repository.pull(&source.sha256, self.max_bytes)).await?
        };
        // What a tag or a URL holds may still be put right.
        verify(component, &source.sha256).map_err(|error| FetchError {
            is_transient: true,
            ..error
        })
    }

    /// Stores a Wasm OCI artifact, and returns a reference to it by its manifest's digest.
    pub async fn push(
        &self,
        image: &str,
        component: &[u8],
        credentials: &Credentials,
    ) -> Result<String, FetchError> {
        in_time(Repository::new(&self.web, image, credentials)?.push(component)).await
    }

    async fn get(&self, url: &str) -> Result<Vec<u8>, FetchError> {
        let parsed = if url.contains("://") {
            Url::parse(url)
        } else {
            Url::parse(&format!("http://{url}"))
        };
        let mut url = parsed.map_err(|error| {
            let cause = format!("spec.url is not a URL ({error})");
            FetchError::lasting(cause, "write it as https://HOST/PATH")
        })?;
        let authorization = Credentials::take_from(&mut url).basic();
        let call = Call {
            authorization,
            ..Call::get(url)
        };
        let reply = self.web.send(&call).await?;
        web::read(web::success(reply, "check spec.url")?, self.max_bytes).await
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, FetchError>>) -> Result<T, FetchError> {
    let outcome = tokio::time::timeout(TRANSFER_TIME, work).await;
    outcome.unwrap_or_else(|_| {
        let cause = format!("the transfer took more than {TRANSFER_TIME:?}");
        Err(FetchError::transient(cause, web::NETWORK_MEND))
    })
}
