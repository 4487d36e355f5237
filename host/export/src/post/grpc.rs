//! One unary gRPC call as an HTTP/2 request and its reply.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue};
use prost::Message;

use super::Answer;
use crate::DeliveryError;
use crate::error::Kind;
use crate::service::Payload;
use crate::transport::Reply;

/// Whether the message is compressed, and its length.
const PREFIX_BYTES: usize = 5;

/// The fields of `google.rpc.Status` and `google.rpc.RetryInfo` that lead to the delay.
#[derive(Message)]
pub(super) struct Status {
    #[prost(message, repeated, tag = "3")]
    pub details: Vec<Any>,
}

#[derive(Message)]
pub(super) struct Any {
    #[prost(string, tag = "1")]
    pub type_url: String,
    #[prost(bytes, tag = "2")]
    pub value: Vec<u8>,
}

#[derive(Message)]
pub(super) struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    pub delay: Option<Delay>,
}

#[derive(Message)]
pub(super) struct Delay {
    #[prost(uint64, tag = "1")]
    pub seconds: u64,
    #[prost(uint32, tag = "2")]
    pub nanos: u32,
}

pub(super) fn frame(body: &mut Payload, headers: &mut HeaderMap, encoding: Option<HeaderValue>) {
    let mut prefix = [u8::from(encoding.is_some()); PREFIX_BYTES];
    prefix[1..].copy_from_slice(&(body.len() as u32).to_be_bytes());
    body.prepend(&prefix);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(TE, HeaderValue::from_static("trailers"));
    if let Some(encoding) = encoding {
        headers.insert("grpc-encoding", encoding);
    }
}

/// Also gives the delay that the server asks for. `read` takes the message of a success.
pub(super) fn judge(
    server: &str,
    reply: &Reply,
    read: fn(&[u8]) -> Answer,
) -> (Answer, Option<Duration>) {
    let code = (reply.headers.get("grpc-status")).and_then(|code| code.to_str().ok()?.parse().ok());
    let delay = retry_delay(&reply.headers);
    let error = |kind, name: &str, mend| {
        DeliveryError::new(
            kind,
            format!("{server} answered with the gRPC status {name}"),
            mend,
        )
    };
    const SEE_LOG: &str = "check the server's own log";
    const BUSY: &str = "the server is busy or down; check it if this goes on";
    const LOGIN: &str = "check the credentials in `headers`";
    let answer = match code {
        Some(0) => read(&message(reply)),
        Some(2) => Answer::Rejected(error(Kind::Server, "UNKNOWN", SEE_LOG)),
        Some(3) => Answer::Rejected(error(Kind::Rejected, "INVALID_ARGUMENT", SEE_LOG)),
        Some(13) => Answer::Rejected(error(Kind::Server, "INTERNAL", SEE_LOG)),
        Some(8) if delay.is_none() => {
            let mend = "raise the server's limit on a message's size";
            Answer::Rejected(error(Kind::Rejected, "RESOURCE_EXHAUSTED", mend).too_large_if(true))
        }
        Some(8) => Answer::Failed(error(Kind::Throttled, "RESOURCE_EXHAUSTED", BUSY)),
        Some(14) => Answer::Failed(error(Kind::Throttled, "UNAVAILABLE", BUSY)),
        Some(7) => Answer::Failed(error(Kind::Credentials, "PERMISSION_DENIED", LOGIN)),
        Some(16) => Answer::Failed(error(Kind::Credentials, "UNAUTHENTICATED", LOGIN)),
        Some(12) => {
            let mend = "give the server a pipeline for logs, and check `compression`";
            Answer::Failed(error(Kind::Rejected, "UNIMPLEMENTED", mend))
        }
        Some::<u8>(other) => Answer::Failed(error(Kind::Server, &other.to_string(), SEE_LOG)),
        None => Answer::Failed(DeliveryError::new(
            Kind::Interrupted,
            format!("{server} gave no gRPC status"),
            "check that `destination` is the gRPC port, or set `protocol: http`",
        )),
    };
    (answer, delay)
}

/// A server may compress its reply as the request was.
fn message(reply: &Reply) -> Vec<u8> {
    use std::io::Read;

    const MOST_BYTES: u64 = 64 << 10;
    let Some((prefix, packed)) = reply.body.split_first_chunk::<PREFIX_BYTES>() else {
        return Vec::new();
    };
    let encoding = reply
        .headers
        .get("grpc-encoding")
        .filter(|_| prefix[0] == 1);
    let reader: Box<dyn Read> = match encoding.map(HeaderValue::as_bytes) {
        Some(b"gzip") => Box::new(flate2::read::GzDecoder::new(packed)),
        Some(b"zstd") => match zstd::Decoder::new(packed) {
            Ok(mut decoder) => {
                let _ = decoder.window_log_max(23);
                Box::new(decoder)
            }
            Err(_) => return Vec::new(),
        },
        _ => Box::new(packed),
    };
    let mut message = Vec::new();
    // The status is the answer, and what can be read of the message only adds to it.
    let _ = reader.take(MOST_BYTES).read_to_end(&mut message);
    message
}

fn retry_delay(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-status-details-bin")?.to_str().ok()?;
    let bytes = BASE64_STANDARD_NO_PAD
        .decode(text.trim_end_matches('='))
        .ok()?;
    let details = Status::decode(&*bytes).ok()?.details;
    let info = (details.iter()).find(|any| any.type_url.ends_with("google.rpc.RetryInfo"))?;
    let Delay { seconds, nanos } = RetryInfo::decode(&*info.value)
        .ok()?
        .delay
        .unwrap_or_default();
    Some(Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanos.into())))
}
