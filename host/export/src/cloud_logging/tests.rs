use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_2048_8192_SHA256, RsaKeyPair, UnparsedPublicKey};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use chrono::{DateTime, Utc};
use pincer_spec::{Destination, Source, SourceType, resource};
use serde_json::{Map, Value, json};

use crate::Stream;
use crate::service::testing::{
    Request, Sender, Server, assert_has, in_hours, line, lines, open, parts, senders,
};
use crate::tests::certificates::{gateway, loopback};

static KEY: LazyLock<RsaKeyPair> =
    LazyLock::new(|| RsaKeyPair::generate(KeySize::Rsa2048).unwrap());

fn key_file(url: &str) -> Value {
    let der = BASE64_STANDARD.encode(KEY.as_der().unwrap().as_ref());
    json!({
        "type": "service_account",
        "client_email": "writer@shop-1.example",
        "private_key_id": "k1",
        "private_key": format!("-----BEGIN PRIVATE KEY-----\n{der}\n-----END PRIVATE KEY-----\n"),
        "token_uri": format!("{url}/token"),
    })
}

fn destination(url: &str, key: &str) -> Destination {
    Destination::CloudLogging(Box::new(resource::CloudLogging {
        project: "shop-1".into(),
        destination: url.into(),
        service_account_key: key.into(),
        ..Default::default()
    }))
}

fn connect(url: &str) -> Arc<dyn Stream> {
    open(&destination(url, &key_file(url).to_string()), true).unwrap()
}

/// The token endpoint and `entries:write`, as their definitions describe them.
#[derive(Default)]
struct Strict {
    /// Only the last one is valid.
    tokens: u32,
    token_seconds: Option<u32>,
    entries: Vec<Value>,
    /// Requests and entries that broke a limit.
    violations: usize,
    /// Fails the entries that hold each text with its code.
    faults: Vec<(&'static str, u8)>,
}

fn error(status: u16, name: &str, details: Value) -> (u16, Value) {
    (
        status,
        json!({ "error": { "code": status, "status": name, "message": "private", "details": details } }),
    )
}

impl Strict {
    fn answer(&mut self, request: &Request) -> (u16, Value) {
        assert_eq!(request.method, "POST");
        match &*request.target {
            "/token" => self.issue(request),
            _ if request.header("authorization") != format!("Bearer private-{}", self.tokens) => {
                error(401, "UNAUTHENTICATED", json!([]))
            }
            "/v2/entries:write?prettyPrint=false" => self.write(request),
            _ => error(404, "NOT_FOUND", json!([])),
        }
    }

    fn issue(&mut self, request: &Request) -> (u16, Value) {
        assert_eq!(
            request.header("content-type"),
            "application/x-www-form-urlencoded"
        );
        let form: BTreeMap<_, _> = url::form_urlencoded::parse(&request.body).collect();
        assert_eq!(
            form["grant_type"],
            "urn:ietf:params:oauth:grant-type:jwt-bearer"
        );
        let decode = |part| BASE64_URL_SAFE_NO_PAD.decode(part).unwrap();
        let (signed, signature) = form["assertion"].rsplit_once('.').unwrap();
        let key = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, KEY.public_key().as_ref());
        key.verify(signed.as_bytes(), &decode(signature)).unwrap();
        let parts: Vec<Value> = signed
            .split('.')
            .map(|part| serde_json::from_slice(&decode(part)).unwrap())
            .collect();
        let issued = parts[1]["iat"].as_i64().unwrap();
        assert!((0..300).contains(&(Utc::now().timestamp() - issued)));
        let claims = json!({
            "iss": "writer@shop-1.example",
            "scope": "https://www.googleapis.com/auth/logging.write",
            "aud": format!("http://{}/token", request.header("host")),
            "iat": issued,
            "exp": issued + 3600,
        });
        assert_eq!(
            parts,
            [json!({ "alg": "RS256", "typ": "JWT", "kid": "k1" }), claims]
        );
        self.tokens += 1;
        (
            200,
            json!({ "access_token": format!("private-{}", self.tokens), "expires_in": self.token_seconds.unwrap_or(3599) }),
        )
    }

