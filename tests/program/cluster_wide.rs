//! Rules with `namespace: "*"`, and the metadata that lines carry.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;
use std::{fs, io};

use flate2::read::GzDecoder;
use pincer_testbed::node::{Node, uid};
use pincer_testbed::objects::{self, json_lines};
use pincer_testbed::receiver::serve;
use serde_json::{Value, json};

use crate::bucket::{Bucket, Mood};
use crate::guests::install;
use crate::loki::Store;
use crate::{counting, everywhere, exporting, follow, once, up_to, with};

/// A pod of the Deployment `web`, with the container `app`.
pub fn deployed(namespace: &str, name: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "namespace": namespace, "name": name, "uid": uid(name),
            "labels": { "app": "web", "pod-template-hash": "7d4b9" },
            "annotations": { "example.com/team": "pay", "private": "no" },
            "ownerReferences": [
                { "apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "web-7d4b9", "uid": "r1", "controller": true },
            ],
        },
        "spec": { "containers": [{ "name": "app", "image": "shop/web:1.4" }] },
    })
}

pub fn namespace(name: &str, tier: &str) -> Value {
    json!({ "apiVersion": "v1", "kind": "Namespace", "metadata": { "name": name, "labels": { "tier": tier } } })
}

pub fn list(node: &Node, items: &[Value]) {
    node.write(
        "pods.json",
        json!({ "kind": "List", "items": items }).to_string(),
    );
}

fn to_loki(store: &Store) -> Value {
    let loki = json!({ "destination": store.url, "tenant": "{{.Namespace}}" });
    everywhere(json!({ "name": "all", "interval": "1s", "loki": loki }))
}

#[test]
fn each_field_narrows_the_cluster_for_both_kinds_of_rule_and_for_modules() {
    let node = Node::default();
    let mut items = vec![namespace("lab", "test")];
    items.extend(["shop", "bank", "ci-7", "kube-system"].map(|name| namespace(name, "prod")));
    for name in ["shop", "bank", "lab", "ci-7", "kube-system"] {
        items.push(deployed(name, name));
        node.pod(name, name).say([name]);
    }
    let opted_out = json!({ "metadata": { "annotations": { "lobster.io/exclude": "true" } } });
    items.push(with(deployed("shop", "shy"), opted_out));
    node.pod("shop", "shy").say(["shy"]);
    node.container("shop_shop_uid-shop", "istio-proxy")
        .say(["proxy"]);
    list(&node, &items);
    let narrow = json!({
        "filter": {
            "namespace": "*", "excludeNamespaces": ["kube-system", "ci-*"], "namespaceLabels": [{ "tier": "prod" }],
            "excludeContainers": ["istio-proxy"], "optOut": true,
        },
        "modules": [install(&node, "transform/upper-case")],
    });
    let path =
        json!({ "format": "message", "localDirectory": { "pathTemplate": "/{{.Namespace}}" } });
    let export = with(with(exporting("out"), narrow.clone()), path);
    node.sink("ops", "export", json!([export]));
    let counts = json!([with(counting("few"), narrow), everywhere(counting("all"))]);
    node.sink("ops", "count", counts);

    let metrics = once(&node, &[]).ok();
    assert_eq!(
        (metrics.matched("few"), metrics.matched("all")),
        (Some(2), Some(7))
    );
    let of_shop = ["sink_contents_name=all", "target_namespace=shop"];
    assert_eq!(
        metrics.sum("lobster_log_metric_matched_logs_total", &of_shop),
        Some(3)
    );
    let objects = objects::read(&node.path("out/out"));
    let stored: Vec<_> = objects
        .iter()
        .map(|(key, body)| (&key[..5], &body[..]))
        .collect();
    assert_eq!(stored, [("bank/", &b"BANK\n"[..]), ("shop/", b"SHOP\n")]);
}

#[test]
fn a_new_namespace_is_shipped_from_its_first_line_though_it_is_listed_late() {
    let (node, store) = (Node::default(), Store::start());
    list(&node, &[]);
    let prod = json!({ "filter": { "namespaceLabels": [{ "tier": "prod" }] } });
    node.sink("ops", "export", json!([with(to_loki(&store), prod)]));
    let mut agent = follow(&node, &[]);
    let web = node.pod("new", "web-1");
    web.count(0..5);
    agent.wait_for("the log to be open", |agent| agent.holds_open(&web.live()));
    list(&node, &[namespace("new", "prod"), deployed("new", "web-1")]);
    web.count(5..10);
    agent.wait_for("every line", |_| store.numbers("new") == up_to(10));
    assert!(
        store
            .entries("new")
            .iter()
            .all(|(_, _, metadata)| metadata["workload"] == "web")
    );
}

