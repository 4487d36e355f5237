//! A real S3 server on loopback.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::server::{Process, free_port};
use crate::tools::Tool;

pub const ACCESS_KEY: &str = "pincer-test-access";
pub const SECRET_KEY: &str = "pincer-test-secret";
pub const BUCKET: &str = "logs";
/// The region that requests are signed for when a rule names none.
pub const REGION: &str = "US";

/// versitygw with one empty bucket. It checks signatures, and its objects are plain files.
pub struct S3Server {
    /// Before the folder, so that it is dropped first.
    process: Option<Process>,
    folder: TempDir,
    port: u16,
    has_tls: bool,
}

impl S3Server {
    /// # Panics
    /// If the server is not installed or does not start.
    pub fn start() -> Self {
        Self::try_start(None)
            .unwrap_or_else(|error| panic!("cannot start the S3 server: {error:#}"))
    }

    /// As [`start`](Self::start), with a certificate and its key in PEM.
    pub fn start_with_tls(certificate: &str, key: &str) -> Self {
        Self::try_start(Some(format!("{certificate}{key}")))
            .unwrap_or_else(|error| panic!("cannot start the S3 server: {error:#}"))
    }

    fn try_start(identity: Option<String>) -> Result<Self> {
        let mut server = Self {
            folder: tempfile::tempdir()?,
            port: free_port()?,
            process: None,
            has_tls: identity.is_some(),
        };
        if let Some(identity) = identity {
            fs::write(server.folder.path().join("identity.pem"), identity)?;
        }
        fs::create_dir_all(server.bucket_dir())?;
        server.launch()?;
        Ok(server)
    }

    /// `http://127.0.0.1:PORT`, or the same with `https`.
    pub fn endpoint(&self) -> String {
        let scheme = if self.has_tls { "https" } else { "http" };
        format!("{scheme}://{}:{}", Ipv4Addr::LOCALHOST, self.port)
    }

    /// Each object is the file at its key below this folder. The server's own work in progress is
    /// in `.sgwtmp`.
    pub fn bucket_dir(&self) -> PathBuf {
        self.folder.path().join("buckets").join(BUCKET)
    }

    /// Kills the server without warning. Its objects stay.
    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Starts the server again on the same port, after stopping it if it runs.
    ///
    /// # Panics
    /// If it does not start.
    pub fn restart(&mut self) {
        self.stop();
        self.launch()
            .unwrap_or_else(|error| panic!("cannot restart the S3 server: {error:#}"));
    }

    fn launch(&mut self) -> Result<()> {
        let mut command = Command::new(Tool::Versitygw.path());
        command.args([
            "--access", ACCESS_KEY, "--secret", SECRET_KEY, "--region", REGION, "--quiet",
        ]);
        if self.has_tls {
            let identity = self.folder.path().join("identity.pem");
            command
                .arg("--cert")
                .arg(&identity)
                .arg("--key")
                .arg(&identity);
        }
        command
            .args([
                "--port",
                &format!("{}:{}", Ipv4Addr::LOCALHOST, self.port),
                "posix",
            ])
            .arg(self.folder.path().join("buckets"));
        self.process = Some(Process::start(
            &command,
            self.port,
            &self.folder.path().join("server.log"),
        )?);
        Ok(())
    }
}
