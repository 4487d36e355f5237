//! moto on loopback, as a CloudWatch Logs server.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http::ask;
use crate::server::{Process, free_port};
use crate::tools::Tool;

pub const REGION: &str = "eu-west-1";

/// It takes any keys. Its methods panic when it is not installed, does not start or refuses a request.
pub struct Moto {
    process: Option<Process>,
    folder: TempDir,
    port: u16,
}

impl Moto {
    pub fn start() -> Self {
        let mut server = Self {
            process: None,
            folder: tempfile::tempdir().expect("a temporary folder"),
            port: free_port().expect("a port"),
        };
        server.restart();
        server
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Kills the server without warning. It forgets everything.
    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.stop();
        let mut moto = Command::new(Tool::Moto.path());
        moto.args(["-H", "127.0.0.1", "-p", &self.port.to_string()])
            .env("AWS_EC2_METADATA_DISABLED", "true");
        let process = Process::start(&moto, self.port, &self.folder.path().join("server.log"));
        self.process = Some(process.unwrap_or_else(|error| panic!("cannot start moto: {error:#}")));
    }

    /// One call to CloudWatch Logs in [`REGION`].
    pub fn ask(&self, action: &str, query: &Value) -> Value {
        // moto finds the service and the region in the signature's scope.
        let headers = format!(
            "Authorization: AWS4-HMAC-SHA256 Credential=any/20250106/{REGION}/logs/aws4_request, SignedHeaders=host, Signature=0\r\n\
             Content-Type: application/x-amz-json-1.1\r\n\
             X-Amz-Target: Logs_20140328.{action}\r\n"
        );
        ask(self.port, "POST", "/", &headers, query).unwrap_or_else(|error| panic!("{error:#}"))
    }

    /// Up to 10,000 messages of a stream in [`REGION`].
    pub fn messages(&self, group: &str, stream: &str) -> Vec<String> {
        let query =
            json!({ "logGroupName": group, "logStreamName": stream, "startFromHead": true });
        let found = self.ask("GetLogEvents", &query);
        let events = found["events"].as_array().into_iter().flatten();
        events
            .filter_map(|event| Some(event["message"].as_str()?.to_owned()))
            .collect()
    }
}
