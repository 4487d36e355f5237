//! Checks the TLS fields that destinations share.

use super::Checker;
use crate::Tls;

impl Checker<'_> {
    /// `plain` says how to turn TLS on, if the connection is known to go without.
    pub(super) fn tls(&mut self, tls: &Tls, has_secret: bool, plain: Option<&str>) {
        let pair = [
            ("clientCertificate", &*tls.client_certificate),
            ("clientKey", tls.client_key.expose()),
        ];
        self.both_or_neither(pair, has_secret);
        let mut authority = &*tls.ca_certificate;
        if tls.insecure_skip_verify && !std::mem::take(&mut authority).is_empty() {
            let cause = "this has no effect, because `insecureSkipVerify` accepts any certificate";
            self.warning("caCertificate", cause, "remove one of the two fields");
        }
        for (field, text) in [("caCertificate", authority), pair[0]] {
            if !text.is_empty() && !text.contains("-----BEGIN CERTIFICATE-----") {
                let mend =
                    "give the certificate's text, from its -----BEGIN CERTIFICATE----- line on";
                self.error(field, "this is not a certificate in PEM", mend);
            }
        }
        if !pair[1].1.is_empty() && !pair[1].1.contains("PRIVATE KEY-----") {
            let mend = "give the key's text, from its -----BEGIN line on";
            self.error("clientKey", "this is not a private key in PEM", mend);
        }
        // An author who gives a certificate believes that the logs travel encrypted.
        for (field, text) in [("caCertificate", &*tls.ca_certificate), pair[0]] {
            if let Some(mend) = plain.filter(|_| !text.is_empty()) {
                self.error(field, "the connection would not use TLS", mend);
            }
        }
    }

    /// For a destination with this URL, which is empty while it is not known.
    pub(super) fn tls_to(&mut self, url: &str, tls: &Tls, has_secret: bool) {
        let plain = url.starts_with("http://");
        self.tls(
            tls,
            has_secret,
            plain.then_some("start `destination` with https://"),
        );
    }

    /// A Secret may give the other.
    pub(super) fn both_or_neither(&mut self, pair: [(&str, &str); 2], has_secret: bool) {
        let [(one, first), (other, second)] = pair;
        if !has_secret && first.is_empty() != second.is_empty() {
            let mend = format!("give both `{one}` and `{other}`");
            self.require(one, first, &mend);
            self.require(other, second, &mend);
        }
    }
}
