//! The Helm chart, with the real `helm` and API server. No kubelet runs, so a test starts each
//! container's command itself.

use std::fs;
use std::path::Path;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pincer_testbed::kube::{Cluster, NAMESPACE, chart};
use pincer_testbed::node::{Container, Node, append, sink};
use pincer_testbed::server::free_port;
use serde_json::{Value, json};

use crate::guests::component;
use crate::loki::Store;
use crate::operator::{Server, cluster, grant, operator, upload};
use crate::{counting, pincer, up_to, with};

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn pod(cluster: &Cluster, workload: &str) -> Value {
    cluster.get(&["-n", NAMESPACE, workload])["spec"]["template"]["spec"].take()
}

#[test]
#[ignore = "needs helm: run `cargo xtask e2e`"]
fn the_chart_lints_and_its_schema_refuses_mistakes() {
    let chart = chart().to_string_lossy().into_owned();
    let lint = |values| cluster().try_helm(&["lint", "--strict", &chart, "--set", values]);
    for values in [
        "podMonitor.enabled=true",
        "operator.enabled=false,sync.url=https://hub.example,sync.secretName=hub",
        "operator.tls.enabled=false,operator.auth=none,operator.replicas=1,sync.url=http://hub.example",
    ] {
        lint(values).unwrap();
    }
    for values in [
        "agent.journl.enabled=true",
        "operator.auth=off",
        "denyAddresses={everything}",
    ] {
        assert!(lint(values).is_err(), "{values}");
    }
}

#[test]
#[ignore = "needs kube-apiserver and helm: run `cargo xtask e2e`"]
fn every_values_file_gives_sinks_that_pincer_and_the_api_server_accept() {
    let chart = chart();
    let files = pincer_testbed::objects::paths(&chart.join("../values"));
    assert_eq!(files.len(), 6);
    for file in files {
        let (chart, values) = (chart.to_string_lossy(), format!("-f={}", file.display()));
        let rendered = cluster().helm(&["template", "pincer", &chart, "-n", NAMESPACE, &values]);
        let node = Node::default();
        let path = node.write("all.yaml", &rendered);
        let report = pincer().arg("check").arg(path).output().unwrap();
        let text = String::from_utf8_lossy(&[report.stdout, report.stderr].concat()).into_owned();
        assert!(
            text.contains("2 valid rules, 0 errors, 0 warnings"),
            "{values}: {text}"
        );
        let apply = ["apply", "--dry-run=server", "--validate=strict", "-f", "-"];
        cluster().try_kubectl(&apply, &rendered).unwrap();
    }
}

#[test]
#[ignore = "needs kube-apiserver and helm: run `cargo xtask e2e`"]
fn the_agent_may_read_the_secret_of_a_shared_destination_in_either_place() {
    let values =
        "--set=destinations.a.secretRef.name=beside,destinations.b.loki.secretRef.name=inside";
    let rendered = cluster().helm(&["template", &chart().to_string_lossy(), values]);
    assert!(rendered.contains(r#"resourceNames: ["beside","inside"]"#));
}

#[test]
#[ignore = "needs kube-apiserver and helm: run `cargo xtask e2e`"]
fn one_install_ships_a_cluster_with_a_key_from_a_secret() {
    let (cluster, node, store) = (Cluster::start(), Node::default(), Store::start());
    let values = fs::read_to_string(chart().join("../values/loki.yaml")).unwrap();
    let login = format!("{}\n          secretRef: {{name: loki}}", store.url);
    let values = node.write(
        "values.yaml",
        values.replace("http://loki-gateway.loki", &login),
    );
    cluster.install_chart(&[&format!("-f={}", values.display())]);
    let key = "--from-literal=header.X-Key=hunter2";
    cluster.kubectl(&["create", "-n", NAMESPACE, "secret", "generic", "loki", key]);
    let agent = format!("--as=system:serviceaccount:{NAMESPACE}:pincer-agent");
    let other = [
        "auth",
        "can-i",
        "-n",
        NAMESPACE,
        &agent,
        "get",
        "secret/pincer-operator-tls",
    ];
    assert!(cluster.try_kubectl(&other, "").is_err());

    let daemon = pod(&cluster, "daemonset/pincer-agent");
    let mut start = command(&cluster, &daemon, &node.path(""));
    assert!(node.path("run/log").is_dir());
    let ports = [free_port().unwrap(); 2];
    start.args(arguments(&daemon["containers"][0], &node.path(""), &ports));
    let agent = Server::run(&start, ports, node.path(""), None);
    cluster.create_namespace("shop");
    web_pod(&cluster, &node, "shop").count(0..10);
    agent.wait_for("the lines", || store.numbers("cluster") == up_to(10));
    assert!(
        store
            .heads()
            .iter()
            .all(|head| head.contains("x-key: hunter2"))
    );
}

/// Creates a pod of `node-1` and its log folder, where the chart's agent looks for it.
fn web_pod(cluster: &Cluster, node: &Node, namespace: &str) -> Container {
    let pod = json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": { "namespace": namespace, "name": "web" },
        "spec": { "nodeName": "node-1", "containers": [{ "name": "app", "image": "none" }] },
    });
    cluster.apply(&pod.to_string());
    let uid = cluster.get(&["-n", namespace, "pod/web"])["metadata"]["uid"].take();
    let folder = format!("../var/log/pods/{namespace}_web_{}", uid.as_str().unwrap());
    node.container(&folder, "app")
}

