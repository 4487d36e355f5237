//! The agent's state folder, seen from outside.

use std::fs;
use std::mem::MaybeUninit;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::node::Node;
use crate::program::{Agent, PATIENCE};

/// After this long without a change, no further one is waited for.
const QUIET: Duration = Duration::from_millis(500);

/// The version that the checkpoint names.
pub fn format(node: &Node) -> Result<u32> {
    let checkpoint = fs::read(node.path("state/checkpoint")).context("no checkpoint")?;
    let text = String::from_utf8_lossy(&checkpoint);
    let version = || text.strip_prefix("pincer-state ")?.split(' ').next();
    Ok(version().context("not a checkpoint")?.parse()?)
}

/// Copies what `from` holds into `to`.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    let mut command = Command::new("cp");
    let status = command.arg("-R").arg(from.join(".")).arg(to).status()?;
    ensure!(status.success(), "cannot copy {}", from.display());
    Ok(())
}

/// Starts the agent, and kills it just after it has made so many changes to the state folder and
/// its spool. A delay would seldom hit steps that take a millisecond, at an unknown time.
pub fn kill_after_changes(binary: &Path, node: &Node, changes: u32) -> Result<()> {
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?;
    let kinds = WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::MOVED_TO | WatchFlags::DELETE;
    for folder in ["state", "state/spool"].map(|folder| node.path(folder)) {
        if folder.exists() {
            inotify::add_watch(&watcher, folder, kinds)?;
        }
    }
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&watcher, &mut buffer);

    let agent = Agent::spawn(binary, node, &[""; 0]);
    let (mut seen, mut deadline) = (0, Instant::now() + PATIENCE);
    // An agent that listens has opened its state, and may have nothing to change.
    let mut listens = false;
    while seen < changes && Instant::now() < deadline {
        if events.next().is_ok() {
            (seen, deadline) = (seen + 1, Instant::now() + QUIET);
            continue;
        }
        if seen == 0 && !listens && agent.address().is_some() {
            (listens, deadline) = (true, Instant::now() + QUIET);
        }
        thread::sleep(Duration::from_micros(50));
    }
    let is_alive = agent.peak_bytes().is_some();
    ensure!(is_alive, "the agent ended by itself:\n{}", agent.log());
    Ok(())
}
