//! Keeps the API server's addresses closed to the URLs that tenants have the operator fetch.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Uri};
use pincer_export::{AddressPolicy, Archives, Connector};
use serde_json::Value;
use tokio::runtime::Handle;

use super::Shared;
use super::objects::Objects;
use crate::client::{ENDPOINTS, endpoints};

const INTERVAL: Duration = Duration::from_secs(60);

/// Adds the addresses that can be learned now. None is ever taken out.
pub(super) async fn with_api_server(
    mut policy: AddressPolicy,
    objects: &Objects,
    url: &Uri,
) -> AddressPolicy {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let resolved = tokio::net::lookup_host((host, 0)).await;
    let known = &mut policy.api_server;
    known.extend(resolved.into_iter().flatten().map(|address| address.ip()));
    match (objects.send::<Value>(Method::GET, ENDPOINTS.into(), None)).await {
        Ok(slice) => known.extend(endpoints(&slice)),
        Err(error) => tracing::debug!("cannot read the API server's endpoints: {error}"),
    }
    known.sort_unstable();
    known.dedup();
    policy
}

pub(super) async fn follow(shared: Arc<Shared>, mut policy: AddressPolicy, url: Uri) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let newer = with_api_server(policy.clone(), &shared.objects, &url).await;
        if newer != policy {
            policy = newer;
            *shared.validator.connector.lock() = Connector::new(policy.clone());
            *shared.archives.lock() = Archives::new(policy.clone(), Handle::current());
        }
    }
}
