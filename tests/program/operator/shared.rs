//! Shared destinations' status, and their way to another cluster's agents.

use pincer_testbed::node::{Node, sink};

use super::*;
use crate::loki::Store;
use crate::shared::{borrowing, destination};
use crate::{everywhere, follow, up_to, with};

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn a_grant_shows_in_the_status_and_reaches_agents_through_sync() {
    let (node, store, operator) = (Node::default(), Store::start(), operator());
    let editor = tenant("borrower");
    cluster().create_namespace("outsider");
    cluster().create_namespace("logging");
    let rule = with(borrowing("logging"), json!({ "interval": "1s" }));
    for namespace in ["borrower", "outsider"] {
        cluster().apply(&sink(namespace, "out", json!([rule])).to_string());
    }
    cluster().apply(&sink("outsider", "spy", json!([everywhere(to_bucket("all"))])).to_string());
    let refused = status_with(cluster(), "outsider", "lobstersink/spy", "Invalid");
    assert!(message(&refused).contains("filter.namespace"), "{refused}");
    status_with(
        cluster(),
        "borrower",
        "lobstersink/out",
        "DestinationRefused",
    );

    let loki = json!({ "destination": store.url, "tenant": "{{.Namespace}}", "headers": { "X-Key": "hunter2" } });
    let spec = json!({ "loki": loki, "allowedNamespaces": ["borrower"] });
    cluster().apply(&destination("logging", spec.clone()).to_string());
    cluster().apply(&destination("outsider", spec).to_string());
    status_with(cluster(), "logging", "lobsterdestination/central", "Valid");
    status_with(
        cluster(),
        "outsider",
        "lobsterdestination/central",
        "Invalid",
    );
    status_with(cluster(), "borrower", "lobstersink/out", "Valid");
    let refused = status_with(
        cluster(),
        "outsider",
        "lobstersink/out",
        "DestinationRefused",
    );
    assert!(message(&refused).contains("allowedNamespaces"), "{refused}");
    for path in ["/sync", "/api/v1/namespaces/borrower/sinks"] {
        assert!(
            !operator
                .call(&editor, "GET", path, Value::Null)
                .text()
                .contains("hunter2")
        );
    }

    let reader = grant(
        cluster(),
        "ClusterRoleBinding",
        "borrower",
        "edge",
        "pincer-view",
    );
    let flags = [
        &format!("--sync-url={}", operator.url()),
        &format!("--sync-ca={}", operator.folder.join("tls.crt").display()),
        &format!(
            "--sync-token-file={}",
            node.write("token", reader).display()
        ),
        "--admin-namespace=logging",
    ];
    let mut agent = follow(&node, &flags);
    node.pod("outsider", "b").count(10..20);
    node.pod("borrower", "a").count(0..10);
    agent.wait_for("the lines", |_| store.numbers("borrower") == up_to(10));
    agent.stop();
    assert_eq!(store.tenants(), ["borrower"]);
}
