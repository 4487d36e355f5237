//! A server process on loopback that never outlives its test.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::program::eventually;

/// Becomes the program in its arguments, and leaves a watcher that kills it if standard input ends
/// without a line. That happens however the test process dies.
const DIE_WITH_PARENT: &str = r#"exec 3<&0; (read -r _ <&3 || kill -9 $$) & exec "$@" 3<&-"#;

/// Killed without warning on drop.
pub struct Process(Child);

impl Process {
    /// Runs `command`'s program with its arguments, variables and folder, and waits until it
    /// accepts connections on `port`. Its output goes to `log`.
    pub fn start(command: &Command, port: u16, log: &Path) -> Result<Self> {
        let output = File::create(log)?;
        let mut shell = Command::new("sh");
        shell
            .args(["-c", DIE_WITH_PARENT, "sh"])
            .arg(command.get_program())
            .args(command.get_args());
        shell.envs(
            command
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        if let Some(folder) = command.get_current_dir() {
            shell.current_dir(folder);
        }
        let mut process = Self(
            shell
                .stdin(Stdio::piped())
                .stdout(output.try_clone()?)
                .stderr(output)
                .spawn()?,
        );
        let listens = eventually(|| match TcpStream::connect((Ipv4Addr::LOCALHOST, port)) {
            Ok(_) => Some(true),
            Err(_) => process.0.try_wait().ok()?.map(|_| false),
        });
        ensure!(
            listens == Some(true),
            "it never listened. Its log:\n{}",
            fs::read_to_string(log)?
        );
        Ok(process)
    }

    /// Asks it to end, and waits until it has.
    pub fn terminate(mut self) {
        // An error means that it has ended already.
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        eventually(|| self.0.try_wait().ok()?);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Errors here mean that it has ended already.
        if let Some(mut watcher) = self.0.stdin.take() {
            let _ = watcher.write_all(b"\n");
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A port below the range that the kernel hands out, so that no connection takes it while its
/// server is stopped.
pub fn free_port() -> Result<u16> {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(20_000..32_000)).take(100);
    ports
        .find(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok())
        .context("no free port")
}
