//! The agent against the real Apache Kafka.

mod production;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, Uri};
use parking_lot::Mutex;
use pincer_export::{AddressPolicy, Connector, Envelope, Line, Part};
use pincer_spec::{Destination, Record, Source, resource};
use pincer_testbed::kafka::{Kafka, Listener, PASSWORD, USER};
use pincer_testbed::node::{NOON, Node};
use pincer_testbed::program::eventually;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::OwnedMessage;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::{Value, json};

use super::{check_connect, identity, number, problem_of, serve, streaming, without_repeats};
use crate::{follow, once, up_to, with};

/// Unsigned, for `pincer`, until the year 2100.
const TOKEN: &str = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJwaW5jZXIiLCJleHAiOjQxMDI0NDQ4MDB9.";
const PATIENCE: Duration = Duration::from_secs(60);

/// One test, because the broker is slow to start and its last part kills it.
#[test]
#[ignore = "needs Kafka: run `cargo xtask e2e`"]
fn kafka_gets_every_line() {
    let (certificate, key) = identity();
    let mut broker = Broker {
        server: Kafka::start(&format!("{key}{certificate}")),
        certificate,
        runtime: tokio::runtime::Runtime::new().unwrap(),
    };
    records_follow_the_rules_fields(&broker);
    every_way_in_works(&broker);
    a_small_topic_gets_split_batches_and_cut_records(&broker);
    rules_on_one_producer_cut_only_their_own_long_lines(&broker);
    mistakes_keep_the_data_and_name_their_cause(&broker);
    a_tenant_is_kept_from_closed_brokers(&broker);
    an_outage_loses_no_line(&mut broker);
}

/// The most threads that an agent has, with 500 rules to a broker that never answers, until the first
/// attempt times out.
#[cfg(target_os = "linux")]
fn threads_with_a_silent_broker(client_id: fn(usize) -> String) -> usize {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let broker = silent.local_addr().unwrap().to_string();
    let node = Node::default();
    node.pod("shop", "web-1").count(0..10);
    let rule = |number| {
        let name = format!("rule-{number}");
        let kafka = json!({ "brokers": [broker], "topic": name, "clientId": client_id(number) });
        streaming(&name, json!({ "kafka": kafka }))
    };
    for sink in 0..10 {
        let rules = (sink * 50..sink * 50 + 50).map(rule).collect();
        node.sink("shop", &format!("export-{sink}"), rules);
    }
    let mut agent = follow(&node, &[]);
    let (tasks, mut most) = (format!("/proc/{}/task", agent.pid()), 0);
    agent.wait_for("a failed delivery", |agent| {
        most = most.max(std::fs::read_dir(&tasks).unwrap().count());
        agent.log().contains("Kafka's topic")
    });
    println!(
        "{most} threads, and {:?} bytes at the peak",
        agent.peak_bytes()
    );
    most
}

#[cfg(target_os = "linux")]
#[test]
fn five_hundred_rules_to_a_silent_broker_take_few_threads() {
    let most = threads_with_a_silent_broker(|_| "shared".into());
    assert!(most <= 40, "{most}");
}

#[cfg(target_os = "linux")]
#[test]
fn five_hundred_rules_that_cannot_share_a_producer_take_few_threads() {
    let most = threads_with_a_silent_broker(|number| format!("client-{number}"));
    assert!(most <= 40, "{most}");
}

struct Broker {
    server: Kafka,
    certificate: String,
    runtime: tokio::runtime::Runtime,
}

