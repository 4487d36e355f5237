//! A real Kubernetes API server with RBAC, on loopback.
//!
//! No controllers run: a DaemonSet makes no pods, aggregated roles stay empty, and a pod goes only
//! when it is deleted with a grace period of 0.

use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::program::eventually;
use crate::server::{Process, free_port};
use crate::tools::Tool;

/// Where [`Cluster::install_chart`] puts the release `pincer`.
pub const NAMESPACE: &str = "pincer-system";

const ADMIN_TOKEN: &str = "pincer-test-admin";

pub fn chart() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy/chart")
}

/// Its methods panic with the tool's output when something fails. It is killed on drop.
pub struct Cluster {
    api_server: Mutex<Option<Process>>,
    _etcd: Process,
    etcd_port: u16,
    port: u16,
    folder: TempDir,
}

impl Cluster {
    /// One for the whole process, with the chart installed. Each test keeps to namespaces and node
    /// names of its own.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<&Cluster> = OnceLock::new();
        SHARED.get_or_init(|| {
            let cluster = Self::start().until_exit();
            cluster.install_chart(&[]);
            cluster
        })
    }

    /// Keeps it for the rest of the process. It is never dropped then, so a shell removes its folder
    /// when the process ends.
    pub fn until_exit(self) -> &'static Self {
        let sweeper = Command::new("sh")
            .args(["-c", r#"read -r _; sleep 1; rm -rf -- "$1""#, "sh"])
            .arg(self.folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        &Box::leak(Box::new((self, sweeper))).0
    }

    /// A folder that goes when the cluster does.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// One for the caller alone, with nothing installed.
    pub fn start() -> Self {
        let cluster = Self::prepare().expect("a started etcd");
        cluster.restart();
        cluster
    }

    fn prepare() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let file = |name| folder.path().join(name);
        let signing = rcgen::KeyPair::generate()?;
        let serving = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
        for (name, text) in [
            ("accounts.key", signing.serialize_pem()),
            ("accounts.pub", signing.public_key_pem()),
            ("server.key", serving.signing_key.serialize_pem()),
            ("server.crt", serving.cert.pem()),
            (
                "tokens.csv",
                format!("{ADMIN_TOKEN},admin,admin,system:masters\n"),
            ),
        ] {
            fs::write(file(name), text)?;
        }
        let etcd_port = free_port()?;
        let mut etcd = Command::new(Tool::Etcd.path());
        etcd.current_dir(folder.path()).args([
            "--data-dir=etcd",
            "--unsafe-no-fsync",
            &format!("--listen-client-urls=http://127.0.0.1:{etcd_port}"),
            &format!("--advertise-client-urls=http://127.0.0.1:{etcd_port}"),
            &format!("--listen-peer-urls=http://127.0.0.1:{}", free_port()?),
        ]);
        Ok(Self {
            api_server: Mutex::new(None),
            _etcd: Process::start(&etcd, etcd_port, &file("etcd.log"))?,
            etcd_port,
            port: free_port()?,
            folder,
        })
    }

    /// Kills the API server without warning. Its objects stay.
    pub fn stop(&self) {
        self.replace_api_server(None);
    }

    /// Starts the API server again with the same port, certificate and tokens.
    pub fn restart(&self) {
        self.stop();
        let mut command = Command::new(Tool::KubeApiserver.path());
        command.current_dir(self.folder.path()).args([
            &format!("--etcd-servers=http://127.0.0.1:{}", self.etcd_port),
            &format!("--secure-port={}", self.port),
            &format!("--service-account-issuer=https://127.0.0.1:{}", self.port),
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--tls-cert-file=server.crt",
            "--tls-private-key-file=server.key",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-key-file=accounts.pub",
            "--service-account-signing-key-file=accounts.key",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--disable-admission-plugins=ServiceAccount",
        ]);
        let log = self.folder.path().join("api-server.log");
        let process = Process::start(&command, self.port, &log).expect("a started API server");
        self.replace_api_server(Some(process));
        let is_ready = || {
            let answer = self.try_kubectl(&["get", "--raw=/readyz"], "");
            // Each look costs a process, which competes with the server that it waits for.
            answer
                .inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(500)))
                .ok()
        };
        assert!(
            eventually(is_ready).is_some(),
            "the API server never became ready\n{}",
            fs::read_to_string(log).unwrap_or_default()
        );
    }

    fn replace_api_server(&self, process: Option<Process>) {
        *(self.api_server.lock()).unwrap_or_else(PoisonError::into_inner) = process;
    }

    /// Installs or upgrades the chart, and waits until its kinds are served.
    pub fn install_chart(&self, helm_args: &[&str]) {
        let chart = chart();
        let install = [
            "upgrade",
            "--install",
            "pincer",
            &chart.to_string_lossy(),
            "--create-namespace",
            "--namespace",
            NAMESPACE,
        ];
        self.helm(&[&install, helm_args].concat());
        for kind in ["lobstersinks", "lobstermodules", "lobsterdestinations"] {
            let list = format!("--raw=/apis/lobster.io/v1/{kind}");
            eventually(|| self.try_kubectl(&["get", &list], "").ok()).expect("a served kind");
        }
    }

    pub fn admin_kubeconfig(&self) -> PathBuf {
        self.write_kubeconfig("admin", ADMIN_TOKEN)
    }

    pub fn agent_kubeconfig(&self) -> PathBuf {
        self.kubeconfig(NAMESPACE, "pincer-agent")
    }

    pub fn operator_kubeconfig(&self) -> PathBuf {
        self.kubeconfig(NAMESPACE, "pincer-operator")
    }

    /// For a service account, which is created if it is missing.
    pub fn kubeconfig(&self, namespace: &str, account: &str) -> PathBuf {
        let token = self.token(namespace, account);
        self.write_kubeconfig(&format!("{namespace}.{account}"), &token)
    }

    /// Of a service account, which is created if it is missing.
    pub fn token(&self, namespace: &str, account: &str) -> String {
        let request = ["create", "token", account, "-n", namespace, "--duration=8h"];
        let token = self.try_kubectl(&request, "").unwrap_or_else(|_| {
            let metadata = json!({ "name": account, "namespace": namespace });
            let account =
                json!({ "apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata });
            self.apply(&account.to_string());
            self.kubectl(&request)
        });
        token.trim().to_owned()
    }

    /// Replaces the file in one step, since other tests may be reading it.
    fn write_kubeconfig(&self, user: &str, token: &str) -> PathBuf {
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": user } }],
            "users": [{ "name": user, "user": { "token": token } }],
            "clusters": [{ "name": "test", "cluster": {
                "server": format!("https://127.0.0.1:{}", self.port),
                "certificate-authority": self.folder.path().join("server.crt"),
            } }],
        });
        let path = self.folder.path().join(format!("{user}.kubeconfig"));
        let write = || -> Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(self.folder.path())?;
            file.write_all(config.to_string().as_bytes())?;
            file.persist(&path)?;
            Ok(())
        };
        write().expect("a written kubeconfig");
        path
    }

    /// Runs as the administrator, and returns standard output.
    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        expect_success("kubectl", args, self.try_kubectl(args, ""))
    }

    /// The error is standard error.
    pub fn try_kubectl(&self, args: &[&str], stdin: &str) -> Result<String, String> {
        self.run(Tool::Kubectl, args, stdin)
    }

    /// Applies YAML or JSON on the server's side, where an object's size is not doubled.
    #[track_caller]
    pub fn apply(&self, manifests: &str) {
        let args = ["apply", "--server-side", "--force-conflicts", "-f", "-"];
        expect_success("kubectl", &args, self.try_kubectl(&args, manifests));
    }

    #[track_caller]
    pub fn get(&self, args: &[&str]) -> Value {
        let text = self.kubectl(&[&["get", "--output=json"], args].concat());
        serde_json::from_str(&text).expect("JSON from kubectl")
    }

    #[track_caller]
    pub fn create_namespace(&self, name: &str) {
        // Tests that run side by side may both need it.
        let made = self.try_kubectl(&["create", "namespace", name], "");
        let failure = made.err().filter(|error| !error.contains("AlreadyExists"));
        assert_eq!(failure, None);
    }

    #[track_caller]
    pub fn helm(&self, args: &[&str]) -> String {
        expect_success("helm", args, self.try_helm(args))
    }

    pub fn try_helm(&self, args: &[&str]) -> Result<String, String> {
        self.run(Tool::Helm, args, "")
    }

    fn run(&self, tool: Tool, args: &[&str], stdin: &str) -> Result<String, String> {
        let run = || -> Result<_> {
            let mut input = tempfile::tempfile()?;
            input.write_all(stdin.as_bytes())?;
            input.rewind()?;
            // Nothing of the caller's may lead these tools to another cluster.
            Command::new(tool.path())
                .env_clear()
                .env("HOME", self.folder.path())
                .env("KUBECONFIG", self.admin_kubeconfig())
                .args(args)
                .stdin(input)
                .output()
                .with_context(|| format!("cannot run {}", tool.name()))
        };
        let output = run().map_err(|error| format!("{error:#}"))?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(text(&output.stderr))
        }
    }
}

#[track_caller]
fn expect_success(tool: &str, args: &[&str], outcome: Result<String, String>) -> String {
    match outcome {
        Ok(output) => output,
        Err(error) => panic!("{tool} {} failed:\n{error}", args.join(" ")),
    }
}
