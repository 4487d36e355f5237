//! Destinations that fail, and agents that stop.

use std::time::Duration;

use pincer_testbed::node::{NOON, Node};
use pincer_testbed::objects;
use serde_json::json;

use crate::bucket::{Bucket, Mood};
use crate::{counting, exporting, follow, once, up_to, with};

#[test]
fn sigterm_flushes_what_is_written_and_a_restart_repeats_nothing() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Works));
    let web = node.pod("shop", "web-1");
    node.sink(
        "shop",
        "export",
        json!([with(bucket.rule("out"), json!({ "interval": "1h" }))]),
    );
    for end in [100, 200] {
        let agent = follow(&node, &[]);
        web.count(end - 100..end);
        agent.stop().ok();
        assert_eq!(bucket.numbers(), up_to(end));
    }
}

#[test]
fn sigterm_ends_within_the_grace_period_when_the_destination_hangs() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::NeverAnswers));
    node.pod("shop", "web-1").count(0..100);
    node.sink("shop", "export", json!([bucket.rule("out")]));
    let ended = follow(&node, &["--grace=3s"]).stop();
    assert!(ended.log.contains("undelivered"), "{}", ended.log);
    ended.ok();

    bucket.set(Mood::Works);
    once(&node, &[]).ok();
    assert_eq!(bucket.numbers(), up_to(100));
}

#[test]
fn once_fails_while_anything_is_undelivered_and_the_spool_outlives_the_log() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Unavailable));
    let web = node.pod("shop", "web-1");
    web.count(0..100);
    node.sink("shop", "export", json!([bucket.rule("out")]));
    let ended = once(&node, &["--grace=1s"]);
    assert_eq!(ended.code, Some(1));
    assert!(
        ended.log.contains("503") && ended.log.contains("undelivered"),
        "{}",
        ended.log
    );
    assert!(
        ended
            .metrics
            .sum("lobster_log_sink_failure_total", &["sink_type=BasicBucket"])
            > Some(1)
    );

    web.delete_pod();
    bucket.set(Mood::Works);
    let metrics = once(&node, &[]).ok();
    assert_eq!(
        (
            bucket.numbers(),
            metrics.lost_bytes(),
            metrics.sum("pincer_spool_bytes", &[])
        ),
        (up_to(100), Some(0), Some(0))
    );
}

#[test]
fn once_seals_the_segments_of_logs_that_it_has_read_when_the_quota_is_reached() {
    let node = Node::default();
    for pod in 0..40 {
        (node.pod("shop", &format!("web-{pod}"))).count(pod * 1000..pod * 1000 + 1000);
    }
    let hourly = with(exporting("out"), json!({ "interval": "1h" }));
    node.sink("shop", "export", json!([hourly]));
    once(&node, &["--max-tenant-spool=512KiB"]).ok();
    let mut numbers = objects::numbers(&node.path("out"));
    numbers.sort_unstable();
    assert_eq!(numbers, up_to(40_000));
}

#[test]
fn a_lost_reply_stores_nothing_twice_even_across_a_kill() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::LosesReplies));
    node.pod("shop", "web-1").count(0..100);
    node.sink("shop", "export", json!([bucket.rule("out")]));
    let mut agent = follow(&node, &["--max-segment=1KiB"]);
    agent.wait_for("a retry", |_| bucket.requests() >= 2);
    drop(agent);

    bucket.set(Mood::Works);
    once(&node, &[]).ok();
    assert_eq!((bucket.numbers(), bucket.objects().len()), (up_to(100), 1));
}

#[test]
fn objects_that_are_too_large_go_in_parts_and_a_line_that_is_too_large_is_set_aside() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::TakesUpTo(20_000)));
    let large = node.pod("shop", "large");
    large.count(0..1000);
    large.say(["x".repeat(30_000)]);
    large.count(1000..2000);
    node.pod("shop", "small").count(2000..2010);
    node.sink("shop", "export", json!([bucket.rule("out")]));

    let metrics = once(&node, &[]).ok();
    assert_eq!(bucket.numbers(), up_to(2010));
    assert_eq!(
        [
            metrics.of_rule("delivered_lines_total", "out"),
            metrics.sum("pincer_dropped_lines_total", &["reason=too_large"]),
            metrics.lost_bytes()
        ],
        [Some(2010), Some(1), Some(0)]
    );
    let kept = objects::lines(&node.path("state/set-aside"));
    assert!(matches!(&kept[..], [line] if line.contains(&"x".repeat(30_000))));
}

