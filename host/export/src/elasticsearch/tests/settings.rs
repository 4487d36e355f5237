//! The settings and the servers that production brings.

use std::io::Read;

use aws_sigv4::http_request::{
    PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings,
};
use pincer_testbed::victoria_logs::VictoriaLogs;

use super::*;
use crate::service::testing::signed_by_sdk;

#[tokio::test]
async fn elasticsearch_8s_field_limit_is_the_indexs_trouble() {
    const LIMIT: &str =
        "Limit of total fields [1000] has been exceeded while adding new fields [1]";
    for (reason, deferred, refused) in [(LIMIT, 2, 0), ("For input string: \"private\"", 0, 2)] {
        let server = Server::start(reason, |reason, request| {
            let mut error = json!({
                "type": "document_parsing_exception", "reason": format!("[1:301] failed to parse: {reason}"),
                "caused_by": { "type": "illegal_argument_exception", "reason": reason },
            });
            // Only what `filter_path` asks for.
            for field in ["type", "reason"] {
                if !request.target.contains(&format!("caused_by.{field}")) {
                    error["caused_by"].as_object_mut().unwrap().remove(field);
                }
            }
            let items = vec![json!({ "create": { "status": 400, "error": error } }); logs(request).len()];
            (200, json!({ "items": items }))
        })
        .await;
        let stream = connect(config(&server.url));
        let done = Sender::new(&["logs"])
            .deliver(&*stream, &lines(&["a", "b"]))
            .await
            .unwrap();
        assert_eq!(
            (done.deferred.len(), done.refused.len()),
            (deferred, refused)
        );
        assert_eq!(done.causes.contains("total_fields.limit"), deferred > 0);
        assert!(!done.causes.contains("private"));
    }
}

#[tokio::test]
async fn the_field_limit_is_found_behind_a_document_that_is_at_fault() {
    let server = Server::start((), |(), request| {
        let item = |reason: &String| {
            let error = json!({ "type": "illegal_argument_exception", "reason": reason });
            json!({ "create": { "status": 400, "error": error } })
        };
        (
            200,
            json!({ "items": Vec::from_iter(logs(request).iter().map(item)) }),
        )
    })
    .await;
    let sent = lines(&["For input string", "Limit of total fields"]);
    let done = Sender::new(&["logs"])
        .deliver(&*connect(config(&server.url)), &sent)
        .await
        .unwrap();
    assert_eq!((done.deferred.len(), done.refused.len()), (2, 0));
}

#[tokio::test]
async fn the_next_host_takes_over_and_keeps_the_work() {
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let busy = Server::start((), |(), _| (503, Value::Null)).await;
    let healthy = Server::start(Vec::new(), accept).await;
    let stream = connect(resource::Elasticsearch {
        more_destinations: vec![busy.url.as_str().into(), healthy.url.as_str().into()],
        ..config(&closed.local_addr().unwrap().to_string())
    });
    let sender = Sender::new(&["logs"]);
    assert_has(&sender.failure(&*stream).await, &["connect: "]);
    assert_has(&sender.failure(&*stream).await, &[&busy.url, "503"]);
    for text in ["a", "b"] {
        sender.deliver(&*stream, &lines(&[text])).await.unwrap();
    }
    assert_eq!(*healthy.model.lock(), ["a", "b"]);
}

