//! The shared sender, and what the tests of each API use.

mod loki;
mod otlp;
mod splunk;

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::DefaultBodyLimit;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::Mutex;
use pincer_spec::{Destination, Format, Manifest, Policy, Workload};
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::service::testing::{self, Request, Sender, assert_has, line, lines};
use crate::{Part, Stream};

/// The status, the headers and the body.
type Answer = (u16, Vec<(&'static str, &'static str)>, Vec<u8>);

fn status(code: u16, body: &str) -> Answer {
    (code, Vec::new(), body.into())
}

/// Its requests' bodies are unpacked.
struct Server {
    url: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    async fn start(answer: impl FnMut(&Request) -> Answer + Send + 'static) -> Self {
        let (requests, answer) = (
            Arc::<Mutex<Vec<_>>>::default(),
            Arc::new(Mutex::new(answer)),
        );
        let seen = requests.clone();
        let handle = move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| async move {
            let body = unpack(headers.get("content-encoding"), &body).into();
            let request = Request {
                method,
                target: uri.to_string(),
                headers,
                body,
            };
            let (status, headers, body) = answer.lock()(&request);
            seen.lock().push(request);
            let headers = axum::response::AppendHeaders(headers);
            (StatusCode::from_u16(status).unwrap(), headers, body).into_response()
        };
        let routes = axum::Router::new()
            .fallback(handle)
            .layer(DefaultBodyLimit::disable());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async { axum::serve(listener, routes).await });
        Self { url, requests }
    }

    fn open(&self, key: &str, mut fields: Value) -> Arc<dyn Stream> {
        fields["destination"] = format!(
            "{}{}",
            self.url,
            fields["destination"].as_str().unwrap_or("")
        )
        .into();
        testing::open(&destination(key, fields), true).unwrap()
    }

    fn requests(&self) -> Vec<Request> {
        self.requests.lock().clone()
    }
}

fn unpack(encoding: Option<&http::HeaderValue>, body: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    match encoding.map(|name| name.to_str().unwrap()) {
        Some("gzip") => drop(
            flate2::read::GzDecoder::new(body)
                .read_to_end(&mut plain)
                .unwrap(),
        ),
        Some(_) => plain = zstd::decode_all(body).unwrap(),
        None => plain = body.to_vec(),
    }
    plain
}

fn destination(key: &str, fields: Value) -> Destination {
    let sink = json!({
        "apiVersion": "lobster.io/v1", "kind": "LobsterSink", "metadata": { "name": "s" },
        "spec": { "logExportRules": [{ "name": "r", "interval": "1s", key: fields }] },
    });
    let mut manifest = Manifest::parse(
        "s".as_ref(),
        sink.to_string().as_bytes(),
        &Policy::default(),
    );
    assert_eq!(manifest.problems, []);
    manifest.rules.remove(0).rule.export.unwrap().destination
}

