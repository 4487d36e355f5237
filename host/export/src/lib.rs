//! Pincer's destinations, object formats and object names.
//!
//! This crate is an internal part of the `pincer` binary, and has no stable API.
//!
//! A sealed segment ([`Records`]) is rendered as a [`Body`], named by an [`ObjectName`] and put in
//! a [`Bucket`], which a [`Connector`] makes from a rule. Each `put` is one attempt: the caller
//! keeps the data, waits as [`Backoff`] says and tries again. A destination that takes lines is a
//! [`Stream`], whose `send` is likewise one request.

mod aws;
mod backoff;
mod basic;
mod body;
mod bucket;
mod cloud_logging;
mod cloud_watch;
mod connector;
mod cut;
mod direct;
mod elasticsearch;
mod error;
mod format;
mod kafka;
mod local;
mod name;
mod policy;
mod post;
mod read;
mod registry;
mod s3;
mod service;
mod single_flight;
mod stream;
mod syslog;
mod tls;
mod transport;
mod upload;
mod zone;

pub use backoff::Backoff;
pub use body::{Body, Records, Rendering};
pub use bucket::{Bucket, Object, Put};
pub use connector::{Connector, address, server, sink_type};
pub use error::DeliveryError;
pub use format::Formatter;
pub use futures_util::future::BoxFuture;
pub use ipnet::IpNet;
pub use name::{NameError, ObjectName};
pub use policy::{AddressPolicy, Forbidden};
pub use read::{Archive, Archives, Listed, Listing};
pub use stream::{Envelope, Line, Part, Refused, Sent, Stream, Unnamed};
pub use tls::{Verifier, config_trusting};
pub use transport::retry_after;
pub use transport::web::WebClient;
pub use zone::{ZonedTime, zoned};

#[cfg(test)]
mod tests;
