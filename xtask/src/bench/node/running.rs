//! An agent under measurement. No wait for it is endless.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pincer_testbed::metrics::Metrics;
use pincer_testbed::node::Node;
use pincer_testbed::program::{Agent, http_get};
use serde_json::Value;

use crate::bench::measure::{cpu_seconds, memory_mib, proc_field};

pub const PATIENCE: Duration = Duration::from_secs(60);
const ENDED: &str = "the agent has ended";

/// Asks until `look` succeeds, or gives its last error.
pub fn wait_for<T>(mut look: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        match look() {
            Err(_) if started.elapsed() < PATIENCE => thread::sleep(Duration::from_millis(200)),
            outcome => return outcome.with_context(|| format!("timed out after {PATIENCE:?}")),
        }
    }
}

/// Waits until `count` gives exactly `expected`.
pub fn expect(what: &str, expected: u64, count: impl Fn() -> Result<u64>) -> Result<()> {
    let check = |is_right: fn(&u64, &u64) -> bool| {
        let count = count()?;
        ensure!(
            is_right(&count, &expected),
            "{count} {what}, where {expected} are right"
        );
        Ok(())
    };
    wait_for(|| check(u64::ge))?;
    check(u64::eq)
}

pub struct Running {
    pub agent: Agent,
    /// Kept, as the agent's log may grow long.
    address: String,
}

/// What the agent used in a while, for each second.
pub struct Rates {
    pub cores: f64,
    pub written_bytes: f64,
    pub seconds: f64,
}

impl Running {
    /// Waits until it is ready, and has accepted so many rules.
    pub fn start(binary: &Path, node: &Node, rules: usize) -> Result<Self> {
        let agent = Agent::spawn(binary, node, &["--grace=60s"]);
        let address = wait_for(|| agent.address().with_context(|| agent.log()))?;
        let running = Self { agent, address };
        wait_for(|| running.get("/readyz"))?;
        expect("valid rules", rules as u64, || {
            let rules = running.rules("/status")?;
            let is_valid = |rule: &&Value| rule["state"] != "invalid";
            Ok(rules.iter().filter(is_valid).count() as u64)
        })?;
        Ok(running)
    }

    pub fn get(&self, path: &str) -> Result<String> {
        let (status, body) =
            http_get(&self.address, path).with_context(|| format!("{path} gave no answer"))?;
        ensure!(status == 200, "{path} answered {status}: {}", body.trim());
        Ok(body)
    }

    pub fn metrics(&self) -> Result<Metrics> {
        self.get("/metrics").map(Metrics)
    }

    fn rules(&self, path: &str) -> Result<Vec<Value>> {
        let mut status: Value = serde_json::from_str(&self.get(path)?)?;
        Ok(serde_json::from_value(status["rules"].take())?)
    }

    /// From `/status`, which is much cheaper to make than `/metrics`.
    pub fn rules_of(&self, tenant: &str) -> Result<Vec<Value>> {
        self.rules(&format!("/status?namespace={tenant}"))
    }

    /// The sum of one field over a tenant's rules.
    pub fn total(&self, tenant: &str, field: &str) -> Result<f64> {
        let rules = self.rules_of(tenant)?;
        let value = |rule: &Value| rule[field].as_f64().with_context(|| format!("no {field}"));
        rules.iter().map(value).sum()
    }

    pub fn expect_total(&self, tenant: &str, field: &str, expected: u64) -> Result<()> {
        expect(&format!("{field} of {tenant}"), expected, || {
            Ok(self.total(tenant, field)? as u64)
        })
    }

    pub fn threads(&self) -> Result<f64> {
        proc_field(self.agent.pid(), "status", "Threads").context(ENDED)
    }

    pub fn mib(&self, field: &str) -> Result<f64> {
        memory_mib(self.agent.pid(), field).context(ENDED)
    }

    pub fn during(&self, work: impl FnOnce()) -> Result<Rates> {
        let pid = self.agent.pid();
        let written = || proc_field(pid, "io", "write_bytes").context(ENDED);
        let (started, cpu, bytes) = (Instant::now(), cpu_seconds(pid)?, written()?);
        work();
        let seconds = started.elapsed().as_secs_f64();
        Ok(Rates {
            cores: (cpu_seconds(pid)? - cpu) / seconds,
            written_bytes: (written()? - bytes) / seconds,
            seconds,
        })
    }
}