impl Broker {
    fn client(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.server.address(Listener::Plain));
        config
    }

    fn create(&self, topics: &[&str], partitions: i32, max_bytes: &str) {
        let admin: AdminClient<_> = self.client().create().unwrap();
        let new = |name| {
            NewTopic::new(name, partitions, TopicReplication::Fixed(1))
                .set("max.message.bytes", max_bytes)
        };
        let topics: Vec<_> = topics.iter().copied().map(new).collect();
        let created = self
            .runtime
            .block_on(admin.create_topics(&topics, &AdminOptions::new()))
            .unwrap();
        assert!(created.iter().all(Result::is_ok), "{created:?}");
    }

    /// A rule for the topic of its own name.
    fn rule(&self, name: &str, listener: Listener, more: Value) -> Value {
        let fields = json!({ "brokers": [self.server.address(listener)], "topic": name });
        streaming(name, json!({ "kafka": with(fields, more) }))
    }

    fn records(&self, topic: &str, partition: i32) -> Vec<OwnedMessage> {
        let mut config = self.client();
        config
            .set("group.id", "unused")
            .set("enable.auto.commit", "false")
            .set("fetch.wait.max.ms", "10");
        let consumer: BaseConsumer = config.create().unwrap();
        let (_, end) =
            eventually(|| consumer.fetch_watermarks(topic, partition, PATIENCE).ok()).unwrap();
        let mut partitions = TopicPartitionList::new();
        partitions
            .add_partition_offset(topic, partition, Offset::Offset(0))
            .unwrap();
        consumer.assign(&partitions).unwrap();
        let records = std::iter::from_fn(|| consumer.poll(PATIENCE)).filter_map(Result::ok);
        records
            .take(end as usize)
            .map(|record| record.detach())
            .collect()
    }

    fn texts(&self, topic: &str, partition: i32) -> Vec<String> {
        let records = self.records(topic, partition);
        records
            .iter()
            .map(|record| String::from_utf8_lossy(record.payload().unwrap()).into_owned())
            .collect()
    }

    fn numbers(&self, topic: &str, partition: i32) -> Vec<u64> {
        without_repeats(self.texts(topic, partition).iter().map(|text| number(text)))
    }

    /// The codec's number, and whether the producer had an id, as the first batch's header has them.
    fn first_batch(&self, topic: &str) -> (u8, bool) {
        let batch = std::fs::read(self.server.first_segment(topic, 0)).unwrap();
        (batch[22] & 7, batch[43..51] != [0xff; 8])
    }
}

fn login(mechanism: &str, password: &str) -> Value {
    json!({ "sasl": { "enable": true, "mechanism": mechanism, "user": USER, "password": password } })
}

fn records_follow_the_rules_fields(broker: &Broker) {
    let codecs = ["none", "gzip", "snappy", "lz4", "zstd"];
    broker.create(
        &[&codecs[..], &["idempotent", "bytes"]].concat(),
        1,
        "1048588",
    );
    broker.create(&["keyed", "placed"], 4, "1048588");
    let node = Node::default();
    node.pod("shop", "web-1").count(0..200);
    let rule = |name, more| broker.rule(name, Listener::Plain, more);
    let mut rules = codecs
        .map(|codec| rule(codec, json!({ "compression": codec })))
        .to_vec();
    rules.extend([
        rule("idempotent", json!({ "idempotent": true, "retryMax": 5, "retryBackoff": "50ms", "clientId": "mine" })),
        rule("keyed", json!({ "key": "shop", "partition": -1 })),
        rule("placed", json!({ "key": "shop", "partition": 1 })),
    ]);
    node.sink("shop", "export", json!(rules));
    node.pod("odd", "web-2").append(
        [
            NOON.as_bytes(),
            b" stdout F \xff\xfe\n",
            NOON.as_bytes(),
            b" stdout F \n",
        ]
        .concat(),
    );
    node.sink(
        "odd",
        "export",
        json!([with(rule("bytes", json!({})), json!({ "format": "" }))]),
    );
    let metrics = once(&node, &[]).ok();

    for (number, codec) in (0..).zip(codecs) {
        assert_eq!(
            (broker.numbers(codec, 0), broker.first_batch(codec)),
            (up_to(200), (number, false)),
            "{codec}"
        );
    }
    assert_eq!(
        (
            broker.numbers("idempotent", 0),
            broker.first_batch("idempotent")
        ),
        (up_to(200), (0, true))
    );
    // FNV-1a puts this key in partition 3 of 4.
    assert_eq!(
        (broker.numbers("keyed", 3), broker.numbers("placed", 1)),
        (up_to(200), up_to(200))
    );
    assert_eq!(broker.records("keyed", 3)[0].key(), Some(&b"shop"[..]));

    let prefix = format!("{NOON} stdout F ").into_bytes();
    let records = broker.records("bytes", 0);
    let records: Vec<_> = records
        .iter()
        .map(|record| (record.key(), record.payload().unwrap().to_vec()))
        .collect();
    assert_eq!(
        records,
        [
            (None, [&prefix[..], b"\xff\xfe"].concat()),
            (None, prefix.clone())
        ]
    );
    assert_eq!(
        metrics.sum(
            "lobster_log_sink_bytes_total",
            &["sink_type=Kafka", "sink_contents_name=bytes"]
        ),
        Some(2 * prefix.len() as u64 + 2)
    );
}

