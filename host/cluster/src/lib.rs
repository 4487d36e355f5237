//! Pincer in a cluster: the watches of the agent, the operator and its API.
//!
//! This crate is an internal part of the `pincer` binary, and has no stable API.

pub mod client;
pub mod crd;
pub mod fetch;
pub mod node;
pub mod operator;
mod split;
pub mod sync;
mod text;
pub mod upload;
