//! What `kubectl` shows of a sink or a module.

use std::net::TcpListener;

use pincer_testbed::node::sink;

use super::*;
use crate::guests::component;
use crate::{counting, with};

fn status(namespace: &str, object: &str, reason: &str) -> Value {
    operator();
    status_with(cluster(), namespace, object, reason)
}

fn module_at(namespace: &str, server: &TcpListener) -> String {
    let url = format!("http://{}/module.wasm", server.local_addr().unwrap());
    let module = json!({
        "apiVersion": "lobster.io/v1",
        "kind": "LobsterModule",
        "metadata": { "namespace": namespace, "name": "remote" },
        "spec": { "url": url, "sha256": "0".repeat(64) },
    });
    module.to_string()
}

fn using(module: &str) -> Value {
    json!([with(
        counting("kept"),
        json!({ "modules": [{ "module": module }] })
    )])
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn the_status_follows_each_edit_and_stamps_each_export_rule_once() {
    cluster().create_namespace("edited");
    let apply = |rules, reason| {
        cluster().apply(&sink("edited", "out", rules).to_string());
        status("edited", "lobstersink/out", reason)
    };
    let first = apply(json!([to_bucket("old"), to_bucket("gone")]), "Valid");
    let created =
        cluster().get(&["-n", "edited", "lobstersink/out"])["metadata"]["creationTimestamp"].take();
    assert_eq!(first["init"], "succeeded");
    assert_eq!(
        first["ruleStarts"],
        json!({ "old": created, "gone": created })
    );
    let table = cluster().kubectl(&["get", "-n", "edited", "lobstersinks"]);
    let words: Vec<_> = table.split_whitespace().take(9).collect();
    assert_eq!(
        words.join(" "),
        "NAME TYPE READY REASON AGE out logExportRules True Valid"
    );

    let mistyped = with(to_bucket("new"), json!({ "filter": { "exclud": "card" } }));
    let second = apply(json!([to_bucket("old"), mistyped]), "Invalid");
    assert_eq!(second["init"], "failed");
    assert!(
        message(&second).contains("did you mean `exclude`"),
        "{second}"
    );
    let added = &second["ruleStarts"]["new"];
    assert_eq!(
        second["ruleStarts"],
        json!({ "old": created, "new": added })
    );
    let time = |text: &Value| chrono::DateTime::parse_from_rfc3339(text.as_str().unwrap()).unwrap();
    assert!(time(added) > time(&created));

    let template = with(
        to_bucket("new"),
        json!({ "s3Bucket": { "pathTemplate": "/{{.Nope}}" } }),
    );
    let third = apply(json!([to_bucket("old"), template]), "Refused");
    assert!(
        message(&third).starts_with("spec.logExportRules[1].s3Bucket.pathTemplate: "),
        "{third}"
    );
    assert_eq!(third["ruleStarts"], second["ruleStarts"]);
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn a_sink_is_judged_again_when_its_module_comes_changes_or_goes() {
    let token = tenant("waiting");
    cluster().apply(&sink("waiting", "count", using("keep")).to_string());
    let sink_becomes = |reason| status("waiting", "lobstersink/count", reason);
    sink_becomes("ModuleNotFound");
    upload(&token, "waiting", "keep", component("filter/keep-all")).expect(201);
    sink_becomes("Valid");
    status("waiting", "lobstermodule/keep", "Valid");

    let wrong_digest = json!({ "spec": { "sha256": "0".repeat(64) } }).to_string();
    cluster().kubectl(&[
        "patch",
        "-n",
        "waiting",
        "lobstermodule/keep",
        "--type=merge",
        "-p",
        &wrong_digest,
    ]);
    assert!(message(&sink_becomes("Invalid")).contains("digest"));
    assert_eq!(
        status("waiting", "lobstermodule/keep", "Invalid")["init"],
        "failed"
    );
    upload(
        &token,
        "waiting",
        "keep",
        component("filter/loops-in-configure"),
    )
    .expect(200);
    sink_becomes("Refused");
    cluster().kubectl(&["delete", "-n", "waiting", "lobstermodule/keep"]);
    sink_becomes("ModuleNotFound");
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn a_tenant_that_stalls_or_nests_without_end_delays_no_other() {
    let token = tenant("prompt");
    let deep_token = tenant("deep");
    cluster().create_namespace("slow");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    silent.set_nonblocking(true).unwrap();
    cluster().apply(&module_at("slow", &silent));
    let many = (0..20).map(|number| sink("slow", &format!("s{number}"), using("remote")));
    let many = json!({ "apiVersion": "v1", "kind": "List", "items": many.collect::<Vec<_>>() });
    cluster().apply(&many.to_string());
    operator();
    let _stalled = eventually(|| silent.accept().ok()).unwrap();

    let rules = json!([with(
        counting("deep"),
        json!({ "modules": [{ "module": "m", "config": "@" }] })
    )]);
    let config = format!("{}1{}", r#"{"a":"#.repeat(200), "}".repeat(200));
    let deep = sink("deep", "deep", rules)
        .to_string()
        .replace(r#""@""#, &config);
    cluster().apply(&deep);
    let reason = [
        "get",
        "-n",
        "deep",
        "lobstersink/deep",
        "-o=jsonpath={.status.conditions[0].reason}",
    ];
    operator().wait_for("a status", || cluster().kubectl(&reason) == "Invalid");
    let listed = operator().call(
        &deep_token,
        "GET",
        "/api/v1/namespaces/deep/sinks",
        Value::Null,
    );
    assert_eq!(listed.expect(200)[0]["name"], "deep");

    upload(&token, "prompt", "keep", component("filter/keep-all")).expect(201);
    cluster().apply(&sink("prompt", "count", using("keep")).to_string());
    status("prompt", "lobstersink/count", "Valid");
    let slow = cluster().get(&["-n", "slow", "lobstersinks"]);
    assert!(
        slow["items"]
            .as_array()
            .unwrap()
            .iter()
            .any(|sink| sink["status"].is_null())
    );
    cluster().kubectl(&[
        "delete",
        "-n",
        "slow",
        "lobstersinks,lobstermodules",
        "--all",
        "--wait=false",
    ]);
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn a_tenants_module_url_may_not_lead_to_loopback() {
    cluster().create_namespace("inward");
    let server = TcpListener::bind("127.0.0.2:0").unwrap();
    server.set_nonblocking(true).unwrap();
    cluster().apply(&module_at("inward", &server));
    let refused = status("inward", "lobstermodule/remote", "DownloadFailed");
    assert!(message(&refused).contains("loopback"), "{refused}");
    assert!(server.accept().is_err());
}