fn oauth(url: &str, variant: &str) -> Value {
    json!({ "sasl": {
        "enable": true, "mechanism": "OAUTHBEARER", "clientId": "id 1", "clientSecret": "s+&t",
        "tokenUrl": format!("{url}/{variant}"), "scopes": ["logs", "a:b"], "oAuthType": variant,
    } })
}

fn every_way_in_works(broker: &Broker) {
    let requests = Arc::<Mutex<Vec<_>>>::default();
    let seen = requests.clone();
    let issue = async move |uri: Uri, headers: HeaderMap, form: String| {
        let header = |name| {
            headers
                .get(name)
                .map_or("-", |value| value.to_str().unwrap())
        };
        let (login, principal) = (header("authorization"), header("athenz-principal-auth"));
        seen.lock()
            .push(format!("{uri} {login} {principal} {form}"));
        axum::Json(json!({ "access_token": TOKEN, "token_type": "bearer", "expires_in": 3600 }))
    };
    let (_issuer, url) = serve(axum::Router::new().fallback(axum::routing::post(issue)));
    let tls = json!({ "tls": { "enable": true, "caCertificate": broker.certificate } });
    let cases = [
        ("tls", Listener::Tls, tls.clone()),
        (
            "unverified",
            Listener::Tls,
            json!({ "tls": { "enable": true, "insecureSkipVerify": true } }),
        ),
        (
            "plain",
            Listener::Sasl,
            with(
                login("PLAIN", PASSWORD),
                json!({ "sasl": { "version": 1, "handshake": true } }),
            ),
        ),
        (
            "scram-256",
            Listener::Sasl,
            login("SCRAM-SHA-256", PASSWORD),
        ),
        (
            "scram-512",
            Listener::SaslTls,
            with(login("SCRAM-SHA-512", PASSWORD), tls.clone()),
        ),
        ("oauth", Listener::SaslTls, with(oauth(&url, ""), tls)),
        (
            "unencoded",
            Listener::Sasl,
            oauth(&url, "UnencodedCredential"),
        ),
        ("athenz", Listener::Sasl, oauth(&url, "AuthenzPrincipal")),
    ];
    let topics = cases.each_ref().map(|(name, ..)| *name);
    broker.create(&topics, 1, "1048588");
    let node = Node::default();
    let rules = cases.map(|(name, listener, more)| broker.rule(name, listener, more));
    node.sink("shop", "export", json!(rules));
    node.pod("shop", "web-1").count(0..10);
    node.pod("shop", "web-2").count(10..20);
    once(&node, &[]).ok();

    let form = "grant_type=client_credentials&scope=logs+a%3Ab";
    let mut requests = requests.lock().clone();
    requests.sort();
    // In base64: `id+1:s%2B%26t`, and `id 1:s+&t`. Each rule asks once.
    let expected = [
        format!("/ Basic aWQrMTpzJTJCJTI2dA== - {form}"),
        format!("/AuthenzPrincipal Basic aWQrMTpzJTJCJTI2dA== s+&t {form}"),
        format!("/UnencodedCredential Basic aWQgMTpzKyZ0 - {form}"),
    ];
    assert_eq!(requests, expected);

    let (code, report) = check_connect(&node);
    assert_eq!(code, Some(0), "{report}");
    for topic in topics {
        let mut numbers = broker.numbers(topic, 0);
        numbers.sort_unstable();
        assert_eq!(numbers, up_to(20), "{topic}");
    }
}