#[test]
fn metadata_outlasts_its_pod_and_a_kill() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Unavailable));
    list(
        &node,
        &[namespace("shop", "prod"), deployed("shop", "web-1")],
    );
    let chosen = json!({ "annotations": ["example.com/*"], "namespaceLabels": ["tier"] });
    let rule = with(
        bucket.rule("all"),
        json!({ "format": "json", "metadata": chosen }),
    );
    node.sink("ops", "export", json!([everywhere(rule)]));
    let web = node.pod("shop", "web-1");
    web.say(["early"]);
    let flags = ["--cluster=east", "--node=node-1", "--label-wait=1s"];
    let mut agent = follow(&node, &flags);
    agent.wait_for("a failed delivery", |_| bucket.requests() > 0);
    drop(agent);

    // The kubelet keeps a deleted pod's log for a moment.
    web.say(["late"]);
    list(&node, &[namespace("shop", "prod")]);
    bucket.set(Mood::Works);
    once(&node, &flags).ok();
    let records = json_lines(&bucket.objects().into_values().flatten().collect::<Vec<_>>());
    let messages: BTreeSet<_> = records
        .iter()
        .map(|record| record["message"].as_str().unwrap())
        .collect();
    assert_eq!((records.len(), messages), (2, ["early", "late"].into()));
    let expected = json!({
        "cluster": "east", "node": "node-1", "namespace": "shop", "pod": "web-1", "podUid": "uid-web-1",
        "container": "app", "image": "shop/web:1.4", "workloadKind": "Deployment", "workload": "web",
        "labels": { "app": "web", "pod-template-hash": "7d4b9" },
        "annotations": { "example.com/team": "pay" }, "namespaceLabels": { "tier": "prod" },
    });
    for record in records {
        assert_eq!(record["kubernetes"], expected);
    }
}

#[test]
fn an_opt_out_outlasts_its_pod_and_a_restart() {
    let node = Node::default();
    let opted_out = json!({ "metadata": { "annotations": { "lobster.io/exclude": "true" } } });
    list(
        &node,
        &[
            with(deployed("shop", "shy"), opted_out),
            deployed("shop", "web-1"),
        ],
    );
    let rule = with(exporting("out"), json!({ "filter": { "optOut": true } }));
    node.sink("ops", "export", json!([everywhere(rule)]));
    node.pod("shop", "shy").count(10..20);
    node.pod("shop", "web-1").count(0..10);
    once(&node, &[]).ok();
    list(&node, &[]);
    once(&node, &["--label-wait=1s"]).ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(10));
}

#[test]
fn an_opt_out_that_was_false_at_first_outlasts_its_pod_too() {
    let node = Node::default();
    let rule = with(exporting("out"), json!({ "filter": { "optOut": true } }));
    node.sink("ops", "export", json!([everywhere(rule)]));
    for (value, lines) in [("false", 0..10), ("true", 10..20)] {
        let metadata = json!({ "metadata": { "annotations": { "lobster.io/exclude": value } } });
        list(&node, &[with(deployed("shop", "shy"), metadata)]);
        node.pod("shop", "shy").count(lines);
        once(&node, &[]).ok();
    }
    list(&node, &[]);
    once(&node, &[]).ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(10));
}

#[test]
fn an_annotation_is_stored_only_if_a_rule_chose_it_and_ends_only_that_rules_objects() {
    let node = Node::default();
    let hourly = |name| {
        with(
            exporting(name),
            json!({ "interval": "1h", "format": "json" }),
        )
    };
    let choosing = with(
        hourly("teams"),
        json!({ "metadata": { "annotations": ["team"] } }),
    );
    node.sink("shop", "export", json!([hourly("plain"), choosing]));
    let annotate = |team: u64| {
        let annotations = json!({ "team": team.to_string(), "unasked": "not-for-the-disk" });
        list(
            &node,
            &[with(
                deployed("shop", "web-1"),
                json!({ "metadata": { "annotations": annotations } }),
            )],
        );
    };
    annotate(0);
    let (mut agent, web) = (follow(&node, &[]), node.pod("shop", "web-1"));
    for round in 1..3 {
        web.count(round..round + 1);
        agent.wait_for_metrics("the line", |metrics| {
            metrics.of_rule("matched_lines_total", "teams") == Some(round)
        });
        annotate(round);
        agent.wait_for("an object", |_| {
            objects::paths(&node.path("out/teams")).len() as u64 == round
        });
    }
    agent.stop().ok();
    assert_eq!(objects::paths(&node.path("out/plain")).len(), 1);
    let state: Vec<_> = objects::read(&node.path("state"))
        .into_values()
        .flatten()
        .collect();
    assert!(!String::from_utf8_lossy(&state).contains("not-for-the-disk"));
}

