//! Against a model of Loki's default limits, written from its documentation.

use std::collections::BTreeMap;

use super::*;
use crate::service::testing::in_hours;

const HOUR: i64 = 3_600_000_000_000;

/// Each stream's entries, by its labels.
type Stored = Arc<Mutex<BTreeMap<String, Vec<(i64, String, Value)>>>>;

async fn loki() -> (Server, Stored) {
    let stored = Stored::default();
    let streams = stored.clone();
    let server = Server::start(move |request| {
        let (mut ignored, mut total) = (0, 0);
        let is_legal = |names: &Value, most: usize| {
            let is_name = |name: &String| {
                name.bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
                    && !name.starts_with(|first: char| first.is_ascii_digit())
            };
            let names = names.as_object().unwrap();
            names.len() <= most && names.keys().all(is_name) && names.values().all(Value::is_string)
        };
        for stream in request.json()["streams"].as_array().unwrap() {
            assert!(is_legal(&stream["stream"], 15) && stream["stream"] != json!({}));
            let mut streams = streams.lock();
            let entries = streams.entry(stream["stream"].to_string()).or_default();
            for entry in stream["values"].as_array().unwrap() {
                let (time, text) = (
                    entry[0].as_str().unwrap().parse().unwrap(),
                    entry[1].as_str().unwrap(),
                );
                assert!(
                    is_legal(&entry[2], 128)
                        && entry[2].to_string().len() < 64_000
                        && text.len() <= 256_000
                );
                total += 1;
                if entries.iter().any(|other| other.0 > time + HOUR) {
                    ignored += 1;
                } else if !entries
                    .iter()
                    .any(|other| (other.0, &*other.1) == (time, text))
                {
                    entries.push((time, text.to_owned(), entry[2].clone()));
                }
            }
        }
        match ignored {
            0 => status(204, ""),
            _ => status(
                400,
                &format!(
                    "entry too far behind: private\nuser 'a', total ignored: {ignored} out of {total} for stream"
                ),
            ),
        }
    });
    (server.await, stored)
}

fn count(stored: &Stored) -> usize {
    stored.lock().values().map(Vec::len).sum()
}

