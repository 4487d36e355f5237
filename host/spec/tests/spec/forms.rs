//! Every way of saving a manifest gives the clean file's rules.

use pincer_spec::{Format, Selection, Source};
use serde_json::{Value, json};

use crate::{CLEAN, edited, load, names, rules_of, sink_with, utf16, valid};

const CONFIG_MAP: &str =
    "apiVersion: v1\nkind: ConfigMap\ndata:\n  a: !custom “b”\n  c: |\n    ---\n";

/// The clean manifest as one sink for each rule.
fn json_sinks() -> Vec<Value> {
    let manifest = load(CLEAN);
    manifest
        .rules
        .iter()
        .map(|loaded| json!(loaded.resource))
        .collect()
}

#[test]
fn encodings_and_line_ends() {
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let long = format!("#{}\n{CLEAN}", "a🦀".repeat(9000));
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(&long, u16::to_be_bytes),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.replace('\n', " \t\n").into_bytes(),
        CLEAN.trim_end().into(),
        format!("{CONFIG_MAP}---\n{marked}").into_bytes(),
    ] {
        assert_eq!(valid(bytes), valid(CLEAN));
    }
}

#[test]
fn several_documents_and_other_kinds() {
    for text in [
        format!("---\n# nothing\n---\n{CONFIG_MAP}--- # sink\n{CLEAN}---\n"),
        format!("%YAML 1.1\n---\n{CLEAN}...\n%YAML 1.2\n---\n{CONFIG_MAP}"),
        format!("{}\n---\n{}", json_sinks()[0], json_sinks()[1]),
        format!("{CLEAN}---\nkind: PodList\nitems:\n- metadata: {{name: a}}\n"),
    ] {
        assert_eq!(valid(text), valid(CLEAN));
    }
    for empty in [
        "",
        "# nothing\n",
        "kind: List\nitems: []\n",
        "kind: List\nitems:\n",
        CONFIG_MAP,
    ] {
        assert_eq!(valid(empty), []);
        assert_eq!(load(empty).sinks, 0);
    }
}

#[test]
fn json_and_lists() {
    let sinks = json_sinks();
    let bare = sinks
        .iter()
        .map(|sink| json!({"metadata": sink["metadata"], "spec": sink["spec"]}));
    let list =
        json!({"apiVersion": "v1", "kind": "List", "items": [{"kind": "Pod"}, sinks[0], sinks[1]]});
    for text in [
        list.to_string(),
        format!("{list:#}").replace("  ", "\t"),
        list.to_string()
            .replace("é🦀", r"\u00e9\ud83e\udd80")
            .replace('/', r"\/"),
        json!({"kind": "LobsterSinkList", "items": bare.collect::<Vec<_>>()}).to_string(),
        json!(sinks).to_string(),
        format!("{}{}", sinks[0], sinks[1]),
        format!("{:#}\n{:#}\n", sinks[0], sinks[1]),
    ] {
        assert_eq!(valid(&text), valid(CLEAN), "{text}");
        assert_eq!(load(&text).sinks, 2);
    }
}

#[test]
fn kubectl_output() {
    let noise = r#"metadata:
  annotations:
    kubectl.kubernetes.io/last-applied-configuration: |
      {"kind":"LobsterSink"}
  creationTimestamp: "2025-01-06T14:17:15Z"
  generation: 2
  managedFields:
  - fieldsV1: {"f:spec": {.: {}}}
  resourceVersion: "812"
  uid: 0b5e1f0c-8f0e-4a43-a2a4-5c2d3a8e7d11
"#;
    let text = edited("metadata:\n", noise).replace("1m", "1m0s") + "status:\n  init: succeeded\n";
    let mut expected = valid(CLEAN);
    for rule in &mut expected {
        rule.sink.created = Some("2025-01-06T14:17:15Z".parse().unwrap());
    }
    assert_eq!(valid(text), expected);
}

