//! Syslog's bytes, and receivers that go away. The whole-program tests use the real rsyslog.

use pincer_spec::Destination;
use pincer_spec::resource::Syslog;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, UdpSocket};

use super::mock::bound_socket;
use super::*;
use crate::service::testing::{lines, parts, senders};
use crate::{Envelope, Line, Part, Sent, Stream};

const HEADER: &str =
    "<14>1 1970-01-01T00:00:00Z node-1 - - - [kubernetes@32473 sourceType=\"stdstream\"] ";

fn stream(syslog: Syslog, is_admin: bool) -> Arc<dyn Stream> {
    let connector = Connector::new(AddressPolicy::default());
    connector
        .stream(&Destination::Syslog(Box::new(syslog)), "shop", is_admin)
        .unwrap()
}

fn to(address: std::io::Result<std::net::SocketAddr>) -> Syslog {
    Syslog {
        address: address.unwrap().to_string(),
        ..Syslog::default()
    }
}

async fn send_as(
    stream: &dyn Stream,
    source: &Source,
    format: Option<Format>,
    records: &[Record<'_>],
) -> Result<Sent, DeliveryError> {
    let lines: Vec<_> = (0..)
        .zip(records)
        .map(|(number, &record)| Line { number, record })
        .collect();
    let envelope = Envelope {
        source,
        node: "node-1",
        names: &[],
        format,
        zone: Some(chrono_tz::UTC),
        segment: 0,
    };
    stream
        .send(&[Part {
            envelope,
            lines: &lines,
        }])
        .await
}

async fn send(stream: &dyn Stream, message: &[u8]) -> Result<Sent, DeliveryError> {
    send_as(stream, &Source::default(), None, &[plain(message)]).await
}

async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

/// All that the next connection carries. Its sender must be gone.
async fn received(listener: &TcpListener) -> Vec<u8> {
    let mut bytes = Vec::new();
    listener
        .accept()
        .await
        .unwrap()
        .0
        .read_to_end(&mut bytes)
        .await
        .unwrap();
    bytes
}

/// What one request of `records` puts on a connection.
async fn wire(
    more: Syslog,
    source: &Source,
    format: Option<Format>,
    records: &[Record<'_>],
) -> (Sent, Vec<u8>) {
    let listener = listener().await;
    let address = to(listener.local_addr()).address;
    let stream = stream(Syslog { address, ..more }, true);
    let sent = send_as(&*stream, source, format, records).await.unwrap();
    drop(stream);
    let bytes = received(&listener).await;
    assert_eq!(
        (sent.covered, sent.bytes),
        (records.len(), bytes.len() as u64)
    );
    (sent, bytes)
}

fn newline(max_message_bytes: Option<i64>) -> Syslog {
    Syslog {
        framing: "newline".into(),
        max_message_bytes,
        ..Syslog::default()
    }
}

#[tokio::test]
async fn a_count_is_of_bytes_and_a_newline_frame_holds_no_line_end() {
    let (source, records) = (
        Source::default(),
        [plain(b"\xed\x95\x9c\n\r\0\xff\xfe"), plain(b"")],
    );
    let (_, counted) = wire(Syslog::default(), &source, None, &records).await;
    let (first, second) = (
        format!("{} {HEADER}", HEADER.len() + 8),
        format!("{} {HEADER}", HEADER.len()),
    );
    assert_eq!(
        counted,
        [first.as_bytes(), records[0].message, second.as_bytes()].concat()
    );

    let (_, lines) = wire(newline(None), &source, None, &records).await;
    let header = HEADER.as_bytes();
    assert_eq!(
        lines,
        [header, b"\xed\x95\x9c#012#015#000\xff\xfe\n", header, b"\n"].concat()
    );
}

#[tokio::test]
async fn metadata_stays_inside_its_fields() {
    let source = Source {
        pod: "web 1\n".into(),
        container: "é".repeat(60),
        labels: [("a".into(), "\"]\\\n".into()), ("b".into(), "2".into())].into(),
        ..Source::default()
    };
    let record = Record {
        time: 1_123_456_789,
        is_stderr: true,
        ..plain(b"text")
    };
    let local7 = Syslog {
        facility: "local7".into(),
        ..newline(None)
    };
    let (_, bytes) = wire(local7, &source, None, &[record]).await;
    let expected = format!(
        r#"<187>1 1970-01-01T00:00:01.123456Z node-1 {} web_1_ - [kubernetes@32473 pod="web 1#012" container="{}" sourceType="stdstream" labels="a=\"\]\\#012,b=2"] text"#,
        "_".repeat(48),
        source.container
    );
    assert_eq!(String::from_utf8(bytes).unwrap(), expected + "\n");
}

#[tokio::test]
async fn a_long_message_is_cut_after_escaping_and_labels_give_way_to_text() {
    let source = Source {
        labels: [("long".into(), "x".repeat(400))].into(),
        ..Source::default()
    };
    let records = [plain(&[b'\n'; 300]), plain(b"next")];
    let (sent, bytes) = wire(newline(Some(480)), &source, None, &records).await;
    let kept = "#012".repeat((480 - HEADER.len() - "...[truncated]".len()) / 4);
    assert_eq!(
        String::from_utf8(bytes).unwrap(),
        format!("{HEADER}{kept}...[truncated]\n{HEADER}next\n")
    );
    assert_eq!((sent.cut, sent.refused.len()), (1, 0));

    let (sent, bytes) = wire(
        newline(Some(480)),
        &source,
        Some(Format::Entry),
        &records[1..],
    )
    .await;
    assert_eq!((sent.refused[0].reason, bytes.len()), ("too_large", 0));
}

#[tokio::test]
async fn no_line_is_lost_to_a_connection_that_the_receiver_has_closed() {
    let listener = listener().await;
    let stream = stream(to(listener.local_addr()), true);
    for message in ["first", "second", "third"] {
        // If the close is not seen before the write, the missing acknowledgement fails the request.
        if send(&*stream, message.as_bytes()).await.is_err() {
            send(&*stream, message.as_bytes()).await.unwrap();
        }
        let mut bytes = Vec::new();
        let (mut connection, _) = listener.accept().await.unwrap();
        while !bytes.ends_with(message.as_bytes()) {
            assert_ne!(connection.read_buf(&mut bytes).await.unwrap(), 0);
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn bytes_that_only_this_node_holds_are_not_delivered() {
    let socket = bound_socket();
    socket.set_recv_buffer_size(4096).unwrap();
    let listener = socket.listen(1).unwrap();
    let stream = stream(to(listener.local_addr()), true);
    let hang_up_unread = async {
        let (connection, _) = listener.accept().await.unwrap();
        connection.peek(&mut [0]).await.unwrap();
    };
    let (source, records) = (Source::default(), [plain(&[b'x'; 1000]); 40]);
    let (outcome, ()) = tokio::join!(send_as(&*stream, &source, None, &records), hang_up_unread);
    assert_eq!(outcome.unwrap_err().kind(), "interrupted");
}

#[tokio::test]
async fn a_datagram_is_one_bare_message() {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let udp = Syslog {
        protocol: "udp".into(),
        ..to(socket.local_addr())
    };
    let records = [plain(b"one\ntwo"), plain(b"three")];
    send_as(&*stream(udp, true), &Source::default(), None, &records)
        .await
        .unwrap();
    for record in records {
        let mut bytes = Vec::with_capacity(1000);
        socket.recv_buf(&mut bytes).await.unwrap();
        assert_eq!(bytes, [HEADER.as_bytes(), record.message].concat());
    }
}

#[tokio::test]
async fn a_tenant_cannot_reach_loopback_by_any_protocol() {
    let socket = bound_socket();
    let port = socket.local_addr().unwrap().port();
    for (protocol, host) in [
        ("tcp", "127.0.0.1"),
        ("tls", "localhost"),
        ("udp", "localhost"),
    ] {
        let syslog = Syslog {
            address: format!("{host}:{port}"),
            protocol: protocol.into(),
            ..Syslog::default()
        };
        let error = send(&*stream(syslog, false), b"text").await.unwrap_err();
        assert_eq!(error.kind(), "forbidden_address", "{error}");
    }
    let error = send(&*stream(to(socket.local_addr()), true), b"text")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), "connect", "{error}");
}

#[tokio::test]
async fn a_tenants_rules_share_a_connection_and_their_requests_stay_whole() {
    let listener = listener().await;
    let connector = Connector::new(AddressPolicy::default());
    let open = |tenant, rule: usize| {
        let syslog = Syslog {
            app_name: format!("rule-{rule}"),
            address: to(listener.local_addr()).address,
            ..newline(None)
        };
        let destination = Destination::Syslog(Box::new(syslog));
        connector.stream(&destination, tenant, true).unwrap()
    };
    let messages: Vec<_> = (0..10).map(|number| format!("{number:0100}")).collect();
    let (senders, lines) = (senders(110, |_| Vec::new()), lines(&messages));
    let parts = parts(&senders, &lines);
    let send = async {
        let streams = [0, 0, 1, 2].map(|rule| open("shop", rule));
        let calls = streams.iter().map(|stream| stream.send(&parts));
        for sent in futures_util::future::join_all(calls).await {
            assert_eq!(sent.unwrap().covered, 1100);
        }
        send(&*open("bank", 0), b"the bank's").await.unwrap();
    };
    let ((), bytes) = tokio::join!(send, received(&listener));
    let text = String::from_utf8(bytes).unwrap();
    assert_eq!(text.lines().count(), 4400);
    for (index, message) in text.lines().enumerate() {
        let source = format!(
            " rule-{} web-{} ",
            [0, 0, 1, 2][index / 1100],
            index % 1100 / 10
        );
        assert!(message.contains(&source) && message.ends_with(&messages[index % 10]));
    }
    assert!(received(&listener).await.ends_with(b"the bank's\n"));
}

#[tokio::test]
async fn nothing_follows_the_half_frame_of_a_cancelled_request() {
    let socket = bound_socket();
    socket.set_recv_buffer_size(4096).unwrap();
    let listener = socket.listen(4).unwrap();
    let stream = stream(to(listener.local_addr()), true);
    let (source, records) = (Source::default(), [plain(&[b'x'; 8000]); 250]);
    let fill = (0..8).map(|_| send_as(&*stream, &source, None, &records));
    let fill = futures_util::future::join_all(fill);
    let wait = std::time::Duration::from_millis(500);
    assert!(tokio::time::timeout(wait, fill).await.is_err());
    send(&*stream, b"next").await.unwrap();
    drop(stream);
    let _abandoned = listener.accept().await.unwrap();
    let expected = format!("{} {HEADER}next", HEADER.len() + 4);
    assert_eq!(received(&listener).await, expected.as_bytes());
}

#[tokio::test]
async fn lines_that_the_receiver_takes_and_then_hangs_up_on_are_not_delivered() {
    let listener = listener().await;
    let stream = stream(to(listener.local_addr()), true);
    let read_then_close = async {
        let (mut connection, _) = listener.accept().await.unwrap();
        assert_ne!(connection.read(&mut [0; 4096]).await.unwrap(), 0);
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    };
    let (outcome, ()) = tokio::join!(send(&*stream, b"a"), read_then_close);
    assert_eq!(outcome.unwrap_err().kind(), "interrupted");
}

#[tokio::test]
async fn an_rfc_3164_message_is_a_line_of_at_most_1024_bytes() {
    let old = Syslog {
        standard: "rfc3164".into(),
        app_name: "a:b".into(),
        ..Syslog::default()
    };
    let source = Source {
        namespace: "shop".into(),
        pod: "web-1".into(),
        ..Source::default()
    };
    let (sent, bytes) = wire(old, &source, None, &[plain(b"x\ny"), plain(&[b'x'; 2000])]).await;
    let text = String::from_utf8(bytes).unwrap();
    let (first, second) = text.split_once('\n').unwrap();
    assert_eq!(first, "<14>Jan  1 00:00:00 node-1 a_b[shop/web-1]: x#012y");
    assert_eq!((second.len(), sent.cut), (1025, 1));
}
