//! Checks the destinations that take lines, but for Kafka.

use super::Checker;
use super::names::{URL_MEND, is_host_and_port, parse_http_url};
use crate::problem::quote;
use crate::resource::{CloudLogging, CloudWatch, Elasticsearch, Syslog};
use crate::{Destination, Secret};

/// What RFC 5424 makes every receiver take.
const MIN_SYSLOG_BYTES: i64 = 480;
const MAX_DATAGRAM_BYTES: i64 = 65_507;
const MAX_SYSLOG_BYTES: i64 = 16 << 20;
const MAX_APP_NAME_BYTES: usize = 48;

impl Checker<'_> {
    pub(super) fn syslog(&mut self, syslog: &Syslog) -> Destination {
        const MEND: &str =
            "write it like logs.example.com:514, and choose the transport in `protocol`";
        if self.require("address", &syslog.address, MEND) && !is_host_and_port(&syslog.address) {
            self.error("address", "this is not a host and port", MEND);
        }
        self.one_of("protocol", &syslog.protocol, &["tcp", "tls", "udp"]);
        self.one_of("framing", &syslog.framing, &["octetCounting", "newline"]);
        self.one_of("facility", &syslog.facility, &Syslog::FACILITIES);
        let is_udp = syslog.protocol == "udp";
        if is_udp && !syslog.framing.is_empty() {
            let cause = "this has no effect, because each datagram is one message";
            self.warning("framing", cause, "remove it");
        }
        let app_name = &syslog.app_name;
        if app_name.len() > MAX_APP_NAME_BYTES || !app_name.bytes().all(|b| b.is_ascii_graphic()) {
            let mend = format!("use at most {MAX_APP_NAME_BYTES} ASCII characters, and no space");
            self.error("appName", "syslog cannot carry this name", mend);
        }
        let most = if is_udp {
            MAX_DATAGRAM_BYTES
        } else {
            MAX_SYSLOG_BYTES
        };
        if (syslog.max_message_bytes).is_some_and(|size| !(MIN_SYSLOG_BYTES..=most).contains(&size))
        {
            let mend = format!("use {MIN_SYSLOG_BYTES} to {most}");
            self.error("maxMessageBytes", "it is out of range", mend);
        }
        self.secret_ref(syslog.secret_ref.as_ref());
        self.trust(&syslog.ca_certificate, syslog.insecure_skip_verify);
        if syslog.protocol != "tls" {
            self.refuse_trust(&syslog.ca_certificate, "set `protocol: tls`");
        }
        Destination::Syslog(Box::new(syslog.clone()))
    }

    pub(super) fn elasticsearch(&mut self, written: &Elasticsearch) -> Destination {
        let has_secret = self.secret_ref(written.secret_ref.as_ref()).is_some();
        let destination = self.service_url(&written.destination, "`user` and `password`");
        if !has_secret {
            self.require("destination", written.destination.expose(), URL_MEND);
        }
        self.name_template("index", &written.index, "logs-{{.Namespace}}");
        let has_login = !(written.user.is_empty() && written.password.is_empty());
        if has_login && !written.api_key.is_empty() {
            let cause = "`user` and `password` also authenticate the rule";
            self.error("apiKey", cause, "keep one of the two ways");
        } else if !has_secret && written.user.is_empty() != written.password.is_empty() {
            const MEND: &str = "give both `user` and `password`";
            self.require("user", &written.user, MEND);
            self.require("password", written.password.expose(), MEND);
        }
        self.one_line("user", &written.user);
        self.one_line("apiKey", written.api_key.expose());
        self.trust(&written.ca_certificate, written.insecure_skip_verify);
        if destination.expose().starts_with("http://") {
            self.refuse_trust(&written.ca_certificate, "start `destination` with https://");
        }
        Destination::Elasticsearch(Box::new(Elasticsearch {
            destination,
            ..written.clone()
        }))
    }

    pub(super) fn cloud_watch(&mut self, written: &CloudWatch) -> Destination {
        const MEND: &str = "write it like eu-west-1";
        self.require("region", &written.region, MEND);
        self.aws_word("region", &written.region, MEND);
        self.name_template("logGroup", &written.log_group, "/kubernetes/{{.Namespace}}");
        self.name_template("logStream", &written.log_stream, "{{.Pod}}/{{.Container}}");
        let has_secret = self.secret_ref(written.secret_ref.as_ref()).is_some();
        self.aws_keys(&written.access_key, &written.secret_key, has_secret);
        Destination::CloudWatch(Box::new(CloudWatch {
            destination: self.service_url(&written.destination, "`accessKey` and `secretKey`"),
            ..written.clone()
        }))
    }

    pub(super) fn cloud_logging(&mut self, written: &CloudLogging) -> Destination {
        const MEND: &str = "give the project's ID, like shop-prod-1234";
        // Older projects have a domain before a colon.
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte);
        let project = &written.project;
        if self.require("project", project, MEND)
            && (project.len() > 255 || !project.bytes().all(is_allowed))
        {
            self.error(
                "project",
                format!("{} is not a valid ID", quote(project)),
                MEND,
            );
        }
        self.name_template("logName", &written.log_name, "{{.Namespace}}");
        let has_secret = self.secret_ref(written.secret_ref.as_ref()).is_some();
        let key = written.service_account_key.expose();
        if key.is_empty() && !has_secret {
            let mend = "give `serviceAccountKey`, or a `secretRef`";
            self.require_admin("serviceAccountKey", "use the node's own credentials", mend);
        } else if !key.is_empty()
            && !serde_json::from_str(key).is_ok_and(|key: serde_json::Value| key.is_object())
        {
            let mend = "give the whole text of the key file";
            self.error("serviceAccountKey", "this is not a JSON object", mend);
        }
        Destination::CloudLogging(Box::new(CloudLogging {
            destination: self.service_url(&written.destination, "`serviceAccountKey`"),
            ..written.clone()
        }))
    }

    /// `destination` with its scheme, or empty. `instead` names the fields for credentials.
    fn service_url(&mut self, destination: &Secret, instead: &str) -> Secret {
        if destination.is_empty() {
            return Secret::default();
        }
        match parse_http_url(destination) {
            Ok(text) if text.contains(['@', '?']) => self.error(
                "destination",
                "this URL cannot hold a user, a password or a query",
                format!("remove them; credentials go in {instead}"),
            ),
            Ok(text) => return text.into(),
            Err(cause) => self.error("destination", cause, URL_MEND),
        }
        Secret::default()
    }

    fn name_template(&mut self, field: &str, template: &str, example: &str) {
        let mend = format!("give a name, or a template like \"{example}\"");
        self.require(field, template, &mend);
        self.warn_of_final_line_feed(field, template);
    }

    pub(super) fn trust(&mut self, ca_certificate: &str, skips_verification: bool) {
        if ca_certificate.is_empty() {
            return;
        }
        if skips_verification {
            let cause = "this has no effect, because `insecureSkipVerify` accepts any certificate";
            self.warning("caCertificate", cause, "remove one of the two fields");
        } else if !ca_certificate.contains("-----BEGIN CERTIFICATE-----") {
            let mend = "give the certificate's text, from its -----BEGIN CERTIFICATE----- line on";
            self.error("caCertificate", "this is not a certificate in PEM", mend);
        }
    }

    /// An author who names an authority believes that the logs travel encrypted.
    pub(super) fn refuse_trust(&mut self, ca_certificate: &str, mend: &str) {
        if !ca_certificate.is_empty() {
            self.error("caCertificate", "the connection would not use TLS", mend);
        }
    }
}
