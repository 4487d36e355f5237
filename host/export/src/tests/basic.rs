use axum::extract::Request;

use super::mock::{Mock, reply, status};
use super::*;

#[tokio::test]
async fn the_request_is_lobsters_form() {
    let mock = Mock::start([status(200)]);
    let bucket = open(&basic_store(&format!("{}/up%20load/?v=1", mock.url())));
    assert_eq!(
        bucket.put(object(&small("hello"))).await.unwrap(),
        Put::Stored
    );

    let request = mock.requests().remove(0);
    assert_eq!(
        (&*request.method, request.target),
        ("POST", format!("/up%20load/{KEY}?v=1"))
    );
    let boundary = request.headers["content-type"]
        .strip_prefix("multipart/form-data; boundary=")
        .unwrap();
    assert_eq!(
        String::from_utf8(request.body.unwrap()).unwrap(),
        format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"text\"; \
             filename=\"2025-01-06T14:17:15+09:00_2025-01-06T14:17:17+09:00.log\"\r\n\
             Content-Type: application/octet-stream\r\n\r\nhello\n\r\n--{boundary}--\r\n"
        )
    );
}

#[tokio::test]
async fn large_bodies_reach_a_real_http_server_whole() {
    let (sender, mut received) = tokio::sync::mpsc::unbounded_channel();
    let app = axum::Router::new().fallback(move |request: Request| async move {
        let (head, body) = request.into_parts();
        sender
            .send((
                head.headers,
                axum::body::to_bytes(body, usize::MAX).await.unwrap(),
            ))
            .unwrap();
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    // Without a scheme, as Lobster's examples write it.
    let bucket = open(&basic_store(&listener.local_addr().unwrap().to_string()));
    tokio::spawn(axum::serve(listener, app).into_future());

    let body = large();
    let mut content_types = Vec::new();
    for _ in 0..2 {
        assert_eq!(bucket.put(object(&body)).await.unwrap(), Put::Stored);
        let (headers, form) = received.recv().await.unwrap();
        assert_eq!(headers["content-length"], form.len().to_string());
        let start = memchr::memmem::find(&form, b"\r\n\r\n").unwrap() + 4;
        assert!(form[start..memchr::memmem::rfind(&form, b"\r\n--").unwrap()] == bytes_of(&body));
        content_types.push(headers["content-type"].clone());
    }
    assert_ne!(
        content_types[0], content_types[1],
        "each form has a boundary of its own"
    );
}

#[tokio::test]
async fn a_keys_text_stays_text_in_the_url() {
    let mock = Mock::start([status(200)]);
    let key = r#"a b/%2e%2e/..;/+:@&=$,?#\"é/x%2B.log"#;
    open(&basic_store(&mock.url()))
        .put(Object {
            key,
            ..object(&small("x"))
        })
        .await
        .unwrap();
    assert_eq!(
        mock.requests()[0].target,
        "/a%20b/%252e%252e/..%3B/+:@&=$,%3F%23%5C%22%C3%A9/x%252B.log"
    );
}

#[tokio::test]
async fn each_status_has_its_meaning() {
    let body = small("x");
    let put = async |code, object| {
        let mock = Mock::start([status(code)]);
        open(&basic_store(&mock.url())).put(object).await
    };
    for code in [200, 201, 202, 204] {
        assert_eq!(put(code, object(&body)).await.unwrap(), Put::Stored);
    }
    assert_eq!(put(409, object(&body)).await.unwrap(), Put::NameTaken);
    assert_eq!(
        put(409, retried(object(&body))).await.unwrap(),
        Put::AlreadyOurs
    );
    for (code, kind, may_have_arrived) in [
        (400, "rejected", false),
        (401, "credentials", false),
        (404, "not_found", false),
        (413, "rejected", false),
        (429, "throttled", false),
        (500, "server", true),
        (501, "rejected", false),
        (503, "throttled", true),
        (504, "server", true),
    ] {
        assert_fails(
            put(code, object(&body)).await,
            kind,
            may_have_arrived,
            &format!("answered {code}"),
        );
    }
}

#[tokio::test]
async fn only_redirects_that_keep_the_method_are_followed() {
    let body = small("x");
    for (code, may_have_arrived) in [(301, false), (302, true), (303, true)] {
        let mock = Mock::start([
            reply(code, &[("location", "/login?next=1")], ""),
            status(200),
        ]);
        assert_fails(
            open(&basic_store(&mock.url())).put(object(&body)).await,
            "redirect",
            may_have_arrived,
            "/login\"",
        );
        assert_eq!(mock.methods(), "POST");
    }

    let other = Mock::start([status(201)]);
    let first = Mock::start([
        reply(308, &[("location", "/next")], ""),
        reply(307, &[("location", &other.url())], ""),
    ]);
    let bucket = open(&basic_store(&first.url().replace("//", "//user:p%40ss@")));
    assert_eq!(bucket.put(object(&body)).await.unwrap(), Put::Stored);
    assert_eq!(
        first.requests()[1].headers["authorization"],
        "Basic dXNlcjpwQHNz"
    );
    let last = other.requests().remove(0);
    assert_eq!(
        (&*last.method, last.headers.get("authorization")),
        ("POST", None)
    );
    assert!(
        String::from_utf8(last.body.unwrap())
            .unwrap()
            .contains("\r\n\r\nx\n\r\n")
    );

    let circle = Mock::start((0..10).map(|_| reply(307, &[("location", "/")], "")));
    assert_fails(
        open(&basic_store(&circle.url())).put(object(&body)).await,
        "redirect",
        false,
        "more than 5",
    );
}

#[tokio::test]
async fn secrets_in_the_destination_stay_out_of_errors() {
    let echo = "no p@ss (dXNlcjpwQHNz) for /in?token=t0k3n%2Bxyz&v=1";
    let mock = Mock::start([reply(403, &[], echo)]);
    let store = basic_store(&format!(
        "{}/in/?token=t0k3n%2Bxyz&v=1",
        mock.url().replace("//", "//user:p%40ss@")
    ));
    let result = open(&store).put(object(&small("x"))).await;
    let text = assert_fails(result, "credentials", false, "answered 403");
    for hidden in ["p@ss", "p%40ss", "dXNlcjpwQHNz", "t0k3n"] {
        assert!(!text.contains(hidden), "{text}");
    }
    assert_eq!(crate::address(&store), format!("{}/in", mock.url()));

    for destination in ["ftp://user:hunter2@host", "http://user:hunter2@host:port"] {
        let store = basic_store(destination);
        let error = Connector::new(AddressPolicy::default())
            .bucket(&store, true)
            .err()
            .unwrap();
        assert_eq!(error.kind(), "config");
        assert!(!format!("{error:?} {}", crate::address(&store)).contains("hunter2"));
    }
}
