//! The kubelet's rotation, with rules that keep up and rules that do not.

mod logrotate;

use std::fs;

use pincer_testbed::node::{Node, append, now};
use pincer_testbed::objects;
use pincer_testbed::program::Agent;
use rustix::process::Signal;
use serde_json::json;

use crate::bucket::{Bucket, Mood};
use crate::{counting, exporting, exporting_messages, follow, once, up_to};

/// The sizes of the deleted files that the agent holds open.
fn pinned(agent: &Agent) -> Vec<u64> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", agent.pid()))
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let is_deleted_log = |target: std::path::PathBuf| {
        target.to_string_lossy().contains("/pods/")
            && target.to_string_lossy().ends_with("(deleted)")
    };
    descriptors
        .filter(|fd| fd.read_link().is_ok_and(is_deleted_log))
        .filter_map(|fd| {
            fs::metadata(fd)
                .ok()
                .filter(|file| file.is_file())
                .map(|file| file.len())
        })
        .collect()
}

#[test]
fn rotations_and_restarts_of_the_container_lose_nothing() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    node.sink("shop", "export", json!([exporting("out")]));
    let mut agent = follow(&node, &[]);
    for round in 0..8 {
        web.count(round * 100..round * 100 + 100);
        if round == 5 {
            web.run += 1;
        } else {
            web.rotate();
        }
        agent.wait_for_metrics("the round", |metrics| {
            metrics.of_rule("matched_lines_total", "out") == Some(round * 100 + 100)
        });
    }
    assert_eq!(agent.stop().ok().lost_bytes(), Some(0));
    once(&node, &[]).ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(800));
}

#[test]
fn a_stopped_agent_catches_up_through_compressed_generations() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    node.sink("shop", "export", json!([exporting("out")]));
    web.count(0..50);
    once(&node, &[]).ok();
    for round in 1..5 {
        web.count(round * 50..round * 50 + 50);
        web.rotate();
    }
    fs::write(web.folder.join("0.log.20250101-000000.tmp"), "never read").unwrap();
    let metrics = once(&node, &[]).ok();
    assert_eq!(
        (
            objects::numbers(&node.path("out")),
            metrics.sum("pincer_gaps_total", &[])
        ),
        (up_to(250), Some(0))
    );
}

#[test]
fn generations_deleted_unseen_are_reported() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    node.sink("shop", "count", json!([counting("lines")]));
    web.count(0..10);
    once(&node, &[]).ok();
    for _ in 0..6 {
        web.count(0..10);
        web.rotate();
    }
    let ended = once(&node, &[]);
    assert!(
        ended.log.contains("deleted before the agent saw it"),
        "{}",
        ended.log
    );
    assert_eq!(
        (
            ended.metrics.matched("lines"),
            ended.metrics.sum("pincer_gaps_total", &[])
        ),
        (Some(40), Some(1))
    );
}

#[test]
fn a_full_spool_pauses_and_then_catches_up_from_rotated_files() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Unavailable));
    let mut web = node.pod("shop", "web-1");
    node.sink("shop", "export", json!([bucket.rule("out")]));
    let mut agent = follow(&node, &["--max-tenant-spool=512KiB"]);
    for round in 0..4 {
        web.count(round * 10_000..round * 10_000 + 10_000);
        web.rotate();
    }
    agent.wait_for_metrics("the pause", |metrics| {
        metrics.is_in_state("out", "spool_full")
    });
    bucket.set(Mood::Works);
    agent.wait_for_metrics("the rule to catch up", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(40_000)
    });
    agent.wait_for("deleted files to be closed", |agent| {
        pinned(agent).is_empty()
    });
    assert_eq!(
        (agent.stop().ok().lost_bytes(), bucket.numbers()),
        (Some(0), up_to(40_000))
    );
}

#[test]
fn deleted_files_are_held_up_to_a_cap_and_the_rest_is_counted_to_the_byte() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Unavailable));
    let mut web = node.pod("shop", "web-1");
    web.max_files = 2;
    node.sink("shop", "export", json!([bucket.rule("out")]));
    node.sink("shop", "count", json!([counting("lines")]));
    let mut agent = follow(
        &node,
        &["--max-tenant-spool=16KiB", "--max-deleted-files=3"],
    );
    let mut written = 0;
    for round in 0..12 {
        web.count(round * 500..round * 500 + 500);
        written += fs::metadata(web.live()).unwrap().len();
        agent.wait_for_metrics("the round", |metrics| {
            metrics.matched("lines") == Some(round * 500 + 500)
        });
        web.rotate();
    }
    agent.wait_for("the cap to hold", |agent| pinned(agent).len() == 3);

    bucket.set(Mood::Works);
    agent.wait_for("the rule to catch up", |agent| {
        agent.metrics().of_rule("lag_bytes", "out") == Some(0) && pinned(agent).is_empty()
    });
    let metrics = agent.stop().ok();
    let delivered: usize = bucket.objects().values().map(Vec::len).sum();
    assert!(metrics.sum("pincer_lost_bytes_total", &["reason=deleted_file_cap"]) > Some(0));
    assert_eq!(metrics.lost_bytes(), Some(written - delivered as u64));
}

#[test]
fn a_rotation_is_followed_after_the_kernels_event_queue_overflows() {
    let node = Node::default();
    let (mut web, other) = (node.pod("shop", "web-1"), node.pod("shop", "web-2"));
    web.count(0..1);
    node.sink("shop", "count", json!([counting("lines")]));
    let mut agent = follow(&node, &[]);
    agent.wait_for_metrics("the first line", |metrics| {
        metrics.matched("lines") == Some(1)
    });
    agent.signal(Signal::STOP);
    // Twice the kernel's default queue. Alternating keeps it from merging the events.
    for _ in 0..16_384 {
        web.append("2025-01-06T12:00:00Z stdout F a\n");
        other.append("2025-01-06T12:00:00Z stdout F b\n");
    }
    web.rotate();
    web.count(0..1);
    agent.signal(Signal::CONT);
    agent.wait_for_metrics("every line", |metrics| {
        metrics.matched("lines") == Some(2 + 2 * 16_384)
    });
}

#[test]
fn pieces_are_joined_across_streams_rotations_and_restarts() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    node.sink("shop", "export", json!([exporting_messages("out")]));
    web.append(
        [
            format!("{} stdout P a", now()).as_bytes(),
            b"\xe2\n",
            format!("{} stderr F x\n", now()).as_bytes(),
        ]
        .concat(),
    );
    once(&node, &[]).ok();
    web.rotate();
    append(
        &web.live(),
        [format!("{} stdout F ", now()).as_bytes(), b"\x82\xacb\n"].concat(),
    );
    once(&node, &[]).ok();

    let mut lines = objects::lines(&node.path("out"));
    lines.sort();
    assert_eq!(lines, ["a€b", "x"]);
}