#[test]
#[ignore = "needs kube-apiserver and helm: run `cargo xtask e2e`"]
fn the_accounts_can_do_no_more_than_they_need() {
    for (account, question, expected) in [
        ("agent", "watch lobstersinks", true),
        ("agent", "get secrets", false),
        ("agent", "patch lobstersinks", false),
        ("agent", "create pods", false),
        ("operator", "patch lobstersinks --subresource=status", true),
        ("operator", "get secrets", false),
        ("operator", "list pods", false),
        ("operator", "patch customresourcedefinitions", false),
    ] {
        let user = format!("--as=system:serviceaccount:{NAMESPACE}:pincer-{account}");
        let args = ["auth", "can-i", "-n", NAMESPACE, &user]
            .into_iter()
            .chain(question.split(' '));
        let is_allowed = cluster().try_kubectl(&args.collect::<Vec<_>>(), "").is_ok();
        assert_eq!(is_allowed, expected, "{account}: {question}");
    }
    for role in ["edit", "view"] {
        let builtin = cluster().get(&["clusterrole", role]);
        let selector = &builtin["aggregationRule"]["clusterRoleSelectors"][0]["matchLabels"];
        let ours = cluster().get(&["clusterrole", &format!("pincer-{role}")]);
        for (label, value) in selector.as_object().unwrap() {
            assert_eq!(ours["metadata"]["labels"][label], *value);
        }
    }
}

#[test]
#[ignore = "needs kube-apiserver: run `cargo xtask e2e`"]
fn the_sidecar_example_is_accepted_and_counts_its_file() {
    let example = chart().join("../sidecar.yaml");
    let objects = cluster().kubectl(&[
        "create",
        "--dry-run=server",
        "-o=json",
        "-f",
        &example.to_string_lossy(),
    ]);
    let objects = serde_json::Deserializer::from_str(&objects).into_iter::<Value>();
    let objects: Vec<_> = objects.map(Result::unwrap).collect();
    let node = Node::default();
    let root = node.path("").to_string_lossy().into_owned();
    let sinks = objects[0]["data"]["sinks.yaml"].as_str().unwrap();
    node.write(
        "etc/pincer/sinks.yaml",
        sinks.replace(" /var/", &format!(" {root}var/")),
    );
    let log = node.write("var/log/app/app.log", "");
    let sidecar = &objects[1]["spec"]["template"]["spec"]["initContainers"][0];
    let ports = [free_port().unwrap(); 2];
    let args = arguments(sidecar, &node.path(""), &ports);
    let agent = Server::run(pincer().args(args), ports, node.path(""), None);
    append(&log, "fine\nan error\n");
    agent.wait_for("the match", || agent.metrics().matched("errors") == Some(1));
}

/// A container's arguments, with its paths below `root` and its listeners on loopback's `ports`.
fn arguments(container: &Value, root: &Path, ports: &[u16]) -> Vec<String> {
    let mut ports = ports.iter();
    let relocate = |argument: &Value| {
        let argument = argument.as_str().unwrap();
        match argument.split_once('=') {
            Some((flag, path)) if path.starts_with('/') => {
                format!("{flag}={}{path}", root.display())
            }
            Some((flag, _)) if flag.ends_with("listen") => {
                format!("{flag}=127.0.0.1:{}", ports.next().unwrap())
            }
            _ => argument.to_owned(),
        }
    };
    // The tests' own cache is warm.
    let is_kept = |argument: &String| !argument.starts_with("--cache-dir=");
    items(&container["args"])
        .map(relocate)
        .filter(is_kept)
        .collect()
}

/// Does below `root` what a kubelet would: mounts the pod's volumes, and sets its variables.
fn command(cluster: &Cluster, pod: &Value, root: &Path) -> Command {
    let container = &pod["containers"][0];
    for mount in items(&container["volumeMounts"]) {
        let folder = root.join(&mount["mountPath"].as_str().unwrap()[1..]);
        fs::create_dir_all(&folder).unwrap();
        let volume = items(&pod["volumes"])
            .find(|volume| volume["name"] == mount["name"])
            .unwrap();
        if volume["hostPath"].is_object() {
            assert_eq!(
                mount["readOnly"] == true,
                mount["name"] != "state",
                "{mount}"
            );
        }
        if let Some(name) = volume["secret"]["secretName"].as_str() {
            let secret = cluster.get(&["-n", NAMESPACE, "secret", name]);
            for (key, value) in secret["data"].as_object().unwrap() {
                fs::write(
                    folder.join(key),
                    STANDARD.decode(value.as_str().unwrap()).unwrap(),
                )
                .unwrap();
            }
        }
    }
    let account = pod["serviceAccountName"].as_str().unwrap();
    let identity = root.join("var/run/secrets/kubernetes.io/serviceaccount");
    fs::create_dir_all(&identity).unwrap();
    fs::write(identity.join("token"), cluster.token(NAMESPACE, account)).unwrap();
    let mut command = pincer();
    command.env("KUBECONFIG", cluster.kubeconfig(NAMESPACE, account));
    for variable in items(&container["env"]) {
        let value = match variable["valueFrom"]["fieldRef"]["fieldPath"]
            .as_str()
            .unwrap()
        {
            "spec.nodeName" => "node-1",
            "status.hostIPs" => "192.0.2.1,2001:db8::1",
            other => panic!("{other}"),
        };
        command.env(variable["name"].as_str().unwrap(), value);
    }
    command
}

