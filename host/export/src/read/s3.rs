//! Reading an `s3Bucket`: listings by page and objects by range, so that no reply is large.

use std::error::Error;
use std::io::{self, Read};
use std::iter;
use std::sync::Arc;
use std::time::Instant;

use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use bytes::{Buf, Bytes};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::Listed;
use crate::error::Kind;
use crate::name::check_key;
use crate::s3::S3Bucket;
use crate::{Backoff, DeliveryError};

/// Holds a range, or a page of 1,000 of the longest keys.
pub(super) const REPLY_BYTES: usize = 4 << 20;
const RANGE_BYTES: u64 = 2 << 20;
const ATTEMPTS: usize = 4;

#[derive(Clone)]
pub(super) struct Remote {
    pub bucket: Arc<S3Bucket>,
    pub runtime: Handle,
    pub deadline: Option<Instant>,
}

pub(super) struct Download {
    remote: Remote,
    key: String,
    bytes: u64,
    /// Where the range after `unread` starts.
    offset: u64,
    unread: Bytes,
    /// That range. `None` at the end.
    next: Option<JoinHandle<Result<Option<Bytes>, DeliveryError>>>,
}

impl Remote {
    pub fn list(
        &self,
        prefix: &str,
        is_deep: bool,
    ) -> impl Iterator<Item = Result<Listed, DeliveryError>> + use<> {
        let (remote, prefix) = (self.clone(), prefix.to_owned());
        // The first page has no token, and after the last there is no page.
        let mut next: Option<Option<String>> = Some(None);
        let pages = iter::from_fn(move || {
            let token = next.take()?;
            let page = remote
                .runtime
                .block_on(remote.persist(|| remote.page(&prefix, is_deep, token.clone())));
            Some(match page {
                Ok(page) => {
                    next = page
                        .is_truncated
                        .unwrap_or_default()
                        .then(|| page.next_continuation_token.clone());
                    entries(page, &prefix).map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        pages.flatten()
    }

    pub fn read(&self, key: &str, bytes: u64) -> Download {
        let mut download = Download {
            remote: self.clone(),
            key: key.to_owned(),
            bytes,
            offset: 0,
            unread: Bytes::new(),
            next: None,
        };
        download.request();
        download
    }

    async fn page(
        &self,
        prefix: &str,
        is_deep: bool,
        token: Option<String>,
    ) -> Result<ListObjectsV2Output, DeliveryError> {
        let (client, bucket) = self.bucket.access().await;
        let request = (client.list_objects_v2().bucket(bucket).prefix(prefix))
            .set_delimiter((!is_deep).then(|| "/".into()))
            .set_continuation_token(token.clone());
        let page = Box::pin(request.send())
            .await
            .map_err(|error| self.explain(&error))?;
        let leads_on =
            page.next_continuation_token.is_some() && page.next_continuation_token != token;
        // A reply that broke off may still parse, so it must say that it is the last.
        if page
            .is_truncated
            .is_none_or(|is_truncated| is_truncated && !leads_on)
        {
            let cause = "the store's listing neither ends nor leads to a further page";
            return Err(DeliveryError::new(
                Kind::Server,
                cause,
                "check that it supports ListObjectsV2",
            ));
        }
        Ok(page)
    }

    /// At least one byte, or `None` if the object is no longer there as it was listed.
    async fn range(&self, key: &str, start: u64, end: u64) -> Result<Option<Bytes>, DeliveryError> {
        let (client, bucket) = self.bucket.access().await;
        let request = client
            .get_object()
            .bucket(bucket)
            .key(key)
            .range(format!("bytes={start}-{}", end - 1));
        let mut object = match Box::pin(request.send()).await {
            Ok(object) => object,
            Err(error)
                if matches!(
                    error.code(),
                    Some("NoSuchKey" | "InvalidRange" | "InvalidObjectState")
                ) =>
            {
                return Ok(None);
            }
            Err(error) => return Err(self.explain(&error)),
        };
        if !object.content_range().map_or(start == 0, |range| {
            range.starts_with(&format!("bytes {start}-"))
        }) {
            let cause = "the store answered with another range than was asked for";
            return Err(DeliveryError::new(
                Kind::Rejected,
                cause,
                "check any proxy before it",
            ));
        }
        // The transport gives what came in time, in one piece. The rest is asked for again.
        match object.body.next().await {
            Some(Ok(bytes)) if !bytes.is_empty() => Ok(Some(bytes)),
            _ => Err(DeliveryError::new(
                Kind::Interrupted,
                "an object's download broke off",
                "check the network to the store",
            )),
        }
    }

    /// Tries a few times after a transient failure, but not beyond the deadline.
    async fn persist<T, F: Future<Output = Result<T, DeliveryError>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, DeliveryError> {
        let attempts = async {
            let mut backoff = Backoff::default();
            for _ in 1..ATTEMPTS {
                match attempt().await {
                    Err(error)
                        if matches!(
                            error.kind,
                            Kind::Connect | Kind::Interrupted | Kind::Throttled | Kind::Server
                        ) => {}
                    outcome => return outcome,
                }
                tokio::time::sleep(backoff.next_delay()).await;
            }
            attempt().await
        };
        let Some(deadline) = self.deadline else {
            return attempts.await;
        };
        let late = |_| {
            DeliveryError::new(
                Kind::Timeout,
                "the store did not answer in time",
                "try again",
            )
        };
        tokio::time::timeout_at(deadline.into(), attempts)
            .await
            .map_err(late)?
    }

    fn explain<E: Error + ProvideErrorMetadata + 'static>(
        &self,
        error: &SdkError<E>,
    ) -> DeliveryError {
        let explained = self.bucket.describe(error);
        match error.code() {
            Some("AccessDenied") => {
                explained.diagnosed(Kind::Credentials, "grant s3:ListBucket and s3:GetObject")
            }
            _ => explained,
        }
    }
}

fn entries(page: ListObjectsV2Output, prefix: &str) -> impl Iterator<Item = Listed> {
    let is_plain = move |key: &str| key.starts_with(prefix) && check_key(key).is_ok();
    let objects = page
        .contents
        .into_iter()
        .flatten()
        .filter_map(move |object| {
            let bytes = object.size?.try_into().ok()?;
            object
                .key
                .filter(|key| is_plain(key))
                .map(|key| Listed::Object { key, bytes })
        });
    let folders = page
        .common_prefixes
        .into_iter()
        .flatten()
        .filter_map(|common| common.prefix);
    objects.chain(
        folders
            .filter(move |folder| folder.strip_suffix('/').is_some_and(is_plain))
            .map(Listed::Folder),
    )
}

impl Download {
    fn request(&mut self) {
        let (remote, key, start) = (self.remote.clone(), self.key.clone(), self.offset);
        let end = self.bytes.min(start + RANGE_BYTES);
        let fetch = async move { remote.persist(|| remote.range(&key, start, end)).await };
        self.next = (start < end).then(|| self.remote.runtime.spawn(fetch));
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty()
            && let Some(next) = self.next.take()
        {
            let range = self
                .remote
                .runtime
                .block_on(next)?
                .map_err(io::Error::other)?;
            self.unread = range.ok_or_else(|| {
                io::Error::other("it was deleted, replaced or moved to cold storage")
            })?;
            self.offset += self.unread.len() as u64;
            self.request();
        }
        let length = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(next) = &self.next {
            next.abort();
        }
    }
}
