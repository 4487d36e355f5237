//! The way through a segment, against a bulk API that judges each line as a test says.

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use parking_lot::Mutex;
use pincer_testbed::node::Node;
use serde_json::{Value, json};

use super::{number, serve, streaming};
use crate::{follow, once, up_to, with};

const STORED: u16 = 201;
const NEVER: u16 = 400;
const LATER: u16 = 429;

struct Ledger {
    judge: fn(u64) -> u16,
    /// The index and number of each line that was stored, in order.
    stored: Vec<(String, u64)>,
    requests: usize,
}

struct Service {
    _runtime: tokio::runtime::Runtime,
    url: String,
    ledger: Arc<Mutex<Ledger>>,
}

impl Service {
    fn start(judge: fn(u64) -> u16) -> Self {
        let ledger = Arc::new(Mutex::new(Ledger {
            judge,
            stored: Vec::new(),
            requests: 0,
        }));
        let shared = ledger.clone();
        let bulk = async move |body: String| axum::Json(shared.lock().bulk(&body));
        let (_runtime, url) = serve(
            axum::Router::new()
                .fallback(bulk)
                .layer(DefaultBodyLimit::disable()),
        );
        Self {
            _runtime,
            url,
            ledger,
        }
    }

    fn rule(&self, index: &str) -> Value {
        streaming(
            "all",
            json!({ "elasticsearch": { "destination": self.url, "index": index } }),
        )
    }

    fn numbers(&self) -> Vec<u64> {
        self.ledger
            .lock()
            .stored
            .iter()
            .map(|(_, number)| *number)
            .collect()
    }
}

impl Ledger {
    fn bulk(&mut self, body: &str) -> Value {
        self.requests += 1;
        let lines: Vec<Value> = body
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        let item = |[action, document]: &[Value; 2]| {
            let number = number(document["log"].as_str().unwrap());
            match (self.judge)(number) {
                STORED => {
                    let index = action["create"]["_index"].as_str().unwrap();
                    self.stored.push((index.to_owned(), number));
                    json!({ "create": { "status": STORED } })
                }
                status => {
                    json!({ "create": { "status": status, "error": { "type": "mapper_parsing_exception" } } })
                }
            }
        };
        let items: Vec<_> = lines.as_chunks().0.iter().map(item).collect();
        json!({ "errors": items.iter().any(|item| item["create"]["status"] != STORED), "items": items })
    }
}

#[test]
fn after_a_kill_only_the_deferred_lines_are_sent_again_and_refused_ones_are_kept() {
    let node = Node::default();
    let service = Service::start(|number| match number {
        7 => NEVER,
        10_003 | 10_900 => LATER,
        _ => STORED,
    });
    node.pod("shop", "web-1").count(0..21_000);
    node.sink("shop", "export", json!([service.rule("logs")]));
    let mut agent = follow(&node, &[]);
    // The second failure is of the deferred lines alone, so no other line is under way at the kill.
    agent.wait_for_metrics("two failures", |metrics| {
        metrics.sum("lobster_log_sink_failure_total", &[]) >= Some(2)
    });
    let metrics = agent.metrics();
    drop(agent);
    let first_run = service.numbers().len() as u64;
    assert_eq!(
        metrics.of_rule("delivered_lines_total", "all"),
        Some(first_run)
    );
    assert_eq!(metrics.sum("pincer_dropped_lines_total", &[]), Some(1));
    assert!(first_run < 20_990, "later lines overtook the deferred ones");

    service.ledger.lock().judge = |_| STORED;
    once(&node, &[]).ok();
    let mut numbers = service.numbers();
    numbers.push(7);
    numbers.sort_unstable();
    assert!(numbers == up_to(21_000), "{} lines", numbers.len());
    let kept = pincer_testbed::objects::lines(&node.path("state/set-aside"));
    assert!(
        matches!(&kept[..], [line] if line.contains("the number 7\"")),
        "{kept:?}"
    );
}

