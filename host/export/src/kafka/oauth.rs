//! OAuth's client-credentials flow, and Lobster's two variants of it.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use pincer_spec::Secret;
use pincer_spec::resource::KafkaSasl;
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::DeliveryError;
use crate::error::{Kind, quote};
use crate::transport::{Transport, parse_destination};

/// For a reply that does not say.
const DEFAULT_LIFE_SECONDS: u64 = 3600;
const LONGEST_LIFE_SECONDS: u64 = 24 * 3600;
const ATHENZ_HEADER: HeaderName = HeaderName::from_static("athenz-principal-auth");

pub(super) struct TokenServer {
    transport: Transport,
    url: Url,
    headers: HeaderMap,
    form: String,
    secrets: Vec<String>,
}

impl TokenServer {
    pub fn new(sasl: &KafkaSasl, transport: Transport) -> Result<Self, DeliveryError> {
        let refuse = |cause| DeliveryError::new(Kind::Config, cause, "correct it");
        let url = parse_destination(sasl.token_url.expose().trim())
            .map_err(|_| refuse("`tokenUrl` is not an HTTP URL"))?;
        let secret = sasl.client_secret.expose();
        let encode = |text: &str| match sasl.o_auth_type.as_str() {
            "UnencodedCredential" => text.to_owned(),
            _ => form_urlencoded::byte_serialize(text.as_bytes()).collect(),
        };
        let login =
            BASE64_STANDARD.encode(format!("{}:{}", encode(&sasl.client_id), encode(secret)));
        let hidden = |text: &str| {
            let mut value = HeaderValue::from_str(text)
                .map_err(|_| refuse("`clientSecret` holds a control character"))?;
            value.set_sensitive(true);
            Ok::<_, DeliveryError>(value)
        };
        let mut headers = HeaderMap::from_iter([
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
            (ACCEPT, HeaderValue::from_static("application/json")),
            (AUTHORIZATION, hidden(&format!("Basic {login}"))?),
        ]);
        if sasl.o_auth_type == "AuthenzPrincipal" {
            headers.insert(ATHENZ_HEADER, hidden(secret)?);
        }
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        if !sasl.scopes.is_empty() {
            form.append_pair("scope", &sasl.scopes.join(" "));
        }
        let query = url.query().unwrap_or_default().to_owned();
        Ok(Self {
            transport,
            url,
            headers,
            form: form.finish(),
            secrets: vec![secret.to_owned(), encode(secret), login, query],
        })
    }

    /// A token and its life.
    pub async fn fetch(&self) -> Result<(Secret, Duration), DeliveryError> {
        let body = reqwest::Body::from(self.form.clone());
        let request =
            self.transport
                .send(Method::POST, self.url.clone(), self.headers.clone(), body);
        let reply = request.await.map_err(|error| {
            let kind = error.kind;
            error.diagnosed(kind, "check `tokenUrl`, and that the agent may reach it")
        })?;
        let server = format!(
            "the token server {}",
            self.url.origin().ascii_serialization()
        );
        if !reply.status.is_success() {
            let detail = quote(&String::from_utf8_lossy(&reply.body), &self.secrets);
            let error = DeliveryError::from_status(&server, reply.status.as_u16(), &detail)
                .arrived_if(false);
            return Err(match reply.status.as_u16() {
                400 | 401 | 403 => error.diagnosed(
                    Kind::Credentials,
                    "check `clientId`, `clientSecret`, `scopes` and `oAuthType`",
                ),
                300..408 => error.diagnosed(Kind::NotFound, "check `tokenUrl`"),
                _ => error,
            });
        }
        // The body is never quoted: whatever its shape, it may hold a token.
        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let Some(value) = answer["access_token"]
            .as_str()
            .filter(|token| !token.is_empty())
        else {
            let cause = format!("{server} answered without an `access_token` in JSON");
            return Err(DeliveryError::new(
                Kind::Credentials,
                cause,
                "check `tokenUrl`",
            ));
        };
        // Some servers send the number as a string.
        let life = &answer["expires_in"];
        let seconds = life
            .as_u64()
            .or_else(|| life.as_str()?.parse().ok())
            .filter(|&seconds| seconds > 0);
        let life = Duration::from_secs(
            seconds
                .unwrap_or(DEFAULT_LIFE_SECONDS)
                .min(LONGEST_LIFE_SECONDS),
        );
        Ok((value.into(), life))
    }
}
