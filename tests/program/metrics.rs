//! Metric rules, and which sources a rule selects.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use pincer_testbed::node::{NOON, Node, append};
use pincer_testbed::objects;
use pincer_testbed::tools::Tool;
use serde_json::json;

use crate::{counting, exporting, follow, once, with};

const MATCHED: &str = "lobster_log_metric_matched_logs_total";

#[test]
fn counters_have_lobsters_names_and_labels() {
    let node = Node::default();
    node.pod("shop", "web-1")
        .say_at(NOON, ["an error", "fine", "error in GET", "error"]);
    node.sink(
        "shop",
        "errors",
        json!([with(
            counting("any"),
            json!({ "filter": { "include": "error", "exclude": "GET" } })
        )]),
    );

    let text = once(&node, &[]).ok().0;
    let source = r#"log_container="app",log_namespace="shop",log_pod="web-1",log_source_path="",log_source_type="stdstream""#;
    let rule = r#"sink_contents_name="any",sink_name="errors",sink_namespace="shop""#;
    for sample in [
        format!(r#"{MATCHED}{{{source},{rule},target_namespace="shop"}} 2"#),
        format!(
            r#"lobster_log_metric_matched_logs_error_total{{{source},{rule},target_namespace="shop"}} 0"#
        ),
        format!(r#"lobster_tailed_lines_total{{{source},target_namespace="shop"}} 4"#),
        format!(r#"lobster_tailed_bytes_total{{{source},target_namespace="shop"}} 161"#),
    ] {
        assert!(
            text.lines().any(|line| line == sample),
            "no {sample} in\n{text}"
        );
    }
}

#[test]
fn every_filter_field_selects() {
    let node = Node::default();
    // Each source has its own power of two of lines, so a count tells which were read.
    node.pod("shop", "web-7d4b9c6f5-x2k8p").count(0..1);
    node.container("shop_web-7d4b9c6f5-x2k8p_uid-web-7d4b9c6f5-x2k8p", "proxy")
        .count(0..2);
    node.pod("shop", "db-0").count(0..4);
    append(
        &node.empty_dir("db-0", "logs").join("slow.log"),
        "query\n".repeat(8),
    );
    node.pod("bank", "db-1").count(0..16);
    node.list_pods(json!([
        { "namespace": "shop", "name": "web-7d4b9c6f5-x2k8p", "labels": { "app": "web", "tier": "front" } },
        { "namespace": "shop", "name": "db-0", "labels": { "app": "db" } },
    ]));
    let cases = [
        (json!({}), Some(15)),
        (json!({ "namespace": "bank" }), Some(16)),
        (json!({ "clusters": ["dev", "prod"] }), Some(15)),
        (json!({ "clusters": ["dev"] }), None),
        (json!({ "setNames": ["web-7d4b9c6f5"] }), Some(3)),
        (json!({ "setNames": ["web"] }), Some(3)),
        (json!({ "pods": ["db-0", "db-1"] }), Some(12)),
        (json!({ "containers": ["app"] }), Some(5)),
        (json!({ "containers": ["proxy"], "pods": ["db-0"] }), None),
        (
            json!({ "labels": [{ "app": "web", "tier": "front" }] }),
            Some(3),
        ),
        (
            json!({ "labels": [{ "app": "web", "tier": "back" }, { "app": "db" }] }),
            Some(12),
        ),
        (json!({ "sources": [{ "type": "stdstream" }] }), Some(7)),
        (
            json!({ "sources": [{ "type": "emptydir", "path": "logs_slow.log" }] }),
            Some(8),
        ),
        (
            json!({ "sources": [{ "type": "emptydir", "path": "_logs_slow.log" }] }),
            Some(8),
        ),
    ];
    let rules: Vec<_> = cases
        .iter()
        .enumerate()
        .map(|(index, (filter, _))| json!({ "name": format!("r{index}"), "filter": filter }))
        .collect();
    node.sink("shop", "all", rules.into());

    let metrics = once(&node, &["--cluster=prod"]).ok();
    for (index, (filter, lines)) in cases.iter().enumerate() {
        assert_eq!(metrics.matched(&format!("r{index}")), *lines, "{filter}");
    }
    assert_eq!(metrics.sum("lobster_tailed_lines_total", &[]), Some(31));
}

#[test]
fn a_series_starts_at_zero_ignores_history_and_stays_when_idle() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    web.say_at(NOON, ["older error"]);
    web.rotate();
    web.say_at(NOON, ["old error"]);
    node.sink(
        "shop",
        "errors",
        json!([with(
            counting("any"),
            json!({ "filter": { "include": "error" } })
        )]),
    );
    let mut agent = follow(&node, &["--series-linger=0s"]);
    agent.wait_for_metrics("the history to be read", |metrics| {
        metrics.sum("lobster_tailed_lines_total", &[]) == Some(2)
    });
    assert_eq!(agent.metrics().matched("any"), Some(0));

    // What is written from now on counts, whatever its time says.
    web.say_at(NOON, ["new error"]);
    agent.wait_for_metrics("the match", |metrics| metrics.matched("any") == Some(1));
    for _ in 0..3 {
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(agent.metrics().matched("any"), Some(1));
    }
    assert_eq!(agent.get("/healthz").unwrap().0, 200);
}

#[test]
fn series_positions_and_descriptors_leave_with_their_pods() {
    let node = Node::default();
    node.sink("shop", "all", json!([counting("lines")]));
    let mut agent = follow(&node, &["--series-linger=0s"]);
    let descriptors = |pid| {
        std::fs::read_dir(format!("/proc/{pid}/fd"))
            .unwrap()
            .count()
    };
    let before = descriptors(agent.pid());
    for wave in 0..3 {
        let pods: Vec<_> = (0..200)
            .map(|index| node.pod("shop", &format!("job-{wave}-{index}")))
            .collect();
        pods.iter().for_each(|pod| pod.count(0..1));
        agent.wait_for_metrics("every pod's line", |metrics| {
            metrics.matched("lines") == Some(200)
        });
        pods.iter().for_each(|pod| pod.delete_pod());
        agent.wait_for_metrics("the series to leave", |metrics| {
            !metrics.0.contains("log_pod=")
        });
    }
    agent.wait_for("the descriptors to close", |agent| {
        descriptors(agent.pid()) <= before + 2
    });
    let metrics = agent.stop().ok();
    assert_eq!(
        (
            metrics.of_rule("matched_lines_total", "lines"),
            metrics.lost_bytes()
        ),
        (Some(600), Some(0))
    );
    // A run's first commit folds the journal into the checkpoint.
    node.pod("shop", "web-1").count(0..1);
    once(&node, &[]).ok();
    assert!(
        !std::fs::read_to_string(node.path("state/checkpoint"))
            .unwrap()
            .contains("job-")
    );
}

#[test]
fn series_beyond_the_cap_are_pooled() {
    let node = Node::default();
    (0..20).for_each(|index| node.pod("shop", &format!("web-{index}")).count(0..1));
    node.sink("shop", "all", json!([counting("lines")]));
    let metrics = once(&node, &["--max-tenant-series=16"]).ok();
    assert_eq!(metrics.matched("lines"), Some(20));
    assert!(metrics.samples(MATCHED, &[]).len() <= 9, "{}", metrics.0);
    assert!(metrics.sum("pincer_series_overflows_total", &[]) > Some(0));
}

#[test]
fn a_pod_that_is_gone_before_it_is_announced_is_still_read() {
    let node = Node::default();
    node.list_pods(json!([]));
    node.sink(
        "shop",
        "jobs",
        json!([with(
            exporting("jobs"),
            json!({ "format": "entry", "filter": { "labels": [{ "app": "job" }] } })
        )]),
    );
    let mut agent = follow(&node, &["--label-wait=10m"]);
    let job = node.pod("shop", "job-1");
    job.say(["done"]);
    agent.wait_for("the log to be opened", |agent| {
        agent.holds_open(&job.live())
    });
    job.delete_pod();
    std::thread::sleep(Duration::from_secs(1));
    node.list_pods(json!([{ "namespace": "shop", "name": "job-1", "labels": { "app": "job" } }]));

    agent.wait_for("the export", |_| {
        !objects::lines(&node.path("out")).is_empty()
    });
    let entry: serde_json::Value =
        serde_json::from_str(&objects::lines(&node.path("out"))[0]).unwrap();
    assert_eq!(
        (
            &entry["labels"],
            entry["message"].as_str().unwrap().ends_with(" done\n")
        ),
        (&json!({ "app": "job" }), true)
    );
}

#[test]
fn a_pod_that_is_never_announced_is_counted() {
    let node = Node::default();
    node.list_pods(json!([]));
    node.pod("shop", "web-1").count(0..1);
    node.sink(
        "shop",
        "all",
        json!([
            counting("all"),
            with(
                counting("web"),
                json!({ "filter": { "labels": [{ "app": "web" }] } })
            )
        ]),
    );
    let mut agent = follow(&node, &["--label-wait=200ms"]);
    agent.wait_for_metrics("the wait to end", |metrics| {
        metrics.sum("pincer_unknown_pods_total", &[]) == Some(1) && metrics.matched("all").is_some()
    });
    assert_eq!(agent.metrics().matched("web"), None);
}

#[test]
fn labels_outlive_their_pod_and_static_pods_are_known_by_their_hash() {
    let node = Node::default();
    let hash = "0123456789abcdef0123456789abcdef";
    let etcd = node.container(&format!("kube-system_etcd-node1_{hash}"), "etcd");
    etcd.count(0..2);
    node.list_pods(json!([{
        "namespace": "kube-system", "name": "etcd-node1", "uid": "another",
        "labels": { "component": "etcd" }, "annotations": { "kubernetes.io/config.mirror": hash },
    }]));
    node.sink(
        "kube-system",
        "etcd",
        json!([with(
            counting("etcd"),
            json!({ "filter": { "labels": [{ "component": "etcd" }] } })
        )]),
    );
    assert_eq!(once(&node, &[]).ok().matched("etcd"), Some(2));

    etcd.count(2..5);
    node.list_pods(json!([]));
    assert_eq!(once(&node, &[]).ok().matched("etcd"), Some(3));
}

#[test]
#[ignore = "needs promtool: run `cargo xtask e2e`"]
fn promtool_accepts_the_metrics() {
    let node = Node::default();
    node.pod("shop", "web-1").count(0..3);
    append(
        &node.empty_dir("web-1", "logs").join("odd \"name\"\\\n.log"),
        "text\n",
    );
    node.sink(
        "shop",
        "count",
        json!([
            counting("all"),
            with(counting("broken"), json!({ "filter": { "include": "(" } }))
        ]),
    );
    node.sink("shop", "export", json!([exporting("out")]));
    let mut agent = follow(&node, &[]);
    agent.wait_for_metrics("every family", |metrics| {
        metrics.samples("lobster_log_sink_bytes_total", &[]).len() == 2
    });

    let mut promtool = Command::new(Tool::Promtool.path())
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(agent.metrics().0.as_bytes())
        .unwrap();
    let output = promtool.wait_with_output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
