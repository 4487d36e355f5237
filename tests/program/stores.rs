//! OTLP, Loki's pushes and plain HTTP, against real servers.

use std::collections::BTreeSet;

use chrono::{DateTime, SecondsFormat, Utc};
use pincer_testbed::collector::Collector;
use pincer_testbed::node::Node;
use pincer_testbed::victoria_logs::VictoriaLogs;
use serde_json::{Value, json};

use crate::cluster_wide::{deployed, list, namespace};
use crate::{everywhere, follow, pincer, with};

/// A line's time in nanoseconds, its text, and the values that [`described`] gives.
type Row = (i64, String, Vec<String>);

const AWKWARD: [&str; 4] = [
    r#"{"k8s.pod.name":"other","pod":"other","kubernetes":{"namespace":"other"},"_msg":"x","_time":"1"}"#,
    "quote \" backslash \\ tab \t escape \x1b[31m é 🦀 \u{2028}",
    r#""}]}]} {"create":{}}"#,
    "  indented",
];

fn described(team: &str) -> Vec<String> {
    let pod = format!("{team}-1");
    ["node-1", team, &pod, "web", "pay", "prod"]
        .map(str::to_owned)
        .into()
}

trait Server {
    fn stop(&mut self);
    fn restart(&mut self);
    /// What the rule of this name has delivered.
    fn rows(&self, rule: &str) -> BTreeSet<Row>;
}

/// Ships two namespaces by each rule, through an outage with a kill in it.
fn ship(server: &mut impl Server, rules: &[Value]) {
    let node = Node::default();
    let teams = ["shop", "bank"];
    let objects = teams.map(|team| {
        [
            namespace(team, "prod"),
            deployed(team, &format!("{team}-1")),
        ]
    });
    list(&node, objects.as_flattened());
    let chosen = json!({ "annotations": ["example.com/team"], "namespaceLabels": ["tier"] });
    let common = everywhere(json!({ "interval": "1s", "metadata": chosen }));
    let rules: Vec<_> = rules
        .iter()
        .map(|rule| with(common.clone(), rule.clone()))
        .collect();
    let sink = node.sink("ops", "export", json!(rules));
    let connects = || {
        pincer()
            .args(["check", "--connect"])
            .arg(&sink)
            .output()
            .unwrap()
    };
    assert!(connects().status.success(), "{:?}", connects());

    let (mut written, mut nanos) = (BTreeSet::new(), Utc::now().timestamp_nanos_opt().unwrap());
    let mut write = |written: &mut BTreeSet<Row>| {
        for team in teams {
            let log = node.pod(team, &format!("{team}-1"));
            let plain = (0..200).map(|number| format!("line {number}"));
            for text in AWKWARD.map(str::to_owned).into_iter().chain(plain) {
                nanos += 1001;
                let time = DateTime::from_timestamp_nanos(nanos);
                log.say_at(&time.to_rfc3339_opts(SecondsFormat::Nanos, true), [&text]);
                written.insert((nanos, text, described(team)));
            }
        }
    };
    let names = || rules.iter().map(|rule| rule["name"].as_str().unwrap());
    let mut agent = follow(&node, &["--node=node-1"]);
    write(&mut written);
    agent.wait_for("the first lines", |_| {
        names().all(|rule| server.rows(rule).len() >= written.len())
    });

    server.stop();
    assert!(!connects().status.success());
    write(&mut written);
    agent.wait_for_metrics("failures", |metrics| {
        names().all(|rule| metrics.of_rule("delivery_failures_total", rule) > Some(0))
    });
    drop(agent);
    write(&mut written);
    let mut agent = follow(&node, &["--node=node-1"]);
    server.restart();
    agent.wait_for("all lines", |_| {
        names().all(|rule| server.rows(rule).len() >= written.len())
    });
    for rule in names() {
        let stored = server.rows(rule);
        assert_eq!(stored.symmetric_difference(&written).next(), None, "{rule}");
    }
}

const OTLP_KEYS: [&str; 6] = [
    "k8s.node.name",
    "k8s.namespace.name",
    "k8s.pod.name",
    "k8s.deployment.name",
    "k8s.pod.annotation.example.com/team",
    "k8s.namespace.label.tier",
];

impl Server for Collector {
    fn stop(&mut self) {
        Self::stop(self);
    }

    fn restart(&mut self) {
        Self::restart(self).unwrap();
    }

    fn rows(&self, _: &str) -> BTreeSet<Row> {
        let records = self.records().into_iter();
        records
            .map(|record| {
                let values = OTLP_KEYS.map(|key| record[key].clone());
                (
                    record["time"].parse().unwrap(),
                    record["body"].clone(),
                    values.into(),
                )
            })
            .collect()
    }
}

#[test]
#[ignore = "needs the OpenTelemetry collector: run `cargo xtask e2e`"]
fn the_collector_gets_every_line_by_both_protocols() {
    for (protocol, compression) in [("http", "gzip"), ("grpc", "none"), ("grpc", "gzip")] {
        let mut collector = Collector::start().unwrap();
        let port = match protocol {
            "grpc" => collector.grpc_port,
            _ => collector.http_port,
        };
        let url = format!("http://127.0.0.1:{port}");
        let otlp = json!({ "destination": url, "protocol": protocol, "compression": compression });
        ship(&mut collector, &[json!({ "name": protocol, "otlp": otlp })]);
    }
}

impl Server for VictoriaLogs {
    fn stop(&mut self) {
        Self::stop(self);
    }

    fn restart(&mut self) {
        Self::restart(self).unwrap();
    }

    fn rows(&self, rule: &str) -> BTreeSet<Row> {
        let keys = match rule {
            "otlp" => OTLP_KEYS,
            "loki" => [
                "node",
                "namespace",
                "pod",
                "workload",
                "annotation_example_com_team",
                "namespace_label_tier",
            ],
            _ => [
                "kubernetes.node",
                "kubernetes.namespace",
                "kubernetes.pod",
                "kubernetes.workload",
                "kubernetes.annotations.example.com/team",
                "kubernetes.namespaceLabels.tier",
            ],
        };
        let row = |row: Value| {
            let text = |key: &str| row[key].as_str().unwrap_or_default().to_owned();
            let time = DateTime::parse_from_rfc3339(&text("_time")).unwrap();
            (
                time.timestamp_nanos_opt().unwrap(),
                text("_msg"),
                keys.map(text).into(),
            )
        };
        let found = self.query(&format!("via:{rule}")).unwrap();
        found.into_iter().map(row).collect()
    }
}

#[test]
#[ignore = "needs VictoriaLogs: run `cargo xtask e2e`"]
fn victoria_logs_gets_every_line_by_three_protocols() {
    let mut server = VictoriaLogs::start().unwrap();
    let paths = [
        ("loki", "loki/api/v1/push?disable_message_parsing=1"),
        ("otlp", "opentelemetry/v1/logs"),
        (
            "http",
            "jsonline?_msg_field=message&_time_field=time&_stream_fields=kubernetes.pod",
        ),
    ];
    let rules = paths.map(|(kind, path)| {
        let url = format!("{}/insert/{path}", server.url());
        let headers = json!({ "VL-Extra-Fields": format!("via={kind}") });
        json!({ "name": kind, kind: { "destination": url, "headers": headers } })
    });
    ship(&mut server, &rules);
}
