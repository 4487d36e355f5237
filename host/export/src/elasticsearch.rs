//! `elasticsearch`: one `create` per line through `_bulk`, under an id that every retry repeats.

mod document;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use http::{HeaderValue, Method};
use parking_lot::Mutex;
use pincer_spec::resource;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::DeliveryError;
use crate::error::{Kind, quote};
use crate::registry::Registry;
use crate::service::{
    Bisecting, JsonBatch, Limits, LineSize, Outcome, Payload, Response, Service, basic_login,
    beneath, call, checked_name, credential, error_code, summarize,
};
use crate::stream::{Envelope, Part, Stream};
use crate::transport::{Reply, Transport, parse_destination};

/// Enough for a line's result, as `RESULTS` selects it.
const RESULT_BYTES: usize = 128;
const REPLY_BYTES: usize = 16 << 10;
/// Leaves out the reasons, which repeat documents.
const RESULTS: &str = "items.*.status,items.*.error.type,error.type";
const RESULTS_WITH_REASONS: &str = "items.*.status,items.*.error.reason";
const MOST_REMEMBERED_STREAMS: usize = 1024;

/// The server uses this type both for faults of a document and for those of an index.
const AMBIGUOUS_TYPE: &str = "illegal_argument_exception";
const SHARDS_MEND: &str = "delete old indices, or raise cluster.max_shards_per_node";
/// How the reasons start that are about the index, each with its mend.
const INDEX_FAULTS: [(&str, &str); 4] = [
    ("pipeline with id", "create the index's ingest pipeline"),
    ("no write index", "give the alias a write index"),
    (
        "Limit of total fields",
        "raise the index's index.mapping.total_fields.limit",
    ),
    ("Validation Failed", SHARDS_MEND),
];

struct Elasticsearch {
    transport: Transport,
    base: Url,
    authorization: Option<HeaderValue>,
    /// The names that need no more checking, if the rule writes to data streams.
    data_streams: Option<Mutex<HashSet<String>>>,
}

#[derive(Deserialize)]
struct Results {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    create: Created,
}

#[derive(Deserialize)]
struct Created {
    status: u16,
    #[serde(default)]
    error: Cause,
}

#[derive(Default, Deserialize)]
struct Failure {
    error: Cause,
}

#[derive(Default, Deserialize)]
struct Cause {
    #[serde(default)]
    r#type: String,
}

pub(crate) fn connect(
    config: &resource::Elasticsearch,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::Elasticsearch {
        index: String::new(),
        ..config.clone()
    };
    let transport = transport.trusting(
        &config.ca_certificate,
        config.insecure_skip_verify,
        registry,
    )?;
    let settings = (connection, transport.is_admin);
    Ok(registry.try_get(settings, || open(config, transport).map(Bisecting::new))?)
}

fn open(
    config: &resource::Elasticsearch,
    transport: Transport,
) -> Result<Elasticsearch, DeliveryError> {
    let authorization = if !config.api_key.is_empty() {
        Some(format!("ApiKey {}", config.api_key.expose()))
    } else {
        basic_login(&config.user, &config.password)
    };
    let unfit = || {
        DeliveryError::new(
            Kind::Config,
            "`apiKey` holds a control character",
            "remove it",
        )
    };
    Ok(Elasticsearch {
        transport,
        base: parse_destination(config.destination.expose())?,
        authorization: authorization
            .map(|text| credential(text).ok_or_else(unfit))
            .transpose()?,
        data_streams: config.data_stream.then(Mutex::default),
    })
}

impl Service for Elasticsearch {
    const MOST_LINES: usize = 5_000;

