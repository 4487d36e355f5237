//! Loads sinks, modules and destinations from files as people save them.

mod files;
mod object;
mod sink;
mod tidy;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;
use std::fs::File;
use std::hash::Hash;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use files::manifest_files;

use crate::encoding::{read_text, unreadable};
use crate::problem::{has_errors, join_field};
use crate::resource::LobsterSink;
use crate::yaml::{self, Loader, Node};
use crate::{DestinationRef, Policy, Problem, Rule, Secret, SharedDestination, Subject};

/// Reading a file stops after about this many problems.
const MAX_PROBLEMS: usize = 1000;
/// Even an empty document takes a parser's set-up.
const MAX_DOCUMENTS: usize = 20_000;

/// What one file holds. Whatever has an error is left out, and the rest is kept.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    pub path: PathBuf,
    pub rules: Vec<LoadedRule>,
    pub modules: Vec<LoadedModule>,
    pub destinations: Vec<LoadedDestination>,
    /// In the order of the file.
    pub problems: Vec<Problem>,
    /// How many `LobsterSink`s the file holds, valid or not.
    pub sinks: usize,
}

/// A valid rule and where it came from.
#[derive(Clone, Debug)]
pub struct LoadedRule {
    pub rule: Rule,
    /// Its sink with this rule alone, in standard spelling and with absolute module paths.
    /// [`validate`](crate::validate()) turns it into `rule` again. It holds the rule's secrets.
    pub resource: LobsterSink,
    origin: Origin,
}

/// A valid `LobsterModule`. Its content has not been checked against its digest.
#[derive(Clone, Debug)]
pub struct LoadedModule {
    pub namespace: String,
    pub name: String,
    /// Of the uncompressed component: 64 lower-case hex digits.
    pub sha256: String,
    pub content: ModuleContent,
    origin: Origin,
}

/// A valid `LobsterDestination`. Whether its namespace is an administrator's has not been checked.
#[derive(Clone, Debug)]
pub struct LoadedDestination {
    pub shared: SharedDestination,
    origin: Origin,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ModuleContent {
    /// Still compressed with gzip.
    Inline(Vec<u8>),
    /// An OCI reference.
    Image(String),
    /// With a scheme.
    Url(Secret),
}

impl Manifest {
    pub fn read(path: &Path, policy: &Policy) -> Self {
        let limit = (policy.max_manifest_bytes as u64).saturating_add(1);
        let mut bytes = Vec::new();
        match File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)) {
            Ok(_) => Self::parse(path, &bytes, policy),
            Err(error) => Self::failed(path, unreadable(&error)),
        }
    }

    /// Loads `bytes` as if they were the file at `path`, which is not opened.
    pub fn parse(path: &Path, bytes: &[u8], policy: &Policy) -> Self {
        let limit = policy.max_manifest_bytes;
        if bytes.len() > limit {
            let cause = format!("the file is larger than the limit of {limit} bytes");
            return Self::failed(
                path,
                Problem::error("", cause, "split it into several files"),
            );
        }
        match read_text(bytes) {
            Ok(text) => Reader::new(path, policy).read(&text),
            Err(problem) => Self::failed(path, problem),
        }
    }

    pub fn has_errors(&self) -> bool {
        has_errors(&self.problems)
    }

    fn failed(path: &Path, problem: Problem) -> Self {
        Self {
            path: path.to_owned(),
            problems: vec![problem.in_file(path)],
            ..Self::default()
        }
    }
}

impl LoadedRule {
    /// An error at `field`, which is relative to the rule: `filter.include`, `modules[0]`, or
    /// empty for the rule itself.
    pub fn problem(&self, field: &str, cause: String, mend: String) -> Problem {
        let Rule { sink, name, .. } = &self.rule;
        let subject = Subject {
            namespace: sink.namespace.clone(),
            sink: sink.name.clone(),
            rule: name.clone(),
        };
        Problem {
            subject: Some(Box::new(subject)),
            ..self.origin.place(Problem::error(field, cause, mend))
        }
    }

    /// The manifest that defines the rule.
    pub fn origin(&self) -> &Path {
        &self.origin.file
    }
}

impl LoadedModule {
    /// An error at `field`, which is relative to the object: `spec.sha256`, say.
    pub fn problem(&self, field: &str, cause: String, mend: String) -> Problem {
        self.origin.place(Problem::error(field, cause, mend))
    }
}

impl LoadedDestination {
    /// A rule without a name, with which its templates and its server can be tried.
    pub fn as_rule(&self) -> LoadedRule {
        let spec = self.origin.node.get("spec").unwrap_or(&self.origin.node);
        LoadedRule {
            rule: self.shared.as_rule(),
            resource: LobsterSink::default(),
            origin: self.origin.child("spec", spec),
        }
    }
}

/// An error for each rule, module or destination that an earlier manifest also defines.
pub fn find_duplicates<'a>(manifests: impl IntoIterator<Item = &'a Manifest>) -> Vec<Problem> {
    let mut seen = Definitions::default();
    let mut problems = Vec::new();
    for manifest in manifests {
        problems.extend(manifest.rules.iter().filter_map(|rule| seen.add_rule(rule)));
        problems.extend(
            manifest
                .modules
                .iter()
                .filter_map(|module| seen.add_module(module)),
        );
        problems.extend((manifest.destinations.iter()).filter_map(|it| seen.add_destination(it)));
    }
    problems
}

