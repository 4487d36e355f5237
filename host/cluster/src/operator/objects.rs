//! Reads and writes Pincer's objects in the API server.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use http::Method;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::{ApiResource, DynamicResourceScope, ObjectMeta};
use pincer_agent::Labels;
use pincer_export::Backoff;
use pincer_spec::resource::API_VERSION;
use pincer_spec::{PodMetadata, PodObject};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::crd::status::Status;
use crate::text::root_cause;

const TIMEOUT: Duration = Duration::from_secs(20);
/// Tries of a write that other writers keep overtaking.
pub(crate) const MOST_TRIES: usize = 8;
/// Spreads out writers that have just collided.
pub(crate) const AFTER_CONFLICT: Backoff =
    Backoff::new(Duration::from_millis(10), Duration::from_secs(1));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    Module,
    Sink,
    Destination,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Module, Self::Sink, Self::Destination];

    pub fn name(self) -> &'static str {
        match self {
            Self::Module => "LobsterModule",
            Self::Sink => "LobsterSink",
            Self::Destination => "LobsterDestination",
        }
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::Module => "lobstermodules",
            Self::Sink => "lobstersinks",
            Self::Destination => "lobsterdestinations",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub namespace: String,
    pub kind: Kind,
    pub name: String,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
            kind,
            name: name.to_owned(),
        }
    }

    pub fn manifest(&self, spec: &Value) -> Value {
        json!({
            "apiVersion": API_VERSION,
            "kind": self.kind.name(),
            "metadata": { "name": self.name, "namespace": self.namespace },
            "spec": spec,
        })
    }
}

/// An object of any [`Kind`]. The API server stores JSON that nests deeper than ours can be parsed, and one
/// such object must not fail a whole list. So the spec stays text, and `managedFields` is skipped.
#[derive(Clone, Deserialize)]
pub(crate) struct Object {
    #[serde(deserialize_with = "brief_metadata")]
    pub metadata: ObjectMeta,
    pub spec: Option<Box<RawValue>>,
    #[serde(default, deserialize_with = "status_or_nothing")]
    pub status: Status,
}

fn brief_metadata<'de, D: Deserializer<'de>>(input: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Brief {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        creation_timestamp: Option<Time>,
    }
    let brief = Brief::deserialize(input)?;
    Ok(ObjectMeta {
        name: brief.name,
        namespace: brief.namespace,
        uid: brief.uid,
        resource_version: brief.resource_version,
        generation: brief.generation,
        creation_timestamp: brief.creation_timestamp,
        ..ObjectMeta::default()
    })
}

fn status_or_nothing<'de, D: Deserializer<'de>>(input: D) -> Result<Status, D::Error> {
    let text = Box::<RawValue>::deserialize(input)?;
    Ok(serde_json::from_str(text.get()).unwrap_or_default())
}

impl Object {
    pub fn key(&self, kind: Kind) -> Key {
        let [namespace, name] = [&self.metadata.namespace, &self.metadata.name]
            .map(|text| text.as_deref().unwrap_or_default());
        Key::new(kind, namespace, name)
    }

    /// A JSON object, or `None` if it nests too deeply.
    pub fn spec(&self) -> Option<Value> {
        let text = self.spec.as_ref().map_or("{}", |spec| spec.get());
        serde_json::from_str(text).ok().filter(Value::is_object)
    }

    pub fn to_json(&self) -> Option<Value> {
        Some(json!({ "metadata": self.metadata, "spec": self.spec()?, "status": self.status }))
    }

    /// Whether the two differ at most in status and metadata.
    pub fn has_spec_of(&self, other: &Self) -> bool {
        self.metadata.uid == other.metadata.uid
            && self.metadata.generation == other.metadata.generation
    }
}

/// A spec may hold keys.
impl fmt::Debug for Object {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.metadata.fmt(out)
    }
}

impl kube::Resource for Object {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("the Kubernetes API server answered {code}: {message}")]
    Refused { code: u16, message: String },
    #[error("cannot reach the Kubernetes API server: {0}")]
    Unreachable(String),
    #[error("this is not a valid name; use lower-case letters, digits, `-` and `.`")]
    Name,
}

impl RequestError {
    pub(crate) fn has_code(&self, wanted: u16) -> bool {
        matches!(self, Self::Refused { code, .. } if *code == wanted)
    }
}

/// Whether `text` may name an object. Such a name needs no escaping in a URL.
pub(crate) fn is_name(text: &str) -> bool {
    let is_plain = |character: char| matches!(character, 'a'..='z' | '0'..='9');
    text.len() <= 253
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && (text.chars()).all(|character| is_plain(character) || "-.".contains(character))
}

fn checked(name: &str) -> Result<&str, RequestError> {
    is_name(name).then_some(name).ok_or(RequestError::Name)
}

fn collection(kind: Kind, namespace: &str) -> Result<String, RequestError> {
    let (namespace, plural) = (checked(namespace)?, kind.plural());
    Ok(format!(
        "/apis/{API_VERSION}/namespaces/{namespace}/{plural}"
    ))
}

fn path(key: &Key) -> Result<String, RequestError> {
    let collection = collection(key.kind, &key.namespace)?;
    Ok(format!("{collection}/{}", checked(&key.name)?))
}