    fn write(&mut self, request: &Request) -> (u16, Value) {
        let mut shared = request.json();
        let entries = shared["entries"].take();
        let entries = entries.as_array().unwrap();
        let is_malformed = |entry: &Value| {
            let log = entry["logName"].as_str().unwrap();
            log.strip_prefix("projects/shop-1/logs/")
                .unwrap()
                .contains('/')
                || entry["labels"].as_object().unwrap().len() > 64
        };
        if request.body.len() > 10_485_760
            || entries.iter().any(is_malformed)
            || shared["partialSuccess"] != true
        {
            self.violations += 1;
            return error(400, "INVALID_ARGUMENT", json!([]));
        }
        let mut errors = Map::new();
        for (index, entry) in entries.iter().enumerate() {
            let text = entry["textPayload"].as_str().unwrap();
            let shared_bytes =
                entry["labels"].to_string().len() + entry["resource"].to_string().len();
            let time = DateTime::parse_from_rfc3339(entry["timestamp"].as_str().unwrap()).unwrap();
            let is_invalid = text.len() + shared_bytes > 256_000
                || time.timestamp_nanos_opt().unwrap() > in_hours(24);
            self.violations += usize::from(is_invalid);
            let fault = self
                .faults
                .iter()
                .find(|(word, _)| text.contains(word))
                .map(|(_, code)| *code);
            match fault.or(is_invalid.then_some(3)) {
                Some(code) => {
                    drop(errors.insert(index.to_string(), json!({ "code": code, "message": text })))
                }
                None if shared["dryRun"] == true => {}
                None => self.entries.push(entry.clone()),
            }
        }
        let (status, name) = match errors.values().next().map(|error| error["code"].as_u64()) {
            None => return (200, json!({})),
            Some(Some(3)) => (400, "INVALID_ARGUMENT"),
            Some(Some(7)) => (403, "PERMISSION_DENIED"),
            Some(_) => (429, "RESOURCE_EXHAUSTED"),
        };
        // The definition gives no list when nothing was written, but a 403 has one all the same.
        let list = json!({ "@type": "type.googleapis.com/google.logging.v2.WriteLogEntriesPartialErrors", "logEntryErrors": errors });
        error(
            status,
            name,
            if errors.len() < entries.len() || status == 403 {
                json!([list])
            } else {
                json!([])
            },
        )
    }

    fn texts(&self) -> Vec<&str> {
        assert_eq!(self.violations, 0);
        self.entries
            .iter()
            .map(|entry| entry["textPayload"].as_str().unwrap())
            .collect()
    }
}

#[tokio::test]
async fn entries_have_their_resource_severity_and_a_stable_id() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let stream = connect(&server.url);
    let mut lines = [
        line(9, 1_736_164_800_000_000_001, b"a\xFF\xFE"),
        line(10, 1_736_164_800_000_000_000, b""),
    ];
    lines[1].record.is_stderr = true;
    let mut sender = Sender::new(&["shop/web"]).labelled(&[("app.kubernetes.io/name", "web")]);
    sender.deliver(&*stream, &lines).await.unwrap();
    let place = json!({ "project_id": "shop-1", "location": "global", "cluster_name": "east", "namespace_name": "shop", "pod_name": "web-1", "container_name": "app" });
    let entry = |id: &str, time: &str, severity: &str, text: &str| {
        json!({
            "logName": "projects/shop-1/logs/shop%2Fweb",
            "resource": { "type": "k8s_container", "labels": place },
            "labels": { "compute.googleapis.com/resource_name": "node-1", "k8s-pod/app_kubernetes_io/name": "web" },
            "insertId": format!("00000000000000000000000000000abc-{id}"),
            "timestamp": time, "severity": severity, "textPayload": text,
        })
    };
    let entries = [
        entry(
            "0000000009",
            "2025-01-06T12:00:00.000000001Z",
            "INFO",
            "a\u{FFFD}\u{FFFD}",
        ),
        entry("0000000010", "2025-01-06T12:00:00Z", "ERROR", ""),
    ];
    assert_eq!(
        server.requests.lock()[1].json(),
        json!({ "partialSuccess": true, "dryRun": false, "entries": entries })
    );

    sender.source = Source {
        source_type: SourceType::Journald,
        source_path: "kubelet.service".into(),
        ..Source::default()
    };
    sender.deliver(&*stream, &lines).await.unwrap();
    let body = server.requests.lock()[2].json()["entries"][0].take();
    assert_eq!(
        [
            &body["resource"]["type"],
            &body["resource"]["labels"]["node_name"],
            &body["labels"]["source_path"]
        ],
        ["k8s_node", "node-1", "kubelet.service"]
    );
}