#[test]
fn two_nodes_that_pick_one_name_both_arrive() {
    let bucket = Bucket::start(Mood::Works);
    for number in 0..2 {
        let node = Node::default();
        node.pod("shop", "web-0")
            .say_at(NOON, [format!("line {number}")]);
        node.sink("shop", "export", json!([bucket.rule("out")]));
        once(&node, &[&format!("--node=node-{number}")]).ok();
    }
    assert_eq!(bucket.numbers(), up_to(2));
}

#[test]
fn a_hanging_destination_with_a_full_spool_delays_only_its_own_rule() {
    let (node, stuck) = (Node::default(), Bucket::start(Mood::NeverAnswers));
    let web = node.pod("shop", "web-1");
    node.sink(
        "shop",
        "export",
        json!([stuck.rule("stuck"), exporting("healthy")]),
    );
    node.sink("shop", "count", json!([counting("lines")]));
    let mut agent = follow(&node, &["--max-tenant-spool=2MiB", "--max-segment=512KiB"]);
    web.count(0..60_000);
    agent.wait_for("the healthy rule", |_| {
        objects::numbers(&node.path("out")) == up_to(60_000)
    });
    let metrics = agent.metrics();
    assert_eq!(
        (
            metrics.matched("lines"),
            metrics.sum("lobster_tailed_lines_total", &[])
        ),
        (Some(60_000), Some(60_000))
    );
    assert!(
        metrics.is_in_state("stuck", "spool_full")
            && metrics.of_rule("lag_bytes", "stuck") > Some(1 << 20),
        "{}",
        metrics.0
    );
    assert!(metrics.of_rule("spool_bytes", "stuck") < Some(2 << 20));
}

#[test]
fn waiting_segments_go_to_the_new_destination() {
    let (node, old, new) = (
        Node::default(),
        Bucket::start(Mood::Unavailable),
        Bucket::start(Mood::Works),
    );
    node.pod("shop", "web-1").count(0..100);
    node.sink("shop", "export", json!([old.rule("out")]));
    let mut agent = follow(&node, &["--max-segment=1KiB"]);
    agent.wait_for_metrics("a failure", |metrics| metrics.is_in_state("out", "failing"));
    node.sink("shop", "export", json!([new.rule("out")]));
    agent.wait_for_metrics("the delivery", |metrics| {
        metrics.of_rule("delivered_lines_total", "out") == Some(100)
    });
    assert_eq!(new.numbers(), up_to(100));
}

#[test]
fn a_deleted_rules_spool_is_still_tried_and_at_last_counted_as_lost() {
    let (node, kept, lost) = (
        Node::default(),
        Bucket::start(Mood::Unavailable),
        Bucket::start(Mood::Unavailable),
    );
    node.pod("shop", "web-1").count(0..100);
    let manifest = node.sink(
        "shop",
        "export",
        json!([kept.rule("kept"), lost.rule("lost")]),
    );
    assert_eq!(once(&node, &["--grace=500ms"]).code, Some(1));
    std::fs::remove_file(manifest).unwrap();

    kept.set(Mood::Works);
    let mut agent = follow(&node, &["--grace=500ms"]);
    agent.wait_for("the deleted rule's delivery", |_| {
        kept.numbers() == up_to(100)
    });
    assert_eq!(agent.stop().ok().lost_bytes(), Some(0));

    std::thread::sleep(Duration::from_millis(20));
    let mut agent = follow(&node, &["--deleted-rule-wait=10ms"]);
    agent.wait_for_metrics("the rule to be forgotten", |metrics| {
        metrics.of_rule("spool_bytes", "lost").is_none()
    });
    assert!(
        agent
            .metrics()
            .sum("pincer_lost_bytes_total", &["reason=rule_deleted"])
            > Some(0)
    );
    agent.wait_for("its data to be deleted", |_| {
        objects::paths(&node.path("state/spool")).is_empty()
    });
}
