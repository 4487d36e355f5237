//! Objects that hold many sources' lines.

use std::collections::BTreeMap;

use pincer_testbed::node::{NOON, Node};
use pincer_testbed::objects::{self, json_lines, numbers_in};
use serde_json::{Value, json};

use crate::bucket::{Bucket, Mood};
use crate::{everywhere, exporting, follow, once, pincer, up_to, with};

/// Pod `n` lies in namespace `n % 3`.
fn write(node: &Node, pods: u64, first: u64, each: u64) {
    for pod in 0..pods {
        let numbers = first + pod * each..first + (pod + 1) * each;
        let log = node.pod(&format!("team-{}", pod % 3), &format!("web-{pod}"));
        log.say_at(NOON, numbers.map(|number| format!("line {number}")));
    }
}

fn merged(rule: Value, kind: &str, group: &str) -> Value {
    everywhere(with(
        rule,
        json!({ "format": "json", kind: { "groupBy": group } }),
    ))
}

fn numbers(objects: &BTreeMap<String, Vec<u8>>) -> Vec<u64> {
    let records = objects.values().flat_map(|body| json_lines(body));
    let mut numbers: Vec<_> = records
        .flat_map(|record| numbers_in(record["message"].as_str().unwrap().as_bytes()))
        .collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn a_full_node_gives_one_object_a_group_and_search_tells_the_lines_apart() {
    let node = Node::default();
    write(&node, 110, 0, 10);
    let rule = |group| {
        let hourly = with(exporting(group), json!({ "interval": "1h" }));
        merged(hourly, "localDirectory", group)
    };
    let entries = with(rule("namespace"), json!({ "format": "entry" }));
    node.sink("ops", "export", json!([rule("rule"), entries]));
    once(&node, &[]).ok();
    let all = objects::read(&node.path("out/rule"));
    assert_eq!((all.len(), numbers(&all)), (1, up_to(1100)));
    assert_eq!(objects::paths(&node.path("out/namespace")).len(), 3);

    for group in ["rule", "namespace"] {
        let print = |flags: &[&str]| {
            let mut command = pincer();
            command
                .current_dir(node.path(""))
                .args(["search", "sinks", "--rule", group]);
            String::from_utf8(command.args(flags).output().unwrap().stdout).unwrap()
        };
        assert!(print(&["--pod=web-4"]).contains("Z team-1/web-4/app line 40\n"));
        let search = |flags: &[&str]| {
            let mut numbers = numbers_in(print(flags).as_bytes());
            numbers.sort_unstable();
            numbers
        };
        assert_eq!(search(&[]), up_to(1100));
        assert_eq!(search(&["--pod=web-4"]), Vec::from_iter(40..50));
        assert_eq!(search(&["--namespace=team-2"]).len(), 360);
        assert!(search(&["--namespace=team-2", "--pod=web-4"]).is_empty());
    }
}

#[test]
fn one_namespaces_stray_times_misfile_no_line_of_another() {
    let node = Node::default();
    write(&node, 6, 0, 10);
    let stray = node.pod("odd", "odd-1");
    for year in 1950..2020 {
        stray.say_at(&format!("{year}-01-01T00:00:00Z"), ["line 100"]);
    }
    let rule = merged(exporting("out"), "localDirectory", "rule");
    node.sink("ops", "export", json!([rule]));
    once(&node, &[]).ok();
    assert_eq!(
        numbers(&objects::read(&node.path("out/out/2025-01"))),
        up_to(60)
    );
    assert_eq!(numbers(&objects::read(&node.path("out/out"))).len(), 130);
}

#[test]
fn a_lost_reply_stores_nothing_twice_though_more_lines_wait_after_a_kill() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::LosesReplies));
    write(&node, 12, 0, 10);
    node.sink(
        "ops",
        "export",
        json!([merged(bucket.rule("out"), "basicBucket", "rule")]),
    );
    let mut agent = follow(&node, &[]);
    agent.wait_for("a retry", |_| bucket.requests() >= 2);
    drop(agent);

    // The next run finds the segments of two objects side by side.
    write(&node, 20, 120, 10);
    follow(&node, &["--grace=1s"]).stop();
    bucket.set(Mood::Works);
    once(&node, &[]).ok();
    assert_eq!(numbers(&bucket.objects()), up_to(320));
    assert!(bucket.objects().len() <= 3);
}

#[test]
fn a_merged_object_that_is_too_large_goes_in_parts_and_only_a_long_line_is_set_aside() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::TakesUpTo(20_000)));
    write(&node, 12, 0, 100);
    node.pod("team-0", "web-0").say(["x".repeat(30_000)]);
    node.sink(
        "ops",
        "export",
        json!([merged(bucket.rule("out"), "basicBucket", "rule")]),
    );
    let metrics = once(&node, &[]).ok();
    assert_eq!(numbers(&bucket.objects()), up_to(1200));
    assert_eq!(metrics.of_rule("set_aside_lines_total", "out"), Some(1));
}
