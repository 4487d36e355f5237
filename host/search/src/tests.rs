//! Searches of real folders, and what the tests share.

mod layouts;
mod order;
mod s3;

use std::fs;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::LazyLock;

use pincer_export::{AddressPolicy, Archives, Formatter, ObjectName};
use pincer_sandbox::{CompilerCommand, Config, Limits, Sandbox};
use pincer_spec::{Compression, Destination, Layout, Manifest, Policy, Record, Rule, Source};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::*;

const SECOND: i64 = 1_000_000_000;
/// 2025-01-06T12:00:00Z
const NOON: i64 = 1_736_164_800 * SECOND;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
/// It runs only the built-in components, which need no compiler process.
static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| {
    let config = Config {
        limits: Limits {
            tenant_cores: None,
            ..Limits::default()
        },
        cache_dir: None,
        compiler: CompilerCommand {
            program: "false".into(),
            args: Vec::new(),
        },
    };
    Sandbox::new(config).unwrap()
});

/// The rule `all` of the sink `shop/export`, with `fields`.
fn rule(mut fields: Value) -> Rule {
    (fields["name"], fields["interval"]) = ("all".into(), "5s".into());
    if fields["filter"].is_null() {
        fields["filter"] = json!({});
    }
    let mut sink = pincer_testbed::node::sink("shop", "export", json!([fields]));
    sink["spec"]["timezone"] = "Asia/Seoul".into();
    let mut manifest = Manifest::parse(
        Path::new("sink.json"),
        sink.to_string().as_bytes(),
        &Policy::default(),
    );
    assert!(!manifest.has_errors(), "{:?}", manifest.problems);
    manifest.rules.remove(0).rule
}

fn local(root: &Path, template: &str, format: &str) -> Rule {
    rule(json!({ "format": format, "localDirectory": { "path": root, "pathTemplate": template } }))
}

fn layout(rule: &Rule) -> &Layout {
    match &rule.export.as_ref().unwrap().destination {
        Destination::Bucket { layout, .. } => layout,
        _ => unreachable!(),
    }
}

fn pod(name: &str) -> Source {
    Source {
        cluster: "east".into(),
        namespace: "shop".into(),
        pod: name.into(),
        container: "app".into(),
        ..Source::default()
    }
}

/// The key and the content of an object, as the agent makes them.
fn object(
    rule: &Rule,
    directory: &str,
    source: &Source,
    lines: &[(i64, String)],
    compression: Compression,
) -> (String, Vec<u8>) {
    let formatter = Formatter::new(
        source,
        "node-1",
        rule.export.as_ref().unwrap().format,
        rule.sink.zone,
    );
    let mut plain = Vec::new();
    for (time, message) in lines {
        let prefix = format!(
            "{} stdout F ",
            chrono::DateTime::from_timestamp_nanos(*time).to_rfc3339()
        );
        let record = Record {
            prefix: prefix.as_bytes(),
            message: message.as_bytes(),
            time: *time,
            is_stderr: false,
        };
        formatter.write(&mut plain, record).unwrap();
    }
    let times = lines.iter().map(|(time, _)| *time);
    let name = ObjectName {
        directory,
        earliest: times.clone().min().unwrap(),
        latest: times.max().unwrap(),
        zone: rule.sink.zone,
        layout: &Layout {
            compression,
            ..layout(rule).clone()
        },
    };
    let key = name
        .key(Some(xxhash_rust::xxh3::xxh3_64(&plain) as u32))
        .unwrap();
    let content = match compression {
        Compression::None => plain,
        Compression::Zstd => zstd::encode_all(&plain[..], 3).unwrap(),
        Compression::Gzip => {
            let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packer.write_all(&plain).unwrap();
            packer.finish().unwrap()
        }
    };
    (key, content)
}

fn store(root: &Path, (key, content): (String, Vec<u8>)) {
    let path = root.join(key);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

fn try_search(rule: &Rule, query: Query) -> Result<Search, SearchError> {
    Search::new(
        &SANDBOX,
        &Archives::new(AddressPolicy::default(), RUNTIME.handle().clone()),
        rule,
        query,
    )
}

fn search(rule: &Rule, query: Query) -> Search {
    try_search(rule, query).unwrap()
}

impl Observer for Vec<Hit> {
    fn line(&mut self, hit: Hit) -> ControlFlow<()> {
        self.push(hit);
        ControlFlow::Continue(())
    }
}

fn streamed(search: &mut Search) -> (Vec<Hit>, Report) {
    let mut hits = Vec::new();
    let report = search.stream(&mut hits).unwrap();
    (hits, report)
}

fn messages(hits: &[Hit]) -> Vec<String> {
    hits.iter()
        .map(|hit| String::from_utf8_lossy(&hit.message).into_owned())
        .collect()
}

fn found(rule: &Rule, query: Query) -> Vec<String> {
    messages(&streamed(&mut search(rule, query)).0)
}
