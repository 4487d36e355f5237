//! `http`: records in the rule's format, one a line or as a JSON array.

use pincer_spec::{Format, Record};

use super::{Answer, Api, Request};
use crate::DeliveryError;
use crate::format::json;
use crate::service::{JsonBatch, Limits, Wrapper, push_string};
use crate::stream::{Envelope, Part};
use crate::transport::Reply;

pub(super) struct Records {
    pub is_array: bool,
    pub max_lines: usize,
    pub max_bytes: usize,
}

impl Api for Records {
    fn path(&self) -> &'static str {
        "/"
    }

    fn encode(&self, parts: &[Part<'_>], mut limits: Limits) -> Result<Request, DeliveryError> {
        limits.lines = limits.lines.min(self.max_lines);
        limits.request_bytes = limits.request_bytes.min(self.max_bytes - "]".len());
        loop {
            let request = self.write(parts, limits);
            // Only a first line can go beyond the limit.
            let excess = request.body.len().saturating_sub(self.max_bytes);
            let text_bytes = request.sizes.first().map_or(0, |size| size.bytes());
            if excess == 0 || limits.text_bytes == 0 {
                return Ok(request);
            }
            let text_bytes = text_bytes.min(limits.text_bytes);
            limits.text_bytes = text_bytes.saturating_sub(excess).max(text_bytes / 8);
        }
    }

    fn judge(&self, reply: &Reply, error: DeliveryError) -> Answer {
        match reply.status.as_u16() {
            200..300 => Answer::Stored,
            400 | 422 => Answer::Rejected(error),
            _ => Answer::Failed(error),
        }
    }
}

impl Records {
    fn write(&self, parts: &[Part<'_>], limits: Limits) -> Request {
        let format = parts[0].envelope.format.unwrap_or(Format::Json);
        let is_json = matches!(format, Format::Json | Format::Entry);
        let ([opening, separator, ending, closing], content_type) = match (self.is_array, is_json) {
            (true, _) => (["[", ",", "", "]"], "application/json"),
            (false, true) => (["", "", "\n", ""], "application/x-ndjson"),
            (false, false) => (["", "", "\n", ""], "text/plain; charset=utf-8"),
        };
        let mut batch = JsonBatch::new(opening, separator, limits);
        for part in parts {
            let Envelope { source, node, .. } = part.envelope;
            let mut wrapper = Wrapper::default();
            let mut part = *part;
            if format == Format::Json {
                // So the source's members are held once, and not for each line.
                (wrapper.tail, part.envelope.format) = (json::tail(source, node), None);
            }
            wrapper.tail.extend_from_slice(ending.as_bytes());
            let is_whole = batch.push(part, &wrapper, |body, line, text| match format {
                Format::Json => {
                    let record = Record {
                        message: text.as_bytes(),
                        ..line.record
                    };
                    // Writing to a vector cannot fail.
                    let _ = json::write_start(body, source.source_type, record);
                }
                _ if self.is_array && !is_json => push_string(body, text),
                _ => body.extend_from_slice(text.as_bytes()),
            });
            if !is_whole {
                break;
            }
        }
        Request::new(content_type, batch.finish(closing))
    }
}
