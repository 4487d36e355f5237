//! One run of another log agent over a workload, with its configuration from `tests/bench`.
//!
//! None of them ends by itself, so each is measured at the moment that its output is complete.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pincer_testbed::kube::Cluster;
use pincer_testbed::server::free_port;
use pincer_testbed::tools::Tool;
use serde_json::json;

use super::measure::{Cost, Watched};
use super::receiver::{Protocol, Receiver};
use super::workload::{NODE, Pod, Workload};

/// A peer whose count stands still for this long has lost lines.
const STALL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum Keep<'a> {
    All,
    Matching(&'a str),
    /// `error`, by the peer's own Wasm filter.
    ByWasm,
}

fn config(name: &str) -> Result<String> {
    Ok(fs::read_to_string(Path::new("tests/bench").join(name))?)
}

pub fn fluent_bit(
    binary: &Path,
    workload: &Workload,
    keep: Keep<'_>,
    expected: u64,
) -> Result<Cost> {
    let folder = tempfile::tempdir()?;
    let mut command = Command::new(binary);
    let filter = match keep {
        Keep::All => String::new(),
        Keep::Matching(pattern) => {
            command.env("PATTERN", pattern);
            config("fluent-bit-grep.conf")?
        }
        Keep::ByWasm => {
            fs::write(
                folder.path().join("filter.wasm"),
                wat::parse_str(config("fluent-bit-filter.wat")?)?,
            )?;
            command.env("MODULE", "filter.wasm");
            config("fluent-bit-wasm.conf")?
        }
    };
    fs::write(
        folder.path().join("config.conf"),
        config("fluent-bit.conf")? + &filter,
    )?;
    command.args(["--quiet", "--config=config.conf"]);
    to_file(command, folder.path(), workload, expected, |_| 1)
}

