//! Text as it is saved, and stack traces.

use pincer_testbed::node::{NOON, Node, append};
use pincer_testbed::objects;
use serde_json::{Value, json};

use super::files::with_volume;
use crate::{counting, exporting, exporting_messages, once, pincer, with};

/// The exit code, and standard output and error, of `pincer test` on a sample.
fn try_sample(node: &Node, sample: &[u8], flags: &[&str]) -> (Option<i32>, String, String) {
    let mut command = pincer();
    command
        .arg("test")
        .arg(node.path("sinks"))
        .arg(node.write("sample", sample));
    let output = command.args(flags).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[test]
fn marks_utf16_and_crlf_give_the_result_of_a_clean_file() {
    let clean: String = (0..10)
        .map(|number| format!("{NOON} ERROR número {number}\n"))
        .collect();
    let (marked, crlf) = (format!("\u{feff}{clean}"), clean.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    for (saved, raw, message) in [
        (marked.clone().into_bytes(), &marked, &clean),
        (utf16(u16::to_le_bytes), &clean, &clean),
        (utf16(u16::to_be_bytes), &clean, &clean),
        (crlf.clone().into_bytes(), &crlf, &crlf),
    ] {
        let (node, volume) = with_volume();
        append(&volume.join("app.log"), &saved);
        let filter = json!({ "filter": { "include": r"^2025.*ú.* \d$" } });
        let rules = [exporting("raw"), exporting_messages("message")];
        node.sink(
            "shop",
            "export",
            json!(rules.map(|rule| with(rule, filter.clone()))),
        );
        once(&node, &[]).ok();
        for (rule, expected) in [("out/raw", raw), ("out/message", message)] {
            let (key, body) = objects::read(&node.path(rule)).pop_first().unwrap();
            assert!(
                key.contains("/2025-01-06T12:00:00Z_2025-01-06T12:00:00Z"),
                "{key}"
            );
            assert_eq!(&String::from_utf8(body).unwrap(), expected);
        }
        let [tried, expected] =
            [&saved, clean.as_bytes()].map(|it| try_sample(&node, it, &["--only=summary"]));
        assert_eq!((tried.0, &tried), (Some(0), &expected));
    }
}

#[test]
fn raw_has_the_mark_once_when_the_first_record_has_several_lines() {
    let (node, volume) = with_volume();
    let text = "\u{feff}System.Exception: no\r\n   at Shop.Cart.Add()\r\n";
    append(&volume.join("app.log"), text);
    let rule = with(
        exporting("out"),
        json!({ "multiline": "dotnet", "filter": { "include": "(?s)^System.*Add" } }),
    );
    node.sink("shop", "export", json!([rule]));
    once(&node, &[]).ok();
    assert!(
        objects::read(&node.path("out"))
            .values()
            .eq([text.as_bytes()])
    );
}

#[test]
fn a_sample_whose_lines_end_in_cr_is_named() {
    let node = Node::default();
    node.sink("shop", "count", json!([counting("lines")]));
    let (.., errors) = try_sample(&node, b"one\rtwo\rthree\r", &[]);
    assert!(
        errors.contains("sample") && errors.contains("end in CR"),
        "{errors}"
    );
}

#[test]
fn a_rule_joins_traces_unless_the_pod_says_otherwise_and_other_rules_do_not() {
    let node = Node::default();
    let lines = [
        "INFO before",
        "ERROR order 17 failed",
        "java.lang.IllegalStateException: no stock",
        "\tat shop.Cart.add(Cart.java:1)",
        "ERROR order 18 failed",
        "Traceback (most recent call last):",
        "  File \"cart.py\", line 1, in add",
        "KeyError: 18",
        "INFO after",
    ];
    node.pod("shop", "any-1").say(lines);
    node.pod("shop", "python-1").say(lines);
    node.list_pods(json!([
        { "namespace": "shop", "name": "any-1" },
        { "namespace": "shop", "name": "python-1", "annotations": { "lobster.io/multiline": "python" } },
    ]));
    let auto = |rule: Value| with(rule, json!({ "multiline": "auto" }));
    node.sink(
        "shop",
        "count",
        json!([auto(counting("joined")), counting("apart")]),
    );
    let errors = json!({ "filter": { "include": "ERROR", "pods": ["any-1"] } });
    node.sink(
        "shop",
        "export",
        json!([auto(with(exporting_messages("out"), errors))]),
    );

    let metrics = once(&node, &[]).ok();
    assert_eq!(objects::lines(&node.path("out")), lines[1..8]);
    let counts = ["joined", "apart"].map(|rule| metrics.matched(rule));
    assert_eq!(counts, [Some(4 + 6), Some(9 + 6)]);

    let sample = lines.join("\n");
    let (_, report, errors) = try_sample(
        &node,
        sample.as_bytes(),
        &["--only=summary", "--output=json"],
    );
    let report: Value = serde_json::from_str(&report).expect(&errors);
    let kept = report["rules"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rule| &rule["kept"]);
    assert_eq!(Vec::from_iter(kept), [4, 9, 2], "{report}");
}
