//! One run of ripgrep or Pincer over a workload.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use pincer_testbed::metrics::Metrics;
use pincer_testbed::node::{Node, sink};
use pincer_testbed::tools::Tool;
use pincer_testbed::{objects, program};
use serde_json::{Value, json};

use super::measure::{Cost, Watched};
use super::receiver::{Protocol, Receiver};
use super::workload::{NAMESPACE, NODE, Pod, Workload};

pub fn ripgrep(node: &Node, pattern: &str) -> Result<Cost> {
    let counts = node.path("counts");
    let mut command = Command::new(Tool::Ripgrep.path());
    command.args([
        "--no-config",
        "--no-ignore",
        "--threads=1",
        "--count",
        "--no-filename",
        "--regexp",
        pattern,
    ]);
    let cost = Watched::spawn(
        command
            .arg(node.path("pods"))
            .stdout(File::create(&counts)?),
    )?
    .finish(&[0, 1])?;
    Ok(Cost {
        count: fs::read_to_string(counts)?
            .lines()
            .filter_map(|count| count.parse::<u64>().ok())
            .sum(),
        ..cost
    })
}

/// The sum of ripgrep's counts. No pattern here can match a record's CRI prefix.
pub fn matches(node: &Node, patterns: &[String]) -> Result<u64> {
    patterns
        .iter()
        .map(|pattern| Ok(ripgrep(node, pattern)?.count))
        .sum()
}

pub fn metric_rules(patterns: &[String]) -> Vec<Value> {
    patterns.iter().enumerate().map(|(index, pattern)| json!({ "name": format!("r{index}"), "filter": { "include": pattern } })).collect()
}

/// One manifest with as many sinks as the rules need.
pub fn manifest(namespace: &str, rules: &[Value]) -> String {
    rules
        .chunks(50)
        .enumerate()
        .map(|(index, rules)| format!("{}\n", sink(namespace, &format!("s{index}"), rules.into())))
        .collect()
}

pub struct Pincer {
    pub binary: PathBuf,
}

impl Pincer {
    pub fn count(&self, workload: &Workload, patterns: &[String]) -> Result<Cost> {
        self.once(workload, &metric_rules(patterns), &[], |folder| {
            let metrics = Metrics(fs::read_to_string(folder.join("metrics"))?);
            metrics
                .sum("lobster_log_metric_matched_logs_total", &[])
                .context("the agent counted nothing")
        })
    }

    /// `module` is a filter. Without one, every line is exported.
    pub fn export_to_folder(&self, workload: &Workload, module: Option<&Path>) -> Result<Cost> {
        let modules = Vec::from_iter(module.map(|module| json!({ "module": module })));
        let rule = json!({ "name": "all", "interval": "1m", "filter": {}, "modules": modules, "localDirectory": { "path": "out" } });
        self.once(workload, &[rule], &[], |folder| {
            objects::paths(&folder.join("out"))
                .iter()
                .map(|path| Ok(BufReader::new(File::open(path)?).split(b'\n').count() as u64))
                .sum()
        })
    }

    pub fn export_to_http(&self, workload: &Workload, receiver: &Receiver) -> Result<Cost> {
        let rule = json!({ "name": "all", "interval": "1m", "filter": {}, "basicBucket": { "destination": receiver.url, "compression": "zstd" } });
        self.once(workload, &[rule], &[], |_| {
            receiver.take_lines(Protocol::Form)
        })
    }

    /// One administrator's rule for all namespaces.
    pub fn ship(
        &self,
        workload: &Workload,
        receiver: &Receiver,
        compression: &str,
    ) -> Result<Cost> {
        let object = |pod: &Pod| {
            let mut object = pod.object();
            object["metadata"]["uid"] = json!(pod.uid);
            object
        };
        let list = json!({ "apiVersion": "v1", "kind": "List", "items": Vec::from_iter(workload.pods.iter().map(object)) });
        let pods = workload.node.write("all-pods.json", list.to_string());
        let flags = [
            format!("--pods={}", pods.display()),
            format!("--node={NODE}"),
        ];
        let rule = json!({ "name": "all", "interval": "1s", "filter": { "namespace": "*" }, "otlp": { "destination": receiver.url, "compression": compression } });
        self.once(workload, &[rule], &flags, |_| {
            receiver.take_lines(Protocol::Otlp("k8s.pod.label.app"))
        })
    }

    /// Runs with a new state folder, and every limit and commit as in production.
    fn once(
        &self,
        workload: &Workload,
        rules: &[Value],
        flags: &[String],
        count: impl FnOnce(&Path) -> Result<u64>,
    ) -> Result<Cost> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("sink.json"), manifest(NAMESPACE, rules))?;
        let mut command = program::command(&self.binary);
        command.current_dir(&folder).args([
            "run",
            "--once",
            "--sinks=sink.json",
            "--state-dir=state",
            "--metrics-file=metrics",
            "--log-level=warn",
        ]);
        command
            .args(flags)
            .arg("--pod-logs")
            .arg(workload.node.path("pods"));
        let cost = Watched::spawn(&mut command)?.finish(&[0])?;
        Ok(Cost {
            count: count(folder.path())?,
            ..cost
        })
    }

    /// Builds the benchmark's SDK filter, in a folder that later runs reuse.
    pub fn build_filter(&self) -> Result<PathBuf> {
        let mut build = program::command(&self.binary);
        build
            .args(["module", "build", "tests/bench/keep-error"])
            .env(
                "CARGO_TARGET_DIR",
                pincer_testbed::tools::cache_dir().join("bench-filter"),
            );
        Watched::spawn(build.stdout(std::io::stderr()))?
            .finish(&[0])
            .context("cannot build the custom filter")?;
        Ok(std::path::absolute(
            "tests/bench/keep-error/keep-error.wasm",
        )?)
    }
}
