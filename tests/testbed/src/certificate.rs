//! Certificates for servers on loopback.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};

/// A certificate that is marked as an authority and signs itself, as `openssl req -x509` makes them,
/// and its key. Both are in PEM. It is valid until the start of `last_year`.
///
/// # Panics
/// If `name` cannot be in a certificate.
pub fn own_authority(name: &str, last_year: i32) -> (String, String) {
    let mut parameters = CertificateParams::new([name.to_owned()]).expect("a name");
    let subject = format!("test {}", fastrand::u64(..));
    parameters
        .distinguished_name
        .push(DnType::CommonName, subject);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    let key = KeyPair::generate().expect("a key");
    let certificate = parameters.self_signed(&key).expect("a certificate");
    (certificate.pem(), key.serialize_pem())
}
