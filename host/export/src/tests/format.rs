//! The expected entries are the output of goccy/go-json 0.10.5, which Lobster encodes them with.

use chrono_tz::Tz;
use pincer_spec::SourceType;

use super::*;
use crate::Formatter;

const PREFIX: &str = "2025-01-06T14:17:15.120000000+09:00 stdout F ";
const TIME: i64 = 1_736_140_635_120_000_000;

fn source() -> Source {
    Source {
        cluster: "east".into(),
        namespace: "shop".into(),
        pod: "web-1".into(),
        pod_uid: "u1".into(),
        container: "app".into(),
        labels: [("tier", "a<b"), ("app", "web")]
            .map(|(name, value)| (name.into(), value.into()))
            .into(),
        ..Source::default()
    }
}

fn render(
    source: &Source,
    format: Format,
    zone: Option<Tz>,
    prefix: &str,
    message: &[u8],
) -> Vec<u8> {
    let mut out = Vec::new();
    let record = Record {
        prefix: prefix.as_bytes(),
        message,
        time: TIME,
        is_stderr: false,
    };
    Formatter::new(source, "node-1", format, zone)
        .write(&mut out, record)
        .unwrap();
    out
}

fn entry(source: &Source, zone: Option<Tz>, prefix: &str, message: &[u8]) -> String {
    String::from_utf8(render(source, Format::Entry, zone, prefix, message)).unwrap()
}

#[test]
fn raw_and_message_keep_every_byte() {
    let raw = |prefix, message| render(&source(), Format::Raw, None, prefix, message);
    assert_eq!(raw("P ", b"a\xff\xfe\0\r"), b"P a\xff\xfe\0\r\n");
    assert_eq!(raw("P ", b""), b"P \n");
    assert_eq!(raw("P ", b"one\n\nthree\n"), b"P one\nP \nP three\nP \n");
    assert_eq!(raw("", b"one\ntwo"), b"one\ntwo\n");
    assert_eq!(
        render(&source(), Format::Message, None, PREFIX, b"one\n\xff"),
        b"one\n\xff\n"
    );
}

#[test]
fn entries_are_lobsters_to_the_byte() {
    assert_eq!(
        entry(&source(), Some(Tz::Asia__Seoul), PREFIX, b"one\ntwo"),
        concat!(
            r#"{"time":"2025-01-06T14:17:15.12+09:00","sourceType":"stdstream","sourcePath":"","cluster":"east","#,
            r#""namespace":"shop","labels":{"app":"web","tier":"a\u003cb"},"pod":"web-1","podUid":"u1","#,
            r#""container":"app","message":"2025-01-06T14:17:15.120000000+09:00 stdout F one\ntwo\n"}"#,
            "\n"
        )
    );
    let file = Source {
        source_type: SourceType::NodeFile,
        source_path: "/var/log/x.log".into(),
        ..Source::default()
    };
    assert_eq!(
        entry(&file, Some(Tz::UTC), "", b"x"),
        concat!(
            r#"{"time":"2025-01-06T05:17:15.12Z","sourceType":"nodefile","sourcePath":"/var/log/x.log","cluster":"","#,
            r#""namespace":"","labels":null,"pod":"","container":"","message":"x\n"}"#,
            "\n"
        )
    );
}

#[test]
fn an_entrys_time_is_in_the_sinks_zone_whatever_the_line_says() {
    let entry = entry(&source(), Some(Tz::Europe__Berlin), PREFIX, b"");
    assert_eq!(
        entry.split('"').nth(3),
        Some("2025-01-06T06:17:15.12+01:00")
    );
}

#[test]
fn entries_escape_as_lobster_does() {
    let cases: [(&[u8], &str); 8] = [
        (br#""\/<>&'"#, r#"\"\\/\u003c\u003e\u0026'"#),
        (
            b"\0\x08\t\x0b\x0c\r\x1b\x7f",
            "\\u0000\\u0008\\t\\u000b\\u000c\\r\\u001b\x7f",
        ),
        (
            "é€😀\u{2028}\u{2029}\u{2027}\u{fffd}".as_bytes(),
            "é€😀\\u2028\\u2029\u{2027}\u{fffd}",
        ),
        (b"a\xff\xfeb", r"a\ufffd\ufffdb"),
        (b"\xe2\x80", r"\ufffd\ufffd"),
        (b"\xf0\x9f\x98x", r"\ufffd\ufffd\ufffdx"),
        (b"\xed\xa0\x80", r"\ufffd\ufffd\ufffd"),
        (b"\xc0\xaf", r"\ufffd\ufffd"),
    ];
    for (message, escaped) in cases {
        let entry = entry(&source(), None, "", message);
        assert_eq!(
            entry.split_once(r#""message":""#).unwrap().1,
            format!("{escaped}\\n\"}}\n")
        );
    }
}

#[test]
fn any_bytes_give_one_line_of_json_with_the_same_text() {
    let mut random = fastrand::Rng::with_seed(20);
    let without_marks = |text: &str| text.replace('\u{fffd}', "");
    for _ in 0..2000 {
        let mut message = Vec::new();
        for _ in 0..random.usize(..20) {
            match random.bool() {
                true => message.push(random.u8(..)),
                false => message.extend(random.char('\u{2020}'..'\u{2030}').to_string().bytes()),
            }
        }
        let text = String::from_utf8_lossy(&message).into_owned();
        let source = Source {
            labels: [(text.clone(), text.clone())].into(),
            ..source()
        };

        let line = entry(&source, None, "", &message);
        assert_eq!(line.find('\n'), Some(line.len() - 1));
        let parsed: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!(parsed["labels"][&text], text);
        assert_eq!(
            without_marks(parsed["message"].as_str().unwrap()),
            without_marks(&text) + "\n"
        );
    }
}
