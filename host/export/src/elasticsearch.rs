//! `elasticsearch`: one `create` per line through `_bulk`, under an id that every retry repeats.

mod client;
mod document;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use http::Method;
use parking_lot::Mutex;
use pincer_spec::resource;
use serde::Deserialize;
use serde_json::Value;

use self::client::{Call, Client};
use self::document::Shape;
use crate::DeliveryError;
use crate::aws::Ambient;
use crate::error::{Kind, quote};
use crate::registry::Registry;
use crate::service::{
    Bisecting, JsonBatch, Limits, LineSize, Outcome, Payload, Response, Service, checked_name,
    error_code, summarize,
};
use crate::stream::{Envelope, Part, Stream};
use crate::transport::{Reply, Transport};

/// Enough for a line's result, as `RESULTS` selects it.
const RESULT_BYTES: usize = 160;
const REPLY_BYTES: usize = 16 << 10;
/// Leaves out the reasons, which repeat documents.
const RESULTS: &str = "items.*.status,items.*.error.type,items.*.error.caused_by.type,error.type";
const RESULTS_WITH_REASONS: &str =
    "items.*.status,items.*.error.reason,items.*.error.caused_by.reason";
const MOST_REMEMBERED_STREAMS: usize = 1024;

/// The server uses this type both for faults of a document and for those of an index.
const AMBIGUOUS_TYPE: &str = "illegal_argument_exception";
const SHARDS_MEND: &str = "delete old indices, or raise cluster.max_shards_per_node";
/// How the reasons start that are about the index, each with its mend.
const INDEX_FAULTS: [(&str, &str); 4] = [
    (
        "pipeline with id",
        "create the index's ingest pipeline, or correct `pipeline`",
    ),
    ("no write index", "give the alias a write index"),
    (
        "Limit of total fields",
        "raise the index's index.mapping.total_fields.limit",
    ),
    ("Validation Failed", SHARDS_MEND),
];

struct Elasticsearch {
    client: Client,
    shape: Shape,
    /// Empty for none.
    pipeline: String,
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
    caused_by: Option<Box<Cause>>,
}

pub(crate) fn connect(
    config: &resource::Elasticsearch,
    transport: Transport,
    registry: &Registry,
    ambient: &Ambient,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let connection = resource::Elasticsearch {
        index: String::new(),
        ..config.clone()
    };
    let transport = transport.with_tls(&config.tls(), registry)?;
    let settings = (connection, transport.is_admin);
    let open = || {
        let client = Client::new(config, transport, ambient)?;
        Ok::<_, DeliveryError>(Bisecting::new(Elasticsearch {
            shape: Shape {
                is_ecs: config.schema == "ecs",
                // A serverless time-series collection refuses them.
                has_ids: config.document_ids.unwrap_or(!client.is_serverless()),
            },
            client,
            pipeline: config.pipeline.clone(),
            data_streams: config.data_stream.then(Mutex::default),
        }))
    };
    Ok(registry.try_get(settings, open)?)
}

impl Service for Elasticsearch {
    const MOST_LINES: usize = 5_000;

