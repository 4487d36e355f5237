//! Tests that run real guests: the built-in ones and those of `tests/guests`.

mod budgets;
mod chains;
mod groups;
mod jobs;
mod loading;
mod misbehaving;
mod processing;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crate::*;

const CHILD_MARK: &str = "as-the-compiler";

/// Started again with the mark, this test is the compiler process of the others.
#[test]
fn the_compiler_refuses_what_is_no_request() {
    if std::env::args().any(|argument| argument == CHILD_MARK) {
        assert_eq!(compiler_main(), std::process::ExitCode::SUCCESS);
    } else {
        let (mut ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        std::io::Write::write_all(&mut ours, b"hello\n").unwrap();
        let error = compiler::serve(&theirs).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidData);
    }
}

fn config(limits: Limits) -> Config {
    let test = "tests::the_compiler_refuses_what_is_no_request";
    let compiler = CompilerCommand {
        program: std::env::current_exe().unwrap(),
        args: ["--exact", test, CHILD_MARK].map(Into::into).into(),
    };
    Config {
        limits,
        cache_dir: None,
        compiler,
    }
}

fn sandbox_with(limits: Limits) -> Sandbox {
    Sandbox::new(config(limits)).unwrap()
}

/// The default limits, without waiting for the CPU share.
fn unthrottled() -> Limits {
    Limits {
        tenant_cores: None,
        ..Limits::default()
    }
}

/// Shared, so that the built-in components compile once.
static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| sandbox_with(unthrottled()));

fn guests_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/guests")
}

fn guest_text(name: &str) -> String {
    let read =
        |name: &str| std::fs::read_to_string(guests_folder().join(format!("{name}.wat"))).unwrap();
    let (kind, _) = name.split_once('/').unwrap();
    read("frame")
        .replace(";; GUEST", &read(name))
        .replace(&format!(";;{kind} "), "")
}

fn guest(name: &str) -> Vec<u8> {
    wat::parse_str(guest_text(name)).unwrap()
}

/// Each name may be followed by a space and its configuration.
fn spec(sandbox: &Sandbox, names: &[&str]) -> ChainSpec {
    let module = |name: &&str| {
        let (name, config) = name.split_once(' ').unwrap_or((name, "{}"));
        (sandbox.load(&guest(name)).unwrap(), config.to_owned())
    };
    ChainSpec {
        modules: names.iter().map(module).collect(),
        ..ChainSpec::default()
    }
}

/// A rule with one source, as the agent would drive it.
struct Rule {
    account: Account,
    chain: Chain,
    suspects: Suspects,
}

impl Rule {
    fn new(sandbox: &Sandbox, spec: &ChainSpec) -> Self {
        let account = sandbox.account("tenant", "rule");
        let chain = sandbox.chain(&account, spec).unwrap();
        Self {
            account,
            chain,
            suspects: Suspects::default(),
        }
    }

    fn of(names: &[&str]) -> Self {
        Self::new(&SANDBOX, &spec(&SANDBOX, names))
    }

    fn run(&mut self, messages: &[&str]) -> Result<Vec<String>, Fault> {
        let batch = Batch::of(messages);
        let kept = self
            .chain
            .run(&Source::default(), batch.lines(), Duration::MAX)?;
        Ok(output(&kept, messages))
    }

    fn try_process(
        &mut self,
        messages: &[&str],
        cancel: &AtomicBool,
    ) -> Result<Processed, Interrupted> {
        let batch = Batch::of(messages);
        block_on(self.chain.process(
            &Source::default(),
            batch.lines(),
            &mut self.suspects,
            cancel,
        ))
    }

    fn process(&mut self, messages: &[&str]) -> Processed {
        self.try_process(messages, &AtomicBool::new(false)).unwrap()
    }
}

fn traps(account: &Account, kind: &str) -> u64 {
    account
        .traps()
        .into_iter()
        .find(|(name, _)| *name == kind)
        .unwrap()
        .1
}

/// What the agent would export.
fn output(kept: &Kept, messages: &[&str]) -> Vec<String> {
    let text = |(nth, &index): (usize, &u32)| match kept.message(nth) {
        Some(text) => String::from_utf8(text.into()).unwrap(),
        None => messages[index as usize].to_owned(),
    };
    kept.indexes.iter().enumerate().map(text).collect()
}

#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    ends: Vec<u32>,
    times: Vec<i64>,
    streams: Vec<u8>,
}

impl Batch {
    /// Line `n` has the time `100 + n`, and odd lines are of standard error.
    fn of(messages: &[&str]) -> Self {
        let mut batch = Self::default();
        for (index, message) in messages.iter().enumerate() {
            batch.text.extend(message.as_bytes());
            batch.ends.push(batch.text.len() as u32);
            batch.text.push(b'\n');
            batch.times.push(100 + index as i64);
            batch.streams.push(index as u8 % 2);
        }
        batch
    }

    fn lines(&self) -> Lines<'_> {
        Lines {
            text: &self.text,
            ends: &self.ends,
            times: &self.times,
            streams: &self.streams,
        }
    }
}

#[track_caller]
fn assert_says(error: impl std::fmt::Display, words: &str) {
    let message = error.to_string();
    assert!(message.contains(words), "`{words}` is not in: {message}");
}

#[track_caller]
pub(crate) fn eventually(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain");
        std::thread::sleep(Duration::from_millis(1));
    }
}

// The agent moves these between threads.
const _: fn() = || {
    fn is_send<T: Send>() {}
    fn is_shared<T: Send + Sync + Clone>() {}
    is_send::<(Chain, PathRenderer, Suspects, Processed)>();
    is_shared::<(Sandbox, Account, Module, Fault, ChainSpec, PathSpec)>();
};