    async fn request(&self, parts: &[Part<'_>], limits: Limits) -> Result<Response, DeliveryError> {
        let indexes = self.usable_indexes(parts, limits).await?;
        let (body, sizes) = encode(parts, &indexes, limits);
        let size = body.len();
        let reply = self.bulk(RESULTS, body, sizes.len()).await?;
        match reply.status.as_u16() {
            200 => {}
            status @ (400 | 413) => {
                return Ok(Response::Rejected {
                    error: self.explain_reply(&reply),
                    lines: sizes.len(),
                    excess_size: (status == 413).then_some(size),
                });
            }
            _ => return Err(self.explain_reply(&reply)),
        }
        let items = (serde_json::from_slice(&reply.body).ok())
            .map(|results: Results| results.items)
            .filter(|items| items.len() == sizes.len())
            .ok_or_else(|| self.unexpected_reply("without a result for each document"))?;

        drop(reply);

        let is_ambiguous =
            |item: &Item| item.create.status == 400 && item.create.error.r#type == AMBIGUOUS_TYPE;
        let (mut faults, mut outage) = (HashMap::new(), None);
        let mut results = Vec::new();
        let mut rest = &items[..];
        for (part, index) in parts.iter().zip(indexes) {
            let (own, later) = rest.split_at(part.lines.len().min(rest.len()));
            rest = later;
            // Each part is asked about, since only one's labels may exceed the index's fields.
            if let Some(position) = own.iter().position(is_ambiguous)
                && !faults.contains_key(index)
                && outage.is_none()
            {
                let lines = &part.lines[position..=position];
                match self
                    .find_index_fault(index, Part { lines, ..*part }, limits)
                    .await
                {
                    Ok(fault) => faults.extend(fault.map(|fault| (index, fault))),
                    Err(error) => outage = Some(error),
                }
            }
            results.push((own, faults.get(index).or(outage.as_ref()).cloned()));
        }
        let outcomes = results.iter().flat_map(|(items, fault)| {
            items.iter().map(move |item| match fault {
                Some(error) if is_ambiguous(item) => Outcome::Deferred(error.clone()),
                _ => self.outcome(&item.create),
            })
        });
        Ok(Response::Accepted(summarize(
            sizes.into_iter().zip(outcomes),
        )))
    }

    async fn probe(&self, envelope: Envelope<'_>) -> Result<String, DeliveryError> {
        index(envelope)?;
        let reply = self.call(Method::GET, self.base.clone()).await?;
        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        match (reply.status.as_u16(), answer["version"]["number"].as_str()) {
            (200, Some(version)) => Ok(format!(
                "version {} answers; the right to write is not tried",
                quote(version, &[])
            )),
            (200, None) => Err(self.unexpected_reply("without its version")),
            // Keys that may only write are common.
            (403, _)
                if self.authorization.is_some()
                    && answer["error"]["type"] == "security_exception" =>
            {
                Ok("the cluster knows the credentials; the right to write is not tried".into())
            }
            _ => Err(self.explain_reply(&reply)),
        }
    }
}

impl Elasticsearch {
    async fn call(&self, method: Method, url: Url) -> Result<Reply, DeliveryError> {
        call(
            &self.transport,
            method,
            url,
            self.authorization.clone(),
            None,
        )
        .await
    }

    async fn bulk(
        &self,
        filter: &str,
        body: Payload,
        lines: usize,
    ) -> Result<Reply, DeliveryError> {
        let mut url = beneath(&self.base, &["_bulk"]);
        url.query_pairs_mut().append_pair("filter_path", filter);
        let transport =
            (self.transport.clone()).with_reply_limit(REPLY_BYTES + lines * RESULT_BYTES);
        let content = Some(("application/x-ndjson", body));
        call(
            &transport,
            Method::POST,
            url,
            self.authorization.clone(),
            content,
        )
        .await
    }

    /// The index of each of the first parts, up to one that cannot be sent.
    async fn usable_indexes<'a>(
        &self,
        parts: &[Part<'a>],
        limits: Limits,
    ) -> Result<Vec<&'a str>, DeliveryError> {
        let (mut indexes, mut lines) = (Vec::new(), 0);
        for part in parts {
            let usable = async {
                let index = index(part.envelope)?;
                self.ensure_data_stream(index).await.map(|()| index)
            };
            match usable.await {
                Ok(index) => indexes.push(index),
                Err(error) if indexes.is_empty() => return Err(error),
                Err(_) => break,
            }
            lines += part.lines.len();
            if lines >= limits.lines {
                break;
            }
        }
        Ok(indexes)
    }

    /// Without this, a name that no template covers would quietly become a plain index.
    async fn ensure_data_stream(&self, name: &str) -> Result<(), DeliveryError> {
        let Some(known) = self
            .data_streams
            .as_ref()
            .filter(|known| !known.lock().contains(name))
        else {
            return Ok(());
        };
        let reply = self
            .call(Method::PUT, beneath(&self.base, &["_data_stream", name]))
            .await?;
        match (reply.status.as_u16(), &*error_type(&reply)) {
            // Credentials that may only write leave the matter to the cluster.
            (200 | 403, _) | (400, "resource_already_exists_exception") => {}
            (400, AMBIGUOUS_TYPE) | (_, "illegal_state_exception") => {
                return Err(DeliveryError::new(
                    Kind::NotFound,
                    format!(
                        "{} cannot make {} a data stream",
                        self.server(),
                        quote(name, &[])
                    ),
                    "add an index template with `data_stream` for the name, which no index or alias may have",
                ));
            }
            _ => return Err(self.explain_reply(&reply)),
        }
        let mut known = known.lock();
        if known.len() >= MOST_REMEMBERED_STREAMS {
            known.clear();
        }
        known.insert(name.to_owned());
        Ok(())
    }

