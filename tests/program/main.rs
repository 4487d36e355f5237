//! Tests that drive the `pincer` binary as a user would.

#![expect(
    clippy::unwrap_used,
    reason = "helpers of tests fail by panicking, as tests do"
)]

mod authoring;
mod bucket;
mod chart;
mod check;
mod cluster_wide;
mod delivery;
mod demo;
mod docs;
mod export;
mod isolation;
mod kube;
mod loki;
mod memory;
mod merged;
mod metrics;
mod modules;
mod monitoring;
mod operator;
mod released;
mod reload;
mod rotation;
mod s3;
mod search;
mod services;
mod shared;
mod sources;
mod state;
mod status;
mod stores;
mod streams;

use std::path::Path;
use std::process::Command;

use pincer_testbed::guests;
use pincer_testbed::node::Node;
use pincer_testbed::program::{self, Agent, Ended};
use serde_json::{Value, json};

fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_pincer"))
}

fn pincer() -> Command {
    program::command(binary())
}

fn follow(node: &Node, flags: &[&str]) -> Agent {
    Agent::start(binary(), node, flags)
}

fn once(node: &Node, flags: &[&str]) -> Ended {
    Agent::spawn(binary(), node, &[&["--once"], flags].concat()).wait()
}

/// `base` with the fields of `more` merged in, at every depth.
fn with(mut base: Value, more: Value) -> Value {
    match more {
        Value::Object(fields) => {
            for (key, value) in fields {
                base[&key] = with(base[&key].take(), value);
            }
            base
        }
        other => other,
    }
}

/// A metric rule for every line of its sink's namespace.
fn counting(name: &str) -> Value {
    json!({ "name": name, "filter": {} })
}

/// An export rule for every line, to the node's folder `out/<name>`.
fn exporting(name: &str) -> Value {
    json!({ "name": name, "interval": "5s", "filter": {}, "localDirectory": { "path": format!("out/{name}") } })
}

/// [`exporting`], with each line's message alone.
fn exporting_messages(name: &str) -> Value {
    with(exporting(name), json!({ "format": "message" }))
}

/// `rule`, for every namespace.
fn everywhere(rule: Value) -> Value {
    with(rule, json!({ "filter": { "namespace": "*" } }))
}

fn up_to(end: u64) -> Vec<u64> {
    (0..end).collect()
}
