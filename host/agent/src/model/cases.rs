//! Scripted lives, each of which pins one promise. The oracle checks their steps too.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pincer_rules::Clock;
use pincer_spec::Pods;
use pincer_spool::Step;
use serde_json::json;

use super::account::Fate;
use super::kubelet::Line;
use super::receiver::{Mood, OBJECT_BYTES};
use super::rules::{Kind, Spec};
use super::world::World;
use crate::RuleState;
use crate::pipeline::Environment;

impl World {
    fn env(&self) -> &Environment {
        &self.process.as_ref().unwrap().parts.env
    }

    fn say(&mut self, pod: usize, count: usize, colour: &'static str) {
        self.write(pod, count, self.line(colour));
    }

    fn bang(&mut self, pod: usize, count: usize) {
        let mut line = self.line("red");
        line.has_bang = true;
        self.write(pod, count, line);
    }

    fn add_trapping_rule(&mut self) -> usize {
        self.add_rule(Spec {
            include: "red",
            module: Some("traps-on-bang"),
            ..Spec::default()
        })
    }
}

#[test]
fn lines_that_rotate_away_from_a_paused_rule_with_a_start_time_are_counted_to_the_byte() {
    let mut world = World::new();
    world.settings.tenant_spool_bytes = 500;
    world.settings.tail.max_deleted_files = 0;
    let (quiet, busy) = (world.add_pod(), world.add_pod());
    world.say(quiet, 5, "red");
    world.clock.advance(Duration::from_secs(60));
    let rule = world.add_rule(Spec {
        start: Some(world.clock.wall()),
        ..Spec::default()
    });
    world.set_mood(rule, Mood::Down);
    world.start();
    world.say(busy, 20, "red");
    world.run(2);

    world.say(quiet, 7, "red");
    let unread: u64 = world.pods[quiet].records[5..].iter().map(|it| it.len).sum();
    world.pods[quiet].rotate();
    world.run(2);
    assert_eq!(world.status(rule).state, RuleState::SpoolFull);
    world.pods[quiet].delete_oldest(true);
    world.run(2);
    world.set_mood(rule, Mood::Well);
    world.drain();
    assert_eq!(world.status(rule).lost_bytes, unread);
    assert_eq!(world.count(rule, quiet, Fate::BeforeStart), 5);
}

#[test]
fn a_pod_that_a_module_traps_on_delays_no_other_and_is_set_aside_once_deleted() {
    let mut world = World::new();
    let (bad, good, rule) = (world.add_pod(), world.add_pod(), world.add_trapping_rule());
    world.start();
    world.bang(bad, 10);
    world.run(2);
    world.say(good, 3, "red");
    world.run(9);
    let status = world.status(rule);
    assert_eq!(status.state, RuleState::Suspended);
    assert_eq!((status.delivered_lines, status.set_aside_lines), (3, 0));

    world.pods[bad].delete(true);
    world.run(3);
    let status = world.status(rule);
    assert_eq!(status.state, RuleState::Running);
    assert_eq!((status.set_aside_lines, status.lost_bytes), (10, 0));
    world.drain();
}

#[test]
fn a_suspect_that_only_dropped_lines_follow_pins_no_later_file() {
    let mut world = World::new();
    let (pod, rule) = (world.add_pod(), world.add_trapping_rule());
    world.start();
    world.bang(pod, 1);
    world.run(2);
    assert_eq!(world.status(rule).set_aside_lines, 0);
    for _ in 0..3 {
        world.pods[pod].rotate();
        world.say(pod, 4, "blue");
        world.run(2);
        world.pods[pod].delete_oldest(true);
        world.run(2);
        assert_eq!(world.env().tail.deleted_files(), 0);
    }
    world.drain();
    let status = world.status(rule);
    assert_eq!((status.set_aside_lines, status.lost_bytes), (1, 0));
}

#[test]
fn a_failed_first_look_does_not_make_a_metric_rule_count_history() {
    for is_root in [false, true] {
        let mut world = World::new();
        let pod = world.add_pod();
        world.say(pod, 5, "red");
        world.clock.advance(Duration::from_secs(60));
        let rule = world.add_rule(Spec {
            kind: Kind::Metric,
            start: Some(world.clock.wall()),
            ..Spec::default()
        });
        let root = world.settings.pod_logs.clone();
        let (away, folder) = (root.with_file_name("away"), world.pods[pod].folder.clone());
        let path = if is_root { root } else { folder };
        // Discovery must find the folder, for the worker to fail on it.
        if !is_root {
            world.start();
        }
        fs::rename(&path, &away).unwrap();
        // A name that is too long fails for root too.
        symlink("x".repeat(300), &path).unwrap();
        if is_root {
            world.start();
        }
        world.read();
        let errors = world.env().counters.read_errors.load(Relaxed);
        assert!(is_root || errors > 0);
        assert!(world.oracle.accounts.is_empty());

        fs::remove_file(&path).unwrap();
        fs::rename(&away, &path).unwrap();
        world.run(3);
        world.say(pod, 2, "red");
        world.drain();
        assert_eq!(world.status(rule).matched_lines, 2);
    }
}

