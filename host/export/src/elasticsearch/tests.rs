mod settings;

use std::sync::Arc;

use pincer_spec::{Destination, resource};
use pincer_testbed::opensearch::OpenSearch;
use serde_json::{Value, json};

use crate::Stream;
use crate::service::testing::{
    self, Request, Sender, Server, assert_has, line, lines, open, parts, senders,
};

fn config(url: &str) -> resource::Elasticsearch {
    resource::Elasticsearch {
        destination: url.into(),
        ..Default::default()
    }
}

fn connect(config: resource::Elasticsearch) -> Arc<dyn Stream> {
    open(&Destination::Elasticsearch(config.into()), true).unwrap()
}

fn logs(request: &Request) -> Vec<String> {
    let log = |text| {
        serde_json::from_str::<Value>(text).unwrap()["log"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    request.text().lines().skip(1).step_by(2).map(log).collect()
}

/// Stores every document.
fn accept(stored: &mut Vec<String>, request: &Request) -> (u16, Value) {
    let logs = logs(request);
    let items = vec![json!({ "create": { "status": 201 } }); logs.len()];
    stored.extend(logs);
    (200, json!({ "items": items }))
}

#[tokio::test]
async fn a_document_has_fluentds_fields_and_a_stable_id() {
    let server = Server::start(Vec::new(), accept).await;
    let stream = connect(resource::Elasticsearch {
        user: "u".into(),
        password: "p".into(),
        ..config(&format!("{}/base/", server.url))
    });
    let labels = [
        ("app", "a"),
        ("app.kubernetes.io/name", "b"),
        ("x.y", "c"),
        ("x_y", "2025-01"),
    ];
    let mut line = line(7, 1_736_164_800_120_000_000, b"a\xFF\xFE\n\"b");
    line.record.is_stderr = true;
    Sender::new(&["50%"])
        .labelled(&labels)
        .deliver(&*stream, &[line])
        .await
        .unwrap();

    let request = server.requests.lock().remove(0);
    assert!(
        request.target.starts_with("/base/_bulk?"),
        "{}",
        request.target
    );
    assert_eq!(request.header("authorization"), "Basic dTpw");
    assert!(request.text().ends_with('\n'));
    let parts: Vec<Value> = request
        .text()
        .lines()
        .map(|text| serde_json::from_str(text).unwrap())
        .collect();
    let labels =
        json!({ "app": "a", "app_kubernetes_io/name": "b", "x_y_": "c", "x_y": "2025-01 " });
    assert_eq!(
        parts,
        [
            json!({ "create": { "_index": "50%", "_id": "00000000000000000000000000000abc-7" } }),
            json!({
                "@timestamp": "2025-01-06T12:00:00.12Z", "stream": "stderr", "log": "a\u{FFFD}\u{FFFD}\n\"b", "source_type": "stdstream",
                "kubernetes": {
                    "cluster_name": "east", "host": "node-1", "namespace_name": "shop", "pod_name": "web-1",
                    "pod_id": "u1", "container_name": "app", "labels": labels,
                },
            })
        ]
    );
}

#[tokio::test]
async fn each_item_has_its_own_outcome() {
    let server = Server::start((), |(), _| {
        let item = |status, kind| json!({ "create": { "status": status, "error": { "type": kind, "reason": "private" } } });
        let items = [item(201, ""), item(429, "busy"), item(400, "mapper_parsing_exception"), item(409, ""), item(400, "it said private")];
        (200, json!({ "items": items }))
    })
    .await;
    let (stream, sender) = (connect(config(&server.url)), Sender::new(&["logs"]));
    let done = sender
        .deliver(&*stream, &lines(&["a", "bb", "ccc", "dddd", "e"]))
        .await
        .unwrap();
    assert_eq!(
        (done.bytes, done.deferred, done.refused),
        (5, vec![1], vec![(2, "rejected"), (4, "rejected")])
    );
    assert_has(&done.causes, &["429 busy", "mapper_parsing_exception"]);
    assert!(!done.causes.contains("private"));

    // Results that do not match the documents confirm none of them.
    assert_has(
        &sender.failure(&*stream).await,
        &["server: ", "without a result for each"],
    );
}

#[tokio::test]
async fn a_line_that_spoils_its_request_is_found_and_the_rest_go_on() {
    let server = Server::start(Vec::new(), |stored, request| match request.text() {
        text if text.len() > 100_000 => (413, Value::Null),
        text if text.contains("poison") => (
            400,
            json!({ "error": { "type": "filtered", "reason": "poison" } }),
        ),
        _ => accept(stored, request),
    })
    .await;
    let mut messages: Vec<_> = (0..900).map(|number| format!("line {number}")).collect();
    (messages[33], messages[700]) = ("poison".into(), "x".repeat(300_000));
    let done = Sender::new(&["logs"])
        .deliver(&*connect(config(&server.url)), &lines(&messages))
        .await
        .unwrap();
    assert_eq!((done.cut, done.refused), (1, vec![(33, "rejected")]));
    assert!(!done.causes.contains("poison"));
    (messages[33], messages[700]) = (
        "...[truncated]".into(),
        "x".repeat(75_000 - 14) + "...[truncated]",
    );
    assert!(*server.model.lock() == messages);
}

#[tokio::test]
async fn a_refusal_of_every_request_drops_nothing() {
    for (status, words) in [
        (400, "rejected: "),
        (413, "max_content_length"),
        (401, "credentials: "),
        (503, "throttled: "),
    ] {
        let server = Server::start(status, |status, request| {
            (*status, json!({ "error": { "reason": request.text() } }))
        })
        .await;
        let stream = connect(resource::Elasticsearch {
            api_key: "private-key".into(),
            ..config(&server.url)
        });
        assert_has(&Sender::new(&["logs"]).failure(&*stream).await, &[words]);
        assert!(
            stream
                .probe(Sender::new(&["logs"]).envelope())
                .await
                .is_err()
        );
        assert_eq!(
            server.requests.lock()[0].header("authorization"),
            "ApiKey private-key"
        );
    }
}

#[tokio::test]
async fn bad_names_and_closed_addresses_send_nothing() {
    let server = Server::start(Vec::new(), accept).await;
    let stream = connect(config(&server.url));
    for name in [
        "",
        "Logs",
        "a/b",
        "a,b",
        "..",
        "_all",
        "-a",
        "a b",
        "a\n",
        "<a>",
        "a:b",
        "a*",
        &"é".repeat(128),
    ] {
        assert_has(
            &Sender::new(&[name]).failure(&*stream).await,
            &["config: `index` gives"],
        );
    }
    let tenants = open(
        &Destination::Elasticsearch(config(&server.url).into()),
        false,
    )
    .unwrap();
    assert_has(
        &Sender::new(&["logs"]).failure(&*tenants).await,
        &["forbidden_address: "],
    );
    assert!(server.requests.lock().is_empty());
}

#[tokio::test]
async fn many_sources_share_a_request_that_ends_before_a_bad_name() {
    let server = Server::start(Vec::new(), accept).await;
    let stream = connect(config(&server.url));
    let mut senders = senders(112, |number| vec![format!("logs-{}", number % 3)]);
    senders[110].names = vec!["Bad".into()];
    let messages = vec!["x".repeat(100); 10];
    let lines = lines(&messages);
    let parts = parts(&senders, &lines);
    assert_eq!(stream.send(&parts).await.unwrap().covered, 1100);
    assert_eq!(
        stream.send(&parts[110..]).await.unwrap_err().kind(),
        "config"
    );

    let requests = server.requests.lock();
    assert_eq!(requests.len(), 1);
    let objects: Vec<Value> = (requests[0].text().lines())
        .map(|text| serde_json::from_str(text).unwrap())
        .collect();
    assert_eq!(objects.len(), 2200);
    for (index, pair) in objects.chunks(2).enumerate() {
        let (source, number) = (index / 10, index % 10);
        let action = json!({ "_index": format!("logs-{}", source % 3), "_id": format!("{source:032x}-{number}") });
        assert_eq!(pair[0]["create"], action);
        assert_eq!(pair[1]["kubernetes"]["pod_name"], format!("web-{source}"));
    }
}

#[tokio::test]
async fn halving_works_across_parts() {
    let server = Server::start(Vec::new(), |stored, request| {
        if request.text().contains("web-2") {
            (400, Value::Null)
        } else {
            accept(stored, request)
        }
    })
    .await;
    let stream = connect(config(&server.url));
    let (senders, lines) = (senders(4, |_| vec!["logs".into()]), lines(&["a", "b", "c"]));
    let parts = parts(&senders, &lines);
    assert_eq!(stream.send(&parts).await.unwrap().covered, 6);
    assert_eq!(
        stream.send(&parts[2..]).await.unwrap_err().kind(),
        "rejected"
    );
    assert_eq!(*server.model.lock(), ["a", "b", "c", "a", "b", "c"]);
}

#[tokio::test]
#[ignore = "needs OpenSearch: run `cargo xtask e2e`"]
async fn opensearch() {
    let server = OpenSearch::start();
    let stream = connect(config(&server.url()));
    assert_has(
        &stream
            .probe(Sender::new(&["logs"]).envelope())
            .await
            .unwrap(),
        &["version \"2."],
    );
    no_label_or_text_spoils_the_mapping(&server, &*stream).await;
    a_retry_adds_nothing(&server, &*stream).await;
    only_a_documents_own_fault_drops_it(&server, &*stream).await;
    one_indexs_fault_leaves_the_other_parts_alone(&server, &*stream).await;
    data_streams_need_a_template(&server).await;
    settings::ecs_is_searchable_in_a_data_stream(&server).await;
}

async fn no_label_or_text_spoils_the_mapping(server: &OpenSearch, stream: &dyn Stream) {
    let dates = [
        "2025-01-06",
        "2025-01",
        "2025-01-06T12:00:00.5+09:00",
        "2025-01-06T12:00:00Europe/Paris",
        "2025/01/06 12:00:00",
        "2025/01/06",
        "2025",
        "-2025-01-06",
        "2025T12",
    ];
    let keys: Vec<_> = (0..dates.len())
        .map(|number| format!("date{number}"))
        .collect();
    let mut dated: Vec<_> = keys.iter().map(String::as_str).zip(dates).collect();
    let mut worded: Vec<_> = keys.iter().map(|key| (key.as_str(), "word")).collect();
    dated.push(("app", "web"));
    worded.extend([
        ("app.kubernetes.io/name", "web"),
        ("a.b", "1"),
        ("a_b", "2"),
    ]);
    for (segment, labels, text) in [(1, dated, &b"2025-01-06"[..]), (2, worded, b"caf\xFF\xFE")] {
        let sender = Sender {
            segment,
            ..Sender::new(&["shapes"]).labelled(&labels)
        };
        let done = sender.deliver(stream, &lines(&[text])).await.unwrap();
        assert_eq!(done.causes, "");
    }
    assert_eq!(server.documents("shapes").len(), 2);
}

async fn a_retry_adds_nothing(server: &OpenSearch, stream: &dyn Stream) {
    // More than the server takes in one request.
    let messages = vec!["x".repeat(4000); 400];
    for _ in 0..2 {
        let sender = Sender::new(&["twice"]);
        let lines = lines(&messages);
        // A server that refuses a request unread may break the connection first.
        let done = match sender.deliver(stream, &lines).await {
            Err(error) if error.kind() == "interrupted" => sender.deliver(stream, &lines).await,
            outcome => outcome,
        };
        let done = done.unwrap();
        assert_eq!((done.bytes, done.cut, &*done.causes), (1_600_000, 0, ""));
    }
    assert_eq!(server.documents("twice").len(), 400);
}

async fn only_a_documents_own_fault_drops_it(server: &OpenSearch, stream: &dyn Stream) {
    server.ask(
        "PUT",
        "/keyword",
        &json!({ "mappings": { "properties": { "log": { "type": "keyword" } } } }),
    );
    server.ask(
        "PUT",
        "/number",
        &json!({ "mappings": { "properties": { "log": { "type": "long" } } } }),
    );
    let messages = ["1".into(), "private".repeat(5000), "3".into()];
    for index in ["keyword", "number"] {
        let done = Sender::new(&[index])
            .deliver(stream, &lines(&messages))
            .await
            .unwrap();
        assert_eq!(
            (done.refused, done.deferred),
            (vec![(1, "rejected")], vec![]),
            "{index}"
        );
        assert!(!done.causes.contains("private"));
        assert_eq!(server.documents(index).len(), 2);
    }

    for (index, settings, mend) in [
        ("blocked", json!({ "blocks.write": true }), "write block"),
        (
            "narrow",
            json!({ "mapping.total_fields.limit": 2 }),
            "total_fields",
        ),
        (
            "piped",
            json!({ "default_pipeline": "missing" }),
            "ingest pipeline",
        ),
        ("closed", json!({}), "open the index"),
    ] {
        server.ask(
            "PUT",
            &format!("/{index}"),
            &json!({ "settings": { "index": settings } }),
        );
        if index == "closed" {
            server.ask("POST", "/closed/_close", &Value::Null);
        }
        let done = Sender::new(&[index])
            .deliver(stream, &lines(&["a", "b"]))
            .await
            .unwrap();
        assert_eq!(
            (done.refused, done.deferred),
            (vec![], vec![0, 1]),
            "{index}"
        );
        assert_has(&done.causes, &[mend]);
    }
}

/// Uses the indexes that the step before has set up.
async fn one_indexs_fault_leaves_the_other_parts_alone(server: &OpenSearch, stream: &dyn Stream) {
    let indexes = ["open", "keyword", "piped", "closed", "open"];
    let senders = senders(5, |number| vec![indexes[number].into()]);
    let messages = ["short".into(), "long".repeat(9000)];
    let lines = lines(&messages);
    let sent = stream.send(&parts(&senders, &lines)).await.unwrap();
    let refused: Vec<_> = sent.refused.iter().map(|line| line.index).collect();
    assert_eq!(
        (sent.covered, refused, sent.deferred.unwrap().0),
        (10, vec![3], vec![4, 5, 6, 7])
    );
    assert_eq!(server.documents("open").len(), 4);
}

async fn data_streams_need_a_template(server: &OpenSearch) {
    let config = resource::Elasticsearch {
        data_stream: true,
        ..config(&server.url())
    };
    let sender = Sender::new(&["flow-shop"]);
    assert_has(
        &sender.failure(&*connect(config.clone())).await,
        &["not_found: ", "index template"],
    );
    server.ask(
        "PUT",
        "/_index_template/flow",
        &json!({ "index_patterns": ["flow-*"], "data_stream": {} }),
    );
    for _ in 0..2 {
        let done = sender
            .deliver(&*connect(config.clone()), &lines(&["a", "b"]))
            .await
            .unwrap();
        assert_eq!(done.bytes, 2);
    }
    assert_eq!(
        server.ask("GET", "/_data_stream", &Value::Null)["data_streams"][0]["name"],
        "flow-shop"
    );
    assert_eq!(server.documents("flow-shop").len(), 2);

    let senders = senders(3, |number| {
        vec![["flow-a", "untemplated", "flow-b"][number].into()]
    });
    let lines = lines(&["a"]);
    let sent = connect(config)
        .send(&parts(&senders, &lines))
        .await
        .unwrap();
    assert_eq!((sent.covered, server.documents("flow-a").len()), (1, 1));
}
