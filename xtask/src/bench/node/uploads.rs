//! Two tenants with backlogs, who both want the node's spare uploads.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pincer_testbed::node::Node;
use pincer_testbed::receiver::serve;
use serde_json::{Value, json};

use super::load::Load;
use super::running::{Running, expect};
use crate::bench::report::Bound::{AtLeast, AtMost, Free};
use crate::bench::report::Figures;

/// Each writes one line, which makes one object for each rule.
const PODS: usize = 60;
/// Together they want more uploads than the node has.
const SLOW_RULES: u64 = 3;

#[derive(Default)]
struct Uploads {
    millis_each: AtomicU64,
    count: AtomicU64,
    lines: AtomicU64,
    first: OnceLock<Instant>,
    /// From the start of the first to the end of the last.
    span_micros: AtomicU64,
}

struct Tenant {
    load: Load,
    uploads: Arc<Uploads>,
}

impl Tenant {
    fn new(node: &Node, name: &str, rules: u64, millis_each: u64) -> Result<Self> {
        let uploads = Arc::<Uploads>::default();
        uploads.millis_each.store(millis_each, SeqCst);
        let seen = uploads.clone();
        let url = serve(move |request| {
            let first = seen.first.get_or_init(Instant::now);
            thread::sleep(Duration::from_millis(seen.millis_each.load(SeqCst)));
            seen.span_micros
                .fetch_max(first.elapsed().as_micros() as u64, SeqCst);
            seen.count.fetch_add(1, SeqCst);
            let lines = String::from_utf8_lossy(&request.body)
                .matches(" stdout F ")
                .count();
            seen.lines.fetch_add(lines as u64, SeqCst);
            Some((201, String::new()))
        })?;
        let rule = |index| json!({ "name": format!("r{index}"), "interval": "5s", "filter": {}, "basicBucket": { "destination": url } });
        node.sink(name, "export", Value::from_iter((0..rules).map(rule)));
        let load = Load::new(node, name, PODS);
        Ok(Self { load, uploads })
    }

    fn expect(&self, rules: u64) -> Result<()> {
        expect("lines uploaded", self.load.lines * rules, || {
            Ok(self.uploads.lines.load(SeqCst))
        })
    }

    /// The seconds that a backlog takes, and the mean number of uploads at once.
    fn upload_backlog(&mut self) -> Result<(f64, f64)> {
        self.load.write_burst();
        self.expect(1)?;
        let Uploads {
            millis_each,
            count,
            span_micros,
            ..
        } = &*self.uploads;
        let seconds = span_micros.load(SeqCst) as f64 / 1e6;
        let busy = (millis_each.load(SeqCst) * count.load(SeqCst)) as f64 / 1e3;
        Ok((seconds, busy / seconds))
    }
}

pub fn slow_bucket(binary: &Path, figures: &mut Figures) -> Result<()> {
    let node = Node::default();
    let mut slow = Tenant::new(&node, "slow", SLOW_RULES, 1000)?;
    let mut alone = Tenant::new(&node, "alone", 1, 200)?;
    let mut beside = Tenant::new(&node, "beside", 1, 200)?;
    let _running = Running::start(binary, &node, SLOW_RULES as usize + 2)?;

    let (seconds_alone, at_once) = alone.upload_backlog()?;
    figures.add("A tenant's uploads at once, alone", at_once, Free);
    // The slow tenant comes first, and so holds every spare upload.
    slow.load.write_burst();
    thread::sleep(Duration::from_secs(2));
    let (seconds, at_once) = beside.upload_backlog()?;
    figures.add("The same, beside the slow bucket", at_once, AtLeast(2.0));
    figures.add("Seconds for its backlog, alone", seconds_alone, Free);
    figures.add(
        "The same, beside the slow bucket, over that",
        seconds / seconds_alone,
        AtMost(2.0),
    );

    let first = |tenant: &Tenant| tenant.uploads.first.get().copied().context("no upload");
    let is_unfinished = slow.uploads.lines.load(SeqCst) < slow.load.lines * SLOW_RULES;
    ensure!(
        first(&slow)? < first(&beside)? && is_unfinished,
        "the slow bucket had no backlog for part of the time"
    );
    slow.uploads.millis_each.store(0, SeqCst);
    slow.expect(SLOW_RULES)
}