#[test]
fn a_sources_segments_wait_for_each_other_and_for_no_other_source() {
    let node = Node::default();
    let service = Service::start(|number| if number == 0 { LATER } else { STORED });
    let (stuck, free) = (node.pod("shop", "web-1"), node.pod("shop", "web-2"));
    node.sink("shop", "export", json!([service.rule("logs")]));
    let mut agent = follow(&node, &["--max-segment=1KiB"]);
    stuck.count(0..1);
    agent.wait_for_metrics("a failure", |metrics| metrics.is_in_state("all", "failing"));
    for round in 0..3 {
        stuck.count(1 + round * 30..31 + round * 30);
        free.count(1000 + round..1001 + round);
        agent.wait_for("the free source", |_| {
            service.numbers().contains(&(1000 + round))
        });
    }
    assert_eq!(service.numbers(), [1000, 1001, 1002]);

    service.ledger.lock().judge = |_| STORED;
    agent.wait_for("the rest", |_| service.numbers().len() == 94);
    assert_eq!(service.numbers()[3..], up_to(91));
}

#[test]
fn each_line_goes_to_the_index_of_its_own_day_in_the_sinks_zone() {
    let (node, service) = (Node::default(), Service::start(|_| STORED));
    let web = node.pod("shop", "web-1");
    web.say_at("2025-01-06T14:59:58Z", ["line 0"]);
    web.say_at("2025-01-06T14:59:59.999999999Z", ["line 1"]);
    web.say_at("2025-01-06T15:00:00Z", ["line 2"]);
    web.append("2025-01-06T14:59:59.9Z stderr F line 3\n");
    let rule = service.rule(r#"{{.Namespace}}-{{TimeLayout "2006.01.02"}}"#);
    let sink = pincer_testbed::node::sink("shop", "export", json!([rule]));
    node.write(
        "sinks/a.json",
        with(sink, json!({ "spec": { "timezone": "Asia/Seoul" } })).to_string(),
    );
    once(&node, &[]).ok();
    let days = [("06", 0), ("06", 1), ("07", 2), ("06", 3)];
    assert_eq!(
        service.ledger.lock().stored,
        days.map(|(day, number)| (format!("shop-2025.01.{day}"), number))
    );
}

#[test]
fn one_request_takes_the_lines_of_many_sources() {
    let (node, service) = (Node::default(), Service::start(|_| LATER));
    (0..110).for_each(|pod| {
        node.pod("shop", &format!("web-{pod}"))
            .count(pod * 10..pod * 10 + 10)
    });
    node.sink("shop", "export", json!([service.rule("{{.Pod}}")]));
    assert_eq!(once(&node, &["--grace=1s"]).code, Some(1));
    *service.ledger.lock() = Ledger {
        judge: |_| STORED,
        stored: Vec::new(),
        requests: 0,
    };

    let metrics = once(&node, &[]).ok();
    let ledger = service.ledger.lock();
    assert_eq!((ledger.requests, ledger.stored.len()), (1, 1100));
    for lines in ledger.stored.chunk_by(|a, b| a.0 == b.0) {
        let pod = lines[0].1 / 10;
        let expected = (pod * 10..pod * 10 + 10).map(|number| (format!("web-{pod}"), number));
        assert_eq!(lines, Vec::from_iter(expected));
    }
    let bytes = metrics.samples("lobster_log_sink_bytes_total", &[]);
    assert!(
        bytes.len() == 110 && bytes.iter().all(|&bytes| bytes > 100.0),
        "{bytes:?}"
    );
}

#[test]
fn a_rule_spools_while_its_secret_is_missing() {
    let (node, service) = (Node::default(), Service::start(|_| STORED));
    let web = node.pod("shop", "web-1");
    web.count(0..10);
    let reference = json!({ "elasticsearch": { "secretRef": { "name": "login" } } });
    node.sink(
        "shop",
        "export",
        json!([with(service.rule("logs"), reference)]),
    );
    let ended = once(&node, &["--grace=300ms"]);
    assert!(
        ended.code == Some(1) && ended.log.contains("the Secret `login`"),
        "{}",
        ended.log
    );
    assert!(service.numbers().is_empty());

    web.delete_pod();
    node.sink("shop", "export", json!([service.rule("logs")]));
    once(&node, &[]).ok();
    assert_eq!(service.numbers(), up_to(10));
}
