//! What is known of pods and their namespaces, from a cluster or from a file.

mod object;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::error::Category;

use self::object::Spec;
pub use self::object::{PodMetadata, PodObject};
use crate::Problem;
use crate::encoding::{read_text, unreadable, utf8_reader};
use crate::problem::{Position, join_field};
use crate::yaml::{self, Loader, Node, Value};

const MAX_FILE_BYTES: usize = 1 << 30;
/// Larger JSON is streamed. Everything else is read as a tree, which forgives and explains more.
const MAX_TREE_JSON_BYTES: usize = 1 << 20;
const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
const MEND: &str = "give the output of `kubectl get pods -A -o json`";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodInfo {
    pub labels: BTreeMap<String, String>,
    /// The annotation `lobster.io/multiline`.
    pub multiline: Option<String>,
    pub annotations: BTreeMap<String, String>,
    pub workload: Option<Workload>,
    /// By container.
    pub images: BTreeMap<String, String>,
}

/// What controls a pod, such as a Deployment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    pub kind: String,
    pub name: String,
}

/// What `kubectl get pods,namespaces -o json` or `-o yaml` said.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pods {
    by_uid: HashMap<String, Arc<PodInfo>>,
    /// Static pods' hashes. Anyone can write an annotation, so one counts only in its namespace.
    by_hash: ByNamespace,
    /// Only pods without a UID, since a later pod may reuse a name.
    by_name: ByNamespace,
    /// The labels of each namespace that is known.
    pub namespaces: BTreeMap<String, BTreeMap<String, String>>,
}

type ByNamespace = HashMap<String, HashMap<String, Arc<PodInfo>>>;

