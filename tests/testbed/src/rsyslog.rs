//! A real rsyslog on loopback, which writes each message's parts as a line of JSON.

use std::fs;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;

use crate::server::{Process, free_port};
use crate::tools::Tool;

/// Its methods panic when the server cannot be started.
pub struct Rsyslog {
    /// First, so that it ends before its folder goes.
    process: Option<Process>,
    folder: TempDir,
    /// For both TCP and UDP.
    port: u16,
    tls_port: u16,
    /// Wants a certificate that the server's own has signed.
    mutual_port: u16,
}

impl Rsyslog {
    /// The certificate and its key are in PEM.
    pub fn start(certificate: &str, key: &str) -> Self {
        let mut server = Self::configure(certificate, key).expect("rsyslog's configuration");
        server.restart();
        server
    }

    fn configure(certificate: &str, key: &str) -> Result<Self> {
        let (folder, port) = (TempDir::with_prefix("rsyslog-")?, free_port()?);
        let mut ports = vec![port];
        while ports.len() < 3 {
            let port = free_port()?;
            ports.extend((!ports.contains(&port)).then_some(port));
        }
        let (tls_port, mutual_port) = (ports[1], ports[2]);
        let root = folder.path().display();
        let configuration = format!(
            r#"global(workDirectory="{root}" parser.escapeControlCharactersOnReceive="off"
  defaultNetstreamDriverCAFile="{root}/certificate.pem"
  defaultNetstreamDriverCertFile="{root}/certificate.pem"
  defaultNetstreamDriverKeyFile="{root}/key.pem")
module(load="imudp")
module(load="imtcp")
module(load="mmpstrucdata")
template(name="parts" type="list" option.jsonf="on") {{
  property(outname="input" name="inputname" format="jsonf")
  property(outname="priority" name="pri-text" format="jsonf")
  property(outname="time" name="timereported" dateFormat="rfc3339" format="jsonf")
  property(outname="host" name="hostname" format="jsonf")
  property(outname="app" name="app-name" format="jsonf")
  property(outname="process" name="procid" format="jsonf")
  property(outname="data" name="$!rfc5424-sd" format="jsonf")
  property(outname="text" name="msg" format="jsonf")
}}
ruleset(name="keep") {{
  action(type="mmpstrucdata" sd_name.lowercase="off")
  action(type="omfile" file="{root}/messages" template="parts")
}}
action(type="omfile" file="{root}/own-messages")
input(type="imudp" name="udp" address="127.0.0.1" port="{port}" ruleset="keep")
input(type="imtcp" name="tcp" address="127.0.0.1" port="{port}" ruleset="keep")
input(type="imtcp" name="tls" address="127.0.0.1" port="{tls_port}" ruleset="keep"
  streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="anon")
input(type="imtcp" name="mutual" address="127.0.0.1" port="{mutual_port}" ruleset="keep"
  streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/certvalid")
"#
        );
        fs::write(folder.path().join("rsyslog.conf"), configuration)?;
        fs::write(folder.path().join("certificate.pem"), certificate)?;
        fs::write(folder.path().join("key.pem"), key)?;
        Ok(Self {
            process: None,
            folder,
            port,
            tls_port,
            mutual_port,
        })
    }

    /// Kills it without warning.
    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Starts it on the same ports. It adds to the messages that it has kept.
    pub fn restart(&mut self) {
        self.stop();
        let mut command = Command::new(Tool::Rsyslog.path());
        command
            .args(["-n", "-iNONE", "-f"])
            .arg(self.folder.path().join("rsyslog.conf"));
        // The system's own copy knows where its modules are.
        let libraries = fs::read_dir(Tool::Rsyslog.folder().join("root/usr/lib"));
        let folders = libraries.into_iter().flatten().flatten();
        let mut candidates = folders.map(|folder| folder.path().join("rsyslog"));
        if let Some(modules) = candidates.find(|modules| modules.join("imtcp.so").exists()) {
            command.arg("-M").arg(modules);
        }
        let log = self.folder.path().join("log");
        self.process =
            Some(Process::start(&command, self.mutual_port, &log).expect("a started rsyslog"));
    }

    /// `127.0.0.1:PORT` for `udp`, `tcp`, `tls` or `mutual`.
    pub fn address(&self, protocol: &str) -> String {
        let port = match protocol {
            "tls" => self.tls_port,
            "mutual" => self.mutual_port,
            _ => self.port,
        };
        format!("127.0.0.1:{port}")
    }

    /// Each has `input`, `priority`, `time`, `host`, `app`, `process`, `data` and `text`.
    pub fn messages(&self) -> Vec<Value> {
        let bytes = fs::read(self.folder.path().join("messages")).unwrap_or_default();
        let parse = |line: &str| {
            let mut message: Value = serde_json::from_str(line).ok()?;
            message["data"] = serde_json::from_str(message["data"].as_str()?).unwrap_or_default();
            Some(message)
        };
        String::from_utf8_lossy(&bytes)
            .lines()
            .filter_map(parse)
            .collect()
    }
}