fn a_small_topic_gets_split_batches_and_cut_records(broker: &Broker) {
    broker.create(&["small", "small-idempotent"], 1, "10000");
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    web.say(["line 0", &"한".repeat(7000), "line 1"]);
    web.count(2..2000);
    let rules = [
        broker.rule("small", Listener::Plain, json!({})),
        broker.rule(
            "small-idempotent",
            Listener::Plain,
            json!({ "idempotent": true }),
        ),
    ];
    node.sink("shop", "export", json!(rules));
    let metrics = once(&node, &[]).ok();
    assert_eq!(
        metrics.sum("pincer_cut_lines_total", &["reason=destination_limit"]),
        Some(2)
    );
    assert_eq!(metrics.sum("pincer_dropped_lines_total", &[]), Some(0));
    for topic in ["small", "small-idempotent"] {
        let mut texts = broker.texts(topic, 0);
        let cut = texts.remove(1);
        assert!(
            (7000..10_000).contains(&cut.len()) && cut.ends_with("한...[truncated]"),
            "{}",
            cut.len()
        );
        assert_eq!(
            without_repeats(texts.iter().map(|text| number(text))),
            up_to(2000)
        );
    }
}

/// The producer may put their records in one batch, which the topic then refuses whole.
fn rules_on_one_producer_cut_only_their_own_long_lines(broker: &Broker) {
    broker.create(&["crowded"], 1, "10000");
    let node = Node::default();
    let line = "x".repeat(6000);
    node.pod("shop", "web-1").say([&line]);
    let rule = |number| {
        let rule = broker.rule("crowded", Listener::Plain, json!({}));
        with(rule, json!({ "name": format!("rule-{number}") }))
    };
    node.sink("shop", "export", (0..8).map(rule).collect());
    once(&node, &[]).ok();
    assert!(broker.texts("crowded", 0) == vec![line; 8]);
}

fn mistakes_keep_the_data_and_name_their_cause(broker: &Broker) {
    let refuse = async || (StatusCode::UNAUTHORIZED, "no client has the secret s+&t");
    let (_issuer, url) = serve(axum::Router::new().fallback(refuse));
    let unrelated = json!({ "tls": { "enable": true, "caCertificate": identity().0 } });
    let cases = [
        (
            "password",
            Listener::Sasl,
            login("SCRAM-SHA-256", "mistyped-password"),
            "Authentication",
        ),
        ("authority", Listener::Tls, unrelated, "SSL"),
        ("client", Listener::Sasl, oauth(&url, ""), "answered 401"),
        (
            "partition",
            Listener::Plain,
            json!({ "partition": 9 }),
            "UnknownPartition",
        ),
        ("missing", Listener::Plain, json!({}), "UnknownTopic"),
    ];
    broker.create(
        &["password", "authority", "client", "partition"],
        1,
        "1048588",
    );
    let node = Node::default();
    node.pod("shop", "web-1").count(0..10);
    let rules = cases
        .iter()
        .map(|(name, listener, more, _)| broker.rule(name, *listener, more.clone()));
    node.sink("shop", "export", rules.collect());

    let mut agent = follow(&node, &["--log-level=trace"]);
    let (code, report) = check_connect(&node);
    assert_eq!(code, Some(1));
    for (name, _, _, cause) in &cases {
        assert!(
            problem_of(&report, name).contains(cause),
            "{name}: {report}"
        );
        let rule = format!("shop/export/{name}");
        agent.wait_for(name, |agent| {
            agent
                .log()
                .lines()
                .any(|line| line.contains(&rule) && line.contains(cause))
        });
    }
    let shown = format!("{}{}{report}", agent.log(), agent.metrics().0);
    assert!(!shown.contains("mistyped-password") && !shown.contains("s+&t"));
    drop(agent);

    broker.create(&["missing"], 1, "1048588");
    let rules = cases
        .iter()
        .map(|(name, ..)| broker.rule(name, Listener::Plain, json!({})));
    node.sink("shop", "export", rules.collect());
    once(&node, &[]).ok();
    for (name, ..) in cases {
        assert_eq!(broker.numbers(name, 0), up_to(10), "{name}");
    }
}