/// Where each rule, module and destination was first defined.
#[derive(Default)]
struct Definitions {
    rules: HashMap<[String; 3], Origin>,
    modules: HashMap<[String; 2], Origin>,
    destinations: HashMap<DestinationRef, Origin>,
}

impl Definitions {
    fn add_rule(&mut self, loaded: &LoadedRule) -> Option<Problem> {
        let Rule { sink, name, .. } = &loaded.rule;
        let key = [&sink.namespace, &sink.name, name].map(String::clone);
        let first = first_place(&mut self.rules, key, &loaded.origin)?;
        let cause = format!(
            "the rule `{name}` of sink {}/{} is already defined at {first}",
            sink.namespace, sink.name
        );
        Some(loaded.problem("name", cause, "rename or remove one of the two".to_owned()))
    }

    fn add_module(&mut self, module: &LoadedModule) -> Option<Problem> {
        let LoadedModule {
            namespace, name, ..
        } = module;
        let key = [namespace, name].map(String::clone);
        let first = first_place(&mut self.modules, key, &module.origin)?;
        let cause = format!("the module {namespace}/{name} is already defined at {first}");
        let mend = "rename or remove one of the two".to_owned();
        Some(module.problem("metadata.name", cause, mend))
    }

    fn add_destination(&mut self, loaded: &LoadedDestination) -> Option<Problem> {
        let reference = &loaded.shared.reference;
        let first = first_place(&mut self.destinations, reference.clone(), &loaded.origin)?;
        let cause = format!("the destination {reference} is already defined at {first}");
        let mend = "rename or remove one of the two";
        Some(
            loaded
                .origin
                .place(Problem::error("metadata.name", cause, mend)),
        )
    }
}

/// Where `key` was seen before; if nowhere, it is noted.
fn first_place<K: Eq + Hash>(
    seen: &mut HashMap<K, Origin>,
    key: K,
    origin: &Origin,
) -> Option<String> {
    match seen.entry(key) {
        Entry::Occupied(first) => Some(format!("{:?}", first.get())),
        Entry::Vacant(slot) => {
            slot.insert(origin.clone());
            None
        }
    }
}

/// A part of a file, kept so that problems found later can be placed in it.
#[derive(Clone)]
struct Origin {
    file: Arc<Path>,
    /// The part's field in its document.
    field: String,
    node: Arc<Node>,
}

impl Origin {
    /// Completes a problem whose field is relative to this part.
    fn place(&self, mut problem: Problem) -> Problem {
        if problem.line.is_none() {
            let at = self.node.locate(&problem.field);
            problem = problem.at(at);
        }
        problem.under(&self.field).in_file(&self.file)
    }

    fn child(&self, field: &str, node: &Arc<Node>) -> Self {
        Self {
            file: Arc::clone(&self.file),
            field: join_field(&self.field, field),
            node: Arc::clone(node),
        }
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.file.display(), self.node.at.line)
    }
}

/// Fills in one manifest.
struct Reader<'a> {
    manifest: Manifest,
    policy: &'a Policy,
    /// The file's folder, absolute so that stored rules do not depend on the working directory.
    base_dir: Option<PathBuf>,
    seen: Definitions,
}

impl<'a> Reader<'a> {
    fn new(path: &Path, policy: &'a Policy) -> Self {
        let absolute = std::path::absolute(path).ok();
        Self {
            manifest: Manifest {
                path: path.to_owned(),
                ..Manifest::default()
            },
            policy,
            base_dir: absolute.and_then(|path| path.parent().map(Path::to_owned)),
            seen: Definitions::default(),
        }
    }

    fn read(mut self, text: &str) -> Manifest {
        let file: Arc<Path> = self.manifest.path.as_path().into();
        let mut loader = Loader::new(self.policy.max_manifest_bytes, |_, _| false);
        for (index, document) in yaml::documents(text).enumerate() {
            if index == MAX_DOCUMENTS {
                let cause = format!("the file holds more than {MAX_DOCUMENTS} documents");
                let problem = Problem::error("", cause, "split it into several files");
                self.manifest
                    .problems
                    .push(problem.at(document.start).in_file(&file));
                break;
            }
            match loader.load(document) {
                Ok(None) => {}
                Ok(Some(node)) => {
                    let (file, field) = (Arc::clone(&file), String::new());
                    self.object(&Origin { file, field, node }, None);
                }
                Err(problem) => self.manifest.problems.push(problem.in_file(&file)),
            }
            if loader.is_exhausted() || self.has_given_up() {
                break;
            }
        }
        let has_given_up = self.has_given_up();
        let problems = &mut self.manifest.problems;
        problems.sort_by_key(|problem| (problem.line, problem.column));
        if has_given_up {
            let cause = "there are too many problems to read the rest of the file";
            problems.push(Problem::error("", cause, "mend these first").in_file(&file));
        }
        self.manifest
    }

    fn has_given_up(&self) -> bool {
        self.manifest.problems.len() >= MAX_PROBLEMS
    }

    fn report(&mut self, origin: &Origin, problems: impl IntoIterator<Item = Problem>) {
        let problems = problems.into_iter().take(MAX_PROBLEMS);
        self.manifest
            .problems
            .extend(problems.map(|problem| origin.place(problem)));
    }

    /// `None` after reporting why not.
    fn decode<T: serde::de::DeserializeOwned>(
        &mut self,
        origin: &Origin,
        node: &Node,
    ) -> Option<T> {
        yaml::decode(node)
            .map_err(|problems| self.report(origin, problems))
            .ok()
    }
}
