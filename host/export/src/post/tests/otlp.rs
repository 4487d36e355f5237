//! OTLP, read back through the published types.

use std::collections::BTreeMap;

use base64::Engine;
use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceRequest, ExportLogsServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use pincer_spec::SourceType;
use prost::Message;

use super::*;
use crate::post::grpc::{Any, Delay, RetryInfo, Status};

/// A list's values are in brackets.
fn texts(attributes: &[KeyValue]) -> BTreeMap<&str, String> {
    fn text(value: &any_value::Value) -> String {
        match value {
            any_value::Value::StringValue(text) => text.clone(),
            any_value::Value::ArrayValue(list) => {
                format!("[{}]", text(list.values[0].value.as_ref().unwrap()))
            }
            other => panic!("{other:?}"),
        }
    }
    let all = attributes.iter().map(|it| {
        (
            &*it.key,
            text(it.value.as_ref().unwrap().value.as_ref().unwrap()),
        )
    });
    let all: BTreeMap<_, _> = all.collect();
    assert_eq!(all.len(), attributes.len());
    all
}

fn partial(count: i64) -> Vec<u8> {
    let partial_success = Some(ExportLogsPartialSuccess {
        rejected_log_records: count,
        error_message: "private".into(),
    });
    ExportLogsServiceResponse { partial_success }.encode_to_vec()
}

/// `answer` takes the message, and gives the trailers and the reply's message.
async fn grpc(
    fields: Value,
    answer: impl Fn(&[u8]) -> (Vec<(&'static str, String)>, Vec<u8>) + Send + Sync + 'static,
) -> Arc<dyn Stream> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut fields = fields;
    fields["destination"] = listener.local_addr().unwrap().to_string().into();
    fields["protocol"] = "grpc".into();
    let answer = Arc::new(answer);
    tokio::spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0)
            .await
            .unwrap();
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let answer = answer.clone();
            tokio::spawn(async move {
                let ((head, mut frames), mut body) = (request.into_parts(), Vec::new());
                assert_eq!(
                    head.uri.path(),
                    "/opentelemetry.proto.collector.logs.v1.LogsService/Export"
                );
                while let Some(Ok(chunk)) = frames.data().await {
                    frames.flow_control().release_capacity(chunk.len()).unwrap();
                    body.extend(chunk);
                }
                assert_eq!(body[1..5], (body.len() as u32 - 5).to_be_bytes());
                let (trailers, message) =
                    answer(&unpack(head.headers.get("grpc-encoding"), &body[5..]));
                let mut reply = respond
                    .send_response(http::Response::new(()), false)
                    .unwrap();
                let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
                reply.send_data(framed.into(), false).unwrap();
                let trailers = trailers
                    .into_iter()
                    .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
                reply.send_trailers(trailers.collect()).unwrap();
            });
        }
    });
    testing::open(&destination("otlp", fields), true).unwrap()
}

fn code(code: u8) -> Vec<(&'static str, String)> {
    vec![("grpc-status", code.to_string())]
}

