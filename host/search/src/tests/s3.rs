//! The requests that a search makes, and a store that fails.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path as Key, Query as Parameters, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use parking_lot::Mutex;

use super::*;

const DAY: i64 = 86_400 * SECOND;

#[derive(Default)]
struct Bucket {
    objects: BTreeMap<String, Vec<u8>>,
    prefixes: BTreeSet<String>,
    fetched: Vec<String>,
    /// For the next requests for objects, last first. An empty code is no answer at all.
    faults: Vec<(u16, &'static str)>,
}

type Shared = Arc<Mutex<Bucket>>;

/// Two entries a page.
async fn list(
    State(bucket): State<Shared>,
    Parameters(asked): Parameters<BTreeMap<String, String>>,
) -> String {
    let mut bucket = bucket.lock();
    let prefix = asked.get("prefix").cloned().unwrap_or_default();
    let entry = |(key, content): (&String, &Vec<u8>)| {
        Some(
            match key
                .strip_prefix(&prefix)?
                .split_once('/')
                .filter(|_| asked.contains_key("delimiter"))
            {
                Some((name, _)) => {
                    format!("<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>")
                }
                None => format!(
                    "<Contents><Key>{key}</Key><Size>{}</Size></Contents>",
                    content.len()
                ),
            },
        )
    };
    let entries: BTreeSet<_> = bucket.objects.iter().filter_map(entry).collect();
    bucket.prefixes.insert(prefix);
    let start = asked
        .get("continuation-token")
        .map_or(0, |token| token.parse().unwrap());
    let page: String = entries
        .iter()
        .skip(start)
        .take(2)
        .map(String::as_str)
        .collect();
    let (next, is_truncated) = (start + 2, start + 2 < entries.len());
    format!(
        "<ListBucketResult><IsTruncated>{is_truncated}</IsTruncated><NextContinuationToken>{next}</NextContinuationToken>{page}</ListBucketResult>"
    )
}

/// At most 100 bytes of the range.
async fn fetch(
    State(bucket): State<Shared>,
    Key(key): Key<String>,
    headers: HeaderMap,
) -> Response {
    let fault = bucket.lock().faults.pop();
    match fault {
        Some((_, "")) => std::future::pending().await,
        Some((status, code)) => {
            return (
                StatusCode::from_u16(status).unwrap(),
                format!("<Error><Code>{code}</Code></Error>"),
            )
                .into_response();
        }
        None => {}
    }
    let range = headers["range"]
        .to_str()
        .unwrap()
        .strip_prefix("bytes=")
        .unwrap();
    let start: usize = range.split_once('-').unwrap().0.parse().unwrap();
    let mut bucket = bucket.lock();
    let content = bucket.objects[&key].clone();
    bucket.fetched.push(key);
    let end = content.len().min(start + 100);
    let range = [(
        "content-range",
        format!("bytes {start}-{}/{}", end - 1, content.len()),
    )];
    (
        StatusCode::PARTIAL_CONTENT,
        range,
        content[start..end].to_vec(),
    )
        .into_response()
}

/// A rule with the default layout and daily folders, and four days of two pods' objects.
fn start() -> (Rule, Shared) {
    let bucket = Shared::default();
    let routes = axum::Router::new()
        .route("/logs/", get(list))
        .route("/logs", get(list))
        .route("/logs/{*key}", get(fetch));
    let listener = RUNTIME
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let rule = rule(json!({ "s3Bucket": {
        "destination": format!("http://{}", listener.local_addr().unwrap()), "bucketName": "logs", "accessKey": "a", "secretKey": "s",
        "rootPath": "/k8s", "timeLayoutOfSubDirectory": "2006-01-02",
    } }));
    RUNTIME.spawn(axum::serve(listener, routes.with_state(bucket.clone())).into_future());
    for day in 0..4 {
        for (owner, name) in [("all", "web-1"), ("all", "web-2"), ("all-2", "web-1")] {
            let directory = format!("k8s/2025-01-0{}/shop/export/{owner}/{name}/app", 6 + day);
            let lines: Vec<_> = (0..3)
                .map(|line| (NOON + day * DAY + line, format!("{name} {day}.{line}")))
                .collect();
            bucket.lock().objects.extend([object(
                &rule,
                &directory,
                &pod(name),
                &lines,
                Compression::None,
            )]);
        }
    }
    (rule, bucket)
}

fn last_day() -> Query {
    Query {
        since: Some(NOON + 3 * DAY),
        until: Some(NOON + 3 * DAY + 9),
        pod: Some("web-1".into()),
        ..Query::default()
    }
}

#[test]
fn listings_are_narrow_and_only_objects_of_the_time_are_fetched() {
    let (rule, bucket) = start();
    assert_eq!(found(&rule, Query::default()).len(), 24);
    for (lookback, days) in [(None, 6..10), (Some(Duration::from_secs(86_400)), 8..10)] {
        bucket.lock().prefixes.clear();
        bucket.lock().fetched.clear();
        assert_eq!(
            found(
                &rule,
                Query {
                    lookback,
                    ..last_day()
                }
            ),
            ["web-1 3.0", "web-1 3.1", "web-1 3.2"]
        );
        let prefixes = days.map(|day| format!("k8s/2025-01-0{day}/shop/export/all/web-1/"));
        let bucket = bucket.lock();
        assert_eq!(bucket.prefixes, prefixes.chain(["k8s/".into()]).collect());
        assert!(
            bucket
                .fetched
                .iter()
                .all(|key| key.starts_with("k8s/2025-01-09/shop/export/all/web-1/"))
        );
    }
}

#[test]
fn a_transient_fault_is_retried_a_lost_object_reported_and_a_refusal_ends_the_search() {
    let (rule, bucket) = start();
    let mut search = search(&rule, last_day());
    bucket.lock().faults = vec![(503, "SlowDown")];
    assert_eq!(streamed(&mut search).0.len(), 3);

    bucket.lock().faults = vec![(404, "NoSuchKey")];
    let (hits, report) = streamed(&mut search);
    assert_eq!((hits.len(), report.objects_unreadable), (0, 1));

    bucket.lock().faults = vec![(403, "AccessDenied")];
    let error = search.stream(&mut Vec::new()).unwrap_err();
    assert!(error.to_string().contains("s3:GetObject"), "{error}");

    bucket.lock().faults = vec![(0, "")];
    let budget = Budget {
        time: Duration::from_millis(500),
        ..Budget::default()
    };
    assert!(matches!(
        search.page(budget, None),
        Err(SearchError::TooWide)
    ));
}

#[test]
fn a_tenants_search_keeps_to_the_address_policy() {
    let (mut rule, bucket) = start();
    rule.sink.is_admin = false;
    let outcome = search(&rule, Query::default()).page(Budget::default(), None);
    assert!(
        matches!(outcome, Err(SearchError::Store(error)) if error.kind() == "forbidden_address")
    );
    assert!(bucket.lock().prefixes.is_empty());

    let mut rule = local(Path::new("/logs"), "/", "raw");
    rule.sink.is_admin = false;
    assert!(matches!(
        try_search(&rule, Query::default()),
        Err(SearchError::Store(_))
    ));
}