    /// Sends a refused document again to hear the reason. `None` if the document is at fault.
    async fn find_index_fault(
        &self,
        index: &str,
        line: Part<'_>,
        limits: Limits,
    ) -> Result<Option<DeliveryError>, DeliveryError> {
        let (document, _) = encode(&[line], &[index], limits);
        let reply = self.bulk(RESULTS_WITH_REASONS, document, 1).await?;
        // Not parsed, because a reason that repeats a long line is not read to its end. Repeated
        // text cannot be taken for a field, since its quotes are escaped.
        let has = |text: &str| memchr::memmem::find(&reply.body, text.as_bytes()).is_some();
        let mend = match INDEX_FAULTS
            .iter()
            .find(|(start, _)| has(&format!(r#""reason":"{start}"#)))
        {
            Some((_, mend)) => mend,
            None if reply.status == 200 && has(r#""status":400"#) => return Ok(None),
            None => "the index was changing, so this should pass",
        };
        let error = self.explain(400, AMBIGUOUS_TYPE);
        Ok(Some(error.diagnosed(Kind::Rejected, mend)))
    }

    fn outcome(&self, created: &Created) -> Outcome {
        let code = error_code(&created.error.r#type);
        match created.status {
            // Only an earlier attempt can have taken the id.
            200..300 | 409 => Outcome::Accepted,
            400 if diagnose(code).is_none() => Outcome::Refused(
                "rejected",
                format!("{} refused the document with 400 {code}", self.server()),
            ),
            status => Outcome::Deferred(self.explain(status, code)),
        }
    }

    fn explain_reply(&self, reply: &Reply) -> DeliveryError {
        self.explain(reply.status.as_u16(), &error_type(reply))
    }

    fn explain(&self, status: u16, code: &str) -> DeliveryError {
        let error = DeliveryError::from_status(&self.server(), status, code);
        match (status, diagnose(code)) {
            (413, _) => error.diagnosed(
                Kind::Rejected,
                "raise http.max_content_length, or the proxy's limit",
            ),
            (_, Some((kind, mend))) => error.diagnosed(kind, mend),
            _ => error,
        }
    }

    fn unexpected_reply(&self, how: &str) -> DeliveryError {
        DeliveryError::new(
            Kind::Server,
            format!("{} answered 200 {how}", self.server()),
            "check that `destination` is the cluster's API, and that no proxy drops a request's query",
        )
        .arrived_if(true)
    }

    fn server(&self) -> String {
        self.base.origin().ascii_serialization()
    }
}

/// Takes the parts that have an index.
fn encode(parts: &[Part<'_>], indexes: &[&str], limits: Limits) -> (Payload, Vec<LineSize>) {
    let mut batch = JsonBatch::new("", "", limits);
    for (part, index) in parts.iter().zip(indexes) {
        let wrapper = document::wrapper(index, part.envelope);
        if !batch.push(*part, &wrapper, document::write_line) {
            break;
        }
    }
    batch.finish("")
}

/// Faults that someone can mend, whatever their status. No document is dropped for them.
fn diagnose(code: &str) -> Option<(Kind, &'static str)> {
    Some(match code {
        "cluster_block_exception" => (
            Kind::Rejected,
            "free disk space in the cluster, or lift the index's write block",
        ),
        "index_closed_exception" => (Kind::Rejected, "open the index"),
        "index_not_found_exception" => (
            Kind::NotFound,
            "create the index, or allow it in action.auto_create_index",
        ),
        "invalid_index_name_exception" => (Kind::Config, "correct `index`"),
        "validation_exception" => (Kind::Rejected, SHARDS_MEND),
        "security_exception" => (
            Kind::Credentials,
            "check the credentials, and grant create_doc and create_index on the index",
        ),
        _ => return None,
    })
}

fn error_type(reply: &Reply) -> String {
    let failure: Failure = serde_json::from_slice(&reply.body).unwrap_or_default();
    error_code(&failure.error.r#type).to_owned()
}

fn index(envelope: Envelope<'_>) -> Result<&str, DeliveryError> {
    let is_allowed = |name: &str| {
        let is_banned =
            |c: char| c.is_uppercase() || c.is_control() || r#" \/*?"<>|,#:"#.contains(c);
        name.len() <= 255
            && !matches!(name, "." | "..")
            && !name.starts_with(['-', '_', '+'])
            && !name.contains(is_banned)
    };
    let mend = r#"use up to 255 bytes in lower case, without a space or \/*?"<>|,#: and not starting with -, _ or +"#;
    checked_name(envelope, 0, "index", is_allowed, mend)
}
