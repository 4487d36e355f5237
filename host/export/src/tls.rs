//! Whose certificates a rule accepts, and which it shows.

use std::sync::{Arc, OnceLock};

use rustls::client::WantsClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme};
use serde::Serialize;

use crate::DeliveryError;
use crate::error::Kind;

/// A rule's fields.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct TlsSettings<'a> {
    pub ca_certificate: &'a str,
    pub skips_verification: bool,
    pub client_certificate: &'a str,
    pub client_key: &'a str,
}

#[derive(Clone, Default)]
pub(crate) struct Tls {
    trust: Trust,
    identity: Option<Arc<SingleCertAndKey>>,
}

impl Tls {
    pub fn new(settings: TlsSettings<'_>) -> Result<Self, DeliveryError> {
        let has_identity = !settings.client_certificate.is_empty();
        Ok(Self {
            trust: Trust::new(settings.ca_certificate, settings.skips_verification)?,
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

fn identity(settings: TlsSettings<'_>) -> Result<Arc<SingleCertAndKey>, DeliveryError> {
    let read = || {
        let chain = CertificateDer::pem_slice_iter(settings.client_certificate.as_bytes());
        let chain = chain.collect::<Result<_, _>>().ok()?;
        let key = PrivateKeyDer::from_pem_slice(settings.client_key.as_bytes()).ok()?;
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
    Only(Arc<RootCertStore>),
    Anyone,
}

impl Trust {
    fn new(ca_certificate: &str, skips_verification: bool) -> Result<Self, DeliveryError> {
        if skips_verification {
            return Ok(Self::Anyone);
        }
        if ca_certificate.is_empty() {
            return Ok(Self::System);
        }
        let mut roots = RootCertStore::empty();
        let certificates = CertificateDer::pem_slice_iter(ca_certificate.as_bytes());
        roots.add_parsable_certificates(certificates.map_while(Result::ok));
        if roots.is_empty() {
            return Err(DeliveryError::new(
                Kind::Config,
                "`caCertificate` holds no certificate that can be read",
                "give it in PEM, with its line breaks, in a block that starts with `|`",
            ));
        }
        Ok(Self::Only(Arc::new(roots)))
    }

    fn config_builder(
        &self,
    ) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
        let provider = aws_lc_rs::default_provider();
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()?;
        Ok(match self {
            Self::System => builder.with_root_certificates(system_roots()?),
            Self::Only(roots) => builder.with_root_certificates(roots.clone()),
            Self::Anyone => builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(AnyCertificate(algorithms))),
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

/// Still checks that the server holds the key of the certificate that it shows.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
