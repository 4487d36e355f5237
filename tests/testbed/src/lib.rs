//! Real servers and tools for Pincer's tests, and a simulated node to run the agent on.

pub mod browser;
pub mod certificate;
pub mod collector;
pub mod guests;
mod http;
pub mod kafka;
pub mod kube;
pub mod metrics;
pub mod moto;
pub mod node;
pub mod objects;
pub mod opensearch;
pub mod program;
pub mod receiver;
pub mod registry;
pub mod rsyslog;
pub mod s3;
pub mod server;
pub mod state;
pub mod tools;
pub mod victoria_logs;