#[tokio::test]
async fn a_backlog_with_long_lines_and_many_labels_keeps_to_the_limits() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let mut messages: Vec<_> = (0..1200)
        .map(|number| format!("{number:09} ").repeat(1050).into_bytes())
        .collect();
    (messages[5], messages[6]) = (vec![b'x'; 300_000], vec![0xFF; 100_000]);
    let mut sender = Sender::new(&["shop"]);
    sender.source.labels = (0..99)
        .map(|number| (format!("key{number}"), "é".repeat(999)))
        .collect();
    let done = sender
        .deliver(&*connect(&server.url), &lines(&messages))
        .await
        .unwrap();
    assert_eq!((done.cut, &*done.causes), (2, ""));
    let model = server.model.lock();
    assert_eq!(model.texts().len(), messages.len());
    for (number, (text, message)) in model.texts().iter().zip(&messages).enumerate() {
        assert!(if matches!(number, 5 | 6) {
            text.ends_with("...[truncated]")
        } else {
            text.as_bytes() == message
        });
    }
}

#[tokio::test]
async fn after_a_partial_success_no_accepted_entry_is_sent_again() {
    let faults = vec![("invalid", 3), ("quota", 8)];
    let server = Server::start(
        Strict {
            faults,
            ..Strict::default()
        },
        Strict::answer,
    )
    .await;
    let mut lines = lines(&[
        "a",
        "private invalid",
        "quota",
        "b",
        "ahead",
        "invalid",
        "ahead",
        "c",
    ]);
    for index in [4, 6] {
        lines[index].record.time = in_hours(25);
    }
    let done = Sender::new(&["shop"])
        .deliver(&*connect(&server.url), &lines)
        .await
        .unwrap();
    assert_eq!(
        done.refused,
        [
            (1, "rejected"),
            (4, "too_new"),
            (5, "rejected"),
            (6, "too_new")
        ]
    );
    assert_eq!(
        (done.deferred, done.bytes, done.causes.contains("private")),
        (vec![2], 3, false)
    );
    assert_eq!(
        server.model.lock().texts(),
        ["a", "b", "...[truncated]", "c"]
    );
}

#[tokio::test]
async fn a_fault_of_every_entry_drops_none() {
    for (code, words) in [
        (3, "rejected: "),
        (7, "roles/logging.logWriter"),
        (8, "throttled: "),
    ] {
        let server = Server::start(
            Strict {
                faults: vec![("", code)],
                ..Strict::default()
            },
            Strict::answer,
        )
        .await;
        let (stream, sender) = (connect(&server.url), Sender::new(&["shop"]));
        assert_has(&sender.failure(&*stream).await, &[words]);
        assert!(stream.probe(sender.envelope()).await.is_err());
    }
}

