//! What earlier releases left in `tests/fixtures`, which every later one must open and run.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use pincer_testbed::node::{NOON, Node, append};
use pincer_testbed::receiver::{Document, serve};
use pincer_testbed::{objects, state};
use serde_json::json;

use crate::{binary, counting, exporting, exporting_messages, once, up_to, with};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures");

/// A node as a killed agent left it. `tests/fixtures/README.md` says what each holds.
fn node_from(fixture: &str) -> Node {
    let node = Node::default();
    state::copy(&Path::new(FIXTURES).join(fixture), &node.path("")).unwrap();
    node
}

fn killed_node() -> Node {
    let node = node_from("state-1");
    fs::rename(node.path("sinks/export.json"), node.path("export.json")).unwrap();
    node
}

fn finish_the_logs(node: &Node) {
    let web = node.pod("shop", "web-1");
    web.append(format!("{NOON} stdout F 20\n"));
    web.count(21..30);
    append(
        &node.empty_dir("web-1", "logs").join("app.log"),
        "line 32\n",
    );
}

#[test]
fn state_of_format_1_delivers_each_line_once() {
    let node = killed_node();
    finish_the_logs(&node);
    node.sink(
        "shop",
        "export",
        json!([exporting("bucket"), exporting("stream")]),
    );

    let metrics = once(&node, &[]).ok();
    assert_eq!(objects::numbers(&node.path("out/bucket")), up_to(33));
    assert_eq!(objects::numbers(&node.path("out/stream")), up_to(33));
    assert!(objects::lines(&node.path("out/bucket")).contains(&format!("{NOON} stdout F line 20")));
    assert_eq!(metrics.matched("lines"), Some(11));
    assert_eq!(
        [
            metrics.sum("pincer_state_damage_total", &[]),
            metrics.lost_bytes(),
            metrics.sum("pincer_gaps_total", &[])
        ],
        [Some(0); 3]
    );
}

#[test]
fn stored_rules_of_format_1_run_when_their_manifest_is_gone() {
    let node = killed_node();
    // The stream's server is gone too, so this run cannot end well.
    assert_eq!(once(&node, &["--grace=1s"]).code, Some(1));
    let delivered = objects::read(&node.path("out/bucket"));
    assert_eq!(
        objects::sorted_numbers(&delivered),
        Vec::from_iter((0..20).chain(30..32))
    );
    assert!(
        delivered.contains_key(
            "2025-01/shop/export/bucket/web-1/app/2025-01-06T12:00:00Z_2025-01-06T12:00:00Z.log"
        ),
        "{:?}",
        delivered.keys()
    );
}

/// The node of `state-1-half-sent` or `state-2`, with its stream's server back at a new address.
struct HalfSent {
    node: Node,
    documents: Arc<Mutex<Vec<Document>>>,
}

impl HalfSent {
    /// The first line whose object has no name yet.
    const UNNAMED: u64 = 40;
    /// This line and the later ones were never committed, so they are read from the log.
    const UNCOMMITTED: u64 = 110;
    const END: u64 = 120;

    fn new(fixture: &str) -> Self {
        let node = node_from(fixture);
        let documents = Arc::<Mutex<Vec<_>>>::default();
        let stored = documents.clone();
        let url = serve(move |request| {
            request.bulk(|document| {
                stored.lock().push(document);
                201
            })
        });
        let sink = fs::read_to_string(node.path("sinks/export.json")).unwrap();
        node.write(
            "sinks/export.json",
            sink.replace("http://127.0.0.1:1", &url.unwrap()),
        );
        node.pod("shop", "web-1").count(115..Self::END);
        Self { node, documents }
    }

    fn due(&self, file: &str) -> Vec<String> {
        let list = fs::read_to_string(self.node.path("due").join(file)).unwrap();
        list.lines().map(str::to_owned).collect()
    }