#[test]
fn names_that_the_server_refuses_hold_up_no_others_in_one_request() {
    let node = Node::default();
    let splunk = serve(|request| {
        let events = json_lines(&request.body);
        let is_wrong = |event: &Value| event["index"].as_str().unwrap().starts_with("gone");
        Some(match events.iter().position(is_wrong) {
            Some(nth) => (
                400,
                json!({ "code": 7, "invalid-event-number": nth }).to_string(),
            ),
            None => (200, r#"{"code":0}"#.into()),
        })
    });
    for number in 0..30 {
        let team = if number % 3 == 0 { "kept" } else { "gone" };
        node.pod(&format!("{team}-{number}"), &format!("web-{number}"))
            .count(0..10);
    }
    let splunk = json!({ "destination": splunk.unwrap(), "token": "t", "index": "{{.Namespace}}" });
    node.sink(
        "ops",
        "export",
        json!([everywhere(
            json!({ "name": "all", "interval": "1s", "splunk": splunk })
        )]),
    );
    let mut agent = follow(&node, &[]);
    agent.wait_for_metrics("the good lines", |metrics| {
        metrics.of_rule("delivered_lines_total", "all") == Some(100)
    });
    // One failed attempt for each wrong name would be 20.
    assert!(agent.metrics().of_rule("delivery_failures_total", "all") < Some(15));
}

#[test]
fn a_flood_that_fills_the_quota_holds_up_no_other_namespace() {
    let (node, store) = (Node::default(), Store::start());
    store.refuse(Some("loud"));
    node.sink("ops", "export", json!([to_loki(&store)]));
    let mut agent = follow(&node, &["--max-tenant-spool=4MiB", "--max-segment=256KiB"]);
    for pod in 0..4 {
        (node.pod("loud", &format!("loud-{pod}"))).count(pod * 30_000..(pod + 1) * 30_000);
    }
    agent.wait_for_metrics("the flood to be paused", |metrics| {
        metrics.is_in_state("all", "spool_full")
    });
    let quiet = node.pod("quiet", "quiet-1");
    for round in 0..3 {
        quiet.count(round * 10..round * 10 + 10);
        agent.wait_for("the quiet lines", |_| {
            store.numbers("quiet") == up_to(round * 10 + 10)
        });
    }
    assert!(agent.metrics().of_rule("lag_bytes", "all") > Some(1 << 20));
    store.refuse(None);
    agent.wait_for_metrics("the flood", |metrics| {
        metrics.of_rule("delivered_lines_total", "all") >= Some(120_030)
    });
    assert_eq!(store.numbers("loud"), up_to(120_000));
}

#[test]
fn the_agent_does_not_feed_on_its_own_log() {
    let node = Node::default();
    let echo = serve(|request| {
        Some((
            400,
            io::read_to_string(GzDecoder::new(&*request.body)).ok()? + " entry size",
        ))
    });
    let rule = json!({ "name": "all", "interval": "1s", "loki": { "destination": echo.unwrap() } });
    node.sink("ops", "export", json!([everywhere(rule)]));
    let mut agent = follow(&node, &[]);
    node.pod("shop", "web-1").say(["a private line"; 20]);
    let (own, mut copied) = (node.pod("ops", "pincer-1"), 0);
    // Its log is written among the pods' until it has dealt with all and has nothing more to say.
    agent.wait_for("silence", |agent| {
        sleep(Duration::from_millis(200));
        let done = agent.metrics().of_rule("set_aside_lines_total", "all");
        let log = agent.log();
        let unseen: Vec<_> = log.lines().skip(copied).collect();
        copied += unseen.len();
        own.say(&unseen);
        unseen.is_empty() && done == Some(20 + copied as u64)
    });
    let log = fs::read_to_string(own.live()).unwrap();
    assert!(
        copied < 10 && log.contains("set aside") && !log.contains("private"),
        "{log}"
    );
}
