//! What a process costs: its own CPU time and that of the children that it has waited for.

use std::process::{Child, Command};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    pub cpu_seconds: f64,
    pub peak_mib: f64,
    /// The lines that the program says it kept.
    pub count: u64,
}

/// Killed on drop.
pub struct Watched {
    child: Child,
    peak_mib: f64,
}

impl Watched {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command
            .spawn()
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        Ok(Self {
            child,
            peak_mib: 0.0,
        })
    }

    /// Leaves an ended process unreaped, so that its times can still be read.
    pub fn has_ended(&mut self) -> Result<bool> {
        self.peak_mib = self
            .peak_mib
            .max(memory_mib(self.child.id(), "VmHWM").unwrap_or(0.0));
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?.is_some())
    }

    pub fn cost(&self, count: u64) -> Result<Cost> {
        Ok(Cost {
            cpu_seconds: cpu_seconds(self.child.id())?,
            peak_mib: self.peak_mib,
            count,
        })
    }

    /// Waits for a program that ends by itself. The count is left at 0.
    pub fn finish(mut self, good_codes: &[i32]) -> Result<Cost> {
        while !self.has_ended()? {
            thread::sleep(Duration::from_millis(2));
        }
        let cost = self.cost(0)?;
        let status = self.child.wait()?;
        ensure!(
            status.code().is_some_and(|code| good_codes.contains(&code)),
            "it ended with {status}"
        );
        Ok(cost)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Errors mean that it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat
        .rsplit_once(')')
        .context("an unexpected /proc/PID/stat")?
        .1
        .split_whitespace();
    let children_ticks: u64 = fields
        .skip(13)
        .take(2)
        .filter_map(|ticks| ticks.parse::<u64>().ok())
        .sum();
    Ok(own_cpu_seconds(pid)?
        + children_ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
}

/// The process's clock is exact, where /proc counts in hundredths of a second.
#[expect(unsafe_code, reason = "rustix has no clock of another process")]
fn own_cpu_seconds(pid: u32) -> Result<f64> {
    let (mut clock, mut time) = (
        0,
        libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        },
    );
    // SAFETY: each call only writes through its last argument, which points to a local variable.
    let is_read = unsafe {
        libc::clock_getcpuclockid(pid as i32, &raw mut clock) == 0
            && libc::clock_gettime(clock, &raw mut time) == 0
    };
    ensure!(is_read, "cannot read the CPU time of process {pid}");
    Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

/// `field` is `VmRSS` for now, or `VmHWM` for the most so far.
pub fn memory_mib(pid: u32, field: &str) -> Option<f64> {
    Some(proc_field(pid, "status", field)? / 1024.0)
}

/// The number after `field` in a file such as `/proc/PID/status`.
pub fn proc_field(pid: u32, file: &str, field: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(field))?;
    value.split_whitespace().nth(1)?.parse().ok()
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}
