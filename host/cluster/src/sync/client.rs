//! Asks an operator, Pincer's or Lobster's, for its sinks and modules.

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::StatusCode;
use http::header::{ETAG, IF_NONE_MATCH};
use reqwest::{Client, RequestBuilder, Response};
use serde_json::value::RawValue;
use url::Url;

use crate::split::Splitter;
use crate::text::root_cause;

const MAX_SNAPSHOT_BYTES: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error("--sync-url is not an HTTP or HTTPS URL; write it as https://HOST:PORT")]
    Url,
    #[error("cannot use {}: {cause}; check the file and its permissions", path.display())]
    File { path: PathBuf, cause: String },
    #[error("cannot reach the operator: {0}; check --sync-url, --sync-ca and the network")]
    Network(String),
    #[error(
        "the operator answered {0}; give --sync-token-file a token that may list sinks and modules in all of its namespaces"
    )]
    Denied(StatusCode),
    #[error("the operator answered {0}; check --sync-url and the operator's log")]
    Status(StatusCode),
    #[error(
        "the operator's answer cannot be used: {0}; check that --sync-url leads to an operator"
    )]
    Reply(String),
}

impl From<reqwest::Error> for SyncError {
    fn from(error: reqwest::Error) -> Self {
        Self::Network(root_cause(&error.without_url()))
    }
}

pub(crate) struct Snapshot {
    pub etag: Option<String>,
    /// As they were sent, so that one bad item harms no other.
    pub sinks: Vec<Box<RawValue>>,
}

pub struct SyncClient {
    http: Client,
    /// Ends in `/sync`.
    url: Url,
    token_file: Option<PathBuf>,
}

impl SyncClient {
    /// `url` is the operator's, with or without `/sync`. The token is read for each request.
    pub fn new(
        url: &str,
        token_file: Option<PathBuf>,
        ca_file: Option<&Path>,
    ) -> Result<Self, SyncError> {
        let mut url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or(SyncError::Url)?;
        let base = url.path().trim_end_matches('/');
        let path = format!("{}/sync", base.strip_suffix("/sync").unwrap_or(base));
        url.set_path(&path);

        let mut builder = Client::builder()
            .user_agent(concat!("pincer/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .read_timeout(Duration::from_secs(30))
            .timeout(Duration::from_secs(300));
        if let Some(path) = ca_file {
            let pem = std::fs::read(path).map_err(|error| unusable(path, error))?;
            let tls = pincer_export::config_trusting(&String::from_utf8_lossy(&pem));
            builder = builder.tls_backend_preconfigured(
                tls.ok_or_else(|| unusable(path, "it holds no PEM certificate"))?,
            );
        } else if url.scheme() == "http" {
            // Plain HTTP must work where the system has no roots.
            builder = builder.tls_certs_only([]);
        }
        if matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            builder = builder.no_proxy();
        }
        Ok(Self {
            http: builder.build()?,
            url,
            token_file,
        })
    }

    /// `None` if nothing has changed since `etag`.
    pub(crate) async fn poll(&self, etag: Option<&str>) -> Result<Option<Snapshot>, SyncError> {
        let Some(reply) = self.open(etag).await? else {
            return Ok(None);
        };
        let (mut sinks, mut bytes) = (Vec::new(), 0);
        let etag = read_items(reply, |item| {
            bytes += item.len();
            if bytes <= MAX_SNAPSHOT_BYTES {
                sinks.extend(serde_json::from_slice::<Box<RawValue>>(item).ok());
            }
        })
        .await?;
        if bytes > MAX_SNAPSHOT_BYTES {
            return Err(too_large(MAX_SNAPSHOT_BYTES));
        }
        Ok(Some(Snapshot { etag, sinks }))
    }

    /// As [`poll`](Self::poll), holding one sink at a time. Returns whether there was a list, and
    /// updates `etag` after a whole one.
    pub(crate) async fn poll_each(
        &self,
        etag: &mut Option<String>,
        take: impl FnMut(&[u8]),
    ) -> Result<bool, SyncError> {
        let Some(reply) = self.open(etag.as_deref()).await? else {
            return Ok(false);
        };
        // After half a list, what was taken matches neither tag.
        *etag = None;
        *etag = read_items(reply, take).await?;
        Ok(true)
    }

    /// An inline module, still compressed and not yet verified.
    pub async fn module(
        &self,
        namespace: &str,
        sha256: &str,
        max_bytes: usize,
    ) -> Result<Vec<u8>, SyncError> {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.extend(["modules", namespace, sha256]);
        }
        let mut reply = success(self.get(url).await?.send().await?)?;
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await? {
            if body.len() + chunk.len() > max_bytes {
                return Err(too_large(max_bytes));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    async fn open(&self, etag: Option<&str>) -> Result<Option<Response>, SyncError> {
        let mut request = self.get(self.url.clone()).await?;
        if let Some(etag) = etag {
            request = request.header(IF_NONE_MATCH, etag);
        }
        let reply = request.send().await?;
        if reply.status() == StatusCode::NOT_MODIFIED && etag.is_some() {
            return Ok(None);
        }
        success(reply).map(Some)
    }

    async fn get(&self, url: Url) -> Result<RequestBuilder, SyncError> {
        let request = self.http.get(url);
        let Some(path) = &self.token_file else {
            return Ok(request);
        };
        let token = tokio::fs::read_to_string(path).await;
        Ok(request.bearer_auth(token.map_err(|error| unusable(path, error))?.trim()))
    }
}

/// Returns the reply's tag. Only a 204 or a whole array is a list: a proxy's page must not pass
/// for "no sinks".
async fn read_items(
    mut reply: Response,
    mut take: impl FnMut(&[u8]),
) -> Result<Option<String>, SyncError> {
    let etag = reply.headers().get(ETAG).and_then(|tag| tag.to_str().ok());
    let etag = etag.map(str::to_owned);
    if reply.status() == StatusCode::NO_CONTENT {
        return Ok(etag);
    }
    let mut splitter = Splitter::array();
    let malformed = |error: crate::split::SplitError| SyncError::Reply(error.to_string());
    while let Some(chunk) = reply.chunk().await? {
        splitter.push(&chunk, &mut take).map_err(malformed)?;
    }
    if splitter.finish().map_err(malformed)?.trim_ascii() != b"[]" {
        return Err(SyncError::Reply("it is not a JSON array".into()));
    }
    Ok(etag)
}

fn success(reply: Response) -> Result<Response, SyncError> {
    match reply.status() {
        StatusCode::OK | StatusCode::NO_CONTENT => Ok(reply),
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            Err(SyncError::Denied(status))
        }
        status => Err(SyncError::Status(status)),
    }
}

fn unusable(path: &Path, cause: impl ToString) -> SyncError {
    SyncError::File {
        path: path.to_owned(),
        cause: cause.to_string(),
    }
}

fn too_large(max_bytes: usize) -> SyncError {
    SyncError::Reply(format!("it is larger than {max_bytes} bytes"))
}
