//! Cluster-wide rules, the destinations that take HTTP posts, and merged objects.

use pincer_spec::Policy;

use crate::{load, load_as, only_problem, sink_with, valid};

const OTLP: &str = "otlp: {destination: 'http://c'}";

fn rule(fields: &str) -> String {
    sink_with("logExportRules", &format!("interval: 5s, {fields}"))
}

#[test]
fn only_an_administrator_may_choose_among_namespaces() {
    let tenant = Policy {
        is_admin: false,
        ..Policy::default()
    };
    for filter in [
        "namespace: '*'",
        "excludeNamespaces: [a]",
        "namespaceLabels: [{a: b}]",
    ] {
        let field = filter.split(':').next().unwrap();
        for text in [
            rule(&format!("filter: {{{filter}}}, {OTLP}")),
            sink_with("logMetricRules", &format!("filter: {{{filter}}}")),
        ] {
            assert_eq!(load(&text).rules.len(), 1);
            let refused = load_as(&text, &tenant);
            assert!(refused.rules.is_empty() && only_problem(&refused).field.ends_with(field));
        }
    }
    let own = rule(&format!(
        "filter: {{optOut: true, excludeContainers: [proxy]}}, {OTLP}"
    ));
    assert_eq!(load_as(own, &tenant).problems, []);
}

#[test]
fn each_mistake_has_its_field_and_its_fix_and_shows_no_secret() {
    let labels: Vec<_> = (0..15).map(|number| format!("a{number}: x")).collect();
    let crowded = format!("labels: {{{}}}", labels.join(", "));
    for (kind, fields, field, mend) in [
        ("otlp", "protocol: udp", "protocol", "http, grpc"),
        ("otlp", "header: {a: hunter2}", "header", "`headers`"),
        (
            "otlp",
            r#"headers: {a: "hunter2\r\nX: y"}"#,
            "headers.a",
            "one line",
        ),
        (
            "otlp",
            "headers: {'a: hunter2': b}",
            "headers",
            "Name: value",
        ),
        (
            "http",
            "headers: {Content-Length: '1'}",
            "headers.Content-Length",
            "remove",
        ),
        ("http", "maxLines: 0", "maxLines", "1 to"),
        ("http", "body: csv", "body", "lines, array"),
        (
            "loki",
            "labels: {a.b: x}",
            "labels",
            "letters, digits and `_`",
        ),
        ("loki", "labels: {__a: x}", "labels", "`__`"),
        ("loki", &crowded, "labels", "keep a few"),
        ("loki", "tenant: 'a|b'", "tenant", "letters, digits"),
        ("splunk", "index: main", "token", "secretRef"),
    ] {
        let text = rule(&format!("{kind}: {{destination: 'http://c', {fields}}}"));
        let loaded = load(&text);
        let problem = only_problem(&loaded);
        assert!(loaded.rules.is_empty(), "{text}");
        assert!(
            problem.field.ends_with(&format!("{kind}.{field}")),
            "{problem}"
        );
        assert!(problem.mend.contains(mend), "{problem}");
        assert!(!problem.to_string().contains("hunter2"), "{problem}");
    }
}

#[test]
fn a_fixed_kafka_key_may_hold_braces() {
    for (key, templates) in [("{{shop}}", 0), ("a.Pod", 0), ("{{.Pod}}", 1)] {
        let text = rule(&format!(
            "kafka: {{brokers: ['k:1'], topic: t, key: '{key}'}}"
        ));
        let export = valid(text).remove(0).export.unwrap();
        assert_eq!(export.destination.name_templates().len(), templates);
    }
}

#[test]
fn a_merged_objects_path_names_nothing_finer_than_its_group() {
    let merged = |group: &str, name: &str| {
        rule(&format!(
            "filter: {{namespace: '*'}}, format: json, \
             localDirectory: {{path: o, groupBy: {group}, pathTemplate: '/{{{{.{name}}}}}'}}"
        ))
    };
    for (group, name) in [
        ("source", "Pod"),
        ("namespace", "Namespace"),
        ("rule", "Cluster"),
    ] {
        valid(merged(group, name));
    }
    for (group, name) in [
        ("namespace", "Pod"),
        ("namespace", "SourcePath"),
        ("rule", "Namespace"),
    ] {
        assert!(
            only_problem(&load(merged(group, name)))
                .cause
                .contains(name)
        );
    }
    let raw = load(merged("rule", "Cluster").replace("format: json", "format: raw"));
    assert!(only_problem(&raw).mend.contains("format: json"));
}
