//! Checks the destinations that take lines, but for Kafka.

use super::Checker;
use super::aws::REGION_MEND;
use super::names::{URL_MEND, is_host_and_port, parse_http_url};
use crate::problem::quote;
use crate::resource::{CloudLogging, CloudWatch, Elasticsearch, Syslog};
use crate::{Destination, Secret};

/// What RFC 5424 makes every receiver take.
const MIN_SYSLOG_BYTES: i64 = 480;
const MAX_DATAGRAM_BYTES: i64 = 65_507;
const MAX_SYSLOG_BYTES: i64 = 16 << 20;
const MAX_APP_NAME_BYTES: usize = 48;
const RETENTION_DAYS: [i32; 22] = [
    1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 2192, 2557, 2922,
    3288, 3653,
];

impl Checker<'_> {
    pub(super) fn syslog(&mut self, syslog: &Syslog) -> Destination {
        const MEND: &str =
            "write it like logs.example.com:514, and choose the transport in `protocol`";
        if self.require("address", &syslog.address, MEND) && !is_host_and_port(&syslog.address) {
            self.error("address", "this is not a host and port", MEND);
        }
        self.one_of("protocol", &syslog.protocol, &["tcp", "tls", "udp"]);
        self.one_of("standard", &syslog.standard, &["rfc5424", "rfc3164"]);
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
        let has_secret = self.secret_ref(syslog.secret_ref.as_ref()).is_some();
        let plain = (syslog.protocol != "tls").then_some("set `protocol: tls`");
        self.tls(&syslog.tls(), has_secret, plain);
        Destination::Syslog(Box::new(syslog.clone()))
    }

    pub(super) fn elasticsearch(&mut self, written: &Elasticsearch) -> Destination {
        const LOGIN: &str = "`user` and `password`";
        let has_secret = self.secret_ref(written.secret_ref.as_ref()).is_some();
        let destination = self.service_url("destination", &written.destination, LOGIN);
        if !has_secret {
            self.require("destination", written.destination.expose(), URL_MEND);
        }
        let mut more_destinations = Vec::new();
        self.each(
            "moreDestinations",
            &written.more_destinations,
            |this, url| {
                this.require("", url.expose(), URL_MEND);
                more_destinations.push(this.service_url("", url, LOGIN));
                None::<()>
            },
        );
        self.name_template("index", &written.index, "logs-{{.Namespace}}");
        self.one_of("schema", &written.schema, &["fluentd", "ecs"]);
        self.one_of("compression", &written.compression, &["none", "gzip"]);
        self.one_of("awsService", &written.aws_service, &["es", "aoss"]);
        self.one_line("pipeline", &written.pipeline);
        let ways = [
            (
                "user",
                !(written.user.is_empty() && written.password.is_empty()),
            ),
            ("apiKey", !written.api_key.is_empty()),
            ("aws", written.aws.is_some()),
        ];
        let mut ways = ways
            .into_iter()
            .filter_map(|(field, is_given)| is_given.then_some(field));
        let way = ways.next();
        if let Some((first, second)) = way.zip(ways.next()) {
            let cause = format!("`{first}` also authenticates the rule");
            self.error(second, cause, "keep one of the two ways");
        } else {
            let pair = [
                ("user", &*written.user),
                ("password", written.password.expose()),
            ];
            self.both_or_neither(pair, has_secret);
        }
        match &written.aws {
            Some(login) => self.aws_block(login, has_secret),
            None if written.aws_service.is_empty() => {}
            None => self.error("awsService", "requests would not be signed", "add `aws`"),
        }
        self.one_line("user", &written.user);
        self.one_line("apiKey", written.api_key.expose());
        self.headers(&written.headers, way, None);
        let urls = more_destinations
            .iter()
            .chain([&destination])
            .map(Secret::expose);
        let weakest = urls.max_by_key(|url| url.starts_with("http://"));
        self.tls_to(weakest.unwrap_or(""), &written.tls(), has_secret);
        Destination::Elasticsearch(Box::new(Elasticsearch {
            destination,
            more_destinations,
            ..written.clone()
        }))
    }

    pub(super) fn cloud_watch(&mut self, written: &CloudWatch) -> Destination {
        self.require("region", &written.region, REGION_MEND);
        self.name_template("logGroup", &written.log_group, "/kubernetes/{{.Namespace}}");
        self.name_template("logStream", &written.log_stream, "{{.Pod}}/{{.Container}}");
        let has_secret = self.secret_ref(written.secret_ref.as_ref()).is_some();
        self.aws_login(&written.login(), has_secret);
        self.aws_name("kmsKey", &written.kms_key);
        if (written.retention_days).is_some_and(|days| !RETENTION_DAYS.contains(&days)) {
            let choices = RETENTION_DAYS.map(|days| days.to_string()).join(", ");
            let cause = "CloudWatch has no such period";
            self.error("retentionDays", cause, format!("use one of {choices}"));
        }
        let keys = "`accessKey` and `secretKey`";
        let destination = self.service_url("destination", &written.destination, keys);
        self.tls_to(destination.expose(), &written.tls(), has_secret);
        Destination::CloudWatch(Box::new(CloudWatch {
            destination,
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
        let destination =
            self.service_url("destination", &written.destination, "`serviceAccountKey`");
        self.tls_to(destination.expose(), &written.tls(), has_secret);
        Destination::CloudLogging(Box::new(CloudLogging {
            destination,
            ..written.clone()
        }))
    }

    /// `destination` with its scheme, or empty. `instead` names the fields for credentials.
    pub(super) fn service_url(
        &mut self,
        field: &str,
        destination: &Secret,
        instead: &str,
    ) -> Secret {
        if destination.is_empty() {
            return Secret::default();
        }
        match parse_http_url(destination) {
            Ok(text) if text.contains(['@', '?']) => self.error(
                field,
                "this URL cannot hold a user, a password or a query",
                format!("remove them; credentials go in {instead}"),
            ),
            Ok(text) => return text.into(),
            Err(cause) => self.error(field, cause, URL_MEND),
        }
        Secret::default()
    }

    fn name_template(&mut self, field: &str, template: &str, example: &str) {
        let mend = format!("give a name, or a template like \"{example}\"");
        self.require(field, template, &mend);
        self.warn_of_final_line_feed(field, template);
    }
}
