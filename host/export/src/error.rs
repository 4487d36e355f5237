//! Why an attempt failed, in words that are safe to log and show.

use std::error::Error;
use std::fmt::Display;
use std::iter;

use crate::NameError;

/// The most characters of a server's own text that an error repeats.
const QUOTE_LIMIT: usize = 200;

/// A failed attempt. The data is still the caller's, and every kind is worth trying again.
///
/// Its text names the cause and the mend. It holds no secret, and any words of the server's are
/// shortened and escaped.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}: {mend}")]
pub struct DeliveryError {
    pub(crate) kind: Kind,
    cause: String,
    mend: &'static str,
    may_have_arrived: bool,
    is_too_large: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Config,
    ForbiddenAddress,
    Connect,
    Timeout,
    Interrupted,
    Credentials,
    NotFound,
    Redirect,
    Conflict,
    Throttled,
    Rejected,
    Server,
    Filesystem,
    Spool,
}

impl DeliveryError {
    /// For a request that surely was not stored.
    pub(crate) fn new(kind: Kind, cause: impl Into<String>, mend: &'static str) -> Self {
        Self {
            kind,
            cause: cause.into(),
            mend,
            may_have_arrived: false,
            is_too_large: false,
        }
    }

    /// For an HTTP reply that is not a success. `detail` is already safe to show.
    pub(crate) fn from_status(server: &str, status: u16, detail: &str) -> Self {
        let (kind, mend) = match status {
            300..=399 => (Kind::Redirect, "set `destination` to the final address"),
            401 | 403 | 407 => (
                Kind::Credentials,
                "check the credentials, and that they may write there",
            ),
            404 | 410 => (Kind::NotFound, "check `destination`"),
            408 => (Kind::Timeout, "check the network to the server"),
            409 => (
                Kind::Conflict,
                "another write to the name was under way, which should pass",
            ),
            413 => (
                Kind::Rejected,
                "raise the server's size limit, or set `compression`",
            ),
            429 | 503 => (
                Kind::Throttled,
                "the server is busy or down; check it if this goes on",
            ),
            500.. if status != 501 => (Kind::Server, "check the server's own log"),
            _ => (
                Kind::Rejected,
                "check the destination's settings against what the server accepts",
            ),
        };
        let cause = format!("{server} answered {status} {detail}");
        // A server that took a form may answer 302 or 303, and a proxy may lose the real answer.
        Self::new(kind, cause.trim_end(), mend)
            .arrived_if(matches!(status, 200..300 | 302 | 303 | 500 | 502..))
            .too_large_if(status == 413)
    }

    pub(crate) fn unreadable_segment(error: &dyn Display) -> Self {
        Self::new(
            Kind::Spool,
            format!("cannot read the waiting data ({error})"),
            "check the state folder's disk",
        )
    }

    /// `detail` is already safe to show.
    pub(crate) fn with_detail(mut self, detail: &str) -> Self {
        self.cause = format!("{} {detail}", self.cause);
        self
    }

    pub(crate) fn arrived_if(self, may_have_arrived: bool) -> Self {
        Self {
            may_have_arrived,
            ..self
        }
    }

    pub(crate) fn too_large_if(mut self, is_too_large: bool) -> Self {
        self.is_too_large |= is_too_large;
        self
    }

    pub(crate) fn diagnosed(self, kind: Kind, mend: &'static str) -> Self {
        Self { kind, mend, ..self }
    }

    /// One of a few fixed words, fit for a metric's label.
    pub fn kind(&self) -> &'static str {
        match self.kind {
            Kind::Config => "config",
            Kind::ForbiddenAddress => "forbidden_address",
            Kind::Connect => "connect",
            Kind::Timeout => "timeout",
            Kind::Interrupted => "interrupted",
            Kind::Credentials => "credentials",
            Kind::NotFound => "not_found",
            Kind::Redirect => "redirect",
            Kind::Conflict => "conflict",
            Kind::Throttled => "throttled",
            Kind::Rejected => "rejected",
            Kind::Server => "server",
            Kind::Filesystem => "filesystem",
            Kind::Spool => "spool",
        }
    }

    pub fn cause(&self) -> &str {
        &self.cause
    }

    pub fn mend(&self) -> &'static str {
        self.mend
    }

    /// False when this attempt surely stored nothing. It says nothing of earlier attempts.
    pub fn may_have_arrived(&self) -> bool {
        self.may_have_arrived
    }

    /// Whether the request was refused for its size. Nothing was stored, and a smaller one may pass.
    pub fn is_too_large(&self) -> bool {
        self.is_too_large
    }
}

impl From<NameError> for DeliveryError {
    fn from(error: NameError) -> Self {
        Self::new(Kind::Config, error.to_string(), "nothing was sent")
    }
}

/// An error and its causes, outermost first.
pub(crate) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |error| (*error).source())
}

/// Makes outside text safe to show: one short quoted line without any of `secrets`, which servers
/// are apt to echo. Blank text stays empty.
pub(crate) fn quote(text: &str, secrets: &[String]) -> String {
    let text = text.trim();
    let mut shown = String::new();
    let mut rest = text;
    for _ in 0..QUOTE_LIMIT {
        let secret = secrets
            .iter()
            .filter(|secret| rest.starts_with(*secret))
            .map(String::len)
            .max();
        let mut characters = rest.chars();
        match (secret, characters.next()) {
            (Some(length @ 1..), _) => {
                shown.push_str("***");
                rest = &rest[length..];
            }
            (_, Some(character)) => {
                shown.push(character);
                rest = characters.as_str();
            }
            (_, None) => break,
        }
    }
    if !rest.is_empty() {
        shown.push('…');
    }
    if shown.is_empty() {
        shown
    } else {
        format!("{shown:?}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outside_text_is_short_escaped_and_free_of_secrets() {
        let secrets = [
            "hunter2".to_owned(),
            "hunter2-long".to_owned(),
            String::new(),
        ];
        assert_eq!(quote(" \n", &secrets), "");
        assert_eq!(
            quote("a\r\n\x1b[31m\"b\"\u{202e}", &secrets),
            r#""a\r\n\u{1b}[31m\"b\"\u{202e}""#
        );
        assert_eq!(quote("hunter2-long, hunter2", &secrets), r#""***, ***""#);

        let filler = "é".repeat(QUOTE_LIMIT - 1);
        assert_eq!(
            quote(&format!("{filler}hunter2 and more"), &secrets),
            format!("\"{filler}***…\"")
        );
    }
}