#[test]
fn a_deleted_file_that_no_rule_reads_does_not_stay_open() {
    let mut world = World::new();
    let (pod, rule) = (world.add_pod(), world.add_rule(Spec::default()));
    world.start();
    world.say(pod, 3, "red");
    world.drain();
    assert_eq!(world.env().tail.open_files(), 1);

    let mut feed = world.feed.lock();
    feed.rules.remove(rule);
    feed.is_read = false;
    drop(feed);
    world.read_feed();
    world.run(1);
    world.pods[pod].rotate();
    world.pods[pod].delete_oldest(true);
    world.run(1);
    assert_eq!(world.env().tail.open_files(), 0);
}

#[test]
fn a_full_disk_pauses_and_recovers_unaided() {
    let mut world = World::new();
    let pod = world.add_pod();
    let rules = [Kind::Bucket, Kind::Stream].map(|kind| {
        world.add_rule(Spec {
            kind,
            ..Spec::default()
        })
    });
    world.start();
    world.say(pod, 10, "red");
    world.run(1);
    world.disk.lock().is_full = true;
    world.say(pod, 10, "red");
    world.run(10);
    assert!(world.env().counters.spool_errors.load(Relaxed) > 0);
    for status in rules.map(|rule| world.status(rule)) {
        assert!(status.matched_lines == 10 && status.lag_bytes > 0);
        assert_eq!(status.state, RuleState::SpoolFull);
    }

    world.disk.lock().is_full = false;
    world.drain();
    for status in rules.map(|rule| world.status(rule)) {
        assert_eq!((status.delivered_lines, status.lost_bytes), (20, 0));
    }
}

#[test]
fn a_worker_that_is_busy_from_its_start_commits_all_the_same() {
    let mut world = World::new();
    world.add_rule(Spec::default());
    for _ in 0..5 {
        let pod = world.add_pod();
        world.say(pod, 3, "red");
    }
    world.start();
    world.scan();
    for _ in 0..3 {
        world.clock.advance(world.settings.commit_interval / 4);
        assert!(world.turn());
    }
    let spool = &world.process.as_ref().unwrap().parts.spool;
    spool.commit(|grown| assert!(!grown.is_empty())).unwrap();
}

#[test]
fn a_kill_on_a_full_disk_overwrites_no_object() {
    let mut world = World::new();
    let (pod, rule) = (world.add_pod(), world.add_rule(Spec::default()));
    world.set_mood(rule, Mood::Down);
    world.say(pod, 3, "red");
    // The second run has the object's name, and writes no more to its data file.
    for _ in 0..2 {
        world.start();
        world.run(8);
    }
    world.disk.lock().is_full = true;
    world.set_mood(rule, Mood::Well);
    world.run(30);
    assert_eq!(world.status(rule).delivered_lines, 3);
    assert!(world.disk.lock().has_unrecorded_removal);

    world.disk.lock().is_full = false;
    world.start();
    world.drain();
    assert_eq!(world.status(rule).delivered_lines, 0);
}

#[test]
fn a_pod_event_gives_turns_only_to_that_pods_folders() {
    let list = |world: &World, label: &str| {
        let pods = ["web", label, "web"].into_iter().enumerate().map(|(pod, app)| {
            let (name, uid) = (format!("web-{pod}"), format!("uid-{pod}"));
            let pod = json!({ "namespace": "shop", "name": name, "uid": uid, "labels": { "app": app } });
            serde_json::from_value(pod).unwrap()
        });
        world.feed.lock().pods = Some(Arc::new(Pods::from_metadata(pods)));
    };
    let mut world = World::new();
    world.add_rule(Spec::default());
    (0..3).for_each(|_| _ = world.add_pod());
    list(&world, "web");
    world.start();
    world.run(2);

    let before = world.clock.now();
    list(&world, "canary");
    world.read_feed();
    world.read();
    let folders = world.process.as_ref().unwrap().folders.values();
    let had_turns: Vec<_> = folders.map(|folder| folder.last_turn >= before).collect();
    assert_eq!(had_turns, [false, true, false]);
}

#[test]
fn a_bucket_that_refuses_large_objects_gets_each_line_once_in_parts() {
    // No kill, and then one at each of the journal's records while the object is split.
    for passes in [None].into_iter().chain((0..14).map(Some)) {
        let mut world = World::new();
        let (large, small) = (world.add_pod(), world.add_pod());
        let rule = world.add_rule(Spec::default());
        world.set_mood(rule, Mood::Small);
        world.start();
        let long = Line {
            padding: OBJECT_BYTES,
            ..world.line("red")
        };
        world.say(large, 40, "red");
        world.write(large, 1, long);
        world.say(large, 20, "red");
        world.say(small, 3, "red");
        world.run(2);
        world.disk.lock().fuse = passes.map(|passes| (Step::WriteJournal, passes));
        world.run(6);
        if passes.is_none() {
            assert_eq!(world.status(rule).delivered_lines, 3, "the small object");
        } else {
            world.run(12);
            assert_eq!(world.kills, [Step::WriteJournal]);
            world.start();
        }
        world.drain();

        let entries = world.oracle.accounts[&(rule, large)].entries.iter();
        let missing = entries.enumerate().filter(|(_, it)| it.stored.is_none());
        assert_eq!(Vec::from_iter(missing.map(|it| it.0)), [40]);
        assert!(passes.is_some() || world.status(rule).set_aside_lines == 1);
    }
}
