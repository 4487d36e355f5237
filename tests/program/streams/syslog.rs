//! The agent against the real rsyslog.

use pincer_testbed::node::{NOON, Node};
use pincer_testbed::program::eventually;
use pincer_testbed::rsyslog::Rsyslog;
use serde_json::{Value, json};

use super::{check_connect, identity, number, problem_of, streaming, without_repeats};
use crate::{follow, once, up_to, with};

/// With the certificate that it shows.
fn start() -> (Rsyslog, String) {
    let (certificate, key) = identity();
    (Rsyslog::start(&certificate, &key), certificate)
}

/// Its messages carry its name as their APP-NAME.
fn rule(server: &Rsyslog, name: &str, protocol: &str, more: Value) -> Value {
    let fields =
        json!({ "address": server.address(protocol), "protocol": protocol, "appName": name });
    streaming(name, json!({ "syslog": with(fields, more) }))
}

fn messages_of(server: &Rsyslog, name: &str) -> Vec<Value> {
    let mut messages = server.messages();
    messages.retain(|message| message["app"] == name);
    messages
}

#[test]
#[ignore = "needs rsyslog: run `cargo xtask e2e`"]
fn rsyslog_reads_every_part_over_every_transport() {
    let (node, (server, certificate)) = (Node::default(), start());
    let web = node.pod("shop", "web-1");
    node.list_pods(json!([{ "namespace": "shop", "name": "web-1", "labels": { "app.kubernetes.io/name": "web" } }]));
    web.say_at(NOON, ["12 한글 <1>", &"x".repeat(9000)]);
    web.append([NOON.as_bytes(), b" stderr F bad \xff\xfe bytes\n"].concat());
    let cases = [
        ("counted", "tcp", json!({})),
        ("newline", "tcp", json!({ "framing": "newline" })),
        ("datagram", "udp", json!({})),
        ("verified", "tls", json!({ "caCertificate": certificate })),
        ("trusting", "tls", json!({ "insecureSkipVerify": true })),
    ];
    let rules = cases.iter().map(|(name, protocol, more)| {
        rule(
            &server,
            name,
            protocol,
            with(json!({ "facility": "local3" }), more.clone()),
        )
    });
    node.sink("shop", "export", rules.collect());
    let metrics = once(&node, &["--node=node-1", "--cluster=east"]).ok();
    assert_eq!(
        metrics.sum("pincer_cut_lines_total", &["reason=destination_limit"]),
        Some(5)
    );
    assert!(metrics.sum("lobster_log_sink_bytes_total", &["sink_type=Syslog"]) > Some(5 * 8096));

    eventually(|| (server.messages().len() >= 15).then_some(()));
    for (name, protocol, _) in cases {
        let messages = messages_of(&server, name);
        let metadata = json!({
            "cluster": "east", "namespace": "shop", "pod": "web-1", "podUid": "uid-web-1", "container": "app",
            "sourceType": "stdstream", "labels": "app.kubernetes.io/name=web",
        });
        let expected = json!({
            "input": protocol, "priority": "local3.info", "time": NOON, "host": "node-1", "app": name,
            "process": "web-1", "data": { "kubernetes@32473": metadata }, "text": "12 한글 <1>",
        });
        assert_eq!((messages.len(), &messages[0]), (3, &expected));
        assert!(
            messages[1]["text"]
                .as_str()
                .unwrap()
                .ends_with("xxx...[truncated]"),
            "{name}"
        );
        assert_eq!(
            (&messages[2]["priority"], &messages[2]["text"]),
            (&json!("local3.err"), &json!("bad \u{fffd}\u{fffd} bytes"))
        );
    }

    let unrelated = json!({ "caCertificate": identity().0 });
    let rules = [
        ("unrelated", unrelated),
        ("system", json!({})),
        ("known", json!({ "caCertificate": certificate })),
    ];
    node.sink(
        "shop",
        "export",
        rules
            .into_iter()
            .map(|(name, more)| rule(&server, name, "tls", more))
            .collect(),
    );
    let (_, report) = check_connect(&node);
    let is_distrusted = ["unrelated", "system", "known"]
        .map(|name| problem_of(&report, name).contains("certificate"));
    assert_eq!(
        (is_distrusted, &report["rules"][0]["name"]),
        ([true, true, false], &json!("known")),
        "{report}"
    );
}

#[test]
#[ignore = "needs rsyslog: run `cargo xtask e2e`"]
fn every_line_arrives_though_rsyslog_is_killed_between_them() {
    let (node, (mut server, certificate)) = (Node::default(), start());
    let web = node.pod("shop", "web-1");
    let rules = [
        rule(&server, "tcp", "tcp", json!({})),
        rule(
            &server,
            "tls",
            "tls",
            json!({ "caCertificate": certificate }),
        ),
        rule(&server, "udp", "udp", json!({})),
    ];
    let names = ["tcp", "tls", "udp"];
    node.sink("shop", "export", json!(rules));
    let numbers = |server: &Rsyslog, name| {
        let messages = messages_of(server, name);
        without_repeats(
            messages
                .iter()
                .map(|message| number(message["text"].as_str().unwrap())),
        )
    };
    let mut agent = follow(&node, &[]);
    // Few enough for the receiver's UDP buffer, however slowly it reads.
    web.count(0..30);
    agent.wait_for("the first lines", |_| {
        names.iter().all(|name| numbers(&server, name).len() == 30)
    });

    server.stop();
    web.count(30..60);
    agent.wait_for_metrics("failures", |metrics| {
        names
            .iter()
            .all(|name| metrics.is_in_state(name, "failing"))
    });
    server.restart();
    web.count(60..90);
    agent.wait_for("the rest", |_| {
        names.iter().all(|name| numbers(&server, name).len() == 90)
    });
    for name in names {
        // rsyslog's threads may swap messages, so their order is not judged here.
        let mut numbers = numbers(&server, name);
        numbers.sort_unstable();
        assert_eq!(numbers, up_to(90), "{name}");
    }
}
