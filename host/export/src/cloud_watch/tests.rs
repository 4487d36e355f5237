use std::collections::BTreeMap;
use std::sync::Arc;

use pincer_spec::{Destination, resource};
use pincer_testbed::moto::{Moto, REGION};
use serde_json::{Value, json};

use crate::Stream;
use crate::service::testing::{
    Request, Sender, Server, assert_has, in_hours, line, lines, open, parts, senders,
};

const NAMES: &[&str] = &["/k8s/shop", "web-1/app"];

fn config(url: &str) -> resource::CloudWatch {
    resource::CloudWatch {
        destination: url.into(),
        region: REGION.into(),
        access_key: "access".into(),
        secret_key: "private-key".into(),
        ..Default::default()
    }
}

fn connect(url: &str) -> Arc<dyn Stream> {
    open(&Destination::CloudWatch(config(url).into()), true).unwrap()
}

/// The service as its API reference describes it.
#[derive(Default)]
struct Strict {
    groups: BTreeMap<String, BTreeMap<String, Vec<String>>>,
    retention_hours: Option<i64>,
    /// Calls that broke a limit.
    violations: usize,
}

fn error(code: &str) -> (u16, Value) {
    (400, json!({ "__type": code, "message": "private" }))
}

impl Strict {
    fn answer(&mut self, request: &Request) -> (u16, Value) {
        assert_has(
            request.header("authorization"),
            &["Credential=access/", "/eu-west-1/logs/aws4_request"],
        );
        let body = request.json();
        let name = |field: &str| body[field].as_str().unwrap_or_default().to_owned();
        let action = request
            .header("x-amz-target")
            .strip_prefix("Logs_20140328.")
            .unwrap();
        let stream = name("logStreamName");
        match (action, self.groups.get_mut(&name("logGroupName"))) {
            ("CreateLogGroup", None) => {
                drop(self.groups.insert(name("logGroupName"), BTreeMap::new()))
            }
            ("CreateLogStream", Some(group)) if !group.contains_key(&stream) => {
                drop(group.insert(stream, Vec::new()))
            }
            ("CreateLogGroup" | "CreateLogStream", Some(_)) => {
                return error("ResourceAlreadyExistsException");
            }
            ("PutLogEvents", Some(group)) if group.contains_key(&stream) => {
                let events = body["logEvents"].as_array().unwrap();
                let Some(reply) = put(
                    group.get_mut(&stream).unwrap(),
                    events,
                    self.retention_hours,
                ) else {
                    self.violations += 1;
                    return error("InvalidParameterException");
                };
                return (200, reply);
            }
            _ => return error("ResourceNotFoundException"),
        }
        (200, json!({}))
    }

    fn messages(&self) -> &[String] {
        assert_eq!(self.violations, 0);
        &self.groups[NAMES[0]][NAMES[1]]
    }
}

fn put(stored: &mut Vec<String>, events: &[Value], retention_hours: Option<i64>) -> Option<Value> {
    let times: Vec<_> = events
        .iter()
        .map(|event| event["timestamp"].as_u64())
        .collect::<Option<_>>()?;
    let messages: Vec<_> = events
        .iter()
        .map(|event| event["message"].as_str().unwrap())
        .collect();
    let is_valid = (1..=10_000).contains(&events.len())
        && messages
            .iter()
            .map(|message| message.len() + 26)
            .sum::<usize>()
            <= 1_048_576
        && !messages.contains(&"")
        && times.is_sorted()
        && times[times.len() - 1] - times[0] <= 86_400_000;
    is_valid.then_some(())?;
    let before = |hours| times.partition_point(|time| *time < in_hours(hours) as u64 / 1_000_000);
    let (old, expired, new) = (
        before(-14 * 24),
        retention_hours.map_or(0, |hours| before(-hours)),
        before(2),
    );
    stored.extend(
        messages[old.max(expired)..new]
            .iter()
            .map(|message| (*message).to_owned()),
    );
    Some(json!({ "rejectedLogEventsInfo": {
        "tooOldLogEventEndIndex": (old > 0).then_some(old),
        "expiredLogEventEndIndex": (expired > 0).then_some(expired),
        "tooNewLogEventStartIndex": (new < events.len()).then_some(new),
    } }))
}