/// Without this, Lobster's definition would drop Pincer's fields in silence.
const STRICT: &str = "?fieldManager=pincer&fieldValidation=Strict";

/// Every change is refused with 409 if the object is no longer the one that was read.
#[derive(Clone)]
pub(crate) struct Objects(pub kube::Client);

impl Objects {
    pub async fn get(&self, key: &Key) -> Result<Option<Object>, RequestError> {
        match self.send(Method::GET, path(key)?, None).await {
            Err(error) if error.has_code(404) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub async fn list(&self, kind: Kind, namespace: &str) -> Result<Vec<Object>, RequestError> {
        #[derive(Deserialize)]
        struct List {
            items: Vec<Object>,
        }
        let path = collection(kind, namespace)?;
        Ok(self.send::<List>(Method::GET, path, None).await?.items)
    }

    /// Creates the object if `read` is `None`.
    pub async fn write_spec(
        &self,
        key: &Key,
        read: Option<&Object>,
        spec: &Value,
    ) -> Result<(), RequestError> {
        let (method, path, body) = match read {
            Some(read) => (Method::PATCH, path(key)?, replacement(read, "/spec", spec)),
            None => {
                let path = collection(key.kind, &key.namespace)?;
                (Method::POST, path, key.manifest(spec))
            }
        };
        let written = self.send::<IgnoredAny>(method, path + STRICT, Some(body));
        written.await.map(drop)
    }

    pub async fn write_status(
        &self,
        key: &Key,
        read: &Object,
        status: &Status,
    ) -> Result<Object, RequestError> {
        let path = path(key)? + "/status?fieldManager=pincer";
        let patch = replacement(read, "/status", &json!(status));
        self.send(Method::PATCH, path, Some(patch)).await
    }

    /// Whatever its version, if `read` is `None`.
    pub async fn delete(&self, key: &Key, read: Option<&Object>) -> Result<(), RequestError> {
        let version = read.and_then(|read| read.metadata.resource_version.as_ref());
        let options = json!({ "preconditions": { "resourceVersion": version } });
        let deleted = self.send::<IgnoredAny>(Method::DELETE, path(key)?, Some(options));
        deleted.await.map(drop)
    }

    pub async fn secret(
        &self,
        namespace: &str,
        name: &str,
    ) -> Result<k8s_openapi::api::core::v1::Secret, RequestError> {
        let (namespace, name) = (checked(namespace)?, checked(name)?);
        let path = format!("/api/v1/namespaces/{namespace}/secrets/{name}");
        self.send(Method::GET, path, None).await
    }

    /// Empty for one that does not exist.
    pub async fn namespace_labels(&self, name: &str) -> Result<Labels, RequestError> {
        let path = format!("/api/v1/namespaces/{}", checked(name)?);
        match self.send::<PodObject>(Method::GET, path, None).await {
            Err(error) if error.has_code(404) => Ok(Labels::new()),
            found => Ok(PodMetadata::from(found?).into_labels()),
        }
    }

    pub async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: String,
        body: Option<Value>,
    ) -> Result<T, RequestError> {
        let content_type = match method {
            Method::PATCH => "application/json-patch+json",
            _ => "application/json",
        };
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header(http::header::CONTENT_TYPE, content_type)
            .body(body.map_or_else(Vec::new, |body| body.to_string().into_bytes()))
            .map_err(|_| RequestError::Name)?;
        let failure = match tokio::time::timeout(TIMEOUT, self.0.request(request)).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(kube::Error::Api(status))) => {
                return Err(RequestError::Refused {
                    code: status.code,
                    message: status.message,
                });
            }
            // The parser's message could quote a spec.
            Ok(Err(kube::Error::SerdeError(_))) => "its answer is not what was asked for".into(),
            Ok(Err(error)) => root_cause(&error),
            Err(_) => format!("no answer within {TIMEOUT:?}"),
        };
        Err(RequestError::Unreachable(failure))
    }
}

fn replacement(read: &Object, path: &str, value: &Value) -> Value {
    let version = &read.metadata.resource_version;
    json!([
        { "op": "replace", "path": "/metadata/resourceVersion", "value": version },
        { "op": "add", "path": path, "value": value },
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_reach_another_path() {
        let path = |namespace, name| path(&Key::new(Kind::Sink, namespace, name)).ok();
        assert_eq!(
            path("shop", "a.b-1").unwrap(),
            "/apis/lobster.io/v1/namespaces/shop/lobstersinks/a.b-1"
        );
        for bad in ["", ".", "..", "a/status", "a?b", "a%2fb", "a#b", "a b", "A"] {
            assert_eq!((path("shop", bad), path(bad, "a")), (None, None), "{bad}");
        }
    }

    #[test]
    fn an_object_of_any_depth_is_read_and_its_spec_stays_out_of_debug_output() {
        let deep = format!(r#"{}"hunter2"{}"#, r#"{"a":"#.repeat(500), "}".repeat(500));
        let text = format!(
            r#"{{"metadata":{{"name":"n","managedFields":[{deep}]}},"spec":{deep},"status":{deep}}}"#
        );
        let object: Object = serde_json::from_str(&text).unwrap();
        assert_eq!(
            (object.key(Kind::Sink).name, object.spec()),
            ("n".into(), None)
        );
        assert!(!format!("{object:?}").contains("hunter2"));
    }
}
