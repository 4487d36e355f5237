//! Cluster-wide rules and shared destinations, from the cluster.

use super::*;
use crate::cluster_wide::deployed;
use crate::loki::Store;
use crate::shared::{borrowing, destination};
use crate::{counting, everywhere, up_to};

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn an_administrators_rule_describes_pods_without_asking_for_any_and_a_tenants_is_refused() {
    let (site, store) = (Site::new(Cluster::shared(), "wide"), Store::start());
    site.cluster.create_namespace("wide-ops");
    let rule = json!({
        "name": "wide", "interval": "1s",
        "filter": { "namespace": "*", "namespaceLabels": [{ "ships": "wide" }] },
        "metadata": { "annotations": ["example.com/team"], "namespaceLabels": ["ships"] },
        "loki": { "destination": store.url, "tenant": "{{.Namespace}}" },
    });
    site.apply(sink("wide-ops", "all", json!([rule])));
    site.sink("spy", json!([everywhere(counting("wide-spy"))]));
    site.pod(json!({ "name": "unlabelled" })).count(0..1);
    let mut agent = site.follow(&["--admin-namespace=wide-ops"]);
    wait_for_state(&mut agent, "wide", "running");
    site.event(&agent, "RuleRefused", "filter.namespace");

    let metadata = json!({ "name": "wide-new", "labels": { "ships": "wide" } });
    site.apply(json!({ "apiVersion": "v1", "kind": "Namespace", "metadata": metadata }));
    let start = |pod: u64| {
        let mut metadata = deployed("wide-new", &format!("web-{pod}"))["metadata"].take();
        metadata["uid"].take();
        site.pod(metadata).count(pod..pod + 1);
    };
    start(0);
    agent.wait_for("the first pod", |_| store.numbers("wide-new") == up_to(1));
    let requests = |agent: &Agent| {
        agent
            .metrics()
            .sum("pincer_kube_requests_total", &["resource=pods"])
    };
    let before = requests(&agent).unwrap();
    (1..10).for_each(start);
    agent.wait_for("the other pods", |_| store.numbers("wide-new") == up_to(10));
    assert!(requests(&agent) <= Some(before + 1));
    for (labels, _, metadata) in store.entries("wide-new") {
        let keys = [
            "image",
            "workload_kind",
            "annotation_example_com_team",
            "namespace_label_ships",
        ];
        assert_eq!(
            keys.map(|key| &metadata[key]),
            ["app", "Deployment", "pay", "wide"]
        );
        assert_eq!([&labels["node"], &labels["service_name"]], ["wide", "web"]);
    }
    assert_eq!(store.tenants(), ["wide-new"]);
    assert_eq!(agent.metrics().matched("wide-spy").unwrap_or(0), 0);
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn two_tenants_share_a_store_and_reach_neither_each_other_nor_its_key() {
    let (site, store) = (Site::new(Cluster::shared(), "lent"), Store::start());
    let ops = Site::new(site.cluster, "lent-ops");
    site.cluster.create_namespace("lent-b");
    ops.secret(
        "keys",
        json!({ "user": "agent", "password": "hunter2", "header.X-Key": "hunter3" }),
    );
    let loki = json!({ "destination": store.url, "tenant": "{{.Namespace}}" });
    let spec = |allowed: Value| json!({ "loki": loki, "secretRef": { "name": "keys" }, "allowedNamespaces": allowed });
    ops.apply(destination("lent-ops", spec(json!(["lent-b"]))));
    // A tenant's own would open loopback to it.
    site.apply(destination(
        "lent",
        json!({ "loki": { "destination": store.url, "tenant": "lent-b" } }),
    ));
    let rule =
        |name: &str, owner| with(borrowing(owner), json!({ "name": name, "interval": "1s" }));
    site.sink(
        "out",
        json!([rule("lent-a", "lent-ops"), rule("lent-own", "lent")]),
    );
    site.apply(sink("lent-b", "out", json!([rule("lent-b", "lent-ops")])));
    let a = site.pod(json!({ "name": "a" }));
    let b = site.pod(json!({ "name": "b", "namespace": "lent-b" }));
    let mut agent = site.follow(&["--admin-namespace=lent-ops"]);
    site.event(
        &agent,
        "DestinationRefused",
        "LobsterDestination lent-ops/central",
    );
    site.event(
        &agent,
        "DestinationRefused",
        "LobsterDestination lent/central",
    );
    a.count(0..10);
    b.count(10..20);
    ops.grant(&ops.event(&agent, "SecretUnusable", "allow it with"));
    agent.wait_for("the tenant with a grant", |_| {
        store.numbers("lent-b").len() == 10
    });
    assert_eq!(store.tenants(), ["lent-b"]);

    ops.apply(destination("lent-ops", spec(json!(["lent*"]))));
    agent.wait_for("the lines from before the grant", |_| {
        store.numbers("lent") == up_to(10)
    });
    assert_eq!(store.numbers("lent-b"), Vec::from_iter(10..20));
    assert!(
        store
            .heads()
            .iter()
            .all(|head| head.contains("x-key: hunter3") && head.contains("basic "))
    );
    let visible = [
        agent.log(),
        agent.metrics().0,
        agent.get("/status").unwrap().1,
        site.kubectl("get events,lobstersinks -o json"),
    ];
    let stored = pincer_testbed::objects::read(&site.node.path("state")).into_values();
    for text in stored
        .map(|file| String::from_utf8_lossy(&file).into_owned())
        .chain(visible)
    {
        assert!(!text.contains("hunter"), "{text}");
    }
}