/// Sends lines that are out of order and span more than a day. Some can never be stored.
async fn send_odd_times(stream: &dyn Stream) {
    let lines = [
        line(0, in_hours(0), b"second"),
        line(1, in_hours(3), b"too new"),
        line(2, in_hours(-1), b"first"),
        line(3, in_hours(1), b""),
        line(4, in_hours(-25), b"yesterday \xFF"),
        line(5, in_hours(-14 * 24 + 1), b"just in time"),
        line(6, in_hours(-14 * 24 - 1), b"too old"),
        line(7, in_hours(-14 * 24 - 2), b"older"),
        line(8, -5_000_000_000, b"before 1970"),
    ];
    let done = Sender::new(NAMES).deliver(stream, &lines).await.unwrap();
    assert_eq!(
        done.refused,
        [
            (1, "too_new"),
            (6, "too_old"),
            (7, "too_old"),
            (8, "too_old")
        ]
    );
    assert_eq!(done.bytes, 37);
}

#[tokio::test]
async fn lines_are_sorted_and_cut_by_span_and_rejections_are_counted() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let stream = connect(&server.url);
    send_odd_times(&*stream).await;
    assert_eq!(
        server.model.lock().messages(),
        ["first", "second", " ", "yesterday \u{FFFD}", "just in time"]
    );

    server.model.lock().retention_hours = Some(24);
    let lines = [
        line(0, in_hours(-23), b"kept"),
        line(1, in_hours(-25), b"expired"),
    ];
    let done = Sender::new(NAMES).deliver(&*stream, &lines).await.unwrap();
    assert_eq!((done.refused, done.bytes), (vec![(1, "too_old")], 4));
}

#[tokio::test]
async fn batches_keep_to_the_count_and_to_the_size_after_replacement() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let mut messages: Vec<_> = (0..10_001)
        .map(|number| number.to_string().into_bytes())
        .collect();
    messages.extend([
        vec![0xFF; 200_000],
        vec![0xFF; 200_000],
        vec![b'x'; 1_048_550],
        vec![0xFF; 400_000],
    ]);
    let done = Sender::new(NAMES)
        .deliver(&*connect(&server.url), &lines(&messages))
        .await
        .unwrap();
    assert_eq!((done.cut, &*done.causes), (1, ""));
    let model = server.model.lock();
    let (cut, whole) = model.messages().split_last().unwrap();
    assert!(
        whole.iter().cloned().eq(messages[..10_004]
            .iter()
            .map(|message| String::from_utf8_lossy(message)))
    );
    assert!(cut.ends_with("\u{FFFD}...[truncated]") && cut.len() > 1_048_000);
}

#[tokio::test]
async fn a_deleted_group_is_made_again_and_one_that_exists_is_left_alone() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let stream = connect(&server.url);
    for has_group in [false, true, false] {
        server.model.lock().groups = has_group
            .then(|| (NAMES[0].into(), BTreeMap::new()))
            .into_iter()
            .collect();
        server.requests.lock().clear();
        Sender::new(NAMES)
            .deliver(&*stream, &lines(&["a"]))
            .await
            .unwrap();
        assert_eq!(server.model.lock().messages(), ["a"]);
        let requests = server.requests.lock();
        assert_eq!(
            requests
                .iter()
                .any(|request| request.header("x-amz-target").ends_with("Group")),
            !has_group
        );
    }
}

