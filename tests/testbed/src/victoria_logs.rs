//! A real VictoriaLogs, which takes Loki's pushes, OTLP and lines of JSON.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::http::exchange;
use crate::objects::json_lines;
use crate::server::{Process, free_port};
use crate::tools::Tool;

/// It is killed on drop.
pub struct VictoriaLogs {
    process: Option<Process>,
    port: u16,
    folder: TempDir,
}

impl VictoriaLogs {
    pub fn start() -> Result<Self> {
        let mut server = Self {
            process: None,
            port: free_port()?,
            folder: tempfile::tempdir()?,
        };
        server.restart()?;
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Lets it end in order, since it acknowledges lines before it has written them to disk.
    pub fn stop(&mut self) {
        if let Some(process) = self.process.take() {
            process.terminate();
        }
    }

    pub fn restart(&mut self) -> Result<()> {
        let mut command = Command::new(Tool::VictoriaLogs.path());
        command.current_dir(self.folder.path());
        command.arg(format!("-httpListenAddr=127.0.0.1:{}", self.port));
        let log = self.folder.path().join("log");
        self.process = Some(Process::start(&command, self.port, &log)?);
        Ok(())
    }

    /// The rows that a query finds. It holds no character that a URL must escape.
    pub fn query(&self, query: &str) -> Result<Vec<Value>> {
        self.get("/internal/force_flush")?;
        let rows = self.get(&format!("/select/logsql/query?query={query}"))?;
        Ok(json_lines(rows.as_bytes()))
    }

    fn get(&self, path: &str) -> Result<String> {
        let request = format!("POST {path} HTTP/1.0\r\nContent-Length: 0\r\n\r\n");
        let (status, body) = exchange((Ipv4Addr::LOCALHOST, self.port), &request)?;
        ensure!(status == 200, "{status} {body}");
        Ok(body)
    }
}