#[tokio::test]
async fn amazon_gets_a_signature_of_the_packed_body_and_a_collection_no_ids() {
    for (aws_service, service, has_id) in [("", "es", true), ("aoss", "aoss", false)] {
        let server = Server::start((), |(), _| {
            (200, json!({ "items": [{ "create": { "status": 201 } }] }))
        })
        .await;
        let stream = connect(resource::Elasticsearch {
            aws: Some(testing::aws_login()),
            aws_service: aws_service.into(),
            compression: "gzip".into(),
            pipeline: "a b*".into(),
            headers: [("X-Team".into(), "shop".into())].into(),
            ..config(&server.url)
        });
        Sender::new(&["logs"])
            .deliver(&*stream, &lines(&["a"]))
            .await
            .unwrap();

        let request = server.requests.lock().remove(0);
        let url = format!("http://{}{}", request.header("host"), request.target);
        let received = SignableRequest::new(
            "POST",
            url,
            std::iter::empty(),
            SignableBody::Bytes(&request.body),
        );
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let expected = signed_by_sdk(
            received.unwrap(),
            settings,
            service,
            request.header("x-amz-date"),
        );
        assert_eq!(expected.headers().count(), 4);
        for (name, value) in expected.headers() {
            assert_eq!(request.header(name), value);
        }
        assert_eq!(
            ["x-team", "content-encoding"].map(|name| request.header(name)),
            ["shop", "gzip"]
        );
        let mut text = String::new();
        flate2::read::GzDecoder::new(&*request.body)
            .read_to_string(&mut text)
            .unwrap();
        let action: Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
        assert_eq!(action["create"]["_id"].is_string(), has_id);
    }
}

#[tokio::test]
#[ignore = "needs VictoriaLogs: run `cargo xtask e2e`"]
async fn victoria_logs_takes_the_bulk_api() {
    let server = VictoriaLogs::start().unwrap();
    let headers = [("VL-Msg-Field", "message"), ("VL-Time-Field", "@timestamp")];
    let stream = connect(resource::Elasticsearch {
        schema: "ecs".into(),
        compression: "gzip".into(),
        headers: headers
            .map(|(name, value)| (name.into(), value.into()))
            .into(),
        ..config(&format!("{}/insert/elasticsearch/", server.url()))
    });
    let sender = Sender::new(&["logs"]);
    stream.probe(sender.envelope()).await.unwrap();
    sender
        .deliver(&*stream, &lines(&["order paid", "other"]))
        .await
        .unwrap();
    let rows = server.query("paid").unwrap();
    let found: Vec<_> = rows
        .iter()
        .map(|row| json!([row["_msg"], row["kubernetes.pod.name"]]))
        .collect();
    assert_eq!(found, [json!(["order paid", "web-1"])]);
}

/// The template is modelled on Elasticsearch 8's for `logs-*-*`: text is a keyword, but for `message`.
pub(super) async fn ecs_is_searchable_in_a_data_stream(server: &OpenSearch) {
    let mappings = json!({
        "dynamic_templates": [{ "all": { "match_mapping_type": "string", "mapping": { "type": "keyword" } } }],
        "properties": { "message": { "type": "text" }, "log": { "type": "object" }, "host": { "type": "object" } },
    });
    let template = json!({ "index_patterns": ["ecs-*-*"], "data_stream": {}, "template": { "mappings": mappings } });
    server.ask("PUT", "/_index_template/ecs", &template);
    let ecs = resource::Elasticsearch {
        schema: "ecs".into(),
        compression: "gzip".into(),
        ..config(&server.url())
    };
    let (sender, lines) = (
        Sender::new(&["ecs-k8s-shop"]),
        lines(&["order paid", "other"]),
    );

    let piped = connect(resource::Elasticsearch {
        pipeline: "tidy".into(),
        ..ecs.clone()
    });
    let done = sender.deliver(&*piped, &lines).await.unwrap();
    assert_eq!(done.deferred, [0, 1]);
    assert_has(&done.causes, &["correct `pipeline`"]);
    server.ask(
        "PUT",
        "/_ingest/pipeline/tidy",
        &json!({ "processors": [] }),
    );
    sender.deliver(&*piped, &lines).await.unwrap();
    let without_ids = connect(resource::Elasticsearch {
        document_ids: Some(false),
        ..ecs
    });
    sender.deliver(&*without_ids, &lines).await.unwrap();

    assert_eq!(server.documents("ecs-k8s-shop").len(), 4);
    let query = "/ecs-k8s-shop/_count?q=message:paid+AND+kubernetes.pod.name:web-1";
    assert_eq!(server.ask("GET", query, &Value::Null)["count"], 2);
}