pub fn otel(
    binary: &Path,
    workload: &Workload,
    pattern: Option<&str>,
    expected: u64,
) -> Result<Cost> {
    let folder = tempfile::tempdir()?;
    let text = config("otel.yaml")?;
    let lines = text
        .lines()
        .filter(|line| pattern.is_some() || !line.contains("type: filter"));
    fs::write(
        folder.path().join("config.yaml"),
        lines.collect::<Vec<_>>().join("\n"),
    )?;
    let mut command = Command::new(binary);
    command
        .arg("--config=config.yaml")
        .envs(pattern.map(|pattern| ("PATTERN", pattern)));
    to_file(command, folder.path(), workload, expected, |request| {
        request.matches(r#""body":{"#).count() as u64
    })
}

pub fn otel_by_otlp(binary: &Path, workload: &Workload, receiver: &Receiver) -> Result<Cost> {
    let mut command = Command::new(binary);
    command
        .arg("--config=tests/bench/otel-otlp.yaml")
        .env("LOGS", workload.node.path("pods"))
        .env("URL", &receiver.url);
    to_receiver(command, workload, receiver, Protocol::Otlp("k8s.pod.name"))
}

fn to_receiver(
    mut command: Command,
    workload: &Workload,
    receiver: &Receiver,
    protocol: Protocol,
) -> Result<Cost> {
    let mut count = 0;
    until_complete(Watched::spawn(&mut command)?, workload.lines, || {
        count += receiver.take_lines(protocol)?;
        Ok(count)
    })
}

/// `records` counts the records in one line of the output.
fn to_file(
    mut command: Command,
    folder: &Path,
    workload: &Workload,
    expected: u64,
    records: fn(&str) -> u64,
) -> Result<Cost> {
    File::create(folder.join("lines"))?;
    let mut output = BufReader::new(File::open(folder.join("lines"))?);
    command
        .current_dir(folder)
        .env("LOGS", workload.node.path("pods"))
        .env("OUT", folder)
        .stdout(std::io::stderr());
    let (mut count, mut line) = (0, String::new());
    until_complete(Watched::spawn(&mut command)?, expected, || {
        loop {
            line.clear();
            let read = output.read_line(&mut line)?;
            if !line.ends_with('\n') {
                output.seek_relative(-(read as i64))?;
                return Ok(count);
            }
            count += records(&line);
        }
    })
}

fn until_complete(
    mut peer: Watched,
    expected: u64,
    mut count: impl FnMut() -> Result<u64>,
) -> Result<Cost> {
    let (mut last, mut moved) = (0, Instant::now());
    while last < expected && moved.elapsed() < STALL {
        thread::sleep(Duration::from_millis(100));
        ensure!(!peer.has_ended()?, "the peer ended after {last} lines");
        let now = count()?;
        if now > std::mem::replace(&mut last, now) {
            moved = Instant::now();
        }
    }
    let cost = peer.cost(last)?;
    // Any lines beyond those expected would show by now.
    thread::sleep(Duration::from_millis(500));
    Ok(Cost {
        count: count()?,
        ..cost
    })
}

/// vlagent learns of logs from the API server, and finds them by the kubelet's legacy links.
pub fn announce_pods(workload: &Workload) -> Result<Cluster> {
    for tool in [Tool::Etcd, Tool::KubeApiserver, Tool::Kubectl] {
        tool.install()?;
    }
    let cluster = Cluster::start();
    for namespace in BTreeSet::from_iter(workload.pods.iter().map(|pod| &pod.namespace)) {
        cluster.create_namespace(namespace);
    }
    cluster.apply(
        &json!({ "apiVersion": "v1", "kind": "Node", "metadata": { "name": NODE } }).to_string(),
    );
    let links = workload.node.path("containers");
    fs::create_dir(&links)?;
    let mut pods = Vec::new();
    for (
        index,
        pod @ Pod {
            namespace, name, ..
        },
    ) in workload.pods.iter().enumerate()
    {
        let id = format!("{index:064x}");
        symlink(
            workload
                .node
                .path(&format!("pods/{}/app/0.log", pod.folder())),
            links.join(format!("{name}_{namespace}_app-{id}.log")),
        )?;
        let status = json!({ "name": "app", "containerID": format!("containerd://{id}"), "image": "app", "imageID": "", "ready": true, "restartCount": 0 });
        let mut object = pod.object();
        object["status"] = json!({ "containerStatuses": [status] });
        pods.push(object);
    }
    let list = json!({ "apiVersion": "v1", "kind": "List", "items": pods }).to_string();
    cluster.apply(&list);
    cluster
        .try_kubectl(
            &["apply", "--server-side", "--subresource=status", "-f", "-"],
            &list,
        )
        .map_err(anyhow::Error::msg)?;
    Ok(cluster)
}

pub fn vlagent(
    binary: &Path,
    workload: &Workload,
    cluster: &Cluster,
    receiver: &Receiver,
    has_labels: bool,
) -> Result<Cost> {
    let (folder, address) = (tempfile::tempdir()?, format!("127.0.0.1:{}", free_port()?));
    let kubeconfig = folder.path().join("kubeconfig");
    fs::write(
        &kubeconfig,
        cluster.kubectl(&["config", "view", "--raw", "--flatten"]),
    )?;
    let mut command = Command::new(binary);
    command
        .current_dir(&folder)
        .env("KUBECONFIG", kubeconfig)
        .args(config("vlagent.args")?.lines())
        .arg(format!(
            "-kubernetesCollector.includePodLabels={has_labels}"
        ));
    command
        .arg(format!("-httpListenAddr={address}"))
        .arg(format!("-remoteWrite.url={}/insert/native", receiver.url));
    command.arg(format!(
        "-kubernetesCollector.logsPath={}",
        workload.node.path("containers").display()
    ));
    let key = match has_labels {
        true => "kubernetes.pod_labels.app",
        false => "kubernetes.pod_name",
    };
    to_receiver(command, workload, receiver, Protocol::Native(key))
}
