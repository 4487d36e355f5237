//! Finds what a rule names: the bytes of a module, a Secret or a shared destination.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use pincer_spec::{
    DestinationRef, LoadedModule, ModuleContent, ModuleRef, Pods, SharedDestination,
};
use sha2::{Digest, Sha256};

/// Why a rule that passed validation still cannot run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}; {mend}")]
pub struct Refusal {
    /// Relative to the rule, such as `filter.include`.
    pub field: String,
    pub cause: String,
    pub mend: String,
    /// Whether the same rule may work later.
    pub is_transient: bool,
}

impl Refusal {
    pub fn new(cause: impl Into<String>, mend: impl Into<String>) -> Self {
        Self {
            field: String::new(),
            cause: cause.into(),
            mend: mend.into(),
            is_transient: false,
        }
    }

    pub fn at(self, field: impl Into<String>) -> Self {
        Self {
            field: field.into(),
            ..self
        }
    }
}

pub type Labels = BTreeMap<String, String>;

/// The objects that rules may name: `LobsterModule`s, `LobsterDestination`s and, in a cluster, Secrets.
pub trait ModuleStore: Send + Sync {
    /// The module's verified bytes. May block.
    fn fetch(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, Refusal>;

    fn is_empty(&self) -> bool;

    /// A version that `fetch` once gave, if it has been kept.
    fn earlier(&self, _namespace: &str, _sha256: &str, _max_bytes: usize) -> Option<Vec<u8>> {
        None
    }

    fn secret(&self, _namespace: &str, _name: &str) -> Result<Arc<dyn WatchedSecret>, Refusal> {
        Err(Refusal::new(
            "only sinks from a cluster can use a Secret, and only with --kube",
            "write the Secret's fields in the rule",
        ))
    }

    /// `None` unless it is valid and an administrator's. May block.
    fn destination(&self, _: &DestinationRef) -> Result<Option<SharedDestination>, Refusal> {
        Ok(None)
    }

    fn namespaces(&self) -> Result<Arc<dyn WatchedNamespaces>, Refusal> {
        Ok(Arc::new(Pods::default()))
    }
}

/// While this is held, a change to a namespace's labels makes its feed declare the rules again.
pub trait WatchedNamespaces: Send + Sync {
    /// Empty for a namespace that does not exist. May block until they have first been read.
    fn labels(&self, namespace: &str) -> Result<Labels, Refusal>;
}

impl WatchedNamespaces for Pods {
    fn labels(&self, namespace: &str) -> Result<Labels, Refusal> {
        self.namespaces.get(namespace).cloned().ok_or_else(|| {
            Refusal::new(
                format!("the grant depends on the labels of namespace `{namespace}`, which are not known"),
                "give its Namespace in --pods, or name it in `allowedNamespaces`",
            )
        })
    }
}

/// While this is held, a change to the Secret makes its feed declare the rules again.
pub trait WatchedSecret: Send + Sync {
    /// May block until it has first been read.
    fn data(&self) -> Result<BTreeMap<String, Vec<u8>>, Refusal>;
}

/// The modules of a rule's last good version, even where their names now stand for others.
pub(crate) struct Pinned {
    pub store: Arc<dyn ModuleStore>,
    /// By name.
    pub digests: BTreeMap<String, String>,
}

impl ModuleStore for Pinned {
    fn fetch(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, Refusal> {
        let digest = self.digests.get(name);
        let kept = digest.and_then(|digest| self.store.earlier(namespace, digest, max_bytes));
        kept.map_or_else(|| self.store.fetch(namespace, name, max_bytes), Ok)
    }

    fn is_empty(&self) -> bool {
        self.store.is_empty()
    }

    fn secret(&self, namespace: &str, name: &str) -> Result<Arc<dyn WatchedSecret>, Refusal> {
        self.store.secret(namespace, name)
    }

    fn destination(
        &self,
        reference: &DestinationRef,
    ) -> Result<Option<SharedDestination>, Refusal> {
        self.store.destination(reference)
    }

    fn namespaces(&self) -> Result<Arc<dyn WatchedNamespaces>, Refusal> {
        self.store.namespaces()
    }
}

/// The modules and destinations that stand in manifests beside the sinks.
#[derive(Default)]
pub struct ManifestModules {
    pub(crate) modules: Vec<LoadedModule>,
    pub(crate) destinations: Vec<SharedDestination>,
    pub(crate) pods: Arc<Pods>,
}

impl ModuleStore for ManifestModules {
    fn is_empty(&self) -> bool {
        self.modules.is_empty()
    }

    fn destination(
        &self,
        reference: &DestinationRef,
    ) -> Result<Option<SharedDestination>, Refusal> {
        Ok((self
            .destinations
            .iter()
            .find(|it| it.reference == *reference))
        .cloned())
    }

    fn namespaces(&self) -> Result<Arc<dyn WatchedNamespaces>, Refusal> {
        Ok(self.pods.clone())
    }

    fn fetch(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, Refusal> {
        let module = self
            .modules
            .iter()
            .find(|module| module.namespace == namespace && module.name == name)
            .ok_or_else(|| {
                Refusal::new(
                    format!("there is no LobsterModule `{name}` in namespace `{namespace}`"),
                    format!("add its manifest, or name a file as ./{name}.wasm"),
                )
            })?;
        let ModuleContent::Inline(packed) = &module.content else {
            return Err(Refusal::new(
                format!(
                    "LobsterModule `{name}` is not inline, and modules are only downloaded in a cluster"
                ),
                format!("download it, and name the file as ./{name}.wasm"),
            ));
        };
        let bytes = read_capped(flate2::read::MultiGzDecoder::new(&packed[..]), max_bytes)
            .map_err(|error| {
                Refusal::new(
                    format!("LobsterModule `{name}` cannot be unpacked: {error}"),
                    "set spec.inline to the output of `gzip -c FILE | base64 -w0`",
                )
            })?;
        let digest = hex::encode(Sha256::digest(&bytes));
        if digest != module.sha256 {
            return Err(Refusal::new(
                format!(
                    "LobsterModule `{name}` has the digest {digest}, which is not its spec.sha256"
                ),
                "upload the module again, with the digest of the uncompressed file",
            ));
        }
        Ok(bytes)
    }
}

impl dyn ModuleStore {
    /// The bytes of a module that a rule in `namespace` uses.
    pub fn read(
        &self,
        namespace: &str,
        module: &ModuleRef,
        max_bytes: usize,
    ) -> Result<Vec<u8>, Refusal> {
        match module {
            ModuleRef::Named(name) => self.fetch(namespace, name, max_bytes),
            ModuleRef::File(path) => File::open(path).and_then(|file| read_capped(file, max_bytes)).map_err(|error| {
                Refusal::new(
                    format!("cannot read {}: {error}", path.display()),
                    "build it with `pincer module build`; a relative path starts at the manifest's folder",
                )
            }),
        }
    }
}

fn read_capped(reader: impl Read, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if reader.take(max_bytes as u64 + 1).read_to_end(&mut bytes)? > max_bytes {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {max_bytes} bytes, which --max-module or a higher memory limit for the agent raises"
        )));
    }
    Ok(bytes)
}
