//! What many pods and many rules cost in requests, syncs, writes and CPU.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pincer_testbed::node::Node;
use pincer_testbed::objects;
use serde_json::json;

use super::index::Index;
use super::load::Load;
use super::running::{PATIENCE, Running, expect};
use crate::bench::programs::{manifest, matches, metric_rules};
use crate::bench::report::Bound::{AtLeast, AtMost, Free};
use crate::bench::report::Figures;
use crate::bench::workload::{NAMESPACE, many_patterns, pod_name};

fn sleep(seconds: u64) {
    thread::sleep(Duration::from_secs(seconds));
}

/// Writes to memory are not counted, and syncs of it cost nothing.
fn node_on_disk() -> Result<Node> {
    let node = Node::default();
    ensure!(
        rustix::fs::statfs(node.path(""))?.f_type != libc::TMPFS_MAGIC,
        "the temporary folder is in memory: set TMPDIR to one on a disk"
    );
    Ok(node)
}

struct Streaming {
    /// Before the node, so that it is dropped first.
    running: Running,
    node: Node,
    load: Load,
    index: Index,
}

impl Streaming {
    /// Returns once lines are flowing.
    fn start(binary: &Path, node: Node) -> Result<Self> {
        let (mut load, index) = (Load::new(&node, NAMESPACE, 110), Index::start()?);
        let rules = metric_rules(&many_patterns(100));
        node.write("sinks/rules.json", manifest(NAMESPACE, &rules));
        node.sink(NAMESPACE, "export", json!([index.rule()]));
        let running = Running::start(binary, &node, 101)?;
        load.write(1000, 2);
        Ok(Self {
            running,
            node,
            load,
            index,
        })
    }

    fn check_counts(&self) -> Result<()> {
        self.index.expect(self.load.lines)?;
        let matched = self.load.lines + matches(&self.node, &many_patterns(100))?;
        self.running
            .expect_total(NAMESPACE, "matchedLines", matched)
    }
}

pub fn stream(binary: &Path, figures: &mut Figures) -> Result<()> {
    let mut streaming = Streaming::start(binary, node_on_disk()?)?;
    let Streaming {
        running,
        load,
        index,
        ..
    } = &mut streaming;
    let (requests, bytes) = (index.requests(), load.bytes());
    let busy = running.during(|| load.write(1000, 6))?;
    let requests = (index.requests() - requests) as f64 / busy.seconds;
    let bytes = (load.bytes() - bytes) as f64 / busy.seconds;
    figures.add("Requests a second", requests, AtMost(2.0));
    figures.add(
        "Disk writes over the logs' bytes",
        busy.written_bytes / bytes,
        AtMost(2.0),
    );
    figures.add("Cores", busy.cores, Free);
    figures.add("Resident MiB", running.mib("VmRSS")?, Free);
    load.write(200, 1);
    let slow = running.during(|| load.write(200, 4))?;
    figures.add("Cores at 200 lines/s", slow.cores, Free);

    streaming.check_counts()?;
    let longest = streaming.index.longest_seconds();
    figures.add(
        "Seconds until a line arrives, at worst",
        longest,
        AtMost(2.0),
    );
    // The last delivery has yet to be committed.
    sleep(2);
    let idle = streaming.running.during(|| sleep(3))?;
    figures.add(
        "Bytes written a second, idle",
        idle.written_bytes,
        AtMost(0.0),
    );
    drop(streaming);
    syncs(binary, figures)
}

/// A run of its own, since tracing costs CPU. Only a process that strace has started can be traced
/// without a stop at every call.
fn syncs(binary: &Path, figures: &mut Figures) -> Result<()> {
    const SECONDS: u32 = 5;
    const TRACED: &str = "#!/bin/sh
exec strace -Dfqq --seccomp-bpf -e signal=none -e trace=/sync -o syncs ./pincer \"$@\"
";
    let strace = Command::new("strace").arg("-V").output();
    strace.context("cannot count syncs: install strace")?;
    let node = node_on_disk()?;
    std::os::unix::fs::symlink(binary, node.path("pincer"))?;
    let (script, trace) = (node.write("traced", TRACED), node.path("syncs"));
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755))?;
    // A call that another thread interrupts takes two lines, and one opening bracket.
    let calls = || anyhow::Ok(fs::read_to_string(&trace)?.matches('(').count());

    let mut streaming = Streaming::start(&script, node)?;
    let before = calls()?;
    ensure!(before > 0, "strace saw no sync");
    streaming.load.write(1000, SECONDS);
    let syncs = (calls()? - before) as f64 / f64::from(SECONDS);
    figures.add("Syncs a second", syncs, AtMost(3.0));
    streaming.check_counts()
}