impl Pods {
    /// Reads JSON or YAML: pods and namespaces, lists of them, or several documents. Other kinds are skipped.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let mut pods = Self::default();
        match pods.add_file(path) {
            Ok(()) => Ok(pods),
            Err(problem) => Err(problem.in_file(path)),
        }
    }

    /// Pods that have neither a name nor a UID are left out.
    pub fn from_metadata(pods: impl IntoIterator<Item = PodMetadata>) -> Self {
        let mut all = Self::default();
        for metadata in pods {
            // No log folder could belong to such a pod.
            let _ = all.add(metadata);
        }
        all
    }

    pub fn get(&self, namespace: &str, name: &str, uid: &str) -> Option<&PodInfo> {
        self.by_uid
            .get(uid)
            .or_else(|| self.by_hash.get(namespace)?.get(uid))
            .or_else(|| self.by_name.get(namespace)?.get(name))
            .map(Arc::as_ref)
    }

    fn add_file(&mut self, path: &Path) -> Result<(), Problem> {
        let io = |error| unreadable(&error);
        let file = File::open(path).map_err(io)?;
        let length = file.metadata().map_err(io)?.len();
        let too_large = || {
            let cause = format!("the file is larger than the limit of {MAX_FILE_BYTES} bytes");
            Problem::error(
                "",
                cause,
                "add `--field-selector spec.nodeName=NODE` to kubectl",
            )
        };
        if length > MAX_FILE_BYTES as u64 {
            return Err(too_large());
        }
        if length > MAX_TREE_JSON_BYTES as u64 {
            let mut input = BufReader::new(utf8_reader(&file).map_err(io)?);
            if input
                .fill_buf()
                .map_err(io)?
                .trim_ascii_start()
                .starts_with(b"{")
            {
                return self.add_json(input);
            }
            drop(input);
            (&file).rewind().map_err(io)?;
        }
        // A pipe has no length to check beforehand.
        let mut input = file.take(MAX_FILE_BYTES as u64 + 1);
        let text = read_text(&mut input);
        if input.limit() == 0 {
            return Err(too_large());
        }
        let text = text?;
        // What a failed `kubectl ... > FILE` leaves. No pods at all would still be a list.
        if text.trim().is_empty() {
            return Err(Problem::error("", "the file is empty", MEND).at(Position::START));
        }
        self.add_yaml(&text)
    }

    fn add_json(&mut self, input: impl BufRead) -> Result<(), Problem> {
        for object in serde_json::Deserializer::from_reader(input).into_iter() {
            self.add_json_object(object.map_err(|error| explain_json(&error))?)?;
        }
        Ok(())
    }

    fn add_json_object(&mut self, object: JsonObject) -> Result<(), Problem> {
        if let Some(items) = object.items {
            return items
                .into_iter()
                .try_for_each(|item| self.add_json_object(item));
        }
        let JsonObject { metadata, spec, .. } = object;
        match Kind::of(object.kind.as_deref()) {
            Some(kind) => self.add_object(kind, PodObject { metadata, spec }.into()),
            None => Ok(()),
        }
    }

    fn add_yaml(&mut self, text: &str) -> Result<(), Problem> {
        // The budget follows the file's own size, so that a small file of aliases stays small.
        let mut loader = Loader::new(text.len().max(MAX_TREE_JSON_BYTES), is_bulk);
        for document in yaml::documents(text) {
            if let Some(node) = loader.load(document)? {
                self.add_node(&node, "")?;
            }
        }
        Ok(())
    }

    fn add_node(&mut self, node: &Node, field: &str) -> Result<(), Problem> {
        let fail = |cause, mend| Err(Problem::error(field, cause, mend).at(node.at));
        match &node.value {
            _ if node.is_blank() => Ok(()),
            Value::Flawed(flaw) => fail(flaw.cause, flaw.mend),
            Value::Scalar { .. } => fail("this is text, not a pod or a list of pods", MEND),
            Value::List(items) => items
                .iter()
                .enumerate()
                .try_for_each(|(index, item)| self.add_node(item, &format!("{field}[{index}]"))),
            Value::Map(_) => {
                if let Some(problem) = yaml::duplicate_keys(node).next() {
                    return Err(problem.under(field));
                }
                if let Some(items) = node.entry("items") {
                    return self.add_node(&items.value, &join_field(field, "items"));
                }
                let Some(kind) = Kind::of(node.get("kind").and_then(|kind| kind.text())) else {
                    return Ok(());
                };
                yaml::decode_known_fields::<PodObject>(node)
                    .and_then(|object| {
                        (self.add_object(kind, object.into())).map_err(|it| it.at(node.at))
                    })
                    .map_err(|problem| problem.under(field))
            }
        }
    }

    fn add_object(&mut self, kind: Kind, metadata: PodMetadata) -> Result<(), Problem> {
        match kind {
            Kind::Pod => return self.add(metadata),
            Kind::Namespace => {
                (self.namespaces).insert(metadata.name().to_owned(), metadata.into_labels())
            }
        };
        Ok(())
    }

    fn add(&mut self, metadata: PodMetadata) -> Result<(), Problem> {
        let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        let info = Arc::new(metadata.info());
        let namespace = given(metadata.namespace()).unwrap_or_else(|| "default".to_owned());
        for hash in metadata.hashes() {
            let hashes = self.by_hash.entry(namespace.clone()).or_default();
            hashes.insert(hash.clone(), Arc::clone(&info));
        }
        match (given(metadata.uid()), given(metadata.name())) {
            (Some(uid), _) => self.by_uid.insert(uid, info),
            (None, Some(name)) => self
                .by_name
                .entry(namespace)
                .or_default()
                .insert(name, info),
            (None, None) => {
                let cause = "a pod has neither a name nor a UID";
                return Err(Problem::error("metadata.name", cause, MEND));
            }
        };
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Kind {
    Pod,
    Namespace,
}

impl Kind {
    fn of(name: Option<&str>) -> Option<Self> {
        match name {
            // The items of a `PodList` do not name their kind.
            None | Some("Pod") => Some(Self::Pod),
            Some("Namespace") => Some(Self::Namespace),
            Some(_) => None,
        }
    }
}

/// Most of a pod's bytes. A label may have one of these keys too, but its value is text.
fn is_bulk(key: &str, value: &Node) -> bool {
    const KEYS: [&str; 16] = [
        "affinity",
        "args",
        "command",
        "env",
        "envFrom",
        "livenessProbe",
        "managedFields",
        "ports",
        "readinessProbe",
        "resources",
        "securityContext",
        "startupProbe",
        "status",
        "tolerations",
        "volumeMounts",
        "volumes",
    ];
    KEYS.contains(&key) && value.text().is_none() || key == LAST_APPLIED
}

/// Serde's message is not repeated, since it may quote a value.
fn explain_json(error: &serde_json::Error) -> Problem {
    let cause = match error.classify() {
        Category::Io => format!("cannot read the file: {error}"),
        Category::Syntax => "this is not valid JSON".to_owned(),
        Category::Data => "this value has the wrong type for a pod".to_owned(),
        Category::Eof => "the file ends in the middle of a value".to_owned(),
    };
    Problem::error("", cause, MEND).at(Position {
        line: error.line().max(1),
        column: error.column().max(1),
    })
}

#[derive(Deserialize)]
struct JsonObject {
    kind: Option<String>,
    metadata: Option<PodMetadata>,
    spec: Option<Spec>,
    items: Option<Vec<JsonObject>>,
}