#[tokio::test]
async fn a_token_serves_until_it_expires_or_is_refused() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let (stream, sender) = (connect(&server.url), Sender::new(&["shop"]));
    stream.probe(sender.envelope()).await.unwrap();
    sender.deliver(&*stream, &lines(&["a"])).await.unwrap();
    assert_eq!(server.model.lock().texts(), ["a"]);
    assert_eq!(server.model.lock().tokens, 1);

    *server.model.lock() = Strict {
        tokens: 10,
        token_seconds: Some(0),
        ..Strict::default()
    };
    assert_has(
        &sender.failure(&*stream).await,
        &["credentials: ", "UNAUTHENTICATED"],
    );
    for _ in 0..2 {
        sender.deliver(&*stream, &lines(&["b"])).await.unwrap();
    }
    assert_eq!(server.model.lock().tokens, 12);

    let revoked = Server::start((), |(), _| {
        (
            400,
            json!({ "error": "invalid_grant", "error_description": "private" }),
        )
    })
    .await;
    assert_has(
        &sender.failure(&*connect(&revoked.url)).await,
        &["credentials: ", "invalid_grant", "still active"],
    );
}

#[tokio::test]
async fn bad_names_bad_keys_and_a_tenants_closed_token_address_send_nothing() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let (url, stream) = (&server.url, connect(&server.url));
    for name in ["", "a b", "a%2F", "é", &"x".repeat(512)] {
        assert_has(
            &Sender::new(&[name]).failure(&*stream).await,
            &["config: `logName` gives"],
        );
    }
    let tenants = open(&destination(url, &key_file(url).to_string()), false).unwrap();
    assert_has(
        &Sender::new(&["shop"]).failure(&*tenants).await,
        &["forbidden_address: ", "token_uri"],
    );

    let changed = |field: &str, value: Value| {
        let mut file = key_file(url);
        file[field] = value;
        file.to_string()
    };
    for (key, words) in [
        (String::new(), "only administrators'"),
        ("hidden".into(), "not JSON"),
        (
            changed("type", "external_account".into()),
            "`service_account`",
        ),
        (changed("private_key", "hidden".into()), "PKCS #8"),
        (changed("client_email", Value::Null), "no `client_email`"),
        (
            changed("token_uri", "file:///hidden".into()),
            "not an HTTP address",
        ),
    ] {
        let error = open(&destination(url, &key), false)
            .err()
            .unwrap()
            .to_string();
        assert!(
            error.contains(words) && !error.contains("hidden"),
            "{error}"
        );
    }
    assert!(server.requests.lock().is_empty());
}

#[tokio::test]
async fn many_sources_share_a_request_that_ends_before_a_bad_name() {
    let faults = vec![("quota", 8)];
    let model = Strict {
        faults,
        ..Strict::default()
    };
    let server = Server::start(model, Strict::answer).await;
    let mut senders = senders(112, |number| vec![format!("log-{number}")]);
    senders[110].names = vec!["a b".into()];
    let messages = vec!["x".repeat(100); 10];
    let (lines, late) = (lines(&messages), lines(&["quota"; 10]));
    let mut parts = parts(&senders, &lines);
    parts[109].lines = &late;
    let sent = connect(&server.url).send(&parts).await.unwrap();
    assert_eq!(sent.covered, 1100);
    assert!(sent.deferred.unwrap().0.into_iter().eq(1090..1100));
    // The first asked for the token.
    assert_eq!(server.requests.lock().len(), 2);
    let model = server.model.lock();
    assert_eq!(model.texts().len(), 1090);
    for (index, entry) in model.entries.iter().enumerate() {
        let source = index / 10;
        assert_eq!(
            entry["logName"],
            format!("projects/shop-1/logs/log-{source}")
        );
        assert_eq!(
            entry["resource"]["labels"]["pod_name"],
            format!("web-{source}")
        );
    }
}

#[tokio::test]
async fn a_rules_certificates_reach_the_service() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let (url, tls) = gateway(&server.url, loopback()).await;
    let service = resource::CloudLogging {
        project: "shop-1".into(),
        destination: url.into(),
        service_account_key: key_file(&server.url).to_string().into(),
        ca_certificate: tls.ca_certificate,
        client_certificate: tls.client_certificate,
        client_key: tls.client_key,
        ..Default::default()
    };
    let stream = open(&Destination::CloudLogging(service.into()), true).unwrap();
    Sender::new(&["app"])
        .deliver(&*stream, &lines(&["a"]))
        .await
        .unwrap();
    assert_eq!(server.model.lock().entries.len(), 1);
}