    async fn request(&self, parts: &[Part<'_>], limits: Limits) -> Result<Response, DeliveryError> {
        let indexes = self.usable_indexes(parts, limits).await?;
        let (body, sizes) = encode(self.shape, parts, &indexes, limits);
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

        // Elasticsearch 8 wraps its field limit in a `document_parsing_exception`.
        let is_ambiguous = |Item { create }: &Item| {
            let Cause { r#type, caused_by } = &create.error;
            create.status == 400
                && (r#type == AMBIGUOUS_TYPE
                    || caused_by
                        .as_ref()
                        .is_some_and(|inner| inner.r#type == AMBIGUOUS_TYPE))
        };
        let (mut faults, mut outage) = (HashMap::new(), None);
        let mut results = Vec::new();
        let mut rest = &items[..];
        for (part, index) in parts.iter().zip(indexes) {
            let (own, later) = rest.split_at(part.lines.len().min(rest.len()));
            rest = later;
            // Each line is asked about, since only some may exceed the index's fields.
            let doubted = part
                .lines
                .iter()
                .zip(own)
                .filter(|(_, item)| is_ambiguous(item));
            let lines = &Vec::from_iter(doubted.map(|(line, _)| *line));
            if !lines.is_empty() && !faults.contains_key(index) && outage.is_none() {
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
        let mut reply = self.call(Method::GET, &[]).await;
        for _ in 1..self.client.host_count() {
            if reply.is_err() {
                reply = self.call(Method::GET, &[]).await;
            }
        }
        let reply = reply?;
        let answer: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        match (reply.status.as_u16(), answer["version"]["number"].as_str()) {
            (200, Some(version)) => Ok(format!(
                "version {} answers; the right to write is not tried",
                quote(version, &[])
            )),
            (200, None) => Err(self.unexpected_reply("without its version")),
            // A collection has no page that gives its version.
            (404, _) if self.client.is_serverless() => {
                Ok("the collection answers; the right to write is not tried".into())
            }
            // Keys that may only write are common.
            (403, _)
                if self.client.has_login() && answer["error"]["type"] == "security_exception" =>
            {
                Ok("the cluster knows the credentials; the right to write is not tried".into())
            }
            _ => Err(self.explain_reply(&reply)),
        }
    }
}

impl Elasticsearch {
    async fn call(&self, method: Method, path: &[&str]) -> Result<Reply, DeliveryError> {
        let call = Call {
            method,
            path,
            query: &[],
            body: None,
            reply_bytes: REPLY_BYTES,
        };
        self.client.send(call).await
    }

    async fn bulk(
        &self,
        filter: &str,
        body: Payload,
        lines: usize,
    ) -> Result<Reply, DeliveryError> {
        let mut query = vec![("filter_path", filter), ("pipeline", &self.pipeline)];
        query.retain(|(_, value)| !value.is_empty());
        let call = Call {
            method: Method::POST,
            path: &["_bulk"],
            query: &query,
            body: Some(body),
            reply_bytes: REPLY_BYTES + lines * RESULT_BYTES,
        };
        self.client.send(call).await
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
        let reply = self.call(Method::PUT, &["_data_stream", name]).await?;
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

    /// Sends refused documents again to hear the reasons. `None` if only the documents are at fault.
    async fn find_index_fault(
        &self,
        index: &str,
        part: Part<'_>,
        limits: Limits,
    ) -> Result<Option<DeliveryError>, DeliveryError> {
        let (documents, sizes) = encode(self.shape, &[part], &[index], limits);
        // A reason takes the room of several results.
        let reply = self
            .bulk(RESULTS_WITH_REASONS, documents, 4 * sizes.len())
            .await?;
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
        let error = explain(&self.server(), 400, AMBIGUOUS_TYPE);
        Ok(Some(error.diagnosed(Kind::Rejected, mend)))
    }

    fn outcome(&self, created: &Created) -> Outcome {
        let code = error_code(&created.error.r#type);
        match created.status {
            200..300 => Outcome::Accepted,
            // Only an earlier attempt can have taken the id.
            409 if self.shape.has_ids => Outcome::Accepted,
            400 if diagnose(code).is_none() => Outcome::Refused(
                "rejected",
                format!("{} refused the document with 400 {code}", self.server()),
            ),
            status => Outcome::Deferred(explain(&self.server(), status, code)),
        }
    }

    fn explain_reply(&self, reply: &Reply) -> DeliveryError {
        explain_reply(&self.server(), reply)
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
        self.client.server()
    }
}

/// Takes the parts that have an index.
fn encode(
    shape: Shape,
    parts: &[Part<'_>],
    indexes: &[&str],
    limits: Limits,
) -> (Payload, Vec<LineSize>) {
    let mut batch = JsonBatch::new("", "", limits);
    for (part, index) in parts.iter().zip(indexes) {
        let wrapper = shape.wrapper(index, part.envelope);
        if !batch.push(*part, &wrapper, |body, line, text| {
            shape.write_line(body, line, text)
        }) {
            break;
        }
    }
    batch.finish("")
}

fn explain_reply(server: &str, reply: &Reply) -> DeliveryError {
    explain(server, reply.status.as_u16(), &error_type(reply))
}

fn explain(server: &str, status: u16, code: &str) -> DeliveryError {
    let error = DeliveryError::from_status(server, status, code);
    match (status, diagnose(code)) {
        (413, _) => error.diagnosed(
            Kind::Rejected,
            "raise http.max_content_length, or the proxy's limit",
        ),
        (_, Some((kind, mend))) => error.diagnosed(kind, mend),
        _ => error,
    }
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
            "check the credentials, and grant create_doc and auto_configure on the index",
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
