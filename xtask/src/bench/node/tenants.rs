//! A tenant that takes all the CPU or memory that it can get, beside a quiet one.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pincer_testbed::guests;
use pincer_testbed::node::Node;
use pincer_testbed::receiver::listen;
use serde_json::{Value, json};

use super::index::Index;
use super::load::Load;
use super::neighbour::{Neighbour, RULES};
use super::running::Running;
use crate::bench::programs::{manifest, metric_rules};
use crate::bench::report::Bound::{AtLeast, AtMost, Free};
use crate::bench::report::Figures;
use crate::bench::workload::{NAMESPACE, Speaker};

const HOSTILE: &str = "hostile";

pub fn modules(binary: &Path, figures: &mut Figures) -> Result<()> {
    [300, 500]
        .into_iter()
        .try_for_each(|rules| modules_among(rules, binary, figures))
}

/// 50 of the rules have costly patterns, and all others a module.
fn modules_among(count: usize, binary: &Path, figures: &mut Figures) -> Result<()> {
    /// More than a core can take through the patterns.
    const RATE: u32 = 2000;
    let node = Node::default();
    let (mut load, mut neighbour) = (Load::new(&node, HOSTILE, 5), Neighbour::new(&node));
    let costly = |gap| format!(r"[a-z].{{{gap}}}[A-Z].{{20}}!?\b$");
    let mut rules = metric_rules(&Vec::from_iter((30..80).map(costly)));
    let [spins, works] =
        ["filter/loops", "filter/keep-all"].map(|name| guests::install(&node, name));
    rules.extend((0..count - 50).map(|index| {
        let module = if index < 20 { &spins } else { &works };
        json!({ "name": format!("m{index}"), "filter": {}, "modules": [module] })
    }));
    node.write("sinks/hostile.json", manifest(HOSTILE, &rules));
    let running = Running::start(binary, &node, count + RULES.len())?;

    // The probes cost the agent CPU too, so they come afterwards.
    load.write(RATE, 1);
    let (started, charged) = (Instant::now(), running.total(HOSTILE, "cpuSeconds")?);
    let alone = running.during(|| load.write(RATE, 3))?;
    let charged =
        (running.total(HOSTILE, "cpuSeconds")? - charged) / started.elapsed().as_secs_f64();
    let worst = thread::scope(|scope| {
        scope.spawn(|| load.write(RATE, 6));
        neighbour.probe(&running, Duration::from_secs(6))
    })?;
    figures.add(
        format!("{count} rules: threads"),
        worst.threads,
        AtMost(40.0),
    );
    worst.report_delays("The same: seconds", figures);
    figures.add(
        "The same: the agent's cores, while the neighbour is idle",
        alone.cores,
        Free,
    );
    figures.add("The same: cores shown as the tenant's", charged, Free);

    ensure!(charged > 0.0, "the tenant's rules did not run");
    running.expect_total(HOSTILE, "lostBytes", 0)?;
    running.expect_total(
        NAMESPACE,
        "matchedLines",
        neighbour.lines * RULES.len() as u64,
    )
}

pub fn silent_kafka(binary: &Path, figures: &mut Figures) -> Result<()> {
    silent(binary, figures, |address, name| {
        ("kafka", json!({ "brokers": [address], "topic": name }))
    })
}

pub fn silent_elasticsearch(binary: &Path, figures: &mut Figures) -> Result<()> {
    silent(binary, figures, |address, name| {
        (
            "elasticsearch",
            json!({ "destination": format!("http://{address}"), "index": name }),
        )
    })
}

fn silent(
    binary: &Path,
    figures: &mut Figures,
    destination: fn(SocketAddr, &str) -> (&'static str, Value),
) -> Result<()> {
    const COUNT: u64 = 500;
    /// Over 1 MB. That fills a request to either, and all rules' together fit the tenant's spool.
    const LINES: u64 = 5000;
    let was_called = Arc::new(AtomicBool::new(false));
    let calls = was_called.clone();
    let address = listen(move |mut connection| {
        calls.store(true, Relaxed);
        // An error ends the connection, as its end does.
        let _ = io::copy(&mut connection, &mut io::sink());
    })?;
    let node = Node::default();
    let (mut neighbour, index) = (Neighbour::new(&node), Index::start()?);
    node.sink(NAMESPACE, "export", json!([index.rule()]));
    let rules = Vec::from_iter((0..COUNT).map(|index| {
        let name = format!("r{index}");
        let (kind, fields) = destination(address, &name);
        json!({ "name": name, "interval": "1s", "filter": {}, kind: fields })
    }));
    node.write("sinks/hostile.json", manifest(HOSTILE, &rules));
    let pod = node.pod(HOSTILE, "loud");
    pod.append("");
    let running = Running::start(binary, &node, rules.len() + RULES.len() + 1)?;
    let shown_mib = || {
        let tenant = format!("sink_namespace={HOSTILE}");
        let bytes = running
            .metrics()?
            .sum("pincer_rule_memory_bytes", &[&tenant]);
        anyhow::Ok(bytes.context("the tenant has no memory metric")? as f64 / f64::from(1 << 20))
    };
    let (resident_before, shown_before) = (running.mib("VmRSS")?, shown_mib()?);

    let mut speaker = Speaker::new(0);
    pod.say((0..LINES).map(|_| speaker.message()));
    let worst = neighbour.probe(&running, Duration::from_secs(15))?;
    let (shown, resident) = (shown_mib()?, running.mib("VmRSS")?);
    let arrival = index.expect(neighbour.lines);
    let longest = (arrival.as_ref()).map_or(f64::INFINITY, |()| index.longest_seconds());
    figures.add("Threads", worst.threads, AtMost(40.0));
    figures.add("Peak MiB", running.mib("VmHWM")?, AtMost(300.0));
    let (added, charged) = (resident - resident_before, shown - shown_before);
    figures.add("Resident MiB that the waiting lines added", added, Free);
    figures.add(
        "MiB that they added to the tenant's `pincer_rule_memory_bytes`",
        charged,
        Free,
    );
    // Threads, sockets and what the allocator keeps are resident too.
    figures.add("The second over the first", charged / added, AtLeast(0.5));
    worst.report_delays("Seconds", figures);
    figures.add(
        "Seconds until the neighbour's line arrives",
        longest,
        AtMost(2.0),
    );
    figures.add(
        "Seconds for `/healthz`",
        worst.seconds_for_health,
        AtMost(0.1),
    );

    arrival?;
    ensure!(was_called.load(Relaxed), "the agent never connected");
    running.expect_total(
        NAMESPACE,
        "matchedLines",
        neighbour.lines * (RULES.len() as u64 + 1),
    )?;
    running.expect_total(HOSTILE, "matchedLines", LINES * COUNT)?;
    running.expect_total(HOSTILE, "deliveredLines", 0)?;
    running.expect_total(HOSTILE, "lostBytes", 0)
}
