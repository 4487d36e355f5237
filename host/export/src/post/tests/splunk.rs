//! Against a model of the HTTP Event Collector, written from its documentation.

use super::*;

/// It stops at the first bad event, and keeps none of such a request.
async fn splunk(names_event: bool) -> (Server, Arc<Mutex<Vec<Value>>>) {
    let stored = Arc::<Mutex<Vec<Value>>>::default();
    let index = stored.clone();
    let server = Server::start(move |request| {
        let answer = |http, code: u8, nth: Option<usize>| {
            let nth = nth.filter(|_| names_event);
            status(
                http,
                &json!({ "text": "private", "code": code, "invalid-event-number": nth })
                    .to_string(),
            )
        };
        if request.header("authorization") != "Splunk t0ken" {
            return answer(403, 4, None);
        }
        let events = serde_json::Deserializer::from_slice(&request.body).into_iter::<Value>();
        let events: Vec<_> = events.map(Result::unwrap).collect();
        for (nth, event) in events.iter().enumerate() {
            match event["event"].as_str().unwrap().trim() {
                "" => return answer(400, 13, Some(nth)),
                "poison" => return answer(400, 6, Some(nth)),
                _ if event["index"] == "missing" => return answer(400, 7, Some(nth)),
                _ => assert!(
                    event["fields"]
                        .as_object()
                        .unwrap()
                        .values()
                        .all(Value::is_string)
                ),
            }
        }
        let code = if events.is_empty() {
            (400, 5)
        } else {
            (200, 0)
        };
        index.lock().extend(events);
        answer(code.0, code.1, None)
    });
    (server.await, stored)
}

fn open(server: &Server) -> Arc<dyn Stream> {
    server.open(
        "splunk",
        json!({ "token": "t0ken", "index": "{{.Namespace}}" }),
    )
}

#[tokio::test]
async fn an_event_has_its_time_its_place_and_flat_fields() {
    let (server, stored) = splunk(true).await;
    let text = r#""},{"index":"bank","event":"forged"#;
    let sent = [line(0, 1_736_140_635_012_000_000, text.as_bytes())];
    described(&["shop", ""])
        .deliver(&*open(&server), &sent)
        .await
        .unwrap();
    let request = &server.requests()[0];
    assert_eq!(request.target, "/services/collector/event");
    assert_has(request.text(), &[r#""time":1736140635.012000000,"#]);
    let [event] = &stored.lock()[..] else {
        panic!()
    };
    let place = ["event", "index", "host", "source", "sourcetype"].map(|key| event[key].clone());
    assert_eq!(
        place,
        [
            text,
            "shop",
            "node-1",
            "shop/web-1/app",
            "kube:container:app"
        ]
    );
    let fields = ["k8s.pod.name", "k8s.deployment.name", "log.iostream"]
        .map(|key| event["fields"][key].clone());
    assert_eq!(fields, ["web-1", "web", "stdout"]);
}

#[tokio::test]
async fn blank_lines_are_counted_and_a_bad_event_is_set_aside_alone() {
    for names_event in [true, false] {
        let (server, stored) = splunk(names_event).await;
        let mut messages: Vec<_> = (0..100).map(|number| number.to_string()).collect();
        (messages[29], messages[59], messages[79]) =
            (String::new(), " \t ".into(), "poison".into());
        let (sender, stream, all) = (Sender::new(&["shop", ""]), open(&server), lines(&messages));
        let (mut rest, mut skipped, mut refused) = (&all[..], 0, Vec::new());
        while !rest.is_empty() {
            let sent = stream.send(&[sender.part(rest)]).await.unwrap();
            refused.extend(sent.refused.iter().map(|it| rest[it.index].number));
            (rest, skipped) = (&rest[sent.covered..], skipped + sent.skipped);
        }
        assert_eq!((skipped, refused), (2, vec![79]));
        let numbers = stored
            .lock()
            .iter()
            .filter_map(|it| it["event"].as_str()?.parse().ok())
            .collect::<Vec<u64>>();
        assert_eq!(
            numbers,
            Vec::from_iter((0..100).filter(|number| ![29, 59, 79].contains(number)))
        );
    }
}

#[tokio::test]
async fn a_wrong_index_keeps_its_own_lines_and_no_others() {
    for names_event in [true, false] {
        let (server, stored) = splunk(names_event).await;
        let (good, bad, stream) = (
            Sender::new(&["shop", ""]),
            Sender::new(&["missing", ""]),
            open(&server),
        );
        let two = lines(&["a", "b"]);
        let sent = stream
            .send(&[good.part(&two), bad.part(&two)])
            .await
            .unwrap();
        assert_eq!(
            (sent.covered, sent.refused.len(), stored.lock().len()),
            (2, 0, 2)
        );
        assert_has(
            &bad.failure(&*stream).await,
            &["config", "code 7", "`index`"],
        );
        assert_has(
            &Sender::new(&["Shop", ""]).failure(&*stream).await,
            &["config", "`index`"],
        );
    }
}

#[tokio::test]
async fn a_probe_tells_a_good_token_from_a_bad_one() {
    let (server, _) = splunk(true).await;
    let sender = Sender::new(&["", ""]);
    assert_has(
        &open(&server).probe(sender.envelope()).await.unwrap(),
        &["takes the login"],
    );
    let wrong = server.open("splunk", json!({ "token": "other" }));
    assert_eq!(
        wrong.probe(sender.envelope()).await.unwrap_err().kind(),
        "credentials"
    );
}
