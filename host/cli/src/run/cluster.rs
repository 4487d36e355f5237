//! The flags of `pincer run` for taking rules from clusters.

use std::path::PathBuf;
use std::time::Duration;

use pincer_cluster::node::{KubeOptions, Options, SyncOptions};

use crate::tenancy::{Tenancy, Upstream};
use crate::units::{period, size};

#[derive(clap::Args)]
#[command(next_help_heading = "Clusters")]
pub struct Clusters {
    /// Watch the cluster's sinks, modules and destinations, and this node's pods
    #[arg(long, env = "PINCER_KUBE", requires = "node")]
    kube: bool,
    /// How to reach the cluster [default: $KUBECONFIG, or else the pod's service account]
    #[arg(long, env = "PINCER_KUBECONFIG", value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// How long the API server may be silent before a request is made again; watches are renewed within it
    #[arg(long, env = "PINCER_KUBE_TIMEOUT", value_name = "TIME", default_value = "2m", value_parser = period)]
    kube_timeout: Duration,
    #[command(flatten)]
    upstream: Upstream,
    #[command(flatten)]
    pub tenancy: Tenancy,
    /// The memory for one namespace's sinks, whether or not they run on this node
    #[arg(long, env = "PINCER_MAX_TENANT_SINKS_SIZE", value_name = "SIZE", default_value = "8MiB", value_parser = size)]
    max_tenant_sinks_size: usize,
    /// Fetched modules in the state folder; a tenant's may take a quarter
    #[arg(long, env = "PINCER_MAX_MODULE_CACHE", value_name = "SIZE", default_value = "512MiB", value_parser = size)]
    max_module_cache: usize,
}

impl Clusters {
    /// `None` when all rules come from files.
    pub fn options(&self) -> anyhow::Result<Option<Options>> {
        let kube = self.kube.then(|| KubeOptions {
            kubeconfig: self.kubeconfig.clone(),
            timeout: self.kube_timeout,
        });
        let sync = self.upstream.client()?.map(|client| SyncOptions {
            client,
            interval: self.upstream.sync_interval,
        });
        Ok((kube.is_some() || sync.is_some()).then(|| Options {
            kube,
            sync,
            admin_namespaces: self.tenancy.admin_namespace.iter().cloned().collect(),
            tenant_sink_bytes: self.max_tenant_sinks_size,
            module_cache_bytes: self.max_module_cache as u64,
        }))
    }
}
