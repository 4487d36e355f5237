//! Tests through the public interface, and what they share.

mod aws;
mod basic;
mod body;
pub(crate) mod certificates;
mod format;
mod kafka;
mod local;
mod memory;
mod mock;
mod probes;
mod s3_faults;
mod s3_server;
mod syslog;
mod tls;
mod transport;

use std::io;
use std::sync::Arc;

use pincer_spec::{Compression, Format, Record, S3Store, Source, Store};
use pincer_testbed::s3::{ACCESS_KEY, BUCKET, SECRET_KEY};

use crate::{AddressPolicy, Body, Bucket, Connector, DeliveryError, Object, Put, Records};

const KEY: &str = "shop/web-1/2025-01-06T14:17:15+09:00_2025-01-06T14:17:17+09:00.log";
const HASH: &str = "0123456789abcdef0123456789abcdef";
const OTHER_HASH: &str = "ffffffffffffffffffffffffffffffff";

struct Lines(Vec<Vec<u8>>);

impl Records for Lines {
    fn for_each(&self, visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        self.0.iter().try_for_each(|message| visit(plain(message)))
    }
}

fn plain(message: &[u8]) -> Record<'_> {
    Record {
        prefix: b"",
        message,
        time: 0,
        is_stderr: false,
    }
}

fn prepare(records: impl Records, compression: Compression) -> Body {
    let rendering = crate::Rendering {
        compression,
        ..Default::default()
    };
    Body::prepare(vec![Arc::new(records)], rendering, usize::MAX).unwrap()
}

/// A body of one line.
fn small(line: &str) -> Body {
    prepare(Lines(vec![line.into()]), Compression::None)
}

/// Numbered lines of 1 KiB each, LF included.
fn numbered(count: usize) -> Lines {
    Lines(
        (0..count)
            .map(|number| format!("{number:07} ").repeat(128).into_bytes()[..1023].to_vec())
            .collect(),
    )
}

/// A body that is too large to be kept in memory.
fn large() -> Body {
    let body = prepare(numbered(5 << 10), Compression::None);
    assert!(body.in_memory().is_none());
    body
}

fn bytes_of(body: &Body) -> Vec<u8> {
    let mut bytes = Vec::new();
    body.write_to(&mut bytes).unwrap();
    bytes
}

fn object(body: &Body) -> Object<'_> {
    Object {
        key: KEY,
        hash: HASH,
        body,
        may_have_arrived: false,
    }
}

fn retried(object: Object<'_>) -> Object<'_> {
    Object {
        may_have_arrived: true,
        ..object
    }
}

fn s3_store(endpoint: &str) -> S3Store {
    S3Store {
        endpoint: Some(endpoint.to_owned()),
        bucket: BUCKET.to_owned(),
        access_key: Some(ACCESS_KEY.into()),
        secret_key: Some(SECRET_KEY.into()),
        ..S3Store::default()
    }
}

fn basic_store(endpoint: &str) -> Store {
    Store::Basic {
        endpoint: endpoint.into(),
        secret_ref: None,
        tls: Default::default(),
    }
}

/// An administrator's bucket.
fn open(store: &Store) -> Arc<dyn Bucket> {
    Connector::new(AddressPolicy::default())
        .bucket(store, true)
        .unwrap()
}

/// Puts an object that the server refuses unread, whose answer can be lost at any one attempt.
async fn put_until_answered(bucket: &dyn Bucket, body: &Body) -> Result<Put, DeliveryError> {
    for _ in 0..4 {
        match bucket.put(object(body)).await {
            Err(error) if error.kind() == "interrupted" => {}
            result => return result,
        }
    }
    bucket.put(object(body)).await
}

/// Checks a failure's kind, whether it may have arrived, and some of its words.
#[track_caller]
fn assert_fails(
    result: Result<Put, DeliveryError>,
    kind: &str,
    may_have_arrived: bool,
    words: &str,
) -> String {
    let error = result.unwrap_err();
    let text = error.to_string();
    assert_eq!(
        (error.kind(), error.may_have_arrived()),
        (kind, may_have_arrived),
        "{text}"
    );
    assert!(text.contains(words), "{text}");
    for secret in [ACCESS_KEY, SECRET_KEY] {
        assert!(!format!("{error:?}").contains(secret), "{error:?}");
    }
    text
}
