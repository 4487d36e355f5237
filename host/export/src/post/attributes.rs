//! A source as OpenTelemetry's semantic conventions describe it.

use std::borrow::Cow;

use pincer_spec::{SERVICE_ANNOTATIONS, Source, SourceType};

/// The only one whose value is a list.
pub(super) const IMAGE_TAGS: &str = "container.image.tags";

/// Never empty.
pub(super) fn service_name(source: &Source) -> &str {
    let names = [
        service_annotation(source, "name"),
        source.workload().1,
        &source.pod,
        &source.source_path,
    ];
    (names.into_iter().find(|name| !name.is_empty())).unwrap_or("unknown_service")
}

fn service_annotation<'a>(source: &'a Source, name: &str) -> &'a str {
    let value = source
        .annotations
        .get(&format!("{SERVICE_ANNOTATIONS}service.{name}"));
    value.map_or("", String::as_str)
}

/// Without those that name the service.
pub(super) fn annotations(source: &Source) -> impl Iterator<Item = (&String, &String)> + Clone {
    let is_of_service = |key: &str| {
        (key.strip_prefix(SERVICE_ANNOTATIONS)).is_some_and(|name| name.starts_with("service."))
    };
    (source.annotations.iter()).filter(move |(key, _)| !is_of_service(key))
}

/// No key comes twice.
pub(super) fn of_source<'a>(
    source: &'a Source,
    node: &'a str,
) -> Vec<(Cow<'static, str>, Cow<'a, str>)> {
    let Source {
        namespace,
        pod,
        container,
        ..
    } = source;
    let (image, tag) = split_image(&source.image);
    let or =
        |own: &'a str, fallback: Cow<'a, str>| if own.is_empty() { fallback } else { own.into() };
    let instance = match pod.is_empty() {
        true => String::new(),
        false => format!("{namespace}.{pod}.{container}"),
    };
    let mut all: Vec<(Cow<'static, str>, Cow<'a, str>)> = [
        ("service.name", service_name(source).into()),
        (
            "service.namespace",
            or(service_annotation(source, "namespace"), namespace.into()),
        ),
        (
            "service.instance.id",
            or(service_annotation(source, "instance.id"), instance.into()),
        ),
        (
            "service.version",
            service_annotation(source, "version").into(),
        ),
        ("k8s.cluster.name", source.cluster.as_str().into()),
        ("k8s.node.name", node.into()),
        ("k8s.namespace.name", namespace.into()),
        ("k8s.pod.name", pod.into()),
        ("k8s.pod.uid", source.pod_uid.as_str().into()),
        ("k8s.container.name", container.into()),
        ("container.image.name", image.into()),
        (IMAGE_TAGS, tag.into()),
    ]
    .map(|(key, value)| (key.into(), value))
    .into();

    let label = |key: &str| source.labels.get(key).map_or("", String::as_str);
    let (kind, workload) = source.workload();
    match kind {
        "Deployment" => {
            let replica_set = format!("{workload}-{}", label("pod-template-hash"));
            all.push(("k8s.replicaset.name".into(), replica_set.into()));
        }
        "CronJob" => all.push(("k8s.job.name".into(), label("job-name").into())),
        _ => {}
    }
    // Any other kind is a name that a tenant can choose, such as `Namespace`.
    if matches!(
        kind,
        "Deployment" | "ReplicaSet" | "StatefulSet" | "DaemonSet" | "CronJob" | "Job"
    ) {
        all.push((
            format!("k8s.{}.name", kind.to_lowercase()).into(),
            workload.into(),
        ));
    } else {
        all.push(("k8s.workload.kind".into(), kind.into()));
        all.push(("k8s.workload.name".into(), workload.into()));
    }
    all.retain(|(_, value)| !value.is_empty());

    let prefixed = |prefix: &'static str| {
        move |(key, value): (&String, &'a String)| (format!("{prefix}.{key}").into(), value.into())
    };
    all.extend(source.labels.iter().map(prefixed("k8s.pod.label")));
    all.extend(annotations(source).map(prefixed("k8s.pod.annotation")));
    all.extend(
        source
            .namespace_labels
            .iter()
            .map(prefixed("k8s.namespace.label")),
    );
    all
}

/// Where in its source a line was written.
pub(super) fn of_line(source: &Source, is_stderr: bool) -> (&'static str, &str) {
    match source.source_type {
        SourceType::StdStream if is_stderr => ("log.iostream", "stderr"),
        SourceType::StdStream => ("log.iostream", "stdout"),
        SourceType::EmptyDir | SourceType::NodeFile => ("log.file.path", &source.source_path),
        SourceType::Journald => ("systemd.unit", &source.source_path),
    }
}

/// The name and the tag. A colon before the last slash is a registry's port.
fn split_image(image: &str) -> (&str, &str) {
    let image = image.split_once('@').map_or(image, |(image, _)| image);
    (image.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'))).unwrap_or((image, ""))
}
