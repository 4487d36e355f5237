//! The real logrotate under a busy writer, while the agent is paused, killed and started again.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use pincer_testbed::node::{Node, append};
use pincer_testbed::objects;
use pincer_testbed::tools::Tool;
use rustix::process::Signal;
use serde_json::json;

use crate::{exporting, follow, once, with};

const ROTATIONS: usize = 12;

/// Opens the log anew soon after it has moved, as a program does when it is signalled.
fn write_until(is_done: &AtomicBool, log: &Path) {
    let open = || File::options().append(true).create(true).open(log).unwrap();
    let mut file = open();
    for number in (1..).take_while(|_| !is_done.load(SeqCst)) {
        let line = format!("a line of about fifty bytes, numbered <{number}>\n");
        file.write_all(line.as_bytes()).unwrap();
        if number % 8 == 0 {
            thread::sleep(Duration::from_millis(1));
            let inode = file.metadata().unwrap().ino();
            if fs::metadata(log).is_ok_and(|named| named.ino() != inode) {
                file = open();
            }
        }
    }
}

/// A copy may end in the middle of a line, which then has no number.
fn numbers(root: &Path) -> Vec<u64> {
    let mut text = String::new();
    for (name, bytes) in objects::read(root) {
        match name.ends_with(".gz") {
            true => MultiGzDecoder::new(&bytes[..]).read_to_string(&mut text),
            false => bytes.as_slice().read_to_string(&mut text),
        }
        .unwrap();
    }
    let number = |rest: &str| rest.split_once('>')?.0.parse().ok();
    text.split('<').filter_map(number).collect()
}

fn rotate_in(directives: &str, is_volume: bool) {
    let node = Node::default();
    node.pod("shop", "web-1");
    let folder = node.empty_dir("web-1", "logs");
    let log = folder.join("app.log");
    let source = match is_volume {
        true => json!({ "type": "emptydir" }),
        false => json!({ "type": "nodefile", "path": log }),
    };
    let rule = with(
        exporting("out"),
        json!({ "filter": { "sources": [source] } }),
    );
    node.sink("shop", "export", json!([rule]));
    let directives = directives.replace(", ", "\n");
    let settings = format!("{} {{\nrotate 100\n{directives}\n}}\n", log.display());
    let settings = node.write("logrotate.conf", settings);
    append(&log, "the first line <0>\n");
    once(&node, &[]).ok();

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| write_until(&is_done, &log));
        let rotator = scope.spawn(|| {
            let rotate = |_| {
                thread::sleep(Duration::from_millis(fastrand::u64(100..700)));
                let mut logrotate = Command::new(Tool::Logrotate.path());
                logrotate
                    .arg("--force")
                    .arg("--state")
                    .arg(node.path("logrotate.state"));
                logrotate.arg(&settings).status().unwrap().success()
            };
            (0..ROTATIONS).all(rotate)
        });
        let stop_writer = scope.spawn(|| {
            let outcome = rotator.join();
            is_done.store(true, SeqCst);
            outcome
        });
        while !is_done.load(SeqCst) {
            // Dropping it kills it.
            let agent = follow(&node, &[]);
            for signal in [Signal::STOP, Signal::CONT].repeat(fastrand::usize(1..5)) {
                agent.signal(signal);
                thread::sleep(Duration::from_millis(fastrand::u64(20..500)));
            }
        }
        assert!(stop_writer.join().unwrap().unwrap());
    });
    once(&node, &[]).ok();

    // What is written between a copy and its truncation is in no file, and may or may not arrive.
    let (on_disk, arrived) = (numbers(&folder), numbers(&node.path("out")));
    let distinct: BTreeSet<_> = arrived.iter().collect();
    let missing = on_disk.iter().filter(|it| !distinct.contains(it)).count();
    let context = format!(
        "{directives:?}, volume: {is_volume}, {} lines",
        on_disk.len()
    );
    println!("{context}");
    assert!(objects::paths(&folder).len() > ROTATIONS, "{context}");
    assert_eq!(
        (missing, arrived.len() - distinct.len()),
        (0, 0),
        "{context}"
    );
}

#[test]
#[ignore = "needs logrotate: run `cargo xtask e2e`"]
fn logrotate_loses_and_repeats_nothing_in_its_usual_modes() {
    for directives in [
        "create",
        "create, compress, delaycompress",
        "create, compress, olddir old, createolddir",
        "copytruncate",
        "copytruncate, compress",
        "copytruncate, compress, delaycompress, olddir old, createolddir",
        "copytruncate, compress, extension .log",
    ] {
        thread::scope(|scope| {
            scope.spawn(|| rotate_in(directives, true));
            rotate_in(directives, false);
        });
    }
}