fn probes(pod: &Value) -> impl Iterator<Item = &str> {
    let container = &pod["containers"][0];
    ["livenessProbe", "readinessProbe"]
        .into_iter()
        .map(|probe| container[probe]["httpGet"]["path"].as_str().unwrap())
}

#[test]
#[ignore = "needs kube-apiserver and helm: run `cargo xtask e2e`"]
fn the_installed_commands_run_their_own_sinks_and_another_clusters() {
    let (hub, edge) = (cluster(), Cluster::start());
    hub.create_namespace("hub");
    let editor = grant(hub, "RoleBinding", "hub", "editor", "pincer-edit");
    let reader = grant(hub, "ClusterRoleBinding", "hub", "edge", "pincer-view");
    assert_eq!(
        upload(
            &editor,
            "hub",
            "marked",
            component("filter/keep-containing")
        )
        .code,
        201
    );
    let only_in = |cluster: &str| {
        let rule =
            json!({ "filter": { "clusters": [cluster] }, "modules": [{ "module": "marked" }] });
        with(counting(cluster), rule)
    };
    hub.apply(
        &sink(
            "hub",
            "count",
            json!([only_in("edge"), only_in("elsewhere")]),
        )
        .to_string(),
    );

    let values = [
        &format!(
            "--set=sync.url={},sync.secretName=hub,sync.interval=1s",
            operator().url()
        ),
        "--set=cluster=edge,adminNamespaces={logging},extraArgs={--max-sink-rules=60}",
        "--set=allowAddresses={10.1.0.0/16},denyAddresses={10.0.0.0/8,fd00::1}",
        "--set=agent.journal.enabled=true,agent.docker.enabled=true,agent.hostPaths={/var/log/audit}",
    ];
    edge.install_chart(&values);
    let certificate = || edge.get(&["-n", NAMESPACE, "secret/pincer-operator-tls"])["data"].take();
    let before = certificate();
    edge.install_chart(&values);
    assert!(
        certificate() == before,
        "an upgrade replaced the certificate"
    );
    let token = format!("--from-literal=token={reader}");
    let authority = format!(
        "--from-file=ca.crt={}",
        operator().folder.join("tls.crt").display()
    );
    edge.kubectl(&[
        "create", "-n", NAMESPACE, "secret", "generic", "hub", &token, &authority,
    ]);
    edge.create_namespace("hub");
    edge.apply(&sink("hub", "local", json!([counting("local")])).to_string());

    let (deployment, root) = (
        pod(&edge, "deployment/pincer-operator"),
        edge.folder().join("operator"),
    );
    let ports = [free_port().unwrap(), free_port().unwrap()];
    let mut start = command(&edge, &deployment, &root);
    start.args(arguments(&deployment["containers"][0], &root, &ports));
    let relay = Server::run(
        &start,
        ports,
        root.clone(),
        Some(root.join("etc/pincer/tls/ca.crt")),
    );
    assert!(probes(&deployment).all(|path| relay.probe(path).code == 200));

    let (daemon, node) = (pod(&edge, "daemonset/pincer-agent"), Node::default());
    assert!(daemon["terminationGracePeriodSeconds"].as_u64() > Some(20));
    let mut start = command(&edge, &daemon, &node.path(""));
    let ports = [free_port().unwrap(); 2];
    let service = "https://pincer-operator.pincer-system.svc:8443";
    let args = arguments(&daemon["containers"][0], &node.path(""), &ports);
    assert!(args.contains(&format!("--sync-url={service}")), "{args:?}");
    start.args(
        args.into_iter()
            .map(|argument| argument.replace(service, &relay.url())),
    );
    let web = web_pod(&edge, &node, "hub");
    let agent = Server::run(&start, ports, node.path(""), None);
    assert!(probes(&daemon).all(|path| agent.probe(path).code == 200));
    agent.wait_for("both clusters' rules", || {
        web.say(["plain", "# marked"]);
        let metrics = agent.metrics();
        metrics.matched("edge") > Some(0) && metrics.matched("local") > Some(0)
    });
    assert_eq!(agent.metrics().matched("elsewhere").unwrap_or(0), 0);
}
