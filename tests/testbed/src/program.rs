//! Runs the `pincer` binary on a simulated node.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::metrics::Metrics;
use crate::node::Node;
use crate::tools::cache_dir;

/// Only a failing test waits this long, so it can allow for a very busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Asks until `look` answers, for a long while.
pub fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match look() {
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(40)),
            found => return found,
        }
    }
}

/// The status and the body.
pub fn http_get(address: &str, path: &str) -> Option<(u16, String)> {
    crate::http::exchange(address, &format!("GET {path} HTTP/1.0\r\n\r\n")).ok()
}

/// The binary, with no setting from the caller's environment and a code cache that all tests share.
pub fn command(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["PINCER_", "AWS_"]
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
    }) {
        command.env_remove(name);
    }
    command
        .env("PINCER_CACHE_DIR", cache_dir().join("code"))
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .env("TZ", "UTC")
        .stdin(Stdio::null());
    command
}

/// A `pincer run` process. It is killed on drop.
pub struct Agent {
    child: Child,
    log: PathBuf,
    metrics_file: PathBuf,
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub log: String,
    pub metrics: Metrics,
}

impl Ended {
    /// # Panics
    /// Unless the agent exited with 0.
    #[track_caller]
    pub fn ok(self) -> Metrics {
        assert_eq!(self.code, Some(0), "{}", self.log);
        self.metrics
    }
}

impl Agent {
    /// Starts it on the node's folders, with the node's `sinks` and its `pods.json` if `flags` name
    /// no other source of rules.
    pub fn spawn(binary: &Path, node: &Node, flags: &[impl AsRef<OsStr>]) -> Self {
        let run = fastrand::u64(..);
        let (log, metrics_file) = (
            node.path(&format!("agent-{run}.log")),
            node.path(&format!("agent-{run}.prom")),
        );
        let mut command = command(binary);
        command.arg("run").current_dir(node.path("")).args([
            "--pod-logs=pods",
            "--kubelet-pods=kubelet",
            "--state-dir=state",
        ]);
        let has = |name: &str| {
            flags
                .iter()
                .any(|flag| flag.as_ref().to_string_lossy().starts_with(name))
        };
        if !["--sinks", "--kube", "--sync-url"].into_iter().any(has) {
            command.arg("--sinks=sinks").args(
                node.path("pods.json")
                    .exists()
                    .then_some("--pods=pods.json"),
            );
        }
        command
            .args((!has("--once")).then_some("--listen=127.0.0.1:0"))
            .arg("--metrics-file")
            .arg(&metrics_file)
            .args(flags);
        let child = File::create(&log)
            .and_then(|log| command.stderr(log).spawn())
            .expect("a started agent");
        Self {
            child,
            log,
            metrics_file,
        }
    }

    /// Like [`Self::spawn`], and waits until it is ready.
    pub fn start(binary: &Path, node: &Node, flags: &[impl AsRef<OsStr>]) -> Self {
        let mut agent = Self::spawn(binary, node, flags);
        agent.wait_for("readiness", |agent| {
            agent
                .get("/readyz")
                .is_some_and(|(status, _)| status == 200)
        });
        agent
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// `127.0.0.1:PORT`, once it listens.
    pub fn address(&self) -> Option<String> {
        Some(
            self.log()
                .split_once("metrics at http://")?
                .1
                .split_once('/')?
                .0
                .to_owned(),
        )
    }

    pub fn get(&self, path: &str) -> Option<(u16, String)> {
        http_get(&self.address()?, path)
    }

    pub fn metrics(&self) -> Metrics {
        Metrics(
            self.get("/metrics")
                .map(|(_, body)| body)
                .unwrap_or_default(),
        )
    }

    /// # Panics
    /// If the agent ends first, or it takes too long. The message holds its log.
    #[track_caller]
    pub fn wait_for(&mut self, what: &str, mut is_so: impl FnMut(&Self) -> bool) {
        let is_met = eventually(|| {
            if is_so(self) {
                Some(true)
            } else {
                self.child.try_wait().ok()?.map(|_| false)
            }
        });
        assert!(
            is_met == Some(true),
            "waited in vain for {what}\n{}\n{}",
            self.log(),
            self.metrics().0
        );
    }

    #[track_caller]
    pub fn wait_for_metrics(&mut self, what: &str, mut is_so: impl FnMut(&Metrics) -> bool) {
        self.wait_for(what, |agent| is_so(&agent.metrics()));
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_for(text, |agent| agent.log().contains(text));
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn holds_open(&self, file: &Path) -> bool {
        let mut descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid()))
            .into_iter()
            .flatten()
            .flatten();
        descriptors.any(|descriptor| {
            descriptor.path().read_link().ok() == file.canonicalize().ok().or(Some(file.to_owned()))
        })
    }

    /// The most memory that it has had resident so far.
    pub fn peak_bytes(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        Some(
            status
                .split_once("VmHWM:")?
                .1
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()?
                << 10,
        )
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a signalled agent");
    }

    /// Sends SIGTERM, and waits.
    pub fn stop(self) -> Ended {
        self.signal(Signal::TERM);
        self.wait()
    }

    pub fn wait(mut self) -> Ended {
        let status = eventually(|| self.child.try_wait().ok()?)
            .unwrap_or_else(|| panic!("the agent did not end\n{}", self.log()));
        Ended {
            code: status.code(),
            log: self.log(),
            metrics: Metrics(fs::read_to_string(&self.metrics_file).unwrap_or_default()),
        }
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        // Errors mean that it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
