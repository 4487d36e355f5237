//! What every object store does.

use futures_util::future::BoxFuture;

use crate::{Body, DeliveryError};

#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    /// From [`ObjectName::key`](crate::ObjectName::key).
    pub key: &'a str,
    /// 32 hex digits that identify the data.
    pub hash: &'a str,
    pub body: &'a Body,
    /// An earlier attempt under this key may have been stored. A crash during an attempt counts.
    pub may_have_arrived: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put {
    Stored,
    /// An earlier attempt stored it.
    AlreadyOurs,
    /// Other data has the key, or may have it. Nothing was written: send it under another.
    NameTaken,
}

/// A place for objects, none of which is ever overwritten.
pub trait Bucket: Send + Sync {
    /// If not, it may be given an [unmeasured](Body::unmeasured) body, which saves a rendering.
    fn needs_length(&self) -> bool {
        true
    }

    /// Makes one attempt. If the future is dropped, the object may still arrive.
    fn put<'a>(&'a self, object: Object<'a>) -> BoxFuture<'a, Result<Put, DeliveryError>>;

    /// Tries the address and the credentials, and writes nothing. Says what it could confirm.
    fn probe(&self) -> BoxFuture<'_, Result<String, DeliveryError>>;
}

/// What could be learnt of the object that already has a key.
pub(crate) enum Existing {
    Hash(String),
    /// Its kind, size or content is not ours.
    Different,
    /// It has no hash that can be read, and nothing shows it to be different.
    Unknown,
}

impl Existing {
    pub fn outcome(&self, hash: &str, may_have_arrived: bool) -> Put {
        match self {
            Self::Hash(theirs) if theirs == hash => Put::AlreadyOurs,
            Self::Unknown if may_have_arrived => Put::AlreadyOurs,
            _ => Put::NameTaken,
        }
    }
}
