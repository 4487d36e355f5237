//! Tests of the crate through its public interface.
#![cfg(test)]

mod durations;
mod files;
mod forms;
mod limits;
mod mistakes;
mod pods;
mod production;
mod rules;
mod selection;
mod shipping;
mod streams;

use std::path::Path;

use pincer_spec::{Manifest, Policy, Problem, Rule};

const CLEAN: &str = "\
apiVersion: lobster.io/v1
kind: LobsterSink
metadata:
  name: export
  namespace: shop
spec:
  type: logExportRules
  logExportRules:
  - name: first
    interval: 1m
    filter:
      labels:
      - app: web
      containers:
      - app
      include: é🦀
    s3Bucket:
      destination: http://s3.example:9000
      bucketName: logs
      accessKey: hunter1
      secretKey: hunter2
      tags:
        team: shop
  - name: second
    interval: 5s
    localDirectory:
      path: out
";

fn load(bytes: impl AsRef<[u8]>) -> Manifest {
    load_as(bytes, &Policy::default())
}

fn load_as(bytes: impl AsRef<[u8]>, policy: &Policy) -> Manifest {
    Manifest::parse(Path::new("/etc/sinks/a.yaml"), bytes.as_ref(), policy)
}

fn rules_of(manifest: &Manifest) -> Vec<Rule> {
    let rules = manifest.rules.iter();
    rules.map(|loaded| loaded.rule.clone()).collect()
}

fn names(manifest: &Manifest) -> Vec<&str> {
    let rules = manifest.rules.iter();
    rules.map(|loaded| loaded.rule.name.as_str()).collect()
}

#[track_caller]
fn valid(bytes: impl AsRef<[u8]>) -> Vec<Rule> {
    let manifest = load(bytes);
    assert_eq!(manifest.problems, []);
    rules_of(&manifest)
}

#[track_caller]
fn only_problem(manifest: &Manifest) -> &Problem {
    assert_eq!(manifest.problems.len(), 1, "{:#?}", manifest.problems);
    &manifest.problems[0]
}

/// The clean manifest with the first `from` replaced.
#[track_caller]
fn edited(from: &str, to: &str) -> String {
    assert!(CLEAN.contains(from), "{from}");
    CLEAN.replacen(from, to, 1)
}

/// A sink in `shop` with one rule named `r`, whose other fields are given in flow style.
fn sink_with(list: &str, fields: &str) -> String {
    format!(
        "apiVersion: lobster.io/v1\nkind: LobsterSink\nmetadata: {{name: s, namespace: shop}}\n\
         spec:\n  {list}:\n  - {{name: r, {fields}}}\n"
    )
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
