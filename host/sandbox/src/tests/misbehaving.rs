use std::sync::Arc;

use parking_lot::Mutex;

use super::*;

fn hasty() -> Sandbox {
    sandbox_with(Limits {
        call: Duration::from_millis(50),
        ..unthrottled()
    })
}

fn renderer(sandbox: &Sandbox, name: &str) -> PathRenderer {
    let spec = PathSpec::Module(sandbox.load(&guest(name)).unwrap(), "{}".into());
    sandbox
        .path(&sandbox.account("tenant", "rule"), &spec)
        .unwrap()
}

fn render(renderer: &mut PathRenderer, unix_nanos: i64) -> Result<String, Fault> {
    let time = Moment {
        unix_nanos,
        ..Moment::default()
    };
    block_on(renderer.directory(&RuleInfo::default(), &Source::default(), &time))
}

/// The fault is counted, the instance's memory is given back, and a rebuilt one fails the same way.
fn assert_fails(sandbox: &Sandbox, name: &str, kind: &str, words: &str) {
    let mut rule = Rule::new(sandbox, &spec(sandbox, &[name]));
    for count in 1..=2 {
        let fault = rule.run(&["a", "b"]).unwrap_err();
        assert_eq!(
            (fault.kind(), fault.stage()),
            (kind, Stage::Module(0)),
            "{name}: {fault}"
        );
        assert_says(fault, words);
        assert_eq!(
            (traps(&rule.account, kind), rule.account.memory_bytes()),
            (count, 0)
        );
    }
}

#[test]
fn endless_loops_meet_the_deadline() {
    let sandbox = hasty();
    assert_fails(&sandbox, "filter/loops", "deadline", "more than 50ms");
    assert_eq!(
        render(&mut renderer(&sandbox, "path/loops"), 0)
            .unwrap_err()
            .kind(),
        "deadline"
    );
    for (name, when) in [
        ("filter/loops-in-configure", "in `configure`"),
        ("filter/loops-at-start", "while starting"),
    ] {
        let account = sandbox.account("tenant", name);
        assert_says(
            sandbox
                .chain(&account, &spec(&sandbox, &[name]))
                .err()
                .unwrap(),
            when,
        );
        assert_eq!(traps(&account, "deadline"), 1);
        assert!(account.cpu_seconds() >= 0.05);
    }
}

#[test]
fn a_shortened_deadline_is_kept_but_not_counted() {
    let mut rule = Rule::of(&["filter/loops"]);
    let fault = rule.chain.run(
        &Source::default(),
        Batch::of(&["a"]).lines(),
        Duration::from_millis(5),
    );
    assert_says(fault.unwrap_err(), "more than 5ms");
    assert_eq!(traps(&rule.account, "deadline"), 0);
}

#[test]
fn memories_and_tables_share_one_limit() {
    for name in [
        "filter/grows-memory",
        "filter/grows-memories",
        "filter/grows-table",
    ] {
        assert_fails(&SANDBOX, name, "memory", "its 64 MiB");
    }
    let account = SANDBOX.account("tenant", "rule");
    let error = SANDBOX
        .chain(&account, &spec(&SANDBOX, &["filter/starts-huge"]))
        .err()
        .unwrap();
    assert!(!error.is_transient);
    assert_says(error, "its 64 MiB");
}

#[test]
fn traps_are_explained() {
    assert_fails(&SANDBOX, "filter/recurses", "stack", "recursion");
    assert_fails(&SANDBOX, "filter/traps", "trap", "(it printed: giving up)");
    assert_fails(
        &SANDBOX,
        "filter/uses-http",
        "denied",
        "wasi:http/types#[constructor]fields",
    );
    assert_fails(&SANDBOX, "filter/hoards-handles", "bad_reply", "handle");
}

#[test]
fn a_refusal_is_shown_as_plain_text() {
    let account = SANDBOX.account("tenant", "rule");
    let error = SANDBOX
        .chain(&account, &spec(&SANDBOX, &["filter/refuses-config"]))
        .err()
        .unwrap();
    assert_eq!(
        error.to_string(),
        r"modules[0]: no\u{1b}[2J\nway; correct the module's `config`"
    );
}