/// Sinks from files are never a tenant's, so this goes through the library.
fn a_tenant_is_kept_from_closed_brokers(broker: &Broker) {
    broker.create(&["tenant"], 1, "1048588");
    let send = |allowed: &[&str], listener| {
        let connector = Connector::new(AddressPolicy {
            allow: allowed.iter().map(|range| range.parse().unwrap()).collect(),
            ..AddressPolicy::default()
        });
        let kafka = resource::Kafka {
            brokers: vec![broker.server.address(listener)],
            topic: "tenant".into(),
            ..resource::Kafka::default()
        };
        let stream = connector
            .stream(&Destination::Kafka(Box::new(kafka)), "shop", false)
            .unwrap();
        let envelope = Envelope {
            source: &Source::default(),
            node: "node-1",
            names: &[],
            format: None,
            zone: None,
            segment: 0,
        };
        let record = Record {
            prefix: b"",
            message: b"",
            time: 0,
            is_stderr: false,
        };
        let lines = &[Line { number: 0, record }];
        let sent = (broker.runtime).block_on(stream.send(&[Part { envelope, lines }]));
        sent.map(|sent| sent.covered)
            .map_err(|error| error.cause().to_owned())
    };
    let closed = |host| {
        Err(format!(
            "the destination leads to {host}, which is a loopback address and closed to tenants"
        ))
    };
    let advertised = broker
        .server
        .address(Listener::Misleading)
        .replace("127.0.0.1", "127.0.0.2");
    let advertised = TcpListener::bind(advertised).unwrap();
    advertised.set_nonblocking(true).unwrap();

    assert_eq!(send(&[], Listener::Plain), closed("127.0.0.1"));
    assert_eq!(
        send(&["127.0.0.1/32"], Listener::Misleading),
        closed("127.0.0.2")
    );
    assert!(advertised.accept().is_err());
    assert_eq!(send(&["127.0.0.1/32"], Listener::Plain), Ok(1));
    // An empty line is an empty value. No value at all would delete its key from a compacted topic.
    assert_eq!(broker.texts("tenant", 0), [""]);
}

fn an_outage_loses_no_line(broker: &mut Broker) {
    let topics = ["outage", "outage-idempotent"];
    broker.create(&topics, 1, "1048588");
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    let rules = topics.map(|name| {
        broker.rule(
            name,
            Listener::Plain,
            json!({ "idempotent": name != "outage" }),
        )
    });
    node.sink("shop", "export", json!(rules));
    let mut agent = follow(&node, &["--max-segment=16KiB"]);
    let mut written = 0;
    let mut write = || {
        web.count(written..written + 50);
        written += 50;
    };
    agent.wait_for_metrics("the first lines", |metrics| {
        write();
        topics
            .iter()
            .all(|name| metrics.of_rule("delivered_lines_total", name) > Some(0))
    });
    write();
    broker.server.stop();
    write();
    agent.wait_for_metrics("failures", |metrics| {
        topics
            .iter()
            .all(|name| metrics.is_in_state(name, "failing"))
    });
    broker.server.restart();
    write();
    agent.wait_for_metrics("the rest", |metrics| {
        topics
            .iter()
            .all(|name| metrics.of_rule("delivered_lines_total", name) == Some(written))
    });
    for topic in topics {
        assert!(broker.numbers(topic, 0) == up_to(written), "{topic}");
    }
}