#[tokio::test]
async fn each_record_sits_under_its_own_sources_resource() {
    let server = Server::start(|_| status(200, "")).await;
    let (web, mut unit) = (described(&[]), Sender::new(&[]));
    unit.source = pincer_spec::Source {
        source_type: SourceType::Journald,
        source_path: "kubelet.service".into(),
        ..Default::default()
    };
    let mut sent = [
        line(0, 17, b"\xff\x00"),
        line(1, 18, br#"{"k8s.pod.name":"other"}"#),
    ];
    sent[1].record.is_stderr = true;
    let stream = server.open("otlp", json!({ "compression": "gzip" }));
    assert_eq!(
        stream
            .send(&[web.part(&sent), unit.part(&sent[1..])])
            .await
            .unwrap()
            .covered,
        3
    );

    let request = &server.requests()[0];
    assert_eq!(
        (&*request.target, request.header("content-type")),
        ("/v1/logs", "application/x-protobuf")
    );
    let [pod, node] = &ExportLogsServiceRequest::decode(&*request.body)
        .unwrap()
        .resource_logs[..]
    else {
        panic!()
    };
    let expected = json!({
        "service.name": "web", "service.namespace": "shop", "service.instance.id": "shop.web-1.app",
        "k8s.cluster.name": "east", "k8s.node.name": "node-1", "k8s.namespace.name": "shop",
        "k8s.pod.name": "web-1", "k8s.pod.uid": "u1", "k8s.container.name": "app",
        "k8s.deployment.name": "web", "k8s.replicaset.name": "web-7d4b9",
        "container.image.name": "registry.example:5000/shop/web", "container.image.tags": "[1.4]",
        "k8s.pod.label.app": "web", "k8s.pod.label.pod-template-hash": "7d4b9",
        "k8s.pod.annotation.example.com/team": "pay", "k8s.namespace.label.tier": "prod",
    });
    assert_eq!(
        json!(texts(&pod.resource.as_ref().unwrap().attributes)),
        expected
    );
    let expected = json!({ "service.name": "kubelet.service", "k8s.node.name": "node-1" });
    assert_eq!(
        json!(texts(&node.resource.as_ref().unwrap().attributes)),
        expected
    );

    let [binary, text] = &pod.scope_logs[0].log_records[..] else {
        panic!()
    };
    assert_eq!(
        (binary.time_unix_nano, binary.observed_time_unix_nano),
        (17, 17)
    );
    let body = |record: &opentelemetry_proto::tonic::logs::v1::LogRecord| {
        record.body.clone().unwrap().value.unwrap()
    };
    assert_eq!(body(binary), any_value::Value::BytesValue(vec![0xff, 0]));
    assert_eq!(
        body(text),
        any_value::Value::StringValue(r#"{"k8s.pod.name":"other"}"#.into())
    );
    assert_eq!(texts(&text.attributes)["log.iostream"], "stderr");
    assert_eq!(
        texts(&node.scope_logs[0].log_records[0].attributes)["systemd.unit"],
        "kubelet.service"
    );
}

#[tokio::test]
async fn an_owner_of_any_kind_cannot_name_another_attribute() {
    let server = Server::start(|_| status(200, "")).await;
    let mut sender = Sender::new(&[]);
    sender.source.workload = Some(Workload {
        kind: "Namespace".into(),
        name: "bank".into(),
    });
    sender
        .deliver(&*server.open("otlp", json!({})), &lines(&["a"]))
        .await
        .unwrap();
    let request = ExportLogsServiceRequest::decode(&*server.requests()[0].body).unwrap();
    let attributes = texts(
        &request.resource_logs[0]
            .resource
            .as_ref()
            .unwrap()
            .attributes,
    );
    assert_eq!(
        (
            &*attributes["k8s.namespace.name"],
            &*attributes["k8s.workload.name"]
        ),
        ("shop", "bank")
    );
}

#[tokio::test]
async fn a_partial_success_is_counted_and_not_repeated() {
    for (count, expected) in [(2, Some(2)), (0, None)] {
        let server = Server::start(move |_| (200, Vec::new(), partial(count))).await;
        let by_grpc = grpc(json!({}), move |_| (code(0), partial(count))).await;
        for stream in [server.open("otlp", json!({})), by_grpc] {
            let (sender, lines) = (Sender::new(&[]), lines(&["a", "b", "c"]));
            let sent = stream.send(&[sender.part(&lines)]).await.unwrap();
            assert!(!format!("{sent:?}").contains("private"));
            assert_eq!(
                (sent.covered, sent.unnamed.and_then(|it| it.count)),
                (3, expected)
            );
        }
        assert_eq!(server.requests().len(), 1);
    }
}

#[tokio::test]
async fn grpc_is_batched_by_its_size_before_compression() {
    let (stored, refusals) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(0)));
    let counts = (stored.clone(), refusals.clone());
    let stream = grpc(json!({ "compression": "gzip" }), move |message| {
        if message.len() > 1 << 20 {
            *counts.1.lock() += 1;
            return (code(8), Vec::new());
        }
        let request = ExportLogsServiceRequest::decode(message).unwrap();
        *counts.0.lock() += request.resource_logs[0].scope_logs[0].log_records.len();
        (code(0), Vec::new())
    })
    .await;
    let mut messages = vec!["x".repeat(4 << 10); 5 << 10];
    messages[3000] = "y".repeat(2 << 20);
    let delivery = Sender::new(&[])
        .deliver(&*stream, &lines(&messages))
        .await
        .unwrap();
    assert_eq!(
        (*stored.lock(), delivery.cut, delivery.refused.len()),
        (5 << 10, 1, 0)
    );
    assert!(*refusals.lock() <= 6, "{}", refusals.lock());
}

#[tokio::test]
async fn grpc_keeps_the_lines_after_any_other_status_and_honours_its_delay() {
    let sender = Sender::new(&[]);
    for (trailers, words) in [
        (code(16), "credentials"),
        (code(14), "UNAVAILABLE"),
        (code(3), "INVALID"),
        (vec![], "no gRPC status"),
    ] {
        let stream = grpc(json!({}), move |_| (trailers.clone(), Vec::new())).await;
        assert_has(&sender.failure(&*stream).await, &[words]);
    }
    let value = RetryInfo {
        delay: Some(Delay {
            seconds: 90,
            nanos: 0,
        }),
    }
    .encode_to_vec();
    let details = vec![Any {
        type_url: "type.googleapis.com/google.rpc.RetryInfo".into(),
        value,
    }];
    let details =
        base64::prelude::BASE64_STANDARD_NO_PAD.encode(Status { details }.encode_to_vec());
    let trailers = [code(8), vec![("grpc-status-details-bin", details)]].concat();
    let stream = grpc(json!({}), move |_| (trailers.clone(), Vec::new())).await;
    assert_has(
        &sender.failure(&*stream).await,
        &["throttled", "RESOURCE_EXHAUSTED"],
    );
    assert_has(&sender.failure(&*stream).await, &["asked for a delay"]);
}
