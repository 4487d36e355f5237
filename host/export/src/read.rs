//! Lists and reads back what was stored in S3 or a local folder.
//!
//! Calls block, because their callers run guests. Make them from a thread outside the runtime.

mod folder;
mod s3;

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use pincer_spec::Store;
use tokio::runtime::Handle;

use self::s3::Remote;
use crate::aws::Ambient;
use crate::error::Kind;
use crate::registry::Registry;
use crate::s3::S3Bucket;
use crate::transport::{Clients, Timeouts, Transport};
use crate::{AddressPolicy, DeliveryError};

/// Opens stores for reading. They share its connections, which delivery does not.
#[derive(Clone)]
pub struct Archives {
    clients: Arc<Clients>,
    registry: Registry,
    ambient: Ambient,
    runtime: Handle,
}

/// A store that is open for reading.
pub struct Archive(Place);

enum Place {
    S3(Remote),
    Folder(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Listed {
    Object {
        key: String,
        bytes: u64,
    },
    /// What the keys in it start with, up to and including a `/`.
    Folder(String),
}

/// In no particular order.
pub type Listing = Box<dyn Iterator<Item = Result<Listed, DeliveryError>>>;

impl Archives {
    /// `policy` binds every sink that is not an administrator's. `runtime` does the network.
    pub fn new(policy: AddressPolicy, runtime: Handle) -> Self {
        Self {
            clients: Arc::new(Clients::new(policy, Timeouts::default())),
            registry: Registry::default(),
            ambient: Ambient::default(),
            runtime,
        }
    }

    /// Does no I/O. A `secretRef` must have been resolved.
    pub fn open(&self, store: &Store, is_admin: bool) -> Result<Archive, DeliveryError> {
        let refuse = |cause, mend| Err(DeliveryError::new(Kind::Config, cause, mend));
        match store {
            Store::Basic { .. } => refuse(
                "a `basicBucket` cannot be listed",
                "export to `s3Bucket` to search",
            ),
            _ if store.secret_ref().is_some() => refuse(
                "the Secret that `secretRef` names has not been read",
                "grant the right to read it",
            ),
            Store::S3(store) => {
                let transport = Transport::new(self.clients.clone(), is_admin)
                    .with_reply_limit(s3::REPLY_BYTES);
                Ok(Archive(Place::S3(Remote {
                    bucket: Arc::new(S3Bucket::new(
                        store,
                        transport,
                        &self.registry,
                        &self.ambient,
                    )?),
                    runtime: self.runtime.clone(),
                    deadline: None,
                })))
            }
            Store::Local { root } if is_admin => Ok(Archive(Place::Folder(root.clone()))),
            Store::Local { .. } => refuse(
                "`localDirectory` is only for administrators' sinks",
                "use `s3Bucket`",
            ),
        }
    }
}

impl Archive {
    /// Makes later listings and readers fail when the network keeps them beyond `deadline`.
    pub fn set_deadline(&mut self, deadline: Option<Instant>) {
        if let Place::S3(remote) = &mut self.0 {
            remote.deadline = deadline;
        }
    }

    /// The objects whose keys start with `prefix`. Unless `is_deep`, a key with a further `/` gives
    /// its folder instead. Keys that Pincer could not have written are left out, and so are links.
    pub fn list(&self, prefix: &str, is_deep: bool) -> Listing {
        match &self.0 {
            Place::S3(remote) => Box::new(remote.list(prefix, is_deep)),
            Place::Folder(root) => folder::list(root, prefix, is_deep),
        }
    }

    /// A listed object's content, whose first part is requested at once.
    ///
    /// When the store fails, the reader's error holds a [`DeliveryError`]. When only this object
    /// cannot be had, it does not.
    pub fn read(&self, key: &str, bytes: u64) -> Box<dyn Read> {
        match &self.0 {
            Place::S3(remote) => Box::new(remote.read(key, bytes)),
            Place::Folder(root) => Box::new(folder::read(root, key)),
        }
    }
}
