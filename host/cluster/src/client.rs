//! Finds the Kubernetes API server and the credentials for it.

mod own_authority;

use std::path::{Path, PathBuf};

use kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};
use kube::{Client, Config};

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("cannot use the kubeconfig {}: {cause}; check it with `kubectl --kubeconfig FILE version`", path.display())]
    Kubeconfig { path: PathBuf, cause: String },
    #[error(
        "this is not a pod with a service account ({0}); outside a cluster, name a kubeconfig with --kubeconfig"
    )]
    NotInCluster(String),
    #[error("cannot set up the Kubernetes client: {0}; check the certificates and the credentials")]
    Client(String),
}

/// A client by `kubeconfig`, else by `$KUBECONFIG`, else by the pod's service account.
/// It makes no request.
pub async fn connect(kubeconfig: Option<&Path>) -> Result<Client, ConnectError> {
    from_config(config(kubeconfig).await?)
}

pub(crate) fn from_config(config: Config) -> Result<Client, ConnectError> {
    let client = match own_authority::verifier(&config) {
        Some(verifier) => own_authority::client(config, verifier),
        None => Client::try_from(config).map_err(Into::into),
    };
    client.map_err(|error| ConnectError::Client(error.to_string()))
}

/// `~/.kube/config` is never read unasked, since its current context may be any cluster.
pub(crate) async fn config(kubeconfig: Option<&Path>) -> Result<Config, ConnectError> {
    let variable = std::env::var_os("KUBECONFIG").filter(|paths| !paths.is_empty());
    let (path, loaded) = match (kubeconfig, variable) {
        (Some(path), _) => (path.to_owned(), Kubeconfig::read_from(path)),
        (None, Some(paths)) => (
            paths.into(),
            Kubeconfig::from_env().map(Option::unwrap_or_default),
        ),
        (None, None) => {
            return Config::incluster()
                .map_err(|error| ConnectError::NotInCluster(error.to_string()));
        }
    };
    let unusable = |error| ConnectError::Kubeconfig {
        path: path.clone(),
        cause: match error {
            // The parser's message shows lines of the file, which holds keys.
            KubeconfigError::Parse(_) => "it is not a valid kubeconfig".to_owned(),
            other => other.to_string(),
        },
    };
    Config::from_custom_kubeconfig(loaded.map_err(unusable)?, &KubeConfigOptions::default())
        .await
        .map_err(unusable)
}

/// Lists the addresses behind the API server's Service.
pub(crate) const ENDPOINTS: &str =
    "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices/kubernetes";

pub(crate) fn endpoints(slice: &serde_json::Value) -> Vec<std::net::IpAddr> {
    let endpoints = slice["endpoints"].as_array().into_iter().flatten();
    endpoints
        .flat_map(|endpoint| endpoint["addresses"].as_array().into_iter().flatten())
        .filter_map(|address| address.as_str()?.parse().ok())
        .collect()
}
