//! The part of the OCI distribution protocol that moves one component.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use reqwest::Response;
use serde_json::{Value, json};
use url::Url;

use super::credentials::authorization;
use super::reference::Reference;
use super::web::{self, Call, Web};
use super::{Credentials, FetchError, digest};

const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
const CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";
const LAYER_TYPE: &str = "application/wasm";
const MAX_TOKEN_BYTES: usize = 64 << 10;

pub(super) struct Repository<'a> {
    web: &'a Web,
    reference: Reference,
    credentials: &'a Credentials,
    /// What answered the registry's last challenge.
    authorization: Option<HeaderValue>,
    actions: &'static str,
}

impl<'a> Repository<'a> {
    pub fn new(web: &'a Web, image: &str, login: &'a Credentials) -> Result<Self, FetchError> {
        Ok(Self {
            web,
            reference: Reference::parse(image)?,
            credentials: login,
            authorization: None,
            actions: "pull",
        })
    }

    /// The component is a layer as it is, so its digest names its blob. No manifest is read, and
    /// a tag that has moved does no harm.
    pub async fn pull(mut self, sha256: &str, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
        let call = Call::get(self.url(&["blobs", &format!("sha256:{sha256}")]));
        let missing = "check that the repository holds a layer with the digest in spec.sha256; `pincer module push` stores one";
        web::read(self.send(call, missing).await?, max_bytes).await
    }

    pub async fn push(mut self, component: &[u8]) -> Result<String, FetchError> {
        self.actions = "pull,push";
        let layer = self.upload(LAYER_TYPE, component).await?;
        let config = json!({
            "architecture": "wasm",
            "os": "wasip2",
            "layerDigests": [layer["digest"]],
            "component": {},
        })
        .to_string();
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST_TYPE,
            "config": self.upload(CONFIG_TYPE, config.as_bytes()).await?,
            "layers": [layer],
        })
        .to_string();
        let url = self.url(&["manifests", &self.reference.version]);
        let call = write(Method::PUT, url, MANIFEST_TYPE, manifest.as_bytes());
        self.send(call, "check the tag, and that it may be replaced")
            .await?;
        let Reference {
            registry,
            repository,
            ..
        } = &self.reference;
        let manifest = digest(manifest.as_bytes());
        Ok(format!("{registry}/{repository}@sha256:{manifest}"))
    }

    /// Returns the blob's descriptor.
    async fn upload(&mut self, media_type: &str, blob: &[u8]) -> Result<Value, FetchError> {
        const BYTES: &str = "application/octet-stream";
        const MEND: &str = "check that the repository exists, and that its name is in lower case";
        let digest = format!("sha256:{}", digest(blob));
        let start = write(
            Method::POST,
            self.url(&["blobs", "uploads", ""]),
            BYTES,
            &[],
        );
        let mut url = web::location(&self.send(start, MEND).await?).ok_or_else(|| {
            let cause = format!("{} named no place to upload to", self.reference.registry);
            FetchError::transient(cause, "check that it is an OCI registry")
        })?;
        url.query_pairs_mut().append_pair("digest", &digest);
        self.send(write(Method::PUT, url, BYTES, blob), MEND)
            .await?;
        Ok(json!({ "mediaType": media_type, "digest": digest, "size": blob.len() }))
    }

    fn url(&self, segments: &[&str]) -> Url {
        let mut url = self.reference.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }

    /// Answers one challenge, if the registry itself makes it.
    async fn send(&mut self, mut call: Call, mend: &str) -> Result<Response, FetchError> {
        let registry = self.reference.url.origin();
        let is_own = call.url.origin() == registry;
        call.authorization = self.authorization.clone().filter(|_| is_own);
        let mut reply = self.web.send(&call).await?;
        if reply.status() == StatusCode::UNAUTHORIZED && is_own && reply.url().origin() == registry
        {
            self.authorization = self.answer(reply.headers()).await?;
            call.authorization = self.authorization.clone();
            reply = self.web.send(&call).await?;
        }
        match reply.status() {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                web::success(reply, self.login_mend())
            }
            _ => web::success(reply, mend),
        }
    }

    async fn answer(&self, headers: &HeaderMap) -> Result<Option<HeaderValue>, FetchError> {
        let challenge = headers.get(WWW_AUTHENTICATE);
        let challenge = challenge.and_then(|value| value.to_str().ok());
        let parameters = match challenge.and_then(|challenge| challenge.split_once(' ')) {
            Some((scheme, parameters)) if scheme.eq_ignore_ascii_case("bearer") => parameters,
            _ => return Ok(self.credentials.basic()),
        };
        let unusable = |what: &str| {
            let cause = format!("{} {what}", self.reference.registry);
            FetchError::transient(cause, "check the registry's token service")
        };
        // A password is never sent with less protection than the registry itself has.
        let mut url = parameter(parameters, "realm")
            .and_then(|realm| Url::parse(realm).ok())
            .filter(|url| ["https", self.reference.url.scheme()].contains(&url.scheme()))
            .ok_or_else(|| unusable("names no HTTPS address for its tokens"))?;
        let scope = format!("repository:{}:{}", self.reference.repository, self.actions);
        url.query_pairs_mut()
            .extend_pairs(parameter(parameters, "service").map(|name| ("service", name)))
            .append_pair("scope", &scope);
        let call = Call {
            authorization: self.credentials.basic(),
            ..Call::get(url)
        };
        let reply = web::success(self.web.send(&call).await?, self.login_mend())?;
        let grant = web::read(reply, MAX_TOKEN_BYTES).await.unwrap_or_default();
        let grant: Value = serde_json::from_slice(&grant).unwrap_or_default();
        let token = grant["token"].as_str().or(grant["access_token"].as_str());
        let bearer = token.and_then(|token| authorization("Bearer", token));
        bearer.map(Some).ok_or_else(|| unusable("gave no token"))
    }

    fn login_mend(&self) -> &'static str {
        match (self.actions, self.credentials.basic()) {
            ("pull", None) => "name a Secret with a login for this registry in spec.pullSecret",
            (_, None) => "log in with `docker login`",
            (_, Some(_)) => "check the login, and its rights to the repository",
        }
    }
}

fn write(method: Method, url: Url, media_type: &'static str, body: &[u8]) -> Call {
    Call {
        method,
        headers: HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(media_type))]),
        body: Some(Bytes::copy_from_slice(body)),
        ..Call::get(url)
    }
}

/// A realm or a service holds no comma, so the others' commas do no harm.
fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = parameters
        .split(',')
        .filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches('"'))
}
