//! From declared rules to running ones.

mod build;
pub(crate) mod feed;
pub(crate) mod files;
pub(crate) mod handle;
pub(crate) mod health;
pub(crate) mod modules;
pub(crate) mod plan;
pub(crate) mod program;
mod registration;
pub(crate) mod registry;
pub(crate) mod stored;
pub(crate) mod version;
