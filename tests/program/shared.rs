//! Shared destinations, from files.

use pincer_testbed::node::Node;
use pincer_testbed::objects;
use serde_json::{Value, json};

use crate::loki::Store;
use crate::{follow, once, pincer, up_to, with};

pub fn destination(namespace: &str, spec: Value) -> Value {
    let metadata = json!({ "namespace": namespace, "name": "central" });
    json!({ "apiVersion": "lobster.io/v1", "kind": "LobsterDestination", "metadata": metadata, "spec": spec })
}

/// A rule that uses the `central` of this namespace.
pub fn borrowing(namespace: &str) -> Value {
    let reference = json!({ "namespace": namespace, "name": "central" });
    json!({ "name": "all", "interval": "5s", "filter": {}, "destinationRef": reference })
}

fn share(node: &Node, allowed: &[&str], spec: Value) {
    let spec = with(spec, json!({ "allowedNamespaces": allowed }));
    node.write("sinks/central.json", destination("ops", spec).to_string());
}

#[test]
fn no_name_or_line_of_a_tenant_leads_out_of_its_own_path() {
    let node = Node::default();
    let folder = json!({ "path": "out", "pathTemplate": "/{{.Namespace}}/{{.RuleName}}" });
    share(&node, &["team-*"], json!({ "localDirectory": folder }));
    node.pod("team-a", "a").count(0..10);
    node.pod("team-b", "b").count(10..20);
    node.pod("other", "c").count(20..30);
    let climbing = |name: &str| with(borrowing("ops"), json!({ "name": name }));
    node.sink("team-a", "out", json!([borrowing("ops")]));
    node.sink("team-b", "out", json!([borrowing("ops")]));
    node.sink(
        "team-b",
        "up",
        json!([climbing("../team-a"), climbing("..")]),
    );
    node.sink("other", "out", json!([borrowing("ops")]));

    let ended = once(&node, &[]);
    assert_eq!(objects::numbers(&node.path("out/team-a")), up_to(10));
    let elsewhere = objects::read(&node.path("out")).into_keys();
    assert!(
        elsewhere.into_iter().all(|key| key.starts_with("team-")),
        "{}",
        ended.log
    );
    assert_eq!(
        objects::numbers(&node.path("out/team-b/all")),
        Vec::from_iter(10..20)
    );

    let report = pincer()
        .arg("check")
        .arg(node.path("sinks"))
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[report.stdout, report.stderr].concat()).into_owned();
    assert!(
        !report.status.success() && text.contains("other.out.json:1:"),
        "{text}"
    );
    assert!(
        text.contains("add `other` to its `allowedNamespaces`"),
        "{text}"
    );
}

#[test]
fn a_tenant_can_check_and_test_its_sink_without_the_administrators_manifest() {
    let node = Node::default();
    let sink = node.sink("shop", "out", json!([borrowing("ops")]));
    let log = node.write("app.log", "a line\n");
    let checked = pincer()
        .args(["check", "--tenant"])
        .arg(&sink)
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&checked.stdout);
    assert!(
        report.contains("1 valid rule, 0 errors, 1 warning"),
        "{report}"
    );
    let tested = pincer().arg("test").args([sink, log]).output().unwrap();
    assert!(
        String::from_utf8_lossy(&tested.stdout).contains("a line"),
        "{tested:?}"
    );
}

#[test]
fn a_withdrawn_grant_stops_only_its_own_rule_and_loses_no_line() {
    let (node, store) = (Node::default(), Store::start());
    let loki = json!({ "loki": { "destination": store.url, "tenant": "{{.Namespace}}" } });
    share(&node, &["shop", "bank"], loki.clone());
    let rule = with(borrowing("ops"), json!({ "interval": "1s" }));
    let (shop, bank) = (node.pod("shop", "a"), node.pod("bank", "b"));
    node.sink("shop", "out", json!([rule]));
    node.sink("bank", "out", json!([rule]));
    let mut agent = follow(&node, &[]);
    let both = |from, to| [&shop, &bank].map(|pod| pod.count(from..to));
    both(0, 10);
    agent.wait_for("both", |_| {
        store.numbers("shop") == up_to(10) && store.numbers("bank") == up_to(10)
    });

    share(&node, &["shop"], loki.clone());
    agent.wait_for_log("add `bank` to its `allowedNamespaces`");
    both(10, 20);
    agent.wait_for("the other tenant", |_| store.numbers("shop") == up_to(20));
    agent.stop();
    let mut agent = follow(&node, &[]);
    both(20, 30);
    agent.wait_for("the other tenant", |_| store.numbers("shop") == up_to(30));
    assert_eq!(store.numbers("bank"), up_to(10));

    share(&node, &["shop", "bank"], loki);
    agent.wait_for("what waited", |_| store.numbers("bank") == up_to(30));
}