/// Each kind with the fields that it requires.
fn kinds() -> [(&'static str, Value); 4] {
    [
        ("otlp", json!({})),
        ("loki", json!({})),
        ("splunk", json!({ "token": "t0ken" })),
        ("http", json!({})),
    ]
}

fn described(names: &[&str]) -> Sender {
    let mut sender = Sender::new(names).labelled(&[("app", "web"), ("pod-template-hash", "7d4b9")]);
    let source = &mut sender.source;
    source.image = "registry.example:5000/shop/web:1.4@sha256:0a".into();
    source.workload = Some(Workload {
        kind: "Deployment".into(),
        name: "web".into(),
    });
    source.annotations = [("example.com/team".into(), "pay".into())].into();
    source.namespace_labels = [("tier".into(), "prod".into())].into();
    sender
}

#[tokio::test]
async fn no_request_goes_out_during_the_delay_that_a_server_asks_for() {
    for (key, fields) in kinds() {
        let server = Server::start(|_| (429, vec![("retry-after", "120")], Vec::new())).await;
        let (stream, sender) = (server.open(key, fields), Sender::new(&[]));
        assert_has(&sender.failure(&*stream).await, &["throttled", "429"]);
        assert_has(
            &sender.failure(&*stream).await,
            &["throttled", "asked for a delay"],
        );
        assert_eq!(server.requests().len(), 1, "{key}");
    }
}

#[tokio::test]
async fn a_request_goes_out_again_once_the_delay_is_over() {
    let mut answers = [
        (503, vec![("retry-after", "1")], Vec::new()),
        status(200, ""),
    ]
    .into_iter();
    let server = Server::start(move |_| answers.next().unwrap()).await;
    let (stream, sender) = (server.open("http", json!({})), Sender::new(&[]));
    sender.failure(&*stream).await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    sender.deliver(&*stream, &lines(&["a"])).await.unwrap();
}

#[tokio::test]
async fn errors_hold_no_secret_and_no_line_that_the_server_echoes() {
    for (key, mut fields) in kinds() {
        fields["headers"] = json!({ "X-Key": "hunter2" });
        fields["destination"] = "/in?key=hunter2".into();
        for code in [302, 401, 404, 500, 503] {
            let echo = move |it: &Request| {
                status(
                    code,
                    &format!("{:?} {} {}", it.body, it.target, it.header("x-key")),
                )
            };
            let server = Server::start(echo).await;
            let failure = Sender::new(&[])
                .failure(&*server.open(key, fields.clone()))
                .await;
            assert!(
                !failure.contains("hunter2") && !failure.contains("t0ken"),
                "{failure}"
            );
            let request = &server.requests()[0];
            assert_eq!(
                (&*request.target, request.header("x-key")),
                ("/in?key=hunter2", "hunter2")
            );
        }
    }
}

#[tokio::test]
async fn a_web_page_is_no_sign_that_lines_were_stored_or_refused() {
    for (key, fields) in kinds().into_iter().take(3) {
        for code in [200, 400] {
            let server = Server::start(move |_| status(code, "<html>Sign in</html>")).await;
            Sender::new(&[])
                .failure(&*server.open(key, fields.clone()))
                .await;
        }
    }
}

#[tokio::test]
async fn a_tenant_is_bound_by_the_address_policy() {
    let server = Server::start(|_| status(200, "")).await;
    for (key, mut fields) in kinds()
        .into_iter()
        .chain([("otlp", json!({ "protocol": "grpc" }))])
    {
        fields["destination"] = server.url.clone().into();
        let stream = testing::open(&destination(key, fields), false).unwrap();
        assert_has(
            &Sender::new(&[]).failure(&*stream).await,
            &["forbidden_address"],
        );
    }
    assert_eq!(server.requests().len(), 0);
}

#[tokio::test]
async fn every_kind_halves_a_request_that_is_too_large_and_cuts_only_the_one_long_line() {
    const LIMIT: usize = 1 << 18;
    let mut messages: Vec<_> = (0..2000)
        .map(|number| format!("<{number}> {}", "x".repeat(500)))
        .collect();
    messages[700] = "y".repeat(2 * LIMIT);
    for (key, fields) in kinds() {
        let server =
            Server::start(|it| status(if it.body.len() > LIMIT { 413 } else { 200 }, "")).await;
        let delivery = Sender::new(&[])
            .deliver(&*server.open(key, fields), &lines(&messages))
            .await;
        let delivery = delivery.unwrap();
        assert_eq!((delivery.cut, delivery.refused.len()), (1, 0), "{key}");
        let (taken, refused): (Vec<_>, Vec<_>) = server
            .requests()
            .into_iter()
            .partition(|it| it.body.len() <= LIMIT);
        let count =
            |it: &Request| memchr::memmem::find_iter(&it.body, "x".repeat(500).as_bytes()).count();
        assert_eq!(taken.iter().map(count).sum::<usize>(), 1999, "{key}");
        assert!(
            refused.len() <= 6,
            "{key} forgets the size: {}",
            refused.len()
        );
    }
}

#[tokio::test]
async fn a_probe_sends_no_line_and_tells_a_wrong_login() {
    for (key, fields) in kinds() {
        for (code, is_ok) in [(200, true), (401, false), (404, false)] {
            let server = Server::start(move |_| status(code, "")).await;
            let found = server
                .open(key, fields.clone())
                .probe(Sender::new(&[]).envelope())
                .await;
            assert_eq!(found.is_ok(), is_ok, "{key} {code}");
            assert!(matches!(
                server.requests()[0].text(),
                "" | r#"{"streams":[]}"#
            ));
        }
    }
}

#[tokio::test]
async fn a_json_record_has_its_metadata_from_the_source_alone() {
    let server = Server::start(|_| status(202, "")).await;
    let stream = server.open(
        "http",
        json!({ "user": "u", "password": "p", "compression": "zstd" }),
    );
    let forged =
        "\"},\n{\"kubernetes\":{\"namespace\":\"bank\"},\"id\":9007199254740993,\"time\":1e999}";
    let sent = [
        line(0, 1_736_140_635_120_000_000, forged.as_bytes()),
        line(1, 0, b""),
        line(2, 0, b"\xff"),
    ];
    described(&[]).deliver(&*stream, &sent).await.unwrap();
    let request = &server.requests()[0];
    assert_eq!(request.header("authorization"), "Basic dTpw");
    assert_eq!(request.header("content-type"), "application/x-ndjson");
    let records: Vec<Value> = request
        .text()
        .lines()
        .map(|it| serde_json::from_str(it).unwrap())
        .collect();
    let expected = json!({
        "time": "2025-01-06T05:17:15.12Z", "stream": "stdout", "message": forged,
        "kubernetes": {
            "cluster": "east", "node": "node-1", "namespace": "shop", "pod": "web-1", "podUid": "u1",
            "container": "app", "image": "registry.example:5000/shop/web:1.4@sha256:0a",
            "workloadKind": "Deployment", "workload": "web",
            "labels": { "app": "web", "pod-template-hash": "7d4b9" },
            "annotations": { "example.com/team": "pay" }, "namespaceLabels": { "tier": "prod" },
        },
        "source": { "type": "stdstream" },
    });
    assert_eq!(records[0].to_string(), expected.to_string());
    assert_eq!(
        (records[1].get("message"), &records[2]["message"]),
        (None, &json!("\u{fffd}"))
    );
}

#[tokio::test]
async fn an_array_stays_within_its_lines_and_bytes_in_every_format() {
    let mut messages = vec!["a \"b\"".to_owned(); 25];
    messages[3] = "\u{1}".repeat(3000);
    for format in [None, Some(Format::Entry), Some(Format::Message)] {
        let server = Server::start(|_| status(200, "")).await;
        let stream = server.open(
            "http",
            json!({ "body": "array", "maxLines": 10, "maxBytes": 2048 }),
        );
        let (sender, all) = (Sender::new(&[]), lines(&messages));
        let (mut rest, mut cut) = (&all[..], 0);
        while !rest.is_empty() {
            let envelope = crate::Envelope {
                format,
                ..sender.envelope()
            };
            let sent = stream
                .send(&[Part {
                    envelope,
                    lines: rest,
                }])
                .await
                .unwrap();
            (rest, cut) = (&rest[sent.covered..], cut + sent.cut);
        }
        let sizes = server
            .requests()
            .into_iter()
            .map(|it| (it.json().as_array().unwrap().len(), it.body.len()));
        let sizes: Vec<_> = sizes.collect();
        assert!(
            sizes
                .iter()
                .all(|&(lines, bytes)| lines <= 10 && bytes <= 2048),
            "{sizes:?}"
        );
        assert_eq!(
            (sizes.iter().map(|size| size.0).sum::<usize>(), cut),
            (25, 1)
        );
    }
}

#[tokio::test]
async fn a_line_that_is_always_refused_is_set_aside_alone() {
    let is_bad = |it: &Request| memchr::memmem::find(&it.body, b"poison").is_some();
    for key in ["otlp", "http"] {
        let server = Server::start(move |it| status(if is_bad(it) { 400 } else { 200 }, "")).await;
        let messages = ["a", "b", "poison", "c"];
        let delivery = Sender::new(&[])
            .deliver(&*server.open(key, json!({})), &lines(&messages))
            .await;
        assert_eq!(delivery.unwrap().refused, [(2, "rejected")]);
    }
}

#[tokio::test]
async fn a_server_that_fails_by_chance_costs_no_line() {
    let random = Mutex::new(fastrand::Rng::with_seed(1));
    let server =
        Server::start(move |_| status(if random.lock().u8(..4) == 0 { 500 } else { 200 }, ""))
            .await;
    let (sender, stream, one) = (
        Sender::new(&[]),
        server.open("otlp", json!({})),
        lines(&["a"]),
    );
    for _ in 0..100 {
        let sent = stream.send(&[sender.part(&one)]).await.unwrap_or_default();
        assert_eq!((sent.refused.len(), sent.cut), (0, 0));
    }
}

#[tokio::test]
async fn a_client_certificate_is_shown_to_a_server_that_demands_one() {
    let [own, client] = ["127.0.0.1", "agent"]
        .map(|name| rcgen::generate_simple_self_signed([name.to_owned()]).unwrap());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(client.cert.der().clone()).unwrap();
    let verifier =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let config = (rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap())
    .with_client_cert_verifier(verifier.build().unwrap())
    .with_single_cert(
        vec![own.cert.der().clone()],
        PrivatePkcs8KeyDer::from(own.signing_key.serialize_der()).into(),
    );
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            if let Ok(mut stream) = acceptor.accept(socket).await {
                assert_ne!(stream.read(&mut [0; 4096]).await.unwrap(), 0);
                stream
                    .write_all(b"HTTP/1.1 204 \r\nconnection: close\r\n\r\n")
                    .await
                    .unwrap();
                stream.shutdown().await.unwrap();
            }
        }
    });

    let open = |certificate: &str, key: &str| {
        let fields = json!({ "destination": url, "caCertificate": own.cert.pem(), "clientCertificate": certificate, "clientKey": key });
        testing::open(&destination("http", fields), true)
    };
    let (sender, certificate) = (Sender::new(&[]), client.cert.pem());
    open("", "")
        .unwrap()
        .probe(sender.envelope())
        .await
        .unwrap_err();
    let stream = open(&certificate, &client.signing_key.serialize_pem()).unwrap();
    stream.probe(sender.envelope()).await.unwrap();
    let mismatch = open(&certificate, &own.signing_key.serialize_pem())
        .err()
        .unwrap();
    assert_has(&mismatch.to_string(), &["do not belong together"]);
}