#[test]
fn nulls_and_empty_strings_are_omitted() {
    let blanks = "    interval: 5s\n    format: ''\n    s3Bucket: null\n    modules: ~\n    filter:\n      \
                  include: \"\"\n      exclude:\n      pods: []\n      labels: [{}]\n";
    let text =
        edited("    interval: 5s\n", blanks).replace("      - app\n", "      - app\n      -\n");
    assert_eq!(valid(text + "  -\n  timezone:\n"), valid(CLEAN));
}

#[test]
fn anchors_and_merge_keys() {
    let text = "\
apiVersion: lobster.io/v1
kind: LobsterSink
x-parts:
- &slow {interval: 1m, name: unused}
- &fast {interval: 5s, localDirectory: {path: out}}
metadata: {name: export, namespace: &team shop}
spec:
  logExportRules:
  - <<: [*slow, {interval: 1h}]
    name: first
    filter: {labels: [{app: web}], containers: [app], include: é🦀}
    s3Bucket: {destination: s3.example:9000, bucketName: logs, accessKey: hunter1,
      secretKey: hunter2, tags: {team: *team}}
  - name: second
    <<: *fast
";
    assert_eq!(valid(text), valid(CLEAN));
}

#[test]
fn unquoted_scalars_keep_their_text() {
    for text in [
        "1.10",
        "007",
        "yes",
        "true",
        "1e3",
        "0x1F",
        "1_000",
        "2025-01-06",
    ] {
        let fields = format!("filter: {{include: {text}, labels: [{{{text}: {text}}}]}}");
        let rule = valid(sink_with("logMetricRules", &fields)).remove(0);
        let source = Source {
            namespace: "shop".into(),
            labels: [(text.into(), text.into())].into(),
            ..Source::default()
        };
        assert_eq!(rule.include.as_deref(), Some(text));
        assert_eq!(rule.selector.selects(&source, true), Selection::Yes);
    }
}

#[test]
fn booleans_in_any_spelling() {
    for (text, format) in [
        ("yes", Format::Entry),
        ("'True'", Format::Entry),
        ("off", Format::Raw),
    ] {
        let text = edited(
            "interval: 1m",
            &format!("interval: 1m\n    enableLogEntryFormat: {text}"),
        );
        assert_eq!(valid(text).remove(0).export.unwrap().format, format);
    }
}

#[test]
fn quoted_curly_quotes_are_text() {
    let rules = valid(edited("é🦀", "\"said “no”\""));
    assert_eq!(rules[0].include.as_deref(), Some("said “no”"));
}

#[test]
fn the_spellings_in_lobsters_docs_work_with_warnings() {
    let text = edited("containers:\n      - app", "container: app")
        .replace("tags:", "Tags:")
        .replace("spec:\n", "spec:\n  name: other\n")
        .replace("logExportRules", "logMetricRules");
    let manifest = load(text);
    assert_eq!(rules_of(&manifest), valid(CLEAN));
    assert!(!manifest.has_errors());
    let places = manifest
        .problems
        .iter()
        .map(|problem| (problem.line.unwrap(), problem.field.as_str()));
    assert_eq!(
        places.collect::<Vec<_>>(),
        [
            (7, "spec.name"),
            (10, "spec.logMetricRules[0]"),
            (15, "spec.logMetricRules[0].filter.container"),
            (22, "spec.logMetricRules[0].s3Bucket.Tags"),
            (24, "spec.logMetricRules[1]"),
        ]
    );
    assert_eq!(manifest.rules[0].resource, load(CLEAN).rules[0].resource);
}

#[test]
fn a_sink_without_a_namespace_is_in_default() {
    let manifest = load(edited("  namespace: shop\n", ""));
    assert_eq!(names(&manifest), ["first", "second"]);
    let rule = &manifest.rules[0].rule;
    assert_eq!(
        (rule.sink.namespace.as_str(), rule.selector.namespace()),
        ("default", Some("default"))
    );
}
