//! Access tokens, from a service account's key or from the metadata server.

use std::env;
use std::time::{Duration, Instant};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use chrono::Utc;
use http::{HeaderMap, HeaderValue, Method};
use pincer_spec::resource;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use url::Url;

use crate::DeliveryError;
use crate::error::Kind;
use crate::service::{beneath, call, credential, error_code};
use crate::single_flight::SingleFlight;
use crate::transport::{Reply, Transport, parse_destination};

const SCOPE: &str = "https://www.googleapis.com/auth/logging.write";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const METADATA_HOST: &str = "metadata.google.internal";
/// The longest that Google allows an assertion or, by default, a token.
const LIFE_SECONDS: u64 = 3600;
const REPLY_BYTES: usize = 16 << 10;

pub(super) struct Identity {
    transport: Transport,
    issuer: Issuer,
    /// With the time to replace it. Locked during the request, so that there is only one.
    token: SingleFlight<Option<(HeaderValue, Instant)>>,
    cluster: OnceCell<Cluster>,
}

enum Issuer {
    Key(ServiceAccount),
    Metadata(Url),
}

struct ServiceAccount {
    email: String,
    key_id: String,
    key: RsaKeyPair,
    /// The tenant's text, and so no more trusted than a destination.
    token_url: Url,
}

/// What the metadata server says of a GKE cluster.
#[derive(Default)]
pub(super) struct Cluster {
    pub name: Option<String>,
    pub location: Option<String>,
}

impl Identity {
    pub fn new(
        config: &resource::CloudLogging,
        transport: Transport,
    ) -> Result<Self, DeliveryError> {
        let issuer = match config.service_account_key.expose() {
            "" if transport.is_admin => Issuer::Metadata(metadata_url()?),
            "" => {
                let cause = "the rule has no key, and the agent's own cloud credentials serve only administrators' sinks";
                return Err(DeliveryError::new(
                    Kind::Config,
                    cause,
                    "give `serviceAccountKey`",
                ));
            }
            key => Issuer::Key(ServiceAccount::parse(key).map_err(|flaw| {
                let mend = "give the whole text of a service account's JSON key file";
                DeliveryError::new(Kind::Config, format!("`serviceAccountKey` {flaw}"), mend)
            })?),
        };
        Ok(Self {
            transport: transport.with_reply_limit(REPLY_BYTES),
            issuer,
            token: SingleFlight::default(),
            cluster: OnceCell::new(),
        })
    }

    /// An `Authorization` header's value.
    pub async fn token(&self) -> Result<HeaderValue, DeliveryError> {
        let mut held = self.token.lock().await?;
        if let Some((token, _)) = held
            .as_ref()
            .filter(|(_, renewal)| Instant::now() < *renewal)
        {
            return Ok(token.clone());
        }
        let fetched = self.fetch_token().await;
        let fetched = held.share(fetched)?;
        Ok(held.insert(fetched).0.clone())
    }

    async fn fetch_token(&self) -> Result<(HeaderValue, Instant), DeliveryError> {
        let asked = Instant::now();
        let (server, reply, mend) = match &self.issuer {
            Issuer::Key(account) => (
                &account.token_url,
                account.exchange(&self.transport).await?,
                "check that `serviceAccountKey` is still active, and the node's clock",
            ),
            Issuer::Metadata(url) => (
                url,
                self.ask_metadata(url, &["service-accounts", "default", "token"])
                    .await?,
                "bind the agent's service account to a Google identity, or give `serviceAccountKey`",
            ),
        };
        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let token = answer["access_token"]
            .as_str()
            .filter(|_| reply.status.is_success());
        let Some(token) = token.and_then(|token| credential(format!("Bearer {token}"))) else {
            let (server, status) = (server.origin().ascii_serialization(), reply.status.as_u16());
            let code = error_code(answer["error"].as_str().unwrap_or_default());
            let error = DeliveryError::from_status(
                &server,
                status,
                format!("{code} when asked for a token").trim_start(),
            );
            return Err(match status {
                429 | 500.. => error,
                _ => error.diagnosed(Kind::Credentials, mend),
            }
            .arrived_if(false));
        };
        let life = Duration::from_secs(
            answer["expires_in"]
                .as_u64()
                .unwrap_or(LIFE_SECONDS)
                .min(LIFE_SECONDS),
        );
        Ok((token, asked + life * 3 / 4))
    }

    pub async fn forget_token(&self) {
        if let Ok(mut held) = self.token.lock().await {
            *held = None;
        }
    }