#[test]
fn bad_replies_are_refused() {
    for (name, words) in [
        ("filter/index-out-of-range", "index 2 is outside"),
        ("filter/index-repeated", "ascending"),
        ("filter/reply-huge", "too much data"),
        ("filter/reply-outside-memory", "out of bounds"),
        ("transform/ends-out-of-range", "later LF"),
        ("transform/reply-huge", "too much data"),
    ] {
        assert_fails(&SANDBOX, name, "bad_reply", words);
    }
    let sandbox = sandbox_with(Limits {
        rewritten_line_bytes: 1024,
        ..unthrottled()
    });
    assert_fails(&sandbox, "transform/inflates", "bad_reply", "over 1 KiB");
}

#[test]
fn bad_paths_are_refused() {
    for (name, kind, words) in [
        ("path/escapes", "bad_reply", "has a `..` part"),
        ("path/relative", "bad_reply", "does not start with `/`"),
        ("path/huge", "bad_reply", "too much data"),
        ("path/refuses", "refused", "no team label"),
    ] {
        let fault = render(&mut renderer(&SANDBOX, name), 0).unwrap_err();
        assert_eq!((fault.kind(), fault.stage()), (kind, Stage::Path));
        assert_says(fault, words);
    }
}

#[test]
fn a_path_guest_is_rebuilt_after_a_trap() {
    let mut renderer = renderer(&SANDBOX, "path/traps-at-time-zero");
    assert_eq!(render(&mut renderer, 0).unwrap_err().kind(), "trap");
    assert_eq!(render(&mut renderer, 1).unwrap(), "/");
}

/// Collects the messages that are logged.
#[derive(Default)]
struct Log(Mutex<Vec<String>>);

impl tracing::Subscriber for Log {
    fn event(&self, event: &tracing::Event<'_>) {
        event.record(
            &mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                if field.name() == "message" {
                    self.0.lock().push(format!("{value:?}"));
                }
            },
        );
    }
    fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
        true
    }
    fn new_span(&self, _: &tracing::span::Attributes<'_>) -> tracing::span::Id {
        tracing::span::Id::from_u64(1)
    }
    fn record(&self, _: &tracing::span::Id, _: &tracing::span::Record<'_>) {}
    fn record_follows_from(&self, _: &tracing::span::Id, _: &tracing::span::Id) {}
    fn enter(&self, _: &tracing::span::Id) {}
    fn exit(&self, _: &tracing::span::Id) {}
}

/// Runs a guest that keeps every line. Returns what was logged, and how many calls were denied.
fn log_of(name: &str, calls: usize) -> (Vec<String>, u64) {
    // With a lone scoped subscriber, a thread that has none could switch the event off for all.
    let _second = tracing::Dispatch::new(Log::default());
    let (mut rule, log) = (Rule::of(&[name]), Arc::new(Log::default()));
    tracing::subscriber::with_default(Arc::clone(&log), || {
        (0..calls).for_each(|_| assert_eq!(rule.run(&["a"]).unwrap(), ["a"]));
    });
    let messages = log.0.lock().clone();
    (messages, rule.account.denied_calls())
}

#[test]
fn a_sleep_returns_at_once() {
    let (messages, denied) = log_of("filter/sleeps", 1);
    assert_says(&messages[0], "asked to sleep");
    assert_eq!(denied, 1);
}

#[test]
fn there_is_no_environment_folder_or_socket() {
    let (messages, denied) = log_of("filter/looks-outside", 1);
    assert_says(&messages[0], "asked for a socket");
    assert_eq!(denied, 1);
}

#[test]
fn a_flood_of_output_becomes_a_few_short_lines() {
    let (messages, _) = log_of("filter/floods-stderr", 12);
    assert_eq!(messages.len(), 10);
    assert!(
        messages
            .iter()
            .all(|text| text.len() < 8192 && !text.contains(char::is_control))
    );
}
