//! `pincer operator` and `pincer module push`, against a real API server with the chart's RBAC.

mod api;
mod migration;
mod push;
mod search;
mod shared;
mod status;
mod sync;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use pincer_testbed::kube::Cluster;
use pincer_testbed::metrics::Metrics;
use pincer_testbed::program::eventually;
use pincer_testbed::server::{Process, free_port};
use reqwest::header::HeaderMap;
use reqwest::{Certificate, Client, RequestBuilder};
use serde_json::{Value, json};

use crate::pincer;

/// Apart from the agents' cluster, because an operator acts on every namespace.
pub fn cluster() -> &'static Cluster {
    static CLUSTER: OnceLock<&Cluster> = OnceLock::new();
    CLUSTER.get_or_init(|| {
        let cluster = Cluster::start().until_exit();
        cluster.install_chart(&[]);
        cluster
    })
}

/// The one that most tests share.
pub fn operator() -> &'static Server {
    static OPERATOR: OnceLock<Server> = OnceLock::new();
    OPERATOR.get_or_init(|| Server::start(cluster(), &[]))
}

/// An operator, or an agent that the chart's command started. It is killed on drop.
pub struct Server {
    _process: Process,
    port: u16,
    metrics_port: u16,
    pub folder: PathBuf,
    /// What clients trust. `None` means plain HTTP.
    authority: Option<PathBuf>,
}

impl Server {
    fn start(cluster: &Cluster, flags: &[&str]) -> Self {
        let folder = tempfile::tempdir_in(cluster.folder()).unwrap().keep();
        Self::start_in(folder, cluster, flags)
    }

    /// All judge alike. Of loopback's addresses, they open 127.0.0.1 alone to tenants.
    fn start_in(folder: PathBuf, cluster: &Cluster, flags: &[&str]) -> Self {
        let (port, metrics_port) = (free_port().unwrap(), free_port().unwrap());
        let mut command = pincer();
        command.current_dir(&folder).args([
            "operator",
            "--state-dir=.",
            "--admin-namespace=logging",
            "--allow-address=127.0.0.1",
            &format!("--listen=127.0.0.1:{port}"),
            &format!("--metrics-listen=127.0.0.1:{metrics_port}"),
            &format!("--kubeconfig={}", cluster.operator_kubeconfig().display()),
        ]);
        let authority = (!flags.contains(&"--no-tls")).then(|| folder.join("tls.crt"));
        Self::run(command.args(flags), [port, metrics_port], folder, authority)
    }

    pub fn run(
        command: &std::process::Command,
        [port, metrics_port]: [u16; 2],
        folder: PathBuf,
        authority: Option<PathBuf>,
    ) -> Self {
        let operator = Self {
            _process: Process::start(command, metrics_port, &folder.join("log")).unwrap(),
            port,
            metrics_port,
            folder,
            authority,
        };
        operator.wait_for("readiness", || operator.probe("/readyz").code == 200);
        operator
    }

    pub fn url(&self) -> String {
        let scheme = self.authority.as_ref().map_or("http", |_| "https");
        format!("{scheme}://localhost:{}", self.port)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.join("log")).unwrap()
    }

    pub fn probe(&self, path: &str) -> Reply {
        let url = format!("http://127.0.0.1:{}{path}", self.metrics_port);
        send(client(None).get(url)).unwrap()
    }

    pub fn metrics(&self) -> Metrics {
        Metrics(self.probe("/metrics").text())
    }

    fn request(&self, token: &str, method: &str, path: &str) -> RequestBuilder {
        let client = client(self.authority.as_deref());
        let request = client.request(method.parse().unwrap(), self.url() + path);
        match token {
            "" => request,
            token => request.bearer_auth(token),
        }
    }

    /// A null `body` means none.
    fn call(&self, token: &str, method: &str, path: &str, body: Value) -> Reply {
        let request = self.request(token, method, path);
        send(match body {
            Value::Null => request,
            body => request.json(&body),
        })
        .unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, mut is_so: impl FnMut() -> bool) {
        let is_met = eventually(|| is_so().then_some(())).is_some();
        assert!(is_met, "waited in vain for {what}\n{}", self.log());
    }
}

fn client(authority: Option<&Path>) -> Client {
    let roots = authority.map(|file| Certificate::from_pem(&fs::read(file).unwrap()).unwrap());
    let builder = Client::builder().no_proxy().tls_certs_only(roots);
    builder.build().unwrap()
}

pub struct Reply {
    pub code: u16,
    headers: HeaderMap,
    body: Vec<u8>,
}

impl Reply {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Checks the status, and gives the body's JSON, or null.
    #[track_caller]
    fn expect(&self, code: u16) -> Value {
        assert_eq!(self.code, code, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

fn send(request: RequestBuilder) -> reqwest::Result<Reply> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(async {
        let reply = request.send().await?;
        Ok(Reply {
            code: reply.status().as_u16(),
            headers: reply.headers().clone(),
            body: reply.bytes().await?.into(),
        })
    })
}

/// Makes the namespace, and returns the token of its account `editor`, who has the chart's role.
fn tenant(namespace: &str) -> String {
    cluster().create_namespace(namespace);
    grant(cluster(), "RoleBinding", namespace, "editor", "pincer-edit")
}

/// Binds a ClusterRole to a new account, and returns its token.
pub fn grant(
    cluster: &Cluster,
    binding: &str,
    namespace: &str,
    account: &str,
    role: &str,
) -> String {
    let binding = json!({
        "apiVersion": "rbac.authorization.k8s.io/v1",
        "kind": binding,
        "metadata": { "namespace": namespace, "name": format!("{namespace}-{account}") },
        "roleRef": { "apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": role },
        "subjects": [{ "kind": "ServiceAccount", "namespace": namespace, "name": account }],
    });
    cluster.apply(&binding.to_string());
    cluster.token(namespace, account)
}

/// An export rule whose destination nothing ever writes to.
fn to_bucket(name: &str) -> Value {
    json!({
        "name": name,
        "interval": "1m",
        "filter": { "include": "error" },
        "s3Bucket": { "destination": "http://127.0.0.1:9", "bucketName": "logs", "accessKey": "key", "secretKey": "hunter2" },
    })
}

/// Waits until the object's status is of its newest generation and has `reason`, and returns it.
/// `object` is such as `lobstersink/name`.
#[track_caller]
fn status_with(cluster: &Cluster, namespace: &str, object: &str, reason: &str) -> Value {
    let mut last = Value::Null;
    let status = eventually(|| {
        last = cluster.get(&["-n", namespace, object]);
        let status = &last["status"];
        let is_so = status["observedGeneration"] == last["metadata"]["generation"]
            && status["conditions"][0]["reason"] == reason;
        is_so.then(|| status.clone())
    });
    status.unwrap_or_else(|| panic!("{object} never became {reason}: {:#}", last["status"]))
}

fn message(status: &Value) -> &str {
    status["conditions"][0]["message"].as_str().unwrap()
}

pub fn upload(token: &str, namespace: &str, name: &str, component: Vec<u8>) -> Reply {
    let path = format!("/api/v1/namespaces/{namespace}/modules/{name}");
    let request = operator().request(token, "PUT", &path);
    send(
        request
            .header("content-type", "application/wasm")
            .body(component),
    )
    .unwrap()
}

/// A working module with a custom section of 1 MiB that does not compress.
fn large_component() -> Vec<u8> {
    let mut component = crate::guests::component("filter/keep-all");
    let mut noise = vec![0; (1 << 20) - 2];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    component.extend([0, 0x80, 0x80, 0x40, 1, b'x']);
    component.extend(noise);
    component
}