    /// A rule with a key never asks, so that it can tell a tenant nothing of the node.
    pub async fn cluster(&self) -> Result<&Cluster, DeliveryError> {
        let find = || async {
            Ok(match &self.issuer {
                Issuer::Key(_) => Cluster::default(),
                Issuer::Metadata(url) => Cluster {
                    name: self.attribute(url, "cluster-name").await?,
                    location: self.attribute(url, "cluster-location").await?,
                },
            })
        };
        self.cluster.get_or_try_init(find).await
    }

    async fn attribute(&self, url: &Url, name: &str) -> Result<Option<String>, DeliveryError> {
        let reply = self.ask_metadata(url, &["attributes", name]).await?;
        match reply.status.as_u16() {
            200 => Ok(Some(
                String::from_utf8_lossy(reply.body.trim_ascii()).into_owned(),
            )),
            status @ (429 | 500..) => {
                Err(DeliveryError::from_status("the metadata server", status, "").arrived_if(false))
            }
            _ => Ok(None),
        }
    }

    async fn ask_metadata(&self, url: &Url, path: &[&str]) -> Result<Reply, DeliveryError> {
        let mut headers = HeaderMap::new();
        headers.insert("metadata-flavor", HeaderValue::from_static("Google"));
        let reply = self
            .transport
            .send(Method::GET, beneath(url, path), headers, String::new())
            .await;
        reply.map_err(|error| {
            let mend =
                "without `serviceAccountKey`, the agent must reach Google Cloud's metadata server";
            error.diagnosed(Kind::Credentials, mend).arrived_if(false)
        })
    }
}

/// Google's own libraries take the same variable.
fn metadata_url() -> Result<Url, DeliveryError> {
    let host = env::var("GCE_METADATA_HOST")
        .ok()
        .filter(|host| !host.is_empty());
    let url = format!(
        "http://{}/computeMetadata/v1/instance",
        host.as_deref().unwrap_or(METADATA_HOST)
    );
    Url::parse(&url).map_err(|_| {
        DeliveryError::new(
            Kind::Config,
            "GCE_METADATA_HOST is not a host",
            "write it as HOST or HOST:PORT",
        )
    })
}

impl ServiceAccount {
    /// The error never repeats the key.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let file: Value = serde_json::from_str(text).map_err(|_| "is not JSON")?;
        // Other types name files to read and programs to run.
        if file["type"] != "service_account" {
            return Err("does not have the type `service_account`");
        }
        let pem = file["private_key"].as_str().ok_or("has no `private_key`")?;
        let key = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).ok();
        Ok(Self {
            email: file["client_email"]
                .as_str()
                .ok_or("has no `client_email`")?
                .into(),
            key_id: file["private_key_id"].as_str().unwrap_or_default().into(),
            key: key
                .and_then(|key| RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok())
                .ok_or("has a `private_key` that is not an RSA key in PKCS #8")?,
            token_url: parse_destination(file["token_uri"].as_str().unwrap_or(TOKEN_URL))
                .map_err(|_| "has a `token_uri` that is not an HTTP address")?,
        })
    }

    /// Trades a signed assertion for a token, as RFC 7523 describes.
    async fn exchange(&self, transport: &Transport) -> Result<Reply, DeliveryError> {
        let now = Utc::now().timestamp();
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": self.key_id });
        let claims = json!({
            "iss": self.email,
            "scope": SCOPE,
            "aud": self.token_url.as_str(),
            "iat": now,
            "exp": now.saturating_add_unsigned(LIFE_SECONDS),
        });
        let signed = [header, claims]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let mut signature = vec![0; self.key.public_modulus_len()];
        (self.key.sign(
            &RSA_PKCS1_SHA256,
            &SystemRandom::new(),
            signed.as_bytes(),
            &mut signature,
        ))
        .map_err(|_| {
            DeliveryError::new(
                Kind::Config,
                "cannot sign with `serviceAccountKey`",
                "create a new key",
            )
        })?;
        let form = format!(
            "grant_type=urn%3Aietf%3Aparams%3Aoauth%3Agrant-type%3Ajwt-bearer&assertion={signed}.{}",
            BASE64_URL_SAFE_NO_PAD.encode(signature)
        );
        let content = Some((
            "application/x-www-form-urlencoded",
            form.into_bytes().into(),
        ));
        let reply = call(
            transport,
            Method::POST,
            self.token_url.clone(),
            None,
            content,
        )
        .await;
        reply.map_err(|error| {
            let kind = error.kind;
            error
                .diagnosed(kind, "check the key's `token_uri`, and the network to it")
                .arrived_if(false)
        })
    }
}