pub fn commits(binary: &Path, figures: &mut Figures) -> Result<()> {
    const RULES: u64 = 100;
    let node = node_on_disk()?;
    let mut load = Load::new(&node, NAMESPACE, 20);
    let rule = |index| json!({ "name": format!("r{index}"), "interval": "1m", "filter": {}, "localDirectory": { "path": "out" } });
    let rules = Vec::from_iter((0..RULES).map(rule));
    node.write("sinks/rules.json", manifest(NAMESPACE, &rules));
    let running = Running::start(binary, &node, rules.len())?;
    load.write(200, 2);

    let counter = || anyhow::Ok(running.metrics()?.sum("pincer_commits_total", &[]));
    let (before, started) = (counter()?, Instant::now());
    let changes = thread::scope(|scope| {
        let writer = scope.spawn(|| load.write(200, 15));
        changes_of(&node.path("state/checkpoint"), || writer.is_finished())
    });
    // A release without the counter replaces its checkpoint at each commit.
    let commits = (before.zip(counter()?)).map_or(changes, |(before, after)| after - before);
    let rate = commits as f64 / started.elapsed().as_secs_f64();
    // The window's ends may cut one off.
    figures.add("Commits a second", rate, AtLeast(0.9));

    running.expect_total(NAMESPACE, "matchedLines", load.lines * RULES)?;
    let ended = running.agent.stop();
    ensure!(ended.code == Some(0), "the agent failed:\n{}", ended.log);
    expect("lines exported", load.lines * RULES, || {
        let lines = |path| Ok(fs::read_to_string(path)?.lines().count() as u64);
        objects::paths(&node.path("out")).iter().map(lines).sum()
    })
}

fn changes_of(file: &Path, is_done: impl Fn() -> bool) -> u64 {
    let stamp = || (file.metadata().ok()).map(|file| (file.ino(), file.mtime(), file.mtime_nsec()));
    let (mut last, mut changes) = (stamp(), 0);
    while !is_done() {
        thread::sleep(Duration::from_millis(10));
        let now = stamp();
        changes += u64::from(std::mem::replace(&mut last, now) != now);
    }
    changes
}

pub fn positions(binary: &Path, figures: &mut Figures) -> Result<()> {
    const PODS: usize = 250;
    const EVENTS: usize = 2;
    let node = node_on_disk()?;
    let mut load = Load::new(&node, NAMESPACE, PODS);
    let name = |index| format!("{NAMESPACE}-{}", pod_name(index));
    let list_pods = |count| {
        let pod = |index| json!({ "namespace": NAMESPACE, "name": name(index), "labels": { "app": "web" } });
        node.list_pods((0..count).map(pod).collect());
    };
    list_pods(PODS);
    // The first rule counts every line, and the others none.
    let rules = Vec::from_iter((0..500).map(|index| {
        let pattern = if index == 0 { r"\d".into() } else { format!("code E{index:04} raised") };
        json!({ "name": format!("r{index}"), "filter": { "labels": [{ "app": "web" }], "include": pattern } })
    }));
    node.write("sinks/rules.json", manifest(NAMESPACE, &rules));
    let running = Running::start(binary, &node, rules.len())?;
    load.write(500, 1);
    running.expect_total(NAMESPACE, "matchedLines", load.lines)?;

    load.write(500, 2);
    let all = running.during(|| load.write(500, 5))?;
    // 1 KiB for each pod that moved, and four pages for one.
    figures.add(
        "KiB written a second, when all pods write",
        all.written_bytes / 1024.0,
        AtMost(250.0),
    );
    load.write_to(1, 10, 2);
    let one = running.during(|| load.write_to(1, 10, 5))?;
    figures.add(
        "KiB written a second, when one does",
        one.written_bytes / 1024.0,
        AtMost(16.0),
    );

    let overflows = running.metrics()?.sum("pincer_series_overflows_total", &[]);
    ensure!(overflows > Some(0), "the tenant is not at its series cap");
    cpu_until_quiet(&running)?;
    let mut seconds = 0.0;
    for index in PODS..PODS + EVENTS {
        let event = running.during(|| {
            node.pod(NAMESPACE, &name(index)).count(0..1);
            list_pods(index + 1);
            // The file is read about a second after it changes.
            sleep(2);
        })?;
        seconds += event.cores * event.seconds + cpu_until_quiet(&running)?;
    }
    figures.add(
        "CPU seconds for a new pod, at the series cap",
        seconds / EVENTS as f64,
        AtMost(0.1),
    );
    running.expect_total(NAMESPACE, "matchedLines", load.lines + EVENTS as u64)
}

fn cpu_until_quiet(running: &Running) -> Result<f64> {
    let (started, mut seconds) = (Instant::now(), 0.0);
    while started.elapsed() < PATIENCE {
        let rates = running.during(|| thread::sleep(Duration::from_millis(300)))?;
        seconds += rates.cores * rates.seconds;
        if rates.cores < 0.05 {
            return Ok(seconds);
        }
    }
    Ok(f64::INFINITY)
}
