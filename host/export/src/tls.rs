//! Whose certificates a rule accepts, and which it shows.

mod verifier;

use std::sync::{Arc, OnceLock};

use rustls::client::WantsClientCert;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};

pub use self::verifier::Verifier;
use crate::DeliveryError;
use crate::error::Kind;

/// For a client that trusts only the authorities in `pem`. `None` if it holds none.
pub fn config_trusting(pem: &str) -> Option<ClientConfig> {
    let trust = Trust::new(pem, false).ok().filter(|_| !pem.is_empty())?;
    Some(trust.config_builder().ok()?.with_no_client_auth())
}

#[derive(Clone, Default)]
pub(crate) struct Tls {
    trust: Trust,
    identity: Option<Arc<SingleCertAndKey>>,
}

impl Tls {
    pub fn new(settings: &pincer_spec::Tls) -> Result<Self, DeliveryError> {
        let has_identity = !settings.client_certificate.is_empty();
        Ok(Self {
            trust: Trust::new(&settings.ca_certificate, settings.insecure_skip_verify)?,
            identity: has_identity.then(|| identity(settings)).transpose()?,
        })
    }

    /// With the system's authorities, this reads files.
    pub fn client_config(&self) -> Result<ClientConfig, rustls::Error> {
        let builder = self.trust.config_builder()?;
        Ok(match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(identity.clone()),
            None => builder.with_no_client_auth(),
        })
    }
}

fn identity(settings: &pincer_spec::Tls) -> Result<Arc<SingleCertAndKey>, DeliveryError> {
    let read = || {
        let chain = CertificateDer::pem_slice_iter(settings.client_certificate.as_bytes());
        let chain = chain.collect::<Result<_, _>>().ok()?;
        let key = PrivateKeyDer::from_pem_slice(settings.client_key.expose().as_bytes()).ok()?;
        CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()).ok()
    };
    read().map(|pair| Arc::new(pair.into())).ok_or_else(|| {
        DeliveryError::new(
            Kind::Config,
            "`clientCertificate` and `clientKey` cannot be read, or do not belong together",
            "give both in PEM with their line breaks, and the key without a passphrase",
        )
    })
}

#[derive(Clone, Default)]
enum Trust {
    #[default]
    System,
    Custom(Arc<Verifier>),
}

impl Trust {
    fn new(ca_certificate: &str, skips_verification: bool) -> Result<Self, DeliveryError> {
        if skips_verification {
            return Ok(Self::Custom(Verifier::accepting_any().into()));
        }
        if ca_certificate.is_empty() {
            return Ok(Self::System);
        }
        let certificates = CertificateDer::pem_slice_iter(ca_certificate.as_bytes());
        let Some(verifier) = Verifier::trusting(certificates.map_while(Result::ok).collect())
        else {
            return Err(DeliveryError::new(
                Kind::Config,
                "`caCertificate` holds no certificate that can be read",
                "give it in PEM, with its line breaks, in a block that starts with `|`",
            ));
        };
        Ok(Self::Custom(verifier.into()))
    }

    fn config_builder(
        &self,
    ) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
        let provider = aws_lc_rs::default_provider();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()?;
        Ok(match self {
            Self::System => builder.with_root_certificates(system_roots()?),
            Self::Custom(verifier) => builder
                .dangerous()
                .with_custom_certificate_verifier(verifier.clone()),
        })
    }
}

/// Read once, for all tenants.
fn system_roots() -> Result<Arc<RootCertStore>, rustls::Error> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    if let Some(roots) = ROOTS.get() {
        return Ok(roots.clone());
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        let cause = "the system has no CA certificates";
        return Err(rustls::Error::General(cause.into()));
    }
    Ok(ROOTS.get_or_init(|| roots.into()).clone())
}