#[tokio::test]
async fn a_few_labels_name_the_stream_and_the_rest_is_metadata() {
    let (server, stored) = loki().await;
    let stream = server.open("loki", json!({ "tenant": "{{.Namespace}}", "labels": { "cluster": "", "env": "prod", "path": "{{.SourcePath}}" } }));
    let sender = described(&["shop", "", "prod", ""]);
    sender
        .deliver(&*stream, &[line(0, 5, b"a \"b\"\n")])
        .await
        .unwrap();
    let request = &server.requests()[0];
    assert_eq!(
        (&*request.target, request.header("x-scope-orgid")),
        ("/loki/api/v1/push", "shop")
    );
    let labels = json!({ "container": "app", "env": "prod", "namespace": "shop", "node": "node-1", "service_name": "web" });
    let metadata = json!({
        "stream": "stdout", "cluster": "east", "pod": "web-1", "pod_uid": "u1", "source_type": "stdstream",
        "image": sender.source.image, "workload": "web", "workload_kind": "Deployment",
        "label_app": "web", "label_pod_template_hash": "7d4b9",
        "annotation_example_com_team": "pay", "namespace_label_tier": "prod",
    });
    assert_eq!(
        stored.lock()[&labels.to_string()],
        [(5, "a \"b\"\n".into(), metadata)]
    );
    assert_eq!(
        (
            stream.shared_names(),
            server.open("loki", json!({ "tenant": "a" })).shared_names()
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn a_pods_own_labels_get_legal_and_distinct_names_and_cost_no_line() {
    let (server, stored) = loki().await;
    let stream = server.open("loki", json!({}));
    let mut sender = Sender::new(&[""]).labelled(&[("a.b/c", "1"), ("a_b_c", "2"), ("1x", "3")]);
    sender.deliver(&*stream, &lines(&["few"])).await.unwrap();
    let metadata = stored.lock().values().next().unwrap()[0].2.clone();
    assert_eq!(
        ["label_a_b_c_2", "label_a_b_c", "label_1x"].map(|name| metadata[name].clone()),
        ["1", "2", "3"]
    );
    for bytes in [1, 1000] {
        sender.source.labels = (0..200)
            .map(|key| (format!("k{key}"), "v".repeat(bytes)))
            .collect();
        let delivery = sender
            .deliver(&*stream, &lines(&["x".repeat(300_000)]))
            .await
            .unwrap();
        assert_eq!(delivery.cut, 1);
    }
    assert_eq!(count(&stored), 3);
}

#[tokio::test]
async fn a_name_that_loki_would_refuse_keeps_its_lines_and_names_the_field() {
    let (server, _) = loki().await;
    let stream = server.open(
        "loki",
        json!({ "tenant": "{{.Pod}}", "labels": { "big": "{{.Pod}}" } }),
    );
    let long = "x".repeat(3000);
    for (names, field) in [
        (["a", &long], "`labels.big`"),
        (["a|b", "x"], "`tenant`"),
        (["", "x"], "`tenant`"),
    ] {
        assert_has(
            &Sender::new(&names).failure(&*stream).await,
            &["config", field],
        );
    }
    assert_eq!(server.requests().len(), 0);
}

#[tokio::test]
async fn a_backlog_is_kept_beside_another_node_and_another_replica() {
    let (server, stored) = loki().await;
    let backlog: Vec<_> = (0..=12)
        .map(|step| line(step, in_hours(-2) + step as i64 * HOUR / 6, b"a"))
        .collect();
    let (sender, mut replica) = (described(&[""]), described(&[""]));
    (replica.source.pod, replica.segment) = ("web-2".into(), 2);
    let elsewhere = crate::Envelope {
        node: "node-2",
        ..sender.envelope()
    };
    let ahead = Part {
        envelope: elsewhere,
        lines: &backlog[12..],
    };
    server.open("loki", json!({})).send(&[ahead]).await.unwrap();

    let stream = server.open("loki", json!({}));
    sender.deliver(&*stream, &backlog).await.unwrap();
    assert_eq!((count(&stored), stored.lock().len()), (14, 2));
    let backlog: Vec<_> = backlog
        .iter()
        .map(|it| line(it.number, it.record.time, b"b"))
        .collect();
    let sent = stream.send(&[replica.part(&backlog)]).await.unwrap();
    assert_eq!(
        (sent.covered, sent.unnamed.is_none(), count(&stored)),
        (13, true, 27)
    );
}

#[tokio::test]
async fn a_400_is_counted_once_and_429_and_260_wait() {
    let (server, stored) = loki().await;
    let (sender, stream) = (Sender::new(&[""]), server.open("loki", json!({})));
    let mixed = [
        line(0, in_hours(0), b"new"),
        line(1, in_hours(-2), b"old"),
        line(2, in_hours(0), b"new too"),
    ];
    let sent = stream.send(&[sender.part(&mixed)]).await.unwrap();
    let unnamed = sent.unnamed.unwrap();
    assert_eq!(
        (sent.covered, unnamed.count, unnamed.reason),
        (3, Some(1), "too_old")
    );
    assert!(!unnamed.cause.contains("private"));
    assert_eq!((count(&stored), server.requests().len()), (2, 1));

    for (code, text, words) in [
        (429, "", "throttled"),
        (260, "", "blocked"),
        (
            400,
            "stream '{}' includes structured metadata, but this feature is disallowed",
            "allow_structured_metadata",
        ),
    ] {
        let server = Server::start(move |_| status(code, text)).await;
        assert_has(
            &sender.failure(&*server.open("loki", json!({}))).await,
            &[words],
        );
    }
}

#[tokio::test]
async fn a_400_without_a_count_costs_only_the_lines_that_it_can_be_about() {
    let (sender, other) = (Sender::new(&[""]), Sender::new(&[""]));
    let mixed = [
        line(0, 5, b"old"),
        line(1, 2 * HOUR, b"new"),
        line(2, 9 * HOUR, b"wild"),
    ];
    let send = async |text: &'static str| {
        let server = Server::start(move |_| status(400, text)).await;
        let parts = [sender.part(&mixed), other.part(&mixed[1..2])];
        server.open("loki", json!({})).send(&parts).await
    };
    let by_time = "entry for stream '{}' has timestamp too old: 1970-01-01T00:00:00Z, \
        oldest acceptable timestamp is: 1970-01-01T01:00:00Z\n\
        entry for stream '{}' has timestamp too new: 1970-01-01T09:00:00Z\n";
    let sent = send(by_time).await.unwrap();
    let refused = Vec::from_iter(sent.refused.iter().map(|line| line.index));
    assert_eq!(
        (sent.covered, refused, sent.unnamed.is_none()),
        (4, vec![0, 2], true)
    );
    assert_eq!(
        send("stream '{}' has label value too long")
            .await
            .unwrap()
            .covered,
        3
    );
    assert!(send("Bad Request").await.is_err());
}

#[tokio::test]
async fn equal_lines_of_one_instant_are_all_stored() {
    let (server, stored) = loki().await;
    let repeated = lines(&["a", "a", "b", "a"]);
    Sender::new(&[""])
        .deliver(&*server.open("loki", json!({})), &repeated)
        .await
        .unwrap();
    assert_eq!(count(&stored), 4);
}
