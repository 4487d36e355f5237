//! A real OpenTelemetry collector, which takes both OTLP protocols and writes a file.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::objects::json_lines;
use crate::server::{Process, free_port};
use crate::tools::Tool;

/// It is killed on drop.
pub struct Collector {
    process: Option<Process>,
    pub http_port: u16,
    pub grpc_port: u16,
    folder: TempDir,
}

impl Collector {
    pub fn start() -> Result<Self> {
        let mut collector = Self {
            process: None,
            http_port: free_port()?,
            grpc_port: free_port()?,
            folder: tempfile::tempdir()?,
        };
        collector.restart()?;
        Ok(collector)
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) -> Result<()> {
        let file = |name| self.folder.path().join(name);
        let endpoint = |port| json!({ "endpoint": format!("127.0.0.1:{port}") });
        let protocols =
            json!({ "http": endpoint(self.http_port), "grpc": endpoint(self.grpc_port) });
        let config = json!({
            "receivers": { "otlp": { "protocols": protocols } },
            "exporters": { "file": { "path": file("out"), "append": true, "flush_interval": "50ms" } },
            "service": {
                "telemetry": { "metrics": { "level": "none" } },
                "pipelines": { "logs": { "receivers": ["otlp"], "exporters": ["file"] } },
            },
        });
        fs::write(file("config.yaml"), config.to_string())?;
        let mut command = Command::new(Tool::Collector.path());
        command.arg("--config").arg(file("config.yaml"));
        self.process = Some(Process::start(&command, self.http_port, &file("log"))?);
        Ok(())
    }

    /// Each record's attributes and its resource's, with its `body` and its `time` in nanoseconds.
    pub fn records(&self) -> Vec<BTreeMap<String, String>> {
        let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let pairs = |owner: &Value| {
            let pair = |pair: Value| (text(&pair["key"]), text(&pair["value"]["stringValue"]));
            items(&owner["attributes"]).into_iter().map(pair)
        };
        let written = fs::read(self.folder.path().join("out")).unwrap_or_default();
        let mut records = Vec::new();
        for request in json_lines(&written) {
            for logs in items(&request["resourceLogs"]) {
                let scopes = items(&logs["scopeLogs"]);
                for record in scopes.iter().flat_map(|scope| items(&scope["logRecords"])) {
                    let own = [
                        ("body".to_owned(), text(&record["body"]["stringValue"])),
                        ("time".to_owned(), text(&record["timeUnixNano"])),
                    ];
                    let attributes = pairs(&logs["resource"]).chain(pairs(&record));
                    records.push(attributes.chain(own).collect());
                }
            }
        }
        records
    }
}
