//! Makes a `LobsterModule` of a component, and stores it.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::write::GzEncoder;
use pincer_spec::resource::API_VERSION;
use serde_json::{Value, json};

use crate::fetch::digest;
pub use crate::operator::objects::RequestError;
use crate::operator::objects::{AFTER_CONFLICT, Key, Kind, MOST_TRIES, Objects, is_name};

/// 1 MiB in base64. etcd takes 1.5 MiB by default, and every agent receives every module's object.
pub(crate) const MOST_PACKED_BYTES: usize = 768 << 10;

#[derive(Debug, thiserror::Error)]
pub enum UploadError {
    #[error(
        "the module has {} KiB when compressed, and an object holds {} KiB",
        .0.div_ceil(1024),
        MOST_PACKED_BYTES / 1024
    )]
    TooLarge(usize),
    #[error("cannot compress the module: {0}")]
    Compress(#[from] std::io::Error),
    #[error("cannot write the manifest: {0}")]
    Yaml(#[from] serde_saphyr::ser::Error),
}

/// The `spec` of a `LobsterModule`.
pub struct Upload(pub(crate) Value);

impl Upload {
    pub fn inline(component: &[u8]) -> Result<Self, UploadError> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(component)?;
        let packed = encoder.finish()?;
        if packed.len() > MOST_PACKED_BYTES {
            return Err(UploadError::TooLarge(packed.len()));
        }
        let inline = STANDARD.encode(packed);
        Ok(Self(
            json!({ "sha256": digest(component), "inline": inline }),
        ))
    }

    /// For a component that a registry holds as `image`.
    pub fn in_registry(component: &[u8], image: &str, pull_secret: Option<&str>) -> Self {
        let mut spec = json!({ "sha256": digest(component), "image": image });
        if let Some(name) = pull_secret {
            spec["pullSecret"] = json!({ "name": name });
        }
        Self(spec)
    }

    /// In YAML. Without a namespace, `kubectl` supplies its own.
    pub fn manifest(&self, namespace: Option<&str>, name: &str) -> Result<String, UploadError> {
        let mut metadata = json!({ "name": name });
        if let Some(namespace) = namespace {
            metadata["namespace"] = namespace.into();
        }
        Ok(serde_saphyr::to_string(&json!({
            "apiVersion": API_VERSION,
            "kind": Kind::Module.name(),
            "metadata": metadata,
            "spec": self.0,
        }))?)
    }

    /// Replaces the whole spec of a module that exists, and nothing else of it. True if it is new.
    pub async fn store(
        &self,
        client: kube::Client,
        namespace: &str,
        name: &str,
    ) -> Result<bool, RequestError> {
        let (objects, key) = (Objects(client), Key::new(Kind::Module, namespace, name));
        let (mut tries, mut backoff) = (0, AFTER_CONFLICT);
        loop {
            let stored = objects.get(&key).await?;
            tries += 1;
            match objects.write_spec(&key, stored.as_ref(), &self.0).await {
                Err(error) if error.has_code(409) && tries < MOST_TRIES => {
                    tokio::time::sleep(backoff.next_delay()).await;
                }
                outcome => return outcome.map(|()| stored.is_none()),
            }
        }
    }
}

/// For a module, a namespace or a Secret.
pub fn check_name(name: &str) -> Result<(), RequestError> {
    is_name(name).then_some(()).ok_or(RequestError::Name)
}
