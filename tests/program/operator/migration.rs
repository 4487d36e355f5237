//! The definitions, and a cluster's way from Lobster's to them.

use pincer_testbed::kube::chart;
use pincer_testbed::node::sink;

use super::*;
use crate::{counting, with};

/// Each field of Lobster's resource, with its type. Parents come before their children.
const FIELDS: &str = include_str!("lobster-fields.tsv");

fn definitions() -> String {
    let output = pincer().arg("crd").output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

fn fields() -> impl Iterator<Item = (String, &'static str)> {
    FIELDS.lines().map(|line| {
        let (field, kind) = line.split_once('\t').unwrap();
        let pointer = format!(".{field}").replace('.', "/properties/");
        (pointer.replace("[]", "/items"), kind)
    })
}

/// A definition that has Lobster's fields and no others.
fn lobsters_definition() -> Value {
    let mut schema = json!({ "type": "object" });
    for (pointer, kind) in fields() {
        let steps = pointer.split('/').skip(1);
        let field = steps.fold(&mut schema, |parent, step| &mut parent[step]);
        field["type"] = kind.into();
        if pointer.ends_with("/tags") || pointer.ends_with("/labels/items") {
            field["additionalProperties"] = json!({ "type": "string" });
        }
    }
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": { "name": "lobstersinks.lobster.io" },
        "spec": {
            "group": "lobster.io",
            "names": { "kind": "LobsterSink", "plural": "lobstersinks" },
            "scope": "Namespaced",
            "versions": [{
                "name": "v1",
                "served": true,
                "storage": true,
                "subresources": { "status": {} },
                "schema": { "openAPIV3Schema": schema },
            }],
        },
    })
}

#[test]
fn the_chart_has_the_definitions_that_the_binary_prints() {
    let file = chart().join("crds/lobster.io.yaml");
    assert!(
        fs::read_to_string(file).unwrap() == definitions(),
        "run `cargo run -- crd > deploy/chart/crds/lobster.io.yaml`"
    );
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn the_definition_has_each_of_lobsters_fields_with_its_type() {
    let definition = cluster().get(&["crd/lobstersinks.lobster.io"]);
    let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    for (pointer, kind) in fields() {
        assert_eq!(
            schema.pointer(&(pointer.clone() + "/type")),
            Some(&json!(kind)),
            "{pointer}"
        );
    }
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn a_cluster_moves_from_lobsters_definition_and_outlasts_quarrels_and_outages() {
    let cluster = Cluster::start();
    let definition = lobsters_definition().to_string();
    cluster
        .try_kubectl(&["apply", "-f", "-"], &definition)
        .unwrap();
    cluster.helm(&[
        "install",
        "pincer",
        &chart().to_string_lossy(),
        "-n",
        "pincer-system",
        "--create-namespace",
        "--skip-crds",
    ]);
    let operator = Server::start(&cluster, &["--auth=none"]);
    operator.call("", "GET", "/sync", Value::Null).expect(204);

    let labels =
        json!({ "filter": { "labels": [{ "app": "web" }] }, "s3Bucket": { "tags": { "a": "b" } } });
    let old = sink("default", "old", json!([with(to_bucket("errors"), labels)]));
    cluster.apply(&old.to_string());
    let stored = || cluster.get(&["lobstersink/old"]);
    operator.wait_for("a status", || {
        stored()["status"] == json!({ "init": "succeeded" })
    });
    operator.wait_for("a warning", || {
        operator.log().contains("definition is Lobster's")
    });
    let rule = with(to_bucket("errors"), json!({ "format": "message" }));
    let extended = json!({ "type": "logExportRules", "logExportRules": [rule] });
    let put = || {
        operator.call(
            "",
            "PUT",
            "/api/v1/namespaces/default/sinks/new",
            extended.clone(),
        )
    };
    assert!(put().expect(400).to_string().contains("format"));

    cluster.apply(&definitions());
    // Helm applies the chart's copy over that, and would refuse if the two differed in any way.
    cluster.helm(&[
        "install",
        "second",
        &chart().to_string_lossy(),
        "--set=operator.enabled=false",
    ]);
    let status = status_with(&cluster, "default", "lobstersink/old", "Valid");
    assert_eq!(stored()["spec"], old["spec"]);
    assert_eq!(
        status["ruleStarts"]["errors"],
        stored()["metadata"]["creationTimestamp"]
    );
    put().expect(201);
    assert_eq!(
        operator
            .metrics()
            .sum("pincer_operator_crd_drops_fields", &[]),
        Some(0)
    );

    replicas_that_disagree_write_once_each(&cluster, &operator);
    an_outage_changes_no_answer_of_sync(&cluster, &operator);
}

fn replicas_that_disagree_write_once_each(cluster: &Cluster, lenient: &Server) {
    status_with(cluster, "default", "lobstersink/new", "Valid");
    let strict = Server::start(cluster, &["--max-sink-rules=1"]);
    cluster.apply(&sink("default", "disputed", json!([counting("a"), counting("b")])).to_string());
    let writes = |operator: &Server| operator.log().matches("default/disputed is").count();
    lenient.wait_for("both statuses", || {
        writes(lenient) > 0 && writes(&strict) > 0
    });
    // Both have seen the other's write by the time that they have agreed on later sinks.
    for name in ["later", "latest"] {
        cluster.apply(&sink("default", name, json!([counting("a")])).to_string());
        status_with(cluster, "default", &format!("lobstersink/{name}"), "Valid");
    }
    assert_eq!([writes(lenient), writes(&strict)], [1, 1]);
    assert!(!strict.log().contains("default/old is"), "{}", strict.log());
}

fn an_outage_changes_no_answer_of_sync(cluster: &Cluster, operator: &Server) {
    let synced = || operator.call("", "GET", "/sync", Value::Null).expect(200);
    operator.wait_for("every sink", || synced().as_array().unwrap().len() == 5);
    let before = synced();
    cluster.stop();
    operator
        .call("", "GET", "/api/v1/namespaces/default/sinks", Value::Null)
        .expect(503);
    assert_eq!(synced(), before);
    cluster.restart();
    cluster.apply(&sink("default", "after", json!([counting("a")])).to_string());
    status_with(cluster, "default", "lobstersink/after", "Valid");
}