    /// Runs the agent to its end, and checks both destinations.
    fn finish(&self, was_killed: bool) {
        let metrics = once(&self.node, &[]).ok();
        for name in ["state_damage_total", "lost_bytes_total", "gaps_total"] {
            assert_eq!(
                metrics.sum(&format!("pincer_{name}"), &[]),
                Some(0),
                "{name}"
            );
        }

        let mut bucket = objects::read(&self.node.path("out/bucket"));
        assert_eq!(objects::sorted_numbers(&bucket), up_to(Self::END));
        bucket.retain(|_, body| objects::numbers_in(body)[0] < Self::UNCOMMITTED);
        let due = self.due("objects.txt");
        assert_eq!(bucket.len(), due.len(), "{:?}", bucket.keys());
        for ((key, body), due) in bucket.iter().zip(&due) {
            // A kill may come between the claim of a new name and its record, which costs a suffix.
            let may_differ = was_killed && objects::numbers_in(body)[0] >= Self::UNNAMED;
            let has_suffix = key.starts_with(&due.replace(".log", "-"));
            assert!(key == due || may_differ && has_suffix, "{key} is not {due}");
        }

        let numbered = |Document { index, id, log }: &Document| {
            (
                objects::numbers_in(log.as_bytes())[0],
                format!("{index} {id} {log}"),
            )
        };
        let mut sent = Vec::from_iter(self.documents.lock().iter().map(numbered));
        sent.sort();
        if was_killed {
            // The request that was under way is repeated.
            sent.dedup();
        }
        let (numbers, documents): (Vec<_>, Vec<_>) = sent.into_iter().unzip();
        let spooled = numbers.partition_point(|&number| number < Self::UNCOMMITTED);
        assert_eq!(documents[..spooled], self.due("documents.txt"));
        assert_eq!(
            numbers[spooled..],
            Vec::from_iter(Self::UNCOMMITTED..Self::END)
        );
    }
}

#[test]
fn half_sent_state_of_format_1_delivers_what_is_due_under_the_same_names_and_ids() {
    HalfSent::new("state-1-half-sent").finish(false);
}

#[test]
fn state_of_format_2_delivers_what_is_due_under_the_same_names_and_ids() {
    HalfSent::new("state-2").finish(false);
}

#[test]
fn kills_during_the_migration_from_format_1_change_nothing_that_is_delivered() {
    // The first rounds die in the migration's first steps, and the last while they deliver.
    for most_changes in [1, 3, 6, 12, 24] {
        let half_sent = HalfSent::new("state-1-half-sent");
        for _ in 0..4 {
            let changes = fastrand::u32(1..=most_changes);
            state::kill_after_changes(binary(), &half_sent.node, changes).unwrap();
            let format = state::format(&half_sent.node).unwrap();
            println!(
                "killed after {changes} of at most {most_changes} changes, in format {format}"
            );
        }
        half_sent.finish(true);
    }
}

/// This is what makes an older agent refuse the folder.
#[test]
fn a_migrated_checkpoint_names_format_2() {
    let HalfSent { node, .. } = HalfSent::new("state-1-half-sent");
    let checkpoint = || fs::read(node.path("state/checkpoint")).unwrap();
    assert!(checkpoint().starts_with(b"pincer-state 1 "));
    once(&node, &[]).ok();
    assert!(checkpoint().starts_with(b"pincer-state 2 "));
}

#[test]
fn a_component_of_interface_1_filters_rewrites_and_names() {
    let node = Node::default();
    node.pod("shop", "web-1")
        .say_at(NOON, ["keep me", "drop me"]);
    node.list_pods(json!([{ "namespace": "shop", "name": "web-1", "labels": { "team": "red" } }]));
    let module = json!({ "module": Path::new(FIXTURES).join("interface-1.wasm"), "config": { "word": "keep" } });
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting_messages("out"),
            json!({ "modules": [module], "localDirectory": { "pathModule": module } })
        )]),
    );
    node.sink(
        "shop",
        "count",
        json!([with(counting("lines"), json!({ "modules": [module] }))]),
    );

    assert_eq!(once(&node, &[]).ok().matched("lines"), Some(1));
    let (key, body) = objects::read(&node.path("out/out")).pop_first().unwrap();
    assert!(
        key.starts_with("export/out/red/1736164800500000000/"),
        "{key}"
    );
    assert_eq!(
        String::from_utf8(body).unwrap(),
        "web-1 1736164800500000000 Stdout: keep me\n"
    );
}