#[tokio::test]
async fn only_a_lines_own_fault_drops_it() {
    let server = Server::start(Strict::default(), |model, request| {
        if request.text().contains("poison") {
            error("InvalidParameterException")
        } else {
            model.answer(request)
        }
    })
    .await;
    let done = Sender::new(NAMES)
        .deliver(&*connect(&server.url), &lines(&["a", "poison", "c"]))
        .await
        .unwrap();
    assert_eq!(done.refused, [(1, "rejected")]);
    assert_eq!(server.model.lock().messages(), ["a", "...[truncated]", "c"]);

    for (code, words, requests) in [
        ("InvalidParameterException", "rejected: ", 2),
        ("ThrottlingException", "throttled: ", 1),
        ("UnrecognizedClientException", "check `accessKey`", 1),
        ("AccessDeniedException", "grant logs:PutLogEvents", 1),
    ] {
        let server = Server::start(code, |code, _| error(code)).await;
        let stream = connect(&server.url);
        assert_has(&Sender::new(NAMES).failure(&*stream).await, &[code, words]);
        assert_eq!(server.requests.lock().len(), requests);
        let probed = stream.probe(Sender::new(NAMES).envelope()).await;
        assert_eq!(probed.is_ok(), code == "AccessDeniedException");
    }
}

#[tokio::test]
async fn bad_names_closed_addresses_and_missing_keys_send_nothing() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let (stream, long) = (connect(&server.url), "x".repeat(513));
    for group in ["", "a b", "é", "aws/a", &long] {
        assert_has(
            &Sender::new(&[group, "s"]).failure(&*stream).await,
            &["config: `logGroup` gives"],
        );
    }
    for name in ["", "a:b", "a*", &long] {
        assert_has(
            &Sender::new(&["g", name]).failure(&*stream).await,
            &["config: `logStream` gives"],
        );
    }
    let tenants = open(&Destination::CloudWatch(config(&server.url).into()), false).unwrap();
    assert_has(
        &Sender::new(NAMES).failure(&*tenants).await,
        &["forbidden_address: "],
    );
    for (access, secret, words) in [
        ("", "", "only administrators'"),
        ("a", "", "only one"),
        ("a\n", "b", "line break"),
    ] {
        let config = resource::CloudWatch {
            access_key: access.into(),
            secret_key: secret.into(),
            ..config(&server.url)
        };
        let error = open(&Destination::CloudWatch(config.into()), false)
            .err()
            .unwrap();
        assert_has(&error.to_string(), &[words]);
    }
    assert!(server.requests.lock().is_empty());
}

#[tokio::test]
async fn the_sources_of_one_log_stream_share_a_call() {
    let server = Server::start(Strict::default(), Strict::answer).await;
    let stream = connect(&server.url);
    let mut senders = senders(111, |_| NAMES.iter().map(|name| (*name).into()).collect());
    senders[110].names[1] = "other".into();
    let messages = vec!["x".repeat(100); 10];
    let (lines, ahead) = (lines(&messages), [line(0, in_hours(3), b"too new")]);
    let mut parts = parts(&senders, &lines);
    parts[1].lines = &ahead;
    let sent = stream.send(&parts).await.unwrap();
    assert_eq!((sent.covered, sent.refused[0].index), (1091, 10));
    assert_eq!(server.model.lock().messages().len(), 1090);
    assert_eq!(stream.shared_names(), 2);
}

#[tokio::test]
#[ignore = "needs moto: run `cargo xtask e2e`"]
async fn moto_gets_a_group_a_stream_and_the_lines_that_it_takes() {
    let server = Moto::start();
    let (stream, sender) = (connect(&server.url()), Sender::new(NAMES));
    assert_has(
        &stream.probe(sender.envelope()).await.unwrap(),
        &["yet to be created"],
    );
    send_odd_times(&*stream).await;
    assert_has(&stream.probe(sender.envelope()).await.unwrap(), &["exists"]);
    let mut messages = server.messages(NAMES[0], NAMES[1]);
    messages.sort();
    assert_eq!(
        messages,
        [" ", "first", "just in time", "second", "yesterday \u{FFFD}"]
    );
}
