use std::fs;

use pincer_spec::{Pods, Problem};
use serde_json::{Value, json};

use crate::utf16;

fn read(bytes: impl AsRef<[u8]>) -> Result<Pods, Problem> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Pods::read(file.path())
}

fn items() -> Vec<Value> {
    vec![
        json!({"kind": "Pod", "spec": {"containers": []}, "metadata": {
            "name": "web", "namespace": "shop", "uid": "u1", "generation": 1,
            "labels": {"version": "1.10", "status": "live"},
            "annotations": {"lobster.io/multiline": "java", "other": "é"},
        }}),
        json!({"metadata": {
            "name": "etcd-a", "namespace": "kube-system", "uid": "u2", "labels": null,
            "annotations": {"kubernetes.io/config.mirror": "h2"},
        }}),
        json!({"metadata": {"name": "plain", "labels": {"app": "plain"}}}),
        json!({"kind": "Service", "metadata": {"name": "plain", "labels": {"app": "service"}}}),
    ]
}

fn list() -> Value {
    json!({"apiVersion": "v1", "items": items(), "kind": "List", "metadata": {"resourceVersion": ""}})
}

/// Large enough to be streamed.
fn large_list() -> String {
    let mut list = list();
    list["padding"] = "x".repeat(1 << 20).into();
    format!("{list:#}")
}

#[test]
fn pods_are_found_by_uid_hash_or_name() {
    let pods = read(list().to_string()).unwrap();
    let web = pods.get("shop", "web", "u1").unwrap();
    assert_eq!(
        json!(web.labels),
        json!({"status": "live", "version": "1.10"})
    );
    assert_eq!(web.multiline.as_deref(), Some("java"));
    assert_eq!(pods.get("shop", "web", "a later pod"), None);
    assert!(pods.get("kube-system", "etcd-a", "h2").is_some());
    assert_eq!(pods.get("shop", "etcd-a", "h2"), None);
    assert_eq!(
        pods.get("default", "plain", "any").unwrap().labels["app"],
        "plain"
    );
    assert_eq!(pods.get("shop", "plain", "any"), None);
}

#[test]
fn every_form_gives_the_same_pods() {
    let expected = read(list().to_string()).unwrap();
    let texts: Vec<_> = items().iter().map(Value::to_string).collect();
    let yaml = "\
kind: PodList
items:
- metadata:
    name: web
    namespace: shop
    uid: u1
    labels: {version: 1.10, status: live}
    annotations: {lobster.io/multiline: java, other: é}
  status: {phase: Running}
- metadata: {namespace: kube-system, uid: u2, annotations: {kubernetes.io/config.mirror: h2}}
---
kind: Pod
metadata: {name: plain, labels: {app: plain}}
";
    for bytes in [
        yaml.into(),
        utf16(
            &format!("\u{feff}{}", yaml.replace('\n', "\r\n")),
            u16::to_be_bytes,
        ),
        texts.join("\n").into_bytes(),
        texts.join("\n---\n").into_bytes(),
        large_list().into_bytes(),
        format!("\u{feff}{}", large_list()).into_bytes(),
        utf16(&format!("\u{feff}{}", large_list()), u16::to_le_bytes),
        format!("#{}\n{yaml}", "x".repeat(1 << 20)).into_bytes(),
    ] {
        assert_eq!(read(bytes).unwrap(), expected);
    }
}

#[test]
fn a_workload_is_known_by_its_controllers_names_alone() {
    for (kind, owner, expected) in [
        ("ReplicaSet", "web-7d4b9", Some(("Deployment", "web"))),
        ("ReplicaSet", "web-other", Some(("ReplicaSet", "web-other"))),
        ("Job", "backup-28936080", Some(("CronJob", "backup"))),
        ("Job", "backup-20250106", Some(("Job", "backup-20250106"))),
        ("StatefulSet", "db", Some(("StatefulSet", "db"))),
        ("Node", "node-1", None),
    ] {
        let pod = json!({"kind": "Pod", "metadata": {
            "name": "p", "uid": "u", "creationTimestamp": "2025-01-06T12:00:01Z",
            "labels": {"pod-template-hash": "7d4b9"},
            "ownerReferences": [{"kind": kind, "name": owner, "controller": true}],
        }});
        let pods = read(pod.to_string()).unwrap();
        let workload = pods.get("default", "p", "u").unwrap().workload.clone();
        let found = workload.as_ref().map(|found| (&*found.kind, &*found.name));
        assert_eq!(found, expected);
    }
}

#[test]
fn a_pods_annotations_are_bounded_and_cannot_crowd_out_pincers_own() {
    let mut annotations = json!({"lobster.io/exclude": "true", "large": "x".repeat(100_000)});
    for number in 0..100 {
        annotations[format!("a{number}")] = "x".repeat(1000).into();
    }
    let pod =
        json!({"kind": "Pod", "metadata": {"name": "p", "uid": "u", "annotations": annotations}});
    let pods = read(pod.to_string()).unwrap();
    let kept = &pods.get("default", "p", "u").unwrap().annotations;
    assert!(kept.values().map(String::len).sum::<usize>() <= 16 << 10);
    assert_eq!(kept["lobster.io/exclude"], "true");
}

#[test]
fn errors_have_a_place() {
    for (text, line, field) in [
        ("", 1, ""),
        ("NAME   READY\nweb-0  1/1\n", 1, ""),
        (
            "items:\n- metadata:\n    name: a\n    labels: [a]\n",
            4,
            "items[0].metadata.labels",
        ),
        (
            "items:\n- spec: {}\n  kind: Pod\n",
            2,
            "items[0].metadata.name",
        ),
        (&large_list().replacen("\"u1\"", "1", 1), 12, ""),
    ] {
        let problem = read(text).unwrap_err();
        assert_eq!(
            (problem.line, problem.field.as_str()),
            (Some(line), field),
            "{problem}"
        );
        assert!(problem.file.is_some());
    }
    let large = large_list();
    assert!(
        read(&large[..large.len() - 5])
            .unwrap_err()
            .cause
            .contains("ends in the middle")
    );
}
