//! Checks a login to AWS.

use super::Checker;
use crate::problem::quote;
use crate::resource::{Aws, Role};

pub(super) const REGION_MEND: &str = "write it like eu-west-1";

impl Checker<'_> {
    /// These values become parts of host names, paths and headers.
    pub(super) fn aws_word(&mut self, field: &str, word: &str, mend: &str) {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if word.len() > 255 || word.starts_with('.') || !word.bytes().all(is_allowed) {
            self.error(field, format!("{} is not a valid name", quote(word)), mend);
        }
    }

    /// For an ARN, a KMS key or an external ID.
    pub(super) fn aws_name(&mut self, field: &str, name: &str) {
        if name.len() > 2048 || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            let mend = "write it on one line, in ASCII and without spaces";
            self.error(field, "AWS has no such name", mend);
        }
    }

    pub(super) fn aws_login(&mut self, login: &Aws, has_secret: bool) {
        const MEND: &str = "give both `accessKey` and `secretKey`, or a `secretRef`";
        self.aws_word("region", &login.region, REGION_MEND);
        if let Some(role) = &login.role {
            self.within("role", |this| this.aws_role(role));
        }
        let keys = [
            ("accessKey", login.access_key.expose()),
            ("secretKey", login.secret_key.expose()),
        ];
        let token = login.session_token.expose();
        if !has_secret && token.is_empty() && keys.iter().all(|(_, key)| key.is_empty()) {
            self.require_admin("accessKey", "use the node's own credentials", MEND);
            return;
        }
        for (field, key) in keys {
            if !has_secret {
                self.require(field, key, MEND);
            }
            self.one_line(field, key);
        }
        self.one_line("sessionToken", token);
    }

    /// For a destination that may also go without.
    pub(super) fn aws_block(&mut self, login: &Aws, has_secret: bool) {
        self.within("aws", |this| {
            this.require("region", &login.region, REGION_MEND);
            this.aws_login(login, has_secret);
        });
    }

    fn aws_role(&mut self, role: &Role) {
        const MEND: &str = "write it like arn:aws:iam::111122223333:role/logs";
        if self.require("arn", &role.arn, MEND) && !role.arn.starts_with("arn:") {
            self.error("arn", "this is not an ARN", MEND);
        }
        self.aws_name("arn", &role.arn);
        self.aws_name("externalId", &role.external_id);
        self.service_url(
            "destination",
            &role.destination,
            "`accessKey` and `secretKey`",
        );
    }
}
