//! The state folder: kills, damage and sharing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use pincer_testbed::node::Node;
use pincer_testbed::objects;
use serde_json::json;

use crate::bucket::{Bucket, Mood};
use crate::{counting, exporting, follow, once, up_to};

#[test]
fn kills_leave_each_line_exactly_once() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    web.max_files = 100;
    node.sink("shop", "export", json!([exporting("out")]));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut written = 0;
    for _ in 0..6 {
        let agent = follow(&node, &["--max-segment=64KiB"]);
        for _ in 0..rng.u32(5..30) {
            web.count(written..written + 200);
            written += 200;
            if rng.u8(..10) == 0 {
                web.rotate();
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        drop(agent);
    }
    once(&node, &[]).ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(written));
}

#[test]
fn damaged_state_is_reported_and_loses_nothing() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.fill(0),
        |bytes| bytes.iter_mut().step_by(97).for_each(|byte| *byte ^= 1),
    ];
    for damage in damages {
        let node = Node::default();
        let web = node.pod("shop", "web-1");
        node.sink("shop", "export", json!([exporting("out")]));
        web.count(0..10);
        once(&node, &[]).ok();
        for path in objects::paths(&node.path("state")) {
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(path, bytes).unwrap();
        }
        web.count(10..20);

        let ended = once(&node, &[]);
        assert!(
            ended.log.contains("damaged state") && ended.log.contains("checkpoint"),
            "{}",
            ended.log
        );
        assert_eq!(ended.ok().sum("pincer_state_damage_total", &[]), Some(2));
        let mut numbers = objects::numbers(&node.path("out"));
        numbers.dedup();
        assert_eq!(numbers, up_to(20));
        assert_eq!(
            once(&node, &[]).ok().sum("pincer_state_damage_total", &[]),
            Some(0)
        );
    }
}

#[test]
fn a_damaged_segment_is_counted_and_holds_up_nothing() {
    let (node, bucket) = (Node::default(), Bucket::start(Mood::Unavailable));
    node.pod("shop", "web-1").count(0..10);
    node.pod("shop", "web-2").count(0..10);
    node.sink("shop", "export", json!([bucket.rule("out")]));
    assert_eq!(once(&node, &["--grace=300ms"]).code, Some(1));
    let file = &objects::paths(&node.path("state/spool"))[0];
    let mut bytes = fs::read(file).unwrap();
    let line = bytes
        .windows(9)
        .position(|text| text == b"stdout F ")
        .unwrap();
    bytes[line..line + 100].fill(0);
    fs::write(file, bytes).unwrap();

    bucket.set(Mood::Works);
    let metrics = once(&node, &[]).ok();
    assert_eq!(bucket.numbers(), up_to(10));
    assert!(
        metrics.sum("pincer_lost_bytes_total", &["reason=spool_damaged"]) > Some(700),
        "{}",
        metrics.0
    );
}

#[test]
fn a_second_agent_is_refused_and_the_state_is_private() {
    let node = Node::default();
    node.pod("shop", "web-1").count(0..1);
    node.sink("shop", "count", json!([counting("lines")]));
    let first = follow(&node, &[]);
    let second = once(&node, &[]);
    assert_eq!(
        (
            second.code,
            second
                .log
                .contains("another agent is using the state folder")
        ),
        (Some(1), true),
        "{}",
        second.log
    );
    assert_eq!(first.stop().ok().matched("lines"), Some(1));
    for path in objects::paths(&node.path("state")) {
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o077,
            0,
            "{}",
            path.display()
        );
    }
}

#[test]
fn a_wrong_path_is_an_error_that_names_it() {
    let node = Node::default();
    node.sink("shop", "count", json!([counting("lines")]));
    let ended = once(&node, &["--sinks=nowhere.yaml"]);
    assert_eq!(
        (ended.code, ended.log.contains("nowhere.yaml")),
        (Some(1), true),
        "{}",
        ended.log
    );
    fs::remove_dir(node.path("pods")).unwrap();
    let ended = once(&node, &[]);
    assert_eq!(
        (ended.code, ended.log.contains("--pod-logs")),
        (Some(1), true),
        "{}",
        ended.log
    );
}
