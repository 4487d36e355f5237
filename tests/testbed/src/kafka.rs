//! A real Apache Kafka broker on loopback, with a listener for each way in.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::program::eventually;
use crate::server::{Process, free_port};
use crate::tools::Tool;

/// For `PLAIN` and both SCRAMs. `OAUTHBEARER` takes any unsigned JWT.
pub const USER: &str = "pincer";
pub const PASSWORD: &str = "open-sesame";

#[derive(Clone, Copy)]
pub enum Listener {
    Plain,
    Tls,
    Sasl,
    SaslTls,
    /// Wants the broker's own certificate from its clients.
    MutualTls,
    /// Without security. It tells clients that the broker is at 127.0.0.2, on the same port.
    Misleading,
    Controller,
}

const LISTENERS: [(&str, &str); 7] = [
    ("PLAIN", "PLAINTEXT"),
    ("TLS", "SSL"),
    ("SASL", "SASL_PLAINTEXT"),
    ("SASLTLS", "SASL_SSL"),
    ("MUTUAL", "SSL"),
    ("MISLEADING", "PLAINTEXT"),
    ("CONTROLLER", "PLAINTEXT"),
];

/// Its methods panic when the broker cannot be started.
pub struct Kafka {
    /// First, so that it ends before its folder goes.
    process: Option<Process>,
    folder: TempDir,
    /// By listener.
    ports: Vec<u16>,
}

impl Kafka {
    /// `identity` is a private key and its certificate, in PEM.
    pub fn start(identity: &str) -> Self {
        let mut kafka = Self::format(identity).expect("Kafka's storage");
        kafka.restart();
        kafka
    }

    fn format(identity: &str) -> Result<Self> {
        let mut ports = Vec::new();
        while ports.len() < LISTENERS.len() {
            let port = free_port()?;
            ports.extend((!ports.contains(&port)).then_some(port));
        }
        let kafka = Self {
            process: None,
            folder: TempDir::with_prefix("kafka-")?,
            ports,
        };
        fs::write(kafka.folder.path().join("identity.pem"), identity)?;
        fs::write(
            kafka.folder.path().join("server.properties"),
            kafka.properties(),
        )?;
        let mut format = kafka.java("kafka.tools.StorageTool");
        format.args([
            "format",
            "-t",
            "cGluY2VyLXRlc3RiZWQtMQ",
            "-c",
            "server.properties",
        ]);
        for bits in [256, 512] {
            format.arg(format!(
                "--add-scram=SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]"
            ));
        }
        let output = format.output()?;
        ensure!(output.status.success(), "{output:?}");
        Ok(kafka)
    }

    fn properties(&self) -> String {
        let list = |entry: &dyn Fn(&str, &str, u16) -> Option<String>| {
            let entries = LISTENERS.iter().zip(&self.ports);
            let entries =
                entries.filter_map(|((name, protocol), &port)| entry(name, protocol, port));
            entries.collect::<Vec<_>>().join(",")
        };
        let listeners = list(&|name, _, port| Some(format!("{name}://127.0.0.1:{port}")));
        let protocols = list(&|name, protocol, _| Some(format!("{name}:{protocol}")));
        let advertised = list(&|name, _, port| match name {
            "CONTROLLER" => None,
            "MISLEADING" => Some(format!("{name}://127.0.0.2:{port}")),
            _ => Some(format!("{name}://127.0.0.1:{port}")),
        });
        let controller = self.address(Listener::Controller);
        let mut text = format!(
            "process.roles=broker,controller
node.id=1
controller.quorum.voters=1@{controller}
controller.listener.names=CONTROLLER
inter.broker.listener.name=PLAIN
listeners={listeners}
advertised.listeners={advertised}
listener.security.protocol.map={protocols}
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER
ssl.keystore.type=PEM
ssl.keystore.location=identity.pem
ssl.truststore.type=PEM
ssl.truststore.location=identity.pem
listener.name.mutual.ssl.client.auth=required
auto.create.topics.enable=false
offsets.topic.replication.factor=1
num.network.threads=1
num.io.threads=2
log.cleaner.dedupe.buffer.size=2097152
log.dirs=data
"
        );
        let plain_users = format!("user_{USER}=\"{PASSWORD}\"");
        for listener in ["sasl", "sasltls"] {
            for (mechanism, module, options) in [
                ("plain", "plain.Plain", plain_users.as_str()),
                ("scram-sha-256", "scram.Scram", ""),
                ("scram-sha-512", "scram.Scram", ""),
                ("oauthbearer", "oauthbearer.OAuthBearer", ""),
            ] {
                text += &format!(
                    "listener.name.{listener}.{mechanism}.sasl.jaas.config=\
                     org.apache.kafka.common.security.{module}LoginModule required {options};\n"
                );
            }
        }
        text
    }

    fn java(&self, class: &str) -> Command {
        let mut java = Command::new(Tool::Kafka.path());
        java.args([
            "-Xmx384m",
            "-XX:TieredStopAtLevel=1",
            "-XX:+UseSerialGC",
            "-Djava.io.tmpdir=.",
            class,
        ])
        .current_dir(self.folder.path());
        java
    }

    /// Kills it without warning.
    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Starts it on the same ports and data, and waits until it serves.
    pub fn restart(&mut self) {
        self.stop();
        let mut java = self.java("kafka.Kafka");
        java.arg("server.properties");
        let log = self.folder.path().join("log");
        let port = self.ports[Listener::Plain as usize];
        self.process = Some(Process::start(&java, port, &log).expect("a started Kafka"));
        let text = || fs::read_to_string(&log).unwrap_or_default();
        let has_started = eventually(|| text().contains("Kafka Server started").then_some(()));
        assert!(has_started.is_some(), "{}", text());
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self, listener: Listener) -> String {
        format!("127.0.0.1:{}", self.ports[listener as usize])
    }

    /// The file that holds a partition's first record batches, as they were sent.
    pub fn first_segment(&self, topic: &str, partition: i32) -> PathBuf {
        let name = format!("data/{topic}-{partition}/{:020}.log", 0);
        self.folder.path().join(name)
    }
}
