//! `otlp`: protobuf, with one resource for each source.
//!
//! Resources and replies go through the published types. Records are written field by field, since
//! those types would allocate several times for each line.

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceResponse;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

use super::{Answer, Api, Request, attributes, is_web_page, stored_unless_web_page};
use crate::DeliveryError;
use crate::service::{Limits, LineSize, Texts};
use crate::stream::{Envelope, Part, Unnamed};
use crate::transport::Reply;

/// Below the 4 MiB that gRPC servers take by default.
const REQUEST_BYTES: usize = 4_000_000;

// Field numbers of `logs.proto` and `common.proto`.
const RESOURCE_LOGS: u32 = 1;
const SCOPE_LOGS: u32 = 2;
const LOG_RECORDS: u32 = 2;
const TIME: u32 = 1;
const OBSERVED_TIME: u32 = 11;
const BODY: u32 = 5;
const STRING_VALUE: u32 = 1;
const BYTES_VALUE: u32 = 7;

pub(super) struct Otlp {
    pub is_grpc: bool,
}

impl Api for Otlp {
    fn path(&self) -> &'static str {
        match self.is_grpc {
            true => "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
            false => "/v1/logs",
        }
    }

    fn encode(&self, parts: &[Part<'_>], limits: Limits) -> Result<Request, DeliveryError> {
        let most_bytes = (limits.request_bytes.min(limits.memory_bytes)).min(REQUEST_BYTES);
        let lines = parts.iter().flat_map(|part| part.lines);
        let expected: usize = lines.map(|line| line.record.message.len() + 64).sum();
        let mut body = Vec::with_capacity((expected + 1024 * parts.len()).min(most_bytes));
        let mut sizes = Vec::new();
        for part in parts {
            if !write_part(&mut body, &mut sizes, part, limits, most_bytes) {
                break;
            }
        }
        Ok(Request::new("application/x-protobuf", (body.into(), sizes)))
    }

    fn judge(&self, reply: &Reply, error: DeliveryError) -> Answer {
        match reply.status.as_u16() {
            200..300 => match stored_unless_web_page(reply, error) {
                Answer::Stored => read_response(&reply.body),
                other => other,
            },
            // The protocol forbids repeating either as it is.
            400 | 500 if !is_web_page(reply) => Answer::Rejected(error),
            _ => Answer::Failed(error),
        }
    }

    fn refuses_only_emptiness(&self, _: &Reply) -> bool {
        false
    }
}

/// The server's own message is left out, as it may repeat log text.
pub(super) fn read_response(message: &[u8]) -> Answer {
    let response = ExportLogsServiceResponse::decode(message).unwrap_or_default();
    match response
        .partial_success
        .map(|partial| partial.rejected_log_records)
    {
        Some(count @ 1..) => Answer::Partial(Unnamed {
            count: Some(count.cast_unsigned()),
            reason: "rejected",
            cause: "the OTLP receiver rejected them; its own log says why".into(),
        }),
        _ => Answer::Stored,
    }
}

/// Says whether all of the part's lines fit. The request's first line always does.
fn write_part(
    body: &mut Vec<u8>,
    sizes: &mut Vec<LineSize>,
    part: &Part<'_>,
    limits: Limits,
    most_bytes: usize,
) -> bool {
    let (start, lines_before) = (body.len(), sizes.len());
    let resource_logs = open(body, RESOURCE_LOGS);
    body.extend(resource(part.envelope).encode_to_vec());
    let scope_logs = open(body, SCOPE_LOGS);
    let attributes = [false, true].map(|is_stderr| {
        let (key, value) = attributes::of_line(part.envelope.source, is_stderr);
        let attributes = vec![attribute(key, value)];
        LogRecord {
            attributes,
            ..LogRecord::default()
        }
        .encode_to_vec()
    });
    let mut texts = Texts::new(part.envelope, limits, usize::MAX);
    let is_whole = part.lines.iter().all(|line| {
        let (end, record) = (body.len(), line.record);
        let text = texts.of(record);
        let value = match text.is_repaired {
            true => (BYTES_VALUE, record.message),
            false => (STRING_VALUE, text.text.as_bytes()),
        };
        write_record(
            body,
            record.time,
            value,
            &attributes[usize::from(record.is_stderr)],
        );
        let fits = sizes.is_empty() || (sizes.len() < limits.lines && body.len() <= most_bytes);
        match fits {
            true => sizes.push(text.size()),
            false => body.truncate(end),
        }
        fits
    });
    if sizes.len() == lines_before {
        body.truncate(start);
    } else {
        close(body, scope_logs);
        close(body, resource_logs);
    }
    is_whole
}

/// The line's time is also when it was observed, so that a retry sends the same record.
#[inline]
fn write_record(body: &mut Vec<u8>, time: i64, (kind, value): (u32, &[u8]), attributes: &[u8]) {
    let field_len = |len: usize| 1 + encoded_len_varint(len as u64) + len;
    let start = |body: &mut Vec<u8>, field, len: usize| {
        encode_key(field, WireType::LengthDelimited, body);
        encode_varint(len as u64, body);
    };
    let any_value = field_len(value.len());
    start(
        body,
        LOG_RECORDS,
        2 * 9 + field_len(any_value) + attributes.len(),
    );
    for field in [TIME, OBSERVED_TIME] {
        encode_key(field, WireType::SixtyFourBit, body);
        body.extend_from_slice(&time.max(0).to_le_bytes());
    }
    start(body, BODY, any_value);
    start(body, kind, value.len());
    body.extend_from_slice(value);
    body.extend_from_slice(attributes);
}

/// Starts a message whose length is not yet known, and says where its content begins.
fn open(body: &mut Vec<u8>, field: u32) -> usize {
    encode_key(field, WireType::LengthDelimited, body);
    body.extend_from_slice(&[0; 5]);
    body.len()
}

/// A varint may be longer than it needs to be, so the content never moves.
fn close(body: &mut [u8], content: usize) {
    let len = body.len() - content;
    for (nth, byte) in body[content - 5..content].iter_mut().enumerate() {
        *byte = ((len >> (7 * nth)) as u8 & 0x7f) | if nth < 4 { 0x80 } else { 0 };
    }
}

fn resource(envelope: Envelope<'_>) -> ResourceLogs {
    let all = attributes::of_source(envelope.source, envelope.node);
    let attributes = all
        .iter()
        .map(|(key, value)| attribute(key, value))
        .collect();
    ResourceLogs {
        resource: Some(Resource {
            attributes,
            ..Resource::default()
        }),
        ..ResourceLogs::default()
    }
}

fn attribute(key: &str, text: &str) -> KeyValue {
    let any = |value| AnyValue { value: Some(value) };
    let mut value = any(any_value::Value::StringValue(text.to_owned()));
    if key == attributes::IMAGE_TAGS {
        value = any(any_value::Value::ArrayValue(ArrayValue {
            values: vec![value],
        }));
    }
    KeyValue {
        key: key.to_owned(),
        value: Some(value),
        ..KeyValue::default()
    }
}
