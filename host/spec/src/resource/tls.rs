//! The TLS fields that destinations share.

use serde::Serialize;

use crate::Secret;

/// Whose certificates a destination accepts, and which it shows. Empty fields are omitted ones.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Tls {
    pub ca_certificate: String,
    pub client_certificate: String,
    pub client_key: Secret,
    pub insecure_skip_verify: bool,
}

/// Adds them to a struct, which the macro `$declare` then declares.
macro_rules! with_tls {
    ($declare:ident; $(#[$meta:meta])* pub struct $name:ident { $($fields:tt)* }) => {
        $declare! {
            $(#[$meta])*
            pub struct $name {
                $($fields)*
                /// The authority to trust, or the server's own certificate, in PEM. The system's by default.
                pub ca_certificate: String,
                /// A certificate to show the server, in PEM.
                pub client_certificate: String,
                /// The key of `clientCertificate`, in PEM.
                pub client_key: crate::Secret,
                /// Accepts any certificate.
                pub insecure_skip_verify: bool,
            }
        }

        impl $name {
            pub fn tls(&self) -> crate::Tls {
                crate::Tls {
                    ca_certificate: self.ca_certificate.clone(),
                    client_certificate: self.client_certificate.clone(),
                    client_key: self.client_key.clone(),
                    insecure_skip_verify: self.insecure_skip_verify,
                }
            }
        }
    };
}
