//! A client for an API server whose certificate is its own authority. kube's refuses that, and takes
//! no other verifier, so its layers are put together here.

use std::sync::Arc;

use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder};
use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::retry::RetryPolicy;
use kube::client::{Body, ConfigExt};
use kube::{Client, Config};
use pincer_export::Verifier;
use rustls::pki_types::ServerName;
use tower::retry::RetryLayer;
use tower::{BoxError, ServiceBuilder};

/// `None` unless one of the authorities bears the server's name.
pub(super) fn verifier(config: &Config) -> Option<Verifier> {
    if config.accept_invalid_certs || config.proxy_url.is_some() {
        return None;
    }
    let name = server_name(config)?;
    let authorities = config.root_cert.iter().flatten().cloned().map(Into::into);
    Verifier::trusting(authorities.collect()).filter(|verifier| verifier.has_authority_named(&name))
}

fn server_name(config: &Config) -> Option<ServerName<'static>> {
    let name = (config.tls_server_name.as_deref()).or(config.cluster_url.host())?;
    name.trim_matches(['[', ']']).to_owned().try_into().ok()
}

pub(super) fn client(config: Config, verifier: Verifier) -> Result<Client, BoxError> {
    // kube's own builder does this too. It fails only if there is one already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let mut tls = config.rustls_client_config()?;
    tls.dangerous().set_certificate_verifier(Arc::new(verifier));
    let mut https = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http();
    if let Some(name) = server_name(&config) {
        https = https.with_server_name_resolver(FixedServerNameResolver::new(name));
    }
    let mut connector = TimeoutConnector::new(https.enable_http1().build());
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_read_timeout(config.read_timeout);
    connector.set_write_timeout(config.write_timeout);
    connector.set_reset_reader_on_write(config.reset_reader_on_write);
    let http: legacy::Client<_, Body> = legacy::Builder::new(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build(connector);
    let retries = (config.default_retry).then(|| RetryLayer::new(RetryPolicy::server_retry()));
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(retries)
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, config.default_namespace))
}
